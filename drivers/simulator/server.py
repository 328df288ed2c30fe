"""Serves a simulated device on a pseudo-terminal or a TCP port."""

import os
import re
import select
import socket
import threading
import tty
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

from ...processing.errors import JobError
from .face import UnpluggedError

Respond = Callable[[bytes], bytes]


class _Server:
    port: str  # as a site file would name it

    def __init__(self, respond: Respond) -> None:
        self._respond, self._stop = respond, threading.Event()
        self._thread = threading.Thread(target=self._serve, name="simulator", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def _serve(self) -> None:
        raise NotImplementedError

    def _converse(self, descriptor: int, rival: socket.socket | None = None) -> float:
        """Until the peer leaves or another one calls. Says for how long the device is unplugged."""
        received = b""
        with suppress(OSError):
            while not self._stop.is_set():
                ready = select.select([descriptor, rival] if rival else [descriptor], [], [], 0.05)[0]
                if descriptor not in ready:
                    if ready:
                        break
                    continue
                if not (arrived := os.read(descriptor, 4096)):
                    break
                *lines, received = re.split(rb"[\r\n]", received + arrived)
                try:
                    for line in filter(None, lines):
                        os.write(descriptor, self._respond(line))
                except UnpluggedError as unplugged:
                    return unplugged.seconds
        return 0.0


class PtyServer(_Server):
    """`link` is a stable name for the terminal, as udev gives a USB adapter."""

    def __init__(self, respond: Respond, link: Path) -> None:
        super().__init__(respond)
        if link.exists() and not (link.is_symlink() and str(link.readlink()).startswith("/dev/pts/")):
            raise JobError(f"{link} exists, and may be a real port. Simulate on another name.")
        self._link, self.port = link, str(link)
        try:
            self._ends = self._plug_in()
        except OSError as error:
            raise JobError(f"cannot create {link}: {error.strerror}. Simulate on another name.") from None

    def _plug_in(self) -> tuple[int, int]:
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        self._link.unlink(missing_ok=True)
        self._link.symlink_to(os.ttyname(theirs))
        return ours, theirs

    def _serve(self) -> None:
        while True:
            away = self._converse(self._ends[0])
            self._link.unlink(missing_ok=True)
            for end in self._ends:
                os.close(end)
            if self._stop.wait(away):
                return
            self._ends = self._plug_in()


class TcpServer(_Server):
    def __init__(
        self,
        respond: Respond,
        host: str = "127.0.0.1",
        port: int = 0,
        connected: Callable[[], None] | None = None,
    ) -> None:
        super().__init__(respond)
        try:
            self._listener = socket.create_server((host, port))
        except OSError as error:
            raise JobError(
                f"cannot listen on {host}:{port}: {error.strerror}. Choose another port."
            ) from None
        self._connected = connected
        self.port = f"socket://{host}:{self._listener.getsockname()[1]}"

    def _serve(self) -> None:
        with self._listener:
            while not self._stop.is_set():
                if select.select([self._listener], [], [], 0.05)[0]:
                    with self._listener.accept()[0] as peer:
                        if self._connected:
                            self._connected()
                        away = self._converse(peer.fileno(), self._listener)
                    self._stop.wait(away)
