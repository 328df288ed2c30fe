"""The connection to the MQTT broker, for everything that uses it."""

import logging
import math
import queue
import ssl
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from ...config.settings import Settings
from ...processing.errors import InputError
from .sender import UnreachableError

_CONNECT_WITHIN = 5.0
_ACKNOWLEDGE_WITHIN = 30.0
_SLOWEST_LINK = 2000  # bytes a second
_PASSING_REFUSALS = (0x80, 0x83, 0x91, 0x97)  # the broker's own troubles, such as a quota
_RESERVED = {ord(letter): f"%{ord(letter):02X}" for letter in "%/+#"}

log = logging.getLogger(__name__)
Handler = Callable[[str, bytes, bool], None]  # topic, payload, whether retained; must only note it


class HungUpError(UnreachableError):
    """In version 3.1.1 that is also a broker's only way to refuse a message."""


class Publication(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


def topic_of(settings: Settings, *levels: str) -> str:
    """Each name stays one level, whatever it holds."""
    return "/".join(["plumbwatch", *(level.translate(_RESERVED) for level in (settings.site.name, *levels))])


class Broker:
    """`node` names a field node; `status` false leaves the site's status topic alone."""

    def __init__(
        self,
        settings: Settings,
        node: str | None = None,
        handlers: dict[str, Handler] | None = None,
        *,
        status: bool = True,
    ) -> None:
        assert settings.file.mqtt
        self._settings, self._table, self._handlers = settings, settings.file.mqtt, handlers or {}
        self._url = urlsplit(self._table.url)
        self._address = (
            self._url.hostname or "",
            self._url.port or (8883 if self._url.scheme == "mqtts" else 1883),
        )
        self._status_topic = (
            topic_of(settings, *(("node", node) if node else ()), "status") if status else None
        )
        self._username, self._password = (
            one.reveal(settings.folder) if one else None
            for one in (self._table.username, self._table.password)
        )
        self._tls = self._tls_context() if self._url.scheme == "mqtts" else None
        self.on_connected: Callable[[], None] | None = None
        self.connections = 0
        self._connected, self._tried = threading.Event(), threading.Event()
        self._trouble, self._largest_packet = "no answer", None
        self._client = self._start()

    def __str__(self) -> str:
        return "{}:{}".format(*self._address)

    def _tls_context(self) -> ssl.SSLContext:
        table, folder = self._table, self._settings.folder
        try:
            context = ssl.create_default_context(cafile=table.ca_file and folder / table.ca_file)
            if table.cert_file:
                context.load_cert_chain(
                    folder / table.cert_file, table.key_file and folder / table.key_file, lambda: ""
                )
        except OSError as error:
            raise InputError(
                f"{self._settings.path}: the certificates of [mqtt] cannot be loaded ({error.strerror}). "
                "Check ca_file, cert_file and key_file."
            ) from None
        return context

    def _start(self) -> paho.Client:
        protocol = paho.MQTTv5 if self._table.version == "5" else paho.MQTTv311
        # Each client has its own queue, since message ids start again with it.
        self._acknowledgements: queue.SimpleQueue[tuple[int, Any] | None] = queue.SimpleQueue()
        client = paho.Client(CallbackAPIVersion.VERSION2, userdata=self._acknowledgements, protocol=protocol)
        client.suppress_exceptions = True  # one raised in a callback would end the network thread
        if username := self._username or unquote(self._url.username or ""):
            client.username_pw_set(username, self._password or unquote(self._url.password or "") or None)
        if self._tls:
            client.tls_set_context(self._tls)
        if self._status_topic:
            client.will_set(self._status_topic, b"offline", qos=1, retain=True)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_connect_fail = lambda *_: self._failed(
            "no connection. Check the address, the link and any certificates"
        )
        client.on_publish = lambda _, acknowledgements, id_, reason, __: acknowledgements.put((id_, reason))
        client.on_message = self._on_message
        client.reconnect_delay_set(1, 15)
        client.connect_async(*self._address, keepalive=60)
        client.loop_start()
        return client

    def _on_connect(self, client: paho.Client, _: Any, __: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            return self._failed(
                f"it refuses us ({reason}). Check the user name, the password and the version"
            )
        self._largest_packet = getattr(properties, "MaximumPacketSize", None)
        if self._status_topic:
            client.publish(self._status_topic, b"online", qos=1, retain=True)
        for topic in self._handlers:
            client.subscribe(topic, qos=1)
        self.connections += 1
        self._trouble = "the connection was lost"
        self._connected.set()
        self._tried.set()
        if self.on_connected:
            self.on_connected()

    def _on_disconnect(self, _: paho.Client, acknowledgements: Any, *__: Any) -> None:
        if acknowledgements is self._acknowledgements:
            self._connected.clear()
            self._tried.set()
        acknowledgements.put(None)

    def _failed(self, trouble: str) -> None:
        self._trouble = trouble
        self._tried.set()

    def _on_message(self, _: paho.Client, __: Any, message: paho.MQTTMessage) -> None:
        for subscription, handler in self._handlers.items():
            if paho.topic_matches_sub(subscription, message.topic):
                handler(message.topic, bytes(message.payload), message.retain)

    def require_connection(self) -> None:
        self._tried.wait(_CONNECT_WITHIN)
        if not self._connected.is_set():
            raise UnreachableError(f"broker {self}: {self._trouble}")

    def publish(self, publications: list[Publication]) -> list[str | None]:
        """At QoS 1, from one thread. For each: none once acknowledged, or why it never will be."""
        self.require_connection()
        while not self._acknowledgements.empty():
            self._acknowledgements.get()
        refusals: list[str | None] = [None] * len(publications)
        waiting: dict[int, int] = {}
        for number, (topic, payload, retain) in enumerate(publications):
            if self._largest_packet and len(topic.encode()) + len(payload) + 16 > self._largest_packet:
                refusals[number] = f"larger than the broker's limit of {self._largest_packet} bytes"
            else:
                waiting[self._client.publish(topic, payload, qos=1, retain=retain).mid] = number
        patience = _ACKNOWLEDGE_WITHIN + sum(len(one.payload) for one in publications) / _SLOWEST_LINK
        deadline = time.monotonic() + patience
        while waiting:
            try:
                acknowledgement = self._acknowledgements.get(timeout=max(deadline - time.monotonic(), 0))
            except queue.Empty:
                self._start_afresh()
                raise UnreachableError(f"broker {self}: it stopped acknowledging") from None
            if acknowledgement is None:
                self._start_afresh()
                raise HungUpError(f"broker {self}: it hung up")
            id_, reason = acknowledgement
            if (number := waiting.pop(id_, None)) is not None and reason.is_failure:
                if reason.value in _PASSING_REFUSALS:
                    raise UnreachableError(f"broker {self}: {reason}")
                refusals[number] = f"the broker answers: {reason}"
        return refusals

    def tell(self, publication: Publication) -> None:
        """From any thread, for what is asked again anyway if it gets lost."""
        if self._connected.is_set():
            self._client.publish(publication.topic, publication.payload, retain=publication.retain)

    def _start_afresh(self) -> None:
        """Drops what paho still holds in memory, or it would be sent out of turn."""
        self._client.disconnect()
        self._client.loop_stop()
        self._connected.clear()
        self._client = self._start()

    def close(self) -> None:
        if self._status_topic and self._connected.is_set():  # a clean end sends no will
            goodbye = self._client.publish(self._status_topic, b"offline", qos=1, retain=True)
            if goodbye.rc == paho.MQTT_ERR_SUCCESS:
                goodbye.wait_for_publish(2)
        self._client.disconnect()
        self._client.loop_stop()


class Inbox:
    """The last message on each of some topics."""

    def __init__(self, topics: list[str]) -> None:
        self._last: dict[str, tuple[bytes, float]] = {}
        self._opened = time.monotonic()
        self.handlers: dict[str, Handler] = {topic: self._keeper(topic) for topic in topics}

    def _keeper(self, subscription: str) -> Handler:
        def keep(topic: str, payload: bytes, is_retained: bool) -> None:
            is_repeat = is_retained and self._last.get(topic, (None,))[0] == payload
            if not is_repeat and len(payload) < 65_536 and (topic in self._last or len(self._last) < 10_000):
                arrived = (
                    -math.inf if is_retained else time.monotonic()
                )  # it may have lain there for any time
                self._last[subscription] = self._last[topic] = payload, arrived

        return keep

    def __call__(self, topic: str) -> tuple[bytes, float] | None:
        # Just after the start, a retained message may still be on its way.
        while topic not in self._last and time.monotonic() < self._opened + 2:
            time.sleep(0.02)
        payload, arrived = self._last.get(topic) or (None, 0.0)
        return None if payload is None else (payload, time.monotonic() - arrived)

    def under(self, subscription: str) -> list[str]:
        """The topics that have come in for a subscription."""
        self(subscription)
        plain = (topic for topic in list(self._last) if not set(topic) & set("+#"))
        return [topic for topic in plain if paho.topic_matches_sub(subscription, topic)]
