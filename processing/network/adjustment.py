"""Adjusts a survey as it comes: finds starting values, and leaves out what cannot be used."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, JobError, listing
from ..statistics import normal_limit, per_test, tau_limit
from ..units import CC
from .diagnosis import NEAR_DANGER_CIRCLE, ON_DANGER_CIRCLE, floating_parts, hinged_components, resections
from .equations import Equations
from .model import ANGULAR, NEEDS_HEIGHT, NEEDS_PLAN, NONE, ORIENTATION, Kind, Network
from .quality import Quality, assess, variance_components
from .rank import UndeterminedError
from .solver import Solution, solve
from .starting import starting_values
from .survey import Survey

_HUBER_LIMIT = 2.5
_MOST_REWEIGHTINGS = 30
_MOST_SUSPECTS = 5


@dataclass(frozen=True)
class Adjustment:
    survey: Survey
    solution: Solution
    quality: Quality
    rows: np.ndarray  # the survey's observations that were used
    dropped: dict[int, str]  # the others, each with its reason
    undetermined: dict[int, tuple[np.ndarray, str]]  # by point: the components lost, and why
    warnings: tuple[str, ...]

    @property
    def aposteriori(self) -> bool:
        return self.survey.aposteriori and self.solution.degrees_of_freedom > 0

    @property
    def sigma_factor(self) -> float:
        """What the reported standard deviations are multiplied by."""
        if not self.aposteriori:
            return 1.0
        return math.sqrt(max(self.solution.chi_square, 0) / self.solution.degrees_of_freedom)

    @property
    def standardized(self) -> np.ndarray:
        # Residuals at the level of rounding, scaled by their own size, would mean nothing.
        return self.quality.standardized / max(self.sigma_factor, 1e-3)

    @property
    def critical_value(self) -> float:
        """The limit that sound observations, all together, keep with the survey's probability."""
        tests = np.count_nonzero(self.quality.redundancy)
        false_alarm = per_test(1 - self.survey.probability, int(tests))
        if self.aposteriori:
            return tau_limit(self.solution.degrees_of_freedom, false_alarm)
        return normal_limit(false_alarm)


def adjust(
    survey: Survey,
    *,
    reject: bool = False,
    robust: bool = False,
    reweight: bool = False,
    screened_as: Adjustment | None = None,
) -> Adjustment:
    """The least-squares solution, optionally followed by any of three refinements.

    `reject` removes outliers one at a time, worst first. `robust` keeps them with less weight.
    `reweight` gives each kind of observation the variance that its residuals show.
    `screened_as` leaves out what an earlier adjustment did, in place of the test against tol-abs.
    """
    adjuster = _Adjuster(replace(survey, tolerance=math.inf) if screened_as else survey)
    for row, reason in screened_as.dropped.items() if screened_as else ():
        adjuster.drop(np.array([row]), reason)
    adjustment = adjuster.first()
    while reject and (size := np.nan_to_num(np.abs(adjustment.standardized))).max() > (
        limit := adjustment.critical_value
    ):
        reason = f"outlier: standardized residual {size.max():.2f}, limit {limit:.2f}"
        adjuster.drop(adjustment.rows[[np.argmax(size)]], reason)
        adjustment = adjuster.again()
    if robust:
        adjustment = _robust(adjuster, adjustment)
    return _reweighted(adjuster, adjustment) if reweight else adjustment


def _robust(adjuster: "_Adjuster", adjustment: Adjustment) -> Adjustment:
    """Weights that fall off fast, from a start that is already rid of the gross errors.

    A few of those are found one by one. For more, Huber's weights give the start.
    """
    stated, rows = adjuster.sigma.copy(), adjustment.rows
    if not (checked := adjustment.quality.redundancy > 0.01).any():
        return adjustment
    stages = [(0.5, 1e8), (2, 300)]  # the power of the widening, and the largest size that counts
    for _ in range(_MOST_SUSPECTS):
        size = np.nan_to_num(np.abs(adjustment.standardized))
        if size.max() <= adjustment.critical_value:
            del stages[0]
            break
        worst = rows[np.argmax(size)]
        adjuster.sigma[worst] = min(adjuster.sigma[worst] * 1e3, stated[worst] * 1e6)
        adjustment = adjuster.again()
    rows = rows[checked]
    for power, largest in stages:
        for _ in range(_MOST_REWEIGHTINGS):
            # Against what the others say, or a sound observation that lost weight would keep losing it.
            share = np.clip(adjustment.quality.redundancy[checked], 1e-9, 1)
            of_the_others = adjuster.sigma[rows] * np.sqrt(1 / share - 1)
            size = (
                np.abs(adjustment.solution.residuals[checked]) / share / np.hypot(stated[rows], of_the_others)
            )
            # A gross error makes every residual large, and only its own must lose weight.
            size /= max(1.4826 * np.median(size), 1e-3 if adjustment.aposteriori else 1)
            sigma = stated[rows] * np.clip(size / _HUBER_LIMIT, 1, largest) ** power
            if np.allclose(sigma, adjuster.sigma[rows], rtol=0.01, atol=0):
                break
            adjuster.sigma[rows] = sigma
            adjustment = adjuster.again()
    return adjustment


