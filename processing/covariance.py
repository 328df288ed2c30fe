"""The full covariance of many points, without ever forming the full matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Covariance:
    """Block (i, j) is `own[i]` where i = j, plus `left[i] @ right[j].T`.

    `own` is the noise that belongs to one point. The product is what points share: the errors
    of their stations and of the datum. Its width grows with the stations, not the points.
    """

    own: np.ndarray  # (points, 3, 3)
    left: np.ndarray  # (points, 3, width)
    right: np.ndarray  # (points, 3, width)

    @cached_property
    def blocks(self) -> np.ndarray:
        """Each point's 3x3 covariance."""
        shared = self.left @ self.right.swapaxes(1, 2)
        return self.own + (shared + shared.swapaxes(1, 2)) / 2

    def joint(self, points: ArrayLike) -> np.ndarray:
        """The dense covariance of these points; leading axes of `points` give many at once."""
        points = np.asarray(points, dtype=int)
        *batch, count = points.shape
        flat = (*batch, 3 * count, self.left.shape[-1])
        shared = self.left[points].reshape(flat) @ self.right[points].reshape(flat).swapaxes(-1, -2)
        same = points[..., :, None] == points[..., None, :]
        own = self.own[points][..., :, :, None, :] * same[..., :, None, :, None]
        return own.reshape(shared.shape) + (shared + shared.swapaxes(-1, -2)) / 2

    def take(self, points: np.ndarray) -> "Covariance":
        return Covariance(self.own[points], self.left[points], self.right[points])

    def scaled(self, factor: float) -> "Covariance":
        return Covariance(self.own * factor, self.left, self.right * factor)

    def __add__(self, other: "Covariance") -> "Covariance":
        """The covariance of the sum or difference of two independent sets of positions."""
        return Covariance(
            self.own + other.own,
            np.concatenate([self.left, other.left], axis=2),
            np.concatenate([self.right, other.right], axis=2),
        )

    def of_parameters(self, points: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of `gain @ x[points]` with every point, and with itself."""
        by_point = gain.T.reshape(len(points), 3, len(gain))
        cross = times(self.left, np.tensordot(self.right[points], by_point, ([0, 1], [0, 1])))
        cross[points] += self.own[points] @ by_point
        return cross, gain @ cross[points].reshape(gain.T.shape)

    def without(self, effect: np.ndarray, points: np.ndarray, gain: np.ndarray) -> "Covariance":
        """The covariance of `x - effect @ gain @ x[points]`: an S-transformation.

        `gain` (d, 3 * points) estimates d parameters from some points, and `effect`
        (all points, 3, d) says how each parameter moves every point.
        """
        cross, of_parameters = self.of_parameters(points, gain)
        return Covariance(
            self.own,
            np.concatenate([self.left, effect, cross], axis=2),
            np.concatenate([self.right, times(effect, of_parameters) - cross, -effect], axis=2),
        )


def times(blocks: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`blocks @ matrix` as one large product, which is far faster than many small ones."""
    count, rows, width = blocks.shape
    return (blocks.reshape(count * rows, width) @ matrix).reshape(count, rows, *matrix.shape[1:])
