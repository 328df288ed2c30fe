import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process that a test starts compiles it all again

import pytest
from hypothesis import settings

from support.servers import InfluxDb, Mosquitto, VictoriaMetrics, Webhook
from support.sites import Rig

gc.set_threshold(50_000, 20, 20)  # as the command does
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"Skipped in CI: {report.longrepr[-1]}"
    return report


def _served(kind):
    @pytest.fixture
    def fixture(tmp_path):
        servers = []

        def start(**options):
            servers.append(kind(tmp_path / f"{kind.__name__}-{len(servers)}", **options))
            return servers[-1].start()

        yield start
        for server in servers:
            server.stop()

    return fixture


start_mosquitto, start_influxdb = _served(Mosquitto), _served(InfluxDb)
start_victoria, start_webhook = _served(VictoriaMetrics), _served(Webhook)


@pytest.fixture
def mosquitto(start_mosquitto):
    return start_mosquitto()


@pytest.fixture
def influxdb(start_influxdb):
    return start_influxdb()


@pytest.fixture
def webhook(start_webhook):
    return start_webhook()


@pytest.fixture
def make_rig(tmp_path):
    """A site on disk, with a simulated instrument on a pty or a socket for each station."""
    rigs = []

    def make(more="", **options):
        rigs.append(Rig(tmp_path / f"site-{len(rigs)}", more, **options))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.close()


@pytest.fixture
def rig(make_rig):
    return make_rig()
