"""Weather from an MQTT topic, as JSON with our own names for the values."""

import math
from datetime import UTC, datetime

import orjson

from .driver import Driver, SensorError, Source, Values

_NAMES = ("temperature_c", "pressure_hpa", "humidity_percent", "gradient_k_per_m")


def latest_message(received: tuple[bytes, float] | None, topic: str, stale_after: float) -> dict:
    """A JSON object that is fresh, by its arrival and by any `time` in it."""
    if received is None:
        raise SensorError(f"no message on the topic {topic}")
    payload, age = received
    try:
        message = orjson.loads(payload)
        if (written := message.get("time")) is not None:
            sent = (
                datetime.fromisoformat(written)
                if isinstance(written, str)
                else datetime.fromtimestamp(written, UTC)
            )
            age = max(age if age < math.inf else 0, (datetime.now(UTC) - sent).total_seconds())
    except (ValueError, TypeError, AttributeError, OverflowError, OSError):
        raise SensorError(f"the message on {topic} is no JSON object, or its time has no zone") from None
    if age == math.inf:
        raise SensorError(f"the message on {topic} is a retained one with no time, so its age is not known")
    if age > stale_after:
        raise SensorError(f"stale: the last message on {topic} is {age / 60:.0f} min old")
    return message


def read(source: Source) -> Values:
    topic = source.table.topic or ""
    message = latest_message(source.inbox(topic), topic, source.table.stale_after)
    return {name: float(message[name]) for name in _NAMES if type(message.get(name)) in (int, float)}


DRIVER = Driver(read, needs=("topic",))
