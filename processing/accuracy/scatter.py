"""Whether series differ in scatter: instruments, observers, day and night."""

import math

import numpy as np
from scipy import special

from ..document import Document, rounded
from ..errors import InputError


def variance_tests(variances: np.ndarray, counts: np.ndarray, confidence: float = 0.95) -> Document:
    """Bartlett's test decides. The largest ratio against F, as in Chemrat, is right for two series only."""
    freedom, series = counts - 1, len(counts)
    pooled = float(freedom @ variances / freedom.sum())
    correction = 1 + (np.sum(1 / freedom) - 1 / freedom.sum()) / (3 * (series - 1))
    statistic = float((freedom.sum() * math.log(pooled) - freedom @ np.log(variances)) / correction)
    chance = float(special.chdtrc(series - 1, max(statistic, 0)))
    largest, least = np.argmax(variances), np.argmin(variances)
    return {
        "pooled_sigma": round(math.sqrt(pooled), 8),
        "variance_ratio": rounded(variances[largest] / variances[least], 6),
        "f_critical": rounded(special.fdtri(freedom[largest], freedom[least], confidence), 6),
        "bartlett": round(statistic, 6),
        "bartlett_p": round(chance, 6),
        "differ": chance < 1 - confidence,
    }


def series_entry(values: list[float]) -> Document:
    """`sigma` is that of one value, not of the mean."""
    return {
        "count": len(values),
        "mean": round(float(np.mean(values)), 8),
        "sigma": round(float(np.std(values, ddof=1)), 8),
    }


def scatter_entry(series: dict[str, list[float]], confidence: float = 0.95) -> Document:
    for name, values in series.items():
        if len(values) < 2 or np.ptp(values) < 1e-7:
            raise InputError(f"the series {name} has no scatter. Give it two or more values that differ.")
    if len(series) < 2:
        raise InputError("there is nothing to compare. Give two or more series.")
    entries = {name: series_entry(values) for name, values in series.items()}
    counts, means, sigmas = (
        np.array([one[key] for one in entries.values()]) for key in ("count", "mean", "sigma")
    )
    tests = variance_tests(sigmas**2, counts, confidence)
    # A bias between the series needs an analysis of variance; their scatter does not show it.
    between = counts @ (means - np.average(means, weights=counts)) ** 2 / (len(counts) - 1)
    chance = float(
        special.fdtrc(len(counts) - 1, counts.sum() - len(counts), between / tests["pooled_sigma"] ** 2)
    )
    return {"series": entries, **tests, "means_p": round(chance, 6), "means_differ": chance < 1 - confidence}
