"""A mistake in the site file gets file, place, cause and remedy, and exit status 2."""

import pytest

from plumbwatch.daemon.opening import open_site
from support.sites import POINTS, here, write_site

MOVEMENT = '"displacement_3d"\npoints = ["A", "B"]\nlimits_mm'


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            "angle_arcsec",
            "angle_arcsecs",
            'station.angle_arcsecs is not a known key. Did you mean "angle_arcsec"?',
        ),
        ("[[distance]]", "[[distanse]]", 'Did you mean "distance"?'),
        ("notice =", "notise =", 'Did you mean "notice"?'),
        ('id = "up"', 'id = "low"', '"low" is used twice'),
        ('between = ["A", "B"]', 'between = ["A", "B2"]', 'which is not in points.csv. Did you mean "B"?'),
        ('points = ["A", "B"]', 'points = ["W*"]', "matches none of the points"),
        ("warning = 5.0", "warning = 2.0", "Limits must rise"),
        ("limits_mm =", "limits_deg =", "needs limits_mm"),
        ('"displacement_3d"', '"displacment_3d"', 'Did you mean "displacement_3d"?'),
        ('"displacement_3d"', '"displacement_across"', "needs an axis for A"),
        (MOVEMENT, '"twist"\nlimits_deg', "needs polygons for sections"),
        (MOVEMENT, '"leg_bow"\nlimits_mm', "needs three sections"),
        (MOVEMENT, '"section_twist"\nlimits_deg', "needs polygons for sections"),
        (MOVEMENT, '"out_of_roundness"\nlimits_mm', "needs a circle of four points"),
        ("height_m = 50.0", "height_m = 50,0", "not valid TOML"),
        ("height_m = 50.0", 'height_m = "50"', "must be a number, without quotes"),
        ("height_m = 50.0", "height_m = nan", "finite"),
        ("[200.0, 500.0, 20.0]", "[200.0, 500.0]", "too few values"),
        ("[200.0, 500.0, 20.0]", "[500200.0, 500.0, 20.0]", "east, north, height, in metres"),
        ('["U1", "U2", "U3"]', '["U1", "U2"]', "too few for a circle"),
        ("[[distance]]", '[[cycle]]\nevery = "30"\n[[distance]]', "is not a duration"),
        ("[[distance]]", '[[cycle]]\ncron = "61 * * * *"\n[[distance]]', "is no crontab line"),
        ("[[distance]]", '[[cycle]]\ncron = "0 0 31 4 *"\n[[distance]]', "never comes"),
        ('id = "AB"', "id = 'A\\B'", "holds a backslash"),
        ("[[distance]]", '[[sensor]]\nid = "air"\ntype = "wxtt"\n[[distance]]', 'Did you mean "wxt"?'),
        ("[[distance]]", '[mqtt]\nurl = "http://user:secret@host"\n[[distance]]', "is no such address"),
    ],
)
def test_a_mistake_is_placed_and_explained(tmp_path, old, new, words):
    path = write_site(tmp_path)
    before = path.read_text()
    path.write_text(before.replace(old, new, 1))
    refusal = here("check", path, "--offline").refusal
    line = int(refusal.removeprefix(f"{path}, line ").split(":")[0])
    assert words in refusal and "secret" not in refusal
    assert abs(line - 1 - before[: before.index(old)].count("\n")) <= 4


def test_too_few_references_and_missing_files(tmp_path):
    path = write_site(tmp_path, points=POINTS.replace("reference", "monitored", 4))
    assert "too few references: R5 alone" in here("measure", path).refusal
    (tmp_path / "points.csv").unlink()
    assert "points.csv: No such file" in here("run", path).refusal
    assert "No such file" in here("status", tmp_path / "other.toml").refusal


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1251"])
def test_as_windows_saves_it(tmp_path, encoding):
    path = write_site(tmp_path, name="Плотина")
    clean = open_site(path).record
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert open_site(path).record == clean
