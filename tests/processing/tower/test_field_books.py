import cmath
import math
from functools import partial

import numpy as np
import pytest
from pytest import approx

from plumbwatch.config.editing import EXAMPLES
from plumbwatch.drivers.files.field_book import read_field_books
from plumbwatch.processing.errors import InputError
from plumbwatch.processing.estimate import Estimate
from plumbwatch.processing.tower.survey import tower_survey
from support.books import row, survey, write_book
from support.sites import plumbwatch

MARKS = [row("mark", "base", height=0), row("mark", "top", height=50)]
TILT = complex(-0.020, 0.030)  # north and east; every example is of a tower that leans so


@pytest.fixture
def solve(tmp_path):
    return partial(survey, tmp_path)


@pytest.mark.parametrize("path", sorted((EXAMPLES / "towers").glob("*.csv")), ids=lambda path: path.stem)
def test_each_example_finds_the_tilt_that_it_was_made_from(path):
    (tower,) = map(tower_survey, read_field_books(path))
    key = {"levelling": "foundation_tilt_change_mm", "horizontal-angles": "tilt_change_mm"}.get(
        path.stem, "tilt_mm"
    )
    assert tower[key] == approx([30, -20], abs=0.3)
    assert tower.get("twist_deg") is None or tower["twist_deg"] == approx(0.5, abs=0.005)
    assert tower["warnings"] == []


def ring(name, centre, radius, bearings, height, noise=lambda: 0):
    places = (centre + cmath.rect(radius + noise(), math.radians(bearing)) for bearing in bearings)
    return [{"section": name, "east": place.imag, "north": place.real, "height": height} for place in places]


def test_the_plain_csv_with_a_limit_and_a_report(tmp_path):
    rows = ring("<b>low", 6e6 + 5e5j, 3, range(100, 260, 30), 2) + ring(
        "up", 6e6 + 5e5j + TILT, 2, range(100, 260, 30), 42
    )
    report = tmp_path / "tilt.html"
    tower = plumbwatch(
        "tilt",
        write_book(tmp_path, rows),
        "--json",
        "--height",
        50,
        "--limit",
        "chimney-metal",
        "--report",
        report,
    ).json
    assert tower["tilt_mm"] == approx([30, -20], abs=0.001)
    assert tower["sections"]["up"]["centre_m"] == approx([5e5 + 0.03, 6e6 - 0.02, 42], abs=1e-6)
    assert tower["full_tilt_mm"] == approx([37.5, -25], abs=0.002)
    assert (tower["limit"]["allowed_mm"], tower["limit"]["accurate_enough"]) == (150, True)
    assert tower["limit"]["share"] == approx(math.hypot(37.5, 25) / 150, abs=1e-4)
    page = report.read_text()
    assert page.count("<figure>") == 3 and "&lt;b&gt;low" in page and "<b>low" not in page


def test_a_bearing_is_given_only_for_a_significant_tilt(solve):
    tower = solve([*MARKS, *(row("offset", "top", value=2, bearing=bearing) for bearing in (0, 90))])
    assert (tower["tilt_significant"], tower["tilt_bearing_deg"], tower["tilt_one_in"]) == (False, None, None)


def test_methods_and_stations_mix_in_one_solution(solve):
    centre, station = 300 + 200j, 220 + 190j
    sight = centre + TILT - station
    rows = [{"observation": "point"} | one for one in ring("base", centre, 3, (120, 180, 240), 0)]
    rows += [
        row("station", station="A", north=station.real, east=station.imag),
        row("offset", "top", bearing=90, value=20, height=50),
    ]
    edges = {"left": -1, "right": 1}
    rows += [
        row(
            side, "top", station="A", value=math.degrees(cmath.phase(sight) + way * math.asin(2 / abs(sight)))
        )
        for side, way in edges.items()
    ]
    tower = solve(rows)
    assert tower["tilt_mm"] == approx([30, -20], abs=0.01)
    assert tower["sections"]["top"]["radius_m"] == approx(2, abs=1e-5)


