"""Looks after the box: its disk, its queues, its backups, and whether epochs still come."""

import http.client
import logging
import shutil
import sqlite3
import time
import urllib.request
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import orjson

from ..config.fields import Cause, Level
from ..config.settings import Settings
from ..processing.document import Document
from ..processing.errors import JobError
from .alarms.built_in import built_in
from .alarms.lifecycle import Alarms
from .alarms.messages import Message, site_link
from .alarms.model import Alarm, Finding
from .dispatch import changing_alarms
from .outputs.delivery import Delivery
from .outputs.names import INFLUXDB, output_names, routes
from .overview import site_state
from .schedule import Schedule
from .store import Store
from .store.backup import back_up_in_turn, backup_folder, backups
from .store.codec import to_json
from .store.database import DamagedStoreError, is_damage, to_ms
from .store.outbox import Parcel

_MISSED_CYCLES = 3  # that make an epoch overdue
_LEAST_PATIENCE = timedelta(minutes=2)
_MB = 1e6

log = logging.getLogger(__name__)


def host_entry(settings: Settings, store: Store) -> Document:
    outputs = {name: store.outbox.status(name) for name in output_names(settings)}
    return {
        "free_mb": round(shutil.disk_usage(store.folder).free / _MB, 1),
        "store_mb": round(store.database.path.stat().st_size / _MB, 1),
        "backup": store.database.get("backup"),
        "outputs": outputs,
        **{key: sum(one[key] for one in outputs.values()) for key in ("waiting", "refused", "shed")},
    }


def unstored_disk_alarm(settings: Settings, store: Store) -> list[Alarm]:
    """For another process, which cannot see what the daemon holds in memory."""
    is_stored = any((one.rule, one.level) == ("disk", Level.CRITICAL) for one in store.alarms.load().active())
    if is_stored or shutil.disk_usage(store.folder).free > _MB:
        return []
    words = "the disk is full, so what is shown here may be out of date"
    return [Alarm("disk", settings.site.name, Cause.SYSTEM, Level.CRITICAL, message=words)]


