"""The real daemon through 5,000 fast cycles, with random faults of line, instrument, servers and clock.

CYCLES=500 gives a short one.
"""

import os
import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from bench import heading, memory_mib, result, site_with_servers

from plumbwatch.daemon.store import Store
from plumbwatch.drivers.simulator.face import Fault, Trouble
from support.servers import eventually
from support.sites import MM, Daemon

CYCLES = int(os.environ.get("CYCLES", 5000))
# The product as it is, with a wall clock that a file can step.
WITH_A_FALSE_CLOCK = """
import os, sys, threading, time, time_machine
from plumbwatch.daemon.cli import main

def follow(path):
    with time_machine.travel(time.time()) as clock:
        while True:
            if os.path.exists(path):
                clock.shift(float(open(path).read()))
                os.remove(path)
            time.sleep(0.1)

threading.Thread(target=follow, args=[sys.argv.pop(1)], daemon=True).start()
main()
"""


def footprint(process: int) -> tuple[float, int, int]:
    return memory_mib(process, "VmRSS"), *(
        len(list(Path(f"/proc/{process}/{kind}").iterdir())) for kind in ("task", "fd")
    )


def main(stack: ExitStack, folder: Path) -> None:
    heading(f"A soak of {CYCLES:,} cycles")
    rig, mosquitto, influxdb, _ = site_with_servers(
        stack, folder, '[[cycle]]\nevery = "0.05 s"\n', noise=1, station='timeout = "0.3 s"'
    )
    chance, world, faults = random.Random(1), rig.world, Counter[str]()
    start = [sys.executable, "-c", WITH_A_FALSE_CLOCK, folder / "step"]
    daemon = Daemon(folder / "log", "run", rig.path, port=rig.web_port, start=start)
    stack.callback(daemon.process.kill)
    listener = stack.enter_context(mosquitto.listen("plumbwatch/yard/epoch"))
    store = stack.enter_context(Store(rig.settings.data_folder))

    def after(epochs: int) -> int:
        wanted = store.results.last_number() + epochs
        eventually(lambda: daemon.process.poll() is not None or store.results.last_number() >= wanted, 120)
        assert daemon.process.poll() is None, daemon.log[-3000:]
        return store.results.last_number()

    def fault(kind: str) -> None:
        faults[kind] += 1
        if kind == "line":
            rig.face.faults.append(
                Fault(
                    chance.choice([one for one in Trouble if one != Trouble.MUTE]),
                    after=chance.randrange(150),
                )
            )
        elif kind == "instrument":
            rig.face.faults.append(
                Fault(chance.choice([13, 1283, 1292, 8704, 8705, 8710, 8712]), after=chance.randrange(150))
            )
        elif kind == "sight":
            world.hidden = set(chance.sample(world.names, chance.randrange(3)))
        elif kind == "server":
            server = chance.choice([mosquitto, influxdb])
            server.stop() if server.process else server.start()
        else:
            (folder / "new").write_text(str(chance.choice([-1, 1]) * chance.choice([5, 600, 86_400])))
            (folder / "new").rename(folder / "step")

    planted, footprints, number = list[range](), [], after(10)
    while number < CYCLES:
        for _ in range(25):
            fault(*chance.choices(["line", "instrument", "sight", "server", "clock"], [10, 6, 6, 1, 1]))
            after(4)
        world.hidden, first = set(), after(1)
        world.move("A", [0, 0, 7 * MM])
        planted.append(range(first, after(6) + 1))
        world.move("A", [0, 0, -7 * MM])
        number = after(6)
        footprints.append(footprint(daemon.process.pid))
    for server in (mosquitto, influxdb):
        server.process or server.start()
    eventually(lambda: time.sleep(1) or max(map(store.outbox.waiting, ("mqtt", "influxdb"))) < 5, 300)
    status, epochs = daemon.stop(), set(range(1, number + 1))

    raised = [one for one in store.alarms.events() if (one["cause"], one["change"]) == ("object", "raised")]
    true = [one for one in raised if one["subject"] == "A" and any(one["epoch"] in span for span in planted)]
    found = sum(any(one["epoch"] in span for one in true) for span in planted)
    stored = {row["epoch"] for row in influxdb.query("SELECT epoch FROM point WHERE point = 'R1'")}
    lost = len(epochs - stored) + len(epochs - {one["epoch"] for one in listener.json("epoch")})
    result("Epochs", str(number))
    result("Faults", ", ".join(f"{kind} {count}" for kind, count in sorted(faults.items())))
    result("Exit status, with no traceback in the log", str(status), "0", status == 0)
    result("Epochs missing from InfluxDB or MQTT", str(lost), "0", not lost)
    result("False movement alarms", str(len(raised) - len(true)), "0", len(raised) == len(true))
    result("Planted movements alarmed", f"{found} of {len(planted)}", "all", found == len(planted))
    early, late = footprints[len(footprints) // 5 : len(footprints) // 2], footprints[len(footprints) // 2 :]
    for place, (name, slack) in enumerate({"Memory, MiB": 5, "Threads": 3, "File handles": 6}.items()):
        before, then = (max(one[place] for one in part) for part in (early, late))
        result(
            f"{name}: most in the first half, and in the second",
            f"{before:.0f}; {then:.0f}",
            "flat",
            then <= before + slack,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        main(stack, Path(scratch))
