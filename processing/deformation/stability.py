"""Finds the largest set of marks that kept their shape (after Tsareva 2019)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..estimate import Estimate
from ..statistics import normal_limit, per_test
from .datum import Congruence, Difference, joint_placement
from .distances import length_changes

MOST_CANDIDATES = 200
_TRY_EACH_UP_TO = 12
_MOST_CLIQUES = 200


@dataclass(frozen=True)
class Stability:
    stable: Congruence  # of no nodes, if no two agree
    ambiguous: bool = False  # another set of the same size would do as well


def find_stable(
    difference: Difference, positions: np.ndarray, candidates: np.ndarray, of_set: float, of_each: float
) -> Stability:
    """`of_set` and `of_each` are the false-alarm rates of the whole set's test, and of each mark's."""
    levels = of_set, of_each
    everyone = Congruence.of(difference, candidates)
    if _holds(everyone, *levels):
        return Stability(everyone)

    # Dropping the worst mark again and again goes wrong when several move together, so the
    # search also starts from the sets that kept their mutual distances.
    count = len(candidates)
    starts = [np.zeros(count, bool)]
    starts += list(np.eye(count, dtype=bool)) if count <= _TRY_EACH_UP_TO else []
    changes = np.nan_to_num(normalised_changes(difference, positions, candidates))
    limit = normal_limit(per_test(max(of_set, 0.01), count * (count - 1) // 2))
    cliques = sorted(islice(_cliques(np.abs(changes) < limit), _MOST_CLIQUES), key=len)
    starts += [~np.isin(np.arange(count), clique) for clique in cliques[-6:]]
    found = (_trimmed(everyone.without(start), *levels) for start in starts)
    sets = {tuple(one.nodes): one for one in found if one.rank > 0}
    if not sets:
        return Stability(everyone.without(np.ones(count, bool)))
    largest = [one for one in sets.values() if len(one.nodes) == max(map(len, sets))]
    if len(largest) == 1:
        return Stability(largest[0])
    # Of equal sets, believe the one that leaves most other marks and the stations still.
    still = [_still_nodes(difference, one) for one in largest]
    best = [one for one, count in zip(largest, still, strict=True) if count == max(still)]
    return Stability(min(best, key=lambda one: one.quadratic_form), len(best) > 1)


def normalised_changes(difference: Difference, positions: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The matrix of distance changes in their sigmas; NaN where the marks share no frame."""
    upper = np.triu_indices(len(nodes), 1)
    dense = difference.covariance.joint(nodes).reshape(len(nodes), 3, len(nodes), 3)
    own = np.einsum("iaib->iab", dense)
    cross = dense[upper[0], :, upper[1], :]
    relative = own[upper[0]] + own[upper[1]] - cross - cross.swapaxes(1, 2)
    earlier = np.where(difference.known[:, :1], positions - difference.value, np.nan)
    pairs = nodes[np.column_stack(upper)]
    change = length_changes(earlier, positions, relative, difference.motions, pairs)
    matrix = np.zeros((len(nodes), len(nodes)))
    matrix[upper] = change.value[:, 0] / np.maximum(change.sigma[:, 0], 1e-12)
    return matrix + matrix.T


def _holds(congruence: Congruence, of_set: float, of_each: float) -> bool:
    if congruence.rank == 0:
        return True
    return congruence.passes(of_set) and congruence.each(of_each).max() <= 1


def _trimmed(congruence: Congruence, of_set: float, of_each: float) -> Congruence:
    while not _holds(congruence, of_set, of_each):
        worst = np.argmax(congruence.each(of_each))
        congruence = congruence.without(np.arange(len(congruence.nodes)) == worst)
    return congruence


def _still_nodes(difference: Difference, stable: Congruence) -> int:
    placement = joint_placement(difference, stable)
    value = difference.value - placement.correction(difference.value)
    tested = difference.known.all(axis=1) & ~placement.unplaced
    moved = Estimate(value, placement.carry(difference.covariance).blocks)[tested]
    return int(np.sum(~moved.significant(0.999)))


def _cliques(linked: np.ndarray) -> Iterator[list[int]]:
    """The sets in which all pairs are linked and to which none can be added (Bron-Kerbosch)."""
    neighbours = [set(np.flatnonzero(row).tolist()) - {one} for one, row in enumerate(linked)]

    def extend(clique: list[int], open_: set[int], closed: set[int]) -> Iterator[list[int]]:
        if not open_:
            yield from [] if closed else [clique]
            return
        pivot = max(open_ | closed, key=lambda one: len(open_ & neighbours[one]))
        for one in sorted(open_ - neighbours[pivot], key=lambda one: -len(neighbours[one])):
            yield from extend([*clique, one], open_ & neighbours[one], closed & neighbours[one])
            open_, closed = open_ - {one}, closed | {one}

    return extend([], set(range(len(linked))), set())
