"""All that one epoch hands to the next. Its size does not grow with the history."""

import math
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from enum import StrEnum
from typing import TypeVar

import numpy as np

from .deformation.baseline import Baseline
from .deformation.noise import Recall, StationHistory
from .deformation.references import Watch
from .deformation.trend import Series
from .rounds import Vector
from .site import Site

_JUMP, _ANOTHER_PLACE = 0.05, 0.1  # metres

ByMark = TypeVar("ByMark", Baseline, Watch, Recall, Series)


class ActKind(StrEnum):
    NEW = "new"  # displacements start again from zero
    CARRY = "carry"  # the series goes on from where it was
    WITHHOLD = "withhold"  # the baseline was lost: no displacements until someone takes a new one


@dataclass(frozen=True)
class Act:
    """An operator's change to the baseline. It applies to the cycles after `time`."""

    kind: ActKind
    time: datetime
    points: tuple[str, ...]  # none means the whole site
    reason: str
    by: str
    held_from: datetime | None = None  # the epoch whose displacements a carry goes on from


@dataclass(frozen=True)
class RunningMean:
    """The mean of the first few values of something, such as an inclinometer's zero."""

    mean: Vector = (0.0, 0.0, 0.0)
    count: int = 0

    def added(self, value: np.ndarray, most: int) -> "RunningMean":
        if self.count >= most:
            return self
        mean = self.mean + (value - self.mean) / (self.count + 1)
        return RunningMean(tuple(mean.tolist()), self.count + 1)


@dataclass(frozen=True)
class Memory:
    """The site's marks come first in `marks`; those that have left the site keep their rows."""

    epoch: int = 0
    marks: tuple[str, ...] = ()
    latest: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    given: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # by the files, at the last epoch
    baseline: Baseline = field(default_factory=lambda: Baseline.blank(0))
    watch: Watch = field(default_factory=lambda: Watch.blank(0))
    recall: Recall = field(default_factory=lambda: Recall.blank(0))
    series: Series = field(default_factory=lambda: Series.blank(0))
    left: dict[str, Vector] = field(default_factory=dict)  # where those that jumped stood before
    weather_known: bool = False  # whether the baseline's scale is the true one
    withheld: bool = False
    stations: dict[str, StationHistory] = field(default_factory=dict)
    tower_days: dict[str, Series] = field(default_factory=dict)
    antennas: dict[str, RunningMean] = field(default_factory=dict)  # GNSS fix less prism
    inclinometers: dict[str, RunningMean] = field(default_factory=dict)

    def for_site(self, site: Site) -> "Memory":
        is_same = self.marks[: len(site.marks)] == site.marks
        if is_same and np.array_equal(self.given, site.given, equal_nan=True):
            return self
        memory = self._rearranged(tuple(dict.fromkeys(site.marks + self.marks)), forget=())
        # A mark that the files now put somewhere else is looked for there.
        for name, before in zip(self.marks, self.given, strict=False):
            if name in site.index and math.dist(before, site.given[site.index[name]]) > _ANOTHER_PLACE:
                memory.latest[site.index[name]] = np.nan
        left = {
            name: at
            for name, at in self.left.items()
            if not np.isnan(memory.latest[memory.marks.index(name), 0])
        }
        return replace(memory, given=site.given, left=left)

    def positions(self, site: Site) -> np.ndarray:
        """Where each mark was last found; until then, where the files put it."""
        positions = self.latest.copy()
        own = positions[: len(site.marks)]
        np.copyto(own, site.given, where=np.isnan(own))
        return positions

    def found_at(self, positions: np.ndarray) -> "Memory":
        """A jump may be a stray reflector caught while the prism was hidden, so its old place is kept."""
        left = dict(self.left)
        for row in np.flatnonzero(np.linalg.norm(positions - self.latest, axis=1) > _JUMP):
            name, (east, north, height) = self.marks[row], self.latest[row].tolist()
            if math.dist(left.setdefault(name, (east, north, height)), positions[row]) < _JUMP:
                del left[name]
        return replace(self, latest=np.where(np.isnan(positions), self.latest, positions), left=left)

    def after(self, act: Act, held: dict[str, tuple[np.ndarray, np.ndarray]]) -> "Memory":
        """`held` has the displacement and covariance that each carried point goes on from."""
        if act.kind == ActKind.WITHHOLD:
            return replace(self, withheld=True)
        if not act.points:
            stations = {name: replace(one, first_orientation=None) for name, one in self.stations.items()}
            fresh = Memory(self.epoch, stations=stations)._rearranged(self.marks, forget=())
            return replace(fresh, latest=self.latest, given=self.given)
        memory = self._rearranged(self.marks, forget=act.points)
        stations = {
            name: replace(one, first_orientation=None) if name in act.points else one
            for name, one in self.stations.items()
        }
        for name in held.keys() & set(self.marks):
            mark, baseline = self.marks.index(name), memory.baseline
            baseline.held[mark], baseline.held_covariance[mark] = held[name]
            baseline.former[mark] = (self.baseline.origins - self.baseline.remounted)[mark]
        antennas, inclinometers = (
            {name: mean for name, mean in means.items() if name not in act.points}
            for means in (self.antennas, self.inclinometers)
        )
        left = {name: at for name, at in self.left.items() if name not in act.points}
        return replace(
            memory,
            latest=self.latest,
            left=left,
            stations=stations,
            antennas=antennas,
            inclinometers=inclinometers,
        )

    def _rearranged(self, marks: tuple[str, ...], forget: tuple[str, ...]) -> "Memory":
        was = {name: row for row, name in enumerate(self.marks) if name not in forget}
        rows = np.array([row for row, name in enumerate(marks) if name in was], int)
        sources = np.array([was[name] for name in marks if name in was], int)

        def moved(old: ByMark, blank: ByMark) -> ByMark:
            for name in (one.name for one in fields(old) if one.name != "edges"):
                getattr(blank, name)[rows] = getattr(old, name)[sources]
            return blank

        count = len(marks)
        latest = np.full((count, 3), np.nan)
        latest[rows] = self.latest[sources]
        no_samples = np.full((count, *self.baseline.samples.shape[1:]), np.nan)
        return replace(
            self,
            marks=marks,
            latest=latest,
            baseline=moved(self.baseline, replace(Baseline.blank(count), samples=no_samples)),
            watch=moved(self.watch, Watch.blank(count)),
            recall=moved(self.recall, Recall.blank(count)),
            series=moved(self.series, Series.blank(count, self.series.edges)),
        )
