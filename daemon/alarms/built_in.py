"""The alarms that need no rule: sights, references, stations and the clock."""

import math
from collections.abc import Container, Iterator, Mapping
from datetime import datetime
from typing import Any

from ...config.alarming import BUILT_IN_RULES
from ...config.fields import Level
from ...config.measuring import StationTable
from ...config.settings import Settings
from ...drivers.control import STOPPED
from ...processing.deformation.references import CONFIRM
from ...processing.document import Document
from ...processing.errors import listing
from ...processing.site import Site
from ..outputs.names import output_names
from .lifecycle import Alarms
from .model import Alarm, Finding, Key
from .rules import CANNOT_TELL, rule_findings

# These are about the running daemon, so no replay of the rounds can give them.
_OF_THE_HOST = ("no_epoch", "queue", "disk", "store", "backup", "import", "settings")
_HOLDS_WITHIN = 0.9  # of a limit


def follows_from_rounds(rule: str) -> bool:
    return rule not in _OF_THE_HOST


def built_in(
    rule: str, subject: str, trouble: str | None, level: Level = Level.WARNING, **more: Any
) -> Finding:
    """With no `trouble`, the finding that all is well."""
    return Finding(rule, subject, BUILT_IN_RULES[rule], level if trouble else None, trouble or "", **more)


def step_epoch(alarms: Alarms, settings: Settings, epoch: Document) -> None:
    findings = [
        *station_findings(settings, epoch["stations"]),
        *_point_findings(settings, epoch, alarms.by_key),
        *_frame_findings(settings, epoch, alarms.by_key),
        *rule_findings(settings, epoch, alarms.by_key),
    ]
    step_with(alarms, settings, findings, datetime.fromisoformat(epoch["time"]), epoch["epoch"])


def step_with(
    alarms: Alarms, settings: Settings, findings: list[Finding], time: datetime, epoch: int | None
) -> None:
    alarms.step(findings, time, epoch)
    silent = {
        alarm.subject for alarm in alarms.by_key.values() if alarm.rule == "station_silent" and alarm.level
    }
    stations = [station for station in settings.file.station if station.id not in silent]
    in_sight = (
        {point.name for station in stations for point in settings.points_of(station)} if silent else set()
    )
    # What a dead station explains stays listed, but calls nobody. A movement is never hidden.
    alarms.hide("unseen", lambda one: bool(silent) and one.subject not in in_sight)


def is_defined(settings: Settings, alarm: Alarm) -> bool:
    if alarm.rule in ("unseen", "sight_lost", "reference_moved"):
        row = settings.site.index.get(alarm.subject)
        return row is not None and (alarm.rule != "reference_moved" or bool(settings.site.is_reference[row]))
    if alarm.rule == "sensor":
        return any(sensor.id == alarm.subject for sensor in settings.file.sensor)
    if alarm.rule == "queue":
        return alarm.subject in output_names(settings)
    if alarm.rule == "import":
        return bool(settings.file.watch)
    if alarm.rule in BUILT_IN_RULES and alarm.cause == "station":
        return settings.station(alarm.subject) is not None
    if alarm.rule in BUILT_IN_RULES:  # a lost store must be answered, whatever the site is called by now
        return alarm.subject == settings.site.name or alarm.rule == "store"
    return alarm.subject in settings.watched.get(alarm.rule.removeprefix(CANNOT_TELL), ())


def _point_findings(settings: Settings, epoch: Document, tracked: Container[Key]) -> Iterator[Finding]:
    # A lost datum or a failing station has an alarm of its own, which says it once.
    is_frameless = epoch["datum"]["state"] in ("lost", "failed")
    is_cut_short = any(station["fault"] for station in epoch["stations"].values())
    for name, point in epoch["points"].items():
        if point["status"] == "ok":
            if ("unseen", name) in tracked:
                yield built_in("unseen", name, None)
            # A station with a fault has an alarm of its own.
            lost = [
                one for one in point.get("lost_sights", ()) if not epoch["stations"].get(one, {}).get("fault")
            ]
            if lost or ("sight_lost", name) in tracked:
                words = f"not seen from {listing(lost)}, though other stations see it" if lost else None
                yield built_in(
                    "sight_lost", name, words, Level.NOTICE, confirm=settings.file.alarms.unseen_cycles
                )
        elif not (is_frameless and point["status"] == "rejected") and not (
            is_cut_short and point.get("skipped")
        ):
            values = {"status": point["status"]}
            yield built_in(
                "unseen", name, point["reason"], values=values, confirm=settings.file.alarms.unseen_cycles
            )
        if point.get("stable") is not None:
            yield _reference_finding(name, point, epoch["datum"]["confirmed"])


