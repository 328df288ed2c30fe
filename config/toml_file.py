"""Reads a TOML file into a model, and says of each mistake where it is and what to do."""

import re
import tomllib
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ..processing.errors import InputError, suggestion
from .cells import quoted
from .text import read_text

MOST_MIB = 4
_MOST_COMPLAINTS = 12

Model = TypeVar("Model", bound=BaseModel)
Place = tuple[str | int, ...]
Complaint = tuple[Place, str]

_HEADER = re.compile(r"\s*(\[\[?)\s*([\w.\- ]+?)\s*\]")
_KEY = re.compile(r"""\s*["']?([^\s="'.#]+)["']?\s*[.=]""")
_WANTED = {
    "float_type": "a number, without quotes",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "tuple_type": "a list in square brackets; a repeated table has double ones, like [[station]]",
    "model_type": "a table, under a heading in single square brackets",
    "finite_number": "a finite number",
}


class TomlFile(Generic[Model]):
    def __init__(self, path: Path, model: type[Model]) -> None:
        if path.suffix.lower() in (".csv", ".xlsx", ".gkf", ".sqlite"):
            raise InputError(f"{path}: not a site file. Give the site.toml, or its folder.")
        self.path, self._text = path, read_text(path, MOST_MIB)
        try:
            self.content = model.model_validate(tomllib.loads(self._text))
        except ValidationError as error:
            complaints = [_complaint(model, details) for details in error.errors()]
            raise self.error(complaints) from None
        except (ValueError, RecursionError) as error:
            cause, line = re.match(r"(.*?)(?: \(at (?:line (\d+))?.*)?$", str(error), re.S).groups()  # pyright: ignore[reportOptionalMemberAccess]
            line = line or self._text.rstrip().count("\n") + 1
            raise InputError(
                f"{path}, line {line}: not valid TOML ({cause[:80]}). Put text in straight quotes, "
                "write numbers with a decimal point, and give each key once."
            ) from None

    def error(self, complaints: list[Complaint]) -> InputError:
        lines = dict(self._places())
        messages = []
        for place, message in complaints[:_MOST_COMPLAINTS]:
            line = next(
                (lines[place[:size]] for size in range(len(place), 0, -1) if place[:size] in lines), None
            )
            key = ".".join(str(part)[:40] for part in place if isinstance(part, str))
            messages.append(f"{self.path}{f', line {line}' if line else ''}: {key} {message}")
        return InputError("\n".join(dict.fromkeys(messages)))

    def _places(self) -> Iterator[tuple[Place, int]]:
        """The line of each table and key; tomllib keeps none."""
        table: Place = ()
        counts: dict[Place, int] = {}
        for number, line in enumerate(self._text.split("\n"), 1):
            if header := _HEADER.match(line):
                table, names = (), [name.strip() for name in header[2].split(".")]
                for depth, name in enumerate(names, 1):
                    table = (*table, name)
                    if depth == len(names) and header[1] == "[[":
                        counts[table] = counts.get(table, -1) + 1
                        yield from [] if counts[table] else [(table, number)]
                    table = (*table, counts[table]) if table in counts else table
                yield table, number
            elif key := _KEY.match(line):
                yield (*table, key[1]), number


def _complaint(model: type[BaseModel], details: ErrorDetails) -> Complaint:
    place, kind, context = details["loc"], details["type"], details.get("ctx", {})
    if kind == "extra_forbidden":
        return (place, f"is not a known key. {suggestion(str(place[-1])[:40], _keys(model, place[:-1]))}")
    if kind == "missing":
        return place, "has too few values." if isinstance(place[-1], int) else "is missing. Add it."
    if kind == "value_error":
        return place, str(context["error"])
    if kind in ("literal_error", "enum"):
        choices = re.findall(r"'?([\w.\-]+)'?(?:,| or|$)", context["expected"])
        return (
            place,
            f"{quoted(details['input'])} is not known. {suggestion(str(details['input'])[:40], choices)}",
        )
    if kind in _WANTED:
        return place, f"must be {_WANTED[kind]}."
    return place, re.sub(r"^\w+ should", "must", details["msg"]).replace(" after validation", "") + "."


def _keys(model: type[BaseModel], place: Place) -> list[str]:
    for part in place:
        if isinstance(part, str):
            fields = {field.alias or name: field for name, field in model.model_fields.items()}
            model = next(_models_in(fields[part].annotation))
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
