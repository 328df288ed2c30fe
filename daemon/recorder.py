"""Stores and solves cycles on a thread of its own, so that neither can delay measuring."""

import logging
import queue
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

from ..processing.rounds import Cycle
from .pipeline import NOTHING_CAME, Outcome, Pipeline
from .schedule import Due
from .store.database import DamagedStoreError, to_ms
from .store.record import CycleRow, Source

_POLL = 0.2  # another process may have imported something

log = logging.getLogger(__name__)


class Role(Protocol):
    """What a box does with its cycles: alone, or as a hub."""

    source: Source
    patience: float  # seconds for the first round of a cycle to come

    def ready(self, unsolved: list[CycleRow]) -> list[CycleRow]:
        """Called often, on the recorder's thread. Returns the cycles to solve now."""
        ...


class Recorder:
    def __init__(
        self,
        pipeline: Pipeline,
        role: Role,
        unstored: deque[tuple[Cycle, Due]],
        solved: Callable[[Outcome, Due | None], None],
    ) -> None:
        self._pipeline, self._role, self._solved = pipeline, role, solved
        self._arrivals: queue.SimpleQueue[tuple[Cycle, Due] | None] = queue.SimpleQueue()
        self._unstored = unstored
        self._dues: dict[int, tuple[Due, float]] = {}  # by the cycle's time, with when it was handed in
        self._stop = threading.Event()
        self.trouble: BaseException | None = None  # why cycles cannot be stored or solved now
        self.last_sign_of_life = time.monotonic()
        self.thread = threading.Thread(target=self._run, name="recorder", daemon=True)

    def submit(self, cycle: Cycle, due: Due) -> None:
        self._arrivals.put((cycle, due))

    def wake(self) -> None:
        self._arrivals.put(None)

    def stop(self, wait: float = 6) -> bool:
        """Says whether it has ended. What was submitted is still stored; a replay waits for a restart."""
        self._stop.set()
        self.wake()
        self.thread.join(wait)
        return not self.thread.is_alive()

    def _run(self) -> None:
        while True:
            is_last = self._stop.is_set()
            try:
                arrivals = [self._arrivals.get(timeout=0 if is_last else 1.0 if self.trouble else _POLL)]
                arrivals += [self._arrivals.get() for _ in range(self._arrivals.qsize())]
                self._unstored.extend(filter(None, arrivals))
            except queue.Empty:
                pass
            self.last_sign_of_life = time.monotonic()
            try:
                self._work()
                self.trouble = None
            except _AbandonedError:
                pass
            except (sqlite3.Error, DamagedStoreError) as error:
                if not self.trouble:
                    log.error("The store cannot be written: %s", error)
                self.trouble = error
            except Exception as error:  # this thread must live, to store the rounds
                if not self.trouble:
                    log.exception("The cycles could not be solved")
                self.trouble = error
            if is_last:
                break
        self._pipeline.store.database.close()

    def _work(self) -> None:
        pipeline = self._pipeline
        while self._unstored:
            cycle, due = self._unstored[0]
            cycle_id = pipeline.record(cycle, self._role.source)
            stored_at = pipeline.store.record.row(cycle_id).time if cycle_id else cycle.time
            self._dues[to_ms(stored_at)] = due, time.monotonic()
            self._unstored.popleft()
        if rows := self._role.ready(pipeline.store.record.unsolved()):
            news = {outcome.cycle_id: outcome for outcome in pipeline.settle(rows, self._replaying)}
            for row in rows:
                due, _ = self._dues.pop(to_ms(row.time), (None, 0))
                self._solved(news.get(row.id) or Outcome(row.id, None, [], []), due)
        self._give_up_on_empty_cycles()

    def _give_up_on_empty_cycles(self) -> None:
        """Whoever asked for one must hear of it."""
        now, record = time.monotonic(), self._pipeline.store.record
        if overdue := {key for key, (_, since) in self._dues.items() if now - since >= self._role.patience}:
            for key in overdue - {to_ms(row.time) for row in record.unsolved()}:
                self._solved(Outcome(0, None, [NOTHING_CAME], []), self._dues.pop(key)[0])

    def _replaying(self, _done: int, _total: int) -> None:
        self.last_sign_of_life = time.monotonic()
        if self._stop.is_set():
            raise _AbandonedError


class _AbandonedError(Exception):
    pass


class Alone:
    """A box that measures all of its site itself."""

    source = Source.LIVE
    patience = 0.0

    def ready(self, unsolved: list[CycleRow]) -> list[CycleRow]:
        return unsolved
