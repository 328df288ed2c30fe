"""Towers in every epoch."""

import math
from datetime import timedelta

import numpy as np
import pytest
from pytest import approx

from plumbwatch.processing.estimate import Estimate
from plumbwatch.processing.memory import Act, ActKind
from support.sites import MM, POINTS, Bench

REFERENCES = POINTS.partition("A,")[0]
AXIS = np.array([260.0, 550.0])


def lattice(
    folder,
    legs=3,
    levels=((22, 4.0), (42, 3.0), (62, 2.0)),
    keys="",
    section='shape = "polygon"',
    shown=None,
    **options,
):
    rows, tower = "", f'[[tower]]\nid = "mast"\nheight_m = 50.0\naxis_deg = 90.0\n{keys}\n'
    for level, (height, radius) in enumerate(levels):
        names = [f"T{level}{leg}" for leg in range(shown or legs)]
        for leg, name in enumerate(names):
            bearing = math.radians(200 + leg * 360 / legs)
            east, north = AXIS[0] + radius * math.sin(bearing), AXIS[1] + radius * math.cos(bearing)
            rows += f"{name},monitored,{east:.6f},{north:.6f},{height},0,\n"
        tower += f'[[tower.section]]\nid = "s{level}"\npoints = {names}\n{section}\n'
    return Bench(folder, points=REFERENCES + rows, features=tower, **options)


def deform(bench, level, shift_mm=(0, 0), twist_deg=0.0):
    cosine, sine = math.cos(math.radians(twist_deg)), math.sin(math.radians(twist_deg))
    for row, name in enumerate(bench.world.names):
        if name.startswith(f"T{level}"):
            east, north = bench.world.positions[row, :2] - AXIS
            bench.world.positions[row, :2] = (
                AXIS
                + np.array([east * cosine + north * sine, north * cosine - east * sine])
                + np.array(shift_mm) * MM
            )


@pytest.mark.parametrize(
    "shape",
    [
        {"legs": 3},
        {"legs": 4},
        {"legs": 4, "shown": 2, "section": 'shape = "polygon"\nsides = 4'},
        {"legs": 5, "section": ""},
    ],
)
def test_tilt_twist_and_bending(tmp_path, shape):
    bench = lattice(tmp_path, keys='limit = "lattice-tower"', **shape)
    assert bench.epoch(3)["towers"]["mast"]["tilt_bearing_deg"] is None
    deform(bench, 1, (10, 3), 0.02)
    deform(bench, 2, (24, -10), 0.05)
    tower = bench.epoch()["towers"]["mast"]
    for key in ("tilt_mm", "tilt_change_mm"):
        assert tower[key] == approx([24, -10], abs=0.01)
    assert tower["full_tilt_mm"] == approx([30, -12.5], abs=0.02)
    assert tower["tilt_axes_mm"] == approx([24, 10], abs=0.01)
    assert (tower["tilt_bearing_deg"], tower["tilt_one_in"]) == approx((112.62, 40_000 / 26), rel=1e-3)
    assert tower["twist_change_deg"] == approx(0.05, abs=1e-4)
    assert (
        tower["twist_deg"] is None
        if shape.get("section") == ""
        else tower["twist_deg"] == approx(0.05, abs=1e-4)
    )
    assert tower["bending_change_mm"] == approx([-2, 8], abs=0.01)
    assert tower["limit"]["share"] == approx(32.5 / 50, abs=1e-3)


def test_a_hidden_prism_makes_no_step_even_on_an_irregular_section(tmp_path):
    for section in ('shape = "polygon"', ""):
        bench = lattice(tmp_path, legs=4, section=section)
        bench.world.move("T21", [0.05, 0.02, 0])
        bench.epochs(3)
        deform(bench, 2, (8, 6), 0.03)
        whole = bench.epoch()["towers"]["mast"]
        bench.world.hidden = {"T21", "T02"}
        partial = bench.epoch()["towers"]["mast"]
        for key in ("tilt_mm", "tilt_change_mm"):
            assert partial[key] == approx(whole[key], abs=0.005)
        assert np.trace(partial["tilt_change_cov_mm2"]) > np.trace(whole["tilt_change_cov_mm2"])


def test_a_hidden_top_gives_no_tilt_rather_than_a_lower_sections(tmp_path):
    bench = lattice(tmp_path)
    bench.epochs(3)
    bench.world.hidden = {"T20", "T21", "T22"}
    tower = bench.epoch()["towers"]["mast"]
    assert (tower["tilt_mm"], tower["tilt_change_mm"]) == (None, None)
    assert tower["sections"]["s1"]["tilt_change_mm"] == approx([0, 0], abs=0.001)


