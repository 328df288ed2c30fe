"""The adjuster's speed, with every point's covariance and every observation's statistics.

--all adds the dense solution of 10 x 2,000, which takes over a minute.
"""

import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

from bench import at_most, heading, median_seconds, result, whole_process

from plumbwatch.drivers.files.gama import read_gama
from plumbwatch.processing.network.adjustment import adjust
from plumbwatch.processing.network.survey import Survey
from support.networks import as_gama, dense_solution, monitoring_network, tied_network
from support.sites import command

# Stations, prisms, and the targets: ms in process, s and MiB as a whole process.
CASES = [
    (1, 100, 5, 0.6, None),
    (4, 400, 15, 0.7, None),
    (10, 2000, 80, 1.0, 200),
    (20, 10_000, 600, 2.5, 500),
]


def solved(survey: Survey) -> object:
    return adjust(survey).solution.covariance.blocks


def whole(path: Path) -> tuple[float, float]:
    return sorted(whole_process(command("adjust", path, "--json")) for _ in range(5))[2]


def main(path: Path) -> None:
    heading("Adjustment (medians)")
    for stations, prisms, milliseconds, seconds, mib in CASES:
        network, name = monitoring_network(stations, prisms), f"{stations} x {prisms}"
        path.write_text(as_gama(network))
        at_most(
            f"{name}, in process",
            1000 * median_seconds(partial(solved, read_gama(path)), 11),
            milliseconds,
            "ms",
        )
        took, peak = whole(path)
        at_most(f"{name}, adjust --json", took, seconds, "s")
        if mib:
            at_most(f"{name}, adjust --json, memory", peak, mib, "MiB")
        if prisms <= 400 or (prisms <= 2000 and "--all" in sys.argv):
            result(
                f"{name}, dense numpy", f"{1000 * median_seconds(partial(dense_solution, network), 1):.0f} ms"
            )
        if shutil.which("gama-local") and prisms <= 2000:
            result(
                f"{name}, gama-local",
                "{:.2f} s, {:.0f} MiB".format(*whole_process(["gama-local", str(path), "--xml", "-"])),
            )
    path.write_text(as_gama(tied_network(600)))
    at_most("600 points all tied, in process", median_seconds(partial(solved, read_gama(path)), 3), 2, "s")
    result("600 points all tied, adjust --json", f"{whole(path)[0]:.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder) / "network.gkf")