def _reweighted(adjuster: "_Adjuster", adjustment: Adjustment) -> Adjustment:
    kind = adjustment.survey.network.observations.kind
    for _ in range(_MOST_REWEIGHTINGS):
        group = kind[adjustment.rows]
        factor, share = variance_components(adjustment.solution, adjustment.quality, group, len(Kind))
        factor = np.where((share >= 2) & (factor > 1e-4), factor, 1)
        if np.allclose(factor, 1, atol=0.002):
            break
        adjuster.sigma *= np.sqrt(factor)[kind]
        adjustment = adjuster.again()
    return adjustment


class _Adjuster:
    """What is still in the adjustment, and why the rest is not."""

    def __init__(self, survey: Survey) -> None:
        self._survey, self._network = survey, survey.network
        self._points = len(survey.network.point_names)
        self.sigma = survey.network.observations.sigma.copy()
        self._values = survey.network.values
        self._active = survey.active.copy()
        self._used = np.ones(len(self.sigma), bool)
        self._dropped: dict[int, str] = {}
        self._undetermined: dict[int, tuple[np.ndarray, str]] = {}
        self._warnings = list(survey.warnings)

    def drop(self, rows: np.ndarray, reason: str) -> None:
        self._dropped.update(dict.fromkeys(rows[self._used[rows]].tolist(), reason))
        self._used[rows] = False

    def first(self) -> Adjustment:
        network = self._pruned()
        self._values = starting_values(network)
        for station, strength in resections(network, self._values):
            if strength < ON_DANGER_CIRCLE:
                self._give_up(self._plan_of(station), f"it lies on {_DANGER_CIRCLE}")
            elif strength < NEAR_DANGER_CIRCLE:
                self._warnings.append(f"{network.point_names[station]} lies near {_DANGER_CIRCLE}.")
        unplaced = np.isnan(self._values) & self._active
        self._give_up(unplaced, "the observations do not place it; add some, or give coordinates")

        far_out = self._far_out(self._values) & self._used
        guessed = np.append((np.isnan(network.values) & network.free).any(axis=1), False)
        guessed[self._points :] = False
        observations = self._network.observations
        ends = (observations.station, observations.target, observations.backsight)
        doubtful = far_out & np.any([guessed[end] for end in ends], axis=0)
        self.drop(np.flatnonzero(far_out & ~doubtful), self._far_out_reason())
        if not doubtful.any():
            return self.again()
        # The fault may lie in our own starting values, so judge these against adjusted ones.
        trial = _Adjuster(self._survey)
        trial._values, trial._active = self._values, self._active.copy()
        trial._used = self._used & ~doubtful
        with suppress(InputError, JobError):
            solution = trial.again().solution
            determined = np.where(solution.network.free, solution.values, np.nan)
            # Other starting values would share an angle's miss with its neighbours, hence the slack.
            judged = self._far_out(np.where(network.free, determined, self._values), angle_slack=2)
            self.drop(np.flatnonzero(doubtful & judged), self._far_out_reason())
        with suppress(JobError):
            return self.again()
        self.drop(np.flatnonzero(doubtful), self._far_out_reason())  # one of those left wrecks it
        return self.again()

    def again(self) -> Adjustment:
        while True:
            network = self._pruned()
            if not len(network.observations):
                raise InputError(self._why_nothing_is_left())
            try:
                solution = solve(network)
            except UndeterminedError as error:
                if not self._give_up(error.components, error.reason):
                    raise
                continue
            hinged = hinged_components(solution, self._active)
            if not self._give_up(hinged, "it can move against the rest of the network"):
                break
        warnings = list(self._warnings)
        if len(parts := floating_parts(solution)) > 1:
            pieces = "; ".join(listing(network.names_of(part), 4) for part in parts)
            warnings.append(f"No observation joins these parts, so each has its own datum: {pieces}.")
        return Adjustment(
            self._survey, solution, assess(solution), np.flatnonzero(self._used),
            dict(self._dropped), dict(self._undetermined), tuple(warnings),
        )  # fmt: skip

    def _plan_of(self, point: int) -> np.ndarray:
        components = np.zeros(self._active.shape, bool)
        components[point, :2] = True
        return components

    def _give_up(self, components: np.ndarray, reason: str) -> bool:
        lost = components[: self._points].copy()
        lost[:, :2] = lost[:, :2].any(axis=1, keepdims=True)
        lost &= self._active[: self._points]
        for point in np.flatnonzero(lost.any(axis=1)).tolist():
            earlier, first_reason = self._undetermined.get(point, (False, reason))
            self._undetermined[point] = (lost[point] | earlier, first_reason)
        self._active[: self._points] &= ~lost
        return bool(lost.any())

    def _pruned(self) -> Network:
        """The network without the observations and unknowns that have lost their footing."""
        observations, nodes = self._network.observations, len(self._active)
        kind = observations.kind
        active = np.concatenate([self._active, np.ones((1, 3), bool)])
        # As in gama-local, a zenith angle may lean on plan coordinates that are merely given.
        given = np.append(~np.isnan(self._network.values[:, 0]) & ~self._survey.active[:, 0], False)
        needs_plan, needs_height = NEEDS_PLAN[kind], NEEDS_HEIGHT[kind]
        ends = (observations.station, observations.target, observations.backsight)
        for end in ends:
            no_plan = needs_plan & ~active[end, 0] & ~(given[end] & (kind == Kind.ZENITH))
            for row in np.flatnonzero(self._used & (no_plan | needs_height & ~active[end, 2])):
                self.drop(np.array([row]), self._why_unusable(end[row]))

        directions = np.flatnonzero(self._used & (kind == Kind.DIRECTION))
        setup, target = observations.setup[directions], observations.target[directions]
        one_target = np.full(nodes, NONE)
        one_target[setup] = target
        oriented = np.bincount(setup, target != one_target[setup], nodes) > 0
        self.drop(directions[~oriented[setup]], "its set has fewer than two targets")

        observed = np.zeros((nodes + 1, 3), bool)
        for end in ends:
            observed[end[self._used & needs_plan], 0] = observed[end[self._used & needs_height], 2] = True
        observed[:, 1] = observed[:, 0]
        self._give_up(self._network.free & ~observed[:-1], "no usable observation reaches it")
        free = self._network.free.copy()
        free[: self._points] &= self._active[: self._points]
        free[self._points :, ORIENTATION] = oriented[self._points :]
        kept = replace(observations, sigma=self.sigma)
        if not self._used.all():
            kept = kept.take(np.flatnonzero(self._used))
        return replace(self._network, values=self._values, free=free, observations=kept)

    def _far_out(self, values: np.ndarray, angle_slack: float = 1) -> np.ndarray:
        observations = self._network.observations
        linearised = Equations(observations).at(values)
        offsets = np.concatenate([values, np.zeros((1, 3))])
        offsets = offsets[[observations.target, observations.backsight]] - offsets[observations.station]
        offsets[:, :, 2] = np.where(observations.kind == Kind.ZENITH, offsets[:, :, 2] + observations.rise, 0)
        foresight, backsight = np.linalg.norm(offsets, axis=2)
        reach = np.where(observations.kind == Kind.ANGLE, np.minimum(foresight, backsight), foresight)
        # gama-local forgives an angle more, the less it weighs; we keep whatever it would keep.
        slack = angle_slack * np.maximum(observations.sigma / CC / self._survey.sigma0, 1)
        miss = np.abs(linearised.misclosure) * np.where(ANGULAR[observations.kind], reach / slack, 1)
        return miss > self._survey.tolerance

    def _far_out_reason(self) -> str:
        tolerance_mm = self._survey.tolerance * 1000
        return f"it misses the approximate coordinates by more than tol-abs, {tolerance_mm:g} mm"

    def _why_unusable(self, point: int) -> str:
        name = self._network.point_names[point]
        if point in self._undetermined:
            return f"point {name} cannot be determined"
        if not self._survey.active[point].any():
            return f"point {name} is neither adjusted, nor fixed with coordinates"
        return f"it needs a coordinate of point {name} that is neither fixed nor adjusted"

    def _why_nothing_is_left(self) -> str:
        by_reason: dict[str, list[str]] = {}
        for point, (_, reason) in self._undetermined.items():
            by_reason.setdefault(reason, []).append(self._network.point_names[point])
        lines = [f"{listing(names)}: {reason}." for reason, names in by_reason.items()]
        if self._dropped:
            row = next(iter(self._dropped))
            lines.append(f"Observation {row + 1} was the first left out: {self._dropped[row]}.")
        held = (self._survey.active & ~self._network.free).any() or self._network.datum.any()
        remedy = "Check the observations, and that the datum has enough points."
        if not held:
            remedy = 'The network needs a datum: fix points (fix="xyz") or constrain them (adj="XYZ").'
        return " ".join(["Nothing can be adjusted.", *lines, remedy])


_DANGER_CIRCLE = "the danger circle through its targets; add a distance or a target off that circle"
