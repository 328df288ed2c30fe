"""A section's centre, radius and rotation from its points, with the derivatives by each."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..estimate import Estimate, least_squares_gain
from ..network.intersections import to_plane
from .model import Section

# What is known of a section, in this order.
EAST, NORTH, HEIGHT, RADIUS, ROTATION = range(5)
TERMS = 5

_AGAINST_PRIOR = 1e-3  # a point's sigma, for weighing it against a given radius
_COLLINEAR = 1e-4  # the points' width against their length


@dataclass(frozen=True)
class SectionFit:
    value: np.ndarray  # (TERMS), NaN for what the shape does not have
    jacobian: np.ndarray  # (TERMS, points, 3)
    prior_effect: np.ndarray  # (TERMS) what one sigma of a given radius does
    out_of_roundness: Estimate | None = None  # where the fit has any freedom


def centroid(points: np.ndarray) -> SectionFit:
    value, jacobian = np.full(TERMS, np.nan), np.zeros((TERMS, len(points), 3))
    value[:3], jacobian[:3] = points.mean(axis=0), np.eye(3)[:, None, :] / len(points)
    return SectionFit(value, jacobian, np.zeros(TERMS))


def algebraic_circle(plan: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Centre and radius with no iteration: exact for three points, a start for more."""
    mean = plan.mean(axis=0)
    centred = plan - mean
    squares = (centred**2).sum(axis=1)
    offset, _, rank, _ = np.linalg.lstsq(2 * centred, squares - squares.mean(), rcond=_COLLINEAR)
    return (mean + offset, float(np.sqrt(squares.mean() + offset @ offset))) if rank == 2 else None


def circle(section: Section, points: np.ndarray, blocks: np.ndarray, away: np.ndarray) -> SectionFit | None:
    """The least-squares circle (Shekhovtsov 2018, section 1.3.4), or none if the points give none.

    All points weigh the same: on a shaft that is out of round, weights that changed from epoch to
    epoch would move the centre. `blocks` are their covariances, and `away` points from the
    instrument, for a centre that two points and a radius leave on either side.
    """
    fit = centroid(points)
    start = algebraic_circle(points[:, :2]) if len(points) >= 3 else None
    if section.radius and len(points) >= 2 and not (start and 0.5 < start[1] / section.radius < 2):
        start = fit.value[:2] + away[:2] * section.radius, section.radius
    if start is None:
        return None
    level = fit.value[HEIGHT] if section.height is None else section.height
    narrowing = section.taper * (points[:, 2] - level)
    terms = np.array([*start[0], section.radius or start[1]])
    unknowns = 2 if section.radius and not section.radius_sigma else 3
    has_prior = bool(section.radius and section.radius_sigma)
    for _ in range(30):
        outward = points[:, :2] - terms[:2]
        reach = np.maximum(np.hypot(*outward.T), 1e-9)
        normals = np.column_stack([outward / reach[:, None], np.full(len(points), section.taper)])
        misfit = reach + narrowing - terms[2]
        design = np.column_stack([normals[:, :2], np.ones(len(points))])[:, :unknowns]
        variances = np.full(len(points), _AGAINST_PRIOR**2)
        if has_prior:
            design, variances = (
                np.vstack([design, [0, 0, 1]]),
                np.append(variances, section.radius_sigma**2),
            )
            misfit = np.append(misfit, (section.radius or 0) - terms[2])
        gain = least_squares_gain(design, np.diag(1 / variances))
        step = gain @ misfit
        terms[:unknowns] += step
        if np.abs(step).max() < 1e-8:
            solved = [EAST, NORTH, RADIUS][:unknowns]
            fit.value[[EAST, NORTH, RADIUS, HEIGHT]] = *terms, level
            fit.jacobian[:2] = 0
            fit.jacobian[solved] = gain[:, : len(points), None] * normals
            if has_prior:
                fit.prior_effect[solved] = gain[:, -1] * section.radius_sigma
            spread = (
                residual_range(misfit[: len(points)], np.einsum("ni,nij,nj->n", normals, blocks, normals))
                if len(misfit) > unknowns
                else None
            )
            return SectionFit(fit.value, fit.jacobian, fit.prior_effect, spread)
    return None


def mean_of_triples(plan: np.ndarray) -> np.ndarray | None:
    """Centre and radius as the book averages them; for comparison, since short arcs count in full."""
    circles = filter(
        None, (algebraic_circle(plan[list(triple)]) for triple in combinations(range(len(plan)), 3))
    )
    terms = [(*centre, radius) for centre, radius in circles]
    return np.mean(terms, axis=0) if terms else None


def residual_range(residuals: np.ndarray, variances: np.ndarray) -> Estimate:
    """From the innermost point to the outermost, with the errors of those two."""
    ends = [np.argmin(residuals), np.argmax(residuals)]
    return Estimate(np.array([np.ptp(residuals)]), np.array([[variances[ends].sum()]]))


def polygon(points: np.ndarray, corners: np.ndarray, sides: int) -> SectionFit | None:
    """The regular polygon through these of its corners, which are numbered clockwise.

    With every corner, the centre is their mean whatever the true shape and the order.
    """
    if len(points) < 2:
        return None
    fit, places = centroid(points), to_plane(points)
    turns = np.exp(2j * np.pi * corners / sides)
    choices = [turns, turns.conj()] if len(points) > 2 else [turns]
    designs = [np.column_stack([np.ones(len(points)), one]) for one in choices]
    gains = [np.linalg.pinv(design) for design in designs]
    misfits = [np.linalg.norm(one @ gain @ places - places) for one, gain in zip(designs, gains, strict=True)]
    gain = gains[int(np.argmin(misfits))]
    centre, spoke = gain @ places
    if abs(spoke) < 1e-6:
        return None
    by_centre, by_spoke = gain[:, :, None] * np.array([1j, 1, 0])
    by_spoke = by_spoke / spoke
    solved = [EAST, NORTH, RADIUS, ROTATION]
    fit.value[solved] = centre.imag, centre.real, abs(spoke), np.angle(spoke)
    fit.jacobian[solved] = by_centre.imag, by_centre.real, by_spoke.real * abs(spoke), by_spoke.imag
    return fit


def faces(points: np.ndarray, normals: np.ndarray, depths: np.ndarray, foot: np.ndarray) -> SectionFit:
    """The place that lies `depths` behind flat faces, given each point's inward normal in plan.

    A wall says nothing along itself; there the centre stays over `foot`.
    """
    fit = centroid(points)
    gain = np.linalg.pinv(normals, rcond=1e-3)
    fit.value[:2] = foot + gain @ (np.sum(normals * (points[:, :2] - foot), axis=1) + depths)
    fit.jacobian[:2, :, :2] = gain[:, :, None] * normals
    return fit


def face_normal(points: np.ndarray, away: np.ndarray) -> np.ndarray:
    """In plan and into the structure; a single point is taken to be seen square on."""
    centred = points[:, :2] - points[:, :2].mean(axis=0)
    if np.abs(centred).max() < 0.01:
        return away[:2] / np.linalg.norm(away[:2])
    normal = np.linalg.svd(centred)[2][1]
    return normal if normal @ away[:2] >= 0 else -normal


def rigid_response(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """How each point moves (points, 3, TERMS) when its section shifts, and twists clockwise."""
    response = np.zeros((len(points), 3, TERMS))
    response[:, :, :3] = np.eye(3)
    response[:, 0, ROTATION] = points[:, 1] - centre[1]
    response[:, 1, ROTATION] = centre[0] - points[:, 0]
    return response
