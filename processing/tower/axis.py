"""What is reported of a tower's axis (Shekhovtsov 2018), however its sections were found."""

from dataclasses import dataclass

import numpy as np

from ..document import Document, rounded, scalar, vector_mm
from ..estimate import Estimate, propagate, turned_to
from ..units import DEGREE, MM, wrap
from .limits import LEG_BOW, limit_entry
from .model import Shape, Tower
from .sections import HEIGHT, RADIUS, ROTATION, TERMS


@dataclass(frozen=True)
class Axis:
    """The terms of all sections, lowest first, or the changes of those terms."""

    values: np.ndarray  # (sections, TERMS), NaN where not known
    covariance: np.ndarray  # of the flattened values
    vague: float = np.inf  # a result with a larger sigma counts as not known

    def combined(self, shares: dict[int, float], terms: list[int]) -> Estimate | None:
        """A weighted sum of some sections' terms."""
        sections, weights = list(shares), np.array(list(shares.values()))
        value = weights @ self.values[sections][:, terms]
        if np.isnan(value).any():
            return None
        rows = (TERMS * np.array(sections, int)[:, None] + np.array(terms, int)).ravel()
        jacobian = (np.eye(len(terms))[:, None, :] * weights[:, None]).reshape(len(terms), -1)
        estimate = propagate(value, jacobian, self.covariance[np.ix_(rows, rows)])
        return estimate if estimate.sigma.max() < self.vague else None

    def tilt(self, section: int) -> Estimate | None:
        return self.combined({section: 1, 0: -1} if section else {0: 0}, [0, 1])

    def bending(self, section: int, share_of_rise: float) -> Estimate | None:
        """The section's offset from the line between the lowest and the highest."""
        top = len(self.values) - 1
        return self.combined({section: 1, 0: share_of_rise - 1, top: -share_of_rise}, [0, 1])

    def twist(self, section: int, symmetry: int) -> Estimate | None:
        twist = self.combined({section: 1, 0: -1} if section else {0: 0}, [ROTATION])
        return twist and Estimate(wrap(twist.value * symmetry) / symmetry, twist.covariance)


def axis_entry(
    tower: Tower, heights: np.ndarray, axis: Axis, confidence: float, change: Axis | None = None
) -> Document:
    """The tower object of an epoch or of a survey."""
    rise = float(heights[-1] - heights[0])
    entry: Document = {"height_m": tower.height, "rise_m": rounded(rise, 4)}
    sections = {one.name: _section_entry(axis, number) for number, one in enumerate(tower.sections)}
    symmetry = tower.sections[0].sides or len(tower.sections[0].points) or 1
    top = len(heights) - 1
    for suffix, one in {"": axis, "_change": change}.items():
        if one is None:
            continue
        tilt = one.tilt(top) if top else None
        entry |= _tilt_entry(f"tilt{suffix}", tower, tilt, rise, confidence)
        entry |= scalar(f"twist{suffix}", one.twist(top, symmetry) if top else None, "deg", DEGREE)
        bends = []
        for number, section in enumerate(sections.values()):
            section |= vector_mm(f"tilt{suffix}", one.tilt(number))
            section |= scalar(f"twist{suffix}", one.twist(number, symmetry), "deg", DEGREE)
            share = (heights[number] - heights[0]) / rise if rise > 0 else np.nan
            bends.append(one.bending(number, share) if 0 < number < top else None)
            section |= vector_mm(f"bending{suffix}", bends[-1])
        known = [bend for bend in bends if bend]
        largest = max(known, key=lambda bend: float(bend.value @ bend.value), default=None)
        entry |= vector_mm(f"bending{suffix}", largest)
    if tower.limit is not None and tower.height:
        full = _at_full_height(tower, axis.tilt(top) if top else None, rise)
        entry["limit"] = limit_entry(tower.limit, tower.height, full)
    return entry | {"sections": sections}


