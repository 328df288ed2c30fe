"""Alarms, from rounds of known truth to the messages in the queue."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import orjson
import pytest

from plumbwatch.daemon.alarms.built_in import built_in
from plumbwatch.daemon.dispatch import acknowledge, changing_alarms, shelve
from plumbwatch.daemon.pipeline import Pipeline
from plumbwatch.daemon.store.record import Source
from plumbwatch.daemon.web.reports import report_data, site_report
from plumbwatch.processing.errors import InputError
from plumbwatch.processing.quantities import QUANTITIES
from plumbwatch.processing.rounds import Cycle, Miss, Round, Status
from support.sites import FEATURES, MM, POINTS, START, Stored, alarms_of

NOTIFY = '[[notify]]\nurl = "json://127.0.0.1:1"\nfrom_level = "notice"\n'
NO_RULE = FEATURES.partition("[[alarm]]")[0]


def rule(
    quantity="displacement_3d", keys="", limits="limits_mm = { notice = 3.0, warning = 5.0, critical = 10.0 }"
):
    return f'[[alarm]]\nid = "r"\nquantity = "{quantity}"\n{limits}\n{keys}\n'


def watched(folder, more, **options):
    site = Stored(folder, more + NOTIFY, features=NO_RULE, **options)
    site.epochs(3)
    return site


def levels(site, *heights_mm):
    """The level of A after an epoch at each height; None hides it."""
    found = []
    for height in heights_mm:
        site.world.hidden = {"A"} if height is None else set()
        site.world.positions[5, 2] = 21 + (height or 0) * MM
        found.append(alarms_of(site.epoch(), "object").get(("r", "A"), "-")[0])
    return "".join(found)


def told(site, output="notify:1"):
    return [orjson.loads(item.body) for item in site.store.outbox.next_items(output, 999)]


def first_words(site, output="notify:1"):
    return [message["title"].partition(" yard")[0] for message in told(site, output)]


@pytest.mark.parametrize(
    ("keys", "heights", "expected"),
    [
        ("", [4, 0, 4, 0, 20, 0], "------"),
        ("", [4, 4, 6, 6, 11, 11], "-nnwwc"),
        ("", [4, 11, 11], "-nc"),
        ("confirm = 1", [11, 4, 0], "cn-"),
        ("confirm = 3", [6, 6, 6], "--w"),
        ("", [6, 6, 4.6, 4.6, 4.4, 4.4, 2.8, 2.8, 2.6, 2.6], "-wwwwnnnn-"),
        ("hysteresis = 0.5", [6, 6, 2.6, 2.6, 1.4, 1.4], "-wwww-"),
        ("", [6, 6, 0, 6, 0, 6], "-wwwww"),
        ("", [6, None, 6, None, None, None, None], "--wwwww"),
        ("latch = true", [6, 6, 0, 0, 0], "-wwww"),
    ],
)
def test_confirmation_hysteresis_latching_and_the_unknown(tmp_path, keys, heights, expected):
    assert levels(watched(tmp_path, rule(keys=keys)), *heights) == expected


def test_one_sided_limits_and_construction_stages(tmp_path):
    stage = "[[alarm.stage]]\nfrom = 2026-03-02T09:30:00Z\nlimits_mm = { critical = 20.0 }"
    site = watched(tmp_path, rule("displacement_height", f'direction = "negative"\n{stage}'))
    assert levels(site, 12, 12, -6, -6, -6, -6, -6, -6, -21, -21) == "---wwww--c"


def test_a_limit_passed_without_significance_is_no_movement_but_says_that_it_cannot_tell(tmp_path):
    site = watched(tmp_path, rule(limits="limits_mm = { warning = 0.3 }", keys='points = ["A"]'))
    site.world.move("A", np.array([-22, 31, 1]) / 38 * 0.6 * MM)
    epoch = site.epoch(2)
    assert [(one["rule"], one["cause"]) for one in epoch["alarms"]] == [("cannot_tell:r", "system")]
    assert "would show" in told(site)[0]["body"]


RULES = {
    "displacement_plan": "A",
    "displacement_across": "A",
    "velocity": "A",
    "filtered_3d": "A",
    "distance_change": "AB",
    "convergence": "AB",
    "differential_settlement": "AB",
    "distortion": "AB",
    "tilt_change": "stack",
    "full_tilt_change": "stack",
    "twist_change": "stack",
    "tilt": "stack",
    "section_tilt_change": "stack:up",
}


@pytest.mark.parametrize(("quantity", "subject"), RULES.items())
def test_rules_on_other_quantities(tmp_path, quantity, subject):
    unit = QUANTITIES[quantity].unit
    limit = {"deg": 0.1, "mm_per_m": 0.3}.get(unit, 20.0)
    wall = '[[structure]]\nid = "w"\npoints = ["A"]\naxis_deg = 0.0\n'
    site = watched(
        tmp_path,
        wall
        + rule(quantity, 'points = ["A"]' * (subject == "A"), f"limits_{unit} = {{ warning = {limit} }}"),
    )
    assert alarms_of(site.epoch(4), "object") == {}
    site.world.move("A", [0.05, 0, 0.03])
    site.world.positions[10:, :2] += 0.04 + 0.01 * (site.world.positions[10:, 1::-1] - [550, 260]) * [1, -1]
    assert alarms_of(site.epoch(5), "object") == {("r", subject): "warning"}


def test_a_message_says_what_where_how_much_the_limit_how_fast_and_where_to_look(tmp_path):
    site = watched(tmp_path, rule() + '[web]\npublic_url = "https://dam.example.org"\n')
    for _ in range(8):
        site.world.move("A", [0, -0.5 * MM, 0])
        site.epoch()
    (message,) = told(site)
    assert message["title"] == "NOTICE yard: A – r"
    first, when, link = message["body"].splitlines()
    assert first == "A (notice): displacement 4.0 ± 0.5 mm to the south, limit 3 mm, moving 12.0 mm/day."
    assert (when, link) == ("2026-03-02 11:00 UTC, epoch 11", "https://dam.example.org/point?id=A")


def test_acknowledging_clears_a_latched_alarm_and_a_rise_needs_a_new_one(tmp_path):
    site = watched(tmp_path, rule(keys="latch = true"))
    levels(site, 6, 6)
    acknowledge(site.settings, site.store, "A", "*", "Ana", "Seen\nit")
    assert [alarm["acknowledged"] for alarm in site.epoch()["alarms"]] == [True]
    levels(site, 11, 11, 0, 0)
    assert [
        (alarm["level"], alarm["acknowledged"], alarm["latched"]) for alarm in site.epoch()["alarms"]
    ] == [("critical", False, True)]
    acknowledge(site.settings, site.store, "*", "r", "Bo", None)
    assert site.epoch()["alarms"] == []
    events = sorted(site.store.alarms.events(), key=lambda event: event["id"])
    assert [event["change"] for event in events] == [
        "raised",
        "acknowledged",
        "raised",
        "latched",
        "acknowledged",
        "cleared",
    ]
    assert (events[1]["by"], events[1]["comment"], events[2]["values"]["value"]) == (
        "Ana",
        "Seen it",
        pytest.approx(11, abs=0.01),
    )
    with pytest.raises(InputError, match="No alarm matches"):
        acknowledge(site.settings, site.store, "A", "*", "Ana", None)


def pass_time(site, moment):
    with changing_alarms(site.settings, site.store) as alarms:
        alarms.pass_time(moment, site.settings.file.alarms)


def test_shelving_is_quiet_until_it_expires_or_things_get_worse(tmp_path):
    site = watched(tmp_path, rule())
    levels(site, 6, 6)
    shelve(site.settings, site.store, "A", "*", 3600, "Ana", "Known")
    levels(site, 0, 0, 6, 6)
    assert first_words(site) == ["WARNING", "SHELVED"]
    pass_time(site, datetime.now(UTC) + timedelta(minutes=61))
    shelve(site.settings, site.store, "A", "*", 3600, "Ana", None)
    levels(site, 11, 11)
    assert first_words(site)[2:] == ["STILL WARNING", "SHELVED", "CRITICAL"]

    shelve(site.settings, site.store, "B", "unseen", 3600, "Ana", "Scaffold next week")
    site.world.hidden = {"B"}
    assert ("unseen", "B") in alarms_of(site.epoch(3))
    assert first_words(site)[5:] == []


def test_an_alarm_shelved_in_advance_is_told_when_it_rises_further(tmp_path):
    site = watched(tmp_path, rule())
    shelve(site.settings, site.store, "A", "r", 3600, "Ana", "Crane")
    levels(site, 6, 6)
    assert first_words(site) == []
    levels(site, 50, 50)
    assert first_words(site) == ["CRITICAL"]


def test_a_dead_instrument_counts_against_the_report_and_stands_in_its_headline(tmp_path):
    site = watched(tmp_path, rule())
    site.time += timedelta(hours=1)
    site.solve(Cycle(site.time, (Round("S1", site.time, fault="no answer."),)))
    period = site.settings, site.store, START, site.time + timedelta(hours=4)
    data = report_data(*period)
    assert (data["availability_percent"], data["longest_pause_h"]) == (75, 5)
    assert "S1 (no readings, warning)" in site_report(*period)


def test_reminders_and_escalation_end_with_an_acknowledgement(tmp_path):
    boss = '[[notify]]\nid = "boss"\nurl = "json://127.0.0.1:2"\nescalation_only = true\n'
    site = watched(tmp_path, rule() + '[alarms]\nremind_every = "20 min"\nescalate_after = "30 min"\n' + boss)
    levels(site, 6, 6)
    for minutes in (10, 21, 25, 31, 45, 52):
        pass_time(site, site.time + timedelta(minutes=minutes))
    acknowledge(site.settings, site.store, "A", "*", "Ana", None)
    pass_time(site, site.time + timedelta(days=9))
    assert first_words(site, "notify:2") == [
        "WARNING",
        "STILL WARNING",
        "UNANSWERED WARNING",
        "STILL WARNING",
        "ACKNOWLEDGED",
    ]
    assert first_words(site, "notify:boss") == ["UNANSWERED WARNING", "STILL WARNING", "ACKNOWLEDGED"]


def test_routes_choose_by_level_and_cause(tmp_path):
    routes = (
        '[[notify]]\nid = "grave"\nurl = "json://h"\nfrom_level = "critical"\n[[notify]]\nid = "crew"\n'
        'url = "json://h"\ncauses = ["visibility"]\n'
    )
    site = watched(tmp_path, rule() + routes)
    levels(site, 6, 6, 11, 11, None, None, None)
    assert [message["title"] for message in told(site, "notify:grave")] == ["CRITICAL yard: A – r"]
    assert [message["title"] for message in told(site, "notify:crew")] == ["WARNING yard: A – not seen"]


def test_fog_over_a_hundred_prisms_is_one_message(tmp_path):
    site = watched(
        tmp_path, rule(), points=POINTS + "".join(f"F{n},monitored,{150 + n},560,22,0,\n" for n in range(87))
    )
    site.world.hidden = set(site.world.names)
    assert len(site.epoch(5)["alarms"]) == 100
    site.world.hidden = set()
    site.epoch()
    assert first_words(site) == ["WARNING", "CLEARED"]
    assert "and 92 more" in told(site)[0]["body"]


def test_a_dead_station_hides_its_prisms_alarms_but_never_a_movement(tmp_path):
    site = watched(tmp_path, rule())
    site.world.move("B", [0, 0, 6 * MM])
    levels(site, None, None, None)
    before = len(told(site))
    skipped = tuple(Miss(name, Status.MISSED, "not reached", tried=False) for name in site.world.names)
    for hour in range(1, 5):
        assert (
            site.solve(
                Cycle(
                    site.time + timedelta(hours=hour),
                    (Round("S1", site.time + timedelta(hours=hour), misses=skipped, fault="no answer."),),
                )
            )
            is None
        )
    assert {alarm.key: alarm.hidden for alarm in site.store.alarms.load().active()} == {
        ("r", "B"): False,
        ("unseen", "A"): True,
        ("station_silent", "S1"): False,
    }
    assert [message["title"] for message in told(site)[before:]] == ["WARNING yard: S1 – no readings"]


def test_a_moved_reference_and_a_moved_station_alarm_with_their_own_causes(tmp_path):
    site = watched(tmp_path, rule())
    site.world.move("R3", [0, 9 * MM, 0])
    site.world.pillars["S1"].position += [0, 0, -8 * MM]
    assert alarms_of(site.epoch()) == {("reference_moved", "R3"): "notice"}
    assert [(one["subject"], one["cause"], one["level"]) for one in site.epoch()["alarms"]] == [
        ("R3", "reference", "warning"),
        ("S1", "station", "warning"),
    ]
    site.world.hidden = {"R1", "R2", "R4"}
    assert alarms_of(site.epoch(4), "reference")[("datum", "yard")] == "critical"


def test_a_reference_that_moved_long_ago_does_not_make_one_weak_epoch_an_alarm(tmp_path):
    site = watched(tmp_path, rule())
    site.world.move("R3", [0, 9 * MM, 0])
    site.epochs(3)
    site.world.hidden = {"R1", "R4"}
    epochs = site.epochs(3)
    assert [one["datum"]["state"] for one in epochs] == ["weak"] * 3
    assert [("datum", "yard") in alarms_of(one) for one in epochs] == [False, False, True]


def test_a_cycle_that_cannot_be_solved_is_an_alarm_and_blocks_nothing(tmp_path):
    site = watched(tmp_path, rule())
    (round_,) = site.cycle().rounds
    absurd = tuple(one._replace(distance=1e200) for one in round_.readings)
    with np.errstate(all="ignore"):
        epoch = site.solve(Cycle(site.time, (replace(round_, readings=absurd),)))
    assert alarms_of(epoch) == {("adjustment", "yard"): "warning"}
    assert {point["status"] for point in epoch["points"].values()} == {"rejected"}
    assert site.epoch()["alarms"] == []


def test_an_alarm_whose_rule_has_gone_is_cleared(tmp_path):
    site = watched(tmp_path, rule())
    levels(site, 6, 6)
    site.edit("site.toml", 'id = "r"', 'id = "s"')
    assert alarms_of(site.epoch(2)) == {("s", "A"): "warning"}


def test_an_alarm_says_when_a_higher_level_still_waits_for_confirmation(tmp_path):
    site = watched(tmp_path, rule())
    assert levels(site, 4, 4, 6) == "-nn"
    assert site.store.alarms.load().active()[0].entry()["message"].endswith("not yet confirmed as warning")
    assert levels(site, 6) == "w"
    assert "not yet" not in site.store.alarms.load().active()[0].entry()["message"]


def test_with_two_references_a_moved_one_is_never_put_down_to_the_object_alone(tmp_path):
    points = "".join(line for line in POINTS.splitlines(True) if line[:2] not in ("R3", "R4", "R5"))
    site = watched(tmp_path, rule(), points=points)
    assert alarms_of(site.epoch(4), "reference") == {}
    site.world.move("R1", [4 * MM, 6 * MM, 0])
    site.epochs(2)
    (doubt,) = (one for one in site.store.alarms.load().active() if one.cause == "reference")
    assert "either S1 or a reference has moved" in doubt.message


def test_a_cause_that_comes_back_to_a_latched_alarm_is_confirmed_and_told(tmp_path):
    site = watched(tmp_path, rule(keys="latch = true"))
    assert levels(site, 6, 6, 0, 0, 6, 0, 0) == "-wwwwww"
    before = first_words(site)
    assert before.count("WARNING") == 1
    levels(site, 6, 6)
    assert first_words(site) == [*before, "WARNING"]
    assert not site.epoch()["alarms"][0]["latched"]


@pytest.mark.parametrize(("height", "level"), [(0, "-"), (6, "w")])
def test_a_replay_brings_back_no_latch_that_was_answered(tmp_path, height, level):
    site = watched(tmp_path, rule(keys="latch = true"))
    levels(site, 11, 11)
    acknowledge(site.settings, site.store, "A", "*", "Ana", None)
    levels(site, height, height)
    before = told(site)
    Pipeline(site.settings, site.store).replay()
    assert levels(site, height, height) == 2 * level
    assert told(site) == before


def test_a_movement_that_only_late_files_show_is_told_with_the_next_epoch(tmp_path):
    site = watched(tmp_path, rule())
    site.world.move("A", [0, 0, 6 * MM])
    late = [site.cycle(), site.cycle()]
    levels(site, None)
    pipeline = Pipeline(site.settings, site.store)
    for cycle in late:
        pipeline.record(cycle, Source.IMPORT)
    pipeline.settle()
    assert told(site) == []
    assert (levels(site, None), first_words(site)) == ("w", ["WARNING"])


def test_alarms_of_an_output_or_a_name_that_has_gone_are_cleared(tmp_path):
    site = watched(tmp_path, "")
    subjects = [("queue", "mqtt"), ("queue", "notify:1"), ("backup", "old name"), ("backup", "yard")]
    with changing_alarms(site.settings, site.store) as alarms:
        alarms.step([built_in(*key, "trouble") for key in subjects], START)
    assert set(alarms_of(site.epoch())) == {("queue", "notify:1"), ("backup", "yard")}
