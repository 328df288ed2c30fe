"""A table as people really save it gives the same result as a clean one, or a question."""

import math
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from plumbwatch.config.cells import CellError, NumberStyle, parse_angle, parse_time
from plumbwatch.config.points import read_points
from plumbwatch.config.table import Table, TableOptions
from plumbwatch.processing.errors import InputError

CLEAN = """id,role,east,north,height,constant_mm
R1,reference,1234.5,5612345.125,12.25,17.5
P2,monitored,-3.5,20.0,0.75,0
"""
EXPECTED = [("R1", "reference", 1234.5, 5612345.125, 12.25, 0.0175), ("P2", "monitored", -3.5, 20, 0.75, 0)]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.partition("\n")[2]


def read(folder, content, **options):
    (folder / "points.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    points = read_points(folder / "points.csv", **options)
    return [approx((one.name, one.role, *one.position, one.constant)) for one in points]


SAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "bare CR": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "spaces": CLEAN.replace(",", "   "),
    "grouped by spaces": SEMICOLONS.replace("5612345", "5\u00a0612\u00a0345").replace("1234,", "1 234,"),
    "grouped by points": SEMICOLONS.replace("5612345", "5.612.345").replace("1234,", "1.234,"),
    "grouped by commas": CLEAN.replace("5612345.125", '"5,612,345.125"'),
    "title, gaps and padding": "Site 4, north yard\n\n"
    + CLEAN.replace(",", " , ").replace("\n", ",,\n,,,\n"),
    "capitals": CLEAN.upper(),
    "common headings": "Point ID,Type,Easting [m],Northing (m),Elevation,Prism constant\n" + BODY,
    "units": "id,role,east_mm,north [km],height cm,constant [m]\n"
    "R1,reference,1234500,5612.345125,1225,0.0175\nP2,monitored,-3500,0.02,75,0",
    "a row of units": "id,role,east,north,height,constant_mm\n,-,mm,[km],(cm),mm\n"
    "R1,reference,1234500,5612.345125,1225,17.5\nP2,monitored,-3500,0.02,75,0",
    "columns in another order": "height,north,east,role,id,constant_mm\n"
    "12.25,5612345.125,1234.5,reference,R1,17.5\n0.75,20,-3.5,monitored,P2",
}


@pytest.mark.parametrize("how", SAVED)
def test_as_people_save_it(tmp_path, how):
    assert read(tmp_path, SAVED[how]) == EXPECTED


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Репер", "cp1251"), ("Rп1", "utf-8"), ("Brücke", "cp1252"), ("Ø1", "cp1252"), ("П1", "cp1251")],
)
def test_names_in_old_code_pages(tmp_path, name, encoding):
    assert read(tmp_path, SEMICOLONS.replace("R1", name).encode(encoding))[0] == (name, *EXPECTED[0][1:])


def test_a_row_of_units_that_contradicts_a_heading_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 2: constant is in m here, but in mm by its heading"):
        read(tmp_path, CLEAN.replace("\n", "\n,,m,m,m,m\n", 1))


def test_a_workbook_with_numbers_for_names(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Points"],
        [],
        CLEAN.split()[0].split(","),
        [101, "Reference", 1234.5, "5612345,125", 12.25],
    ):
        book.active.append(row)
    book.save(tmp_path / "points.xlsx")
    assert read(tmp_path, (tmp_path / "points.xlsx").read_bytes()) == [("101", *EXPECTED[0][1:5], 0)]


