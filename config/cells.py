"""Numbers, angles, times and names as people really write them. Nothing ambiguous is guessed."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from ..processing.units import DEGREE, GON

LONGEST_NAME = 100
LARGEST_NUMBER = 1e9

LENGTH_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "usft": 1200 / 3937}
ANGLE_UNITS = {"deg": DEGREE, "gon": GON, "rad": 1.0, "mil": math.tau / 6400}
PRESSURE_UNITS = {"hpa": 1.0, "kpa": 10.0, "pa": 0.01, "mmhg": 1.333224, "inhg": 33.86389}
PACKED = "dms"  # 123.4530 for 123° 45' 30"

_GROUPING = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", re.ASCII),
}
_SEXAGESIMAL = re.compile(
    r"([+-]?)(\d{1,3})\s*[-:°ºd ]\s*(\d{1,2})\s*(?:[-:'′’m "
    r"]\s*(?:(\d{1,2}(?:[.,]\d*)?)\s*(?:\"|″|”|''|s)?)?)?"
)
_WITH_UNIT = re.compile(r"(.*\d)\s*(°|deg|gon|grad|g|rad)")
_SUFFIXES = {"°": "deg", "g": "gon", "grad": "gon"}
_NUMERIC_DATE = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{2}|\d{4})(?!\d)")
_DURATION = re.compile(r"(\d+(?:\.\d+)?)\s*(ms|s|sec|min|h|hours?|d|days?|w|weeks?)")
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}


class CellError(ValueError):
    """What is wrong with a value and how to mend it; whoever catches it adds the place."""


def quoted(text: object) -> str:
    text = "".join(letter if letter.isprintable() else "?" for letter in str(text)[:41])
    return f'"{text[:40]}…"' if len(text) > 40 else f'"{text}"'


def checked_name(name: str) -> str:
    """A name that every output can carry unchanged."""
    name = unicodedata.normalize("NFC", name.strip())
    if not name:
        raise CellError("is empty. Give it a name.")
    if len(name) > LONGEST_NAME:
        raise CellError(f"{quoted(name)} is longer than {LONGEST_NAME} characters. Shorten it.")
    if "\\" in name or any(unicodedata.category(one) in ("Cc", "Cs", "Cn", "Zl", "Zp") for one in name):
        raise CellError(f"{quoted(name)} holds a backslash or a control character. Take it out.")
    return name


@dataclass(frozen=True)
class NumberStyle:
    """What a file's clear numbers say about those such as 1,234 that could be read two ways."""

    decimal: str | None = None
    groups: bool = False

    @classmethod
    def of(cls, cells: Iterable[str]) -> "NumberStyle":
        decimals, groups = set(), False
        for cell in cells:
            cell = _GROUPING.sub("", cell.strip())
            grouped_by = [mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(cell)]
            if _PLAIN.fullmatch(cell):
                decimals |= set() if grouped_by else set(cell) & set(".,")
            elif grouped_by:
                decimals, groups = decimals | set(".,") - set(grouped_by), True
        return cls(decimals.pop() if len(decimals) == 1 else None, groups)

    def number(self, cell: str) -> float:
        text = _GROUPING.sub("", cell.strip().replace("\u2212", "-"))
        grouped_by = next((mark for mark, one in _GROUPED.items() if one.fullmatch(text)), None)
        if grouped_by and (not _PLAIN.fullmatch(text) or self.decimal not in (None, grouped_by)):
            if _PLAIN.fullmatch(text) and not self.groups:
                raise CellError(
                    f"{quoted(cell)} could be a decimal or thousands, "
                    f'since other numbers here use "{self.decimal}". '
                    "Use one decimal mark throughout."
                )
            text = text.replace(grouped_by, "")
        if not _PLAIN.fullmatch(text):
            raise CellError(f"{quoted(cell)} is not a number. Write 12.5 or 12,5.")
        if not abs(value := float(text.replace(",", "."))) < LARGEST_NUMBER:
            raise CellError(f"{quoted(cell)} is beyond the limit of {LARGEST_NUMBER:g}. Check its unit.")
        return value


