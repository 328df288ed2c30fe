"""The search for a station's best position, within a site's [design] limits."""

import math
from collections.abc import Callable

import numpy as np

from ..config.measuring import StationTable
from ..config.settings import Settings
from ..processing.accuracy import placing
from ..processing.deformation.noise import StationHistory
from ..processing.document import Document, rounded
from ..processing.errors import InputError
from ..processing.units import MM
from .cycle.plan import full_order
from .planning import has_weather, limits_of


def best_position(
    settings: Settings,
    table: StationTable,
    criterion: str,
    count: int,
    progress: Callable[[int, int], None] | None = None,
) -> Document:
    """For that station alone, at its present height. Fewest unseen prisms first, then the criterion."""
    site, design, points, order = (
        settings.site,
        settings.file.design,
        settings.points_of(table),
        full_order(settings),
    )
    prisms = np.array([point.position for point in points])
    low, high = prisms[:, :2].min(axis=0), prisms[:, :2].max(axis=0)
    low, high = (low + high) / 2 + np.outer(
        [-0.6, 0.6], np.maximum(high - low, np.ptp(prisms[:, :2], axis=0).max() / 2 + 10)
    )
    area = np.array(design.area or [low, (low[0], high[1]), high, (high[0], low[1])], float)
    plan, spacing = placing.candidates(area, count)
    places = np.vstack([np.column_stack([plan, np.full(len(plan), table.position[2])]), table.position])
    limits = limits_of(settings)
    station, holds = (
        site.station(table.id),
        site.may_hold_datum[[site.index[point.name] for point in points]],
    )
    air = StationHistory().air_sigmas(station, has_weather(settings, table))
    worst, unseen = placing.search(
        station, places, prisms, holds, limits, criterion, order.faces * order.sets, air, progress
    )
    worst *= 1 if criterion == "I" else math.sqrt(1 + 1 / site.baseline_epochs) / MM
    possible = np.flatnonzero(np.isfinite(worst[:-1]))
    if not len(possible):
        raise InputError(
            "no position in the area sees three references within the limits of [design]. "
            "Widen the area or the limits."
        )
    best = possible[np.lexsort((worst[possible], unseen[possible]))[0]]
    hidden = ~placing.visible(places[[best]], prisms, limits)[0]
    return {
        "station": table.id,
        "criterion": criterion,
        "best": {
            "position_m": rounded(places[best], 2),
            "value": rounded(worst[best], 4),
            "unseen": [one.name for one, out in zip(points, hidden, strict=True) if out],
        },
        "present": {
            "position_m": list(table.position),
            "value": rounded(worst[-1], 4),
            "unseen": int(unseen[-1]),
        },
        "map": {
            "spacing_m": round(spacing, 3),
            "places_m": rounded(plan, 2),
            "values": rounded(worst[:-1], 4),
            "unseen": unseen[:-1].tolist(),
        },
        "area_m": area.tolist(),
        "obstacles_m": [[list(corner) for corner in one] for one in design.obstacles],
    }
