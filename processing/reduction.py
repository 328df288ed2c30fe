"""From a round's readings to sights: straight lines in the site's east, north and height."""

from dataclasses import dataclass, replace

import numpy as np

from .atmosphere import distance_correction
from .faces import FaceMeans, face_means
from .rounds import Miss, Reading, Round, Status
from .site import Site, Station
from .units import EARTH_RADIUS, MM, PPM


@dataclass(frozen=True)
class Sights:
    """One row for each target of a round: direction, zenith angle and slope distance."""

    round: Round
    station: Station
    targets: tuple[str, ...]
    values: np.ndarray
    stated: np.ndarray  # the sigmas that the instrument's figures give
    doubt: np.ndarray  # the sigmas that poorly agreeing or one-sided pointings add
    rise: np.ndarray  # target height less instrument height
    misses: tuple[Miss, ...]
    faces: FaceMeans | None = None

    def with_sigmas(self, sigmas: np.ndarray) -> "Sights":
        """The same for every target, however often it was measured."""
        return replace(self, stated=np.broadcast_to(sigmas, self.values.shape), doubt=0 * self.values)

    def offsets(self) -> np.ndarray:
        """From the station's mark to each target's, with the circle's zero taken as north."""
        offsets = polar_offsets(self.values)
        offsets[:, 2] -= self.rise
        return offsets


def polar_offsets(polar: np.ndarray) -> np.ndarray:
    """East, north and up, from bearing, zenith angle and slope distance."""
    bearing, zenith, slope = polar.T
    level = slope * np.sin(zenith)
    return np.array([level * np.sin(bearing), level * np.cos(bearing), slope * np.cos(zenith)]).T


def to_polar(offsets: np.ndarray) -> np.ndarray:
    east, north, up = offsets.T
    level = np.hypot(east, north)
    return np.array([np.arctan2(east, north), np.arctan2(level, up), np.hypot(level, up)]).T


def reduce_round(
    site: Site, round_: Round, others: frozenset[str] = frozenset(), axis_errors: np.ndarray | None = None
) -> Sights:
    """The sights to the site's marks and to `others`; readings of anything else are passed over."""
    station = site.station(round_.station)
    if round_.coordinates:
        return _from_coordinates(site, station, round_)
    wanted = [one for one in round_.readings if one.point in site.index or one.point in others]
    readings = [one for one in wanted if one.flaw is None and one.point != station.name]
    sound = {one.point for one in readings}
    flaws = {one.point: one.flaw for one in wanted if one.flaw is not None and one.point not in sound}
    misses = {name: Miss(name, Status.REJECTED, flaw) for name, flaw in flaws.items()}
    misses |= {miss.point: miss for miss in round_.misses}
    if not readings:
        nothing = np.zeros((0, 3))
        return Sights(round_, station, (), nothing, nothing, nothing, nothing[:, 0], tuple(misses.values()))

    numbers: dict[tuple[str, float], int] = {}
    target = np.array([numbers.setdefault((one.point, one.target_height), len(numbers)) for one in readings])
    pointings, seconds = _corrected(site, station, round_, readings)
    names = [name for name, _ in numbers]
    commanded = np.append(site.is_surface, False)[[site.index.get(name, -1) for name in names]][target]
    means = face_means(target, pointings, seconds, station.sigmas(pointings[:, 2]), axis_errors, commanded)
    given_up = {miss.point for miss in round_.misses}
    usable = (means.blunder == 0) & np.array([name not in given_up for name in names])
    for number in np.flatnonzero(means.blunder):
        reason = f"its pointings disagree by {means.blunder[number] / MM:.1f} mm"
        misses.setdefault(names[number], Miss(names[number], Status.REJECTED, reason))
    if round_.fault and axis_errors is None and means.axis_errors is None:
        usable &= means.both_faces
        for name in names:
            misses.setdefault(name, Miss(name, Status.MISSED, "the round ended before its second face"))
    targets = tuple(name for name, is_usable in zip(names, usable, strict=True) if is_usable)
    values = means.values[usable]
    if site.curvature:
        values = _flattened(values, site.refraction_k, _height_above_level(site, station))
    stated = station.sigmas(values[:, 2]) / np.sqrt(means.pointings[usable])[:, None]
    rise = np.array([height for _, height in numbers])[usable] - round_.instrument_height
    found = set(targets)
    lost = tuple(miss for name, miss in misses.items() if name not in found)
    doubt = np.hypot(means.disagreement, means.unbalanced)[usable]
    return Sights(round_, station, targets, values, stated, doubt, rise, lost, means)


def _corrected(
    site: Site, station: Station, round_: Round, readings: list[Reading]
) -> tuple[np.ndarray, np.ndarray]:
    """Takes out what the instrument put into each distance, and puts in our own, once."""
    names, *columns = zip(*readings, strict=True)
    direction, zenith, distance, seconds, their_ppm, their_constant = np.array(columns[:6], float)
    constants = np.append(site.constants, 0)[[site.index.get(name, -1) for name in names]]
    air = distance_correction(round_.weather, station.edm) if round_.weather else 0.0
    scale = np.where(np.isnan(their_ppm), 1, (1 + air) / (1 + their_ppm * PPM))
    is_final = np.isnan(their_constant)
    distance = (distance - np.where(is_final, 0, their_constant)) * scale + constants * ~is_final
    return np.column_stack([direction, zenith, distance]), seconds


def _height_above_level(site: Site, station: Station) -> float:
    height = site.given[site.index[station.name], 2] if station.name in site.index else np.nan
    return 0.0 if np.isnan(height) else float(height - site.level)


def _flattened(values: np.ndarray, refraction_k: float, above_level: float) -> np.ndarray:
    """The sights that a flat Earth without air would give (Leica user manuals)."""
    direction, zenith, slope = values.T
    up, out = slope * np.cos(zenith), slope * np.sin(zenith)
    level = (out - (1 - refraction_k / 2) * up * out / EARTH_RADIUS) * (1 - above_level / EARTH_RADIUS)
    rise = up + (1 - refraction_k) * out**2 / (2 * EARTH_RADIUS)
    return np.array([direction, np.arctan2(level, rise), np.hypot(level, rise)]).T


def _from_coordinates(site: Site, station: Station, round_: Round) -> Sights:
    """Coordinates turned back into sights, so that a turn of their station can be solved."""
    fixes = {fix.point: fix.position for fix in round_.coordinates if fix.point in site.index}
    positions = np.array(list(fixes.values())).reshape(-1, 3)
    origin = station.position or np.nanmean(site.given, axis=0) + np.array([0, 0, 1])
    values = to_polar(positions - origin)
    values[:, 0] -= station.orientation or 0
    stated = station.sigmas(values[:, 2])
    return Sights(round_, station, tuple(fixes), values, stated, 0 * stated, 0 * stated[:, 0], round_.misses)
