"""The daemon as a process."""

import json
import os
import signal
import socket
import subprocess
import time

import pytest
from pytest import approx

from plumbwatch.daemon.store import Store
from plumbwatch.drivers.simulator.face import Fault, Trouble
from support.servers import eventually, program
from support.shared import ROOT, shared
from support.sites import MM, alarms_of, here, plumbwatch, shifts

FAST, HOURLY = '[[cycle]]\nevery = "1 s"\n', '[[cycle]]\nevery = "1000 d"\n'


def test_from_the_port_to_mqtt_influxdb_and_a_webhook(make_rig, mosquitto, influxdb, webhook):
    rig = make_rig(FAST + mosquitto.toml + influxdb.toml + webhook.toml())
    with mosquitto.listen() as broker:
        daemon = rig.run()
        daemon.epoch(lambda epoch: epoch["epoch"] >= 3)
        rig.world.move("A", [6 * MM, 0, -2 * MM])
        alarmed = daemon.epoch(alarms_of)
        (alarm,) = eventually(lambda: broker.json("yard/alarm/movement/A"))
        eventually(lambda: webhook.received)
        assert daemon.get("/healthz") == {"status": "ok"}
        assert daemon.stop() == 0
        assert eventually(lambda: broker.payloads("yard/status")[1:]) == [b"offline"]
        stored = plumbwatch("export", rig.path, "--format", "jsonl").lines
        assert (
            eventually(lambda: broker.json("yard/epoch")[len(stored) - 1 :])
            and broker.json("yard/epoch") == stored
        )

    assert [epoch["epoch"] for epoch in stored] == list(range(1, len(stored) + 1))
    assert alarms_of(alarmed) == {("movement", "A"): "warning"}
    assert (alarm["level"], alarm["values"]["value"]) == ("warning", approx(40**0.5, abs=0.01))
    with mosquitto.listen("plumbwatch/yard/point/A") as late:
        assert eventually(lambda: late.json("A"))[0]["displacement_mm"] == approx([6, 0, -2], abs=0.01)
    rows = influxdb.query("SELECT * FROM point WHERE site = 'yard' AND point = 'A'")
    assert [row["epoch"] for row in rows] == [epoch["epoch"] for epoch in stored]
    assert [rows[-1][f"d_{axis}_mm"] for axis in ("east", "north", "height")] == approx([6, 0, -2], abs=0.01)
    assert [(row["subject"], row["level"]) for row in influxdb.query("SELECT * FROM alarm")] == [
        ("A", "warning")
    ]
    assert webhook.titles == ["WARNING yard: A – movement"]


def test_the_contracts_site_loads_as_it_stands():
    result = plumbwatch("check", shared("contract/site.toml"), "--offline", "--json").json
    assert result["ok"] and result["checks"][0]["detail"].startswith("13 points, 5 of them references")


def test_a_first_exceedance_is_confirmed_at_once_and_the_alarm_survives_a_restart(make_rig, webhook):
    rig = make_rig(HOURLY + webhook.toml())
    assert len(plumbwatch("measure", rig.path, "--count", 3, "--json").lines) == 3
    rig.world.move("B", [0, 12 * MM, 0])
    daemon = rig.run()
    confirming = daemon.epoch(alarms_of)
    assert (confirming["epoch"], set(confirming["points"])) == (5, {"B", "R1", "R2", "R3", "R4", "R5"})
    eventually(lambda: webhook.received)
    assert plumbwatch("ack", rig.path, "B", "--by", "Ana", "--comment", "On my way").status == 0
    assert daemon.stop(signal.SIGINT) == 0

    (epoch,) = plumbwatch("measure", rig.path, "--json").lines
    assert [(alarm["level"], alarm["acknowledged"]) for alarm in epoch["alarms"]] == [("critical", True)]
    assert [title.split()[0] for title in webhook.titles] == ["CRITICAL", "ACKNOWLEDGED"]


def test_beside_a_daemon_measure_asks_it_and_other_users_of_the_site_or_port_are_refused(make_rig, tmp_path):
    rig = make_rig(HOURLY, tcp=True)
    daemon = rig.run()
    daemon.epoch()
    assert [epoch["epoch"] for epoch in plumbwatch("measure", rig.path, "--count", 2, "--json").lines] == [
        2,
        3,
    ]
    for name in ("run", "reprocess"):
        refused = plumbwatch(name, rig.path)
        assert (refused.status, f"plumbwatch run (process {daemon.process.pid})" in refused.err) == (1, True)
    twin = rig.path.with_name("twin.toml")
    twin.write_text(rig.path.read_text().replace("[site]", '[site]\ndata = "other"'))
    refused = plumbwatch("measure", twin)
    assert (refused.status, "in use by another process" in refused.err) == (1, True)
    assert plumbwatch("status", rig.path, "--json").json["running"]
    assert plumbwatch("backup", rig.path, "-o", tmp_path / "copy.sqlite").status == 0


