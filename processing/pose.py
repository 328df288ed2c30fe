"""A station's place and the bearing of its circle's zero: enough to aim, and to know a prism."""

import cmath
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .network.intersections import fit_rigid, to_plane
from .reduction import polar_offsets, to_polar
from .units import EARTH_RADIUS

_MOST_FOR_PAIRS = 12


@dataclass(frozen=True)
class Pose:
    position: np.ndarray
    orientation: float
    droop: float = 0.0  # how far the level surface falls below a sight, per square metre of it

    @staticmethod
    def droop_of(curvature: bool, refraction_k: float) -> float:
        return curvature * (1 - refraction_k) / (2 * EARTH_RADIUS)

    def sights(self, positions: np.ndarray) -> np.ndarray:
        """Circle reading, zenith angle and distance in face I."""
        offsets = positions - self.position
        offsets[:, 2] -= self.droop * np.sum(offsets[:, :2] ** 2, axis=1)
        return to_polar(offsets) - [self.orientation, 0, 0]

    def positions(self, sights: np.ndarray) -> np.ndarray:
        """In either face."""
        offsets = polar_offsets(sights + np.array([self.orientation, 0, 0]))
        offsets[:, 2] += self.droop * np.sum(offsets[:, :2] ** 2, axis=1)
        return self.position + offsets

    def fitted(self, sights: np.ndarray, positions: np.ndarray) -> "Pose":
        offsets = Pose(np.zeros(3), 0, self.droop).positions(sights)
        turn, shift = fit_rigid(to_plane(offsets), to_plane(positions))
        height = np.mean(positions[:, 2] - offsets[:, 2])
        return Pose(np.array([shift.imag, shift.real, height]), cmath.phase(turn), self.droop)

    def misses(self, sights: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.positions(sights) - positions, axis=1)

    def confirmed(self, sights: np.ndarray, positions: np.ndarray, leeway: float) -> "Pose | None":
        """The pose that most of these sights agree on; none if they do not bear out any.

        One moved or mistaken prism must not drag it along. `leeway` is for coordinates that
        are only rough.
        """
        tolerance = 0.03 + 1e-4 * sights[:, 2]
        if (self.misses(sights, positions) < tolerance).all() and len(sights) < 2:
            return self if len(sights) else None
        pairs = [list(pair) for pair in combinations(range(min(len(sights), _MOST_FOR_PAIRS)), 2)]
        poses = [self, *(self.fitted(sights[pair], positions[pair]) for pair in pairs)]
        misses = [pose.misses(sights, positions) for pose in poses]
        for limit in (tolerance, leeway):
            agreeing = max((miss < limit for miss in misses), key=np.sum)
            if agreeing.sum() >= 2 and (2 * agreeing.sum() >= len(sights) or limit is not tolerance):
                return self.fitted(sights[agreeing], positions[agreeing])
        return self if (misses[0] < tolerance).any() else None


def turning_order(sights: np.ndarray, start: np.ndarray) -> np.ndarray:
    """An order of these sights that turns little, from the angles `start`.

    Both axes turn at once, so a move costs the larger of its two angles.
    """
    angles = np.vstack([start[:2], sights[:, :2]])
    swing = np.abs((angles[:, None, 0] - angles[:, 0] + np.pi) % (2 * np.pi) - np.pi)
    cost = np.pad(np.maximum(swing, np.abs(angles[:, None, 1] - angles[:, 1])), (0, 1))
    # Once round the circle, and then any stretch is reversed if that shortens the way (2-opt).
    path = np.r_[0, 1 + np.argsort((sights[:, 0] - start[0]) % (2 * np.pi)), len(angles)]
    for _ in range(20):
        improved = False
        for first in range(1, len(path) - 2):
            before, here, lasts, afters = (
                path[first - 1],
                path[first],
                path[first + 1 : -1],
                path[first + 2 :],
            )
            saved = cost[before, here] + cost[lasts, afters] - cost[before, lasts] - cost[here, afters]
            if saved.max() > 1e-9:
                end = first + 2 + int(np.argmax(saved))
                path[first:end], improved = path[first:end][::-1].copy(), True
        if not improved:
            break
    return path[1:-1] - 1
