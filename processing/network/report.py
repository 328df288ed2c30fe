"""An adjustment as plain data, in the axes and units of its file."""

import math
from dataclasses import asdict

import numpy as np

from ..document import Document, rounded
from ..estimate import ellipse, ellipsoid, propagate
from ..statistics import chi_square_limit, fisher_limit
from ..units import ARCSEC, CC, DEGREE, MM, PPM
from .adjustment import Adjustment
from .model import NONE, ORIENTATION, REFRACTION, SCALE, Kind
from .quality import global_test, variance_components
from .survey import Survey, axes_matrix

_TYPES = {
    Kind.DIRECTION: "direction",
    Kind.ANGLE: "angle",
    Kind.AZIMUTH: "azimuth",
    Kind.ZENITH: "z-angle",
    Kind.SLOPE_DISTANCE: "s-distance",
    Kind.LEVEL_DISTANCE: "distance",
    Kind.HEIGHT_DIFFERENCE: "dh",
    Kind.SCALE_PRIOR: "scale",
    Kind.REFRACTION_PRIOR: "refraction",
}
_UNITS = {MM: "mm", CC: "cc", ARCSEC: "arcsec", PPM: "ppm", 1: ""}


def adjustment_report(adjustment: Adjustment, *, relative: bool = False) -> Document:
    survey, solution = adjustment.survey, adjustment.solution
    names = survey.network.point_names
    freedom = solution.degrees_of_freedom
    squares = max(solution.chi_square, 0) * survey.sigma0**2
    test = global_test(solution, survey.probability)
    labels = _labels(survey)
    size = np.abs(adjustment.standardized)
    largest = None
    if not np.isnan(size).all() and solution.chi_square > 1e-6 * freedom:
        worst = int(np.nanargmax(size))
        largest = labels[adjustment.rows[worst]] | {"value": round(float(size[worst]), 3)}
    limit = adjustment.critical_value
    report = {
        "description": survey.description,
        "axes_xy": survey.axes,
        "angles": "left-handed" if survey.clockwise else "right-handed",
        "observations": len(adjustment.rows),
        "unknowns": solution.unknowns,
        "defect": solution.defect,
        "degrees_of_freedom": freedom,
        "iterations": solution.iterations,
        "sum_of_squares": squares,
        "sigma0_apriori": survey.sigma0,
        "sigma0_aposteriori": math.sqrt(squares / freedom) if freedom else None,
        "stdev_scaled_by": "aposteriori" if adjustment.aposteriori else "apriori",
        "global_test": test and asdict(test) | {"passed": test.passed},
        "largest_standardized_residual": largest,
        "critical_standardized_residual": limit if math.isfinite(limit) else None,
        "confidence_factors": _confidence_factors(adjustment),
        "dropped_observations": [
            labels[row] | {"reason": reason} for row, reason in sorted(adjustment.dropped.items())
        ],
        "dropped_unknowns": {
            names[point]: {"components": _letters(survey, lost), "reason": reason}
            for point, (lost, reason) in adjustment.undetermined.items()
        },
        "warnings": list(adjustment.warnings),
        "variance_components": _variance_components(adjustment),
        "points": _points(adjustment),
        "setups": _setups(adjustment),
        "residuals": _residuals(adjustment, labels),
    }
    return report | {"relative": _relative(adjustment)} if relative else report


def _type_names(survey: Survey) -> list[str]:
    letters = ["xyz"[axis] for axis in np.abs(axes_matrix(survey.axes)).argmax(axis=0)]
    named = _TYPES | {Kind(Kind.EAST + ours): letters[ours] for ours in range(3)}
    named |= {Kind(Kind.VECTOR_EAST + ours): f"d{letters[ours]}" for ours in range(3)}
    return [named[kind] for kind in Kind]


def _labels(survey: Survey) -> list[Document]:
    observations, types = survey.network.observations, _type_names(survey)
    names = [*survey.network.point_names, None]
    ends = (observations.station, observations.target, observations.backsight)
    rows = zip(observations.kind.tolist(), *(e.tolist() for e in ends), survey.written, strict=True)
    return [
        {"index": index, "type": types[kind], "from": names[station], "to": names[to], "val": value}
        if back == NONE
        else {
            "index": index, "type": types[kind], "from": names[station],
            "bs": names[back], "fs": names[to], "val": value,
        }
        for index, (kind, station, to, back, value) in enumerate(rows, 1)
    ]  # fmt: skip


def _letters(survey: Survey, components: np.ndarray) -> str:
    in_file = np.abs(axes_matrix(survey.axes)) @ components
    return "".join(letter for letter, present in zip("xyz", in_file, strict=True) if present)


def _confidence_factors(adjustment: Adjustment) -> Document:
    """What turns a standard deviation, ellipse or ellipsoid into a confidence region."""
    false_alarm, freedom = 1 - adjustment.survey.probability, adjustment.solution.degrees_of_freedom
    return {
        name: math.sqrt(
            size * fisher_limit(size, freedom, false_alarm)
            if adjustment.aposteriori
            else chi_square_limit(size, false_alarm)
        )
        for size, name in enumerate(("interval", "ellipse", "ellipsoid"), 1)
    }


def _regions(covariance_mm2: np.ndarray, to_file: np.ndarray) -> tuple[list, list]:
    major, minor, bearing = ellipse(covariance_mm2)
    columns = rounded(np.array([major, minor, bearing / DEGREE]).T, 5)
    ellipses = [{"a_mm": a, "b_mm": b, "bearing_deg": along} for a, b, along in columns]
    lengths, directions = ellipsoid(covariance_mm2)
    columns = zip(rounded(lengths, 5), rounded(directions @ to_file.T, 5), strict=True)
    return ellipses, [{"axes_mm": axes, "directions": along} for axes, along in columns]


