"""Whatever the line does, no prism is lost and no reading is wrong. All through real ports."""

import time

import numpy as np
import pytest
from pytest import approx

from plumbwatch.drivers.geocom import client
from plumbwatch.drivers.simulator.face import Fault, Trouble
from support.sites import MM, alarms_of, shifts

POSITIONING, TRIGGER, RESULT, CORRECTIONS, SET_PPM = 9027, 2008, 2108, 2126, 2148
ON_A_PTY = [trouble for trouble in Trouble if trouble != Trouble.MUTE]


def assert_exact(rig, epoch):
    truth = dict(zip(rig.world.names, rig.world.positions, strict=True))
    assert {point["status"] for point in epoch["points"].values()} == {"ok"}
    assert np.array([point["position_m"] - truth[name] for name, point in epoch["points"].items()]) == approx(
        0, abs=2e-5
    )


def test_a_moved_prism_its_distance_and_a_tilted_tower_come_back_within_a_twentieth_of_a_millimetre(rig):
    rig.measure(3)
    before = np.linalg.norm(np.subtract(*rig.world.positions[5:7]))
    rig.world.move("A", [3.1 * MM, -2.0 * MM, 1.5 * MM])
    for name in ("U1", "U2", "U3"):
        rig.world.move(name, [12 * MM, -5 * MM, 0])
    epoch = rig.measure()
    after = np.linalg.norm(np.subtract(*rig.world.positions[5:7]))

    assert_exact(rig, epoch)
    assert epoch["points"]["A"]["displacement_mm"] == approx([3.1, -2.0, 1.5], abs=0.05)
    assert epoch["distances"]["AB"]["length_m"] == approx(after, abs=5e-5)
    assert epoch["distances"]["AB"]["change_mm"] == approx((after - before) / MM, abs=0.05)
    tower = epoch["towers"]["stack"]
    assert tower["tilt_mm"] == approx([12, -5], abs=0.05)
    assert tower["tilt_change_mm"] == approx([12, -5], abs=0.05)
    assert tower["sections"]["low"]["radius_m"] == approx(4, abs=5e-5)
    station = epoch["stations"]["S1"]
    assert (station["collimation_arcsec"], station["index_error_arcsec"]) == approx((12, -9), abs=0.1)


@pytest.mark.parametrize(
    "lacking", [{2148, 2153, 17008}, {2148, 17008, 2126}, {107, 14002, 17037, 5039, 5011, 2003, 9041}]
)
def test_corrections_are_applied_once_whatever_the_firmware_lacks(rig, lacking):
    rig.instrument.lacking = lacking
    assert_exact(rig, rig.measure())


@pytest.mark.parametrize("trouble", ON_A_PTY)
def test_one_fault_at_any_call_costs_no_prism(rig, trouble):
    for rpc, after in [(POSITIONING, 2), (TRIGGER, 16), (RESULT, 17), (CORRECTIONS, 9), (SET_PPM, 0)][
        :: 2 if trouble == "busy" else 1
    ]:
        rig.face.faults.append(Fault(trouble, rpc, after, seconds=0.5 if trouble == "late" else 0.1))
        assert_exact(rig, rig.measure())
        assert not rig.face.faults


def test_without_checksums_a_garbled_digit_is_caught_by_the_other_face(rig):
    rig.face.checksums = False
    rig.measure(3)
    for after in range(25):
        rig.face.faults.append(Fault(Trouble.GARBLED, RESULT, after))
        epoch = rig.measure()
        assert {point["status"] for point in epoch["points"].values()} == {"ok"}
        assert shifts(epoch) == approx(0, abs=0.6)  # a wrong last digit hides in the noise


@pytest.mark.parametrize(
    "code", [1283, 1284, 1285, 1290, 1291, 1292, 8704, 8710, 8711, 8712, 8714, 3080, 30, 3108]
)
def test_a_passing_return_code_costs_no_prism(rig, code):
    rig.face.faults.append(Fault(code, POSITIONING if code > 8000 else RESULT, 7))
    assert_exact(rig, rig.measure())


@pytest.mark.parametrize("trouble", [Trouble.MUTE, Trouble.UNPLUG, Trouble.LATE])
def test_a_tcp_peer_that_falls_mute_or_hangs_up_is_reconnected(make_rig, trouble):
    rig = make_rig(tcp=True)
    rig.face.faults.append(Fault(trouble, RESULT, 9))
    assert_exact(rig, rig.measure())


def test_a_routine_pointing_takes_five_calls(rig):
    rig.measure()
    assert rig.instrument.calls[RESULT] == 26
    assert sum(count for count in rig.instrument.calls.values() if count > 2) <= 5 * 26 + 2


