"""The messages between a field node and its hub."""

import math
import zlib
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, TypeVar

from ...config.settings import Settings
from ...processing.rounds import Cycle
from ..cycle.plan import Order
from ..store import Store
from ..store.codec import from_json, to_json

if TYPE_CHECKING:
    from ..outputs.broker import Publication

LARGEST_MESSAGE = 8 << 20  # bytes, packed or unpacked: some 40,000 readings
MOST_RESENT = 500  # at one asking

Message = TypeVar("Message", "Numbered", "Command")


class RefusedError(Exception):
    pass


@dataclass(frozen=True)
class Numbered:
    """On `node/NODE/round`. With no cycle it only says how far the numbers go, on `node/NODE/latest`."""

    store: str  # numbers start again with a new store
    number: int
    cycle: Cycle | None = None
    version: int = 1


@dataclass(frozen=True)
class Command:
    """On `hub/NODE`."""

    resend: tuple[int, ...] = ()
    measure: Order | None = None
    time: datetime | None = None
    version: int = 1


def encode(message: Numbered | Command) -> bytes:
    return zlib.compress(to_json(message))


def decode(kind: type[Message], payload: bytes) -> Message:
    unpacker = zlib.decompressobj()
    try:
        body = unpacker.decompress(payload[: LARGEST_MESSAGE + 1], LARGEST_MESSAGE)
        if len(payload) > LARGEST_MESSAGE or unpacker.unconsumed_tail:
            raise RefusedError(f"larger than {LARGEST_MESSAGE >> 20} MiB")
        if not unpacker.eof:
            raise RefusedError("malformed")
        message = from_json(kind, body)
    except (zlib.error, ValueError, TypeError):
        raise RefusedError("malformed") from None
    if message.version != 1:
        raise RefusedError("from a newer Plumbwatch; upgrade this box")
    return message


def check_round(settings: Settings, node: str, message: Numbered) -> None:
    """A node may speak for its own stations only, and only in numbers that a station can give."""
    if not 0 < message.number < 2**53 or len(message.store) > 64:
        raise RefusedError("malformed")
    if message.cycle is None:
        return
    if (
        len(message.cycle.rounds) != 1
        or message.cycle.time.tzinfo is None
        or not 1970 <= message.cycle.time.year < 2200
    ):
        raise RefusedError("malformed")
    (one,) = message.cycle.rounds
    station = settings.station(one.station)
    if station is None or station.node != node:
        raise RefusedError("unknown station")
    weather, health = one.weather, one.health
    numbers = [
        one.seconds,
        one.instrument_height,
        health.battery_percent,
        health.temperature_c,
        *(health.incline or ()),
    ]
    numbers += [number for reading in one.readings for number in reading[1:8]]
    numbers += [number for incline in one.inclines.values() for number in incline]
    numbers += [weather.humidity_percent, weather.gradient_k_per_m] if weather else []
    is_sound = all(number is None or abs(number) < 1e6 for number in numbers)
    is_sound &= all(one.distance > 0 and 0 < one.zenith < math.tau for one in one.readings)
    is_sound &= not weather or (-100 < weather.temperature_c < 100 and 100 < weather.pressure_hpa < 2000)
    if not is_sound or one.fixes or one.levels or one.coordinates:
        raise RefusedError("malformed")


def store_identity(store: Store) -> str:
    return (store.database.blob("identity") or b"").decode()


def round_publications(settings: Settings, store: Store, node: str, number: int) -> "list[Publication]":
    from ..outputs.broker import Publication, topic_of

    identity, cycle = store_identity(store), store.record.numbered_round(number)
    latest = Numbered(identity, store.record.last_round_id())
    return [
        Publication(topic_of(settings, "node", node, "round"), encode(Numbered(identity, number, cycle))),
        Publication(topic_of(settings, "node", node, "latest"), encode(latest), retain=True),
    ]
