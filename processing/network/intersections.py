"""Plane geometry for starting values. A place is `north + 1j * east`, so its angle is a bearing."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations, islice

import numpy as np

_MOST_PAIRS = 45
_FITS = 0.05  # metres, for a starting value


@dataclass
class Clues:
    """What the observations say about one unplaced point, from points already placed."""

    rays: list[tuple[complex, float]] = field(default_factory=list)  # from a place, on a bearing
    ranges: list[tuple[complex, float]] = field(default_factory=list)  # a place and its distance
    angles: list[tuple[complex, complex, float]] = field(default_factory=list)  # seen at the point

    def best_place(self, *, either_side: bool = False) -> complex | None:
        """The crossing of two clues that fits all of them best.

        One search covers forward and linear intersection, resection and their mixtures, since a
        distance and an angle both put the point on a circle. A crossing whose mirror image fits
        as well is no answer, unless `either_side` will do.
        """
        known = [place for place, _ in self.rays + self.ranges]
        known += [place for *ends, _ in self.angles for place in ends]
        loci = [_Line(place, cmath.rect(1, bearing)) for place, bearing in self.rays]
        loci = [*loci, *(_Circle(*clue) for clue in self.ranges), *map(_arc, self.angles)]
        best: list[tuple[float, complex]] = []
        for one, other in islice(combinations(loci, 2), _MOST_PAIRS):
            crossings = [
                place for place in _crossings(one, other) if min(abs(place - end) for end in known) > 1e-4
            ]
            scored = sorted(((self._misfit(place), place) for place in crossings), key=_first)
            clear = len(scored) == 1 or (scored and scored[1][0] > 3 * scored[0][0] + 0.02)
            if scored and (clear or either_side or abs(scored[0][1] - scored[1][1]) < 0.5):
                best.append(scored[0])
        return min(best, key=_first)[1] if best else None

    def _misfit(self, place: complex) -> float:
        misfit = sum(abs(abs(place - centre) - length) for centre, length in self.ranges)
        for start, bearing in self.rays:
            misfit += abs(place - start - cmath.rect(abs(place - start), bearing))
        for left, right, angle in self.angles:
            turned = cmath.phase((right - place) / (left - place) / cmath.rect(1, angle))
            misfit += abs(turned) * min(abs(left - place), abs(right - place))
        return misfit


def _first(pair: tuple[float, complex]) -> float:
    return pair[0]


@dataclass(frozen=True)
class _Line:
    start: complex
    along: complex


@dataclass(frozen=True)
class _Circle:
    centre: complex
    radius: float


def _arc(angle: tuple[complex, complex, float]) -> _Line | _Circle:
    """Where two places are seen under an angle."""
    left, right, value = angle
    if abs(math.sin(value)) < 1e-6:
        return _Line(left, cmath.rect(1, cmath.phase(right - left)))
    centre = (left + right) / 2 + 1j * (right - left) / (2 * math.tan(value))
    return _Circle(centre, abs(left - centre))


def _crossings(one: _Line | _Circle, other: _Line | _Circle) -> list[complex]:
    match one, other:
        case _Line(), _Line():
            sine = (one.along / other.along).imag
            across = ((other.start - one.start) / other.along).imag
            return [one.start + one.along * across / sine] if abs(sine) > 1e-6 else []
        case _Line(), _Circle():
            centre = (other.centre - one.start) / one.along
            half = math.sqrt(max(other.radius**2 - centre.imag**2, 0))
            return [one.start + one.along * (centre.real + side * half) for side in (1, -1)]
        case _Circle(), _Circle():
            apart = abs(other.centre - one.centre)
            if apart <= 1e-6 * one.radius:
                return []
            along = (one.radius**2 - other.radius**2 + apart**2) / (2 * apart)
            half = math.sqrt(max(one.radius**2 - along**2, 0))
            toward = (other.centre - one.centre) / apart
            return [one.centre + toward * complex(along, side * half) for side in (1, -1)]
        case _:
            return _crossings(other, one)


def resection_strength(targets: np.ndarray, directions: np.ndarray) -> float:
    """From about 1 for a sound resection down to 0 on the danger circle through its targets."""
    centred = targets - targets.mean()
    turn = np.exp(-1j * directions)
    turned = centred / max(np.abs(centred).max(), 1e-9) * turn
    # The station and its orientation are the one null vector of this system; on the circle, two.
    system = np.column_stack([part(one) for one in (turned, turn) for part in (np.imag, np.real)])
    singular = np.linalg.svd(system, compute_uv=False)
    return float(singular[2] / singular[0])


def fit_similarity(source: np.ndarray, onto: np.ndarray) -> tuple[complex, complex]:
    """The factor (turn and scale) and shift that take `source` best onto `onto`."""
    centred = source - source.mean()
    factor = np.vdot(centred, onto - onto.mean()) / max(np.vdot(centred, centred).real, 1e-18)
    return complex(factor), complex(onto.mean() - factor * source.mean())


def fit_rigid(source: np.ndarray, onto: np.ndarray) -> tuple[complex, complex]:
    """The same without a change of scale."""
    turn = cmath.rect(1, cmath.phase(fit_similarity(source, onto)[0]))
    return turn, complex(onto.mean() - turn * source.mean())


def fit_most(
    fit: Callable[[np.ndarray, np.ndarray], tuple[complex, complex]], source: np.ndarray, onto: np.ndarray
) -> tuple[complex, complex]:
    """Either fit, on the places that agree with each other, so that a gross error does not spoil it."""

    def misfits(rows: list[int] | slice) -> np.ndarray:
        factor, shift = fit(source[rows], onto[rows])
        return np.abs(source * factor + shift - onto)

    count = len(source)
    if count < 3 or misfits(slice(None)).max() < _FITS:
        return fit(source, onto)
    spread = np.linspace(0, count - 1, min(count, 10)).astype(int).tolist()
    tries = [misfits(slice(None)), *(misfits(list(pair)) for pair in combinations(spread, 2))]
    usual, best = min(((np.sort(one)[count // 2], one) for one in tries), key=lambda pair: pair[0])
    agree = best <= max(5 * usual, _FITS)
    return fit(source[agree], onto[agree])


def to_plane(positions: np.ndarray) -> np.ndarray:
    return positions[..., 1] + 1j * positions[..., 0]


def from_plane(places: np.ndarray, heights: np.ndarray) -> np.ndarray:
    return np.stack([np.imag(places), np.real(places), heights], axis=-1)
