"""The tower object for a field book."""

import math

import numpy as np
from scipy.linalg import block_diag

from ..accuracy.budgets import plummet_sigma
from ..document import Document, rounded, scalar
from ..errors import InputError, listing
from ..estimate import Estimate, turned_to
from ..network.intersections import from_plane, to_plane
from ..network.quality import assess
from ..network.solver import DivergenceError, Solution
from ..statistics import chi_square_limit, fisher_limit
from ..units import ARCSEC, MM
from .axis import Axis, axis_entry, bow_entry, leg_entries
from .book import FieldBook, Seen
from .fitting import TowerFit
from .formulas import ANGLES
from .guesses import RAYS, position_of, refuse_parallel
from .limits import limit_entry
from .model import Section, Shape, Tower
from .sections import RADIUS, ROTATION, TERMS, mean_of_triples, residual_range
from .settlement import foundation_entry
from .strays import stray_points
from .tapering import with_shafts_slope

VAGUE = 0.5  # metres or radians: a result with a larger sigma rests on the wide priors alone
_MOST_FOR_TRIPLES = 12


def tower_survey(book: FieldBook, confidence: float = 0.95) -> Document:
    """With several epochs, the last one, and its change from the first."""
    entry: Document = {
        "tower": book.name,
        "tilt_mm": None,
        "tilt_cov_mm2": None,
        "sections": {},
        "warnings": [],
    }
    if book.sights:
        try:
            entry |= _Survey(with_shafts_slope(book), confidence).entry()
        except DivergenceError as error:
            raise InputError(
                f"no tower fits the readings, least of all at {error.point}. Look for corners that are not "
                "numbered clockwise, a station whose circle's zero is not given, or a wrong unit of angles."
            ) from None
    elif not (book.settlements or book.photos):
        raise InputError("it holds no observations. See the examples in docs/towers.md.")
    if book.settlements:
        entry = _foundation(book, confidence) | entry
    if book.photos:
        entry["photos"] = book.photos
        if any(photo["scale_mm_per_px"] is None for photo in book.photos):
            entry["warnings"].append(
                "Some photographs have no scale, and give pixels only. "
                "Give each section's radius, or a scale row."
            )
    return entry


def _foundation(book: FieldBook, confidence: float) -> Document:
    if book.height is None:
        raise InputError("settlements give a tilt only with the tower's height. Give it with --height.")
    east, north, down, sigma = np.array(book.settlements).T
    entry = foundation_entry(
        np.column_stack([east, north]), Estimate(down, np.diag(sigma**2)), book.height, confidence
    )
    if entry["foundation_tilt_change_mm"] is None:
        raise InputError(
            "the settlement marks are collinear, or fewer than three. Level one more, off their line."
        )
    if book.limit:  # the shaft's own tilt, where there is one, takes its place
        shift, covariance = (np.array(entry[f"foundation_tilt_change_{unit}"]) for unit in ("mm", "cov_mm2"))
        entry["limit"] = limit_entry(book.limit, book.height, Estimate(shift * MM, covariance * MM**2))
    return entry | {"height_m": book.height}


def _plummet_entry(rise: float, per_step: float, angle: float) -> Document:
    (steps, sigma), (_, of_one) = (plummet_sigma(rise, per_step, angle, steps) for steps in (None, 1))
    return {
        "best_steps": steps,
        "sigma_mm": rounded(sigma / MM, 4),
        "one_step_sigma_mm": rounded(of_one / MM, 4),
    }


