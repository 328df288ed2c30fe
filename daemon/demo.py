"""The whole product on a simulated site: two weeks of history at once, then live cycles."""

import logging
import secrets
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

from ..config.editing import copy_example, set_keys
from ..config.fields import host_and_port
from ..config.settings import Settings
from ..config.toml_file import Place
from ..drivers.simulator.brickworks import HISTORY_DAYS, brickworks, wxt_line
from ..drivers.simulator.face import Face
from ..drivers.simulator.instrument import Instrument
from ..drivers.simulator.server import PtyServer
from ..drivers.simulator.world import World
from ..processing.errors import InputError
from ..processing.rounds import Cycle
from .opening import open_site
from .pipeline import Pipeline
from .run import Running, own_store, run
from .web.guard import hashed, is_loopback

_SPEED = 40  # times a real instrument's
_HISTORY_STEP_HOURS = 2  # enough to show the sun's swing; the user waits for each


def run_demo(folder: Path, listen: str | None, keys: dict[Place, object], say: Callable[[str], None]) -> None:
    """With no address to `listen` on, it takes port 8080 or, if that is taken, any other."""
    path, password = folder / "site.toml", None
    if not path.exists():
        copy_example("demo", folder)
    elif "plumbwatch demo simulates" not in path.read_text(encoding="utf-8", errors="replace"):
        raise InputError(f"{path} is not the demo's. Give the demo an empty folder.")
    listen = listen or f"127.0.0.1:{8080 if _is_free(8080) else 0}"
    if not is_loopback(host_and_port(listen)[0]):
        password = secrets.token_urlsafe(9)
        keys = keys | {("web", "password_hash"): hashed(password)}
    set_keys(path, keys | {("web", "listen"): listen})
    settings = open_site(path)
    say("This is a simulation: no real instrument, chimney or wall.")
    world = fast_forward(settings)

    def started(service: Running) -> None:
        say(f"The page is at {service.address}" + (f" (any name, password {password})" if password else ""))
        say("A simulated total station now measures every 20 s. Press Ctrl-C to stop.")

    with ExitStack() as stack:
        face = Face(Instrument(world, "TS1", left_ppm=14.0, left_constant=0.0231), speed=_SPEED)
        stack.enter_context(PtyServer(face.respond, folder / "total-station"))
        stack.enter_context(PtyServer(lambda _: wxt_line(world, time.time()), folder / "weather-sensor"))
        run(path, started=started)


def fast_forward(settings: Settings) -> World:
    """Cycles up to now, through the same pipeline as live ones. Returns their world."""
    now = datetime.now(UTC).replace(microsecond=0) - timedelta(seconds=5)
    with own_store(settings, "demo") as store:
        first = next(store.record.rows(), None)
        start = first.time if first else now - timedelta(days=HISTORY_DAYS)
        world, pipeline = brickworks(settings.site, start.timestamp()), Pipeline(settings, store)
        logging.disable(logging.WARNING)
        try:
            with store.transaction():
                for hour in range(0, 0 if first else 24 * HISTORY_DAYS + 1, _HISTORY_STEP_HOURS):
                    moment = start + timedelta(hours=hour)
                    pipeline.record(Cycle(moment, (world.round("TS1", moment, with_weather=True),)))
                    pipeline.settle()
        finally:
            logging.disable(logging.NOTSET)
    return world


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True
