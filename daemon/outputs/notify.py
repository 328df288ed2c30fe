"""Messages to people, through Apprise."""

import logging
import tempfile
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
_FAILURES_BEFORE_DOUBT = 3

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
    batch = 2

    def __init__(self, settings: Settings, store: Store, name: str, route: NotifyTable) -> None:
        self._settings, self._store, self._notifier = (settings, store, Notifier(settings, name, route))
        self._failures: Counter[int] = Counter()

    def deliver(self, items: list[Item]) -> Outcomes:
        first = items[0]
        if self._send(first):
            self._failures.clear()
            return {first.id: None}
        self._failures[first.id] += 1
        # Apprise does not say why. If the next message gets through, this one is itself at fault.
        if self._failures[first.id] >= _FAILURES_BEFORE_DOUBT and len(items) > 1 and self._send(items[1]):
            self._failures.clear()
            refusal = None if self._send(first) else "the service takes other messages, but not this one"
            return {items[1].id: None, first.id: refusal}
        raise UnreachableError(f"the {self._notifier.service} service does not take messages")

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
