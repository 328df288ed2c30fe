"""The observation equations: what each observation should read, and its derivatives."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..units import EARTH_RADIUS, wrap
from .model import ANGULAR, DISTANCES, HORIZONTAL_ANGLES, ORIENTATION, REFRACTION, SCALE, Kind, Observations

_SHORTEST = 1e-9  # keeps a plumb sight, which has no bearing, from dividing by zero

_AXIS = np.full(len(Kind), -1)
_AXIS[[Kind.VECTOR_EAST, Kind.EAST]] = 0
_AXIS[[Kind.VECTOR_NORTH, Kind.NORTH]] = 1
_AXIS[[Kind.VECTOR_HEIGHT, Kind.HEIGHT, Kind.HEIGHT_DIFFERENCE]] = 2


@dataclass(frozen=True)
class Linearised:
    misclosure: np.ndarray  # observed less computed
    by_target: np.ndarray  # (rows, 3) derivatives
    by_others: np.ndarray  # (rows, 3 * others), for the nodes of `Equations.others`


class Formulas(Protocol):
    """What the solver needs of any set of observation equations."""

    others: np.ndarray  # (rows, slots) the nodes that each row depends on, besides its target

    def at(self, values: np.ndarray) -> Linearised: ...


class Equations:
    """Sorts the rows by formula once, for every iteration to use."""

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        kind = observations.kind
        self._bearings = np.flatnonzero(HORIZONTAL_ANGLES[kind])
        self._directions = np.flatnonzero(kind == Kind.DIRECTION)
        self._angles = np.flatnonzero(kind == Kind.ANGLE)
        self._zeniths = np.flatnonzero(kind == Kind.ZENITH)
        self._distances = np.flatnonzero(DISTANCES[kind])
        self._components = np.flatnonzero(_AXIS[kind] >= 0)
        self._priors = np.flatnonzero(kind >= Kind.SCALE_PRIOR)
        self._angular = np.flatnonzero(ANGULAR[kind])
        others = [observations.station, observations.setup]
        if len(self._angles):
            others.append(observations.backsight)
        self.others = np.stack(others, axis=1)

    def at(self, values: np.ndarray) -> Linearised:
        observations = self._observations
        values = np.concatenate([values, np.zeros((1, 3))])  # the node NONE
        station = values.take(observations.station, axis=0)
        offset = values.take(observations.target, axis=0) - station
        offset[:, 2] += observations.rise
        computed = np.zeros(len(observations))
        by_target = np.zeros((len(observations), 3))
        by_others = np.zeros((len(observations), 3 * self.others.shape[1]))
        by_setup = by_others[:, 3:6]

        rows = self._bearings
        computed[rows], by_target[rows, :2] = _bearing(offset[rows])
        rows = self._directions
        computed[rows] -= values[observations.setup[rows], ORIENTATION]
        by_setup[rows, ORIENTATION] = -1

        rows = self._zeniths
        east, north, up = offset[rows].T
        level = np.maximum(np.hypot(east, north), _SHORTEST)
        bending = level / (2 * EARTH_RADIUS)
        refraction = values[observations.setup[rows], REFRACTION]
        computed[rows] = np.arctan2(level, up) - refraction * bending
        slope_squared = level**2 + up**2
        outward = up / (level * slope_squared)
        by_target[rows] = np.array([east * outward, north * outward, -level / slope_squared]).T
        by_setup[rows, REFRACTION] = -bending

        rows = self._distances
        line = offset[rows]
        line[observations.kind[rows] == Kind.LEVEL_DISTANCE, 2] = 0
        length = np.maximum(np.sqrt(np.einsum("ij,ij->i", line, line)), _SHORTEST)
        scale = 1 + values[observations.setup[rows], SCALE]
        computed[rows] = length * scale
        by_target[rows] = line * (scale / length)[:, None]
        by_setup[rows, SCALE] = length

        if len(rows := self._components):
            axis = _AXIS[observations.kind[rows]]
            computed[rows], by_target[rows, axis] = offset[rows, axis], 1
        if len(rows := self._priors):
            axis = observations.kind[rows] - Kind.SCALE_PRIOR + SCALE
            computed[rows], by_setup[rows, axis] = values[observations.setup[rows], axis], 1

        by_others[:, :3] = -by_target
        if len(rows := self._angles):
            back, by_back = _bearing(values[observations.backsight[rows]] - station[rows])
            computed[rows] -= back
            by_others[rows, :2] += by_back
            by_others[rows, 6:8] = -by_back

        misclosure = observations.value - computed
        misclosure[self._angular] = wrap(misclosure[self._angular])
        return Linearised(misclosure, by_target, by_others)


def _bearing(offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    east, north = offset[:, 0], offset[:, 1]
    level_squared = np.maximum(east**2 + north**2, _SHORTEST**2)
    return np.arctan2(east, north), (np.array([north, -east]) / level_squared).T
