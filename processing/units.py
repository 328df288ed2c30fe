"""Units at the edges. Inside, everything is metres, radians and seconds."""

import math
from datetime import UTC, datetime
from typing import TypeVar

import numpy as np

MM = 1e-3
PPM = 1e-6
DEGREE = math.pi / 180
ARCSEC = DEGREE / 3600
GON = math.pi / 200
CC = GON / 10_000
DAY = 86_400.0
EARTH_RADIUS = 6_378_000.0  # the value in Leica's reduction

Angle = TypeVar("Angle", float, np.ndarray)


def wrap(angle: Angle) -> Angle:
    """The same angle, between -pi and pi."""
    return (angle + math.pi) % math.tau - math.pi


def iso_time(time: datetime) -> str:
    """The one spelling of a time in results: UTC, to the millisecond."""
    return time.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
