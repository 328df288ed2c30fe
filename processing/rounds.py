"""The record: what was measured, exactly as it came. Everything else is computed from this."""

from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple

from .atmosphere import Weather

Vector = tuple[float, float, float]


class Status(StrEnum):
    OK = "ok"
    MISSED = "missed"
    WRONG_TARGET = "wrong_target"
    REJECTED = "rejected"


class Reading(NamedTuple):
    """One pointing as the instrument gave it. A zenith angle above pi is face II."""

    point: str
    direction: float
    zenith: float
    distance: float
    seconds: float = 0.0  # since the round began
    # What the instrument had put into the distance, to be replaced by the site's own corrections.
    # `None` takes the distance as already right in that respect.
    instrument_ppm: float | None = None
    instrument_constant: float | None = None
    target_height: float = 0.0
    flaw: str | None = None  # why the reading is kept for the record only


class Miss(NamedTuple):
    point: str
    status: Status
    reason: str
    tried: bool = True  # false if the round ended or ran out of time first


class Fix(NamedTuple):
    """A position that came as coordinates in the site's grid."""

    point: str
    position: Vector
    covariance: tuple[Vector, Vector, Vector] | None = None

    @classmethod
    def of(cls, point: str, position: list[float], covariance: list[list[float]]) -> "Fix":
        own, east, north, up = ((one[0], one[1], one[2]) for one in (position, *covariance))
        return cls(point, own, (east, north, up))


class Levelled(NamedTuple):
    """The height of `end` above `start`."""

    start: str
    end: str
    rise: float
    sigma: float


@dataclass(frozen=True)
class Health:
    """What the instrument said of itself."""

    serial_number: int | None = None
    battery_percent: float | None = None
    temperature_c: float | None = None
    incline: tuple[float, float] | None = None  # of the standing axis: across and along the sight


@dataclass(frozen=True)
class Round:
    """One station's readings in one cycle."""

    station: str
    started: datetime
    readings: tuple[Reading, ...] = ()
    misses: tuple[Miss, ...] = ()
    seconds: float = 0.0
    weather: Weather | None = None
    health: Health = Health()
    instrument_height: float = 0.0
    fault: str | None = None  # what ended the round early, or kept it from starting
    sensors: dict[str, str | None] = field(default_factory=dict)  # those read, and any failure
    coordinates: tuple[Fix, ...] = ()  # computed by a station that we do not drive
    fixes: tuple[Fix, ...] = ()  # from GNSS
    levels: tuple[Levelled, ...] = ()
    inclines: dict[str, Vector] = field(default_factory=dict)  # by inclinometer: x, y, deg C

    @property
    def measured(self) -> tuple[Reading | Fix | Levelled, ...]:
        return (*self.readings, *self.coordinates, *self.fixes, *self.levels)

    @property
    def is_silent(self) -> bool:
        """Whether the station gave nothing, not even word of a prism that it could not find."""
        tried = any(miss.tried for miss in self.misses)
        return self.fault is not None and not (self.measured or self.inclines or tried)


@dataclass(frozen=True)
class Cycle:
    """The rounds that belong together, and so make one epoch."""

    time: datetime
    rounds: tuple[Round, ...]
    clock_doubt: str | None = None  # why `time` may be wrong
