"""`design`, `gnss` and `scatter`, and GNSS positions in a site's epochs."""

import json
import math
from datetime import timedelta

import numpy as np
import pyproj
from pytest import approx

from plumbwatch.config.editing import copy_example
from plumbwatch.daemon.opening import open_site
from plumbwatch.drivers.simulator.world import World
from plumbwatch.processing.epoch import solve_epoch
from plumbwatch.processing.memory import Memory
from plumbwatch.processing.rounds import Cycle
from support.gama import write_gama
from support.servers import eventually
from support.sites import POINTS, START, here, write_site


def test_the_demo_sites_predicted_sigmas_agree_with_the_scatter_of_simulated_epochs(tmp_path):
    path = copy_example("demo", tmp_path)
    design, site = here("design", path, "--json").json, open_site(path).site
    world, epochs = World.of(site, noise=1), []
    for _ in range(120):  # each with a baseline of its own, whose error is part of the sigma
        memory = Memory()
        for hour in range(6):
            time = START + timedelta(hours=hour)
            epoch, memory = solve_epoch(
                site, memory, Cycle(time, (world.round("TS1", time, with_weather=True),))
            )
            epochs += [epoch] * (hour > 2)

    def ratio(values, covariance):
        return math.sqrt(np.nanmean(np.sum(np.array(values, float) ** 2, axis=1)) / np.trace(covariance))

    nothing = [np.nan] * 3
    for name, point in design["points"].items():
        values = [epoch["points"][name]["displacement_mm"] or nothing for epoch in epochs]
        assert ratio(values, point["displacement_cov_mm2"]) == approx(1, abs=0.1), name
    tilts = [epoch["towers"]["chimney"]["tilt_change_mm"] for epoch in epochs]
    assert ratio(tilts, design["towers"]["chimney"]["tilt_change_cov_mm2"]) == approx(1, abs=0.1)
    for name, distance in design["distances"].items():
        changes = [[epoch["distances"][name]["change_mm"]] for epoch in epochs]
        assert ratio(changes, [[distance["change_sigma_mm"] ** 2]]) == approx(1, abs=0.1)


def test_the_sets_that_a_tolerance_needs_reach_it_and_the_cycles_duration_is_the_simulators(make_rig):
    rig = make_rig('[[cycle]]\nevery = "1 h"\nsets = 1\n')
    design = here("design", rig.path, "--tolerance-mm", 1.3, "--json").json
    rig.measure()
    assert design["stations"]["S1"]["cycle_s"] == approx(rig.instrument.seconds, rel=0.1)
    assert all(one["factor"] >= 1 for one in design["reference_losses"].values())
    assert design["worst_detectable_mm"] > 1.3 and not design["rules"][0]["blind"]
    assert "To show 1.3 mm" in here("design", rig.path, "--tolerance-mm", 1.3).out

    rig.path.write_text(rig.path.read_text().replace("sets = 1", f"sets = {design['required']['sets']}"))
    assert 1.0 < here("design", rig.path, "--json").json["worst_detectable_mm"] <= 1.3


def test_the_best_position_honours_the_limits_and_is_as_good_as_an_epoch_there(tmp_path):
    limits = "[design]\narea = [[150, 450], [150, 600], [300, 600], [300, 450]]\nsteepest_deg = 45\n"
    path = write_site(tmp_path, limits + "obstacles = [[[215, 520], [230, 520], [230, 535], [215, 535]]]\n")
    search = here("design", path, "--positions", 400, "--report", tmp_path / "design.html", "--json").json[
        "search"
    ]
    east, north, height = search["best"]["position_m"]

    assert 150 < east < 300 and 450 < north < 600 and not (215 < east < 230 and 520 < north < 535)
    assert math.hypot(east - 258.5, north - 548) > 44 and not search["best"]["unseen"]
    path.write_text(path.read_text().replace("steepest_deg = 45", "steepest_deg = 25"))
    assert "U2, U3 are blocked" in here("design", path, "--positions", 400).out
    path.write_text(path.read_text().replace("steepest_deg = 25", "steepest_deg = 45"))
    assert "Where to put S1" in (tmp_path / "design.html").read_text()
    path.write_text(path.read_text().replace("[200.0, 500.0, 20.0]", str([east, north, height])))
    points = here("design", path, "--positions", 4, "--json").json["points"].values()
    worst = max(one["ellipsoid"]["axes_mm"][0] for one in points if one["role"] == "monitored")
    assert search["best"]["value"] == approx(worst, rel=0.02)


def test_a_network_with_no_values(tmp_path):
    body = """<point id="A" x="0" y="0" fix="xy"/><point id="B" x="100" y="100" fix="xy"/>
    <point id="P" x="100" y="0" adj="xy"/><point id="Q" x="5" y="5" adj="xy"/>
    <obs><distance from="A" to="P"/><distance from="B" to="P" stdev="4"/></obs>"""
    path = write_gama(tmp_path, body)
    design = here("design", path, "--json", "--report", tmp_path / "design.html").json
    assert design["points"]["P"]["ellipse"] == approx({"a_mm": 4, "b_mm": 2, "bearing_deg": 90})
    assert "Q cannot be determined" in here("design", path).out
    assert "quadratic polygon" in (tmp_path / "design.html").read_text()


