"""From the last reading to the broker, a week's backlog to InfluxDB, and 50 kills."""

import tempfile
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

from bench import THREE_MM_RULE, at_most, heading, hundred_prisms, result, site_with_servers

from plumbwatch.daemon.store import Store
from support.servers import eventually
from support.sites import MM, Stored, here
from support.storm import storm

HUNDRED = {"points": hundred_prisms(), "features": THREE_MM_RULE + "confirm = 1\n"}


def latency(stack: ExitStack, folder: Path) -> None:
    rig, mosquitto, _, _ = site_with_servers(stack, folder, **HUNDRED)
    here("measure", rig.path, "--count", 3)
    respond, last_reading, delays = rig.face.respond, [0.0], []

    def timed(line: bytes) -> bytes:
        reply = respond(line)
        last_reading[0] = time.monotonic() if line.startswith(b"%R1Q,2108") else last_reading[0]
        return reply

    rig.face.respond, daemon = timed, rig.run()
    eventually(lambda: daemon.get("/healthz"))
    with mosquitto.listen("plumbwatch/yard/alarm/movement/#") as listener:
        for number in range(10):
            rig.world.move(f"P{number + 1}", [0, 0, 6 * MM])
            here("measure", rig.path)
            eventually(lambda number=number: len(listener.messages) > number)
            delays.append(listener.messages[number][2] - last_reading[0])
    at_most("Last reading to alarm at the broker, worst of 10", max(delays), 0.5, "s")


def backlog(stack: ExitStack, folder: Path) -> None:
    rig, mosquitto, influxdb, _ = site_with_servers(stack, folder, '[[cycle]]\nevery = "3 s"\n', **HUNDRED)
    week = Stored(
        folder / "week",
        mosquitto.toml + influxdb.toml,
        site=f'data = "{rig.settings.data_folder}"',
        **HUNDRED,
    )
    with week.store.transaction():
        week.epochs(336)
    started, daemon = time.monotonic(), rig.run()
    count = "SELECT count(epoch) FROM point WHERE point = 'P1' AND epoch <= 336"
    eventually(lambda: time.sleep(0.2) or [row["count"] for row in influxdb.query(count)] == [336], 120)
    at_most("336 epochs of backlog in InfluxDB, from the daemon's start", time.monotonic() - started, 20, "s")
    daemon.epoch(lambda epoch: epoch["epoch"] > 341)
    daemon.stop()
    with Store(rig.settings.data_folder) as store:
        starts = [
            row.time.timestamp() for row in store.record.rows() if row.time > datetime(2026, 4, 1, tzinfo=UTC)
        ]
    result(
        "  meanwhile, the latest start of a cycle after its time",
        f"{max(one % 3 for one in starts[2:]):.2f} s",
    )


def kills(stack: ExitStack, folder: Path) -> None:
    counts = storm(*site_with_servers(stack, folder, '[[cycle]]\nevery = "0.2 s"\n'), kills=50)
    for name, count in counts.items():
        result(f"Kills with outages: {name}", str(count))
    result("  epochs or alarms lost, or doubled in InfluxDB", "none: the storm asserts it", "0", True)


if __name__ == "__main__":
    heading("Delivery, with real mosquitto and InfluxDB")
    for part in (latency, backlog, kills):
        with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
            part(stack, Path(scratch))
