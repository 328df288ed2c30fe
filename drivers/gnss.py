"""GNSS positions, from a table's rows or from MQTT, as fixes in the site's frame."""

import logging
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

import numpy as np

from ..config.cells import LENGTH_UNITS
from ..config.settings import Settings
from ..config.table import Row, Table, TableOptions
from ..processing.document import Document, rounded
from ..processing.errors import InputError
from ..processing.estimate import Estimate
from ..processing.gnss import Grid, on_the_ground
from ..processing.rounds import Fix, Miss, Round, Status
from ..processing.site import Target
from ..processing.units import DEGREE, MM
from .sensors.driver import Inbox, SensorError
from .sensors.mqtt import latest_message

STATION = "GNSS"
SIGMAS = ("sx", "sy", "sz")
COVARIANCES = ("cxx", "cxy", "cxz", "cyy", "cyz", "czz")
DIAGONAL_ONLY = (
    "Only sigmas are given, so X, Y and Z count as uncorrelated, which they never are. "
    "Give the full covariance for a true split between plan and height."
)
_FARTHEST = 1000.0  # metres between a fix and its point

log = logging.getLogger(__name__)


def geocentric_of(row: Row) -> Estimate:
    xyz = np.array([row.length(axis) for axis in "xyz"])
    if all(name in row.table for name in COVARIANCES):
        areas = {f"{unit}2": size**2 for unit, size in LENGTH_UNITS.items() if unit in ("m", "mm")}
        upper = np.zeros((3, 3))
        upper[np.triu_indices(3)] = [row.number(name) * row.unit(name, areas, "mm2") for name in COVARIANCES]
        covariance = upper + np.triu(upper, 1).T
    else:
        row.table.require("x", "y", "z", *SIGMAS)
        sigmas = np.array([row.length(name, "mm") for name in SIGMAS])
        covariance = np.diag(sigmas * np.abs(sigmas))
    try:
        return _checked(xyz, covariance)
    except InputError as error:
        raise row.error(str(error)) from None


def grid_positions(path: Path, grid: Grid, options: TableOptions) -> Document:
    table, points = (Table(path, ("id", "x", "y", "z", *SIGMAS, *COVARIANCES, "time", "remark"), options), [])
    table.require("x", "y", "z")
    for row in table.rows():
        geocentric = geocentric_of(row)
        try:
            found = grid.convert(geocentric)
        except InputError as error:
            raise row.error(str(error)) from None
        points.append(
            {
                "id": row.name("id") if "id" in table else str(row.line),
                "position_m": rounded(found.position.value, 6),
            }
            | {
                "sigma_mm": rounded(found.position.sigma / MM, 5),
                "cov_mm2": rounded(found.position.covariance / MM**2, 6),
            }
            | {"latitude_deg": round(found.latitude_deg, 10), "longitude_deg": round(found.longitude_deg, 10)}
            | {"scale": round(found.scale, 9), "convergence_deg": round(found.convergence / DEGREE, 7)}
            | ({"time": row.text("time")} if "time" in table else {})
        )
    if not points:
        raise InputError(f"{path}: it holds no positions. Check that it is the right file.")
    return {"grid": grid.name, "points": points, "warnings": [] if "cxy" in table else [DIAGONAL_ONLY]}


def _checked(xyz: np.ndarray, covariance: np.ndarray) -> Estimate:
    is_sound = xyz.shape == (3,) and covariance.shape == (3, 3) and np.isfinite([xyz, *covariance]).all()
    if (
        not is_sound
        or not np.allclose(covariance, covariance.T, atol=0)
        or np.linalg.eigvalsh(covariance)[0] < 1e-14
    ):
        raise InputError("the covariance is not positive definite. Check the sigmas, and their unit.")
    return Estimate(xyz, covariance)


class SiteGrid:
    def __init__(self, settings: Settings) -> None:
        if settings.file.gnss is None:
            raise InputError(f"{settings.path}: GNSS positions need the site's projection. Add [gnss].")
        self._site, self._table = settings.site, settings.file.gnss
        self._grid = Grid(self._table.projection())

    def fix(self, point: str, geocentric: Estimate) -> Fix:
        site = self._site
        # The first point's plan is on the grid, and the others lie at their true distances from it.
        position = on_the_ground(self._grid.convert(geocentric), site.given[0], self._table.height_offset_m)
        if (
            point in site.index
            and (apart := np.linalg.norm(position.value - site.given[site.index[point]])) > _FARTHEST
        ):
            raise InputError(f"{point} is {apart:.0f} m from its place in the points file. Check [gnss].")
        return Fix.of(point, rounded(position.value, 6), rounded(position.covariance, 14))


class GnssFeed:
    """Positions from MQTT; docs/design.md has the message."""

    def __init__(self, settings: Settings, topics: Callable[[str], list[str]], inbox: Inbox) -> None:
        assert settings.file.gnss
        self._settings, self._table, self._grid = settings, settings.file.gnss, SiteGrid(settings)
        self._topics, self._inbox = topics, inbox
        self._used: dict[str, bytes] = {}
        self._points: dict[str, str] = {}

    def round(self, time: datetime) -> Round | None:
        fixes, misses = list[Fix](), list[Miss]()
        for topic in self._topics(self._table.topic or ""):
            received = self._inbox(topic)
            point = self._points.get(topic, topic.rpartition("/")[2])
            try:
                message = latest_message(received, topic, self._table.stale_after)
                point = self._points[topic] = str(message.get("point", point))
                if received and self._used.get(topic) != received[0]:  # one fix counts once
                    self._used[topic] = received[0]
                    fixes.append(self._grid.fix(point, _geocentric(message)))
            except (SensorError, InputError) as error:
                log.warning("GNSS on %r: %s", topic[:80], error)
                if any(one.name == point and one.target == Target.MARK for one in self._settings.points):
                    misses.append(Miss(point, Status.MISSED, str(error)))
        return Round(STATION, time, misses=tuple(misses), fixes=tuple(fixes)) if fixes or misses else None


def _geocentric(message: dict) -> Estimate:
    try:
        given = message.get("cov_mm2")
        covariance = (
            np.array(given, float) if given else np.diag(np.square(np.array(message["sigma_mm"], float)))
        )
        return _checked(np.array(message["xyz_m"], float), covariance * MM**2)
    except (KeyError, TypeError, ValueError):
        raise InputError("the message needs xyz_m, and cov_mm2 or sigma_mm.") from None
