"""What is computed from the record: the epochs, and the memory that the next one needs."""

import zlib
from datetime import datetime, timedelta
from itertools import pairwise

import orjson

from ...processing.document import Document
from ...processing.memory import Memory
from ..alarms.model import Alarm
from .codec import from_json, pack, squeeze, to_json, unpack
from .database import DamagedStoreError, Database, to_ms
from .record import AFTER_ALL, BEFORE_ALL
from .series import SeriesTable

_CHECKPOINTS = 8
_SUBJECT_KINDS = ("points", "stations", "distances", "towers", "inclinometers")


class Results:
    def __init__(self, database: Database, series: SeriesTable) -> None:
        self._database, self._series = database, series

    def add(self, cycle_id: int, epoch: Document) -> None:
        time_ms = to_ms(datetime.fromisoformat(epoch["time"]))
        self._database.execute(
            "INSERT INTO epochs VALUES (?, ?, ?, ?, ?)",
            epoch["epoch"], cycle_id, time_ms, orjson.dumps(epoch["alarms"]), squeeze(orjson.dumps(epoch)),
        )  # fmt: skip
        self._series.add(epoch, time_ms)

    def forget_after(self, number: int) -> dict[int, bytes]:
        """Removes the later epochs. Returns, by cycle, the alarms that they listed."""
        alarms = dict(
            self._database.execute("SELECT cycle, alarms FROM epochs WHERE number > ?", number).fetchall()
        )
        self._database.execute("DELETE FROM epochs WHERE number > ?", number)
        self._series.forget_after(number)
        return alarms

    def last_number(self) -> int:
        return self._database.value("SELECT max(number) FROM epochs") or 0

    def revision(self) -> int:
        """It rises with each epoch and each replay."""
        return self._database.get("revision") or 0

    def json(self, number: int) -> bytes | None:
        return self._json("number = ?", number)

    def json_of_cycle(self, cycle_id: int) -> bytes | None:
        return self._json("cycle = ?", cycle_id)

    def epoch(self, number: int) -> Document | None:
        return orjson.loads(self.json(number) or b"null")

    def epoch_of_cycle(self, cycle_id: int) -> Document | None:
        return orjson.loads(self.json_of_cycle(cycle_id) or b"null")

    def epoch_at(self, time: datetime) -> Document | None:
        return orjson.loads(self._json("time_ms = ?", to_ms(time)) or b"null")

    def cycle_of(self, number: int) -> int | None:
        return self._database.value("SELECT cycle FROM epochs WHERE number = ?", number)

    def between(self, since: datetime | None = None, until: datetime | None = None) -> list[tuple[int, int]]:
        """The number and the cycle of each epoch in a period, oldest first."""
        limits = to_ms(since) if since else BEFORE_ALL, to_ms(until) if until else AFTER_ALL
        sql = "SELECT number, cycle FROM epochs WHERE time_ms BETWEEN ? AND ? ORDER BY number"
        return self._database.execute(sql, *limits).fetchall()

    def longest_pause(self, since: datetime, until: datetime) -> timedelta | None:
        """Without an epoch, from the period's first to its end."""
        sql = "SELECT time_ms FROM epochs WHERE time_ms BETWEEN ? AND ? ORDER BY time_ms"
        times = [one for (one,) in self._database.execute(sql, to_ms(since), to_ms(until))]
        pauses = (later - earlier for earlier, later in pairwise([*times, to_ms(until)]))
        return timedelta(milliseconds=max(pauses)) if times else None

    def time_span_ms(
        self, since: datetime | None = None, until: datetime | None = None
    ) -> tuple[int, int] | None:
        limits = to_ms(since) if since else BEFORE_ALL, to_ms(until) if until else AFTER_ALL
        sql = "SELECT {}(time_ms) FROM epochs WHERE time_ms BETWEEN ? AND ?"
        first, last = (self._database.value(sql.format(end), *limits) for end in ("min", "max"))
        return None if first is None else (first, last)

    def _json(self, condition: str, value: int) -> bytes | None:
        body = self._database.value(f"SELECT body FROM epochs WHERE {condition}", value)
        return body and self._unsqueezed(body)

    def _unsqueezed(self, body: bytes) -> bytes:
        try:
            return zlib.decompress(body)
        except (zlib.error, TypeError) as error:
            raise DamagedStoreError(self._database.path, error) from None

    def present(self) -> Document:
        """Each subject as last measured, with the `epoch` and `time` of that; a cycle may leave some out."""
        numbers = self._database.get("present") or {}
        needed = {number for by_name in numbers.values() for number in by_name.values()}
        epochs = {number: self.epoch(number) or {} for number in needed}
        return {
            kind: {
                name: epochs[number][kind][name] | {"epoch": number, "time": epochs[number]["time"]}
                for name, number in numbers.get(kind, {}).items()
                if name in epochs[number].get(kind, ())
            }
            for kind in _SUBJECT_KINDS
        }

    def present_numbers(self) -> Document:
        return self._database.get("present") or {kind: {} for kind in _SUBJECT_KINDS}

    def memory(self) -> Memory:
        body = self._database.blob("memory")
        if body is None and self.last_number():
            raise DamagedStoreError(self._database.path, "its baseline is missing")
        return self._memory(body) if body else Memory()

    def _memory(self, body: bytes) -> Memory:
        try:
            return unpack(Memory, body)
        except (zlib.error, TypeError) as error:
            raise DamagedStoreError(self._database.path, error) from None

    def put_memory(self, memory: Memory, present_numbers: Document | None = None) -> None:
        self._database.put_blob("memory", pack(memory))
        self._database.put("revision", self.revision() + 1)
        if present_numbers is not None:
            self._database.put("present", present_numbers)

    def add_checkpoint(self, place: int, memory: Memory, alarms: list[Alarm]) -> None:
        """So that a late round costs a replay of the recent past, and not of all history."""
        database = self._database
        database.execute(
            "INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?)",
            place,
            to_json(alarms, list[Alarm]),
            pack(memory),
        )
        database.execute(
            "DELETE FROM checkpoints WHERE place NOT IN (SELECT place FROM checkpoints ORDER "
            "BY place DESC LIMIT ?)",
            _CHECKPOINTS,
        )

    def rewind(self, before: int) -> tuple[int, Memory, list[Alarm]]:
        """The last checkpoint before a place, or else the very start. Later ones are dropped."""
        self._database.execute("DELETE FROM checkpoints WHERE place >= ?", before)
        for place, alarms, memory in self._database.execute(
            "SELECT * FROM checkpoints ORDER BY place DESC LIMIT 1"
        ).fetchall():
            return place, self._memory(memory), from_json(list[Alarm], alarms)
        return BEFORE_ALL, Memory(), []


def note_present(numbers: Document, epoch: Document) -> None:
    """Records in `numbers` which subjects this epoch has news of."""
    measured = {"distances": "length_m", "towers": "tilt_mm"}
    for kind in _SUBJECT_KINDS:
        for name, entry in epoch[kind].items():
            is_blank = kind in measured and entry.get(measured[kind]) is None
            is_blank = is_blank and entry.get("foundation_settlement_mm") is None
            if not is_blank or name not in numbers[kind]:
                numbers[kind][name] = epoch["epoch"]
