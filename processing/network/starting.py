"""Starting values for the points that were given none."""

from functools import partial
from itertools import pairwise

import numpy as np

from ..estimate import fully_known
from .intersections import Clues, fit_most, fit_rigid, fit_similarity, from_plane, to_plane
from .model import NONE, ORIENTATION, Kind, Network
from .sightlines import Sightlines, group_median, group_median_angle

_NOWHERE = complex(np.nan, np.nan)
_MOST_LOCAL_FRAMES = 30


def starting_values(network: Network) -> np.ndarray:
    """The network's values with the gaps filled in; NaN stays where nothing places a point."""
    points = len(network.point_names)
    values = network.values.copy()
    if np.isnan(values[:points][network.free[:points]]).any():
        values[:points] = _Search(network).run()[:points]
    values[points:] = np.nan_to_num(values[points:])
    observations = network.observations
    rows = np.flatnonzero(observations.kind == Kind.DIRECTION)
    places = to_plane(values)
    bearings = np.angle(places[observations.target[rows]] - places[observations.station[rows]])
    zeros = bearings - observations.value[rows]
    orientations = group_median_angle(observations.setup[rows], zeros, len(values))
    values[points:, ORIENTATION] = np.nan_to_num(orientations[points:])
    return values


class _Frame:
    """Places found so far in one frame: the network's own, or a local one to be fitted to it."""

    def __init__(self, lines: Sightlines, places: np.ndarray, wanted: np.ndarray) -> None:
        self.lines, self.places, self.wanted = lines, places, wanted
        self.orientations = np.full(lines.fans, np.nan)
        self.bearings = np.full(len(lines.start), np.nan)
        self.may_mirror = False

    @property
    def missing(self) -> np.ndarray:
        return self.wanted & np.isnan(self.places)

    def grow(self, lengths: np.ndarray, vectors: np.ndarray) -> bool:
        """Places all that it can, the cheap ways first. Says whether it placed any."""
        before = left = self.missing.sum()
        while left:
            _ = self._polar(lengths, vectors) or self._free_stations(lengths) or self._intersect(lengths)
            if left == (left := self.missing.sum()):
                break
        return left < before

    def _orient(self) -> None:
        lines = self.lines
        spanned = np.angle(self.places[lines.end] - self.places[lines.start])
        self.bearings = np.where(np.isnan(spanned), self.bearings, spanned)
        for _ in range(2):  # a bearing from one fan may orient the next, as along a traverse
            zeros = self.bearings[lines.ray_line] - lines.ray_along_line
            _fill(self.orientations, group_median_angle(lines.ray_fan, zeros, lines.fans))
            along = self.orientations[lines.ray_fan] + lines.ray_along_line
            _fill(self.bearings, group_median_angle(lines.ray_line, along, len(lines.start)))

    def _polar(self, lengths: np.ndarray, vectors: np.ndarray) -> bool:
        self._orient()
        steps = np.where(np.isnan(vectors), lengths * np.exp(1j * self.bearings), vectors)
        north = _carried(self.lines, np.real(self.places), np.real(steps))
        east = _carried(self.lines, np.imag(self.places), np.imag(steps))
        found = self.missing & ~np.isnan(north)
        self.places[found] = (north + 1j * east)[found]
        return bool(found.any())

    def _free_stations(self, lengths: np.ndarray) -> bool:
        lines = self.lines
        local = lengths[lines.ray_line] * np.exp(1j * lines.ray_value)
        usable = self.missing[lines.ray_station] & ~np.isnan(local + self.places[lines.ray_target])
        usable &= lines.ray_fan != lines.north_fan
        found = False
        for fan in np.flatnonzero(np.bincount(lines.ray_fan[usable]) > 1):
            rays = np.flatnonzero(usable & (lines.ray_fan == fan))
            marks = self.places[lines.ray_target[rays]]
            if np.abs(marks - marks[0]).max() > 0.01:
                self.places[lines.ray_station[rays[0]]] = fit_most(fit_rigid, local[rays], marks)[1]
                found = True
        return found

    def _intersect(self, lengths: np.ndarray) -> bool:
        lines, found = self.lines, False
        placed = ~np.isnan(self.places)
        ties = np.bincount(lines.start[placed[lines.end]] + 1, minlength=len(placed) + 1)
        ties += np.bincount(lines.end[placed[lines.start]] + 1, minlength=len(placed) + 1)
        for point in np.flatnonzero(self.missing & (ties[1:] > 1)):
            place = self._clues(int(point), lengths).best_place(either_side=self.may_mirror)
            if place is not None:
                self.places[point], self.may_mirror, found = place, False, True
        return found

    def _clues(self, point: int, lengths: np.ndarray) -> Clues:
        lines, clues = self.lines, Clues()
        for line in np.flatnonzero((lines.start == point) | (lines.end == point)):
            backward = lines.start[line] == point
            other = self.places[lines.end[line] if backward else lines.start[line]]
            if not np.isnan(other + self.bearings[line]):
                clues.rays.append((complex(other), self.bearings[line] + np.pi * backward))
            if not np.isnan(other + lengths[line]):
                clues.ranges.append((complex(other), float(lengths[line])))
        for fan in lines.fans_at(point):
            seen = [(complex(self.places[target]), value) for target, value in fan.items()]
            seen = [(place, value) for place, value in seen if not np.isnan(place)]
            clues.angles += [(a, b, to_b - to_a) for (a, to_a), (b, to_b) in pairwise(seen)]
        return clues


