"""Reads a tower's field book: one table for every method. docs/towers.md describes its rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...config.cells import ANGLE_UNITS, LENGTH_UNITS, quoted
from ...config.table import Row, Table, TableOptions
from ...processing.errors import InputError, suggestion
from ...processing.estimate import turned_to
from ...processing.reduction import polar_offsets
from ...processing.tower.book import FieldBook, Outline, Post, Seen, Sight
from ...processing.tower.model import Shape
from ...processing.tower.sections import face_normal
from ...processing.units import ARCSEC, CC, MM, wrap
from .photos import Photos

MOST_ROWS, MOST_SECTIONS = 20_000, 400  # sections count once for each epoch
_COLUMNS = (
    "observation", "section", "station", "corner", "value", "value2", "east", "north", "height", "bearing",
    "distance", "sigma", "plumb", "row", "epoch", "tower", "id", "remark",
)  # fmt: skip
_SIDES = {"triangle": 3, "square": 4, "rectangle": 4, "hexagon": 6, "octagon": 8}
_SHAPES = {"circle": Shape.CIRCLE, "mark": Shape.POINT, "wall": Shape.WALL, "column": Shape.COLUMN}
_ANGLES = (Seen.DIRECTION, Seen.LEFT, Seen.RIGHT, Seen.SUBTENDED, Seen.ZENITH, Seen.REFERENCE)
_SMALL_ANGLES = ANGLE_UNITS | dict.fromkeys(("arcsec", "sec", '"', "″"), ARCSEC) | {"cc": CC, "mgon": 10 * CC}
_LENGTHS = (Seen.RANGE, Seen.TANGENT, Seen.HALF_CHORD, Seen.WIDTH, Seen.PERIMETER, Seen.SIDE)


@dataclass(frozen=True)
class Sigmas:
    """For the rows that state none."""

    length: float = 5 * MM
    angle: float = 5 * ARCSEC
    is_stated: bool = False


def read_field_books(
    path: Path | str, options: TableOptions | None = None, sigmas: Sigmas | None = None
) -> list[FieldBook]:
    """One for each tower that it names; a row that names none belongs to all."""
    table, rows = Table(path := Path(path), _COLUMNS, options), list[Row]()
    if "observation" not in table:
        table.require("section", "east", "north", "height")
    for row in table.rows():
        rows.append(row)
        if len(rows) > MOST_ROWS:
            raise row.error(f"more than {MOST_ROWS:,} rows. Thin out the points, or split the book.")
    names = list(dict.fromkeys(row.name("tower") for row in rows if row.has("tower"))) or [path.stem]
    books = [
        _Reader(name, sigmas or Sigmas()).read([row for row in rows if row.text("tower") in ("", name)])
        for name in names[:MOST_SECTIONS]
    ]
    if (
        sum(len(book.outlines) * len({one.epoch for one in book.sights}) for book in books) > MOST_SECTIONS
        or len(names) > MOST_SECTIONS
    ):
        raise InputError(
            f"{path}: more than {MOST_SECTIONS} sections, counted over towers and epochs. Split the book."
        )
    return books


def _optional(row: Row, column: str, read: Callable[[str], float]) -> float | None:
    return read(column) if row.has(column) else None


def _positive(row: Row, column: str, value: float) -> float:
    if not value > 1e-9:
        raise row.error(f"{column} must be greater than zero. Correct it.")
    return value


def _given_sigma(row: Row) -> float:
    return abs(row.length("sigma", "mm")) if row.has("sigma") else 0.0


class _Reader:
    def __init__(self, name: str, sigmas: Sigmas) -> None:
        self._book, self._sigmas, self._photos = FieldBook(name), sigmas, Photos()
        self._settlement_epochs: set[str] = set()
        self._faces: list[tuple[Row, np.ndarray, np.ndarray]] = []
        self._declarations: dict[str, Callable[[Row], None]] = {
            "tower": self._tower,
            "station": self._station,
            "plummet": self._station,
            "plumb": self._photos.add_plumb,
            "scale": self._photos.add_scale,
            **dict.fromkeys([*_SHAPES, *_SIDES], self._outline),
        }
        self._observations: dict[str, Callable[[Row], None]] = {
            "point": self._point,
            "offset": self._offset,
            "away": self._offset,
            "staff": self._offset,
            "angle": self._offset,
            "photo": self._photo,
            "grid": self._grid,
            "settlement": self._settlement,
            "level": self._settlement,
            **dict.fromkeys(_ANGLES, self._angle),
            **dict.fromkeys(_LENGTHS, self._length),
        }

    def read(self, rows: list[Row]) -> FieldBook:
        words = {str(word): str(word) for word in (*self._declarations, *self._observations)}
        kinds = [row.choice("observation", words) if row.has("observation") else "point" for row in rows]
        for readers in (self._declarations, self._observations):
            for kind, row in zip(kinds, rows, strict=True):
                if kind in readers:
                    readers[kind](row)
        self._add_faces()
        return self._book

    @staticmethod
    def _kind(row: Row) -> str:
        return row.text("observation").casefold().replace(" ", "_")

    def _tower(self, row: Row) -> None:
        self._book.height = _positive(row, "height", row.length("height")) if row.has("height") else None
        self._book.axis = _optional(row, "bearing", row.angle)

    def _station(self, row: Row) -> None:
        name, height = row.name("station"), _optional(row, "height", row.length) or 0.0
        bearing, is_relative = _optional(row, "bearing", row.angle), not row.has("east")
        if is_relative:  # how far away it stands matters little where only offsets are read
            reach = _positive(row, "distance", row.length("distance")) if row.has("distance") else 100.0
            position = (*(-reach * turned_to(row.angle("bearing"))[0, :2]).tolist(), height)
        else:
            position = row.length("east"), row.length("north"), height
        post = Post(
            name,
            position,
            bearing,
            sigma=_given_sigma(row),
            relative=is_relative,
            is_placed=not is_relative or row.has("distance"),
        )
        if self._kind(row) == "plummet":
            step = (
                _optional(row, "value", row.number) or 1.0,
                _optional(row, "value2", row.number) or math.sqrt(20),
            )
            post = replace(post, plummet=(abs(step[0]) * MM, abs(step[1]) * ARCSEC), relative=True)
        elif row.has("value"):
            post = replace(post, orientation=row.angle("value"))
        if self._book.posts.setdefault(name, post) is not post:
            raise row.error(f"station {quoted(name)} is given twice. Take one out.")
        self._photos.distances[name] = row.length("distance") if row.has("distance") else None

    def _outline(self, row: Row) -> None:
        kind, name = self._kind(row), row.name("section")
        size = _positive(row, "value", row.length("value")) if row.has("value") else None
        sides, sigma = _SIDES.get(kind, 0), _given_sigma(row)
        corners = [math.tau * corner / sides for corner in range(sides)]
        share = 1 / (2 * math.sin(math.pi / sides)) if sides else 0.5 if kind == "column" else 1.0
        if kind == "rectangle":
            first, second = (_positive(row, column, row.length(column)) for column in ("value", "value2"))
            turn, share = 2 * math.atan2(first, second), math.hypot(first, second) / (2 * first)
            corners = [0, turn, math.pi, math.pi + turn]
        outline = Outline(
            name,
            _SHAPES.get(kind, Shape.POLYGON),
            _optional(row, "height", row.length),
            0.0 if kind == "wall" else size and size * share,
            sigma * share,
            tuple(corners),
            _optional(row, "bearing", row.angle),
            taper=(_optional(row, "value2", row.number) or 0.0) * (kind == "circle"),
            kink="kink" in row.text("remark").lower(),
        )
        if self._book.outlines.setdefault(name, outline) is not outline:
            raise row.error(f"section {quoted(name)} is given twice. Take one out.")
        self._photos.widths[name] = (
            size and size * (2 if kind == "circle" else 1),
            kind == "circle",
            sigma * (2 if kind == "circle" else 1),
        )

    def _section(self, row: Row) -> Outline:
        """One that no row describes is round, at the height of its rows."""
        name = row.name("section")
        outline = self._book.outlines.setdefault(name, Outline(name))
        if (
            outline.height is None
            and row.has("height")
            and row.text("observation")
            and self._kind(row) != "point"
        ):
            outline = self._book.outlines[name] = replace(outline, height=row.length("height"))
        return outline

    def _post(self, row: Row) -> Post:
        name = row.name("station")
        if name not in self._book.posts:
            remedy = (
                suggestion(name, self._book.posts)
                if self._book.posts
                else "Add a row for it, with observation station."
            )
            raise row.error(f"station {quoted(name)} is not described. {remedy}")
        return self._book.posts[name]

    def _add(self, row: Row, seen: Seen, value: float, sigma: float, **more: object) -> None:
        outline = None if seen == Seen.REFERENCE else self._section(row)
        corner = None
        if outline and row.has("corner") and seen != Seen.FACE:
            if not outline.corners:
                raise row.error(
                    f"section {outline.name} has no corners. Describe it in a row such as triangle or square."
                )
            corner = row.choice("corner", {str(number + 1): number for number in range(len(outline.corners))})
        elif seen == Seen.SIDE or (outline and outline.corners and seen == Seen.COMPONENT):
            raise row.error("corner is empty. Number the corners clockwise, from 1.")
        station = self._post(row).name if row.has("station") else None
        sight = Sight(
            seen,
            outline.name if outline else "",
            value,
            sigma,
            row.line,
            station,
            corner,
            epoch=row.text("epoch"),
        )
        self._book.sights.append(replace(sight, is_stated=row.has("sigma") or self._sigmas.is_stated, **more))

    def _sigma(self, row: Row, unit: float, default: float) -> float:
        """A unit in the heading holds for the rows of its kind, and the others keep `unit`."""
        if not row.has("sigma"):
            return default
        others = dict.fromkeys([*LENGTH_UNITS, *_SMALL_ANGLES, "px", "none"], unit)
        own = {MM: LENGTH_UNITS, ARCSEC: _SMALL_ANGLES}.get(unit, {})
        return _positive(row, "sigma", row.number("sigma")) * row.unit("sigma", others | own, "none")

    def _angle(self, row: Row) -> None:
        seen, value = Seen(self._kind(row)), row.angle("value")
        self._post(row)
        if seen == Seen.ZENITH:
            faces = [value, *([row.angle("value2")] if row.has("value2") else [])]
            value = _positive(row, "value", float(np.mean([min(one, math.tau - one) for one in faces])))
        elif row.has("value2"):
            if abs(apart := wrap(row.angle("value2") - math.pi - value)) > 0.02:
                raise row.error("value2 is not the other face of value. It should differ by 180°.")
            value += apart / 2
        bearing = _optional(row, "bearing", row.angle) or 0.0
        self._add(row, seen, value, self._sigma(row, ARCSEC, self._sigmas.angle), bearing=bearing)

    def _length(self, row: Row) -> None:
        if (seen := Seen(self._kind(row))) != Seen.PERIMETER:
            self._post(row)
        self._add(
            row, seen, _positive(row, "value", row.length("value")), self._sigma(row, MM, self._sigmas.length)
        )

    def _sight_bearing(self, row: Row) -> float:
        bearing = (
            row.angle("bearing") if row.has("bearing") or not row.has("station") else self._post(row).bearing
        )
        if bearing is None:
            raise row.error("the sight's bearing is not known. Give it here, or in the station's row.")
        return bearing

    def _offset(self, row: Row) -> None:
        kind, bearing = self._kind(row), self._sight_bearing(row)
        if kind == "angle":
            reach = _positive(row, "distance", row.length("distance"))
            value, sigma = (
                reach * math.tan(wrap(row.angle("value"))),
                reach * self._sigma(row, ARCSEC, self._sigmas.angle),
            )
            sigma = math.hypot(sigma, value / reach * (_optional(row, "value2", row.length) or 0))
        else:
            # A staff stands before the point, so its reading is too small by their distances' ratio.
            enlarged = (
                1 + row.length("value2") / _positive(row, "distance", row.length("distance"))
                if kind == "staff"
                else 1
            )
            value, sigma = (
                row.length("value", "mm") * enlarged,
                self._sigma(row, MM, self._sigmas.length) * abs(enlarged),
            )
        self._add(row, Seen.OFFSET, value, max(sigma, 1e-9), bearing=bearing + (kind != "away") * math.pi / 2)

    def _grid(self, row: Row) -> None:
        """The sight line stays plumb, so a reading falls as the member leans that way."""
        bearing, sigma = (_optional(row, "bearing", row.angle) or 0.0, self._sigma(row, MM, 0.75 * MM))
        for column, along in (("value", bearing), ("value2", bearing + math.pi / 2)):
            self._add(row, Seen.FROM_PLUMB, -row.length(column, "mm"), sigma, bearing=along)

    def _photo(self, row: Row) -> None:
        entry, offset = self._photos.measure(row, self._section(row).name, self._sigma(row, 1, 1.0))
        self._book.photos.append(entry)
        if offset:
            self._add(row, Seen.FROM_PLUMB, *offset, bearing=self._sight_bearing(row) + math.pi / 2)

    def _settlement(self, row: Row) -> None:
        is_level = self._kind(row) == "level"
        down = row.length("value") - row.length("value2") if is_level else row.length("value", "mm")
        sigma = self._sigma(row, MM, 0.5 * MM) * (math.sqrt(2) if is_level else 1)
        self._settlement_epochs.add(row.text("epoch"))
        if len(self._settlement_epochs) > 1:
            raise row.error(
                "settlements of several epochs would be mixed. Keep one epoch's, or give each mark "
                "one level row with its earlier and its later height."
            )
        self._book.settlements.append((row.length("east"), row.length("north"), down, sigma))

    def _point(self, row: Row) -> None:
        outline, sigma = self._section(row), self._sigma(row, MM, self._sigmas.length)
        post = self._post(row) if row.has("station") else None
        start, covariance = (np.array(post.position if post else (0.0, 0.0, 0.0)), sigma**2 * np.eye(2))
        if post and not row.has("east"):
            zenith = row.angle("value2") if row.has("value2") else math.pi / 2
            polar = (
                row.angle("value") + (post.orientation or 0),
                zenith,
                _positive(row, "distance", row.length("distance")),
            )
            offset = polar_offsets(np.array([polar]))[0]
            height = start[2] + offset[2] if row.has("value2") else _optional(row, "height", row.length)
        else:
            height = row.length("height") if row.has("height") or outline.height is None else None
            offset = np.array([row.length("east"), row.length("north"), 0]) - start
        if post:  # a polar point is far better across its sight than along it
            axes = turned_to(math.atan2(*offset[:2]))[:2, :2]
            covariance = (
                axes.T @ np.diag([sigma, max(np.hypot(*offset[:2]), 0.1) * self._sigmas.angle]) ** 2 @ axes
            )
        point = (*offset[:2].tolist(), np.nan if height is None else height)
        if outline.shape == Shape.CIRCLE:
            self._add(row, Seen.SURFACE, 0.0, sigma, point=point)
        elif outline.shape in (Shape.WALL, Shape.COLUMN):
            self._faces.append((row, np.array(point), start))
        else:
            variances, directions = np.linalg.eigh(covariance)
            for variance, (east, north) in zip(variances, directions.T, strict=True):
                self._add(
                    row,
                    Seen.COMPONENT,
                    0.0,
                    math.sqrt(variance),
                    point=point,
                    bearing=math.atan2(east, north),
                )

    def _add_faces(self) -> None:
        """The first section's points set each face's normal, so that all levels are compared along it."""
        normals: dict[bool, float] = {}
        for row, point, _ in self._faces:
            outline, is_flank = self._section(row), row.text("corner") == "2"
            if is_flank not in normals:
                same = [
                    at + by
                    for one, at, by in self._faces
                    if one.text("section") == row.text("section") and (one.text("corner") == "2") == is_flank
                ]
                away = (
                    turned_to(outline.rotation)[0] if outline.rotation is not None and not is_flank else point
                )
                if outline.rotation is None and not row.has("station"):
                    raise row.error(
                        "which way the face looks is not known. "
                        "Name the station, or give the section's bearing."
                    )
                given = outline.rotation if not is_flank else None
                normals[is_flank] = (
                    given
                    if given is not None
                    else math.atan2(*face_normal(np.array(same), np.nan_to_num(away)))
                )
            sigma = self._sigma(row, MM, self._sigmas.length)
            self._add(
                row,
                Seen.FACE,
                outline.radius or 0.0,
                sigma,
                point=tuple(point.tolist()),
                bearing=normals[is_flank],
            )
