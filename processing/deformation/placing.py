"""Puts a cycle's free solution into the baseline's frame."""

from dataclasses import dataclass

import numpy as np

from ..covariance import Covariance
from ..network.model import NONE
from ..network.solver import Solution
from ..units import MM, PPM
from .baseline import Baseline
from .datum import Difference, Placement, joint_placement, rigid_placement
from .references import Verdict, Watch, judge

FEWEST_QUASI_STABLE = 3
_GROSS_IN_FILE = 30 * MM
_MOST_SCALE = 150 * PPM  # more than any weather gives


@dataclass(frozen=True)
class Placed:
    """Arrays by node of the solution."""

    values: np.ndarray  # NaN where not measured
    placement: Placement
    loose: np.ndarray
    verdict: Verdict
    anchors: Difference  # against the baseline, before the placement
    baseline_own: np.ndarray
    shared_factor: float  # the errors that marks share, in this epoch and the baseline together
    fitted_to_file: np.ndarray  # references that placed a part which had no baseline yet
    shift: float  # the most that the placement moved any point

    @property
    def holders(self) -> np.ndarray:
        return np.union1d(self.placement.nodes, self.fitted_to_file)


def padded(by_mark: np.ndarray, nodes: int, fill: float = 0) -> np.ndarray:
    """An array by mark, extended to the nodes that come after the marks."""
    extended = np.full((nodes, *by_mark.shape[1:]), fill, by_mark.dtype)
    extended[: len(by_mark)] = by_mark
    return extended


def place(
    solution: Solution, baseline: Baseline, baseline_own: np.ndarray, watch: Watch,
    may_hold: np.ndarray, given: np.ndarray, *, scale_unknown: bool,
) -> Placed:  # fmt: skip
    """`may_hold` and `given` are by mark: who may hold the datum, and the file's coordinates."""
    nodes, free, covariance = len(solution.values), solution.network.free, solution.covariance
    values = np.where(free, solution.values, np.nan)
    change = values - padded(baseline.position, nodes, np.nan)
    known = ~np.isnan(change)
    may_hold = padded(may_hold, nodes)
    candidates = np.flatnonzero(may_hold & known.any(axis=1))

    samples = np.median(baseline.used[candidates].max(axis=1)) if len(candidates) else 1
    factor = 1 + 1 / float(samples)
    baseline_own = padded(baseline_own, nodes)
    both = Covariance(covariance.own + baseline_own, covariance.left, covariance.right * factor)
    anchors = Difference(np.where(known, change, 0), known, both, solution.motions)
    verdict = judge(anchors, solution.values, covariance.own, candidates, watch)
    placement = joint_placement(anchors, verdict.stability.stable)
    correction = placement.correction(anchors.value)

    loose, newcomers = placement.loose, candidates[:0]
    if loose.shape[2]:
        # A part in which no reference has a baseline yet takes its frame from the points file.
        against_file = values - correction - padded(given, nodes, np.nan)
        in_file = ~np.isnan(against_file)
        # One that has only been levelled so far is still new to a total station.
        anchored = may_hold & np.where(in_file[:, 0], known[:, 0], known[:, 2])
        new = may_hold & in_file.any(axis=1) & ~anchored & placement.unplaced
        if new.any() and not _shares_a_part(solution, new, anchored):
            file = Difference(np.where(in_file, against_file, 0), in_file, covariance, loose)
            first = scale_unknown and not anchored.any()
            fit, more = _fit_to_file(file, np.flatnonzero(new), solution, may_scale=first)
            loose, newcomers, correction = fit.loose, fit.nodes, correction + more
    points = len(solution.network.point_names)
    shift = float(np.abs(correction[:points]).max(initial=0))
    return Placed(
        values - correction, placement, loose, verdict, anchors, baseline_own, factor, newcomers, shift
    )


def _shares_a_part(solution: Solution, new: np.ndarray, anchored: np.ndarray) -> bool:
    """Whether a station sees both kinds: then too few references agree, and the file is no cure."""
    observations = solution.network.observations
    sighted = observations.station != NONE
    of_new, of_anchored = (
        observations.station[sighted & kind[observations.target]] for kind in (new, anchored)
    )
    return bool(np.isin(of_new, of_anchored).any())


def _fit_to_file(
    file: Difference, nodes: np.ndarray, solution: Solution, *, may_scale: bool
) -> tuple[Placement, np.ndarray]:
    def sizes(nodes: np.ndarray) -> np.ndarray:
        misfit = (file.value - rigid_placement(file, nodes).correction(file.value)) * file.known
        return np.linalg.norm(misfit[nodes], axis=1)

    # One reference whose coordinates are plainly wrong must not drag the frame along.
    while len(nodes) > 3 and (worst := sizes(nodes)).max() > _GROSS_IN_FILE:
        if sizes(others := np.delete(nodes, np.argmax(worst))).max() > worst.max() / 3:
            break
        nodes = others
    fit = rigid_placement(file, nodes)
    correction = fit.correction(file.value)
    misfit = (file.value - correction) * file.known
    if not may_scale or len(nodes) < 3 or not file.known[nodes].all():
        return fit, correction
    # With no weather, a file that is clearly better than our raw distances also gives the scale.
    points = len(solution.network.point_names)
    outward = np.zeros(misfit.shape)
    outward[:points] = solution.values[:points] - solution.values[nodes].mean(axis=0)
    reach = np.sum(outward[nodes] ** 2)
    scale = np.sum(outward[nodes] * misfit[nodes]) / reach
    variance = np.sum((misfit - scale * outward)[nodes] ** 2) / (3 * len(nodes) - 5) / reach
    if abs(scale) < _MOST_SCALE and scale**2 > 25 * variance:
        return fit, correction + scale * outward
    return fit, correction
