"""The STS DTM temperature and pressure sensor."""

from .driver import Driver, SensorError, Source, Values, number

_QUESTIONS = {"temperature_c": b"TEMP ?\r", "pressure_hpa": b"PRES ?\r"}


def read(source: Source) -> Values:
    values = {}
    for name, question in _QUESTIONS.items():
        source.link.write(question)
        answers = (number(line) for line in source.lines())
        if (value := next((one for one in answers if one is not None), None)) is None:
            raise SensorError(f"no answer on {source.link}")
        values[name] = value
    return values


DRIVER = Driver(read, baud=4800)
