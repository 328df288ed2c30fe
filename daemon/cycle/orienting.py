"""Finds the circle's zero when it is unknown: at a first start, or after a service."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...drivers.geocom.station import Aim, NotFoundError, Pointing, TotalStation
from ...processing.pose import Pose
from ...processing.units import DEGREE, wrap
from .plan import Plan

_SCAN_WINDOW = (12 * DEGREE, 3 * DEGREE)
_SCAN_STEP = 8 * DEGREE
_MOST_FINDS = 12
_MOST_GUESSES = 4  # of which known prism a find is

log = logging.getLogger(__name__)


def search_pose(instrument: TotalStation, plan: Plan) -> Pose | None:
    """Finds any prism, guesses from its range and height which it is, and tries the references."""
    known = plan.pose.sights(np.array([plan.expected[name] for name in plan.prisms]))
    tried: list[float] = []
    for count, find in enumerate(_finds(instrument, plan), 1):
        unlike = np.hypot(known[:, 2] - find.distance, (known[:, 1] - find.zenith) * find.distance)
        for guess in np.argsort(unlike)[:_MOST_GUESSES]:
            orientation = plan.pose.orientation + known[guess, 0] - find.direction
            is_new = all(abs(wrap(orientation - earlier)) > 0.2 * DEGREE for earlier in tried)
            if unlike[guess] < 2 * plan.largest_jump and is_new:
                tried.append(orientation)
                if pose := _borne_out(instrument, plan, replace(plan.pose, orientation=orientation)):
                    log.info(
                        "%s: found its orientation, %.3f°",
                        plan.station.name,
                        pose.orientation % math.tau / DEGREE,
                    )
                    return pose
        if count == _MOST_FINDS:
            break
    return None


def sweep(instrument: TotalStation) -> Iterator[Pointing]:
    """Each prism that PowerSearch meets in one turn; nothing, if the instrument lacks it."""
    turned, last = 0.0, None
    while True:
        try:
            find = instrument.search_next()
        except NotFoundError:
            return
        if find is None:
            return
        if find.zenith > math.pi:
            find = find._replace(direction=find.direction + math.pi, zenith=math.tau - find.zenith)
        if last is not None:
            step = (find.direction - last.direction) % math.tau
            is_same = abs(wrap(step)) < 1e-4 and abs(find.zenith - last.zenith) < 1e-4
            turned += math.tau if is_same else step if step < math.tau - 0.01 else 1e-3
        if turned > math.tau - 1e-4:
            return
        last = find
        yield find


def _finds(instrument: TotalStation, plan: Plan) -> Iterator[Pointing]:
    swept = False
    for find in sweep(instrument):
        swept = True
        yield find
    # Without PowerSearch, the aiming itself scans the circle at the height of a reference.
    anchors = plan.pose.sights(np.array([plan.expected[point.name] for point in plan.anchors]))
    for zenith in [] if swept else anchors[:2, 1]:
        for direction in np.arange(0, math.tau, _SCAN_STEP):
            try:
                yield instrument.point(Aim(direction, zenith, window=_SCAN_WINDOW))
            except NotFoundError:
                continue


def _borne_out(instrument: TotalStation, plan: Plan, pose: Pose) -> Pose | None:
    positions = np.array([plan.expected[point.name] for point in plan.anchors])
    found: dict[int, tuple[float, ...]] = {}
    for number, (direction, zenith, _) in enumerate(pose.sights(positions)):
        try:
            found[number] = instrument.point(Aim(direction, zenith, window=(3 * DEGREE, 3 * DEGREE)))[:3]
        except NotFoundError:
            continue
        if len(found) > 1 and (fit := pose.confirmed(np.array([*found.values()]), positions[[*found]], 0.3)):
            return None if fit is pose else fit
    return None
