"""One cycle's sights, levels and GNSS fixes as a free network, and its adjustment."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .errors import JobError
from .estimate import fully_known
from .network.intersections import fit_rigid, from_plane, to_plane
from .network.model import (
    ANGULAR,
    NEEDS_HEIGHT,
    NEEDS_PLAN,
    NONE,
    ORIENTATION,
    REFRACTION,
    SCALE,
    Correlated,
    Kind,
    Network,
    Observations,
)
from .network.quality import assess
from .network.solver import Solution, solve
from .network.starting import starting_values
from .reduction import Sights
from .rounds import Fix, Levelled, Miss, Status
from .units import MM

# Stations rarely agree as well as their sigmas say, so only a plain contradiction is a blunder.
_BLUNDER_SIGMAS = 6.0
_SMALLEST_BLUNDER = 3.0 * MM
_MOST_SNOOPS = 4
_POLAR = np.array([Kind.DIRECTION, Kind.ZENITH, Kind.SLOPE_DISTANCE])


@dataclass(frozen=True)
class Setup:
    """A round's sights with their weights."""

    sights: Sights
    factors: np.ndarray  # variances of direction, zenith and distance against the stated ones
    air_sigmas: np.ndarray  # how far scale and refraction may be off; 0 holds one fixed

    @property
    def sigmas(self) -> np.ndarray:
        return np.hypot(self.sights.stated * np.sqrt(self.factors), self.sights.doubt)


@dataclass(frozen=True)
class CycleNetwork:
    """The nodes are the site's marks, then any other points, then a set-up for each round."""

    marks: tuple[str, ...]
    setups: tuple[Setup, ...]
    levels: tuple[Levelled, ...] = ()
    fixes: tuple[Fix, ...] = ()

    @cached_property
    def index(self) -> dict[str, int]:
        names = [*self.marks, *(setup.sights.station.name for setup in self.setups)]
        names += [name for level in self.levels for name in level[:2]]
        return {name: node for node, name in enumerate(dict.fromkeys(names))}

    @cached_property
    def targets(self) -> list[np.ndarray]:
        return [np.array([self.index[name] for name in one.sights.targets], int) for one in self.setups]

    @cached_property
    def stations(self) -> list[int]:
        return [self.index[setup.sights.station.name] for setup in self.setups]

    def setup_node(self, number: int) -> int:
        return len(self.index) + number

    @cached_property
    def observations(self) -> Observations:
        parts = []
        for number, setup in enumerate(self.setups):
            node, sights = self.setup_node(number), setup.sights
            parts.append(
                Observations.of(
                    _POLAR, sights.values, setup.sigmas, station=self.stations[number],
                    target=self.targets[number][:, None], setup=node, rise=sights.rise[:, None],
                )
            )  # fmt: skip
            estimated = setup.air_sigmas > 0
            priors = np.array([Kind.SCALE_PRIOR, Kind.REFRACTION_PRIOR])[estimated]
            parts.append(Observations.of(priors, 0, setup.air_sigmas[estimated], setup=node))
        if self.levels:
            starts, ends, rises, sigmas = zip(*self.levels, strict=True)
            starts, ends = ([self.index[name] for name in names] for names in (starts, ends))
            parts.append(Observations.of(Kind.HEIGHT_DIFFERENCE, rises, sigmas, station=starts, target=ends))
        if self.fixes:
            parts.append(self._fix_observations())
        return Observations.joined(parts)

    def _fix_observations(self) -> Observations:
        names, positions, covariances = zip(*self.fixes, strict=True)
        sigma = np.sqrt(np.einsum("gii->gi", covariances))
        target = [[self.index[name]] for name in names]
        rows = Observations.of(Kind.EAST + np.arange(3), positions, sigma, target=target)
        correlation = np.array(covariances) / sigma[:, :, None] / sigma[:, None, :]
        return replace(rows, correlated=(Correlated(np.arange(len(rows)).reshape(-1, 3), correlation),))

    def network(self, observations: Observations, values: np.ndarray) -> Network:
        free = np.zeros((len(values) + 1, 3), bool)
        kind = observations.kind
        for end in (observations.station, observations.target):
            free[end[NEEDS_PLAN[kind]], :2] = free[end[NEEDS_HEIGHT[kind]], 2] = True
        shown_by = {ORIENTATION: Kind.DIRECTION, SCALE: Kind.SCALE_PRIOR, REFRACTION: Kind.REFRACTION_PRIOR}
        for component, needed in shown_by.items():
            free[observations.setup[kind == needed], component] = True
        datum = np.zeros(values.shape)
        datum[: len(self.index)] = 1  # any datum will do, since the references set the real one
        return Network(tuple(self.index), values, free[:-1], datum, observations)

    def start(self, known: np.ndarray, trusted: np.ndarray) -> np.ndarray:
        """Stations from a rigid fit on the trusted marks, and targets from their stations."""
        values = np.full((self.setup_node(len(self.setups)), 3), np.nan)
        values[: len(known)], values[len(self.index) :] = known, 0
        last = values.copy()
        trusted = np.append(trusted, np.zeros(len(values) - len(trusted), bool))
        for number, setup in enumerate(self.setups):
            targets, offsets = self.targets[number], setup.sights.offsets()
            placed = fully_known(last[targets])
            used = placed & trusted[targets] if (placed & trusted[targets]).sum() > 1 else placed
            if not used.any():
                continue
            turn, shift = fit_rigid(to_plane(offsets[used]), to_plane(last[targets[used]]))
            height = np.mean(last[targets[used], 2] - offsets[used, 2])
            values[self.stations[number]] = shift.imag, shift.real, height
            values[targets] = from_plane(to_plane(offsets) * turn + shift, offsets[:, 2] + height)
            values[self.setup_node(number), ORIENTATION] = np.angle(turn)
        network = self.network(self.observations, values)
        return starting_values(network) if np.isnan(values[network.free]).any() else values


