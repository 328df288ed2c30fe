"""Weather written in the site file, for a tunnel or a hall."""

from .driver import Driver, Source, Values


def read(source: Source) -> Values:
    names = ("temperature_c", "pressure_hpa", "humidity_percent")
    return {name: value for name in names if (value := getattr(source.table, name)) is not None}


DRIVER = Driver(read, needs=("temperature_c", "pressure_hpa"), measures=False)
