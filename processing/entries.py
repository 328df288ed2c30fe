"""The parts of an epoch, as the plain data that is stored and sent."""

from dataclasses import asdict, replace

import numpy as np

from .deformation.placing import FEWEST_QUASI_STABLE
from .deformation.trend import Series, Trend, fit_trend, forecast
from .document import Document, column, rounded, vector_mm, where_known
from .errors import listing
from .estimate import Estimate, fully_known, partly_known, turned_to
from .findings import Findings
from .memory import Memory, RunningMean
from .network.model import ORIENTATION, REFRACTION, SCALE
from .rounds import Cycle, Round, Status
from .site import Site
from .units import ARCSEC, DEGREE, MM, PPM, wrap

STRONG_INVERSION = 0.2  # kelvin per metre
_SEVERITY = [Status.MISSED, Status.WRONG_TARGET, Status.REJECTED]


def point_entries(site: Site, memory: Memory, findings: Findings, now_days: float) -> tuple[Document, Series]:
    """The points that the cycle measured or tried to, and their series with this epoch in it."""
    movement, count = findings.movement, len(site.points)
    displacements = movement.displacements[:count]
    if site.is_surface.any():  # the beam is not tied to a spot, so only its length tells
        along = movement.sight_axes[:count, 2]
        along = along * np.sum(along * displacements, axis=1, keepdims=True)
        displacements = np.where(site.is_surface[:count, None], along, displacements)
    placed, moved = (partly_known(movement.positions[:count]), partly_known(displacements))
    blank = np.where(np.isnan(displacements), np.nan, 0)  # added, it blanks what is not measured
    both = (blank[:, :, None] + blank[:, None, :])[moved]
    of_position = movement.position_covariance.blocks[:count]
    displaced = Estimate(np.nan_to_num(displacements), movement.displacement_covariance.blocks[:count])
    tested = Estimate(displaced.value[moved], np.where(np.isnan(both), 0, displaced.covariance[moved]))

    variance = np.einsum("nii->n", of_position) + 1e-12
    weight, value = np.zeros(len(memory.marks)), np.zeros((len(memory.marks), 3))
    weight[:count], value[:count] = moved / variance, displaced.value
    series = memory.series.added(now_days, value, weight, site.trend_window / 86_400)
    unit_covariance = (of_position + 1e-12 * np.eye(3) / 3) / variance[:, None, None]
    trend = fit_trend(series, np.flatnonzero(moved), unit_covariance[moved])
    has_trend = np.isin(np.arange(count), trend.rows)
    of_baseline = (displaced.covariance - of_position)[trend.rows]

    def vectors(name: str, unit: str, squared: str, estimate: Estimate, known: np.ndarray) -> Document:
        gaps = blank[known]
        covariance = estimate.covariance + gaps[:, :, None] + gaps[:, None, :]
        return {
            f"{name}_{unit}": where_known(rounded((estimate.value + gaps) / MM, 4), known),
            f"{name}_cov_{squared}": where_known(rounded(covariance / MM**2, 6), known),
        }

    filtered = replace(trend.filtered, covariance=trend.filtered.covariance + of_baseline)
    columns = {
        "status": ["ok"] * count,
        "position_m": column(movement.positions[:count], 7, placed),
        "cov_mm2": column(of_position / MM**2, 6, placed),
        **vectors("displacement", "mm", "mm2", displaced[moved], moved),
        "significant": where_known(tested.significant(site.confidence).tolist(), moved),
        "detectable_mm": where_known(rounded(tested.detectable(site.confidence) / MM, 3), moved),
        **vectors("filtered", "mm", "mm2", filtered, has_trend),
        **vectors("velocity", "mm_per_day", "mm2_per_day2", trend.velocity, has_trend),
        **vectors("acceleration", "mm_per_day2", "mm2_per_day4", trend.acceleration, has_trend),
    }
    entries = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    _add_axes(site, entries, Estimate(displacements, displaced.covariance))
    _add_forecasts(site, entries, series, trend, unit_covariance)
    _add_stability(site, memory, findings, entries, placed)
    tried = _add_misses(site, findings, entries, placed)
    return {site.marks[row]: entries[row] for row in np.flatnonzero(tried).tolist()}, series


def _add_axes(site: Site, entries: list[Document], displaced: Estimate) -> None:
    rows = np.flatnonzero(~np.isnan(site.axes))
    if not len(rows):
        return
    turned = displaced[rows].mapped(turned_to(site.axes[rows]))
    known = fully_known(turned.value)
    columns = column(turned.value / MM, 4, known), column(turned.covariance / MM**2, 6, known)
    for row, value, covariance in zip(rows.tolist(), *columns, strict=True):
        entries[row] |= {"displacement_axes_mm": value, "displacement_axes_cov_mm2": covariance}