def _reference_finding(name: str, point: Document, confirmed: list[str]) -> Finding:
    if point["stable"]:
        return built_in("reference_moved", name, None)
    shift = [one for one in point["displacement_mm"] or () if one is not None]
    size = f" by {math.hypot(*shift):.1f} mm" if shift else ""
    if name in confirmed:
        trouble, level = (f"the reference has moved{size}, and is left out of the datum", Level.WARNING)
    else:
        trouble, level = (
            f"the reference seems to have moved{size}, and is left out of this epoch",
            Level.NOTICE,
        )
    return built_in(
        "reference_moved", name, trouble, level, values={"displacement_mm": point["displacement_mm"]}
    )


def _frame_findings(settings: Settings, epoch: Document, alarms: Mapping[Key, Alarm]) -> Iterator[Finding]:
    datum, site = epoch["datum"], settings.site
    yield built_in("adjustment", site.name, datum["reason"] if datum["state"] == "failed" else None)
    yield built_in("clock", site.name, epoch["clock_doubt"])
    if datum["state"] == "lost":
        yield built_in(
            "datum", site.name, datum["reason"], Level.CRITICAL if datum["disagree"] else Level.WARNING
        )
    elif datum["state"] in ("ok", "weak"):
        yield _weakness(site, datum, alarms)


def _weakness(site: Site, datum: Document, alarms: Mapping[Key, Alarm]) -> Finding:
    if datum["reason"] and len(datum["stable"]) == site.is_reference.sum():
        # A site that has only two references was told so when it was checked, and needs no standing alarm.
        moved = [
            one.subject
            for one in alarms.values()
            if one.rule == "station_moved" and (one.level or one.rising)
        ]
        trouble = (
            f"either {listing(moved)} or a reference has moved, and {listing(datum['stable'])} alone "
            "cannot tell which; every displacement is in doubt"
        )
        return built_in("datum", site.name, trouble if moved else None)
    # One epoch's weakness is often chance, unless it comes with a reference that is named just now.
    before = (alarms.get(("reference_moved", name)) for name in datum["confirmed"])
    is_news = any(not one or one.level != Level.WARNING for one in before)
    return built_in("datum", site.name, datum["reason"], confirm=1 if is_news else CONFIRM + 1)


def station_findings(settings: Settings, stations: Document) -> Iterator[Finding]:
    for name, station in stations.items():
        table = settings.station(name)
        if table is None or station["fault"] == STOPPED:
            continue
        is_silent = station["status"] == "silent"
        yield built_in("station_silent", name, station["fault"] if is_silent else None)
        if not is_silent:
            yield built_in("station_fault", name, station["fault"])
        yield from _instrument_findings(table, station)
        for sensor in (one.id for one in settings.file.sensor if one.id in station["sensors"]):
            yield built_in("sensor", sensor, station["sensors"][sensor], confirm=2)


def _instrument_findings(table: StationTable, station: Document) -> Iterator[Finding]:
    def beyond(rule: str, share: float, words: str, confirm: int = 1, *, counts: bool = True) -> Finding:
        level = Level.WARNING if share > 1 and counts else None
        holds = Level.WARNING if share > _HOLDS_WITHIN else None
        values = {"share_of_limit": round(share, 3)}
        return Finding(rule, table.id, BUILT_IN_RULES[rule], level, words, values, holds, confirm)

    if (battery := station["battery_percent"]) is not None:
        yield beyond(
            "battery", table.battery_limit_percent / max(battery, 0.1), f"the battery is at {battery:g} %"
        )
    if station["incline_arcsec"]:
        incline = math.hypot(*station["incline_arcsec"])
        yield beyond("levelling", incline / table.incline_limit_arcsec, f"it is {incline:.0f}″ out of level")
    if (celsius := station["temperature_c"]) is not None:
        low, high = table.temperature_limits_c
        share = abs(2 * celsius - low - high) / max(high - low, 1)
        yield beyond("instrument_temperature", share, f"the instrument is at {celsius:g} °C")
    if station.get("collimation_arcsec") is not None:
        errors = station["collimation_arcsec"], station["index_error_arcsec"]
        words = "collimation error {:.0f}″, index error {:.0f}″".format(*errors)
        yield beyond("axis_errors", max(map(abs, errors)) / table.axis_error_limit_arcsec, words, 2)
    if station.get("displacement_mm"):
        shift = math.hypot(*station["displacement_mm"])
        words = f"the station has moved {shift:.1f} mm; the results allow for that"
        yield beyond("station_moved", shift / table.shift_limit_mm, words, 2, counts=station["significant"])
