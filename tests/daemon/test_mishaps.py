"""The daemon when its own store, backups or code let it down."""

import signal
import sqlite3
import time
from collections import deque
from contextlib import closing

from plumbwatch.daemon import pipeline
from plumbwatch.daemon.alarms.built_in import built_in
from plumbwatch.daemon.dispatch import changing_alarms
from plumbwatch.daemon.host import Host
from plumbwatch.daemon.outputs.delivery import Delivery
from plumbwatch.daemon.recorder import Alone, Recorder
from plumbwatch.daemon.schedule import Agenda, Clock, Schedule
from plumbwatch.daemon.store import Store, backup
from plumbwatch.processing.rounds import Cycle, Round
from support.servers import eventually
from support.sites import START, Stored, alarms_of, here


def host_of(site):
    delivery = Delivery(site.settings, site.store)
    return Host(site.settings, site.store, delivery, Schedule(site.settings, Agenda(), Clock()))


def active(site):
    return {alarm.rule: str(alarm.level) for alarm in site.store.alarms.load().active()}


def test_a_bad_backup_disk_is_an_alarm_and_no_damage_to_the_store(tmp_path, monkeypatch):
    site = Stored(tmp_path)
    site.epochs(3)
    monkeypatch.setattr(backup, "_fault_in", lambda _: "page 4 is never used")
    host = host_of(site)
    host.back_up_if_due()
    host.look(None)
    assert (host.damage, active(site)) == (None, {"backup": "warning"})
    monkeypatch.undo()
    host.back_up_if_due()
    host.look(None)
    assert active(site) == {}


def test_a_restart_is_no_all_clear_for_missing_epochs(tmp_path):
    site = Stored(tmp_path)
    with changing_alarms(site.settings, site.store) as alarms:
        alarms.step([built_in("no_epoch", "yard", "none for a day")], START)
    host_of(site).look(None)
    assert active(site) == {"no_epoch": "warning"}
    assert site.epoch()["alarms"] == []


def test_a_silent_station_is_not_told_again_as_missing_epochs(tmp_path):
    notify = '[[notify]]\nurl = "json://127.0.0.1:1"\n[alarms]\nno_epoch_after = "0.01 s"\n'
    site = Stored(tmp_path, notify, ports={"S1": "unplugged"})
    site.epochs(3)
    hour = site.cycle().time
    site.solve(Cycle(hour, (Round("S1", hour, fault="no answer."),)))
    host = host_of(site)
    eventually(lambda: host.look(None) or "no_epoch" in active(site))
    hidden = {alarm.rule: alarm.hidden for alarm in site.store.alarms.load().active()}
    assert hidden == {"station_silent": False, "no_epoch": True}


def test_after_an_internal_error_rounds_are_still_stored_and_an_alarm_says_so(tmp_path, monkeypatch):
    site = Stored(tmp_path)
    monkeypatch.setattr(pipeline, "step_epoch", lambda *_: 1 / 0)
    recorder = Recorder(pipeline.Pipeline(site.settings, site.store), Alone(), deque(), lambda *_: None)
    recorder.thread.start()
    for count in (1, 2):
        recorder.submit(site.cycle(), None)
        eventually(lambda count=count: site.store.record.count() == count and recorder.trouble)
    host_of(site).look(recorder.trouble)
    recorder.stop()
    assert active(site) == {"adjustment": "critical"}


def test_damage_that_shows_only_once_the_daemon_starts_is_recovered_from(rig):
    here("measure", rig.path, "--count", 3)
    path = rig.settings.data_folder / "plumbwatch.sqlite"
    with closing(sqlite3.connect(path)) as store:
        ((page,),) = store.execute("SELECT rootpage FROM sqlite_schema WHERE name = 'requests'")
        store.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    with path.open("r+b") as file:
        file.seek(4096 * (page - 1))
        file.write(b"\xff" * 4096)
    daemon = rig.run()
    eventually(lambda: daemon.get("/api/alarms"))
    assert alarms_of(here("measure", rig.path, "--json").json) == {("store", "yard"): "critical"}
    assert daemon.stop() == 0


def test_sites_that_share_a_backup_folder_keep_their_own_copies(tmp_path):
    keys = '[store]\nbackup_folder = "../copies"\nbackups_kept = 1\n'
    for folder, name in (("a", "dam"), ("b", "../pier")):
        site = Stored(tmp_path / folder, keys, name=name)
        site.epochs(3)
        host_of(site).back_up_if_due()
    assert sorted(path.parent.name for path in tmp_path.glob("copies/*/*.sqlite")) == ["_._pier", "dam"]


def test_a_cycle_of_which_nothing_came_is_answered(tmp_path):
    site, heard, due = Stored(tmp_path), [], object()
    recorder = Recorder(
        pipeline.Pipeline(site.settings, site.store), Alone(), deque(), lambda *told: heard.append(told)
    )
    recorder.thread.start()
    recorder.submit(Cycle(START, ()), due)
    ((outcome, answered),) = eventually(lambda: heard)
    assert recorder.stop() and (outcome.epoch, outcome.faults, answered) == (
        None,
        [pipeline.NOTHING_CAME],
        due,
    )


def test_a_reload_waits_for_a_cycle_that_a_busy_store_holds_up(rig):
    daemon = rig.run()
    eventually(lambda: daemon.get("/api/alarms") is not None)
    here("measure", rig.path)
    with Store(rig.settings.data_folder) as store:
        number = store.results.last_number()
        with store.transaction():
            pointings = rig.instrument.calls[2108]
            assert daemon.get("/api/measure", {"now": True}) is not None
            eventually(lambda: rig.instrument.calls[2108] >= pointings + 26)
            daemon.process.send_signal(signal.SIGHUP)
            time.sleep(8)  # longer than a stop would wait
            assert "Reloaded" not in daemon.log
    eventually(lambda: "Reloaded" in daemon.log)
    assert here("measure", rig.path, "--json").json["epoch"] == number + 2
    assert daemon.stop() == 0