def _add_forecasts(
    site: Site, entries: list[Document], series: Series, trend: Trend, unit_covariance: np.ndarray
) -> None:
    speed = np.linalg.norm(trend.velocity.value, axis=1, keepdims=True)
    heading = (trend.velocity.value / np.maximum(speed, 1e-300))[:, None, :]
    gain, pace = trend.acceleration.mapped(heading), trend.velocity.mapped(heading)
    # Stricter than other tests, since it is asked of every point in every epoch.
    rising = (gain.value > 4 * gain.sigma) & (pace.value > 5 * pace.sigma)
    for number in np.flatnonzero(rising[:, 0]):
        row, along = int(trend.rows[number]), heading[number, 0]
        if ahead := forecast(series, row, along, float(along @ unit_covariance[row] @ along)):
            days = asdict(ahead)
            entries[row]["forecast_days"] = {name: one and round(one, 4) for name, one in days.items()}


def _add_stability(
    site: Site, memory: Memory, findings: Findings, entries: list[Document], placed: np.ndarray
) -> None:
    jumped = findings.placed.verdict.jumped if findings.placed else ()
    for row in np.flatnonzero(site.is_reference).tolist():
        failed = memory.watch.moved[row] or row in jumped
        entries[row]["stable"] = False if failed else True if placed[row] else None


def _add_misses(site: Site, findings: Findings, entries: list[Document], placed: np.ndarray) -> np.ndarray:
    """Gives each point that has no position its status and reason. Says which were tried."""
    tried = placed.copy()
    for station, miss in sorted(findings.misses, key=lambda one: _SEVERITY.index(one[1].status)):
        if (row := site.index.get(miss.point, len(tried))) < len(tried):
            tried[row] = True
            if placed[row]:
                entries[row].setdefault("lost_sights", {})[station] = miss.reason
            else:
                entries[row] |= {"status": miss.status.value, "reason": miss.reason}
                entries[row] |= {} if miss.tried else {"skipped": True}
    measured = partly_known(findings.movement.shape[: len(tried)])
    reason = "too few stable references place it"
    for row in np.flatnonzero(measured & ~placed).tolist():
        entries[row] |= {"status": Status.REJECTED.value, "reason": reason}
    return tried | measured


def station_entries(site: Site, memory: Memory, findings: Findings, cycle: Cycle) -> Document:
    entries = {
        one.station: round_entry(one) for one in cycle.rounds if one.station in site.index or one.readings
    }
    network, movement = findings.network, findings.movement
    for number, setup in enumerate(network.setups):
        name, faces = setup.sights.station.name, setup.sights.faces
        entry = entries.setdefault(name, round_entry(setup.sights.round))
        errors = (
            {"collimation": faces.collimation, "index_error": faces.index_error, "drift": faces.drift}
            if faces
            else {}
        )
        entry |= {f"{key}_arcsec": one and round(one / ARCSEC, 3) for key, one in errors.items()}
        entry["variance_factors"] = rounded(setup.factors, 4)
        mark, node = network.stations[number], network.setup_node(number)
        if np.isnan(movement.positions[mark]).any():
            continue
        values, blocks = movement.shape[node], movement.displacement_covariance.blocks
        sigmas = np.sqrt(np.maximum(np.diag(blocks[node]), 0))
        history = memory.stations.get(name)
        first = history and history.first_orientation
        shift = Estimate(movement.displacements[mark], blocks[mark])
        shift = None if np.isnan(shift.value).any() else shift
        entry |= {
            "position_m": rounded(movement.positions[mark], 7),
            "cov_mm2": rounded(movement.position_covariance.blocks[mark] / MM**2, 6),
            "orientation_deg": rounded(values[ORIENTATION] % (2 * np.pi) / DEGREE, 7),
            **vector_mm("displacement", shift),
            "significant": shift and bool(shift.significant(site.confidence)),
            "turn_arcsec": None if first is None else rounded(wrap(values[ORIENTATION] - first) / ARCSEC, 3),
            "turn_sigma_arcsec": rounded(sigmas[ORIENTATION] / ARCSEC, 3),
            "scale_ppm": rounded(np.nan_to_num(values[SCALE]) / PPM, 4),
            "scale_sigma_ppm": rounded(sigmas[SCALE] / PPM, 4),
            "refraction_k": rounded(
                site.refraction_k * site.curvature + np.nan_to_num(values[REFRACTION]), 4
            ),
            "refraction_sigma": rounded(sigmas[REFRACTION], 4),
        }
    return entries


