"""Epochs, alarms and the present state on MQTT."""

import time
from itertools import takewhile

import orjson

from ...config.settings import Settings
from ...processing.document import Document
from ..nodes.wire import round_publications
from ..store import Store
from ..store.outbox import Item, Parcel
from .broker import Broker, HungUpError, Publication, topic_of
from .sender import Outcomes

_BYTES_AT_ONCE = 200_000  # so that a new alarm never waits long behind a backlog
_POINTS_AT_ONCE = 200
_MOST_HANG_UPS = 6  # in a row


class MqttOutput:
    batch = 20

    def __init__(self, settings: Settings, store: Store, broker: Broker, node: str | None = None) -> None:
        assert settings.file.mqtt
        self._settings, self._store, self._broker, self._node = settings, store, broker, node
        self._pace, self._not_before = settings.file.mqtt.messages_per_second, 0.0
        self._cannot_refuse, self._hang_ups = settings.file.mqtt.version == "3.1.1", 0
        self._published: dict[str, int] = {}  # by point, the epoch of its retained state
        self._whole_on = 0  # the connection on which the broker was given all retained state
        self._told: set[tuple[int, int]] = set()  # by connection, the events sent before that
        self._due: tuple[int, list[tuple[str, dict]]] = (0, [])  # for which item, and what is left

    def deliver(self, items: list[Item]) -> Outcomes:
        if items[0].kind == Parcel.POINTS:
            return self._deliver_points(items[0])
        try:
            outcomes = self._deliver(items[:1] if self._hang_ups else items)
        except HungUpError:
            self._hang_ups += self._cannot_refuse
            if self._hang_ups < _MOST_HANG_UPS:
                raise
            outcomes: Outcomes = {items[0].id: "the broker hangs up on it each time; it may be too large"}
        self._hang_ups = 0
        return outcomes

    def _deliver(self, items: list[Item]) -> Outcomes:
        self._broker.require_connection()
        owners, publications = list[int](), list[Publication]()
        outcomes: Outcomes = {}
        for item in takewhile(lambda one: one.kind.priority == items[0].kind.priority, items):
            more = self._publications(item)
            owners, publications, outcomes[item.id] = (
                owners + [item.id] * len(more),
                publications + more,
                None,
            )
            if (
                sum(len(one.payload) for one in publications) > _BYTES_AT_ONCE
                or len(publications) >= self._pace
            ):
                break
        # A broker drops what a subscriber cannot take fast enough.
        time.sleep(min(max(self._not_before - time.monotonic(), 0), 5))
        self._not_before = time.monotonic() + len(publications) / self._pace
        for owner, refusal in zip(owners, self._broker.publish(publications), strict=True):
            outcomes[owner] = outcomes[owner] or refusal
        return outcomes

    def _publications(self, item: Item) -> list[Publication]:
        settings, store = self._settings, self._store
        if item.kind == Parcel.EVENT:
            event = orjson.loads(item.body) if item.body else store.alarms.event(item.reference)
            if self._whole_on != self._broker.connections:
                self._told.add((self._broker.connections, event["id"]))
            return [self._alarm_state(event)]
        if item.kind == Parcel.ROUND:
            return round_publications(settings, store, self._node or "", item.reference)
        epoch = store.results.json_of_cycle(item.reference)
        return [Publication(topic_of(settings, "epoch"), epoch)] if epoch else []

    def _alarm_state(self, event: Document) -> Publication:
        topic = topic_of(self._settings, "alarm", event["rule"], event["subject"])
        return Publication(topic, orjson.dumps({"site": self._settings.site.name} | event), retain=True)

    def _restore_retained(self) -> None:
        """A broker that we connect to anew may have lost what it retained, or hold points that have gone."""
        settings, store, connection = self._settings, self._store, self._broker.connections
        events = (store.alarms.last_event(alarm.key) for alarm in store.alarms.load().active())
        gone = store.results.present_numbers().get("points", {}).keys() - settings.site.index.keys()
        self._broker.publish(
            [
                self._alarm_state(event)
                for event in events
                if event and (connection, event["id"]) not in self._told
            ]
            + [Publication(topic_of(settings, "point", name), b"", retain=True) for name in sorted(gone)]
        )
        self._whole_on, self._told, self._published, self._due = connection, set(), {}, (0, [])

    def _deliver_points(self, item: Item) -> Outcomes:
        """A slice at a time, and only what has changed; after a replay, all of it."""
        self._broker.require_connection()
        if self._whole_on != self._broker.connections:
            self._restore_retained()
        if self._due[0] != item.id:
            self._published = {} if item.reference else self._published
            points = self._store.results.present()["points"].items()
            present = (one for one in points if one[0] in self._settings.site.index)
            self._due = (
                item.id,
                [(name, one) for name, one in present if self._published.get(name) != one["epoch"]],
            )
        now, later = self._due[1][:_POINTS_AT_ONCE], self._due[1][_POINTS_AT_ONCE:]
        topics = (topic_of(self._settings, "point", name) for name, _ in now)
        payloads = (orjson.dumps({"point": name} | entry) for name, entry in now)
        refusals = self._broker.publish(
            [Publication(*pair, retain=True) for pair in zip(topics, payloads, strict=True)]
        )
        self._published |= {name: entry["epoch"] for name, entry in now}
        self._due = item.id, later
        refusal = next(filter(None, refusals), None)
        return {} if later and not refusal else {item.id: refusal}

    def close(self) -> None:
        self._broker.close()
