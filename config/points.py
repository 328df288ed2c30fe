"""The points file."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

from ..processing.site import Point, Role, Target
from ..processing.units import MM
from .cells import quoted
from .table import Table, TableOptions

MOST_POINTS = 50_000
_LARGEST_CONSTANT = 0.5
_COLUMNS = ("id", "role", "east", "north", "height", "constant", "target", "remark")
_ROLES = {role.value: role for role in Role} | {
    "ref": Role.REFERENCE,
    "control": Role.REFERENCE,
    "monitoring": Role.MONITORED,
    "object": Role.MONITORED,
}
_TARGETS = {target.value: target for target in Target} | {"reflectorless": Target.SURFACE}


def read_points(path: Path, xy: str | None = None) -> tuple[Point, ...]:
    options = TableOptions(xy=xy, xy_option='points_xy = "en" or "ne" under [site]', columns_remedy="")
    table = Table(path, _COLUMNS, options)
    table.require("id", "role", "east", "north", "height")
    table.pass_over_unknown("[ck]onst", ("constant_mm", "target", "remark"))
    points: dict[str, Point] = {}
    lines: dict[str, int] = {}
    for row in table.rows():
        name = row.name("id")
        if name in points:
            raise row.error(f"id {quoted(name)} is already used on line {lines[name]}. Rename one of them.")
        if len(points) == MOST_POINTS:
            raise row.error(f"more than {MOST_POINTS:,} points. Split the site.")
        constant = row.length("constant", "mm") if row.has("constant") else 0.0
        if abs(constant) > _LARGEST_CONSTANT:
            raise row.error(f"a constant of {constant / MM:g} mm fits no prism. Write it like 17.5.")
        target = row.choice("target", _TARGETS) if row.has("target") else Target.PRISM
        role = row.choice("role", _ROLES)
        if role == Role.REFERENCE and target == Target.SURFACE:
            raise row.error("a reflectorless point is no fixed spot, and cannot be a reference. Use a prism.")
        points[name], lines[name] = Point(name, role, row.position(), constant, target), row.line
    return tuple(points.values())


def points_text(points: Iterable[Point]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["id", "role", "east", "north", "height", "constant_mm", "target"])
    for point in points:
        position = (f"{value:.4f}" for value in point.position)
        writer.writerow([point.name, point.role, *position, f"{point.constant / MM:g}", point.target])
    return text.getvalue()
