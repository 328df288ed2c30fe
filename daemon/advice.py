"""What is weak in a site's layout, before anything is measured."""

from collections.abc import Iterator

import numpy as np

from ..config.settings import Settings
from ..processing.accuracy.placing import crowded_pairs
from ..processing.errors import InputError, listing
from ..processing.site import Target
from ..processing.units import DEGREE
from .planning import site_design

_WEAK_FRAME = 2.0  # a point's sigma against that of its own sights


def layout_advice(settings: Settings) -> Iterator[tuple[str, str]]:
    """Each weakness, and its remedy."""
    references = int(settings.site.is_reference.sum())
    if not references:
        yield (
            "there are no references, so the largest set of points that keep their shape holds the frame",
            "Add references outside the works: a majority that moves as one would pass as stable.",
        )
    elif references < 4:
        yield (
            f"with {references} references, a moved one is hard to tell from the rest",
            "Use five or more, on all sides.",
        )
    for table in settings.file.station:
        prisms = [point for point in settings.points_of(table) if point.target == Target.PRISM]
        offsets = np.array([point.position for point in prisms]).reshape(-1, 3) - table.position
        pairs = crowded_pairs(offsets, settings.file.design.field_of_view_deg * DEGREE)
        if names := [f"{prisms[one].name} and {prisms[other].name}" for one, other in pairs]:
            yield (
                f"from {table.id}, these share a field of view: {listing(names, 5)}",
                "Move one of each pair, or the station.",
            )
    if not settings.file.station:
        return
    try:
        design = site_design(settings, brief=True)
    except InputError as error:
        cause, _, remedy = str(error).partition(". ")
        yield cause, remedy
        return
    if weak := [
        name
        for name, one in design["points"].items()
        if (one["frame_factor"] or 0) > _WEAK_FRAME and one["role"] != "reference"
    ]:
        yield (
            f"weak reference geometry more than doubles the error of {listing(weak, 5)}",
            "Add references beyond those points, and on more sides of the station.",
        )
    for rule in design["rules"]:
        if rule["blind"]:
            yield (
                f"the limit of the rule {rule['id']} is below what can be detected at "
                f"{listing(rule['blind'], 5)}",
                "Raise the limit, measure more sets, or see plumbwatch design.",
            )
