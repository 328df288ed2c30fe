"""The alarms as they stand, and every event in their lives."""

from datetime import datetime

import orjson

from ...processing.document import Document
from ..alarms.lifecycle import Alarms
from ..alarms.model import Alarm, Event
from .codec import from_json, to_json
from .database import Database, to_ms
from .record import AFTER_ALL, BEFORE_ALL


class AlarmLog:
    def __init__(self, database: Database) -> None:
        self._database = database

    def load(self) -> Alarms:
        return Alarms(from_json(Alarm, body) for (body,) in self._database.execute("SELECT body FROM alarms"))

    def save(self, alarms: Alarms, loaded: dict[tuple[str, str], Alarm]) -> None:
        """Writes what differs from `loaded`."""
        gone = [key for key in loaded if key not in alarms.by_key]
        changed = [(*key, to_json(alarm)) for key, alarm in alarms.by_key.items() if alarm != loaded.get(key)]
        self._database.execute_many("DELETE FROM alarms WHERE rule = ? AND subject = ?", gone)
        self._database.execute_many("INSERT OR REPLACE INTO alarms VALUES (?, ?, ?)", changed)

    def add(self, event: Event) -> int:
        sql = "INSERT INTO events (time_ms, subject, body) VALUES (?, ?, ?)"
        return self._database.insert(sql, to_ms(event.time), event.alarm.subject, orjson.dumps(event.entry()))

    def last_id(self) -> int:
        return self._database.value("SELECT max(id) FROM events") or 0

    def event(self, id_: int) -> Document:
        return {"id": id_} | orjson.loads(self._database.value("SELECT body FROM events WHERE id = ?", id_))

    def last_event(self, key: tuple[str, str]) -> Document | None:
        sql = (
            "SELECT id FROM events WHERE subject = ? AND json_extract(CAST(body AS TEXT), '$.rule') = ? "
            "ORDER BY time_ms DESC, id DESC LIMIT 1"
        )
        return self.event(id_) if (id_ := self._database.value(sql, key[1], key[0])) else None

    def events(
        self,
        since: datetime | None = None,
        until: datetime | None = None,
        subject: str | None = None,
        most: int = -1,
    ) -> list[Document]:
        """Newest first."""
        values = [to_ms(since) if since else BEFORE_ALL, to_ms(until) if until else AFTER_ALL]
        rows = self._database.execute(
            "SELECT id, body FROM events WHERE time_ms BETWEEN ? AND ? "
            f"{'AND subject = ?' if subject else ''} "
            "ORDER BY time_ms DESC, id DESC LIMIT ?",
            *values, *([subject] if subject else []), most,
        )  # fmt: skip
        return [{"id": id_} | orjson.loads(body) for id_, body in rows]
