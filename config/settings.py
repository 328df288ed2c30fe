"""A whole site file, checked against its points file."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

import numpy as np

from ..processing.quantities import QUANTITIES, section_subject
from ..processing.site import Pair, Point, Role, Site, Target
from ..processing.units import DEGREE
from .alarming import AlarmsTable, AlarmTable, NotifyTable, ReportTable
from .fields import Section
from .measuring import (
    BaselineTable,
    CycleTable,
    DesignTable,
    DistanceTable,
    GnssTable,
    SensorTable,
    SiteTable,
    StationTable,
    StructureTable,
    TowerTable,
    WatchTable,
)
from .serving import InfluxTable, MqttTable, StoreTable, WebTable

INCLINOMETER_TYPES = ("nivel",)


class SiteFile(Section):
    site: SiteTable
    station: tuple[StationTable, ...] = ()
    cycle: tuple[CycleTable, ...] = ()
    sensor: tuple[SensorTable, ...] = ()
    baseline: BaselineTable = BaselineTable()
    distance: tuple[DistanceTable, ...] = ()
    structure: tuple[StructureTable, ...] = ()
    tower: tuple[TowerTable, ...] = ()
    alarm: tuple[AlarmTable, ...] = ()
    alarms: AlarmsTable = AlarmsTable()
    notify: tuple[NotifyTable, ...] = ()
    report: tuple[ReportTable, ...] = ()
    mqtt: MqttTable | None = None
    influxdb: InfluxTable | None = None
    web: WebTable = WebTable()
    store: StoreTable = StoreTable()
    watch: tuple[WatchTable, ...] = ()
    gnss: GnssTable | None = None
    design: DesignTable = DesignTable()


def matching(patterns: tuple[str, ...], names: tuple[str, ...] | list[str]) -> tuple[str, ...]:
    """The names that match any shell pattern, or are spelt exactly like one."""
    exact = set(patterns)
    wild = [pattern for pattern in patterns if set(pattern) & set("*?[")]
    return tuple(name for name in names if name in exact or any(fnmatchcase(name, one) for one in wild))


@dataclass(frozen=True)
class Settings:
    path: Path
    file: SiteFile
    points: tuple[Point, ...]

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def data_folder(self) -> Path:
        return self.folder / self.file.site.data

    @cached_property
    def point_names(self) -> tuple[str, ...]:
        return tuple(point.name for point in self.points)

    @cached_property
    def site(self) -> Site:
        file, given = self.file, {point.name: point.position for point in self.points}
        axes = {}
        for structure in file.structure:
            bearing = (structure.axis_deg or 0) * DEGREE
            if structure.along:
                start, end = (given[name] for name in structure.along)
                bearing = float(np.arctan2(end[0] - start[0], end[1] - start[1]))
            axes |= dict.fromkeys(matching(structure.points, self.point_names), bearing)
        towers = []
        for tower in file.tower:
            by_height = sorted(
                tower.section, key=lambda one: np.mean([given[name][2] for name in one.points])
            )
            towers.append(tower.tower(tuple(section.section() for section in by_height)))
        sigmas = {one.id: one.sigma_mrad / 1000 for one in file.sensor if one.type in INCLINOMETER_TYPES}
        return Site(
            file.site.name,
            tuple(replace(point, axis=axes.get(point.name)) for point in self.points),
            tuple(station.station() for station in file.station),
            tuple(Pair(distance.id, *distance.between) for distance in file.distance),
            tuple(towers),
            file.site.curvature,
            file.site.refraction_k,
            file.baseline.epochs,
            file.site.confidence,
            file.site.trend_window,
            sigmas,
        )

    @cached_property
    def record(self) -> str:
        """All that can change an epoch's numbers, and no address or secret."""
        return json.dumps(asdict(self.site), ensure_ascii=False)

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.record.encode()).hexdigest()[:12]

    def names(self, kind: str) -> tuple[str, ...]:
        """Of all points, distances, towers, sections or inclinometers."""
        file = self.file
        return {
            "points": self.point_names,
            "distances": tuple(one.id for one in file.distance),
            "towers": tuple(one.id for one in file.tower),
            "sections": tuple(section_subject(one.id, part.id) for one in file.tower for part in one.section),
            "inclinometers": tuple(one.id for one in file.sensor if one.type in INCLINOMETER_TYPES),
        }[kind]

    @cached_property
    def watched(self) -> dict[str, tuple[str, ...]]:
        """By rule, its subjects. A bare * leaves out the references, which have their own alarm."""
        references = {point.name for point in self.points if point.role == Role.REFERENCE}
        subjects = {}
        for rule in self.file.alarm:
            kind = QUANTITIES[rule.quantity].subjects
            patterns = getattr(rule, kind) or ("*",)
            asked_for = matching(tuple(one for one in patterns if one != "*"), list(references))
            spared = references - set(asked_for) if kind == "points" else ()
            subjects[rule.id] = tuple(
                one for one in matching(patterns, self.names(kind)) if one not in spared
            )
        return subjects

    def points_of(self, station: StationTable) -> tuple[Point, ...]:
        """Those that the station aims at."""
        names = set(matching(station.points, self.point_names))
        return tuple(one for one in self.points if one.name in names and one.target != Target.MARK)

    def folder_of(self, node: str | None) -> Path:
        """Where a field node keeps its store; with none, the site's own."""
        return self.data_folder / f"node-{node}".replace("/", "%2F") if node else self.data_folder

    def station(self, name: str) -> StationTable | None:
        return next((one for one in self.file.station if one.id == name), None)