def test_a_missing_port_fails_measure_but_the_daemon_keeps_trying(make_rig):
    rig = make_rig(FAST)
    port = rig.path.with_name("tty-S1")
    port.rename(port.with_name("away"))
    result = plumbwatch("measure", rig.path, "--json")
    assert (result.status, result.out) == (1, "")
    assert f"S1: {port} does not exist" in result.err
    daemon = rig.run()
    eventually(lambda: daemon.get("/api/alarms"))
    port.with_name("away").rename(port)
    assert daemon.epoch()["alarms"] == []


def test_sigterm_stops_between_readings_and_keeps_what_was_measured(make_rig):
    rig = make_rig(HOURLY, station="")
    plumbwatch("measure", rig.path, "--count", 3)
    rig.face.faults.append(Fault(Trouble.LOST, 9027, 8))
    daemon = rig.run()
    eventually(lambda: not rig.face.faults)  # it now waits a minute for that reply
    assert daemon.stop() == 0
    last = plumbwatch("export", rig.path).lines[-1]
    seen = [name for name, point in last["points"].items() if point["status"] == "ok"]
    assert (last["epoch"], len(seen), last["alarms"]) == (4, 8, [])
    assert shifts(last, seen) == approx(0, abs=0.02)


def test_a_round_stored_just_before_a_crash_is_solved_at_the_next_start(make_rig):
    rig = make_rig()
    rig.measure()
    rig.pipeline.record(rig._measurer.measure(rig.order, rig.pipeline.memory))
    rig._measurer.field.close()
    assert rig.run().epoch(lambda epoch: epoch["epoch"] == 2)


def test_sighup_reloads_and_a_bad_file_leaves_the_old_settings_running(make_rig):
    rig = make_rig(FAST)
    daemon, good = rig.run(), rig.path.read_text()
    daemon.epoch()
    for bad, words in (
        (good.replace("limits_mm", "limit_mm"), 'Did you mean "limits_mm"'),
        (good.replace("127.0.0.1", "192.0.2.1"), "no password"),
    ):
        rig.path.write_text(bad)
        daemon.process.send_signal(signal.SIGHUP)
        eventually(lambda words=words: words in daemon.log)
        assert "AB" in daemon.epoch(lambda epoch: ("settings", "yard") in alarms_of(epoch))["distances"]
    rig.path.write_text(good.replace('"AB"', '"BA"'))
    assert "Reload it" in here("status", rig.path).out
    daemon.process.send_signal(signal.SIGHUP)
    assert daemon.epoch(lambda epoch: "BA" in epoch["distances"])["alarms"] == []
    eventually(lambda: not here("status", rig.path, "--json").json["needs_reload"])
    assert daemon.stop() == 0


