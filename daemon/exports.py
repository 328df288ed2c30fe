"""Results and readings as rows, and rows as CSV, xlsx or JSON Lines."""

import csv
import io
import math
from collections.abc import Container, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import orjson

from ..config.settings import Settings, matching
from ..processing.document import Document
from ..processing.errors import InputError, JobError, suggestion
from ..processing.site import Site
from ..processing.units import DEGREE, iso_time
from .store import Store
from .store.codec import from_json

_AXES = ("east", "north", "height")
_MOST_SHEET_ROWS = 1_048_575
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_READING = (
    "epoch", "time", "station", "point", "face", "direction_deg", "zenith_deg", "distance_m", "seconds",
    "instrument_ppm", "instrument_constant_m", "instrument_height_m", "target_height_m", "flaw",
    "temperature_c", "pressure_hpa", "humidity_percent", "east_m", "north_m", "height_m",
    "level_from", "rise_m",
)  # fmt: skip


def reading_rows(store: Store, number: int | None, cycle_id: int) -> Iterator[Document]:
    cycle = store.record.cycle(store.record.row(cycle_id))
    for one in cycle.rounds:
        head = dict.fromkeys(_READING) | {
            "epoch": number,
            "time": iso_time(cycle.time),
            "station": one.station,
        }
        head |= {key: value for key, value in vars(one.weather).items() if key in head} if one.weather else {}
        for reading in one.readings:
            values = (
                reading.point, 1 + (reading.zenith > math.pi), round(reading.direction / DEGREE, 9),
                round(reading.zenith / DEGREE, 9), reading.distance, reading.seconds, reading.instrument_ppm,
                reading.instrument_constant, one.instrument_height, reading.target_height, reading.flaw,
            )  # fmt: skip
            yield head | dict(zip(_READING[3:], values, strict=False))
        for fix in one.coordinates + one.fixes:
            yield head | {"point": fix.point} | _parts("{}_m", list(fix.position))
        for level in one.levels:
            yield head | {"level_from": level.start, "point": level.end, "rise_m": level.rise}


def _parts(pattern: str, values: list | None, count: int = 3) -> Document:
    return dict(zip(map(pattern.format, _AXES[:count]), values or [None] * count, strict=False))


def _sigmas(pattern: str, covariance: list | None, count: int = 3) -> Document:
    variances = [row[place] for place, row in enumerate(covariance or ())]
    return _parts(pattern, [one and round(math.sqrt(max(one, 0)), 4) for one in variances], count)


def _point(entry: Document) -> Document:
    return {
        "status": entry["status"],
        **_parts("{}_m", entry["position_m"]),
        **_parts("d_{}_mm", entry["displacement_mm"]),
        **_sigmas("sigma_{}_mm", entry["displacement_cov_mm2"]),
        **{key: entry.get(key) for key in ("significant", "detectable_mm", "stable", "reason")},
        **_parts("velocity_{}_mm_per_day", entry["velocity_mm_per_day"]),
    }


def _tower(entry: Document) -> Document:
    row: Document = {}
    for name in ("tilt", "tilt_change", "full_tilt", "daily_mean_tilt_change", "foundation_tilt_change"):
        row |= _parts(f"{name}_{{}}_mm", entry.get(f"{name}_mm"), 2)
        row |= _sigmas(f"{name}_sigma_{{}}_mm", entry.get(f"{name}_cov_mm2"), 2)
    return row | {key: entry.get(key) for key in ("twist_deg", "twist_change_deg", "twist_change_sigma_deg")}


_ROWS = {"points": _point, "distances": lambda entry: entry, "towers": _tower}


def result_rows(epochs: Iterable[Document], kind: str, names: Container[str] | None) -> Iterator[Document]:
    for epoch in epochs:
        for name, entry in epoch[kind].items():
            if names is None or name in names:
                yield {"epoch": epoch["epoch"], "time": epoch["time"], kind[:-1]: name} | _ROWS[kind](entry)


@dataclass(frozen=True)
class Selection:
    what: str | None = None  # points, distances, towers or readings; none for the format's usual
    patterns: tuple[str, ...] | None = None
    since: datetime | None = None
    until: datetime | None = None
    epoch: int | None = None


