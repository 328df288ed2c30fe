"""Shows the baseline, and records an operator's change to it."""

from datetime import UTC, datetime

import numpy as np

from ..config.settings import Settings, matching
from ..processing.document import Document, rounded
from ..processing.errors import InputError, suggestion
from ..processing.memory import Act, ActKind
from ..processing.units import MM, iso_time
from .alarms.built_in import built_in
from .dispatch import changing_alarms, signed
from .store import Store
from .store.database import from_ms

_RECENT = 2000  # epochs in which a knock is looked for
_STEP_SIGMAS = 5.0


def baseline_entry(settings: Settings, store: Store) -> Document:
    site = settings.site
    memory = store.results.memory().for_site(site)
    baseline = memory.baseline
    sigmas = (
        np.sqrt(np.einsum("nii->ni", baseline.own) / np.maximum(baseline.used, 1)) + 0 * baseline.position
    )
    pending = len(store.record.acts(store.record.last_place(solved=True)))
    acts = store.record.acts()
    return {
        "epochs": site.baseline_epochs,
        "withheld": memory.withheld,
        "points": {
            name: {
                "complete": bool(baseline.complete[row].any()),
                "since_epoch": int(baseline.since[row]) or None,
                "epochs": int(baseline.used[row].max()),
                "position_m": rounded(baseline.position[row], 6),
                "sigma_mm": rounded(sigmas[row] / MM, 3),
                "carried_mm": rounded(baseline.held[row] / MM, 3) if baseline.carried[row] else None,
            }
            for row, name in enumerate(settings.point_names)
        },
        "acts": [
            {
                "kind": act.kind.value,
                "time": iso_time(act.time),
                "points": list(act.points),
                "reason": act.reason,
            }
            | {
                "by": act.by,
                "held_from": act.held_from and iso_time(act.held_from),
                "applied": number < len(acts) - pending,
            }
            for number, act in enumerate(acts)
        ],
    }


def new_baseline(settings: Settings, store: Store, patterns: list[str], reason: str, by: str) -> None:
    """For these points or stations, or with none for the whole site."""
    by, reason = _reasoned(by, reason)
    now = datetime.now(UTC)
    with changing_alarms(settings, store) as alarms:
        store.record.add_act(Act(ActKind.NEW, now, _named(patterns, settings.site.marks), reason, by))
        if not patterns:
            alarms.step([built_in(*key, None) for key in alarms.by_key if key[0] == "store"], now)


def carry(
    settings: Settings, store: Store, patterns: list[str], from_epoch: int | None, reason: str, by: str
) -> dict[str, int]:
    """Returns the epoch that each series goes on from: by default the last before any knock."""
    by, reason = _reasoned(by, reason)
    chosen = {}
    with store.transaction():
        for name in _named(patterns, settings.point_names):
            series = store.series.read("points", name)
            known = np.flatnonzero(
                ~np.isnan(series["height_mm"]) & (series["epoch"] == (from_epoch or series["epoch"]))
            )
            if not len(known):
                where = (
                    f"in epoch {from_epoch}. Choose one that has"
                    if from_epoch
                    else "to carry. Use --new --point"
                )
                raise InputError(f"{name} has no displacement {where}.")
            earlier = [act.time for act in store.record.acts() if name in act.points or not act.points]
            since_act = (
                known[series["time_ms"][known] > earlier[-1].timestamp() * 1000]
                if earlier and not from_epoch
                else known
            )
            row = _before_the_step(series, (since_act if len(since_act) else known[-1:])[-_RECENT:])
            store.record.add_act(
                Act(
                    ActKind.CARRY,
                    datetime.now(UTC),
                    (name,),
                    reason,
                    by,
                    from_ms(int(series["time_ms"][row])),
                )
            )
            chosen[name] = int(series["epoch"][row])
    return chosen


def _before_the_step(series: dict[str, np.ndarray], rows: np.ndarray) -> int:
    """The epoch before the last step that stands far out from the series' usual changes."""
    axes = ("east", "north", "height")
    shifts, variances = (
        np.nan_to_num(np.array([series[f"{axis}_{unit}"][rows] for axis in axes])) for unit in ("mm", "mm2")
    )
    steps = np.linalg.norm(np.diff(shifts, axis=1), axis=0)
    if not len(steps):
        return int(rows[-1])
    usual = np.sqrt(variances.max(axis=0))[1:]
    usual = np.maximum(usual, np.median(steps)) if len(steps) > 4 else usual
    knocks = np.flatnonzero(steps > _STEP_SIGMAS * usual)
    return int(rows[knocks[-1]] if len(knocks) else rows[-1])


def _named(patterns: list[str], names: tuple[str, ...]) -> tuple[str, ...]:
    for pattern in patterns:
        if not matching((pattern,), names):
            raise InputError(f'"{pattern}" matches no point. {suggestion(pattern, names)}')
    return matching(tuple(patterns), names)


def _reasoned(by: str, reason: str) -> tuple[str, str]:
    by, words = signed(by, reason)
    if not words:
        raise InputError("A change of the baseline is kept with its reason. Give one with --reason.")
    return by, words
