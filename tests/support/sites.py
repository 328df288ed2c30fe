"""A small site with known truth, at three depths: pure epochs, a store, and real ports."""

import io
import json
import logging
import os
import signal
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from unittest import mock

import numpy as np

from plumbwatch.daemon.cli import main
from plumbwatch.daemon.cycle.plan import full_order
from plumbwatch.daemon.measuring import Measurer
from plumbwatch.daemon.opening import open_site
from plumbwatch.daemon.outputs.delivery import Delivery
from plumbwatch.daemon.pipeline import Pipeline
from plumbwatch.daemon.schedule import Clock
from plumbwatch.daemon.store import Store
from plumbwatch.drivers.simulator.face import Face
from plumbwatch.drivers.simulator.instrument import Instrument
from plumbwatch.drivers.simulator.server import PtyServer, TcpServer
from plumbwatch.drivers.simulator.world import SECOND, World
from plumbwatch.processing.epoch import solve_epoch
from plumbwatch.processing.memory import Memory
from plumbwatch.processing.rounds import Cycle
from support.servers import eventually, free_port

MM = 1e-3
START = datetime(2026, 3, 2, tzinfo=UTC)
POINTS = """id,role,east,north,height,constant_mm,target
R1,reference,215.0,610.0,24.0,0,
R2,reference,305.0,545.0,17.0,17.5,
R3,reference,270.0,410.0,26.5,0,
R4,reference,130.0,420.0,19.0,0,
R5,reference,85.0,540.0,29.0,0,
A,monitored,178.0,531.0,21.0,17.5,
B,monitored,193.0,540.0,21.5,23.1,
L1,monitored,256.0,550.0,24.0,0,
L2,monitored,257.6,546.8,24.0,0,
L3,monitored,260.0,546.0,24.0,0,
U1,monitored,257.5,550.0,64.0,0,
U2,monitored,258.5,548.0,64.0,0,
U3,monitored,260.0,547.5,64.0,0,
"""
FEATURES = """
[[distance]]
id = "AB"
between = ["A", "B"]

[[tower]]
id = "stack"
height_m = 50.0

[[tower.section]]
id = "low"
points = ["L1", "L2", "L3"]

[[tower.section]]
id = "up"
points = ["U1", "U2", "U3"]

[[alarm]]
id = "movement"
quantity = "displacement_3d"
points = ["A", "B"]
limits_mm = { notice = 3.0, warning = 5.0, critical = 10.0 }
"""
PLACES = {"S1": [200.0, 500.0, 20.0], "S2": [232.0, 462.0, 22.0], "S3": [150.0, 575.0, 23.0]}


def write_site(
    folder,
    more="",
    *,
    points=POINTS,
    features=FEATURES,
    ports=None,
    station="",
    site="",
    name="yard",
    oriented=True,
):
    """`station` and `site` are more keys for those tables; `station` may be a dict by name."""
    folder.mkdir(parents=True, exist_ok=True)
    text = f"[site]\nname = {json.dumps(name, ensure_ascii=False)}\n{site}\n"
    for id_, port in (ports or {"S1": None}).items():
        keys = station.get(id_, "") if isinstance(station, dict) else station
        text += (
            f'[[station]]\nid = "{id_}"\nposition = {PLACES[id_]}\n{keys}\n'
            + "orientation_deg = 20.0\n" * oriented
        )
        text += (
            "" if "angle_arcsec" in keys else "angle_arcsec = 0.5\ndistance_mm = 0.6\ndistance_ppm = 1.0\n"
        )
        text += f'port = "{port}"\n' if port else ""
    (folder / "points.csv").write_text(points, encoding="utf-8")
    (folder / "site.toml").write_text(text + features + more, encoding="utf-8")
    return folder / "site.toml"


def world_of(settings, noise=0.0, seed=1):
    world = World.of(settings.site, noise=noise, seed=seed)
    for pillar in world.pillars.values():
        pillar.orientation = np.radians(20.0)
        pillar.collimation, pillar.tilting_axis, pillar.index_error = (12 * SECOND, 5 * SECOND, -9 * SECOND)
    return world


class Bench:
    """Hourly epochs straight from the world's rounds, with no store."""

    def __init__(self, folder, more="", *, noise=0.0, seed=1, **options):
        self.path = write_site(folder, more, **options)
        self.settings = open_site(self.path)
        self.world, self.memory, self.time = world_of(self.settings, noise, seed), Memory(), START
        self.with_weather, self.interval = False, timedelta(hours=1)

    def edit(self, name, old, new):
        path = self.path.with_name(name)
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new, 1))
        self.settings = open_site(self.path)

    def cycle(self):
        self.time += self.interval
        rounds = (
            self.world.round(
                table.id,
                self.time,
                [one.name for one in self.settings.points_of(table)],
                with_weather=self.with_weather,
            )
            for table in self.settings.file.station
        )
        return Cycle(self.time, tuple(rounds))

    def solve(self, cycle):
        epoch, self.memory = solve_epoch(self.settings.site, self.memory, cycle)
        return epoch

    def epochs(self, count):
        return [self.solve(self.cycle()) for _ in range(count)]

    def epoch(self, count=1):
        return self.epochs(count)[-1]


