"""Shekhovtsov's (2017, chapter 3) adjustment by weighted mean, to set beside least squares."""

from itertools import pairwise

import numpy as np

from ..document import Document, rounded
from ..network.adjustment import Adjustment
from ..network.survey import axes_matrix
from ..units import MM
from .scheme import rows_at

_WEAKEST_PAIR = 1e3  # condition number


def weighted_mean(partial_solutions: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Each axis apart, which drops the correlations; so it only comes near least squares."""
    weights = 1 / np.einsum("kii->ki", covariances)
    return np.sum(weights * partial_solutions, axis=0) / weights.sum(axis=0)


def weighted_mean_entries(adjustment: Adjustment) -> Document:
    """Each point from successive pairs of its observations, all else held as adjusted."""
    solution, to_file = adjustment.solution, axes_matrix(adjustment.survey.axes)[:2, :2]
    network, entries = solution.network, {}
    for point in np.flatnonzero(network.free[: len(network.point_names), 0]):
        rows, gradients = rows_at(solution, int(point))
        sigma = network.observations.sigma[rows]
        design, misfit = gradients[:, :2] / sigma[:, None], -solution.residuals[rows] / sigma
        pairs = [
            list(pair)
            for pair in pairwise(range(len(rows)))
            if np.linalg.cond(design[list(pair)]) < _WEAKEST_PAIR
        ]
        if pairs:
            inverses = np.linalg.inv(design[pairs])
            shift = weighted_mean(
                np.einsum("kij,kj->ki", inverses, misfit[pairs]), inverses @ inverses.swapaxes(1, 2)
            )
            x, y = rounded(to_file @ (solution.values[point, :2] + shift), 6)
            entries[network.point_names[point]] = {
                "x": x,
                "y": y,
                "less_least_squares_mm": rounded(to_file @ shift / MM, 3),
                "partial_solutions": len(pairs),
            }
    return entries