def test_a_change_of_tilt_is_far_more_precise_than_two_circle_fits(tmp_path):
    tower = Bench(tmp_path).epoch(4)["towers"]["stack"]
    assert np.trace(tower["tilt_change_cov_mm2"]) < 2 * np.trace(tower["tilt_cov_mm2"]) / 10


def test_a_known_radius_steadies_a_short_arc(tmp_path):
    def spread(keys):
        bench = lattice(tmp_path, legs=14, shown=3, levels=((22, 3.0), (62, 3.0)), section=keys)
        tower = bench.epoch()["towers"]["mast"]
        assert tower["tilt_mm"] == approx([0, 0], abs=0.1)
        return np.trace(tower["tilt_cov_mm2"])

    assert spread("radius_m = 3.0") < spread("radius_m = 3.0\nradius_sigma_mm = 2.0") < spread("") / 3


def test_out_of_roundness_and_a_bent_leg(tmp_path):
    bench = lattice(tmp_path, legs=12, section="")
    bench.world.move("T10", 0.02 * np.array([math.sin(math.radians(200)), math.cos(math.radians(200)), 0]))
    sections = bench.epoch()["towers"]["mast"]["sections"]
    assert sections["s0"]["out_of_roundness_mm"] == approx(0, abs=0.01)
    assert 15 < sections["s1"]["out_of_roundness_mm"] < 20

    bench = lattice(tmp_path)
    bench.world.move("T11", [0, 0.03, 0])
    assert np.linalg.norm(bench.epoch()["towers"]["mast"]["leg_bow_mm"]) == approx(30, abs=0.1)


def test_the_foundations_tilt_stands_beside_the_shafts(tmp_path):
    bench = lattice(tmp_path, legs=4, keys='foundation = ["T00", "T01", "T02", "T03"]')
    bench.epochs(3)
    lean, offsets = np.array([3e-4, -2e-4]), bench.world.positions[5:] - [*AXIS, 22]
    bench.world.positions[5:] += np.column_stack(
        [np.outer(offsets[:, 2], lean), -0.002 - offsets[:, :2] @ lean]
    )
    tower = bench.epoch()["towers"]["mast"]
    assert tower["foundation_tilt_change_mm"] == approx([15, -10], abs=0.01)
    assert tower["full_tilt_change_mm"] == approx([15, -10], abs=0.01)
    assert tower["foundation_settlement_mm"] == approx(2, abs=0.001)


def test_the_daily_mean_is_free_of_the_suns_swing_even_with_uneven_epochs(tmp_path):
    bench = lattice(tmp_path, levels=((22, 4.0), (62, 2.0)))
    assert bench.epoch(3)["towers"]["mast"]["daily_mean_tilt_change_mm"] is None
    on_top = np.array([name.startswith("T1") for name in bench.world.names])
    bench.world.movement = lambda time: (
        np.outer(on_top, [4 + 15 * math.sin(time * math.tau / 86_400), 0, 0]) * MM
    )
    for minutes in [60] * 30 + [2] * 30 + [45] * 9:
        bench.interval = timedelta(minutes=minutes)
        tower = bench.epoch()["towers"]["mast"]
    assert tower["daily_mean_tilt_change_mm"] == approx([4, 0], abs=0.3)
    assert np.linalg.norm(tower["daily_swing_mm"]) == approx(30, abs=1)


