"""The demo's story: an excavation wall starts to give, and the chimney beside it begins to lean."""

import math

import numpy as np

from ...processing.atmosphere import Weather
from ...processing.site import Site
from ...processing.units import DAY, MM
from .world import SECOND, World

HISTORY_DAYS = 14
_DIGGING_DAY = 5
_FAILURE_DAY = 19  # if nobody stepped in; a strut stops it two days before


def sunshine(time: float) -> float:
    """From -1 before dawn to 1 in the afternoon."""
    return math.sin(math.tau * (time / DAY % 1 - 0.375))


def brickworks(site: Site, start: float) -> World:
    """`start` is the Unix time at which the site's history begins."""
    world = World.of(site, noise=1.0, seed=7)
    east, _, height = world.positions.T
    on_wall = np.array([name.startswith("W") for name in world.names])
    on_chimney = np.array([name[0] in "BMT" for name in world.names])
    bulge = np.exp(-(((east - np.median(east[on_wall])) / 15) ** 2)) * on_wall
    up = (height - height[on_chimney].min()) / np.ptp(height[on_chimney]) * on_chimney

    def movement(time: float) -> np.ndarray:
        day = min(max((time - start) / DAY, _DIGGING_DAY), _FAILURE_DAY - 2)
        yielded = math.log((_FAILURE_DAY - _DIGGING_DAY) / (_FAILURE_DAY - day)) - (day - _DIGGING_DAY) / 24
        sun = math.tau * (time / DAY % 1)
        bending = 3.5 * (1 + sunshine(time)) / 2 * np.array([-math.sin(sun), -math.cos(sun), 0])
        leaning = np.outer(up, yielded * np.array([-7, -6, 0])) + np.outer(up**2, bending)
        return MM * (np.outer(bulge, yielded * np.array([-1.8, -10.5, -3.2])) + leaning)

    def air(time: float) -> Weather:
        front = math.sin(time / (0.9 * DAY))
        return Weather(
            round(14 + 7 * sunshine(time) + 3 * front, 1),
            round(1004 - 8 * front, 1),
            round(65 - 20 * sunshine(time), 1),
        )

    world.movement, world.air, world.blocked_share = movement, air, 0.01
    world.refraction = lambda time: 0.13 - 0.2 * sunshine(time)
    for pillar in world.pillars.values():
        pillar.collimation, pillar.index_error = 4 * SECOND, -3 * SECOND
        pillar.turn = lambda time: 9 * SECOND * sunshine(time)
        pillar.shift = lambda time: MM * sunshine(time) * np.array([0.2, 0.4, 0.1])
    return world


def wxt_line(world: World, time: float) -> bytes:
    """What a Vaisala WXT on the site would answer."""
    air = world.air(time)
    return b"0R2,Ta=%.1fC,Ua=%.1fP,Pa=%.1fH\r\n" % (air.temperature_c, air.humidity_percent, air.pressure_hpa)
