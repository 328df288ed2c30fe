"""The instruments and sensors of this box, kept open from one cycle to the next."""

import logging
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

import numpy as np

from ...config.measuring import StationTable
from ...config.settings import Settings, matching
from ...drivers.control import DEADLINE, Control, StoppedError
from ...drivers.geocom.station import TotalStation
from ...drivers.link import Link
from ...drivers.sensors.driver import Inbox, SensorError, Values
from ...drivers.sensors.sensor import Sensor
from ...drivers.trace import Trace
from ...processing.atmosphere import Weather
from ...processing.errors import JobError
from ...processing.memory import Memory
from ...processing.pose import Pose
from ...processing.rounds import Health, Round
from .plan import Order, Plan, plan_round
from .sighting import Sighting

log = logging.getLogger(__name__)


def open_station(
    settings: Settings, table: StationTable, control: Control, trace: Trace | None = None
) -> TotalStation:
    link = Link(
        port_of(settings.folder, table.port or ""), table.baud, control, trace and Trace(trace.path, table.id)
    )
    return TotalStation(table, link)


def port_of(folder: Path, port: str) -> str:
    return port if "://" in port else str(folder / port)


def open_sensors(
    settings: Settings, inbox: Inbox, trace: Trace | None = None, node: str | None = None
) -> list[Sensor]:
    """Those that serve a station of this box."""
    here = [one.id for one in settings.file.station if one.node == node]
    tables = (
        table.model_copy(update={"port": table.port and port_of(settings.folder, table.port)})
        for table in settings.file.sensor
        if matching(table.stations, here)
    )
    return [Sensor(table, inbox, trace) for table in tables]


class StationWorker:
    def __init__(
        self,
        settings: Settings,
        table: StationTable,
        sensors: list[Sensor],
        control: Control,
        trace: Trace | None,
    ) -> None:
        self.table, self.control, self._sensors = table, control, sensors
        self.instrument = open_station(settings, table, control, trace)
        self.progress: tuple[str, int, int] | None = None  # while it measures
        self.found: tuple[Pose, dict[str, np.ndarray]] | None = None  # in the last round
        self._overdue: Counter[str] = Counter()
        self._blind_rounds = 0

    def measure(self, plan: Plan, started: datetime) -> Round:
        """Never raises: what went wrong is the round's `fault`."""
        begun, health, fault = time.monotonic(), Health(), None
        notes: dict[str, str | None] = {}
        sighting = Sighting(self.instrument, plan, self._note_progress)
        samples: list[tuple[Sensor, Values]] = []
        self.progress = ("", 0, 1)
        try:
            samples += self._read_sensors(notes)
            health = self.instrument.prepare()
            # A search takes minutes, so in a long fog it is tried less and less often.
            may_search = self._blind_rounds in (0, 1, 3) or self._blind_rounds % 8 == 7
            sighting.run(overdue=self._overdue, may_search=may_search)
            self._blind_rounds = (self._blind_rounds + 1) * sighting.is_blind
            samples += self._read_sensors(notes) if time.monotonic() - begun > 60 else []
        except (JobError, StoppedError) as error:
            fault = str(error)
            if fault == DEADLINE and health == Health():
                fault = f"no answer on {self.instrument.client.link} before the cycle's deadline"
        except Exception as error:  # the readings so far matter more than a tidy crash
            log.exception("%s: the round failed", self.table.id)
            fault = f"internal error ({type(error).__name__}: {error}). Please report it."
        self.progress = None
        readings, misses = sighting.result(fault)
        self.found = sighting.found()
        skipped = {miss.point for miss in misses if not miss.tried}
        for point in plan.others:
            self._overdue[point.name] = (self._overdue[point.name] + 1) * (point.name in skipped)
        inclines = {
            sensor.table.id: (values["x"], values["y"], values["temperature_c"])
            for sensor, values in samples
            if sensor.is_inclinometer
        }
        seconds = time.monotonic() - begun
        return Round(
            self.table.id, started, readings, misses, seconds, _weather(samples), health,
            fault=fault, sensors=notes, inclines=inclines,
        )  # fmt: skip

    def _note_progress(self, point: str, done: int, planned: int) -> None:
        self.progress = (point, done, planned)

    def _read_sensors(self, notes: dict[str, str | None]) -> list[tuple[Sensor, Values]]:
        samples = []
        for sensor in self._sensors:
            try:
                samples.append((sensor, sensor.read(self.control)))
                notes[sensor.table.id] = None
            except SensorError as error:
                log.warning("%s: %s", sensor.table.id, error)
                notes[sensor.table.id] = str(error)
        return samples


def _weather(samples: list[tuple[Sensor, Values]]) -> Weather | None:
    """The mean over the round, from the first sensor in the site file that gave any."""
    first = next((sensor for sensor, _ in samples if not sensor.is_inclinometer), None)
    if first is None:
        return None
    own = [values for sensor, values in samples if sensor is first]
    means = {name: round(float(np.mean([one[name] for one in own if name in one])), 3) for name in own[0]}
    return Weather(**means, measured=first.driver.measures)


class Field:
    def __init__(
        self,
        settings: Settings,
        stop: threading.Event,
        inbox: Inbox,
        trace: Trace | None = None,
        node: str | None = None,
    ) -> None:
        self._settings = settings
        sensors, stations = (
            open_sensors(settings, inbox, trace, node),
            [one.id for one in settings.file.station if one.port],
        )

        def sensors_of(table: StationTable) -> list[Sensor]:
            # An inclinometer is read once in a cycle, with the first of its stations.
            served = ((one, matching(one.table.stations, stations)) for one in sensors)
            return [one for one, names in served if table.id in (names[:1] if one.is_inclinometer else names)]

        self.workers = [
            StationWorker(settings, table, sensors_of(table), Control(stop), trace)
            for table in settings.file.station
            if table.port and table.node == node
        ]

    def measure(self, order: Order, memory: Memory, started: datetime) -> list[Round]:
        """All stations at once. Those that pass the order's deadline give what they have."""
        plans = [plan_round(self._settings, worker.table, memory, order) for worker in self.workers]
        for worker in self.workers:
            worker.control.deadline = order.deadline and time.monotonic() + order.deadline
        with ThreadPoolExecutor(max(len(plans), 1), "station") as pool:
            return list(pool.map(lambda worker, plan: worker.measure(plan, started), self.workers, plans))

    def close(self) -> None:
        for worker in self.workers:
            worker.instrument.close()
