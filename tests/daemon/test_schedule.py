"""Clocks that lie, and calendars."""

import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
import time_machine

from plumbwatch.config.cron import cron_trigger
from plumbwatch.daemon.cycle.plan import Order
from plumbwatch.daemon.opening import open_site
from plumbwatch.daemon.schedule import Agenda, Clock, Due, Schedule
from support.servers import eventually
from support.sites import Stored, alarms_of, write_site

NOW = datetime(2026, 10, 24, 12, tzinfo=UTC)


def schedule_of(folder, cycles, agenda=None):
    return Schedule(open_site(write_site(folder, cycles)), agenda or Agenda(), Clock())


def upcoming(schedule, count, moment=NOW):
    return [f"{(moment := schedule.next_cycle(moment)):%a %H:%M}" for _ in range(count)]


def test_intervals_windows_and_cron(tmp_path):
    assert upcoming(schedule_of(tmp_path, '[[cycle]]\nevery = "45 min"'), 3) == [
        "Sat 12:45",
        "Sat 13:30",
        "Sat 14:15",
    ]
    night = schedule_of(tmp_path, '[[cycle]]\nevery = "2 h"\nwindows = ["22:00-03:00"]')
    assert upcoming(night, 4) == ["Sat 22:00", "Sun 00:00", "Sun 02:00", "Sun 22:00"]
    assert upcoming(schedule_of(tmp_path, '[[cycle]]\ncron = "0 6 * * 0,2-3"'), 3) == [
        "Sun 06:00",
        "Tue 06:00",
        "Wed 06:00",
    ]
    assert upcoming(schedule_of(tmp_path, '[[cycle]]\ncron = "0 6 27 * sun"'), 2) == [
        "Sun 06:00",
        "Tue 06:00",
    ]


def test_daylight_saving_on_the_host_changes_nothing():
    with time_machine.travel(NOW.astimezone(ZoneInfo("Europe/Prague"))):
        trigger, moment = cron_trigger("30 2 * * *"), NOW
        times = [moment := trigger.get_next_fire_time(None, moment + timedelta(seconds=1)) for _ in range(3)]
    assert times == [datetime(2026, 10, day, 2, 30, tzinfo=UTC) for day in (25, 26, 27)]


@pytest.mark.parametrize(
    ("boot", "set_to"), [(datetime(1970, 1, 1, 0, 5, tzinfo=UTC), NOW), (NOW, NOW - timedelta(days=3))]
)
def test_cycles_go_on_across_a_step_of_the_clock(tmp_path, boot, set_to):
    with time_machine.travel(boot, tick=True) as machine:
        schedule = schedule_of(tmp_path, '[[cycle]]\nevery = "0.2 s"', agenda := Agenda())
        schedule.start(at_once=False)
        try:
            assert abs(agenda.take(20).time - boot) < timedelta(minutes=1)
            machine.move_to(set_to)
            for _ in range(3):
                eventually(
                    lambda: (
                        schedule.follow_the_clock()
                        or ((due := agenda.take(0.1)) and abs(due.time - set_to) < timedelta(minutes=1))
                    )
                )
        finally:
            schedule.stop()


def test_the_clock_says_when_it_is_in_doubt():
    with time_machine.travel(NOW, tick=True) as machine:
        clock = Clock()
        assert clock.doubt(NOW, NOW - timedelta(hours=1)) is None
        assert "1970" in clock.doubt(datetime.fromtimestamp(300, UTC), None)
        assert "behind the last cycle" in clock.doubt(NOW, NOW + timedelta(hours=1))
        machine.shift(3600)
        assert "set by +3600 s" in clock.doubt(NOW, None)
        assert clock.doubt(NOW, None) is None


def test_a_clock_that_steps_back_overwrites_no_epoch_and_gives_no_velocity(tmp_path):
    from dataclasses import replace

    site = Stored(tmp_path, noise=1)
    before = site.epochs(9)
    assert before[-1]["points"]["A"]["velocity_mm_per_day"]
    site.time -= timedelta(hours=3)
    doubted = site.solve(replace(site.cycle(), clock_doubt="the clock is behind"))
    assert (doubted["points"]["A"]["velocity_mm_per_day"], alarms_of(doubted)) == (
        None,
        {("clock", "yard"): "warning"},
    )
    assert site.epoch()["alarms"] == []
    epochs = site.exported()
    assert epochs[:9] == before
    assert len({epoch["time"] for epoch in epochs}) == len(epochs) == 11


def test_cycles_that_fall_due_together_become_one():
    agenda = Agenda()
    agenda.add(Due(Order(frozenset("A"), sets=2), NOW))
    agenda.add(Due(Order(frozenset("B"), faces=1), NOW, (7,)))
    assert agenda.take(1) == Due(Order(frozenset("AB"), sets=2), NOW, (7,))
    started = time.monotonic()
    assert agenda.take(0.01) is None and time.monotonic() > started
