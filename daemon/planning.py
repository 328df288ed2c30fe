"""What a site will be able to see. It solves flawless rounds through the real epoch, so the two agree."""

import math
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from ..config.measuring import StationTable
from ..config.settings import Settings, matching
from ..drivers.simulator.instrument import AIMING, CALL, RANGING, TURN_PER_RADIAN
from ..processing.accuracy.budgets import budget_entry
from ..processing.accuracy.isotropy import isotropy_entry
from ..processing.accuracy.placing import Limits, visible
from ..processing.accuracy.views import plane_entry, space_entry
from ..processing.atmosphere import Weather
from ..processing.document import Document, rounded
from ..processing.epoch import solve_epoch
from ..processing.errors import InputError, listing
from ..processing.memory import Memory
from ..processing.pose import Pose, turning_order
from ..processing.quantities import QUANTITIES, subjects_of
from ..processing.rounds import Cycle, Reading, Round
from ..processing.units import DEGREE, MM, wrap
from .cycle.plan import Order, full_order

_START = datetime(2026, 1, 1, tzinfo=UTC)
_MOST_LOSSES = 40
_MOST_SETS = 20


def _pose(settings: Settings, table: StationTable) -> Pose:
    return Pose(
        np.array(table.position), 0.0, Pose.droop_of(settings.site.curvature, settings.site.refraction_k)
    )


def has_weather(settings: Settings, table: StationTable) -> bool:
    return any(
        one.type not in ("fixed", "nivel") and matching(one.stations, [table.id])
        for one in settings.file.sensor
    )


def _flawless_round(settings: Settings, table: StationTable, order: Order) -> Round:
    points, readings = settings.points_of(table), []
    sights = _pose(settings, table).sights(np.array([point.position for point in points]).reshape(-1, 3))
    for point, (direction, zenith, distance) in zip(points, sights.tolist(), strict=True):
        faces = [(direction, zenith), (direction + math.pi, math.tau - zenith)][
            : 2 if point.role == "reference" else order.faces
        ]
        readings += [Reading(point.name, *angles, distance) for angles in faces] * order.sets
    return Round(
        table.id,
        _START,
        tuple(readings),
        weather=Weather(12, 1013.25) if has_weather(settings, table) else None,
    )


class _Prediction:
    def __init__(self, settings: Settings, order: Order) -> None:
        self._site, self.memory = settings.site, Memory()
        self._rounds = tuple(_flawless_round(settings, table, order) for table in settings.file.station)
        for _ in range(self._site.baseline_epochs + 1):
            self.memory = self._solve(self._rounds)[1]
        self.epoch = self._solve(self._rounds)[0]

    def _solve(self, rounds: tuple[Round, ...]) -> tuple[Document, Memory]:
        return solve_epoch(
            self._site, self.memory, Cycle(_START + timedelta(hours=self.memory.epoch), rounds)
        )

    def without(self, name: str) -> Document:
        return self._solve(
            tuple(
                replace(one, readings=tuple(seen for seen in one.readings if seen.point != name))
                for one in self._rounds
            )
        )[0]


def site_design(settings: Settings, tolerance: float | None = None, *, brief: bool = False) -> Document:
    """`brief` leaves out what takes more than one prediction."""
    if not any(settings.points_of(table) for table in settings.file.station):
        raise InputError("no station aims at any point. Add a [[station]] with its position.")
    order = full_order(settings)
    prediction = _Prediction(settings, order)
    epoch = prediction.epoch
    if lost := [name for name, one in epoch["points"].items() if one["status"] != "ok"]:
        raise InputError(
            f"{listing(lost)} cannot be placed. "
            "Let their station see two references, or two prisms of another station."
        )
    design = {
        "site": settings.site.name,
        "points": {
            name: _point_entry(settings, order, name, one, brief=brief)
            for name, one in epoch["points"].items()
        },
        "rules": _rule_entries(settings, epoch),
    }
    if brief:
        return design
    references = [
        point.name for point in settings.points if point.role == "reference" and point.name in epoch["points"]
    ]
    losses = {name: _worst_mm(prediction.without(name)) for name in references[:_MOST_LOSSES]}
    worst = _worst_mm(epoch) or 0.0
    for rule in design["rules"]:
        if rule["detectable"] and rule["subject"]:
            rule["required"] = _required(settings, order, rule["limit"] / rule["detectable"])
    return design | {
        "stations": {
            one.id: {"position_m": list(one.position), "cycle_s": round(cycle_seconds(settings, one, order))}
            for one in settings.file.station
        },
        "distances": {
            name: {key: one[key] for key in ("length_m", "change_sigma_mm", "detectable_mm")}
            for name, one in epoch["distances"].items()
        },
        "towers": {name: _tower_entry(one) for name, one in epoch["towers"].items()},
        "worst_detectable_mm": worst,
        "warnings": [
            warning for table in settings.file.station for warning in _out_of_sight(settings, table)
        ],
        # The first matters least.
        "reference_losses": {
            name: {"worst_detectable_mm": loss, "factor": loss and round(loss / worst, 3)}
            for name, loss in sorted(losses.items(), key=lambda item: item[1] or math.inf)
        },
        **(
            {
                "required": _required(settings, order, tolerance / MM / worst),
                "budget": budget_entry(tolerance),
            }
            if tolerance and worst
            else {}
        ),
    }


