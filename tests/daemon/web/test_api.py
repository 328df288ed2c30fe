"""The routes, and who may use them."""

import gzip
import re
import socket
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from plumbwatch.daemon.web.chart import Chart, extremes
from plumbwatch.daemon.web.guard import hashed
from plumbwatch.daemon.web.server import create_app
from support.servers import eventually
from support.sites import MM, Stored, here

PAGES = [
    "/",
    "/alarms",
    "/system",
    "/structures",
    "/point?id=A",
    "/point?id=R1",
    "/tower?id=stack",
    "/report",
]
DAEMON = SimpleNamespace(
    live=lambda: {"next_cycle": None, "measuring": {}, "nodes": None},
    unstored_alarms=list,
    hung_worker=lambda _: None,
)


def client_of(site):
    return create_app(site.settings, site.store, DAEMON).test_client()


@pytest.fixture
def site(tmp_path):
    site = Stored(tmp_path)
    site.epochs(3)
    site.world.move("A", [0, 0, -6 * MM])
    site.epochs(2)
    return site


def test_every_page_shows_before_the_baseline_in_fog_and_after_the_datum_is_lost(tmp_path):
    site = Stored(tmp_path)
    client = client_of(site)
    assert client.get("/api/epochs/latest").status_code == 404
    for hidden, count in (
        (set(), 0),
        (set(), 1),
        (set(), 3),
        ({"R1", "R2", "R3", "R4"}, 1),
        (set(site.world.names), 3),
    ):
        site.world.hidden = hidden
        site.epochs(count)
        for path in (*PAGES, "/metrics", "/api/state", "/api/present", "/api/system", "/healthz"):
            reply = client.get(path)
            assert reply.status_code == 200 and not re.search(r"\b(None|nan)\b(?!\.| yet)", reply.text), path


def test_the_api(site):
    client = client_of(site)
    assert client.get("/api/epochs/latest").json == site.exported()[-1] == client.get("/api/epochs/5").json
    assert client.get("/api/series/points?id=A").json["height_mm"] == approx(
        [None, None, 0, -6, -6], abs=0.01
    )
    assert client.get("/api/series/distances?id=AB&since=2026-03-02T04:00").json["epoch"] == [4, 5]
    assert len(client.get("/api/epochs/5/readings").json) == 26
    assert [one["subject"] for one in client.get("/api/alarms").json] == ["A"]
    assert 'plumbwatch_alarms{site="yard",level="warning"} 1.0' in client.get("/metrics").text
    assert client.post("/api/alarms/acknowledge", json={"subject": "A", "by": "Ana"}).json[0]["acknowledged"]
    assert [one["change"] for one in client.get("/api/events?id=A").json] == ["acknowledged", "raised"]


@pytest.mark.parametrize(
    "path",
    [
        "/api/series/points?id=Z", "/api/series/points?id=A&since=soon", "/api/series/points?id=A&most=-1",
        "/api/epochs/99999999999999999999", "/api/events?until=0001-01-01T00:00%2B23:00", "/point",
        "/readings", "/readings?epoch=77", "/tower?id=A",
        "/report?since=99999999d", "/static/..%2Fserver.py",
    ],
)  # fmt: skip
def test_a_bad_request_is_the_clients_fault(site, path):
    assert client_of(site).get(path).status_code in (400, 404)


def test_another_site_cannot_forge_an_action_or_rebind_a_name(site):
    client, body = client_of(site), {"subject": "A", "by": "Eve"}
    assert client.post("/api/alarms/acknowledge", data=body).status_code == 403
    assert (
        client.post(
            "/api/alarms/acknowledge", json=body, headers={"Origin": "http://evil.example"}
        ).status_code
        == 403
    )
    assert client.get("/api/alarms/acknowledge").status_code == 405
    assert client.get("/", headers={"Host": "evil.example"}).status_code == 400
    assert client.post("/api/alarms/acknowledge", json=["A"]).status_code == 400
    assert not client.get("/api/alarms").json[0]["acknowledged"]


def test_the_network_needs_a_password_and_guessing_is_slowed(tmp_path):
    site = Stored(tmp_path, '[web]\nlisten = "0.0.0.0:8080"\n')
    assert "there is no password" in here("run", site.path).refusal
    site.edit("site.toml", "[web]", f'[web]\npassword_hash = "{hashed("open sesame")}"')
    client, other = client_of(site), {"REMOTE_ADDR": "127.0.0.9"}
    assert [client.get(path).status_code for path in ("/", "/metrics", "/healthz")] == [401, 401, 200]
    guesses = [client.get("/", auth=("x", word), environ_base=other).status_code for word in "abcd"]
    assert guesses == [401, 401, 401, 429]
    assert client.get("/", auth=("anyone", "open sesame")).status_code == 200


def test_static_files_are_compressed_and_cached(site):
    client = client_of(site)
    (address,) = re.findall(r'href="(/static/style.css\?\w+)"', client.get("/").text)
    reply = client.get(address, headers={"Accept-Encoding": "gzip"})
    assert "immutable" in reply.headers["Cache-Control"] and b"@media print" in gzip.decompress(reply.data)


def test_clients_that_never_finish_hold_up_neither_a_cycle_nor_the_page(rig):
    daemon = rig.run()
    eventually(lambda: daemon.get("/healthz"))
    for _ in range(40):
        stalled = rig.stack.enter_context(socket.create_connection(("127.0.0.1", rig.web_port)))
        stalled.sendall(b"POST /api/measure HTTP/1.1\r\nHost: localhost\r\nContent-Length: 900\r\n\r\n{")
    assert daemon.get("/api/measure", {"now": True}) == {"status": "asked"}
    assert daemon.epoch()["points"]["A"]["status"] == "ok"


def test_thinning_keeps_extremes_and_gaps_are_drawn_as_gaps():
    times, values = np.arange(50_000) * 1000, np.random.default_rng(1).normal(size=50_000)
    values[[777, 31_234]], values[20_000:25_000] = (40, -40), np.nan
    rows = extremes(times, [values], 200)
    assert len(rows) < 620 and {777, 31_234} <= set(rows)
    chart = Chart("")
    chart.line("", 0, times, values)
    assert chart.drawn()["paths"][0][1].count("M") == 2
