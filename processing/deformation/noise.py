"""What a station's own history says about its noise and its air."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..estimate import Estimate
from ..site import Station, Unknown
from ..statistics import chi_square_limit
from ..units import PPM

LONG, SHORT = 200, 12  # epochs remembered, and the few that catch a sudden change
_FALSE_ALARM = 1e-3
_SHORT_FALSE_ALARM = 1e-5  # a year holds hundreds of short windows
_MOST_AT_ONCE = 25.0

# Prior sigmas of scale and of the refraction coefficient.
_UNKNOWN_AIR = np.array([50 * PPM, 2.0])
_KNOWN_AIR = np.array([5 * PPM, 0.15])
_REFRACTION_SHOWS = 0.5  # references that give the coefficient this well are left to give it


def _no_rows(width: int) -> np.ndarray:
    return np.zeros((0, width, 2))


@dataclass(frozen=True)
class StationHistory:
    """Rows by epoch, newest first."""

    # For direction, zenith and distance: squares in stated sigmas, and their freedom.
    faces: np.ndarray = field(default_factory=lambda: _no_rows(3))  # between the two faces
    references: np.ndarray = field(default_factory=lambda: _no_rows(3))  # between epochs
    # For scale and refraction: what the references alone gave, and its variance.
    air: np.ndarray = field(default_factory=lambda: _no_rows(2))
    axis_errors: np.ndarray | None = None
    orientation: float | None = None
    first_orientation: float | None = None

    def with_row(self, name: str, row: np.ndarray) -> "StationHistory":
        return replace(self, **{name: np.concatenate([row[None], getattr(self, name)[: LONG - 1]])})

    def with_faces(self, scatter: np.ndarray) -> "StationHistory":
        """No one round can raise the variances by much; noise that lasts soon does."""
        squares, freedom = scatter.T
        most = _MOST_AT_ONCE * self.factors() * np.maximum(freedom, 1)
        return self.with_row("faces", np.column_stack([np.minimum(squares, most), freedom]))

    def factors(self, *, lasting: bool = False) -> np.ndarray:
        """Variances against the stated ones: more than 1 only where the evidence is clear."""
        factors = [1.0, 1.0, 1.0]
        windows = [(LONG, _FALSE_ALARM)] + [(SHORT, _SHORT_FALSE_ALARM)] * (not lasting)
        for rows in (self.faces, self.references):
            for window, false_alarm in windows:
                for kind, (squares, freedom) in enumerate(rows[:window].sum(axis=0).tolist()):
                    if freedom >= 2 and squares / factors[kind] > _limit(freedom, false_alarm):
                        factors[kind] = squares / freedom
        return np.array(factors)

    def air_sigmas(self, station: Station, weather_known: bool) -> np.ndarray:
        """How far the scale and the refraction coefficient may be from what the reduction took."""
        sigmas = np.array([(_KNOWN_AIR if weather_known else _UNKNOWN_AIR)[0], _KNOWN_AIR[1]])
        for component, choice in enumerate((station.scale, station.refraction)):
            rows = self.air[:, component]
            estimates, variances = rows[np.isfinite(rows[:, 1])].T
            shows = component == 1 and len(variances) and variances.min() <= _REFRACTION_SHOWS**2
            if choice == Unknown.ESTIMATE or shows:
                sigmas[component] = _UNKNOWN_AIR[component]
            if len(variances) >= 4:
                sigmas[component] = max(sigmas[component], _excess_sigma(estimates, variances))
            if choice == Unknown.FIXED:
                sigmas[component] = 0
        return sigmas


def _limit(freedom: float, false_alarm: float = _FALSE_ALARM) -> float:
    whole = round(freedom) if freedom < 100 else round(freedom, -1)  # keeps the cache small
    return chi_square_limit(whole, false_alarm) * freedom / whole


def _excess_sigma(estimates: np.ndarray, variances: np.ndarray) -> float:
    """The spread of these estimates beyond their own noise, if there clearly is one."""
    weights = 1 / variances
    mean = weights @ estimates / weights.sum()
    squares = float(weights @ (estimates - mean) ** 2)
    freedom = len(estimates) - 1
    if squares <= _limit(freedom):
        return 0.0
    # The baseline was taken at some point of the same swing, which the mean shows.
    return float(np.sqrt((squares - freedom) / weights.sum() + mean**2))


def without_prior(estimate: np.ndarray, variance: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Estimates and variances as they would be with no prior; infinite where they are all prior."""
    gained = np.where(prior - variance > 1e-3 * prior, prior - variance, np.nan)
    row = np.column_stack([estimate * prior / gained, variance * prior / gained])
    return np.where(np.isnan(gained)[:, None] | (variance <= 0)[:, None], [0, np.inf], row)


@dataclass(frozen=True)
class Recall:
    """Each reference's position up to six epochs ago.

    The change since then is free of the baseline's errors and of slow creep: it is noise.
    """

    position: np.ndarray  # (marks, 3), NaN if there is none
    variance: np.ndarray  # (marks, 3) along its sight's axes, at the stated sigmas
    age: np.ndarray

    @classmethod
    def blank(cls, marks: int) -> "Recall":
        return cls(np.full((marks, 3), np.nan), np.zeros((marks, 3)), np.zeros(marks, int))

    def compared(
        self, nodes: np.ndarray, positions: Estimate, sight_axes: np.ndarray, factors: np.ndarray
    ) -> tuple["Recall", np.ndarray]:
        """Itself brought up to date, and for these nodes the squared changes in stated sigmas."""
        change = Estimate(positions.value - self.position[nodes], positions.covariance).mapped(sight_axes)
        stated = change.sigma**2 / factors
        squares = change.value**2 / np.maximum(stated + self.variance[nodes], 1e-16)
        recall = Recall(self.position.copy(), self.variance.copy(), self.age.copy())
        recall.age[nodes] += 1
        renewed = (recall.age[nodes] >= 6) | np.isnan(squares).all(axis=1)
        recall.position[nodes[renewed]] = positions.value[renewed]
        recall.variance[nodes[renewed]] = stated[renewed]
        recall.age[nodes[renewed]] = 0
        return recall, np.minimum(squares, 12 * factors)  # one jump must not pass for noise
