"""A network: nodes with three components each, and observations between them, in arrays."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

NONE = -1  # in place of a node that an observation does not have

# The components of a set-up node. Those of a point are east, north and height.
ORIENTATION, SCALE, REFRACTION = range(3)


class Kind(IntEnum):
    """What was observed. Angles run clockwise, and bearings from north."""

    DIRECTION = 0
    ANGLE = 1  # from the backsight to the target
    AZIMUTH = 2
    ZENITH = 3
    SLOPE_DISTANCE = 4
    LEVEL_DISTANCE = 5
    HEIGHT_DIFFERENCE = 6
    VECTOR_EAST = 7
    VECTOR_NORTH = 8
    VECTOR_HEIGHT = 9
    EAST = 10
    NORTH = 11
    HEIGHT = 12
    SCALE_PRIOR = 13  # what is known of a set-up's distance scale, less one
    REFRACTION_PRIOR = 14  # and of its refraction coefficient


def kinds(*members: Kind) -> np.ndarray:
    """A table that says for each kind whether it is one of these: `table[observations.kind]`."""
    return np.isin(np.arange(len(Kind)), members)


HORIZONTAL_ANGLES = kinds(Kind.DIRECTION, Kind.ANGLE, Kind.AZIMUTH)
ANGULAR = HORIZONTAL_ANGLES | kinds(Kind.ZENITH)
DISTANCES = kinds(Kind.SLOPE_DISTANCE, Kind.LEVEL_DISTANCE)
_HEIGHT_ONLY = kinds(Kind.HEIGHT_DIFFERENCE, Kind.VECTOR_HEIGHT, Kind.HEIGHT)
NEEDS_HEIGHT = _HEIGHT_ONLY | kinds(Kind.ZENITH, Kind.SLOPE_DISTANCE)
NEEDS_PLAN = ~(_HEIGHT_ONLY | kinds(Kind.SCALE_PRIOR, Kind.REFRACTION_PRIOR))


@dataclass(frozen=True)
class Correlated:
    """Groups of observations that are correlated within a group, all of one size."""

    rows: np.ndarray  # (groups, size)
    correlation: np.ndarray  # (groups, size, size)


@dataclass(frozen=True)
class Observations:
    """One row for each scalar observation."""

    kind: np.ndarray
    station: np.ndarray
    target: np.ndarray
    backsight: np.ndarray
    setup: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    rise: np.ndarray  # target height less instrument height
    correlated: tuple[Correlated, ...] = ()

    @classmethod
    def of(
        cls,
        kind: ArrayLike,
        value: ArrayLike,
        sigma: ArrayLike,
        *,
        station: ArrayLike = NONE,
        target: ArrayLike = NONE,
        backsight: ArrayLike = NONE,
        setup: ArrayLike = NONE,
        rise: ArrayLike = 0.0,
    ) -> "Observations":
        """Rows from columns, which are broadcast against each other."""
        columns = (kind, station, target, backsight, setup, value, sigma, rise)
        shape = np.broadcast_shapes(*map(np.shape, columns))
        whole, real = np.empty((5, *shape), int), np.empty((3, *shape))
        for index, column in enumerate(columns):
            (whole if index < 5 else real)[index % 5] = column
        return cls._from([*whole.reshape(5, -1), *real.reshape(3, -1)])

    @classmethod
    def joined(cls, parts: "list[Observations]") -> "Observations":
        starts = np.cumsum([0, *map(len, parts)])
        groups = tuple(
            Correlated(batch.rows + start, batch.correlation)
            for part, start in zip(parts, starts, strict=False)
            for batch in part.correlated
        )
        columns = zip(*(part._columns() for part in parts), strict=True)
        return cls._from([np.concatenate(column) for column in columns], groups)

    @classmethod
    def _from(cls, columns: list[np.ndarray], correlated: tuple[Correlated, ...] = ()) -> "Observations":
        kind, station, target, backsight, setup, value, sigma, rise = columns
        return cls(kind, station, target, backsight, setup, value, sigma, rise, correlated)

    def __len__(self) -> int:
        return len(self.kind)

    def _columns(self) -> tuple[np.ndarray, ...]:
        nodes = (self.station, self.target, self.backsight, self.setup)
        return (self.kind, *nodes, self.value, self.sigma, self.rise)

    def take(self, rows: np.ndarray) -> "Observations":
        """These rows, in this order. A group keeps the correlations among the rows that stay."""
        renumbered = np.full(len(self), NONE)
        renumbered[rows] = np.arange(len(rows))
        groups = []
        for batch in self.correlated:
            members = renumbered[batch.rows]
            stay = members != NONE
            whole = stay.all(axis=1)
            if whole.any():
                groups.append(Correlated(members[whole], batch.correlation[whole]))
            for group in np.flatnonzero(~whole & (stay.sum(axis=1) > 1)):
                kept = stay[group]
                correlation = batch.correlation[group][np.ix_(kept, kept)]
                groups.append(Correlated(members[group, kept][None], correlation[None]))
        return self._from([column[rows] for column in self._columns()], tuple(groups))


@dataclass(frozen=True)
class Network:
    """The points come first among the nodes, then the set-ups.

    Where the observations and the fixed components leave the network free, the datum makes the
    corrections to `values`, squared and weighted by `datum`, as small as possible.
    """

    point_names: tuple[str, ...]
    values: np.ndarray  # (nodes, 3) given or approximate; NaN where there is none
    free: np.ndarray  # (nodes, 3) whether the component is an unknown
    datum: np.ndarray  # (nodes, 3)
    observations: Observations

    def names_of(self, nodes: np.ndarray) -> list[str]:
        return [self.point_names[node] for node in nodes if 0 <= node < len(self.point_names)]
