"""Empties one output's queue, however long its server stays away."""

import logging
import sqlite3
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Protocol

from ..store import Store
from ..store.outbox import Item

Outcomes = dict[int, str | None]  # by item: none if the server took it, else why it never will

_POLL = 0.5  # another process may queue something, such as an acknowledgement
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 60.0

log = logging.getLogger(__name__)


class UnreachableError(Exception):
    """The server may well take these items later."""


class Output(Protocol):
    batch: int

    def deliver(self, items: list[Item]) -> Outcomes:
        """May settle only the first few."""
        ...

    def close(self) -> None: ...


class Sender:
    def __init__(self, name: str, output: Output, store: Store) -> None:
        self.name, self.output, self._store = name, output, store
        self.trouble: str | None = None
        self.last_sign_of_life = time.monotonic()
        self._unstored: deque[Item] = deque(maxlen=100)
        self._unsettled: Outcomes = {}  # delivered, but the store could not be told
        self._has_noted = False  # the store may hold the trouble of an earlier run
        self._stop, self._wake = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def send_unstored(self, item: Item) -> None:
        """For news of a store that cannot be written."""
        self._unstored.append(item)
        self.wake()

    def drain(self, deadline: float) -> None:
        """Waits until the queue is empty or its server fails, at most to the monotonic deadline."""
        self.wake()
        while time.monotonic() < deadline and not self.trouble and self._store.outbox.waiting(self.name):
            time.sleep(0.02)

    def stop(self) -> None:
        self._stop.set()
        self._wake.set()

    def join(self, deadline: float) -> None:
        self._thread.join(max(deadline - time.monotonic(), 0))

    def _run(self) -> None:
        pause = _FIRST_PAUSE
        while not self._stop.is_set():
            self.last_sign_of_life = time.monotonic()
            self._wake.clear()
            try:
                if self._send_some():
                    pause = _FIRST_PAUSE
                    self._note(None)
                else:
                    self._wake.wait(_POLL)
            except Exception as error:  # whatever it is, the queue keeps the items
                if not isinstance(error, UnreachableError | sqlite3.Error):
                    log.exception("%s: internal error", self.name)
                self._note(str(error))
                self._stop.wait(_FIRST_PAUSE)
                self._wake.wait(pause - _FIRST_PAUSE)
                pause = min(2 * pause, _LONGEST_PAUSE)
        self.output.close()
        self._store.database.close()

    def _send_some(self) -> bool:
        if self._unstored:
            self.output.deliver([self._unstored[0]])
            self._unstored.popleft()
            return True
        if not self._unsettled:
            if not (items := self._store.outbox.next_items(self.name, self.output.batch)):
                return False
            self._unsettled = self.output.deliver(items)
            for refusal in set(filter(None, self._unsettled.values())):
                log.warning("%s will not take an item, which is set aside: %s", self.name, refusal)
        self._store.outbox.settle(self.name, self._unsettled)
        self._unsettled = {}
        return True

    def _note(self, trouble: str | None) -> None:
        if trouble == self.trouble and self._has_noted:
            return
        if trouble != self.trouble:
            log.log(
                logging.WARNING if trouble else logging.INFO,
                "%s: %s",
                self.name,
                trouble or "delivering again",
            )
        self.trouble = trouble
        with suppress(sqlite3.Error):
            self._store.outbox.note_trouble(self.name, trouble)
            self._has_noted = True
