"""Epochs, alarm events and health as InfluxDB points. A field's type never changes."""

import math
from collections.abc import Iterator
from datetime import datetime

from ...config.fields import Level
from ...config.settings import Settings
from ...processing.document import Document
from ...processing.quantities import QUANTITIES
from ..store.database import to_ms

Fields = dict[str, float | int | bool | str | None]
Record = tuple[str, dict[str, str], Fields, int]  # measurement, tags, fields, nanoseconds

_AXES = ("east", "north", "height")


def _numbers(entry: Document, *keys: str) -> Fields:
    return {key: None if entry.get(key) is None else float(entry[key]) for key in keys}


def _vector(pattern: str, values: list | None, axes: tuple[str, ...] = _AXES) -> Fields:
    return {
        pattern.format(axis): float(one)
        for axis, one in zip(axes, values or (), strict=False)
        if one is not None
    }


def _sigmas(pattern: str, covariance: list | None, axes: tuple[str, ...] = _AXES) -> Fields:
    variances = [row[place] for place, row in enumerate(covariance or ())]
    return _vector(pattern, [one and round(math.sqrt(max(one, 0)), 5) for one in variances], axes)


def _length(values: list | None) -> float | None:
    return round(math.hypot(*(one or 0 for one in values)), 5) if values else None


def _point(entry: Document) -> Fields:
    shift = entry["displacement_mm"]
    return {
        "status": entry["status"],
        "known": shift is not None,
        "significant": bool(entry["significant"]),
        "stable": entry.get("stable"),
        **_vector("{}_m", entry["position_m"]),
        **_vector("d_{}_mm", shift),
        **_sigmas("sigma_{}_mm", entry["displacement_cov_mm2"]),
        **_vector("d_{}_mm", entry.get("displacement_axes_mm"), ("along", "across")),
        "d_plan_mm": _length(shift[:2] if shift and shift[0] is not None else None),
        "d_3d_mm": _length(shift),
        "velocity_mm_per_day": _length(entry["velocity_mm_per_day"]),
        **_numbers(entry, "detectable_mm"),
    }


def _station(entry: Document) -> Fields:
    return {
        "status": entry["status"],
        "known": entry.get("displacement_mm") is not None,
        **_vector("{}_m", entry["position_m"]),
        **_vector("d_{}_mm", entry.get("displacement_mm")),
        "incline_arcsec": _length(entry["incline_arcsec"]),
        **_numbers(
            entry, "orientation_deg", "turn_arcsec", "scale_ppm", "refraction_k", "collimation_arcsec",
            "index_error_arcsec", "battery_percent", "temperature_c", "seconds",
        ),
    }  # fmt: skip


def _distance(entry: Document) -> Fields:
    numbers = _numbers(entry, *(key for key in entry if key != "significant"))
    return {"known": entry["change_mm"] is not None, "significant": bool(entry["significant"]), **numbers}


def _tower(entry: Document) -> Fields:
    fields: Fields = {"known": entry.get("tilt_change_mm") is not None}
    for name in (
        "tilt",
        "tilt_change",
        "full_tilt",
        "daily_mean_tilt_change",
        "foundation_tilt_change",
        "bending_change",
    ):
        fields |= _vector(f"{name}_{{}}_mm", entry.get(f"{name}_mm")) | {
            f"{name}_mm": _length(entry.get(f"{name}_mm"))
        }
    return fields | {
        **_sigmas("sigma_{}_mm", entry.get("tilt_change_cov_mm2")),
        "significant": bool(entry.get("tilt_change_significant")),
        "daily_swing_mm": _length(entry.get("daily_swing_mm")),
        "limit_share": _numbers(entry.get("limit", {}), "share")["share"],
        **_numbers(
            entry, "twist_deg", "twist_change_deg", "twist_change_sigma_deg", "foundation_settlement_mm"
        ),
    }


def _inclinometer(entry: Document) -> Fields:
    return {
        "known": entry["incline_change_mrad"] is not None,
        **_vector("{}_mrad", entry["incline_mrad"], ("x", "y")),
        **_vector("d_{}_mrad", entry["incline_change_mrad"], ("x", "y")),
        **_numbers(entry, "temperature_c"),
    }


_MEASUREMENTS = {
    "point": _point,
    "station": _station,
    "distance": _distance,
    "tower": _tower,
    "inclinometer": _inclinometer,
}
_DRAWN_LIMITS = {
    "displacement_3d": "point",
    "tilt_change": "tower",
    "daily_mean_tilt_change": "tower",
    "distance_change": "distance",
}


def epoch_records(settings: Settings, epoch: Document) -> Iterator[Record]:
    time = datetime.fromisoformat(epoch["time"])
    site, nanoseconds, number = ({"site": settings.site.name}, to_ms(time) * 10**6, {"epoch": epoch["epoch"]})
    limits: dict[tuple[str, str], Fields] = {}
    for rule in reversed([one for one in settings.file.alarm if one.quantity in _DRAWN_LIMITS]):
        fields: Fields = {
            f"{level!s}_{QUANTITIES[rule.quantity].unit}": one for level, one in rule.limits_at(time).items()
        }
        limits |= {(_DRAWN_LIMITS[rule.quantity], name): fields for name in settings.watched[rule.id]}
    for measurement, fields_of in _MEASUREMENTS.items():
        for name, entry in epoch[f"{measurement}s"].items():
            fields = number | fields_of(entry) | limits.get((measurement, name), {})
            yield measurement, site | {measurement: name}, fields, nanoseconds
    for name, station in epoch["stations"].items():
        if station["weather"]:
            fields = _numbers(
                station["weather"], "temperature_c", "pressure_hpa", "humidity_percent", "gradient_k_per_m"
            )
            yield "weather", site | {"station": name}, number | fields, nanoseconds
    seen = sum(point["status"] == "ok" for point in epoch["points"].values())
    fields = {
        "points_ok": seen,
        "points_missed": len(epoch["points"]) - seen,
        "alarms": len(epoch["alarms"]),
        "worst_level": max((int(Level[alarm["level"].upper()]) for alarm in epoch["alarms"]), default=0),
        "datum": epoch["datum"]["state"],
        "stable_references": len(epoch["datum"]["stable"]),
    }
    yield "health", site, number | fields | _numbers(epoch["datum"], "sigma_ratio"), nanoseconds


def event_record(settings: Settings, event: Document) -> Record:
    tags = {
        "site": settings.site.name,
        "rule": event["rule"],
        "subject": event["subject"],
        "cause": event["cause"],
    }
    fields: Fields = {
        "event": event["id"],
        "change": event["change"],
        "level": event["level"] or "clear",
        "severity": int(Level[event["level"].upper()]) if event["level"] else 0,
        "message": event["message"],
        "acknowledged": event["acknowledged"],
        "by": event["by"],
        "comment": event["comment"],
    }
    # The id keeps two events of one millisecond from merging.
    nanoseconds = to_ms(datetime.fromisoformat(event["time"])) * 10**6 + event["id"] % 10**6
    return "alarm", tags, fields | _numbers(event["values"], "value", "sigma", "limit"), nanoseconds


def host_record(settings: Settings, host: Document) -> Record:
    fields = _numbers(host, "free_mb", "store_mb") | {
        key: int(host[key]) for key in ("waiting", "refused", "shed")
    }
    return "host", {"site": settings.site.name}, fields, host["time_ms"] * 10**6
