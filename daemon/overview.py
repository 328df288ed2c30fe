"""The site's state at a glance, for the page, the terminal and the daily summary."""

import math
from collections import Counter
from datetime import UTC, datetime

from ..config.settings import Settings
from ..processing.document import Document
from ..processing.errors import InputError
from ..processing.units import iso_time
from .alarms.messages import headline
from .alarms.model import Alarm
from .outputs.names import MQTT
from .store import FILE_NAME, Store
from .store.lock import DAEMON, holder

LOADED = "loaded_settings"  # the store's key for the fingerprint of those that the daemon runs on
_STALE_CYCLES = 2.5


def needs_reload(settings: Settings, store: Store) -> bool:
    return holder(store.folder) == DAEMON and store.database.get(LOADED) not in (None, settings.fingerprint)


def stale_after(settings: Settings) -> float | None:
    """Seconds after which the last epoch no longer shows the present."""
    file = settings.file
    steady = [table.every for table in file.cycle if table.every and not table.windows]
    return file.alarms.no_epoch_after or (
        _STALE_CYCLES * min(steady) + 30 if steady else 26 * 3600 if file.cycle else None
    )


def site_state(
    settings: Settings, store: Store, since: datetime | None = None, unstored: list[Alarm] | None = None,
    present: Document | None = None,
) -> Document:  # fmt: skip
    epoch = store.results.epoch(store.results.last_number())
    present = present or store.results.present()
    alarms = sorted([*(unstored or ()), *store.alarms.load().active()], key=_gravity, reverse=True)
    age = (datetime.now(UTC) - datetime.fromisoformat(epoch["time"])).total_seconds() if epoch else None
    limit = stale_after(settings)
    duration = max((one["seconds"] for one in epoch["stations"].values()), default=0) if epoch else 0
    limit = limit and limit + 2 * duration
    is_stale = bool(age and limit and age > limit)
    points = {name: one for name, one in present["points"].items() if name in settings.site.index}
    moved = [
        {"subject": name, "displacement_3d_mm": math.hypot(*(part or 0 for part in one["displacement_mm"]))}
        for name, one in points.items()
        if one["displacement_mm"] and "stable" not in one
    ]
    shown = [alarm for alarm in alarms if not alarm.hidden]
    return {
        "site": settings.site.name,
        "headline": _headline(
            shown, has_epoch=epoch is not None, has_baseline=bool(moved), is_stale=is_stale
        ),
        "level": str(shown[0].level) if shown else None,
        "epoch": epoch and epoch["epoch"],
        "time": epoch and epoch["time"],
        "age_s": age and round(age, 1),
        "stale": is_stale,
        "stale_after_s": limit and round(limit, 1),
        "epochs": len(store.results.between(since)) if since else None,
        "points": dict(Counter(one["status"] for one in points.values())),
        "largest": sorted(moved, key=lambda one: -one["displacement_3d_mm"])[:10],
        "datum": epoch and {key: value for key, value in epoch["datum"].items() if key != "anchors"},
        "alarms": [alarm.entry() | {"headline": headline(alarm.rule)} for alarm in alarms],
    }


def node_state(settings: Settings, node: str) -> Document:
    """A field node has no epochs, only rounds on their way to the hub."""
    folder = settings.folder_of(node)
    if not (folder / FILE_NAME).exists():
        raise InputError(f'The node "{node}" has not run on this box. Check its name, or start it.')
    with Store(folder) as store:
        last = store.record.last_cycle()
        return {
            "node": node,
            "running": holder(folder) == DAEMON,
            "rounds": store.record.last_round_id(),
            "time": last and iso_time(last.time),
            "faults": [f"{one.station}: {one.fault}" for one in store.record.cycle(last).rounds if one.fault]
            if last
            else [],
            "outputs": {MQTT: store.outbox.status(MQTT)},
        }


def _gravity(alarm: Alarm) -> tuple:
    return (
        alarm.level,
        alarm.cause == "object",
        abs(alarm.values.get("value", 0)) / alarm.values.get("limit", 1),
    )


def _headline(alarms: list[Alarm], *, has_epoch: bool, has_baseline: bool, is_stale: bool) -> str:
    if alarms:
        worst = alarms[0]
        more = f" {len(alarms) - 1} more alarm{'s' * (len(alarms) > 2)}." if len(alarms) > 1 else ""
        return f"{worst.subject}: {worst.sentence}{more}"
    if not has_epoch:
        return "Nothing has been measured yet."
    if is_stale:
        return "No alarms, but no recent epoch either."
    return "No alarms." if has_baseline else "Taking the baseline; there are no displacements yet."


def levels_by_subject(alarms: list[Document]) -> dict[str, str]:
    """The gravest level of each subject, from alarms that are listed gravest first."""
    return {alarm["subject"]: alarm["level"] for alarm in reversed(alarms)}
