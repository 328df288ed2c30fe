"""The pages and the API on a year of 100 prisms and on 2,000 prisms, and the cost of a long history."""

import gzip
import tempfile
import time
import urllib.request
from contextlib import closing
from functools import partial
from pathlib import Path

from bench import THREE_MM_RULE, at_most, heading, hundred_prisms, median_seconds, result, whole_process

from playwright.sync_api import sync_playwright

from plumbwatch.daemon.store import Store
from support.servers import eventually, free_port, program
from support.sites import Daemon, Stored, command

HOUR_MS = 3_600_000
API = [
    "state", "present", "epochs/latest", "epochs/77", "epochs/77/readings", "alarms", "events", "system",
    "series/points?id=P7", "series/points?id=P7&most=100000", "series/stations?id=S1",
]  # fmt: skip


def lengthen(store: Store, epochs: int) -> None:
    """Puts copies of the first epochs' rows before them: the size of a long history, without the wait."""
    database, last = store.database, store.results.last_number()
    with store.transaction():
        for copy in range(last // 40, epochs // 40):
            ids, back = 1_000_000 * copy, 40 * copy * HOUR_MS
            for sql in (
                f"cycles SELECT id - {ids}, place - {back}, time_ms - {back}, source, NULL, "
                "1 FROM cycles WHERE id",
                f"rounds SELECT id - {ids}, cycle - {ids}, station, randomblob(16), settings, "
                "body FROM rounds WHERE id",
                f"epochs SELECT number - {40 * copy}, cycle - {ids}, time_ms - {back}, alarms, "
                "body FROM epochs WHERE number",
                f"series SELECT epoch - {40 * copy}, chunk, time_ms - {back}, body FROM series WHERE epoch",
            ):
                database.execute(f"INSERT OR IGNORE INTO {sql} BETWEEN 1 AND 40")
    database.execute("PRAGMA wal_checkpoint(TRUNCATE)").close()


def site_of(folder: Path, points: str, epochs: int) -> tuple[Stored, int]:
    port = free_port()
    site = Stored(
        folder, f'[web]\nlisten = "127.0.0.1:{port}"\n', points=points, features=THREE_MM_RULE, noise=1
    )
    site.epochs(epochs)
    return site, port


def fetched(url: str) -> bytes:
    with urllib.request.urlopen(urllib.request.Request(url, headers={"Accept-Encoding": "gzip"})) as reply:
        return reply.read()


def started(site: Stored, port: int) -> tuple[Daemon, float]:
    begun, daemon = time.perf_counter(), Daemon(site.path.with_name("log"), "run", site.path, port=port)
    eventually(lambda: daemon.get("/healthz"))
    return daemon, time.perf_counter() - begun


def history(folder: Path) -> None:
    site, port = site_of(folder, hundred_prisms(), 80)
    site.edit("site.toml", "[web]", "[store]\nbackups_kept = 0\n[web]")
    for years in (1, 10):
        lengthen(site.store, 8760 * years)
        daemon, start_up = started(site, port)
        if years == 1:
            seconds = {path: median_seconds(partial(fetched, f"{daemon.url}/api/{path}"), 5) for path in API}
            at_most("A year of 100 prisms: the slowest API reply", 1000 * max(seconds.values()), 300, "ms")
            for path in ("/", "/point?id=P7&since=all"):
                size = len(fetched(daemon.url + path)) / 1000
                took = 1000 * median_seconds(partial(fetched, daemon.url + path), 5)
                result(f"  the page {path}", f"{took:.0f} ms, {size:.0f} kB")
        daemon.stop()
        status = sorted(whole_process(command("status", site.path))[0] for _ in range(3))[1]
        epoch = 1000 * median_seconds(site.epoch, 15)
        result(
            f"{years} years: start-up, status, a stored epoch",
            f"{start_up:.2f} s; {status:.2f} s; {epoch:.0f} ms",
        )


def many_prisms(folder: Path) -> None:
    daemon, _ = started(*site_of(folder, hundred_prisms(2000), 6))
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=program("chromium"))) as browser,
    ):
        page = browser.new_page(viewport={"width": 390, "height": 800})
        loading = median_seconds(lambda: page.goto(daemon.url), 3)
        sorting = median_seconds(page.get_by_role("button", name="Height").click, 3)
    body = fetched(daemon.url)
    assert gzip.decompress(body).count(b"<tr>") > 2000
    result("2,000 prisms: the overview loads in Chromium, and sorts", f"{loading:.2f} s; {sorting:.2f} s")
    result("  on the wire", f"{len(body) / 1000:.0f} kB")
    daemon.stop()


if __name__ == "__main__":
    heading("The web page and the store")
    for part in (history, many_prisms):
        with tempfile.TemporaryDirectory() as scratch:
            part(Path(scratch))