class _Search:
    """Alternates between plan and height, since each can unlock the other."""

    def __init__(self, network: Network) -> None:
        self._network = network
        observations, nodes = network.observations, len(network.values)
        self._lines = lines = Sightlines(observations, nodes)
        # A last node stands for NONE, at the origin: observed coordinates are vectors from it.
        values = np.concatenate([network.values, np.zeros((1, 3))])
        self._wanted = np.zeros(values.shape, bool)
        self._wanted[: len(network.point_names)] = network.free[: len(network.point_names)]
        self._heights = values[:, 2].copy()
        self._frame = _Frame(lines, to_plane(values), self._wanted[:, 0])
        self._frame.orientations[lines.north_fan] = 0

        value, signed = observations.value, observations.value * lines.sense
        east = _first_known(*(lines.by_line(k, signed) for k in (Kind.VECTOR_EAST, Kind.EAST)))
        north = _first_known(*(lines.by_line(k, signed) for k in (Kind.VECTOR_NORTH, Kind.NORTH)))
        self._vectors = north + 1j * east
        levelled = (Kind.HEIGHT_DIFFERENCE, Kind.VECTOR_HEIGHT, Kind.HEIGHT)
        self._levelled = _first_known(*(lines.by_line(kind, signed) for kind in levelled))
        self._slopes = lines.by_line(Kind.SLOPE_DISTANCE, value)
        self._lengths = _first_known(
            lines.by_line(Kind.LEVEL_DISTANCE, value),
            self._slopes * lines.by_line(Kind.ZENITH, np.sin(value)),
        )

    def run(self) -> np.ndarray:
        unknown = None
        # Counting what is left ends the search even where absurd values place nothing.
        while unknown != (unknown := self._frame.missing.sum() + np.isnan(self._heights).sum()):
            if not self._carry_heights() | self._frame.grow(self._level_lengths(), self._vectors):
                _ = self._trilaterate() or self._fit_local_frame() or self._seed_height()
        return from_plane(self._frame.places, self._heights)

    def _level_lengths(self) -> np.ndarray:
        lines = self._lines
        rise = self._heights[lines.end] - self._heights[lines.start]
        rise += lines.by_line(Kind.SLOPE_DISTANCE, lines.observations.rise * lines.sense)
        return _first_known(self._lengths, np.sqrt(np.maximum(self._slopes**2 - rise**2, 0)))

    def _carry_heights(self) -> bool:
        lines, observations, places = self._lines, self._lines.observations, self._frame.places
        level = _first_known(self._lengths, np.abs(places[lines.end] - places[lines.start]))
        zenith = np.where(observations.kind == Kind.ZENITH, observations.value, 1.0)
        up = _first_known(
            self._slopes[lines.line] * np.cos(zenith),
            level[lines.line] * np.cos(zenith) / np.maximum(np.sin(zenith), 1e-9),
        )
        sighted = lines.by_line(Kind.ZENITH, (up - observations.rise) * lines.sense)
        steps, any_found = _first_known(self._levelled, sighted), False
        while True:
            heights = _carried(lines, self._heights, steps)
            found = self._wanted[:, 2] & np.isnan(self._heights) & ~np.isnan(heights)
            if not found.any():
                return any_found
            self._heights[found], any_found = heights[found], True

    def _trilaterate(self) -> bool:
        """Finds heights from slope distances alone: from four, or from two if the plan is known."""
        lines, found = self._lines, False
        positions = from_plane(self._frame.places, self._heights)
        known = fully_known(positions)
        rises = lines.by_line(Kind.SLOPE_DISTANCE, lines.observations.rise * lines.sense)
        for point in np.flatnonzero(self._wanted[:, 2] & np.isnan(self._heights)):
            other = lines.start + lines.end - point
            at_point = np.flatnonzero((lines.start == point) | (lines.end == point))
            used = at_point[known[other[at_point]] & ~np.isnan(self._slopes[at_point])]
            ends = positions[other[used]]
            ends[:, 2] += np.where(lines.start[used] == point, 1, -1) * rises[used]
            height = _height_at(positions[point, :2], ends, self._slopes[used])
            if height is not None:
                self._heights[point], found = height, True
        return found

    def _fit_local_frame(self) -> bool:
        """Builds a part that no known point orients, such as a free traverse, and fits it in."""
        lines, main, lengths = self._lines, self._frame, self._level_lengths()
        is_point = np.arange(len(main.places)) < len(self._network.point_names)
        untried = (main.missing[lines.start] | main.missing[lines.end]) & (lines.start != NONE)
        sighted = np.isin(np.arange(len(lengths)), lines.ray_line)
        merit = 2 * ~np.isnan(lengths) + sighted
        for _ in range(_MOST_LOCAL_FRAMES):
            if not (merit * untried).any():
                break
            seed = np.argmax(merit * untried)
            scaled = not np.isnan(lengths[seed])
            local = _Frame(lines, np.full(len(is_point), _NOWHERE), is_point)
            local.places[[lines.start[seed], lines.end[seed]]] = 0, lengths[seed] if scaled else 100
            local.may_mirror = not sighted.any()
            local.grow(lengths if scaled else lengths * np.nan, self._vectors * np.nan)
            untried &= np.isnan(local.places[lines.start] + local.places[lines.end])
            if (fitted := self._fitted(local, may_mirror=not sighted.any())) is not None:
                found = main.missing & ~np.isnan(fitted)
                main.places[found] = fitted[found]
                if found.any():
                    return True
        return False

    def _fitted(self, local: _Frame, *, may_mirror: bool) -> np.ndarray | None:
        known = self._frame.places
        common = ~np.isnan(local.places + known)
        if common.sum() >= 2 + may_mirror:
            images = [local.places, local.places.conj()] if may_mirror else [local.places]
            # Any two places fit a similarity exactly, so it takes four to outvote one.
            fit = partial(fit_most, fit_similarity) if common.sum() > 3 else fit_similarity
            fits = [(image, *fit(image[common], known[common])) for image in images]
            placed = [image * factor + shift for image, factor, shift in fits]
            return min(placed, key=lambda places: np.abs(places - known)[common].sum())
        north = local.orientations[self._lines.north_fan]
        anchors = np.count_nonzero(~np.isnan(known[: len(self._network.point_names)]))
        if anchors > common.sum() * (1 if np.isnan(north) else anchors) or (may_mirror and anchors > 1):
            return None
        # The network is free to turn, or an azimuth turns it: one point, or none, places it.
        turned = local.places * np.exp(-1j * np.nan_to_num(north))
        return turned + (known - turned)[common].sum()

    def _seed_height(self) -> bool:
        """A network with no height at all starts from zero at a datum point."""
        points = len(self._network.point_names)
        datum = np.flatnonzero(self._network.datum[:points, 2] * self._wanted[:points, 2])
        if not len(datum) or not np.isnan(self._heights[:points]).all():
            return False
        self._heights[datum[0]] = 0
        return True