def test_a_rough_distance_to_the_tower_gives_way_to_measured_ranges(solve):
    rows = [
        row("station", station="A", bearing=90, distance=60),
        row("column", "base", value=0.4, height=0),
        row("column", "top", value=0.3, height=9),
    ]
    for name, near, angle in (("base", 57.1, 10), ("top", 57.162, 10.01)):
        rows += [
            row("range", name, station="A", value=near),
            row("direction", name, station="A", value=angle),
        ]
    tower = solve(rows)
    assert tower["tilt_mm"] == approx([12, -57.312e3 * math.radians(0.01)], abs=0.01)
    assert math.sqrt(tower["tilt_cov_mm2"][0][0]) == approx(5 * math.sqrt(2), rel=1e-3)


def test_a_wall_leans_along_its_normal_only(solve):
    rows = [
        row("station", station="A", east=0, north=0),
        row("wall", "foot", height=0),
        row("wall", "head", height=8),
    ]
    rows += [
        row("point", name, station="A", east=east, north=20 + lean)
        for name, lean, easts in (("foot", 0, (-3, 0, 3)), ("head", 0.012, (1, 5)))
        for east in easts
    ]
    tower = solve(rows, sigma_mm=1)
    assert tower["tilt_mm"] == approx([0, 12], abs=0.01)
    assert tower["tilt_significant"]


def test_a_rectangle_from_the_two_corners_of_one_face(solve):
    rows = [
        row("station", station="A", east=0, north=-50),
        row("rectangle", "base", value=6, value2=4),
        row("rectangle", "top", value=3, value2=2),
    ]
    for name, shift, width, turn, height in (("base", 0, 6, 0, 0), ("top", TILT, 3, 0.01, 30)):
        corners = [shift + complex(-width / 3, side * width / 2) * cmath.rect(1, turn) for side in (1, -1)]
        rows += [
            row("point", name, station="A", corner=n, east=at.imag, north=at.real, height=height)
            for n, at in enumerate(corners, 1)
        ]
    tower = solve(rows)
    assert tower["tilt_mm"] == approx([30, -20], abs=0.01)
    assert tower["twist_deg"] == approx(math.degrees(0.01), abs=1e-4)


def test_heights_come_from_zenith_angles(solve):
    rows = [row("station", station="A", east=0, north=0, height=1.5)]
    for name, height in (("base", 4), ("top", 44)):
        half = math.degrees(math.asin(2 / 80))
        seen = {
            "left": -half % 360,
            "right": half,
            "range": 78,
            "zenith": math.degrees(math.atan2(78, height - 1.5)),
        }
        rows += [row(kind, name, station="A", value=value) for kind, value in seen.items()]
    assert solve(rows)["rise_m"] == approx(40, abs=1e-4)


def tiers(random=None, bow=0.0):
    rows = [
        row("station", station=name, north=at.real, east=at.imag)
        for name, at in {"A": -90 - 30j, "B": -20 + 100j}.items()
    ]
    for name, share, side in (("base", 0, 8), ("middle", 0.5, 5.5), ("top", 1, 3)):
        rows.append(row("triangle", name, value=side, height=50 * share))
        for corner in range(3):
            at = (
                TILT * share
                + cmath.rect(side / 3**0.5, math.radians(17 + 120 * corner + 0.4 * share * (not bow)))
                + bow * (name == "middle" and corner == 1)
            )
            for station, start in {"A": -90 - 30j, "B": -20 + 100j}.items():
                noise = random.normal(0, 5 / 3600) if random else 0
                rows.append(
                    row(
                        "direction",
                        name,
                        station=station,
                        corner=corner + 1,
                        value=math.degrees(cmath.phase(at - start)) % 360 + noise,
                    )
                )
    return rows


def test_a_bent_leg_is_found(solve):
    legs = solve(tiers(bow=0.04))["legs"]
    assert [np.linalg.norm(leg["offset_mm"]) for leg in legs] == approx([0, 40, 0], abs=0.2)
    assert legs[1]["share_of_limit"] == approx(0.04 / (50 / 750), rel=0.01)


def test_95_percent_regions_of_tilt_and_twist(solve):
    random, tilts, twists = np.random.default_rng(2), [], []
    for _ in range(220):
        tower = solve([one for one in tiers(random) if one["section"] != "middle"])
        tilts.append(
            Estimate(np.subtract(tower["tilt_mm"], [30, -20]), np.array(tower["tilt_cov_mm2"])).significant(
                0.95
            )
        )
        twists.append(abs(tower["twist_deg"] - 0.4) > 1.96 * tower["twist_sigma_deg"])
    assert 0.93 <= 1 - np.mean(tilts) <= 0.97
    assert 0.93 <= 1 - np.mean(twists) <= 0.97


