from support.storm import storm


def test_nothing_is_lost_or_doubled_through_kills_and_outages(make_rig, mosquitto, influxdb, webhook):
    rig = make_rig(f'[[cycle]]\nevery = "0.3 s"\n{mosquitto.toml}{influxdb.toml}{webhook.toml()}', tcp=True)
    assert storm(rig, mosquitto, influxdb, webhook, kills=6)["alarm events"] > 0
