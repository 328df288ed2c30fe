"""Two surveys of one network: which marks kept still, and how far the others moved."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..covariance import Covariance
from ..document import Document, rounded
from ..errors import InputError, listing, suggestion
from ..estimate import Estimate
from ..network.adjustment import Adjustment, adjust
from ..network.diagnosis import floating_parts
from ..network.intersections import fit_rigid, fit_similarity, from_plane, to_plane
from ..network.model import DISTANCES
from ..network.rank import moved_by
from ..network.starting import starting_values
from ..network.survey import Survey, axes_matrix
from ..statistics import chi_square_limit, per_test
from ..units import MM
from .datum import Congruence, Difference, joint_placement, rigid_placement
from .stability import MOST_CANDIDATES, Stability, find_stable, normalised_changes

_EACH_FALSE_ALARM = 0.001
# A fit that is far too good says more about made-up data than about the instrument.
_LEAST_VARIANCE_FACTOR = 0.25


@dataclass(frozen=True)
class _Common:
    """The points that both surveys determine."""

    names: list[str]
    positions: np.ndarray  # in the first
    difference: Difference
    variance_factor: float


def compare(
    first: Survey,
    second: Survey,
    references: list[str] | None = None,
    *,
    joint: bool = False,
    confidence: float = 0.95,
) -> Document:
    """Both are adjusted free. Without `references`, any common point may hold the datum.

    The datum is the rigid fit on the stable marks; `joint` takes them as identical instead.
    """
    before, after, is_free = _adjusted(first, second)
    fixed = [] if is_free else _fixed_names(first)
    references = [name for name in references or () if name not in fixed]
    after = _brought_onto(before, after, references) if is_free else after
    common = _common(before, after, fewest=1 + is_free)
    for name in references or ():
        if name not in common.names:
            raise InputError(
                f'The reference "{name}" is not determined in both surveys. {suggestion(name, common.names)}'
            )
    candidates = np.array([common.names.index(name) for name in dict.fromkeys(references or common.names)])
    candidates = candidates[
        np.unique(np.linspace(0, len(candidates) - 1, MOST_CANDIDATES).round().astype(int))
    ]
    stability = _stability(common, candidates, confidence)
    if is_free and len(
        stability.stable.nodes
    ):  # a large movement skews the first fit, so fit again without it
        after = _brought_onto(before, after, [common.names[node] for node in stability.stable.nodes])
        common = _common(before, after, fewest=2)
        stability = _stability(common, candidates, confidence)

    difference, stable = common.difference, stability.stable
    placement = joint_placement(difference, stable) if joint else rigid_placement(difference, stable.nodes)
    factor = common.variance_factor
    if joint and before.aposteriori and after.aposteriori:
        factor = _variance_factor([before, after], stable.quadratic_form * factor, stable.rank)
    covariance = placement.carry(difference.covariance).blocks * factor / common.variance_factor
    moved = Estimate(difference.value - placement.correction(difference.value), covariance)
    known = difference.known & ~moved_by(placement.loose)
    changes = normalised_changes(difference, common.positions, candidates)
    everyone = Congruence.of(difference, candidates)
    names = [common.names[node] for node in candidates]
    return {
        "axes_xy": first.axes,
        "stable": fixed + [common.names[node] for node in stable.nodes],
        "unstable": [common.names[node] for node in candidates if node not in stable.nodes],
        "ambiguous": stability.ambiguous,
        "variance_factor": round(factor, 5),
        "congruence": _test_entry(stable, confidence),
        "congruence_of_all": _test_entry(everyone, confidence),
        "points": _point_entries(common.names, moved, known, axes_matrix(first.axes), confidence),
        "distance_changes": {"marks": names, "normalised": rounded(changes, 2)},
        "distances": _distance_entries(common, candidates, changes, confidence),
        "warnings": _warnings(before, after, stability if is_free else None, known, common.names),
    }


def _stability(common: _Common, candidates: np.ndarray, confidence: float) -> Stability:
    return find_stable(common.difference, common.positions, candidates, 1 - confidence, _EACH_FALSE_ALARM)


def _adjusted(first: Survey, second: Survey) -> tuple[Adjustment, Adjustment, bool]:
    """Free, unless only the fixed points hold the network together. Says which."""
    # A mark may have moved far from the coordinates that both files give it.
    first, second = (replace(one, tolerance=one.tolerance * 20) for one in (first, second))
    try:
        before, after = adjust(_freed(first)), adjust(_freed(second))
    except InputError:
        return adjust(first), adjust(second), False
    if lost := len(before.undetermined) + len(after.undetermined):
        with suppress(InputError):
            held = adjust(first), adjust(second)
            if sum(len(one.undetermined) for one in held) < lost:
                return *held, False
    return before, after, True


def _fixed_names(survey: Survey) -> list[str]:
    return survey.network.names_of(
        np.flatnonzero(survey.active.any(axis=1) & ~survey.network.free.any(axis=1))
    )


def _freed(survey: Survey, values: np.ndarray | None = None) -> Survey:
    network, points = survey.network, len(survey.network.point_names)
    free, datum = network.free.copy(), np.zeros(network.free.shape)
    free[:points] = datum[:points] = survey.active[:points]
    if values is None:  # the fixed points must place the others before they are let go
        values = starting_values(replace(network, datum=datum))
    return replace(survey, network=replace(network, free=free, datum=datum, values=values))


def _brought_onto(before: Adjustment, after: Adjustment, marks: list[str] | None) -> Adjustment:
    """The second survey adjusted again in the first's frame, however far apart the two lie."""
    names, values = after.survey.network.point_names, after.solution.values.copy()
    earlier = dict(zip(before.survey.network.point_names, _determined(before), strict=False))
    nowhere = np.full(3, np.nan)
    onto = np.array([earlier.get(name, nowhere) for name in names]) + 0 * _determined(after)
    chosen = np.isin(names, marks) if marks else np.ones(len(names), bool)
    observations = after.solution.network.observations
    fit = fit_rigid if DISTANCES[observations.kind].any() else fit_similarity
    for part in floating_parts(after.solution):
        plan, height = (part[~np.isnan(onto[part, axis])] for axis in (0, 2))
        plan, height = (one[chosen[one]] if chosen[one].sum() > 1 else one for one in (plan, height))
        places, heights = to_plane(values[part]), values[part, 2]
        if len(plan) > 1:
            turn, shift = fit(to_plane(values[plan]), to_plane(onto[plan]))
            places = places * turn + shift
        if len(height):
            heights = heights + np.mean(onto[height, 2] - values[height, 2])
        values[part] = from_plane(places, heights)
    # Whatever the observations do fix, such as an azimuth, the adjustment puts back.
    return adjust(_freed(after.survey, values), screened_as=after)


