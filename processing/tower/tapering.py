"""Surface points of uneven height, brought to their section's own along the shaft."""

from dataclasses import replace

import numpy as np

from .book import FieldBook, Seen
from .fitting import TowerFit

_LEVEL = 0.02  # metres; points within this are at one height
_CLEARLY_WORSE = 6.0  # in variances


def with_shafts_slope(book: FieldBook) -> FieldBook:
    """The sections next to each give its taper and its lean, unless the points speak against that."""
    heights: dict[str, list[float]] = {}
    for sight in book.sights:
        if sight.seen == Seen.SURFACE and not np.isnan(sight.point[2]):
            heights.setdefault(sight.section, []).append(sight.point[2])
    freedom = sum(len(some) - 3 for some in heights.values())
    if len(heights) < 2 or freedom < 1 or max(map(np.ptp, heights.values())) < _LEVEL:
        return book
    # A shaft of cylinders that step inward has no taper within a section.
    tries = [_sloped(book, list(heights), *parts) for parts in ((True, True), (True, False), (False, False))]
    least = min(squares for _, squares in tries)
    return next(one for one, squares in tries if squares <= least * (1 + _CLEARLY_WORSE / freedom))


def _sloped(book: FieldBook, names: list[str], tapers: bool, leans: bool) -> tuple[FieldBook, float]:
    sloped = book
    for _ in range(4 * tapers):
        fit = TowerFit(sloped)
        values, last = fit.solve().values, fit.epochs[-1]
        order = [name for name in fit.order if name in names]
        terms = np.array(
            [[*values[fit.centres[last, one]], values[fit.shapes[last, one], 0]] for one in order]
        )
        if np.diff(terms[:, 2]).min() < 1:
            return book, np.inf
        slopes = dict(zip(order, np.gradient(terms, terms[:, 2], axis=0), strict=True))
        levels = dict(zip(order, terms[:, 2], strict=True))
        outlines = {
            name: replace(one, taper=one.taper or -float(slopes[name][3])) if name in slopes else one
            for name, one in book.outlines.items()
        }
        sights = list(book.sights)
        for row, one in enumerate(sights):
            if leans and one.seen == Seen.SURFACE and one.section in slopes:
                above = np.nan_to_num(one.point[2] - levels[one.section])
                east, north = one.point[:2] - slopes[one.section][:2] * above
                sights[row] = replace(one, point=(east, north, one.point[2]))
        sloped = replace(book, outlines=outlines, sights=sights)
    return sloped, TowerFit(sloped).solve().chi_square
