"""The instrument's time for 100 prisms in both faces, in the simulator's seconds plus our own real ones."""

import math
import tempfile
import time
from contextlib import closing
from pathlib import Path

from bench import at_most, heading, hundred_prisms, result

from plumbwatch.drivers.simulator.instrument import AIMING, CALL, RANGING, Instrument
from support.sites import Rig


def in_file_order(rig: Rig) -> float:
    """Seconds of turning, for each prism in both faces as the file lists them."""
    instrument = Instrument(rig.world, "S1")
    for direction, zenith, _ in rig.world.prism_sights("S1", 0):
        for angles in ((direction, zenith), ((direction + math.pi) % math.tau, math.tau - zenith)):
            instrument.perform(9027, (*angles, 0, 0, 0))
    return instrument.spent["turning"]


def main(folder: Path) -> None:
    heading("A cycle of 100 prisms in both faces")
    with closing(Rig(folder, points=hundred_prisms(), features="", noise=1)) as rig:
        rig.measure()
        spent, calls = rig.instrument.spent, rig.instrument.calls
        spent.clear()
        calls.clear()
        started = time.perf_counter()
        rig.measure()
        own = time.perf_counter() - started
        total, floor = rig.instrument.seconds + own, 200 * (AIMING + RANGING)
        result("The cycle", f"{total:.0f} s")
        result("  the floor: aiming and ranging alone", f"{floor:.0f} s")
        result("  turning", f"{spent['turning']:.0f} s")
        result("  calls on the line, and our computing", f"{spent['calls']:.0f} s; {own:.1f} s")
        result("The same in file order", f"{total - spent['turning'] + in_file_order(rig):.0f} s")
        result("Calls for each pointing, the set-up included", f"{calls.total() / 200:.2f}")
        # Three calls are the aiming and the ranging; clearing, reading back and setting up are our own.
        ours = own + CALL * (calls.total() - 3 * 200)
        at_most("Our own overhead", 100 * ours / total, 5, "%")
        result(
            "  with the line's time for those three calls", f"{100 * (own + spent['calls']) / total:.1f} %"
        )
        result("  and with the turning: all above the floor", f"{100 * (1 - floor / total):.1f} %")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch) / "site")