def _determined(adjustment: Adjustment) -> np.ndarray:
    solution = adjustment.solution
    return np.where(solution.network.free, solution.values, np.nan)[: len(solution.network.point_names)]


def _common(before: Adjustment, after: Adjustment, fewest: int) -> _Common:
    rows = [{name: row for row, name in enumerate(one.survey.network.point_names)} for one in (before, after)]
    earlier, later = _determined(before), _determined(after)
    names = [
        name
        for name, row in rows[0].items()
        if name in rows[1] and not np.isnan(later[rows[1][name]] - earlier[row]).all()
    ]
    if len(names) < fewest:
        raise InputError("The two surveys have too few points in common. Check that the names agree.")
    nodes = [np.array([one[name] for name in names]) for one in rows]
    change = later[nodes[1]] - earlier[nodes[0]]
    known = ~np.isnan(change)
    factor = _variance_factor([before, after]) if before.aposteriori and after.aposteriori else 1.0
    covariances: list[Covariance] = [
        one.solution.covariance.take(some) for one, some in zip((before, after), nodes, strict=True)
    ]
    # The two sets of motions are nearly the same, and differ as much as the marks have moved.
    motions = [
        (one.solution.motions[some] * known[:, :, None]).reshape(known.size, -1)
        for one, some in zip((before, after), nodes, strict=True)
    ]
    both = _span(np.hstack([_span(one, 1e-8) for one in motions]), 0.05)
    difference = Difference(
        np.where(known, change, 0),
        known,
        (covariances[0] + covariances[1]).scaled(factor),
        both.reshape(len(names), 3, -1),
    )
    return _Common(names, np.nan_to_num(later[nodes[1]]), difference, factor)


