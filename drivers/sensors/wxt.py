"""Vaisala WXT weather transmitters, in their ASCII protocol."""

import re

from ..crc import crc16
from .driver import Driver, SensorError, Source, Values, number

# By field and unit letter: our name, factor and offset. A "#" for the letter marks a bad value.
_FIELDS = {
    b"TaC": ("temperature_c", 1, 0),
    b"TaF": ("temperature_c", 5 / 9, -160 / 9),
    b"UaP": ("humidity_percent", 1, 0),
    b"PaH": ("pressure_hpa", 1, 0),
    b"PaP": ("pressure_hpa", 0.01, 0),
    b"PaB": ("pressure_hpa", 1000, 0),
    b"PaM": ("pressure_hpa", 1.333224, 0),
    b"PaI": ("pressure_hpa", 33.86389, 0),
}


def parse(line: bytes) -> Values | None:
    """None for a line about something else, or with a wrong checksum."""
    if not re.match(rb"\w[Rr][02],", line):
        return None
    if line[1:2] == b"r":
        line, written, crc = line[:-3], line[-3:], crc16(line[:-3])
        if written != bytes(0x40 | crc >> shift & 0x3F for shift in (12, 6, 0)):
            return None
    values = {}
    for name, text, unit in re.findall(rb",(\w\w)=([^,]*)([A-Z])(?=,|$)", line):
        if name + unit in _FIELDS and (value := number(text)) is not None:
            ours, factor, offset = _FIELDS[name + unit]
            values[ours] = value * factor + offset
    return values


def read(source: Source) -> Values:
    address = (source.table.address or "0").encode()
    source.link.write(address + b"R2\r\n")
    for line in source.lines():
        if line.startswith(address) and (values := parse(line)) is not None:
            return values
    raise SensorError(f"no answer on {source.link}")


DRIVER = Driver(read, baud=19_200)
