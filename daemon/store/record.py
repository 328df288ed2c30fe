"""What can never be computed again: the rounds, and the operators' acts on the baseline."""

import hashlib
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from ...processing.memory import Act
from ...processing.rounds import Cycle, Round
from .codec import from_json, squeeze, to_json
from .database import DamagedStoreError, Database, from_ms, to_ms

BEFORE_ALL, AFTER_ALL = -(2**62), 2**62
_LATEST_ORDER_MS = 60_000  # a cycle that the hub ordered may reach a node after a later one


class Source(StrEnum):
    LIVE = "live"
    NODES = "nodes"  # the hub's, of rounds that arrive one by one
    IMPORT = "import"


@dataclass(frozen=True)
class CycleRow:
    id: int
    place: int
    time: datetime
    source: Source
    clock_doubt: str | None
    solved: bool


class Record:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add_settings(self, fingerprint: str, record: str) -> None:
        self._database.execute("INSERT OR IGNORE INTO settings VALUES (?, ?)", fingerprint, record)

    def settings(self, fingerprint: str) -> str | None:
        return self._database.value("SELECT record FROM settings WHERE fingerprint = ?", fingerprint)

    def add(
        self, cycle: Cycle, source: Source, settings: str | None = None, *, is_newest: bool = False
    ) -> int | None:
        """The cycle's id; none if every one of its rounds was there already.

        A live cycle comes last, whatever the clock says. Any other slots in by its time, and
        joins a cycle of that very time; but a node's newest round stays after its earlier ones.
        """
        database, bodies = self._database, [to_json(one) for one in cycle.rounds]
        rounds = [
            (one.station, hashlib.sha256(body).digest()[:16], body)
            for one, body in zip(cycle.rounds, bodies, strict=True)
        ]
        with database.transaction():
            rounds = [
                row for row in rounds if not database.value("SELECT 1 FROM rounds WHERE digest = ?", row[1])
            ]
            if not rounds:
                return None
            after = self.last_place() if source == Source.LIVE else BEFORE_ALL
            if source == Source.NODES and is_newest:
                # Earlier than the station's last, it can only follow a step of the clock.
                own = self._last_place_of(rounds[0][0])
                after = own if own - to_ms(cycle.time) > _LATEST_ORDER_MS else after
            cycle_id = self._cycle_after(after, cycle, source)
            database.execute("UPDATE cycles SET solved = 0 WHERE id = ?", cycle_id)
            database.execute_many(
                "INSERT OR IGNORE INTO rounds (cycle, station, digest, settings, body) VALUES (?, ?, ?, "
                "?, ?)",
                [(cycle_id, station, digest, settings, squeeze(body)) for station, digest, body in rounds],
            )
        return cycle_id

    def _cycle_after(self, after: int, cycle: Cycle, source: Source) -> int:
        """The cycle of that time which comes after a place; it is made if there is none."""
        database, time_ms = self._database, to_ms(cycle.time)
        while found := self._rows("WHERE time_ms = ?", time_ms):
            if found[0].place > after:
                return found[0].id
            time_ms += 1  # or InfluxDB would write one epoch over another
        place = time_ms if time_ms > after else self.last_place() + 1
        while database.value("SELECT 1 FROM cycles WHERE place = ?", place):
            place += 1
        sql = "INSERT INTO cycles (place, time_ms, source, clock_doubt) VALUES (?, ?, ?, ?)"
        return database.insert(sql, place, time_ms, source.value, cycle.clock_doubt)

    def _last_place_of(self, station: str) -> int:
        has_round = "EXISTS (SELECT 1 FROM rounds WHERE cycle = cycles.id AND station = ?)"
        rows = self._rows(f"WHERE {has_round} ORDER BY place DESC LIMIT 1", station)
        return rows[0].place if rows else BEFORE_ALL

    def last_place(self, *, solved: bool = False) -> int:
        sql = f"SELECT place FROM cycles {'WHERE solved' * solved} ORDER BY place DESC LIMIT 1"
        return BEFORE_ALL if (place := self._database.value(sql)) is None else place

    def last_cycle(self) -> CycleRow | None:
        return next(iter(self._rows("ORDER BY place DESC LIMIT 1")), None)

    def row(self, cycle_id: int) -> CycleRow:
        return self._rows("WHERE id = ?", cycle_id)[0]

    def unsolved(self) -> list[CycleRow]:
        return self._rows("WHERE NOT solved ORDER BY place")

    def count(self, after: int = BEFORE_ALL, until: int = AFTER_ALL) -> int:
        return self._database.value(
            "SELECT count(*) FROM cycles WHERE place > ? AND place <= ?", after, until
        )

    def count_without_epoch(self, since: datetime, until: datetime) -> int:
        return self._database.value(
            "SELECT count(*) FROM cycles WHERE time_ms BETWEEN ? AND ? AND solved "
            "AND NOT EXISTS (SELECT 1 FROM epochs WHERE cycle = cycles.id)", to_ms(since), to_ms(until),
        )  # fmt: skip

    def rows(self, after: int = BEFORE_ALL, until: int = AFTER_ALL) -> Iterator[CycleRow]:
        while page := self._rows("WHERE place > ? AND place <= ? ORDER BY place LIMIT 500", after, until):
            yield from page
            after = page[-1].place

    def _rows(self, condition: str, *values: object) -> list[CycleRow]:
        rows = self._database.execute(f"SELECT * FROM cycles {condition}", *values)
        return [
            CycleRow(id_, place, from_ms(time_ms), Source(source), doubt, bool(solved))
            for id_, place, time_ms, source, doubt, solved in rows
        ]

    def mark_solved(self, cycle_id: int) -> None:
        self._database.execute("UPDATE cycles SET solved = 1 WHERE id = ? AND NOT solved", cycle_id)

    def cycle(self, row: CycleRow) -> Cycle:
        bodies = self._database.execute(
            "SELECT body FROM rounds WHERE cycle = ? ORDER BY station, id", row.id
        )
        return Cycle(row.time, tuple(self._round(body) for (body,) in bodies.fetchall()), row.clock_doubt)

    def stations_in(self, cycle_id: int) -> set[str]:
        return {
            name for (name,) in self._database.execute("SELECT station FROM rounds WHERE cycle = ?", cycle_id)
        }

    def round_ids(self, cycle_id: int) -> list[int]:
        return [id_ for (id_,) in self._database.execute("SELECT id FROM rounds WHERE cycle = ?", cycle_id)]

    def last_round_id(self) -> int:
        return self._database.value("SELECT max(id) FROM rounds") or 0

    def numbered_round(self, round_id: int) -> Cycle | None:
        """As a cycle of its own, which is how a field node sends it."""
        found = self._database.execute("SELECT cycle, body FROM rounds WHERE id = ?", round_id).fetchall()
        if not found:
            return None
        row = self.row(found[0][0])
        return Cycle(row.time, (self._round(found[0][1]),), row.clock_doubt)

    def _round(self, body: bytes) -> Round:
        try:
            return from_json(Round, zlib.decompress(body))
        except (zlib.error, TypeError) as error:
            raise DamagedStoreError(self._database.path, error) from None

    def add_act(self, act: Act) -> None:
        """It applies after the last solved cycle."""
        place = self.last_place(solved=True)
        self._database.execute("INSERT INTO acts (after_place, body) VALUES (?, ?)", place, to_json(act))

    def acts(self, since: int = BEFORE_ALL, before: int = AFTER_ALL) -> list[Act]:
        sql = "SELECT body FROM acts WHERE after_place >= ? AND after_place < ? ORDER BY id"
        return [from_json(Act, body) for (body,) in self._database.execute(sql, since, before)]

    def note_received(self, sender: str, number: int) -> None:
        self._database.execute("INSERT OR IGNORE INTO received VALUES (?, ?)", sender, number)

    def gaps(self, sender: str, after: int, last: int, most: int) -> list[int]:
        """The first numbers between these that have not come from that sender."""
        sql = "SELECT number FROM received WHERE sender = ? AND number > ? AND number <= ? ORDER BY number"
        gaps: list[int] = []
        for (number,) in [*self._database.execute(sql, sender, after, last), (last + 1,)]:
            gaps += range(after + 1, min(number, after + 1 + most - len(gaps)))
            after = number
        return gaps