def test_bare_surface_points_get_their_sigma_from_their_scatter(tmp_path):
    random, outside = np.random.default_rng(4), []
    for _ in range(250):
        rows = [
            one
            for name, centre, z in (("low", 0, 0), ("up", TILT, 40))
            for one in ring(name, centre, 3, range(110, 260, 28), z, partial(random.normal, 0, 0.001))
        ]
        (tower,) = map(tower_survey, read_field_books(write_book(tmp_path, rows)))
        outside.append(
            Estimate(np.subtract(tower["tilt_mm"], [30, -20]), np.array(tower["tilt_cov_mm2"])).significant(
                0.95
            )
        )
    assert 0.93 <= 1 - np.mean(outside) <= 0.97


def test_two_legs_cannot_show_twist(solve):
    rows = [row("triangle", "base", value=8, bearing=0, height=0), row("triangle", "top", value=3, height=50)]
    tower = solve(
        rows
        + [
            row("offset", "top", corner=corner, bearing=bearing, value=9)
            for corner, bearing in ((1, 0), (2, 120))
        ]
    )
    assert tower["twist_deg"] is None
    assert "Sight a third leg" in tower["warnings"][0]


STATION = row("station", station="A", east=0, north=0, bearing=0)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (
            ring("s", 0, 3, (175, 180, 185), 0),
            r"section s: .* arc of only 10°, too short .* nearer both edges",
        ),
        (
            [{"section": "s", "east": n, "north": 2 * n, "height": 0} for n in range(4)],
            "section s: its points are collinear",
        ),
        (ring("s", 0, 3, (100, 200), 0), "2 surface points give no circle"),
        (
            [*MARKS, *(row("offset", "top", value=5, bearing=bearing) for bearing in (10, 12))],
            r"nearly parallel, 2.0° apart. Add a station",
        ),
        (
            [
                STATION,
                *(row("range", name, station="A", value=50, height=z) for name, z in (("a", 0), ("b", 9))),
            ],
            "its radius is missing",
        ),
        (
            [STATION, row("circle", "a", value=2), row("range", "a", station="A", value=50)],
            "section a has no height",
        ),
        (
            [row("station", station="A", bearing=0), *MARKS, row("direction", "top", station="A", value=1)],
            "its distance to the tower is missing",
        ),
        ([row("left", "a", station="B", value=1), STATION], 'line 2: station "B" is not described'),
        ([row("ofset", "a", value=1)], 'line 2: observation "ofset" is not known. Did you mean "offset"'),
        (
            [row("tower", height=9), *(row("settlement", east=n, north=n, value=n) for n in range(3))],
            "marks are collinear",
        ),
    ],
)
def test_what_cannot_be_solved_is_named_with_what_to_measure(solve, rows, words):
    with pytest.raises(InputError, match=words):
        solve(rows)


def test_a_stray_surface_point_is_named(solve):
    def warnings(change):
        random = np.random.default_rng(2)
        rows = [
            one
            for name, height in (("low", 5), ("up", 55))
            for one in ring(name, 0j, 3, range(100, 250, 10), height, lambda: random.normal(0, 0.002))
        ]
        rows[20] |= change(rows[20])
        return solve(rows)["warnings"]

    assert warnings(lambda _: {}) == []
    (off,) = warnings(lambda one: {"north": one["north"] - 0.15})
    (low,) = warnings(lambda _: {"height": 5.5})
    assert off.startswith("Line 22 lies 1") and low.startswith("Line 22 is at 5.5 m")


def test_a_unit_in_the_heading_of_sigma_is_honoured(solve):
    def book(**sigma):
        return [*MARKS, *(row("offset", "top", value=10, bearing=one, **sigma) for one in (0, 90))]

    assert np.diag(solve(book(**{"sigma [m]": 0.002}))["tilt_cov_mm2"]) == approx([4, 4], abs=0.01)
    with pytest.raises(InputError, match='unit "inch" of sigma'):
        solve(book(**{"sigma [inch]": 1}))


def test_settlements_of_several_epochs_are_not_pooled(solve):
    marks = [
        row("settlement", east=east, north=north, value=east * epoch, epoch=epoch)
        for epoch in (1, 2)
        for east, north in ((0, 0), (5, 0), (0, 5))
    ]
    with pytest.raises(InputError, match="line 6: settlements of several epochs"):
        solve([row("tower", height=50), *marks])
