"""The arguments that several commands share."""

import getpass
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Argument, Option

from ...processing.errors import InputError, JobError, PlumbwatchError

if TYPE_CHECKING:
    from ...config.settings import Settings
    from ...config.table import TableOptions
    from ...drivers.trace import Trace
    from ..store import Store

Value = TypeVar("Value")

Site = Annotated[Path, Argument(metavar="SITE", help="The site file, or its folder.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
TracePath = Annotated[Path | None, Option("--trace", metavar="FILE", help="Write a wire log there.")]
Node = Annotated[str | None, Option(metavar="NAME", help="Act as this field node.")]
By = Annotated[str | None, Option(metavar="NAME", help="Who does it; by default your login.")]
Comment = Annotated[str | None, Option(metavar="TEXT", help="Kept with the alarm.")]
Rule = Annotated[str, Option(metavar="PATTERN", help="Only the alarms of this rule.")]
Since = Annotated[str | None, Option(metavar="TIME", help="From then on: 2026-05-04, or 7d for a week ago.")]
Until = Annotated[str | None, Option(metavar="TIME", help="Up to then; a date includes its day.")]
Report = Annotated[
    Path | None,
    Option(
        metavar="FILE.html", callback=lambda path: html_file(path), help="Also write a report with drawings."
    ),
]
Xy = Annotated[str | None, Option(metavar="en|ne", help="Whether X is east (en) or north (ne).")]
Angles = Annotated[
    str | None,
    Option(metavar="deg|gon|rad|dms", help="The unit of plain angles; dms reads 12.3456 as 12°34'56\"."),
]
Columns = Annotated[
    str | None, Option(metavar="A,B,...", help="The columns of a file that has no headings; - skips one.")
]


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Names the file in an error from code that never saw it."""
    try:
        yield
    except PlumbwatchError as error:
        kind = InputError if isinstance(error, InputError) else JobError
        raise kind(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None


def parsed(option: str, parse: Callable[..., Value], *arguments: object) -> Value:
    from ...config.cells import CellError

    try:
        return parse(*arguments)
    except CellError as error:
        raise InputError(f"{option} {error}") from None


def moment(option: str, text: str | None) -> datetime | None:
    from ...config.cells import parse_moment

    return parsed(option, parse_moment, text, datetime.now(UTC), option == "--until") if text else None


def one_of(option: str, word: str | None, choices: tuple[str, ...]) -> str | None:
    if word is not None and word not in choices:
        raise InputError(f'{option} "{word}" is not known. Use one of: {", ".join(choices)}.')
    return word


def words_of(lists: list[str] | None) -> list[str]:
    """From an option that may be repeated, and may hold several between commas."""
    return [word.strip() for some in lists or () for word in some.split(",") if word.strip()]


def html_file(path: Path | None) -> Path | None:
    """So that a slip cannot write a report over the readings."""
    if path and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is a web page, which prints to PDF. End its name with .html.")
    return path


def numbers(option: str, text: str, count: int) -> list[float]:
    """Positive ones, between commas."""
    try:
        values = [float(word) for word in text.split(",")]
    except ValueError:
        values = []
    if len(values) != count or not all(1e-9 < value < 1e9 for value in values):
        raise InputError(f'{option} "{text}" must be {count} numbers above zero, between commas.')
    return values


def table_options(
    xy: str | None = None, angles: str | None = None, columns: str | None = None, dates: str | None = None,
    timezone: str | None = None,
) -> "TableOptions":  # fmt: skip
    from ...config.cells import parse_zone
    from ...config.table import TableOptions

    return TableOptions(
        one_of("--xy", xy, ("en", "ne")),
        one_of("--angles", angles, ("deg", "gon", "rad", "dms")),
        one_of("--dates", dates, ("dmy", "mdy")),
        parsed("--timezone", parse_zone, timezone) if timezone else None,
        tuple(word.strip() for word in columns.split(",")) if columns else (),
    )


def operator(by: str | None) -> str:
    try:
        return getpass.getuser() if by is None else by
    except (OSError, KeyError):
        raise InputError("Your login is not known. Say who you are with --by.") from None


def trace_to(path: Path | None) -> "Trace | None":
    from ...drivers.trace import Trace

    return Trace(path).start() if path else None


def site_and_store(path: Path) -> "tuple[Settings, Store]":
    """For the commands that work beside a running daemon."""
    from ..opening import open_site
    from ..store.backup import open_existing

    settings = open_site(path)
    return settings, open_existing(settings)
