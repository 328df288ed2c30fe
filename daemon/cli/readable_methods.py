"""Designs, grid positions, scatter and refraction for the terminal."""

from ...processing.document import Document
from .console import figure, figures, print_table


def print_design(design: Document) -> None:
    def sigmas(one: Document) -> list[str]:
        ellipse = one.get("ellipse", {})
        values = (
            one.get("sigma_east_mm"),
            one.get("sigma_north_mm"),
            one.get("sigma_height_mm"),
            ellipse.get("a_mm"),
            ellipse.get("b_mm"),
        )
        return [*figures(values), figure(ellipse.get("bearing_deg"), 0)]

    of = "a displacement" if "site" in design else "a position"
    rows = ((name, *sigmas(one), figure(one["detectable_mm"], 1)) for name, one in design["points"].items())
    print_table(
        f"Sigmas of {of}, and the smallest movement that would show, in mm",
        ("<Point", "East", "North", "Height", "a", "b", "Bearing", "Detectable"),
        rows,
    )
    (_print_site if "site" in design else _print_network)(design)
    for warning in design["warnings"]:
        print(f"Warning: {warning}")
    if required := design.get("required"):
        instrument = (
            f"sigmas {required['sigma_factor']:g} times the present"
            if "sigma_factor" in required
            else _instrument(required)
        )
        print(
            f"\nTo show {design['budget']['tolerance_mm']:g} mm: {instrument}, "
            f"or {required['sets'] or 'more than 20'} sets."
        )
        print_table(
            "An error budget for that tolerance: a third of it, shared as Chemrat does for erection control",
            ("<Source", "mm"),
            ((name, figure(mm)) for name, mm in design["budget"]["allowances_mm"].items()),
        )


def _instrument(required: Document) -> str:
    return (
        f"{required['angle_arcsec']:.2g}″ and {required['distance_mm']:.2g} mm + "
        f"{required['distance_ppm']:.2g} ppm"
    )


def _print_site(design: Document) -> None:
    rows = [
        (name, figure(one["change_sigma_mm"]), figure(one["detectable_mm"], 1))
        for name, one in design["distances"].items()
    ]
    rows += [
        (name, figure(one.get("ellipse", {}).get("a_mm")), figure(one["tilt_change_detectable_mm"], 1))
        for name, one in design["towers"].items()
    ]
    print_table("Changes of distance and of tilt, in mm", ("<Of", "Sigma", "Detectable"), rows)

    def verdict(rule: Document) -> str:
        if not rule["subject"]:
            return "depends on the history"
        needs = f"needs {_instrument(rule['required'])}, or {rule['required']['sets'] or 'more than 20'} sets"
        return f"CANNOT TELL at {len(rule['blind'])}; {needs}" if rule["blind"] else "will show"

    rows = (
        (one["id"], f"{one['limit']:g}", figure(one["detectable"]), one["subject"] or "", verdict(one))
        for one in design["rules"]
    )
    print_table("Against each rule's lowest limit", ("<Rule", "Limit", "Detectable", "<Worst", "<"), rows)
    rows = (
        (
            name,
            figure(one["worst_detectable_mm"], 2),
            figure(one["factor"]) if one["factor"] else "frame lost",
        )
        for name, one in design["reference_losses"].items()
    )
    print_table(
        f"Without one reference (with all: {figure(design['worst_detectable_mm'])} mm)",
        ("<Lost", "Worst detectable", "Times"),
        rows,
    )
    print()
    for name, station in design["stations"].items():
        print(f"A cycle of {name} takes about {station['cycle_s'] / 60:.1f} min.")
    if search := design.get("search"):
        best, present = search["best"], search["present"]
        unseen = f", but cannot measure {', '.join(best['unseen'])}" if best["unseen"] else ""
        print(
            "Best position of {}: east {:.1f}, north {:.1f}".format(search["station"], *best["position_m"])
            + f"{unseen}."
        )
        print(
            f"Its worst prism has {figure(best['value'])}{' mm' * (search['criterion'] != 'I')} by "
            f"criterion {search['criterion']}; "
            f"at the present position {figure(present['value'])}, with {present['unseen']} unseen."
        )


def _print_network(design: Document) -> None:
    for name, one in design["dropped_unknowns"].items():
        print(f"{name} cannot be determined: {one['reason']}.")
    rows = (
        (
            *one["between"],
            figure(one["length_sigma_mm"]),
            figure(one["bearing_sigma_arcsec"]),
            figure(one["length_bearing_correlation"]),
        )
        for one in design["sides"][:200]
    )
    print_table("Sides", ("<From", "<To", "Length mm", "Bearing ″", "Correlation"), rows)
    extra = ((name, one["isotropy"]) for name, one in design["points"].items() if one.get("isotropy"))
    rows = (
        (
            name,
            figure(one["radius_mm"]),
            figure(one["by_direction"]["bearing_deg"], 0),
            figure(one["by_direction"]["length_m"], 0),
            figure(one["by_distance"]["bearing_deg"], 0),
            figure(one["by_distance"]["sigma_mm"]),
        )
        for name, one in extra
    )
    print_table(
        "One more sight would make the ellipse a circle",
        ("<Point", "Radius mm", "Direction on °", "m long", "or distance on °", "± mm"),
        rows,
    )
    rows = (
        (one["index"], one["type"], one["from"], one.get("to") or one.get("fs"), figure(one["redundancy"]))
        for one in design["matter_least"]
    )
    print_table("Observations that matter least", ("No.", "<Type", "<From", "<To", "Redundancy"), rows)
    print(
        f"\n{design['degrees_of_freedom']} degrees of freedom; "
        f"nothing checks {len(design['unchecked'])} of the observations."
    )


def print_grid_positions(result: Document) -> None:
    rows = (
        (
            one["id"],
            *figures(one["position_m"], 4),
            *figures(one["sigma_mm"], 1),
            figure(one["scale"], 7),
            figure(one["convergence_deg"], 4),
        )
        for one in result["points"]
    )
    print_table(
        f"{result['grid']}; heights are above the ellipsoid",
        ("<Point", "East m", "North m", "Height m", "± mm", "", "", "Scale", "Convergence °"),
        rows,
    )


def print_scatter(result: Document) -> None:
    rows = (
        (name, one["count"], f"{one['mean']:.6g}", f"{one['sigma']:.4g}")
        for name, one in result["series"].items()
    )
    print_table("", ("<Series", "Count", "Mean", "Sigma"), rows)
    print(
        f"\nThe scatter {'differs' if result['differ'] else 'does not differ'} (Bartlett, "
        f"p = {result['bartlett_p']:.3f}); pooled sigma {result['pooled_sigma']:.4g}."
    )
    print(
        f"The means {'differ' if result['means_differ'] else 'do not differ'} (p = {result['means_p']:.3f})."
    )


def print_refraction(result: Document) -> None:
    rows = (
        (
            one["station"],
            one["point"],
            one["epochs"],
            figure(one["zenith_deg"], 6),
            figure(one["sigma_arcsec"]),
            figure(one["arcsec_per_k_per_m"], 1),
        )
        for one in result["sights"]
    )
    print_table(
        "Zenith angles at a gradient of zero",
        ("<Station", "<Point", "Epochs", "Zenith °", "± ″", "″ per K/m"),
        rows,
    )
    print(f"\n{len(result['inversion_epochs'])} epochs of strong inversion were left out.")
