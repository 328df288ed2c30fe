"""The site file's tables about alarms and who hears of them."""

from datetime import datetime
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ..processing.errors import suggestion
from ..processing.quantities import QUANTITIES, UNIT_SIGNS
from .cells import CellError, quoted
from .fields import (
    Cause,
    Count,
    Duration,
    Level,
    LevelName,
    Moment,
    Name,
    Number,
    Positive,
    SecretText,
    Section,
    TimeOfDay,
)
from .measuring import Cron, Patterns

# The rules that need no [[alarm]], with the cause of each.
BUILT_IN_RULES = {
    "unseen": Cause.VISIBILITY,
    "sight_lost": Cause.VISIBILITY,
    "reference_moved": Cause.REFERENCE,
    "datum": Cause.REFERENCE,
    "station_silent": Cause.STATION,
    "station_fault": Cause.STATION,
    "station_moved": Cause.STATION,
    "battery": Cause.STATION,
    "levelling": Cause.STATION,
    "axis_errors": Cause.STATION,
    "instrument_temperature": Cause.STATION,
    "sensor": Cause.STATION,
    "adjustment": Cause.SYSTEM,
    "no_epoch": Cause.SYSTEM,
    "queue": Cause.SYSTEM,
    "disk": Cause.SYSTEM,
    "clock": Cause.SYSTEM,
    "store": Cause.SYSTEM,
    "backup": Cause.SYSTEM,
    "import": Cause.SYSTEM,
    "settings": Cause.SYSTEM,
}


class Limits(Section):
    notice: Positive | None = None
    warning: Positive | None = None
    critical: Positive | None = None

    @property
    def by_level(self) -> dict[Level, float]:
        return {level: limit for level in Level if (limit := getattr(self, str(level))) is not None}

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if not self.by_level:
            raise CellError("has no limit. Give notice, warning or critical.")
        for (low, lower), (high, higher) in pairwise(self.by_level.items()):
            if lower >= higher:
                raise CellError(
                    f"has {low} = {lower:g}, which is not below {high} = {higher:g}. "
                    "Limits must rise from notice to warning to critical."
                )
        return self


class _Limited(Section):
    limits_mm: Limits | None = None
    limits_mm_per_day: Limits | None = None
    limits_mm_per_day2: Limits | None = None
    limits_mm_per_m: Limits | None = None
    limits_deg: Limits | None = None
    limits_mrad: Limits | None = None

    def units(self) -> list[str]:
        return [unit for unit in UNIT_SIGNS if getattr(self, f"limits_{unit}")]


class StageTable(_Limited):
    start: Moment = Field(alias="from")


def _quantity(name: str) -> str:
    if name not in QUANTITIES:
        raise CellError(f"{quoted(name)} is not known. {suggestion(name[:40], QUANTITIES)}")
    return name


class AlarmTable(_Limited):
    id: Name
    quantity: Annotated[str, AfterValidator(_quantity)]
    points: Patterns | None = None
    distances: Patterns | None = None
    towers: Patterns | None = None
    sections: Patterns | None = None
    inclinometers: Patterns | None = None
    direction: Literal["both", "positive", "negative"] = "both"
    confirm: Count = 2
    hysteresis: Annotated[Number, Field(ge=0, lt=1)] = 0.1
    latch: bool = False
    stage: tuple[StageTable, ...] = ()

    def limits_at(self, time: datetime) -> dict[Level, float]:
        table = next((stage for stage in reversed(self.stage) if stage.start <= time), self)
        return getattr(table, f"limits_{QUANTITIES[self.quantity].unit}").by_level

    @model_validator(mode="after")
    def _fits_its_quantity(self) -> Self:
        quantity = QUANTITIES[self.quantity]
        if any(table.units() != [quantity.unit] for table in (self, *self.stage)):
            raise CellError(
                f"on {self.quantity} needs limits_{quantity.unit} = {{ warning = ... }} and no "
                "other limits, as does each of its stages."
            )
        for kind in ("points", "distances", "towers", "sections", "inclinometers"):
            if getattr(self, kind) is not None and kind != quantity.subjects:
                raise CellError(
                    f"on {self.quantity} watches {quantity.subjects}, not {kind}. Rename that key."
                )
        if self.direction != "both" and not quantity.is_signed:
            raise CellError(f"on {self.quantity}, which has no sign, cannot be one-sided. Remove direction.")
        if any(one.start >= later.start for one, later in pairwise(self.stage)):
            raise CellError("has stages out of order. List them from the earliest date.")
        if self.id in BUILT_IN_RULES:
            raise CellError(f"has the id {quoted(self.id)} of a built-in rule. Choose another.")
        return self


class AlarmsTable(Section):
    unseen_cycles: Count = 3
    no_epoch_after: Duration | None = None
    queue_limit_age: Duration = 3600
    remind_every: Duration | None = None
    escalate_after: Duration | None = None
    summary_at: TimeOfDay | None = None
    heartbeat_url: SecretText | None = None
    heartbeat_every: Duration = 600


class NotifyTable(Section):
    id: Name | None = None
    url: SecretText
    from_level: LevelName = Level.WARNING
    causes: tuple[Cause, ...] = tuple(Cause)
    escalation_only: bool = False
    summary: bool = True


class ReportTable(Section):
    cron: Cron
    since: Duration = 7 * 86_400
    notify: Annotated[Patterns, Field(min_length=1)]
