"""A site from nothing: `init`, `simulate`, `check`, `learn` and `password`."""

import json
import math
import os
import subprocess
import termios

import numpy as np
from pytest import approx

from plumbwatch.config.points import read_points
from plumbwatch.daemon.cli import COMMANDS
from plumbwatch.daemon.rehearsal import Rehearsal
from support.servers import free_port
from support.sites import POINTS, command, here, plumbwatch, shifts


def test_init_simulate_check_and_measure(tmp_path):
    site = here("init", tmp_path / "dam", "--port", f"socket://127.0.0.1:{free_port()}", "--json").json[
        "site"
    ]
    assert "exists already" in here("init", tmp_path / "dam").refusal
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command("simulate", site, "--noise", 0, "--json"), text=True, **pipes) as simulator:
        try:
            assert json.loads(simulator.stdout.readline()).keys() == {"TS1"}
            assert here("check", site, "--json").json["ok"]
            assert "no baseline yet" in here("measure", site, "--count", 3).out
            simulator.stdin.write("move P1 6 0 0\n")
            simulator.stdin.flush()
            while simulator.stderr.readline() != "done\n":
                pass
            epoch = here("measure", site, "--count", 2, "--json").lines[-1]
        finally:
            simulator.terminate()
    assert simulator.returncode == 0 and epoch["site"] == "dam"
    assert np.linalg.norm(shifts(epoch, ["P1", "P2"]), axis=1) == approx([6, 0], abs=0.05)
    assert "WARNING  P1" in here("status", site).out and "raised" in here("alarms", site, "--history").out
    assert "acknowledged by Ana" in here("ack", site, "P1", "--by", "Ana").out
    assert "shelved until" in here("shelve", site, "P*", "--for", "2 h").out
    assert "complete" in here("baseline", site).out


def test_check_ends_with_what_to_fix(make_rig, webhook):
    rig = make_rig(webhook.toml() + f'[mqtt]\nurl = "mqtt://127.0.0.1:{free_port()}"\n')
    rig.world.hidden.add("B")
    rig.world.move("A", [0, 0, 0.08])
    rig.instrument.incline = (0.0008, 0.0)
    result = here("check", rig.path, "--notify")
    table = result.out.partition("To fix")[2]
    assert result.status == 1 and webhook.titles == ["TEST yard"]
    for words in ("mqtt", "Level it", "no prism was found", "mm from where it was expected"):
        assert words in table


def test_check_finds_the_baud_rate(make_rig):
    rig = make_rig(station='timeout = "0.1 s"')
    terminal, respond = (
        os.open(rig.settings.file.station[0].port, os.O_RDONLY | os.O_NOCTTY),
        rig.face.respond,
    )
    rig.face.respond = lambda line: (
        respond(line) if termios.tcgetattr(terminal)[4] == termios.B9600 else b"\xf8\x80"
    )
    assert "Set baud = 9600" in here("check", rig.path).out
    os.close(terminal)


def test_check_with_working_servers(make_rig, mosquitto, influxdb):
    checks = here("check", make_rig(mosquitto.toml + influxdb.toml).path, "--json").json["checks"]
    assert {"mqtt", "influxdb", "S1 port", "S1 targets"} <= {
        one["item"] for one in checks if one["state"] == "ok"
    }


def test_a_sweep_teaches_every_prism(make_rig):
    rig = make_rig(features="")
    truth, path = rig.world.positions, rig.path.with_name("points.csv")
    result = here("learn", rig.path, "--sweep", "--afresh", "--references", "P1,P2,P3", "--json").json
    learned = np.array([point.position for point in read_points(path)])
    apart = np.linalg.norm(learned[:, None] - truth, axis=2).min(axis=1)
    assert len(learned) >= 11 and apart.max() < 0.03
    assert path.with_name("points.csv.1.bak").read_text() == POINTS
    assert any("references" in warning for warning in result["warnings"])
    assert {point["status"] for point in here("measure", rig.path, "--json").json["points"].values()} == {
        "ok"
    }


def test_a_prism_aimed_at_by_hand_joins_the_frame_and_a_crowded_one_is_warned_of(make_rig):
    rig = make_rig(points=POINTS + "N,monitored,156.0,562.0,21.88,17.5,\n")
    rig.path.with_name("points.csv").write_text(POINTS)
    rig.world.pillars["S1"].orientation += math.radians(0.3)

    class Surveyor:
        """Aims before each line that it types."""

        lines = iter([("N", "new 17.5\n"), ("B", "\n"), ("B", "two words more\n"), ("B", "q\n")])

        def readline(self):
            name, line = next(self.lines)
            rig.instrument.turn_by_hand(name)
            return line

    result = here("learn", rig.path, typed=Surveyor())
    new = read_points(rig.path.with_name("points.csv"))[-1]
    assert (new.name, new.constant) == ("new", 0.0175) and new.position == approx(
        [156, 562, 21.88], abs=0.006
    )
    for words in ("That is B, which is known already", "not understood", "share a field of view: A and new"):
        assert words in result.err


def test_the_rehearsals_commands(rig):
    rehearsal = Rehearsal(rig.settings, 0, None)
    for line in ("hide A", "turn 90", "move S1 0 0 -2", "fault reboot", "aim B", ""):
        rehearsal.obey(line)
    pillar = rehearsal.world.pillars["S1"]
    assert (rehearsal.world.hidden, pillar.position[2], math.degrees(pillar.orientation)) == (
        {"A"},
        19.998,
        approx(110),
    )


def test_only_the_hash_of_a_password_is_stored(rig):
    assert "shorter" in here("password", rig.path, typed="short\n").refusal
    assert here("password", rig.path, typed="correct horse\n").status == 0
    assert "pbkdf2:" in rig.path.read_text() and "horse" not in rig.path.read_text()


def test_help_loads_nothing_heavy_and_every_command_has_one():
    loaded = plumbwatch("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).err
    assert not {"numpy", "pydantic", "rich", "flask"} & set(loaded.split())
    for name in COMMANDS:
        text = here(name, "--help").out
        assert "--json" in text or name in ("demo", "run", "password")


def test_learning_afresh_is_refused_where_it_would_confuse_a_history(rig):
    here("measure", rig.path)
    assert "holds 1 epochs" in here("learn", rig.path, "--afresh", "--sweep").refusal
