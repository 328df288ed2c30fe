"""A value with its covariance, and the questions that we ask of one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .statistics import chi_square_limit, non_centrality

# A variance below this (a tenth of a nanometre, squared) is rounding noise.
_NO_VARIANCE = 1e-20


@dataclass(frozen=True)
class Estimate:
    """A vector (..., d) with its covariance (..., d, d). Leading axes hold many at once."""

    value: np.ndarray
    covariance: np.ndarray

    def __getitem__(self, index: int | np.ndarray) -> "Estimate":
        return Estimate(self.value[index], self.covariance[index])

    @property
    def sigma(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.einsum("...ii->...i", self.covariance), 0))

    def mapped(self, matrix: np.ndarray) -> "Estimate":
        """A linear function of this estimate."""
        return propagate((matrix @ self.value[..., None])[..., 0], matrix, self.covariance)

    def quadratic_form(self) -> np.ndarray:
        """The squared length of the vector, in sigmas."""
        # The floor lets a direction that the datum holds fixed count for nothing.
        floor = _NO_VARIANCE + 1e-10 * np.einsum("...ii", self.covariance)
        padded = self.covariance + floor[..., None, None] * np.eye(self.value.shape[-1])
        weighted = np.linalg.solve(padded, self.value[..., None])[..., 0]
        return np.sum(self.value * weighted, axis=-1)

    def significant(self, confidence: float) -> np.ndarray:
        """Whether the vector differs from zero, by chi-square in its own dimensions."""
        return self.quadratic_form() > chi_square_limit(self.value.shape[-1], 1 - confidence)

    def detectable(self, confidence: float) -> np.ndarray:
        """The length that the test finds four times in five, in the weakest direction."""
        worst = np.maximum(np.linalg.eigvalsh(self.covariance)[..., -1], 0)
        return np.sqrt(worst * non_centrality(self.value.shape[-1], 1 - confidence))


def fully_known(rows: np.ndarray) -> np.ndarray:
    """Which rows have no NaN."""
    return ~np.asarray(np.isnan(rows).any(axis=1))


def partly_known(rows: np.ndarray) -> np.ndarray:
    """Which rows have anything but NaN; levelling, say, gives heights alone."""
    return ~np.asarray(np.isnan(rows).all(axis=1))


def propagate(value: ArrayLike, jacobian: ArrayLike, covariance: np.ndarray) -> Estimate:
    """A function's value, with the covariance that its arguments give it."""
    jacobian = np.atleast_2d(np.asarray(jacobian))
    spread = jacobian @ covariance @ jacobian.swapaxes(-1, -2)
    return Estimate(np.atleast_1d(np.asarray(value)), (spread + spread.swapaxes(-1, -2)) / 2)


def ellipse(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Standard semi-axes in plan, major then minor, and the bearing of the major one."""
    east, north, cross = covariance[..., 0, 0], covariance[..., 1, 1], covariance[..., 0, 1]
    mean, swing = (east + north) / 2, np.hypot((north - east) / 2, cross)
    bearing = np.arctan2(2 * cross, north - east) / 2 % np.pi
    return np.sqrt(np.maximum(mean + swing, 0)), np.sqrt(np.maximum(mean - swing, 0)), bearing


def ellipsoid(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standard semi-axes, longest first, and their directions as rows."""
    variances, directions = np.linalg.eigh(covariance)
    return np.sqrt(np.maximum(variances[..., ::-1], 0)), directions.swapaxes(-1, -2)[..., ::-1, :]


def least_squares_gain(design: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The Jacobian of a few fitted terms by the values that they are fitted to."""
    weighted = design.T @ weight
    return np.linalg.pinv(weighted @ design, rcond=1e-13, hermitian=True) @ weighted


def turned_to(bearing: np.ndarray | float) -> np.ndarray:
    """Turns east, north, height into along, across (to the right) and up."""
    sine, cosine = np.sin(bearing), np.cos(bearing)
    matrix = np.zeros((*np.shape(bearing), 3, 3))
    matrix[..., 0, 0], matrix[..., 0, 1] = sine, cosine
    matrix[..., 1, 0], matrix[..., 1, 1], matrix[..., 2, 2] = cosine, -sine, 1
    return matrix
