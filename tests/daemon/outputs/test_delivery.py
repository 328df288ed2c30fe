"""Delivery to real servers."""

import email.policy
import json
import subprocess
import threading
import time
from datetime import timedelta

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.handlers import Message
from pytest import approx

from plumbwatch.daemon.dispatch import queue_again
from plumbwatch.daemon.host import Host
from plumbwatch.daemon.outputs import broker as broker_module
from plumbwatch.daemon.outputs.delivery import Delivery
from plumbwatch.daemon.pipeline import Pipeline
from support.servers import eventually, free_port, program
from support.sites import FEATURES, MM, POINTS, START, Stored, plumbwatch

ODD = ["0+100", "a/b #1", 'q"uo,te =x', "Башня 'Ё'", "100%", "<i>&"]


def alarmed(folder, more, **options):
    site = Stored(folder, more, **options)
    site.epochs(3)
    site.world.move("A", [0, 0, 6 * MM])
    site.epochs(2)
    return site


def status(site, output):
    return site.store.outbox.status(output)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_after_an_outage_alarms_go_first_and_the_backlog_follows_in_order(tmp_path, mosquitto, version):
    with mosquitto.listen("plumbwatch/yard/#") as listener:
        site = alarmed(tmp_path, f'{mosquitto.toml}version = "{version}"\nmessages_per_second = 40\n')
        mosquitto.stop()
        site.epochs(45)
        site.deliver()
        assert (status(site, "mqtt")["waiting"], "no connection" in status(site, "mqtt")["trouble"]) == (
            52,
            True,
        )
        delivery = Delivery(site.settings, site.store)
        mosquitto.start()
        eventually(lambda: len(listener.json("epoch")) == 50 and listener.json("point/A"))
        delivery.close(10)
        topics = [topic.split("/")[2] for topic, *_ in listener.messages if not topic.endswith("status")]
    assert topics == ["alarm"] + ["epoch"] * 50 + ["point"] * 13
    assert listener.json("epoch") == site.exported()
    assert (status(site, "mqtt")["waiting"], status(site, "mqtt")["trouble"]) == (0, None)


def test_a_broker_that_stops_acknowledging_loses_nothing(tmp_path, mosquitto, monkeypatch):
    import signal

    monkeypatch.setattr(broker_module, "_ACKNOWLEDGE_WITHIN", 0.3)
    monkeypatch.setattr(broker_module, "_SLOWEST_LINK", 1e9)
    with mosquitto.listen() as listener:
        site = Stored(tmp_path, mosquitto.toml)
        delivery = Delivery(site.settings, site.store)
        eventually(lambda: listener.payloads("status"))
        mosquitto.process.send_signal(signal.SIGSTOP)
        try:
            site.epochs(2)
            eventually(lambda: status(site, "mqtt")["trouble"])
            assert status(site, "mqtt")["waiting"] == 3
        finally:
            mosquitto.process.send_signal(signal.SIGCONT)
        eventually(
            lambda: (
                not status(site, "mqtt")["waiting"]
                and {epoch["epoch"] for epoch in listener.json("epoch")} == {1, 2}
            )
        )
        delivery.close()


@pytest.mark.parametrize(
    ("settings", "words"),
    [("acl_file ../acl", "Not authorized"), ("max_packet_size 3000", "limit of 3000 bytes")],
)
def test_what_the_broker_will_never_take_is_set_aside_and_blocks_nothing(
    tmp_path, start_mosquitto, settings, words
):
    (tmp_path / "acl").write_text(
        "topic read #\ntopic write plumbwatch/+/alarm/#\ntopic write plumbwatch/+/point/#\n"
        "topic write +/+/status\n"
    )
    mosquitto = start_mosquitto(settings=f"allow_anonymous true\n{settings}")
    site = alarmed(tmp_path, mosquitto.toml)
    site.deliver()
    assert (status(site, "mqtt")["waiting"], status(site, "mqtt")["refused"]) == (0, 5)
    assert words in status(site, "mqtt")["last_refusal"]
    with mosquitto.listen() as listener:
        assert eventually(lambda: listener.json("point/A") and listener.json("alarm/movement/A"))
        assert queue_again(site.settings, site.store, None, None) == {"mqtt": 5}


def test_an_old_broker_that_can_only_hang_up_on_an_item_blocks_nothing(tmp_path, start_mosquitto):
    mosquitto = start_mosquitto(settings="allow_anonymous true\nmax_packet_size 3000")
    site = Stored(tmp_path, mosquitto.toml + 'version = "3.1.1"\n')
    site.epoch()
    delivery = Delivery(site.settings, site.store)
    eventually(lambda: delivery.wake() or not status(site, "mqtt")["waiting"])
    delivery.close()
    assert status(site, "mqtt")["refused"] == 1 and "too large" in status(site, "mqtt")["last_refusal"]


