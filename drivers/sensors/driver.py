"""What a sensor's driver is."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ...config.measuring import SensorTable
from ..link import Link

# Any of temperature_c, pressure_hpa, humidity_percent and gradient_k_per_m;
# or, from an inclinometer, x, y (radians) and temperature_c.
Values = dict[str, float]
# The last message on an MQTT topic, and its age in seconds: infinite if it was retained.
Inbox = Callable[[str], tuple[bytes, float] | None]

ANSWER_WITHIN = 3.0


class SensorError(Exception):
    """Why a sensor gave nothing usable."""


@dataclass(frozen=True)
class Source:
    table: SensorTable
    link: Link
    inbox: Inbox

    def lines(self, seconds: float = ANSWER_WITHIN) -> Iterator[bytes]:
        deadline = time.monotonic() + seconds
        while (line := self.link.read(deadline)) is not None:
            yield line


@dataclass(frozen=True)
class Driver:
    read: Callable[[Source], Values]
    needs: tuple[str, ...] = ("port",)  # keys of its [[sensor]] table
    baud: int = 9600
    measures: bool = True  # false for values that cannot follow the weather


def number(text: bytes) -> float | None:
    try:
        return float(text) if text.strip(b"+-. ").replace(b".", b"", 1).isdigit() else None
    except ValueError:
        return None
