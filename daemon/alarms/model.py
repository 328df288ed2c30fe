"""An alarm's state, what moves it, and the record of each move."""

from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import Any

from ...config.fields import Cause, Level
from ...processing.document import Document
from ...processing.units import iso_time

Key = tuple[str, str]  # rule and subject


@dataclass(frozen=True)
class Finding:
    """What one rule sees of one subject now. Where it cannot know, there is no finding."""

    rule: str
    subject: str
    cause: Cause
    level: Level | None  # that it calls for
    message: str = ""
    values: dict[str, Any] = field(default_factory=dict)
    holds: Level | None = None  # the level that it is still too close to for leaving it
    confirm: int = 1  # findings in a row that raise a level
    confirm_fall: int = 1  # and that lower it
    latch: bool = False
    is_explained: bool = False  # by another alarm, so that it is raised hidden


@dataclass(frozen=True)
class Alarm:
    """With no level, it only remembers findings that await confirmation, or a shelving."""

    rule: str
    subject: str
    cause: Cause
    level: Level | None = None
    since: datetime | None = None
    message: str = ""
    values: dict[str, Any] = field(default_factory=dict)
    rising: tuple[Level, ...] = ()  # findings in a row above the level
    falling: tuple[int, ...] = ()  # and below it, with 0 for none
    latched: bool = False  # its cause has gone, and it waits to be acknowledged
    acknowledged_by: str | None = None
    shelved_until: datetime | None = None
    shelved_level: Level | None = None  # a rise above this is told all the same
    hidden: bool = False  # behind another alarm that explains it
    told_at: datetime | None = None  # none while it is known only from recomputing
    escalated: bool = False

    @property
    def key(self) -> Key:
        return self.rule, self.subject

    @property
    def words(self) -> str:
        """The message names the highest limit passed, which may be above the level reached so far."""
        is_climbing = self.level and self.rising
        return f"{self.message}; not yet confirmed as {self.rising[-1]!s}" if is_climbing else self.message

    @property
    def sentence(self) -> str:
        return self.words if self.words.endswith((".", "?")) else f"{self.words}."

    @property
    def is_idle(self) -> bool:
        return not (self.level or self.rising or self.shelved_until)

    def brief(self) -> Document:
        """As an epoch lists it."""
        return {
            "rule": self.rule,
            "subject": self.subject,
            "cause": self.cause.value,
            "level": self.level and str(self.level),
            "acknowledged": self.acknowledged_by is not None,
            "latched": self.latched,
            "since": self.since and iso_time(self.since),
            "shelved_until": self.shelved_until and iso_time(self.shelved_until),
        }

    def entry(self) -> Document:
        more = {
            "active": self.level is not None,
            "acknowledged_by": self.acknowledged_by,
            "hidden": self.hidden,
        }
        return self.brief() | more | {"message": self.words, "values": self.values}


class Change(StrEnum):
    RAISED = "raised"
    LOWERED = "lowered"
    LATCHED = "latched"
    CLEARED = "cleared"
    ACKNOWLEDGED = "acknowledged"
    SHELVED = "shelved"
    UNSHELVED = "unshelved"
    REMINDED = "reminded"
    ESCALATED = "escalated"
    RECOMPUTED = "recomputed"


@dataclass(frozen=True)
class Event:
    change: Change
    time: datetime
    alarm: Alarm  # after the change
    previous: Level | None
    epoch: int | None = None
    by: str | None = None
    comment: str | None = None
    quiet: bool = False  # kept and published, but told to nobody
    was_escalated: bool = False

    def entry(self) -> Document:
        return self.alarm.entry() | {
            "change": self.change.value,
            "time": iso_time(self.time),
            "previous_level": self.previous and str(self.previous),
            "epoch": self.epoch,
            "by": self.by,
            "comment": self.comment,
        }
