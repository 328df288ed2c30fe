"""Things that a reflectorless beam can hit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np


class Surface(Protocol):
    def hit(self, start: np.ndarray, ray: np.ndarray, time: float) -> float | None:
        """How far along the unit ray it is met."""
        ...


def _upright(_: float) -> np.ndarray:
    return np.zeros(2)


@dataclass
class Shaft:
    """A cone, whose sections stay level circles as it leans."""

    foot: np.ndarray
    radius: float
    taper: float = 0.0
    lean: Callable[[float], np.ndarray] = _upright  # east and north, for each metre of height

    def hit(self, start: np.ndarray, ray: np.ndarray, time: float) -> float | None:
        lean, above = self.lean(time), start[2] - self.foot[2]
        offset, drift = start[:2] - self.foot[:2] - lean * above, ray[:2] - lean * ray[2]
        radius, narrowing = self.radius - self.taper * above, -self.taper * ray[2]
        a, b = drift @ drift - narrowing**2, offset @ drift - radius * narrowing
        discriminant = b * b - a * (offset @ offset - radius**2)
        return float(-b - math.sqrt(discriminant)) / a if discriminant > 0 and b < 0 else None


@dataclass
class Wall:
    """A flat face between two points of its foot."""

    start: np.ndarray
    end: np.ndarray
    lean: Callable[[float], np.ndarray] = _upright
    reach: float = math.inf  # above and below its foot

    def hit(self, start: np.ndarray, ray: np.ndarray, time: float) -> float | None:
        lean = self.lean(time)
        offset = start[:2] - self.start[:2] - lean * (start[2] - self.start[2])
        system = np.column_stack([lean * ray[2] - ray[:2], self.end[:2] - self.start[:2]])
        if abs(np.linalg.det(system)) < 1e-9:
            return None
        length, along = np.linalg.solve(system, offset)
        is_on_it = 0 <= along <= 1 and abs(start[2] + length * ray[2] - self.start[2]) < self.reach
        return float(length) if length > 0 and is_on_it else None