def export_to(
    settings: Settings, store: Store, selection: Selection, file_format: str, output: Path | BinaryIO
) -> int:
    """Returns how many rows it wrote. It reads one state of the store, whatever the daemon adds."""
    with store.database.snapshot():
        if selection.epoch and selection.epoch > store.results.last_number():
            raise InputError(
                f"There is no epoch {selection.epoch}; the last is {store.results.last_number()}."
            )
        what = selection.what or (None if file_format == "jsonl" else "points")
        rows = _rows(settings, store, selection, what)
        if isinstance(output, Path) and file_format == "xlsx":
            return write_xlsx(rows, output, what or "points")
        text = (
            _gama(settings, store, selection.epoch or store.results.last_number())
            if file_format == "gama"
            else None
        )
        try:
            file = output.open("wb") if isinstance(output, Path) else nullcontext(output)
        except OSError as error:
            raise InputError(f"{output}: {error.strerror}. Name a file that can be written.") from None
        with file as stream:
            if text:
                return int(bool(stream.write(text.encode())))
            return (
                write_csv(rows, stream, marked=isinstance(output, Path))
                if file_format == "csv"
                else write_json_lines(rows, stream)
            )


def _rows(settings: Settings, store: Store, selection: Selection, what: str | None) -> Iterator[Document]:
    names = None
    if selection.patterns:
        known = settings.names(what if what in ("distances", "towers") else "points")
        for pattern in (one for one in selection.patterns if not matching((one,), known)):
            raise InputError(f'--points "{pattern}" matches nothing. {suggestion(pattern, known)}')
        names = set(matching(selection.patterns, known))
    chosen = [
        one
        for one in store.results.between(selection.since, selection.until)
        if selection.epoch in (None, one[0])
    ]
    if what == "readings":
        readings = (row for number, cycle in chosen for row in reading_rows(store, number, cycle))
        return (row for row in readings if names is None or row["point"] in names)
    epochs = filter(None, (store.results.epoch(number) for number, _ in chosen))
    if what:
        return result_rows(epochs, what, names)
    return (
        one | {"points": {name: one["points"][name] for name in one["points"] if name in names}}
        if names
        else one
        for one in epochs
    )


def _gama(settings: Settings, store: Store, number: int) -> str:
    """Reduced with the settings that made the epoch, which may since have changed."""
    from ..drivers.files.gama_writer import gama_text

    epoch, cycle_id = store.results.epoch(number), store.results.cycle_of(number)
    if not (epoch and cycle_id):
        raise JobError("Nothing has been measured yet. Run plumbwatch measure first.")
    record = store.record.settings(epoch["settings"])
    site = from_json(Site, record.encode()) if record else settings.site
    return gama_text(site, store.record.cycle(store.record.row(cycle_id)), epoch)


def write_json_lines(rows: Iterable[Document], file: BinaryIO) -> int:
    return sum(bool(file.write(orjson.dumps(row, option=orjson.OPT_APPEND_NEWLINE))) for row in rows)


def write_csv(rows: Iterable[Document], file: BinaryIO, *, marked: bool) -> int:
    """`marked` starts it with the mark by which a spreadsheet knows UTF-8."""
    text, count = io.TextIOWrapper(file, "utf-8-sig" if marked else "utf-8", newline=""), 0
    writer = csv.writer(text)
    for count, row in enumerate(rows, 1):
        if count == 1:
            writer.writerow(row)
        # A spreadsheet would run a name such as =1+1; the apostrophe keeps it text.
        writer.writerow(
            f"'{one}" if isinstance(one, str) and one.startswith(_FORMULA_STARTS) else one
            for one in row.values()
        )
    text.detach()
    return count


def _sheet_time(time: str) -> datetime:
    """A sheet knows no zones, so it stays in UTC."""
    return datetime.fromisoformat(time).replace(tzinfo=None)


def write_xlsx(rows: Iterable[Document], path: Path, title: str) -> int:
    """A table too long for one sheet goes on in the next."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book, count = openpyxl.Workbook(write_only=True), 0
    sheet = book.create_sheet(title)

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("?", value))
        text.data_type = "s"  # or one that starts with = would become a formula
        return text

    for count, row in enumerate(rows, 1):
        if count % _MOST_SHEET_ROWS == 1:
            sheet = sheet if count == 1 else book.create_sheet(title)
            sheet.append(list(row))
        sheet.append([cell(_sheet_time(value) if key == "time" else value) for key, value in row.items()])
    try:
        book.save(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name a file that can be written.") from None
    return count
