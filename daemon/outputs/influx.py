"""Writes to InfluxDB, through the write API of version 1 or of versions 2 and 3."""

import gzip
from urllib.parse import unquote, urlsplit

import orjson
from influxdb_client.client.influxdb_client import InfluxDBClient
from influxdb_client.client.write.point import Point
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError
from urllib3.util import make_headers

from ...config.settings import Settings
from ..store import Store
from ..store.outbox import Item, Parcel
from .influx_schema import Record, epoch_records, event_record, host_record
from .sender import Outcomes, UnreachableError

_LINES_AT_ONCE = 5000
_TIMEOUT_MS = 30_000


class _RefusedError(Exception):
    """The server will never take some of these lines."""

    def __init__(self, reason: str, *, took_the_rest: bool) -> None:
        super().__init__(reason)
        self.took_the_rest = took_the_rest


class InfluxWriter:
    def __init__(self, settings: Settings) -> None:
        assert settings.file.influxdb
        self._table = table = settings.file.influxdb
        url = urlsplit(table.url)
        self._place = url.netloc.rpartition("@")[2]
        token, password = (one and one.reveal(settings.folder) for one in (table.token, table.password))
        self._headers = {"Content-Encoding": "gzip", "Content-Type": "text/plain; charset=utf-8"}
        if username := table.username or unquote(url.username or ""):
            login = f"{username}:{password or unquote(url.password or '')}".encode().decode("latin-1")
            self._headers["Authorization"] = make_headers(basic_auth=login)["authorization"]
        self._secrets = [one for one in (token, password, url.password) if one]
        self._client = InfluxDBClient(
            url._replace(netloc=self._place).geturl().rstrip("/"), token or None, timeout=_TIMEOUT_MS,  # pyright: ignore[reportArgumentType]
            org=table.org or "-", enable_gzip=True, retries=False,
            ssl_ca_cert=table.ca_file and str(settings.folder / table.ca_file),
        )  # fmt: skip

    def write(self, lines: list[str]) -> None:
        try:
            if self._table.bucket:
                self._client.write_api(SYNCHRONOUS).write(self._table.bucket, record="\n".join(lines))
            else:  # the client has no call of its own for the old endpoint
                self._client.api_client.call_api(  # pyright: ignore[reportOptionalMemberAccess]
                    "/write",
                    "POST",
                    query_params=[("db", self._table.database)],
                    header_params=dict(self._headers),
                    body=gzip.compress("\n".join(lines).encode(), 3),
                )
        except ApiException as error:
            raise self._meaning(error) from None
        except (HTTPError, OSError) as error:
            cause = "its certificate is not trusted" if "CERTIFICATE" in str(error) else "no connection"
            raise UnreachableError(f"InfluxDB at {self._place}: {cause}") from None

    def _meaning(self, error: ApiException) -> Exception:
        body = (
            error.body.decode(errors="replace")
            if isinstance(error.body, bytes)
            else str(error.body or error.reason)
        )
        for secret in self._secrets:
            body = body.replace(secret, "…")
        words = f"InfluxDB at {self._place} answers {error.status}: {' '.join(body.split())[:300]}"
        is_too_old = "retention" in body and ("beyond" in body or "outside" in body)
        # A proxy, or a port that wants TLS, also answers 400, but not in JSON.
        is_bad_data = error.status == 400 and body.lstrip().startswith("{")
        if is_bad_data or error.status in (413, 422) or (error.status == 500 and is_too_old):
            return _RefusedError(
                words, took_the_rest=is_too_old or error.status == 422 or "partial write" in body
            )
        return UnreachableError(words)

    def refusal_of(self, lines: list[str]) -> str | None:
        """Writes all that can be written, by halves if one bad line would sink the rest."""
        try:
            self.write(lines)
        except _RefusedError as refusal:
            if refusal.took_the_rest or len(lines) == 1:
                return str(refusal)
            halves = [self.refusal_of(half) for half in (lines[: len(lines) // 2], lines[len(lines) // 2 :])]
            return next(filter(None, halves), None)
        return None

    def close(self) -> None:
        self._client.close()


def line_of(record: Record) -> str:
    measurement, tags, fields, nanoseconds = record
    return Point.from_dict(
        {"measurement": measurement, "tags": tags, "fields": fields, "time": nanoseconds}
    ).to_line_protocol()


class InfluxOutput:
    batch = 200

    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings, self._store, self._writer = settings, store, InfluxWriter(settings)
        self._is_reachable = False

    def deliver(self, items: list[Item]) -> Outcomes:
        lines: dict[int, list[str]] = {}
        # While the server is away, each try costs one item's work and bytes, not a whole batch's.
        for item in items if self._is_reachable else items[:1]:
            lines[item.id] = [line_of(record) for record in self._records(item)]
            if sum(map(len, lines.values())) >= _LINES_AT_ONCE:
                break
        self._is_reachable = False
        outcomes = self._write(lines)
        self._is_reachable = True
        return outcomes

    def _write(self, lines: dict[int, list[str]]) -> Outcomes:
        if len(lines) > 1:
            try:
                self._writer.write([line for some in lines.values() for line in some])
                return dict.fromkeys(lines)
            except _RefusedError:
                pass  # writing a line twice changes nothing
        return {id_: self._writer.refusal_of(some) if some else None for id_, some in lines.items()}

    def _records(self, item: Item) -> list[Record]:
        settings, store = self._settings, self._store
        if item.kind == Parcel.EVENT:
            return [
                event_record(
                    settings, orjson.loads(item.body) if item.body else store.alarms.event(item.reference)
                )
            ]
        if item.kind == Parcel.HEALTH:
            return [host_record(settings, orjson.loads(item.body))]
        epoch = store.results.json_of_cycle(item.reference)
        return list(epoch_records(settings, orjson.loads(epoch))) if epoch else []

    def close(self) -> None:
        self._writer.close()
