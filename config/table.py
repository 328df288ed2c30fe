"""The one table reader, for points files, field books and imports."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TypeVar

from ..processing.errors import InputError, listing, suggestion
from .cells import (
    ANGLE_UNITS,
    LARGEST_NUMBER,
    LENGTH_UNITS,
    PACKED,
    CellError,
    NumberStyle,
    checked_name,
    date_order,
    parse_angle,
    parse_time,
    quoted,
)
from .headings import recognised, units_in
from .sheets import DELIMITERS, SPACES, Cell, Line, Sheet

_SAMPLE_LINES = 300
_SKIPPED = ("-", "_", "")
_NO_NUMBERS = ("id", "station", "section", "from", "to", "time", "date", "remark", "tower", "epoch", "series")

log = logging.getLogger(__name__)
Value = TypeVar("Value")
Layout = dict[str, tuple[int, str | None]]  # by column: its place, and the unit of its heading


@dataclass(frozen=True)
class TableOptions:
    """The user's answers to what a file leaves open."""

    xy: str | None = None  # "en" if X is east, "ne" if X is north
    angles: str | None = None
    dates: str | None = None
    zone: tzinfo | None = None
    columns: tuple[str, ...] = ()  # for a file with no headings
    xy_option: str = "--xy en or --xy ne"
    columns_remedy: str = " Or name its columns with --columns."