def _height_at(plan: np.ndarray, ends: np.ndarray, slopes: np.ndarray) -> float | None:
    """Differences of the spheres round the ends are planes."""
    axes = [0, 1, 2] if np.isnan(plan).any() else [2]
    if len(ends) <= len(axes):
        return None
    squares = slopes**2 - (0 if len(axes) == 3 else np.sum((ends[:, :2] - plan) ** 2, axis=1))
    centred = (ends - ends.mean(axis=0))[:, axes]
    side = (centred**2).sum(axis=1) - squares
    offset, _, rank, _ = np.linalg.lstsq(2 * centred, side - side.mean(), rcond=1e-3)
    return float(ends[:, 2].mean() + offset[-1]) if rank == len(axes) and np.ptp(ends[:, 2]) > 0.5 else None


def _carried(lines: Sightlines, known: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """One coordinate carried along every line, both ways."""
    reached = np.concatenate([lines.end, lines.start]) % len(known)
    carried = np.concatenate([known[lines.start] + steps, known[lines.end] - steps])
    return group_median(reached, np.where(np.isnan(known[reached]), carried, np.nan), len(known))


def _fill(values: np.ndarray, found: np.ndarray) -> None:
    np.copyto(values, found, where=np.isnan(values))


def _first_known(*choices: np.ndarray) -> np.ndarray:
    values = choices[0].copy()
    for choice in choices[1:]:
        _fill(values, choice)
    return values
