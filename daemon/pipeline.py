"""The one way from stored rounds to stored epochs: live, imported, from a node, or replayed."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np
import orjson

from ..config.fields import Cause
from ..config.measuring import StationTable
from ..config.settings import Settings
from ..processing.document import Document
from ..processing.entries import round_entry
from ..processing.epoch import solve_epoch
from ..processing.memory import Act, Memory
from ..processing.rounds import Cycle, Miss, Round, Status
from ..processing.units import MM
from .alarms.built_in import (
    built_in,
    follows_from_rounds,
    is_defined,
    station_findings,
    step_epoch,
    step_with,
)
from .alarms.lifecycle import Alarms
from .alarms.model import Alarm, Event
from .dispatch import changing_alarms
from .outputs.names import INFLUXDB, MQTT, servers
from .store import Store
from .store.outbox import Parcel
from .store.record import AFTER_ALL, BEFORE_ALL, CycleRow, Source
from .store.results import note_present

CHECKPOINT_EVERY = 50
NOTHING_CAME = "No station gave anything."
_NEWS = timedelta(days=1)  # an imported epoch older than this is history, and calls nobody

log = logging.getLogger(__name__)
Progress = Callable[[int, int], None]  # cycles done, of how many


@dataclass(frozen=True)
class Outcome:
    cycle_id: int
    epoch: Document | None  # none if every station was silent
    faults: list[str]
    suspects: list[Alarm]


class Pipeline:
    """For the process that holds the site's lock."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self.settings, self.store = settings, store
        self.memory = store.results.memory()
        self._settings_are_stored = False

    def record(self, cycle: Cycle, source: Source = Source.LIVE, *, is_newest: bool = True) -> int | None:
        self._store_settings()
        return self.store.record.add(cycle, source, self.settings.fingerprint, is_newest=is_newest)

    def _store_settings(self) -> None:
        if not self._settings_are_stored:
            self.store.record.add_settings(self.settings.fingerprint, self.settings.record)
            self._settings_are_stored = not self.store.database.connection.in_transaction

    def settle(self, rows: list[CycleRow] | None = None, progress: Progress | None = None) -> list[Outcome]:
        """Solves these cycles, by default all unsolved ones. Returns those that were news."""
        rows = self.store.record.unsolved() if rows is None else rows
        solved_until, long_ago = self._solved_until(), datetime.now(UTC) - _NEWS
        history = [
            row
            for row in rows
            if row.place <= solved_until
            or (row.source != Source.LIVE and row is not rows[-1])
            or (row.source == Source.IMPORT and row.time < long_ago)
        ]
        until = max([solved_until, *(row.place for row in history)])
        if history:
            self.replay(rows[0].place, until, progress)
        return [self._solve_news(row) for row in rows if row.place > until]

    def _solved_until(self) -> int:
        results, record = self.store.results, self.store.record
        last = results.cycle_of(results.last_number())
        return max(record.last_place(solved=True), record.row(last).place if last else BEFORE_ALL)

    def _solve_news(self, row: CycleRow) -> Outcome:
        settings, store = self.settings, self.store
        self._store_settings()
        cycle = self._whole(row)
        faults = [f"{one.station}: {one.fault}" for one in cycle.rounds if one.fault]
        with changing_alarms(settings, store) as alarms:
            alarms.retire(lambda alarm: is_defined(settings, alarm), cycle.time)
            epoch, memory = self._step(self.memory, alarms, cycle, self._solved_until(), row)
            if epoch:
                alarms.step([built_in("no_epoch", settings.site.name, None)], cycle.time)
                alarms.tell_untold(cycle.time, epoch["epoch"])
                epoch["alarms"] = [alarm.brief() for alarm in alarms.active()]
                self._add(row, epoch, memory, alarms, present := store.results.present_numbers())
                store.results.put_memory(memory, present)
                self._send([row.id], [row.id])
            elif memory is not self.memory:
                store.results.put_memory(memory)
            store.record.mark_solved(row.id)
        self.memory = memory
        return Outcome(row.id, epoch, faults, alarms.suspects())

    def replay(
        self, start: int = BEFORE_ALL, until: int = AFTER_ALL, progress: Progress | None = None
    ) -> int:
        """Computes the history again from a place, all or nothing, and tells nobody of the past."""
        settings, store = self.settings, self.store
        self._store_settings()
        with changing_alarms(settings, store) as alarms:
            place, memory, then = self._solved_until(), self.memory, list(alarms.by_key.values())
            if start <= place or start == BEFORE_ALL:
                place, memory, then = store.results.rewind(start)
            past, listed = Alarms(then), store.results.forget_after(memory.epoch)
            present = store.results.present_numbers()
            total, solved, fresh = store.record.count(place, until), list[int](), list[int]()
            for done, row in enumerate(store.record.rows(place, until), 1):
                epoch, memory = self._step(memory, past, self._whole(row), place, row)
                if epoch:
                    epoch["alarms"] = _relisted(past, listed.get(row.id))
                    self._add(
                        row, epoch, memory, past, present, is_recent=total - done < 10 * CHECKPOINT_EVERY
                    )
                    solved.append(row.id)
                    fresh += [] if row.solved else [row.id]
                store.record.mark_solved(row.id)
                if row.source == Source.NODES and not row.solved:
                    self._keep_history(past.events)
                past.events.clear()
                place = row.place
                if progress:
                    progress(done, total)
            store.results.put_memory(memory, present)
            # A late round does not end a silence; the next round that comes in time does.
            alarms.adopt(
                past, lambda rule: follows_from_rounds(rule) and rule != "station_silent", datetime.now(UTC)
            )
            self._send(solved, fresh)
        self.memory = memory
        return len(solved)

    def _whole(self, row: CycleRow) -> Cycle:
        """A station whose node sent nothing counts as silent."""
        cycle = self.store.record.cycle(row)
        if row.source == Source.IMPORT:
            return replace(cycle, rounds=tuple(one for one in cycle.rounds if not _is_outgrown(one, cycle)))
        if row.source != Source.NODES:
            return cycle
        heard = {one.station for one in cycle.rounds}
        absent = [one for one in self.settings.file.station if one.node and one.id not in heard]
        return replace(cycle, rounds=(*cycle.rounds, *(self._stand_in(one, row.time) for one in absent)))

    def _stand_in(self, station: StationTable, time: datetime) -> Round:
        fault = f"no round came from the node {station.node} in time."
        misses = (
            Miss(one.name, Status.MISSED, fault, tried=False) for one in self.settings.points_of(station)
        )
        return Round(station.id, time, misses=tuple(misses), fault=fault)

    def _keep_history(self, events: list[Event]) -> None:
        """What late rounds show of the object goes on record, though nobody is told and no state changes."""
        log_ = self.store.alarms
        for event in (one for one in events if one.alarm.cause == Cause.OBJECT):
            known = log_.events(event.time, event.time, event.alarm.subject)
            if not any((one["rule"], one["change"]) == (event.alarm.rule, event.change) for one in known):
                id_ = log_.add(event)
                if self.settings.file.influxdb:
                    self.store.outbox.add(INFLUXDB, Parcel.EVENT, [id_])

    def _step(
        self, memory: Memory, alarms: Alarms, cycle: Cycle, previous_place: int, row: CycleRow
    ) -> tuple[Document | None, Memory]:
        settings = self.settings
        for act in self.store.record.acts(previous_place, row.place):
            memory = memory.for_site(settings.site).after(act, self._held(act))
        if all(one.is_silent for one in cycle.rounds):
            stations = {one.station: round_entry(one) for one in cycle.rounds}
            step_with(alarms, settings, list(station_findings(settings, stations)), cycle.time, None)
            return None, memory
        try:
            epoch, memory = solve_epoch(settings.site, memory, cycle)
        except Exception as error:  # one cycle must never block all later ones
            log.exception("The cycle of %s could not be solved", cycle.time)
            epoch, memory = solve_epoch(settings.site, memory, cycle, f"internal error: {error!r}")
        epoch["settings"] = settings.fingerprint
        step_epoch(alarms, settings, epoch)
        return epoch, memory

    def _held(self, act: Act) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        epoch = act.held_from and self.store.results.epoch_at(act.held_from)
        points = (epoch["points"].get(name, {}) if epoch else {} for name in act.points)
        return {
            name: (_metres(point["displacement_mm"], MM), _metres(point["displacement_cov_mm2"], MM**2))
            for name, point in zip(act.points, points, strict=True)
            if point.get("displacement_mm")
        }

    def _add(
        self,
        row: CycleRow,
        epoch: Document,
        memory: Memory,
        alarms: Alarms,
        present: Document,
        *,
        is_recent: bool = True,
    ) -> None:
        self.store.results.add(row.id, epoch)
        note_present(present, epoch)
        if is_recent and memory.epoch % CHECKPOINT_EVERY == 0:
            self.store.results.add_checkpoint(row.place, memory, list(alarms.by_key.values()))

    def _send(self, changed: list[int], new: list[int]) -> None:
        """InfluxDB can be corrected; MQTT's subscribers hear only of what has new rounds."""
        outbox = self.store.outbox
        for server in servers(self.settings):
            outbox.add(server, Parcel.EPOCH, changed if server == INFLUXDB else new)
            if server == MQTT:
                outbox.add(server, Parcel.POINTS, [int(changed != new)])
            outbox.bound(server, self.settings.file.store.queue_limit)


