"""Sensors through a real pty or broker, and what an epoch does when they fail."""

import json
import os
import threading
import time
import tty
from contextlib import suppress

import pytest
from pytest import approx

from plumbwatch.config.measuring import SensorTable
from plumbwatch.drivers.control import Control
from plumbwatch.drivers.sensors import nivel, nmea, wxt
from plumbwatch.drivers.sensors.driver import SensorError
from plumbwatch.drivers.sensors.sensor import Sensor
from plumbwatch.drivers.simulator.brickworks import wxt_line
from plumbwatch.drivers.simulator.server import PtyServer
from plumbwatch.processing.atmosphere import Weather
from support.servers import eventually
from support.shared import shared
from support.sites import alarms_of, here, shifts

AIR = {"temperature_c": 23.0, "pressure_hpa": 1019.9, "humidity_percent": 39.6}
XDR = b"$WIXDR,C,+023.0,C,TEMP,P,1.0199,B,PRESS,H,039.6,P,RH*33"


def sentence(body):
    checksum = 0
    for byte in body:
        checksum ^= byte
    return b"$%s*%02X\r\n" % (body, checksum)


def read(kind, port, **keys):
    return Sensor(SensorTable(id="air", type=kind, port=port, **keys), lambda _: None).read(Control())


def test_real_lines():
    lines = [line[2:].encode() for line in shared("geocom/captures.txt").read_text().splitlines()]
    *others, invalid, plain, checked = (line for line in lines if line[:2] in (b"0T", b"0R", b"0r"))
    assert [wxt.parse(line) for line in (*others, invalid)] == [None, None, {}]
    assert wxt.parse(plain) == {"temperature_c": 26.8, "humidity_percent": 39.3, "pressure_hpa": 972.7}
    assert (
        wxt.parse(checked)["pressure_hpa"] == 1015.7 and wxt.parse(checked.replace(b"13.8", b"18.8")) is None
    )
    first = next(line for line in lines if line.startswith(b"X:"))
    assert nivel.parse(first) == approx({"x": -0.203e-3, "y": -0.002e-3, "temperature_c": 11.9})
    assert nmea.parse(XDR) == approx(AIR) and nmea.parse(XDR.replace(b"023", b"028")) == {}


def test_sensors_that_are_asked(tmp_path):
    answers = {
        b"0R2": b"0TX,Start-up\r\n0R2,Ta=73.4F,Ua=39.6P,Pa=101990P\r\n",
        b"TEMP ?": b"+0023.0\r",
        b"PRES ?": b"+1019.9\r",
    }
    with PtyServer(answers.get, tmp_path / "tty") as server:
        assert read("wxt", server.port) == approx(AIR)
        assert read("dtm", server.port, humidity_percent=39.6) == approx(AIR)
        answers[b"TEMP ?"] = b"+0850.0\r"
        with pytest.raises(SensorError, match="impossible temperature_c of 850"):
            read("dtm", server.port)
        answers[b"0R2"] = b"0R2,Ta=0.0#,Ua=0.0#,Pa=0.0#\r\n"
        with pytest.raises(SensorError, match="no valid temperature_c"):
            read("wxt", server.port)


@pytest.mark.parametrize(
    "lines",
    [
        XDR + b"\r\n",
        sentence(b"WIMWV,10,R,2,M,A") + sentence(b"WIMDA,30.1,I,1.0199,B,23.0,C,,,39.6,,8.5,C,,,,,,,,"),
        sentence(b"WIXDR,C,23.0,C,0,C,99.0,C,2,H,39.6,P,0") + sentence(b"WIXDR,P,101990,P,0"),
    ],
)
def test_nmea_that_talks_by_itself(lines):
    (ours, theirs), stop = os.openpty(), threading.Event()
    tty.setraw(theirs)

    def talk():
        while not stop.wait(0.02):
            with suppress(OSError):
                os.write(ours, lines)

    (talker := threading.Thread(target=talk)).start()
    try:
        assert read("nmea", os.ttyname(theirs)) == approx(AIR)
    finally:
        stop.set()
        talker.join()
        os.close(ours), os.close(theirs)