def test_a_column_and_a_wall_from_points_on_their_faces(tmp_path):
    rows, sections = "", {"column": "", "wall": ""}
    for name, height in (("low", 21), ("up", 29)):
        places = {
            f"{name}F0": (219.9, 529.8),
            f"{name}F1": (220.1, 529.8),
            f"{name}S0": (219.8, 529.9),
            f"{name}S1": (219.8, 530.1),
        }
        rows += "".join(
            f"{point},monitored,{east},{north},{height},,surface\n" for point, (east, north) in places.items()
        )
        front = f'id = "{name}"\npoints = ["{name}F0", "{name}F1"]\n'
        sections["column"] += (
            f'[[tower.section]]\n{front}shape = "column"\nside_points = ["{name}S0", "{name}S1"]\n'
            "size_m = [0.4, 0.4]\n"
        )
        sections["wall"] += f'[[tower.section]]\n{front}shape = "wall"\n'
    features = "".join(f'[[tower]]\nid = "{name}"\n{text}' for name, text in sections.items())
    bench = Bench(tmp_path, points=REFERENCES + rows.replace("surface", ""), features=features)
    (tmp_path / "points.csv").write_text(REFERENCES + rows)
    bench.edit("site.toml", "[site]", "[site]")  # the world keeps them as spots that it can give rounds of
    assert bench.epoch(3)["towers"]["column"]["sections"]["low"]["centre_m"] == approx(
        [220, 530, 21], abs=1e-4
    )
    for name in ("upF0", "upF1", "upS0", "upS1"):
        bench.world.move(name, [5 * MM, -7 * MM, 0])
    bench.world.move("upF0", [0.02, 0, 0.01])  # a beam slides along its face
    towers = bench.epoch()["towers"]
    for key in ("tilt_mm", "tilt_change_mm"):
        assert towers["column"][key] == approx([5, -7], abs=0.02)
        assert towers["wall"][key] == approx([0, -7], abs=0.02)


def test_grazing_shots_and_shots_that_miss_the_shaft_are_rejected(tmp_path):
    bench = lattice(tmp_path, legs=18, shown=7, levels=((22, 3.0), (32, 3.0)), section="")
    path = tmp_path / "points.csv"
    path.write_text(REFERENCES + path.read_text().removeprefix(REFERENCES).replace(",0,\n", ",0,surface\n"))
    bench.edit("site.toml", "[site]", "[site]")
    bench.epochs(3)
    bench.world.move("T11", [-0.3, -0.3, 0])
    tower = bench.epoch()["towers"]["mast"]
    assert tower["sections"]["s1"]["rejected"] == ["T11", "T15", "T16"]
    assert tower["tilt_change_mm"] == approx([0, 0], abs=0.01)


@pytest.mark.parametrize("stations", [None, {"S1": None, "S2": None}])
def test_95_percent_regions_of_tilt_and_twist(tmp_path, stations):
    outside = {"tilt": [], "tilt_change": [], "twist": [], "twist_change": []}
    for seed in range(65):
        for epoch in lattice(
            tmp_path, levels=((22, 4.0), (62, 2.0)), noise=1, seed=seed, ports=stations
        ).epochs(8)[3:]:
            tower = epoch["towers"]["mast"]
            for name in ("tilt", "tilt_change"):
                outside[name].append(
                    Estimate(np.array(tower[f"{name}_mm"]), np.array(tower[f"{name}_cov_mm2"])).significant(
                        0.95
                    )
                )
            for name in ("twist", "twist_change"):
                outside[name].append(abs(tower[f"{name}_deg"]) > 1.96 * tower[f"{name}_sigma_deg"])
    assert {name: 1 - np.mean(flags) for name, flags in outside.items()} == approx(
        dict.fromkeys(outside, 0.95), abs=0.02
    )


def test_a_carried_prism_makes_no_step_in_the_tilt(tmp_path):
    bench = lattice(tmp_path, section="")
    bench.epochs(3)
    deform(bench, 2, (8, 6))
    for _ in range(2):
        point = bench.epoch(3)["points"]["T21"]
        held = np.array(point["displacement_mm"]) * MM, np.array(point["displacement_cov_mm2"]) * MM**2
        bench.world.move("T21", [15 * MM, -4 * MM, 0])
        bench.memory = bench.memory.after(Act(ActKind.CARRY, bench.time, ("T21",), "", ""), {"T21": held})
        for epoch in bench.epochs(4):
            assert epoch["towers"]["mast"]["tilt_mm"] == approx([8, 6], abs=0.01)


def test_prisms_on_a_wall_show_its_lean_whichever_way_they_are_least_precise(tmp_path):
    rows, features = "", '[[tower]]\nid = "wall"\n'
    for name, height in (("low", 21), ("up", 29)):
        rows += f"{name}0,monitored,202,530,{height},,\n{name}1,monitored,202,534,{height},,\n"
        features += f'[[tower.section]]\nid = "{name}"\npoints = ["{name}0", "{name}1"]\nshape = "wall"\n'
    bench = Bench(tmp_path, points=REFERENCES + rows, features=features)
    bench.epochs(3)
    for name in ("up0", "up1"):  # across the sights, which run along the wall
        bench.world.move(name, [0.003, 0, 0])
    wall = bench.epoch()["towers"]["wall"]
    assert wall["tilt_change_mm"] == approx([3, 0], abs=0.05) and wall["tilt_change_significant"]