@pytest.mark.parametrize(
    ("code", "words"), [(8707, "motor"), (18, "supply"), (22, "Level it"), (14, "hardware")]
)
def test_an_instrument_fault_ends_the_round_and_keeps_what_was_measured(rig, code, words):
    rig.measure(3)
    rig.world.move("A", [0, 0, 4 * MM])
    rig.face.faults.append(Fault(code, POSITIONING, 12))
    epoch = rig.measure()
    assert words in epoch["stations"]["S1"]["fault"]
    assert alarms_of(epoch) == {("station_fault", "S1"): "warning"}
    seen = [name for name, point in epoch["points"].items() if point["status"] == "ok"]
    assert len(seen) == 12
    # One face only, corrected with the axis errors of the round before.
    assert shifts(epoch, seen) == approx(np.array([[0, 0, 4 * (name == "A")] for name in seen]), abs=0.02)


def test_a_missing_licence_is_said_in_plain_words(rig):
    rig.instrument.licensed = False
    assert rig.measure() is None
    assert "lacks the GeoCOM robotics licence" in rig.outcome.faults[0]


def test_another_instrument_on_the_port_is_refused(make_rig):
    rig = make_rig(station="serial_number = 4711")
    assert rig.measure() is None
    assert "serial number 366123, not 4711" in rig.outcome.faults[0]
    assert not rig.instrument.calls[POSITIONING]


def test_a_silent_port_is_named_and_measuring_resumes(rig, monkeypatch):
    monkeypatch.setattr(client, "BOOT", 0.5)
    rig.face.is_mute = True
    assert rig.measure() is None
    assert rig.outcome.faults == [
        f"S1: no answer on {rig.settings.file.station[0].port} at 115200 baud. "
        "Check the cable, and that GeoCOM is on for this port."
    ]
    assert [alarm.key for alarm in rig.store.alarms.load().active()] == [("station_silent", "S1")]
    rig.face.is_mute = False
    epoch = rig.measure()
    assert (epoch["epoch"], epoch["alarms"]) == (1, [])


def test_battery_levelling_temperature_and_axis_errors_raise_station_alarms(make_rig):
    rig = make_rig(station="axis_error_limit_arcsec = 10.0\ntemperature_limits_c = [-20.0, 15.0]")
    rig.instrument.battery_percent, rig.instrument.incline = 9, (7e-4, 0.0)
    epoch = rig.measure(2)
    assert {rule for rule, _ in alarms_of(epoch, "station")} == {
        "battery",
        "levelling",
        "axis_errors",
        "instrument_temperature",
    }
    assert epoch["stations"]["S1"]["incline_arcsec"] == approx([144.4, 0], abs=0.1)


def test_readings_beyond_the_compensators_range_are_kept_but_not_used(rig):
    rig.measure(3)
    rig.instrument.incline = (2e-3, 0.0)
    epoch = rig.measure()
    assert {point["status"] for point in epoch["points"].values()} == {"rejected"}
    assert all("levelling" in reading.flaw for reading in rig.cycle.rounds[0].readings)


def test_a_dead_station_delays_the_epoch_only_to_the_deadline(make_rig):
    rig = make_rig('[[cycle]]\nevery = "1 h"\ndeadline = "4 s"', stations=("S1", "S2"), station="")
    rig.measure(3)
    rig.faces["S2"].is_mute = True
    started = time.monotonic()
    epoch = rig.measure()
    assert time.monotonic() - started < client.BOOT / 2
    assert_exact(rig, epoch)
    assert epoch["stations"]["S2"]["status"] == "silent"
    assert list(epoch["points"]["A"]["lost_sights"]) == ["S2"]
    assert alarms_of(epoch) == {("station_silent", "S2"): "warning"}


def test_an_old_firmware_that_restarts_without_a_word_leaves_no_stale_constant(rig):
    rig.instrument.lacking |= {2126, 17008}
    rig.measure(3)
    rig.face.faults.append(Fault(Trouble.SILENT_REBOOT, 2008, after=12))
    restart = rig.instrument.restart
    rig.instrument.restart = lambda: restart() or rig.instrument.settings.update({18005: (1,)})
    assert abs(shifts(rig.measure())).max() < 0.05


def test_an_instrument_that_cannot_give_a_reading_is_a_fault_and_no_hidden_prisms(rig):
    rig.instrument.lacking.add(2108)
    assert rig.measure() is None and "lacks TMC_GetSimpleMea" in rig.outcome.faults[0]
