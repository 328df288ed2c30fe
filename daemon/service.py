"""Everything that runs under one site file: started together, and stopped together."""

import logging
import sqlite3
import threading
import time
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from functools import partial

from ..config.cron import cron_trigger
from ..config.settings import Settings, matching
from ..drivers.trace import Trace
from ..processing.document import Document
from ..processing.units import iso_time
from .alarms.model import Alarm
from .cycle.plan import full_order
from .host import Host, ping
from .measuring import Measurer, second_look
from .nodes.hub import Hub
from .outputs.delivery import Delivery
from .overview import LOADED
from .pipeline import Outcome, Pipeline
from .recorder import Alone, Recorder
from .schedule import Due, Lasting, Schedule, every
from .store import Store
from .store.database import is_damage
from .watch import Watcher

_SLOWEST_SENDER = 1800.0  # seconds; its waits are all bounded, but long on a poor link
_LOOK_EVERY = 1.0

log = logging.getLogger(__name__)


class Service:
    """A box that measures alone, or the hub of several."""

    def __init__(
        self,
        settings: Settings,
        store: Store,
        lasting: Lasting,
        trace: Trace | None,
        *,
        is_first: bool,
    ) -> None:
        from .web.server import WebServer

        agenda, clock, self._stop = lasting.agenda, lasting.clock, threading.Event()
        self.settings, self._store, self._agenda = settings, store, agenda
        self._finish, self._next_look = threading.Event(), 0.0
        self._pipeline = Pipeline(settings, store)
        self._hub = Hub(settings, self._pipeline) if any(one.node for one in settings.file.station) else None
        self._recorder = Recorder(self._pipeline, self._hub or Alone(), lasting.unstored, self._solved)
        self._schedule = Schedule(settings, agenda, clock)
        self._thread = threading.Thread(target=self._measure, name="measuring", daemon=True)
        with ExitStack() as stack:
            web = stack.enter_context(WebServer(settings, store, self))
            self.address: str | None = web.address
            self._delivery = Delivery(
                settings, store, handlers=self._hub and self._hub.handlers(self._recorder.wake)
            )
            stack.callback(self._delivery.close, 1.5)
            self._host = Host(settings, store, self._delivery, self._schedule)
            if self._hub:
                self._hub.broker = self._delivery.broker
            last = store.record.last_cycle()
            self._measurer = Measurer(settings, self._delivery, self._stop, clock, last and last.time, trace)
            stack.callback(self._measurer.field.close)
            self._add_chores()
            self._recorder.thread.start()
            stack.callback(self._recorder.stop)
            # Other boxes would not know of a cycle at the start, so a shared site keeps to its ticks.
            self._schedule.start(at_once=is_first and not self._hub)
            stack.callback(self._schedule.stop)
            self._thread.start()
            web.start()
            with suppress(sqlite3.OperationalError):
                store.database.put(LOADED, settings.fingerprint)
                self._host.report_health()
            self._stack = stack.pop_all()

    def _add_chores(self) -> None:
        file, host, add = self.settings.file, self._host, self._schedule.add_chore
        add("backup", host.back_up_if_due, every(min(file.store.backup_every, 20)))
        add("health", host.report_health, every(600))
        if at := file.alarms.summary_at:
            add("summary", host.send_summary, cron_trigger(f"{at.minute} {at.hour} * * *"))
        if file.alarms.heartbeat_url:
            url = file.alarms.heartbeat_url.reveal(self.settings.folder)
            add("heartbeat", lambda: self.hung_worker(600) or ping(url), every(file.alarms.heartbeat_every))
        for report in file.report:
            names = matching(report.notify, [route.id for route in file.notify if route.id])
            add("report", partial(host.send_report, names, report.since), cron_trigger(report.cron))
        if file.watch:
            add("watch", Watcher(self.settings, self._store).look, every(1))

    def finish(self) -> bool:
        """Starts no further cycle. Says whether the last one has ended, and is stored."""
        self._finish.set()
        self._thread.join(0.01)
        return not self._thread.is_alive() and self._recorder.stop(0.01)

    def close(self) -> None:
        self._finish.set()
        self._stop.set()
        self._thread.join(6)
        self._stack.close()

    def tend(self) -> None:
        """The main thread calls this several times a second."""
        self._schedule.follow_the_clock()
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _LOOK_EVERY
            self._host.look(self._recorder.trouble)
        with suppress(sqlite3.OperationalError):
            if requests := self._store.requests.take():
                self.measure_now(tuple(requests))

    @property
    def damage(self) -> BaseException | None:
        trouble = self._recorder.trouble
        return trouble if trouble and is_damage(trouble) else self._host.damage

    def hung_worker(self, patience: float) -> str | None:
        """A dead instrument or server is an alarm, and no hang."""
        now = time.monotonic()
        workers = [worker for worker in self._measurer.field.workers if worker.progress]
        signs = {worker.table.id: worker.control.last_sign_of_life for worker in workers}
        signs["recorder"] = self._recorder.last_sign_of_life
        signs |= {
            name: one.last_sign_of_life + _SLOWEST_SENDER for name, one in self._delivery.senders.items()
        }
        if not self._thread.is_alive() and not self._finish.is_set():
            return "measuring"
        return next((name for name, sign in signs.items() if now - sign > patience), None)

    def measure_now(self, requests: tuple[int, ...] = ()) -> None:
        self._ask(Due(full_order(self.settings), datetime.now(UTC), requests))

    def _ask(self, due: Due) -> None:
        if self._hub:
            self._hub.order_cycle(due)
        self._agenda.add(due)

    def live(self) -> Document:
        """What only the running daemon knows."""
        upcoming = self._schedule.next_cycle(datetime.now(UTC))
        progress = {worker.table.id: worker.progress for worker in self._measurer.field.workers}
        return {
            "next_cycle": upcoming and iso_time(upcoming),
            "measuring": {
                name: dict(zip(("point", "done", "planned"), one, strict=True))
                for name, one in progress.items()
                if one
            },
            "nodes": self._hub and self._hub.entry(),
        }

    def unstored_alarms(self) -> list[Alarm]:
        return self._host.unstored.active()

    def _measure(self) -> None:
        while not self._finish.is_set():
            if due := self._agenda.take(0.1):
                cycle = self._measurer.measure(
                    due.order, self._pipeline.memory, due.time if self._hub else None
                )
                self._recorder.submit(cycle, due)

    def _solved(self, outcome: Outcome, due: Due | None) -> None:
        self._delivery.wake()
        for fault in outcome.faults:
            log.warning("%s", fault)
        if outcome.epoch:
            points = outcome.epoch["points"].values()
            seen = sum(point["status"] == "ok" for point in points)
            log.info("Epoch %d: %d of %d points", outcome.epoch["epoch"], seen, len(points))
        if due is None:
            return
        for request in due.requests:
            self._store.requests.answer(request, {"cycle": outcome.cycle_id, "faults": outcome.faults})
        if outcome.epoch and (order := second_look(self.settings, outcome.suspects, due.order)):
            self._ask(Due(order, datetime.now(UTC)))
