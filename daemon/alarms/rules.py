"""The site file's rules, applied to an epoch."""

from collections.abc import Container, Iterator
from datetime import datetime

import numpy as np

from ...config.alarming import AlarmTable
from ...config.fields import Cause, Level
from ...config.settings import Settings
from ...processing.document import Document
from ...processing.estimate import Estimate, fully_known
from ...processing.quantities import QUANTITIES, UNIT_SIGNS, Quantity, subjects_of
from .model import Finding, Key

CANNOT_TELL = "cannot_tell:"  # and the id of the rule that is blind
_TREND_FIELDS = ("velocity", "acceleration", "filtered")
_SHORTEST_TREND = 3000.0  # seconds; over less, any step reads as metres a day
_COMPASS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")


def rule_findings(settings: Settings, epoch: Document, tracked: Container[Key]) -> Iterator[Finding]:
    """For the subjects that pass a limit, or whose alarm is already `tracked`."""
    time = datetime.fromisoformat(epoch["time"])
    for rule in settings.file.alarm:
        quantity = QUANTITIES[rule.quantity]
        entries = subjects_of(epoch, quantity.subjects)
        names = [name for name in settings.watched[rule.id] if name in entries]
        estimate = quantity.read([entries[name] for name in names])
        known = fully_known(estimate.value)
        names, estimate = (
            [name for name, is_known in zip(names, known, strict=True) if is_known],
            estimate[known],
        )
        limits, confidence = rule.limits_at(time), settings.site.confidence
        lowest = min(limits.values())
        sizes = _sizes(rule, estimate).tolist()
        # A trend is rightly vague until its window has filled.
        is_young = quantity.field in _TREND_FIELDS and epoch["trend_share"] < 0.9
        detectable = estimate.detectable(confidence).tolist()
        blind_rule = CANNOT_TELL + rule.id
        has_speed = epoch["trend_share"] * settings.site.trend_window >= _SHORTEST_TREND
        for row, name in enumerate(names):
            if sizes[row] > lowest or (rule.id, name) in tracked:
                yield _finding(
                    rule,
                    name,
                    entries[name] if has_speed else {},
                    estimate[row],
                    sizes[row],
                    limits,
                    confidence,
                )
            if not is_young and (detectable[row] > lowest or (blind_rule, name) in tracked):
                yield _cannot_tell(rule, name, detectable[row], limits)


def _sizes(rule: AlarmTable, estimate: Estimate) -> np.ndarray:
    if rule.direction == "both":
        return np.linalg.norm(estimate.value, axis=1)
    return estimate.value[:, 0] * (1 if rule.direction == "positive" else -1)


def _passed(size: float, limits: dict[Level, float], share: float = 1.0) -> Level | None:
    return max((level for level, limit in limits.items() if size > limit * share), default=None)


def _finding(
    rule: AlarmTable, name: str, entry: Document, estimate: Estimate, size: float,
    limits: dict[Level, float], confidence: float,
) -> Finding:  # fmt: skip
    quantity = QUANTITIES[rule.quantity]
    significant = bool(estimate.significant(confidence))
    level, holds = (
        _passed(size, limits) if significant else None,
        _passed(size, limits, 1 - rule.hysteresis),
    )
    length = float(np.linalg.norm(estimate.value))
    along = estimate.value / length if length else np.eye(len(estimate.value))[0]
    value = float(estimate.value[0]) if quantity.is_signed else length
    sigma, limit = float(estimate.mapped(along[None]).sigma[0]), limits[holds or min(limits)]
    speed = _speed(entry)
    unit = UNIT_SIGNS[quantity.unit]
    decimals = max(1, min(5, 1 - int(np.floor(np.log10(limit)))))
    sign = "+" if quantity.is_signed else ""
    message = f"{quantity.words} {value:{sign}.{decimals}f} ± {sigma:.{decimals}f} {unit}"
    message += f"{_heading(quantity, along) if significant else ''}, limit {limit:g} {unit}"
    message += (
        f", moving {speed:.{1 if speed >= 1 else 2}f} mm/day"
        if speed and quantity.field != "velocity"
        else ""
    )
    if ahead := entry.get("forecast_days"):
        message += (
            f", accelerating toward failure in about {ahead['days']:.1f} days"
            if ahead["latest"]
            else f", accelerating; failure is possible from {ahead['earliest']:.1f} days on"
        )
    values = {
        "quantity": rule.quantity, "unit": quantity.unit, "value": round(value, 5), "sigma": round(sigma, 5),
        "limit": limit, "significant": significant, "velocity_mm_per_day": speed,
    }  # fmt: skip
    return Finding(
        rule.id, name, Cause.OBJECT, level, message, values, holds, rule.confirm, rule.confirm, rule.latch
    )


def _speed(entry: Document) -> float | None:
    velocity = QUANTITIES["velocity"].read([entry])[0]
    if np.isnan(velocity.value).any() or not velocity.significant(0.95):
        return None
    return round(float(np.linalg.norm(velocity.value)), 4)


def _heading(quantity: Quantity, along: np.ndarray) -> str:
    if quantity.is_signed or quantity.subjects == "inclinometers" or quantity.field == "daily_swing":
        return ""
    if len(along) == 3 and abs(along[2]) > 0.8:
        return " upward" if along[2] > 0 else " downward"
    return f" to the {_COMPASS[round(np.arctan2(along[0], along[1]) / np.pi * 4) % 8]}"


def _cannot_tell(rule: AlarmTable, name: str, detectable: float, limits: dict[Level, float]) -> Finding:
    quantity = QUANTITIES[rule.quantity]
    unit = UNIT_SIGNS[quantity.unit]
    level, holds = (_passed(detectable, limits, share) for share in (1, 1 - rule.hysteresis))
    limit = limits[holds or min(limits)]
    message = (
        f"the smallest {quantity.words} that would show is {detectable:.3g} {unit}, "
        f"and the limit is {limit:g} {unit}"
    )
    values = {
        "quantity": rule.quantity,
        "unit": quantity.unit,
        "detectable": round(detectable, 4),
        "limit": limit,
    }
    level, holds = (one and min(one, Level.WARNING) for one in (level, holds))
    return Finding(CANNOT_TELL + rule.id, name, Cause.SYSTEM, level, message, values, holds, rule.confirm, 3)