def _section_entry(axis: Axis, number: int) -> Document:
    centre = axis.combined({number: 1}, [0, 1, HEIGHT])
    radius = axis.combined({number: 1}, [RADIUS])
    rotation = axis.combined({number: 1}, [ROTATION])
    return {
        "centre_m": centre and rounded(centre.value, 7),
        "centre_cov_mm2": vector_mm("centre", centre)["centre_cov_mm2"],
        "radius_m": radius and rounded(radius.value[0], 7),
        "radius_sigma_mm": radius and rounded(radius.sigma[0] / MM, 4),
        **scalar(
            "rotation",
            rotation and Estimate(rotation.value % (2 * np.pi), rotation.covariance),
            "deg",
            DEGREE,
        ),
    }


def _at_full_height(tower: Tower, tilt: Estimate | None, rise: float) -> Estimate | None:
    """It takes the axis to be straight."""
    return tilt.mapped(np.eye(2) * tower.height / rise) if tilt and tower.height and rise > 0 else None


def _tilt_entry(name: str, tower: Tower, tilt: Estimate | None, rise: float, confidence: float) -> Document:
    tested = tilt
    if tilt and tower.sections[0].shape == Shape.WALL:
        variances, directions = np.linalg.eigh(tilt.covariance)
        if variances[0] <= 1e-6 * variances[1]:  # a face shows its lean in one dimension; prisms, in two
            tested = tilt.mapped(directions.T[1:])
    significant = tested and bool(tested.significant(confidence))
    length = bearing = None
    if tilt:
        angle = float(np.arctan2(*tilt.value))
        polar = tilt.mapped(turned_to(angle)[:2, :2])
        length = Estimate(polar.value[:1], polar.covariance[:1, :1])
        if significant:
            bearing = Estimate(np.array([angle % (2 * np.pi)]), polar.covariance[1:, 1:] / length.value**2)
    relative = length.mapped(np.eye(1) / rise) if length and rise > 0 else None
    entry = {
        **vector_mm(name, tilt),
        f"{name}_significant": significant,
        f"{name}_detectable_mm": tested and rounded(tested.detectable(confidence) / MM, 3),
        **scalar(f"{name}_length", length, "mm", MM),
        **scalar(f"{name}_bearing", bearing, "deg", DEGREE),
        **scalar(f"{name}_relative", relative, "mm_per_m", MM),
        f"{name}_one_in": rounded(1 / relative.value[0], 1) if relative and significant else None,
        **vector_mm(f"full_{name}", _at_full_height(tower, tilt, rise)),
    }
    if tower.axis is not None:
        entry |= vector_mm(f"{name}_axes", tilt and tilt.mapped(turned_to(tower.axis)[:2, :2]))
    return entry


def leg_entries(tower: Tower, corners: np.ndarray, covariance: np.ndarray) -> list[Document]:
    """Each corner's offset from the chord of its leg's straight stretch.

    `corners` is (sections, legs, 3), with NaN for one not known.
    """
    sections, legs, _ = corners.shape
    ends = [0, *(n for n in range(1, sections - 1) if tower.sections[n].kink), sections - 1]
    entries = []
    for middle in sorted(set(range(sections)) - set(ends)):
        low, high = max(n for n in ends if n < middle), min(n for n in ends if n > middle)
        for leg in np.flatnonzero(~np.isnan(corners[[low, middle, high]]).any(axis=(0, 2))):
            start, point, end = corners[[low, middle, high], leg]
            length = float(np.linalg.norm(end - start))
            along = (end - start) / length
            share, across = (point - start) @ along / length, np.eye(3) - np.outer(along, along)
            rows = (3 * (legs * np.array([low, middle, high]) + leg)[:, None] + np.arange(3)).ravel()
            jacobian = np.hstack([(share - 1) * across, across, -share * across])
            offset = propagate(across @ (point - start), jacobian, covariance[rows[:, None], rows])
            bow = float(np.linalg.norm(offset.value)) / length
            entries.append(
                {"leg": int(leg) + 1, "section": tower.sections[middle].name, **vector_mm("offset", offset)}
                | {"length_m": rounded(length, 3), "share_of_limit": rounded(bow / LEG_BOW, 4)}
            )
    return entries


def bow_entry(legs: list[Document]) -> Document:
    """The legs, with the worst of them where an alarm rule can find it."""
    worst = max(legs, key=lambda leg: leg["share_of_limit"], default={})
    return {
        "legs": legs,
        "leg_bow_mm": worst.get("offset_mm"),
        "leg_bow_cov_mm2": worst.get("offset_cov_mm2"),
    }
