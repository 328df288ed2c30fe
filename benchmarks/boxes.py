"""A hub with 20 field nodes and 10,000 prisms, and one box alone: real processes, real servers."""

import json
import math
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from bench import THREE_MM_RULE, at_most, heading, hundred_prisms, memory_mib, result, site_with_servers

import numpy as np

from plumbwatch.daemon.opening import open_site
from plumbwatch.drivers.simulator.face import Face
from plumbwatch.drivers.simulator.instrument import Instrument
from plumbwatch.drivers.simulator.server import TcpServer
from plumbwatch.drivers.simulator.world import World
from support.servers import Mosquitto, eventually, free_port
from support.sites import Daemon

STATIONS, EACH, SHARED = 20, 500, 20


def city(folder: Path, mosquitto: Mosquitto, web_port: int, ports: list[int]) -> Path:
    """Stations along a line. Each has its own prisms, and sees some of the next one's."""
    random, rows = np.random.default_rng(5), ["id,role,east,north,height"]
    text = f'[site]\nname = "city"\n{mosquitto.toml}[web]\nlisten = "127.0.0.1:{web_port}"\n{THREE_MM_RULE}'
    text += '[[cycle]]\ncron = "0 0 1 1 *"\ndeadline = "30 min"\n'
    for station, port in enumerate(ports):
        for number in range(EACH):
            bearing, up = math.tau * (number // 5) / (EACH / 5), 0.1 * (number % 5) - 0.1
            reach, role = random.uniform(25, 55), "reference" if number % 101 == 0 else "monitored"
            name = f"{station}{'s' if number % (EACH // SHARED) == 1 else 'p'}{number}"
            east, north = 120 * station + reach * math.sin(bearing), reach * math.cos(bearing)
            rows.append(f"{name},{role},{east:.4f},{north:.4f},{reach * up:.4f}")
        seen = f'["{station}[ps]*"' + f', "{station + 1}s*"' * (station + 1 < STATIONS) + "]"
        text += (
            f'[[station]]\nid = "S{station}"\nnode = "n{station}"\nport = "socket://127.0.0.1:{port}"\n'
            f"position = [{120 * station}, 0, 0]\norientation_deg = 0\nangle_arcsec = 0.5\n"
            f'distance_mm = 0.6\npoints = {seen}\ntimeout = "60 s"\n'
        )
    (folder / "points.csv").write_text("\n".join(rows))
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"


def instrument_of(world: World, station: str, names: set[str]) -> Face:
    """In a world of only the prisms that it aims at, since the simulator would be the slow part."""
    rows = [row for row, name in enumerate(world.names) if name in names]
    own = World(
        [world.names[row] for row in rows], world.positions[rows], world.constants[rows], world.pillars
    )
    return Face(Instrument(own, station))


def hub_and_nodes(stack: ExitStack, folder: Path) -> None:
    mosquitto, web_port, ports = (
        Mosquitto(folder / "broker").start(),
        free_port(),
        [free_port() for _ in range(STATIONS)],
    )
    stack.callback(mosquitto.stop)
    settings = open_site(city(folder, mosquitto, web_port, ports))
    world = World.of(settings.site, noise=1)
    for table, port in zip(settings.file.station, ports, strict=True):
        face = instrument_of(world, table.id, {point.name for point in settings.points_of(table)})
        stack.enter_context(TcpServer(face.respond, port=port))
    listener = stack.enter_context(mosquitto.listen("plumbwatch/city/#"))
    boxes = [Daemon(folder / "hub.log", "run", settings.path, port=web_port)]
    boxes += [
        Daemon(folder / f"n{one}.log", "run", settings.path, "--node", f"n{one}") for one in range(STATIONS)
    ]
    for box in boxes:
        stack.callback(box.stop)
    eventually(lambda: listener.payloads("status").count(b"online") > STATIONS, 200)
    delays = []

    def whole_epochs() -> list[tuple[bytes, float]]:
        """Not those of a few points, which confirm or clear a suspect."""
        messages = list(listener.messages)
        return [(body, at) for topic, body, at in messages if topic.endswith("/epoch") and len(body) > 2e6]

    for number in range(4):
        boxes[0].get("/api/measure", {"now": True})
        eventually(lambda number=number: time.sleep(0.5) or len(whole_epochs()) > number, 900)
        published = whole_epochs()[-1][1]
        rounds = (
            at for topic, body, at in listener.messages if topic.endswith("/round") and len(body) > 5000
        )
        delays.append(published - max(rounds))
    points = json.loads(whole_epochs()[-1][0])["points"].values()
    result("Prisms with a displacement", str(sum(one["displacement_mm"] is not None for one in points)))
    at_most("Last round to published epoch, worst of 4", max(delays), 5, "s")
    at_most("The hub's peak memory", memory_mib(boxes[0].process.pid), 1024, "MiB")
    at_most(
        "A node's peak memory, worst of 20", max(memory_mib(box.process.pid) for box in boxes[1:]), 120, "MiB"
    )


def one_box(stack: ExitStack, folder: Path) -> None:
    rig, *_ = site_with_servers(
        stack, folder, '[[cycle]]\nevery = "1 s"\n', points=hundred_prisms(), features=THREE_MM_RULE
    )
    daemon = rig.run()
    daemon.epoch(lambda epoch: epoch["epoch"] > 4)
    rig.world.move("P1", [0, 0, 0.01])
    daemon.epoch(lambda epoch: epoch["epoch"] > 15 and epoch["alarms"])
    for page in ("/", "/point?id=P1", "/report"):
        assert daemon.page(page)
    at_most("One box, 100 prisms and all outputs: peak memory", memory_mib(daemon.process.pid), 200, "MiB")


if __name__ == "__main__":
    heading("Several boxes, and one")
    for part in (one_box, hub_and_nodes):
        with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
            part(stack, Path(scratch))
