"""A site's zenith angles against its temperature gradient."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..config.settings import Settings
from ..processing.document import Document
from ..processing.entries import STRONG_INVERSION
from ..processing.errors import InputError
from ..processing.reduction import reduce_round
from ..processing.refraction import refraction_free_entry
from ..processing.rounds import Cycle


def refraction_entry(settings: Settings, cycles: Iterable[tuple[int, Cycle]]) -> Document:
    """From the stored rounds that have a temperature gradient, by epoch."""
    as_read, samples, inversions = replace(settings.site, curvature=False), {}, []
    for number, one in ((number, one) for number, cycle in cycles for one in cycle.rounds):
        if one.weather and (gradient := one.weather.gradient_k_per_m) is not None:
            if gradient > STRONG_INVERSION:  # the straight line no longer holds there
                inversions.append(number)
                continue
            sights = reduce_round(as_read, one)
            for target, zenith in zip(sights.targets, sights.values[:, 1], strict=True):
                samples.setdefault((one.station, target), []).append((gradient, zenith))
    fits = ((key, refraction_free_entry(*np.array(pairs).T)) for key, pairs in samples.items())
    sights = [{"station": station, "point": point} | fit for (station, point), fit in fits if fit]
    if not sights:
        raise InputError(
            "Too few rounds have a temperature gradient, or it hardly varies. "
            "Feed gradient_k_per_m from an MQTT sensor."
        )
    return {"sights": sights, "inversion_epochs": list(dict.fromkeys(inversions))}
