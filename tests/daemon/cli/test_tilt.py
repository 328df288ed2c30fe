"""Slips in a field book that would otherwise give a number."""

import numpy as np
import pytest
from pytest import approx

from plumbwatch.config.editing import EXAMPLES
from support.sites import here


@pytest.fixture
def book(tmp_path):
    def changed(name, change=lambda text: text):
        (tmp_path / name).write_text(change((EXAMPLES / "towers" / name).read_text()))
        return tmp_path / name

    return changed


def test_a_blunder_is_warned_of_with_its_line(book):
    lines = (EXAMPLES / "towers/three-sided.csv").read_text().splitlines()
    slip = lines[-1].replace("286-00", "286-06")
    (warning,) = here(
        "tilt", book("three-sided.csv", lambda text: text.replace(lines[-1], slip)), "--json"
    ).json["warnings"]
    assert "readings disagree" in warning and f"{len(lines)}" in warning


def test_swapped_edges_a_height_too_low_and_a_report_over_the_book(book):
    swapped = book(
        "directions.csv",
        lambda text: text.replace("left", "x").replace("right", "left").replace("x,", "right,"),
    )
    assert "Swap them" in here("tilt", swapped).refusal
    path = book("surface-points.csv")
    assert "more than its height" in here("tilt", path, "--height", 20).refusal
    assert ".html" in here("tilt", path, "--report", path).refusal


def test_settlement_alone_is_judged_against_the_limit(book):
    tower = here("tilt", book("levelling.csv"), "--limit", 20, "--json").json
    assert tower["limit"]["share"] == approx(
        sum(one**2 for one in tower["foundation_tilt_change_mm"]) ** 0.5 / 20, abs=1e-4
    )


@pytest.mark.parametrize("is_cone", [True, False])
def test_points_of_uneven_height_on_a_cone_and_on_stepped_cylinders(tmp_path, is_cone):
    rows = []
    for name, level in (("low", 5), ("high", 55)):
        for bearing in np.linspace(2, 4.3, 9):
            height = level + 0.3 * (bearing - 3.15)
            at = height if is_cone else level
            place = (4 - 0.03 * at) * np.array([np.sin(bearing), np.cos(bearing)]) + at * np.array(
                [12e-4, -8e-4]
            )
            rows.append(f"{name},{place[0]:.6f},{place[1]:.6f},{height:.6f}\n")
    (tmp_path / "shaft.csv").write_text("section,east,north,height\n" + "".join(rows))
    assert here("tilt", tmp_path / "shaft.csv", "--json").json["tilt_mm"] == approx([60, -40], abs=0.05)
