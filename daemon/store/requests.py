"""How another process asks the running daemon for a cycle."""

import orjson

from ...processing.document import Document
from .database import Database


class Requests:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self) -> int:
        return self._database.insert("INSERT INTO requests DEFAULT VALUES")

    def take(self) -> list[int]:
        ids = [id_ for (id_,) in self._database.execute("SELECT id FROM requests WHERE NOT taken")]
        self._database.execute_many("UPDATE requests SET taken = 1 WHERE id = ?", [(id_,) for id_ in ids])
        return ids

    def answer(self, id_: int, outcome: Document) -> None:
        self._database.execute("UPDATE requests SET outcome = ? WHERE id = ?", orjson.dumps(outcome), id_)

    def outcome(self, id_: int) -> Document | None:
        """It can be fetched once."""
        if body := self._database.value("SELECT outcome FROM requests WHERE id = ?", id_):
            self._database.execute("DELETE FROM requests WHERE id = ?", id_)
        return orjson.loads(body or b"null")

    def exists(self, id_: int) -> bool:
        return bool(self._database.value("SELECT 1 FROM requests WHERE id = ?", id_))

    def clear(self) -> None:
        self._database.execute("DELETE FROM requests")
