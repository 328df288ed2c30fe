"""Slips in a field book that would otherwise give a number."""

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
    slip = lines[-1].partition("-")[0] + "-00-00,,,"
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
