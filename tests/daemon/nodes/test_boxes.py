"""A hub and two field nodes, as real processes on a real broker."""

import subprocess
import zlib
from dataclasses import replace

import pytest
from pytest import approx

from plumbwatch.config.editing import EXAMPLES
from plumbwatch.daemon.nodes.wire import Numbered, RefusedError, decode, encode
from plumbwatch.daemon.pipeline import Pipeline
from plumbwatch.daemon.store import Store
from plumbwatch.daemon.store.record import Source
from plumbwatch.processing.rounds import Cycle
from support.servers import eventually, program
from support.sites import MM, START, Stored, alarms_of, here, shifts

NODES = {name: f'node = "{node}"\ntimeout = "1 s"' for name, node in (("S1", "east"), ("S2", "west"))}


@pytest.fixture
def boxes(make_rig, mosquitto, webhook):
    def make(more=""):
        return make_rig(mosquitto.toml + webhook.toml() + more, stations=tuple(NODES), station=NODES)

    return make


def online(mosquitto, count):
    with mosquitto.listen("plumbwatch/yard/#") as listener:
        eventually(lambda: listener.payloads("status").count(b"online") >= count)


def test_the_hub_adjusts_its_nodes_as_one_network_and_has_them_measure_again(boxes, mosquitto, webhook):
    rig = boxes()
    hub, nodes = rig.run(), [rig.run("--node", name) for name in ("east", "west")]
    online(mosquitto, 3)
    epoch = here("measure", rig.path, "--count", 3, "--json").lines[-1]
    assert {name: one["status"] for name, one in epoch["stations"].items()} == {"S1": "ok", "S2": "ok"}

    rig.world.move("A", [0, 6 * MM, 0])
    here("measure", rig.path)
    confirming = hub.epoch(lambda epoch: alarms_of(epoch))
    assert confirming["epoch"] == 5 and alarms_of(confirming) == {("movement", "A"): "warning"}
    assert shifts(confirming, ["A"])[0] == approx([0, 6, 0], abs=0.05) and "B" not in confirming["points"]
    assert eventually(lambda: webhook.titles) == ["WARNING yard: A – movement"]
    assert [one.stop() for one in (hub, *nodes)] == [0, 0, 0]


def test_rounds_that_the_broker_dropped_are_asked_for_and_their_epochs_solved_again(
    boxes, mosquitto, webhook
):
    rig = boxes('[[cycle]]\nevery = "1 s"\ndeadline = "2 s"\n')
    hub, east = rig.run(), rig.run("--node", "east")
    west = rig.run("--node", "west")
    hub.epoch(
        lambda epoch: epoch["epoch"] > 3 and all(one["position_m"] for one in epoch["stations"].values())
    )
    hub.stop()  # the broker takes the rounds, and has nobody to give them to
    with Store(rig.settings.data_folder / "node-west") as far, Store(rig.settings.data_folder) as store:
        known = far.record.last_round_id()
        rig.world.move("A", [0, 0, 9 * MM])
        eventually(lambda: far.record.last_round_id() > known + 3)
        rig.world.move("A", [0, 0, -9 * MM])
        eventually(lambda: far.record.last_round_id() > known + 7)
        told, hub = len(webhook.titles), rig.run()
        last = far.record.numbered_round(far.record.last_round_id()).time
        lost = [far.record.numbered_round(number).time for number in range(known + 1, known + 8)]

        def caught_up():
            epochs = [store.results.epoch_at(time) for time in (*lost, last)]
            return (
                all(one and [s["status"] for s in one["stations"].values()] == ["ok"] * 2 for one in epochs)
                and epochs
            )

        epochs = eventually(caught_up)
    assert [one.stop() for one in (east, west, hub)] == [0, 0, 0]
    # If it moved between the two stations' sights, that one epoch rejects it.
    seen = [epoch for epoch in epochs if epoch["points"]["A"]["status"] == "ok"]
    assert max(shifts(epoch, ["A"])[0, 2] for epoch in seen) == approx(9, abs=0.05)
    assert not [title for title in webhook.titles[told:] if "movement" in title]
    history = here("alarms", rig.path, "--history", "--json").json
    assert [one["change"] for one in history if one["rule"] == "movement"] == ["cleared", "raised"]
    node = here("status", rig.path, "--node", "west", "--json").json
    assert node["rounds"] > known + 7 and not node["running"]
    numbers = [epoch["epoch"] for epoch in here("export", rig.path).lines]
    assert numbers == list(range(1, len(numbers) + 1))


