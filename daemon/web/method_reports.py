"""The reports of `tilt` and `design`, in the style of the pages."""

from collections.abc import Iterator

import numpy as np

from ...processing.accuracy.views import pedal_curve
from ...processing.document import Document
from ...processing.quantities import UNIT_SIGNS
from .chart import Chart, Mark, round_step
from .figures import PLANE_95, tower_plan, tower_profiles
from .rendering import render_report

_SHADES = 6
_MOST_VIEWS = 4


def tower_report(towers: list[Document]) -> str:
    charts = {tower["tower"]: [*tower_profiles(tower), tower_plan(tower)] for tower in towers}
    return render_report("tilt.html", title=f"Tilt of {', '.join(charts)}", towers=towers, charts=charts)


def design_report(design: Document, name: str) -> str:
    points = {name: one for name, one in design["points"].items() if "ellipse" in one}
    views = [
        chart
        for name, one in list(points.items())[:_MOST_VIEWS]
        if "gradients" in one
        for chart in _views(name, one)
    ]
    maps = [_accuracy_map(design)] if "search" in design else []
    return render_report(
        "design.html",
        title=f"Design of {design.get('site', name)}",
        design=design,
        plans=[_plan(design, points), *maps],
        views=views,
        units=UNIT_SIGNS,
    )


def _marks(design: Document) -> Iterator[Mark]:
    for name, one in design["points"].items():
        is_reference = one.get("role") == "reference"
        yield Mark.at(
            one["position_m"],
            "dot reference" if is_reference else "dot",
            name,
            tip=name,
        )
    yield from (Mark.at(at, "dot reference", name) for name, at in design.get("control", {}).items())
    yield from (
        Mark.at(one["position_m"], "dot station", name) for name, one in design.get("stations", {}).items()
    )


def _plan(design: Document, points: Document) -> Chart:
    chart = Chart("Plan", "north, m", "east, m", is_plan=True)
    if points:
        chart.marks += _marks(design)
        extent = np.ptp([(mark.x or 0, mark.y or 0) for mark in chart.marks], axis=0).max()
        metres_per_mm = round_step(
            max(extent, 1)
            / 25
            / PLANE_95
            / max(max(one["ellipse"]["a_mm"] for one in points.values()), 1e-3),
            1,
        )
        covariances = np.array([one.get("displacement_cov_mm2", one["cov_mm2"]) for one in points.values()])[
            :, :2, :2
        ]
        chart.ellipses(
            "ellipse",
            [one["position_m"][:2] for one in points.values()],
            covariances,
            PLANE_95 * metres_per_mm,
        )
        chart.note = f"95 % ellipses, enlarged: {metres_per_mm:g} m on the plan is 1 mm."
    return chart


def _accuracy_map(design: Document) -> Chart:
    search = design["search"]
    chart = Chart(f"Where to put {search['station']}", "north, m", "east, m", is_plan=True)
    places, values = np.array(search["map"]["places_m"]), np.array(search["map"]["values"], float)
    usable = ~np.isnan(values) & (np.array(search["map"]["unseen"]) <= len(search["best"]["unseen"]))
    steps = np.quantile(values[usable], np.linspace(0, 1, _SHADES + 1))
    square = search["map"]["spacing_m"] / 2 * np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)])
    shades = np.searchsorted(steps[1:-1], np.nan_to_num(values))
    for shade in range(_SHADES):
        chart.path(f"shade s{shade}", *(places[usable & (shades == shade), None] + square))
    chart.path("outline", *([*one, one[0]] for one in search["obstacles_m"]))
    chart.path("sight", [*search["area_m"], search["area_m"][0]])
    chart.marks += [*_marks(design), Mark.at(search["best"]["position_m"], "dot station warning", "best")]
    chart.note = (
        f"Darker is better: the worst prism's criterion {search['criterion']} runs through "
        f"{', '.join(f'{step:.2f}' for step in steps)}. Blank places cannot measure every prism."
    )
    return chart


def _views(name: str, point: Document) -> Iterator[Chart]:
    """Shekhovtsov's drawings of one point."""
    covariance, circle = np.array(point["cov_mm2"])[:2, :2], point["circle"]
    chart = Chart(f"{name}: standard errors", "north, mm", "east, mm", is_plan=True)
    for strip in point["gradients"][:12]:
        normal = np.exp(1j * np.radians(strip["bearing_deg"]))
        if strip["half_width_mm"] < 2 * point["ellipse"]["a_mm"]:
            ends = normal * (
                np.array([[1], [-1]]) * strip["half_width_mm"]
                + 1.3j * point["ellipse"]["a_mm"] * np.array([1, -1])
            )
            chart.path("sight", *np.stack([ends.imag, ends.real], axis=2))
    chart.ellipses("ellipse", [(0, 0)], [covariance], 1)
    chart.path("line c2", pedal_curve(covariance))
    toward = np.radians(circle["double_bearing_deg"])
    chart.circle(
        "line c3", circle["eccentricity_mm"] * np.array([np.sin(toward), np.cos(toward)]), circle["radius_mm"]
    )
    chart.legend = [("ellipse", "c1"), ("pedal curve", "c2"), ("circle", "c3")]
    chart.note = "Grey: the lines of extreme position. The circle is a nomogram, not a confidence region."
    yield chart
    if vertices := point.get("polygon", {}).get("vertices"):
        chart = Chart(
            f"{name}: quadratic polygon",
            "1/mm²",
            "1/mm²",
            is_plan=True,
            note="Where it closes, the ellipse is a circle.",
        )
        chart.path("line c1", vertices)
        chart.path("line c2", [vertices[0], vertices[-1]])
        yield chart
