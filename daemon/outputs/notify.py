"""Messages to people, through Apprise."""

import logging
import tempfile
import time
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path

import apprise

from ...config.alarming import NotifyTable
from ...config.fields import Level
from ...config.settings import Settings
from ...processing.errors import InputError
from ..alarms.messages import Message
from ..store import Store
from ..store.codec import from_json
from ..store.outbox import Item, Parcel
from .sender import Outcomes, UnreachableError

_TYPES = {
    None: apprise.NotifyType.SUCCESS,
    Level.NOTICE: apprise.NotifyType.INFO,
    Level.WARNING: apprise.NotifyType.WARNING,
    Level.CRITICAL: apprise.NotifyType.FAILURE,
}
_RAREST_TRY = 600.0  # seconds
_LAST_CHANCES = (0.0, 0.5, 2.0)  # and the pause before each

# Its own log lines can quote an address, and addresses hold passwords.
logging.getLogger("apprise").propagate = False


class Notifier:
    def __init__(self, settings: Settings, name: str, route: NotifyTable) -> None:
        asset = apprise.AppriseAsset(async_mode=False)
        asset.app_id = asset.app_desc = "Plumbwatch"
        self._apprise, url = apprise.Apprise(asset=asset), route.url.reveal(settings.folder)
        self.service = url.partition("://")[0][:20] if "://" in url else "?"
        if not self._apprise.add(url):
            raise InputError(
                f"{settings.path}: the url of {name} is no address that Apprise knows. "
                'Write it like "mailtos://user:password@example.org" or "json://host/path".'
            )

    def send(self, message: Message, attachment: Path | None = None) -> bool:
        sent = self._apprise.notify(
            message.body, message.title, _TYPES[message.level], apprise.NotifyFormat.TEXT,
            attach=attachment and str(attachment),
        )  # fmt: skip
        return bool(sent)


class NotifyOutput:
    """Apprise says only that something failed: the service, this message, or one of several recipients."""

    batch = 500

    def __init__(self, settings: Settings, store: Store, name: str, route: NotifyTable) -> None:
        self._settings, self._store, self._notifier = settings, store, Notifier(settings, name, route)
        self._failures: Counter[int] = Counter()
        self._failing_since = self._next_try = 0.0

    def deliver(self, items: list[Item]) -> Outcomes:
        first, now = items[0], time.monotonic()
        if not self._failures:
            self._failing_since = now
        # Some recipients may be getting every try, so repeats grow rare. A new message never waits.
        if now >= self._next_try or not all(self._failures[item.id] for item in items):
            self._next_try = now + min((now - self._failing_since) / 10, _RAREST_TRY)
            if self._tried(first):
                self._failures.clear()
                return {first.id: None}
            other = min(items[1:], key=lambda item: self._failures[item.id], default=None)
            if other and self._tried(other):
                return {other.id: None} | self._judged(first)
        raise UnreachableError(f"the {self._notifier.service} service does not take messages")

    def _judged(self, item: Item) -> Outcomes:
        """Another message has got through, so this one may itself be at fault."""
        self._failures.clear()
        is_sent = any(time.sleep(pause) or self._send(item) for pause in _LAST_CHANCES)
        return {item.id: None if is_sent else "the service takes other messages, but not this one"}

    def _tried(self, item: Item) -> bool:
        self._failures[item.id] += 1
        return self._send(item)

    def _send(self, item: Item) -> bool:
        message = from_json(Message, item.body)
        if item.kind != Parcel.REPORT:
            return self._notifier.send(message)
        from ..web.reports import site_report

        until = datetime.now(UTC)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / f"plumbwatch-report-{until:%Y-%m-%d}.html"
            page = site_report(self._settings, self._store, until - timedelta(seconds=item.reference), until)
            path.write_text(page, encoding="utf-8")
            return self._notifier.send(message, path)

    def close(self) -> None:
        pass
