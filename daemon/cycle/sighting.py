"""Measures one round: every target in both faces, with second chances, and no wrong prism."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ...drivers.geocom import codes
from ...drivers.geocom.station import Aim, NotFoundError, TotalStation
from ...processing.faces import face_means
from ...processing.pose import Pose, turning_order
from ...processing.rounds import Miss, Reading, Status
from ...processing.site import Point, Target
from ...processing.units import DEGREE, MM
from .orienting import search_pose
from .plan import Plan

_SAME_PRISM = 0.02  # two readings this close are of one prism
_NEARER_SHARE = 0.35  # a reading this much nearer to another prism than to its own is that one
_WIDEST_SEARCH = 8 * DEGREE
_SCOUTS = 3  # other prisms tried, before a lack of references is blamed on the circle

Progress = Callable[[str, int, int], None]  # the point, pointings done, pointings planned


@dataclass
class _Sought:
    point: Point
    readings: list[Reading] = field(default_factory=list)
    earlier: list[Reading] = field(default_factory=list)  # while it is measured again
    failure: Miss | None = None  # of the latest attempt that failed
    crowded: bool = False  # other prisms get in the way
    has_left: bool = False  # it is not back where it stood before a jump

    def sound(self, face: int | None = None) -> list[Reading]:
        return [one for one in self.readings if not one.flaw and face in (None, 1 + (one.zenith > math.pi))]

    def discard(self, flaw: str) -> None:
        self.readings = [one if one.flaw else one._replace(flaw=flaw) for one in self.readings]


class Sighting:
    """Face I runs through the references and then the rest, and face II runs back.

    So the references open and close the round, and every mean belongs to its middle.
    """

    def __init__(
        self, instrument: TotalStation, plan: Plan, progress: Progress | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:  # fmt: skip
        self._instrument, self._plan, self._progress, self._clock = (instrument, plan, progress, clock)
        self._started, self._pose, self._pointings = clock(), plan.pose, 0
        self._sought = {point.name: _Sought(point) for point in plan.anchors + plan.others}
        self._prisms = np.array([plan.expected[name] for name in plan.prisms]).reshape(-1, 3)
        self._is_foggy = self._is_complete = False
        self.is_blind = False  # no prism bore out the pose

    def run(self, *, overdue: Counter[str] | None = None, may_search: bool = True) -> None:
        """`overdue` counts the rounds that had no time for a point. The longest waiting come first."""
        plan, order = self._plan, self._plan.order
        anchors = self._ordered(plan.anchors, None)
        if not self._find_pose(anchors, may_search):
            return
        waited, others = overdue or Counter[str](), list[_Sought]()
        for rounds in sorted({waited[point.name] for point in plan.others}, reverse=True):
            others += self._ordered(
                [one for one in plan.others if waited[one.name] == rounds], others or anchors
            )
        for number in range(order.sets):
            if number and not self._has_time(2 * len(anchors) + order.faces * len(others)):
                break
            for one in anchors if number else ():
                self._sight(one, 1)
            for done, one in enumerate(others):
                if not self._has_time(order.faces + done * (order.faces - 1) + len(anchors)):
                    break
                if number or not one.sound():
                    self._sight(one, 1)
            for one in reversed(anchors + others if order.faces == 2 else anchors):
                if len(one.sound(1)) > len(one.sound(2)):
                    self._sight(one, 2)
        self._second_chances(anchors + others)
        self._is_complete = True

    def result(self, fault: str | None) -> tuple[tuple[Reading, ...], tuple[Miss, ...]]:
        """A round that a fault cut short keeps even what it saw in one face only."""
        self._join_attempts()
        readings = (reading for one in self._sought.values() for reading in one.readings)
        skipped = f"not reached: {fault}" if fault else "skipped: the cycle's time budget ran out"
        return tuple(sorted(readings, key=lambda reading: reading.seconds)), tuple(
            one.failure or Miss(name, Status.MISSED, skipped, tried=False)
            for name, one in self._sought.items()
            if not (self._has_faces(one) if self._is_complete else one.sound())
        )

    def found(self) -> tuple[Pose, dict[str, np.ndarray]] | None:
        """The station's pose and each prism's position, good enough to aim by."""
        seen = [one for one in self._sought.values() if self._has_faces(one)]
        positions = {one.point.name: self._position(one, one.sound()[0]) for one in seen}
        return (self._pose, positions) if seen and not self.is_blind else None

    def _has_faces(self, one: _Sought) -> bool:
        return bool(one.sound(1) and (one.sound(2) or self._plan.order.faces == 1))

    def _has_time(self, pointings: int) -> bool:
        budget, spent = self._plan.order.budget, self._clock() - self._started
        return budget is None or spent * (1 + pointings / max(self._pointings, 1)) <= budget

    def _expected(self, sought: list[_Sought]) -> np.ndarray:
        return np.array([self._plan.expected[one.point.name] for one in sought]).reshape(-1, 3)

    def _ordered(self, points: list[Point] | tuple[Point, ...], after: list[_Sought] | None) -> list[_Sought]:
        """Prisms, then surfaces, since the change between the two takes several calls."""
        ordered: list[_Sought] = []
        for target in (Target.PRISM, Target.SURFACE):
            if group := [self._sought[point.name] for point in points if point.target == target]:
                start = self._pose.sights(self._expected((ordered or after or group)[-1:]))[0]
                ordered += [
                    group[row] for row in turning_order(self._pose.sights(self._expected(group)), start)
                ]
        return ordered

    def _find_pose(self, anchors: list[_Sought], may_search: bool) -> bool:
        """Opens the round on the references. False if there is no telling where to aim."""
        plan = self._plan
        scouts = [self._sought[point.name] for point in plan.others if point.target == Target.PRISM]
        if plan.is_oriented and (
            self._open(anchors) or self._open(scouts[:: max(len(scouts) // _SCOUTS, 1)][:_SCOUTS])
        ):
            return True
        self.is_blind = True
        if (may_search and not self._is_foggy) or not plan.is_oriented:  # noqa: SIM102
            if pose := search_pose(self._instrument, plan):
                self._pose, self.is_blind = pose, False
                for one in self._sought.values():
                    one.discard("aimed before the orientation was found")
                self._open(anchors)
                return True
        self._judge_all()
        for name, one in self._sought.items() if not plan.is_oriented else ():
            one.failure = Miss(name, Status.MISSED, "the search found no pattern of known prisms")
        return plan.is_oriented

    def _open(self, sought: list[_Sought]) -> bool:
        for one in sought:
            self._sight(one, 1, judged=False)
        found = [one for one in self._sought.values() if one.sound()]
        sights = np.array([_values(one, one.sound()[0]) for one in found]).reshape(-1, 3)
        if not (pose := self._pose.confirmed(sights, self._expected(found), self._plan.largest_jump / 2)):
            return False
        self._pose = pose
        self._judge_all()
        return True

    def _judge_all(self) -> None:
        for one in self._sought.values():
            if one.sound() and (wrong := self._why_wrong(one, one.sound()[0])):
                self._refuse(one, wrong)

    def _refuse(self, one: _Sought, wrong: str) -> None:
        one.discard(wrong)
        one.failure, one.crowded = Miss(one.point.name, Status.WRONG_TARGET, wrong), True

    def _aim(self, one: _Sought, face: int, *, widely: bool) -> Aim:
        is_surface = one.point.target == Target.SURFACE
        place = self._plan.expected[one.point.name]
        if not (is_surface or one.has_left) and (one.crowded or not widely):
            place = self._plan.left.get(one.point.name, place)
        direction, zenith, distance = self._pose.sights(np.array([place]))[0]
        if one.sound(1) and not is_surface:
            direction, zenith = one.sound(1)[-1][1:3]
        if face == 2:
            direction, zenith = direction + math.pi, math.tau - zenith
        aim = Aim(direction, zenith, is_surface)
        if one.crowded and not is_surface:
            return replace(aim, narrow=True, window=(0.1 * DEGREE,) * 2)
        if widely and not one.sound() and not is_surface:  # it may have jumped out of view
            window = min(max(2 * self._plan.largest_jump / distance, DEGREE), _WIDEST_SEARCH)
            return replace(aim, window=(window, window))
        return aim

    def _sight(self, one: _Sought, face: int, *, judged: bool = True, widely: bool = False) -> None:
        name = one.point.name
        if self._progress:
            self._progress(
                name, self._pointings, len(self._sought) * self._plan.order.faces * self._plan.order.sets
            )
        self._pointings += 1
        try:
            pointing = self._instrument.point(self._aim(one, face, widely=widely))
        except NotFoundError as error:
            if not (one.failure and one.failure.status == Status.WRONG_TARGET):
                one.failure = Miss(name, Status.MISSED, str(error))
            one.crowded |= error.code == codes.MULTIPLE_TARGETS
            self._is_foggy |= error.code == codes.BAD_ENVIRONMENT
            return
        seconds = round(self._clock() - self._started, 3)
        reading = Reading(name, *pointing[:3], seconds, pointing.ppm, pointing.constant, flaw=pointing.flaw)
        if pointing.flaw:
            one.failure = Miss(name, Status.REJECTED, pointing.flaw)
        elif judged and (wrong := self._why_wrong(one, reading)):
            reading = reading._replace(flaw=wrong)
            one.failure, one.crowded = Miss(name, Status.WRONG_TARGET, wrong), True
        one.readings.append(reading)

    def _position(self, one: _Sought, reading: Reading) -> np.ndarray:
        return self._pose.positions(np.array([_values(one, reading)]))[0]

    def _why_wrong(self, one: _Sought, reading: Reading) -> str | None:
        """Anything within the largest jump is followed, unless it is where another prism stands."""
        position = self._position(one, reading)
        miss = float(np.linalg.norm(position - self._plan.expected[one.point.name]))
        if one.point.target == Target.PRISM:
            apart = np.linalg.norm(self._prisms - position, axis=1)
            if apart.min() < _NEARER_SHARE * miss:
                return f"the instrument caught {self._plan.prisms[np.argmin(apart)]} in its place"
        if miss > self._plan.largest_jump:
            return f"what was found lies {miss / MM:.0f} mm from its last position"
        return None

    def _second_chances(self, sought: list[_Sought]) -> None:
        """A pair of faces more for whatever was missed, or does not agree with itself."""
        self._refuse_twins()
        doubtful = self._disagreeing()
        again = [
            one for one in sought if one.point.name in doubtful or (one.failure and not self._has_faces(one))
        ]
        again = [one for count, one in enumerate(again, 1) if self._has_time(2 * count)]
        for one in again:
            one.earlier, one.readings = one.readings, []
            self._sight(one, 1, widely=True)
            if one.crowded and not one.sound() and one.point.name in self._plan.left:
                one.has_left = True
                self._sight(one, 1, widely=True)
        for one in again[::-1]:
            if one.sound(1) and (self._plan.order.faces == 2 or one.point in self._plan.anchors):
                self._sight(one, 2)
        self._join_attempts()
        self._refuse_twins()

    def _join_attempts(self) -> None:
        for one in self._sought.values():
            flaw = "measured again" if self._has_faces(one) else None
            one.readings[:0] = [old._replace(flaw=old.flaw or flaw) for old in one.earlier]
            one.earlier = []

    def _disagreeing(self) -> set[str]:
        seen = [
            one for one in self._sought.values() if len(one.sound()) > 1 and one.point.target == Target.PRISM
        ]
        if not seen:
            return set()
        table = np.array([(row, *reading[1:5]) for row, one in enumerate(seen) for reading in one.sound()])
        means = face_means(
            table[:, 0].astype(int), table[:, 1:4], table[:, 4], self._plan.station.sigmas(table[:, 3])
        )
        dropped = means.pointings < [len(one.sound()) for one in seen]
        return {seen[row].point.name for row in np.flatnonzero(dropped | means.disagreement.any(axis=1))}

    def _refuse_twins(self) -> None:
        """Where two names gave one prism, as when both moved and one is hidden, the nearer keeps it."""
        seen = [one for one in self._sought.values() if one.sound() and one.point.target == Target.PRISM]
        found = self._pose.positions(np.array([one.sound()[0][1:4] for one in seen]).reshape(-1, 3))
        misses = np.linalg.norm(found - self._expected(seen), axis=1)
        for row in np.flatnonzero(misses > 2 * _SAME_PRISM):
            twins = (np.linalg.norm(found - found[row], axis=1) < _SAME_PRISM) & (misses < misses[row] - 1e-3)
            if twins.any():
                self._refuse(
                    seen[row], f"the instrument caught {seen[np.argmax(twins)].point.name} in its place"
                )


def _values(one: _Sought, reading: Reading) -> tuple[float, float, float]:
    distance = reading.distance + one.point.constant - (reading.instrument_constant or 0)
    return reading.direction, reading.zenith, distance
