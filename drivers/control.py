"""How a worker that waits on a device is stopped, and shows that it is alive."""

import threading
import time

STOPPED = "Plumbwatch was stopped"
DEADLINE = "the cycle's deadline passed"


class StoppedError(Exception):
    """The work was called off; the message says why."""


class Control:
    def __init__(self, stop: threading.Event | None = None) -> None:
        self.stop = stop or threading.Event()
        self.deadline: float | None = None  # on the monotonic clock
        self.last_sign_of_life = time.monotonic()

    def check(self) -> None:
        """Every loop that waits calls this."""
        self.last_sign_of_life = time.monotonic()
        if self.stop.is_set():
            raise StoppedError(STOPPED)
        if self.deadline is not None and self.last_sign_of_life > self.deadline:
            raise StoppedError(DEADLINE)

    def sleep(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self.stop.wait(min(left, 0.2))
            self.check()
