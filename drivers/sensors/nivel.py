"""Leica Nivel 210 and 220 inclinometers."""

import re
import time

from .driver import ANSWER_WITHIN, Driver, SensorError, Source, Values

# The frame ends in two binary bytes of checksum, which may well look like a line end.
_FRAME = re.compile(rb"\x16\x02([ -~]{0,80}\x03..)", re.S)
_NUMBER = rb"([+-]?\d{1,3}\.\d{1,4})"
_PAYLOAD = re.compile(rb"X:%s Y:%s T:%s" % ((_NUMBER,) * 3))


def parse(text: bytes) -> Values | None:
    if not (match := _PAYLOAD.search(text)):
        return None
    x_mrad, y_mrad, celsius = map(float, match.groups())
    return {"x": x_mrad / 1000, "y": y_mrad / 1000, "temperature_c": celsius}


def read(source: Source) -> Values:
    address = (source.table.address or "N1").rjust(2, "N").encode()
    for _ in range(2):
        source.link.write(b"\x16\x02" + address + b"C1 G A\x03\r\n")
        if frame := source.link.read(time.monotonic() + ANSWER_WITHIN, _FRAME):
            text, checksum = frame[:-3], int.from_bytes(frame[-2:])
            if sum(text) == checksum and address in (b"N0", text[2:4]) and (values := parse(text)):
                return values
    raise SensorError(f"no sound answer on {source.link}")


DRIVER = Driver(read)