class Stored(Bench):
    """The same through the pipeline, with its store, alarms and outbox."""

    def __init__(self, folder, more="", **options):
        super().__init__(folder, more, **options)
        self.store = Store(self.settings.data_folder)

    def solve(self, cycle):
        pipeline = Pipeline(self.settings, self.store)
        pipeline.record(cycle)
        return pipeline.settle()[-1].epoch

    def deliver(self, seconds=30):
        Delivery(self.settings, self.store).close(seconds)

    def exported(self):
        return [self.store.results.epoch(number) for number, _ in self.store.results.between()]


def alarms_of(epoch, cause=None):
    return {
        (one["rule"], one["subject"]): one["level"]
        for one in epoch["alarms"]
        if cause in (None, one["cause"])
    }


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def refusal(self):
        assert self.status == 2, self.out + self.err
        return self.err

    @property
    def lines(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]


def command(*arguments):
    return [sys.executable, "-m", "plumbwatch", *map(str, arguments)]


def plumbwatch(*arguments, typed="", **options):
    done = subprocess.run(
        command(*arguments), input=typed, capture_output=True, text=True, timeout=200, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return Result(done.returncode, done.stdout, done.stderr)


def here(*arguments, typed=""):
    """The same in this process, which saves the start. What would be a traceback is raised."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    streams = {"stdin": io.StringIO(typed) if isinstance(typed, str) else typed, "stdout": out, "stderr": err}
    with (
        mock.patch.multiple(sys, argv=["plumbwatch", *map(str, arguments)], **streams),
        mock.patch.object(logging.root, "handlers", []),
    ):
        try:
            main()
        except SystemExit as end:
            status = end.code or 0
    if isinstance(status, str):
        status = int(bool(err.write(status)))
    return Result(status, out.buffer.getvalue().decode(), err.buffer.getvalue().decode())


class Daemon:
    def __init__(self, log, *arguments, port=None, env=None, start=None):
        self._log, self.url = log, f"http://127.0.0.1:{port}"
        with log.open("ab") as file:
            self.process = subprocess.Popen(
                [*start, *arguments] if start else command(*arguments),
                stdout=file,
                stderr=file,
                env=os.environ | (env or {}),
            )

    @property
    def log(self):
        return self._log.read_text()

    def get(self, path, data=None):
        assert self.process.poll() is None, self.log
        request = urllib.request.Request(
            self.url + path, data and json.dumps(data).encode(), {"Content-Type": "application/json"}
        )
        try:
            with urllib.request.urlopen(request, timeout=20) as reply:
                return json.load(reply)
        except OSError:
            return None

    def page(self, path):
        with urllib.request.urlopen(self.url + path, timeout=20) as reply:
            return reply.read().decode()

    def epoch(self, condition=lambda _: True):
        return eventually(lambda: (epoch := self.get("/api/epochs/latest")) and condition(epoch) and epoch)

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        status = self.process.wait(30)
        assert "Traceback" not in self.log, self.log
        return status


class Rig:
    def __init__(
        self,
        folder,
        more="",
        *,
        stations=("S1",),
        tcp=False,
        noise=0.0,
        station='timeout = "0.4 s"',
        **options,
    ):
        folder.mkdir(parents=True)
        self.stack, self.faces, self.web_port, self._measurer = ExitStack(), {}, free_port(), None
        ports = {}
        for name in stations:

            def respond(line, name=name):
                return self.faces[name].respond(line)

            def reconnected(name=name):
                self.faces[name].reconnected()

            server = (
                TcpServer(respond, connected=reconnected)
                if tcp
                else PtyServer(respond, folder / f"tty-{name}")
            )
            ports[name] = self.stack.enter_context(server).port
        web = f'[web]\nlisten = "127.0.0.1:{self.web_port}"\n'
        self.path = write_site(folder, web + more, ports=ports, station=station, **options)
        self.settings = open_site(self.path, may_lack_points=True)
        self.world = world_of(self.settings, noise)
        self.faces |= {
            name: Face(Instrument(self.world, name, left_ppm=37.0, left_constant=0.0231)) for name in stations
        }
        self.face, self.instrument = self.faces[stations[0]], self.faces[stations[0]].instrument
        self.stop, self.order = threading.Event(), full_order(self.settings)

    def measure(self, count=1, order=None, trace=None):
        """In this process, through the port, the driver and the store. Returns the last epoch."""
        if self._measurer is None:
            self.store = self.stack.enter_context(Store(self.settings.data_folder))
            self.pipeline, self.delivery = (
                Pipeline(self.settings, self.store),
                Delivery(self.settings, self.store),
            )
            self._measurer = Measurer(self.settings, self.delivery, self.stop, Clock(), None, trace)
            self.stack.callback(self.delivery.close)
            self.stack.callback(self._measurer.field.close)
        for _ in range(count):
            self.cycle = self._measurer.measure(order or self.order, self.pipeline.memory)
            self.pipeline.record(self.cycle)
            self.outcome = self.pipeline.settle()[-1]
        return self.outcome.epoch

    def run(self, *arguments, env=None):
        log = self.path.with_name(f"log-{len(list(self.path.parent.glob('log-*')))}")
        daemon = Daemon(log, "run", self.path, *arguments, port=self.web_port, env=env)
        self.stack.callback(daemon.process.wait)
        self.stack.callback(daemon.process.kill)
        return daemon

    def close(self):
        self.stack.close()


def shifts(epoch, names=None):
    return np.array([epoch["points"][name]["displacement_mm"] for name in names or epoch["points"]], float)
