"""A line to a device: a serial port, `socket://` or `rfc2217://`."""

import errno
import hashlib
import re
import socket
import sys
import termios
import time
from pathlib import Path

import serial

from ..processing.errors import JobError
from .control import Control
from .trace import Trace

_POLL = 0.05  # one short timeout, set once: rfc2217 renegotiates the port at each change
_LONGEST_MESSAGE = 4096
# A vanished port raises any of these, and termios.error is no OSError.
_PORT_ERRORS = (OSError, termios.error, ValueError)

LINE = re.compile(rb"[\r\n]*([^\r\n]+)[\r\n]")


class LinkError(JobError):
    """The port cannot be opened, or has gone."""


class PortTakenError(LinkError):
    """Another process has it, and waiting will not help."""


class Link:
    """Opens itself when it is used, and closes itself on any fault."""

    def __init__(self, port: str, baud: int, control: Control, trace: Trace | None = None) -> None:
        self.port, self.baud, self.control, self._trace = port, baud, control, trace
        self._serial: serial.SerialBase | None = None
        self._claim: socket.socket | None = None
        self._received = b""

    def __str__(self) -> str:
        return self.port if self.port.startswith("socket:") else f"{self.port} at {self.baud} baud"

    def write(self, data: bytes) -> None:
        port = self._opened()
        if self._trace:
            self._trace.record(">", data)
        try:
            port.write(data)
        except _PORT_ERRORS as error:
            raise self._lost(error) from None

    def read(self, deadline: float, message: re.Pattern[bytes] = LINE) -> bytes | None:
        """The next whole message (the pattern's group), or none by the monotonic deadline."""
        port = self._opened()
        while not (match := message.search(self._received)):
            self.control.check()
            if time.monotonic() >= deadline:
                return None
            try:
                arrived = port.read(port.in_waiting or 1)  # pyright: ignore[reportAttributeAccessIssue]
                while arrived and port.in_waiting and len(arrived) < _LONGEST_MESSAGE:  # pyright: ignore[reportAttributeAccessIssue]
                    arrived += port.read(port.in_waiting)  # pyright: ignore[reportAttributeAccessIssue]
            except _PORT_ERRORS as error:
                raise self._lost(error) from None
            if arrived and self._trace:
                self._trace.record("<", arrived)
            self._received = (self._received + arrived)[-2 * _LONGEST_MESSAGE :]
        self._received = self._received[match.end() :]
        return match[1]

    def disconnect(self) -> None:
        """Closes the port, but keeps other processes off it."""
        port, self._serial, self._received = self._serial, None, b""
        try:
            if port:
                port.close()
        except _PORT_ERRORS:
            pass

    def close(self) -> None:
        self.disconnect()
        if self._claim:
            self._claim.close()
            self._claim = None

    def _opened(self) -> serial.SerialBase:
        if self._serial is None:
            self._claim = self._claim or _claim(self.port)
            write_timeout = None if self.port.startswith("rfc2217:") else 5  # which would refuse one
            try:
                self._serial = serial.serial_for_url(
                    self.port, self.baud, timeout=_POLL, exclusive=True, write_timeout=write_timeout
                )
            except _PORT_ERRORS as error:
                raise _cannot_open(self.port, error) from None
        return self._serial

    def _lost(self, error: Exception) -> LinkError:
        self.disconnect()
        return LinkError(f"{self.port} has gone ({error}). Check the cable, the adapter and the power.")


def _claim(port: str) -> socket.socket | None:
    """A name that only one process can hold, since a TCP port has no lock. It dies with us."""
    if sys.platform != "linux":
        return None
    name = port.split("://")[1].split("?")[0] if "://" in port else str(Path(port).absolute())
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind(f"\0plumbwatch-{hashlib.sha256(name.encode()).hexdigest()}")
    except OSError:
        claim.close()
        raise _taken(port) from None
    return claim


def _taken(port: str) -> PortTakenError:
    return PortTakenError(f"{port} is in use by another process. Stop that one first.")


def _cannot_open(port: str, error: Exception) -> LinkError:
    number = getattr(error, "errno", None)
    if number in (errno.EAGAIN, errno.EBUSY):
        return _taken(port)
    if number == errno.EACCES:
        return LinkError(f"no permission to open {port}. Add this user to the group dialout.")
    if number == errno.ENOENT:
        return LinkError(f"{port} does not exist. Check the adapter, and its name in /dev/serial/by-id.")
    cause = str(error).rpartition("] ")[2]
    return LinkError(f"cannot open {port} ({cause}). Check the address, and that the device is on.")
