"""Kills the daemon at random moments while its servers come and go, and then counts what arrived."""

import random
import time
from collections import Counter

from plumbwatch.daemon.store import Store
from support.servers import eventually
from support.sites import MM


def storm(rig, mosquitto, influxdb, webhook, kills, seed=1):
    chance = random.Random(seed)
    with mosquitto.listen("plumbwatch/yard/#") as listener, Store(rig.settings.data_folder) as store:
        for kill in range(kills):
            daemon, before = rig.run(), store.results.last_number()
            eventually(lambda before=before: store.results.last_number() >= max(before + 1, 3))
            if kill % 2 == 0:
                rig.world.move("A", [0, 0, 7 * MM * (-1) ** (kill // 2)])
            server = chance.choice([mosquitto, influxdb])
            server.stop() if server.process else server.start()
            time.sleep(chance.uniform(0.3, 1.2))
            daemon.process.kill()
            daemon.process.wait()
        for server in (mosquitto, influxdb):
            server.process or server.start()
        rig.path.write_text(rig.path.read_text().replace("[[cycle]]\nevery", "# "))
        daemon = rig.run()
        eventually(
            lambda: (
                (system := daemon.get("/api/system"))
                and not store.record.unsolved()
                and not system["waiting"]
            ),
            120,
        )
        assert daemon.stop() == 0
        epochs, events = list(range(1, store.results.last_number() + 1)), store.alarms.events()
        eventually(lambda: {epoch["epoch"] for epoch in listener.json("epoch")} == set(epochs))

    movements = [event for event in events if event["cause"] == "object"]
    assert [row["epoch"] for row in influxdb.query("SELECT * FROM point WHERE point = 'R1'")] == epochs
    assert sorted(row["event"] for row in influxdb.query("SELECT * FROM alarm")) == sorted(
        event["id"] for event in events
    )
    assert {event["id"] for event in listener.json("alarm/movement/A")} == {
        event["id"] for event in movements
    }
    told = Counter(message["message"].splitlines()[-2] for message in webhook.received)
    assert movements and all(
        any(when.endswith(f"epoch {event['epoch']}") for when in told) for event in movements
    )
    return {
        "kills": kills,
        "epochs": len(epochs),
        "alarm events": len(events),
        "MQTT duplicates": len(listener.json("epoch")) - len(epochs),
    }
