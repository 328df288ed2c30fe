"""Loads a site, and finds the mistakes that only show between its tables."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..processing.errors import InputError, suggestion
from ..processing.quantities import QUANTITIES
from ..processing.site import Role, Target
from ..processing.tower.model import Shape
from ..processing.tower.sections import algebraic_circle
from .blind_rules import blind_rules
from .cells import quoted
from .measuring import SectionTable, TowerTable
from .points import read_points
from .settings import Settings, SiteFile, matching
from .toml_file import Complaint, Place, TomlFile

FARTHEST_POINT = 10_000.0  # beyond any total station's reach


def load_site(path: Path | str, *, may_lack_points: bool = False) -> Settings:
    """`may_lack_points` is for teaching a site its first targets."""
    path = Path(path, "site.toml") if Path(path).is_dir() else Path(path)
    toml = TomlFile(path, SiteFile)
    file = toml.content
    points_path = path.parent / file.site.points
    if may_lack_points:
        return Settings(
            path, file, read_points(points_path, file.site.points_xy) if points_path.exists() else ()
        )
    settings = Settings(path, file, read_points(points_path, file.site.points_xy))
    _check_references(settings, points_path)
    for check in (_duplicates, _undefined, _senseless):
        if complaints := list(check(settings)):
            raise toml.error(complaints)
    return settings


def _check_references(settings: Settings, path: Path) -> None:
    references = [point for point in settings.points if point.role == Role.REFERENCE]
    spots = sum(point.target != Target.SURFACE for point in settings.points)
    if len(references) == 1 and references[0].target == Target.PRISM:
        raise InputError(
            f"{path}: too few references: {references[0].name} alone cannot place a station. Give "
            "three or more points the role reference; two work, but cannot tell which of them moved."
        )
    if not references and spots < 3:
        raise InputError(
            f"{path}: too few references: there are none, and fewer than three points to find stable "
            "ones among. Add points, or teach them with plumbwatch learn."
        )


def _duplicates(settings: Settings) -> Iterator[Complaint]:
    file = settings.file
    kinds = ("station", "cycle", "sensor", "distance", "structure", "tower", "alarm", "notify")
    lists: dict[Place, tuple] = {(kind,): getattr(file, kind) for kind in kinds}
    lists |= {("tower", number, "section"): tower.section for number, tower in enumerate(file.tower)}
    for place, tables in lists.items():
        seen = set()
        for number, table in enumerate(tables):
            if table.id is not None and table.id in seen:
                yield ((*place, number, "id"), f"{quoted(table.id)} is used twice. Rename one of them.")
            seen.add(table.id)
    ports: dict[tuple[str | None, str], str] = {}
    for number, station in enumerate(file.station):
        if station.id in settings.point_names:
            yield (
                ("station", number, "id"),
                f"{quoted(station.id)} is also a point's id. Rename one of them.",
            )
        if (
            station.port
            and (other := ports.setdefault((station.node, station.port), station.id)) != station.id
        ):
            yield (("station", number, "port"), f"is also the port of {other}. Give each station its own.")


def _undefined(settings: Settings) -> Iterator[Complaint]:
    file, points = settings.file, settings.point_names
    known = set(points)

    def named(place: Place, names: tuple[str, ...]) -> Iterator[Complaint]:
        for name in names:
            if name not in known:
                yield (
                    place,
                    f"names {quoted(name)}, which is not in {file.site.points}. {suggestion(name, points)}",
                )
        if len(set(names)) < len(names):
            yield place, "names a point twice. Take one out."

    def matched(
        place: Place, patterns: tuple[str, ...], names: tuple[str, ...], kind: str
    ) -> Iterator[Complaint]:
        for pattern in patterns:
            if not matching((pattern,), names):
                remedy = suggestion(pattern, names) if names else "Define one, or take this out."
                yield place, f"has {quoted(pattern)}, which matches none of the {kind}. {remedy}"

    for kind in ("station", "cycle", "structure"):
        for number, table in enumerate(getattr(file, kind)):
            yield from matched((kind, number, "points"), table.points, points, "points")
    for number, distance in enumerate(file.distance):
        yield from named(("distance", number, "between"), distance.between)
    for number, structure in enumerate(file.structure):
        yield from named(("structure", number, "along"), structure.along or ())
    for number, tower in enumerate(file.tower):
        yield from named(("tower", number, "foundation"), tower.foundation)
        for part, section in enumerate(tower.section):
            yield from named(
                ("tower", number, "section", part, "points"), section.points + section.side_points
            )
    stations = tuple(station.id for station in file.station)
    for number, sensor in enumerate(file.sensor):
        yield from matched(("sensor", number, "stations"), sensor.stations, stations, "stations")
    for number, rule in enumerate(file.alarm):
        kind = QUANTITIES[rule.quantity].subjects
        yield from matched(("alarm", number, kind), getattr(rule, kind) or (), settings.names(kind), kind)
    routes = tuple(route.id for route in file.notify if route.id)
    for number, report in enumerate(file.report):
        yield from matched(("report", number, "notify"), report.notify, routes, "ids under [[notify]]")


def _senseless(settings: Settings) -> Iterator[Complaint]:
    file = settings.file
    given = {point.name: point.position for point in settings.points}
    for number, station in enumerate(file.station):
        for point in settings.points_of(station):
            reach = float(np.linalg.norm(np.subtract(point.position, station.position)))
            if not 0.1 < reach < FARTHEST_POINT:
                yield (
                    ("station", number, "position"),
                    f"is {reach:.0f} m from {point.name}. "
                    "Check that both are east, north, height, in metres.",
                )
                break
    if file.mqtt is None:
        for number in (number for number, station in enumerate(file.station) if station.node):
            yield ("station", number, "node"), "needs a broker to reach the hub. Add [mqtt]."
        if file.gnss and file.gnss.topic:
            yield ("gnss", "topic"), "needs a broker. Add [mqtt]."
    if file.alarms.escalate_after is None:
        for number in (number for number, route in enumerate(file.notify) if route.escalation_only):
            yield (
                ("notify", number, "escalation_only"),
                "would never be told. Set escalate_after under [alarms].",
            )
    complaints = [
        one for number, tower in enumerate(file.tower) for one in _tower(("tower", number), tower, given)
    ]
    yield from complaints
    if not complaints:
        yield from blind_rules(settings)


def _tower(place: Place, tower: TowerTable, given: dict) -> Iterator[Complaint]:
    if len(tower.section) < 2 and not (tower.foundation and tower.height_m and not tower.section):
        yield (
            place,
            "needs two sections to have a tilt, or foundation marks and height_m. Add [[tower.section]].",
        )
    if 0 < len(tower.foundation) < 3:
        yield (*place, "foundation"), "needs three or more marks that are not in line."
    flat = {
        (one.shape, bool(one.side_points)) for one in tower.section if one.shape in (Shape.WALL, Shape.COLUMN)
    }
    if flat and len({one.shape for one in tower.section}) > 1:
        yield place, "mixes walls or columns with other shapes. Give all its sections one shape."
    for number, section in enumerate(tower.section):
        if fault := _section_fault(section, np.array([given[name][:2] for name in section.points])):
            yield (*place, "section", number, "points"), fault


def _section_fault(section: SectionTable, plan: np.ndarray) -> str | None:
    fewest = {Shape.CIRCLE: 2 if section.radius_m else 3, Shape.POLYGON: 2 if section.sides else 3}
    if len(plan) < fewest.get(section.shape, 1):
        return f"are too few for a {section.shape}: it needs {fewest.get(section.shape, 1)}. Add some."
    if section.shape == Shape.CIRCLE and not section.radius_m and not algebraic_circle(plan):
        return "lie in a line, and give no circle. Spread them round the shaft, or give radius_m."
    if section.sides and len(plan) > section.sides:
        return f"are more than the {section.sides} corners. List one for each corner, clockwise."
    if (section.shape == Shape.COLUMN) != bool(section.side_points):
        return "go with side_points for a column, and for no other shape. Correct the shape, or add them."
    return None
