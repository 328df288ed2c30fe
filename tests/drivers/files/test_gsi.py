"""Leica's own files against sums that another reader gave."""

import csv
import math

import numpy as np
import pytest
from pytest import approx

from plumbwatch.drivers.files.gsi import gsi_blocks, gsi_rounds
from plumbwatch.processing.errors import InputError
from plumbwatch.processing.reduction import reduce_round
from plumbwatch.processing.site import Site
from plumbwatch.processing.units import GON, wrap
from support.shared import shared, shared_json
from support.sites import START, here

FILES = ["RILIEVO.gsi", "leica_gsi16_gurob.gsi", "leica_gsi8_ertola.gsi", "network.GSI", "tps_data.gsi"]


@pytest.mark.parametrize("name", FILES)
def test_every_sight_is_read(name):
    path, expected = (
        shared(f"field-data/gsi/{name}"),
        shared_json("field-data/gsi/parsed.expected.json")[name],
    )
    readings = [one for round_ in gsi_rounds(path, START, "S") for one in round_.readings]
    values = np.array([one[1:4] for one in readings]) / [GON, GON, 1]

    assert (len(list(gsi_blocks(path))), len(readings)) == (
        expected["blocks"],
        expected["blocks_with_angles"],
    )
    assert values.sum(axis=0) == approx(
        [expected[f"sum_{key}"] for key in ("hz_gon", "v_gon", "slope_m")], abs=1e-3
    )
    for row, end in ((0, "first"), (-1, "last")):
        assert [readings[row].point, *values[row]] == approx(list(expected[end].values()), abs=1e-6)


def test_1400_two_face_sights_reduce_to_the_published_means():
    rounds = list(gsi_rounds(shared("field-data/gsi/network.GSI"), START))
    names = frozenset(one.point for round_ in rounds for one in round_.readings)
    ours = {}
    for round_ in rounds:
        sights = reduce_round(Site("", (), (), curvature=False), round_, names)
        ours |= {
            (round_.station, name): rest
            for name, *rest in zip(sights.targets, sights.values, sights.rise, strict=True)
        }
    with shared("field-data/gsi/network.means.csv").open() as file:
        means = list(csv.DictReader(file))

    assert len(ours) == len(means) == 100
    for mean in means:
        (direction, zenith, slope), rise = ours[mean["station"], mean["target"]]
        assert wrap(direction - float(mean["hz_gon"]) * GON) / GON == approx(0, abs=2e-6)
        assert (zenith / GON, slope) == approx((float(mean["v_gon"]), float(mean["slope_m"])), abs=6e-5)
        assert rise == approx(float(mean["target_height_m"]) - float(mean["instrument_height_m"]))


@pytest.mark.parametrize(
    ("angle", "length", "degrees", "metres"),
    [
        ("2+05000000", "0+00012345", 45, 12.345),
        ("3+04500000", "1+00010000", 45, 3.048),
        ("4+04530360", "6+00123456", 45.51, 12.3456),
        ("5+08000000", "7+00100000", 45, 3.048),
        ("2+05000000", "8+01234567", 45, 12.34567),
    ],
)
@pytest.mark.parametrize("end", ["\r\n", "\n", "\r", " \r\n\r\n"])
def test_every_unit_digit_and_line_end(tmp_path, angle, length, degrees, metres, end):
    short = f"110001+000000P1 21.32{angle} 22.322+10000000 31..0{length}"
    long = "*" + " ".join(word.replace("+", "+00000000") for word in short.split())
    (tmp_path / "a.gsi").write_bytes((short + end + long + end).encode())
    (round_,) = gsi_rounds(tmp_path / "a.gsi", START, "S")
    assert [one[:4] for one in round_.readings] == [
        approx(("P1", math.radians(degrees), math.pi / 2, metres))
    ] * 2


def test_a_cut_file_names_its_line(tmp_path):
    (tmp_path / "a.gsi").write_text(
        "110001+000000P1 21.322+05000000 22.322+10000000\n110002+000000P2 21.322+050"
    )
    with pytest.raises(InputError, match=r"line 2: .* cut short"):
        list(gsi_rounds(tmp_path / "a.gsi", START, "S"))


def sight(name, more="", distance="00012345"):
    return f"110001+{name:0>8} 21.322+05000000 22.322+10000000 31..00+{distance} {more}\n"


def test_a_new_instrument_height_starts_a_round_and_known_names_keep_their_zeros(tmp_path):
    heights = [f"88..10+0000{mm}" for mm in (1500, 1500, 1620)]
    (tmp_path / "a.gsi").write_text("".join(map(sight, ["7", "8", "7"], heights)))
    rounds = gsi_rounds(tmp_path / "a.gsi", START, "S", ["007", "8", "08"])
    assert [(one.instrument_height, [seen.point for seen in one.readings]) for one in rounds] == [
        (approx(1.5), ["007", "8"]),
        (approx(1.62), ["007"]),
    ]


def test_adjust_says_which_sights_it_leaves_out(tmp_path):
    other = sight("B").replace("05000000", "15000000")
    (tmp_path / "a.gsi").write_text(sight("A") + other + sight("C", distance="00000000"))
    warnings = here("adjust", tmp_path / "a.gsi", "--json").json["warnings"]
    assert "The sight from STATION to C is left out: it has no distance." in warnings
