"""A sensor of the site: reads it through its driver, and refuses what cannot be true."""

import threading
import time
from collections import defaultdict

from ...config.measuring import SensorTable
from ...config.settings import INCLINOMETER_TYPES
from ..control import Control
from ..link import Link, LinkError
from ..trace import Trace
from . import DRIVERS
from .driver import Inbox, SensorError, Source, Values

_POSSIBLE = {
    "temperature_c": (-60, 70),
    "pressure_hpa": (500, 1100),
    "humidity_percent": (0, 100),
    "gradient_k_per_m": (-10, 10),
    "x": (-0.003, 0.003),
    "y": (-0.003, 0.003),
}
_FEWEST_FROZEN = 3  # readings, however long they took

# Several sensors may share one bus, and several stations one sensor.
_port_locks: defaultdict[str | None, threading.Lock] = defaultdict(threading.Lock)


class Sensor:
    def __init__(self, table: SensorTable, inbox: Inbox, trace: Trace | None = None) -> None:
        self.table, self.driver = table, DRIVERS[table.type]
        self._inbox, self._trace = inbox, trace and Trace(trace.path, table.id)
        self._last: Values = {}
        self._same_since, self._same_count = 0.0, 0

    @property
    def is_inclinometer(self) -> bool:
        return self.table.type in INCLINOMETER_TYPES

    def read(self, control: Control) -> Values:
        table = self.table
        # The port is opened anew each time, so that no old line is taken for a fresh one.
        link = Link(table.port or "", table.baud or self.driver.baud, control, self._trace)
        with _port_locks[table.port]:
            try:
                values = self.driver.read(Source(table, link, self._inbox))
            except LinkError as error:
                raise SensorError(str(error).rstrip(".")) from None
            finally:
                link.close()
            self._refuse_frozen(values)
        for name, value in values.items():
            if not _POSSIBLE[name][0] <= value <= _POSSIBLE[name][1]:
                if name in ("x", "y"):
                    raise SensorError(f"its tilt of {1000 * value:.1f} mrad in {name} is beyond its range")
                raise SensorError(f"impossible {name} of {value:g}")
        needed = ("x", "y") if self.is_inclinometer else ("temperature_c", "pressure_hpa")
        # The site file may supply what a sensor lacks, such as the pressure beside a thermometer.
        given = {name: getattr(table, name) for name in ("pressure_hpa", "humidity_percent")}
        values = {name: value for name, value in given.items() if value is not None} | values
        if lacking := [name for name in needed if name not in values]:
            raise SensorError(f"no valid {' or '.join(lacking)}")
        return values

    def _refuse_frozen(self, values: Values) -> None:
        now = time.monotonic()
        if values != self._last:
            self._last, self._same_since, self._same_count = values, now, 0
        self._same_count += 1
        lasted = now - self._same_since
        if self.driver.measures and self._same_count >= _FEWEST_FROZEN and lasted > self.table.frozen_after:
            raise SensorError(f"frozen: the very same values for {lasted / 3600:.1f} h")
