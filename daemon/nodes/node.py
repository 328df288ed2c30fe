"""A field node: it measures and stores its rounds, and sends them to the hub."""

import logging
import queue
import sqlite3
import threading
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...config.settings import Settings
from ...drivers.trace import Trace
from ...processing.deformation.noise import StationHistory
from ...processing.memory import Memory
from ...processing.rounds import Cycle
from ..measuring import Measurer
from ..outputs.broker import topic_of
from ..outputs.delivery import Delivery
from ..outputs.names import MQTT
from ..schedule import Due, Lasting, Schedule
from ..store import Store
from ..store.database import is_damage
from ..store.outbox import Parcel
from ..store.record import Source
from .wire import MOST_RESENT, Command, RefusedError, decode

log = logging.getLogger(__name__)


class Node:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        lasting: Lasting,
        trace: Trace | None,
        name: str,
    ) -> None:
        agenda, clock, self._stop = lasting.agenda, lasting.clock, threading.Event()
        self.settings, self._store, self._agenda = settings, store, agenda
        self.address: str | None = None
        self.damage: BaseException | None = None
        self._commands: queue.Queue[bytes] = queue.Queue(100)
        self._unstored = lasting.unstored
        self._memory, self._finish = (store.results.memory().for_site(settings.site), threading.Event())
        self._delivery = Delivery(
            settings, store, name, {topic_of(settings, "hub", name): self._note_command}
        )
        last = store.record.last_cycle()
        self._measurer = Measurer(
            settings, self._delivery, self._stop, clock, last and last.time, trace, name
        )
        if latest := store.record.last_round_id():  # tells a hub that missed it how far we are
            store.outbox.add(MQTT, Parcel.ROUND, [latest])
        self._schedule = Schedule(settings, agenda, clock)
        self._schedule.start(at_once=False)
        self._thread = threading.Thread(target=self._measure, name="measuring", daemon=True)
        self._thread.start()

    def _note_command(self, _topic: str, payload: bytes, _retained: bool) -> None:
        with suppress(queue.Full):
            self._commands.put_nowait(payload)

    def tend(self) -> None:
        self._schedule.follow_the_clock()
        while not self._commands.empty():
            try:
                self._obey(decode(Command, self._commands.get()))
            except (RefusedError, sqlite3.OperationalError) as error:
                log.warning("A command of the hub was not carried out: %s", error)

    def _obey(self, command: Command) -> None:
        outbox, last = self._store.outbox, self._store.record.last_round_id()
        if command.resend and not outbox.waiting(MQTT):  # else they may still be on their way
            outbox.add(
                MQTT, Parcel.ROUND, [number for number in command.resend[:MOST_RESENT] if 0 < number <= last]
            )
            self._delivery.wake()
        if (order := command.measure) and command.time and command.time.tzinfo:
            if not (1 <= order.sets <= 20 and order.faces in (1, 2)):
                raise RefusedError("malformed")
            self._agenda.add(Due(order, command.time))

    def _measure(self) -> None:
        while not self._finish.is_set():
            if due := self._agenda.take(0.1):
                cycle = self._measurer.measure(due.order, self._memory, due.time)
                self._unstored.append((cycle, due))
                self._memory = self._with_new_aims()
                for one in cycle.rounds:
                    log.log(
                        logging.WARNING if one.fault else logging.INFO,
                        "%s: %s",
                        one.station,
                        one.fault or f"{len(one.readings)} readings",
                    )
            try:
                while self._unstored:
                    self._keep(self._unstored[0][0])
                    self._unstored.popleft()
            except sqlite3.Error as error:
                self.damage = error if is_damage(error) else None
                log.error("The store cannot be written: %s", error)
                self._finish.wait(10)
        self._store.database.close()

    def _keep(self, cycle: Cycle) -> None:
        store = self._store
        with store.transaction():
            known = store.record.last_round_id()
            if (cycle_id := store.record.add(cycle, Source.NODES)) is not None:
                store.record.mark_solved(cycle_id)
                store.outbox.add(
                    MQTT, Parcel.ROUND, [one for one in store.record.round_ids(cycle_id) if one > known]
                )
                store.outbox.bound(MQTT, self.settings.file.store.queue_limit)
            store.results.put_memory(self._memory)
        self._delivery.wake()

    def _with_new_aims(self) -> Memory:
        """A node adjusts nothing, so it aims at where it last saw each prism itself."""
        memory, index = self._memory, self.settings.site.index
        latest, stations = memory.latest.copy(), dict(memory.stations)
        for worker in self._measurer.field.workers:
            if worker.found:
                pose, positions = worker.found
                stations[worker.table.id] = StationHistory(orientation=pose.orientation)
                for name, position in (positions | {worker.table.id: np.array(pose.position)}).items():
                    latest[index[name]] = position
        return replace(memory, latest=latest, stations=stations)

    def hung_worker(self, patience: float) -> str | None:
        if not self._thread.is_alive() and not self._finish.is_set():
            return "measuring"
        workers = (worker for worker in self._measurer.field.workers if worker.progress)
        return next(
            (one.table.id for one in workers if time.monotonic() - one.control.last_sign_of_life > patience),
            None,
        )

    def finish(self) -> bool:
        self._finish.set()
        return not self._thread.is_alive()

    def close(self) -> None:
        self._schedule.stop()
        self._finish.set()
        self._stop.set()
        self._thread.join(6)
        self._measurer.field.close()
        self._delivery.close(1.5)