class Table:
    """Finds the delimiter and the headings, then gives rows one at a time."""

    def __init__(
        self, path: Path, columns: tuple[str, ...], options: TableOptions | None = None, most_mib: int = 16
    ) -> None:
        self.path, self.options = path, options or TableOptions()
        self._sheet, self._known = Sheet(path, most_mib), columns
        if "east" in columns:
            self._known += ("x", "y")
        self._unknown: dict[str, int] = {}  # by heading, its place
        samples = {one: self._sample(one) for one in self._delimiters()}
        find = self._given_layout if self.options.columns else self._headed_layout
        self._delimiter, self._heading_line, self._width, self.layout = find(samples)
        self._take_row_of_units(samples[self._delimiter])
        self._settle_xy()
        sample = [cells for line, cells in samples[self._delimiter] if line > self._heading_line]
        self.unknown_numbers = [
            heading
            for heading, place in self._unknown.items()
            if any(re.match(r"[+-]?\d", str(cell)) for row in sample for cell in row[place : place + 1])
        ]
        places = [place for name, (place, _) in self.layout.items() if name not in _NO_NUMBERS]
        cells = (row[place] for row in sample for place in places if place < len(row))
        self.style = NumberStyle.of(cell for cell in cells if isinstance(cell, str))

    def __contains__(self, column: str) -> bool:
        return column in self.layout

    def require(self, *columns: str) -> None:
        if missing := [column for column in columns if column not in self.layout]:
            raise InputError(
                f"{self.path}, line {max(self._heading_line, 1)}: no column for {listing(missing)}. "
                f"The table needs the headings {', '.join(columns)}."
            )

    def pass_over_unknown(self, too_telling: str | None = None, known: tuple[str, ...] = ()) -> None:
        """A column that matches the pattern is refused, since leaving it out would cost centimetres."""
        for heading in self._unknown:
            if too_telling and re.search(too_telling, heading, re.I):
                remedy = suggestion(heading[:40], known)
                raise InputError(f"{self.path}: the column {quoted(heading)} is not known. {remedy}")
            log.warning("%s: the column %s is not used.", self.path, quoted(heading))

    def rows(self) -> Iterator["Row"]:
        for line, cells in self._sheet.lines(self._delimiter):
            if line <= self._heading_line or str(cells[0]).startswith("# "):
                continue
            row = Row(self, line, cells)
            if len(cells) > self._width:
                raise row.error(
                    f"{len(cells)} values for {self._width} columns. Put a value that holds the "
                    "separator, such as a decimal comma, in quotes."
                )
            if self._delimiter == SPACES and len(cells) < self._fewest_words:
                raise row.error(
                    f"{len(cells)} values for {self._width} columns, and spaces do not show which is "
                    "missing. Fill every column."
                )
            if any(self._holds_rows(cell) for cell in cells if isinstance(cell, str) and "\n" in cell):
                raise row.error("a quote that opens here runs on over later rows. Close it, or take it out.")
            yield row

    @cached_property
    def _fewest_words(self) -> int:
        """Only last columns of text may be blank: a number that had slid into a gap would pass unseen."""
        wordy = {self.layout[name][0] for name in ("remark", "role", "target") if name in self.layout}
        return 1 + max(set(range(self._width)) - wordy, default=0)

    def _holds_rows(self, cell: str) -> bool:
        """A remark may have several lines, but none that looks like a row."""
        fewest = max(min(self._width - 2, 3), 1)
        return not self._sheet.is_workbook and any(
            line.count(self._delimiter) >= fewest and re.search(r"\d", line) for line in cell.split("\n")[1:]
        )

    @cached_property
    def date_order(self) -> str | None:
        """As the user said, or else as any date in the file shows it."""
        column = "date" if "date" in self else "time"
        orders = (date_order(row.text(column)) for row in self.rows())
        return self.options.dates or next(filter(None, orders), None)

    def _delimiters(self) -> tuple[str, ...]:
        if self._sheet.is_workbook:
            return DELIMITERS[:1]
        first = next(self._sheet.text_lines(), "").strip('"\n').lower()
        return (first[4],) if first.startswith("sep=") and first[4:5] in DELIMITERS else DELIMITERS

    def _sample(self, delimiter: str) -> list[Line]:
        return list(islice(self._sheet.lines(delimiter), _SAMPLE_LINES))

    def _headed_layout(self, samples: dict[str, list[Line]]) -> tuple[str, int, int, Layout]:
        best: tuple[int, str, int, list[str]] = (0, "", 0, [])
        for delimiter, sample in samples.items():
            for line, cells in sample[:40]:
                headings = [str(cell) for cell in cells[:60]]
                headings = self._rejoined(headings) if delimiter == SPACES else headings
                found = {one[0] for heading in headings if (one := recognised(heading, self._known))}
                if len(found) > best[0] and (delimiter != SPACES or 2 * len(found) > len(headings)):
                    best = (len(found), delimiter, line, headings)
        count, delimiter, line, headings = best
        if count < 2:
            raise InputError(
                f"{self.path}: no line of headings was found. Start the table with one, using "
                f"{listing((one for one in self._known if one not in 'xy'), 12)}."
                + self.options.columns_remedy
            )
        return delimiter, line, len(headings), self._layout(headings, line)

    def _rejoined(self, words: list[str]) -> list[str]:
        """Headings such as "Point ID" and "Easting [m]", which spaces have cut apart."""
        headings = []
        while words:
            joined = (size for size in (3, 2) if recognised(" ".join(words[:size]), self._known))
            size = next(
                (
                    size
                    for size in joined
                    if not recognised(words[:size][-1], self._known) or words[0].lower() == "point"
                ),
                1,
            )
            headings.append(" ".join(words[:size]))
            words = words[size:]
        return headings

    def _given_layout(self, samples: dict[str, list[Line]]) -> tuple[str, int, int, Layout]:
        headings = list(self.options.columns)
        for heading in headings:
            if heading not in _SKIPPED and not recognised(heading, self._known):
                raise InputError(
                    f"--columns: {quoted(heading)} is not known. {suggestion(heading, self._known)}"
                )

        def fitting(delimiter: str) -> int:
            return sum(len(cells) == len(headings) for _, cells in samples[delimiter])

        delimiter = max(samples, key=fitting)
        data = (
            line
            for line, cells in samples[delimiter]
            if len(cells) > 1 and any(str(cell).lstrip("+-")[:1].isdigit() for cell in cells[1:])
        )
        return delimiter, next(data, 1) - 1, len(headings), self._layout(headings, 0)

    def _layout(self, headings: list[str], line: int) -> Layout:
        layout: Layout = {}
        for place, heading in enumerate(headings):
            found = recognised(heading, self._known)
            if found and found[0] in layout:
                found = recognised(heading, tuple(one for one in self._known if one not in layout))
                if not found:
                    raise InputError(
                        f"{self.path}, line {line}: {quoted(heading)} repeats an earlier column. "
                        "Rename or remove one of the two."
                    )
            if found:
                layout[found[0]] = (place, found[1])
            elif heading not in _SKIPPED:
                self._unknown[heading] = place
        return layout

    def _take_row_of_units(self, sample: list[Line]) -> None:
        line, cells = next((one for one in sample if one[0] > self._heading_line), (0, []))
        units = units_in([str(cell) for cell in cells])
        # Between spaces, the empty cells that would show whose unit is whose are lost.
        if not units or (self._delimiter == SPACES and len(units) != self._width):
            return
        self._heading_line = line
        for column, (place, headed) in self.layout.items():
            unit = units[place] if place < len(units) else ""
            if unit and headed and unit != headed:
                raise InputError(
                    f"{self.path}, line {line}: {column} is in {unit} here, but in {headed} by its heading. "
                    "Remove the wrong one."
                )
            self.layout[column] = place, unit or headed

    def _settle_xy(self) -> None:
        if "east" not in self._known or "east" in self or not ("x" in self and "y" in self):
            return
        if self.options.xy is None:
            raise InputError(
                f"{self.path}, line {max(self._heading_line, 1)}: X is east in some countries and "
                f"north in others. Say which with {self.options.xy_option}, "
                "or head the columns east and north."
            )
        for letter, axis in zip("xy", self.options.xy, strict=True):
            self.layout["east" if axis == "e" else "north"] = self.layout.pop(letter)


