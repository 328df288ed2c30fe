"""Whatever our parsers are fed, they give a value or a clear error. FUZZ=100 runs a hundred times longer."""

import os
import random
import re
import zlib
from contextlib import suppress

import pytest

from plumbwatch.config.editing import EXAMPLES
from plumbwatch.daemon.nodes import wire
from plumbwatch.daemon.pipeline import Pipeline
from plumbwatch.daemon.store.record import Source
from plumbwatch.drivers.geocom.protocol import parse_reply
from plumbwatch.drivers.sensors import nivel, nmea, wxt
from plumbwatch.processing.rounds import Cycle
from support.networks import as_gama, monitoring_network
from support.sites import START, Stored, here, write_site

TIMES = int(os.environ.get("FUZZ", 1))
ODD = [
    b"", b"0", b"-0", b"-1", b"1e-300", b"1e308", b"99999999", b"nan", b"inf", b"9" * 5000,
    b"1e", b".", b"0.000001", b"null", "é٣²".encode(),
    b'"', b"'", b",", b";", b"\t", b"\n", b"\r", b"\0", b"\xff", b"\\", b"[", b"*", b"%",
]  # fmt: skip


def mutants(sample, count, seed=0):
    """The sample with a few of its words, lines or bytes replaced, moved, doubled or cut."""
    chance = random.Random(seed + TIMES)
    for _ in range(count * TIMES):
        data = sample
        for _ in range(chance.choice([1, 1, 2, 4])):
            pattern = chance.choice([rb"[\w.+-]+", rb"[\w.+-]+", rb"\d+\.\d+|$", rb".*\n|$", rb"(?s).|$"])
            found = list(re.finditer(pattern + b"|$", data))
            one, other = chance.choice(found), chance.choice(found)
            new = chance.choice([chance.choice(ODD), other[0], other[0], one[0] * 2, b""])
            data = data[: one.start()] + new + (data[one.end() :] if chance.random() > 0.03 else b"")
        yield data


def survives(path, sample, count, *arguments):
    statuses = set()
    for data in mutants(sample, count):
        path.write_bytes(data)
        result = here(*arguments)
        assert result.status in (0, 1, 2) and (not result.status or result.err or result.out), data
        assert not re.search(r"internal error|Traceback|\bNaN\b", result.out + result.err), data
        statuses.add(result.status)
    return statuses


@pytest.mark.parametrize(
    ("parse", "sample"),
    [
        (parse_reply, b"%R1P,0,12:0,4.160426404530059,1.52e0,'2f',\"TS\\x41\",0x1F"),
        (wxt.parse, b"0R2,Ta=26.8C,Ua=39.3P,Pa=972.7H"),
        (nivel.parse, b"X:-0.203 Y:-0.002 T:+11.9"),
        (nmea.parse, b"$WIXDR,C,+023.0,C,TEMP,P,1.0199,B,PRESS,H,039.6,P,RH*33"),
    ],
)
def test_lines(parse, sample):
    assert {bool(parse(line)) for line in mutants(sample, 2000)} == {True, False}


@pytest.mark.parametrize("book", sorted(path.name for path in (EXAMPLES / "towers").iterdir()))
def test_field_books(tmp_path, book):
    path = tmp_path / "book.csv"
    report = ["--report", tmp_path / "report.html"]
    assert 2 in survives(path, (EXAMPLES / "towers" / book).read_bytes(), 15, "tilt", path, *report)


def test_gama_local(tmp_path):
    sample, path = as_gama(monitoring_network(2, 8), with_starts=False).encode(), tmp_path / "net.gkf"
    assert survives(path, sample, 100, "adjust", path, "--reject") >= {0, 2}


def test_gsi(tmp_path):
    sight = "11000{0}+000000P{0} 21.322+{1:08} 22.322+{2:08} 31..00+0002{0}345 87..10+00001500\n"
    sights = "".join(
        sight.format(n, 5_000_000 * n + face * 20_000_000, 10_000_000 + face * 20_000_000)
        for n in (1, 2, 3)
        for face in (0, 1)
    )
    sample, path = f"410001+00000002 42....+000000S1 43....+00001538\n{sights}".encode(), tmp_path / "a.gsi"
    assert survives(path, sample, 100, "adjust", path) >= {0, 2}


@pytest.mark.parametrize("name", ["points.csv", "site.toml"])
def test_a_sites_own_files(tmp_path, name):
    site = write_site(tmp_path, '[[cycle]]\nevery = "5 min"\nwindows = ["06:00-18:00"]\n')
    assert survives(tmp_path / name, (tmp_path / name).read_bytes(), 60, "check", site, "--offline") >= {0, 2}


@pytest.mark.parametrize(
    "sample",
    [
        b"time,id,hz_deg,v_deg,slope,temperature,pressure\n2026-01-05T10:00Z,R1,347-46-00,87.9,111.1,12.5,990.0\n"
        b"2026-01-05T10:01Z,R2,46.8,91.5,114.3,12.5,990.0\n2026-01-05T10:02Z,A,304.6,88.5,38.0,12.5,990.0\n",
        b"date;time;point;east;north;height\n5 Jan 2026;10:00 UTC;R1;215,0;610,0;24,0\n"
        b"5 Jan 2026;10:00 UTC;R2;305,0;545,0;17,0\n",
        b"time,from,to,dh\n2026-01-05T10:00Z,R1,A,-3.0\n2026-01-05T10:00Z,A,R2,-4.0\n",
    ],
    ids=["polar", "coordinates", "levels"],
)
def test_imports(tmp_path, sample):
    site, path = write_site(tmp_path), tmp_path / "in.csv"
    assert survives(path, sample, 30, "import", site, path) >= {0, 2}


def test_node_messages(tmp_path, caplog):
    site = Stored(tmp_path, '[mqtt]\nurl = "mqtt://127.0.0.1"\n', station='node = "east"')
    cycle = Cycle(START, (site.world.round("S1", START, ["R1", "R2", "R3", "A"], with_weather=True),))
    pipeline, taken = Pipeline(site.settings, site.store), 0
    for body in mutants(zlib.decompress(wire.encode(wire.Numbered("store", 1, cycle))), 300):
        with suppress(wire.RefusedError):
            message = wire.decode(wire.Numbered, zlib.compress(body))
            wire.check_round(site.settings, "east", message)
            if message.cycle:
                pipeline.record(
                    Cycle(
                        START.replace(year=2027, microsecond=1000 * (taken % 1000), second=taken // 1000),
                        message.cycle.rounds,
                    ),
                    Source.NODES,
                )
                pipeline.settle()
                taken += 1
    assert taken > 20 and not [record for record in caplog.records if record.exc_info]
