"""The normal equations, with each prism's 3x3 block eliminated in one batched step."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError
from .equations import Equations, Formulas, Linearised
from .model import NONE, Network, Observations

MOST_TIED_UNKNOWNS = 8_000
MOST_COUPLINGS = 120_000_000  # eliminated unknowns times tied ones: about 1 GiB a copy
_PAIRS_AT_ONCE = 2_000  # their products then stay in the processor's cache


@dataclass(frozen=True)
class WeightBlocks:
    """Diagonal blocks of the weight matrix, all of one size."""

    rows: np.ndarray  # (blocks, size)
    matrix: np.ndarray  # (blocks, size, size)

    def pairs(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Row, column and value of every element, in portions that bound the memory."""
        size = self.rows.shape[1]
        left, right = np.repeat(self.rows, size), np.tile(self.rows, size).ravel()
        for start in range(0, len(left), _PAIRS_AT_ONCE):
            portion = slice(start, start + _PAIRS_AT_ONCE)
            yield left[portion], right[portion], self.matrix.ravel()[portion]


def weight_blocks(observations: Observations) -> list[WeightBlocks]:
    alone = np.ones(len(observations), bool)
    blocks = []
    for batch in observations.correlated:
        alone[batch.rows] = False
        sigma = observations.sigma[batch.rows]
        matrix = np.linalg.inv(batch.correlation) / (sigma[:, :, None] * sigma[:, None, :])
        blocks.append(WeightBlocks(batch.rows, matrix))
    rows = np.flatnonzero(alone)
    return [WeightBlocks(rows[:, None], observations.sigma[rows, None, None] ** -2.0), *blocks]


