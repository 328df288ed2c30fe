"""Results as plain data, ready for JSON."""

from typing import Any

import numpy as np

from .estimate import Estimate
from .units import MM

Document = dict[str, Any]


def rounded(values: np.ndarray | float, decimals: int) -> Any:
    """Plain numbers in lists, with `None` for NaN and no negative zero."""
    values = np.asarray(np.round(values, decimals) + 0.0)
    unknown = ~np.isfinite(values)
    if not unknown.any():
        return values.tolist()
    plain = values.astype(object)
    plain[unknown] = None
    return plain.tolist()


def column(values: np.ndarray, decimals: int, known: np.ndarray) -> list[Any]:
    """One entry for each row of `values`: `None` where the row is not known."""
    return where_known(rounded(values[known], decimals), known)


def where_known(entries: list[Any], known: np.ndarray) -> list[Any]:
    """The entries of the known rows, spread over all rows."""
    if len(entries) == len(known):
        return entries
    remaining = iter(entries)
    return [next(remaining) if is_known else None for is_known in known.tolist()]


def vector_mm(name: str, estimate: Estimate | None) -> Document:
    return {
        f"{name}_mm": estimate and rounded(estimate.value / MM, 4),
        f"{name}_cov_mm2": estimate and rounded(estimate.covariance / MM**2, 7),
    }


def scalar(name: str, estimate: Estimate | None, unit_name: str, unit: float) -> Document:
    return {
        f"{name}_{unit_name}": estimate and rounded(estimate.value[0] / unit, 5),
        f"{name}_sigma_{unit_name}": estimate and rounded(estimate.sigma[0] / unit, 5),
    }
