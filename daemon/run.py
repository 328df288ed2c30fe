"""The daemon's life: the site's lock, signals, reloading, and the watchdog."""

import logging
import signal
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Protocol

from ..config.fields import Level
from ..config.settings import Settings
from ..drivers.trace import Trace
from ..processing.errors import InputError, JobError, PlumbwatchError
from ..processing.memory import Act, ActKind
from . import systemd
from .alarms.built_in import built_in
from .dispatch import changing_alarms
from .opening import open_site
from .schedule import Lasting
from .store import Store
from .store.backup import backup_folder, mark_damaged, open_or_recover
from .store.database import DamagedStoreError, is_damage
from .store.lock import DAEMON, site_lock
from .tuning import release_memory

_TICK = 0.2
_RELEASE_EVERY = 60.0

log = logging.getLogger(__name__)


class Running(Protocol):
    settings: Settings
    address: str | None  # of its page

    @property
    def damage(self) -> BaseException | None: ...
    def tend(self) -> None: ...
    def finish(self) -> bool: ...
    def close(self) -> None: ...
    def hung_worker(self, patience: float) -> str | None: ...


@contextmanager
def signalled(*numbers: signal.Signals) -> Iterator[threading.Event]:
    event = threading.Event()
    # Set from a thread of its own, since the handler may interrupt this one inside the event's lock.
    earlier = {
        one: signal.signal(one, lambda *_: threading.Thread(target=event.set).start()) for one in numbers
    }
    try:
        yield event
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


@contextmanager
def own_store(settings: Settings, command: str, node: str | None = None) -> Iterator[Store]:
    """The site's store under its lock. A damaged one is replaced, with an alarm."""
    folder = settings.folder_of(node)
    with site_lock(folder, command):
        store, story, baseline_is_lost = open_or_recover(
            folder, folder / "backups" if node else backup_folder(settings, folder)
        )
        with store:
            if story:
                log.error("%s.", story[0].upper() + story[1:])
            if story and not node:
                _raise_store_alarm(settings, store, story, baseline_is_lost)
            yield store


def _raise_store_alarm(settings: Settings, store: Store, story: str, baseline_is_lost: bool) -> None:
    now, name = datetime.now(UTC), settings.site.name
    with changing_alarms(settings, store) as alarms:
        alarms.by_key.pop(("store", name), None)
        alarms.step([built_in("store", name, story, Level.CRITICAL)], now)
        if baseline_is_lost:
            store.record.add_act(Act(ActKind.WITHHOLD, now, (), "the store was lost", "Plumbwatch"))
        else:
            alarms.step([built_in("store", name, None, latch=True)], now)
            alarms.events.pop()  # it waits to be acknowledged, which is no news


def run(
    path: Path,
    trace: Trace | None = None,
    node: str | None = None,
    started: Callable[[Running], None] | None = None,
) -> None:
    """Until SIGTERM or SIGINT. SIGHUP reloads the site file."""
    with signalled(signal.SIGTERM, signal.SIGINT) as stop, signalled(signal.SIGHUP) as reload:
        settings = open_site(path, node)
        if not (settings.file.cycle or settings.file.watch):
            log.warning("The site has no [[cycle]], so it is measured only when asked")
        recoveries, lasting = 0, Lasting()
        while not stop.is_set():
            with own_store(settings, DAEMON, node) as store:
                try:
                    settings, damage = _serve(settings, store, lasting, stop, reload, trace, node, started)
                except (sqlite3.Error, DamagedStoreError) as error:
                    if not is_damage(damage := error):
                        raise
            if damage:
                mark_damaged(store.folder)
                if (recoveries := recoveries + 1) > 3:
                    raise JobError(f"{store.folder} keeps being damaged ({damage}). Replace the disk.")
        if lasting.unstored:
            log.error("%d cycles could not be stored, and are lost", len(lasting.unstored))


def _serve(
    settings: Settings, store: Store, lasting: Lasting, stop: threading.Event, reload: threading.Event,
    trace: Trace | None, node: str | None, started: Callable[[Running], None] | None,
) -> tuple[Settings, BaseException | None]:  # fmt: skip
    store.database.wait_at_most(1)  # this thread must notice a signal, whoever holds the store

    def start(settings: Settings, *, is_first: bool = False) -> Running:
        if node:
            from .nodes.node import Node

            return Node(settings, store, lasting, trace, node)
        from .service import Service

        return Service(settings, store, lasting, trace, is_first=is_first)

    def note_settings(trouble: PlumbwatchError | None) -> None:
        if trouble:
            log.error("The old settings keep running. %s", trouble)
        with suppress(sqlite3.OperationalError):
            if not node:
                with changing_alarms(service.settings, store) as alarms:
                    words = f"the old settings keep running. {trouble}" if trouble else None
                    alarms.step([built_in("settings", settings.site.name, words)], datetime.now(UTC))

    with suppress(sqlite3.OperationalError):
        store.requests.clear()
    service, coming = start(settings, is_first=True), None
    patience, next_ping = systemd.watchdog_seconds(), 0.0
    next_release = time.monotonic() + _RELEASE_EVERY
    try:
        note_settings(None)
        systemd.notify("READY=1")
        if started:
            started(service)
        while not stop.wait(_TICK) and not service.damage:
            service.tend()
            if patience and time.monotonic() >= next_ping and not service.hung_worker(patience):
                next_ping = time.monotonic() + patience / 4
                systemd.notify("WATCHDOG=1")
            if time.monotonic() >= next_release:
                next_release = time.monotonic() + _RELEASE_EVERY
                release_memory()
            if reload.is_set():
                reload.clear()
                try:
                    coming = _reloaded(service.settings, node)
                except PlumbwatchError as error:
                    note_settings(error)
            if coming and service.finish():  # a cycle that is under way ends under its own settings
                service.close()
                try:
                    service = start(coming)
                    note_settings(None)
                    log.info("Reloaded %s", coming.path)
                except PlumbwatchError as error:
                    service = start(service.settings)
                    note_settings(error)
                coming = None
    finally:
        systemd.notify("STOPPING=1" if stop.is_set() else "STATUS=recovering")
        service.close()
    return service.settings, service.damage


def _reloaded(old: Settings, node: str | None) -> Settings:
    new = open_site(old.path, node)
    if new.data_folder != old.data_folder:
        raise InputError(f"{old.path}: data cannot change while the daemon runs. Restart it.")
    return new
