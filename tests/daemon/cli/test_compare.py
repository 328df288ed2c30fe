"""`compare` against published congruence analyses, and against planted movements."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from plumbwatch.processing.network.model import Kind
from plumbwatch.processing.reduction import to_polar
from support.gama import write_gama
from support.networks import as_gama, monitoring_network
from support.shared import shared, shared_json
from support.sites import here


def metro():
    return [shared(f"field-data/metro-tunnel/2020-barta-phase_{phase}-1TK.gkf") for phase in (0, 1)]


def test_the_metro_tunnel_on_its_references():
    expected = shared_json("field-data/metro-tunnel/congruence.expected.json")
    references = expected["reference_points"]
    result = here("compare", *metro(), "--references", ",".join(references["points"]), "--json").json

    assert result["stable"] == references["points"]
    assert result["congruence"]["quadratic_form"] == approx(references["quadratic_form"], rel=0.001)
    assert result["congruence"]["rank"] == references["rank"]
    for name, answer in expected["displacements"].items():
        ours = result["points"][name]
        assert ours["d_mm"] + ours["sd_mm"] == approx(answer["d_mm"] + answer["sd_mm"], abs=0.005)
        assert ours["quadratic_form"] == approx(answer["quadratic_form"], rel=0.002, abs=0.002)
        assert name == "211" or ours["significant"] == answer["significant"]


def test_left_to_itself_it_does_not_take_a_station_set_up_anew_as_stable():
    result = here("compare", *metro(), "--json").json
    assert not result["congruence_of_all"]["congruent"] and result["congruence"]["congruent"]
    assert len(result["stable"]) >= 10 and not {"4901", "4902"} & set(result["stable"])
    assert "Stable: " in here("compare", *metro()).out


@pytest.fixture
def jag3d_epochs(tmp_path):
    """The joint file, parted into its two epochs."""
    text = shared("field-data/two-epoch-network/joint.gkf").read_text()
    head, first, second = text.split("<height-differences>")
    head = re.sub(r'<point id="\w+_c".*\n', "", head)
    end = second[second.index("</points-observations>") :]
    for name, body in {"first": first + end, "second": second.replace('_c"', '"')}.items():
        (tmp_path / name).write_text(f"{head}<height-differences>{body}")
    return tmp_path / "first", tmp_path / "second", re.findall(r'id="(\w+)".*adj="XYZ"', head)


def test_jag3ds_displacements_and_tests(jag3d_epochs):
    *files, datum = jag3d_epochs
    expected = shared_json("field-data/two-epoch-network/jag3d.expected.json")["displacements"]
    options = ["--references", ",".join(datum), "--joint", "--confidence", "0.9945", "--json"]
    result = here("compare", *files, *options).json

    assert result["stable"] == datum and result["variance_factor"] == approx(0.7939, abs=1e-4)
    for name, answer in expected.items():
        ours = result["points"][name]
        assert ours["d_mm"] + ours["sd_mm"] == approx(answer["d_mm"] + answer["sd_mm"], abs=0.005)
        assert ours["quadratic_form"] / 3 == approx(answer["t_post"], rel=0.005, abs=0.002)
        assert ours["significant"] == answer["significant"]


def test_it_finds_jag3ds_moved_points_unaided(jag3d_epochs):
    *files, datum = jag3d_epochs
    result = here("compare", *files, "--json").json
    assert {"1", "103", "104", "105", "106", "107"} <= set(result["unstable"])
    assert len(set(datum) & set(result["stable"])) >= 16


def test_stations_that_share_no_marks_are_compared_by_distances(tmp_path):
    def survey(name, moved):
        parts = []
        for letter, seed in (("W", 1), ("E", 2)):
            network = monitoring_network(1, 8, seed)
            values, rows = network.values.copy(), network.observations
            values[3, 0] += moved * (letter == "E")
            exact = to_polar(values[rows.target] - values[rows.station])[
                np.arange(len(rows)), np.arange(len(rows)) % 3
            ]
            rows = replace(rows, value=np.where(rows.kind == Kind.DIRECTION, exact % (2 * np.pi), exact))
            names = tuple(letter + one for one in network.point_names)
            parts.append(as_gama(replace(network, point_names=names, observations=rows)).splitlines())
        (tmp_path / name).write_text("\n".join(parts[0][:-1] + parts[1][2:]))
        return tmp_path / name

    result = here("compare", survey("a", 0), survey("b", 0.02), "--json").json
    assert all(one["between"][0][0] == one["between"][1][0] for one in result["distances"])
    changed = [one["between"] for one in result["distances"] if one["significant"]]
    assert len(changed) > 1 and all("EP3" in pair for pair in changed)
    assert result["unstable"] == ["EP3"]
    assert result["points"]["EP3"]["d_mm"] == approx([20, 0, 0], abs=0.05)


def test_an_unknown_reference_is_refused():
    assert 'Did you mean "201"?' in here("compare", *metro(), "--references", "201x,202").refusal


def test_marks_that_only_fixed_pillars_hold_even_after_two_metres(tmp_path):
    pillars = {"A": (0, 0), "B": (100, 0), "C": (0, 100), "D": (90, 110)}

    def survey(name, mark, slip=0.0):
        body = "".join(f'<point id="{one}" x="{x}" y="{y}" fix="xy"/>' for one, (x, y) in pillars.items())
        body += '<point id="M" x="30" y="40" adj="xy"/><obs from="M">'
        for one, place in pillars.items():
            body += f'<distance to="{one}" val="{math.dist(mark, place) + slip * (one == "D"):.6f}"/>'
        return write_gama(tmp_path, body + "</obs>", name)

    first = survey("a", (30, 40))
    result = here("compare", first, survey("b", (32, 40.02)), "--references", "A,B,C,D", "--json").json
    assert result["stable"] == list(pillars) and result["points"]["M"]["d_mm"][:2] == approx(
        [2000, 20], abs=0.01
    )
    assert (
        "Observation 4 of the second survey is an outlier"
        in here("compare", first, survey("c", (30, 40), 0.05)).out
    )
