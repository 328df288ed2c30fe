"""Velocity, acceleration and the forecast, on a real series and on known curves."""

from datetime import datetime, timedelta

import numpy as np
from pytest import approx

from plumbwatch.processing.deformation.trend import Series, fit_trend
from plumbwatch.processing.units import ARCSEC, DAY
from support.shared import shared, shared_json
from support.sites import MM, START, Bench


def test_the_trends_of_a_real_series_with_uneven_epochs():
    rows = [line.split() for line in shared("field-data/time-series/egyp.txt").read_text().splitlines()]
    expected, series = shared_json("field-data/time-series/egyp.expected.json"), Series.blank(1)
    first = datetime.fromisoformat(expected["first"])
    for date, time, *values in rows:
        days = (datetime.fromisoformat(f"{date} {time}") - first) / timedelta(days=1)
        series = series.added(days, np.array([values], float) / [ARCSEC, ARCSEC, MM], np.ones(1), 100)
    velocity = fit_trend(series, np.array([0]), np.eye(3)[None]).velocity.value[0]
    slopes = [expected[key]["trend_arcsec_per_day"] for key in ("bearing", "zenith")]
    assert velocity == approx([*slopes, expected["slope_distance"]["trend_mm_per_day"]], rel=0.015)


def moving(folder, mm_by_day, noise=1.0, seed=1):
    site = Bench(folder, noise=noise, seed=seed, features="")
    is_a = np.array(site.world.names) == "A"
    site.world.movement = lambda now: np.outer(is_a, [0, 0, -mm_by_day((now - START.timestamp()) / DAY) * MM])
    return site


def test_velocity_acceleration_and_the_filtered_value_of_a_parabola(tmp_path):
    site, chance = moving(tmp_path, lambda day: 2 * day**2, noise=0), np.random.default_rng(1)
    for _ in range(50):
        site.interval = timedelta(minutes=chance.uniform(5, 130))
        point = site.epoch()["points"]["A"]
    days = (site.time - START) / timedelta(days=1)
    assert point["acceleration_mm_per_day2"] == approx([0, 0, -4], abs=0.02)
    assert point["filtered_mm"] == approx(point["displacement_mm"], abs=0.01)
    assert point["velocity_mm_per_day"][2] == approx(-2 * days, rel=0.12)


def test_the_velocitys_sigma_is_the_true_one(tmp_path):
    points = [
        one
        for seed in range(6)
        for one in moving(tmp_path, lambda _: 0, seed=seed).epoch(20)["points"].values()
    ]
    sizes = [
        np.dot(
            one["velocity_mm_per_day"],
            np.linalg.solve(one["velocity_cov_mm2_per_day2"], one["velocity_mm_per_day"]),
        )
        for one in points
    ]
    assert np.mean(sizes) == approx(3, rel=0.3)


def test_a_forecast_is_given_for_a_run_to_failure_and_not_for_steady_creep(tmp_path):
    ahead = moving(tmp_path, lambda day: -20 * np.log(1 - day / 4)).epoch(72)["points"]["A"]["forecast_days"]
    assert ahead["earliest"] <= 1 <= ahead["latest"] < 1.3
    steady = moving(tmp_path, lambda day: 5 * day).epochs(72)
    assert not any("forecast_days" in point for epoch in steady for point in epoch["points"].values())


def test_a_constant_acceleration_is_given_no_latest_day(tmp_path):
    points = [epoch["points"]["A"] for epoch in moving(tmp_path, lambda day: 3 * day**2).epochs(72)]
    assert points[-1]["acceleration_mm_per_day2"][2] == approx(-6, rel=0.1)
    assert "forecast_days" not in points[-1]
    assert not any(point.get("forecast_days", {}).get("latest") for point in points)
