"""The worked examples of Shekhovtsov (2018), typed in as field books. His x is north."""

import math
from functools import partial
from itertools import combinations

import numpy as np
import pytest
from pytest import approx

from plumbwatch.processing.accuracy.budgets import required_sigma
from plumbwatch.processing.accuracy.isotropy import Lack
from plumbwatch.processing.accuracy.views import (
    along_and_across,
    plane_entry,
    polygon_entry,
    probability_within,
)
from plumbwatch.processing.tower.limits import LIMIT_SETS
from plumbwatch.processing.tower.sections import algebraic_circle
from plumbwatch.processing.units import ARCSEC, MM
from support.books import row, survey
from support.cases import case, check

linear, angular = partial(case, "towers-linear"), partial(case, "towers-angular")
MARKS = [row("mark", "base", height=0), row("mark", "top", height=50)]
HERE = row("station", station="S", east=0, north=0, bearing=0)


@pytest.fixture
def solve(tmp_path):
    return partial(survey, tmp_path)


@pytest.fixture
def radius(solve):
    """Radius and sigma in mm of one section, from (value, sigma) by kind."""

    def radius(**seen):
        rows = [
            row(kind, "s", station="S", value=value, sigma=sigma, height=0)
            for kind, (value, sigma) in seen.items()
        ]
        section = solve([HERE, *rows])["sections"]["s"]
        return section["radius_m"], section["radius_sigma_mm"]

    return radius


def grid(function, rows, columns):
    return np.array([[function(one, other) for other in columns] for one in rows])


def sigmas(covariance):
    return np.sqrt(np.diag(covariance))


def test_required_sigmas_and_limits(solve):
    one = linear("sigma-from-tolerance")
    given = one["inputs"]
    table = grid(
        lambda t, k: required_sigma(given["tolerance_mm"], k, t), given["t_rows"], given["k_columns"]
    )
    check(one, sigma_mm=table, probability=[probability_within(1, t) for t in given["t_rows"]])
    one = linear("chimney-limits")
    check(
        one,
        relative_limit_denominator=[
            h / LIMIT_SETS["chimney-masonry"].allowed(h) for h in one["inputs"]["height_m"]
        ],
    )

    # Marks of that sigma, 5 m apart, must just show the least tilt.
    one = linear("levelling-required-sigma")
    places, sigma = [(0, 0), (5, 0), (2.5, 9)], one["recomputed"]["sigma_height_mm"]
    tower = solve(
        [
            row("tower", height=1),
            *(row("level", east=e, north=n, value=1, value2=1, sigma=sigma) for e, n in places),
        ]
    )
    assert one["inputs"]["t"] * sigmas(tower["foundation_tilt_change_cov_mm2"])[0] * MM == approx(
        one["inputs"]["least_relative_tilt"]
    )


def test_projection_and_small_angles(solve):
    def across(*rows):
        return solve([*MARKS, *rows])["sections"]["top"]["views"][0]["right_sigma_mm"]

    one = linear("projection-sigma")
    given = one["inputs"]
    table = grid(
        lambda far, behind: across(row("staff", "top", value=0, value2=behind, distance=far, bearing=0)),
        given["instrument_to_staff_m_rows"], given["staff_to_point_m_columns"],
    )  # fmt: skip
    check(one, sigma_offset_mm=table)

    one = angular("small-angle-accuracy")
    given = one["inputs"]
    for angle in given["angle_arcsec"]:
        tables = [
            grid(
                lambda far, sigma, n=n, angle=angle: across(
                    row(
                        "angle",
                        "top",
                        value=angle / 3600,
                        value2=far / n,
                        distance=far,
                        bearing=0,
                        sigma=sigma,
                    )
                ),
                given["distance_m"],
                given["sigma_angle_arcsec"],
            )
            for n in given["distance_error_one_in"]
        ]
        check(one, **{f"sigma_q_at_{angle}arcsec_mm": tables})

    one = angular("off-axis-station-error")

    def offset_cm(far, seconds):
        return (
            solve([*MARKS, row("angle", "top", value=seconds / 3600, distance=far, bearing=0)])["sections"][
                "top"
            ]["views"][0]["right_mm"]
            / 10
        )

    check(
        one, offset_error_cm=grid(offset_cm, one["inputs"]["distance_m"], one["inputs"]["angle_error_arcsec"])
    )


