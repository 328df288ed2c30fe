"""The commands that measure, and those that simulate."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from ..tuning import defer_numpy_tools
from .arguments import Json, Node, Site, TracePath, parsed, trace_to
from .console import print_json, say


def run(site: Site, trace: TracePath = None, node: Node = None) -> None:
    """Run the daemon: measure, alarm and serve the page.

    SIGTERM or Ctrl-C stops it, and SIGHUP reloads the site file.
    """
    defer_numpy_tools()
    from ..run import run as run_daemon

    run_daemon(site, trace_to(trace), node)


def measure(
    site: Site,
    count: Annotated[int, Option(min=1, metavar="N", help="How many cycles.")] = 1,
    trace: TracePath = None,
    as_json: Json = False,
) -> None:
    """Measure now. Beside a running daemon, it asks that one."""
    from ..once import measure_cycles
    from ..opening import open_site
    from .readable import print_epoch

    has_failed = False
    for epoch, faults in measure_cycles(open_site(site), count, trace_to(trace)):
        if epoch:
            (print_json if as_json else print_epoch)(epoch)
        for fault in faults:
            say(fault)
        # With one station of several away there is still an epoch, and an alarm says the rest.
        if has_failed := not epoch or len(faults) >= max(len(epoch["stations"]), 1):
            break
    raise Exit(int(has_failed))


def demo(
    listen: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Where to serve the page [default: 127.0.0.1:8080].")
    ] = None,
    folder: Annotated[
        Path | None, Option(metavar="DIR", help="Keep the demo's site there, to try other commands on it.")
    ] = None,
    mqtt: Annotated[str | None, Option(metavar="URL", help="Also publish to this broker.")] = None,
    influxdb: Annotated[
        str | None, Option(metavar="URL", help="Also write to the database plumbwatch there.")
    ] = None,
) -> None:
    """Run the whole product on a simulated site."""
    import tempfile

    from ...config.fields import host_and_port
    from ..demo import run_demo

    if listen:
        parsed("--listen", host_and_port, listen)
    keys: dict = {("mqtt", "url"): mqtt} if mqtt else {}
    keys |= {("influxdb", "url"): influxdb, ("influxdb", "database"): "plumbwatch"} if influxdb else {}
    with tempfile.TemporaryDirectory(prefix="plumbwatch-demo-") as scratch:
        run_demo(folder or Path(scratch), listen, keys, lambda words: print(words, flush=True))


def simulate(
    site: Annotated[
        Path | None,
        Argument(metavar="SITE", help="The site to simulate; by default the one that init writes."),
    ] = None,
    tcp: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve there, in place of the station's own port.")
    ] = None,
    pty: Annotated[
        Path | None, Option(metavar="PATH", help="Serve on a pseudo-terminal of that name.")
    ] = None,
    noise: Annotated[
        float, Option(min=0, max=1000, metavar="TIMES", help="Against the station's stated sigmas.")
    ] = 1.0,
    speed: Annotated[
        float, Option(min=0, metavar="TIMES", help="Against a real instrument; 0 answers at once.")
    ] = 0.0,
    as_json: Json = False,
) -> None:
    """Serve simulated instruments, to try and to rehearse with.

    While it runs, type commands such as "move P1 6 0 0", "hide P2" or "fault reboot".
    """
    import signal
    import threading
    from contextlib import ExitStack, suppress

    from ...config.editing import EXAMPLES
    from ...config.fields import host_and_port
    from ...processing.errors import InputError
    from ..opening import open_site
    from ..rehearsal import Rehearsal
    from ..run import signalled

    rehearsal = Rehearsal(open_site(site or EXAMPLES / "start"), noise, speed or None)
    port = "socket://{}:{}".format(*parsed("--tcp", host_and_port, tcp)) if tcp else pty and str(pty)

    def listen() -> None:
        # Not sys.stdin, whose lock would hold up the exit.
        with suppress(OSError), open(0, errors="replace", closefd=False) as commands:
            for line in commands:
                try:
                    rehearsal.obey(line)
                    say("done")
                except InputError as error:
                    say(str(error))

    with ExitStack() as stack:
        stop = stack.enter_context(signalled(signal.SIGTERM, signal.SIGINT))
        ports = rehearsal.serve(stack, port)
        if as_json:
            print_json(ports)
        for name, where in {} if as_json else ports.items():
            print(f"A simulated {name} is on {where}", flush=True)
        say("Type help for the commands; Ctrl-C stops.")
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # started with &, it must not stop at the first read
        threading.Thread(target=listen, daemon=True).start()
        stop.wait()
