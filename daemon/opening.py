"""Loads a site, with the checks that need the drivers."""

from collections.abc import Iterator
from pathlib import Path

from ..config.cells import CellError, parse_zone, quoted
from ..config.loader import load_site
from ..config.settings import Settings, SiteFile
from ..config.toml_file import Complaint, TomlFile
from ..drivers.sensors import DRIVERS
from ..processing.errors import InputError, suggestion


def open_site(path: Path, node: str | None = None, *, may_lack_points: bool = False) -> Settings:
    settings = load_site(path, may_lack_points=may_lack_points)
    if complaints := list(_complaints(settings)):
        raise TomlFile(settings.path, SiteFile).error(complaints)
    nodes = [station.node for station in settings.file.station if station.node]
    if node and node not in nodes:
        remedy = suggestion(node, nodes) if nodes else "Give its station the key node."
        raise InputError(f"{settings.path}: no station belongs to the node {quoted(node)}. {remedy}")
    return settings


def _complaints(settings: Settings) -> Iterator[Complaint]:
    file = settings.file
    for number, sensor in enumerate(file.sensor):
        if sensor.type not in DRIVERS:
            yield (
                ("sensor", number, "type"),
                f"{quoted(sensor.type)} is not known. {suggestion(sensor.type, DRIVERS)}",
            )
            continue
        for key in DRIVERS[sensor.type].needs:
            if getattr(sensor, key) is None:
                yield (("sensor", number, key), f"is missing, and the type {sensor.type} needs it. Add it.")
        if sensor.topic and not file.mqtt:
            yield ("sensor", number, "topic"), "needs a broker. Add [mqtt]."
    topics = {("sensor", number, "topic"): one.topic for number, one in enumerate(file.sensor)}
    for place, topic in (topics | {("gnss", "topic"): file.gnss and file.gnss.topic}).items():
        levels = (topic or "").split("/")
        if "#" in levels[:-1] or any(len(level) > 1 and set(level) & set("+#") for level in levels):
            yield place, "has a + or a # that is not a whole level. Correct the topic."
    for number, watch in enumerate(file.watch):
        try:
            parse_zone(watch.timezone or "UTC")
        except CellError as error:
            yield ("watch", number, "timezone"), str(error)
    if file.gnss:
        from ..processing.gnss import Grid

        try:
            Grid(file.gnss.projection())
        except InputError as error:
            yield ("gnss",), str(error)
