"""Events in words that read well on a phone: one message for each cause."""

from dataclasses import dataclass
from urllib.parse import quote

from ...config.alarming import NotifyTable
from ...config.fields import Cause, Level
from ...config.settings import Settings
from ...processing.errors import listing
from .model import Change, Event
from .rules import CANNOT_TELL

_MOST_LINES = 8
_HEADLINES = {
    "unseen": "not seen",
    "sight_lost": "a sight lost",
    "reference_moved": "reference moved",
    "datum": "too few stable references",
    "station_silent": "no readings",
    "station_fault": "round cut short",
    "station_moved": "station moved",
    "battery": "battery low",
    "levelling": "out of level",
    "axis_errors": "needs calibrating",
    "instrument_temperature": "too hot or cold",
    "sensor": "sensor failed",
    "adjustment": "adjustment failed",
    "no_epoch": "no new epoch",
    "queue": "not delivering",
    "disk": "disk filling",
    "clock": "clock in doubt",
    "store": "store damaged",
    "backup": "no backup",
    "import": "file refused",
    "settings": "site file refused",
}
_WORSENING = (Change.RAISED, Change.ESCALATED, Change.REMINDED, Change.UNSHELVED)
_PREFIXES = {Change.ESCALATED: "UNANSWERED ", Change.REMINDED: "STILL ", Change.UNSHELVED: "STILL "}


@dataclass(frozen=True)
class Message:
    title: str
    body: str
    level: Level | None = None  # none for good news


def headline(rule: str) -> str:
    return "cannot tell" if rule.startswith(CANNOT_TELL) else _HEADLINES.get(rule, rule)


def messages_for(settings: Settings, route: NotifyTable, events: list[Event]) -> list[Message]:
    groups: dict[tuple[Cause, bool], list[Event]] = {}
    for event in events:
        alarm = event.alarm
        is_its_turn = not route.escalation_only or alarm.escalated or event.was_escalated
        is_grave = max(alarm.level or 0, event.previous or 0) >= route.from_level
        if not event.quiet and is_grave and is_its_turn and alarm.cause in route.causes:
            groups.setdefault((alarm.cause, event.change in _WORSENING), []).append(event)
    messages = [_message(settings, group, is_bad_news) for (_, is_bad_news), group in groups.items()]
    return sorted(messages, key=lambda message: -(message.level or 0))


def site_link(settings: Settings) -> str:
    web = settings.file.web
    return (web.public_url or f"http://{web.listen}").rstrip("/")


def _message(settings: Settings, events: list[Event], is_bad_news: bool) -> Message:
    events = sorted(events, key=lambda one: (-(one.alarm.level or 0), -abs(one.alarm.values.get("value", 0))))
    first = events[0]
    subjects = list(dict.fromkeys(event.alarm.subject for event in events))
    state = f"{_PREFIXES.get(first.change, '')}{first.alarm.level!s}" if is_bad_news else first.change.value
    what = listing(dict.fromkeys(headline(event.alarm.rule) for event in events), 2)
    where = "" if subjects == [settings.site.name] else f"{listing(subjects, 3)} – "
    lines = [_line(event) for event in events[:_MOST_LINES]]
    if len(events) > _MOST_LINES:
        lines.append(f"… and {len(events) - _MOST_LINES} more.")
    is_one_point = len(subjects) == 1 and subjects[0] in settings.point_names
    page = f"/point?id={quote(subjects[0], safe='')}" if is_one_point else "/alarms"
    epoch = f", epoch {first.epoch}" if first.epoch else ""
    lines += [f"{first.time:%Y-%m-%d %H:%M} UTC{epoch}", site_link(settings) + page]
    title = f"{state.upper()} {settings.site.name}: {where}{what}"
    return Message(title, "\n".join(lines), first.alarm.level if is_bad_news else None)


def _line(event: Event) -> str:
    alarm = event.alarm
    if event.change in (Change.ACKNOWLEDGED, Change.SHELVED):
        until = f" until {alarm.shelved_until:%Y-%m-%d %H:%M} UTC" if event.change == Change.SHELVED else ""
        return f"{alarm.subject}: {event.change} by {event.by}{until}. {event.comment or ''}".rstrip()
    if event.change == Change.CLEARED and alarm.cause != Cause.OBJECT:
        return f"{alarm.subject}: back to normal."
    state = {Change.CLEARED: "cleared", Change.LATCHED: "back below its limit; acknowledge to clear"}
    return f"{alarm.subject} ({state.get(event.change, alarm.level)!s}): {alarm.sentence}"
