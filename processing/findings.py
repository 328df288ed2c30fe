"""Reduces, adjusts and places one cycle, and learns from it."""

from dataclasses import dataclass, replace

import numpy as np

from .covariance import Covariance
from .deformation.movement import Movement
from .deformation.noise import StationHistory, without_prior
from .deformation.placing import FEWEST_QUASI_STABLE, Placed, padded, place
from .deformation.references import watched
from .errors import JobError
from .estimate import Estimate
from .memory import Memory, RunningMean
from .monitoring_network import CycleNetwork, Setup, adjust_cycle
from .network.model import ORIENTATION
from .network.rank import nodes_moved_by
from .network.solver import Solution
from .reduction import Sights, reduce_round
from .rounds import Cycle, Fix, Miss, Round, Status
from .site import Site, Target

# A placement is linear, so a larger shift than this has the cycle solved again from a better start.
_LINEAR_SHIFT = 0.02
_SAME_PLACE = 0.02  # metres


@dataclass(frozen=True)
class Findings:
    network: CycleNetwork
    movement: Movement
    misses: list[tuple[str, Miss]]  # by station
    solution: Solution | None = None
    placed: Placed | None = None
    failure: str | None = None  # why there is no solution, though something was measured


@dataclass(frozen=True)
class _Views:
    """For each mark, its shortest sight in this cycle."""

    setup: np.ndarray  # -1 where it has none
    axes: np.ndarray
    factors: np.ndarray
    lasting_factors: np.ndarray


def examine(site: Site, memory: Memory, cycle: Cycle) -> tuple[Findings, Memory]:
    stations = frozenset(one.station for one in cycle.rounds)
    reduced = [
        reduce_round(site, one, stations, memory.stations.get(one.station, StationHistory()).axis_errors)
        for one in cycle.rounds
    ]
    misses = [(one.station.name, miss) for one in reduced for miss in one.misses]
    before, memory = memory, _before_adjusting(site, memory, reduced)
    network = cycle_network(site, memory, cycle, reduced)
    earlier = memory.positions(site)
    if not (network.setups or network.levels or network.fixes):
        return Findings(network, _nothing_found(memory, earlier), misses), memory

    may_hold = padded(site.may_hold_datum, len(memory.marks))
    known = np.where(
        may_hold[:, None] & ~np.isnan(memory.baseline.position), memory.baseline.position, earlier
    )

    def adjusted_on(trusted: np.ndarray) -> tuple[Solution, list[tuple[str, Miss]], _Views, Placed]:
        solution, contradicted = adjust_cycle(network, known, trusted)
        views = _views(network, memory, solution)
        own = memory.baseline.covariance(views.axes, views.lasting_factors)
        placed = place(
            solution, memory.baseline, own, memory.watch, may_hold, site.given,
            scale_unknown=not memory.weather_known,
        )  # fmt: skip
        return solution, contradicted, views, placed

    try:
        solution, contradicted, views, placed = adjusted_on(may_hold & ~memory.watch.moved)
        if placed.shift > _LINEAR_SHIFT:
            holders = np.isin(np.arange(len(may_hold)), placed.holders)
            solution, contradicted, views, placed = adjusted_on(holders)
    except (JobError, np.linalg.LinAlgError) as error:
        return failed(site, memory, cycle, str(error)), memory
    if caught := _caught_in_place_of(site, before, placed):
        rounds = tuple(_without(one, caught) for one in cycle.rounds)
        if rounds != cycle.rounds:
            return examine(site, before, replace(cycle, rounds=rounds))
    movement, memory = _settle(site, memory, earlier, solution, placed, views)
    findings = Findings(network, movement, misses + contradicted, solution, placed)
    return findings, _learn(site, memory, cycle, findings, views)


def _caught_in_place_of(site: Site, memory: Memory, placed: Placed) -> dict[str, str]:
    """Prisms found far from their last place and on another's. An imported round was not checked for it."""
    count = len(site.points)
    found, last = placed.values[:count], memory.latest[:count]
    is_prism = ~site.is_surface[:count] & ~nodes_moved_by(placed.loose)[:count]
    caught = {}
    for row in np.flatnonzero(is_prism & (np.linalg.norm(found - last, axis=1) > 5 * _SAME_PLACE)):
        for other in np.flatnonzero(is_prism & (np.linalg.norm(last - found[row], axis=1) < _SAME_PLACE)):
            caught[memory.marks[row]] = memory.marks[other]
    return caught


