"""Velocity, acceleration and a filtered value, from a window of uneven epochs."""

from dataclasses import dataclass

import numpy as np

from ..estimate import Estimate, least_squares_gain
from ..network.normals import inverse_3x3
from ..statistics import chi_square_limit

BINS = 24
FEWEST_BINS = 4
_FORECAST_BINS = 8
# Times to failure that are tried, in spans of the window.
_HORIZONS = np.geomspace(0.005, 30, 160)


@dataclass(frozen=True)
class Series:
    """A window of vectors for each of several subjects, merged into a few bins of time.

    So an epoch costs the same, however many the window holds. Times are in days.
    """

    weight: np.ndarray  # (subjects, bins)
    time: np.ndarray  # the weighted mean time
    spread: np.ndarray  # and the variance of the times
    value: np.ndarray  # (subjects, bins, 3)
    edges: np.ndarray  # (bins, 2) first and last time

    @classmethod
    def blank(cls, subjects: int, edges: np.ndarray | None = None) -> "Series":
        edges = np.zeros((0, 2)) if edges is None else edges
        shape = (subjects, len(edges))
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros((*shape, 3)), edges)

    def added(self, now: float, value: np.ndarray, weight: np.ndarray, window: float) -> "Series":
        """With one more epoch; a weight of zero leaves a subject out of it."""
        if len(self.edges) and now < self.edges[-1, 1]:
            return Series.blank(len(weight)).added(now, value, weight, window)
        old = int(np.searchsorted(self.edges.mean(axis=1), now - window, "right"))
        columns = [
            np.concatenate([kept[:, old:], new[:, None]], axis=1)
            for kept, new in zip(
                (self.weight, self.time, self.spread, self.value),
                (weight, np.full(len(weight), now), 0 * weight, np.nan_to_num(value)),
                strict=True,
            )
        ]
        series = Series(*columns, edges=np.concatenate([self.edges[old:], [[now, now]]]))
        return series._merged() if len(series.edges) > BINS else series

    def _merged(self) -> "Series":
        """Joins, in place, the two neighbours that span the least time."""
        first = int(np.argmin(self.edges[1:, 1] - self.edges[:-1, 0]))
        second = first + 1
        total = self.weight[:, first] + self.weight[:, second]
        share = self.weight[:, second] / np.where(total > 0, total, 1)
        apart = self.time[:, second] - self.time[:, first]
        self.spread[:, first] += share * (self.spread[:, second] - self.spread[:, first])
        self.spread[:, first] += share * (1 - share) * apart**2
        self.time[:, first] += share * apart
        self.value[:, first] += share[:, None] * (self.value[:, second] - self.value[:, first])
        self.weight[:, first], self.edges[first, 1] = total, self.edges[second, 1]
        kept = np.arange(len(self.edges)) != second
        columns = (self.weight, self.time, self.spread, self.value)
        return Series(*(one[:, kept] for one in columns), edges=self.edges[kept])


@dataclass(frozen=True)
class Trend:
    """For the subjects of `rows`, in metres and days."""

    rows: np.ndarray
    filtered: Estimate  # the parabola's value now
    velocity: Estimate  # the mean over the window: the slope of a straight line
    acceleration: Estimate


