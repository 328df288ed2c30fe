"""The demo, end to end, and every dashboard's queries against what it wrote. Grafana itself is not run."""

import json
import re

import jsonschema
import pytest
import yaml
from grafana_foundation_sdk.models.dashboard import Dashboard

from plumbwatch.config.editing import EXAMPLES
from support.servers import eventually, free_port
from support.sites import Daemon, Stored, plumbwatch

CONFIG = EXAMPLES.parent
DASHBOARDS = {
    path.stem: json.loads(path.read_text()) for path in (CONFIG / "grafana/dashboards").glob("*.json")
}
SCHEMA = json.loads((CONFIG / "epoch.schema.json").read_text())
CHOSEN = {"site": "brickworks", "point": "W4", "tower": "chimney"}


def closed(schema):
    """The schema with no room for fields that it does not describe."""
    if not isinstance(schema, dict):
        return schema
    inner = {key: closed(value) for key, value in schema.items()}
    return inner | {"additionalProperties": False} if "properties" in schema else inner


def filled_in(query):
    query = re.sub(r"\$\{(\w+):regex\}", lambda match: CHOSEN[match[1]], query)
    return query.replace("$timeFilter", "time > now() - 14d").replace("$__interval", "1h")


def test_the_demo_fills_every_panel_variable_and_annotation(tmp_path, influxdb, mosquitto):
    port = free_port()
    options = [
        "--listen",
        f"127.0.0.1:{port}",
        "--folder",
        tmp_path / "demo",
        "--influxdb",
        influxdb.url,
        "--mqtt",
        mosquitto.url,
    ]
    demo = Daemon(tmp_path / "log", "demo", *options, port=port)
    try:
        live = demo.epoch(lambda epoch: epoch["stations"]["TS1"]["serial_number"])
        eventually(lambda: demo.get("/api/system")["waiting"] == 0, 90)
    finally:
        assert demo.stop() == 0
    assert "simulation" in demo.log and f"http://127.0.0.1:{port}/" in demo.log
    assert live["epoch"] > 14 * 12 and live["stations"]["TS1"]["weather"]
    assert {alarm["subject"] for alarm in live["alarms"] if alarm["cause"] == "object"} >= {"W3", "W4", "W5"}
    assert {alarm["cause"] for alarm in live["alarms"]} == {"object"}
    for epoch in plumbwatch("export", tmp_path / "demo").lines[::20]:
        jsonschema.validate(epoch, closed(SCHEMA))

    assert set(DASHBOARDS) == {"overview", "point", "tower", "health"}
    for dashboard in DASHBOARDS.values():
        for variable in dashboard["templating"]["list"]:
            assert CHOSEN[variable["name"]] in [
                row["value"] for row in influxdb.query(filled_in(variable["query"]))
            ]
        targets = [target for panel in dashboard["panels"] for target in panel["targets"]]
        for target in targets + [one["target"] for one in dashboard["annotations"]["list"]]:
            rows = influxdb.query(filled_in(target["query"]))
            assert rows, target["query"]
            empty = {column for column in rows[0] if all(row.get(column) is None for row in rows)}
            assert empty <= {"notice"}, target["query"]  # the chimney's rule has no such level


def test_the_schema_holds_for_misses_and_catches_a_wrong_epoch(tmp_path):
    site = Stored(tmp_path)
    site.world.hidden = {"R1", "U2", "A"}
    for epoch in site.epochs(4):
        jsonschema.validate(epoch, closed(SCHEMA))
    epoch["points"]["B"]["displacement_mm"].pop()
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(epoch, SCHEMA)


@pytest.mark.parametrize("name", sorted(DASHBOARDS))
def test_grafanas_own_models_load_each_dashboard(name):
    dashboard = Dashboard.from_json(DASHBOARDS[name])
    assert [panel.title for panel in dashboard.panels] == [
        panel["title"] for panel in DASHBOARDS[name]["panels"]
    ]
    assert {panel.datasource.uid for panel in dashboard.panels} == {"plumbwatch"}
    assert dashboard.templating.list_val[0].name == "site"


def test_the_compose_file_mounts_what_the_provisioning_names():
    services = yaml.safe_load((CONFIG / "compose.yaml").read_text())["services"]
    mounts = dict(volume.split(":")[1::-1] for volume in services["grafana"]["volumes"])
    (provider,) = yaml.safe_load((CONFIG / "grafana/provisioning/dashboards/plumbwatch.yaml").read_text())[
        "providers"
    ]
    (source,) = yaml.safe_load((CONFIG / "grafana/provisioning/datasources/influxdb.yaml").read_text())[
        "datasources"
    ]
    assert (CONFIG / mounts[provider["options"]["path"]] / "overview.json").exists()
    assert (source["uid"], source["url"][1:] in services["grafana"]["environment"]) == ("plumbwatch", True)
