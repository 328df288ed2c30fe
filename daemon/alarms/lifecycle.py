"""How findings, time and operators change the alarms. No clock and no I/O."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime, timedelta

from ...config.alarming import AlarmsTable
from ...config.fields import Level
from .model import Alarm, Change, Event, Finding, Key


class Alarms:
    """The alarms as they stand, and the events since they were loaded."""

    def __init__(self, alarms: Iterable[Alarm] = ()) -> None:
        self.by_key: dict[Key, Alarm] = {alarm.key: alarm for alarm in alarms}
        self.events: list[Event] = []

    def active(self) -> list[Alarm]:
        """Gravest first."""
        active = (alarm for alarm in self.by_key.values() if alarm.level)
        return sorted(active, key=lambda alarm: (-(alarm.level or 0), alarm.key))

    def suspects(self) -> list[Alarm]:
        """Those that more findings like the last would raise."""
        alarms = self.by_key.values()
        return [
            one for one in alarms if one.rising or (one.rule, one.level) == ("reference_moved", Level.NOTICE)
        ]

    def step(self, findings: Iterable[Finding], time: datetime, epoch: int | None = None) -> None:
        for finding in findings:
            key = finding.rule, finding.subject
            if finding.level or key in self.by_key:
                before = self.by_key.get(key) or Alarm(*key, finding.cause, hidden=finding.is_explained)
                self._put(before, *_stepped(before, finding, time), time, epoch=epoch)

    def acknowledge(self, key: Key, time: datetime, by: str, comment: str | None) -> None:
        before = self.by_key[key]
        acknowledged = replace(before, acknowledged_by=by)
        self._put(before, acknowledged, Change.ACKNOWLEDGED, time, by=by, comment=comment)
        if before.latched:
            self._put(acknowledged, _cleared(acknowledged), Change.CLEARED, time, by=by)

    def shelve(
        self, alarm: Alarm, time: datetime, until: datetime | None, by: str, comment: str | None
    ) -> None:
        """With no `until`, it comes off the shelf."""
        after = replace(alarm, shelved_until=until, shelved_level=alarm.level if until else None)
        self._put(alarm, after, Change.SHELVED if until else Change.UNSHELVED, time, by=by, comment=comment)

    def pass_time(self, time: datetime, table: AlarmsTable) -> None:
        """Ends shelvings, and reminds and escalates where nobody has acknowledged."""

        def elapsed(since: datetime | None, seconds: float | None) -> bool:
            return bool(since and seconds and time - since >= timedelta(seconds=seconds))

        for alarm in list(self.by_key.values()):
            if alarm.shelved_until and alarm.shelved_until <= time:
                after = replace(alarm, shelved_until=None, shelved_level=None, told_at=time)
                self._put(alarm, after, Change.UNSHELVED, time)
            elif (
                alarm.level
                and alarm.told_at
                and not (alarm.acknowledged_by or alarm.hidden or _is_shelved(alarm))
            ):
                if not alarm.escalated and elapsed(alarm.since, table.escalate_after):
                    self._put(alarm, replace(alarm, escalated=True, told_at=time), Change.ESCALATED, time)
                elif elapsed(alarm.told_at, table.remind_every):
                    self._put(alarm, replace(alarm, told_at=time), Change.REMINDED, time)

    def hide(self, rule: str, is_explained: Callable[[Alarm], bool]) -> None:
        for key, alarm in self.by_key.items():
            if alarm.rule == rule and alarm.hidden != is_explained(alarm):
                self.by_key[key] = replace(alarm, hidden=not alarm.hidden)

    def retire(self, is_defined: Callable[[Alarm], bool], time: datetime) -> None:
        """Clears those whose rule or subject has left the site file."""
        for alarm in [alarm for alarm in self.by_key.values() if not is_defined(alarm)]:
            after = replace(_cleared(alarm), shelved_until=None, message="it is no longer in the site file")
            self._put(alarm, after, Change.CLEARED if alarm.level else None, time)

    def adopt(self, recomputed: "Alarms", is_recomputed: Callable[[str], bool], time: datetime) -> None:
        """Takes over the outcome of a replay, and tells nobody. The next epoch tells what is new."""
        for key in sorted(self.by_key.keys() | recomputed.by_key.keys()):
            if not is_recomputed(key[0]):
                continue
            new = recomputed.by_key.get(key) or Alarm(*key, self.by_key[key].cause)
            before = self.by_key.get(key) or Alarm(*key, new.cause)
            new = _borne_out(new, before)
            is_back = before.latched and bool(new.level) and not new.falling
            if (before.level == new.level or before.latched) and not is_back:
                self._put(before, replace(before, rising=new.rising, falling=new.falling), None, time)
                continue
            is_news = is_back or (new.level or 0) > (before.level or 0)
            after = replace(
                new, shelved_until=before.shelved_until, shelved_level=before.shelved_level,
                told_at=None if is_news else before.told_at,
                acknowledged_by=None if is_news or not new.level else before.acknowledged_by,
            )  # fmt: skip
            self._put(before, after, Change.RECOMPUTED, time)

    def tell_untold(self, time: datetime, epoch: int | None = None) -> None:
        """Those that a replay left standing, and that nothing since has put in doubt."""
        for alarm in self.active():
            if alarm.told_at is None and not alarm.falling:
                self._put(alarm, replace(alarm, told_at=time), Change.RAISED, time, epoch=epoch)

    def _put(
        self, before: Alarm, after: Alarm, change: Change | None, time: datetime, *,
        epoch: int | None = None, by: str | None = None, comment: str | None = None,
    ) -> None:  # fmt: skip
        self.by_key[after.key] = after
        if after.is_idle:
            del self.by_key[after.key]
        if change:
            never_told = before.told_at is None and change != Change.RAISED
            is_quiet = change == Change.RECOMPUTED or after.hidden or never_told
            is_quiet |= _is_shelved(after) and change != Change.SHELVED
            is_quiet |= change == Change.UNSHELVED and not after.level
            self.events.append(
                Event(change, time, after, before.level, epoch, by, comment, is_quiet, before.escalated)
            )


def _is_shelved(alarm: Alarm) -> bool:
    outgrown = alarm.level and alarm.shelved_level and alarm.level > alarm.shelved_level
    return alarm.shelved_until is not None and not outgrown


def _cleared(alarm: Alarm) -> Alarm:
    return Alarm(
        *alarm.key, alarm.cause, message=alarm.message, values=alarm.values, hidden=alarm.hidden,
        shelved_until=alarm.shelved_until, shelved_level=alarm.shelved_level,
    )  # fmt: skip


def _borne_out(recomputed: Alarm, present: Alarm) -> Alarm:
    """A replay knows of no acknowledgement, so its latches hold levels that were answered long ago."""
    if not recomputed.falling or (recomputed.level or 0) <= (present.level or 0):
        return recomputed
    level = max(present.level or 0, *recomputed.falling)
    return replace(recomputed, level=Level(level), latched=False) if level else _cleared(recomputed)


def _stepped(alarm: Alarm, finding: Finding, time: datetime) -> tuple[Alarm, Change | None]:
    level, called, kept = (alarm.level or 0, finding.level or 0, max(finding.level or 0, finding.holds or 0))
    is_rise = called > (0 if alarm.latched else level)  # a latched alarm's cause may come back
    rising = (*alarm.rising, Level(called))[-finding.confirm :] if is_rise else ()
    falling = (*alarm.falling, kept)[-finding.confirm_fall :] if kept < level else ()
    alarm = replace(
        alarm, rising=rising, falling=falling, message=finding.message or alarm.message,
        values=finding.values or alarm.values,
    )  # fmt: skip
    if len(rising) == finding.confirm:
        new = Level(max(min(rising), level))
        # Findings that were higher still keep counting toward the next level.
        above = rising[max(place for place, one in enumerate(rising) if one <= new) + 1 :]
        fresh = {"acknowledged_by": None, "escalated": False, "latched": False}
        if alarm.shelved_until and not alarm.shelved_level:  # shelved in advance
            alarm = replace(alarm, shelved_level=new)
        return replace(alarm, level=new, since=time, told_at=time, rising=above, **fresh), Change.RAISED
    if len(falling) == finding.confirm_fall:
        if finding.latch and not alarm.acknowledged_by:
            has_gone = not max(falling) and not alarm.latched
            return (replace(alarm, latched=True), Change.LATCHED) if has_gone else (alarm, None)
        if not max(falling):
            return _cleared(alarm), Change.CLEARED
        return replace(alarm, level=Level(max(falling)), falling=()), Change.LOWERED
    return alarm, None
