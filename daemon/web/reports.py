"""The periodic report that a monitoring contractor owes the client."""

from datetime import UTC, datetime, timedelta

import numpy as np

from ...config.fields import Level
from ...config.settings import Settings
from ...processing.document import Document
from ...processing.memory import Act
from ..overview import levels_by_subject
from ..store import Store
from ..store.database import to_ms
from .figures import Figures
from .rendering import render_report

_MOST_ROWS = 15
_MOST_CHARTS = 6
_MOST_EVENTS = 300
_SHIFT = ("east_mm", "north_mm", "height_mm")


def report_data(settings: Settings, store: Store, since: datetime, until: datetime) -> Document:
    epochs, acts = store.results.between(since, until), store.record.acts()
    rows = [
        _point_row(name, store.series.read("points", name, since, until), acts)
        for name in settings.point_names
    ]
    in_vain = store.record.count_without_epoch(since, until)
    rows = [row | {"tried": row["tried"] + in_vain} for row in rows]
    pause = store.results.longest_pause(since, min(until, datetime.now(UTC)))
    references = {point.name for point in settings.points if point.role == "reference"}
    tried, seen = (sum(row[key] for row in rows) for key in ("tried", "seen"))
    events = [one for one in store.alarms.events(since, until) if one["change"] != "reminded"]
    return {
        "site": settings.site.name,
        "since": since,
        "until": until,
        "epochs": len(epochs),
        "last_epoch": epochs[-1][0] if epochs else None,
        "availability_percent": round(100 * seen / tried, 2) if tried else None,
        "longest_pause_h": pause and round(pause / timedelta(hours=1), 2),
        "points": sorted(
            (row for row in rows if row["point"] not in references), key=lambda row: -(row["largest_mm"] or 0)
        ),
        "references": [row for row in rows if row["point"] in references],
        "events": events[::-1],
    }


def _point_row(name: str, series: dict[str, np.ndarray], acts: list[Act]) -> Document:
    shifts, times = np.column_stack([series[key] for key in _SHIFT]), series["time_ms"]
    for act in acts:
        if act.held_from and name in act.points:  # a knock is no movement
            shifts[(times > to_ms(act.held_from)) & (times < to_ms(act.time))] = np.nan
    shifts = np.nan_to_num(shifts[~np.isnan(shifts[:, 2])])
    lengths = np.linalg.norm(shifts, axis=1)
    sizes = dict.fromkeys(("displacement_mm", "largest_mm", "change_mm", "rms_mm"))
    if len(lengths):
        found = (
            shifts[-1],
            lengths.max(),
            np.linalg.norm(shifts[-1] - shifts[0]),
            np.sqrt(np.mean(lengths**2)),
        )
        sizes = {key: np.round(value, 3).tolist() for key, value in zip(sizes, found, strict=True)}
    return {"point": name, "tried": len(series["ok"]), "seen": int(series["ok"].sum())} | sizes


def _standing(last: Document | None, events: list[Document]) -> list[Document]:
    """The alarms of the last epoch, and what came of them after it; gravest first."""
    later = [one for one in events if not last or one["time"] > last["time"]]
    by_key = {(one["rule"], one["subject"]): one for one in (last["alarms"] if last else []) + later}
    return sorted(
        (one for one in by_key.values() if one["level"]), key=lambda one: -Level[one["level"].upper()]
    )


def site_report(settings: Settings, store: Store, since: datetime, until: datetime) -> str:
    data, figures = (report_data(settings, store, since, until), Figures(settings, store, since, until))
    last = store.results.epoch(data["last_epoch"] or 0)
    # The very last epoch may be one of a few points, so the present state stands in where it can.
    state = store.results.present() if data["last_epoch"] == store.results.last_number() else last
    state = state or {"points": {}, "towers": {}, "distances": {}}
    alarms = _standing(last, data["events"])
    alarmed = {one["subject"] for one in alarms + data["events"] if one["cause"] == "object"}
    charted = sorted((row["point"] for row in data["points"]), key=lambda name: name not in alarmed)[
        :_MOST_CHARTS
    ]
    least_seen = sorted(
        data["points"] + data["references"], key=lambda row: row["seen"] / max(row["tried"], 1)
    )
    return render_report(
        "report.html",
        title=f"{settings.site.name}: monitoring report",
        settings=settings,
        data=data,
        state=state,
        alarms=alarms,
        most_rows=_MOST_ROWS,
        most_events=_MOST_EVENTS,
        plan=figures.plan(state["points"], levels_by_subject(alarms)),
        series=[figures.displacement(name, figures.series("points", name), name) for name in charted],
        towers={name: list(figures.tower(name, entry)) for name, entry in state["towers"].items()},
        others=[
            *figures.structures(state["points"]),
            *map(figures.distance, settings.names("distances")[:_MOST_CHARTS]),
            *map(figures.inclinometer, settings.names("inclinometers")[:_MOST_CHARTS]),
        ],
        least_seen=[row for row in least_seen if row["seen"] < row["tried"]][:_MOST_ROWS],
        acts=[act for act in store.record.acts() if since <= act.time <= until],
    )
