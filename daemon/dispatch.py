"""Changes to the alarms, stored together with the messages that tell of them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

from ..config.alarming import BUILT_IN_RULES
from ..config.fields import Cause
from ..config.settings import Settings, matching
from ..processing.errors import InputError, listing
from .alarms.built_in import is_defined
from .alarms.lifecycle import Alarms
from .alarms.messages import messages_for
from .alarms.model import Alarm, Change
from .outputs.names import INFLUXDB, output_names, routes, servers
from .store import Store
from .store.codec import to_json
from .store.outbox import Parcel

LONGEST_COMMENT = 1000
LONGEST_SHELVING = 90 * 86_400

log = logging.getLogger(__name__)


@contextmanager
def changing_alarms(settings: Settings, store: Store) -> Iterator[Alarms]:
    """One transaction for the alarms, their events, and all that is to be sent about them."""
    with store.transaction():
        alarms = store.alarms.load()
        loaded = dict(alarms.by_key)
        yield alarms
        store.alarms.save(alarms, loaded)
        if not alarms.events:
            return
        ids = [store.alarms.add(event) for event in alarms.events]
        for server in servers(settings):
            store.outbox.add(server, Parcel.EVENT, ids)
        for name, route in routes(settings).items():
            for message in messages_for(settings, route, alarms.events):
                store.outbox.add(name, Parcel.MESSAGE, body=to_json(message))
        for name in output_names(settings):
            store.outbox.bound(name, settings.file.store.queue_limit)
    for event in alarms.events[:20]:
        alarm = event.alarm
        grade = logging.WARNING if event.change == Change.RAISED else logging.INFO
        log.log(
            grade,
            "%s %s on %s: %s",
            event.change,
            alarm.rule,
            alarm.subject,
            (alarm.level and f"{alarm.level!s}, {alarm.message}") or "normal",
        )


def acknowledge(
    settings: Settings, store: Store, subject: str, rule: str, by: str, comment: str | None
) -> list[Alarm]:
    """Those active alarms whose subject and rule match the patterns."""
    by, comment = signed(by, comment)
    with changing_alarms(settings, store) as alarms:
        chosen = _matching(alarms.active(), subject, rule)
        if not chosen:
            raise _no_such(alarms, subject, rule)
        for alarm in (one for one in chosen if comment or not one.acknowledged_by):
            alarms.acknowledge(alarm.key, datetime.now(UTC), by, comment)
    changed = {event.alarm.key: event.alarm for event in alarms.events if event.change == Change.ACKNOWLEDGED}
    return [changed.get(alarm.key, alarm) for alarm in chosen]


def shelve(
    settings: Settings,
    store: Store,
    subject: str,
    rule: str,
    seconds: float | None,
    by: str,
    comment: str | None,
) -> list[Alarm]:
    """For so many seconds; with none, they come off the shelf. One rule may be shelved in advance."""
    by, comment = signed(by, comment)
    if seconds and seconds > LONGEST_SHELVING:
        raise InputError("An alarm can be shelved for 90 days at most. For longer, change its rule.")
    now = datetime.now(UTC)
    with changing_alarms(settings, store) as alarms:
        candidates = [one for one in alarms.by_key.values() if (one.level if seconds else one.shelved_until)]
        coming = alarms.by_key.get((rule, subject)) or Alarm(
            rule, subject, BUILT_IN_RULES.get(rule, Cause.OBJECT)
        )
        chosen = _matching(candidates, subject, rule) or (
            [coming] if seconds and is_defined(settings, coming) else []
        )
        if not chosen:
            raise _no_such(alarms, subject, rule)
        for alarm in chosen:
            alarms.shelve(alarm, now, now + timedelta(seconds=seconds) if seconds else None, by, comment)
    return [event.alarm for event in alarms.events]


def _no_such(alarms: Alarms, subject: str, rule: str) -> InputError:
    active = listing(f"{alarm.subject} ({alarm.rule})" for alarm in alarms.active()) or "none"
    of_rule = f' of the rule "{rule}"' * (rule != "*")
    return InputError(f'No alarm{of_rule} matches "{subject}". The active ones: {active}.')


def _matching(alarms: list[Alarm], subject: str, rule: str) -> list[Alarm]:
    # A name that looks like a pattern means itself, if there is one so named.
    named = [one for one in alarms if one.subject == subject] or [
        one for one in alarms if matching((subject,), [one.subject])
    ]
    return [one for one in named if matching((rule,), [one.rule])]


def signed(by: str, comment: str | None) -> tuple[str, str | None]:
    """An operator's name and words, each on one line."""
    by, comment = (
        " ".join("".join(c if c.isprintable() else " " for c in text).split()) for text in (by, comment or "")
    )
    if not by or len(by) > 100:
        raise InputError("The name must have between 1 and 100 characters. Say who you are.")
    if len(comment) > LONGEST_COMMENT:
        raise InputError(f"The comment is longer than {LONGEST_COMMENT} characters. Shorten it.")
    return by, comment or None


def queue_again(
    settings: Settings, store: Store, since: datetime | None, until: datetime | None
) -> dict[str, int]:
    """All that was refused; and, given a period, its epochs and events. Returns the counts by output."""
    with store.transaction():
        counts = {name: store.outbox.retry_refused(name) for name in output_names(settings)}
        for server in servers(settings) if since or until else ():
            cycles = [cycle for _, cycle in store.results.between(since, until)]
            # On MQTT an old event would replace the retained state, so only InfluxDB gets them.
            events = [one["id"] for one in store.alarms.events(since, until)[::-1] if server == INFLUXDB]
            store.outbox.add(server, Parcel.EPOCH, cycles)
            store.outbox.add(server, Parcel.EVENT, events)
            counts[server] += len(cycles) + len(events)
    return counts
