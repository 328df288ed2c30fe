"""Critical values."""

import math
from functools import lru_cache
from types import ModuleType

TEST_POWER = 0.8


def _special() -> ModuleType:
    """Loaded on first use: a field node tests nothing, and so saves 17 MiB."""
    from scipy import special

    return special


@lru_cache(maxsize=4096)
def chi_square_limit(dimensions: float, false_alarm: float) -> float:
    """What a quadratic form of pure noise exceeds with the probability `false_alarm`."""
    return float(_special().chdtri(dimensions, false_alarm)) if dimensions > 0 else math.inf


def normal_limit(false_alarm: float) -> float:
    """The two-sided limit of a standard normal value."""
    return math.sqrt(chi_square_limit(1, false_alarm))


def tau_limit(degrees_of_freedom: int, false_alarm: float) -> float:
    """The limit of a residual that is standardized by the estimated sigma (Pope 1976)."""
    if degrees_of_freedom < 2:
        return math.inf
    student = -float(_special().stdtrit(degrees_of_freedom - 1, false_alarm / 2))
    return student * math.sqrt(degrees_of_freedom / (degrees_of_freedom - 1 + student**2))


def per_test(false_alarm: float, tests: int) -> float:
    """The level for each of many tests, so that together they keep `false_alarm` (Sidak)."""
    return -math.expm1(math.log1p(-false_alarm) / max(tests, 1))


@lru_cache(maxsize=64)
def non_centrality(dimensions: int, false_alarm: float) -> float:
    """The squared size, in sigmas, of a shift that the test finds with `TEST_POWER` (Baarda)."""
    limit = chi_square_limit(dimensions, false_alarm)
    return float(_special().chndtrinc(limit, dimensions, 1 - TEST_POWER))


def fisher_limit(dimensions: int, degrees_of_freedom: int, false_alarm: float) -> float:
    """The limit of a quadratic form per dimension, when its variance is itself estimated."""
    return float(_special().fdtri(dimensions, degrees_of_freedom, 1 - false_alarm))