def test_a_frozen_sensor_is_refused_and_alarmed_and_the_scale_estimate_takes_over(make_rig, tmp_path):
    rig = make_rig(f'[[sensor]]\nid = "air"\ntype = "wxt"\nport = "{tmp_path}/wxt"\nfrozen_after = "1 ms"\n')
    stuck = []
    with PtyServer(lambda _: stuck[0] if stuck else wxt_line(rig.world, 0), tmp_path / "wxt"):
        for celsius in (2, 9, 16, 30):
            rig.world.air = lambda _, celsius=celsius: Weather(celsius, 980, 50)
            epoch = rig.measure()
        assert epoch["stations"]["S1"]["weather"]["temperature_c"] == 30
        assert abs(epoch["stations"]["S1"]["scale_ppm"]) < 0.3 and abs(shifts(epoch)).max() < 0.05
        stuck.append(wxt_line(rig.world, 0))
        rig.measure(2)
        rig.world.air = lambda _: Weather(0, 980, 50)
        epoch = rig.measure(2)
    assert (
        epoch["stations"]["S1"]["weather"] is None and "frozen" in epoch["stations"]["S1"]["sensors"]["air"]
    )
    assert alarms_of(epoch) == {("sensor", "air"): "warning"} and abs(shifts(epoch)).max() < 0.05


def test_weather_from_mqtt_is_used_while_fresh_and_gives_the_refraction(make_rig, mosquitto):
    rig = make_rig(mosquitto.toml + '[[sensor]]\nid = "air"\ntype = "mqtt"\ntopic = "roof/air"\n')
    with mosquitto.listen("nothing") as sender:
        sender.publish("roof/air", json.dumps(AIR), retain=True)
    assert "age is not known" in rig.measure()["stations"]["S1"]["sensors"]["air"]

    def measured_with(**message):
        payload = json.dumps(AIR | message).encode()
        sender.publish("roof/air", payload)
        eventually(lambda: (rig.delivery.inbox("roof/air") or [0])[0] == payload)
        return rig.measure()["stations"]["S1"]

    with mosquitto.listen("nothing") as sender:
        assert "stale" in measured_with(time=time.time() - 1000)["sensors"]["air"]
        for gradient in (-0.1, 0.0, 0.05, 0.15, 0.5):
            rig.world.refraction = lambda _, gradient=gradient: 6 * gradient
            weather = measured_with(gradient_k_per_m=gradient)["weather"]
            assert weather["inversion"] == (gradient == 0.5)
    result = here("refraction", rig.path, "--json").json
    rig.world.refraction = lambda _: 0
    (sight,) = (one for one in result["sights"] if one["point"] == "R1")
    assert sight["zenith_deg"] == approx(rig.world.prism_sights("S1", 0)[0, 1] * 57.29577951308232, abs=2e-6)
    assert (sight["epochs"], result["inversion_epochs"]) == (4, [7])
    assert "1 epochs of strong inversion" in here("refraction", rig.path).out


def test_an_inclinometer_gives_a_series_with_alarms(make_rig, tmp_path):
    rig = make_rig(f"""
        [[sensor]]
        id = "pier"
        type = "nivel"
        port = "{tmp_path}/nivel"
        [[alarm]]
        id = "pier"
        quantity = "incline_change"
        limits_mrad = {{ warning = 0.2 }}
    """)
    payloads = [b"X:-0.203 Y:+0.010 T:+11.9"]

    def respond(_):
        text = b"C1N1 " + payloads[-1]
        return b"\x16\x02" + text + b"\x03" + sum(text).to_bytes(2)

    with PtyServer(respond, tmp_path / "nivel"):
        assert not alarms_of(rig.measure(4))
        payloads.append(b"X:+0.097 Y:+0.010 T:+12.0")
        epoch = rig.measure(2)
    assert epoch["inclinometers"]["pier"]["incline_change_mrad"] == approx([0.3, 0])
    assert alarms_of(epoch) == {("pier", "pier"): "warning"}
    assert rig.store.series.read("inclinometers", "pier")["x_mrad"][2:] == approx([0, 0, 0.3, 0.3])
