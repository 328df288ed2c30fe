"""The worked examples of Shekhovtsov (2017), Tsareva (2019), Chemrat and Nguyen Viet Ha. Their x is north."""

import cmath
import math
from functools import partial

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

from plumbwatch.processing.accuracy import budgets, scatter, views
from plumbwatch.processing.accuracy.isotropy import Lack
from plumbwatch.processing.accuracy.scheme import network_design
from plumbwatch.processing.accuracy.weighted_mean import weighted_mean
from plumbwatch.processing.covariance import Covariance
from plumbwatch.processing.deformation.distances import lengths, relative_covariance
from plumbwatch.processing.estimate import Estimate, propagate, turned_to
from plumbwatch.processing.gnss import Grid, Projection
from plumbwatch.processing.network.adjustment import adjust
from plumbwatch.processing.network.equations import Linearised
from plumbwatch.processing.network.model import Kind, Network, Observations
from plumbwatch.processing.network.solver import solve
from plumbwatch.processing.reduction import polar_offsets
from plumbwatch.processing.tower import sections
from plumbwatch.processing.tower.model import Section, Shape
from plumbwatch.processing.units import ARCSEC, CC, MM
from support.cases import case, case_ids, check
from support.gama import element, network

book, marks = partial(case, "accuracy-and-design"), partial(case, "marks-gnss-erection")
of_method = partial(case_ids, "accuracy-and-design")
NORTH_FIRST = np.ix_([1, 0, 2], [1, 0, 2])
IN_MM = {"cm": 10, "mm": 1}


def control(name, bearing_deg, length, **role):
    at = -cmath.rect(length, math.radians(bearing_deg))
    return element("point", id=name, x=at.real, y=at.imag, **(role or {"fix": "xy"}))


def planned(folder, observations):
    """The design of a point T at the origin, from the cases' lists of sights."""
    body = element("point", id="T", x=0, y=0, adj="xy")
    for n, one in enumerate(observations):
        stdev = one.get("sigma_arcsec", 0) * ARCSEC / CC
        if one["type"] == "angle":
            body += "".join(
                control(f"{end}{n}", one[f"{end}_bearing_deg"], one[f"{end}_length_m"])
                for end in ("from", "to")
            )
            body += element("obs", element("angle", bs=f"from{n}", fs=f"to{n}", stdev=stdev), from_="T")
            continue
        length = (
            0.01 / ARCSEC / one["q_arcsec_per_cm"] if one["type"] == "gradient" else one.get("length_m", 100)
        )
        sight = (
            element("azimuth", to="T", stdev=stdev)
            if stdev
            else element("distance", to="T", stdev=one.get("sigma_mm") or 10 * one["sigma_cm"])
        )
        body += control(n, one["bearing_deg"], length) + element("obs", sight, from_=n)
    return network_design(network(folder, body, planned=True))["points"]["T"]


def plane(entry, unit):
    in_mm = {
        "A": entry["ellipse"]["a_mm"],
        "B": entry["ellipse"]["b_mm"],
        "R": entry["circle"]["radius_mm"],
        "e": entry["circle"]["eccentricity_mm"],
        "mx": entry["sigma_north_mm"],
        "my": entry["sigma_east_mm"],
        "M": entry["criteria"]["A_mm"],
        "MK": entry["criteria"]["radial_with_correlation_mm"],
    }
    found = {f"{key}_{unit}": value / IN_MM[unit] for key, value in in_mm.items()}
    return found | {"two_phi_deg": entry["circle"]["double_bearing_deg"], "r_xy": entry["correlation"]}


def unit_weight(inputs):
    return next(value for key, value in inputs.items() if key.startswith("unit_weight_sigma"))


def covariance_of(entry):
    return np.array(entry["cov_mm2"])[:2, :2] * MM**2


