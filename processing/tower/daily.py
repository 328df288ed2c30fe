"""Parts a tower's lasting tilt from the swing that the sun gives it every day."""

import numpy as np

from ..deformation.trend import Series
from ..estimate import Estimate

LONGEST_GAP = 6.5 / 24  # days; a longer one would leave a part of the swing in the mean


def daily_mean_and_swing(day: Series, unit_covariance: np.ndarray) -> tuple[Estimate, Estimate] | None:
    """From a series of one subject whose weights count epochs; none until it covers a day."""
    used = day.weight[0] > 0
    times, counts, tilts = day.time[0, used], day.weight[0, used], day.value[0, used, :2]
    if len(times) < 4:
        return None
    gaps = np.maximum(np.diff(times, append=times[0] + 1), 0)
    if gaps.max() > LONGEST_GAP:
        return None
    shares = (gaps + np.roll(gaps, 1)) / (2 * gaps.sum())  # each hour counts, not each epoch
    mean = Estimate(shares @ tilts, unit_covariance * np.sum(shares**2 / counts))
    spans = tilts[:, None] - tilts
    one, other = np.unravel_index(np.argmax((spans**2).sum(axis=2)), spans.shape[:2])
    return mean, Estimate(spans[one, other], unit_covariance * (1 / counts[one] + 1 / counts[other]))
