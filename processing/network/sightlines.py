"""The observations regrouped for finding starting values: by line, and by set of directions."""

import numpy as np

from ..units import wrap
from .model import Kind, Observations


def group_median(group: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """Each group's middle value, NaN left out; a median shrugs off the odd blunder."""
    known = ~np.isnan(values)
    group, values = group[known], values[known]
    counts = np.bincount(group, minlength=groups)
    ordered = values[np.lexsort((values, group))]
    present = counts > 0
    median = np.full(groups, np.nan)
    median[present] = ordered[(np.cumsum(counts) - counts + (counts - 1) // 2)[present]]
    return median


def group_median_angle(group: np.ndarray, angles: np.ndarray, groups: int) -> np.ndarray:
    known = ~np.isnan(angles)
    group, angles = group[known], angles[known]
    sine, cosine = (np.bincount(group, part(angles), groups) for part in (np.sin, np.cos))
    mean = np.arctan2(sine, cosine)
    return mean + group_median(group, wrap(angles - mean[group]), groups)


class Sightlines:
    """A line joins two points and runs from the lower node number to the higher.

    A ray is a direction along a line, and belongs to a fan with one unknown orientation: a set-up
    (numbered as its node), the two arms of an angle, or all azimuths together.
    """

    def __init__(self, observations: Observations, nodes: int) -> None:
        self.observations = observations
        kind, station, target = observations.kind, observations.station, observations.target
        angles = np.flatnonzero(kind == Kind.ANGLE)
        starts = np.concatenate([station, station[angles]])
        ends = np.concatenate([target, observations.backsight[angles]])
        keys = (np.minimum(starts, ends) + 1) * (nodes + 1) + np.maximum(starts, ends) + 1
        keys, line = np.unique(keys, return_inverse=True)
        self.start, self.end = keys // (nodes + 1) - 1, keys % (nodes + 1) - 1
        self.line = line[: len(kind)]  # of each observation
        self.sense = np.where(station < target, 1.0, -1.0)

        self.north_fan = nodes
        self.fans = nodes + 1 + len(angles)
        fan = np.where(kind == Kind.DIRECTION, observations.setup, -1)
        fan[kind == Kind.AZIMUTH] = self.north_fan
        fan[angles] = np.arange(nodes + 1, self.fans)
        fan = np.concatenate([fan, fan[angles]])
        rays = np.flatnonzero(fan >= 0)
        self.ray_fan, self.ray_line = fan[rays], line[rays]
        self.ray_station, self.ray_target = starts[rays], ends[rays]
        self.ray_value = np.concatenate([observations.value, np.zeros(len(angles))])[rays]
        self.ray_along_line = self.ray_value + np.pi * (self.ray_station > self.ray_target)

    def by_line(self, kind: Kind, values: np.ndarray) -> np.ndarray:
        """For each line, the median of `values` over its observations of one kind."""
        rows = self.observations.kind == kind
        if not rows.any():
            return np.full(len(self.start), np.nan)
        return group_median(self.line[rows], values[rows], len(self.start))

    def fans_at(self, station: int) -> list[dict[int, float]]:
        """A station's directions by target, with fans that share a target merged."""
        fans: dict[int, dict[int, float]] = {}
        for ray in np.flatnonzero((self.ray_station == station) & (self.ray_fan != self.north_fan)):
            fans.setdefault(self.ray_fan[ray], {})[int(self.ray_target[ray])] = self.ray_value[ray]
        merged: list[dict[int, float]] = []
        for fan in fans.values():
            for other in [other for other in merged if other.keys() & fan.keys()]:
                common = next(iter(other.keys() & fan.keys()))
                turn = fan[common] - other[common]
                fan.update({target: value + turn for target, value in other.items()})
                merged.remove(other)
            merged.append(fan)
        return merged
