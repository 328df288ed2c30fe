"""Tests a site's instruments, sensors and outputs, and says what to fix."""

import math
import shutil
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..config.fields import Level
from ..config.measuring import StationTable
from ..config.settings import Settings
from ..drivers.control import Control
from ..drivers.geocom.station import TotalStation
from ..drivers.link import LinkError
from ..drivers.sensors.driver import Inbox, SensorError
from ..drivers.trace import Trace
from ..processing.errors import InputError, JobError, counted
from ..processing.memory import Memory
from ..processing.units import ARCSEC, DEGREE, MM
from .advice import layout_advice
from .alarms.messages import Message, site_link
from .cycle.field import open_sensors, open_station
from .cycle.plan import Order, plan_round
from .cycle.sighting import Sighting
from .outputs.delivery import inbox_topics
from .outputs.names import routes
from .outputs.sender import UnreachableError
from .store import FILE_NAME, Store
from .store.lock import holder

BAUD_RATES = (115_200, 19_200, 9600, 57_600, 38_400, 4800, 2400)
_FIRST_PATIENCE = 12.0  # an instrument that sleeps is woken by this, and answers the last try
_FAR_FROM_FILE = 50 * MM


@dataclass(frozen=True)
class Check:
    item: str
    state: str  # ok, warning or failed
    detail: str
    remedy: str = ""


def _failed(item: str, error: object) -> Check:
    cause, _, remedy = str(error).partition(". ")
    return Check(item, "failed", cause.rstrip("."), remedy)


def check_site(
    settings: Settings, *, offline: bool, notify: bool, trace: Trace | None, node: str | None = None
) -> Iterator[Check]:
    references = int(settings.site.is_reference.sum())
    yield Check(
        "site file",
        "ok",
        f"{len(settings.points)} points, {references} of them references; "
        f"{counted(len(settings.file.alarm), 'rule')}",
    )
    yield from (Check("layout", "warning", *advice) for advice in layout_advice(settings))
    if not settings.file.notify and settings.file.alarm:
        yield Check("notifications", "warning", "nobody is told of an alarm", "Add a [[notify]].")
    yield from _web(settings)
    if offline:
        return
    yield from _disk(settings)
    inbox, close = (lambda _: None), (lambda: None)
    if settings.file.mqtt:
        from .outputs.broker import Broker, Publication, topic_of
        from .outputs.broker import Inbox as TopicInbox

        try:
            inbox = TopicInbox(inbox_topics(settings))
            broker = Broker(settings, node, inbox.handlers, status=False)
            close = broker.close
            topic = topic_of(settings, *(("node", node) if node else ()), "check")
            (refusal,) = broker.publish([Publication(topic, b"check")])
            yield (
                Check("mqtt", "failed", refusal, "Check the broker's access list.")
                if refusal
                else Check("mqtt", "ok", str(broker))
            )
        except (UnreachableError, InputError) as error:
            yield _failed("mqtt", error)
    try:
        if not node:
            yield from _influx(settings)
            yield from _routes(settings, notify)
        if user := holder(settings.data_folder):
            yield Check(
                "instruments",
                "warning",
                f"plumbwatch {user} is using them",
                "Stop it to test them, or see plumbwatch status.",
            )
            return
        yield from _sensors(settings, inbox, trace, node)
    finally:
        close()
    for table in settings.file.station:
        if table.port and table.node == node:
            yield from _station(settings, table, trace)


def _web(settings: Settings) -> Iterator[Check]:
    from .web.guard import Guard

    try:
        Guard(settings)
    except InputError as error:
        yield _failed("web", str(error).removeprefix(f"{settings.path}: "))


def _disk(settings: Settings) -> Iterator[Check]:
    folder = next(
        one for one in (settings.data_folder, *settings.data_folder.absolute().parents) if one.exists()
    )
    free_mb = shutil.disk_usage(folder).free / 1e6
    is_short = free_mb < settings.file.store.free_space_limit_mb
    yield Check("disk", "warning" if is_short else "ok", f"{free_mb:,.0f} MB free", "Make room." * is_short)


def _influx(settings: Settings) -> Iterator[Check]:
    if settings.file.influxdb:
        from .outputs.influx import InfluxWriter, line_of

        try:
            line = line_of(("check", {"site": settings.site.name}, {"ok": True}, time.time_ns()))
            refusal = InfluxWriter(settings).refusal_of([line])
        except (UnreachableError, InputError) as error:
            refusal = str(error)
        remedy = "Check the url and the login, and that the database or bucket exists."
        yield (
            Check("influxdb", "failed", refusal, remedy)
            if refusal
            else Check("influxdb", "ok", "it takes points")
        )