def _is_outgrown(one: Round, cycle: Cycle) -> bool:
    """A logger's file that has grown brings a fuller copy of its last round, whose end may have been cut."""
    own = [other for other in cycle.rounds if other.station == one.station]
    sound = {*one.measured[:-1]}
    return any({*one.measured} < {*other.measured} for other in own) or any(
        sound and sound < {*later.measured} for later in own[own.index(one) + 1 :]
    )


def _metres(values: list, unit: float) -> np.ndarray:
    return np.nan_to_num(np.array(values, float)) * unit


def _relisted(alarms: Alarms, before: bytes | None) -> list[Document]:
    """A replayed epoch's alarms, keeping what operators and the host had added at the time."""
    old = {(one["rule"], one["subject"]): one for one in orjson.loads(before or b"[]")}
    listed = {key: one for key, one in old.items() if not follows_from_rounds(key[0])}
    for alarm in alarms.active():
        earlier = old.get(alarm.key)
        if earlier and earlier["level"] == str(alarm.level):
            listed[alarm.key] = earlier
        elif follows_from_rounds(alarm.rule) and not (alarm.latched and before):
            listed[alarm.key] = alarm.brief()
    order = ("critical", "warning", "notice")
    return [listed[key] for key in sorted(listed, key=lambda key: (order.index(listed[key]["level"]), key))]
