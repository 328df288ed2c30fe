"""Connections, transactions and the format's version."""

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import orjson

from ...processing.errors import JobError
from . import schema

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_BUSY_SECONDS = 30


class DamagedStoreError(JobError):
    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(
            f"{path} is damaged ({cause}). plumbwatch run sets it aside, and goes on from the latest backup."
        )


def to_ms(time: datetime) -> int:
    return (time - _EPOCH) // timedelta(milliseconds=1)


def from_ms(milliseconds: int) -> datetime:
    return _EPOCH + timedelta(milliseconds=milliseconds)


def is_damage(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return isinstance(error, DamagedStoreError) or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Database:
    def __init__(self, path: Path) -> None:
        self.path, self._local = path, threading.local()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._upgrade()
        except sqlite3.Error as error:
            self.close()
            if is_damage(error):
                raise DamagedStoreError(path, error) from None
            raise JobError(
                f"{path} cannot be opened ({error}). Check its rights and the free space."
            ) from None
        except OSError as error:
            raise JobError(
                f"{path.parent} cannot be made ({error.strerror}). Change data under [site]."
            ) from None

    @property
    def connection(self) -> sqlite3.Connection:
        if not hasattr(self._local, "connection"):
            connection = sqlite3.connect(self.path, timeout=_BUSY_SECONDS, isolation_level=None)
            self._local.connection = connection
            # With less than FULL, a power cut can undo a commit.
            for pragma in ("synchronous = FULL", "foreign_keys = ON", "journal_size_limit = 33554432"):
                connection.execute(f"PRAGMA {pragma}")
        return self._local.connection

    def wait_at_most(self, seconds: int) -> None:
        """For another writer, on this thread."""
        self.execute(f"PRAGMA busy_timeout = {1000 * seconds}").close()

    def close(self) -> None:
        """Closes this thread's connection; those of other threads end with them."""
        if connection := self._local.__dict__.pop("connection", None):
            connection.close()

    def execute(self, sql: str, *values: object) -> sqlite3.Cursor:
        return self.connection.execute(sql, values)

    def execute_many(self, sql: str, rows: Sequence[Sequence[object]]) -> None:
        self.connection.executemany(sql, rows)

    def insert(self, sql: str, *values: object) -> int:
        return self.execute(sql, *values).lastrowid or 0

    def value(self, sql: str, *values: object) -> Any:
        with closing(self.execute(sql, *values)) as cursor:
            return (cursor.fetchone() or (None,))[0]

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """One inside another is part of the outer one."""
        connection = self.connection
        if connection.in_transaction:
            yield
            return
        connection.execute("BEGIN IMMEDIATE")
        try:
            yield
            connection.commit()
        finally:
            connection.rollback()

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """For reading one state of the store, without holding up any writer."""
        self.execute("BEGIN")
        try:
            yield
        finally:
            self.connection.rollback()

    def blob(self, key: str) -> bytes | None:
        return self.value("SELECT body FROM state WHERE key = ?", key)

    def put_blob(self, key: str, body: bytes) -> None:
        self.execute("INSERT OR REPLACE INTO state VALUES (?, ?)", key, body)

    def get(self, key: str) -> Any:
        return orjson.loads(self.blob(key) or b"null")

    def put(self, key: str, value: object) -> None:
        self.put_blob(key, orjson.dumps(value))

    def _upgrade(self) -> None:
        version = self._version()
        if version == len(schema.MIGRATIONS):
            return
        if version:  # so that the release before can still be gone back to
            with closing(sqlite3.connect(self.path.with_suffix(f".version-{version}"))) as copy:
                self.connection.backup(copy)
        self.execute("PRAGMA journal_mode = WAL").close()
        with self.transaction():
            for script in schema.MIGRATIONS[self._version() :]:
                for statement in script.split(";"):
                    self.execute(statement)
            self.execute(f"PRAGMA application_id = {schema.APPLICATION_ID}")
            self.execute(f"PRAGMA user_version = {len(schema.MIGRATIONS)}")

    def _version(self) -> int:
        version, application, tables = self.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_schema) FROM pragma_user_version, pragma_application_id"
        ).fetchall()[0]
        if version > len(schema.MIGRATIONS):
            self.close()
            raise JobError(
                f"{self.path} has format {version}, from a newer Plumbwatch; this one knows "
                f"{len(schema.MIGRATIONS)}. It was left untouched. Upgrade Plumbwatch."
            )
        if tables and application != schema.APPLICATION_ID:
            self.close()
            raise JobError(f"{self.path} is some other database. Move it away, or change data under [site].")
        return version
