"""The cycle, through a pty."""

import math
import time
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from plumbwatch.daemon.cycle.plan import Order
from plumbwatch.daemon.cycle.sighting import Sighting
from plumbwatch.daemon.opening import open_site
from plumbwatch.drivers.simulator.face import Fault
from plumbwatch.drivers.simulator.surfaces import Shaft
from plumbwatch.drivers.simulator.world import SECOND
from plumbwatch.processing.pose import turning_order
from support.sites import MM, POINTS, alarms_of, here, shifts

NEIGHBOUR = POINTS + "N,monitored,178.25,531.18,21.0,17.5,\n"


def statuses(epoch):
    return {name: point["status"] for name, point in epoch["points"].items() if point["status"] != "ok"}


def test_a_hidden_prism_is_missed_and_alarmed_after_three_cycles(rig):
    rig.world.hidden = {"B"}
    assert alarms_of(rig.measure(2)) == {}
    epoch = rig.measure()
    assert statuses(epoch) == {"B": "missed"}
    assert alarms_of(epoch, "visibility") == {("unseen", "B"): "warning"}
    rig.world.hidden = set()
    assert rig.measure()["alarms"] == []


def test_references_open_and_close_the_round(rig):
    rig.measure()
    names = [reading.point for reading in rig.cycle.rounds[0].readings]
    assert {name[0] for name in names[:5] + names[-5:]} == {"R"}
    assert names == names[::-1]


def test_a_pillar_that_turns_during_the_round_shows_as_drift_and_moves_nothing(rig):
    rig.measure(3)
    started, rig.face.speed = time.time(), 300
    rig.world.pillars["S1"].turn = lambda now: (now - started) * 15 * SECOND
    rig.face.faults.append(Fault(8710, 9027, 6))  # and one prism is measured out of turn
    epoch = rig.measure()
    station = epoch["stations"]["S1"]
    assert station["drift_arcsec"] == approx(-15 * station["seconds"], rel=0.25)
    assert shifts(epoch) == approx(0, abs=0.2)


def test_a_neighbour_caught_in_place_of_a_hidden_prism_is_a_wrong_target(make_rig):
    rig = make_rig(points=NEIGHBOUR)
    rig.measure(3)
    rig.world.hidden = {"A"}
    epoch = rig.measure(2)
    assert statuses(epoch) == {"A": "wrong_target"}
    assert "caught N" in epoch["points"]["A"]["reason"]
    assert alarms_of(epoch, "object") == {}


def test_two_names_never_keep_one_prism_even_when_it_has_moved(make_rig):
    rig = make_rig(points=NEIGHBOUR)
    rig.measure(3)
    rig.world.hidden = {"A"}
    rig.world.move("N", [0, 0, -0.15])
    epoch = rig.measure()
    assert statuses(epoch) == {"A": "wrong_target"}
    assert epoch["points"]["N"]["displacement_mm"] == approx([0, 0, -150], abs=0.05)


@pytest.mark.parametrize("jump_mm", [[120, 160, 0], [0, 0, -200], [500, 450, 0]])
def test_a_true_jump_is_followed_and_alarmed(rig, jump_mm):
    rig.measure(3)
    rig.world.move("A", np.array(jump_mm) * MM)
    epoch = rig.measure(2)
    assert epoch["points"]["A"]["displacement_mm"] == approx(jump_mm, abs=0.05)
    assert alarms_of(epoch) == {("movement", "A"): "critical"}


def test_the_aim_follows_a_prism_that_keeps_moving(rig):
    rig.measure(3)
    for _ in range(6):
        rig.world.move("A", [0.3, 0.2, 0])
        epoch = rig.measure()
    assert epoch["points"]["A"]["displacement_mm"] == approx([1800, 1200, 0], abs=0.05)


@pytest.mark.parametrize("lacking", [set(), {9051, 9043}], ids=["PowerSearch", "ATR scan"])
def test_the_orientation_is_found_at_the_first_start_and_after_a_service(make_rig, lacking):
    rig = make_rig(oriented=False)
    rig.instrument.lacking, pillar = lacking, rig.world.pillars["S1"]
    pillar.orientation = math.radians(217.3)
    assert rig.measure(3)["stations"]["S1"]["orientation_deg"] == approx(217.3, abs=1e-5)
    for turned_to in (41.0, 43.5, 43.9):
        pillar.orientation, pillar.position = math.radians(turned_to), pillar.position + 0.004
        epoch = rig.measure()
        assert epoch["stations"]["S1"]["orientation_deg"] == approx(turned_to, abs=1e-5)
        assert shifts(epoch) == approx(0, abs=0.01)
    searches = rig.instrument.calls[9051] + rig.instrument.calls[9037]
    rig.measure()
    assert rig.instrument.calls[9051] + rig.instrument.calls[9037] == searches


