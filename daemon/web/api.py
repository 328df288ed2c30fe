"""The JSON API, the liveness check and the Prometheus metrics."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np
from flask import Blueprint, Response, abort, request

from ...config.cells import CellError, parse_duration
from ...config.fields import Level
from ...processing.document import Document, rounded
from ..dispatch import acknowledge, shelve
from ..exports import reading_rows
from ..host import host_entry
from ..store.series import COLUMNS
from .chart import extremes
from .context import context, count_asked, json_reply, moment_asked, subject_asked

api = Blueprint("api", __name__)
_PATIENCE = 300.0


@api.get("/healthz")
def liveness() -> Response:
    hung = context().daemon.hung_worker(_PATIENCE)
    return json_reply({"status": f"{hung} hangs" if hung else "ok"}, 503 if hung else 200)


@api.get("/api/state")
def state() -> Response:
    return json_reply(context().state())


@api.get("/api/pulse")
def pulse() -> Response:
    """The few bytes that an open page polls for."""
    return json_reply({"revision": context().revision()} | context().daemon.live() | {"nodes": None})


@api.get("/api/present")
def present() -> Response:
    return json_reply(context().present())


@api.get("/api/epochs/latest")
@api.get("/api/epochs/<int(max=1000000000000):number>")
def epoch(number: int | None = None) -> Response:
    results = context().store.results
    return json_reply(
        results.json(results.last_number() if number is None else number)
        or abort(404, "There is no such epoch.")
    )


@api.get("/api/epochs/<int(max=1000000000000):number>/readings")
def readings(number: int) -> Response:
    store = context().store
    cycle_id = store.results.cycle_of(number) or abort(404, "There is no such epoch.")
    return json_reply(list(reading_rows(store, number, cycle_id)))


@api.get(f"/api/series/<any({','.join(COLUMNS)}):kind>")
def series(kind: str) -> Response:
    table = context().store.series.read(
        kind, subject_asked(kind), moment_asked("since"), moment_asked("until")
    )
    values = [
        column
        for name, column in table.items()
        if name.endswith(("_mm", "_mrad", "_deg", "_c")) and "sigma" not in name
    ]
    most = count_asked("most", 2000, 1_000_000)
    rows = np.arange(len(table["epoch"]))
    if len(rows) > most:
        rows = extremes(table["time_ms"], values, max(most // (3 * len(values)), 1))
    columns = {
        name: column[rows].tolist() if column.dtype.kind == "i" else rounded(column[rows], 5)
        for name, column in table.items()
    }
    return json_reply({"epochs": len(table["epoch"])} | columns)


@api.get("/api/alarms")
def alarms() -> Response:
    return json_reply(context().state()["alarms"])


@api.get("/api/events")
def events() -> Response:
    period = moment_asked("since"), moment_asked("until")
    return json_reply(
        context().store.alarms.events(*period, request.args.get("id"), count_asked("most", 200, 10_000))
    )


@api.get("/api/system")
def system() -> Response:
    return json_reply(host_entry(context().settings, context().store) | context().daemon.live())


def _fields(*names: str) -> list[str]:
    body = request.get_json(silent=True)
    values = [body.get(name, "") for name in names] if isinstance(body, dict) else [None]
    if not all(isinstance(value, str) for value in values):
        abort(400, f"Send a JSON object whose {', '.join(names)} are text.")
    return [str(value) for value in values]


@api.post("/api/alarms/acknowledge")
def acknowledge_alarms() -> Response:
    subject, rule, by, comment = _fields("subject", "rule", "by", "comment")
    changed = acknowledge(context().settings, context().store, subject, rule or "*", by, comment)
    return json_reply([alarm.entry() for alarm in changed])


@api.post("/api/alarms/shelve")
def shelve_alarms() -> Response:
    subject, rule, duration, by, comment = _fields("subject", "rule", "for", "by", "comment")
    try:
        seconds = None if duration == "end" else parse_duration(duration)
    except CellError as error:
        abort(400, f"for {error}")
    changed = shelve(context().settings, context().store, subject, rule or "*", seconds, by, comment)
    return json_reply([alarm.entry() for alarm in changed])


@api.post("/api/measure")
def measure() -> Response:
    context().daemon.measure_now()
    return json_reply({"status": "asked"}, 202)


@api.get("/metrics")
def metrics() -> Response:
    families: dict[str, list[str]] = {}
    for name, labels, value in _samples():
        if value is not None:
            escaped = {
                key: text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
                for key, text in labels.items()
            }
            written = ",".join(f'{key}="{text}"' for key, text in escaped.items())
            families.setdefault(name, []).append(f"plumbwatch_{name}{{{written}}} {float(value)!r}\n")
    text = "".join(f"# TYPE plumbwatch_{name} gauge\n{''.join(lines)}" for name, lines in families.items())
    return Response(text, content_type="text/plain; version=0.0.4; charset=utf-8")


def _samples() -> Iterator[tuple[str, dict[str, str], float | None]]:
    state, present = context().state(), context().present()
    host: Document = host_entry(context().settings, context().store)
    site = {"site": state["site"]}
    yield "epoch", site, state["epoch"] or 0
    yield ("epoch_time_seconds", site, state["time"] and datetime.fromisoformat(state["time"]).timestamp())
    yield "stale", site, state["stale"]
    yield "disk_free_bytes", site, host["free_mb"] * 1e6
    for level in map(str, Level):
        yield ("alarms", site | {"level": level}, sum(alarm["level"] == level for alarm in state["alarms"]))
    for name, output in host["outputs"].items():
        yield from (
            (f"queue_{key}", site | {"output": name}, output[key]) for key in ("waiting", "refused", "shed")
        )
    for reason, count in (state["nodes"] or {}).get("refused", {}).items():
        yield "node_messages_refused", site | {"reason": reason}, count
    for name, station in present["stations"].items():
        yield "station_up", site | {"station": name}, station["status"] != "silent"
        yield "station_round_seconds", site | {"station": name}, station["seconds"]
    for name, point in present["points"].items():
        yield "point_seen", site | {"point": name}, point["status"] == "ok"
        for axis, shift in zip(("east", "north", "height"), point["displacement_mm"] or (), strict=False):
            yield (
                "displacement_meters",
                site | {"point": name, "axis": axis},
                shift and round(shift / 1000, 7),
            )
