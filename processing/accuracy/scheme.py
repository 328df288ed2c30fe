"""The accuracy of a planned network: its adjustment, with observations that fit exactly."""

from dataclasses import replace

import numpy as np

from ..deformation.distances import relative_covariance
from ..document import Document, rounded
from ..errors import InputError, listing
from ..estimate import Estimate
from ..network.adjustment import adjust
from ..network.equations import Equations
from ..network.model import ANGULAR, HORIZONTAL_ANGLES, NEEDS_PLAN, NONE, Kind
from ..network.report import adjustment_report
from ..network.solver import Solution
from ..network.starting import starting_values
from ..network.survey import Survey
from ..units import ARCSEC, DEGREE, MM
from .budgets import budget_entry
from .isotropy import isotropy_entry
from .views import plane_entry, polygon_entry, side_entry, space_entry

MOST_POINTS = 5000
_LEAST_MATTERING = 10


def rows_at(solution: Solution, point: int) -> tuple[np.ndarray, np.ndarray]:
    """The observations that bear on a point's plan, and their gradients there."""
    observations, linearised = solution.network.observations, solution.linearised
    slots = np.column_stack([observations.target, solution.layout.equations.others]) == point
    rows = np.flatnonzero(slots.any(axis=1) & NEEDS_PLAN[observations.kind])
    derivatives = np.hstack([linearised.by_target[rows], linearised.by_others[rows]]).reshape(
        len(rows), -1, 3
    )
    return rows, np.sum(derivatives * slots[rows, :, None], axis=1)


def as_planned(survey: Survey) -> Survey:
    """Measured values, if there are any, only serve to place the points."""
    network = survey.network
    if len(network.point_names) > MOST_POINTS:
        raise InputError(f"it has more than {MOST_POINTS:,} points. Design it in parts.")
    if "" in survey.written and not NEEDS_PLAN[network.observations.kind].any():
        network = replace(network, values=np.nan_to_num(network.values))  # levelling needs no heights
    if (
        "" in survey.written
        and (bare := np.isnan(network.values) & network.free)[: len(network.point_names)].any()
    ):
        names = listing(network.names_of(np.flatnonzero(bare.any(axis=1))))
        raise InputError(
            f"{names} have no coordinates, and no measured values place them. Give them rough ones."
        )
    values = starting_values(network)
    misclosure = np.nan_to_num(Equations(network.observations).at(values).misclosure)
    exact = replace(network.observations, value=network.observations.value - misclosure)
    return replace(survey, network=replace(network, values=values, observations=exact), aposteriori=False)


def network_design(survey: Survey, tolerance: float | None = None, confidence: float = 0.99) -> Document:
    adjustment = adjust(as_planned(survey))
    solution, report = adjustment.solution, adjustment_report(adjustment)
    network, observations = solution.network, solution.network.observations
    angles = observations.sigma[HORIZONTAL_ANGLES[observations.kind]]
    labels = [
        {key: row[key] for key in ("index", "type", "from", "to", "bs", "fs") if key in row}
        for row in report["residuals"]
    ]
    points = {
        network.point_names[point]: _point_entry(
            solution, int(point), labels, float(np.median(angles)) if len(angles) else ARCSEC, confidence
        )
        for point in np.flatnonzero(network.free[: len(network.point_names)].any(axis=1))
    }
    ends = np.concatenate([observations.target, observations.backsight])
    pairs = np.unique(
        np.sort(
            np.column_stack([np.tile(observations.station, 2), ends])[
                np.tile(NEEDS_PLAN[observations.kind], 2)
            ]
        ),
        axis=0,
    )
    pairs = pairs[(pairs[:, 0] != NONE) & network.free[pairs, 0].any(axis=1)]
    sides = [
        {"between": network.names_of(pair)}
        | side_entry(solution.values[pair[1]] - solution.values[pair[0]], relative)
        for pair, relative in zip(pairs, relative_covariance(solution.covariance, pairs), strict=True)
    ]
    # The more the others check an observation, the less its loss would cost.
    redundancy = adjustment.quality.redundancy
    least = [
        labels[row] | {"redundancy": round(float(redundancy[row]), 4)}
        for row in np.argsort(-redundancy)[:_LEAST_MATTERING]
        if redundancy[row]
    ]
    design = {
        key: report[key]
        for key in (
            "description",
            "observations",
            "unknowns",
            "defect",
            "degrees_of_freedom",
            "dropped_unknowns",
            "warnings",
        )
    }
    names = network.point_names
    design |= {
        "points": points,
        "sides": sides,
        "matter_least": least,
        "unchecked": [labels[row] for row in np.flatnonzero(redundancy == 0)],
    }
    design["control"] = {
        names[node]: rounded(solution.values[node], 4)
        for node in np.flatnonzero(survey.active[: len(names), 0] & ~survey.network.free[: len(names), 0])
    }
    if tolerance and points:
        worst = max(point["detectable_mm"] for point in points.values())
        design["required"] = {
            "sigma_factor": round(tolerance / MM / worst, 4),
            "sets": int(np.ceil((worst * MM / tolerance) ** 2)),
        }
        design["budget"] = budget_entry(tolerance)
    return design


def _point_entry(
    solution: Solution, point: int, labels: list[Document], angle_sigma: float, confidence: float
) -> Document:
    covariance, free = solution.covariance.blocks[point], solution.network.free[point]
    # A movement shows in the difference of two such surveys.
    detectable = Estimate(np.zeros(free.sum()), 2 * covariance[np.ix_(free, free)]).detectable(confidence)
    entry = {
        "position_m": rounded(solution.values[point], 4),
        "cov_mm2": rounded(covariance / MM**2, 8),
        "detectable_mm": max(rounded(detectable / MM, 4), 1e-4),
    }
    if not free[0]:
        return entry | {"sigma_height_mm": rounded(np.sqrt(max(covariance[2, 2], 0)) / MM, 6)}
    entry |= plane_entry(covariance) | (space_entry(covariance) if free[2] else {})
    observations = solution.network.observations
    rows, gradients = rows_at(solution, point)
    weighted = gradients[:, :2] / observations.sigma[rows, None]
    if np.linalg.cond(covariance[:2, :2]) < 1e12:  # a datum point may be held exactly
        stands_alone = np.allclose(weighted.T @ weighted @ covariance[:2, :2], np.eye(2), atol=1e-6)
        entry |= {
            "polygon": polygon_entry(covariance, weighted if stands_alone else None),
            "isotropy": isotropy_entry(covariance, angle_sigma),
        }
    entry["gradients"] = []
    for row, (east, north, _), half_width in zip(
        rows, gradients, 1 / np.maximum(np.hypot(*weighted.T), 1e-12), strict=True
    ):
        is_angle = ANGULAR[observations.kind[row]]
        size = {"arcsec_per_mm": round(float(np.hypot(east, north)) * MM / ARCSEC, 6)} if is_angle else {}
        if observations.kind[row] != Kind.ZENITH or half_width < 1:
            # It confines the point to a strip square to its gradient: the lines of extreme position.
            strip = {
                "bearing_deg": round(float(np.arctan2(east, north)) / DEGREE % 360, 4),
                "half_width_mm": round(half_width / MM, 6).item(),
            }
            entry["gradients"].append(labels[row] | size | strip)
    return entry
