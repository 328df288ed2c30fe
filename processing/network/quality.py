"""How well the observations check each other, and which of them disagree."""

import math
from dataclasses import dataclass

import numpy as np

from ..statistics import chi_square_limit, non_centrality
from .solver import Solution

BIAS_FALSE_ALARM = 0.001  # Baarda's usual level for one observation
UNCHECKED = 1e-6  # a redundancy below this says that nothing else measures the same thing


@dataclass(frozen=True)
class Quality:
    """One value for each observation; NaN where no other observation checks it."""

    redundancy: np.ndarray
    standardized: np.ndarray  # Baarda's w, with the sign of the residual
    detectable_bias: np.ndarray


@dataclass(frozen=True)
class GlobalTest:
    """The ratio of the actual scatter to the stated one, and its two-sided interval."""

    probability: float
    ratio: float
    lower: float
    upper: float

    @property
    def passed(self) -> bool:
        return self.lower <= self.ratio <= self.upper


def global_test(solution: Solution, probability: float) -> GlobalTest | None:
    if not (freedom := solution.degrees_of_freedom):
        return None
    tail = (1 - probability) / 2
    limits = chi_square_limit(freedom, 1 - tail), chi_square_limit(freedom, tail)
    ratios = (math.sqrt(max(value, 0) / freedom) for value in (solution.chi_square, *limits))
    return GlobalTest(probability, *ratios)


def assess(solution: Solution) -> Quality:
    count = len(solution.residuals)
    redundancy, strength, weight = np.empty(count), np.empty(count), np.empty(count)
    adjusted = _AdjustedCovariance(solution)
    for batch in solution.weights:
        if not batch.rows.size:
            continue
        elements = [adjusted.between(left, right) for left, right, _ in batch.pairs()]
        explained = np.concatenate(elements).reshape(batch.matrix.shape) @ batch.matrix
        redundancy[batch.rows] = 1 - np.einsum("gii->gi", explained)
        weight[batch.rows] = np.einsum("gii->gi", batch.matrix)
        # The variance of the weighted residual: the diagonal of P Qvv P.
        strength[batch.rows] = weight[batch.rows] - np.einsum("gij,gji->gi", batch.matrix, explained)
    checked = strength > UNCHECKED * weight
    sigma = np.sqrt(np.where(checked, strength, np.nan))
    return Quality(
        np.where(checked, redundancy, 0),
        solution.weighted_residuals / sigma,
        math.sqrt(non_centrality(1, BIAS_FALSE_ALARM)) / sigma,
    )


def variance_components(
    solution: Solution, quality: Quality, group: np.ndarray, groups: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's variance against the stated one (Foerstner 1979), and its redundancy."""
    share = np.bincount(group, quality.redundancy, groups)
    squares = np.bincount(group, solution.residuals * solution.weighted_residuals, groups)
    return np.maximum(squares, 0) / np.where(share > 0.1, share, np.nan), share


class _AdjustedCovariance:
    """Elements of the adjusted observations' covariance, for rows of one weight block."""

    def __init__(self, solution: Solution) -> None:
        layout, cofactors = solution.layout, solution.cofactors
        self._by_own, self._by_tied = layout.derivatives(solution.linearised)
        # The spare block and column have zero derivatives, so any other may stand in for them.
        self._block = np.minimum(layout.block, len(layout.eliminated) - 1)
        self._columns = np.minimum(layout.columns, layout.size - 1)
        self._own = cofactors.own + cofactors.cross @ cofactors.follow.swapaxes(1, 2)
        self._cross, self._tied = cofactors.cross, cofactors.tied

    def between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        tied = self._tied[self._columns[left, :, None], self._columns[right, None, :]]
        total = _bilinear(self._by_tied[left], tied, self._by_tied[right])
        if len(self._own):
            own = self._own[self._block[left]]
            total += _bilinear(self._by_own[left], own, self._by_own[right])
            mixed = self._mixed(left, right)
            total += 2 * mixed if np.array_equal(left, right) else mixed + self._mixed(right, left)
        return total

    def _mixed(self, own: np.ndarray, tied: np.ndarray) -> np.ndarray:
        cross = self._cross[self._block[own, None], :, self._columns[tied]]
        return _bilinear(self._by_tied[tied], cross, self._by_own[own])


def _bilinear(left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, np.einsum("ijk,ik->ij", matrix, right))
