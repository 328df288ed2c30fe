"""Geocentric positions on a map grid, with their covariance (after Nguyen Viet Ha)."""

import math
from dataclasses import dataclass

import numpy as np

from .errors import InputError
from .estimate import Estimate, propagate
from .units import DEGREE

WIDEST_ZONE = 4.5  # degrees from the central meridian
_BEYOND_AREA = 1.5  # degrees outside an EPSG code's area of use
_HEIGHTS = (-500.0, 9000.0)


@dataclass(frozen=True)
class Projection:
    """An EPSG code, or else the parameters of a Gauss-Krüger zone."""

    epsg: int | None = None
    meridian_deg: float | None = None
    scale: float = 1.0
    false_easting: float = 500_000.0
    false_northing: float = 0.0
    ellipsoid: str = "WGS84"


@dataclass(frozen=True)
class GridPosition:
    position: Estimate  # east, north, and height above the ellipsoid
    latitude_deg: float
    longitude_deg: float
    scale: float  # grid metres for each metre on the ground, the height included
    convergence: float  # the true bearing of grid north


class Grid:
    """X, Y and Z are taken to be on the grid's own datum; no shift between datums is applied."""

    def __init__(self, projection: Projection) -> None:
        import pyproj
        from pyproj.exceptions import CRSError

        self._projection = projection
        try:
            if projection.epsg is not None:
                crs = pyproj.CRS.from_epsg(projection.epsg)
            else:
                if projection.ellipsoid not in pyproj.get_ellps_map():
                    raise InputError(
                        f'the ellipsoid "{projection.ellipsoid}" is not known. '
                        "Use WGS84, GRS80, krass or bessel."
                    )
                crs = pyproj.CRS(
                    proj="tmerc",
                    lon_0=projection.meridian_deg,
                    k=projection.scale,
                    x_0=projection.false_easting,
                    y_0=projection.false_northing,
                    ellps=projection.ellipsoid,
                )
        except CRSError:
            raise InputError(f"EPSG:{projection.epsg} is not known. Look up the code of the grid.") from None
        axes = {axis.direction for axis in crs.axis_info[:2]}
        if len(axes) == 1:  # a polar grid's axes both run north, or south, along two meridians
            axes = {axis.name.lower().removesuffix("ing") for axis in crs.axis_info[:2]}
        is_from_greenwich = crs.prime_meridian and not crs.prime_meridian.longitude
        if not (crs.is_projected and crs.ellipsoid and is_from_greenwich and axes == {"east", "north"}):
            raise InputError(f"{crs.name} is no grid of east and north from Greenwich. Give the code of one.")
        self.name, self._area = crs.name if projection.epsg else "Gauss-Krüger", crs.area_of_use
        self._project = pyproj.Proj(crs, preserve_units=False)
        shape = f"+a={crs.ellipsoid.semi_major_metre} +b={crs.ellipsoid.semi_minor_metre}"
        self._geodetic = pyproj.Transformer.from_pipeline(
            f"+proj=pipeline +step +inv +proj=cart {shape} +step +proj=unitconvert +xy_in=rad +xy_out=deg"
        )

    def convert(self, geocentric: Estimate) -> GridPosition:
        xyz = geocentric.value
        longitude, latitude, height = self._geodetic.transform(*xyz)
        if not _HEIGHTS[0] < height < _HEIGHTS[1]:
            raise InputError(
                f"X, Y, Z give a height of {height / 1000:.1f} km, which is not on the ground. "
                "Check that they are geocentric, in metres, in this order, and that no digit is lost."
            )
        if not self._covers(longitude, latitude):
            swapped = self._covers(90 - longitude, latitude)
            remedy = "X and Y look swapped." if swapped else "Check the order of X, Y, Z, and the projection."
            raise InputError(
                f"the point lies at {latitude:.2f}° N, {longitude:.2f}° E, far outside this grid. {remedy}"
            )
        # Central differences over a metre are exact to 1e-9, and right for every projection.
        steps = np.concatenate([np.zeros((1, 3)), np.eye(3), -np.eye(3)])
        longitudes, latitudes, heights = self._geodetic.transform(*(xyz + steps).T)
        grid = np.column_stack([*self._project(longitudes, latitudes), heights])
        jacobian = (grid[1:4] - grid[4:]).T / 2
        eastward = jacobian @ [-math.sin(longitude * DEGREE), math.cos(longitude * DEGREE), 0]
        position = propagate(grid[0], jacobian, geocentric.covariance)
        scale = math.sqrt(abs(np.linalg.det(jacobian)))
        return GridPosition(position, latitude, longitude, scale, math.atan2(eastward[1], eastward[0]))

    def _covers(self, longitude: float, latitude: float) -> bool:
        if self._projection.epsg is None:
            return abs((longitude - (self._projection.meridian_deg or 0) + 180) % 360 - 180) <= WIDEST_ZONE
        if self._area is None:
            return True
        west, south, east, north = self._area.bounds
        across = (longitude - west + _BEYOND_AREA) % 360 <= ((east - west) % 360 or 360) + 2 * _BEYOND_AREA
        return across and south - _BEYOND_AREA <= latitude <= north + _BEYOND_AREA


def on_the_ground(grid: GridPosition, centre: np.ndarray, height_offset: float) -> Estimate:
    """In a site's frame: the grid's axes, but true lengths about the site's centre."""
    stretch = np.diag([1 / grid.scale, 1 / grid.scale, 1])
    offset = Estimate(grid.position.value - centre, grid.position.covariance).mapped(stretch)
    return Estimate(offset.value + centre - [0, 0, height_offset], offset.covariance)
