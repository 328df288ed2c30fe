"""All the outputs of a site. Each library is loaded only if the site uses it."""

import time
from typing import TYPE_CHECKING

import orjson

from ...config.settings import Settings
from ...drivers.sensors.driver import Inbox as InboxReader
from ..alarms.messages import messages_for
from ..alarms.model import Event
from ..store import Store
from ..store.codec import to_json
from ..store.outbox import Item, Parcel
from .names import INFLUXDB, MQTT, routes, servers
from .sender import Output, Sender

if TYPE_CHECKING:
    from .broker import Broker, Handler, Inbox


def inbox_topics(settings: Settings) -> list[str]:
    tables = (*settings.file.sensor, settings.file.gnss)
    return [table.topic for table in tables if table and table.topic]


class Delivery:
    """A field node has only the broker."""

    def __init__(
        self,
        settings: Settings,
        store: Store,
        node: str | None = None,
        handlers: "dict[str, Handler] | None" = None,
    ) -> None:
        self._settings = settings
        self.broker: Broker | None = None
        self.inbox: Inbox | None = None
        outputs: dict[str, Output] = {}
        if settings.file.notify and not node:
            from .notify import NotifyOutput

            outputs |= {
                name: NotifyOutput(settings, store, name, route) for name, route in routes(settings).items()
            }
        if settings.file.influxdb and not node:
            from .influx import InfluxOutput

            outputs[INFLUXDB] = InfluxOutput(settings, store)
        if settings.file.mqtt:
            from . import broker, mqtt

            self.inbox = broker.Inbox(inbox_topics(settings))
            self.broker = broker.Broker(settings, node, self.inbox.handlers | (handlers or {}))
            outputs[MQTT] = mqtt.MqttOutput(settings, store, self.broker, node)
        self.senders = {name: Sender(name, output, store) for name, output in outputs.items()}
        if self.broker:
            self.broker.on_connected = self.senders[MQTT].wake

    @property
    def read_inbox(self) -> InboxReader:
        return self.inbox or (lambda _: None)

    def wake(self) -> None:
        for sender in self.senders.values():
            sender.wake()

    def tell_unstored(self, events: list[Event]) -> None:
        for event in events:
            for server in set(servers(self._settings)) & self.senders.keys():
                self.senders[server].send_unstored(
                    Item(0, Parcel.EVENT, body=orjson.dumps({"id": 0} | event.entry()))
                )
        for name, route in routes(self._settings).items():
            for message in messages_for(self._settings, route, events) if name in self.senders else ():
                self.senders[name].send_unstored(Item(0, Parcel.MESSAGE, body=to_json(message)))

    def close(self, drain_seconds: float = 0.0) -> None:
        """What is still queued goes out with the next run."""
        deadline = time.monotonic() + drain_seconds
        for sender in self.senders.values():
            sender.drain(deadline)
        for sender in self.senders.values():
            sender.stop()
        deadline = time.monotonic() + 3
        for sender in self.senders.values():
            sender.join(deadline)
