"""A tower survey for the terminal."""

import math

from ...processing.document import Document
from .console import figure, figures, print_table


def _sigmas(covariance: list | None, count: int = 2) -> list[float | None]:
    return [math.sqrt(max(covariance[axis][axis], 0)) if covariance else None for axis in range(count)]


def _size(vector: list | None) -> float | None:
    return math.hypot(*vector) if vector else None


def print_tower(tower: Document) -> None:
    print(tower["tower"])
    for name, words in (("tilt", "Tilt"), ("tilt_change", "Change of tilt")):
        if tower.get(f"{name}_mm"):
            toward = (
                f"toward {tower[f'{name}_bearing_deg']:.0f}°, 1:{tower[f'{name}_one_in']:.0f}"
                if tower[f"{name}_significant"]
                else "not significant"
            )
            full = (
                f"; {_size(tower[f'full_{name}_mm']):.1f} mm at the full height"
                if tower[f"full_{name}_mm"]
                else ""
            )
            print(
                f"{words}: {tower[f'{name}_length_mm']:.1f} ± {tower[f'{name}_length_sigma_mm']:.1f} mm "
                f"over {tower['rise_m']:g} m, {toward}{full}."
            )
    if axes := tower.get("tilt_axes_mm"):
        print(f"On its own axes: {axes[0]:+.1f} mm along, {axes[1]:+.1f} mm across.")
    if tower.get("twist_deg") is not None:
        print(f"Twist: {tower['twist_deg']:+.3f} ± {tower['twist_sigma_deg']:.3f}° clockwise.")
    if shift := tower.get("foundation_tilt_change_mm"):
        sigmas = "± {:.1f}, {:.1f}".format(*_sigmas(tower["foundation_tilt_change_cov_mm2"]))
        print(
            f"Settlement of {tower['foundation_settlement_mm']:.1f} mm moves the top {shift[0]:+.1f} mm "
            f"east, {shift[1]:+.1f} mm north ({sigmas}): "
            f"{math.hypot(*shift):.1f} mm toward {math.degrees(math.atan2(*shift)) % 360:.0f}°."
        )
    if (limit := tower.get("limit")) and limit["share"] is not None:
        rough = "" if limit["accurate_enough"] else " The survey is too rough to judge that."
        print(
            f"Limit: {100 * limit['share']:.0f} % of {limit['allowed_mm']:g} mm "
            f"({limit['authority'] or 'your own'}).{rough}"
        )
    if plummet := tower.get("plummet"):
        print(
            f"Plummet: the best number of steps is {plummet['best_steps']}, "
            f"for {plummet['sigma_mm']:.1f} mm; one step gives {plummet['one_step_sigma_mm']:.1f} mm."
        )
    for warning in tower["warnings"]:
        print(f"Warning: {warning}")
    sections = list(tower["sections"].items())[::-1]
    rows = (
        (
            name,
            figure(one["height_m"]),
            figure(one["radius_m"], 4),
            *figures(one["tilt_mm"], 1, "+", 2),
            *figures(_sigmas(one["tilt_cov_mm2"]), 1),
            figure(one["twist_deg"], 3, "+"),
            figure(_size(one["bending_mm"]), 1),
            figure(one["out_of_roundness_mm"], 1),
        )
        for name, one in sections
    )
    print_table(
        "Sections",
        (
            "<Section",
            "Height m",
            "Radius m",
            "East mm",
            "North mm",
            "± east",
            "± north",
            "Twist °",
            "Bending",
            "Out of round",
        ),
        rows,
    )
    views = ((name, view) for name, one in sections[:-1] for view in one["views"] if one["tilt_mm"] is None)
    rows = (
        (
            name,
            view["station"],
            *(figure(view[key], 1) for key in ("right_mm", "right_sigma_mm", "away_mm", "away_sigma_mm")),
        )
        for name, view in views
    )
    print_table("As seen from each station", ("<Section", "<Station", "Right mm", "±", "Away mm", "±"), rows)
    rows = (
        (
            one["leg"],
            one["section"],
            figure(_size(one["offset_mm"]), 1),
            figure(100 * one["share_of_limit"], 0),
        )
        for one in tower.get("legs", ())
    )
    print_table("Bow of the legs", ("Leg", "<Section", "mm", "% of 1/750"), rows)
    rows = (
        (
            one["section"],
            one["station"],
            one["epoch"],
            figure(one["offset_px"], 1, "+"),
            figure(one["scale_mm_per_px"], 3),
        )
        for one in tower.get("photos", ())
    )
    print_table("Photographs", ("<Section", "<Station", "<Epoch", "Right of plumb, px", "mm/px"), rows)
    print_table(
        "Epochs",
        ("<Epoch", "Change east mm", "north"),
        ((one["epoch"], *figures(one["tilt_change_mm"], 1, "+", 2)) for one in tower.get("epochs", ())),
    )
