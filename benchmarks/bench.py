"""What the benchmarks share. They borrow the tests' real servers and simulated sites."""

import compileall
import math
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from plumbwatch.daemon.tuning import tune_process

tune_process()  # as the command does, and before numpy is loaded
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))


def heading(title: str) -> None:
    for package in ("config", "daemon", "drivers", "processing"):  # as an install does
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    names = (line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line)
    processor = next(names, ":").split(":")[1].strip()
    print(f"\n{title}\n{os.cpu_count()} x {processor}, Python {platform.python_version()}\n", flush=True)


def result(measure: str, value: str, target: str = "", is_met: bool | None = None) -> None:
    verdict = {True: "met", False: "MISSED", None: ""}[is_met if is_met is None else bool(is_met)]
    print(f"{measure:58}{value:>22}{target:>16}  {verdict}", flush=True)


def at_most(measure: str, value: float, target: float, unit: str) -> None:
    decimals = max(0, 2 - math.floor(math.log10(max(value, 1e-9))))
    result(measure, f"{value:.{min(decimals, 3)}f} {unit}", f"{target:g} {unit}", value <= target)


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return sorted(times)[len(times) // 2]


def memory_mib(process: int, field: str = "VmHWM") -> float:
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), 0.0)


def whole_process(command: list[str]) -> tuple[float, float]:
    """Seconds and peak MiB. A small launcher runs it, since a child starts with its parent's peak."""
    launcher = (
        "import resource, subprocess, sys, time; started = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL);"
        "print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    seconds, mib = subprocess.check_output([sys.executable, "-S", "-c", launcher, *command]).split()
    return float(seconds), float(mib)


def hundred_prisms(count: int = 100) -> str:
    """A points file of 10 references and the rest monitored, round the tests' first station."""
    import numpy as np

    random, rows = np.random.default_rng(11), ["id,role,east,north,height,constant_mm"]
    for number in range(count):
        is_reference = number < 10
        bearing = math.radians(36 * number + 2 if is_reference else 4 * (number * 37 % 90))
        reach = random.uniform(70, 160) if is_reference else random.uniform(20, 110)
        name = f"R{number + 1},reference" if is_reference else f"P{number - 9},monitored"
        height = 20 + reach * random.uniform(-0.08, 0.2)
        east, north = 200 + reach * math.sin(bearing), 500 + reach * math.cos(bearing)
        rows.append(f"{name},{east:.4f},{north:.4f},{height:.4f},0")
    return "\n".join(rows) + "\n"


def site_with_servers(stack: ExitStack, folder: Path, more: str = "", **options: object) -> tuple:
    """A simulated instrument on a pty, mosquitto, InfluxDB and a webhook, all in one site file."""
    from support.servers import InfluxDb, Mosquitto, Webhook
    from support.sites import Rig

    servers = [kind(folder / kind.__name__).start() for kind in (Mosquitto, InfluxDb, Webhook)]
    for server in servers:
        stack.callback(server.stop)
    rig = Rig(folder / "site", more + servers[0].toml + servers[1].toml + servers[2].toml(), **options)
    stack.callback(rig.close)
    return rig, *servers


THREE_MM_RULE = '[[alarm]]\nid = "movement"\nquantity = "displacement_3d"\nlimits_mm = { warning = 3.0 }\n'
