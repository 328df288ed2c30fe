"""Users' files as cycles: GSI, and tables of readings, coordinates, GNSS positions or levels."""

import math
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from ...config.cells import PRESSURE_UNITS
from ...config.settings import Settings
from ...config.table import Row, Table, TableOptions
from ...processing.atmosphere import Weather
from ...processing.errors import InputError, listing
from ...processing.rounds import Cycle, Fix, Levelled, Reading, Round
from ...processing.units import MM
from ..gnss import COVARIANCES, SIGMAS, STATION, SiteGrid, geocentric_of
from .gsi import MOST_READINGS, gsi_rounds, is_gsi

MOST_MIB = 512
LEVEL = "level"  # the station of levelling rounds
_LONGEST_PAUSE = 3600.0  # seconds between two rows of one cycle, unless told otherwise
_LEVEL_SIGMA = 0.3 * MM
_COMMON = ("id", "time", "date", "station", "remark")
_COLUMNS = (
    *_COMMON, "direction", "zenith", "distance", "instrument_height", "target_height", "temperature",
    "pressure", "humidity", "gradient", "east", "north", "height", "to", "rise", "sigma",
    *SIGMAS, *COVARIANCES,
)  # fmt: skip


@dataclass(frozen=True)
class ImportOptions:
    table: TableOptions = field(default_factory=TableOptions)
    station: str | None = None
    point: str | None = None  # for a file of one target that does not name it
    time: datetime | None = None  # for a file that has none
    gap: float | None = None  # the pause that parts two cycles


# What one row gives: its station, what may not come twice in a cycle, and the values.
Entry = tuple[str, str, dict[str, Any]]


def read_cycles(settings: Settings, path: Path, options: ImportOptions) -> Iterator[Cycle]:
    """Oldest first. Memory stays flat, since the rows are sorted on disk."""
    stations = [station.id for station in settings.file.station]
    options = replace(options, station=options.station or (stations[0] if len(stations) == 1 else None))
    if is_gsi(path):
        if options.time is None:
            raise InputError(
                f"{path}: a GSI file holds no time. Give it with --time, like 2026-05-04T10:30Z."
            )
        rounds = tuple(gsi_rounds(path, options.time, options.station, (*settings.point_names, *stations)))
        yield from [Cycle(options.time, rounds)] if rounds else []
        return
    table, entry_of = _open(settings, path, options)
    has_time = "time" in table or "date" in table
    if not has_time and options.time is None:
        raise InputError(f"{path}: the table has no column time. Add one, or give the time with --time.")
    with closing(sqlite3.connect("")) as spool:
        spool.execute("CREATE TABLE rows (time REAL, entry BLOB)")
        timed = ((row.time() if has_time else options.time, entry_of(row)) for row in table.rows())
        spool.executemany(
            "INSERT INTO rows VALUES (?, ?)",
            ((time and time.timestamp(), orjson.dumps(one)) for time, one in timed),
        )
        rows = spool.execute("SELECT * FROM rows ORDER BY time, rowid")
        yield from _cycles(path, ((time, orjson.loads(entry)) for time, entry in rows), options.gap)


def _open(settings: Settings, path: Path, options: ImportOptions) -> tuple[Table, Callable[[Row], Entry]]:
    """The columns tell what kind of table it is."""
    table = Table(path, _COLUMNS, replace(options.table, xy=options.table.xy or "en"), MOST_MIB)

    def named(row: Row, column: str, given: str | None, option: str) -> str:
        if column not in row.table and given is None:
            raise InputError(f"{path}: the table has no column {column}. Add one, or name it with {option}.")
        return row.name(column) if column in row.table else given or ""

    def station(row: Row) -> str:
        return named(row, "station", options.station, "--station")

    def point(row: Row) -> str:
        return named(row, "id", options.point, "--point")

    if "direction" in table or "zenith" in table:
        table.require("direction", "zenith", "distance")
        table.pass_over_unknown(r"height|\bht\b|h[öo]e?he|высот", ("target_height", "instrument_height"))
        if "height" in table and not any(one in table for one in ("east", "target_height")):
            raise InputError(
                f"{path}: beside readings, the column of heights could be of several things. "
                "Head it target_height or instrument_height, or remove it."
            )
        return table, lambda row: _polar(row, station(row), point(row))
    if "sx" in table or "cxx" in table:
        grid = SiteGrid(settings)
        table = Table(path, (*_COMMON, "x", "y", "z", *SIGMAS, *COVARIANCES), options.table, MOST_MIB)
        table.require("x", "y", "z")
        return table, lambda row: _fix(row, grid, point(row))
    if "rise" in table and "east" not in table:
        table = Table(
            path, ("from", "to", "rise", "sigma", "time", "date", "remark"), options.table, MOST_MIB
        )
        table.require("from", "to", "rise")
        table.pass_over_unknown()
        return table, lambda row: _levelled(row, row.name("from"), row.name("to"), row.length("rise"))
    if "east" not in table and "north" not in table:
        table.require("height")
        if len(unread := [*table.unknown_numbers, *(one for one in "xy" if one in table)]) > 1:
            raise InputError(
                f"{path}: the columns {listing(unread)} are not known, so only heights would be read. "
                "Head them east and north if they are coordinates, or else remove them."
            )
        table.pass_over_unknown()
        return table, lambda row: _levelled(row, LEVEL, point(row), row.length("height"))
    table = Table(path, _COLUMNS, options.table, MOST_MIB)  # now it matters which of X and Y is east
    table.require("east", "north", "height")
    table.pass_over_unknown()
    return table, lambda row: (station(row), point(row), {"coordinates": [point(row), row.position()]})