def limits_of(settings: Settings) -> Limits:
    design = settings.file.design
    angles = design.steepest_deg * DEGREE, design.field_of_view_deg * DEGREE
    return Limits(*design.range_m, *angles, [np.array(one) for one in design.obstacles])


def _out_of_sight(settings: Settings, table: StationTable) -> list[str]:
    points = settings.points_of(table)
    places = np.array([point.position for point in points]).reshape(-1, 3)
    clear = visible(np.array([table.position]), places, limits_of(settings))[0]
    if clear.all():
        return []
    names = listing(point.name for point, is_clear in zip(points, clear, strict=True) if not is_clear)
    return [
        f"From {table.id}, {names} are blocked, crowded, "
        "too steep or out of range by the limits of [design]. "
        "These figures take them as measured."
    ]


def _worst_mm(epoch: Document) -> float | None:
    sizes = [one["detectable_mm"] for one in epoch["points"].values() if "stable" not in one]
    return None if None in sizes else max(sizes, default=None)


def _point_entry(settings: Settings, order: Order, name: str, entry: Document, *, brief: bool) -> Document:
    site, covariance = settings.site, np.array(entry["displacement_cov_mm2"]) * MM**2
    point = site.points[site.index[name]]
    owns = []
    for station in site.stations:
        length = math.dist(point.position, station.position or (0, 0, 0))
        owns.append(
            np.sum((station.sigmas(np.array([length]))[0] * [length, length, 1]) ** 2)
            / (order.faces * order.sets)
        )
    brief_entry = {
        "role": point.role.value,
        "position_m": list(point.position),
        "displacement_cov_mm2": entry["displacement_cov_mm2"],
        "detectable_mm": entry["detectable_mm"],
        "frame_factor": rounded(
            np.sqrt(np.trace(covariance) / min(owns) / (1 + 1 / site.baseline_epochs)), 3
        ),
    }
    if brief:
        return brief_entry
    isotropy = isotropy_entry(covariance, site.stations[0].angle_sigma / math.sqrt(order.faces * order.sets))
    return (
        brief_entry
        | {"cov_mm2": entry["cov_mm2"], "isotropy": isotropy}
        | plane_entry(covariance)
        | space_entry(covariance)
    )


def _tower_entry(entry: Document) -> Document:
    keys = (
        "tilt_cov_mm2",
        "tilt_detectable_mm",
        "tilt_change_cov_mm2",
        "tilt_change_detectable_mm",
        "twist_change_sigma_deg",
        "limit",
    )
    covariance = entry.get("tilt_change_cov_mm2")
    return {key: entry.get(key) for key in keys} | (
        plane_entry(np.array(covariance) * MM**2) if covariance else {}
    )


def _rule_entries(settings: Settings, epoch: Document) -> list[Document]:
    entries = []
    for rule in settings.file.alarm:
        quantity, limit = QUANTITIES[rule.quantity], min(rule.limits_at(datetime.now(UTC)).values())
        subjects = subjects_of(epoch, quantity.subjects)
        names = [
            name
            for name in settings.watched[rule.id]
            if name in subjects and quantity.unit not in ("mm_per_day", "mm_per_day2")
        ]
        # A daily mean is at least as good as one epoch.
        estimate = replace(quantity, field=quantity.field.removeprefix("daily_mean_")).read(
            [subjects[name] for name in names]
        )
        sizes = {
            name: round(size, 4)
            for name, size in zip(names, estimate.detectable(settings.site.confidence).tolist(), strict=True)
            if size
        }
        subject = max(sizes, key=sizes.__getitem__, default=None)
        blind = [name for name, size in sizes.items() if size > limit]
        entries.append(
            {
                "id": rule.id,
                "unit": quantity.unit,
                "limit": limit,
                "subject": subject,
                "detectable": subject and sizes[subject],
                "by_subject": sizes,
                "blind": blind,
            }
        )
    return entries


def _required(settings: Settings, order: Order, share: float) -> Document:
    """The instrument, or else the number of sets, that would just reach a limit."""
    first, sets = settings.file.station[0], math.ceil(order.sets / share**2)
    figures = {
        key: round(getattr(first, key) * share, 3) for key in ("angle_arcsec", "distance_mm", "distance_ppm")
    }
    return figures | {"sets": sets if sets <= _MOST_SETS else None}


def cycle_seconds(settings: Settings, table: StationTable, order: Order) -> float:
    """With the typical times of the simulated instrument."""
    seconds = 20 * CALL
    for role in ("reference", "monitored"):
        points = [point.position for point in settings.points_of(table) if point.role == role]
        if points:
            sights = _pose(settings, table).sights(np.array(points))
            steps = np.abs(wrap(np.diff(sights[turning_order(sights, sights[0]), :2], axis=0)))
            turning = TURN_PER_RADIAN * (steps.max(axis=1).sum() + math.pi / 2)
            seconds += (
                order.sets
                * (2 if role == "reference" else order.faces)
                * (turning + len(points) * (AIMING + RANGING + 5 * CALL))
            )
    return seconds