def test_systemd_is_told_of_the_start_and_pinged_until_a_worker_hangs(make_rig, tmp_path):
    rig = make_rig(FAST)
    fifo, name = tmp_path / "trace", f"plumbwatch-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(30)
        daemon = rig.run("--trace", str(fifo), env={"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "2000000"})
        assert systemd.recv(99) == b"READY=1"
        rig.face.is_mute = True  # a dead instrument is an alarm, and no reason to restart
        assert {systemd.recv(99) for _ in range(6)} == {b"WATCHDOG=1"}
        os.mkfifo(tmp_path / "pipe")
        (tmp_path / "pipe").replace(fifo)  # opening it now blocks the station's worker for good
        systemd.settimeout(4)
        with pytest.raises(TimeoutError):
            for _ in range(60):
                systemd.recv(99)
    assert daemon.process.poll() is None


def test_the_unit_passes_systemds_own_check(tmp_path):
    unit = tmp_path / "plumbwatch@.service"
    unit.write_text(
        (ROOT / "systemd" / unit.name)
        .read_text()
        .replace("/opt/plumbwatch/bin/plumbwatch", "/bin/true")
        .replace("/bin/kill", "/bin/true")
    )
    done = subprocess.run(
        [program("systemd-analyze"), "verify", tmp_path / "plumbwatch@dam.service"],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, [line for line in done.stderr.splitlines() if "plumbwatch" in line]) == (0, [])


def test_under_journald_each_log_line_has_a_priority_and_no_time(rig, tmp_path):
    from support.sites import command

    with (tmp_path / "journal").open("w") as journal:
        status = os.fstat(journal.fileno())
        daemon = subprocess.Popen(
            command("run", rig.path),
            stderr=journal,
            env=os.environ | {"JOURNAL_STREAM": f"{status.st_dev}:{status.st_ino}"},
        )
        eventually(lambda: "<6>The page is at" in (tmp_path / "journal").read_text())
        daemon.terminate()
        assert daemon.wait() == 0
    assert (tmp_path / "journal").read_text().startswith("<4>The site has no [[cycle]]")


def test_health_alarms_the_heartbeat_and_scheduled_backups(make_rig, webhook, start_webhook):
    heart = start_webhook()
    host = (
        '[alarms]\nno_epoch_after = "2 s"\nqueue_limit_age = "1 s"\n'
        f'heartbeat_url = "http://127.0.0.1:{heart.port}/alive"\nheartbeat_every = "1 s"\n'
    )
    store = (
        '[store]\nfree_space_limit_mb = 900000000\nbackup_every = "1 s"\n[influxdb]\n'
        'url = "http://127.0.0.1:{}"\ndatabase = "x"\n'
    )
    rig = make_rig(HOURLY + host + store.format(start_webhook(answer=lambda _: 503).port) + webhook.toml())
    daemon = rig.run()
    wanted = {("no_epoch", "yard"), ("disk", "yard"), ("queue", "influxdb")}
    eventually(lambda: {(one["rule"], one["subject"]) for one in daemon.get("/api/alarms") or ()} == wanted)
    eventually(lambda: heart.paths[1:] and "no new epoch" in json.dumps(webhook.titles))
    backups = rig.settings.data_folder / "backups"
    eventually(lambda: list(backups.glob("plumbwatch-000003-*.sqlite")))
    assert daemon.stop() == 0
    assert len(list(backups.glob("*.sqlite"))) == 2
    assert set(heart.paths) == {"/alive"}


def test_a_full_disk_is_alarmed_without_a_write_and_measuring_resumes(make_rig, webhook):
    """A limit on the size of files stands in for the disk, since a test cannot mount a small one."""
    import resource

    rig = make_rig(FAST + webhook.toml())
    daemon = rig.run()
    daemon.epoch()
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (20_000, -1))
    eventually(lambda: webhook.titles == ["CRITICAL yard: disk filling"])
    assert daemon.get("/api/state")["level"] == "critical"
    stuck, pointings = daemon.epoch()["epoch"], rig.instrument.calls[2108]
    eventually(lambda: rig.instrument.calls[2108] > pointings + 52)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
    daemon.epoch(lambda epoch: epoch["epoch"] > stuck + 2)
    eventually(lambda: daemon.get("/api/alarms") == [] and webhook.titles[-1].startswith("CLEARED"))
    assert daemon.stop() == 0
    with Store(rig.settings.data_folder) as store:
        assert store.results.last_number() >= rig.instrument.calls[2108] // 26


def test_a_watched_folder_waits_for_whole_files_and_alarms_on_bad_ones(make_rig):
    rig = make_rig('[[watch]]\nfolder = "drop"\nsettled_after = "0.1 s"\ntimezone = "UTC"\n')
    drop = rig.path.with_name("drop")
    drop.mkdir()
    rows = [
        f"{name},{east},{north},{height},2026-03-01 10:00\n"
        for name, (east, north, height) in zip(rig.world.names, rig.world.positions, strict=True)
    ]
    daemon = rig.run()
    with (drop / "a.csv").open("w") as file:
        file.writelines(["id,east,north,height,time\n", *rows[:6]])
        file.flush()
        (drop / "b.csv").write_text("id,east,north,height,time\nA,1,2,oops,2026-03-01 11:00\n")
        (alarm,) = eventually(lambda: daemon.get("/api/alarms"))
        time.sleep(1.5)
        assert daemon.get("/api/epochs/latest") is None
        file.writelines(rows[6:])
    assert (alarm["subject"], alarm["message"][:38]) == (
        "drop/b.csv",
        'b.csv, line 2: height "oops" is not a ',
    )
    assert len(daemon.epoch()["points"]) == 13
    (drop / "b.csv").write_text((drop / "a.csv").read_text())
    eventually(lambda: daemon.get("/api/alarms") == [])
    assert daemon.epoch()["epoch"] == 1
