"""A strict GeoCOM face for a simulated instrument, with the faults of a real line."""

import random
import re
import time
from dataclasses import dataclass, field
from enum import StrEnum

from ..crc import crc16
from .instrument import Instrument

SIGN_ON = b"%N1,0,255,,0%T0,0,0,:%R1P,0,0:0\r\n"
_REQUEST = re.compile(r"%R1Q,(\d+)(?:,(\d+)(?:,(\d+))?)?:(.*)")
_ARGUMENTS = {"i": r"-?\d+", "b": r"[01]", "d": r"-?\d+(\.\d*)?([eE][+-]?\d+)?"}


class Trouble(StrEnum):
    LOST_REQUEST = "lost-request"
    LOST = "lost"
    LATE = "late"
    CUT = "cut"
    EMPTY = "empty"
    GARBLED = "garbled"
    JUNK = "junk"
    SIGN_ON = "sign-on"
    SLEEP = "sleep"
    REBOOT = "reboot"
    SILENT_REBOOT = "silent-reboot"
    BUSY = "busy"
    UNPLUG = "unplug"
    MUTE = "mute"  # until the peer connects again


@dataclass
class Fault:
    """Strikes once, at a request for `rpc` (or any), after letting `after` of them pass."""

    trouble: Trouble | int  # or a return code to answer with
    rpc: int | None = None
    after: int = 0
    seconds: float = 0.5


class UnpluggedError(Exception):
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


@dataclass
class Face:
    instrument: Instrument
    checksums: bool = True
    speed: float | None = None  # times faster than a real instrument; none for at once
    faults: list[Fault] = field(default_factory=list)
    is_mute: bool = False
    _deaf_until: float = 0.0
    _random: random.Random = field(default_factory=lambda: random.Random(1))

    def respond(self, line: bytes) -> bytes:
        """What goes back on the wire for one line."""
        if self.is_mute or time.monotonic() < self._deaf_until:
            return b""
        request = _REQUEST.fullmatch(line.decode("latin-1"))
        if not request or (request[3] and not self.checksums):
            return b"%R1P,3080,0:0\r\n"
        fault = self._due(int(request[1]))
        trouble = fault and fault.trouble
        if fault and trouble in (Trouble.SLEEP, Trouble.REBOOT, Trouble.SILENT_REBOOT, Trouble.SIGN_ON):
            self.instrument.restart()
            if trouble in (Trouble.SLEEP, Trouble.REBOOT):
                self._deaf_until = time.monotonic() + fault.seconds
                return SIGN_ON if trouble == Trouble.REBOOT else b""
        if fault and trouble == Trouble.UNPLUG:
            raise UnpluggedError(fault.seconds)
        if trouble in (Trouble.LOST_REQUEST, Trouble.MUTE):
            self.is_mute = trouble == Trouble.MUTE
            return b""
        code = 1293 if trouble == Trouble.BUSY else trouble if isinstance(trouble, int) else None
        link_code, answer = (0, (code,)) if code else self._perform(request)
        reply = self._reply(request, link_code, answer[:1] if trouble == Trouble.EMPTY else answer)
        return self._spoiled(reply, fault) if fault else reply

    def reconnected(self) -> None:
        self.is_mute = False

    def _due(self, rpc: int) -> Fault | None:
        for fault in [fault for fault in self.faults if fault.rpc in (None, rpc)]:
            fault.after -= 1
            if fault.after < 0:
                self.faults.remove(fault)
                return fault
        return None

    def _perform(self, request: re.Match[str]) -> tuple[int, tuple[object, ...]]:
        rpc, transaction, crc, text = request.groups()
        if crc and int(crc) != crc16(f"%R1Q,{rpc},{transaction}:{text}".encode("latin-1")):
            return 3101, (0,)
        if (types := self.instrument.argument_types(int(rpc))) is None:
            return 3081, (0,)
        words = text.split(",") if text else []
        typed = list(zip(types, words, strict=False))
        if len(words) != len(types) or not all(re.fullmatch(_ARGUMENTS[kind], word) for kind, word in typed):
            return 3080, (0,)
        before = self.instrument.seconds
        answer = self.instrument.perform(
            int(rpc), tuple(float(word) if kind == "d" else int(word) for kind, word in typed)
        )
        time.sleep((self.instrument.seconds - before) / self.speed if self.speed else 0)
        return 0, answer

    def _reply(self, request: re.Match[str], link_code: int, answer: tuple[object, ...]) -> bytes:
        decimals = int(self.instrument.settings[107][0])
        transaction = (int(request[2] or 0) + 32_768) % 65_536 - 32_768
        head, tail = (
            f"%R1P,{link_code},{transaction}",
            ":" + ",".join(_written(one, decimals) for one in answer),
        )
        crc = f",{crc16((head + tail).encode())}" if request[3] else ""
        return f"{head}{crc}{tail}\r\n".encode()

    def _spoiled(self, reply: bytes, fault: Fault) -> bytes:
        match fault.trouble:
            case Trouble.LOST:
                return b""
            case Trouble.LATE:
                time.sleep(fault.seconds)
            case Trouble.CUT:
                return reply[: len(reply) * 3 // 4]
            case Trouble.GARBLED:
                place = self._random.choice([at for at, byte in enumerate(reply) if chr(byte).isdigit()])
                return reply[:place] + b"%d" % ((reply[place] + 1) % 10) + reply[place + 1 :]
            case Trouble.JUNK:
                return b"\x00\xfe%R1\xff" + reply
            case Trouble.SIGN_ON:
                return SIGN_ON + reply
        return reply


def _written(value: object, decimals: int) -> str:
    if isinstance(value, float):
        text = f"{value:.{decimals}f}"
        return text.rstrip("0").rstrip(".") if "." in text else text
    return f'"{value}"' if isinstance(value, str) else str(value)
