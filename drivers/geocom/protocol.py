"""GeoCOM's lines: requests out, replies in."""

import math
import re
from dataclasses import dataclass
from enum import IntEnum

from ..crc import crc16

LAST_ID = 32_767  # larger ones come back negative

Value = float | str

_REPLY = re.compile(rb"R1P,(\d{1,5}),(-?\d{1,5})(?:,(\d{1,5}))?:(\d{0,5})((?:,[ -~]*)?)")
_VALUE = re.compile(
    r""",(?:"((?:[^"\\]|\\.)*)"|'([0-9a-fA-F]{2})'|0x([0-9a-fA-F]{1,8})|([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?))(?=,|$)"""
)


class Rpc(IntEnum):
    """By Leica's names."""

    COM_NullProc = 0
    COM_SetDoublePrecision = 107
    COM_SwitchOnTPS = 111
    TMC_GetAngle1 = 2003
    TMC_SetInclineSwitch = 2006
    TMC_DoMeasure = 2008
    TMC_SetAngSwitch = 2016
    TMC_SetEdmMode = 2020
    TMC_GetPrismCorr = 2023
    TMC_SetPrismCorr = 2024
    TMC_SetAtmCorr = 2028
    TMC_GetSimpleMea = 2108
    TMC_GetSlopeDistCorr = 2126
    TMC_SetAtmPpm = 2148
    TMC_GetAtmPpm = 2151
    TMC_SetGeoPpm = 2153
    CSV_GetInstrumentNo = 5003
    CSV_GetInstrumentName = 5004
    CSV_GetIntTemp = 5011
    CSV_CheckPower = 5039
    AUT_SetTimeout = 9011
    AUT_SetATRStatus = 9018
    AUT_MakePositioning = 9027
    AUT_FineAdjust = 9037
    AUT_SetUserSpiral = 9041
    AUT_SetSearchArea = 9043
    AUT_PS_SearchNext = 9051
    SUP_SetConfig = 14002
    BAP_SetPrismType = 17008
    BAP_SetTargetType = 17021
    BAP_SetRedATRFov = 17037
    AUS_SetUserAtrState = 18005
    AUS_SetUserLockState = 18007


@dataclass(frozen=True)
class Reply:
    transaction: int
    code: int  # the link's, if that is not zero, else the procedure's
    values: tuple[Value, ...]
    has_checksum: bool = False


def request_line(rpc: int, transaction: int, arguments: tuple[float, ...], *, checksum: bool) -> bytes:
    """The leading line feed empties the instrument's buffer of any earlier noise."""
    head = f"%R1Q,{rpc:d},{transaction}"
    tail = ":" + ",".join(f"{one:d}" if isinstance(one, int) else f"{one:.12f}" for one in arguments)
    crc = f",{crc16((head + tail).encode())}" if checksum else ""
    return f"\n{head}{crc}{tail}\r\n".encode()


def is_sign_on(line: bytes) -> bool:
    """The instrument has started, or is going to sleep; either way its settings may be lost."""
    return b"%N1," in line


def parse_reply(line: bytes) -> Reply | None:
    """None for a damaged line. Junk, or the stump of a cut line, may stand before the reply."""
    start = line.rfind(b"R1P,")
    if start < 0 or is_sign_on(line) or not (match := _REPLY.fullmatch(line[start:].rstrip())):
        return None
    link_code, transaction, crc, code, rest = match.groups()
    if not (code or int(link_code)):  # only a failure of the link leaves the procedure's code out
        return None
    if crc and int(crc) != crc16(b"%%R1P,%s,%s:%s%s" % (link_code, transaction, code, rest)):
        return None
    text, values, position = rest.decode(), list[Value](), 0
    while position < len(text):
        if not (value := _VALUE.match(text, position)):
            return None
        string, byte, hexadecimal, number = value.groups()
        if number and not math.isfinite(float(number)):
            return None
        values.append(
            _unescaped(string) if string is not None else float(number or int(byte or hexadecimal, 16))
        )
        position = value.end()
    return Reply(int(transaction), int(link_code) or int(code), tuple(values), crc is not None)


def _unescaped(string: str) -> str:
    return re.sub(r"\\(?:[xX]([0-9a-fA-F]{2})|(.))", lambda one: one[2] or chr(int(one[1], 16)), string)
