"""`import` and `export`."""

import csv
import io
import math
from datetime import timedelta

import numpy as np
import openpyxl
import pytest
from pytest import approx

from support.shared import shared, shared_json
from support.sites import MM, POINTS, START, Bench, Stored, alarms_of, here, shifts, write_site

HEAD = "Date;Time;Point ID;Hz [gon];V [gon];Slope distance\n"


def polar_rows(site, hours, moved_from=math.inf):
    """As a logger would write them, each sight with a time of its own."""
    rows, is_a = [], np.array(site.world.names) == "A"
    site.world.movement = lambda now: (
        np.outer(is_a, [0, 0, 6 * MM]) * (now >= START.timestamp() + 3600 * moved_from)
    )
    for hour in hours:
        time = START + timedelta(hours=hour)
        for number, (name, direction, zenith, distance, *_) in enumerate(
            site.world.round("S1", time).readings
        ):
            values = f"{direction * 200 / math.pi:.7f};{zenith * 200 / math.pi:.7f};{distance:.6f}".replace(
                ".", ","
            )
            rows.append(f"{time + timedelta(seconds=9 * number):%d.%m.%Y;%H:%M:%S};{name};{values}\n")
    return "".join(rows)


def imported(site, text, *options):
    (path := site.path.with_name("in.csv")).write_text(text)
    return here("import", site.path, path, "--timezone", "UTC", *options)


def test_polar_history_twice_and_older_data_later(tmp_path):
    site = Bench(tmp_path)
    later = HEAD + polar_rows(site, range(3, 8), moved_from=6)
    assert "5 new cycles" in imported(site, later).out
    assert "0 new cycles, 5 known" in imported(site, later).out
    assert "3 new cycles" in imported(site, HEAD + polar_rows(site, [2, 0, 1])).out

    epochs = here("export", site.path).lines
    assert [(one["epoch"], one["time"][11:13]) for one in epochs] == [
        (hour + 1, f"0{hour}") for hour in range(8)
    ]
    assert shifts(epochs[2], ["A"])[0] == approx([0, 0, 0], abs=0.02)
    assert shifts(epochs[-1], ["A", "B"]) == approx(np.array([[0, 0, 6], [0, 0, 0]]), abs=0.02)
    assert alarms_of(epochs[-1]) == {("movement", "A"): "warning"}


def test_a_loggers_file_that_grew_in_mid_cycle_gives_one_whole_epoch(tmp_path):
    site = Bench(tmp_path)
    rows = polar_rows(site, range(4)).splitlines(keepends=True)
    imported(site, HEAD + "".join(rows[:-20]))
    imported(site, HEAD + "".join(rows))
    epochs = here("export", site.path).lines
    assert len(epochs) == 4 and abs(shifts(epochs[-1], site.world.names)).max() < 0.02


def test_nothing_is_half_imported_and_nothing_ambiguous_is_guessed(tmp_path):
    site = Bench(tmp_path)
    rows = polar_rows(site, range(3))
    assert (
        "in.csv, line 80: distance" in imported(site, f"{HEAD}{rows}02.03.2026;09:00:00;A;1;99;far\n").refusal
    )
    assert "--angles" in imported(site, HEAD.replace(" [gon]", "") + rows).refusal
    assert "--dates" in imported(site, HEAD + rows.replace(".03.", "/03/")).refusal
    assert "--timezone" in here("import", site.path, site.path.with_name("in.csv"), "--dates", "dmy").refusal
    assert "target_height" in imported(site, HEAD.replace("\n", ";Pole height\n") + rows).refusal
    assert "--xy" in imported(site, "time,id,x,y,z\n2026-01-01,A,1,2,3\n").refusal
    assert "none of its points (Z9)" in imported(site, f"{HEAD}02.03.2026;09:00:00;Z9;1;99;20\n").refusal
    assert here("export", site.path).lines == []