def test_a_layout_that_cannot_be_solved_says_what_is_missing(tmp_path):
    path = write_site(tmp_path, station='points = ["R1", "A", "B", "L*", "U*"]')
    assert "Let their station see two references" in here("design", path).refusal


TO_GEOCENTRIC = pyproj.Transformer.from_crs(pyproj.CRS(32633).to_3d(), 4978, always_xy=True)
ORIGIN = np.array([680_000, 5_500_000, 300])


def test_gnss_gives_the_grid_and_refuses_swapped_axes_and_the_wrong_zone(tmp_path):
    x, y, z = TO_GEOCENTRIC.transform(*ORIGIN)
    (path := tmp_path / "fixes.csv").write_text(f"id,x,y,z,sx,sy,sz\nG1,{x},{y},{z},3,3,3\n")
    (point,) = here("gnss", path, "--epsg", 32633, "--json").json["points"]
    assert point["position_m"] == approx(ORIGIN, abs=1e-5) and point["sigma_mm"] == approx(
        [3, 3, 3], abs=0.002
    )
    assert "680000.0000" in here("gnss", path, "--meridian", 15, "--scale", 0.9996).out
    assert "line 2: the point lies at" in here("gnss", path, "--epsg", 32637).refusal
    path.write_text(path.read_text().replace("x,y,z", "y,x,z"))
    assert "X and Y look swapped" in here("gnss", path, "--epsg", 32633).refusal


def geocentric(east, north, height):
    """Of a place so many ground metres from the origin, along the grid's axes."""
    scale = pyproj.Proj(32633).get_factors(*pyproj.Proj(32633)(*ORIGIN[:2], inverse=True)).meridional_scale
    scale *= 1 - ORIGIN[2] / 6_381_000
    return TO_GEOCENTRIC.transform(*(ORIGIN + np.array([east * scale, north * scale, height])))


def test_a_file_of_gnss_positions_gives_displacements_in_true_lengths(tmp_path):
    places = {"G0": (0, 0, 0), "G1": (3000, 0, 0), "G2": (0, 2000, 0), "M": (1500, 900, 5)}
    rows = (
        "{},{},{},{},{},mark\n".format(name, "monitored" if name == "M" else "reference", *(ORIGIN + at))
        for name, at in places.items()
    )
    (tmp_path / "points.csv").write_text("id,role,east,north,height,target\n" + "".join(rows))
    (tmp_path / "site.toml").write_text(
        '[site]\nname = "slope"\n[gnss]\nepsg = 32633\n[baseline]\nepochs = 1\n'
    )
    lines = (
        "2026-01-0{}T00:00Z,{},{},{},{},2,2,2\n".format(
            day, name, *geocentric(*np.add(at, [0.03 * (day == 2 and name == "M"), 0, 0]))
        )
        for day in (1, 2)
        for name, at in places.items()
    )
    (tmp_path / "fixes.csv").write_text("time,id,x,y,z,sx,sy,sz\n" + "".join(lines))
    assert here("import", tmp_path, tmp_path / "fixes.csv").status == 0
    point = here("export", tmp_path).lines[-1]["points"]["M"]
    assert point["displacement_mm"] == approx([30, 0, 0], abs=0.05) and point["significant"]
    assert point["position_m"] == approx(ORIGIN + np.array([1500.03, 900, 5]), abs=0.02)


def test_gnss_from_mqtt_joins_the_epochs_of_a_station(make_rig, mosquitto):
    # The grid is chosen so that the tests' local coordinates lie on its central meridian.
    grid = {"proj": "tmerc", "lon_0": 15, "x_0": 0, "y_0": -5_500_000, "ellps": "WGS84"}
    table = '[gnss]\nmeridian_deg = 15\nfalse_easting_m = 0\nfalse_northing_m = -5500000\ntopic = "gnss/+"\n'
    rig = make_rig(mosquitto.toml + table, points=POINTS + "G,monitored,400,700,30,0,mark\n")
    convert = pyproj.Transformer.from_crs(
        pyproj.CRS(**grid).to_3d(), pyproj.CRS(proj="geocent", ellps="WGS84")
    )
    rig.measure()
    with mosquitto.listen("nothing") as sender:
        for number, up in enumerate([0, 0, 0, 0.025]):
            message = json.dumps(
                {"xyz_m": convert.transform(400, 700, 30 + up), "sigma_mm": [3, 3, 3], "n": number}
            )
            sender.publish("gnss/G", message)
            eventually(lambda message=message: (rig.delivery.inbox("gnss/G") or [0])[0] == message.encode())
            epoch = rig.measure()
    assert epoch["points"]["G"]["displacement_mm"] == approx([0, 0, 25], abs=0.05)
    assert epoch["points"]["A"]["displacement_mm"] == approx([0, 0, 0], abs=0.05)


def test_scatter_compares_series(tmp_path):
    chance = np.random.default_rng(1)
    rows = (
        f"{name},{value}\n"
        for name, sigma in (("day", 3), ("night", 1))
        for value in chance.normal(0, sigma, 30)
    )
    (tmp_path / "series.csv").write_text("series,value\n" + "".join(rows))
    assert "The scatter differs" in here("scatter", tmp_path / "series.csv").out
