"""Our GeoCOM against real lines, a replayed wire log, and programs that are not ours."""

import math
import re
import socket
import threading
from contextlib import suppress

import pytest
import serial
import serial.rfc2217
from geocompy.communication import open_serial
from geocompy.geo import GeoCom
from pytest import approx

from plumbwatch.config.measuring import StationTable
from plumbwatch.daemon.opening import open_site
from plumbwatch.drivers.control import Control
from plumbwatch.drivers.geocom.protocol import is_sign_on, parse_reply, request_line
from plumbwatch.drivers.geocom.station import Aim, NotFoundError, TotalStation
from plumbwatch.drivers.link import Link
from plumbwatch.drivers.simulator.server import PtyServer
from plumbwatch.drivers.trace import Trace
from support.shared import shared
from support.sites import here


@pytest.fixture
def captured():
    lines = shared("geocom/captures.txt").read_text().splitlines()
    return [line[2:].encode() for line in lines if line.startswith("< ") and "R1P" in line]


def test_real_replies(captured):
    no_percent, empty, _, measured, failed, coordinates, sign_on, date, checked = captured
    assert parse_reply(no_percent).values == (4.913837499905999, 4.844871857781991, 13.593880965615844)
    assert (parse_reply(empty).code, parse_reply(empty).values) == (0, ())
    assert parse_reply(measured).values[2] == approx(1.4424)
    assert (parse_reply(failed).code, parse_reply(failed).values[2]) == (1292, 0)
    assert (parse_reply(coordinates).code, len(parse_reply(coordinates).values)) == (1285, 8)
    assert is_sign_on(sign_on) and parse_reply(sign_on) is None
    assert parse_reply(date).values == (1996, 7, 25, 16, 19, 47)
    assert parse_reply(checked).has_checksum and parse_reply(checked.replace(b":0", b":1")) is None


def test_a_request_and_a_bare_failure_of_the_link():
    assert parse_reply(b"%R1P,3081,7:").code == 3081 and parse_reply(b"%R1P,0,7:") is None
    assert (
        request_line(9027, 7, (1.5, 1e-9, 0), checksum=False)
        == b"\n%R1Q,9027,7:1.500000000000,0.000000001000,0\r\n"
    )


def answering(reply, request):
    """A logged reply, under the transaction id of a new request."""
    return (
        re.sub(rb"(R1P,\d+),\d+", rb"\1," + re.match(rb"%R1Q,\d+,(\d+)", request)[1], reply.strip()) + b"\r\n"
    )


def test_real_replies_through_a_pty(rig, captured, tmp_path):
    face_two, empty, _, measured, failed = captured[:5]
    script = [empty, face_two, failed, measured, failed, failed]
    rig.face.checksums = False

    def respond(line):
        return answering(script.pop(0), line) if line.startswith(b"%R1Q,2108,") else rig.face.respond(line)

    direction, zenith, _ = rig.world.prism_sights("S1", 0)[0]
    with PtyServer(respond, tmp_path / "tty") as server:
        station = TotalStation(StationTable(id="S", position=(0, 0, 0)), Link(server.port, 9600, Control()))
        assert station.point(Aim(direction + math.pi, math.tau - zenith)).distance == approx(13.59388096)
        assert station.point(Aim(direction, zenith)).distance == approx(1.4424)
        with pytest.raises(NotFoundError, match="no distance came back"):
            station.point(Aim(direction, zenith))
        station.close()


def test_a_wire_log_replays_to_the_same_epoch(make_rig, tmp_path):
    rig, log = make_rig(noise=1), tmp_path / "wire.log"
    rig.face.checksums = False
    first = here("measure", rig.path, "--trace", log, "--json").json
    replies = b"".join(data for way, data in Trace(log, "S1").messages() if way == "<").splitlines()
    assert len(replies) > 100

    again = make_rig()
    again.face.respond = lambda line: (
        reply + b"\r\n" if b",3080," in (reply := replies.pop(0)) else answering(reply, line)
    )
    assert here("measure", again.path, "--json").json["points"]["A"]["position_m"] == approx(
        first["points"]["A"]["position_m"], abs=2e-5
    )
    assert not replies


def test_geocompy_measures_with_the_simulator(rig):
    direction, zenith, distance = rig.world.prism_sights("S1", 0)[0]
    with open_serial(rig.settings.file.station[0].port, timeout=5) as port:
        instrument = GeoCom(port)
        assert instrument.aus.switch_user_atr(True).error == 0
        assert instrument.aut.turn_to(direction + 0.002, zenith, atrmode="TARGET").error == 0
        assert instrument.tmc.do_measurement().error == 0
        read = instrument.tmc.get_simple_measurement().params
    assert [float(one) for one in read] == approx(
        [direction, zenith, distance * (1 + 37e-6) + 0.0231], abs=1e-4
    )


def test_through_pyserials_rfc2217_server(rig):
    def serve(listener):
        with suppress(OSError), listener, listener.accept()[0] as peer:
            manager = serial.rfc2217.PortManager(serial.serial_for_url("loop://"), peer.makefile("wb", 0))
            received = b""
            while arrived := peer.recv(4096):
                *lines, received = re.split(rb"[\r\n]", received + b"".join(manager.filter(arrived)))
                peer.sendall(b"".join(map(rig.face.respond, filter(None, lines))))

    listener = socket.create_server(("127.0.0.1", 0))
    threading.Thread(target=serve, args=[listener], daemon=True).start()
    text = rig.path.read_text().replace(
        rig.settings.file.station[0].port, f"rfc2217://127.0.0.1:{listener.getsockname()[1]}"
    )
    rig.path.write_text(text)
    rig.settings = open_site(rig.path)
    assert {point["status"] for point in rig.measure()["points"].values()} == {"ok"}


def test_transaction_ids_wrap_before_they_would_come_back_negative(rig):
    rig.measure()
    rig._measurer.field.workers[0].instrument.client._transaction = 32_760
    rig.instrument.calls.clear()
    rig.measure()
    assert rig.instrument.calls[5003] == 1  # it never had to start again
