"""The pages."""

import math
from datetime import UTC, datetime
from itertools import compress

from flask import Blueprint, Response, abort, request

from ...processing.estimate import fully_known
from ...processing.quantities import QUANTITIES
from ..exports import reading_rows
from ..host import host_entry
from ..overview import levels_by_subject
from ..store.database import from_ms
from .context import context, count_asked, moment_asked, subject_asked
from .figures import Figures
from .rendering import length, render
from .reports import site_report

pages = Blueprint("pages", __name__)
_RECENT_EPOCHS = 12


def _page(template: str, title: str, **more: object) -> str:
    settings, state = context().settings, context().state()
    return render(
        template, title=title, settings=settings, state=state, present=context().present(), path=request.path,
        levels=levels_by_subject(state["alarms"]),
        period=request.args.get("since", "30d"), subject=request.args.get("id"), **more,
    )  # fmt: skip


def _figures() -> Figures:
    """The period counts back from the last epoch, so that an old or imported series still shows."""
    store, since = context().store, moment_asked("since", "30d")
    span, now = store.results.time_span_ms(), datetime.now(UTC)
    if since and span and not request.args.get("since", "")[:5].endswith("-"):
        since -= now - min(datetime.fromtimestamp(span[1] / 1000, UTC), now)
    return Figures(context().settings, store, since)


@pages.get("/")
def overview() -> str:
    levels = levels_by_subject(context().state()["alarms"])
    marks, present = context().settings.site.index, context().present()["points"]
    points = [(name, point) for name, point in present.items() if name in marks]
    points.sort(
        key=lambda one: (one[0] not in levels, "stable" in one[1], -(length(one[1]["displacement_mm"]) or 0))
    )
    velocity = QUANTITIES["velocity"].read([point for _, point in points])
    known = fully_known(velocity.value)
    is_moving = velocity[known].significant(context().settings.site.confidence)
    moving = {name for name, _ in compress(compress(points, known), is_moving)}
    plan = _figures().plan(present, levels)
    return _page("overview.html", "Overview", plan=plan, points=points, moving=moving)


@pages.get("/point")
def point() -> str:
    name, figures = subject_asked("points"), _figures()
    series = figures.series("points", name)
    recent = [
        {key: None if math.isnan(column[row]) else column[row].item() for key, column in series.items()}
        | {"time": from_ms(int(series["time_ms"][row]))}
        for row in range(len(series["epoch"]))[: -_RECENT_EPOCHS - 1 : -1]
    ]
    return _page("point.html", name, charts=list(figures.point(name)), recent=recent)


@pages.get("/readings")
def readings() -> str:
    store, number = context().store, count_asked("epoch", 0, 10**12)
    cycle_id = store.results.cycle_of(number) or abort(404, "There is no such epoch.")
    rows = [
        row for row in reading_rows(store, number, cycle_id) if request.args.get("id") in (None, row["point"])
    ]
    return _page("readings.html", f"Readings of epoch {number}", rows=rows, epoch=store.results.epoch(number))


@pages.get("/tower")
def tower() -> str:
    name = subject_asked("towers")
    entry = context().present()["towers"].get(name)
    return _page("tower.html", name, tower=entry, charts=list(_figures().tower(name, entry)) if entry else [])


@pages.get("/structures")
def structures() -> str:
    settings, figures = context().settings, _figures()
    shown = [subject_asked("distances")] if "id" in request.args else settings.names("distances")[:8]
    charts = [
        *figures.structures(context().present()["points"]),
        *map(figures.distance, shown),
        *map(figures.inclinometer, settings.names("inclinometers")[:8]),
    ]
    return _page("structures.html", "Distances and walls", charts=charts)


@pages.get("/alarms")
def alarms() -> str:
    store = context().store
    shelved = [
        one.entry() for one in store.alarms.load().by_key.values() if one.shelved_until and not one.level
    ]
    return _page("alarms.html", "Alarms", events=store.alarms.events(most=200), shelved=shelved)


@pages.get("/system")
def system() -> str:
    settings, figures = context().settings, _figures()
    charts = [chart for station in settings.file.station[:4] for chart in figures.station(station.id)]
    return _page("system.html", "System", host=host_entry(settings, context().store), charts=charts)


@pages.get("/report")
def report() -> Response:
    since, until = moment_asked("since", "7d"), moment_asked("until") or datetime.now(UTC)
    page = site_report(context().settings, context().store, since or datetime.fromtimestamp(0, UTC), until)
    return Response(
        page,
        headers={"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:"},
    )
