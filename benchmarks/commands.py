"""How long a user waits: for the help, the demo's first results, and a design."""

import tempfile
import time
from pathlib import Path

from bench import THREE_MM_RULE, at_most, heading, hundred_prisms, result, whole_process

from support.servers import free_port
from support.sites import Bench, Daemon, command, write_site


def median_of(*arguments: object) -> float:
    return sorted(whole_process(command(*arguments))[0] for _ in range(5))[2]


def import_memory(folder: Path, hours: int) -> float:
    site = Bench(folder, features="")
    with (folder / "in.csv").open("w") as file:
        file.write("time,id,hz_rad,v_rad,slope\n")
        for cycle in (site.cycle() for _ in range(hours)):
            file.writelines(
                "{},{},{},{},{}\n".format(cycle.time, *one[:4]) for one in cycle.rounds[0].readings
            )
    return whole_process(command("import", site.path, folder / "in.csv"))[1]


def main(folder: Path) -> None:
    heading("Commands, as whole processes")
    at_most("--help", median_of("--help"), 0.3, "s")
    port, started = free_port(), time.monotonic()
    demo = Daemon(folder / "log", "demo", "--listen", f"127.0.0.1:{port}", port=port)
    demo.epoch()
    at_most("demo, to its first results", time.monotonic() - started, 15, "s")
    demo.stop()
    site = write_site(folder, points=hundred_prisms(), features=THREE_MM_RULE)
    at_most("design, 2,500 positions for 100 prisms", median_of("design", site, "--search"), 5, "s")
    sizes = (import_memory(folder / str(hours), hours) for hours in (400, 4000))
    result("import, memory for 10,400 rows and for 104,000", "{:.0f}; {:.0f} MiB".format(*sizes))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
