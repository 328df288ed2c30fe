"""`adjust` as a user runs it: its options, and what it says of a bad network."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from plumbwatch.processing.network.model import Kind
from plumbwatch.processing.units import EARTH_RADIUS, GON
from support.gama import write_gama
from support.networks import as_gama, monitoring_network
from support.shared import shared, shared_json
from support.sites import here, plumbwatch

FIXED = """<point id="A" x="0" y="0" fix="xy"/><point id="B" x="100" y="0" fix="xy"/>
<point id="C" x="0" y="100" fix="xy"/>\n"""
SOUND_P = """<point id="P" adj="xy"/><obs><distance from="A" to="P" val="50"/>
<distance from="B" to="P" val="80.6226"/><distance from="C" to="P" val="67.0820"/></obs>\n"""


def written(folder, change=lambda observations: 0):
    network = monitoring_network(3, 120)
    observations = replace(
        network.observations, value=network.observations.value + change(network.observations)
    )
    (folder / "net.gkf").write_text(as_gama(replace(network, observations=observations), with_starts=False))
    return folder / "net.gkf"


def positions(report):
    return np.array([[one[axis] for axis in "xyz"] for one in report["points"].values()])


def test_the_readable_report_and_the_json_of_a_real_process():
    path = shared("field-data/metro-tunnel/2020-barta-phase_0-1TK.gkf")
    report, text = plumbwatch("adjust", path, "--json").json, here("adjust", path, "--relative").out
    assert shared_json("field-data/metro-tunnel/2020-barta-phase_0-1TK.expected.json").keys() <= report.keys()
    assert "47 degrees of freedom" in text and "Global test passed" in text and "Relative ellipses" in text
    assert f"{report['points']['31']['x']:.5f}" in text


def test_an_outlier_is_reported_and_removed_or_weighted_down_only_when_asked(tmp_path):
    clean = here("adjust", written(tmp_path), "--json").json
    row = max(
        (one for one in clean["residuals"] if one["type"] == "s-distance"),
        key=lambda one: one["redundancy"] % 0.9,
    )
    path = written(tmp_path, lambda observations: 0.03 * (np.arange(len(observations)) == row["index"] - 1))
    plain, rejected, robust = (
        here("adjust", path, "--json", *more).json for more in ([], ["--reject"], ["--robust"])
    )

    assert not any(one["outlier"] for one in clean["residuals"])
    assert plain["largest_standardized_residual"]["index"] == row["index"]
    assert plain["observations"] == robust["observations"] == rejected["observations"] + 1
    assert [(one["index"], one["reason"][:7]) for one in rejected["dropped_observations"]] == [
        (row["index"], "outlier")
    ]
    errors = [np.abs(positions(one) - positions(clean)).max() for one in (plain, rejected, robust)]
    assert errors[0] > 0.002 > 0.0008 > max(errors[1:])


def test_variance_components_find_the_kind_that_is_worse_than_stated(tmp_path):
    noise = np.random.default_rng(3).normal(0, 0.001 * math.sqrt(8), 10_000)
    path = written(tmp_path, lambda rows: noise[: len(rows)] * (rows.kind == Kind.SLOPE_DISTANCE))
    report = here("adjust", path, "--reweight", "--json").json
    ratios = {kind: one["sigma_ratio"] for kind, one in report["variance_components"].items()}
    assert ratios == approx({"direction": 1, "z-angle": 1, "s-distance": 3}, rel=0.3)
    assert report["global_test"]["ratio"] == approx(1, abs=0.01)


def test_scale_and_refraction_of_one_station(tmp_path):
    def air(rows):
        lengths = np.repeat(rows.value[rows.kind == Kind.SLOPE_DISTANCE], 3)
        bent = -8 * lengths / (2 * EARTH_RADIUS) * (rows.kind == Kind.ZENITH)
        return (bent + 80e-6 * lengths * (rows.kind == Kind.SLOPE_DISTANCE)) * (rows.station == 1)

    setups = here("adjust", written(tmp_path, air), "--scale", "--refraction", "--json").json["setups"]
    for setup, scale, refraction in zip(setups, (0, 80, 0), (0, 8, 0), strict=True):
        assert setup["scale_ppm"] == approx(scale, abs=3.5 * setup["scale_sigma_ppm"])
        assert setup["refraction_k"] == approx(refraction, abs=3.5 * setup["refraction_sigma"])
        assert setup["scale_sigma_ppm"] < 6 and setup["refraction_sigma"] < 1


def test_the_weighted_mean_stands_beside_least_squares(tmp_path):
    path = write_gama(tmp_path, FIXED + SOUND_P.replace("67.0820", "67.0860"))
    report = here("adjust", path, "--weighted-mean", "--json").json
    mean, fitted = report["weighted_mean"]["P"], report["points"]["P"]
    assert 0 < math.hypot(mean["x"] - fitted["x"], mean["y"] - fitted["y"]) < 0.002
    assert "Weighted mean" in here("adjust", path, "--weighted-mean").out


def test_gsi_is_adjusted_as_gama_adjusts_its_means():
    report = here("adjust", shared("field-data/gsi/network.GSI"), "--json").json
    expected = shared_json("field-data/gsi/network.expected.json")
    assert report["degrees_of_freedom"] == expected["degrees_of_freedom"]
    assert report["sum_of_squares"] == approx(expected["sum_of_squares"], rel=0.01)
    ours, theirs = (
        positions(report),
        positions({"points": {name: expected["points"][name] for name in report["points"]}}),
    )
    assert np.linalg.norm(ours - ours[0], axis=1) == approx(
        np.linalg.norm(theirs - theirs[0], axis=1), abs=1e-4
    )


@pytest.mark.parametrize(
    ("more", "names"),
    [
        ('<point id="Q" adj="xy"/><obs><distance from="A" to="Q" val="30"/></obs>', {"Q"}),
        ('<point id="Q" x="0" y="30" adj="xy"/><obs><distance from="A" to="Q" val="30"/></obs>', {"Q"}),
        ('<point id="Q" x="9" y="9" adj="xy"/>', {"Q"}),
        (
            '<point id="Q" x="500" y="0" adj="xy"/><point id="R" x="510" y="0" adj="xy"/>'
            '<obs><distance from="Q" to="R" val="10"/></obs>',
            {"Q", "R"},
        ),
        (
            '<point id="Q" x="130" y="0" adj="xy"/><point id="R" x="100" y="-40" adj="xy"/><obs>'
            '<distance from="B" to="Q" val="30"/><distance from="B" to="R" val="40"/>'
            '<distance from="Q" to="R" val="50"/></obs>',
            {"Q", "R"},
        ),
    ],
    ids=["no start", "one distance", "unobserved", "disconnected", "hinged"],
)
def test_points_that_cannot_be_determined_are_named_and_the_rest_is_adjusted(tmp_path, more, names):
    report = here("adjust", write_gama(tmp_path, FIXED + SOUND_P + more), "--json").json
    assert report["dropped_unknowns"].keys() == names
    assert all(one["reason"] for one in report["dropped_observations"])
    assert [report["points"]["P"][axis] for axis in "xy"] == approx([30, 40], abs=1e-4)


def test_a_resection_on_the_danger_circle(tmp_path):
    def resection(x, y):
        places = {"A": (0, 0), "B": (100, 0), "C": (0, 100)}
        sights = "".join(
            f'<direction to="{name}" val="{math.atan2(b - y, a - x) / GON % 400:.6f}"/>'
            for name, (a, b) in places.items()
        )
        return here(
            "adjust", write_gama(tmp_path, f'{FIXED}<point id="S" adj="xy"/><obs from="S">{sights}</obs>')
        )

    assert "danger circle" in resection(100, 100).refusal
    assert "near the danger circle" in resection(101, 101).out
    assert "danger" not in resection(30, 30).out


def test_no_convergence_is_said(tmp_path):
    body = """<point id="P" x="50" y="0.5" adj="xy"/>
    <obs><distance from="A" to="P" val="49.7"/><distance from="B" to="P" val="49.7"/></obs>"""
    result = here("adjust", write_gama(tmp_path, FIXED + body))
    assert result.status == 1 and 'does not converge, least of all at point "P"' in result.err


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('val="50"', 'val="NaN"', 'line 8: val="NaN" is not a finite number'),
        ('val="50"', 'val="50" stdev="0"', "no standard deviation above zero"),
        ("</obs>", '<cov-mat dim="3" band="1">1 2 1 0 1</cov-mat></obs>', "not positive definite"),
        ("</obs>", '<cov-mat dim="2" band="0">1 1</cov-mat></obs>', "its group has 3 values"),
        ("<gama-local ", '<!DOCTYPE a [<!ENTITY b "c">]><gama-local ', "entities are not accepted"),
        (
            "<gama-local ",
            '<!DOCTYPE a [<!ENTITY b SYSTEM "net.gkf">]><gama-local ',
            "entities are not accepted",
        ),
        ("<distance", "<distnce", 'Did you mean "distance"?'),
        ('val="50"', 'val="50" stdv="3"', 'Did you mean "stdev"?'),
        ("</obs>", "", "not well-formed XML"),
        ('fix="xy"', 'adj="xy"', "needs a datum"),
        ('to="P" val="50"', 'to="A" val="50"', "from a point to itself"),
    ],
)
def test_bad_files_get_place_cause_and_remedy(tmp_path, old, new, words):
    path = write_gama(tmp_path, FIXED + SOUND_P)
    path.write_text(path.read_text().replace(old, new))
    refusal = here("adjust", path).refusal
    assert refusal.startswith(str(path)) and words in refusal


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.gkf").open("wb") as file:
        file.truncate(65 << 20)
    assert "limit of 64 MiB" in here("adjust", tmp_path / "huge.gkf").refusal


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('val="50"', 'val="50" stdev="" extern="7"'),
        ('<point id="P"', '<point id="U" fix="xyz"/><point id="A" adj="xy"/><point x="" y="" id="P"'),
        ("</obs>", '<angle from="A" to="B" rs="P" val="59.0334"/></obs>'),
        ('version="1.0"', 'version="1.0" encoding="utf8"'),
        ('version="1.0"', 'version="1.0" encoding="cp-1250"'),
    ],
)
def test_rarer_spellings_of_the_format(tmp_path, old, new):
    path = write_gama(tmp_path, FIXED + SOUND_P + "<!-- é -->")
    path.write_text(path.read_text().replace(old, new))
    report = here("adjust", path, "--json").json
    assert list(report["points"]) == ["P"] and not report["dropped_observations"]
    assert [report["points"]["P"][axis] for axis in "xy"] == approx([30, 40], abs=1e-4)


@pytest.mark.parametrize("start", ["", 'x="30" y="40"'])
def test_a_height_from_slope_distances_alone(tmp_path, start):
    marks = {"A": (0, 0, 0), "B": (100, 0, 9), "C": (0, 100, 4), "D": (90, 80, 15)}
    body = "".join(
        f'<point id="{name}" x="{x}" y="{y}" z="{z}" fix="xyz"/>' for name, (x, y, z) in marks.items()
    )
    body += f'<point id="P" {start} adj="xyz"/><obs from="P" from_dh="1.5">'
    for rise, (name, (x, y, z)) in enumerate(list(marks.items())[: 3 if start else 4]):
        body += (
            f'<s-distance to="{name}" '
            f'val="{math.dist((30, 40, 21.5), (x, y, z + rise)):.6f}" to_dh="{rise}"/>'
        )
    report = here("adjust", write_gama(tmp_path, body + "</obs>"), "--json").json
    assert positions(report)[0] == approx([30, 40, 20], abs=1e-4)


MARKS = {"M0": (22, -37, -7), "M1": (-77, 50, 7), "M2": (17, 37, 1), "M3": (70, 51, -8)}


def sights_from(station, at, targets, wrong_gon=0.0):
    """Directions and level distances. The first direction is wrong by so much."""
    rows = "".join(
        f'<direction to="{name}" '
        f'val="{(math.atan2(y - at[1], x - at[0]) / GON + wrong_gon * (not row)) % 400:.6f}"/>'
        f'<distance to="{name}" val="{math.dist(at[:2], (x, y)):.5f}"/>'
        for row, (name, (x, y, *_)) in enumerate(targets.items())
    )
    return f'<obs from="{station}">{rows}</obs>'


def declared(places, role):
    return "".join(f'<point id="{name}" x="{x}" y="{y}" {role}/>' for name, (x, y, *_) in places.items())


@pytest.mark.parametrize(
    ("wrong_gon", "options"), [(200, []), (50, []), (0.3, ["--robust"]), (0.3, ["--reject"])]
)
def test_one_wrong_direction_does_not_spoil_a_free_station(tmp_path, wrong_gon, options):
    body = (
        declared(MARKS, 'fix="xy"') + '<point id="S" adj="xy"/>' + sights_from("S", (0, 0), MARKS, wrong_gon)
    )
    report = here(
        "adjust", write_gama(tmp_path, body, parameters='sigma-act="apriori"'), "--json", *options
    ).json
    assert [report["points"]["S"][axis] for axis in "xy"] == approx([0, 0], abs=2e-4)
    assert [one["index"] for one in report["dropped_observations"]] == [1] * (options != ["--robust"])


def test_a_far_piece_that_hinges_on_a_free_network_is_the_one_left_out(tmp_path):
    far = {"S": (1000, 1000), "U": (1100, 1000)}
    body = declared(MARKS | far | {"P": (0, 0)}, 'adj="XY"') + sights_from("P", (0, 0), MARKS)
    body += sights_from("S", far["S"], {"U": far["U"], "M3": MARKS["M3"]})
    assert here("adjust", write_gama(tmp_path, body), "--json").json["dropped_unknowns"].keys() == {"S", "U"}


def test_a_sound_angle_with_a_short_backsight_is_kept(tmp_path):
    body = declared({"A": (0, 0), "F": (0, 900)}, 'fix="xy"') + declared({"Q": (2, 0.03)}, 'adj="xy"')
    body += '<obs from="A"><angle bs="Q" fs="F" val="100"/><distance to="Q" val="2"/></obs>'
    report = here("adjust", write_gama(tmp_path, body), "--json").json
    assert [report["points"]["Q"][axis] for axis in "xy"] == approx([2, 0], abs=1e-5)


def test_an_ellipsoid_is_not_passed_over_in_silence(tmp_path):
    path = write_gama(tmp_path, FIXED + SOUND_P, parameters='latitude="50" ellipsoid="wgs84"')
    assert "the Earth is flat here" in here("adjust", path).out
