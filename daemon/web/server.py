"""The web application, and the server that runs it beside the daemon."""

import gzip
import logging
import socket
import sqlite3
import threading
from typing import Self

from flask import Flask, Response, abort, request
from waitress import wasyncore
from waitress.server import create_server
from werkzeug.exceptions import HTTPException

from ...config.fields import host_and_port
from ...config.settings import Settings
from ...processing.errors import InputError, JobError
from ..store import Store
from .api import api
from .context import Context, Daemon, json_reply
from .guard import Guard
from .pages import pages
from .rendering import STATIC, render

_TYPES = {"style.css": "text/css", "app.js": "text/javascript", "icon.svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; "
    "base-uri 'none'; form-action 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Vary": "Accept-Encoding",
}

log = logging.getLogger(__name__)
logging.getLogger("waitress").setLevel(logging.ERROR)


def create_app(settings: Settings, store: Store, daemon: Daemon) -> Flask:
    app, guard = Flask(__name__, static_folder=None), Guard(settings)
    app.extensions["plumbwatch"] = Context(settings, store, daemon)
    app.register_blueprint(api)
    app.register_blueprint(pages)
    app.add_url_rule("/static/<name>", view_func=_static)
    app.before_request(lambda: guard.check(request))
    app.after_request(_finished)
    app.register_error_handler(
        HTTPException, lambda error: _failure(error.code or 500, error.description or "")
    )
    app.register_error_handler(InputError, lambda error: _failure(400, str(error)))
    for kind in (JobError, sqlite3.Error):
        app.register_error_handler(
            kind, lambda error: _failure(503, f"The store is not available ({error}).")
        )
    return app


def _static(name: str) -> Response:
    """Its address changes with its content, so a browser may keep it for good."""
    content_type = _TYPES.get(name) or abort(404)
    headers = {"Cache-Control": "max-age=31536000, immutable"}
    return Response((STATIC / name).read_bytes(), headers=headers, mimetype=content_type)


def _failure(status: int, words: str) -> Response:
    if request.path.startswith("/api/"):
        return json_reply({"error": words}, status)
    return Response(render("failure.html", title="Not available", words=words), status)


def _finished(response: Response) -> Response:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)
    if request.accept_encodings["gzip"] and (response.content_length or 0) > 500:
        response.set_data(gzip.compress(response.get_data(), 5))
        response.headers["Content-Encoding"] = "gzip"
    return response


class WebServer:
    """Waitress reads each request whole before a thread sees it, so a slow client holds none."""

    def __init__(self, settings: Settings, store: Store, daemon: Daemon) -> None:
        app, (host, port) = (create_app(settings, store, daemon), host_and_port(settings.file.web.listen))
        try:
            listener = socket.create_server(
                (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
            )
        except OSError as error:
            raise JobError(
                f"The web page cannot listen on {settings.file.web.listen} "
                f"({str(error.strerror).split(' (')[0]}). "
                "Stop what uses that port, or change listen under [web]."
            ) from None
        self.address = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
        self._channels: dict = {}
        self._server = create_server(
            app,
            map=self._channels,
            sockets=[listener],
            threads=3,
            connection_limit=200,
            channel_timeout=30,
            cleanup_interval=5,
            max_request_body_size=16_384,
            max_request_header_size=16_384,
            ident="Plumbwatch",
        )
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="web", daemon=True)

    def __enter__(self) -> Self:
        return self

    def start(self) -> None:
        self._thread.start()
        log.info("The page is at %s", self.address)

    def _serve(self) -> None:
        while not self._stop.is_set():
            wasyncore.loop(0.2, use_poll=True, map=self._channels, count=1)

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        if self._thread.is_alive():
            self._thread.join(1)
        self._server.task_dispatcher.shutdown(timeout=1)  # pyright: ignore[reportOptionalMemberAccess]
        wasyncore.close_all(self._channels)
