"""Gauss-Newton adjustment of a network whose unknowns all have starting values."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs  # pyright: ignore[reportAttributeAccessIssue]

from ..covariance import Covariance, times
from ..errors import JobError
from .equations import Formulas, Linearised
from .model import Network
from .normals import Layout, Normals, WeightBlocks, weight_blocks
from .rank import UndeterminedError, held_columns, is_plainly_regular, moved_by, split_motions

CONVERGED = 1e-5  # metres; Newton's next step would be smaller by a further factor of thousands
MOST_ITERATIONS = 40


class DivergenceError(JobError):
    def __init__(self, point: str) -> None:
        super().__init__(
            f'The adjustment does not converge, least of all at point "{point}". Look for a gross '
            "error in its observations or approximate coordinates, or for two points with one name."
        )
        self.point = point


@dataclass(frozen=True)
class Cofactors:
    """The inverse of the normal equations, in the parts that the elimination leaves."""

    own: np.ndarray  # (eliminated, 3, 3)
    follow: np.ndarray  # (eliminated, 3, tied): how the points follow the tied unknowns
    cross: np.ndarray  # (eliminated, 3, tied): their covariance with those
    tied: np.ndarray  # (tied, tied)


@dataclass(frozen=True)
class Solution:
    """An adjusted network. Covariances follow from the observations' stated sigmas alone."""

    network: Network
    values: np.ndarray
    covariance: Covariance
    motions: np.ndarray  # (nodes, 3, defect): the movements that no observation would notice
    residuals: np.ndarray  # adjusted less observed
    iterations: int
    layout: Layout
    linearised: Linearised
    weights: list[WeightBlocks]
    cofactors: Cofactors

    @property
    def defect(self) -> int:
        return self.motions.shape[2]

    @property
    def unknowns(self) -> int:
        return int(self.network.free.sum())

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.residuals) - self.unknowns + self.defect

    @property
    def weighted_residuals(self) -> np.ndarray:
        weighted = np.empty_like(self.residuals)
        for batch in self.weights:
            weighted[batch.rows] = np.einsum("gij,gj->gi", batch.matrix, self.residuals[batch.rows])
        return weighted

    @property
    def chi_square(self) -> float:
        return float(self.residuals @ self.weighted_residuals)


def solve(network: Network, formulas: Formulas | None = None) -> Solution:
    """Adjusts the network; raises `UndeterminedError` for components that nothing holds.

    `formulas` replace the equations of a survey, for observations of another sort.
    """
    layout = Layout(network, formulas)
    weights = weight_blocks(network.observations)
    given = np.nan_to_num(network.values)
    values = given.copy()
    linearised = layout.equations.at(values)
    normals, datum = layout.normals(linearised, weights), network.datum * network.free
    is_regular = not datum.any() and is_plainly_regular(normals)
    held = np.zeros(0, int) if is_regular else held_columns(network, layout, linearised)

    size, moved = 0.0, np.zeros(1)
    for iteration in range(1, MOST_ITERATIONS + 1):
        system = _System(layout, normals, held)
        motions = _datum_motions(network, system.motions(), datum)
        step = system.step()
        step -= motions @ np.tensordot((values + step - given) * datum, motions, 2)
        values += step
        moved = np.abs(step[: len(network.point_names)]).max(axis=1, initial=0)
        last, size = size, float(moved.max(initial=0))
        if not size < 1e8:
            break
        # Steps shrink by a steady factor at least, so the last two tell what is left.
        if size < CONVERGED or (size < 10 * CONVERGED and size**2 < last * CONVERGED / 50):
            # The last step is so small that the residuals follow it linearly.
            residuals = _change(layout, linearised, network, step) - linearised.misclosure
            cofactors = system.cofactors()
            covariance = _covariance(layout, cofactors, motions, datum)
            return Solution(
                network, values, covariance, motions, residuals, iteration,
                layout, linearised, weights, cofactors,
            )  # fmt: skip
        linearised = layout.equations.at(values)
        normals = layout.normals(linearised, weights)
    worst = network.point_names[int(np.argmax(np.nan_to_num(moved, nan=np.inf)))]
    raise DivergenceError(worst)


class _System:
    """The factorised normal equations of one iteration, with the held unknowns kept at zero."""

    def __init__(self, layout: Layout, normals: Normals, held: np.ndarray) -> None:
        self._layout, self._normals, self._held = layout, normals, held
        try:
            self._own, self._follow, reduced = normals.eliminated
        except np.linalg.LinAlgError:
            raise _ill_conditioned() from None
        reduced = np.array(reduced.T, order="F")
        self._held_columns = reduced[:, held]
        reduced[held, :] = reduced[:, held] = 0
        reduced[held, held] = 1
        self._factor, failed = dpotrf(reduced, overwrite_a=True)
        if failed:
            raise _ill_conditioned()

    def _solve(self, side: np.ndarray) -> np.ndarray:
        side[self._held] = 0
        return dpotrs(self._factor, side)[0] if side.size else side

    def step(self) -> np.ndarray:
        own_side = self._normals.own_side
        tied = self._solve(self._normals.tied_side + np.tensordot(own_side, self._follow, 2))
        own = np.einsum("ijk,ik->ij", self._own, own_side) + times(self._follow, tied)
        return self._layout.spread(own, tied)

    def motions(self) -> np.ndarray:
        tied = self._solve(-self._held_columns)
        tied[self._held, np.arange(len(self._held))] = 1
        return self._layout.spread(times(self._follow, tied), tied)

    def cofactors(self) -> Cofactors:
        tied = np.zeros((0, 0))
        if self._layout.size:
            upper = dpotri(self._factor)[0]
            tied = upper + upper.T
            tied[np.diag_indices_from(tied)] /= 2
            tied[self._held, self._held] = 0
        own = self._own * self._layout.own_free[:, :, None]
        return Cofactors(own, self._follow, times(self._follow, tied), tied)


def _ill_conditioned() -> JobError:
    return JobError(
        "The normal equations cannot be solved. Look for standard deviations that differ by many "
        "orders of magnitude, and for approximate coordinates that are far out."
    )


def _datum_motions(network: Network, motions: np.ndarray, datum: np.ndarray) -> np.ndarray:
    if not motions.shape[2]:
        return motions
    held, loose = split_motions(motions, datum)
    if loose.shape[2]:
        reason = "the observations do not tie it to the fixed or datum points"
        raise UndeterminedError(network, moved_by(loose), reason)
    return held


def _change(layout: Layout, linearised: Linearised, network: Network, step: np.ndarray) -> np.ndarray:
    """How much a step changes each computed observation."""
    step = np.concatenate([step, np.zeros((1, 3))])
    of_others = step.take(layout.equations.others, axis=0).reshape(linearised.by_others.shape)
    of_target = step.take(network.observations.target, axis=0)
    return np.einsum("ij,ij->i", linearised.by_others, of_others) + np.einsum(
        "ij,ij->i", linearised.by_target, of_target
    )


def _covariance(layout: Layout, cofactors: Cofactors, motions: np.ndarray, datum: np.ndarray) -> Covariance:
    covariance = Covariance(
        layout.spread(cofactors.own, np.zeros((layout.size, 3))),
        layout.spread(cofactors.follow, np.eye(layout.size)),
        layout.spread(cofactors.cross, cofactors.tied),
    )
    if not motions.shape[2]:
        return covariance
    nodes = np.flatnonzero(datum.any(axis=1))
    gain = (motions[nodes] * datum[nodes, :, None]).reshape(3 * len(nodes), -1).T
    return covariance.without(motions, nodes, gain)
