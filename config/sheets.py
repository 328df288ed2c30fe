"""A table's file as rows of cells, read as a stream: delimited text, or the first sheet of an xlsx."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, time
from pathlib import Path

from ..processing.errors import InputError
from .text import MIB, encoding_of, refuse_larger

SPACES = " "
DELIMITERS = ("\t", ";", ",", "|", SPACES)
LONGEST_LINE = 20_000
_MOST_COLUMNS = 200

Cell = str | float
Line = tuple[int, list[Cell]]  # with its number


class Sheet:
    def __init__(self, path: Path, most_mib: int) -> None:
        self.path, self._most_mib = path, most_mib
        refuse_larger(path, most_mib)
        with path.open("rb") as file:
            head = file.read(4 * MIB)
        if head.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path}: an old Excel file, or a locked one. Save it as xlsx or CSV.")
        self.is_workbook = head.startswith(b"PK\x03\x04")
        self._encoding = encoding_of(head)

    def lines(self, delimiter: str) -> Iterator[Line]:
        """The lines that hold anything, with their cells stripped."""
        for number, written in self._workbook() if self.is_workbook else self._delimited(delimiter):
            cells: list[Cell] = [cell.strip() if isinstance(cell, str) else cell for cell in written]
            while cells and cells[-1] == "":
                cells.pop()
            if cells:
                yield number, cells

    def text_lines(self) -> Iterator[str]:
        number = 0
        try:
            with self.path.open(encoding=self._encoding) as file:
                while line := file.readline(LONGEST_LINE + 1):
                    number += 1
                    if "\0" in line:
                        raise InputError(f"{self.path}, line {number}: not text. Save it as text in UTF-8.")
                    if len(line) > LONGEST_LINE:
                        raise InputError(
                            f"{self.path}, line {number}: longer than the limit of {LONGEST_LINE:,} "
                            "characters. Put each row on a line of its own."
                        )
                    yield line.replace("\ufeff", "").replace("\x1a", "")
        except UnicodeError:
            raise InputError(
                f"{self.path}, after line {number}: not valid {self._encoding} text. Save it as UTF-8."
            ) from None

    def _delimited(self, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        lines = self.text_lines()
        if delimiter == SPACES:
            lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        first = 1
        try:
            for cells in reader:
                yield first, cells
                first = reader.line_num + 1
        except csv.Error:
            raise InputError(f"{self.path}, line {first}: a quote is never closed. Close it.") from None

    def _workbook(self) -> Iterator[Line]:
        import openpyxl

        try:
            with zipfile.ZipFile(self.path) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > 4 * self._most_mib * MIB:
                raise InputError(f"{self.path}: unpacks to more than {4 * self._most_mib} MiB. Split it.")
            with warnings.catch_warnings(action="ignore"):
                book = openpyxl.load_workbook(
                    io.BytesIO(self.path.read_bytes()), read_only=True, data_only=True
                )
            sheet = book.worksheets[0]
            sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                yield number, [_cell(value) for value in row[:_MOST_COLUMNS]]
        except InputError:
            raise
        except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
            raise InputError(
                f"{self.path}: not a readable xlsx workbook ({type(error).__name__}). "
                "Save it again, or as CSV."
            ) from None


def _cell(value: object) -> Cell:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)
