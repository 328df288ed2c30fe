"""The truth: where things are, and what a flawless or a real instrument would read of them.

None of the physics here is shared with `processing`, where a sign error would otherwise cancel.
The Earth is an exact sphere, and the air follows the IAG's formula of 1999, not Leica's.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from ...processing.atmosphere import Weather
from ...processing.rounds import Health, Miss, Reading, Round, Status
from ...processing.site import Site, Target
from .surfaces import Surface

_EARTH_RADIUS = 6_378_000.0
_WAVELENGTH_UM = 0.658
_STANDARD_REFRACTIVITY = 286.338
SECOND = math.pi / 648_000

STANDARD_AIR = Weather(12.0, 1013.25, 60.0)


def _still(_: float) -> np.ndarray:
    return np.zeros(3)


@dataclass
class Pillar:
    """A station's true place and its instrument's faults. Functions take Unix time."""

    position: np.ndarray
    orientation: float = 0.0
    shift: Callable[[float], np.ndarray] = _still
    turn: Callable[[float], float] = lambda _: 0.0
    collimation: float = 0.0
    tilting_axis: float = 0.0
    index_error: float = 0.0
    angle_noise: float = 0.0
    distance_noise: float = 0.0
    distance_noise_per_metre: float = 0.0


@dataclass
class World:
    names: list[str]
    positions: np.ndarray
    constants: np.ndarray
    pillars: dict[str, Pillar]
    curved: bool = True
    movement: Callable[[float], np.ndarray] = _still  # offsets of all prisms
    air: Callable[[float], Weather] = lambda _: STANDARD_AIR
    refraction: Callable[[float], float] = lambda _: 0.13
    surfaces: list[Surface] = field(default_factory=list)
    hidden: set[str] = field(default_factory=set)
    blocked_share: float = 0.0  # of the sights, at random
    blunder_share: float = 0.0  # of the pointings: 5 to 50 mm in one of the three values
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(1))

    @classmethod
    def of(cls, site: Site, *, noise: float = 0.0, seed: int = 1) -> "World":
        """The site exactly as its files describe it, with `noise` times the stated sigmas."""
        prisms = [point for point in site.points if point.target == Target.PRISM]
        pillars = {
            one.name: Pillar(
                np.array(one.position),
                one.orientation or 0.0,
                angle_noise=noise * one.angle_sigma,
                distance_noise=noise * one.distance_sigma,
                distance_noise_per_metre=noise * one.distance_sigma_per_metre,
            )
            for one in site.stations
        }
        refraction_k = site.refraction_k
        return cls(
            [prism.name for prism in prisms],
            np.array([prism.position for prism in prisms]).reshape(-1, 3),
            np.array([prism.constant for prism in prisms]),
            pillars,
            site.curvature,
            refraction=lambda _: refraction_k,
            random=np.random.default_rng(seed),
        )

    def move(self, name: str, offset: Iterable[float]) -> None:
        self.positions[self.names.index(name)] += np.array(offset)

    def truth(self, time: float) -> np.ndarray:
        return self.positions + self.movement(time)

    def prism_sights(self, station: str, time: float) -> np.ndarray:
        """For every prism: circle reading, zenith angle, and distance with no correction at all."""
        sights = self._sights(station, self.truth(time), time)
        sights[:, 2] = (sights[:, 2] - self.constants) * self._air_scale(time)
        return sights

    def surface_range(self, station: str, direction: float, zenith: float, time: float) -> float | None:
        """The uncorrected distance to whatever surface the beam meets in face I."""
        pillar = self.pillars[station]
        start, bearing = (
            pillar.position + pillar.shift(time),
            direction + pillar.orientation + pillar.turn(time),
        )
        aimed, sight = zenith, np.zeros(3)
        for _ in range(3):  # bends a straight ray until its end is seen under the true angle
            ray = np.array(
                [math.sin(aimed) * math.sin(bearing), math.sin(aimed) * math.cos(bearing), math.cos(aimed)]
            )
            hits = [hit for surface in self.surfaces if (hit := surface.hit(start, ray, time))]
            if not hits:
                return None
            sight = self._sights(station, (start + min(hits) * ray)[None], time)[0]
            aimed += zenith - sight[1]
        return float(sight[2] * self._air_scale(time))

    def _sights(self, station: str, targets: np.ndarray, time: float) -> np.ndarray:
        pillar = self.pillars[station]
        start = pillar.position + pillar.shift(time)
        east, north, up = (targets - start).T
        out = np.hypot(east, north)
        if self.curved:
            level = next(iter(self.pillars.values())).position[2]
            arc, radius = out / _EARTH_RADIUS, _EARTH_RADIUS + targets[:, 2] - level
            out, up = radius * np.sin(arc), up - 2 * radius * np.sin(arc / 2) ** 2
        lift = self.curved * self.refraction(time) * out / (2 * _EARTH_RADIUS)
        direction = np.arctan2(east, north) - pillar.orientation - pillar.turn(time)
        return np.column_stack([direction % math.tau, np.arctan2(out, up) - lift, np.hypot(out, up)])

    def _air_scale(self, time: float) -> float:
        air = self.air(time)
        kelvin = air.temperature_c + 273.15
        group = 287.6155 + 4.8866 / _WAVELENGTH_UM**2 + 0.068 / _WAVELENGTH_UM**4
        vapour = (
            air.humidity_percent
            * 0.061121
            * math.exp(17.502 * air.temperature_c / (240.97 + air.temperature_c))
        )
        refractivity = (group * 273.15 / 1013.25 * air.pressure_hpa - 11.27 * vapour) / kelvin
        return (1 + refractivity * 1e-6) / (1 + _STANDARD_REFRACTIVITY * 1e-6)

    def as_read(self, station: str, sights: np.ndarray, face: int) -> np.ndarray:
        """The sights with the instrument's faults and noise, in face 1 or 2."""
        pillar, side = self.pillars[station], 3 - 2 * face
        direction, zenith, distance = sights.T
        skew = (pillar.collimation + pillar.tilting_axis * np.cos(zenith)) / np.sin(zenith)
        read = np.column_stack(
            [
                direction + (face - 1) * math.pi + side * skew,
                (side * zenith) % math.tau + pillar.index_error,
                distance,
            ]
        )
        sigmas = np.full(read.shape, pillar.angle_noise)
        sigmas[:, 2] = pillar.distance_noise + pillar.distance_noise_per_metre * distance
        read += self.random.normal(size=read.shape) * sigmas
        for row in np.flatnonzero(self.random.random(len(read)) < self.blunder_share):
            value, size = (
                self.random.integers(3),
                self.random.uniform(0.005, 0.05) * self.random.choice([-1, 1]),
            )
            read[row, value] += size if value == 2 else size / distance[row]
        read[:, 0] %= math.tau
        return read

    def visible(self) -> np.ndarray:
        clear = self.random.random(len(self.names)) >= self.blocked_share
        return clear & ~np.isin(self.names, list(self.hidden)) if self.hidden else clear

    def round(
        self, station: str, time: datetime, names: Iterable[str] | None = None, *, with_weather: bool = False
    ) -> Round:
        """One set in both faces, as a cycle would store it, but in an instant."""
        now = time.timestamp()
        wanted = np.ones(len(self.names), bool) if names is None else np.isin(self.names, list(names))
        seen = self.visible() & wanted
        rows, sights = np.flatnonzero(seen), self.prism_sights(station, now)
        readings = [
            Reading(self.names[row], *values, instrument_ppm=0.0, instrument_constant=0.0)
            for face, order in ((1, rows), (2, rows[::-1]))
            for row, values in zip(
                order.tolist(), self.as_read(station, sights[order], face).tolist(), strict=True
            )
        ]
        misses = (
            Miss(self.names[row], Status.MISSED, "no prism was found")
            for row in np.flatnonzero(wanted & ~seen)
        )
        air = self.air(now)
        health = Health(battery_percent=100.0, temperature_c=round(air.temperature_c + 6, 1))
        return Round(
            station,
            time,
            tuple(readings),
            tuple(misses),
            weather=air if with_weather else None,
            health=health,
        )
