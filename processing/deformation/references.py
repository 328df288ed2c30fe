"""Keeps watch on the references, for a jump and for slow creep."""

from dataclasses import dataclass, replace

import numpy as np

from ..covariance import Covariance
from ..estimate import Estimate, partly_known
from .datum import Congruence, Difference
from .stability import MOST_CANDIDATES, Stability, find_stable

JUMP_FALSE_ALARM = 1e-4  # for each reference in each epoch
CREEP_FALSE_ALARM = 5e-4  # mostly the baseline's own error, so close to once for each reference
CONFIRM = 2
RESTORE_AFTER = 10  # epochs in a row back in its place
_NEWEST_SHARE = 0.1
# The running mean never counts as better than this share of one epoch's variance, since errors
# that follow the time of day do not average out.
_LEAST_VARIANCE = 0.15


@dataclass(frozen=True)
class Watch:
    """Arrays by mark."""

    mean: np.ndarray  # (marks, 3) the running mean of its misfit
    count: np.ndarray  # epochs in that mean
    failed: np.ndarray  # epochs in a row that it failed the test
    calm: np.ndarray  # epochs in a row that a moved one has been back
    moved: np.ndarray

    @classmethod
    def blank(cls, marks: int) -> "Watch":
        count, failed, calm = (np.zeros(marks, int) for _ in range(3))
        return cls(np.zeros((marks, 3)), count, failed, calm, np.zeros(marks, bool))


@dataclass(frozen=True)
class Verdict:
    stability: Stability
    jumped: np.ndarray  # nodes
    crept: np.ndarray
    tested: int


def judge(
    difference: Difference, positions: np.ndarray, epoch_own: np.ndarray,
    candidates: np.ndarray, watch: Watch,
) -> Verdict:  # fmt: skip
    candidates = candidates[~watch.moved[candidates]]
    if len(candidates) > MOST_CANDIDATES:
        candidates = candidates[np.linspace(0, len(candidates) - 1, MOST_CANDIDATES).astype(int)]
    stability = find_stable(difference, positions, candidates, JUMP_FALSE_ALARM, JUMP_FALSE_ALARM)
    stable = stability.stable
    jumped = np.setdiff1d(candidates, stable.nodes) if len(stable.nodes) else candidates[:0]
    creeping = _creeping(difference, epoch_own, stable.nodes, watch)
    if creeping.any():
        stability = replace(stability, stable=stable.without(creeping))
    return Verdict(stability, jumped, stable.nodes[creeping], len(candidates))


def _creeping(difference: Difference, epoch_own: np.ndarray, nodes: np.ndarray, watch: Watch) -> np.ndarray:
    """The same test on the running means, which are steadier than any one epoch."""
    none = np.zeros(len(nodes), bool)
    if len(nodes) < 3 or watch.count[nodes].max() < 3:
        return none
    left_over = np.maximum(1 / np.maximum(watch.count[nodes], 1e-3), _LEAST_VARIANCE)
    whole = difference.covariance.take(nodes)
    own = whole.own + epoch_own[nodes] * (left_over - 1)[:, None, None]
    known = difference.known[nodes]
    means = Difference(
        watch.mean[nodes] * known, known, Covariance(own, whole.left, whole.right), difference.motions[nodes]
    )
    shares = Congruence.of(means, np.arange(len(nodes))).each(CREEP_FALSE_ALARM)
    return np.arange(len(nodes)) == np.argmax(shares) if shares.max() > 1 else none


def watched(watch: Watch, verdict: Verdict, misfit: Estimate, settled: np.ndarray) -> Watch:
    """After an epoch. `misfit` is NaN for a mark not placed; only a `settled` one can be blamed."""
    mean, count, failed = watch.mean.copy(), watch.count.copy(), watch.failed.copy()
    calm, moved = watch.calm.copy(), watch.moved.copy()
    placed = partly_known(misfit.value)
    value = np.nan_to_num(misfit.value)

    stable = verdict.stability.stable.nodes
    failed[stable] = 0
    stable = stable[(settled & placed)[stable]]
    count[stable] += 1
    mean[stable] += np.maximum(1 / count[stable], _NEWEST_SHARE)[:, None] * (value - mean)[stable]

    if len(back := np.flatnonzero(moved & placed)):
        in_place = ~Estimate(value[back], misfit.covariance[back]).significant(0.95)
        calm[back] = (calm[back] + 1) * in_place
        moved[back] = calm[back] < RESTORE_AFTER
    failed[verdict.jumped] += settled[verdict.jumped]
    blamed = np.concatenate([verdict.crept, np.flatnonzero(failed >= CONFIRM)])
    moved[blamed] = True
    mean[blamed] = count[blamed] = failed[blamed] = calm[blamed] = 0
    return Watch(mean, count, failed, calm, moved)
