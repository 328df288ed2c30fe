"""A tower survey as a surveyor wrote it down. Each method of the monograph is some of these."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from .model import Shape


class Seen(StrEnum):
    """What a row measures of a section, or of one of its corners."""

    SURFACE = "surface"  # a point on a round shaft
    FACE = "face"  # a point on a flat face
    COMPONENT = "component"  # a coordinate of a corner or a mark, along a bearing
    DIRECTION = "direction"
    LEFT = "left"
    RIGHT = "right"
    SUBTENDED = "subtended"
    ZENITH = "zenith"
    RANGE = "range"  # level, to the near surface or the corner
    TANGENT = "tangent"
    HALF_CHORD = "half_chord"
    WIDTH = "width"  # apparent, in the plane that touches the near surface
    PERIMETER = "perimeter"
    SIDE = "side"  # square to the side that follows the corner clockwise
    OFFSET = "offset"  # from the lowest section's centre, along a bearing
    FROM_PLUMB = "from_plumb"  # the same from a plumb line whose place is not known
    REFERENCE = "reference"  # a direction of known bearing
    PRIOR = "prior"


@dataclass(frozen=True)
class Sight:
    seen: Seen
    section: str
    value: float
    sigma: float
    line: int  # of the file
    station: str | None = None
    corner: int | None = None  # from 0, clockwise
    bearing: float = 0.0
    point: tuple[float, float, float] = (0.0, 0.0, np.nan)
    epoch: str = ""
    is_stated: bool = True  # whether the sigma is the surveyor's, or our default


@dataclass(frozen=True)
class Outline:
    """What is known of a section beforehand."""

    name: str
    shape: Shape = Shape.CIRCLE
    height: float | None = None
    radius: float | None = None  # to a corner; of a column, half its depth
    radius_sigma: float = 0.0
    corners: tuple[float, ...] = ()  # their bearings from the first
    rotation: float | None = None  # the first corner's bearing by design; of a face, its inward normal
    taper: float = 0.0
    kink: bool = False


@dataclass(frozen=True)
class Post:
    """A station. One known only by its bearing and distance to the tower is `relative`."""

    name: str
    position: tuple[float, float, float]
    bearing: float | None = None  # toward the tower
    orientation: float | None = None
    sigma: float = 0.0
    relative: bool = False
    is_placed: bool = True  # false if even its distance is not given
    plummet: tuple[float, float] | None = None  # the sigmas of one step: in metres, and as an angle


@dataclass
class FieldBook:
    name: str = "tower"
    height: float | None = None
    axis: float | None = None
    limit: str | float | None = None
    outlines: dict[str, Outline] = field(default_factory=dict)
    posts: dict[str, Post] = field(default_factory=dict)
    sights: list[Sight] = field(default_factory=list)
    settlements: list[tuple[float, float, float, float]] = field(
        default_factory=list
    )  # east, north, down, sigma
    photos: list[dict] = field(default_factory=list)  # for the report: what the pixels gave