@pytest.mark.parametrize("id_", of_method("plane_accuracy", "weighted_mean"))
def test_the_accuracy_of_a_point(tmp_path, id_):
    one = book(id_)
    given, unit = one["inputs"], one["inputs"].get("result_unit", "cm")
    entry = planned(tmp_path, given["observations"])
    check(one, **plane(entry, unit))
    scale = (unit_weight(given) * IN_MM[unit]) ** 2
    polygon = entry["polygon"]
    assert [polygon["perimeter_per_mm2"] * scale, polygon["closing_per_mm2"] * scale] == approx(
        [one["recomputed"][key] for key in ("perimeter", "closing")], rel=1e-5
    )
    assert len(polygon["vertices"]) == len(entry["gradients"]) + 1 == len(given["observations"]) + 1
    if parts := given.get("partial_solutions"):
        covariances = np.array(
            [
                covariance_of(
                    planned(tmp_path, [given["observations"][n] for n in part["observation_indices"]])
                )
                for part in parts
            ]
        )
        mean = weighted_mean(np.array([part["xy_m"][::-1] for part in parts]), covariances)
        check(
            one,
            weighted_mean_xy_m=mean[::-1],
            partial_mx_my_cm=np.sqrt(np.einsum("kii->ki", covariances))[:, ::-1] * 100,
        )


@pytest.mark.parametrize("id_", of_method("isotropy_design"))
def test_one_more_sight_makes_a_circle(tmp_path, id_):
    one = book(id_)
    given, sigma = one["inputs"], one["inputs"]["added_sigma_arcsec"]
    entry = planned(tmp_path, given["observations"])
    lack, proposal = Lack.of(covariance_of(entry)), entry["isotropy"]
    direction, distance = proposal["by_direction"], proposal["by_distance"]
    check(
        one,
        added_bearing_deg=direction["bearing_deg"],
        added_length_m=direction["length_m"],
        after_R_cm=proposal["radius_mm"] / 10,
    )
    for extra in ({"type": "bearing", "sigma_arcsec": sigma} | direction, {"type": "distance"} | distance):
        assert planned(tmp_path, [*given["observations"], extra])["circle"]["eccentricity_mm"] == approx(
            0, abs=1e-4
        )
    if "given_side_length_m" in given:
        bearing, length = lack.second_side(
            sigma * ARCSEC, math.radians(given["given_side_bearing_deg"]), given["given_side_length_m"]
        )
        check(one, second_side_bearing_deg=math.degrees(bearing), second_side_length_m=length)
    if "mixed_distance_sigma_cm" in given:
        check(one, distance_bearing_deg=distance["bearing_deg"], distance_sigma_cm=distance["sigma_mm"] / 10)
        assert lack.sight_beside_distance(sigma * ARCSEC, 0.02) == approx(
            one["recomputed"]["mixed_bearing_length_m"], rel=1e-6
        )


def ellipse_matrix(a, b, bearing_deg):
    axes = turned_to(math.radians(bearing_deg))[:2, :2]
    return axes.T @ np.diag([a**2, b**2]) @ axes


@pytest.mark.parametrize("id_", of_method("control_errors"))
def test_the_errors_of_control_points_are_carried_through(tmp_path, id_):
    one = book(id_)
    given, unit = one["inputs"], "cm" if "A_cm" in one["inputs"]["control"][0] else "mm"
    reach, sights = (
        {point["name"]: point["length_m"] for point in given["control"]},
        element("point", id="T", x=0, y=0, adj="xy"),
    )
    for seen in given["observations"]:
        if seen["type"] == "angle":
            sights += element(
                "obs",
                element(
                    "angle",
                    bs=seen["between"][0],
                    fs=seen["between"][1],
                    stdev=given["sigma_angle_arcsec"] * ARCSEC / CC,
                ),
                from_=seen["at"],
            )
        else:
            sights += element(
                "obs",
                element(
                    "distance", to="T", stdev=reach[seen["from"]] * 1000 * given["distance_relative_error"]
                ),
                from_=seen["from"],
            )
    bodies = {"fixed": "", "rigorous": ""}
    for point in given["control"]:
        place = point["name"], point["bearing_to_T_deg"], point["length_m"]
        (east, cross), (_, north) = (
            ellipse_matrix(point[f"A_{unit}"], point[f"B_{unit}"], point["phi_deg"]) * IN_MM[unit] ** 2
        )
        bodies["fixed"] += control(*place)
        bodies["rigorous"] += element(
            "coordinates",
            control(*place, adj="xy") + element("cov-mat", f"{north} {cross} {east}", dim=2, band=1),
        )
    for name, body in bodies.items():
        found = plane(network_design(network(tmp_path, body + sights, planned=True))["points"]["T"], unit)
        if unit == "cm":
            check(one, **{f"{name}_cm": [found[f"{key}_cm"] for key in ("M", "A", "B", "mx", "my")]})
    if unit == "mm":
        check(one, rigorous_AB_mm=[found["A_mm"], found["B_mm"]], rigorous_two_phi_deg=found["two_phi_deg"])


