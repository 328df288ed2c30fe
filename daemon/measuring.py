"""Takes each cycle that falls due, measures it, and hands its rounds on."""

import threading
from datetime import UTC, datetime

from ..config.settings import Settings
from ..drivers.trace import Trace
from ..processing.memory import Memory
from ..processing.quantities import QUANTITIES
from ..processing.rounds import Cycle, Round
from .alarms.model import Alarm
from .cycle.field import Field
from .cycle.plan import Order
from .outputs.delivery import Delivery
from .schedule import Clock

_MOST_SECOND_LOOKS = 5


class Measurer:
    def __init__(
        self, settings: Settings, delivery: Delivery, stop: threading.Event, clock: Clock,
        previous: datetime | None, trace: Trace | None = None, node: str | None = None,
    ) -> None:  # fmt: skip
        self.field = Field(settings, stop, delivery.read_inbox, trace, node)
        self._clock, self._previous, self._gnss = clock, previous, None
        if settings.file.gnss and settings.file.gnss.topic and delivery.inbox and not node:
            from ..drivers.gnss import GnssFeed

            self._gnss = GnssFeed(settings, delivery.inbox.under, delivery.inbox)

    def measure(self, order: Order, memory: Memory, time: datetime | None = None) -> Cycle:
        """`time` is for a cycle that other boxes share; any other takes that of its start."""
        now = datetime.now(UTC)
        now = now.replace(microsecond=now.microsecond // 1000 * 1000)
        doubt, self._previous = self._clock.doubt(now, self._previous), now
        rounds: list[Round] = self.field.measure(order, memory, now)
        if self._gnss and (fixes := self._gnss.round(now)):
            rounds.append(fixes)
        return Cycle(time or now, tuple(rounds), doubt)


def second_look(settings: Settings, suspects: list[Alarm], after: Order) -> Order | None:
    """The cycle that would confirm these suspects at once, or clear them."""
    site = settings.site
    points: set[str] = set()
    rules = {rule.id: QUANTITIES[rule.quantity].subjects for rule in settings.file.alarm}
    suspects = [one for one in suspects if one.rule in rules or one.rule == "reference_moved"]
    for alarm in suspects:
        kind = rules.get(alarm.rule, "points")
        points |= {alarm.subject} if kind == "points" else set()
        for pair in site.pairs if kind == "distances" else ():
            points |= {pair.start, pair.end} if pair.name == alarm.subject else set()
        for tower in site.towers if kind in ("towers", "sections") else ():
            if alarm.subject == tower.name or alarm.subject.startswith(f"{tower.name}:"):
                points |= {*tower.foundation, *(name for one in tower.sections for name in one.all_points)}
    if not suspects or after.second_looks >= _MOST_SECOND_LOOKS:
        return None
    return Order(frozenset(points), after.sets, deadline=after.deadline, second_looks=after.second_looks + 1)
