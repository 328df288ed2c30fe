"""Copies of the store, and the way back from a damaged one."""

import logging
import os
import re
import shutil
import sqlite3
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path

from ...config.settings import Settings
from ...processing.errors import JobError
from . import FILE_NAME, Store
from .database import DamagedStoreError, is_damage

_DAMAGE_MARK = "damaged"  # left by a daemon that met damage, for its next start

log = logging.getLogger(__name__)


def backup_folder(settings: Settings, data_folder: Path) -> Path:
    """Sites may share a chosen folder, and must never thin out or restore each other's copies."""
    chosen, own = settings.file.store.backup_folder, re.sub(r"^\.|/", "_", settings.site.name)
    return settings.folder / chosen / own if chosen else data_folder / "backups"


def backups(folder: Path) -> list[Path]:
    """Newest first, by their number, which no clock can upset."""
    return sorted(folder.glob("plumbwatch-[0-9]*.sqlite"), reverse=True)


def back_up(store: Store, path: Path) -> None:
    """A consistent and checked copy, even while the daemon writes."""
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)
        if shutil.disk_usage(path.parent).free < 1.2 * store.database.path.stat().st_size:
            raise JobError(f"{path.parent} has no room for a backup. Make some, or change backup_folder.")
        with closing(sqlite3.connect(partial)) as copy:
            store.database.connection.backup(copy)
        if fault := _fault_in(partial):
            if (verdict := store.database.value("PRAGMA quick_check(1)")) != "ok":
                raise DamagedStoreError(store.database.path, verdict)
            raise JobError(f"the copy in {path.parent} is damaged ({fault}). Check that disk.")
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, sqlite3.OperationalError) as error:
        raise JobError(f"{path} cannot be written ({error}). Check the folder and the free space.") from None
    finally:
        with suppress(OSError):
            partial.unlink(missing_ok=True)


def back_up_in_turn(store: Store, folder: Path, kept: int) -> Path:
    earlier = backups(folder)
    number = int(earlier[0].name.split("-")[1].split(".")[0]) + 1 if earlier else 1
    path = folder / f"plumbwatch-{number:06}-{datetime.now(UTC):%Y%m%dT%H%M%SZ}.sqlite"
    back_up(store, path)
    for old in earlier[max(kept - 1, 0) :]:
        old.unlink()
    store.database.put("backup", path.name)
    return path


def mark_damaged(folder: Path) -> None:
    with suppress(OSError):
        (folder / _DAMAGE_MARK).touch()


def open_existing(settings: Settings) -> Store:
    """For a process without the site's lock, which must not start an empty store in place of a lost one."""
    folder = settings.data_folder
    if not _is_there(folder) and _had_one(folder, backup_folder(settings, folder)):
        raise DamagedStoreError(folder / FILE_NAME, "it is empty or missing")
    return Store(folder)


def _is_there(folder: Path) -> bool:
    return (folder / FILE_NAME).exists() and (folder / FILE_NAME).stat().st_size > 0


def _had_one(folder: Path, backups_folder: Path) -> bool:
    return bool(backups(backups_folder)) or any(folder.glob(f"{FILE_NAME}.damaged-*"))


def open_or_recover(folder: Path, backups_folder: Path) -> tuple[Store, str | None, bool]:
    """The store; if it had to be replaced, the story of that, and whether its baseline is lost.

    The check here is a quick one, whatever the store's size. Each backup checks every page.
    """
    path, mark = folder / FILE_NAME, folder / _DAMAGE_MARK
    is_there = _is_there(folder)
    if (is_there or not _had_one(folder, backups_folder)) and not mark.exists():
        try:
            store = Store(folder)
            store.results.memory()
            store.results.json(store.results.last_number())
            store.alarms.load()
            return store, None, False
        except (DamagedStoreError, sqlite3.DatabaseError) as error:
            if not is_damage(error):
                raise
            log.error("%s", error)
    aside = f"{FILE_NAME}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%S%fZ}"
    for suffix in ("-wal", "-shm", ""):
        with suppress(FileNotFoundError):
            path.with_name(FILE_NAME + suffix).rename(folder / (aside + suffix))
    story = f"the store was damaged, and is set aside as {aside}" if is_there else "the store had gone"
    sound = next((backup for backup in backups(backups_folder) if not _fault_in(backup)), None)
    if sound:
        shutil.copyfile(sound, partial := folder / f"{FILE_NAME}.partial")
        partial.replace(path)
    mark.unlink(missing_ok=True)
    store = Store(folder)
    if sound and store.results.memory().baseline.complete.any():
        return (store, f"{story}. It goes on from {sound.name}; the epochs since then are missing", False)
    remedy = "Restore a copy, or take a new one with plumbwatch baseline --new"
    return (store, f"{story}. No backup holds the baseline, so there are no displacements. {remedy}", True)


def _fault_in(path: Path) -> str | None:
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)) as connection:
            verdict = connection.execute("PRAGMA quick_check(1)").fetchone()[0]
    except sqlite3.DatabaseError as error:
        return str(error)
    return None if verdict == "ok" else verdict