@pytest.mark.parametrize("answer", ["400 an HTTP request to an HTTPS server", "401 {}", "429 {}", "503 {}"])
def test_what_is_not_the_datas_fault_stays_queued(tmp_path, start_webhook, answer):
    port = start_webhook(answer=lambda _: answer).port
    site = Stored(tmp_path, f'[influxdb]\nurl = "http://127.0.0.1:{port}"\ndatabase = "d"\n')
    site.epoch()
    site.deliver()
    state = status(site, "influxdb")
    assert (state["waiting"], state["refused"]) == (1, 0) and answer[:3] in state["trouble"]


def test_a_recipient_that_always_fails_keeps_no_alarm_from_the_others(tmp_path, start_webhook):
    hook = start_webhook()
    site = alarmed(tmp_path, hook.toml())
    seen, hook.answer = [], lambda body: seen.append(body) or 500  # delivered, yet reported as failed
    for height in (-6, 12):
        site.world.move("A", [0, 0, height * MM])
        site.epochs(2)
    delivery = Delivery(site.settings, site.store)
    eventually(lambda: delivery.wake() or any(b"CRITICAL" in body for body in seen))
    delivery.close()


def test_the_will_says_offline_after_a_crash(make_rig, mosquitto):
    with mosquitto.listen("plumbwatch/yard/status") as listener:
        daemon = make_rig(mosquitto.toml).run()
        eventually(lambda: listener.payloads("status"))
        daemon.process.kill()
        eventually(lambda: listener.payloads("status") == [b"online", b"offline"])


def test_tls_a_client_certificate_and_a_password_that_shows_nowhere(
    tmp_path, start_mosquitto, start_influxdb, make_rig, monkeypatch
):
    def run(*words):
        subprocess.run(words, cwd=tmp_path, check=True, capture_output=True)

    for name in ("server", "client"):
        run(
            program("openssl"),
            "req",
            "-x509",
            "-newkey",
            "rsa:2048",
            "-nodes",
            "-keyout",
            f"{name}.key",
            "-out",
            f"{name}.crt",
            "-subj",
            f"/CN={name}",
            "-addext",
            "subjectAltName=IP:127.0.0.1",
        )
    run(program("mosquitto_passwd"), "-c", "-b", "passwords", "roof", "Sesame-1")
    tls = (
        "cafile ../client.crt\ncertfile ../server.crt\nkeyfile ../server.key\nrequire_certificate true\n"
        "password_file ../passwords"
    )
    mosquitto, influxdb = start_mosquitto(settings=tls), start_influxdb(login=("roof", "Sesame-2"))
    (tmp_path / "secret").write_text("Sesame-2\n")
    keys = (
        f'[mqtt]\nurl = "mqtts://127.0.0.1:{mosquitto.port}"\nusername = "roof"\n'
        'password = "env:BROKER_KEY"\n'
    )
    keys += 'ca_file = "../server.crt"\ncert_file = "../client.crt"\nkey_file = "../client.key"\n'
    keys += f'{influxdb.toml}username = "roof"\npassword = "file:../secret"\n[[notify]]\nurl = "json://roof:Sesame-3@127.0.0.1:{free_port()}"\n'
    rig = make_rig(keys)
    assert "BROKER_KEY is not set" in plumbwatch("measure", rig.path).err
    monkeypatch.setenv("BROKER_KEY", "Sesame-wrong")
    outputs = [plumbwatch("--verbose", "measure", rig.path)]
    assert "it refuses us" in outputs[0].err
    monkeypatch.setenv("BROKER_KEY", "Sesame-1")
    outputs += [
        plumbwatch("--verbose", *words)
        for words in (
            ("measure", rig.path),
            ("check", rig.path, "--notify"),
            ("status", rig.path, "--json"),
            ("export", rig.path),
        )
    ]
    certificates = [str(tmp_path / name) for name in ("server.crt", "client.crt", "client.key")]
    with mosquitto.listen(login=("roof", "Sesame-1"), tls=certificates) as listener:
        assert eventually(lambda: listener.json("point/A"))[0]["epoch"] == 2
    assert len(influxdb.query("SELECT * FROM health")) == 2
    assert "Sesame" not in "".join(result.out + result.err for result in outputs) + repr(rig.settings)
    assert not any(
        b"Sesame" in path.read_bytes() for path in rig.settings.data_folder.rglob("*") if path.is_file()
    )


