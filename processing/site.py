"""A site as the computations see it: all that can change an epoch's numbers."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

import numpy as np

from .rounds import Vector
from .tower.model import Tower
from .units import ARCSEC, DAY, MM, PPM


class Role(StrEnum):
    REFERENCE = "reference"
    MONITORED = "monitored"


class Target(StrEnum):
    PRISM = "prism"
    SURFACE = "surface"  # measured without a reflector
    MARK = "mark"  # never aimed at by a cycle: levelled, imported or fixed by GNSS


class Unknown(StrEnum):
    """Whether a station's distance scale or refraction is estimated."""

    AUTO = "auto"
    ESTIMATE = "estimate"
    FIXED = "fixed"


@dataclass(frozen=True)
class Point:
    name: str
    role: Role
    position: Vector
    constant: float = 0.0
    target: Target = Target.PRISM
    axis: float | None = None  # the bearing along the structure that carries it


@dataclass(frozen=True)
class Station:
    name: str
    position: Vector | None = None
    orientation: float | None = None
    angle_sigma: float = 1.0 * ARCSEC  # of one pointing in one face, like the two below
    distance_sigma: float = 1.0 * MM
    distance_sigma_per_metre: float = 1.5 * PPM
    scale: Unknown = Unknown.AUTO
    refraction: Unknown = Unknown.AUTO
    edm: str = "658nm"

    def sigmas(self, distances: np.ndarray) -> np.ndarray:
        """Of direction, zenith angle and distance, for one pointing at each distance."""
        sigmas = np.full((len(distances), 3), self.angle_sigma)
        sigmas[:, 2] = self.distance_sigma + self.distance_sigma_per_metre * distances
        return sigmas


@dataclass(frozen=True)
class Pair:
    name: str
    start: str
    end: str


@dataclass(frozen=True)
class Site:
    name: str
    points: tuple[Point, ...]
    stations: tuple[Station, ...]
    pairs: tuple[Pair, ...] = ()
    towers: tuple[Tower, ...] = ()
    curvature: bool = True
    refraction_k: float = 0.13
    baseline_epochs: int = 3
    confidence: float = 0.99  # of every `significant`
    trend_window: float = 3 * DAY
    inclinometer_sigmas: dict[str, float] = field(default_factory=dict)

    @cached_property
    def marks(self) -> tuple[str, ...]:
        """All that has a place and a history: the points, then the stations."""
        return tuple(dict.fromkeys(thing.name for thing in (*self.points, *self.stations)))

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.marks)}

    @cached_property
    def given(self) -> np.ndarray:
        """The marks' coordinates as the files give them."""
        given = np.full((len(self.marks), 3), np.nan)
        for thing in (*self.stations, *self.points):
            if thing.position is not None:
                given[self.index[thing.name]] = thing.position
        return given

    @cached_property
    def constants(self) -> np.ndarray:
        return self._by_mark([point.constant for point in self.points])

    @cached_property
    def axes(self) -> np.ndarray:
        return np.array([point.axis for point in self.points], float)

    @cached_property
    def is_surface(self) -> np.ndarray:
        return self._by_mark([point.target == Target.SURFACE for point in self.points]) > 0

    @cached_property
    def is_reference(self) -> np.ndarray:
        return self._by_mark([point.role == Role.REFERENCE for point in self.points]) > 0

    @cached_property
    def may_hold_datum(self) -> np.ndarray:
        """The references; on a site without any, every mark that is a fixed spot."""
        if self.is_reference.any():
            return self.is_reference
        return self._by_mark([point.target != Target.SURFACE for point in self.points]) > 0

    @cached_property
    def level(self) -> float:
        """The height at which plan coordinates keep true distances: the first station's."""
        heights = self.given[len(self.points) :, 2]
        heights = heights[~np.isnan(heights)]
        return float(heights[0] if len(heights) else np.nanmedian(self.given[:, 2]))

    def station(self, name: str) -> Station:
        """The station of that name; one that only an imported survey knows gets plain figures."""
        return next((one for one in self.stations if one.name == name), None) or Station(name)

    def _by_mark(self, of_points: list) -> np.ndarray:
        return np.concatenate([of_points, np.zeros(len(self.marks) - len(self.points))])
