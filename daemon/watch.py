"""Imports the files that loggers drop into a folder, once each is complete."""

import fcntl
import hashlib
import logging
import re
import signal
import time
from collections.abc import Callable
from datetime import UTC, datetime
from fnmatch import fnmatch
from functools import cache
from pathlib import Path

from ..config.cells import parse_zone
from ..config.measuring import WatchTable
from ..config.settings import Settings
from ..config.table import TableOptions
from ..drivers.files.imports import ImportOptions
from ..processing.errors import PlumbwatchError
from .alarms.built_in import built_in
from .dispatch import changing_alarms
from .importing import import_file
from .store import Store
from .store.database import from_ms

_UNFINISHED = (".tmp", ".part", ".partial", ".filepart", ".crdownload", "~")
_CUT_PATIENCE = 600.0  # seconds

log = logging.getLogger(__name__)


class Watcher:
    """It leaves the files where they are."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings, self._store = settings, store
        self._done: dict[str, list] = store.database.get("watched") or {}  # size, time and digest
        self._unchanged: dict[str, tuple[list[int], float]] = {}
        self._refused: dict[str, tuple[list[int], str]] = {}
        self._alarmed = {one.subject for one in store.alarms.load().active() if one.rule == "import"}

    def look(self) -> None:
        present: set[str] = set()
        # Asked once, so that files which arrive together may come in any order.
        baseline_from = cache(self._baseline_from)
        for table in self._settings.file.watch:
            folder = self._settings.folder / table.folder
            try:
                paths = sorted(path for path in folder.iterdir() if _is_wanted(path, table))
                self._refused.pop(table.folder, None)
            except OSError as error:
                self._refused[table.folder] = [], f"the folder cannot be read ({error.strerror})"
                present |= {table.folder, *self._done}
                continue
            for path in paths:
                name = "".join(
                    one if one.isprintable() and one != "\\" else "?" for one in f"{table.folder}/{path.name}"
                )
                present.add(name)
                try:
                    self._consider(table, path, name, baseline_from)
                except OSError as error:
                    self._refused[name] = [], f"it cannot be read ({error.strerror})"
        for book in (self._done, self._unchanged, self._refused):
            for name in book.keys() - present:
                del book[name]
        self._raise_alarms()

    def _baseline_from(self) -> datetime | None:
        span = self._store.results.time_span_ms()
        return from_ms(span[0]) if span and self._store.results.memory().baseline.complete.any() else None

    def _consider(
        self, table: WatchTable, path: Path, name: str, baseline_from: Callable[[], datetime | None]
    ) -> None:
        status = path.stat()
        stamp = [status.st_size, status.st_mtime_ns]
        if stamp in (self._done.get(name, [])[:2], self._refused.get(name, (None,))[0]):
            return
        if self._unchanged.get(name, (None,))[0] != stamp:
            self._unchanged[name] = stamp, time.monotonic()
        waited = time.monotonic() - self._unchanged[name][1]
        if waited < table.settled_after or not stamp[0] or _is_being_written(path):
            return
        if waited < _CUT_PATIENCE and _looks_cut(path):
            return
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()[:24]
        zone = parse_zone(table.timezone) if table.timezone else None
        reading = TableOptions(
            table.xy,
            table.angles,
            table.dates,
            zone,
            table.columns,
            "xy under [[watch]]",
            " Or give columns under [[watch]].",
        )
        # A file with no times of its own was measured about when it was written.
        options = ImportOptions(
            reading, table.station, table.point, datetime.fromtimestamp(int(status.st_mtime), UTC), table.gap
        )
        try:
            with self._store.transaction():
                if all(digest != done[2] for done in self._done.values()):
                    imported = import_file(self._settings, self._store, path, options, baseline_from())
                    log.info("%s: %d new cycles", name, imported.cycles)
                self._store.database.put("watched", self._done | {name: [*stamp, digest]})
        except PlumbwatchError as error:
            self._refused[name] = stamp, str(error).replace(str(path), path.name)
            return
        self._done[name] = [*stamp, digest]
        self._refused.pop(name, None)

    def _raise_alarms(self) -> None:
        waiting = {name for name in self._unchanged if name not in self._done}
        cleared = self._alarmed - self._refused.keys() - waiting
        if cleared or self._refused.keys() - self._alarmed:
            findings = [built_in("import", name, trouble) for name, (_, trouble) in self._refused.items()]
            with changing_alarms(self._settings, self._store) as alarms:
                alarms.step(
                    findings + [built_in("import", name, None) for name in cleared], datetime.now(UTC)
                )
            self._alarmed = self._alarmed - cleared | self._refused.keys()


def _is_wanted(path: Path, table: WatchTable) -> bool:
    is_hidden = path.name.startswith((".", "~")) or path.name.lower().endswith(_UNFINISHED)
    return not is_hidden and fnmatch(path.name.lower(), table.pattern.lower()) and path.is_file()


def _looks_cut(path: Path) -> bool:
    """Its last line has no end, and fewer numbers or fewer last decimals than the one before."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4096, 0))
        tail = file.read()
    if tail.endswith((b"\n", b"\r")) or b"\0" in tail or len(lines := tail.splitlines()) < 2:
        return False
    before, last = ([b"", *re.findall(rb"\d+", line)] for line in lines[-2:])
    return (len(last), len(last[-1])) < (len(before), len(before[-1]))


def _is_being_written(path: Path) -> bool:
    """Linux refuses a read lease on a file that is open for writing. Where it cannot tell, time does."""
    if not hasattr(fcntl, "F_SETLEASE"):
        return False
    with path.open("rb") as file:
        try:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # the default signal would end us
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False