@pytest.mark.parametrize("id_", of_method("ellipse_sum"))
def test_sums_of_ellipses(id_):
    one = book(id_)
    unit = "cm" if "A_cm" in one["inputs"]["ellipses"][0] else "mm"
    total = sum(
        ellipse_matrix(part[f"A_{unit}"], part[f"B_{unit}"], part["two_phi_deg"] / 2)
        for part in one["inputs"]["ellipses"]
    )
    found = plane(views.plane_entry(total * (IN_MM[unit] * MM) ** 2), unit)
    if id_ != "sum-of-two-ellipses":
        found = {
            f"true_sum_AB_{unit}": [found[f"A_{unit}"], found[f"B_{unit}"]],
            "two_phi_deg": found["two_phi_deg"],
        }
    check(one, **found)


def test_errors_along_and_across_a_sight_and_the_regions_probabilities():
    one = book("control-error-projections")
    found = np.array(
        [
            views.along_and_across(ellipse_matrix(6, 4, row["phi_deg"]), math.radians(row["bearing_deg"]))
            for row in one["inputs"]["rows"]
        ]
    )
    check(one, along_cm=found[:, 0], across_cm=found[:, 1])
    for one in map(book, ("ellipse-probabilities", "ellipsoid-probabilities")):
        given = one["inputs"]
        check(
            one,
            probability=[
                views.probability_within(given["dimension"], t * given.get("scale_is_t_times", 1))
                for t in given["t"]
            ],
        )


def test_the_relative_ellipse_keeps_the_cross_blocks():
    one = book("two-point-network-angles")
    names = list(dict.fromkeys(gradient["angle"] for gradient in one["inputs"]["gradients"]))
    rows = np.zeros((len(names), 2, 3))
    for gradient in one["inputs"]["gradients"]:
        across = turned_to(math.radians(gradient["bearing_deg"]))[1]
        rows[names.index(gradient["angle"]), int(gradient["point"][1]) - 1] = (
            across * gradient["q_arcsec_per_cm"]
        )

    class Given:
        others = np.ones((len(names), 1), int)

        def at(self, _):
            return Linearised(np.zeros(len(names)), rows[:, 0], rows[:, 1])

    observations, values = Observations.of(0, np.zeros(len(names)), 3.0, target=0), np.zeros((2, 3))
    covariance = solve(
        Network(("T1", "T2"), values, np.array([[True, True, False]] * 2), values, observations), Given()
    ).covariance
    found = [*covariance.blocks, *relative_covariance(covariance, np.array([[0, 1]]))]
    check(
        one,
        **{
            f"{name}_AB_cm": np.sqrt(np.linalg.eigvalsh(block[:2, :2]))[::-1]
            for name, block in zip(("T1", "T2", "relative"), found, strict=True)
        },
    )


def polar(length, bearing, zenith, sigmas):
    sight = np.array([bearing, zenith, length])
    observations = Observations.of(
        [Kind.AZIMUTH, Kind.ZENITH, Kind.SLOPE_DISTANCE], sight, sigmas, station=0, target=1
    )
    values = np.vstack([np.zeros(3), polar_offsets(sight[None])])
    return solve(Network(("S", "P"), values, np.array([[False] * 3, [True] * 3]), 0 * values, observations))


def test_the_polar_point_in_space():
    covariance = polar(
        1000, math.radians(135), math.radians(40), [3 * ARCSEC, 3 * ARCSEC, 0.02]
    ).covariance.blocks[1]
    entry = views.space_entry(covariance)
    check(
        book("polar-3d-covariance"),
        K_cm2=covariance[NORTH_FIRST] * 1e4,
        M_cm=entry["radial_3d_mm"] / 10,
        MK_cm=entry["radial_3d_with_correlation_mm"] / 10,
    )
    circles = np.array([list(circle.values()) for circle in entry["circles"].values()])
    check(
        book("polar-3d-plane-circles"),
        R_cm=circles[:, 0] / 10,
        e_cm=circles[:, 1] / 10,
        two_phi_deg=circles[:, 2],
    )
    major = np.array(entry["ellipsoid"]["directions"][0])[[1, 0, 2]]
    check(
        book("polar-3d-ellipsoid"),
        semi_axes_cm=np.array(entry["ellipsoid"]["axes_mm"]) / 10,
        major_axis_cosines=major * np.sign(major[2]),
    )


