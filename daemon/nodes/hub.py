"""Gathers the rounds of all boxes into cycles, and asks again for any that did not come."""

import logging
import queue
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import takewhile
from typing import TYPE_CHECKING
from urllib.parse import unquote

from ...config.settings import Settings
from ...processing.document import Document
from ..dispatch import changing_alarms
from ..pipeline import Pipeline
from ..schedule import Due
from ..store.record import CycleRow, Source
from .wire import LARGEST_MESSAGE, MOST_RESENT, Command, Numbered, RefusedError, check_round, decode, encode

if TYPE_CHECKING:
    from ..outputs.broker import Broker, Handler

_QUIET = 1.0  # seconds with no late round, before the history is solved again
_LONGEST_GATHERING = 30.0
_ASK_AGAIN = 2.0  # seconds; doubled for as long as a gap stays
_MOST_WAITING = 2000  # messages; the rest are asked for again

log = logging.getLogger(__name__)


@dataclass
class _Sender:
    node: str
    last: int = 0  # the highest number heard of
    complete: int = 0  # all up to here have come
    ask_at: float = 0.0
    pause: float = _ASK_AGAIN


class Hub:
    source = Source.NODES

    def __init__(self, settings: Settings, pipeline: Pipeline) -> None:
        self._settings, self._pipeline, self._record = settings, pipeline, pipeline.store.record
        self.broker: Broker | None = None
        self._nodes = {station.node for station in settings.file.station if station.node}
        self._stations = {station.id for station in settings.file.station if station.node or station.port}
        self._inbox: queue.Queue[tuple[str, bytes]] = queue.Queue(_MOST_WAITING)
        self._senders: dict[str, _Sender] = {}
        self._first_seen: dict[int, float] = {}
        self._last_late = 0.0
        self._last_solved: float | None = None
        self.refused: Counter[str] = Counter()
        intervals = [table.every for table in settings.file.cycle if table.every]
        self._deadline = max((table.deadline or 0 for table in settings.file.cycle), default=0)
        self._grace = self._deadline or min(max(min(intervals, default=1200) / 2, 5), 600)
        self.patience = (self._deadline or max(max(intervals, default=3600), 60)) + self._grace

    def handlers(self, wake: Callable[[], None]) -> "dict[str, Handler]":
        from ..outputs.broker import topic_of

        def note(topic: str, payload: bytes, _retained: bool) -> None:
            if len(payload) > LARGEST_MESSAGE:
                self.refused[f"larger than {LARGEST_MESSAGE >> 20} MiB"] += 1
            elif payload and not self._inbox.full():
                self._inbox.put((unquote(topic.split("/")[3]), payload))
                wake()

        return {f"{topic_of(self._settings, 'node')}/+/{leaf}": note for leaf in ("round", "latest")}

    def entry(self) -> Document:
        senders = list(self._senders.values())
        rounds = {one.node: {"last_round": one.last, "complete_to": one.complete} for one in senders}
        return {"rounds": rounds, "refused": dict(self.refused)}

    def order_cycle(self, due: Due) -> None:
        for node in self._nodes:
            self._command(node, Command(measure=due.order, time=due.time))

    def _command(self, node: str, command: Command) -> None:
        from ..outputs.broker import Publication, topic_of

        if self.broker:
            self.broker.tell(Publication(topic_of(self._settings, "hub", node), encode(command)))

    def ready(self, unsolved: list[CycleRow]) -> list[CycleRow]:
        if self._receive():
            unsolved = self._record.unsolved()
        self._ask_for_gaps()
        now, solved_until = time.monotonic(), self._record.last_place(solved=True)
        self._first_seen = {row.id: self._first_seen.get(row.id, now) for row in unsolved}

        def is_ready(row: CycleRow) -> bool:
            waited = now - self._first_seen[row.id]
            age = (datetime.now(UTC) - row.time).total_seconds()
            if row.source != Source.NODES:
                return True
            if self._is_catching_up(now) and waited < _LONGEST_GATHERING:
                return False
            is_overdue = waited > self._grace or (self._deadline and age > self._deadline and waited > _QUIET)
            return bool(
                row.place <= solved_until or is_overdue or self._record.stations_in(row.id) >= self._stations
            )

        ready = list(takewhile(is_ready, unsolved))
        if ready:
            self._last_solved = now
        elif self._last_solved is not None and self._has_caught_up(
            now - max(self._last_solved, self._last_late)
        ):
            # A node that is always late would otherwise have its alarms told a whole interval later.
            with changing_alarms(self._settings, self._pipeline.store) as alarms:
                alarms.tell_untold(datetime.now(UTC))
            self._last_solved = None
        return ready

    def _has_caught_up(self, calm_seconds: float) -> bool:
        is_whole = all(sender.complete >= sender.last for sender in self._senders.values())
        return calm_seconds > _QUIET if is_whole else calm_seconds > _LONGEST_GATHERING

    def _is_catching_up(self, now: float) -> bool:
        return now - self._last_late < _QUIET

    def _receive(self) -> bool:
        messages = [self._inbox.get() for _ in range(self._inbox.qsize())]
        if not messages:
            return False
        with self._pipeline.store.transaction():
            for node, payload in messages:
                try:
                    self._take(node, decode(Numbered, payload))
                except RefusedError as refusal:
                    self.refused[str(refusal)] += 1
                    if self.refused[str(refusal)].bit_count() == 1:  # ever more rarely
                        log.warning("A message of the node %r was refused: %s", node[:40], refusal)
        return True

    def _take(self, node: str, message: Numbered) -> None:
        if node not in self._nodes:
            raise RefusedError("unknown node")
        check_round(self._settings, node, message)
        key = f"{node}/{message.store}"
        if key not in self._senders:  # the node's earlier store has gone, and its gaps with it
            self._senders = {name: one for name, one in self._senders.items() if one.node != node}
        sender = self._senders.setdefault(key, _Sender(node))
        if message.number > sender.last == sender.complete:
            sender.ask_at, sender.pause = time.monotonic() + _ASK_AGAIN, _ASK_AGAIN
        sender.last = max(sender.last, message.number)
        if message.cycle:
            cycle_id = self._pipeline.record(
                message.cycle, Source.NODES, is_newest=message.number == sender.last
            )
            self._record.note_received(key, message.number)
            is_behind = cycle_id and self._record.row(cycle_id).place <= self._record.last_place(solved=True)
            if cycle_id and (is_behind or message.number < sender.last):
                self._last_late = time.monotonic()
                sender.ask_at, sender.pause = self._last_late + _ASK_AGAIN, _ASK_AGAIN

    def _ask_for_gaps(self) -> None:
        for key, sender in self._senders.items():
            if sender.complete < sender.last and time.monotonic() >= sender.ask_at:
                gaps = self._record.gaps(key, sender.complete, sender.last, MOST_RESENT)
                sender.complete = gaps[0] - 1 if gaps else sender.last
                if gaps:
                    self._command(sender.node, Command(resend=tuple(gaps)))
                    sender.ask_at, sender.pause = (
                        time.monotonic() + sender.pause,
                        min(2 * sender.pause, 600),
                    )