@dataclass(frozen=True)
class Normals:
    """`[[own, coupling], [coupling.T, tied]] @ step = [own_side, tied_side]`."""

    own: np.ndarray  # (eliminated, 3, 3)
    coupling: np.ndarray  # (eliminated, 3, tied)
    tied: np.ndarray  # (tied, tied)
    own_side: np.ndarray
    tied_side: np.ndarray

    @cached_property
    def eliminated(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each block's inverse, how the points follow the tied unknowns, and the Schur complement."""
        with np.errstate(divide="ignore", invalid="ignore"):
            own_inverse = inverse_3x3(self.own)
        follow = -own_inverse @ self.coupling
        if not len(follow):
            return own_inverse, follow, self.tied
        flat = (3 * len(follow), len(self.tied))
        return own_inverse, follow, self.tied + self.coupling.reshape(flat).T @ follow.reshape(flat)


class Layout:
    """Which points are eliminated, and where every other unknown stands among the tied ones.

    A point is eliminated if it is only ever a target, and no correlation joins it to another.
    Whatever is not an unknown goes to a spare block or column at the end, which is cut off.
    """

    def __init__(self, network: Network, formulas: Formulas | None = None) -> None:
        observations = network.observations
        self.equations = formulas or Equations(observations)
        free = np.concatenate([network.free, np.zeros((1, 3), bool)])
        eliminated = np.zeros(len(free), bool)
        eliminated[observations.target] = True
        eliminated[self.equations.others] = False
        for batch in observations.correlated:
            targets = observations.target[batch.rows]
            eliminated[targets[(targets != targets[:, :1]).any(axis=1)]] = False
        eliminated &= free.any(axis=1)

        self.eliminated = np.flatnonzero(eliminated)
        self.own_free = free[self.eliminated]
        self.is_tied = (free & ~eliminated[:, None])[:-1]
        self.size = int(self.is_tied.sum())
        self._refuse_oversize()

        block_of = np.full(len(free), len(self.eliminated))
        block_of[self.eliminated] = np.arange(len(self.eliminated))
        self.block = block_of[observations.target]
        column_of = np.full(free.shape, self.size)
        column_of[:-1][self.is_tied] = np.arange(self.size)
        slots = np.concatenate([self.equations.others, observations.target[:, None]], axis=1)
        columns = column_of.take(slots, axis=0).reshape(len(slots), 3 * slots.shape[1])
        self._slots_in_use = np.flatnonzero((columns < self.size).any(axis=0))
        self.columns = columns[:, self._slots_in_use]
        self._target_is_own = free[observations.target] & eliminated[observations.target, None]
        self._target_is_own[observations.target == NONE] = False

    def _refuse_oversize(self) -> None:
        if self.size > MOST_TIED_UNKNOWNS or 3 * len(self.eliminated) * self.size > MOST_COUPLINGS:
            raise InputError(
                f"The network has {self.size} unknowns in stations and points tied to each other, "
                f"and {len(self.eliminated)} other points. The limits are {MOST_TIED_UNKNOWNS} "
                f"such unknowns, and {MOST_COUPLINGS // 3:,} for the product. Adjust it in parts."
            )

    def derivatives(self, linearised: Linearised) -> tuple[np.ndarray, np.ndarray]:
        """Each row's derivatives by its eliminated point, and by its `columns`."""
        slots = np.concatenate([linearised.by_others, linearised.by_target], axis=1)
        by_tied = slots[:, self._slots_in_use] * (self.columns < self.size)
        return linearised.by_target * self._target_is_own, by_tied

    def normals(self, linearised: Linearised, weights: list[WeightBlocks]) -> Normals:
        blocks, width = len(self.eliminated) + 1, self.size + 2
        by_own, by_tied = self.derivatives(linearised)
        # The misclosure rides along as a last column, which makes the right-hand sides.
        # With the observations along the last axis, numpy's inner loops are long ones.
        by_own, by_tied = by_own.T.copy(), np.vstack([by_tied.T, linearised.misclosure])
        columns = np.vstack([self.columns.T, np.full(len(self.columns), width - 1)])
        axes = np.arange(3)[:, None]
        own, coupling, tied = (
            np.zeros((3 * blocks, 3)),
            np.zeros((3 * blocks, width)),
            np.zeros((width, width)),
        )
        for left, right, weight in (pairs for batch in weights for pairs in batch.pairs()):
            rows, of_own = 3 * self.block[left] + axes, by_own.take(left, axis=1) * weight
            across, of_tied = columns.take(right, axis=1), by_tied.take(right, axis=1)
            _add_outer(own, rows, of_own, axes, by_own.take(right, axis=1))
            _add_outer(coupling, rows, of_own, across, of_tied)
            _add_outer(tied, columns.take(left, axis=1), by_tied.take(left, axis=1) * weight, across, of_tied)
        own, coupling = own.reshape(blocks, 3, 3)[:-1], coupling.reshape(blocks, 3, width)[:-1]
        own += np.eye(3) * ~self.own_free[:, :, None]  # keeps a partly fixed point invertible
        return Normals(own, coupling[..., :-2], tied[:-2, :-2], coupling[..., -1], tied[:-2, -1])

    def spread(self, own: np.ndarray, tied: np.ndarray) -> np.ndarray:
        """Values for the eliminated and the tied unknowns, arranged by node."""
        by_node = np.zeros((*self.is_tied.shape, *tied.shape[1:]))
        by_node[self.is_tied] = tied
        by_node[self.eliminated] = own
        return by_node


def _add_outer(
    total: np.ndarray, rows: np.ndarray, left: np.ndarray, columns: np.ndarray, right: np.ndarray
) -> None:
    """Adds the outer products of sparse vectors, given by their indexes and values."""
    places = (rows * total.shape[1])[:, None] + columns
    np.add.at(total.reshape(-1), places.ravel(), (left[:, None] * right).ravel())


def inverse_3x3(blocks: np.ndarray) -> np.ndarray:
    """Inverts symmetric blocks by cofactors, several times faster than LAPACK one by one."""
    a, b, c, _, d, e, _, _, f = blocks.reshape(-1, 9).T
    ad, ae, af = d * f - e * e, c * e - b * f, b * e - c * d
    be, bf, cf = a * f - c * c, b * c - a * e, a * d - b * b
    cofactors = np.array([ad, ae, af, ae, be, bf, af, bf, cf]) / (a * ad + b * ae + c * af)
    inverse = np.ascontiguousarray(cofactors.T).reshape(-1, 3, 3)
    # Cofactors lose the digits that a block's condition squared costs; LAPACK loses half as many.
    sensitive = np.flatnonzero(~((a + d + f) * np.einsum("ijj->i", np.abs(inverse)) < 1e4))
    if len(sensitive):
        inverse[sensitive] = np.linalg.inv(blocks[sensitive])
    return inverse