def _polar(row: Row, station: str, point: str) -> Entry:
    direction, zenith, distance = (
        row.angle("direction") % math.tau,
        row.angle("zenith"),
        row.length("distance"),
    )
    if not 0 < zenith < math.tau or not 0 <= distance < 1e5:
        raise row.error(
            "the zenith angle or the distance is impossible. Zenith angles count from straight up."
        )
    heights = [row.length(name) if row.has(name) else 0.0 for name in ("instrument_height", "target_height")]
    values: dict[str, Any] = {"instrument_height": heights[0]}
    if has_weather := row.has("temperature") and row.has("pressure"):
        celsius = row.number("temperature")
        celsius = (celsius - 32) / 1.8 if row.unit("temperature", {"c": False, "f": True}, "c") else celsius
        humidity = row.number("humidity") if row.has("humidity") else 60.0
        pressure = row.number("pressure") * row.unit("pressure", PRESSURE_UNITS, "hpa")
        if not (-60 <= celsius <= 70 and 500 <= pressure <= 1100 and 0 <= humidity <= 100):
            raise row.error("the weather is impossible. Give degrees Celsius, hPa and per cent.")
        values["weather"] = [celsius, pressure, humidity]
        values |= {"gradient": row.number("gradient")} if row.has("gradient") else {}
    # With the weather beside it a distance is raw; without, it is taken as corrected.
    reading = Reading(point, direction, zenith, distance, 0, 0.0 if has_weather else None, 0.0, heights[1])
    values["readings"] = list(reading._replace(flaw=None if distance else "it has no distance"))
    return station, f"{point}\n{zenith > math.pi}", values


def _fix(row: Row, grid: SiteGrid, point: str) -> Entry:
    geocentric = geocentric_of(row)
    try:
        return STATION, point, {"fixes": list(grid.fix(point, geocentric))}
    except InputError as error:
        raise row.error(str(error)) from None


def _levelled(row: Row, start: str, end: str, rise: float) -> Entry:
    sigma = row.length("sigma", "mm") if row.has("sigma") else _LEVEL_SIGMA
    if start == end or sigma < 1e-7:
        raise row.error("a level needs two different marks, and a sigma above zero. Correct the row.")
    return LEVEL, f"{start}\n{end}", {"levels": [start, end, rise, sigma]}


def _cycles(path: Path, entries: Iterator[tuple[float, Entry]], gap: float | None) -> Iterator[Cycle]:
    """With no `gap`, a cycle ends where a sight comes again at a later time."""
    gathered: list[tuple[float, Entry]] = []
    seen: dict[tuple[str, str], float] = {}
    for time, entry in entries:
        key = entry[0], entry[1]
        has_paused = bool(gathered) and time - gathered[-1][0] > (gap or _LONGEST_PAUSE)
        if has_paused or (gap is None and seen.get(key, time) < time):
            yield _cycle(gathered)
            gathered, seen = [], {}
        if len(gathered) == MOST_READINGS:
            raise InputError(
                f"{path}: more than {MOST_READINGS:,} rows make one cycle. Give a shorter --gap."
            )
        gathered.append((time, entry))
        seen.setdefault(key, time)
    if gathered:
        yield _cycle(gathered)


def _cycle(entries: list[tuple[float, Entry]]) -> Cycle:
    start, by_setup = entries[0][0], dict[tuple[str, float], list[tuple[float, dict]]]()
    for time, (station, _, values) in entries:
        by_setup.setdefault((station, values.get("instrument_height", 0.0)), []).append(
            (time - start, values)
        )
    started, rounds = datetime.fromtimestamp(round(start, 3), UTC), []
    for (station, height), rows in by_setup.items():

        def each(kind: str, rows: list[tuple[float, dict]] = rows) -> list[list]:
            return [values[kind] for _, values in rows if kind in values]

        readings = [
            Reading(*one["readings"])._replace(seconds=round(at, 3)) for at, one in rows if "readings" in one
        ]
        gradient = float(np.mean(each("gradient"))) if each("gradient") else None
        weather = (
            Weather(*np.mean(each("weather"), axis=0).tolist(), gradient_k_per_m=gradient)
            if each("weather")
            else None
        )
        rounds.append(
            Round(
                station, started, tuple(readings), weather=weather, instrument_height=height,
                coordinates=tuple(Fix(name, tuple(at)) for name, at in each("coordinates")),
                fixes=tuple(Fix.of(*fix) for fix in each("fixes")),
                levels=tuple(Levelled(*level) for level in each("levels")),
            )
        )  # fmt: skip
    return Cycle(started, tuple(rounds))