@dataclass(frozen=True)
class Row:
    table: Table
    line: int
    cells: list[Cell]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.table.path}, line {self.line}: {message}")

    def cell(self, column: str) -> Cell:
        place, _ = self.table.layout.get(column, (len(self.cells), None))
        return self.cells[place] if place < len(self.cells) else ""

    def has(self, column: str) -> bool:
        return self.cell(column) != ""

    def text(self, column: str) -> str:
        cell = self.cell(column)
        return cell if isinstance(cell, str) else f"{cell:.15g}"

    def name(self, column: str) -> str:
        # An apostrophe keeps a name such as =1+1 from being run by a spreadsheet, and is no part of it.
        return self._parsed(column, lambda _: checked_name(re.sub(r"^'(?=[=+@-])", "", self.text(column))))

    def choice(self, column: str, meanings: dict[str, Value]) -> Value:
        word = self.text(column).casefold().replace(" ", "_")
        if word not in meanings:
            raise self.error(f"{column} {quoted(word)} is not known. {suggestion(word[:40], meanings)}")
        return meanings[word]

    def number(self, column: str) -> float:
        def parse(cell: Cell) -> float:
            plain = isinstance(cell, float) and abs(cell) < LARGEST_NUMBER
            return float(cell) if plain else self.table.style.number(str(cell))

        return self._parsed(column, parse)

    def unit(self, column: str, units: dict[str, Value], default: str) -> Value:
        unit = self.table.layout.get(column, (0, None))[1] or default
        if unit not in units:
            raise self.error(f"the unit {quoted(unit)} of {column} is not known. Use {listing(units)}.")
        return units[unit]

    def length(self, column: str, default_unit: str = "m") -> float:
        return self.number(column) * self.unit(column, LENGTH_UNITS, default_unit)

    def position(self) -> tuple[float, float, float]:
        return self.length("east"), self.length("north"), self.length("height")

    def angle(self, column: str) -> float:
        units: dict[str, str | None] = {unit: unit for unit in (*ANGLE_UNITS, PACKED)}
        unit = self.unit(column, units | {"none": self.table.options.angles}, "none")
        option = "--angles deg, gon, rad or dms"
        return self._parsed(column, lambda cell: parse_angle(cell, unit, self.table.style, option))

    def time(self) -> datetime:
        columns = [column for column in ("date", "time") if column in self.table]
        in_utc = any(self.table.layout[column][1] == "utc" for column in columns)
        parts = [self.text(column) for column in columns]
        if len(parts) == 2:
            parts[0] = parts[0].removesuffix("T00:00:00")  # how a spreadsheet holds a date
        text, zone = " ".join(parts), UTC if in_utc else self.table.options.zone
        order = None if text[:4].isdigit() else self.table.date_order
        return self._parsed(columns[0], lambda _: parse_time(text, zone, order))

    def _parsed(self, column: str, parse: Callable[[Cell], Value]) -> Value:
        try:
            if not self.has(column):
                raise CellError("is empty. Fill it in.")
            return parse(self.cell(column))
        except CellError as error:
            raise self.error(f"{column.replace('_', ' ')} {error}") from None
