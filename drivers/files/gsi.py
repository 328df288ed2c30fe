"""Reads Leica GSI-8 and GSI-16."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from ...config.cells import CellError, checked_name, quoted
from ...config.sheets import Sheet
from ...processing.errors import InputError
from ...processing.rounds import Reading, Round
from ...processing.units import DEGREE, GON

MOST_MIB = 256
MOST_READINGS = 100_000  # from one set-up

_FOOT = 0.3048
_LENGTHS = {"0": 1e-3, ".": 1e-3, "1": 1e-3 * _FOOT, "6": 1e-4, "7": 1e-4 * _FOOT, "8": 1e-5}
_ANGLES = {"2": 1e-5 * GON, "3": 1e-5 * DEGREE, "5": 1e-4 * math.tau / 6400}
_WORD = {size: re.compile(rf"(\d\d[\d.]{{4}})([+-])(.{{{size}}})(?: +|$)") for size in (8, 16)}
_STATION_CODES = ("2", "21")  # the code blocks by which operators commonly start a set-up


@dataclass(frozen=True)
class Block:
    """One line: by word index, the unit digit, the sign and the data."""

    path: Path
    line: int
    words: dict[int, tuple[str, str, str]]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}")

    def text(self, index: int) -> str:
        return self.words[index][2].strip().lstrip("0") or "0"

    def name(self, index: int) -> str:
        try:
            return checked_name(self.text(index))
        except CellError as error:
            raise self.error(f"the name {error}") from None

    def _digits(self, index: int) -> tuple[str, int] | None:
        if index not in self.words or (
            not self.words[index][2].strip("0-. ") and "-" in self.words[index][2]
        ):
            return None  # dashes stand for a value that was not measured
        unit, sign, data = self.words[index]
        if not (data.isascii() and data.isdigit()):
            raise self.error(
                f"word {index} holds {quoted(data)}, which is not a number. Export the file again."
            )
        return unit, int(sign + data)

    def length(self, index: int) -> float | None:
        if not (found := self._digits(index)):
            return None
        if found[0] not in _LENGTHS or abs(found[1]) * _LENGTHS[found[0]] > 1e8:
            raise self.error(
                f"word {index} is no length, by its unit {found[0]} or its size. Export it again."
            )
        return found[1] * _LENGTHS[found[0]]

    def angle(self, index: int) -> float | None:
        if not (found := self._digits(index)):
            return None
        unit, count = found
        angle = count * _ANGLES.get(unit, math.nan)
        if unit == "4":
            degrees, minutes, tenths = (abs(count) // 100_000, abs(count) // 1000 % 100, abs(count) % 1000)
            if minutes < 60 and tenths <= 600:
                angle = math.copysign(degrees + minutes / 60 + tenths / 36_000, count) * DEGREE
        if not abs(angle) <= math.tau * 1.0001:
            raise self.error(f"word {index} is no angle, by its unit {unit} or its size. Export it again.")
        return angle


def is_gsi(path: Path) -> bool:
    sheet = Sheet(path, MOST_MIB * 2)
    first = "" if sheet.is_workbook else next((line for line in sheet.text_lines() if line.strip()), "")
    return bool(re.match(r"\s*\*?\d\d[\d.]{4}[+-]", first))


def gsi_blocks(path: Path) -> Iterator[Block]:
    for number, line in enumerate(Sheet(path, MOST_MIB).text_lines(), 1):
        if not (line := line.strip()):
            continue
        pattern, position, words = _WORD[16 if line[0] == "*" else 8], int(line[0] == "*"), {}
        while position < len(line):
            if not (word := pattern.match(line, position)):
                raise InputError(
                    f"{path}, line {number}: {quoted(line[position : position + 24])} is no GSI word. "
                    "The file may be cut short; export it again."
                )
            head = word[1]
            # Words 11 and 41 carry a block number where others have a third digit.
            index = int(head[:3] if head[2] != "." and head[:2] not in ("11", "41") else head[:2])
            words[index], position = (head[5], word[2], word[3]), word.end()
        yield Block(path, number, words)


def gsi_rounds(
    path: Path, time: datetime, station: str | None = None, known: Iterable[str] = ()
) -> Iterator[Round]:
    """A round for each set-up. `station` names the one that the file does not.

    GSI pads names with zeros, so only the `known` names can show that 7 is called 007.
    """
    spelled = {name.lstrip("0") or "0": name for name in sorted(known, key=len, reverse=True)}
    setup, readings, target_height = Round(station or "", time), list[Reading](), 0.0
    for block in gsi_blocks(path):
        if started := _station_of(block):
            if readings:
                yield replace(setup, readings=tuple(readings))
            setup, readings = (
                Round(spelled.get(started[0], started[0]), time, instrument_height=started[1]),
                [],
            )
            continue
        direction, zenith, distance = block.angle(21), block.angle(22), block.length(31)
        target_height = height if (height := block.length(87)) is not None else target_height
        if (height := block.length(88)) is not None and height != setup.instrument_height:
            if readings:  # the instrument was set up again
                yield replace(setup, readings=tuple(readings))
            setup, readings = replace(setup, instrument_height=height), []
        if direction is None or zenith is None or 11 not in block.words:
            continue
        if not setup.station:
            raise block.error("no station is named before this sight. Name it with --station.")
        if len(readings) == MOST_READINGS:
            raise block.error(f"more than {MOST_READINGS:,} sights from one set-up. Split the file.")
        if distance is None and (level := block.length(32)) and abs(math.sin(zenith)) > 0.01:
            distance = level / abs(math.sin(zenith))
        flaw = None if distance and distance > 0 else "it has no distance"
        # GSI distances already hold the ppm and the constant of word 51.
        name = block.name(11)
        reading = Reading(spelled.get(name, name), direction % math.tau, zenith % math.tau, distance or 0.0)
        readings.append(reading._replace(target_height=target_height, flaw=flaw))
    if readings:
        yield replace(setup, readings=tuple(readings))


def _station_of(block: Block) -> tuple[str, float] | None:
    """The name and the instrument height, if this block starts a set-up."""
    words = block.words
    if 41 in words and 42 in words and block.text(41) in _STATION_CODES:
        return block.name(42), block.length(43) or 0.0
    if 11 in words and 84 in words and 22 not in words:
        return block.name(11), block.length(88) or 0.0
    return None
