"""What one station is to measure in one cycle, and where it expects to find it."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...config.measuring import CycleTable, StationTable
from ...config.settings import Settings, matching
from ...processing.memory import Memory
from ...processing.pose import Pose
from ...processing.rounds import Vector
from ...processing.site import Point, Role, Station, Target
from ...processing.units import MM

_LEAST_DEADLINE = 120.0


@dataclass(frozen=True)
class Order:
    """A cycle that is asked for. The references are always part of it."""

    points: frozenset[str] | None = None  # none for all
    sets: int = 1
    faces: int = 2
    budget: float | None = None  # seconds
    deadline: float | None = None  # seconds after which the epoch waits for no station
    second_looks: int = 0  # how many cycles in a row have been asked for to confirm a suspect

    def joined(self, other: "Order") -> "Order":
        """One cycle that does for both."""
        return Order(
            None if self.points is None or other.points is None else self.points | other.points,
            max(self.sets, other.sets),
            max(self.faces, other.faces),
            self.budget and other.budget and self.budget + other.budget,
            self.deadline and other.deadline and self.deadline + other.deadline,
            min(self.second_looks, other.second_looks),
        )


@dataclass(frozen=True)
class Plan:
    station: Station
    order: Order
    pose: Pose
    is_oriented: bool
    anchors: tuple[Point, ...]  # measured first and last, and what the pose is fitted on
    others: tuple[Point, ...]
    expected: dict[str, np.ndarray]  # of every point of the site
    prisms: tuple[str, ...]  # all that the aiming could catch
    largest_jump: float
    left: dict[str, Vector]  # where prisms stood before a jump; they are looked for there first


def order_of(settings: Settings, table: CycleTable) -> Order:
    points = None if table.points == ("*",) else frozenset(matching(table.points, settings.point_names))
    # Where other stations wait for it, a station gets one interval at most.
    is_shared = len(settings.file.station) > 1 and table.every
    deadline = table.deadline or (max(table.every or 0, _LEAST_DEADLINE) if is_shared else None)
    return Order(points, table.sets, table.faces, table.budget, deadline)


def full_order(settings: Settings) -> Order:
    """Every point, as thoroughly as any of the site's cycles measures it."""
    orders = [order_of(settings, table) for table in settings.file.cycle]
    whole = [order for order in orders if order.points is None]
    return whole[0] if len(whole) == 1 else reduce(Order.joined, orders, Order())


def plan_round(settings: Settings, table: StationTable, memory: Memory, order: Order) -> Plan:
    site = settings.site
    memory = memory.for_site(site)
    # A reflectorless aim stays where it was taught, or it would wander over the surface.
    count = len(site.marks)
    positions = np.where(site.is_surface[:, None], site.given, memory.positions(site)[:count])
    history, station = memory.stations.get(table.id), site.station(table.id)
    orientation = (
        station.orientation if history is None or history.orientation is None else history.orientation
    )
    points = settings.points_of(table)
    prisms = [point for point in points if point.target == Target.PRISM]
    anchors = [point for point in prisms if point.role == Role.REFERENCE]
    # A station that sees too few references is held by the prisms that it shares.
    anchors = anchors if len(anchors) >= 2 else [*anchors, *_spread(prisms, anchors)]
    is_free = not any(point.role == Role.REFERENCE for point in anchors[1:2])
    asked = [point for point in points if is_free or order.points is None or point.name in order.points]
    pose = Pose(
        positions[site.index[table.id]], orientation or 0.0, Pose.droop_of(site.curvature, site.refraction_k)
    )
    return Plan(
        station, order, pose, orientation is not None, tuple(anchors),
        tuple(point for point in asked if point not in anchors),
        dict(zip(site.marks, positions, strict=True)),
        tuple(point.name for point in site.points if point.target == Target.PRISM),
        table.largest_jump_mm * MM, memory.left,
    )  # fmt: skip


def _spread(prisms: list[Point], taken: list[Point]) -> list[Point]:
    rest = [point for point in prisms if point not in taken]
    return rest[:: max(len(rest) // 4, 1)][:4]