def test_levelling_gives_settlement(tmp_path):
    points = "id,role,east,north,height,target\n" + "".join(
        f"{name},{role},{east},{east % 7},{10 + east / 100},mark\n"
        for name, role, east in [("B1", "reference", 0), ("B2", "reference", 90), ("M", "monitored", 40)]
    )
    rule = (
        '[[alarm]]\nid = "down"\nquantity = "displacement_height"\nlimits_mm = { warning = 3.0 }\n'
        "confirm = 1\n"
    )
    site = Bench(tmp_path, points=points, features=rule + "[baseline]\nepochs = 1\n")
    text = "date,from,to,dh\n" + "".join(
        f"2026-0{month}-01,B1,M,{0.4 - down}\n2026-0{month}-01,M,B2,{0.5 + down}\n"
        f"2026-0{month}-01,B2,B1,-0.9\n"
        for month, down in ((1, 0), (2, 0.001), (3, 0.004))
    )
    assert imported(site, text).status == 0
    last = here("export", site.path).lines[-1]
    assert last["points"]["M"]["displacement_mm"] == [None, None, approx(-4, abs=0.001)]
    assert alarms_of(last) == {("down", "M"): "warning"}


@pytest.mark.parametrize("marks", [("R1", "R2"), ("R1", "R1")])
def test_a_levelling_older_than_the_first_cycle_starts_the_heights_of_its_marks(tmp_path, marks):
    site = Stored(tmp_path)
    site.world.move("A", [0, 0, -2 * MM])
    site.epochs(4)
    heights = {"R1": 24, "R2": 17}
    rows = (f"2026-01-0{day},{mark},A,{21 - heights[mark]}\n" for day in (1, 2, 3) for mark in set(marks))
    assert imported(site, "date,from,to,dh\n" + "".join(rows)).status == 0
    last = site.exported()[-1]
    assert shifts(last, ["A", "B", "R3"]) == approx(np.array([[0, 0, -2], [0, 0, 0], [0, 0, 0]]), abs=0.05)


def test_a_real_gsi_network_becomes_an_epoch(tmp_path):
    expected = shared_json("field-data/gsi/network.expected.json")["points"]
    rows = (f"{name},monitored,{one['y']},{one['x']},{one['z']},mark\n" for name, one in expected.items())
    (tmp_path / "points.csv").write_text("id,role,east,north,height,target\n" + "".join(rows))
    (tmp_path / "site.toml").write_text('[site]\nname = "net"\ncurvature = false\n')
    gsi = shared("field-data/gsi/network.GSI")
    assert "--time" in here("import", tmp_path, gsi).refusal
    assert here("import", tmp_path, gsi, "--time", "2026-01-05T10:00Z").status == 0

    points = here("export", tmp_path).json["points"]
    for name, one in expected.items():
        assert points[name]["position_m"] == approx([one["y"], one["x"], one["z"]], abs=0.004)
    assert len(here("export", tmp_path, "--what", "readings").lines) == 1400


def test_the_turn_of_a_real_instrument_shows_as_a_rotation_and_not_as_deformation(tmp_path):
    series = shared("field-data/time-series/monitoring.csv")
    first = [line.split(";") for line in series.read_text().splitlines()[:15]]
    rows = (
        f"{name},{'reference' if name in ('0', '26', '200') else 'monitored'},{east},{north},{height}\n"
        for name, east, north, height, _ in first
    )
    (tmp_path / "points.csv").write_text("id,role,east,north,height\n" + "".join(rows))
    (tmp_path / "site.toml").write_text(
        '[site]\nname = "bridge"\n[baseline]\nepochs = 1\n'
        '[[station]]\nid = "TS"\nposition = [0, 0, 0]\nangle_arcsec = 4.0\ndistance_mm = 5.0\n'
    )
    options = ["--columns", "id,y,x,z,time", "--xy", "ne", "--timezone", "UTC"]
    assert "46 new cycles" in here("import", tmp_path, series, *options).out

    epochs = here("export", tmp_path).lines
    moved = np.array([shifts(epoch) for epoch in epochs])
    assert max(abs(epoch["stations"]["TS"]["turn_arcsec"]) for epoch in epochs) == approx(68, abs=5)
    assert np.abs(moved[:, :, 0]).max() < 20  # it is 182 mm in the file
    assert moved[:, :, 2].min() == approx(-121, abs=10)


@pytest.fixture
def history(tmp_path):
    site = Stored(tmp_path, points=POINTS + "=1+1,monitored,170,480,22,0,\n")
    site.epochs(3)
    site.world.move("A", [2 * MM, 0, 0])
    site.epochs(3)
    return site


