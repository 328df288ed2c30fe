"""Where a station would see its prisms best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..network.intersections import to_plane
from ..network.normals import inverse_3x3
from ..reduction import to_polar
from ..site import Station
from ..units import EARTH_RADIUS
from .views import criterion

_AT_ONCE = 20_000  # sights


@dataclass(frozen=True)
class Limits:
    nearest: float
    farthest: float
    steepest: float  # above or below the horizon
    field_of_view: float  # two prisms closer than this, seen from the station, get mixed up
    obstacles: Sequence[np.ndarray] = ()  # outlines in plan, taken as higher than any sight


def crowded_pairs(offsets: np.ndarray, field_of_view: float) -> np.ndarray:
    """The pairs of sights that lie within the field of view of each other."""
    from scipy.spatial import KDTree

    units = offsets / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-9)
    pairs = KDTree(units).query_pairs(field_of_view, output_type="ndarray")
    return pairs[np.lexsort(pairs.T[::-1])]


def _edges(outline: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    corners = to_plane(np.asarray(outline, float))
    return corners, np.roll(corners, -1)


def inside(places: np.ndarray, outline: np.ndarray) -> np.ndarray:
    """By the angle that the outline winds round each place."""
    starts, ends = (corners - to_plane(places)[:, None] for corners in _edges(outline))
    return np.abs(np.angle(ends * starts.conj()).sum(axis=1)) > np.pi


def candidates(area: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """About so many places on a square grid inside an outline, and their spacing."""
    starts, ends = _edges(area)
    low, high = area.min(axis=0), area.max(axis=0)
    spacing = max(
        float(np.sqrt(abs(np.imag(starts.conj() * ends).sum()) / 2 / count)),
        float((high - low).max()) / 700,
        1e-3,
    )
    axes = (np.arange(start + spacing / 2, end, spacing) for start, end in zip(low, high, strict=True))
    places = np.stack(np.meshgrid(*axes), axis=2).reshape(-1, 2)
    return places[
        np.concatenate([inside(some, area) for some in np.array_split(places, len(places) // 5000 + 1)])
    ], spacing


def visible(stations: np.ndarray, prisms: np.ndarray, limits: Limits) -> np.ndarray:
    """By station and prism."""
    offsets = prisms - stations[:, None]
    _, zenith, length = to_polar(offsets.reshape(-1, 3)).T.reshape(3, *offsets.shape[:2])
    clear = (
        (length >= limits.nearest)
        & (length <= limits.farthest)
        & (np.abs(zenith - np.pi / 2) <= limits.steepest)
    )
    here, sights = to_plane(stations)[:, None], to_plane(offsets)
    for outline in limits.obstacles:
        clear[inside(stations, outline)] = False
        for start, end in zip(*_edges(outline), strict=True):
            sides = [((one - here) * sights.conj()).imag for one in (start, end)]
            # A prism stands on its wall, so the last few centimetres of a sight do not count.
            ends = [
                ((one - start) * (end - start).conjugate()).imag
                for one in (here, here + sights * (1 - 0.1 / np.maximum(length, 0.2)))
            ]
            clear &= ~((sides[0] * sides[1] < 0) & (ends[0] * ends[1] < 0))
    for row, some in zip(clear, offsets, strict=True):
        row[crowded_pairs(some, limits.field_of_view).ravel()] = False
    return clear


def displacement_covariances(
    station: Station,
    stations: np.ndarray,
    prisms: np.ndarray,
    holding: np.ndarray,
    pointings: int,
    air_sigmas: np.ndarray,
) -> np.ndarray:
    """Of one epoch, by station and prism, for a station that stands alone on the prisms `holding`.

    It is the solver's elimination for one set-up, written for many positions at once.
    """
    offsets = (prisms - stations[:, None]).reshape(-1, 3)
    bearing, zenith, length = to_polar(offsets).T
    across = (
        np.column_stack([np.cos(bearing), -np.sin(bearing), 0 * bearing])
        * (length * np.maximum(np.sin(zenith), 1e-3))[:, None]
    )
    down = (
        np.column_stack([np.cos(zenith) * np.sin(bearing), np.cos(zenith) * np.cos(bearing), -np.sin(zenith)])
        * length[:, None]
    )
    by_reading = np.stack([across, down, offsets / np.maximum(length, 1e-9)[:, None]], axis=2)
    spread = by_reading * station.sigmas(length)[:, None, :] / np.sqrt(pointings)
    own = spread @ spread.swapaxes(1, 2) + 1e-16 * np.eye(3)
    air = [
        offsets * air_sigmas[0],
        down * (length * np.sin(zenith) / (2 * EARTH_RADIUS) * air_sigmas[1])[:, None],
    ]
    follow = np.concatenate([np.broadcast_to(np.eye(3), own.shape), np.stack([across, *air], axis=2)], axis=2)
    shape = (len(stations), len(prisms), 3)
    weighted = (inverse_3x3(own) @ follow).reshape(*shape, 6) * holding[:, :, None, None]
    follow = follow.reshape(*shape, 6)
    normals = follow.reshape(len(stations), -1, 6).swapaxes(1, 2) @ weighted.reshape(len(stations), -1, 6)
    cofactors = np.linalg.inv(normals + np.diag([1e-3] * 4 + [1, 1]))
    return own.reshape(*shape, 3) + follow @ cofactors[:, None] @ follow.swapaxes(2, 3)


def search(
    station: Station, places: np.ndarray, prisms: np.ndarray, is_reference: np.ndarray, limits: Limits,
    name: str, pointings: int, air_sigmas: np.ndarray, progress: Callable[[int, int], None] | None = None,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """For each place: its worst prism by the criterion `name`, and how many it cannot measure.

    The first is infinite where fewer than three references are in sight.
    """
    judged = ~is_reference if not is_reference.all() else is_reference
    worst, unseen = np.zeros(len(places)), np.zeros(len(places), int)
    step = max(_AT_ONCE // len(prisms), 1)
    for start in range(0, len(places), step):
        some = slice(start, start + step)
        clear = visible(places[some], prisms, limits)
        covariances = displacement_covariances(
            station, places[some], prisms, clear & is_reference, pointings, air_sigmas
        )
        values = np.where(clear[:, judged], criterion(name, covariances[:, judged]), 0).max(axis=1)
        is_held = (clear & is_reference).sum(axis=1) >= min(is_reference.sum(), 3)
        worst[some], unseen[some] = (
            np.where(is_held & (values > 0), values, np.inf),
            (~clear[:, judged]).sum(axis=1),
        )
        if progress:
            progress(min(start + step, len(places)), len(places))
    return worst, unseen
