"""A logger that closes its file in mid-line."""

import time

import pytest
from pytest import approx

from plumbwatch.daemon import watch
from plumbwatch.daemon.pipeline import Pipeline
from support.sites import Stored

WATCH = '[[watch]]\nfolder = "drop"\nsettled_after = "0.001 s"\ntimezone = "UTC"\n'


@pytest.fixture
def logger(tmp_path):
    """Writes the log, less its last characters, and returns the last prism's height in each epoch."""
    site = Stored(tmp_path, WATCH)
    (tmp_path / "drop").mkdir()
    watcher = watch.Watcher(site.settings, site.store)
    text = "time,id,east,north,height\n" + "".join(
        f"2026-03-01 10:00,{name},{east:.4f},{north:.4f},{height + 0.0087 * (name == 'U3'):.4f}\n"
        for name, (east, north, height) in zip(site.world.names, site.world.positions, strict=True)
    )

    def write(*, less):
        (tmp_path / "drop/log.csv").write_text(text[: len(text) - less])
        watcher.look()
        time.sleep(0.01)
        watcher.look()
        Pipeline(site.settings, site.store).settle()
        return [epoch["points"]["U3"]["position_m"][2] for epoch in site.exported()]

    return write


@pytest.mark.parametrize("less", [2, 3, 6, 7, 12])
def test_a_cut_last_line_is_waited_for(logger, less):
    assert logger(less=less) == []
    assert logger(less=0) == approx([64.0087], abs=1e-4)


def test_a_whole_last_line_needs_no_line_end(logger):
    assert logger(less=1) == approx([64.0087], abs=1e-4)


def test_a_cut_line_that_was_read_in_the_end_gives_way_to_the_whole_one(logger, monkeypatch):
    monkeypatch.setattr(watch, "_CUT_PATIENCE", 0.0)
    assert logger(less=3) == approx([64.0], abs=1e-4)
    assert logger(less=0) == approx([64.0087], abs=1e-4)


def test_a_dropped_file_never_replaces_the_baseline(tmp_path, logger):
    site = Stored(tmp_path, WATCH)
    site.epochs(3)
    assert len(logger(less=0)) == 3
    (alarm,) = site.store.alarms.load().active()
    assert alarm.rule == "import" and "would replace the baseline" in alarm.message
    site.edit("site.toml", WATCH, "")
    assert site.epoch()["alarms"] == []
