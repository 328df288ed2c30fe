"""The one more observation that makes a point equally good in all directions (Shekhovtsov 2017)."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from ..document import Document
from ..estimate import ellipse
from ..units import ARCSEC, DEGREE, MM


@dataclass(frozen=True)
class Lack:
    """The information that is missing along the ellipse's major axis."""

    weight: float  # one over a variance
    bearing: float
    radius: float  # of the circle that results: the old minor axis

    @classmethod
    def of(cls, covariance: np.ndarray) -> "Lack | None":
        major, minor, bearing = map(float, ellipse(covariance))
        return cls(minor**-2 - major**-2, bearing, minor) if 0 < minor < 0.9999 * major else None

    def sight_length(self, angle_sigma: float) -> float:
        """Of a direction, square to the major axis."""
        return 1 / (angle_sigma * math.sqrt(self.weight))

    def second_side(self, angle_sigma: float, bearing: float, length: float) -> tuple[float, float]:
        """Bearing and length, for an angle at the point whose first side is given."""
        gradient = cmath.rect(1 / length, bearing) + cmath.rect(
            1 / self.sight_length(angle_sigma), self.bearing + math.pi / 2
        )
        return cmath.phase(gradient) % math.tau, 1 / abs(gradient)

    def sight_beside_distance(self, angle_sigma: float, distance_sigma: float) -> float:
        """The length of the direction that makes up what a distance along the major axis leaves."""
        return 1 / (angle_sigma * math.sqrt(abs(self.weight - distance_sigma**-2)))


def isotropy_entry(covariance: np.ndarray, angle_sigma: float) -> Document | None:
    if not (lack := Lack.of(covariance)):
        return None
    direction = {
        "bearing_deg": round((lack.bearing / DEGREE + 90) % 180, 6),
        "length_m": round(lack.sight_length(angle_sigma), 6),
    }
    return {
        "radius_mm": round(lack.radius / MM, 6),
        "by_direction": direction | {"sigma_arcsec": round(angle_sigma / ARCSEC, 4)},
        "by_distance": {
            "bearing_deg": round(lack.bearing / DEGREE, 6),
            "sigma_mm": round(lack.weight**-0.5 / MM, 6),
        },
    }
