"""The one chart, drawn as SVG on the server.

A page then costs a few kilobytes on a mobile link, and a report prints with no script. Lines are
drawn in a stretched inner box and text is placed by percentages, so text keeps its size on a phone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np
from numpy.typing import ArrayLike

from ...processing.estimate import ellipse

_BOX = 1000
_BUCKETS = 300
_MOST_LABELS = 40
_HOUR = 3_600_000
_TIME_STEPS = [1000 * one for one in (1, 5, 15, 60, 300, 900, 1800)]
_TIME_STEPS += [
    _HOUR * one for one in (1, 3, 6, 12, 24, 48, 96, 168, 336, 720, 1440, 2160, 4380, 8760, 43_800)
]
PLAN_ASPECT = 4 / 3  # as in the style sheet


def extremes(x: np.ndarray, columns: list[np.ndarray], buckets: int) -> np.ndarray:
    """Rows that thin a long series, yet keep each bucket's least, greatest and first unknown."""
    if len(x) <= 2 * buckets:
        return np.arange(len(x))
    bucket = ((x - x[0]) / max(x[-1] - x[0], 1) * (buckets - 1)).astype(int)
    firsts = np.flatnonzero(np.diff(bucket, prepend=-1))
    kept = [np.array([0, len(x) - 1])]
    for values in columns:
        for key in (values, -values, ~np.isnan(values)):
            kept.append(np.lexsort((key, bucket))[firsts])
    return np.unique(np.concatenate(kept))


def round_step(span: float, steps: float) -> float:
    """1, 2 or 5 times a power of ten, giving at most so many steps."""
    least = max(span, 1e-12) / steps
    power = 10 ** math.floor(math.log10(least))
    return next(power * one for one in (1, 2, 5, 10) if power * one >= least)


@dataclass
class Mark:
    """Text, a dot, or a level or upright line. It has no `x` if it is level, no `y` if upright."""

    x: float | None
    y: float | None
    style: str
    label: str = ""
    link: str | None = None
    tip: str = ""

    @classmethod
    def at(
        cls,
        place: Sequence[float] | np.ndarray,
        style: str,
        label: str = "",
        link: str | None = None,
        tip: str = "",
    ) -> "Mark":
        return cls(place[0], place[1], style, label, link, tip)