@pytest.mark.parametrize("id_", ["mark-covariance-stated-accuracy", "mark-covariance-equal-weights"])
def test_tsarevas_mark_and_the_distance_between_two(id_):
    one = marks(id_)
    angle = one["inputs"]["sigma_angle_arcsec"] * ARCSEC
    solution = polar(50, math.radians(135), math.radians(40), [angle, angle, 0.25 * MM])
    block, sight = solution.covariance.blocks[1], solution.values[1] / 50
    check(one, K_mm2=block[NORTH_FIRST] / MM**2)
    check(
        marks("mark-design-matrix"),
        A=solution.linearised.by_target[:, [1, 0, 2]] * [[MM / ARCSEC], [MM / ARCSEC], [1]],
    )
    pair, none = np.array([[0, 1]]), np.zeros((2, 3, 0))
    relative = relative_covariance(Covariance(np.array([block, block]), none, none), pair)
    for name, apart in {"along": sight, "across": np.array([sight[1], -sight[0], 0])}.items():
        sigma = lengths(np.array([0 * apart, apart]), relative, none, pair).sigma[0, 0]
        assert sigma / MM == approx(
            one["recomputed"][f"close_pair_{name}_sight_rigorous_and_formula13_mm"][0], abs=1e-4
        )


def test_a_chimneys_circles_from_polar_points():
    def block(point):
        north, east = np.subtract(point, 100)
        return polar(
            math.hypot(east, north), math.atan2(east, north), math.pi / 2, [5 * ARCSEC, 5 * ARCSEC, 3 * MM]
        ).covariance.blocks[1]

    one = book("polar-2d-chimney-point")
    check(one, **plane(views.plane_entry(block(one["inputs"]["point_xy_m"])), "mm"))
    one, centres = book("chimney-centres-and-tilt"), []
    for name in ("lower", "upper"):
        given = one["inputs"][f"{name}_xy_m"]
        fit = sections.circle(
            Section(name, Shape.CIRCLE),
            np.array([(y, x, 0) for x, y in given], float),
            np.tile(np.eye(3), (len(given), 1, 1)),
            np.zeros(3),
        )
        spread = propagate(
            0, fit.jacobian.swapaxes(0, 1), np.array([block(point) for point in given])
        ).covariance.sum(axis=0)
        check(
            one,
            **{
                f"{name}_centre_m": fit.value[1::-1],
                f"{name}_sigma_x_y_radius_mm": np.sqrt(np.diag(spread))[[1, 0, 3]] / MM,
            },
        )
        centres.append((fit.value[1::-1], np.diag(spread)[1::-1]))
    check(
        one,
        tilt_xy_mm=(centres[1][0] - centres[0][0]) / MM,
        tilt_sigma_xy_mm=np.sqrt(centres[0][1] + centres[1][1]) / MM,
    )


def test_intersections_need_no_starting_values(tmp_path):
    def place(body):
        return adjust(network(tmp_path, element("point", id="T", adj="xy") + body)).solution.values[0, 1::-1]

    one, found = book("forward-four-base-orientations"), []
    for pair in one["inputs"]["pairs"]:
        ends = ((n, *pair[f"p{n}_xy_m"], pair[f"bearing{n}_deg"]) for n in (1, 2))
        found.append(
            place(
                "".join(
                    element("point", id=n, x=x, y=y, fix="xy")
                    + element("obs", element("azimuth", to="T", val=f"{b}-0-0"), from_=n)
                    for n, x, y, b in ends
                )
            )
        )
    check(one, xy_m=found)
    one = book("resection-three-points")
    points = "".join(
        element("point", id=n, x=x, y=y, fix="xy")
        for n, (x, y) in enumerate(one["inputs"]["control_xy_m"], 1)
    )
    angles = "".join(
        element("angle", bs=n, fs=n + 1, val="{}-{}-{}".format(*one["inputs"][f"angle_{n}_to_{n + 1}_dms"]))
        for n in (1, 2)
    )
    check(one, xy_m=place(points + element("obs", angles, from_="T")))


