"""A tower in one epoch, from the prisms and the reflectorless points on its sections."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ..deformation.movement import Movement
from ..deformation.trend import Series
from ..document import Document, scalar, vector_mm
from ..estimate import Estimate, fully_known, least_squares_gain, propagate
from ..site import Site
from ..units import DEGREE, MM
from . import sections as fits
from .axis import Axis, axis_entry, bow_entry, leg_entries
from .daily import daily_mean_and_swing
from .model import Section, Shape, Tower
from .sections import EAST, HEIGHT, NORTH, ROTATION, TERMS, SectionFit
from .settlement import foundation_entry

GRAZING = 72 * DEGREE  # from the surface's normal; the spot is then three times as long as wide
_OFF_THE_SURFACE = 0.1  # metres: such a shot hit a ladder, or whatever lies behind


@dataclass(frozen=True)
class _Found:
    """One section. The derivatives are by the east, north and height of all its points."""

    terms: np.ndarray
    by_position: np.ndarray
    extra_covariance: np.ndarray  # from a given radius, and from the baselines of hidden or carried points
    change: np.ndarray
    by_displacement: np.ndarray
    points: np.ndarray  # hidden ones filled in
    fill: np.ndarray  # their derivatives
    notes: Document


def tower_entry(
    site: Site, tower: Tower, movement: Movement, day: Series, now_days: float
) -> tuple[Document, Series]:
    """The tower's object for the epoch, and its last day brought up to date."""
    if not tower.sections:
        return {"sections": {}} | _foundation(site, tower, movement, tower.height or 1), day
    by_section = [np.array([site.index[name] for name in one.all_points]) for one in tower.sections]
    found = [_section(site, tower, *pair, movement) for pair in zip(tower.sections, by_section, strict=True)]
    nodes = np.concatenate(by_section)
    of_positions = movement.position_covariance.joint(nodes)
    jacobian = block_diag(*(one.by_position for one in found))
    extra = block_diag(*(one.extra_covariance for one in found))
    axis = Axis(np.array([one.terms for one in found]), jacobian @ of_positions @ jacobian.T + extra)
    jacobian = block_diag(*(one.by_displacement for one in found))
    changes = np.array([one.change for one in found])
    change = Axis(changes, jacobian @ movement.displacement_covariance.joint(nodes) @ jacobian.T)

    heights = np.array([movement.last_known[one, 2].mean() for one in by_section])
    heights = np.where(np.isnan(axis.values[:, HEIGHT]), heights, axis.values[:, HEIGHT])
    entry = axis_entry(tower, heights, axis, site.confidence, change)
    for section, one in zip(entry["sections"].values(), found, strict=True):
        section |= one.notes
    if len(found) > 2 and len({(one.shape, len(one.points)) for one in tower.sections}) == 1:  # noqa: SIM102
        if tower.sections[0].shape == Shape.POLYGON:
            fill = block_diag(*(one.fill for one in found))
            corners = np.array([one.points for one in found])
            entry |= bow_entry(leg_entries(tower, corners, fill @ of_positions @ fill.T))
    if tower.foundation:
        entry |= _foundation(site, tower, movement, tower.height or float(np.ptp(heights)))

    top = len(found) - 1
    tilt, noise = change.tilt(top), Axis(changes, jacobian @ of_positions @ jacobian.T).tilt(top)
    value = np.append(tilt.value if tilt else [0, 0], 0)
    day = day.added(now_days, value[None], np.array([float(tilt is not None)]), 1.0)
    return entry | _daily(day, axis.tilt(top), tilt, noise), day


def _daily(day: Series, tilt: Estimate | None, change: Estimate | None, noise: Estimate | None) -> Document:
    mean = swing = absolute = None
    if change and noise and (daily := daily_mean_and_swing(day, noise.covariance)):
        mean, swing = daily
        mean = Estimate(mean.value, mean.covariance + change.covariance - noise.covariance)
        absolute = tilt and Estimate(tilt.value - change.value + mean.value, tilt.covariance)
    return {
        **vector_mm("daily_mean_tilt", absolute),
        **vector_mm("daily_mean_tilt_change", mean),
        **vector_mm("daily_swing", swing),
    }


def _foundation(site: Site, tower: Tower, movement: Movement, height: float) -> Document:
    nodes = np.array([site.index[name] for name in tower.foundation])
    nodes = nodes[~np.isnan(movement.displacements[nodes, 2])]
    covariance = movement.displacement_covariance.joint(nodes)[2::3, 2::3]
    settlements = Estimate(-movement.displacements[nodes, 2], covariance)
    return foundation_entry(movement.last_known[nodes, :2], settlements, height, site.confidence)