def _routes(settings: Settings, send: bool) -> Iterator[Check]:
    for name, route in routes(settings).items():
        from .outputs.notify import Notifier

        try:
            notifier = Notifier(settings, name, route)
        except InputError as error:
            yield _failed(name, str(error).removeprefix(f"{settings.path}: "))
            continue
        words = (
            f"A test from plumbwatch check. Alarms from level {route.from_level!s} come this way.\n"
            f"{site_link(settings)}"
        )
        if not send:
            yield Check(name, "ok", f"a sound {notifier.service} address; --notify sends a test message")
        elif notifier.send(Message(f"TEST {settings.site.name}", words, Level.NOTICE)):
            yield Check(name, "ok", "a test message was sent")
        else:
            yield Check(
                name,
                "failed",
                f"the {notifier.service} service did not take the message",
                "Check the address and its password.",
            )


def _sensors(settings: Settings, inbox: Inbox, trace: Trace | None, node: str | None) -> Iterator[Check]:
    for sensor in open_sensors(settings, inbox, trace, node):
        try:
            values = sensor.read(Control())
            yield Check(
                sensor.table.id, "ok", ", ".join(f"{name} {value:g}" for name, value in values.items())
            )
        except SensorError as error:
            yield Check(sensor.table.id, "failed", str(error), "Check its cable, power and settings.")


def _station(settings: Settings, table: StationTable, trace: Trace | None) -> Iterator[Check]:
    instrument = open_station(settings, table, Control(threading.Event()), trace)
    try:
        baud = _find_baud(instrument, table)
        link = instrument.client.link
        if baud != table.baud:
            yield Check(
                f"{table.id} port",
                "failed",
                f"it answers at {baud} baud, not {table.baud}",
                f"Set baud = {baud}.",
            )
        else:
            yield Check(
                f"{table.id} port",
                "ok",
                f"{link}, {'with' if instrument.client.checksums else 'without'} checksums",
            )
        health = instrument.prepare()
        yield Check(
            f"{table.id} instrument",
            "ok",
            f"{instrument.name() or 'no name'}, serial number {health.serial_number}, licensed",
        )
        if health.battery_percent is not None and health.battery_percent < table.battery_limit_percent:
            yield Check(
                f"{table.id} power",
                "warning",
                f"the battery is at {health.battery_percent:g} %",
                "Check the supply.",
            )
        if health.incline:
            incline = math.hypot(*health.incline) / ARCSEC
            is_off = incline > table.incline_limit_arcsec
            yield Check(
                f"{table.id} levelling",
                "failed" if is_off else "ok",
                f"{incline:.0f}″ out of level",
                "Level it." * is_off,
            )
        yield from _prisms(settings, table, instrument)
    except JobError as error:
        is_local = isinstance(error, LinkError) and "://127.0.0.1:" in (table.port or "")
        yield _failed(table.id, f"{error}{' To rehearse, start plumbwatch simulate.' * is_local}")
    finally:
        instrument.close()


def _find_baud(instrument: TotalStation, table: StationTable) -> int:
    link = instrument.client.link
    others = [] if link.port.startswith("socket:") else [rate for rate in BAUD_RATES if rate != table.baud]
    patience = min(_FIRST_PATIENCE, 3 * (table.timeout or math.inf))
    failure = None
    for baud, seconds in [(table.baud, patience), *((rate, 0.7) for rate in others), (table.baud, patience)]:
        link.disconnect()
        link.baud = baud
        try:
            instrument.client.wake(was_open=False, patience=seconds)
            return baud
        except JobError as error:
            if isinstance(error, LinkError):
                raise
            failure = error
    raise failure or AssertionError


def _prisms(settings: Settings, table: StationTable, instrument: TotalStation) -> Iterator[Check]:
    memory = Memory()
    if (settings.data_folder / FILE_NAME).exists():
        with Store(settings.data_folder) as store:
            memory = store.results.memory()
    plan = plan_round(settings, table, memory, Order(faces=1))
    sighting = Sighting(instrument, plan)
    sighting.run()
    pose, positions = sighting.found() or (None, {})
    if pose:
        yield Check(f"{table.id} orientation", "ok", f"{pose.orientation % math.tau / DEGREE:.4f}°")
    misses = sighting.result(None)[1]
    yield Check(
        f"{table.id} targets",
        "ok" if positions else "failed",
        f"{len(plan.anchors + plan.others) - len(misses)} of {len(plan.anchors + plan.others)} found",
    )
    for miss in misses:
        yield Check(
            miss.point,
            "failed",
            miss.reason,
            "Level the instrument."
            if "levelling" in miss.reason
            else "Clear the sight, turn the prism toward the station, or correct its coordinates.",
        )
    for name, position in positions.items():
        if (apart := float(np.linalg.norm(position - plan.expected[name]))) > _FAR_FROM_FILE:
            yield Check(
                name,
                "warning",
                f"found {apart / MM:.0f} mm from where it was expected",
                "Check its coordinates and its constant.",
            )
