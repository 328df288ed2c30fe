"""Baselines, reprocessing, and a store that lasts."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from plumbwatch.daemon.pipeline import Pipeline
from plumbwatch.daemon.run import own_store
from plumbwatch.daemon.store import FILE_NAME, Store, schema
from plumbwatch.daemon.store.backup import back_up_in_turn
from plumbwatch.drivers.files.gama import read_gama
from plumbwatch.processing.errors import JobError
from plumbwatch.processing.network.adjustment import adjust
from plumbwatch.processing.network.report import adjustment_report
from support.sites import MM, START, Stored, alarms_of, plumbwatch, shifts

FIXTURE = Path(__file__).parent / "version-1"


@pytest.fixture
def site(tmp_path):
    site = Stored(tmp_path)
    site.epochs(3)
    return site


def test_a_new_baseline_is_dated_reasoned_and_kept(site):
    site.world.move("A", [6 * MM, 0, 0])
    site.world.move("R1", [9 * MM, 0, 0])
    assert len(site.epoch(2)["alarms"]) == 2
    assert plumbwatch("baseline", site.path, "--new").status == 2
    assert plumbwatch("baseline", site.path, "--new", "--reason", "Phase two", "--by", "Ana").status == 0
    waiting, _, fresh, later = site.epochs(4)
    assert waiting["points"]["A"]["displacement_mm"] is None
    assert shifts(fresh) == approx(0, abs=0.001) and later["alarms"] == []
    shown = plumbwatch("baseline", site.path, "--json").json
    assert [(act["kind"], act["by"], act["reason"], act["applied"]) for act in shown["acts"]] == [
        ("new", "Ana", "Phase two", True)
    ]
    assert (shown["points"]["A"]["since_epoch"], shown["points"]["A"]["complete"]) == (6, True)
    assert "Phase two" in plumbwatch("baseline", site.path).out


@pytest.mark.parametrize("epochs_after_the_knock", [0, 3])
def test_a_series_is_carried_across_a_knocked_or_replaced_prism(site, epochs_after_the_knock):
    site.world.move("A", [0, 2 * MM, 0])
    before = site.epoch(3)["points"]["A"]
    for name in ("A", "R2"):
        site.world.move(name, [0.04, -0.01, 0.02])
    site.epochs(epochs_after_the_knock)
    assert (
        "epoch 6"
        in plumbwatch(
            "baseline", site.path, "--carry", "A", "--carry", "R2", "--reason", "Hit by a crane"
        ).err
    )
    after = site.epochs(4)
    assert np.array([shifts(epoch, ["A", "R2"]) for epoch in after]) == approx(
        np.tile([[0, 2, 0], [0, 0, 0]], (4, 1, 1)), abs=0.001
    )
    assert np.trace(after[-1]["points"]["A"]["displacement_cov_mm2"]) > np.trace(
        before["displacement_cov_mm2"]
    )
    assert (
        alarms_of(after[-1], "object") == alarms_of(after[-1], "reference") == {}
        and "R2" in after[-1]["datum"]["stable"]
    )
    site.world.move("A", [0, 1 * MM, 0])
    assert site.epoch()["points"]["A"]["displacement_mm"] == approx([0, 3, 0], abs=0.001)


def test_reprocessing_with_nothing_changed_gives_the_same_epochs(tmp_path):
    site = Stored(tmp_path, noise=1)
    site.world.blocked_share, site.world.blunder_share = 0.05, 0.01
    site.epochs(30)
    site.world.move("A", [0, 0, 7 * MM])
    site.epochs(5)
    plumbwatch("ack", site.path, "A", "--by", "Ana")
    plumbwatch("baseline", site.path, "--new", "--point", "B", "--reason", "Test")
    site.epochs(30)
    before, events = site.exported(), site.store.alarms.events()
    assert plumbwatch("reprocess", site.path, "--json").json["epochs"] == 65
    assert (site.exported(), site.store.alarms.events()) == (before, events)


def test_reprocessing_after_a_corrected_constant_tells_nobody_and_refreshes_influxdb(
    tmp_path, influxdb, webhook
):
    site = Stored(tmp_path, influxdb.toml + webhook.toml())
    site.edit("points.csv", "21.5,23.1", "21.5,0")
    site.world.move("A", [0, 0, 0])
    site.epochs(3)
    site.world.move("R1", [0, 0, 7 * MM])
    old = site.epoch(2)
    site.deliver()
    webhook.received.clear()
    site.edit("points.csv", "21.5,0", "21.5,23.1")
    site.edit("points.csv", "R1,reference", "R1,monitored")
    site.edit("site.toml", '["A", "B"]\nlimits', '["*"]\nlimits')
    result = plumbwatch("reprocess", site.path)
    assert (result.status, "Reprocessing: 5 of 5" in result.err) == (0, True)

    new = site.exported()[-1]
    assert (
        new["points"]["B"]["position_m"]
        == approx([193, 540, 21.5], abs=1e-5)
        != old["points"]["B"]["position_m"]
    )
    assert new["settings"] != old["settings"] and site.store.record.settings(old["settings"])
    assert alarms_of(new) == {("movement", "R1"): "warning"}
    assert [row["north_m"] for row in influxdb.query("SELECT * FROM point WHERE point = 'B'")] == approx(
        [540] * 5, abs=1e-5
    )
    assert webhook.received == []
    site.epoch()  # but what it has brought to light must not stay untold
    site.deliver()
    assert webhook.titles == ["WARNING yard: R1 – movement"]


def test_an_interrupted_reprocessing_changes_nothing(site):
    before = site.exported()
    site.edit("points.csv", "21.5,23.1", "21.5,0")
    with pytest.raises(ZeroDivisionError):
        Pipeline(site.settings, site.store).replay(progress=lambda done, _: 1 / (done - 2))
    assert site.exported() == before


@pytest.mark.parametrize("stations", [None, {"S1": None, "S2": None}])
@pytest.mark.parametrize("number", [1, 5])
def test_an_epoch_exported_as_gama_local_adjusts_to_the_same_coordinates(tmp_path, stations, number):
    site = Stored(tmp_path, noise=1, ports=stations)
    epoch = site.epochs(5)[number - 1]
    site.edit("points.csv", "21.5,23.1", "21.5,0")  # the export must use the settings of the time
    assert (
        plumbwatch(
            "export", site.path, "--format", "gama", "--epoch", number, "-o", tmp_path / "epoch.gkf"
        ).status
        == 0
    )
    points = adjustment_report(adjust(read_gama(tmp_path / "epoch.gkf")))["points"]
    for name in ("A", "B", "L2", "U3"):
        assert [points[name][axis] for axis in "yxz"] == approx(epoch["points"][name]["position_m"], abs=3e-5)


def test_a_store_of_version_1_opens_whole_and_goes_on(tmp_path):
    site = Stored(tmp_path / "new", noise=1)
    site.store.database.close()
    with closing(sqlite3.connect(tmp_path / "old.sqlite")) as old:
        old.executescript((FIXTURE / "store.sql").read_text())
    shutil.rmtree(site.settings.data_folder)
    site.settings.data_folder.mkdir()
    shutil.copy(tmp_path / "old.sqlite", site.settings.data_folder / FILE_NAME)
    site.store, site.time = Store(site.settings.data_folder), START.replace(day=3)
    site.world.move("A", [0, 0, 7 * MM])

    stored = site.exported()
    assert [alarm.acknowledged_by for alarm in site.store.alarms.load().active()] == ["Ana"]
    assert [act.reason for act in site.store.record.acts()] == ["Replaced"]
    assert len(site.store.series.read("points", "A")["epoch"]) == len(stored) == 5
    assert site.epoch()["points"]["A"]["displacement_mm"] == approx([0, 0, 7], abs=1.5)
    Pipeline(site.settings, site.store).replay()
    assert shifts(site.exported()[4], ["A", "U1"]) == approx(shifts(stored[4], ["A", "U1"]), abs=0.01)


def test_a_migration_runs_once_keeps_a_copy_and_is_all_or_nothing(site, monkeypatch):
    before, folder = site.exported(), site.settings.data_folder
    site.store.database.close()
    monkeypatch.setattr(
        schema, "MIGRATIONS", (*schema.MIGRATIONS, "CREATE TABLE more (x); CREATE TABLE cycles (y)")
    )
    with pytest.raises(JobError):
        Store(folder)
    monkeypatch.setattr(schema, "MIGRATIONS", (*schema.MIGRATIONS[:-1], "CREATE TABLE more (x)"))
    for _ in range(2):
        site.store = Store(folder)
        assert site.exported() == before
    assert (folder / f"plumbwatch.version-{len(schema.MIGRATIONS) - 1}").exists()


def test_a_newer_store_is_refused_untouched(site):
    site.store.database.execute("PRAGMA user_version = 99")
    site.store.database.close()
    content = site.store.database.path.read_bytes()
    for name in ("status", "reprocess"):
        result = plumbwatch(name, site.path)
        assert (result.status, "from a newer Plumbwatch" in result.err) == (1, True)
    assert site.store.database.path.read_bytes() == content


DAMAGES = {"garbage": lambda size: b"\xff" * size, "emptied": lambda _: b"", "cut": None, "deleted": None}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_store_is_set_aside_with_an_alarm_and_the_backup_takes_over(site, damage):
    folder, path = site.settings.data_folder, site.store.database.path
    back_up_in_turn(site.store, folder / "backups", 2)
    site.epoch()
    back_up_in_turn(site.store, folder / "backups", 2).write_bytes(b"this one is damaged too")
    site.store.database.close()
    content = path.read_bytes()
    path.unlink() if damage == "deleted" else path.write_bytes(
        DAMAGES[damage](len(content)) if DAMAGES[damage] else content[:20_000]
    )
    assert "damaged" in plumbwatch("export", site.path).err

    site.world.move("A", [0, 0, 2 * MM])
    with own_store(site.settings, "test") as site.store:
        epoch = site.epoch()
    assert (epoch["epoch"], alarms_of(epoch)) == (4, {("store", "yard"): "critical"})
    assert epoch["points"]["A"]["displacement_mm"] == approx([0, 0, 2], abs=0.001)
    assert len(list(folder.glob("*.damaged-*Z"))) == (damage != "deleted")
    plumbwatch("ack", site.path, "yard")
    assert site.epoch()["alarms"] == []


def test_with_no_backup_no_new_baseline_is_taken_until_someone_asks(site):
    site.store.database.close()
    site.store.database.path.write_bytes(b"\xff" * 9000)
    with own_store(site.settings, "test") as site.store:
        epoch = site.epoch(5)
    assert (epoch["points"]["A"]["displacement_mm"], alarms_of(epoch)) == (
        None,
        {("store", "yard"): "critical"},
    )
    plumbwatch("baseline", site.path, "--new", "--reason", "The old one is lost")
    epoch = site.epoch(3)
    assert (epoch["points"]["A"]["displacement_mm"], epoch["alarms"]) == (approx([0, 0, 0], abs=0.001), [])
