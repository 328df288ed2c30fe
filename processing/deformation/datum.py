"""Two sets of positions, each in a datum of its own, brought together on marks that kept still."""

from dataclasses import dataclass

import numpy as np

from ..covariance import Covariance, times
from ..network.rank import nodes_moved_by, split_motions
from ..statistics import chi_square_limit


@dataclass(frozen=True)
class Difference:
    """Later less earlier positions, apart from the motions of a whole free network."""

    value: np.ndarray  # (nodes, 3); zero where not known
    known: np.ndarray  # (nodes, 3)
    covariance: Covariance
    motions: np.ndarray  # (nodes, 3, defect)


@dataclass(frozen=True)
class Congruence:
    """The test of whether some nodes kept their shape (Pelzer 1971); it needs no datum."""

    nodes: np.ndarray
    value: np.ndarray  # (3 * nodes)
    weight: np.ndarray  # blind to the datum, so singular
    rank: int
    least_weight: float  # below this, a direction is one that the test cannot see

    @classmethod
    def of(cls, difference: Difference, nodes: np.ndarray) -> "Congruence":
        known = difference.known[nodes].ravel()
        motions = difference.motions[nodes][difference.known[nodes]]
        basis, strength, _ = np.linalg.svd(motions)
        shapes = np.zeros((len(known), len(basis) - np.sum(strength > 1e-7 * strength.max(initial=0))))
        shapes[known] = basis[:, len(basis) - shapes.shape[1] :]
        covariance = shapes.T @ difference.covariance.joint(nodes) @ shapes
        weight = shapes @ np.linalg.solve(covariance, shapes.T)
        least = 1e-9 * float(weight.max(initial=0))
        return cls(nodes, difference.value[nodes].ravel(), weight, shapes.shape[1], least)

    @property
    def quadratic_form(self) -> float:
        return float(self.value @ self.weight @ self.value)

    def passes(self, false_alarm: float) -> bool:
        return self.quadratic_form <= chi_square_limit(self.rank, false_alarm)

    def each(self, false_alarm: float) -> np.ndarray:
        """Each node's test against all the others, as a share of its limit."""
        count = len(self.nodes)
        blocks = np.einsum("iaib->iab", self.weight.reshape(count, 3, count, 3))
        strength, directions = np.linalg.eigh(blocks)
        seen = strength > self.least_weight
        along = np.einsum("iab,ia->ib", directions, (self.weight @ self.value).reshape(count, 3))
        forms = np.sum(seen * along**2 / np.where(seen, strength, 1), axis=1)
        limits = np.array([chi_square_limit(rank, false_alarm) for rank in range(4)])
        return forms / limits[seen.sum(axis=1)]

    def without(self, leaving: np.ndarray) -> "Congruence":
        """The same test with some nodes (a mask) free to move."""
        out = np.repeat(leaving, 3)
        strength, directions = np.linalg.eigh(self.weight[np.ix_(out, out)])
        seen = strength > self.least_weight
        taken = self.weight[np.ix_(~out, out)] @ directions[:, seen] / np.sqrt(strength[seen])
        weight = self.weight[np.ix_(~out, ~out)] - taken @ taken.T
        rank = self.rank - int(seen.sum())
        return Congruence(self.nodes[~leaving], self.value[~out], weight, rank, self.least_weight)


@dataclass(frozen=True)
class Placement:
    """Corrects every node by `effect @ gain @ value[nodes]`."""

    nodes: np.ndarray
    effect: np.ndarray
    gain: np.ndarray
    loose: np.ndarray  # (nodes, 3, count) motions that these nodes do not hold
    shared: int = 0  # so many of the last columns of `effect` are the covariance's own `left`

    def correction(self, value: np.ndarray) -> np.ndarray:
        return times(self.effect, self.gain @ value[self.nodes].ravel())

    def carry(self, covariance: Covariance) -> Covariance:
        """The result is for reading blocks from, and not for placing again."""
        if not self.shared:
            return covariance.without(self.effect, self.nodes, self.gain)
        # Blocks are read as their symmetric part, so each term can lean on `effect`: a third of the width.
        cross, of_parameters = covariance.of_parameters(self.nodes, self.gain)
        right = times(self.effect, of_parameters) - 2 * cross
        right[:, :, -self.shared :] += covariance.right
        return Covariance(covariance.own, self.effect, right)

    @property
    def unplaced(self) -> np.ndarray:
        return nodes_moved_by(self.loose)


def rigid_placement(difference: Difference, nodes: np.ndarray) -> Placement:
    """The unweighted rigid fit on these nodes, which gives their covariance the least trace."""
    weight = np.zeros(difference.known.shape)
    weight[nodes] = difference.known[nodes]
    held, loose = split_motions(difference.motions, weight)
    gain = (held * weight[:, :, None])[nodes].reshape(3 * len(nodes), held.shape[2]).T
    return Placement(nodes, held, gain, loose)


def joint_placement(difference: Difference, stable: Congruence) -> Placement:
    """What one adjustment of both epochs gives, when these nodes are the same in both.

    Besides the datum, it takes out whatever the stable nodes reveal of the errors that they
    share with the others: the stations', the scale's and the refraction's.
    """
    rigid, covariance = rigid_placement(difference, stable.nodes), difference.covariance
    nodes, weight = stable.nodes, stable.weight
    of_datum = rigid.gain - rigid.gain @ covariance.joint(nodes) @ weight
    of_shared = covariance.right[nodes].reshape(len(weight), covariance.right.shape[2]).T @ weight
    effect = np.concatenate([rigid.effect, covariance.left], axis=2)
    return Placement(nodes, effect, np.concatenate([of_datum, of_shared]), rigid.loose, len(of_shared))
