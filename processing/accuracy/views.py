"""Shekhovtsov's (2017) ways of looking at one covariance. His x is north and his y east."""

import math

import numpy as np
from scipy import special

from ..document import Document, rounded
from ..estimate import ellipse, ellipsoid, turned_to
from ..units import ARCSEC, DEGREE, MM

# What the best position makes least, by its name in the theory of design.
CRITERIA = {
    "E": lambda variances: np.sqrt(variances[..., -1]),  # the worst direction
    "A": lambda variances: np.sqrt(variances.sum(axis=-1)),  # the radial error
    "D": lambda variances: np.prod(variances, axis=-1) ** (0.5 / variances.shape[-1]),  # the region's size
    "I": lambda variances: variances[..., -1] / variances[..., 0],  # the condition number
}


def criterion(name: str, covariance: np.ndarray) -> np.ndarray:
    return CRITERIA[name](np.maximum(np.linalg.eigvalsh(covariance), 1e-30))


def along_and_across(
    covariance: np.ndarray, bearing: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sigmas along a bearing and across it, and their correlation."""
    axes = turned_to(bearing)[..., :2, :2]
    turned = axes @ covariance[:2, :2] @ axes.swapaxes(-1, -2)
    along, across = (np.sqrt(np.maximum(turned[..., axis, axis], 1e-30)) for axis in (0, 1))
    return along, across, turned[..., 0, 1] / (along * across)


def pedal_curve(covariance: np.ndarray, points: int = 73) -> np.ndarray:
    """The sigma in every direction, as east and north."""
    bearings = np.linspace(0, math.tau, points)
    return along_and_across(covariance, bearings)[0][:, None] * turned_to(bearings)[:, 0, :2]


def error_circle(covariance: np.ndarray) -> Document:
    """The circle of standard errors of a 2x2 block: a nomogram, and no confidence region."""
    major, minor, bearing = ellipse(covariance)
    return {
        "radius_mm": rounded((major + minor) / 2 / MM, 6),
        "eccentricity_mm": rounded((major - minor) / 2 / MM, 6),
        "double_bearing_deg": rounded(2 * bearing / DEGREE, 6),
    }


def plane_entry(covariance: np.ndarray) -> Document:
    plan = covariance[:2, :2]
    major, minor, bearing = ellipse(plan)
    north, east, correlation = along_and_across(plan, 0.0)
    return {
        "ellipse": {
            "a_mm": rounded(major / MM, 6),
            "b_mm": rounded(minor / MM, 6),
            "bearing_deg": rounded(bearing / DEGREE, 6),
        },
        "circle": error_circle(plan),
        "sigma_east_mm": rounded(east / MM, 6),
        "sigma_north_mm": rounded(north / MM, 6),
        "correlation": rounded(correlation, 6),
        "criteria": {
            **{f"{name}_mm": rounded(criterion(name, plan) / MM, 6) for name in "EAD"},
            "I": rounded(criterion("I", plan), 6),
            "radial_with_correlation_mm": rounded(np.sqrt(np.abs(plan).sum()) / MM, 6),
        },
    }


def space_entry(covariance: np.ndarray) -> Document:
    lengths, directions = ellipsoid(covariance)
    # In each plane the bearing counts from the axis named first.
    planes = {"north_east": [0, 1], "north_height": [2, 1], "east_height": [2, 0]}
    return {
        "sigma_height_mm": rounded(np.sqrt(max(covariance[2, 2], 0)) / MM, 6),
        "ellipsoid": {"axes_mm": rounded(lengths / MM, 6), "directions": rounded(directions, 6)},
        "circles": {name: error_circle(covariance[np.ix_(axes, axes)]) for name, axes in planes.items()},
        "radial_3d_mm": rounded(criterion("A", covariance) / MM, 6),
        "radial_3d_with_correlation_mm": rounded(np.sqrt(np.abs(covariance).sum()) / MM, 6),
    }


def side_entry(offset: np.ndarray, relative: np.ndarray) -> Document:
    """The errors of a side's length and bearing, from the relative covariance of its ends."""
    length, bearing = float(np.hypot(*offset[:2])), float(np.arctan2(*offset[:2]))
    along, across, correlation = along_and_across(relative, bearing)
    return plane_entry(relative) | {
        "length_m": round(length, 4),
        "length_sigma_mm": rounded(along / MM, 6),
        "bearing_sigma_arcsec": rounded(across / max(length, 1e-9) / ARCSEC, 6),
        "length_bearing_correlation": rounded(correlation, 6),
    }


def quadratic_polygon(weighted_rows: np.ndarray) -> np.ndarray:
    """The sides, as complex numbers, of rows (east, north) that are each divided by their sigma.

    The perimeter is the normal matrix's trace, and the closing side points along twice the
    bearing of the ellipse's major axis.
    """
    return -((weighted_rows[:, 1] + 1j * weighted_rows[:, 0]) ** 2)


def polygon_entry(covariance: np.ndarray, weighted_rows: np.ndarray | None) -> Document:
    """Drawn from the rows where they alone fix the point; else only summed, from its covariance."""
    rows = np.linalg.cholesky(np.linalg.inv(covariance[:2, :2])).T if weighted_rows is None else weighted_rows
    sides = quadratic_polygon(rows * MM)
    vertices = np.cumsum(np.r_[0, sides])
    return {
        "perimeter_per_mm2": float(np.abs(sides).sum()),
        "closing_per_mm2": float(abs(sides.sum())),
        "vertices": None
        if weighted_rows is None
        else np.column_stack([np.imag(vertices), np.real(vertices)]).tolist(),
    }


def probability_within(dimensions: int, sigmas: float) -> float:
    """Of the region that reaches so many sigmas: 39 % for one sigma in the plane, not 68 %."""
    return float(special.chdtr(dimensions, sigmas**2))
