"""A first guess at each section of a tower survey, and the faults that show before any fit."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..network.intersections import Clues, to_plane
from ..units import DEGREE, wrap
from .book import FieldBook, Outline, Seen, Sight
from .model import Shape
from .sections import algebraic_circle

SHORT_ARC, TOO_SHORT_ARC = 60 * DEGREE, 15 * DEGREE
NEAR_PARALLEL = 5 * DEGREE
POINTS = (Seen.SURFACE, Seen.FACE, Seen.COMPONENT)
RAYS = (Seen.DIRECTION, Seen.LEFT, Seen.RIGHT)


@dataclass(frozen=True)
class Guess:
    centre: complex | None
    radius: float
    height: float | None
    warning: str | None = None


def position_of(book: FieldBook, sight: Sight) -> np.ndarray:
    """Of a measured point."""
    return np.add(sight.point, (*book.posts[sight.station].position[:2], 0) if sight.station else 0)


def orientation_guess(book: FieldBook, name: str, sights: list[Sight]) -> float:
    post, own = book.posts[name], [sight for sight in sights if sight.station == name]
    if reference := next((sight for sight in own if sight.seen == Seen.REFERENCE), None):
        return reference.bearing - reference.value
    rays = [cmath.rect(1, sight.value) for sight in own if sight.seen in RAYS]
    if post.orientation is None and post.bearing is not None and rays:
        return post.bearing - cmath.phase(sum(rays))
    return post.orientation or 0.0


def guess_section(
    book: FieldBook, outline: Outline, sights: list[Sight], orientations: dict[str, float]
) -> Guess:
    points = np.unique(
        [position_of(book, sight) for sight in sights if sight.seen in POINTS], axis=0
    ).reshape(-1, 3)
    heights = points[~np.isnan(points[:, 2]), 2]
    height = outline.height if outline.height is not None else float(heights.mean()) if len(heights) else None
    if outline.shape == Shape.CIRCLE and len(points) and (len(points) > 2 or not outline.radius):  # noqa: SIM102
        if len(points) > 2 or all(sight.seen == Seen.SURFACE for sight in sights):
            return _round_guess(outline, points, height)

    clues, radius = Clues(), outline.radius
    for name in dict.fromkeys(sight.station for sight in sights if sight.station):
        post, own = book.posts[name], [sight for sight in sights if sight.station == name]
        value = {sight.seen: sight.value for sight in own}
        rays = [cmath.rect(1, sight.value + orientations[name]) for sight in own if sight.seen in RAYS]
        bearing = cmath.phase(sum(rays)) if rays else post.bearing
        spread = (
            max((abs(cmath.phase(ray / sum(rays))) for ray in rays), default=0)
            or value.get(Seen.SUBTENDED, 0) / 2
        )
        station = complex(to_plane(np.array(post.position)))
        if bearing is not None:
            clues.rays.append((station, bearing))
        if Seen.RANGE in value and not any(sight.corner is not None for sight in own):
            radius = radius or _radius_guess(value, spread)
            clues.ranges.append((station, value[Seen.RANGE] + radius))
    if len(points):
        centre = complex(to_plane(points).mean())
        if outline.shape == Shape.CIRCLE and len(points) < 3:
            seen_from = next((book.posts[one.station].position for one in sights if one.station), None)
            if seen_from is None:
                raise InputError(
                    f"section {outline.name}: which side its centre lies on is not known. "
                    "Name the station, or add a point."
                )
            centre += cmath.rect(radius or 0, cmath.phase(centre - to_plane(np.array(seen_from))))
        return Guess(centre, radius or max(float(np.abs(to_plane(points) - centre).max()), 0.01), height)
    if any(not book.posts[sight.station].relative for sight in sights if sight.station):
        _refuse_parallel(outline, clues)
        return Guess(clues.best_place(either_side=len(clues.rays) > 0), radius or 0.5, height)
    return Guess(None, radius or 0.5, height)


def _radius_guess(value: dict[Seen, float], half_angle: float) -> float:
    near = value[Seen.RANGE]
    if Seen.TANGENT in value:
        return max((value[Seen.TANGENT] ** 2 - near**2) / (2 * near), 0.01 * near)
    if Seen.WIDTH in value:
        half_angle = math.atan(value[Seen.WIDTH] / (2 * near))
    sine = min(math.sin(half_angle), 0.95)
    return (
        near * sine / (1 - sine)
        or value.get(Seen.HALF_CHORD)
        or value.get(Seen.PERIMETER, 0) / math.tau
        or 0.01 * near
    )


def _refuse_parallel(outline: Outline, clues: Clues) -> None:
    bearings = [bearing for _, bearing in clues.rays]
    if len(bearings) > 1 and not clues.ranges:
        refuse_parallel(outline.name, bearings)


def refuse_parallel(section: str, bearings: list[float]) -> None:
    widest = max(abs(math.sin(one - other)) for one in bearings for other in bearings)
    if widest < math.sin(NEAR_PARALLEL):
        raise InputError(
            f"section {section}: its sights are nearly parallel, "
            f"{math.degrees(math.asin(widest)):.1f}° apart. "
            "Add a station about 90° round the tower, or measure a range."
        )


def _round_guess(outline: Outline, points: np.ndarray, height: float | None) -> Guess:
    name = outline.name
    if len(points) < 3:
        raise InputError(
            f"section {name}: {len(points)} surface points give no circle. "
            "Measure three or more, or give its radius."
        )
    if not (circle := algebraic_circle(points[:, :2])):
        raise InputError(
            f"section {name}: its points are collinear, and give no circle. "
            "Measure far left, middle and far right."
        )
    centre = complex(to_plane(circle[0]))
    bearings = np.sort(wrap(np.angle(to_plane(points) - centre)))
    arc = math.tau - np.diff(bearings, append=bearings[0] + math.tau).max()
    words = f"section {name}: its points cover an arc of only {arc / DEGREE:.0f}°"
    remedy = "Measure points nearer both edges, or give its radius."
    if arc < TOO_SHORT_ARC and not outline.radius:
        raise InputError(f"{words}, too short for a centre. {remedy}")
    is_weak = arc < SHORT_ARC and not outline.radius
    mean = complex(to_plane(points).mean())
    centre = (
        mean + cmath.rect(outline.radius, cmath.phase(centre - mean))
        if outline.radius and arc < SHORT_ARC
        else centre
    )
    return Guess(
        centre,
        outline.radius or circle[1],
        height,
        f"{words}, so its centre is weak. {remedy}" if is_weak else None,
    )
