"""Surface points that look like slips of the pen, though the fit as a whole takes them."""

from collections.abc import Iterator

import numpy as np

from ..network.quality import assess
from ..network.solver import Solution
from ..statistics import fisher_limit
from ..units import MM
from .book import FieldBook, Seen

_FALSE_ALARM = 1e-3
_LEAST_STRAY = 0.01  # metres; less is the roughness of any wall


def stray_points(book: FieldBook, solution: Solution) -> Iterator[str]:
    sections: dict[tuple[str, str], list[int]] = {}
    for row, sight in enumerate(book.sights):
        if sight.seen == Seen.SURFACE:
            sections.setdefault((sight.epoch, sight.section), []).append(row)
    heights = {key: np.array([book.sights[row].point[2] for row in rows]) for key, rows in sections.items()}
    levels = {key: np.median(some) for key, some in heights.items()}
    redundancy = assess(solution).redundancy
    for key, rows in sections.items():
        spacing = min(
            (abs(level - levels[key]) for one, level in levels.items() if one[1] != key[1]), default=np.inf
        )
        for place in np.flatnonzero(np.abs(heights[key] - levels[key]) > max(spacing / 2, 1)):
            yield (
                f"Line {book.sights[rows[place]].line} is at {heights[key][place]:g} m, and the rest of "
                f"section {key[1]} at {levels[key]:g} m. Check its height and its section."
            )
        if stray := _off_the_rest(solution.residuals[rows], redundancy[rows]):
            yield (
                f"Line {book.sights[rows[stray[0]]].line} lies {stray[1] / MM:.0f} mm off the circle of "
                f"the rest of section {key[1]}. Check it, or leave it out if the shot hit something else."
            )


def _off_the_rest(residuals: np.ndarray, redundancy: np.ndarray) -> tuple[int, float] | None:
    """The worst point, and how far off it is, if the scatter of the others cannot explain that."""
    squares = residuals**2 / np.maximum(redundancy, 0.01)
    worst, freedom = int(np.argmax(squares)), round(redundancy.sum()) - 1
    off = abs(residuals[worst]) / max(redundancy[worst], 0.01)
    if freedom < 2 or off < _LEAST_STRAY:
        return None
    of_the_rest = (residuals @ residuals - squares[worst]) / freedom
    is_stray = squares[worst] > of_the_rest * fisher_limit(1, freedom, _FALSE_ALARM / len(residuals))
    return (worst, float(off)) if is_stray else None
