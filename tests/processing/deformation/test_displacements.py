"""Only the object's own movement may show as its displacement."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from plumbwatch.drivers.simulator.world import SECOND
from plumbwatch.processing.atmosphere import Weather
from plumbwatch.processing.deformation.noise import StationHistory
from plumbwatch.processing.estimate import Estimate
from plumbwatch.processing.rounds import Cycle
from support.sites import MM, POINTS, Bench, shifts

MONITORED = ["A", "B", "L1", "L2", "L3", "U1", "U2", "U3"]
BOTH = {"S1": None, "S2": None}


@pytest.fixture
def bench(tmp_path):
    bench = Bench(tmp_path)
    bench.epochs(3)
    return bench


def test_displacements_begin_with_the_epoch_that_completes_the_baseline(tmp_path):
    first, second, third = Bench(tmp_path).epochs(3)
    assert first["points"]["A"]["position_m"] == approx([178, 531, 21], abs=1e-5)
    assert second["points"]["A"]["displacement_mm"] is None
    assert second["distances"]["AB"]["change_mm"] is None
    assert second["towers"]["stack"]["tilt_change_mm"] is None
    assert shifts(third) == approx(0, abs=0.001)


@pytest.mark.parametrize("curvature", ["true", "false"])
def test_far_and_high_prisms_come_back_on_a_round_and_on_a_flat_earth(tmp_path, curvature):
    bench = Bench(
        tmp_path, points=POINTS + "F,monitored,900.0,1100.0,180.0,0,\n", site=f"curvature = {curvature}"
    )
    assert bench.epoch()["points"]["F"]["position_m"] == approx([900, 1100, 180], abs=3e-5)


def test_a_pillar_that_shifts_turns_and_settles_is_solved_and_reported(bench):
    pillar = bench.world.pillars["S1"]
    pillar.position += np.array([8, -5, -12]) * MM
    pillar.orientation += 90 * SECOND
    epoch = bench.epoch()
    assert shifts(epoch) == approx(0, abs=0.01)
    assert epoch["stations"]["S1"]["displacement_mm"] == approx([8, -5, -12], abs=0.01)
    assert epoch["stations"]["S1"]["turn_arcsec"] == approx(90, abs=0.01)


def test_unknown_weather_is_estimated_from_the_references(bench):
    bench.world.air = lambda _: Weather(32, 1013.25, 60)
    epoch = bench.epoch()
    assert shifts(epoch) == approx(0, abs=0.02)
    assert epoch["stations"]["S1"]["scale_ppm"] == approx(-19.5, abs=0.5)


def test_a_sensor_may_come_and_go_without_a_step(tmp_path):
    for has_sensor_at_first in (True, False):
        bench = Bench(tmp_path)
        bench.world.air, bench.with_weather = lambda _: Weather(-5, 900, 40), has_sensor_at_first
        bench.epochs(3)
        bench.with_weather = not has_sensor_at_first
        assert shifts(bench.epoch()) == approx(0, abs=0.02)


def test_refraction_is_estimated_where_the_references_can_show_it(tmp_path):
    far = (
        "F1,reference,900,600,25,0,\nF2,reference,-400,200,22,0,\nF3,reference,300,-250,28,0,\n"
        "G,monitored,200,1100,30,0,\n"
    )
    bench = Bench(tmp_path, points=POINTS + far)
    bench.epochs(4)
    bench.world.refraction = lambda _: -0.9  # would lower G by 29 mm
    epoch = bench.epoch()
    assert shifts(epoch) == approx(0, abs=0.03)
    assert epoch["stations"]["S1"]["refraction_k"] == approx(-0.9, abs=0.01)


def test_errors_in_the_points_file_and_a_hidden_reference_make_no_step(tmp_path):
    bench = Bench(tmp_path)
    bench.world.move("R2", [5 * MM, -4 * MM, 3 * MM])
    bench.world.move("R4", [-3 * MM, 0, 5 * MM])
    before = bench.epoch(3)
    bench.world.hidden = {"R2"}
    after = bench.epoch()
    assert (
        after["points"]["R2"] | {"status": "missed", "position_m": None, "stable": None}
        == after["points"]["R2"]
    )
    assert shifts(after, MONITORED) == approx(0, abs=0.001)
    assert after["points"]["A"]["position_m"] == approx(before["points"]["A"]["position_m"], abs=1e-6)


def test_a_gross_error_in_one_references_coordinates_does_not_drag_the_frame(tmp_path):
    bench = Bench(tmp_path)
    bench.world.move("R3", [0.4, 0.3, 0])
    assert bench.epoch()["points"]["A"]["position_m"] == approx([178, 531, 21], abs=2e-5)


def test_a_point_or_reference_that_comes_later_gets_a_baseline_of_its_own(tmp_path):
    bench = Bench(tmp_path)
    bench.world.hidden = {"B", "R5"}
    bench.epochs(4)
    bench.world.hidden = set()
    bench.world.move("R5", [4 * MM, 0, 0])
    assert bench.epoch(2)["points"]["B"]["displacement_mm"] is None
    assert shifts(bench.epoch()) == approx(0, abs=0.001)
    bench.world.move("B", [0, 2 * MM, 0])
    epoch = bench.epoch()
    assert epoch["points"]["B"]["displacement_mm"] == approx([0, 2, 0], abs=0.001)
    assert "R5" in epoch["datum"]["stable"]


def test_a_point_that_leaves_the_file_and_returns_keeps_its_baseline(bench):
    row = "R3,reference,270.0,410.0,26.5,0,\n"
    bench.edit("points.csv", row, "")
    assert "R3" not in bench.epoch()["points"]
    bench.edit("points.csv", "A,", row.replace("reference", "monitored") + "A,")
    bench.world.move("R3", [0, 0, -6 * MM])
    assert bench.epoch()["points"]["R3"]["displacement_mm"] == approx([0, 0, -6], abs=0.001)


def test_a_blunder_in_one_baseline_epoch_stays_out_of_the_baseline(tmp_path):
    bench = Bench(tmp_path)
    for name in ("R1", "A"):
        bench.world.move(name, [12 * MM, 0, 0])
    bench.epoch()
    for name in ("R1", "A"):
        bench.world.move(name, [-12 * MM, 0, 0])
    epoch = bench.epoch(4)
    assert shifts(epoch) == approx(0, abs=0.01)
    assert epoch["datum"]["moved"] == []


@pytest.mark.parametrize("jump_mm", [[6, 0, 0], [0, 0, -4], [-300, 800, 20]])
def test_a_reference_that_jumps_is_named_and_biases_nothing(bench, jump_mm):
    bench.world.move("R2", np.array(jump_mm) * MM)
    epoch = bench.epoch()
    assert [name for name, point in epoch["points"].items() if point.get("stable") is False] == ["R2"]
    assert epoch["points"]["R2"]["displacement_mm"] == approx(jump_mm, abs=0.02)
    assert shifts(epoch, MONITORED) == approx(0, abs=0.01)


def test_two_references_that_move_together_are_outvoted(bench):
    for name in ("R1", "R2"):
        bench.world.move(name, [9 * MM, 7 * MM, 0])
    epoch = bench.epoch()
    assert epoch["datum"]["stable"] == ["R3", "R4", "R5"]
    assert shifts(epoch, MONITORED) == approx(0, abs=0.01)


def test_a_reference_that_returns_to_its_place_is_trusted_again(bench):
    bench.world.move("R2", [8 * MM, 0, 0])
    bench.epochs(2)
    bench.world.move("R2", [-8 * MM, 0, 0])
    assert [epoch["points"]["R2"]["stable"] for epoch in bench.epochs(11)] == [False] * 9 + [True] * 2


@pytest.mark.parametrize("seed", range(3))
def test_slow_creep_is_named_before_it_biases_a_prism_by_half_a_millimetre(tmp_path, seed):
    more = "R6,reference,320,470,22,0,\nR7,reference,190,380,21,0,\nR8,reference,140,600,25,0,\n"
    bench = Bench(tmp_path, points=POINTS + more, noise=1, seed=seed)
    twin = Bench(tmp_path, points=POINTS + more, noise=1, seed=seed)
    bench.epochs(3), twin.epochs(3)
    for _ in range(200):
        bench.world.move("R2", np.array([0.012, -0.008, -0.006]) * MM)
        epoch, undisturbed = bench.epoch(), twin.epoch()
        if "R2" in epoch["datum"]["confirmed"]:
            break
        if epoch["datum"]["stable"] == undisturbed["datum"]["stable"]:
            assert (
                np.linalg.norm(shifts(epoch, MONITORED) - shifts(undisturbed, MONITORED), axis=1).max() < 0.5
            )
    assert epoch["datum"]["confirmed"] == ["R2"]


def test_with_one_reference_left_points_are_rejected_but_distances_still_hold(bench):
    bench.world.hidden = {"R1", "R2", "R3", "R4"}
    bench.world.move("B", np.array([15, 9, 0.5]) / np.linalg.norm([15, 9, 0.5]) * 4 * MM)
    epoch = bench.epoch()
    assert epoch["datum"]["state"] == "lost"
    assert {epoch["points"][name]["status"] for name in MONITORED} == {"rejected"}
    assert epoch["points"]["A"]["displacement_mm"] is None
    assert epoch["distances"]["AB"]["change_mm"] == approx(4, abs=0.001)


def test_references_that_all_disagree_shift_nothing(bench):
    for number, name in enumerate(["R1", "R2", "R3", "R4", "R5"]):
        bench.world.move(name, [0, 0, 20 * number * MM])
    epoch = bench.epoch()
    assert (epoch["datum"]["state"], epoch["datum"]["disagree"]) == ("lost", True)
    assert epoch["points"]["A"]["position_m"] is None


def test_without_references_the_largest_set_that_kept_its_shape_holds_the_frame(tmp_path):
    bench = Bench(tmp_path, points=POINTS.replace("reference", "monitored"))
    bench.epochs(3)
    bench.world.pillars["S1"].position += 0.03
    for name in ("U1", "U2", "U3", "A"):
        bench.world.move(name, [7 * MM, 0, -2 * MM])
    epoch = bench.epoch()
    assert set(epoch["points"]) - set(epoch["datum"]["stable"]) == {"U1", "U2", "U3", "A"}
    assert shifts(epoch, ["U1", "A"]) == approx(np.array([[7, 0, -2]] * 2), abs=0.01)


def test_a_second_station_needs_no_reference_of_its_own(tmp_path):
    views = {"S1": 'points = ["R*", "A", "B", "L*"]', "S2": 'points = ["A", "B", "L*", "U*"]'}
    bench = Bench(tmp_path, ports=BOTH, station=views)
    bench.epochs(3)
    bench.world.pillars["S2"].position += 0.01
    bench.world.move("U2", [0, 5 * MM, 0])
    assert shifts(bench.epoch(), ["U2", "U1"]) == approx(np.array([[0, 5, 0], [0, 0, 0]]), abs=0.01)


@pytest.mark.parametrize(("stations", "status"), [(BOTH, "rejected"), (BOTH | {"S3": None}, "ok")])
def test_a_sight_that_contradicts_the_other_stations_is_left_out(tmp_path, stations, status):
    bench = Bench(tmp_path, ports=stations)
    bench.epochs(3)
    first, *others = bench.cycle().rounds
    wrong = tuple(one._replace(distance=one.distance + 0.02 * (one.point == "A")) for one in first.readings)
    epoch = bench.solve(Cycle(bench.time, (replace(first, readings=wrong), *others)))
    assert epoch["points"]["A"]["status"] == status
    assert np.nan_to_num(shifts(epoch, MONITORED[status != "ok" :])) == approx(0, abs=0.01)
    assert status != "ok" or list(epoch["points"]["A"]["lost_sights"]) == ["S1"]


def coverage(tmp_path, runs, epochs, skip=0, **options):
    """The share of the still prisms' displacements that lie inside their own 95 % region."""
    inside = []
    for seed in range(runs):
        bench = Bench(tmp_path, seed=seed, features="", **options)
        bench.world.air = lambda time: Weather(12 + 10 * np.sin(time / 13_751), 1013.25, 60)
        for epoch in bench.epochs(3 + epochs)[3 + skip :]:
            points = [epoch["points"][name] for name in MONITORED if epoch["points"][name]["displacement_mm"]]
            columns = (
                np.array([one[key] for one in points]) for key in ("displacement_mm", "displacement_cov_mm2")
            )
            inside += list(~Estimate(*columns).significant(0.95)) if points else []
    return np.mean(inside)


