"""Results go to standard output; logs and progress go to standard error."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager


class _Journal(logging.Formatter):
    """One line with a priority; journald adds the time."""

    def format(self, record: logging.LogRecord) -> str:
        priority = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}.get(record.levelno, 3)
        return "\n".join(f"<{priority}>{line}" for line in super().format(record).splitlines())


def start_logging(verbose: bool, *, is_daemon: bool) -> None:
    handler = logging.StreamHandler()
    if _is_journal():
        handler.setFormatter(_Journal())
    elif is_daemon or verbose:
        handler.setFormatter(
            formatter := logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
        )
        formatter.converter = time.gmtime
    logging.basicConfig(handlers=[handler], format="%(message)s", level=logging.WARNING)
    logging.getLogger("plumbwatch").setLevel(
        logging.DEBUG if verbose else logging.INFO if is_daemon else logging.WARNING
    )
    logging.getLogger("urllib3").setLevel(logging.ERROR)


def _is_journal() -> bool:
    """The variable is inherited, so it counts only if it names our own standard error."""
    try:
        status = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


def say(words: str) -> None:
    print(words, file=sys.stderr, flush=True)


def print_json(value: object) -> None:
    import orjson

    sys.stdout.flush()
    sys.stdout.buffer.write(orjson.dumps(value, option=orjson.OPT_APPEND_NEWLINE))
    sys.stdout.buffer.flush()


def show(result: object, as_json: bool, readable: Callable[..., object]) -> None:
    if as_json:
        print_json(result)
    else:
        readable(result)


def figure(value: float | None, decimals: int = 2, sign: str = "") -> str:
    return "-" if value is None else f"{round(value, decimals) + 0.0:{sign}.{decimals}f}"


def figures(
    values: Sequence[float | None] | None, decimals: int = 2, sign: str = "", count: int = 3
) -> list[str]:
    return [figure(value, decimals, sign) for value in values or [None] * count]


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Plain columns, so that no name is ever cut or read as markup. Headings with a < hold words."""
    cells = [
        ["".join(one if one.isprintable() else "?" for one in str(cell)) for cell in row] for row in rows
    ]
    if not cells:
        return
    cells.insert(0, [heading.lstrip("<") for heading in headings])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pads = [str.ljust if heading.startswith("<") else str.rjust for heading in headings]
    lines = (
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)).rstrip()
        for row in cells
    )
    print(f"\n{title}\n" if title else "", "\n".join(lines), sep="")


@contextmanager
def progress_bar(words: str) -> Iterator[Callable[[int, int], None]]:
    """Where no terminal watches, a line every ten seconds."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(words, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    told = time.monotonic()

    def tell(done: int, total: int) -> None:
        nonlocal told
        if done == total or time.monotonic() > told + 10:
            told = time.monotonic()
            say(f"{words}: {done} of {total}")

    yield tell
