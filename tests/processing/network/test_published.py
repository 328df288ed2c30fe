"""Published networks against the answers of GNU Gama and JAG3D."""

import csv
import re

import numpy as np
import pytest
from pytest import approx

from plumbwatch.drivers.files.gama import read_gama
from plumbwatch.processing.network.adjustment import adjust
from plumbwatch.processing.network.report import adjustment_report
from support.shared import SHARED, shared, shared_json

NETWORKS = sorted(f"networks/{path.stem}" for path in SHARED.glob("networks/*.gkf")) or ["networks"]
FIELD = [
    "field-data/gsi/network",
    "field-data/metro-tunnel/2020-barta-phase_0-1TK",
    "field-data/metro-tunnel/2020-barta-phase_1-1TK",
    "field-data/two-epoch-network/joint",
]
# Millimetres, and the share of a sigma and of the sum of squares; gama-local is not rigorous here.
LOOSER = {
    "networks/Ghilani_GNSS_Baselines": (0.05, 0.005, 0.005),
    "field-data/gsi/network": (0.05, 0.01, 0.001),
}


@pytest.mark.parametrize("name", NETWORKS + FIELD)
def test_matches_gama(name):
    report = adjustment_report(adjust(read_gama(shared(f"{name}.gkf"))))
    expected = shared_json(f"{name}.expected.json")
    position_mm, of_sigma, of_squares = LOOSER.get(name, (0.01, 0.001, 1e-4))

    for key in ("observations", "unknowns", "defect", "degrees_of_freedom", "stdev_scaled_by"):
        assert report[key] == expected[key], key
    assert report["sum_of_squares"] == approx(expected["sum_of_squares"], rel=of_squares, abs=1e-6)
    assert report["global_test"] == approx(expected["global_test"], rel=of_squares, abs=6e-4)
    assert report["points"].keys() == expected["points"].keys()
    for point, answer in expected["points"].items():
        ours = report["points"][point]
        assert ours.get("constrained") == answer.get("constrained")
        assert ours.keys() & set("xyz") == answer.keys() & set("xyz")
        for axis in answer.keys() & set("xyz"):
            assert ours[axis] == approx(answer[axis], abs=position_mm / 1000)
            assert ours[f"s{axis}_mm"] == approx(answer[f"s{axis}_mm"], rel=of_sigma, abs=0.001)
    for point, printed in expected.get("published_points", {}).items():
        for axis in printed.keys() & set("xyz"):
            assert report["points"][point][axis] == approx(printed[axis], abs=6e-5)
    dropped = zip(report["dropped_observations"], expected["dropped_observations"], strict=True)
    assert all(answer.items() <= ours.items() for ours, answer in dropped)
    if largest := expected["largest_standardized_residual"]:
        tolerance = 0.05 if name in LOOSER else 0.005
        value = largest.pop("value")
        assert report["largest_standardized_residual"]["value"] == approx(value, abs=tolerance)
        (row,) = (row for row in report["residuals"] if largest.items() <= row.items())
        assert abs(row["standardized"]) == approx(value, abs=tolerance)


@pytest.mark.parametrize("name", NETWORKS + FIELD)
def test_finds_the_same_fit_with_every_approximate_coordinate_removed(name, tmp_path):
    text = shared(f"{name}.gkf").read_text(errors="replace")
    head, mark, tail = text.partition("<coordinates")

    def stripped(point):
        return point[0] if "fix" in point[0] else re.sub(r"""\s[xyz]\s*=\s*["'].*?["']""", "", point[0])

    path = tmp_path / "bare.gkf"
    path.write_text(re.sub(r"<point\s[^>]*>", stripped, head) + mark + tail)
    report = adjustment_report(adjust(read_gama(path)))
    expected = shared_json(f"{name}.expected.json")
    assert report["degrees_of_freedom"] == expected["degrees_of_freedom"]
    assert report["sum_of_squares"] == approx(expected["sum_of_squares"], rel=0.005, abs=1e-6)


def test_residuals_redundancies_and_detectable_biases_match_jag3d():
    folder = "field-data/two-epoch-network"
    report = adjustment_report(adjust(read_gama(shared(f"{folder}/joint.gkf"))))
    with shared(f"{folder}/observations.csv").open() as file:
        answers = list(csv.DictReader(file))

    def key(row, value):
        ends = f"{row['type']} {row['from']} {row['to']}"
        return ends.replace("_c", ""), float(row[value])

    def table(rows, value, columns):
        return np.array(sorted((*key(row, value), *(float(row[c]) for c in columns)) for row in rows))

    ours = table(report["residuals"], "val", ["stdev", "residual", "redundancy", "detectable_bias"])
    theirs = table(answers, "value", ["stdev", "jag3d_residual", "jag3d_redundancy", "jag3d_mdb"])
    assert len(ours) == 674
    assert ours[:, 1:].astype(float) == approx(theirs[:, 1:].astype(float), rel=1e-4, abs=2e-4)