def test_a_late_node_duplicates_and_bad_messages(boxes, mosquitto):
    rig = boxes('[[cycle]]\ncron = "0 0 1 1 *"\ndeadline = "1 s"\n')
    hub = rig.run()
    online(mosquitto, 1)

    def message(station, number=1):
        return encode(Numbered("store", number, Cycle(START, (rig.world.round(station, START),))))

    far_out = replace(
        one := rig.world.round("S1", START), readings=(one.readings[0]._replace(distance=1e300),)
    )
    bad = [
        ("east", b"\x00junk"),
        ("east", zlib.compress(b'{"store": 1}')),
        ("east", encode(Numbered("store", 9, Cycle(START, (far_out,))))),
        ("east", zlib.compress(b" " * (9 << 20))),
        ("east", message("S2")),
        ("north", message("S1")),
    ]
    with mosquitto.listen("nothing") as sender:
        sender.publish("plumbwatch/yard/node/east/round", message("S1"))
        assert alarms_of(hub.epoch()) == {("station_silent", "S2"): "warning"}
        for node, payload in [*bad, ("east", message("S1")), *[("west", message("S2"))] * 2]:
            sender.publish(f"plumbwatch/yard/node/{node}/round", payload)
        whole = hub.epoch(lambda epoch: epoch["stations"]["S2"]["status"] == "ok")
    refused = {"malformed": 3, "larger than 8 MiB": 1, "unknown station": 1, "unknown node": 1}
    assert hub.get("/api/system")["nodes"]["refused"] == refused
    assert (whole["epoch"], whole["alarms"], hub.stop()) == (1, [], 0)
    assert len(here("export", rig.path, "--what", "readings").lines) == 2 * 26


def test_a_node_that_is_always_late_or_whose_clock_steps_back_hides_no_movement(boxes, mosquitto, webhook):
    rig = boxes('[[cycle]]\ncron = "0 0 1 1 *"\ndeadline = "0.2 s"\n[baseline]\nepochs = 1\n')
    hub = rig.run()
    online(mosquitto, 1)
    with mosquitto.listen("nothing") as sender:
        for number, hour in enumerate((4, 5, 3, 4), 1):
            time = START.replace(hour=hour)
            for node, station, names in (("east", "S1", ["R1", "R2", "R3", "B"]), ("west", "S2", None)):
                cycle = Cycle(time, (rig.world.round(station, time, names),))
                sender.publish(f"plumbwatch/yard/node/{node}/round", encode(Numbered("s", number, cycle)))
                hub.epoch(
                    lambda epoch, last=(number, "ok"), name=station: (
                        (epoch["epoch"], epoch["stations"][name]["status"]) == last
                    )
                )
            rig.world.move("A", [0, 0, 30 * MM * (number == 2)])
            rig.world.pillars["S1"].orientation += 1e-6  # or a round of the same time would be a duplicate
    eventually(lambda: "CRITICAL yard: A – movement" in webhook.titles)
    assert webhook.titles.count("WARNING yard: S2 – no readings") == 1


def test_the_prisms_of_an_absent_node_do_not_pass_as_seen(tmp_path):
    site = Stored(
        tmp_path, '[mqtt]\nurl = "mqtt://127.0.0.1:1"\n', ports={"S1": "a", "S2": "b"}, station=NODES
    )
    site.edit("site.toml", 'node = "east"', 'node = "east"\npoints = ["R*", "B"]')
    site.epochs(3)
    cycle, pipeline = site.cycle(), Pipeline(site.settings, site.store)
    pipeline.record(replace(cycle, rounds=cycle.rounds[:1]), Source.NODES)
    (outcome,) = pipeline.settle()
    assert "node west" in outcome.epoch["points"]["A"]["reason"]
    assert here("status", site.path, "--json").json["points"] == {"ok": 6, "missed": 7}


def test_the_access_list_lets_a_node_write_only_its_own_topics(start_mosquitto, tmp_path):
    (passwords := tmp_path / "passwords").write_text("hub:hub\neast:east\nwest:west\n")
    subprocess.run([program("mosquitto_passwd"), "-U", passwords], check=True)
    broker = start_mosquitto(
        settings=f"password_file {passwords}\nacl_file {EXAMPLES.parent / 'mosquitto/acl'}"
    )
    with broker.listen(login=("hub", "hub")) as hub, broker.listen(login=("east", "east")) as east:
        for topic in ("node/west/round", "epoch", "hub/west", "alarm/movement/A", "node/east/round"):
            east.publish(f"plumbwatch/yard/{topic}", b"from east")
        for topic in ("hub/west", "epoch", "hub/east"):
            hub.publish(f"plumbwatch/yard/{topic}", b"from the hub")
        eventually(lambda: east.messages and hub.payloads("hub/east"))
    assert [topic for topic, payload, _ in hub.messages if payload == b"from east"] == [
        "plumbwatch/yard/node/east/round"
    ]
    assert [topic for topic, *_ in east.messages] == ["plumbwatch/yard/hub/east"]


def test_a_message_of_a_later_version_is_refused_and_not_misread():
    assert decode(Numbered, zlib.compress(b'{"store": "a", "number": 1}')) == Numbered("a", 1)
    with pytest.raises(RefusedError, match="newer"):
        decode(Numbered, zlib.compress(b'{"store": "a", "number": 1, "version": 2}'))