def triangle(solve, side_mm, offsets_mm, bearings=(120, 240, 0), sigma_mm=5):
    outlines = [
        row("triangle", "base", value=1, bearing=0, height=0),
        row("triangle", "top", value=side_mm / 1000, height=50),
    ]
    seen = (
        row("offset", "top", corner=1 + bearing // 120, bearing=bearing, value=q)
        for q, bearing in zip(offsets_mm, bearings, strict=True)
    )
    return solve([*outlines, *seen], sigma_mm)


@pytest.mark.parametrize("id_", ["triangle-three-offsets-v1-4", "triangle-three-offsets-v5"])
def test_three_offsets_give_tilt_and_twist(solve, id_):
    one = angular(id_)
    towers = [
        triangle(solve, one["inputs"]["top_side_mm"], q, sigma_mm=0.1) for q in one["inputs"]["q1_q2_q3_mm"]
    ]
    east, north = np.array([tower["tilt_mm"] for tower in towers]).T
    keys = {"tilt_mm": "tilt_length_mm", "azimuth_deg": "tilt_bearing_deg", "twist_deg": "twist_deg"}
    check(
        one,
        x_mm=north,
        y_mm=east,
        **{theirs: [tower[ours] for tower in towers] for theirs, ours in keys.items()},
    )


def test_the_sigmas_of_a_triangular_tower(solve):
    one = linear("triangle-sigma")
    tower = triangle(solve, one["inputs"]["top_side_mm"], [0, 0, 0])
    check(one, sigma_tilt_mm=sigmas(tower["tilt_cov_mm2"]), sigma_twist_deg=tower["twist_sigma_deg"])

    one = angular("triangle-centroid-accuracy")

    def centre_sigmas(far, seconds):
        spokes = 10.5 / 3**0.5 * np.exp(1j * np.radians([180, 300, 60]))
        corners = [
            row("point", "s", station="S", corner=k + 1, east=at.imag, north=far + at.real, height=0)
            for k, at in enumerate(spokes)
        ]
        return sigmas(
            solve([HERE, row("triangle", "s"), *corners], 5, seconds)["sections"]["s"]["centre_cov_mm2"]
        )

    # The book takes the plain mean of the corners; weights and the known shape can only do better.
    table = grid(centre_sigmas, one["inputs"]["distance_m"], one["inputs"]["sigma_angle_arcsec"])
    assert np.all(table[..., 1] <= np.array(one["recomputed"]["sigma_x_mm"]) + 0.06)
    assert table[..., 0] == approx(np.array(one["recomputed"]["sigma_y_mm"]), rel=0.5)


def test_radius_from_a_tangent(radius):
    one = linear("tangent-length-synthetic")
    given = one["inputs"]
    pairs = zip(given["near_distance_units"], given["tangent_length_units"], strict=True)
    table = grid(
        lambda pair, sigma: radius(range=(pair[0], sigma), tangent=(pair[1], sigma)),
        pairs,
        given["sigma_distance_mm_columns"],
    )
    check(one, radius_units=table[:, 0, 0], sigma_radius_mm=table[:, :, 1])


def test_radius_from_the_subtended_angle(radius):
    def sigma(r, centre):
        return radius(range=(centre - r, 5), subtended=(math.degrees(2 * math.asin(r / centre)), 5))[1]

    one = linear("angle-radius-sigma")
    check(
        one,
        sigma_radius_if_full_angle_mm=grid(
            sigma, one["inputs"]["radius_m_rows"], one["inputs"]["centre_distance_m_columns"]
        ),
    )
    check(linear("angle-radius-sigma-close"), sigma_radius_mm=[sigma(3, 6), sigma(5, 10)])
    one = linear("angle-radius-synthetic")
    given = zip(
        *(
            one["inputs"][key]
            for key in ("near_distance_units", "left_half_angle_deg", "right_half_angle_deg")
        ),
        strict=True,
    )
    radii = [
        radius(range=(near / 1000, 5), subtended=(left + right, 5))[0] * 1000 for near, left, right in given
    ]
    check(one, radius_from_mean_angle_units=radii)


def test_radius_from_a_photographs_chord_or_width(radius):
    one = linear("half-chord-cubic")
    pairs = zip(one["inputs"]["near_distance_units"], one["inputs"]["half_chord_units"], strict=True)
    check(one, radius_units=[radius(range=(near, 5), half_chord=(half, 5))[0] for near, half in pairs])

    one = linear("photo-width-sigma")
    pairs = zip(one["inputs"]["near_distance_m"], one["recomputed"]["apparent_width_m"], strict=True)
    radii, spreads = np.array([radius(range=(near, 5), width=(width, 5)) for near, width in pairs]).T
    assert radii == approx(1, abs=1e-5)
    check(one, sigma_radius_rigorous_m=spreads / 1000)

    one = linear("half-chord-known-ratio")
    pairs = zip(one["inputs"]["near_distance_units"], one["inputs"]["half_chord_units"], strict=True)
    table = grid(
        lambda pair, sigma: radius(range=(pair[0], 0.01), half_chord=(pair[1], sigma)), pairs, [5, 3, 2]
    )
    check(one, sigma_radius_ratio_unknown_mm=table[:, :, 1])


def test_radius_from_chord_tangent_and_range_is_better_than_the_books_formula(solve):
    """Three lengths for two unknowns: his closed formula does not adjust them."""
    one = linear("combined-radius")
    given = zip(
        *(one["inputs"][f"{key}_units"] for key in ("near_distance", "half_chord", "tangent_length")),
        strict=True,
    )
    for lengths, theirs, spreads in zip(
        given, one["recomputed"]["radius_units"], one["recomputed"]["sigma_radius_mm"], strict=True
    ):
        rows = [
            row(kind, "s", station="S", value=value, height=0)
            for kind, value in zip(("range", "half_chord", "tangent"), lengths, strict=True)
        ]
        section = solve([HERE, *rows], sigma_mm=50)["sections"]["s"]
        assert section["radius_m"] == approx(theirs, abs=0.06)
        assert section["radius_sigma_mm"] < 10 * spreads[0]


def circle(solve, points, unit=1.0, sigma_mm=5):
    tower = solve([row("point", "s", north=x * unit, east=y * unit, height=0) for x, y in points], sigma_mm)
    section = tower["sections"]["s"]
    east, north, _ = section["centre_m"]
    spreads = [*sigmas(section["centre_cov_mm2"])[1::-1], section["radius_sigma_mm"]]
    return (
        np.array([north, east, section["radius_m"]]) / unit,
        np.array(section["mean_of_triples_m"])[[1, 0, 2]] / unit,
        spreads,
        tower,
    )


@pytest.mark.parametrize(
    ("id_", "name", "unit"),
    [("five-exact", "units", 1e-3), ("five-rough", "units", 1e-2), ("chimney-points-7-11", "m", 1)],
)
def test_circles_through_five_points(solve, id_, name, unit):
    one = linear(f"circle-{id_}")
    points = np.array(one["inputs"][f"points_x_y_{name}"], float)
    fitted, of_triples, spreads, tower = circle(solve, points, unit)
    in_units = tower["sigma_ratio"] * MM / unit
    ours = {
        "least_squares_x_y_r": fitted,
        "mean_of_triples_x_y_r": of_triples,
        "sigma0": 5 * in_units,
        "sigma_x_y_r": np.array(spreads) * in_units,
    }
    ours["triples_x_y_r"] = [
        np.append(*algebraic_circle(points[list(three)])) for three in combinations(range(5), 3)
    ]
    check(one, **{f"{key}_{name}": value for key, value in ours.items()})


def test_circles_through_three_and_four_points(solve):
    one = linear("circle-chimney-points-1-3")
    check(one, circle_x_y_r_m=circle(solve, one["inputs"]["points_x_y_m"])[0])
    one = linear("circle-subsets-points-7-11")
    fits = [
        circle(solve, [one["inputs"]["points_x_y_m"][n - 1] for n in subset])
        for subset in one["inputs"]["subsets"]
    ]
    check(
        one, least_squares_x_y_r_m=[fit[0] for fit in fits], mean_of_triples_x_y_r_m=[fit[1] for fit in fits]
    )


def test_the_30_m_chimney(solve):
    one = angular("circle-fit-30m-chimney")
    given = one["inputs"]
    for name in ("lower", "upper"):
        fitted, _, spreads, _ = circle(solve, given[f"{name}_xy_m"])
        check(
            one,
            **{
                f"{name}_centre_m": fitted[:2],
                f"{name}_radius_m": fitted[2],
                f"{name}_sigma_x_y_R_for_5mm_points_mm": spreads,
            },
        )
    rows = [
        row("point", name, north=x, east=y, height=z)
        for name, z in (("lower", 0), ("upper", 30))
        for x, y in given[f"{name}_xy_m"]
    ]
    tower = solve(rows)
    check(
        one,
        tilt_xy_m=np.array(tower["tilt_mm"][::-1]) / 1000,
        tilt_m=tower["tilt_length_mm"] / 1000,
        azimuth_deg=tower["tilt_bearing_deg"],
    )
    check(one, lower_residuals_mm=[entry["residual"] for entry in tower["residuals"][:5]])


def test_a_centre_of_known_radius(solve):
    one = angular("circle-centre-as-distance-intersection")
    axes, spreads = [], []
    for bearings in one["inputs"]["azimuth_point_to_centre_deg"]:
        points = [
            row("point", "s", north=-2 * math.cos(b), east=-2 * math.sin(b), height=0)
            for b in np.radians(bearings)
        ]
        covariance = np.array(
            solve([row("circle", "s", value=2), *points])["sections"]["s"]["centre_cov_mm2"]
        )[:2, :2]
        axes.append(np.sqrt(np.linalg.eigvalsh(covariance))[::-1])
        spreads.append(sigmas(covariance)[::-1])
    check(one, A_B_mm=axes, sigma_xy_mm=spreads)


def test_directions_to_both_edges_from_one_station(solve):
    one = angular("chimney-directions-station2")
    rows = [row("station", station="S", bearing=96.5, distance=one["inputs"]["distance_to_axis_m"])]
    for number, level in enumerate(one["inputs"]["sections_top_to_bottom"]):
        for side in ("left", "right"):
            first, second = (level[f"{side}_face{face}_deg_min"] for face in (1, 2))
            rows.append(
                row(
                    side,
                    f"s{number}",
                    station="S",
                    value=first[0] + first[1] / 60,
                    value2=second[0] + second[1] / 60,
                    height=90 - number,
                )
            )
    tower = solve(rows)
    assert tower["tilt_mm"] is None
    assert "only one component" in tower["warnings"][0]
    check(
        one, offset_right_mm=[tower["sections"][f"s{number}"]["views"][0]["right_mm"] for number in range(3)]
    )


def intersection(solve, given):
    rows = [
        row("tower", height=given.get("full_height_m", 1)),
        row("mark", "base", height=0),
        row("mark", "top", height=given.get("observed_height_m", 1)),
    ]
    for number, (bearing, far) in enumerate(zip(given["azimuth_deg"], given["distance_m"], strict=True)):
        rows.append(
            row(
                "station",
                station=number,
                east=-far * math.sin(math.radians(bearing)),
                north=-far * math.cos(math.radians(bearing)),
            )
        )
        rows += [row("direction", section, station=number, value=bearing) for section in ("base", "top")]
    tower = solve(rows, sigma_arcsec=given["sigma_direction_arcsec"])
    covariance = np.array(tower["sections"]["top"]["centre_cov_mm2"])[:2, :2] * MM**2
    entry, polygon = plane_entry(covariance), polygon_entry(covariance, None)
    views = {
        "A_cm": entry["ellipse"]["a_mm"] / 10,
        "B_cm": entry["ellipse"]["b_mm"] / 10,
        "q3_arcsec2_per_cm2": polygon["closing_per_mm2"] * 1e4,
    }
    return tower, covariance, entry, polygon, views


def test_forward_intersection(solve):
    one = angular("intersection-four-quadrants")
    found = []
    for rays in one["inputs"]["rays"]:
        rows = [row("mark", "s", height=0)]
        for number, bearing in enumerate(rays["azimuths_deg"], 1):
            north, east = rays[f"station{number}_xy_m"]
            rows += [
                row("station", station=number, east=east, north=north),
                row("direction", "s", station=number, value=bearing),
            ]
        found.append(solve(rows)["sections"]["s"]["centre_m"][1::-1])
    check(one, xy_m=found)

    one = angular("intersection-tilt-ellipse")
    tower, covariance, entry, _, views = intersection(solve, one["inputs"])
    of_tilt = np.array(tower["full_tilt_cov_mm2"]) * (one["inputs"]["t"] / 10) ** 2
    check(
        one,
        **views,
        major_axis_deg=entry["ellipse"]["bearing_deg"],
        extra_ray_length_m=Lack.of(covariance).sight_length(10 * ARCSEC),
    )
    minor, major = np.sqrt(np.linalg.eigvalsh(of_tilt))
    check(
        one,
        tilt_A_cm=major,
        tilt_B_cm=minor,
        error_along_tilt_cm=along_and_across(of_tilt, math.radians(36))[0],
    )

    one = angular("intersection-multi-ray-accuracy")
    _, _, entry, polygon, views = intersection(solve, one["inputs"])
    check(
        one,
        **views,
        perimeter_arcsec2_per_cm2=polygon["perimeter_per_mm2"] * 1e4,
        R_cm=entry["circle"]["radius_mm"] / 10,
    )
    check(
        one,
        doubled_major_axis_deg=entry["circle"]["double_bearing_deg"],
        MK_cm=entry["criteria"]["radial_with_correlation_mm"] / 10,
    )

    one = angular("intersection-isotropic-design")
    _, covariance, _, _, views = intersection(solve, one["inputs"])
    lack = Lack.of(covariance)
    check(
        one,
        **views,
        extra_ray_azimuth_deg=math.degrees(lack.bearing) + 90,
        extra_ray_length_m=lack.sight_length(10 * ARCSEC),
    )


def photos(solve, readings, *more):
    rows = (
        row("photo", f"s{n}", station="S", value=left, plumb=plumb, value2=right, height=90 - n)
        for n, (left, plumb, right) in enumerate(readings)
    )
    return solve([row("station", station="S", bearing=0), *more, *rows])


def pixels(tower):
    return np.array([photo["offset_px"] for photo in tower["photos"]])


def test_photographs_in_pixels(solve):
    for id_ in ("photo-extended-plumb", "photo-stepped"):
        one = angular(id_)
        offsets = pixels(photos(solve, one["inputs"]["left_plumb_right_top_to_bottom_px"]))
        check(one, axis_offset_px=offsets, tilt_right_px=offsets - offsets[-1])

    one = angular("photo-two-stage")
    given = one["inputs"]
    staff = row("scale", station="S", value=given["staff_mm"] / 1000, value2=given["staff_px"])
    tower = photos(solve, [given["top_left_plumb_right_px"], given["bottom_left_plumb_right_px"]], staff)
    check(
        one,
        top_offset_px=pixels(tower)[0],
        bottom_offset_px=pixels(tower)[1],
        scale_mm_per_px=tower["photos"][0]["scale_mm_per_px"],
    )

    one = angular("photo-square-tower-rolled-camera")
    given = one["inputs"]
    rows = [
        row("plumb", value=column, row=at)
        for column, at in zip(given["plumb_top_bottom_px"], given["row_top_bottom_px"], strict=True)
    ]
    for name, at in zip(("top", "bottom"), given["row_top_bottom_px"], strict=True):
        rows.append(
            row(
                "photo",
                name,
                value=given[f"{name}_left_right_px"][0],
                value2=given[f"{name}_left_right_px"][1],
                row=at,
            )
        )
    check(one, tilt_right_px=-np.diff(pixels(solve(rows))))

    one = angular("photo-chimney-cluster")
    shafts = enumerate(one["inputs"]["left_right_px"])
    rows = [
        row("photo", f"s{n}", tower=shaft, value=left, value2=right, plumb=146)
        for shaft, levels in shafts
        for n, (left, right) in enumerate(levels)
    ]
    check(one, tilt_left_px=[pixels(tower)[-1] - pixels(tower) for tower in solve(rows)])


def test_the_scale_of_photographs(solve):
    one = angular("photo-triangular-tower")
    given = one["inputs"]
    outlines = [
        row("triangle", f"s{n}", value=side / 1000, height=z)
        for n, (side, z) in enumerate(zip(given["side_mm"], given["height_m"], strict=True))
    ]
    tower = photos(
        solve,
        [(left, 356.5, right) for left, right in zip(given["left_px"], given["right_px"], strict=True)],
        *outlines,
    )
    check(
        one,
        axis_px=pixels(tower) + 356.5,
        scale_mm_per_px=[photo["scale_mm_per_px"] for photo in tower["photos"]],
    )
    # The book multiplies by the mean scale; each section has its own.
    assert tower["sections"]["s10"]["views"][0]["right_mm"] == approx(6.5 * 78.125, abs=0.01)

    def chord_factor(ratio):
        rows = [
            row("circle", "s", value=1, height=0),
            row("photo", "s", value=0, value2=2000, plumb=1000, distance=ratio, bearing=0),
        ]
        return solve(rows)["photos"][0]["scale_mm_per_px"]

    one = angular("photo-scale-and-chord")
    check(one, chord_factor=[chord_factor(ratio) for ratio in one["inputs"]["distance_over_radius"]])
    one = linear("photo-coefficients")
    check(one, k1=[1 / chord_factor(ratio) for ratio in one["inputs"]["centre_distance_over_radius"]])

    one = angular("photo-scale-accuracy")
    found = [
        photos(solve, [(0, 0, one["inputs"]["width_px"][-1])], row("circle", "s0", value=1.5, sigma=sigma))[
            "photos"
        ][0]
        for sigma in one["inputs"]["sigma_radius_mm"]
    ]
    check(one, sigma_scale_last_column_mm_per_px=[photo["scale_sigma_mm_per_px"] for photo in found])


def test_one_sided_and_two_stage_surveys(solve):
    def level(name, station, left, right, near, height):
        seen = {"left": left, "right": right, "range": near}
        return [row(kind, name, station=station, value=value, height=height) for kind, value in seen.items()]

    one = angular("linear-angular-model")
    given = zip(
        *(one["inputs"][key] for key in ("left_deg", "right_deg", "distance_to_surface_mm")), strict=True
    )
    rows = [
        part
        for n, (left, right, near) in enumerate(given)
        for part in level(f"s{n}", "S", left, right, near / 10, n)
    ]
    sections = solve([row("station", station="S", bearing=4.1), *rows])["sections"].values()
    check(one, radius_mm=[section["radius_m"] * 10 for section in sections])
    check(
        one,
        **{
            theirs: [section["views"][0][ours] / 100 for section in sections]
            for theirs, ours in {"along_mm": "away_mm", "across_mm": "right_mm"}.items()
        },
    )

    one, rows = angular("two-stage-linear-angular"), []
    for height, name in enumerate(("lower", "upper")):
        given = one["inputs"][name]
        rows.append(
            row("station", station=name, north=given["station_xy_m"][0], east=given["station_xy_m"][1])
        )
        rows += level(
            name,
            name,
            *("{}-{}-{}".format(*given[f"{side}_dms"]) for side in ("left", "right")),
            given["distance_to_surface_m"],
            height,
        )
    tower = solve(rows)
    check(
        one,
        tilt_y_m=tower["tilt_mm"][0] / 1000,
        tilt_x_m=tower["tilt_mm"][1] / 1000,
        azimuth_deg=tower["tilt_bearing_deg"],
    )
    check(one, **{f"{name}_radius_m": tower["sections"][name]["radius_m"] for name in ("lower", "upper")})


def test_the_plummet(solve):
    """Taped distances that equal the design's must give no tilt."""
    one, steps = angular("plummet-design-distances-lower"), angular("plummet-optimal-steps")
    for side, (to_far_side, to_other_sides, _, to_a, to_c) in zip(
        one["inputs"]["side_mm"], one["recomputed"]["P1_P2_c2_Pa_Pc_mm"], strict=True
    ):
        rows = [
            row("triangle", name, value=side / 1000, bearing=0, height=z)
            for name, z in (("base", 0), ("top", 357))
        ]
        rows.append(row("plummet", station="P", east=0, north=-0.5, value=1, value2=math.hypot(4, 2)))
        seen = [
            ("side", 2, to_far_side),
            ("side", 1, to_other_sides),
            ("side", 3, to_other_sides),
            ("range", 2, to_a),
            ("range", 1, to_c),
        ]
        tower = solve(
            rows
            + [row(kind, "top", station="P", corner=corner, value=mm / 1000) for kind, corner, mm in seen]
        )
        assert tower["tilt_mm"] == approx([0, 0], abs=0.01)
        assert [entry["residual"] for entry in tower["residuals"]] == approx([0] * 5, abs=0.01)
    plummet = tower["plummet"]
    check(
        steps,
        best_whole_steps=plummet["best_steps"],
        sigma_best_mm=plummet["sigma_mm"],
        sigma_one_step_mm=plummet["one_step_sigma_mm"],
    )


def test_two_oblique_components_and_the_structures_axes(solve):
    one = angular("tilt-vector-components")
    given = one["inputs"]
    offsets = (
        row("offset", "top", value=q, bearing=(b + 180) % 360)
        for q, b in zip(given["offset_right_mm"], given["azimuth_tower_to_station_deg"], strict=True)
    )
    tower = solve([row("tower", bearing=given["axis_azimuth_deg"]), *MARKS, *offsets])
    check(
        one,
        tilt_xy_mm=tower["tilt_mm"][::-1],
        tilt_mm=tower["tilt_length_mm"],
        azimuth_deg=tower["tilt_bearing_deg"],
    )
    check(one, along_axis_mm=tower["tilt_axes_mm"][0], across_axis_mm=tower["tilt_axes_mm"][1])