def _without(round_: Round, caught: dict[str, str]) -> Round:
    names = caught.keys() & {one.point for one in (*round_.readings, *round_.coordinates)}
    misses = (
        Miss(name, Status.WRONG_TARGET, f"the instrument caught {caught[name]} in its place")
        for name in sorted(names)
    )
    return replace(
        round_,
        readings=tuple(one for one in round_.readings if one.point not in names),
        coordinates=tuple(one for one in round_.coordinates if one.point not in names),
        misses=(*round_.misses, *misses),
    )


def failed(site: Site, memory: Memory, cycle: Cycle, failure: str) -> Findings:
    misses = [(one.station, miss) for one in cycle.rounds for miss in one.misses]
    misses += [
        (one.station, Miss(seen.point, Status.REJECTED, "the adjustment failed"))
        for one in cycle.rounds
        for seen in (*one.readings, *one.coordinates, *one.fixes)
    ]
    movement = _nothing_found(memory, memory.positions(site))
    return Findings(CycleNetwork(memory.marks, ()), movement, misses, failure=failure)


def _has_weather(sights: Sights) -> bool:
    return bool(sights.round.weather and sights.round.weather.measured)


def _before_adjusting(site: Site, memory: Memory, reduced: list[Sights]) -> Memory:
    stations = dict(memory.stations)
    for sights in reduced:
        if sights.faces and sights.station.name in site.index:
            history = stations.get(sights.station.name, StationHistory())
            if sights.faces.axis_errors is not None:
                history = replace(history, axis_errors=sights.faces.axis_errors)
            stations[sights.station.name] = history.with_faces(sights.faces.scatter)
    weather_known = memory.weather_known
    if not memory.baseline.used[:, 0].any():
        weather_known = all(_has_weather(one) for one in reduced if one.targets)
    return replace(memory, stations=stations, weather_known=weather_known)


def cycle_network(site: Site, memory: Memory, cycle: Cycle, reduced: list[Sights]) -> CycleNetwork:
    setups = []
    for sights in reduced:
        if sights.targets:
            history = memory.stations.get(sights.station.name, StationHistory())
            air = history.air_sigmas(sights.station, memory.weather_known and _has_weather(sights))
            setups.append(Setup(sights, history.factors(), air))
    levels = tuple(level for one in cycle.rounds for level in one.levels)
    fixes = (_at_the_mark(site, memory, fix) for one in cycle.rounds for fix in one.fixes)
    return CycleNetwork(memory.marks, tuple(setups), levels, tuple(filter(None, fixes)))


def _at_the_mark(site: Site, memory: Memory, fix: Fix) -> Fix | None:
    """An antenna beside a prism joins the adjustment once its offset has been learned."""
    if site.index.get(fix.point, len(site.points)) >= len(site.points):
        return None
    if site.points[site.index[fix.point]].target == Target.MARK:
        return fix
    offset = memory.antennas.get(fix.point, RunningMean())
    if offset.count < site.baseline_epochs:
        return None
    covariance = np.array(fix.covariance) * (1 + 1 / offset.count)
    return Fix(fix.point, np.subtract(fix.position, offset.mean).tolist(), covariance.tolist())


def _views(network: CycleNetwork, memory: Memory, solution: Solution) -> _Views:
    nodes = len(solution.values)
    shortest, setup, along = (np.full(nodes, np.inf), np.full(nodes, -1), np.tile([0.0, 1, 0], (nodes, 1)))
    for number, targets in enumerate(network.targets):
        offsets = solution.values[targets] - solution.values[network.stations[number]]
        lengths = np.maximum(np.linalg.norm(offsets, axis=1), 1e-9)
        nearer = (lengths < shortest[targets]) & (np.hypot(*offsets.T[:2]) > 1e-6)
        targets = targets[nearer]
        shortest[targets], setup[targets] = lengths[nearer], number
        along[targets] = (offsets / lengths[:, None])[nearer]
    east, north, up = along[: len(memory.marks)].T
    level = np.hypot(east, north)
    axes = [
        [north / level, -east / level, 0 * up],
        [-up * east / level, -up * north / level, level],
        [east, north, up],
    ]
    histories = [memory.stations.get(one.sights.station.name, StationHistory()) for one in network.setups]
    factors = np.array([*(one.factors for one in network.setups), np.ones(3)])
    lasting = np.array([*(one.factors(lasting=True) for one in histories), np.ones(3)])
    setup = setup[: len(memory.marks)]
    return _Views(setup, np.array(axes).transpose(2, 0, 1), factors[setup], lasting[setup])


def _nothing_found(memory: Memory, earlier: np.ndarray) -> Movement:
    marks = len(memory.marks)
    empty = np.zeros((marks, 3, 0))
    none = Covariance(np.zeros((marks, 3, 3)), empty, empty)
    axes = np.broadcast_to(np.eye(3), (marks, 3, 3))
    mounts = memory.baseline.origins, memory.baseline.remounted
    return Movement(earlier * np.nan, np.zeros(marks, bool), empty, *mounts, earlier, none, none, axes)