def _points(adjustment: Adjustment) -> Document:
    survey, solution = adjustment.survey, adjustment.solution
    network, to_file = solution.network, axes_matrix(survey.axes)
    nodes = np.flatnonzero(network.free[: len(network.point_names)].any(axis=1))
    covariance = solution.covariance.blocks[nodes] * (adjustment.sigma_factor / MM) ** 2
    in_file = propagate(solution.values[nodes] @ to_file.T, to_file, covariance)
    constrained = (network.datum[nodes] > 0) & network.free[nodes]
    points = {}
    for node, (plan, height), held, (x, y, z), (sx, sy, sz), matrix, flat, solid in zip(
        nodes.tolist(), network.free[nodes, 1:].tolist(), constrained[:, 1:].tolist(),
        rounded(in_file.value, 7), rounded(in_file.sigma, 5), rounded(in_file.covariance, 8),
        *_regions(covariance, to_file), strict=True,
    ):  # fmt: skip
        point: Document = {"x": x, "y": y, "sx_mm": sx, "sy_mm": sy, "ellipse": flat} if plan else {}
        if height:
            point |= {"z": z, "sz_mm": sz}
        if plan and height:
            point["ellipsoid"] = solid
        if any(held):
            point["constrained"] = "xy" * held[0] + "z" * held[1]
        points[network.point_names[node]] = point | {"cov_mm2": matrix}
    return points


def _setups(adjustment: Adjustment) -> list[Document]:
    solution = adjustment.solution
    network, observations = solution.network, solution.network.observations
    stations = np.full(len(network.values) + 1, NONE)
    sights = observations.station != NONE
    stations[observations.setup[sights]] = observations.station[sights]
    fields = {
        ORIENTATION: ("orientation_deg", DEGREE, "orientation_sigma_arcsec", ARCSEC),
        SCALE: ("scale_ppm", PPM, "scale_sigma_ppm", PPM),
        REFRACTION: ("refraction_k", 1, "refraction_sigma", 1),
    }
    setups = []
    for node in range(len(network.point_names), len(network.values)):
        setup: Document = {}
        for component in np.flatnonzero(network.free[node]):
            name, unit, sigma_name, sigma_unit = fields[int(component)]
            value = solution.values[node, component]
            variance = max(solution.covariance.blocks[node, component, component], 0)
            setup[name] = round((value % math.tau if component == ORIENTATION else value) / unit, 7)
            setup[sigma_name] = round(math.sqrt(variance) * adjustment.sigma_factor / sigma_unit, 4)
        if setup and stations[node] != NONE:
            setups.append({"station": network.point_names[stations[node]]} | setup)
    return [{key: v if key == "station" else float(v) for key, v in s.items()} for s in setups]


def _residuals(adjustment: Adjustment, labels: list[Document]) -> list[Document]:
    """The labels of the observations used, with their statistics added."""
    solution, quality = adjustment.solution, adjustment.quality
    unit = adjustment.survey.unit[adjustment.rows]
    size, standardized = np.abs(unit), adjustment.standardized * np.sign(unit)
    rows = [labels[row] for row in adjustment.rows.tolist()]
    columns = {
        "unit": [_UNITS[one] for one in size.tolist()],
        "stdev": rounded(solution.network.observations.sigma / size, 5),
        "residual": rounded(solution.residuals / unit, 5),
        "redundancy": rounded(quality.redundancy, 6),
        "standardized": rounded(standardized, 4),
        "detectable_bias": rounded(quality.detectable_bias / size, 5),
        "outlier": (np.abs(standardized) > adjustment.critical_value).tolist(),
    }
    for name, column in columns.items():
        for row, value in zip(rows, column, strict=True):
            row[name] = value
    return rows


def _variance_components(adjustment: Adjustment) -> Document:
    """For each kind, its actual standard deviation against the one that the file states."""
    solution, types = adjustment.solution, _type_names(adjustment.survey)
    used = solution.network.observations
    factor, share = variance_components(solution, adjustment.quality, used.kind, len(Kind))
    changed = used.sigma / adjustment.survey.network.observations.sigma[adjustment.rows]
    return {
        types[kind]: {
            "observations": int(np.sum(used.kind == kind)),
            "redundancy": rounded(share[kind], 3),
            "sigma_ratio": rounded(np.sqrt(factor[kind]) * np.median(changed[used.kind == kind]), 4),
        }
        for kind in np.unique(used.kind)
    }


def _relative(adjustment: Adjustment) -> list[Document]:
    """The regions of one point against another, for each pair that an observation joins."""
    solution = adjustment.solution
    observations, names = solution.network.observations, solution.network.point_names
    ends = np.concatenate([observations.target, observations.backsight])
    pairs = np.unique(np.sort(np.column_stack([np.tile(observations.station, 2), ends])), axis=0)
    pairs = pairs[pairs[:, 0] != NONE]
    joint = solution.covariance.joint(pairs) * (adjustment.sigma_factor / MM) ** 2
    difference = np.hstack([-np.eye(3), np.eye(3)])
    regions = _regions(difference @ joint @ difference.T, axes_matrix(adjustment.survey.axes))
    return [
        {"from": names[a], "to": names[b], "ellipse": flat, "ellipsoid": solid}
        for (a, b), flat, solid in zip(pairs, *regions, strict=True)
    ]
