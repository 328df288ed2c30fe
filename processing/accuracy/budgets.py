"""From a tolerance to the accuracy that it asks for, and from single errors to their sum."""

import math

from ..document import Document
from ..units import ARCSEC, MM

# Chemrat's six sources of error, and the ratio in which each half of the budget is shared.
_SYSTEMATIC = {"manufacture": 9, "set_up": 3, "surroundings": 1}
_RANDOM = {"reading": 3, "observer": 1, "unevenness": 4}
SHARE_OF_TOLERANCE = 0.33


def required_sigma(tolerance: float, share: float, sigmas: float) -> float:
    """So that `sigmas` of them take `share` of the tolerance (Shekhovtsov 2018, eq. 1)."""
    return share * tolerance / sigmas


def budget_entry(tolerance: float) -> Document:
    """Systematic and random errors get equal halves of the variance."""
    total = required_sigma(tolerance, SHARE_OF_TOLERANCE, 1)
    shares = {
        name: ratio / math.hypot(*group.values()) / math.sqrt(2)
        for group in (_SYSTEMATIC, _RANDOM)
        for name, ratio in group.items()
    }
    return {
        "tolerance_mm": tolerance / MM,
        "shares": {name: round(share, 6) for name, share in shares.items()},
        "allowances_mm": {name: round(share * total / MM, 6) for name, share in shares.items()},
        **tilt_errors(*(share * total for share in shares.values())),
    }


def tilt_errors(*terms: float) -> Document:
    """The radial error of a tilt from four grid readings, and its share for an axis and a reading."""
    total = math.hypot(*terms) / MM
    return {
        "radial_mm": round(total, 6),
        "one_axis_mm": round(total / math.sqrt(2), 6),
        "one_reading_mm": round(total / 2, 6),
    }


def grid_reading_error(far: float, near: float, division: float, magnification: float) -> float:
    """Of refocusing and of reading the grid (Chemrat, eq. 23); the second term is empirical."""
    reading_mm = 2 * 0.08 * math.sqrt(division / MM * (far - near) / magnification)
    return math.hypot(3 * ARCSEC * (far - near), reading_mm * MM)


def plummet_sigma(
    height: float, per_step: float, angle: float, steps: int | None = None
) -> tuple[int, float]:
    """The best number of steps for a zenith plummet, unless it is given, and the sigma at the top."""

    def sigma(steps: int) -> float:
        return math.sqrt(steps * per_step**2 + (height * angle) ** 2 / steps)

    best = max(math.floor(abs(height) * angle / per_step), 1)
    steps = steps or min(best, best + 1, key=sigma)
    return steps, sigma(steps)
