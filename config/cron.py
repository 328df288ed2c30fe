"""Crontab lines, read as cron reads them, and always in UTC."""

import re
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from .cells import CellError, quoted

if TYPE_CHECKING:
    from apscheduler.triggers.base import BaseTrigger

_DAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat")


def cron_trigger(line: str) -> "BaseTrigger":
    from apscheduler.triggers.combining import OrTrigger
    from apscheduler.triggers.cron import CronTrigger

    try:
        minute, hour, day, month, weekday = line.lower().split()
        # Where both kinds of day are named, cron takes either, and APScheduler would need both.
        either = not day.startswith("*") and not weekday.startswith("*")
        days = [(day, "*"), ("*", weekday)] if either else [(day, weekday)]
        triggers = [
            CronTrigger(
                minute=minute, hour=hour, day=day, month=month, day_of_week=_named(weekday), timezone=UTC
            )
            for day, weekday in days
        ]
    except ValueError:
        raise CellError(
            f"{quoted(line)} is no crontab line. "
            'Write minute, hour, day, month and weekday, like "0 6-18 * * 1-5".'
        ) from None
    return OrTrigger(triggers) if either else triggers[0]


def checked_cron(line: str) -> str:
    if not cron_trigger(line).get_next_fire_time(None, datetime.now(UTC)):
        raise CellError(f"{quoted(line)} names a day that never comes. Correct it.")
    return line


def _named(weekdays: str) -> str:
    """By name, because APScheduler's day 0 is Monday and cron's is Sunday."""
    for number, name in enumerate(_DAYS):
        weekdays = weekdays.replace(name, str(number))
    names = set()
    for term in weekdays.replace("*", "0-6").split(","):
        if not (match := re.fullmatch(r"([0-7])(?:-([0-7]))?(?:/([1-7]))?", term)):
            raise ValueError(term)
        first, last = int(match[1]), int(match[2] or match[1])
        names |= {_DAYS[day % 7] for day in range(first, last + 1 + 7 * (last < first), int(match[3] or 1))}
    return ",".join(sorted(names))