class Host:
    def __init__(self, settings: Settings, store: Store, delivery: Delivery, schedule: Schedule) -> None:
        self._settings, self._store, self._delivery, self._schedule = (settings, store, delivery, schedule)
        self.unstored = Alarms()  # raised while the store could not be written
        self._last_epoch = store.results.last_number(), time.monotonic()
        self._last_seconds = 0.0  # that a cycle took
        self._first_epoch = self._last_epoch[0]
        self._backup: Finding | None = None  # of the last try
        self.damage: BaseException | None = None

    def look(self, trouble: BaseException | None) -> None:
        """`trouble` is why cycles cannot be stored or solved now."""
        settings, now = self._settings, datetime.now(UTC)
        store_trouble = trouble if isinstance(trouble, sqlite3.Error | DamagedStoreError) else None
        try:
            findings = list(self._findings(now, store_trouble))
            if trouble and not store_trouble:
                words = f"rounds are stored, but an internal error stops all epochs ({trouble!r})"
                findings.append(built_in("adjustment", settings.site.name, words, Level.CRITICAL))
            with changing_alarms(settings, self._store) as alarms:
                alarms.step(findings, now)
                alarms.pass_time(now, settings.file.alarms)
            if not store_trouble:
                self._tell_unstored(None, now)
            if alarms.events:
                self._delivery.wake()
        except sqlite3.Error as error:
            self.damage = error if is_damage(error) else self.damage
            if "locked" not in str(error):  # a long replay holds the store, and that passes
                self._tell_unstored(error, now)

    def _tell_unstored(self, trouble: BaseException | None, now: datetime) -> None:
        self.unstored.step([self._disk(trouble, None)], now)
        # Once the store works again, its own state of this alarm takes over.
        self._delivery.tell_unstored(self.unstored.events if trouble or not self._is_disk_alarmed() else [])
        self.unstored.events.clear()

    def _is_disk_alarmed(self) -> bool:
        return bool(self.unstored.events) and any(
            one.rule == "disk" for one in self._store.alarms.load().active()
        )

    def _disk(self, trouble: BaseException | None, free_mb: float | None) -> Finding:
        name, limit = self._settings.site.name, self._settings.file.store.free_space_limit_mb
        if trouble:
            words = (
                f"the store cannot be written ({trouble}); rounds wait in memory, and no movement can be seen"
            )
            return built_in("disk", name, words, Level.CRITICAL)
        if free_mb is None:
            return built_in("disk", name, None)
        holds = Level.WARNING if free_mb < 1.1 * limit else None
        return built_in(
            "disk", name, f"only {free_mb:.0f} MB are free" if free_mb < limit else None, holds=holds
        )

    def _findings(self, now: datetime, store_trouble: BaseException | None) -> Iterator[Finding]:
        settings, host = self._settings, host_entry(self._settings, self._store)
        yield self._disk(store_trouble, host["free_mb"])
        yield from [self._backup] if self._backup else []
        # A restart starts the count again, which is no all-clear.
        if (overdue := self._why_overdue(now)) or self._last_epoch[0] != self._first_epoch:
            is_explained = bool(overdue) and self._are_all_silent()
            yield built_in("no_epoch", settings.site.name, overdue, is_explained=is_explained)
        for name, output in host["outputs"].items():
            age = (now - datetime.fromisoformat(output["oldest"])).total_seconds() if output["oldest"] else 0
            is_stuck = age > settings.file.alarms.queue_limit_age and output["trouble"]
            if is_stuck or output["waiting"] > settings.file.store.queue_limit / 2:
                yield built_in(
                    "queue", name, f"{output['waiting']} items wait; {output['trouble'] or 'it is too slow'}"
                )
            elif output["refused"] or output["shed"]:
                words = (
                    f"{output['refused']} items were refused and {output['shed']} shed. See plumbwatch resend"
                )
                yield built_in("queue", name, words, Level.NOTICE)
            else:
                yield built_in("queue", name, None)

    def _are_all_silent(self) -> bool:
        silent = {one.subject for one in self._store.alarms.load().active() if one.rule == "station_silent"}
        return bool(silent) and all(
            one.id in silent for one in self._settings.file.station if one.port or one.node
        )

    def _why_overdue(self, now: datetime) -> str | None:
        """Counted on the monotonic clock, so that setting the time raises nothing."""
        if (number := self._store.results.last_number()) != self._last_epoch[0]:
            self._last_epoch = number, time.monotonic()
            stations = (self._store.results.epoch(number) or {}).get("stations", {})
            self._last_seconds = max((one["seconds"] for one in stations.values()), default=0)
        waited = timedelta(seconds=time.monotonic() - self._last_epoch[1])
        if allowed := self._settings.file.alarms.no_epoch_after:
            is_overdue = waited.total_seconds() > allowed
        else:
            due: datetime | None = now - waited
            for _ in range(_MISSED_CYCLES):
                due = due and self._schedule.next_cycle(due)
            margin = _LEAST_PATIENCE + timedelta(seconds=2 * self._last_seconds if number else 3600)
            is_overdue = due is not None and now > due + margin
        return (
            f"there has been no new epoch for {waited.total_seconds() / 60:.0f} min" if is_overdue else None
        )

    def back_up_if_due(self) -> None:
        try:
            back_up_if_due(self._settings, self._store)
            self._backup = built_in("backup", self._settings.site.name, None)
        except (JobError, OSError, sqlite3.DatabaseError) as error:
            if is_damage(error):
                self.damage = error
            elif not isinstance(error, sqlite3.Error):
                self._backup = built_in("backup", self._settings.site.name, str(error))

    def report_health(self) -> None:
        if self._settings.file.influxdb:
            body = orjson.dumps(
                host_entry(self._settings, self._store) | {"time_ms": to_ms(datetime.now(UTC))}
            )
            self._store.outbox.add(INFLUXDB, Parcel.HEALTH, body=body)

    def send_summary(self) -> None:
        state = site_state(self._settings, self._store, since=datetime.now(UTC) - timedelta(days=1))
        lines = [state["headline"], f"{state['epochs']} epochs in the last day."]
        lines += [f"{one['subject']}: {one['displacement_3d_mm']:.1f} mm" for one in state["largest"][:3]]
        message = Message(f"DAILY {self._settings.site.name}", "\n".join([*lines, site_link(self._settings)]))
        for name, route in routes(self._settings).items():
            if route.summary and not route.escalation_only:
                self._store.outbox.add(name, Parcel.MESSAGE, body=to_json(message))

    def send_report(self, names: tuple[str, ...], seconds: float) -> None:
        message = Message(f"REPORT {self._settings.site.name}", "The monitoring report is attached.")
        for name in names:
            self._store.outbox.add(f"notify:{name}", Parcel.REPORT, [round(seconds)], to_json(message))


def back_up_if_due(settings: Settings, store: Store) -> None:
    """On its schedule, and as soon as a baseline has been completed."""
    table, folder = settings.file.store, backup_folder(settings, store.folder)
    if not table.backups_kept or not store.results.last_number():
        return
    baseline = store.results.memory().baseline
    latest_baseline = int(baseline.since[baseline.complete.any(axis=1)].max(initial=0))
    newest = backups(folder)[:1]
    is_old = not newest or abs(time.time() - newest[0].stat().st_mtime) >= table.backup_every
    if is_old or latest_baseline != store.database.get("backed_up_baseline"):
        log.info("Backed up to %s", back_up_in_turn(store, folder, table.backups_kept))
        store.database.put("backed_up_baseline", latest_baseline)


def ping(url: str) -> None:
    """Tells an outside service that the box is alive; that service raises the alarm when it stops."""
    try:
        urllib.request.urlopen(url, timeout=20).close()
    except (OSError, ValueError, http.client.HTTPException) as error:
        log.warning("The heartbeat did not get through (%s)", type(error).__name__)