def test_a_rough_position_and_orientation_are_enough(rig):
    pillar = rig.world.pillars["S1"]
    pillar.position, pillar.orientation = (
        pillar.position + np.array([0.7, -0.5, 0.3]),
        pillar.orientation + 0.008,
    )
    epoch = rig.measure()
    assert statuses(epoch) == {}
    assert epoch["stations"]["S1"]["position_m"] == approx([200.7, 499.5, 20.3], abs=1e-4)


def test_fog_gives_an_epoch_of_misses_and_no_step_afterwards(rig):
    rig.measure(3)
    rig.world.hidden = set(rig.world.names)
    assert set(statuses(rig.measure()).values()) == {"missed"}
    rig.world.hidden = set()
    assert shifts(rig.measure()) == approx(0, abs=0.001)


def test_groups_sets_and_faces(rig):
    whole = rig.measure(4)
    epoch = rig.measure(order=Order(frozenset({"A"}), sets=3))
    assert set(epoch["points"]) == {"A", "R1", "R2", "R3", "R4", "R5"}
    assert len(rig.cycle.rounds[0].readings) == 6 * 6
    assert np.trace(epoch["points"]["A"]["cov_mm2"]) < np.trace(whole["points"]["A"]["cov_mm2"]) / 2
    assert rig.store.results.present()["points"]["B"]["epoch"] == 4

    epoch = rig.measure(order=Order(faces=1))
    assert len(rig.cycle.rounds[0].readings) == 13 + 5
    assert shifts(epoch) == approx(0, abs=0.05)


def test_a_time_budget_reports_what_it_skipped_and_takes_that_first_next_time(rig):
    rig.measure(3)
    rig.face.speed = 100  # about 55 ms a pointing
    first, second = (rig.measure(order=Order(budget=1.15)) for _ in range(2))
    skipped = set(statuses(first))
    assert skipped and not any(name.startswith("R") for name in skipped)
    assert all("time budget" in first["points"][name]["reason"] for name in skipped)
    assert skipped != set(statuses(second)) or len(skipped) == 8


def test_faces_that_disagree_are_measured_again(rig):
    rig.measure(3)
    honest, count = rig.world.as_read, iter(range(1000))
    rig.world.as_read = lambda *sight: honest(*sight) + np.array([0, 0, 0.006]) * (next(count) == 7)
    assert shifts(rig.measure()) == approx(0, abs=0.001)
    assert [reading.flaw for reading in rig.cycle.rounds[0].readings].count("measured again") == 2


def test_reflectorless_points_beside_prisms_give_a_shafts_tilt(make_rig):
    rows, sections = "", ""
    for ring, (height, radius) in {"low": (25, 3.0), "up": (55, 2.4)}.items():
        bearings = np.radians([180, 205, 230, 255, 280])
        rows += "".join(
            f"{ring}{n},monitored,{260 + radius * np.sin(b):.5f},"
            f"{550 + radius * np.cos(b):.5f},{height},,surface\n"
            for n, b in enumerate(bearings)
        )
        sections += (
            f'[[tower.section]]\nid = "{ring}"\ntaper = 0.02\npoints = {[f"{ring}{n}" for n in range(5)]}\n'
        )
    rig = make_rig(points=POINTS.partition("L1")[0] + rows, features=f'[[tower]]\nid = "shaft"\n{sections}')
    shaft = Shaft(np.array([260.0, 550, 25]), 3.0, 0.02)
    rig.world.surfaces = [shaft]
    assert rig.measure(3)["towers"]["shaft"]["sections"]["up"]["radius_m"] == approx(2.4, abs=2e-4)

    rig.world.surfaces = [replace(shaft, lean=lambda _: np.array([9, -6]) * MM / 30)]
    epoch = rig.measure()
    assert statuses(epoch) == {}
    assert epoch["towers"]["shaft"]["tilt_change_mm"] == approx([9, -6], abs=0.15)
    assert epoch["towers"]["shaft"]["tilt_mm"] == approx([9, -6], abs=0.3)
    assert shifts(epoch, ["A", "B"]) == approx(0, abs=0.001)


