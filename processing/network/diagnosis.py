"""Faults of a survey's geometry that leave it solvable, but meaningless."""

from collections.abc import Iterator

import numpy as np

from .intersections import resection_strength, to_plane
from .model import NEEDS_PLAN, NONE, Kind, Network, Observations
from .rank import nodes_moved_by
from .sightlines import Sightlines
from .solver import Solution

ON_DANGER_CIRCLE = 2e-4
NEAR_DANGER_CIRCLE = 2e-2
_MOST_STARTS = 20


def resections(network: Network, values: np.ndarray) -> Iterator[tuple[int, float]]:
    """Each station that only its own horizontal angles hold, with its strength."""
    observations, nodes = network.observations, len(values)
    kind, places = observations.kind, to_plane(values)
    turned = (kind == Kind.DIRECTION) | (kind == Kind.ANGLE)
    resected = np.zeros(nodes + 1, bool)
    resected[observations.station[turned]] = True
    resected[observations.station[NEEDS_PLAN[kind] & ~turned]] = False
    resected[observations.target[NEEDS_PLAN[kind]]] = resected[observations.backsight] = False
    stations = np.flatnonzero(resected[:-1] & network.free[:, 0])
    if not len(stations):
        return
    lines = Sightlines(observations, nodes)
    for station in stations:
        fans = lines.fans_at(int(station))
        seen = {target: value for target, value in fans[0].items() if not np.isnan(places[target])}
        if len(fans) == 1 and len(seen) >= 3:
            yield int(station), resection_strength(places[[*seen]], np.array([*seen.values()]))


def connected_parts(observations: Observations, nodes: int) -> np.ndarray:
    """For each node, the lowest node that observations join it to."""
    starts = np.tile(observations.station, 2)
    ends = np.concatenate([observations.target, observations.backsight])
    joined = (starts != NONE) & (ends != NONE)
    starts, ends = starts[joined], ends[joined]
    part = np.arange(nodes)
    while (part[starts] != part[ends]).any():
        lowest = np.minimum(part[starts], part[ends])
        np.minimum.at(part, np.concatenate([part[starts], part[ends]]), np.tile(lowest, 2))
        while (part[part] != part).any():
            part = part[part]
    return part


def floating_parts(solution: Solution) -> list[np.ndarray]:
    """The connected parts that the datum holds, each as its points."""
    if not solution.defect:
        return []
    points = len(solution.network.point_names)
    part = connected_parts(solution.network.observations, len(solution.values))[:points]
    moving = nodes_moved_by(solution.motions)[:points]
    return [np.flatnonzero(part == label) for label in np.unique(part[moving])]


def hinged_components(solution: Solution, active: np.ndarray) -> np.ndarray:
    """Components that can move against the largest rigid piece of their part of the network.

    A datum on every point would hide such a hinge, and give them small sigmas.
    """
    hinged, observations = np.zeros(active.shape, bool), solution.network.observations
    for points in floating_parts(solution):
        present = active[points]
        motions = solution.motions[points][present]
        motions = motions / np.abs(motions).max()
        whole = _motions_of_the_whole(solution.values[points])[present]
        fixed = ~solution.network.free[points][present]
        if not (loose := _off_the_fit(whole, motions, fixed, np.ones(len(motions)), 100)).any():
            continue
        # A distant piece has the leverage to pass for the whole, so the fit also starts at each station.
        stations = np.intersect1d(observations.station, points)
        for station in stations[:: len(stations) // _MOST_STARTS + 1]:
            near = np.isin(points, [station, *observations.target[observations.station == station]])
            weight = np.where(near[np.nonzero(present)[0]], 1, 1e-9)
            loose = min(loose, _off_the_fit(whole, motions, fixed, weight, 3), key=np.count_nonzero)
        point, axis = np.nonzero(present)
        hinged[points[point], axis] = loose
    return hinged


def _off_the_fit(
    whole: np.ndarray, motions: np.ndarray, fixed: np.ndarray, weight: np.ndarray, rounds: int
) -> np.ndarray:
    off = np.zeros(len(motions), bool)
    for _ in range(rounds):  # reweighting toward the least absolute misfit finds the majority
        root = np.sqrt(weight * np.where(fixed, 1e6, 1))[:, None]
        fit = np.linalg.lstsq(whole * root, motions * root, rcond=1e-12)[0]
        misfit = np.linalg.norm(motions - whole @ fit, axis=1)
        if not (off := misfit > 1e-4).any():
            break
        weight = 1 / np.maximum(misfit, 1e-7)
    return off & ~fixed


def _motions_of_the_whole(positions: np.ndarray) -> np.ndarray:
    """Three shifts, three turns and the scale."""
    centred = positions - np.median(positions, axis=0)
    centred /= max(np.abs(centred).max(), 1e-9)
    shifts = np.broadcast_to(np.eye(3), (len(centred), 3, 3))
    turns = np.cross(np.eye(3), centred[:, None, :]).swapaxes(1, 2)
    # Plan and height scale apart, for heights that are levelled and a plan without distances.
    scales = centred[:, :, None] * np.array([[1, 0], [1, 0], [0, 1]])
    return np.concatenate([shifts, turns, scales], axis=2)