def _section(site: Site, tower: Tower, section: Section, nodes: np.ndarray, movement: Movement) -> _Found:
    count = len(nodes)
    remounted = movement.remounted[nodes]  # a bent bracket is no change of the tower
    points, origins = movement.positions[nodes] - remounted, movement.origins[nodes] - remounted
    seen, based = fully_known(points), fully_known(origins)
    along = movement.sight_axes[nodes, 2]
    blocks = movement.displacement_covariance.own[nodes] + 1e-12 * np.eye(3)
    shape = _Shape(site, tower, section, blocks, along, seen)
    surface = site.is_surface[nodes]

    # Points that came later have no displacement yet, and the rest must not wait for them.
    layout = np.where(based[:, None], origins, movement.last_known[nodes])
    outline = shape.fit(layout, np.ones(count, bool))
    centre = outline.value if outline else layout.mean(axis=0)
    normals = shape.normals(layout, centre)
    rejected = seen & surface & (np.abs(np.sum(normals * along, axis=1)) < np.cos(GRAZING))
    rejected |= surface & (
        np.abs(np.sum(normals * (points - origins), axis=1))
        > _OFF_THE_SURFACE + shape.sway(points - origins, normals)
    )
    seen &= ~rejected

    response = fits.rigid_response(layout, centre)
    change, gain = _motion(section, response, normals, surface, seen & based, blocks, points - origins)
    # A hidden point moves with its section, so that losing it makes no step.
    hidden = ~seen & ~rejected & based & ~np.isnan(change[EAST])
    points = np.where(hidden[:, None], origins + response @ np.nan_to_num(change), points)
    fill = np.eye(3 * count).reshape(count, 3, -1)
    fill[hidden] = response[hidden] @ gain
    used = seen | hidden
    fit = shape.fit(points, used)
    terms, by_point, extra = (np.full(TERMS, np.nan), np.zeros((TERMS, count, 3)), np.zeros((TERMS, TERMS)))
    if fit:
        terms, by_point[:, used] = fit.value, fit.jacobian
        inferred = hidden | remounted.any(axis=1)
        of_baselines = propagate(0, by_point[:, inferred].swapaxes(0, 1), blocks[inferred]).covariance
        extra = np.outer(fit.prior_effect, fit.prior_effect) + of_baselines.sum(axis=0)
    fill = fill.reshape(3 * count, -1)
    notes = {
        **scalar("out_of_roundness", fit and fit.out_of_roundness, "mm", MM),
        "rejected": [name for name, out in zip(section.all_points, rejected, strict=True) if out],
    }
    points[~used] = np.nan
    return _Found(terms, by_point.reshape(TERMS, -1) @ fill, extra, change, gain, points, fill, notes)


def _motion(
    section: Section, response: np.ndarray, normals: np.ndarray, surface: np.ndarray,
    used: np.ndarray, blocks: np.ndarray, displacements: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The section's shift and twist from its points' own displacements, and the derivatives.

    That is far more precise than the difference of two fits. A beam slides along a surface, so
    such a point tells only of movement along the normal.
    """
    change, gain = np.full(TERMS, np.nan), np.zeros((TERMS, 3 * len(used)))
    prisms = used & ~surface
    weights = np.linalg.inv(blocks) * prisms[:, None, None]
    variances = np.einsum("ni,nij,nj->n", normals, blocks, normals) + 1e-12
    weights += np.einsum("n,ni,nj->nij", (used & surface) / variances, normals, normals)
    terms = [EAST, NORTH] + [HEIGHT] * bool(prisms.any())
    terms += [ROTATION] * bool(prisms.sum() > 1 and section.shape != Shape.POINT)
    design, weight = response[:, :, terms].reshape(-1, len(terms)), np.asarray(block_diag(*weights))
    strength = np.linalg.eigvalsh((design.T @ weight @ design)[:2, :2])
    if not used.any() or (section.shape != Shape.WALL and strength[0] <= 1e-4 * strength[1]):
        return change, gain
    gain[terms] = least_squares_gain(design, weight)
    change[terms] = gain[terms] @ np.nan_to_num(displacements).ravel()
    return change, gain


class _Shape:
    """Fits a section of whichever shape to some of its points."""

    def __init__(
        self,
        site: Site,
        tower: Tower,
        section: Section,
        blocks: np.ndarray,
        along: np.ndarray,
        seen: np.ndarray,
    ) -> None:
        self._section, self._blocks = section, blocks
        self._away = along[seen].mean(axis=0) if seen.any() else np.array([0.0, 1, 0])
        if section.shape in (Shape.WALL, Shape.COLUMN):
            # One set of normals serves every level, or the levels could not be compared.
            lowest, counts = tower.sections[0], [len(section.points), len(section.side_points)]
            faces = [
                site.given[[site.index[name] for name in names]]
                for names in (lowest.points, lowest.side_points)
                if names
            ]
            viewpoint = (
                site.given[len(site.points)]
                if len(site.marks) > len(site.points)
                else faces[0][0] - self._away
            )
            normals = [fits.face_normal(face, face.mean(axis=0) - viewpoint) for face in faces]
            self._foot = faces[0][:, :2].mean(axis=0)
            self._normals = np.repeat(normals, counts[: len(faces)], axis=0)
            self._depths = np.repeat(section.size, counts) / 2

    def fit(self, points: np.ndarray, used: np.ndarray) -> SectionFit | None:
        section = self._section
        match section.shape:
            case _ if not used.any():
                return None
            case Shape.CIRCLE:
                return fits.circle(section, points[used], self._blocks[used], self._away)
            case Shape.POLYGON if used.all() or section.sides:
                return fits.polygon(points[used], np.flatnonzero(used), section.sides or len(used))
            case Shape.POINT if used.all():
                return fits.centroid(points)
            case Shape.WALL | Shape.COLUMN:
                normals = self._normals[used]
                if len(np.unique(normals, axis=0)) == len(np.unique(self._normals, axis=0)):
                    return fits.faces(points[used], normals, self._depths[used], self._foot)
        return None

    def normals(self, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Of the surface at each point, with the tilt that a taper gives it."""
        if self._section.shape in (Shape.WALL, Shape.COLUMN):
            return np.column_stack([self._normals, np.zeros(len(points))])
        outward = points[:, :2] - centre[:2]
        outward /= np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 1e-9)
        return np.column_stack([outward, np.full(len(points), self._section.taper)])

    @staticmethod
    def sway(displacements: np.ndarray, normals: np.ndarray) -> float:
        """How far most points have moved, so that a real movement is not taken for a miss."""
        sizes = np.abs(np.sum(normals * displacements, axis=1))
        sizes = sizes[~np.isnan(sizes)]
        return 3 * float(np.median(sizes)) if len(sizes) else 0.0
