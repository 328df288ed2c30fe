"""A site's results as charts, for the pages and the report alike."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from urllib.parse import urlencode

import numpy as np

from ...config.settings import Settings, matching
from ...processing.document import Document
from ...processing.estimate import turned_to
from ...processing.statistics import chi_square_limit, normal_limit
from ..store import Store
from ..store.database import to_ms
from .chart import Chart, Mark, round_step

_AXES = ("east", "north", "height")
_MOST_SIGHTS = 300
_MOST_EVENTS = 60
LINE_95, PLANE_95 = normal_limit(0.05), math.sqrt(chi_square_limit(2, 0.05))


def link(page: str, **query: object) -> str:
    return f"/{page}?{urlencode({key: value for key, value in query.items() if value is not None})}"


@dataclass(frozen=True)
class Figures:
    settings: Settings
    store: Store
    since: datetime | None = None
    until: datetime | None = None

    def series(self, kind: str, name: str) -> dict[str, np.ndarray]:
        return self.store.series.read(kind, name, self.since, self.until)

    @cached_property
    def _period(self) -> tuple[float, float] | None:
        """One time axis for all the charts of a page."""
        return self.store.results.time_span_ms(self.since, self.until)

    def _over_time(self, title: str, unit: str) -> Chart:
        return Chart(title, unit, x_range=self._period)

    def _annotated(self, chart: Chart, subject: str, *quantities: str) -> Chart:
        """With the limits of the rules on these quantities, and the subject's alarms and baselines."""
        settings = self.settings
        for rule in settings.file.alarm:
            if rule.quantity in quantities and subject in settings.watched[rule.id]:
                signs = {"positive": [1], "negative": [-1]}.get(rule.direction, [1, -1])
                for level, limit in rule.limits_at(self.until or datetime.now(UTC)).items():
                    chart.marks += [
                        Mark(None, sign * limit, f"limit {level!s}", f"{level!s} {limit:g}") for sign in signs
                    ]
        for event in self.store.alarms.events(self.since, self.until, subject, _MOST_EVENTS):
            if event["change"] == "raised":
                time = to_ms(datetime.fromisoformat(event["time"]))
                chart.marks.append(
                    Mark(time, None, f"event {event['level']}", tip=f"{event['level']}: {event['message']}")
                )
        for act in self.store.record.acts():
            if subject in act.points or not act.points:
                chart.marks.append(
                    Mark(to_ms(act.time), None, "event act", "baseline", tip=f"{act.by}: {act.reason}")
                )
        return chart

    def displacement(self, name: str, series: dict[str, np.ndarray], title: str = "Displacement") -> Chart:
        chart, time = self._over_time(title, "mm"), series["time_ms"]
        shift = np.column_stack([series[f"{axis}_mm"] for axis in _AXES])
        length = np.where(np.isnan(shift[:, 2]), np.nan, np.sqrt(np.nansum(shift**2, axis=1)))
        chart.line("total", 0, time, length)
        for colour, axis in enumerate(_AXES, 1):
            chart.line(
                axis, colour, time, series[f"{axis}_mm"], LINE_95 * np.sqrt(np.abs(series[f"{axis}_mm2"]))
            )
        chart.note = "Bands hold 95 %. Upright lines mark alarms and changes of baseline."
        watched = ("displacement_3d", "displacement_plan", *(f"displacement_{axis}" for axis in _AXES))
        return self._annotated(chart, name, *watched)

    def point(self, name: str) -> Iterator[Chart]:
        site, series = self.settings.site, self.series("points", name)
        yield self.displacement(name, series)
        if (axis := site.points[site.index[name]].axis) is not None:
            chart = self._over_time("On the structure's axes", "mm")
            for colour, (label, (east, north, _)) in enumerate(
                zip(("along", "across"), turned_to(axis), strict=False), 1
            ):
                variance = (
                    east**2 * series["east_mm2"]
                    + north**2 * series["north_mm2"]
                    + 2 * east * north * series["east_north_mm2"]
                )
                shift = east * series["east_mm"] + north * series["north_mm"]
                chart.line(label, colour, series["time_ms"], shift, LINE_95 * np.sqrt(np.abs(variance)))
            yield self._annotated(chart, name, "displacement_along", "displacement_across")
        chart = self._over_time("Velocity", "mm/day")
        # The first values rest on a few epochs, and their noise would dwarf the rest.
        first = self.store.results.time_span_ms() or (0, 0)
        is_early = series["time_ms"] < first[0] + min(site.trend_window * 250, (first[1] - first[0]) / 4)
        chart.line("", 0, series["time_ms"], np.where(is_early, np.nan, series["speed_mm_per_day"]))
        chart.note = (
            f"The mean over the last {site.trend_window / 86_400:g} days, or as much of them as there is."
        )
        yield self._annotated(chart, name, "velocity")
        yield self.temperature()

    def temperature(self) -> Chart:
        chart = self._over_time("Temperature", "°C")
        for colour, station in enumerate(self.settings.site.stations[:3], 1):
            series = self.series("stations", station.name)
            chart.line(station.name, colour, series["time_ms"], series["temperature_c"])
        chart.note = "Of the air, or of the instrument where there is no sensor."
        return chart

    def distance(self, name: str) -> Chart:
        chart, series = self._over_time(name, "mm"), self.series("distances", name)
        for colour, (key, label) in enumerate(
            {"change": "length", "differential_settlement": "differential settlement"}.items(), 1
        ):
            chart.line(
                label, colour, series["time_ms"], series[f"{key}_mm"], LINE_95 * series[f"{key}_sigma_mm"]
            )
        return self._annotated(chart, name, "distance_change", "differential_settlement")

    def inclinometer(self, name: str) -> Chart:
        chart, series = self._over_time(name, "mrad"), self.series("inclinometers", name)
        for colour, axis in enumerate("xy", 1):
            chart.line(
                axis, colour, series["time_ms"], series[f"{axis}_mrad"], LINE_95 * np.sqrt(series["mrad2"])
            )
        return self._annotated(chart, name, "incline_change", "incline_change_x", "incline_change_y")

    def station(self, name: str) -> Iterator[Chart]:
        series, shift = (self.series("stations", name), self._over_time(f"{name}: shift of the pillar", "mm"))
        for colour, axis in enumerate(_AXES, 1):
            shift.line(axis, colour, series["time_ms"], series[f"{axis}_mm"])
        turn = self._over_time(f"{name}: turn of the pillar", "arcsec")
        turn.line("", 0, series["time_ms"], series["turn_arcsec"])
        yield from (shift, turn)

    def tower(self, name: str, entry: Document) -> Iterator[Chart]:
        series = self.series("towers", name)
        time, chart = series["time_ms"], self._over_time("Change of tilt", "mm")
        for colour, axis in enumerate(_AXES[:2], 1):
            chart.line(
                axis, colour, time, series[f"{axis}_mm"], LINE_95 * np.sqrt(np.abs(series[f"{axis}_mm2"]))
            )
        chart.line("daily mean, total", 0, time, np.hypot(series["daily_east_mm"], series["daily_north_mm"]))
        yield self._annotated(chart, name, "tilt_change", "daily_mean_tilt_change")
        yield from tower_profiles(entry)
        yield self._path_of_the_top(name, entry, series)
        chart = self._over_time("Twist", "degrees")
        chart.line("", 0, time, series["twist_deg"], LINE_95 * series["twist_sigma_deg"])
        yield self._annotated(chart, name, "twist_change")
        chart = self._over_time("Settlement of the foundation", "mm")
        chart.line("", 0, time, series["settlement_mm"])
        yield self._annotated(chart, name, "foundation_settlement")

    def _path_of_the_top(self, name: str, entry: Document, series: dict[str, np.ndarray]) -> Chart:
        chart = Chart("Path of the top", "north, mm", "east, mm", is_plan=True)
        path = np.column_stack([series["east_mm"], series["north_mm"]])
        path = path[~np.isnan(path[:, 0])]
        if not len(path):
            return chart
        chart.path("line thin c1", np.vstack([path[:: len(path) // 1500 + 1], path[-1:]]))
        chart.marks += [Mark(0, 0, "dot reference", "baseline"), Mark.at(path[-1], "dot", "now")]
        rules = [
            one
            for one in self.settings.file.alarm
            if one.quantity in ("tilt_change", "daily_mean_tilt_change")
        ]
        for rule in [one for one in rules if name in self.settings.watched[one.id]][:1]:
            for level, limit in rule.limits_at(self.until or datetime.now(UTC)).items():
                chart.circle(f"limit {level!s}", (0, 0), limit)
                chart.marks.append(Mark(0, limit, f"text {level!s}", f"{level!s} {limit:g}"))
        if not rules and entry.get("limit") and entry["tilt_mm"] and entry["tilt_change_mm"]:
            plumb = np.subtract(entry["tilt_change_mm"], entry["tilt_mm"])
            chart.circle(
                "limit critical", plumb, entry["limit"]["allowed_mm"] * entry["rise_m"] / entry["height_m"]
            )
        return chart

    def structures(self, points: Document) -> Iterator[Chart]:
        """Each structure's movement along its length, as last measured."""
        site = self.settings.site
        for structure in self.settings.file.structure:
            names = [
                one
                for one in matching(structure.points, self.settings.point_names)
                if points.get(one, {}).get("displacement_axes_mm")
            ]
            if not names:
                continue
            along = (
                site.given[[site.index[name] for name in names]]
                @ turned_to(site.axes[site.index[names[0]]])[0]
            )
            order = np.argsort(along)
            along, names = along[order] - along.min(), [names[row] for row in order]
            shifts = np.array([points[name]["displacement_axes_mm"] for name in names])
            sigmas = np.sqrt(
                np.abs(np.einsum("nii->ni", [points[name]["displacement_axes_cov_mm2"] for name in names]))
            )
            chart = Chart(f"Along {structure.id}", "mm", "m along the structure")
            for axis, label in ((1, "across"), (2, "up")):
                chart.line(label, axis + 1, along, shifts[:, axis], LINE_95 * sigmas[:, axis])
            for name, at, across in zip(names, along, shifts[:, 1], strict=True):
                chart.marks.append(
                    Mark(at, across, "dot", name if len(names) <= 16 else "", link("point", id=name), name)
                )
            yield chart

    def plan(self, points: Document, levels: dict[str, str]) -> Chart:
        """`levels` has the gravest alarm of each subject, the gravest of all last."""
        site, chart = self.settings.site, Chart("Plan", "north, m", "east, m", is_plan=True)
        places = site.given[:, :2]
        sights = [
            places[[site.index[station.id], site.index[point.name]]]
            for station in self.settings.file.station
            for point in self.settings.points_of(station)
            if len(site.points) <= _MOST_SIGHTS or point.role == "reference"
        ]
        chart.path("sight", *sights)
        moved = [
            name
            for name, one in points.items()
            if name in site.index and (one["displacement_mm"] or [None])[0] is not None
        ]
        if moved:
            starts = places[[site.index[name] for name in moved]]
            shifts = np.array([points[name]["displacement_mm"][:2] for name in moved])
            covariances = np.array([points[name]["displacement_cov_mm2"] for name in moved], float)[:, :2, :2]
            longest = max(float(np.hypot(*shifts.T).max()), 5.0)
            metres_per_mm = round_step(float(np.ptp(places, axis=0).max()) / 14 / longest, 1)
            ends = starts + shifts * metres_per_mm
            chart.ellipses("ellipse", ends, covariances, PLANE_95 * metres_per_mm)
            chart.path("vector", *np.stack([starts, ends], axis=1))
            chart.note = (
                "Displacements and their 95 % ellipses are enlarged: "
                f"{metres_per_mm:g} m on the plan is 1 mm."
            )
        styles = ["reference" if point.role == "reference" else "" for point in site.points]
        styles += ["station"] * len(site.stations)
        # What matters most is drawn last, and so keeps its label.
        gravity = {name: rank for rank, name in enumerate(levels, 2)}
        for name in sorted(site.marks, key=lambda name: gravity.get(name, bool(styles[site.index[name]]))):
            row = site.index[name]
            target = "/system" if styles[row] == "station" else link("point", id=name)
            chart.marks.append(
                Mark.at(places[row], f"dot {styles[row]} {levels.get(name, '')}", name, target, name)
            )
        chart.legend = [("▲ station", ""), ("■ reference", ""), ("● monitored", "")]
        return chart


def tower_profiles(entry: Document) -> Iterator[Chart]:
    """The axis seen from the south and from the east, with 95 % bars."""
    sections = {name: one for name, one in entry["sections"].items() if one["centre_m"] and one["tilt_mm"]}
    if len(sections) < 2:
        return
    heights = np.array([one["centre_m"][2] for one in sections.values()])
    for axis, name in enumerate(_AXES[:2]):
        chart = Chart(f"Axis, {name}ward", "height, m", f"{name}, mm")
        offsets = np.array([one["tilt_mm"][axis] for one in sections.values()])
        bars = LINE_95 * np.sqrt([abs(one["tilt_cov_mm2"][axis][axis]) for one in sections.values()])
        chart.path("sight", [(0, heights[0]), (0, heights[-1])])
        chart.path(
            "vector",
            *([(at - bar, z), (at + bar, z)] for at, bar, z in zip(offsets, bars, heights, strict=True)),
        )
        chart.path(f"line c{axis + 1}", np.column_stack([offsets, heights]))
        chart.marks += [
            Mark(at, z, "dot", section) for section, at, z in zip(sections, offsets, heights, strict=True)
        ]
        yield chart


def tower_plan(entry: Document) -> Chart:
    """The sections' centres against the lowest, with their 95 % ellipses and the limit."""
    chart = Chart("Centres in plan", "north, mm", "east, mm", is_plan=True, note="Ellipses hold 95 %.")
    sections = {name: one for name, one in entry["sections"].items() if one["tilt_mm"]}
    if not sections:
        return chart
    offsets = np.array([one["tilt_mm"] for one in sections.values()])
    chart.ellipses("ellipse", offsets, [one["tilt_cov_mm2"] for one in sections.values()], PLANE_95)
    chart.path("line c1", offsets)
    chart.marks += [Mark.at(at, "dot", name) for name, at in zip(sections, offsets, strict=True)]
    if limit := entry.get("limit"):
        radius = limit["allowed_mm"] * entry["rise_m"] / entry["height_m"]
        chart.circle("limit critical", (0, 0), radius)
        chart.marks.append(Mark(0, radius, "text critical", f"limit {radius:.0f} mm at the highest section"))
    return chart
