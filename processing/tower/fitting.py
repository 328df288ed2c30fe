"""A whole field book as one network for the solver, whatever methods and stations it mixes."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..accuracy.budgets import plummet_sigma
from ..errors import InputError
from ..estimate import turned_to
from ..network.model import NONE, Network, Observations
from ..network.solver import Solution, solve
from .book import FieldBook, Outline, Seen, Sight
from .formulas import Constants, TowerFormulas
from .guesses import POINTS, RAYS, guess_section, orientation_guess
from .model import Shape

# Every unknown gets a prior this wide, so that a survey of one component still gives that one.
_WIDE, _WIDE_ANGLE = 30.0, 3.0
_EXACT = 1e-6
_RELATIVE = (Seen.OFFSET, Seen.FROM_PLUMB)

Key = tuple[str, str]  # epoch and section


@dataclass
class TowerFit:
    """The nodes by name, and after `solve` the solution. Its first rows are the book's sights."""

    book: FieldBook
    without_twist: frozenset[str] = frozenset()  # sections whose rotation is held at its design
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._names: list[str] = []
        self._values: list[list[float]] = []
        self._priors: list[tuple[int, int, float]] = []  # node, component, sigma
        self._shared: dict[tuple, int] = {}
        self._ties: list[tuple[Sight, list[int]]] = []
        self.centres: dict[Key, int] = {}
        self.shapes: dict[Key, int] = {}
        book = self.book
        self.epochs = list(dict.fromkeys(sight.epoch for sight in book.sights))
        self._orientations = {
            epoch: {
                name: orientation_guess(book, name, [one for one in book.sights if one.epoch == epoch])
                for name in book.posts
            }
            for epoch in self.epochs
        }
        guesses = {
            (epoch, name): guess_section(
                book, outline, self.sights_of((epoch, name)), self._orientations[epoch]
            )
            for epoch in self.epochs
            for name, outline in book.outlines.items()
        }
        self.warnings += dict.fromkeys(guess.warning for guess in guesses.values() if guess.warning)
        centres = [guess.centre for guess in guesses.values() if guess.centre is not None]
        self.is_absolute = bool(centres)
        if not centres and any(
            not book.posts[one.station].relative
            for one in book.sights
            if one.station and one.seen not in _RELATIVE
        ):
            raise InputError(
                "the sights do not show how far away the tower is. Measure a range, add a second "
                "station, or give the station by its bearing and distance to the tower."
            )
        self.origin = centres[0] if centres else 0j  # numerical derivatives want small coordinates
        places = {
            key: 0j if guess.centre is None else guess.centre - self.origin for key, guess in guesses.items()
        }
        heights = {
            key: self._height(key, guess.height, places[key], guess.radius) for key, guess in guesses.items()
        }
        self.order = sorted(book.outlines, key=lambda name: heights[self.epochs[0], name])
        for key, guess in guesses.items():
            self._add_section(key, places[key], heights[key], guess.height is None, guess.radius)

    def sights_of(self, key: Key) -> list[Sight]:
        return [sight for sight in self.book.sights if (sight.epoch, sight.section) == key]

    def _height(self, key: Key, known: float | None, centre: complex, radius: float) -> float:
        if known is not None:
            return known
        for sight in (sight for sight in self.sights_of(key) if sight.seen == Seen.ZENITH):
            east, north, height = self.book.posts[sight.station or ""].position
            return height + (abs(centre + self.origin - complex(north, east)) - radius) / math.tan(
                sight.value
            )
        raise InputError(f"section {key[1]} has no height. Give it one, or measure a zenith angle to it.")

    def _node(self, name: str, values: list[float], sigmas: list[float]) -> int:
        """A sigma of zero fixes that component."""
        self._names.append(name)
        self._values.append(values)
        self._priors += [
            (len(self._names) - 1, component, sigma) for component, sigma in enumerate(sigmas) if sigma
        ]
        return len(self._names) - 1

    def _add_section(
        self, key: Key, centre: complex, height: float, has_free_height: bool, radius: float
    ) -> None:
        outline, sights = self.book.outlines[key[1]], self.sights_of(key)
        is_base = key[1] == self.order[0]
        # With no coordinates, the lowest centre is the origin.
        plan = 0.0 if is_base and not self.is_absolute else _WIDE
        self.centres[key] = self._node(
            key[1], [centre.imag, centre.real, height], [plan, plan, _WIDE * has_free_height]
        )
        is_solid = outline.shape in (Shape.CIRCLE, Shape.POLYGON)
        has_edges = any(sight.seen in (Seen.LEFT, Seen.RIGHT, Seen.SUBTENDED) for sight in sights)
        if outline.radius is not None or not (is_solid or has_edges):
            radius, of_radius = outline.radius or 0.0, outline.radius_sigma
        else:
            of_radius = _WIDE
        turns = any(sight.corner is not None for sight in sights) and key[1] not in self.without_twist
        rotation = (
            outline.rotation if outline.rotation is not None else self.book.outlines[self.order[0]].rotation
        )
        self.shapes[key] = self._node(key[1], [radius, rotation or 0.0, 0], [of_radius, _WIDE_ANGLE * turns])

    def _station(self, sight: Sight) -> int:
        if sight.seen in _RELATIVE:
            return self.centres[sight.epoch, self.order[0]]
        post = self.book.posts.get(sight.station or "")
        east, north, height = post.position if post else (0.0, 0.0, 0.0)
        key, sigma = ("station", sight.station), post.sigma if post else 0.0
        if post and post.plummet:  # each level has a projection of its own
            rise = self._values[self.centres[sight.epoch, sight.section]][2] - height
            key, sigma = (
                (*key, sight.epoch, sight.section),
                plummet_sigma(rise, *post.plummet)[1] if rise > 1 else 0.0,
            )
        if key not in self._shared:
            # A relative station is given from the tower, which is where our own origin lies.
            origin = 0j if post and post.relative and not post.plummet else self.origin
            place = [east - origin.imag, north - origin.real, height]
            ranges = [
                one.value
                for one in self.book.sights
                if (one.station, one.seen) == (sight.station, Seen.RANGE)
            ]
            slides = post and post.relative and not post.plummet and ranges
            if post and slides:  # its ranges say how far away it is, better than its own row
                start = -(ranges[0] + 0.5) * turned_to(post.bearing or 0.0)[0]
                place, sigma = [start[0], start[1], height], _WIDE
            elif post and not post.is_placed and sight.seen != Seen.REFERENCE:
                raise InputError(
                    f"station {post.name}: its distance to the tower is missing. Give it, or measure a range."
                )
            self._shared[key] = node = self._node(sight.station or "origin", place, [sigma, sigma])
            if post and slides:
                tie = Sight(Seen.OFFSET, "", 0.0, _EXACT, 0, bearing=(post.bearing or 0.0) + math.pi / 2)
                self._ties.append((tie, [node, self.centres[self.epochs[0], self.order[0]], NONE, NONE]))
        return self._shared[key]

    def _zero(self, sight: Sight) -> int:
        """The circle's orientation, or the plumb line's place. Unless set anew, it lasts over epochs."""
        if sight.seen not in (*RAYS, Seen.REFERENCE, Seen.FROM_PLUMB):
            return NONE
        own = [one for one in self.book.sights if (one.station, one.epoch) == (sight.station, sight.epoch)]
        has_reference = any(one.seen == Seen.REFERENCE for one in own)
        is_set_anew = has_reference or any(one.section == self.order[0] for one in own)
        is_plumb = sight.seen == Seen.FROM_PLUMB
        key = ("zero", sight.station, sight.epoch * is_set_anew, sight.bearing if is_plumb else None)
        if key not in self._shared:
            post = self.book.posts.get(sight.station or "")
            is_known = (
                post
                and not is_plumb
                and not has_reference
                and (post.orientation is not None or not post.relative)
            )
            start = 0.0 if is_plumb else self._orientations[sight.epoch][sight.station or ""]
            self._shared[key] = self._node(
                sight.station or "plumb line",
                [start, 0, 0],
                [0 if is_known else _WIDE if is_plumb else _WIDE_ANGLE],
            )
        return self._shared[key]

    def solve(self) -> Solution:
        book = self.book
        rows = [
            (
                sight,
                [
                    self.centres.get(key := (sight.epoch, sight.section), NONE),
                    self._station(sight),
                    self.shapes.get(key, NONE),
                    self._zero(sight),
                ],
            )
            for sight in book.sights
        ]
        rows += self._ties + self._wall_ties()
        values = np.array(self._values, float)
        free = np.zeros(values.shape, bool)
        for node, component, _ in self._priors:
            free[node, component] = True
        self._turn_to_fit(values, rows)
        wide = [(node, component) for node, component, sigma in self._priors if sigma >= _WIDE_ANGLE]
        held = values.copy()
        for _ in range(2):  # the second time, the wide priors no longer pull toward the guesses
            priors = [
                (
                    Sight(Seen.PRIOR, "", held[node, component], sigma, 0, bearing=component),
                    [node, NONE, NONE, NONE],
                )
                for node, component, sigma in self._priors
            ]
            sights, nodes = (
                [sight for sight, _ in rows + priors],
                np.array([slots for _, slots in rows + priors]),
            )
            observations = Observations.of(
                0, [one.value for one in sights], [one.sigma for one in sights], target=nodes[:, 0]
            )
            network = Network(tuple(self._names), values, free, 0 * values, observations)
            solution = solve(network, self._formulas(sights, nodes))
            values = solution.values
            for place in wide:
                held[place] = values[place]
        return solution  # pyright: ignore[reportPossiblyUnboundVariable]

    def _formulas(self, sights: list[Sight], nodes: np.ndarray) -> TowerFormulas:
        outlines = [self.book.outlines.get(sight.section, Outline("")) for sight in sights]

        def corners(step: int) -> np.ndarray:
            pairs = zip(sights, outlines, strict=True)
            return np.array(
                [
                    np.nan if one.corner is None else of.corners[(one.corner + step) % len(of.corners)]
                    for one, of in pairs
                ]
            )

        given = Constants(
            np.array([sight.bearing for sight in sights], float), np.array([sight.point for sight in sights]),
            corners(0), corners(1), np.array([outline.taper for outline in outlines]),
        )  # fmt: skip
        return TowerFormulas(
            [sight.seen for sight in sights], np.array([sight.value for sight in sights]), nodes, given
        )

    def _wall_ties(self) -> list[tuple[Sight, list[int]]]:
        """A wall says nothing along itself, so there each centre stays over the lowest."""
        ties = []
        for (epoch, name), node in self.centres.items():
            sights = self.sights_of((epoch, name))
            if self.book.outlines[name].shape == Shape.WALL and name != self.order[0] and sights:
                post = self.book.posts.get(sights[0].station or "")
                normal = sights[0].bearing if sights[0].seen in POINTS or not post else post.bearing or 0.0
                tie = Sight(Seen.OFFSET, name, 0.0, _EXACT, 0, bearing=normal + math.pi / 2)
                ties.append((tie, [node, self.centres[epoch, self.order[0]], NONE, NONE]))
        return ties

    def _turn_to_fit(self, values: np.ndarray, rows: list[tuple[Sight, list[int]]]) -> None:
        """A polygon whose design gives no rotation starts from the best of many."""
        for key, node in self.shapes.items():
            own = [(sight, slots) for sight, slots in rows if slots[2] == node and sight.corner is not None]
            if not own or any(
                self.book.outlines[name].rotation is not None for name in (key[1], self.order[0])
            ):
                continue
            sights, centre = [sight for sight, _ in own], self.centres[key]
            formulas, sigmas = (
                self._formulas(sights, np.array([slots for _, slots in own])),
                np.array([one.sigma for one in sights]),
            )
            fits = []
            for rotation in np.linspace(0, math.tau, 24, endpoint=False):
                values[node, 1] = rotation
                linearised = formulas.at(values)
                design = linearised.by_target[:, :2] / sigmas[:, None]
                shift = np.linalg.lstsq(design, linearised.misclosure / sigmas, rcond=0.1)[0]
                fits.append(
                    (np.sum((linearised.misclosure / sigmas - design @ shift) ** 2), rotation, *shift)
                )
            _, values[node, 1], *shift = min(fits)
            values[centre, :2] += shift
