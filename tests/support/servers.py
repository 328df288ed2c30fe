"""Real servers on free loopback ports."""

import getpass
import http.server
import json
import random
import shutil
import socket
import subprocess
import threading
import time
import urllib.parse
import urllib.request

import pytest
from paho.mqtt import client as paho

INSTALL = "sudo apt-get install mosquitto influxdb victoria-metrics chromium systemd openssl"


def program(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if not path:
        pytest.skip(f"{name} is not installed: {INSTALL}")
    return path


def free_port():
    """Below the range that the system hands out, so that nobody takes it while its server is down."""
    while True:
        port = random.SystemRandom().randrange(10_000, 32_000)
        try:
            socket.create_server(("127.0.0.1", port)).close()
            return port
        except OSError:
            continue


def eventually(condition, seconds=40.0):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.05)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Server:
    def __init__(self, folder):
        self.folder, self.port, self.process = folder, free_port(), None
        folder.mkdir(parents=True)

    def start(self):
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(self.command(), stdout=log, stderr=log, cwd=self.folder)
        eventually(lambda: self.process.poll() is not None or is_listening(self.port))
        assert self.process.poll() is None, (self.folder / "log").read_text()
        return self

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait()
            self.process = None


class Mosquitto(Server):
    def __init__(self, folder, settings="allow_anonymous true"):
        super().__init__(folder)
        self.url, self._settings, self._listeners = f"mqtt://127.0.0.1:{self.port}", settings, []

    def command(self):
        text = (
            f"user {getpass.getuser()}\npersistence true\nlistener {self.port} 127.0.0.1\n{self._settings}\n"
        )
        (self.folder / "conf").write_text(text)
        return [program("mosquitto"), "-c", "conf"]

    @property
    def toml(self):
        return f'[mqtt]\nurl = "{self.url}"\n'

    def listen(self, topic="#", **options):
        return Listener(self.port, topic, **options)


class Listener:
    """Its session outlives the connection, so that it misses nothing while the broker restarts."""

    def __init__(self, port, topic, login=None, tls=None):
        self.messages, subscribed = [], threading.Event()
        self.client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, f"test-{free_port()}", clean_session=False
        )
        client.on_connect = lambda *_: subscribed.is_set() or client.subscribe(topic, qos=1)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _, __, one: self.messages.append(
            (one.topic, one.payload, time.monotonic())
        )
        client.reconnect_delay_set(0.1, 0.2)
        if login:
            client.username_pw_set(*login)
        if tls:
            client.tls_set(*tls)
        client.connect("127.0.0.1", port)
        client.loop_start()
        assert subscribed.wait(10)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def payloads(self, ending):
        return [payload for topic, payload, _ in list(self.messages) if topic.endswith(ending)]

    def json(self, ending):
        return [json.loads(payload) for payload in self.payloads(ending)]

    def publish(self, topic, payload, retain=False):
        self.client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(10)


class InfluxDb(Server):
    def __init__(self, folder, login=None):
        super().__init__(folder)
        self.url, self._login, self._is_new = f"http://127.0.0.1:{self.port}", login, True

    def command(self):
        (self.folder / "conf").write_text(f"""
            reporting-enabled = false
            bind-address = "127.0.0.1:{free_port()}"
            [meta]
            dir = "meta"
            [data]
            dir = "data"
            wal-dir = "wal"
            [monitor]
            store-enabled = false
            [http]
            bind-address = "127.0.0.1:{self.port}"
            auth-enabled = {str(bool(self._login)).lower()}
        """)
        return [program("influxd"), "run", "-config", "conf"]

    def start(self):
        super().start()
        if self._is_new and self._login:
            self.query("CREATE USER {} WITH PASSWORD '{}' WITH ALL PRIVILEGES".format(*self._login))
        if self._is_new:
            self.query("CREATE DATABASE plumbwatch")
        self._is_new = False
        return self

    @property
    def toml(self):
        return f'[influxdb]\nurl = "{self.url}"\ndatabase = "plumbwatch"\n'

    def _post(self, path, data, **query):
        query |= {"db": "plumbwatch"} | (dict(zip("up", self._login, strict=True)) if self._login else {})
        with urllib.request.urlopen(f"{self.url}/{path}?{urllib.parse.urlencode(query)}", data) as reply:
            return reply.read()

    def write(self, line):
        self._post("write", line.encode())

    def query(self, text):
        (result,) = json.loads(self._post("query", b"", q=text))["results"]
        assert "error" not in result, result
        return [
            dict(zip(series["columns"], values, strict=True)) | series.get("tags", {})
            for series in result.get("series", [])
            for values in series.get("values", [])
        ]


class VictoriaMetrics(Server):
    """A second implementation of /api/v2/write."""

    def command(self):
        self.url = f"http://127.0.0.1:{self.port}"
        return [
            program("victoria-metrics"),
            f"-httpListenAddr=127.0.0.1:{self.port}",
            "-storageDataPath=data",
            "-retentionPeriod=1200",
        ]

    def export(self, metric):
        urllib.request.urlopen(f"{self.url}/internal/force_flush").close()
        with urllib.request.urlopen(f"{self.url}/api/v1/export?match[]={metric}") as reply:
            return [json.loads(line) for line in reply]


class Webhook:
    """`answer` gives the status for a request's body."""

    def __init__(self, _folder, answer=lambda body: 200):
        self.port, self.received, self.paths, self.answer, self._server = (free_port(), [], [], answer, None)

    def toml(self, more=""):
        return f'[[notify]]\nurl = "json://127.0.0.1:{self.port}/hook"\n{more}\n'

    @property
    def titles(self):
        return [message["title"] for message in self.received]

    def start(self):
        hook = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, _, reply = str(hook.answer(body)).partition(" ")
                hook.paths.append(self.path)
                if status == "200" and body.startswith(b"{"):
                    hook.received.append(json.loads(body))
                self.send_response(int(status))
                self.send_header("Content-Length", str(len(reply)))
                self.end_headers()
                self.wfile.write(reply.encode())

            do_GET = do_POST

            def log_message(self, *_):
                pass

        self._server = http.server.ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def stop(self):
        if self._server:
            self._server.shutdown()
            self._server.server_close()
            self._server = None
