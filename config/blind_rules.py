"""Finds alarm rules that could never fire, which is worse than having none."""

from collections.abc import Iterator

from ..processing.quantities import QUANTITIES, section_subject
from ..processing.site import Site
from ..processing.tower.model import Section, Shape, Tower
from .settings import Settings
from .toml_file import Complaint


def blind_rules(settings: Settings) -> Iterator[Complaint]:
    site = settings.site
    for number, rule in enumerate(settings.file.alarm):
        quantity, subjects = QUANTITIES[rule.quantity], settings.watched[rule.id]
        towers = [tower for tower in site.towers if tower.name in subjects and quantity.subjects == "towers"]
        place = ("alarm", number, "quantity")
        if not subjects:
            yield (place, f"is about {quantity.subjects}, and the site has none to watch. Define some.")
        elif quantity.field == "displacement_axes":
            bare = [one.name for one in site.points if one.name in subjects and one.axis is None]
            if bare:
                yield (place, f"needs an axis for {bare[0]}. Put it in a [[structure]], or narrow points.")
        for tower in towers:
            needs = {
                "axis_deg": quantity.field.endswith("_axes") and tower.axis is None,
                "height_m": quantity.field.startswith("full_") and not tower.height,
                "foundation": quantity.field.startswith("foundation") and not tower.foundation,
                "three sections": quantity.field.startswith(("bending", "leg")) and len(tower.sections) < 3,
                "sections": not quantity.field.startswith("foundation") and not tower.sections,
            }
            if tower.sections and (need := _lack_of_shape(site, quantity.field, tower, tower.sections[-1])):
                needs[need] = True
            for need in (need for need, lacking in needs.items() if lacking):
                yield place, f"needs {need} on the tower {tower.name}. Add that, or narrow towers."
        lacks = [
            _lack_of_shape(site, quantity.field, tower, section)
            for tower in site.towers
            for section in tower.sections
            if quantity.subjects == "sections" and section_subject(tower.name, section.name) in subjects
        ]
        if lacks and all(lacks):  # a pattern may take in some that lack it
            yield place, f"needs {lacks[-1]}, and has none to watch. Add that, or take the rule out."


def _lack_of_shape(site: Site, field: str, tower: Tower, section: Section) -> str | None:
    ends = tower.sections[0], section
    prisms = min(sum(not site.is_surface[site.index[name]] for name in one.all_points) for one in ends)
    outlines = {(one.shape, len(one.points)) for one in tower.sections}
    match field:
        case "twist" if any(one.shape != Shape.POLYGON for one in ends):
            return "polygons for sections (a round shaft has only a change of twist)"
        case "twist_change" if prisms < 2 or any(one.shape == Shape.POINT for one in ends):
            return "sections with a shape and two prisms"
        case "leg_bow" if outlines != {(Shape.POLYGON, len(section.points))}:
            return "polygons of as many points for all sections"
        case "out_of_roundness" if section.shape != Shape.CIRCLE or len(section.points) < 3 + (
            not section.radius
        ):
            return "a circle of four points, or of three and radius_m"
    return None
