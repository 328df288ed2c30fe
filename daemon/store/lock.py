"""Only one process at a time measures a site, or computes its epochs."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...processing.errors import JobError

DAEMON = "run"


class BusyError(JobError):
    def __init__(self, folder: Path, holder: str, process: str) -> None:
        super().__init__(
            f"{folder} is in use by plumbwatch {holder} (process {process}). Stop that first, or wait for it."
        )
        self.holder = holder


@contextmanager
def site_lock(folder: Path, command: str) -> Iterator[None]:
    """The system releases it when the process ends, however that happens."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o644)
    except OSError as error:
        raise JobError(
            f"{folder} cannot be written ({error.strerror}). Change its rights, or data under [site]."
        ) from None
    try:
        for _ in range(10):  # someone may only be looking
            if _taken(descriptor, fcntl.LOCK_EX):
                break
            time.sleep(0.02)
        else:
            raise BusyError(folder, *_signature(descriptor))
        # Written over, not anew, so that it needs no room on a full disk.
        os.pwrite(descriptor, f"{command} {os.getpid()}".ljust(40).encode(), 0)
        yield
    finally:
        os.close(descriptor)


def holder(folder: Path) -> str | None:
    """The command that has the site now."""
    try:
        with (folder / "lock").open("rb") as file:
            return None if _taken(file.fileno(), fcntl.LOCK_SH) else _signature(file.fileno())[0]
    except OSError:
        return None


def _taken(descriptor: int, how: int) -> bool:
    try:
        fcntl.flock(descriptor, how | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _signature(descriptor: int) -> tuple[str, str]:
    command, _, process = os.pread(descriptor, 40, 0).decode(errors="replace").strip().partition(" ")
    return command, process