def round_entry(round_: Round) -> Document:
    health, weather = round_.health, round_.weather
    gradient = weather and weather.gradient_k_per_m
    return {
        "status": "silent"
        if replace(round_, inclines={}).is_silent
        else "interrupted"
        if round_.fault
        else "ok",
        "fault": round_.fault,
        "position_m": None,
        "orientation_deg": None,
        "seconds": round(round_.seconds, 3),
        "readings": len(round_.readings),
        "weather": weather
        and vars(weather) | {"inversion": None if gradient is None else gradient > STRONG_INVERSION},
        "sensors": round_.sensors,
        "serial_number": health.serial_number,
        "battery_percent": health.battery_percent,
        "temperature_c": health.temperature_c,
        "incline_arcsec": health.incline and [round(one / ARCSEC, 2) for one in health.incline],
    }


def datum_entry(site: Site, memory: Memory, findings: Findings) -> Document:
    """What holds the frame in this epoch, and how well the epoch fits it."""
    placed, solution, marks = findings.placed, findings.solution, memory.marks
    moved = [marks[row] for row in np.flatnonzero(memory.watch.moved[: len(site.points)])]
    entry = {"state": "none", "reason": findings.failure, "stable": [], "moved": moved, "confirmed": moved}
    entry |= {"disagree": False, "anchors": {}}
    if not (placed and solution):
        return entry | {"state": "failed"} if findings.failure else entry
    stability, unplaced = placed.verdict.stability, findings.movement.unplaced[: len(site.points)]
    holders = [marks[row] for row in placed.holders if not findings.movement.unplaced[row]]
    word = "references" if site.is_reference.any() else "marks"
    state, reason = "ok", None
    if (unplaced & solution.network.free[: len(unplaced)].any(axis=1)).any():
        agreeing = (
            f"only {listing(holders)} of the {word} can be used"
            if holders
            else f"too few {word} were seen and agree"
        )
        state, reason = "lost", f"{agreeing}, so points have no position; distances still hold"
    elif stability.ambiguous:
        state, reason = "weak", f"other {word} than {listing(holders)} would fit as well"
    elif len(holders) < FEWEST_QUASI_STABLE and findings.network.setups:
        state, reason = "weak", f"only {listing(holders)} hold the frame, and little checks them"
    freedom = solution.degrees_of_freedom + stability.stable.rank
    squares = max(solution.chi_square + stability.stable.quadratic_form, 0)
    nodes = placed.placement.nodes
    anchors = zip(
        nodes, rounded(solution.values[nodes] - placed.anchors.value[nodes], 7),
        rounded(placed.baseline_own[nodes] / MM**2, 8), strict=True,
    )  # fmt: skip
    return entry | {
        "state": state,
        "reason": reason,
        "stable": holders,
        "moved": list(dict.fromkeys(moved + [marks[row] for row in placed.verdict.jumped])),
        "disagree": bool(moved) or len(nodes) < placed.verdict.tested,
        "anchors": {marks[row]: {"position_m": at, "cov_mm2": covariance} for row, at, covariance in anchors},
        "degrees_of_freedom": freedom,
        "sigma_ratio": round((squares / freedom) ** 0.5, 3) if freedom else None,
    }


def inclinometer_entries(site: Site, memory: Memory, cycle: Cycle) -> tuple[Document, dict[str, RunningMean]]:
    entries, zeros = {}, dict(memory.inclinometers)
    for name, reading in (item for one in cycle.rounds for item in one.inclines.items()):
        zero = zeros[name] = zeros.get(name, RunningMean()).added(np.array(reading), site.baseline_epochs)
        covariance = np.eye(2) * site.inclinometer_sigmas.get(name, 5e-6) ** 2 * (1 + 1 / zero.count)
        change = Estimate(np.subtract(reading, zero.mean)[:2], covariance)
        change = change if zero.count >= site.baseline_epochs else None
        entries[name] = {
            "incline_mrad": rounded(np.array(reading[:2]) * 1e3, 4),
            "temperature_c": reading[2],
            "incline_change_mrad": change and rounded(change.value * 1e3, 5),
            "incline_change_cov_mrad2": change and rounded(change.covariance * 1e6, 10),
            "significant": change and bool(change.significant(site.confidence)),
        }
    return entries, zeros