def test_the_best_angle_of_a_forward_intersection_by_each_criterion(tmp_path):
    def size(angle, name):
        sights = [
            {
                "type": "bearing",
                "bearing_deg": side * angle / 2,
                "length_m": 500 / math.sin(math.radians(angle / 2)),
                "sigma_arcsec": 10,
            }
            for side in (1, -1)
        ]
        return views.criterion(name, covariance_of(planned(tmp_path, sights)))

    best = {
        name: minimize_scalar(size, bounds=(60, 150), args=(name,), options={"xatol": 1e-3}).x
        for name in "ADE"
    }
    check(
        book("forward-best-angles"),
        min_trace_deg=best["A"],
        min_det_deg=best["D"],
        min_major_axis_deg=best["E"],
    )


def test_error_budgets_and_the_scatter_of_series():
    one, entry = marks("grid-tilt-budget-shares"), budgets.budget_entry(5 * MM)
    order = ["manufacture", "set_up", "reading", "observer", "surroundings", "unevenness"]
    check(one, shares_M1_to_M6=[entry["shares"][name] for name in order])
    check(one, M1_M2_M4_M5_M6_mm=[entry["allowances_mm"][name] for name in order if name != "reading"])
    one = marks("grid-tilt-components")
    sums = {
        f"M{n}_mm": budgets.tilt_errors(*np.array(one["inputs"][f"M{n}_terms_mm"]) * MM)["radial_mm"]
        for n in (1, 2)
    }
    check(one, **sums, M3_mm=budgets.grid_reading_error(3, 1.5, 1 * MM, 2.5) / MM)
    one = marks("grid-tilt-total")
    total = budgets.tilt_errors(*np.array(one["inputs"]["M1_to_M6_mm"]) * MM)
    check(
        one, M_mm=total["radial_mm"], one_axis_mm=total["one_axis_mm"], one_reading_mm=total["one_reading_mm"]
    )

    one = marks("grid-tilt-observers")
    tests = scatter.variance_tests(np.array(one["inputs"]["variances_mm2"]), np.full(5, 15))
    keys = {
        "F": "variance_ratio",
        "F_critical": "f_critical",
        "pooled_sigma_mm": "pooled_sigma",
        "bartlett_statistic": "bartlett",
    }
    check(
        one,
        bartlett_p=tests["bartlett_p"],
        significant=tests["differ"],
        **{theirs: tests[ours] for theirs, ours in keys.items()},
    )
    for one in map(marks, ("refraction-pairs-with-state-5", "refraction-pairs-without-state-5")):
        entries = [scatter.series_entry(values) for values in one["inputs"]["pair_estimates_arcsec"]]
        check(
            one,
            mean_arcsec=[entry["mean"] for entry in entries],
            sigma_arcsec=[entry["sigma"] for entry in entries],
        )


def test_geocentric_coordinates_on_a_grid():
    grid = Grid(Projection(meridian_deg=105 + 1 / 3))

    def convert(xyz, sigma_mm=(1, 1, 1)):
        found = grid.convert(Estimate(np.array(xyz), np.diag(np.square(sigma_mm)) * MM**2)).position
        return found.value[[1, 0, 2]], found.covariance[NORTH_FIRST] / MM**2

    one = marks("gnss-MM-14")
    check(one, x_y_H_m=convert(one["inputs"]["XYZ_m"])[0])
    one = marks("gnss-other-four")
    check(one, x_y_H_m=[convert(xyz)[0] for xyz in one["inputs"]["XYZ_m"]])
    one = marks("gnss-differences")
    check(
        one,
        dx_dy_dH_m=[
            convert(xyz)[0] - convert(one["inputs"]["from_MM21_XYZ_m"])[0]
            for xyz in one["inputs"]["to_MM20_MM22_XYZ_m"]
        ],
    )
    for one in map(marks, ("gnss-errors-MM-14", "gnss-errors-MM-22")):
        check(one, K_mm2=convert(one["inputs"]["XYZ_m"], one["inputs"]["sigma_XYZ_mm"])[1])