def test_export_by_period_and_points(history):
    options = ["--points", "A,U*", "--since", "2026-03-02T04:00", "--until", "2026-03-02T05:30"]
    rows = list(csv.DictReader(io.StringIO(here("export", history.path, "--format", "csv", *options).out)))
    assert [(row["epoch"], row["point"]) for row in rows] == [
        (n, p) for n in "45" for p in ("A", "U1", "U2", "U3")
    ]
    assert float(rows[0]["d_east_mm"]) == approx(2, abs=0.01)
    assert [list(one["points"]) for one in here("export", history.path, *options).lines] == [
        ["A", "U1", "U2", "U3"]
    ] * 2
    assert [
        one["face"]
        for one in here("export", history.path, "--what", "readings", "--points", "A", "--epoch", 1).lines
    ] == [1, 2]
    assert here("export", history.path, "--what", "distances").lines[-1]["change_mm"] == approx(
        -1.71, abs=0.01
    )
    assert here("export", history.path, "--what", "towers").lines[-1]["tilt_change_east_mm"] == approx(
        0, abs=0.01
    )
    assert len(here("export", history.path, "--until", "2026-03-02").lines) == 6
    assert (
        "site's own files" in here("export", history.path, "-o", history.path.with_name("points.csv")).refusal
    )
    assert "names no format" in here("export", history.path, "-o", history.path.with_name("a.xls")).refusal
    assert ".html" in here("report", history.path, "-o", history.path).refusal
    assert "matches nothing" in here("export", history.path, "--points", "Q").refusal


def test_a_name_like_a_formula_stays_text(history, tmp_path):
    for name in ("out.xlsx", "out.csv"):
        assert here("export", history.path, "--points", "=1+1", "-o", tmp_path / name).status == 0
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["C2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    assert ",'=1+1," in (tmp_path / "out.csv").read_text()


def test_exported_readings_import_to_the_same_epochs(history, tmp_path):
    here("export", history.path, "--what", "readings", "-o", tmp_path / "readings.csv")
    twin = write_site(tmp_path / "twin", points=(tmp_path / "points.csv").read_text())
    assert here("import", twin, tmp_path / "readings.csv").status == 0
    names = ["A", "B", "U1", "=1+1"]
    assert shifts(here("export", twin).lines[-1], names) == approx(
        shifts(history.exported()[-1], names), abs=0.001
    )


def coordinates(site, head, time="2026-03-01 10:00", more=""):
    rows = zip(site.world.names, site.world.positions, strict=True)
    return head + "".join(f"\n{time},{name},{east},{north},{up}{more}" for name, (east, north, up) in rows)


def test_no_column_that_matters_is_dropped(tmp_path):
    site = Bench(tmp_path)
    assert "only heights would be read" in imported(site, coordinates(site, "time,id,Abs,Ord,Höhe")).refusal
    assert "--xy" in imported(site, coordinates(site, "time,id,X coord,Y coord,Z coord")).refusal
    polar = HEAD.replace("\n", ";Height\n") + polar_rows(site, [0]).replace("\n", ";1,3\n")
    assert "Head it target_height" in imported(site, polar).refusal
    done = imported(site, coordinates(site, "time,id,Rechts,Hoch,Höhe,dE,dN,dH", more=",0,0,0"))
    assert '"dE" is not used' in done.err
    assert here("export", site.path).lines[0]["points"]["A"]["position_m"] == approx([178, 531, 21], abs=1e-4)


@pytest.mark.parametrize(("unit", "pressure"), [("hPa", "1013,25"), ("mmHg", "760"), ("kPa", "101,325")])
def test_the_unit_of_pressure_is_honoured(tmp_path, unit, pressure):
    site = Stored(tmp_path)
    head = HEAD.replace("\n", f";Temperature;Pressure [{unit}]\n")
    imported(site, head + polar_rows(site, [0]).replace("\n", f";12;{pressure}\n"))
    (one,) = site.store.record.cycle(site.store.record.last_cycle()).rounds
    assert one.weather.pressure_hpa == approx(1013.25, abs=0.01)


def test_a_time_that_is_yet_to_come_is_refused(tmp_path):
    site = Stored(tmp_path)
    site.epochs(3)
    refusal = imported(site, coordinates(site, "time,id,east,north,height", "2126-03-01 10:00")).refusal
    assert "2126-03-01" in refusal and site.store.record.count() == 3