def _span(columns: np.ndarray, tolerance: float) -> np.ndarray:
    basis, strength, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, strength > tolerance * strength.max(initial=0)]


def _variance_factor(adjustments: list[Adjustment], squares: float = 0.0, freedom: int = 0) -> float:
    squares += sum(one.solution.chi_square for one in adjustments)
    freedom += sum(one.solution.degrees_of_freedom for one in adjustments)
    return max(squares / freedom, _LEAST_VARIANCE_FACTOR)


def _test_entry(congruence: Congruence, confidence: float) -> Document:
    return {
        "quadratic_form": round(congruence.quadratic_form, 4),
        "rank": congruence.rank,
        "critical": rounded(chi_square_limit(congruence.rank, 1 - confidence), 4),
        "congruent": congruence.passes(1 - confidence),
    }


def _point_entries(
    names: list[str], moved: Estimate, known: np.ndarray, to_file: np.ndarray, confidence: float
) -> Document:
    moved = moved.mapped(to_file)
    entries = {}
    for number, (name, axes) in enumerate(zip(names, known @ np.abs(to_file).T > 0, strict=True)):
        one = moved[number].mapped(np.eye(3)[axes]) if axes.any() else None
        blank = np.where(axes, 0, np.nan)
        entries[name] = {
            "d_mm": one and rounded((moved.value[number] + blank) / MM, 4),
            "sd_mm": one and rounded((moved[number].sigma + blank) / MM, 4),
            "cov_mm2": one and rounded((moved.covariance[number] + blank + blank[:, None]) / MM**2, 6),
            "quadratic_form": one and rounded(one.quadratic_form(), 4),
            "significant": one and bool(one.significant(confidence)),
        }
    return entries


def _distance_entries(
    common: _Common, nodes: np.ndarray, changes: np.ndarray, confidence: float
) -> list[Document]:
    """Between the marks that could hold the datum; these need none."""
    later, earlier = common.positions[nodes], (common.positions - common.difference.value)[nodes]
    starts, ends = np.nonzero(np.triu(~np.isnan(changes), 1))
    lengths = [np.linalg.norm(one[ends] - one[starts], axis=1) for one in (earlier, later)]
    limit = chi_square_limit(1, per_test(1 - confidence, len(starts)))
    columns = zip(
        starts,
        ends,
        rounded(lengths[1], 6),
        rounded((lengths[1] - lengths[0]) / MM, 4),
        changes[starts, ends].tolist(),
        strict=True,
    )
    return [
        {
            "between": [common.names[nodes[start]], common.names[nodes[end]]],
            "length_m": length,
            "change_mm": change,
        }
        | {"normalised": round(normalised, 3), "significant": normalised**2 > limit}
        for start, end, length, change, normalised in columns
    ]


def _warnings(
    before: Adjustment, after: Adjustment, stability: Stability | None, known: np.ndarray, names: list[str]
) -> list[str]:
    warnings = list(dict.fromkeys(before.warnings + after.warnings))
    for which, one in {"first": before, "second": after}.items():
        if one.dropped:
            warnings.append(
                f"{len(one.dropped)} observations of the {which} survey were left out; see adjust."
            )
        if lost := one.survey.network.names_of(np.array(list(one.undetermined))):
            warnings.append(f"The {which} survey does not determine {listing(lost)}.")
        size = np.nan_to_num(np.abs(one.standardized))
        if size.max() > one.critical_value:
            warnings.append(
                f"Observation {one.rows[np.argmax(size)] + 1} of the {which} survey is an outlier, "
                f"by {size.max():.1f} sigmas, and may pass for movement; see adjust."
            )
    if stability is None:
        warnings.append("Only the fixed points hold the network together, so they are trusted untested.")
    elif stability.ambiguous:
        warnings.append(
            "Another set of marks would fit as well. Only outside control can tell which kept still."
        )
    if stability and len(stability.stable.nodes) < 3:
        warnings.append("Fewer than three marks kept still, so little checks the datum.")
    if unplaced := [name for name, axes in zip(names, known, strict=True) if not axes.any()]:
        warnings.append(f"No stable marks place {listing(unplaced)}; only their distances can be compared.")
    return warnings