@pytest.mark.parametrize("stations", [None, BOTH])
def test_the_95_percent_regions_hold_95_percent(tmp_path, stations):
    assert 0.93 < coverage(tmp_path, 70, 3, noise=1, ports=stations) < 0.97


def test_the_regions_stay_honest_on_a_site_three_times_noisier_than_stated(tmp_path):
    assert 0.92 < coverage(tmp_path, 30, 12, skip=4, noise=3) < 0.98


def test_a_year_of_steady_noise_keeps_the_sigmas_steady_while_a_rough_night_raises_them():
    random, history, sudden = np.random.default_rng(3), StationHistory(), 0

    def row(factor):
        return np.column_stack([factor * random.chisquare(5, 3), [5] * 3])

    for _ in range(8760):
        history = history.with_row("references", row(1))
        sudden += (history.factors() > history.factors(lasting=True)).any()
    assert sudden <= 2
    for _ in range(6):
        history = history.with_row("references", row(9))
    assert history.factors().min() > 3


def test_noise_that_both_faces_share_is_learned_from_the_references(tmp_path):
    bench, random = Bench(tmp_path, noise=1, features=""), np.random.default_rng(5)
    for _ in range(80):
        (round_,) = bench.cycle().rounds
        shimmer = dict(zip(bench.world.names, random.normal(0, 1.0 * SECOND, 13), strict=True))
        readings = (
            one._replace(zenith=one.zenith + shimmer[one.point] * (1 if one.zenith < 3 else -1))
            for one in round_.readings
        )
        epoch = bench.solve(Cycle(bench.time, (replace(round_, readings=tuple(readings)),)))
    direction, zenith, distance = epoch["stations"]["S1"]["variance_factors"]
    assert zenith == approx(1 + 1.0**2 / (0.5**2 / 2), rel=0.35)
    assert max(direction, distance) < 1.6