def _settle(
    site: Site, memory: Memory, earlier: np.ndarray, solution: Solution, placed: Placed, views: _Views
) -> tuple[Movement, Memory]:
    """The movement, after this epoch has had its say in any baseline that is still open."""
    marks, nodes = len(memory.marks), len(placed.values)
    unplaced = nodes_moved_by(placed.loose)
    # A lone reference cannot be tested, and the rest could turn about it.
    if unplaced[: len(site.points)].any() and not placed.verdict.stability.stable.rank:
        unplaced[placed.placement.nodes] |= len(placed.fitted_to_file) == 0
    if not site.is_reference.any() and len(placed.holders) < FEWEST_QUASI_STABLE:
        unplaced[:] = True
    of_position = placed.placement.carry(solution.covariance)
    both = placed.placement.carry(placed.anchors.covariance)
    positions = np.where(unplaced[:, None], np.nan, placed.values)[:marks]

    baseline, baseline_own = memory.baseline, placed.baseline_own[:marks]
    if baseline.wants(positions).any():
        # A mark that is sampled along with the references shares their errors; a later one cannot.
        holders = placed.holders
        together = 2 * baseline.wants(positions)[holders].any(axis=1).sum() > len(holders)
        own = solution.covariance.own if together else of_position.blocks
        baseline = baseline.sampled(
            memory.epoch, positions, own[:marks], both.blocks[:marks],
            views.factors, site.baseline_epochs,
        )  # fmt: skip
        baseline_own = baseline.covariance(views.axes, views.lasting_factors)
    more = (baseline_own - placed.baseline_own[:marks]) + baseline.held_covariance
    more[placed.placement.nodes] = baseline.held_covariance[placed.placement.nodes]
    movement = Movement(
        placed.values,
        unplaced,
        placed.loose,
        padded(baseline.origins[: 0 if memory.withheld else marks], nodes, np.nan),
        padded(baseline.remounted, nodes),
        padded(earlier, nodes, np.nan),
        of_position,
        replace(both, own=both.own + padded(more, nodes)),
        padded(views.axes, nodes),
    )
    misfit = Estimate(positions - memory.baseline.position, movement.displacement_covariance.blocks[:marks])
    watch = watched(memory.watch, placed.verdict, misfit, np.asarray(memory.baseline.complete.any(axis=1)))
    return movement, replace(memory.found_at(positions), baseline=baseline, watch=watch)


def _learn(site: Site, memory: Memory, cycle: Cycle, findings: Findings, views: _Views) -> Memory:
    movement, placed, network = findings.movement, findings.placed, findings.network
    assert placed is not None
    marks = len(memory.marks)
    nodes = np.concatenate([placed.placement.nodes, placed.verdict.jumped])
    nodes = nodes[(views.setup[nodes] >= 0) & ~memory.watch.moved[nodes] & ~movement.unplaced[nodes]]
    positions = Estimate(movement.positions[nodes], movement.position_covariance.blocks[nodes])
    recall, squares = memory.recall.compared(nodes, positions, views.axes[nodes], views.factors[nodes])

    stations = dict(memory.stations)
    for number, setup in enumerate(network.setups):
        name, node = setup.sights.station.name, network.setup_node(number)
        if network.stations[number] >= marks or movement.unplaced[network.stations[number]]:
            continue
        history = stations.get(name, StationHistory())
        own = squares[views.setup[nodes] == number]
        # Neighbouring epochs are compared with the same earlier one, so each counts for half.
        row = np.column_stack([np.nansum(own, axis=0), np.sum(~np.isnan(own), axis=0)]) / 2
        variance = np.diag(movement.displacement_covariance.blocks[node])[1:]
        air = without_prior(placed.values[node, 1:], variance, setup.air_sigmas**2 * placed.shared_factor)
        orientation = float(placed.values[node, ORIENTATION]) % (2 * np.pi)
        first = orientation if history.first_orientation is None else history.first_orientation
        history = history.with_row("references", row).with_row("air", air)
        stations[name] = replace(history, orientation=orientation, first_orientation=first)

    antennas = dict(memory.antennas)
    for fix in (fix for one in cycle.rounds for fix in one.fixes if fix.point in site.index):
        if not np.isnan(offset := fix.position - movement.positions[site.index[fix.point]]).any():
            antennas[fix.point] = antennas.get(fix.point, RunningMean()).added(offset, site.baseline_epochs)
    return replace(memory, recall=recall, stations=stations, antennas=antennas)
