"""Weather sensors and inclinometers. A new driver is one module, and one line here."""

from . import dtm, fixed, mqtt, nivel, nmea, wxt
from .driver import Driver

DRIVERS: dict[str, Driver] = {
    "dtm": dtm.DRIVER,
    "fixed": fixed.DRIVER,
    "mqtt": mqtt.DRIVER,
    "nivel": nivel.DRIVER,
    "nmea": nmea.DRIVER,
    "wxt": wxt.DRIVER,
}