def test_x_and_y_are_never_guessed(tmp_path):
    text = CLEAN.replace("east,north", "Y,X")
    with pytest.raises(InputError, match="points_xy"):
        read(tmp_path, text)
    assert read(tmp_path, text, xy="ne") == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.75", '"12,5.0"', r'line 3: height "12,5.0" is not a number. Write 12.5 or 12,5'),
        ("0.75", "0,75", "line 3: 7 values for 6 columns"),
        ("0.75", "nan", "line 3: height"),
        ("0.75", "", "line 3: height is empty"),
        ("0.75", '"1,250"', "could be a decimal or thousands"),
        ("P2", "R1", "line 3: .* already used on line 2"),
        ("monitored", "monitorde", 'Did you mean "monitored"'),
        ("height,", "depth,", "line 1: no column for height"),
        ("constant_mm", "constnat", 'Did you mean "constant_mm"'),
        ("constant_mm", "Reflector const", "Did you mean|Use one of"),
        ("17.5", "1750", "fits no prism"),
        ("P2", "P" * 30_000, "longer than the limit"),
    ],
)
def test_a_bad_row_gives_file_and_line(tmp_path, old, new, words):
    with pytest.raises(InputError, match=f"points.csv.*{words}"):
        read(tmp_path, CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("cell", "unit"),
    [
        ("123-45-36", None), ("123°45'36\"", None), ("123 45 36,0", None), ("123:45:36", "gon"),
        ("123.76°", None), ("137,511111111g", "deg"), ("123.76", "deg"), ("123.4536", "dms"),
    ],
)  # fmt: skip
def test_angles(cell, unit):
    assert math.degrees(parse_angle(cell, unit, NumberStyle(), "--angles")) == approx(123.76, abs=1e-8)


@pytest.mark.parametrize(
    ("cell", "order"),
    [
        ("2026-03-04T06:30Z", None), ("2026-03-04 07:30:00", None), ("2026/03/04 07:30", None),
        ("04.03.2026 07:30", None), ("4/3/26 7:30", "dmy"), ("03/04/2026 7:30 AM", "mdy"),
        ("4 Mar 2026 07:30", None), ("2026-03-04 09:30 UTC+3", None), ("03.04.2026 07:30", "mdy"),
        ("March 4, 2026 09:30 +03:00", None), ("04-Mar-2026 06:30:00 UTC", None),
    ],
)  # fmt: skip
def test_dates(cell, order):
    assert parse_time(cell, ZoneInfo("Europe/Prague"), order) == datetime(2026, 3, 4, 6, 30, tzinfo=UTC)


def test_what_is_ambiguous_names_the_option_that_settles_it():
    questions = {
        "--angles": lambda: parse_angle("123.76", None, NumberStyle(), "--angles"),
        "--dates": lambda: parse_time("03/04/2026 07:30", UTC, None),
        "its year": lambda: parse_time("26-02-14 07:30", UTC, None),
        "--timezone": lambda: parse_time("2026-03-04 07:30", None, None),
        "comes twice": lambda: parse_time("2026-10-25 02:30", ZoneInfo("Europe/Prague"), None),
    }
    for option, ask in questions.items():
        with pytest.raises(CellError, match=option):
            ask()


def test_one_clear_date_settles_the_others(tmp_path):
    (tmp_path / "a.csv").write_text("id,time\nA,03/04/2026 10:00\nA,03/14/2026 10:00\n")
    rows = Table(tmp_path / "a.csv", ("id", "time"), TableOptions(zone=UTC)).rows()
    assert [(row.time().month, row.time().day) for row in rows] == [(3, 4), (3, 14)]


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'.", " ."]))
def test_any_number_comes_back_from_any_spelling(tenths_of_mm, marks):
    text = f"{tenths_of_mm / 10_001:,.4f}".translate(str.maketrans(",.", marks))
    assert NumberStyle.of([text]).number(text) == approx(tenths_of_mm / 10_001, abs=5.1e-5)


def test_a_stray_quote_swallows_no_row_though_a_remark_may_have_lines(tmp_path):
    head, first, second = CLEAN.splitlines()
    assert read(tmp_path, f'{head},remark\n{first},"on pier 3,\nabove door 2"\n{second}\n') == EXPECTED
    for end in ("", ',small"'):
        with pytest.raises(InputError, match="line 2: a quote that opens here"):
            read(tmp_path, f'{head},remark\n{first},"big\n{second}{end}\n')


def test_between_spaces_no_number_slides_into_a_gap(tmp_path):
    with pytest.raises(InputError, match="line 2: 5 values for 6 columns"):
        read(tmp_path, CLEAN.replace("5612345.125", "").replace(",", "  "))
    assert read(tmp_path, CLEAN.replace("_mm", "_mm,target,remark").replace(",", "  ")) == EXPECTED
