"""The outputs that a site has, by the names of their queues."""

from ...config.alarming import NotifyTable
from ...config.settings import Settings

MQTT, INFLUXDB = "mqtt", "influxdb"


def servers(settings: Settings) -> list[str]:
    return [name for name in (MQTT, INFLUXDB) if getattr(settings.file, name)]


def routes(settings: Settings) -> dict[str, NotifyTable]:
    return {f"notify:{route.id or number}": route for number, route in enumerate(settings.file.notify, 1)}


def output_names(settings: Settings) -> list[str]:
    return [*servers(settings), *routes(settings)]
