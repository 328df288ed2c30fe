"""The durable queue of each output. An item leaves it only when its server has acknowledged it."""

from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum

from ...processing.document import Document
from ...processing.units import iso_time
from .database import Database, from_ms, to_ms

_REFUSALS_KEPT = 10_000


class Parcel(StrEnum):
    """Most only refer to what the store holds anyway, so the queue stays small."""

    MESSAGE = "message"
    EVENT = "event"
    ROUND = "round"
    EPOCH = "epoch"
    POINTS = "points"  # the present state of all points
    HEALTH = "health"
    REPORT = "report"

    @property
    def priority(self) -> int:
        return 0 if self in (Parcel.MESSAGE, Parcel.EVENT) else 2 if self == Parcel.POINTS else 1


@dataclass(frozen=True)
class Item:
    id: int
    kind: Parcel
    reference: int = 0
    body: bytes = b""


class Outbox:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, output: str, kind: Parcel, references: list[int] | None = None, body: bytes = b"") -> None:
        now = to_ms(datetime.now(UTC))
        rows = [
            (output, kind.priority, kind.value, one, body, now)
            for one in ([0] if references is None else references)
        ]
        with self._database.transaction():
            if kind == Parcel.POINTS:  # one waiting is as good as many
                sql = "DELETE FROM outbox WHERE output = ? AND priority = ? AND refusal IS NULL"
                self._count(output, -self._database.execute(sql, output, kind.priority).rowcount)
            sql = (
                "INSERT INTO outbox (output, priority, kind, reference, body, queued_ms) VALUES (?, ?, ?, "
                "?, ?, ?)"
            )
            self._database.execute_many(sql, rows)
            self._count(output, len(rows))

    def _count(self, output: str, more: int) -> None:
        self._database.execute(
            "INSERT INTO outputs (name, waiting) VALUES (?, "
            "?) ON CONFLICT DO UPDATE SET waiting = waiting + ?",
            output, more, more,
        )  # fmt: skip

    def next_items(self, output: str, most: int) -> list[Item]:
        """Alarms first, and the rest in order."""
        rows = self._database.execute(
            "SELECT id, kind, reference, body FROM outbox WHERE output = ? AND refusal IS NULL "
            "ORDER BY priority, id LIMIT ?", output, most,
        )  # fmt: skip
        return [Item(id_, Parcel(kind), reference, body) for id_, kind, reference, body in rows]

    def settle(self, output: str, outcomes: dict[int, str | None]) -> None:
        """By item: none if the server took it, else why it never will."""
        database = self._database
        with database.transaction():
            settled = 0
            for id_, refusal in outcomes.items():
                if refusal is None:
                    settled += database.execute("DELETE FROM outbox WHERE id = ?", id_).rowcount
                else:
                    settled += database.execute(
                        "UPDATE outbox SET refusal = ? WHERE id = ?", refusal, id_
                    ).rowcount
            self._count(output, -settled)
            if any(outcomes.values()):
                database.execute(
                    "DELETE FROM outbox WHERE id IN (SELECT id FROM outbox WHERE output = ? "
                    "AND refusal IS NOT NULL "
                    "ORDER BY id DESC LIMIT -1 OFFSET ?)", output, _REFUSALS_KEPT,
                )  # fmt: skip

    def bound(self, output: str, most: int) -> None:
        """Sheds the oldest of the least urgent items."""
        if (excess := self.waiting(output) - most) > 0:
            self._database.execute(
                "DELETE FROM outbox WHERE id IN (SELECT id FROM outbox WHERE output = ? AND refusal IS NULL "
                "ORDER BY priority = 1 DESC, id LIMIT ?)", output, excess,
            )  # fmt: skip
            sql = "UPDATE outputs SET waiting = waiting - ?, shed = shed + ? WHERE name = ?"
            self._database.execute(sql, excess, excess, output)

    def retry_refused(self, output: str) -> int:
        """Queues the items that were set aside once more, and forgets the count of those shed."""
        sql = "UPDATE outbox SET refusal = NULL, queued_ms = ? WHERE output = ? AND refusal IS NOT NULL"
        count = self._database.execute(sql, to_ms(datetime.now(UTC)), output).rowcount
        self._count(output, count)
        self._database.execute("UPDATE outputs SET shed = 0 WHERE name = ?", output)
        return count

    def note_trouble(self, output: str, trouble: str | None) -> None:
        sql = "INSERT INTO outputs (name, trouble) VALUES (?, ?) ON CONFLICT DO UPDATE SET trouble = ?"
        self._database.execute(sql, output, trouble, trouble)

    def waiting(self, output: str) -> int:
        return self._database.value("SELECT waiting FROM outputs WHERE name = ?", output) or 0

    def status(self, output: str) -> Document:
        database = self._database
        row = database.execute("SELECT waiting, shed, trouble FROM outputs WHERE name = ?", output).fetchall()
        waiting, shed, trouble = row[0] if row else (0, 0, None)
        first = (
            "SELECT queued_ms FROM outbox WHERE output = ? AND priority = ? AND refusal IS "
            "NULL ORDER BY id LIMIT 1"
        )
        oldest = min(
            filter(None, (database.value(first, output, priority) for priority in (0, 1))), default=None
        )
        refused = "FROM outbox WHERE output = ? AND refusal IS NOT NULL"
        return {
            "waiting": waiting,
            "oldest": oldest and iso_time(from_ms(oldest)),
            "trouble": trouble,
            "shed": shed,
            "refused": database.value(f"SELECT count(*) {refused}", output),
            "last_refusal": database.value(f"SELECT refusal {refused} ORDER BY id DESC LIMIT 1", output),
        }
