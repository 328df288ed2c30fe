"""The observation equations of a tower survey (Shekhovtsov 2018, with his errors corrected).

A place is `north + 1j * east`, so that its angle is a bearing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..network.equations import Linearised
from ..network.intersections import to_plane
from ..units import wrap
from .book import Seen

_STEP = 1e-5
ANGLES = (Seen.DIRECTION, Seen.LEFT, Seen.RIGHT, Seen.SUBTENDED, Seen.ZENITH, Seen.REFERENCE)


@dataclass(frozen=True)
class Constants:
    """By row."""

    bearing: np.ndarray  # of a PRIOR, the component that it holds
    point: np.ndarray  # (rows, 3)
    corner: np.ndarray  # its bearing from the first corner; NaN for the centre
    next_corner: np.ndarray
    taper: np.ndarray


@dataclass(frozen=True)
class _Scene:
    nodes: np.ndarray  # (..., rows, 4, 3): the centre; the station; radius and rotation; the zeros
    given: Constants

    @cached_property
    def centre(self) -> np.ndarray:
        return to_plane(self.nodes[..., 0, :])

    @cached_property
    def station(self) -> np.ndarray:
        return to_plane(self.nodes[..., 1, :])

    @property
    def radius(self) -> np.ndarray:
        return self.nodes[..., 2, 0]

    @property
    def zero(self) -> np.ndarray:
        return self.nodes[..., 3, 0]

    def corner_at(self, bearing: np.ndarray) -> np.ndarray:
        spoke = self.radius * np.exp(1j * (self.nodes[..., 2, 1] + np.nan_to_num(bearing)))
        return self.centre + np.where(np.isnan(bearing), 0, spoke)

    @cached_property
    def aimed(self) -> np.ndarray:
        return self.corner_at(self.given.corner)

    @cached_property
    def reach(self) -> np.ndarray:
        return np.maximum(np.abs(self.aimed - self.station), 1e-9)

    @property
    def near(self) -> np.ndarray:
        return self.reach - self.radius * np.isnan(self.given.corner)

    @property
    def half_angle(self) -> np.ndarray:
        return np.arcsin(np.clip(self.radius / self.reach, -0.9999, 0.9999))

    @property
    def direction(self) -> np.ndarray:
        return np.angle(self.aimed - self.station) - self.zero

    def along(self, offset: np.ndarray) -> np.ndarray:
        return np.real(offset * np.exp(-1j * self.given.bearing))

    def surface(self) -> np.ndarray:
        above = np.nan_to_num(self.given.point[:, 2] - self.nodes[..., 0, 2])
        return (
            np.abs(self.station + to_plane(self.given.point) - self.centre)
            + self.given.taper * above
            - self.radius
        )

    def side(self) -> np.ndarray:
        edge = self.corner_at(self.given.next_corner) - self.aimed
        return np.abs(np.imag((self.station - self.aimed) * edge.conj())) / np.maximum(np.abs(edge), 1e-9)


# A measured point is an offset from its station, so that the station's own error carries through.
_FORMULAS: dict[Seen, Callable[[_Scene], np.ndarray]] = {
    Seen.SURFACE: _Scene.surface,
    Seen.FACE: lambda at: at.along(at.centre - at.station - to_plane(at.given.point)),
    Seen.COMPONENT: lambda at: at.along(at.aimed - at.station - to_plane(at.given.point)),
    Seen.DIRECTION: lambda at: at.direction,
    Seen.LEFT: lambda at: at.direction - at.half_angle,
    Seen.RIGHT: lambda at: at.direction + at.half_angle,
    Seen.SUBTENDED: lambda at: 2 * at.half_angle,
    Seen.ZENITH: lambda at: np.arctan2(at.near, at.nodes[..., 0, 2] - at.nodes[..., 1, 2]),
    Seen.RANGE: lambda at: at.near,
    Seen.TANGENT: lambda at: at.reach * np.cos(at.half_angle),
    Seen.HALF_CHORD: lambda at: at.radius * np.cos(at.half_angle),
    Seen.WIDTH: lambda at: 2 * at.near * np.tan(at.half_angle),
    Seen.PERIMETER: lambda at: 2 * np.pi * at.radius,
    Seen.SIDE: _Scene.side,
    Seen.OFFSET: lambda at: at.along(at.aimed - at.station),  # the lowest centre stands for the station
    Seen.FROM_PLUMB: lambda at: at.along(at.aimed - at.station) - at.zero,
    Seen.REFERENCE: lambda at: at.given.bearing - at.zero,
    Seen.PRIOR: lambda at: np.sum(at.nodes[..., 0, :] * np.eye(3)[at.given.bearing.astype(int)], axis=-1),
}


class TowerFormulas:
    """The derivatives are central differences, so a new method is one more line above."""

    def __init__(self, seen: list[Seen], observed: np.ndarray, nodes: np.ndarray, given: Constants) -> None:
        self.others, self._nodes, self._observed = nodes[:, 1:], nodes, observed
        self._is_angle = np.isin(seen, ANGLES)
        rows = {kind: np.flatnonzero(np.equal(seen, kind)) for kind in set(seen)}
        self._groups = [
            (_FORMULAS[kind], some, Constants(*(column[some] for column in vars(given).values())))
            for kind, some in rows.items()
        ]

    def _misclosure(self, nodes: np.ndarray) -> np.ndarray:
        misclosure = np.tile(self._observed, (*nodes.shape[:-3], 1))
        for formula, rows, given in self._groups:
            misclosure[..., rows] -= formula(_Scene(nodes[..., rows, :, :], given))
        return misclosure

    def misclosure(self, values: np.ndarray) -> np.ndarray:
        return self._wrapped(self._misclosure(np.concatenate([values, np.zeros((1, 3))])[self._nodes]))

    def _wrapped(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._is_angle, wrap(values), values)

    def at(self, values: np.ndarray) -> Linearised:
        nodes = np.concatenate([values, np.zeros((1, 3))])[self._nodes]
        steps = _STEP * np.eye(12).reshape(12, 4, 3)
        lower, upper = self._misclosure(nodes + np.stack([-steps, steps])[:, :, None])
        derivatives = self._wrapped(lower - upper).T / (2 * _STEP)
        return Linearised(self.misclosure(values), derivatives[:, :3], derivatives[:, 3:])
