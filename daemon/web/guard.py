"""Who may see the page, and who may act."""

import hashlib
import hmac
import ipaddress
import secrets
import socket
import threading
import time
from urllib.parse import urlsplit

from flask import Request, Response, abort
from werkzeug.security import check_password_hash, generate_password_hash

from ...config.fields import host_and_port
from ...config.settings import Settings
from ...processing.errors import InputError

_METHOD = "pbkdf2:sha256:600000"  # scrypt would take 32 MiB of a small box for each guess
_FREE_FAILURES = 2
_LONGEST_WAIT = 300.0
_MOST_ADDRESSES = 10_000


def hashed(password: str) -> str:
    return generate_password_hash(password, _METHOD)


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    return host == "localhost" or bool((address := _address(host)) and address.is_loopback)


class Guard:
    def __init__(self, settings: Settings) -> None:
        web = settings.file.web
        host = host_and_port(web.listen)[0]
        self._hash = web.password_hash.reveal(settings.folder) if web.password_hash else None
        if self._hash is None and not is_loopback(host):
            raise InputError(
                f"{settings.path}: web.listen opens the page to the network, and there is no password. "
                f"Set one with plumbwatch password {settings.path}, or listen on 127.0.0.1."
            )
        if self._hash and not (self._hash.startswith(("pbkdf2:", "scrypt:")) and self._hash.count("$") == 2):
            raise InputError(
                f"{settings.path}: web.password_hash is no hash. "
                f"Set it with plumbwatch password {settings.path}."
            )
        public = urlsplit(web.public_url or "").hostname or host
        self._names = {name.lower() for name in ("localhost", host, public, socket.gethostname(), *web.hosts)}
        self._key, self._accepted = secrets.token_bytes(16), b""
        self._failures: dict[str, tuple[int, float]] = {}  # by address: how many, and until when it waits
        self._hashing = threading.Lock()

    def check(self, request: Request) -> None:
        # Another site's name, pointed at this box, would make its scripts ours. An address is safe.
        host = _host_of(f"//{request.headers.get('Host', '')}")
        if host not in self._names and not _address(host):
            abort(400, "This host name is not known here. Add it to hosts under [web].")
        if request.method == "POST":
            origin = request.headers.get("Origin")
            is_foreign = origin is not None and urlsplit(origin).netloc != request.headers.get("Host")
            # A browser lets no other site send JSON without asking first, and we never agree.
            if not request.is_json or (is_foreign and request.headers.get("Sec-Fetch-Site") != "same-origin"):
                abort(403, "Actions are JSON, sent from this site's own pages or from a program.")
        if self._hash and request.path != "/healthz":
            self._authenticate(request, self._hash)

    def _authenticate(self, request: Request, stored: str) -> None:
        challenge = Response(
            "A password is needed.\n", 401, {"WWW-Authenticate": 'Basic realm="Plumbwatch", charset="UTF-8"'}
        )
        if not (password := request.authorization and request.authorization.password):
            abort(challenge)
        address = request.remote_addr or ""
        count, until = self._failures.get(address, (0, 0.0))
        if (wait := until - time.monotonic()) > 0:
            abort(
                Response(
                    "Too many wrong passwords. Wait a little.\n", 429, {"Retry-After": str(int(wait) + 1)}
                )
            )
        digest = hmac.digest(self._key, password.encode(errors="replace"), hashlib.sha256)
        if not hmac.compare_digest(digest, self._accepted):
            # One guess at a time, so that guessing can never take the whole processor.
            if not self._hashing.acquire(timeout=2):
                abort(Response("Busy. Try again.\n", 429, {"Retry-After": "2"}))
            try:
                is_right = check_password_hash(stored, password)
            finally:
                self._hashing.release()
            if not is_right:
                self._failures = self._failures if len(self._failures) < _MOST_ADDRESSES else {}
                pause = (
                    min(2.0 ** min(count - _FREE_FAILURES, 10), _LONGEST_WAIT)
                    if count >= _FREE_FAILURES
                    else 0
                )
                self._failures[address] = count + 1, time.monotonic() + pause
                abort(challenge)
            self._accepted = digest
            self._failures.pop(address, None)


def _host_of(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""