def test_names_stay_text_in_topics_tags_and_messages(tmp_path, mosquitto, influxdb, webhook):
    rows = "".join(
        '"{}",monitored,{},560,22,0,\n'.format(name.replace('"', '""'), 150 + 9 * n)
        for n, name in enumerate(ODD)
    )
    more = mosquitto.toml + influxdb.toml + webhook.toml()
    site = Stored(
        tmp_path,
        more,
        points=POINTS + rows,
        features=FEATURES.replace('["A", "B"]\nlimits', '["*"]\nlimits'),
        name="Плотина #1/+, a=b",
    )
    site.epochs(3)
    site.world.positions[13:, 2] += 6 * MM
    site.epochs(2)
    site.deliver()
    with mosquitto.listen("plumbwatch/Плотина %231%2F%2B, a=b/alarm/movement/+") as listener:
        eventually(lambda: len(listener.messages) == len(ODD))
    assert {event["subject"] for event in listener.json("")} == set(ODD)
    assert listener.json("a%2Fb %231")[0]["subject"] == "a/b #1"
    assert {
        (row["site"], row["point"]) for row in influxdb.query("SELECT * FROM point WHERE d_height_mm > 5")
    } == {("Плотина #1/+, a=b", name) for name in ODD}
    assert {row["subject"] for row in influxdb.query("SELECT * FROM alarm")} == set(ODD)
    assert all(name in webhook.received[0]["message"] for name in ODD)


def test_influxdb_gets_every_measurement_with_fixed_types(tmp_path, influxdb):
    site = Stored(tmp_path, influxdb.toml)
    site.with_weather = True
    site.epochs(3)  # exact zeros, which must not go as integers
    site.world.move("A", [0, 0, 6.5 * MM])
    site.world.hidden = {"B"}
    site.epochs(2)
    site.deliver()
    assert status(site, "influxdb")["refused"] == 0
    assert {row["name"] for row in influxdb.query("SHOW MEASUREMENTS")} == {
        "point",
        "station",
        "distance",
        "tower",
        "weather",
        "alarm",
        "health",
    }
    types = {row["fieldKey"]: row["fieldType"] for row in influxdb.query("SHOW FIELD KEYS FROM point")}
    assert (
        types
        | {
            "epoch": "integer",
            "d_east_mm": "float",
            "status": "string",
            "significant": "boolean",
            "warning_mm": "float",
        }
        == types
    )
    missed = influxdb.query("SELECT * FROM point WHERE point = 'B' AND epoch = 5")[0]
    assert (missed["time"], missed["status"], missed["known"], missed["d_east_mm"]) == (
        "2026-03-02T05:00:00Z",
        "missed",
        False,
        None,
    )


def test_a_field_conflict_or_an_expired_point_is_set_aside_and_the_rest_is_written(tmp_path, influxdb):
    influxdb.query("ALTER RETENTION POLICY autogen ON plumbwatch DURATION 30d")
    influxdb.write(f'tower,site=yard,tower=stack tilt_change_mm="text" {time.time_ns()}')
    site = Stored(tmp_path, influxdb.toml)
    site.time, site.interval = START.now(START.tzinfo) - timedelta(days=60), timedelta(days=20)
    site.epochs(2)
    site.time, site.interval = START.now(START.tzinfo), timedelta(microseconds=1000)
    site.epochs(2)
    site.deliver()
    assert (status(site, "influxdb")["waiting"], status(site, "influxdb")["refused"]) == (0, 3)
    assert [row["epoch"] for row in influxdb.query("SELECT * FROM point WHERE point = 'A'")] == [2, 3, 4]


def test_a_missing_database_keeps_the_queue_until_it_is_made(tmp_path, influxdb):
    site = alarmed(tmp_path, influxdb.toml.replace('"plumbwatch"', '"later"'))
    site.deliver()
    assert (status(site, "influxdb")["waiting"], "404" in status(site, "influxdb")["trouble"]) == (6, True)
    influxdb.query("CREATE DATABASE later")
    site.deliver()
    assert len(influxdb.query("SELECT * FROM later..health")) == 5


def test_the_write_api_of_versions_2_and_3(tmp_path, start_victoria):
    victoria = start_victoria()
    site = alarmed(tmp_path, f'[influxdb]\nurl = "{victoria.url}"\norg = "o"\nbucket = "b"\ntoken = "t"\n')
    site.deliver()
    (series,) = eventually(
        lambda: [
            one
            for one in victoria.export("point_d_height_mm")
            if one["metric"]["point"] == "A" and one["values"][2:]
        ]
    )
    assert series["values"] == approx([0, 6, 6], abs=0.001)


def test_where_one_bad_line_sinks_a_batch_it_is_split(tmp_path, start_webhook):
    """InfluxDB 2 does that, and has no package here."""
    import gzip

    written = []

    def answer(body):
        lines = gzip.decompress(body).decode().splitlines()
        written.extend([] if (is_bad := any("point=B," in line for line in lines)) else lines)
        return '400 {"code":"invalid","message":"unable to parse"}' if is_bad else 204

    site = Stored(
        tmp_path,
        f'[influxdb]\nurl = "http://127.0.0.1:{start_webhook(answer=answer).port}"\nbucket = "b"\n'
        'token = "t"\n',
    )
    site.epoch()
    site.deliver()
    assert (status(site, "influxdb")["refused"], sum(line.startswith("point,") for line in written)) == (
        1,
        12,
    )