@dataclass
class Chart:
    title: str
    y_label: str = ""
    x_label: str = ""  # none for time, in Unix milliseconds
    is_plan: bool = False  # both axes to one scale
    x_range: tuple[float, float] | None = None
    note: str = ""
    legend: list[tuple[str, str]] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    _paths: list[tuple[str, list[np.ndarray]]] = field(default_factory=list)

    def path(self, style: str, *strokes: ArrayLike) -> None:
        """Each stroke is a list of (x, y)."""
        self._paths.append((style, [np.asarray(one, float).reshape(-1, 2) for one in strokes]))

    def line(
        self, label: str, colour: int, x: np.ndarray, y: np.ndarray, spread: np.ndarray | None = None
    ) -> None:
        """With a band of `spread` to each side. What was not measured stays a gap."""
        if np.isnan(y).all():
            return
        stretch = np.cumsum(np.isnan(y))
        if not self.x_label and len(x) > 3:
            pauses = np.diff(x, prepend=x[0])
            stretch += np.cumsum(pauses > 2.6 * np.percentile(pauses[1:], 85) + 1000)
        rows = extremes(x, [y], _BUCKETS) if not self.x_label else np.arange(len(x))
        rows = rows[~np.isnan(y[rows])]
        if len(rows) > _BUCKETS:  # gaps narrower than a pixel would only fray the line
            wide = np.diff(x[rows], prepend=x[rows[0]]) > np.ptp(x) / _BUCKETS * 2
            stretch[rows] = np.cumsum(wide & (np.diff(stretch[rows], prepend=0) > 0))
        pieces = np.split(rows, np.flatnonzero(np.diff(stretch[rows])) + 1)
        if spread is not None:
            edges = [np.column_stack([x, y + side * np.nan_to_num(spread)]) for side in (1, -1)]
            self.path(f"band c{colour}", *(np.vstack([edges[0][one], edges[1][one[::-1]]]) for one in pieces))
        self.path(f"line c{colour}", *(np.column_stack([x[one], y[one]]) for one in pieces))
        if label:
            self.legend.append((label, f"c{colour}"))

    def ellipses(self, style: str, centres: ArrayLike, covariances: ArrayLike, factor: float) -> None:
        major, minor, bearing = (
            one[:, None]
            for one in ellipse(np.asarray(covariances, float).reshape(-1, *np.shape(covariances)[-2:]))
        )
        turn = np.linspace(0, 2 * np.pi, 25 if len(major) < 200 else 9)
        outline = factor * (major * np.cos(turn) + 1j * minor * np.sin(turn)) * np.exp(1j * bearing)
        self.path(style, *(np.stack([outline.imag, outline.real], axis=2) + np.reshape(centres, (-1, 1, 2))))

    def circle(self, style: str, centre: ArrayLike, radius: float) -> None:
        turn = np.linspace(0, 2 * np.pi, 73)
        self.path(style, np.asarray(centre) + radius * np.column_stack([np.sin(turn), np.cos(turn)]))

    def drawn(self) -> dict | None:
        """All in percentages or in the inner box, for the template; none if it is empty."""
        strokes = [stroke for _, strokes in self._paths for stroke in strokes]
        dots = [(one.x, one.y) for one in self.marks if one.x is not None and one.y is not None]
        points = np.vstack([np.zeros((0, 2)), *strokes, *dots])
        if not len(points):
            return None
        low, high = self._bounds(points)

        def share(value: float | None, axis: int) -> float | None:
            part = value if value is None else (value - low[axis]) / (high[axis] - low[axis])
            return part if part is None else round(100 * (1 - part if axis else part), 2)

        def outline(stroke: np.ndarray) -> str:
            boxed = np.round((stroke - low) / (high - low) * [_BOX, -_BOX] + [0, _BOX], 1).ravel().tolist()
            return "M" + " ".join(f"{one:g}" for one in boxed) + "h0" * (len(stroke) == 1)

        marks = [
            Mark(share(one.x, 0), share(one.y, 1), one.style, one.label, one.link, one.tip)
            for one in self.marks
        ]
        _thin_labels(marks)
        x_ticks = _number_ticks(low[0], high[0], 5) if self.x_label else _time_ticks(low[0], high[0])
        return {
            "paths": [(style, "".join(map(outline, strokes))) for style, strokes in self._paths if strokes],
            "marks": [
                one for one in marks if all(part is None or 0 <= part <= 100 for part in (one.x, one.y))
            ],
            "x_ticks": [
                (share(value, 0), text) for value, text in x_ticks if 2 < (share(value, 0) or 0) < 98
            ],
            "y_ticks": [(share(value, 1), text) for value, text in _number_ticks(low[1], high[1], 5)],
        }

    def _bounds(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = points.min(axis=0), points.max(axis=0)
        # Of the limits that lie beyond the data, the nearest is worth the room, if it is not far.
        levels = [one.y for one in self.marks if one.x is None and one.y is not None]
        reach = 8 * max(abs(low[1]), abs(high[1]), 0.1)
        high[1] = min((level for level in levels if high[1] < level < reach), default=high[1])
        low[1] = max((level for level in levels if -reach < level < low[1]), default=low[1])
        middle, span = (low + high) / 2, np.maximum(high - low, 1e-6)
        span = np.where(high > low, span, [1 if self.x_label else _HOUR, 1]) * [
            1.16 if self.x_label else 1,
            1.16,
        ]
        if self.is_plan:
            span = max(span[0] / PLAN_ASPECT, span[1]) * np.array([PLAN_ASPECT, 1])
        low, high = middle - span / 2, middle + span / 2
        if self.x_range and self.x_range[1] > self.x_range[0]:
            low[0], high[0] = self.x_range
        return low, high


def _thin_labels(marks: list[Mark]) -> None:
    """A dot or a limit loses its label where a later one's stands too near; it keeps its tip."""
    taken: list[tuple[float, float]] = []
    heights: list[float] = []  # of the limits, of which the gravest comes last
    for mark in reversed(marks):
        if mark.label and mark.x is None and mark.y is not None and 0 <= mark.y <= 100:
            if any(abs(mark.y - y) < 8 for y in heights):
                mark.label = ""
            else:
                heights.append(mark.y)
        if mark.label and "dot" in mark.style and mark.x is not None and mark.y is not None:
            is_crowded = any(abs(mark.x - x) < 8 and abs(mark.y - y) < 5 for x, y in taken)
            if is_crowded or len(taken) == _MOST_LABELS:
                mark.label = ""
            else:
                taken.append((mark.x, mark.y))


def _number_ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    step = round_step(high - low, most + 1)
    decimals = max(0, -math.floor(math.log10(step)))
    counts = range(math.ceil(low / step), math.floor(high / step) + 1)
    return [(count * step, f"{count * step:.{decimals}f}".replace("-", "−")) for count in counts]


def _time_ticks(low: float, high: float) -> list[tuple[float, str]]:
    step = next((one for one in _TIME_STEPS if (high - low) / one <= 5), _TIME_STEPS[-1])
    ticks = []
    for count in range(max(math.ceil(low / step), 0), math.floor(high / step) + 1):
        time = datetime.fromtimestamp(count * step / 1000, UTC)
        day = f"{time:%b %Y}" if step > 720 * _HOUR else f"{time.day} {time:%b}"
        clock = f"{time:%H:%M:%S}" if step < 60_000 else f"{time:%H:%M}"
        ticks.append((count * step, day if count * step % (24 * _HOUR) == 0 or step > 24 * _HOUR else clock))
    return ticks