class _Survey:
    def __init__(self, book: FieldBook, confidence: float) -> None:
        self._book, self._confidence = book, confidence
        self._fit = fit = TowerFit(book)
        self._solution = fit.solve()
        blind = {name for (_, name), node in fit.shapes.items() if self._sigma(node, 1) > VAGUE / 5}
        if blind:
            words = (
                "twist cannot be told from tilt with these legs, so it is taken as zero; "
                "one degree of it would read as a tilt"
            )
            self._fit = TowerFit(
                book,
                frozenset(blind),
                [f"section {name}: {words}. Sight a third leg." for name in sorted(blind)],
            )
            self._solution = self._fit.solve()
        self._refuse_what_is_missing()
        self._factor, self._freedom, self._ratio = _variance_factor(book, self._solution)

    def _sigma(self, node: int, component: int) -> float:
        return math.sqrt(max(self._solution.covariance.blocks[node, component, component], 0))

    def _refuse_what_is_missing(self) -> None:
        for key, node in self._fit.shapes.items():
            sights = self._fit.sights_of(key)
            has_edges = any(one.seen in (Seen.LEFT, Seen.RIGHT) for one in sights)
            if has_edges and self._solution.values[node, 0] < 0:
                raise InputError(f"section {key[1]}: its left edge lies right of its right one. Swap them.")
            needs_it = any(
                one.seen in (Seen.RANGE, Seen.SURFACE, Seen.SIDE) or one.corner is not None for one in sights
            )
            if needs_it and self._sigma(node, 0) > VAGUE:
                raise InputError(
                    f"section {key[1]}: its radius is missing. "
                    "Give its radius or side, or measure both edges, a tangent or more points."
                )
            lateral = {one.bearing for one in sights if one.seen in (Seen.OFFSET, Seen.FROM_PLUMB)}
            posts = (self._book.posts[one.station or ""] for one in sights if one.seen in RAYS)
            lateral |= {(post.bearing or 0) + math.pi / 2 for post in posts if post.relative}
            if len(lateral) > 1 and all(one.seen in (*RAYS, Seen.OFFSET, Seen.FROM_PLUMB) for one in sights):
                refuse_parallel(key[1], list(lateral))

    def _axis(self, shares: dict[str, float]) -> Axis:
        """A weighted sum over epochs."""
        fit, solution = self._fit, self._solution
        nodes = np.array(
            [[[fit.centres[epoch, name], fit.shapes[epoch, name]] for name in fit.order] for epoch in shares]
        )
        picked = np.kron(np.eye(len(fit.order)), np.eye(6)[:TERMS])
        jacobian = np.hstack([share * picked for share in shares.values()])
        values = (jacobian @ solution.values[nodes].ravel()).reshape(-1, TERMS)
        values[:, :2] += sum(shares.values()) * np.array([fit.origin.imag, fit.origin.real])
        outlines = [self._book.outlines[name] for name in fit.order]
        values[[one.shape not in (Shape.CIRCLE, Shape.POLYGON) for one in outlines], RADIUS] = np.nan
        has_corners = [
            any(sight.corner is not None for sight in self._book.sights if sight.section == one.name)
            for one in outlines
        ]
        has_corners[0] |= bool(outlines[0].corners) and outlines[0].rotation is not None
        values[
            [
                not has or one.name in fit.without_twist
                for has, one in zip(has_corners, outlines, strict=True)
            ],
            ROTATION,
        ] = np.nan
        return Axis(
            values,
            jacobian @ solution.covariance.joint(nodes.ravel()) @ jacobian.T * self._factor,
            VAGUE * math.sqrt(self._factor),
        )

    def entry(self) -> Document:
        book, fit = self._book, self._fit
        outlines = [book.outlines[name] for name in fit.order]
        sections = tuple(
            Section(one.name, one.shape, sides=len(one.corners) or None, kink=one.kink) for one in outlines
        )
        tower, (first, *later) = (
            Tower(book.name, sections, book.height, book.axis, limit=book.limit),
            fit.epochs,
        )
        last = fit.epochs[-1]
        axis, change = self._axis({last: 1}), self._axis({last: 1, first: -1}) if later else None
        heights = axis.values[:, 2]
        if len(heights) > 1 and heights[-1] - heights[0] < 0.01:
            raise InputError("all sections are at one height. Give each its own.")
        if book.height and heights[-1] - heights[0] > 1.01 * book.height:
            raise InputError(
                f"its sections span {heights[-1] - heights[0]:g} m, "
                f"more than its height of {book.height:g} m. Correct that."
            )
        entry = axis_entry(tower, heights, axis, self._confidence, change)
        for number, (name, section) in enumerate(entry["sections"].items()):
            section |= self._details((last, name), axis, number) | {"height_m": rounded(heights[number], 4)}
        warnings = [*fit.warnings, *([*stray_points(book, self._solution)] or self._contradiction())]
        if len(heights) < 2:
            warnings.append("One section has no tilt. Measure another, higher up.")
        elif entry["tilt_mm"] is None and entry.get("tilt_change_mm") is None:
            warnings.append(
                "The sights give only one component of the tilt, listed by section. "
                "Add a station about 90° round the tower."
            )
        if later:
            tilts = (
                (epoch, self._axis({epoch: 1, first: -1}).tilt(len(heights) - 1)) for epoch in fit.epochs
            )
            entry["epochs"] = [
                {"epoch": epoch, "tilt_change_mm": tilt and rounded(tilt.value / MM, 4)}
                for epoch, tilt in tilts
            ]
        for post in book.posts.values():
            if post.plummet:
                entry["plummet"] = _plummet_entry(heights[-1] - post.position[2], *post.plummet)
        fit_entry = {
            "degrees_of_freedom": self._freedom,
            "sigma_ratio": self._ratio,
            "variance_factor": round(self._factor, 6),
        }
        return (
            entry
            | self._legs(tower, last)
            | fit_entry
            | {"residuals": self._residuals(), "warnings": warnings}
        )

    def _contradiction(self) -> list[str]:
        sights = self._book.sights
        # A shaft may well be out of round by more than the sigma that we gave its bare points.
        usual = 10 if all(one.seen == Seen.SURFACE and not one.is_stated for one in sights) else 3
        if (self._ratio or 0) <= usual:
            return []
        sizes = np.nan_to_num(np.abs(assess(self._solution).standardized[: len(sights)]))
        lines = dict.fromkeys(str(sights[row].line) for row in np.flatnonzero(sizes > 0.95 * sizes.max()))
        return [
            f"The readings disagree by {self._ratio:.0f} times their sigmas, "
            f"most at line {listing(lines, 6)}. "
            "Look for a slip there, a wrong unit of angles, or a station whose circle's zero is not given."
        ]

    def _details(self, key: tuple[str, str], axis: Axis, number: int) -> Document:
        book, details = self._book, {}
        rows = [
            row
            for row, one in enumerate(book.sights)
            if (one.epoch, one.section) == key and one.seen == Seen.SURFACE
        ]
        spread = None
        if len(rows) > 3:
            spread = residual_range(
                self._solution.residuals[rows],
                self._factor * np.array([book.sights[row].sigma for row in rows]) ** 2,
            )
        if 3 <= len(rows) <= _MOST_FOR_TRIPLES:
            triples = mean_of_triples(np.array([position_of(book, book.sights[row])[:2] for row in rows]))
            details["mean_of_triples_m"] = None if triples is None else rounded(triples, 7)
        # Even where the tilt as a whole is not known, each station shows some of it.
        tilt, views = Axis(axis.values, axis.covariance).tilt(number), []
        bearings = {name: post.bearing for name, post in book.posts.items() if post.bearing is not None}
        unnamed = [one for one in book.sights if one.station is None and one.seen == Seen.OFFSET]
        if unnamed and not bearings:
            bearings = {"": unnamed[-1].bearing - math.pi / 2}
        for name, bearing in bearings.items() if tilt else ():
            parts = (tilt.mapped(row[None]) for row in turned_to(bearing)[:2, :2])  # pyright: ignore[reportOptionalMemberAccess]
            away, right = (part if part.sigma[0] < axis.vague else None for part in parts)
            views.append(
                {"station": name, **scalar("right", right, "mm", MM), **scalar("away", away, "mm", MM)}
            )
        return details | scalar("out_of_roundness", spread, "mm", MM) | {"views": views}

    def _legs(self, tower: Tower, epoch: str) -> Document:
        """From each corner's own sights, since a bent leg is what the regular polygon leaves over."""
        counts = {section.sides for section in tower.sections}
        if len(tower.sections) < 3 or len(counts) > 1 or not (legs := counts.pop()):
            return {}
        fit, solution = self._fit, self._solution
        corners, blocks = (np.full((len(fit.order), legs, 3), np.nan), np.zeros((len(fit.order), legs, 3, 3)))
        for level, name in enumerate(fit.order):
            centre, (radius, rotation, _) = solution.values[
                [fit.centres[epoch, name], fit.shapes[epoch, name]]
            ]
            for leg, bearing in enumerate(self._book.outlines[name].corners):
                rows = [
                    row
                    for row, one in enumerate(self._book.sights)
                    if (one.epoch, one.section, one.corner) == (epoch, name, leg)
                ]
                sigmas = solution.network.observations.sigma[rows]
                design = solution.linearised.by_target[rows, :2] / sigmas[:, None]
                if len(rows) > 1 and np.linalg.cond(design) < 50:
                    blocks[level, leg, :2, :2] = cofactor = np.linalg.inv(design.T @ design)
                    corners[level, leg] = from_plane(
                        to_plane(centre) + radius * np.exp(1j * (rotation + bearing)), centre[2]
                    )
                    corners[level, leg, :2] -= cofactor @ design.T @ (solution.residuals[rows] / sigmas)
        return bow_entry(leg_entries(tower, corners, np.asarray(block_diag(*blocks.reshape(-1, 3, 3)))))

    def _residuals(self) -> list[Document]:
        entries = []
        for sight, residual in zip(self._book.sights, self._solution.residuals, strict=False):
            name, unit = ("arcsec", ARCSEC) if sight.seen in ANGLES else ("mm", MM)
            entries.append(
                {
                    "line": sight.line,
                    "section": sight.section,
                    "residual": rounded(residual / unit, 4),
                    "unit": name,
                }
            )
        return entries


def _variance_factor(book: FieldBook, solution: Solution) -> tuple[float, int, float | None]:
    """The scatter widens the sigmas where it clearly exceeds them.

    For bare surface points, whose sigma we cannot know, it sets them.
    """
    count = len(book.sights)
    freedom = round(float(assess(solution).redundancy[:count].sum()))
    if not freedom:
        return 1.0, 0, None
    squares = float(np.sum((solution.residuals / solution.network.observations.sigma)[:count] ** 2))
    factor = squares / freedom if squares > chi_square_limit(freedom, 0.01) else 1.0
    if freedom >= 3 and all(one.seen == Seen.SURFACE and not one.is_stated for one in book.sights):
        # A scatter from few points is itself unsure; this keeps a 95 % ellipse at 95 %.
        factor = max(squares / freedom, 4e-4) * 2 * fisher_limit(2, freedom, 0.05) / chi_square_limit(2, 0.05)
    return factor, freedom, round(math.sqrt(squares / freedom), 6)
