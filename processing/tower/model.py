"""A tower as the site file or a field book describes it."""

from dataclasses import dataclass
from enum import StrEnum


class Shape(StrEnum):
    CIRCLE = "circle"
    POLYGON = "polygon"
    POINT = "point"
    WALL = "wall"
    COLUMN = "column"


@dataclass(frozen=True)
class Section:
    name: str
    shape: Shape
    points: tuple[str, ...] = ()  # for a wall or a column, those on its front
    height: float | None = None  # by default, the mean of its points
    radius: float | None = None
    radius_sigma: float = 0.0  # 0 holds a given radius fixed
    taper: float = 0.0  # radius lost for each metre of height
    sides: int | None = None  # of a regular polygon that has points on only some corners
    kink: bool = False  # the legs change their slope here
    side_points: tuple[str, ...] = ()  # on the flank of a column
    size: tuple[float, float] = (0.0, 0.0)  # of a column: behind its front, and behind its flank

    @property
    def all_points(self) -> tuple[str, ...]:
        return self.points + self.side_points


@dataclass(frozen=True)
class Tower:
    name: str
    sections: tuple[Section, ...]  # lowest first
    height: float | None = None
    axis: float | None = None  # the bearing of the structure's own first axis
    foundation: tuple[str, ...] = ()  # settlement marks
    limit: str | float | None = None  # a named set, or the allowed tilt at full height