def adjust_cycle(
    cycle: CycleNetwork, known: np.ndarray, trusted: np.ndarray
) -> tuple[Solution, list[tuple[str, Miss]]]:
    """The free solution, and by station the sights that contradicted the others."""
    values, observations = cycle.start(known, trusted), cycle.observations
    stranded = np.append(np.isnan(values[:, 2]), False)
    if (lost := stranded[observations.station] | stranded[observations.target]).any():
        observations = _some_left(observations, ~lost, "No sight could be placed")
    solution = solve(cycle.network(observations, values))
    rejected: list[tuple[str, Miss]] = []
    names = [*cycle.index, "GNSS"]
    for _ in range(_MOST_SNOOPS):
        if not (blunders := _blunders(solution)):
            break
        keep = np.ones(len(observations), bool)
        for row, size in blunders:
            at_target = observations.target == observations.target[row]
            # Of two stations that disagree, either may be right.
            if len(np.unique(observations.station[at_target])) > 2:
                at_target &= observations.station == observations.station[row]
            keep &= ~at_target
            reason = f"the stations disagree about it by {size / MM:.1f} mm"
            miss = Miss(names[observations.target[row]], Status.REJECTED, reason)
            rejected += [(names[one], miss) for one in np.unique(observations.station[at_target])]
        observations = _some_left(observations, keep, "All observations contradict each other")
        solution = solve(cycle.network(observations, values))
    return solution, rejected


def _some_left(observations: Observations, keep: np.ndarray, otherwise: str) -> Observations:
    if (observations.target[keep] == NONE).all():
        raise JobError(f"{otherwise}. Check the readings, and the names of their points.")
    return observations.take(np.flatnonzero(keep))


def _blunders(solution: Solution) -> list[tuple[int, float]]:
    """The worst row of each target that stands out, with the size of its error in metres."""
    observations = solution.network.observations
    if solution.chi_square < _BLUNDER_SIGMAS**2:
        return []
    quality = assess(solution)
    size = np.nan_to_num(np.abs(quality.standardized))
    per_metre = np.linalg.norm(solution.linearised.by_target, axis=1)
    error = np.abs(solution.residuals) / np.maximum(quality.redundancy, 1e-9)
    error /= np.where(ANGULAR[observations.kind], per_metre, 1)
    size[(error < _SMALLEST_BLUNDER) | (observations.target == NONE)] = 0
    # A large blunder smears into its neighbours, so only those near the worst go in one pass.
    rows = np.flatnonzero(size > max(_BLUNDER_SIGMAS, 0.7 * size.max()))
    rows = rows[np.argsort(-size[rows])]
    rows = rows[np.unique(observations.target[rows], return_index=True)[1]]
    return [(int(row), float(error[row])) for row in rows]
