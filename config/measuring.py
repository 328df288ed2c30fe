"""The site file's tables about what is measured, and how."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ..processing.gnss import Projection
from ..processing.site import Station, Unknown
from ..processing.tower import model
from ..processing.tower.limits import LIMIT_SETS
from ..processing.units import ARCSEC, DEGREE, MM, PPM
from .cells import CellError, quoted
from .cron import checked_cron
from .fields import (
    Count,
    Duration,
    Name,
    NotNegative,
    Number,
    PathText,
    Port,
    Position,
    Positive,
    Section,
    Window,
)

Patterns = tuple[Name, ...]
Cron = Annotated[str, AfterValidator(checked_cron)]
Baud = Annotated[int, Field(strict=True, ge=300, le=921_600)]


class SiteTable(Section):
    name: Name
    notice: Name | None = None
    points: PathText = "points.csv"
    points_xy: Literal["en", "ne"] | None = None
    data: PathText = "data"
    curvature: bool = True
    refraction_k: Annotated[Number, Field(ge=-10, le=10)] = 0.13
    confidence: Annotated[Number, Field(ge=0.5, le=0.999999)] = 0.99
    trend_window: Duration = 3 * 86_400


class StationTable(Section):
    id: Name
    port: Port | None = None
    baud: Baud = 115_200
    position: Position
    orientation_deg: Number | None = None
    angle_arcsec: Annotated[Positive, Field(le=600)] = 1.0
    distance_mm: Annotated[Positive, Field(le=1000)] = 1.0
    distance_ppm: Annotated[NotNegative, Field(le=1000)] = 1.5
    timeout: Duration | None = None
    serial_number: int | None = None
    points: Patterns = ("*",)
    node: Name | None = None
    scale: Unknown = Unknown.AUTO
    refraction: Unknown = Unknown.AUTO
    edm: Literal["658nm", "tm30", "tps1200-red", "tps1200-infrared"] = "658nm"
    precise: bool = False
    search_deg: Annotated[Positive, Field(le=10)] = 1.5
    largest_jump_mm: Positive = 1000.0
    shift_limit_mm: Positive = 3.0
    battery_limit_percent: NotNegative = 20.0
    incline_limit_arcsec: Positive = 120.0
    axis_error_limit_arcsec: Positive = 60.0
    temperature_limits_c: tuple[Number, Number] = (-20.0, 50.0)

    def station(self) -> Station:
        return Station(
            self.id, self.position, radians(self.orientation_deg), self.angle_arcsec * ARCSEC,
            self.distance_mm * MM, self.distance_ppm * PPM, self.scale, self.refraction, self.edm,
        )  # fmt: skip


class CycleTable(Section):
    id: Name | None = None
    every: Annotated[Duration, Field(ge=0.01)] | None = None
    cron: Cron | None = None
    windows: tuple[Window, ...] = ()
    points: Patterns = ("*",)
    sets: Annotated[Count, Field(le=20)] = 1
    faces: Literal[1, 2] = 2
    budget: Duration | None = None
    deadline: Duration | None = None

    @model_validator(mode="after")
    def _one_schedule(self) -> Self:
        if (self.every is None) == (self.cron is None):
            raise CellError('needs one schedule. Give either every = "30 min" or cron = "0 * * * *".')
        return self


class SensorTable(Section):
    id: Name
    type: Name
    stations: Patterns = ("*",)
    port: Port | None = None
    baud: Baud | None = None
    address: Annotated[str, Field(pattern=r"^[0-9A-Za-z]{1,2}$")] | None = None
    topic: Name | None = None
    temperature_c: Annotated[Number, Field(ge=-60, le=70)] | None = None
    pressure_hpa: Annotated[Number, Field(ge=500, le=1100)] | None = None
    humidity_percent: Annotated[Number, Field(ge=0, le=100)] | None = None
    stale_after: Duration = 900
    frozen_after: Duration = 6 * 3600
    sigma_mrad: Positive = 0.005


class BaselineTable(Section):
    epochs: Annotated[Count, Field(le=200)] = 3


class DistanceTable(Section):
    id: Name
    between: tuple[Name, Name]


class StructureTable(Section):
    id: Name
    points: Patterns
    axis_deg: Number | None = None
    along: tuple[Name, Name] | None = None

    @model_validator(mode="after")
    def _one_axis(self) -> Self:
        if (self.axis_deg is None) == (self.along is None):
            raise CellError('needs one axis. Give either axis_deg, or along = ["A", "B"].')
        return self


class SectionTable(Section):
    id: Name
    shape: model.Shape = model.Shape.CIRCLE
    points: Patterns = ()
    side_points: Patterns = ()
    height_m: Number | None = None
    radius_m: Positive | None = None
    radius_sigma_mm: NotNegative = 0.0
    taper: Annotated[Number, Field(ge=-0.5, le=0.5)] = 0.0
    sides: Annotated[Count, Field(ge=3, le=64)] | None = None
    size_m: tuple[NotNegative, NotNegative] = (0.0, 0.0)
    kink: bool = False

    def section(self) -> model.Section:
        return model.Section(
            self.id, self.shape, self.points, self.height_m, self.radius_m, self.radius_sigma_mm * MM,
            self.taper, self.sides, self.kink, self.side_points, self.size_m,
        )  # fmt: skip


class TowerTable(Section):
    id: Name
    height_m: Positive | None = None
    axis_deg: Number | None = None
    foundation: Patterns = ()
    limit: str | None = None
    limit_mm: Positive | None = None
    section: tuple[SectionTable, ...] = ()

    @model_validator(mode="after")
    def _limit_applies(self) -> Self:
        if self.limit is not None and self.limit not in LIMIT_SETS:
            raise CellError(
                f"has the unknown limit {quoted(self.limit)}. Use one of: {', '.join(LIMIT_SETS)}."
            )
        if self.limit and self.limit_mm:
            raise CellError("has both limit and limit_mm. Keep one.")
        if (self.limit or self.limit_mm) and not self.height_m:
            raise CellError("has a limit, which holds at the full height. Add height_m.")
        if self.limit and (self.height_m or 0) > (tallest := LIMIT_SETS[self.limit].tallest):
            raise CellError(
                f"is taller than the {tallest:g} m for which {self.limit} gives a limit. Use limit_mm."
            )
        return self

    def tower(self, sections: tuple[model.Section, ...]) -> model.Tower:
        limit = self.limit or (self.limit_mm and self.limit_mm * MM)
        return model.Tower(self.id, sections, self.height_m, radians(self.axis_deg), self.foundation, limit)


class GridTable(Section):
    """A projection: an EPSG code, or the parameters of a Gauss-Krüger zone."""

    epsg: int | None = None
    meridian_deg: Annotated[Number, Field(ge=-180, le=360)] | None = None
    scale: Annotated[Number, Field(ge=0.99, le=1.01)] = 1.0
    false_easting_m: Number = 500_000.0
    false_northing_m: Number = 0.0
    ellipsoid: str = "WGS84"

    @model_validator(mode="after")
    def _one_projection(self) -> Self:
        if (self.epsg is None) == (self.meridian_deg is None):
            raise CellError("needs one projection. Give either epsg or meridian_deg.")
        return self

    def projection(self) -> Projection:
        return Projection(
            self.epsg,
            self.meridian_deg,
            self.scale,
            self.false_easting_m,
            self.false_northing_m,
            self.ellipsoid,
        )


class GnssTable(GridTable):
    topic: Name | None = None
    stale_after: Duration = 3600
    height_offset_m: Number = 0.0


class WatchTable(Section):
    folder: PathText
    pattern: str = "*"
    settled_after: Duration = 30
    station: Name | None = None
    point: Name | None = None
    columns: tuple[str, ...] = ()
    xy: Literal["en", "ne"] | None = None
    angles: Literal["deg", "gon", "rad", "dms"] | None = None
    dates: Literal["dmy", "mdy"] | None = None
    timezone: str | None = None
    gap: Duration | None = None


Corner = tuple[Number, Number]


class DesignTable(Section):
    area: Annotated[tuple[Corner, ...], Field(min_length=3, max_length=1000)] | None = None
    obstacles: tuple[Annotated[tuple[Corner, ...], Field(min_length=2, max_length=1000)], ...] = ()
    range_m: tuple[NotNegative, Positive] = (5.0, 1000.0)
    steepest_deg: Annotated[Positive, Field(le=90)] = 55.0
    field_of_view_deg: Annotated[NotNegative, Field(le=10)] = 0.16


def radians(degrees: float | None) -> float | None:
    return None if degrees is None else degrees * DEGREE