def fit_trend(series: Series, rows: np.ndarray, unit_covariance: np.ndarray) -> Trend:
    """`unit_covariance` belongs to a vector of weight 1, for each of the subjects `rows`.

    A scatter beyond it, such as a daily swing, widens every result.
    """
    bins = np.count_nonzero(series.weight[rows], axis=1)
    enough = (bins >= FEWEST_BINS) & (series.edges[-1, 1] > series.edges[0, 0])
    rows, bins, unit_covariance = rows[enough], bins[enough], unit_covariance[enough]
    now, span = series.edges[-1, 1], max(series.edges[-1, 1] - series.edges[0, 0], 1e-12)
    weight, value = series.weight[rows], series.value[rows]
    time = (series.time[rows] - now) / span
    design = np.stack([np.ones_like(time), time, (time**2 + series.spread[rows] / span**2) / 2], 1)
    weighted = design * weight[:, None, :]
    normals = weighted @ design.swapaxes(1, 2)
    normals += np.eye(3) * 1e-12 * normals[:, :1, :1]
    cofactors = inverse_3x3(normals)
    terms = cofactors @ (weighted @ value)
    misfit = (value - design.swapaxes(1, 2) @ terms) * np.sqrt(weight)[:, :, None]
    scatter = misfit.swapaxes(1, 2) @ misfit / (bins - 3)[:, None, None]
    covariance = _widened(unit_covariance, scatter, bins - 3)

    # The straight line is the parabola with its last term held at zero.
    lean = cofactors[:, 1, 2] / cofactors[:, 2, 2]
    slope = terms[:, 1] - lean[:, None] * terms[:, 2]
    of_slope = cofactors[:, 1, 1] - lean * cofactors[:, 1, 2]
    return Trend(
        rows,
        Estimate(terms[:, 0], covariance * cofactors[:, :1, :1]),
        Estimate(slope / span, covariance * of_slope[:, None, None] / span**2),
        Estimate(terms[:, 2] / span**2, covariance * cofactors[:, 2:, 2:] / span**4),
    )


def _widened(stated: np.ndarray, scatter: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The stated covariance, plus the actual scatter wherever that is clearly larger."""
    padded = stated + np.eye(3) * 1e-6 * np.einsum("nii->n", stated)[:, None, None]
    squares = np.einsum("nij,nij->n", inverse_3x3(padded), scatter) * freedom
    limits = np.array([chi_square_limit(3 * count, 0.01) for count in range(BINS)])
    return stated + scatter * (squares > limits[freedom])[:, None, None]


@dataclass(frozen=True)
class Forecast:
    """Days until the inverse velocity reaches zero, with the 95 % interval."""

    days: float
    earliest: float
    latest: float | None  # none, if a failure far ahead, or none at all, fits as well


def forecast(series: Series, row: int, along: np.ndarray, unit_variance: float) -> Forecast | None:
    """The inverse-velocity method (Fukuzono 1985), fitted to displacements.

    An inverse velocity that falls linearly makes the displacement a logarithm of the time left.
    Fitting that avoids dividing by noisy velocities.
    """
    used = series.weight[row] > 0
    if used.sum() < _FORECAST_BINS:
        return None
    weight, moved = series.weight[row, used], series.value[row, used] @ along
    ago = series.edges[-1, 1] - series.time[row, used]
    horizons = _HORIZONS * ago.max()
    left = horizons[:, None] + ago
    curves = -np.log(left) + series.spread[row, used] / (2 * left**2)
    curves -= (curves @ weight / weight.sum())[:, None]
    moved = moved - moved @ weight / weight.sum()
    explained = np.maximum(curves @ (weight * moved), 0) ** 2 / (curves**2 @ weight)
    squares = (weight @ moved**2 - explained) / unit_variance
    best = int(np.argmin(squares))
    excess = max(squares[best] / (used.sum() - 3), 1)
    # A curve that explains little of the movement is a swing or a step, not a run to failure.
    if best in (0, len(horizons) - 1) or (excess > 2 and explained[best] < 0.98 * weight @ moved**2):
        return None
    # A constant acceleration has no failure, however well a logarithm mimics it for a while.
    terms = np.column_stack([ago**0, ago, ago**2 + series.spread[row, used]])
    misfit = moved - terms @ least_squares_gain(terms, np.diag(weight)) @ moved
    parabola, margin = weight @ misfit**2 / unit_variance, chi_square_limit(1, 0.05) * excess
    if parabola < squares[best] - margin:
        return None
    fitting = np.flatnonzero(squares <= squares[best] + margin)
    is_bounded = fitting[-1] + 1 < len(horizons) and parabola > squares[best] + margin
    latest = float(horizons[fitting[-1] + 1]) if is_bounded else None
    return Forecast(float(horizons[best]), float(horizons[max(fitting[0] - 1, 0)]), latest)