def test_a_bounded_queue_sheds_old_epochs_never_alarms_and_can_send_them_again(tmp_path, influxdb):
    site = alarmed(tmp_path, f"{influxdb.toml}[store]\nqueue_limit = 10\n")
    site.epochs(15)
    assert (status(site, "influxdb")["waiting"], status(site, "influxdb")["shed"]) == (10, 11)
    site.deliver()
    assert (len(influxdb.query("SELECT * FROM health")), len(influxdb.query("SELECT * FROM alarm"))) == (9, 1)
    assert plumbwatch("resend", site.path, "--since", "2026-03-01", "--json").json == {"influxdb": 21}
    assert (len(influxdb.query("SELECT * FROM health")), len(influxdb.query("SELECT * FROM alarm"))) == (
        20,
        1,
    )


def test_an_epoch_its_alarms_and_its_messages_are_one_transaction(tmp_path, monkeypatch):
    site = Stored(tmp_path, '[mqtt]\nurl = "mqtt://127.0.0.1:1"\n')
    site.epochs(3)
    site.world.move("A", [0, 0, 6 * MM])
    site.epoch()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(site.store.alarms, "add", lambda _: 1 / 0)
        site.epoch()
    assert (len(site.exported()), site.store.alarms.load().active(), status(site, "mqtt")["waiting"]) == (
        4,
        [],
        5,
    )
    assert Pipeline(site.settings, site.store).settle()[0].epoch["alarms"]


def test_a_notification_waits_for_its_service_and_one_that_is_never_taken_blocks_no_other(
    tmp_path, start_webhook
):
    hook = start_webhook(answer=lambda body: 400 if b"WARNING" in body else 200)
    site = alarmed(tmp_path, hook.toml())
    hook.stop()
    site.deliver()
    assert status(site, "notify:1")["waiting"] == 1
    site.world.move("A", [0, 0, 6 * MM])
    site.epochs(2)
    hook.start()
    delivery = Delivery(site.settings, site.store)
    eventually(lambda: delivery.wake() or not status(site, "notify:1")["waiting"])
    delivery.close()
    assert (hook.titles, status(site, "notify:1")["refused"]) == (["CRITICAL yard: A – movement"], 1)


def test_alarms_the_daily_summary_and_the_report_by_mail(tmp_path):
    mails, arrived = [], threading.Semaphore(0)

    class Handler(Message):
        def handle_message(self, message):
            mails.append(email.message_from_bytes(message.as_bytes(), policy=email.policy.default))
            arrived.release()

    server = Controller(Handler(), hostname="127.0.0.1", port=free_port())
    server.start()
    try:
        url = f"mailto://127.0.0.1:{server.port}?from=box@example.org&to=ana@example.org"
        site = alarmed(tmp_path, f'[[notify]]\nid = "ana"\nurl = "{url}"\n', name="<b>dam")
        host = Host(site.settings, site.store, None, None)
        host.send_summary()
        host.send_report(("ana",), 400 * 86_400)
        site.deliver()
        assert all(arrived.acquire(timeout=20) for _ in range(3))
    finally:
        server.stop()
    assert [mail["subject"].split()[0] for mail in mails] == ["WARNING", "DAILY", "REPORT"]
    assert mails[0]["subject"] == "WARNING <b>dam: A – movement"
    assert "6.0 ±" in mails[0].get_body(("plain",)).get_content()
    assert mails[1].get_body(("html",)) is None
    (report,) = mails[2].iter_attachments()
    assert "Largest movements" in json.dumps(str(report.get_content()))


def test_a_broker_that_lost_its_retained_messages_gets_the_present_state_again(tmp_path, mosquitto):
    site = alarmed(tmp_path, mosquitto.toml)
    site.deliver()
    with mosquitto.listen("nothing") as other:
        other.publish("plumbwatch/yard/alarm/movement/A", b"", retain=True)
    site.edit("points.csv", "R5,", "R6,")
    site.world.names[4] = "R6"
    site.epoch()
    site.deliver()
    with mosquitto.listen("plumbwatch/yard/#") as listener:
        eventually(lambda: listener.json("point/R6") and listener.json("alarm/movement/A"))
        listener.publish("plumbwatch/yard/end", b"1")
        eventually(lambda: listener.payloads("end"))
    assert listener.json("alarm/movement/A")[0]["level"] == "warning" and not listener.payloads("point/R5")
