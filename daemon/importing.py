"""Brings a file's cycles into the store, all or none."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from ..config.settings import Settings
from ..drivers.files.imports import LEVEL, ImportOptions, read_cycles
from ..processing.errors import InputError, listing
from ..processing.rounds import Cycle, Levelled
from ..processing.units import iso_time
from .store import Store
from .store.database import to_ms
from .store.record import Source

_MOST_NAMES = 1000
_MOST_AHEAD = timedelta(days=1)  # more than any wrong time zone makes


@dataclass
class Imported:
    cycles: int = 0
    known_already: int = 0
    unknown_points: Counter[str] = field(default_factory=Counter)  # kept, and used once they are added


def import_file(
    settings: Settings,
    store: Store,
    path: Path,
    options: ImportOptions,
    baseline_from: datetime | None = None,
) -> Imported:
    """Only stores the rounds; whoever holds the site's lock solves them.

    With `baseline_from`, older data is refused, since it would become the baseline.
    """
    imported, is_of_use = Imported(), False
    cycles = read_cycles(settings, path, options)
    first = next(cycles, None)  # by now every row has been read, and the store was not kept waiting
    if first is None:
        raise InputError(f"{path}: it holds no readings. Check that it is the right file.")
    with store.transaction():
        store.record.add_settings(settings.fingerprint, settings.record)
        cycle = first
        while cycle:
            stations = {one.station for one in cycle.rounds} | {LEVEL}
            for seen in (seen for one in cycle.rounds for seen in one.measured):
                for name in seen[:2] if isinstance(seen, Levelled) else seen[:1]:
                    is_of_use |= name in settings.site.index
                    if (
                        name not in settings.site.index
                        and name not in stations
                        and len(imported.unknown_points) < _MOST_NAMES
                    ):
                        imported.unknown_points[name] += 1
            is_new = store.record.add(cycle, Source.IMPORT, settings.fingerprint) is not None
            if is_new:
                _check_time(store, path, cycle, baseline_from)
            imported.cycles += is_new
            imported.known_already += not is_new
            cycle = next(cycles, None)
        if not is_of_use:
            raise InputError(
                f"{path}: none of its points ({listing(imported.unknown_points)}) is in "
                f"{settings.file.site.points}. Add them there first."
            )
    return imported


def _check_time(store: Store, path: Path, cycle: Cycle, baseline_from: datetime | None) -> None:
    now, place = datetime.now(UTC), f"{path}: it has readings of {iso_time(cycle.time)}"
    # All that came later would slot in before it as history, of which nobody is told. Where the whole
    # record lies ahead, it is this box's clock that is behind.
    if cycle.time > now + _MOST_AHEAD and store.record.count(until=to_ms(now)):
        raise InputError(f"{place}, which is yet to come. Correct the date, or the clock that wrote it.")
    if baseline_from and cycle.time < baseline_from:
        raise InputError(
            f"{place}, which would replace the baseline of {iso_time(baseline_from)}. If that is meant, "
            "bring it in with plumbwatch import, and take it out of the folder."
        )
