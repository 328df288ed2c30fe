"""Weather stations that talk NMEA 0183: the sentences XDR and MDA."""

import re
from functools import reduce
from operator import xor

from .driver import Driver, SensorError, Source, Values, number

_SENTENCE = re.compile(rb"\$(\w\w(XDR|MDA),([^*$]*))\*([0-9A-Fa-f]{2})")
# By type and unit: our name and factor.
_TRANSDUCERS = {
    (b"C", b"C"): ("temperature_c", 1),
    (b"P", b"B"): ("pressure_hpa", 1000),
    (b"P", b"P"): ("pressure_hpa", 0.01),
    (b"P", b"H"): ("pressure_hpa", 1),
    (b"H", b"P"): ("humidity_percent", 1),
}
_MDA_FIELDS = {2: ("pressure_hpa", 1000), 4: ("temperature_c", 1), 8: ("humidity_percent", 1)}
_NOT_THE_AIR = re.compile(rb"WCH|HEAT|HINX|WATER|DEW|BOARD|BRD|ENG|^[1-9]$", re.I)
_LISTEN = 6.0  # they send by themselves, every second or few


def parse(line: bytes) -> Values:
    match = _SENTENCE.search(line)
    if not match or reduce(xor, match[1]) != int(match[4], 16):
        return {}
    fields = match[3].split(b",")
    if match[2] == b"MDA":
        found = [(fields[place], meaning) for place, meaning in _MDA_FIELDS.items() if place < len(fields)]
    else:
        groups = zip(*(fields[start::4] for start in range(4)), strict=False)
        found = [
            (text, _TRANSDUCERS[kind, unit])
            for kind, text, unit, name in groups
            if (kind, unit) in _TRANSDUCERS and not (kind == b"C" and _NOT_THE_AIR.search(name))
        ]
    values: Values = {}
    for text, (name, factor) in found:
        if (value := number(text)) is not None:
            values.setdefault(name, value * factor)
    return values


def read(source: Source) -> Values:
    values: Values = {}
    for line in source.lines(_LISTEN):
        new = parse(line)
        # Some send one value to a sentence, and some have no hygrometer: listen for a full turn.
        repeats = new and new.keys() <= values.keys() and {"temperature_c", "pressure_hpa"} <= values.keys()
        values |= new
        if repeats or len(values) == 3:
            break
    if not values:
        raise SensorError(f"no XDR or MDA sentence on {source.link}")
    return values


DRIVER = Driver(read, baud=4800)
