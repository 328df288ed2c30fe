"""Teaches a site its targets, from the instrument itself."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from ..config.editing import replace_file
from ..config.measuring import StationTable
from ..config.points import points_text
from ..config.settings import Settings
from ..drivers.geocom.station import Aim, NotFoundError, Pointing, TotalStation
from ..processing.errors import InputError, JobError
from ..processing.memory import Memory
from ..processing.site import Point, Role, Target
from ..processing.units import PPM
from .cycle.orienting import sweep
from .cycle.plan import Order, plan_round
from .cycle.sighting import Sighting

_SAME_SPOT = 0.1


class Lesson:
    """Each point is saved as soon as it is taught."""

    def __init__(
        self,
        settings: Settings,
        table: StationTable,
        instrument: TotalStation,
        memory: Memory,
        *,
        afresh: bool,
    ) -> None:
        self._instrument, self._path = instrument, settings.folder / settings.file.site.points
        if self._path.suffix.lower() == ".xlsx":
            raise InputError(
                f"{self._path}: learn writes CSV. Save the points as CSV, and name that file under [site]."
            )
        self.points = [] if afresh else list(settings.points)
        self._has_saved, self._taught = False, set[str]()
        instrument.prepare()
        bare = settings.file.model_copy(update={"tower": (), "structure": (), "distance": ()})
        plan = plan_round(
            Settings(settings.path, bare, tuple(self.points)),
            table,
            Memory() if afresh else memory,
            Order(frozenset(), faces=1),
        )
        self._pose = plan.pose
        if len(plan.anchors) > 1:  # new points must join the frame of the old
            sighting = Sighting(instrument, replace(plan, others=()))
            sighting.run()
            if not (found := sighting.found()):
                raise JobError(
                    f"{table.id} finds none of the points in {self._path.name}, "
                    "so new ones cannot join them. "
                    "Clear the sights, or start the file anew with --afresh."
                )
            self._pose = found[0]

    def free_name(self, role: Role = Role.MONITORED) -> str:
        taken = {point.name for point in self.points}
        return next(
            name
            for number in count(1)
            if (name := f"{'R' if role == Role.REFERENCE else 'P'}{number}") not in taken
        )

    def teach(self, name: str, role: Role, constant: float, target: Target) -> Point:
        """At whatever the telescope is aimed at. A name from an earlier lesson is taught anew."""
        try:
            pointing = self._instrument.measure_as_aimed(reflectorless=target == Target.SURFACE)
        except NotFoundError as error:
            raise JobError(f"{name}: {error}. Aim again.") from None
        point = Point(name, role, self._position(pointing, constant, target), constant, target)
        if (twin := self._near(point)) and twin.name != name:
            raise JobError(f"That is {twin.name}, which is known already. Aim at another.")
        if name in self._taught and not twin:
            raise JobError(f"{name} has just been given to another target. Type another id.")
        self._taught.add(name)
        self._save(point)
        return point

    def sweep(self, constant: float) -> Iterator[Point]:
        """Every prism that PowerSearch finds and that is not known yet."""
        finds = list(sweep(self._instrument))
        if not finds:
            raise JobError(
                "PowerSearch found nothing, or the instrument lacks it. Teach the points by aiming."
            )
        for find in finds:
            point = Point(
                self.free_name(), Role.MONITORED, self._position(find, constant, Target.PRISM), constant
            )
            if not self._near(point):
                self._save(point)
                yield point

    def make_references(self, names: tuple[str, ...]) -> None:
        for point in [point for point in self.points if point.name in names]:
            self._save(replace(point, role=Role.REFERENCE))

    def _position(self, pointing: Pointing, constant: float, target: Target) -> tuple[float, float, float]:
        pointings = [pointing]
        try:  # the other face takes the axis errors out
            other = Aim(pointing.direction + math.pi, math.tau - pointing.zenith, target == Target.SURFACE)
            pointings.append(self._instrument.point(other))
        except NotFoundError:
            pass
        sights = [
            (*one[:2], (one.distance - (one.constant or 0)) / (1 + one.ppm * PPM) + constant)
            for one in pointings
        ]
        positions = self._pose.positions(np.array(sights))
        agree = np.linalg.norm(positions - positions[0], axis=1) < _SAME_SPOT
        east, north, height = positions[agree].mean(axis=0).tolist()
        return east, north, height

    def _near(self, point: Point) -> Point | None:
        return next(
            (one for one in self.points if math.dist(one.position, point.position) < _SAME_SPOT), None
        )

    def _save(self, point: Point) -> None:
        names = [one.name for one in self.points]
        if point.name in names:
            self.points[names.index(point.name)] = point
        else:
            self.points.append(point)
        if self._path.exists() and not self._has_saved:  # it may hold columns that we do not write
            copies = (self._path.with_name(f"{self._path.name}.{number}.bak") for number in count(1))
            shutil.copyfile(self._path, next(copy for copy in copies if not copy.exists()))
        replace_file(self._path, points_text(self.points))
        self._has_saved = True
