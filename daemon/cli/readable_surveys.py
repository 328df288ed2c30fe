"""Survey results for the terminal."""

from ...processing.document import Document
from .console import figure, figures, print_table

_ALL_RESIDUALS_UP_TO = 300


def _observation(row: Document) -> tuple[object, ...]:
    to = f"{row['bs']} > {row['fs']}" if "bs" in row else row["to"]
    return row["index"], row["type"], row["from"] or "", to or "", row["val"]


def print_adjustment(report: Document) -> None:
    heads = ("No.", "<Type", "<From", "<To", "Value")
    print(report["description"].strip().split("\n")[0] or "Adjustment")
    print(
        f"\n{report['observations']} observations, {report['unknowns']} unknowns, "
        f"defect {report['defect']}, {report['degrees_of_freedom']} degrees of freedom."
    )
    print(
        f"Sigma0 a priori {report['sigma0_apriori']:g}, a posteriori "
        f"{figure(report['sigma0_aposteriori'], 3)}; deviations use the {report['stdev_scaled_by']} one."
    )
    if test := report["global_test"]:
        verdict = "passed" if test["passed"] else "FAILED"
        print(
            f"Global test {verdict}: ratio {test['ratio']:.3f}, "
            f"allowed {test['lower']:.3f} to {test['upper']:.3f} at {100 * test['probability']:g} %."
        )
    outliers = [row for row in report["residuals"] if row["outlier"]]
    print(
        f"{len(outliers)} standardized residuals exceed {figure(report['critical_standardized_residual'])}."
        + " --reject removes them." * bool(outliers)
    )
    for warning in report["warnings"]:
        print(f"Warning: {warning}")
    rows = ((name, one["components"], one["reason"]) for name, one in report["dropped_unknowns"].items())
    print_table("Points that cannot be determined", ("<Point", "<In", "<Why"), rows)
    print_table(
        "Observations left out",
        (*heads, "<Why"),
        ((*_observation(row), row["reason"]) for row in report["dropped_observations"]),
    )

    def ellipse(one: Document) -> list[str]:
        return [
            figure(one.get("ellipse", {}).get(key), places)
            for key, places in (("a_mm", 2), ("b_mm", 2), ("bearing_deg", 1))
        ]

    rows = (
        (
            name + "*" * ("constrained" in one),
            *(figure(one.get(axis), 5) for axis in "xyz"),
            *(figure(one.get(f"s{axis}_mm")) for axis in "xyz"),
            *ellipse(one),
        )
        for name, one in report["points"].items()
    )
    title = (
        f"Points (x {report['axes_xy'][0].upper()}, y {report['axes_xy'][1].upper()}; * is constrained; "
        "standard ellipses)"
    )
    print_table(
        title, ("<Point", "x m", "y m", "z m", "sx mm", "sy mm", "sz mm", "a mm", "b mm", "Bearing"), rows
    )
    keys = ("scale_ppm", "scale_sigma_ppm", "refraction_k", "refraction_sigma")
    rows = (
        (one["station"], *(figure(one.get(key)) for key in keys))
        for one in report["setups"]
        if one.keys() & set(keys)
    )
    print_table("Set-ups", ("<Station", "Scale ppm", "±", "Refraction", "±"), rows)
    print_table(
        "Relative ellipses",
        ("<From", "<To", "a mm", "b mm", "Bearing"),
        ((one["from"], one["to"], *ellipse(one)) for one in report.get("relative", ())),
    )
    rows = (
        (
            name,
            figure(one["x"], 5),
            figure(one["y"], 5),
            *figures(one["less_least_squares_mm"], 2, "+"),
            one["partial_solutions"],
        )
        for name, one in report.get("weighted_mean", {}).items()
    )
    print_table(
        "Weighted mean, and its difference from least squares",
        ("<Point", "x m", "y m", "dx mm", "dy mm", "Pairs"),
        rows,
    )
    rows = (
        (kind, one["observations"], figure(one["redundancy"], 1), figure(one["sigma_ratio"]))
        for kind, one in report["variance_components"].items()
    )
    print_table("Scatter by kind", ("<Type", "Count", "Redundancy", "Actual/stated"), rows)
    residuals, title = report["residuals"], "Observations"
    if len(residuals) > _ALL_RESIDUALS_UP_TO:
        residuals = sorted(residuals, key=lambda row: -abs(row["standardized"] or 0))[
            : max(30, min(len(outliers), 300))
        ]
        title = "Observations with the largest standardized residuals (--json lists all)"
    rows = (
        (
            *_observation(row),
            figure(row["residual"], 2, "+"),
            row["unit"],
            figure(row["redundancy"]),
            figure(row["standardized"], 2, "+"),
            figure(row["detectable_bias"], 1),
            "OUTLIER" * row["outlier"],
        )
        for row in residuals
    )
    print_table(title, (*heads, "Residual", "<", "Redundancy", "Standardized", "Detectable", "<"), rows)


def print_comparison(result: Document) -> None:
    test = result["congruence"]
    print(f"Stable: {', '.join(result['stable']) or 'none'}")
    print(f"Not stable: {', '.join(result['unstable']) or 'none'}")
    if result["stable"]:
        print(
            "Congruence of the stable marks: "
            f"{test['quadratic_form']:.1f} against {figure(test['critical'], 1)}, rank {test['rank']}."
        )
    for warning in result["warnings"]:
        print(f"Warning: {warning}")
    rows = (
        (
            name,
            *figures(one["d_mm"], 2, "+"),
            *figures(one["sd_mm"]),
            "significant" * bool(one["significant"]),
        )
        for name, one in result["points"].items()
    )
    print_table(
        f"Displacements (x {result['axes_xy'][0].upper()}, y {result['axes_xy'][1].upper()})",
        ("<Point", "dx mm", "dy mm", "dz mm", "sx", "sy", "sz", "<"),
        rows,
    )
    changed = sorted(
        (one for one in result["distances"] if one["significant"]), key=lambda one: -abs(one["normalised"])
    )
    rows = (
        (
            *one["between"],
            figure(one["length_m"], 4),
            figure(one["change_mm"], 2, "+"),
            figure(one["normalised"], 1, "+"),
        )
        for one in changed[:20]
    )
    print_table(
        f"Distances that changed most, of {len(changed)} significant",
        ("<From", "<To", "Length m", "Change mm", "In sigmas"),
        rows,
    )
