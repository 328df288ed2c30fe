"""The kinds of value in our TOML files."""

import os
import re
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time
from enum import IntEnum, StrEnum
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from ..processing.errors import InputError
from .cells import LARGEST_NUMBER, CellError, checked_name, parse_duration, quoted


class Section(BaseModel):
    """A table of the file. Unknown keys are refused, since a misspelt limit would be no limit."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class Level(IntEnum):
    NOTICE = 1
    WARNING = 2
    CRITICAL = 3

    def __str__(self) -> str:
        return self.name.lower()


class Cause(StrEnum):
    OBJECT = "object"
    REFERENCE = "reference"
    STATION = "station"
    VISIBILITY = "visibility"
    SYSTEM = "system"


@dataclass(frozen=True)
class Secret:
    """Written out, or better as `env:NAME` or `file:PATH`. It is read only when it is needed."""

    source: str = field(repr=False)

    def reveal(self, folder: Path) -> str:
        kind, _, where = self.source.partition(":")
        if kind == "env":
            if not (value := os.environ.get(where, "").strip()):
                raise InputError(f"The environment variable {where} is not set. Set it to the secret.")
            return value
        if kind == "file":
            try:
                return (folder / os.path.expandvars(where)).read_text(encoding="utf-8-sig").strip()
            except (OSError, UnicodeError):
                raise InputError(
                    f"The secret's file {where} cannot be read. Check its name and rights."
                ) from None
        return self.source


def _secret(value: object) -> Secret:
    if not isinstance(value, str) or not value.strip():
        raise CellError('must be text, such as "env:NAME" or "file:PATH".')
    return Secret(value.strip())


def _level(value: object) -> Level:
    if not isinstance(value, str) or value.upper() not in Level.__members__:
        raise CellError(f'{quoted(value)} is no level. Write "notice", "warning" or "critical".')
    return Level[value.upper()]


def _time_of_day(value: object) -> time:
    if isinstance(value, time):
        return value
    if not (match := re.fullmatch(r"\s*([01]?\d|2[0-4]):([0-5]\d)\s*", str(value))):
        raise CellError(f'{quoted(value)} is no time of day. Write it like "07:30", in UTC.')
    return time(int(match[1]) % 24, int(match[2]))


def _window(value: object) -> tuple[time, time]:
    if not isinstance(value, str) or value.count("-") != 1:
        raise CellError(f'{quoted(value)} is no time window. Write it like "06:00-18:00", in UTC.')
    start, end = value.split("-")
    return _time_of_day(start), _time_of_day(end)


def _moment(value: object) -> datetime:
    try:
        moment = datetime.fromisoformat(value.isoformat() if isinstance(value, date) else str(value))
    except ValueError:
        raise CellError(f"{quoted(value)} is no date. Write it like 2026-05-04.") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def host_and_port(value: str) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{value}")
        if parts.hostname and parts.port is not None:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise CellError(f'{quoted(value)} is no address. Write it like "127.0.0.1:8080".')


def _address(value: str) -> str:
    host_and_port(value)
    return value


def url_of(*schemes: str) -> AfterValidator:
    def check(value: str) -> str:
        try:
            parts = urlsplit(value)
            if parts.scheme in schemes and parts.hostname and parts.port != 0:
                return value
        except ValueError:
            pass
        # The value is not repeated, since it may hold a password.
        raise CellError(f'is no such address. Write it like "{schemes[0]}://host:port".')

    return AfterValidator(check)


def checked_port(value: str) -> str:
    if "://" in value:
        try:
            parts = urlsplit(value)
            sound = parts.scheme in ("socket", "rfc2217") and parts.hostname and parts.port
        except ValueError:
            sound = False
    else:
        sound = value.strip() and value.isprintable()
    if not sound:
        raise CellError(
            f'{quoted(value)} is no port. Write "/dev/ttyUSB0", "socket://host:port" or "rfc2217://host:port".'
        )
    return value


def _path(value: str) -> str:
    if not value.strip() or not value.isprintable():
        raise CellError(f"{quoted(value)} is no file name. Correct it.")
    return value


def _as_text(value: Any) -> Any:
    """Point 101 may be written without quotes."""
    return str(value) if type(value) is int else value


Name = Annotated[str, BeforeValidator(_as_text), AfterValidator(checked_name)]
Number = Annotated[float, Field(strict=True, gt=-LARGEST_NUMBER, lt=LARGEST_NUMBER)]
Positive = Annotated[float, Field(strict=True, ge=1e-6, lt=LARGEST_NUMBER)]
NotNegative = Annotated[float, Field(strict=True, ge=0, lt=LARGEST_NUMBER)]
Count = Annotated[int, Field(strict=True, ge=1, le=1000)]
Duration = Annotated[float, BeforeValidator(parse_duration)]
SecretText = Annotated[Secret, PlainValidator(_secret)]
LevelName = Annotated[Level, PlainValidator(_level)]
TimeOfDay = Annotated[time, PlainValidator(_time_of_day)]
Window = Annotated[tuple[time, time], PlainValidator(_window)]
Moment = Annotated[datetime, PlainValidator(_moment)]
Address = Annotated[str, AfterValidator(_address)]
Port = Annotated[str, AfterValidator(checked_port)]
PathText = Annotated[str, AfterValidator(_path)]
Position = tuple[Number, Number, Number]