def parse_angle(cell: str | float, unit: str | None, style: NumberStyle, option: str) -> float:
    """`option` is how the user can give the unit, should the value not show it."""
    if isinstance(cell, str):
        cell = cell.strip().lower()
        if match := _SEXAGESIMAL.fullmatch(cell):
            sign, *parts = match.groups("0")
            return _from_parts(cell, sign == "-", *(float(part.replace(",", ".")) for part in parts))
        if match := _WITH_UNIT.fullmatch(cell):
            cell, unit = match[1], _SUFFIXES.get(match[2], match[2])
    value = style.number(cell) if isinstance(cell, str) else cell
    if unit is None:
        raise CellError(f"{quoted(cell)} could be degrees or gon. Say which with {option}.")
    if unit == PACKED:
        degrees, rest = divmod(round(abs(value) * 1e8), 10**8)
        return _from_parts(cell, value < 0, degrees, rest // 10**6, rest % 10**6 / 1e4)
    if abs(angle := value * ANGLE_UNITS[unit]) > math.tau * 1.0001:
        raise CellError(f"{quoted(cell)} is more than a full circle in {unit}. Check the unit.")
    return angle


def _from_parts(cell: object, negative: bool, degrees: float, minutes: float, seconds: float) -> float:
    if degrees > 360 or minutes >= 60 or seconds > 60:
        raise CellError(f"{quoted(cell)} is no angle in degrees, minutes and seconds. Correct it.")
    return (-1 if negative else 1) * (degrees + minutes / 60 + seconds / 3600) * DEGREE


def parse_duration(text: object) -> float:
    """Seconds, from "30 s", "5 min", "1 h 30 min" or "7d"."""
    if not isinstance(text, str) or not text.strip() or _DURATION.sub("", text.lower()).strip():
        raise CellError(f'{quoted(text)} is not a duration. Write it like "30 s", "5 min", "2 h" or "7 d".')
    terms = _DURATION.findall(text.lower())
    seconds = sum(float(count) * _SECONDS[unit if unit == "ms" else unit[0]] for count, unit in terms)
    if not 0 < seconds < 100 * 365 * 86_400:
        raise CellError(f"{quoted(text)} must be more than zero and less than 100 years.")
    return seconds


def parse_moment(text: str, now: datetime, is_end: bool = False) -> datetime:
    """A time in ISO 8601, in UTC unless it says otherwise; or how long ago, such as "7d"."""
    try:
        moment = datetime.fromisoformat(text.strip())
        if is_end and len(text.strip()) <= len("2026-05-04"):
            moment += timedelta(days=1, milliseconds=-1)
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        if not _DURATION.match(text.strip().lower()):
            raise CellError(
                f"{quoted(text)} is no time. Write it like 2026-05-04, 2026-05-04T10:30 or 7d."
            ) from None
    return now - timedelta(seconds=parse_duration(text))


def parse_zone(name: str) -> tzinfo:
    if name.upper() in ("UTC", "Z"):
        return UTC
    try:
        if re.fullmatch(r"[+-]\d\d:?\d\d", name):
            return datetime.fromisoformat(f"2000-01-01T00:00{name}").tzinfo or UTC
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise CellError(f"{quoted(name)} is no time zone. Write UTC, +03:00 or Europe/Prague.") from None


def date_order(cell: str) -> str | None:
    """Day first ("dmy") or month first ("mdy"), if this date can be read in only one way."""
    if not (match := _NUMERIC_DATE.match(cell.strip())) or _may_start_with_year(match):
        return None
    return "dmy" if int(match[1]) > 12 else "mdy" if int(match[3]) > 12 else None


def _may_start_with_year(date: re.Match[str]) -> bool:
    return date[2] == "-" and len(date[4]) == 2


def parse_time(cell: str, zone: tzinfo | None, order: str | None) -> datetime:
    time = _wall_time(cell.strip(), order)
    if not 1971 <= time.year < 2200:
        raise CellError(f"{quoted(cell)} is not between 1971 and 2200. Correct the year.")
    if time.tzinfo is None:
        if zone is None:
            raise CellError(f"{quoted(cell)} has no time zone. Give one with --timezone, such as UTC.")
        time = time.replace(tzinfo=zone)
        if time.utcoffset() != time.replace(fold=1).utcoffset():
            raise CellError(
                f"{quoted(cell)} falls in the change of daylight saving, and comes twice or never. "
                "Add its offset, or give a fixed one with --timezone, such as +01:00."
            )
    return time.astimezone(UTC)


def _wall_time(cell: str, order: str | None) -> datetime:
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        from dateutil import parser
    # dateutil would read UTC+3 as POSIX does: three hours behind.
    cell = re.sub(r"(?i)\s*(?:UTC|GMT)\s*(?=[+-]\d)", " ", cell)

    cell = cell if len(cell) < 80 else cell[:80] + "…"
    numeric = _NUMERIC_DATE.match(cell)
    if numeric and not order and _may_start_with_year(numeric):
        raise CellError(f"{quoted(cell)} could start with its year. Write all four digits, or give --dates.")
    order = order or date_order(cell) or ("dmy" if numeric and numeric[2] == "." else None)
    if numeric and not order and int(numeric[1]) != int(numeric[3]):
        raise CellError(
            f"{quoted(cell)} could have the day or the month first. Say which with --dates dmy or mdy."
        )
    if numeric and order and date_order(cell) not in (None, order):
        raise CellError(f"{quoted(cell)} is not in the order {order} of the other dates. Correct it.")

    def zone_named(name: str | None, offset: int | None) -> int | None:
        if name and offset is None:
            raise CellError(f"{quoted(cell)} has the zone {name}, which can mean several. Write its offset.")
        return offset

    try:
        # Two defaults that differ in everything show whether any part of the date was left out.
        one, other = (
            parser.parse(cell, default=default, dayfirst=bool(numeric) and order != "mdy", tzinfos=zone_named)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 2))  # noqa: DTZ001
        )
        if one == other and abs(one.utcoffset() or timedelta()) < timedelta(hours=24):
            return one
    except CellError:
        raise
    except (ValueError, ArithmeticError):
        pass
    raise CellError(f"{quoted(cell)} is not a date and time. Write it like 2026-05-04 10:30:00.")
