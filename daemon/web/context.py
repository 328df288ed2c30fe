"""What the routes work with, and what they read from a request."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Protocol

import orjson
from flask import Response, abort, current_app, request

from ...config.cells import CellError, parse_moment, quoted
from ...config.settings import Settings
from ...processing.document import Document
from ..alarms.model import Alarm
from ..overview import site_state
from ..store import Store


class Daemon(Protocol):
    def live(self) -> Document: ...
    def unstored_alarms(self) -> list[Alarm]: ...
    def measure_now(self) -> None: ...
    def hung_worker(self, patience: float) -> str | None: ...


@dataclass
class Context:
    settings: Settings
    store: Store
    daemon: Daemon
    _present: tuple[object, Document] | None = None

    def revision(self) -> str:
        """It changes whenever a page would."""
        store = self.store
        counts = (store.results.revision(), store.alarms.last_id(), len(self.daemon.unstored_alarms()))
        return "-".join(map(str, counts))

    def present(self) -> Document:
        """Kept between epochs, since every open page asks for it."""
        revision, kept = self.store.results.revision(), self._present
        if kept is None or kept[0] != revision:
            kept = self._present = revision, self.store.results.present()
        return kept[1]

    def state(self) -> Document:
        revision = self.revision()
        state = site_state(
            self.settings, self.store, unstored=self.daemon.unstored_alarms(), present=self.present()
        )
        return state | self.daemon.live() | {"revision": revision}


def context() -> Context:
    return current_app.extensions["plumbwatch"]


def json_reply(value: object, status: int = 200) -> Response:
    return Response(
        value if isinstance(value, bytes) else orjson.dumps(value), status, mimetype="application/json"
    )


def moment_asked(name: str, default: str | None = None) -> datetime | None:
    text = request.args.get(name, default)
    try:
        return None if text in (None, "all") else parse_moment(text, datetime.now(UTC), name == "until")
    except CellError as error:
        abort(400, f"{name} {error}")


def count_asked(name: str, default: int, most: int) -> int:
    text = request.args.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 15 and 1 <= int(text) <= most):
        abort(400, f"{name} must be a whole number from 1 to {most}.")
    return int(text)


def subject_asked(kind: str) -> str:
    settings, name = context().settings, request.args.get("id", "")
    names = [one.id for one in settings.file.station] if kind == "stations" else settings.names(kind)
    if name not in names:
        abort(404, f"{quoted(name)} is none of the site's {kind}.")
    return name