def test_the_detectable_movement_is_found_four_times_in_five(tmp_path):
    found = []
    for seed in range(100):
        bench = Bench(tmp_path, noise=1, seed=seed, features="")
        points = bench.epoch(4)["points"]
        for name in MONITORED:
            weakest = np.linalg.eigh(points[name]["displacement_cov_mm2"])[1][:, -1]
            bench.world.move(name, weakest * points[name]["detectable_mm"] * MM)
        epoch = bench.epoch()
        found += [epoch["points"][name]["significant"] for name in MONITORED]
    assert np.mean(found) == approx(0.8, abs=0.06)


def test_axes_convergence_settlement_and_distortion(tmp_path):
    bench = Bench(tmp_path, '[[structure]]\nid = "wall"\npoints = ["A", "B"]\nalong = ["A", "B"]')
    bench.epochs(3)
    span = np.hypot(15, 9)
    along, right = np.array([15, 9, 0]) / span, np.array([9, -15, 0]) / span
    bench.world.move("B", (-3 * along + 2 * right + [0, 0, -7]) * MM)
    epoch = bench.epoch()
    assert epoch["points"]["B"]["displacement_axes_mm"] == approx([-3, 2, -7], abs=0.001)
    pair = epoch["distances"]["AB"]
    assert (pair["convergence_mm"], pair["differential_settlement_mm"]) == approx((3, 7), abs=0.001)
    assert pair["distortion_mm_per_m"] == approx(7 / span, abs=0.001)


def test_a_distances_sigma_matches_its_scatter(tmp_path):
    features = '[[distance]]\nid = "AB"\nbetween = ["A", "B"]\n[baseline]\nepochs = 1\n'
    sites = (Bench(tmp_path, features=features, noise=1, seed=seed) for seed in range(120))
    pairs = [site.epoch(2)["distances"]["AB"] for site in sites]
    for name in ("change", "differential_settlement"):
        assert np.std([one[f"{name}_mm"] for one in pairs]) == approx(pairs[0][f"{name}_sigma_mm"], rel=0.17)


def test_readings_of_the_neighbour_are_a_wrong_target_wherever_the_round_came_from(bench):
    (round_,) = bench.cycle().rounds
    readings = [one for one in round_.readings if one.point != "L1"]
    readings += [one._replace(point="L1") for one in readings if one.point == "L2"]
    points = bench.solve(Cycle(bench.time, (replace(round_, readings=tuple(readings)),)))["points"]
    assert (points["L1"]["status"], points["L1"]["displacement_mm"]) == ("wrong_target", None)
    assert "caught L2" in points["L1"]["reason"] and points["L2"]["status"] == "ok"
