"""When cycles and chores are due. All times are UTC, so daylight saving changes nothing."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger
from apscheduler.triggers.interval import IntervalTrigger

from ..config.cron import cron_trigger
from ..config.measuring import CycleTable
from ..config.settings import Settings
from ..processing.rounds import Cycle
from .cycle.plan import Order, order_of

_ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)  # of every interval, so that all boxes tick together
_TOGETHER = 0.05  # seconds; groups that are due at one moment make one cycle
_STEP = 2.0  # seconds by which the wall clock may leap before it counts as set
_EARLIEST = datetime(2026, 1, 1, tzinfo=UTC)

log = logging.getLogger(__name__)
logging.getLogger("apscheduler").setLevel(logging.WARNING)


@dataclass(frozen=True)
class Due:
    order: Order
    time: datetime
    requests: tuple[int, ...] = ()  # of other processes that wait for it


class Agenda:
    """The cycle that is waiting. Whatever falls due meanwhile joins it, so none piles up."""

    def __init__(self) -> None:
        self._due: Due | None = None
        self._changed = threading.Condition()

    def add(self, due: Due) -> None:
        with self._changed:
            if waiting := self._due:
                if due.time - waiting.time > timedelta(seconds=1) and not (due.requests or waiting.requests):
                    log.warning(
                        "The cycle of %s never got its turn, and joins the next", f"{waiting.time:%H:%M:%S}"
                    )
                due = Due(waiting.order.joined(due.order), due.time, waiting.requests + due.requests)
            self._due = due
            self._changed.notify()

    def take(self, timeout: float) -> Due | None:
        with self._changed:
            if not self._changed.wait_for(lambda: self._due, timeout):
                return None
        time.sleep(_TOGETHER)
        with self._changed:
            due, self._due = self._due, None
        return due


class Clock:
    """Compares the wall clock with the monotonic one, and says when a time cannot be trusted."""

    def __init__(self) -> None:
        self._offset = time.time() - time.monotonic()
        self._steps, self._untold = 0, 0.0
        self._lock = threading.Lock()

    def steps(self) -> int:
        with self._lock:
            offset = time.time() - time.monotonic()
            step, self._offset = offset - self._offset, offset
            if abs(step) > _STEP:
                log.warning("The clock was set by %+.0f s", step)
                self._steps, self._untold = self._steps + 1, self._untold + step
            return self._steps

    def doubt(self, now: datetime, previous: datetime | None) -> str | None:
        self.steps()
        step, self._untold = self._untold, 0.0
        if now < _EARLIEST:
            return f"the clock says {now:%Y-%m-%d}, which cannot be. Give the box a time server"
        if previous and now < previous - timedelta(seconds=_STEP):
            return f"the clock is behind the last cycle, of {previous:%Y-%m-%d %H:%M:%S}"
        return f"the clock was set by {step:+.0f} s since the last cycle" if abs(step) > 60 else None


@dataclass(frozen=True)
class Lasting:
    """What outlives a reload of the site file, and the replacement of a damaged store."""

    agenda: Agenda = field(default_factory=Agenda)
    clock: Clock = field(default_factory=Clock)
    # Cycles wait here while the store cannot be written.
    unstored: deque[tuple[Cycle, Due]] = field(default_factory=lambda: deque(maxlen=1000))


class _Onward(BaseTrigger):
    """Never looks back: after a leap from 1970, APScheduler would list millions of missed runs."""

    def __init__(self, trigger: BaseTrigger) -> None:
        self._trigger = trigger
        self.fired = _ORIGIN

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime | None:  # pyright: ignore[reportIncompatibleMethodOverride]
        self.fired = previous_fire_time or self.fired
        return self._trigger.get_next_fire_time(None, now + timedelta(milliseconds=1))


def every(seconds: float) -> BaseTrigger:
    return IntervalTrigger(seconds=seconds, start_date=_ORIGIN, timezone=UTC)  # pyright: ignore[reportArgumentType]


def is_open(table: CycleTable, moment: datetime) -> bool:
    now = moment.time()
    return not table.windows or any(
        start <= now < end if start < end else not end <= now < start for start, end in table.windows
    )


class Schedule:
    def __init__(self, settings: Settings, agenda: Agenda, clock: Clock) -> None:
        self._settings, self._agenda, self._clock = settings, agenda, clock
        self._steps = clock.steps()
        self._scheduler = BackgroundScheduler(
            timezone=UTC,
            executors={"default": ThreadPoolExecutor(2), "chores": ThreadPoolExecutor(3)},
            job_defaults={"coalesce": True, "max_instances": 1, "misfire_grace_time": None},
        )
        self._triggers: list[tuple[CycleTable, BaseTrigger]] = []
        for table in settings.file.cycle:
            plain = every(table.every) if table.every else cron_trigger(table.cron or "")
            trigger = _Onward(plain)
            self._scheduler.add_job(
                partial(self._fall_due, table, trigger), trigger, name=table.id or "cycle"
            )
            self._triggers.append((table, plain))

    def add_chore(self, name: str, chore: Callable[[], object], trigger: BaseTrigger) -> None:
        self._scheduler.add_job(chore, _Onward(trigger), name=name, executor="chores")

    def start(self, *, at_once: bool) -> None:
        """`at_once` opens with a cycle of the groups that run on an interval."""
        now = datetime.now(UTC)
        for table in self._settings.file.cycle if at_once else ():
            if table.every and is_open(table, now):
                self._agenda.add(Due(order_of(self._settings, table), now))
        self._scheduler.start()

    def stop(self) -> None:
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)

    def follow_the_clock(self) -> None:
        """After a step back, every job would otherwise wait for its old time to come again."""
        if (steps := self._clock.steps()) != self._steps:
            self._steps, now = steps, datetime.now(UTC)
            for job in self._scheduler.get_jobs():
                job.modify(next_run_time=min(job.next_run_time, job.trigger.get_next_fire_time(None, now)))

    def next_cycle(self, after: datetime) -> datetime | None:
        """The first that is due after a moment, within its windows."""
        times = []
        for table, trigger in self._triggers:
            moment: datetime | None = after
            for _ in range(3000):
                moment = trigger.get_next_fire_time(None, moment + timedelta(milliseconds=1))
                if moment is None or is_open(table, moment):
                    break
                moment = moment.replace(second=59, microsecond=998_000)  # windows open on the minute
            times += [moment] if moment else []
        return min(times, default=None)

    def _fall_due(self, table: CycleTable, trigger: _Onward) -> None:
        now = datetime.now(UTC)
        due = trigger.fired if abs(now - trigger.fired) < timedelta(seconds=30) else now
        if is_open(table, due):
            self._agenda.add(Due(order_of(self._settings, table), due))