def test_the_order_of_sights_turns_far_less_than_file_order():
    random = np.random.default_rng(3)
    sights = np.column_stack([random.uniform(0, math.tau, 60), random.uniform(1.2, 1.7, 60)])

    def turning(rows):
        steps = np.abs(np.diff(sights[rows], axis=0))
        return np.maximum(np.minimum(steps[:, 0], math.tau - steps[:, 0]), steps[:, 1]).sum()

    order = turning_order(sights, sights[0])
    assert sorted(order) == list(range(60))
    assert turning(order) < turning(np.argsort(sights[:, 0])) < turning(np.arange(60)) / 5


def test_a_prism_that_the_points_file_puts_somewhere_else_is_looked_for_there(rig):
    here("measure", rig.path, "--count", 3)
    rig.world.move("A", [-9, -4, 0])
    points = rig.path.with_name("points.csv")
    points.write_text(points.read_text().replace("178.0,531.0", "169.0,527.0"))
    here("baseline", rig.path, "--new", "--point", "A,B", "--reason", "Moved to the new pier")
    epoch = here("measure", rig.path, "--count", 3, "--json").lines[-1]
    assert epoch["points"]["A"]["displacement_mm"] == approx([0, 0, 0], abs=0.01)


@pytest.mark.parametrize("name", ["A", "B", "U3", "R1"])
def test_a_prism_that_steps_between_the_faces_is_measured_again_and_spoils_no_sigma(rig, name):
    rig.measure(3)
    respond, pointings = rig.face.respond, iter(range(10**6))

    def stepping(line):
        if line.startswith(b"%R1Q,9027") and next(pointings) == 13:
            rig.world.move(name, [30 * MM, 25 * MM, 0])
        return respond(line)

    rig.face.respond = stepping
    epoch = rig.measure()
    assert epoch["stations"]["S1"]["variance_factors"] == [1, 1, 1]
    assert shifts(epoch, [name])[0] == approx([30, 25, 0], abs=0.05)


def test_a_stray_reflector_caught_once_does_not_keep_the_name(make_rig):
    rig = make_rig(points=POINTS + "X,monitored,178.3,531.25,21.0,17.5,\n")
    rig.path.with_name("points.csv").write_text(POINTS)
    rig.settings = open_site(rig.path)
    rig.measure(3)
    rig.world.hidden.add("A")
    assert shifts(rig.measure(), ["A"])[0] == approx([300, 250, 0], abs=0.1)
    rig.world.hidden.clear()
    epoch = rig.measure()
    assert abs(shifts(epoch)).max() < 0.05 and not epoch["alarms"]


def test_a_sight_lost_from_one_of_two_stations_is_reported(make_rig):
    rig = make_rig(stations=("S1", "S2"))
    rig.faces["S2"].instrument.world = replace(rig.world, hidden={"A"})
    epoch = rig.measure(3)
    assert (epoch["points"]["A"]["status"], list(epoch["points"]["A"]["lost_sights"])) == ("ok", ["S2"])
    assert alarms_of(epoch) == {("sight_lost", "A"): "notice"}


def test_a_tight_budget_gives_every_prism_its_turn(rig, monkeypatch):
    rig.measure(3)
    # Time for the five references and two more, in both faces.
    monkeypatch.setattr(Sighting, "_has_time", lambda self, more: self._pointings + more <= 14)
    epochs = [rig.measure() for _ in range(4)]
    assert [len(statuses(epoch)) for epoch in epochs] == [6] * 4
    assert not set.intersection(*(set(statuses(epoch)) for epoch in epochs))


def test_a_prism_is_followed_when_its_old_place_is_nearer_to_a_neighbour(make_rig):
    rig = make_rig(points=NEIGHBOUR)
    rig.measure(3)
    for step in range(1, 7):
        rig.world.move("A", [-0.08, -0.06, 0])
        assert shifts(rig.measure(), ["A"])[0] == approx([-80 * step, -60 * step, 0], abs=0.1)
