"""A simulated total station: what each GeoCOM procedure does to it and answers."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .world import World

Answer = tuple[object, ...]  # the return code, then the values

# Seconds, after the protocol's typical figures.
CALL, AIMING, RANGING, FRUITLESS_SEARCH, TURN_PER_RADIAN = 0.06, 2.5, 2.0, 6.0, 3 / math.pi
_FIELD_OF_VIEW = math.radians(0.7)  # from the centre
_PRISM_CONSTANTS = {0: 0.0, 1: 0.0175, 2: 0.0344, 3: 0.0231, 7: 0.03, 8: 0.0, 12: 0.0281}
_NEEDS_LICENCE = (9011, 9027, 9028, 9029, 9037, 9041, 9043, 9051, 18005, 18007)

# Plain settings, by their setter: the getter, the argument types, and the values at power-on.
_SETTINGS: dict[int, tuple[int, str, tuple[float, ...]]] = {
    107: (108, "i", (15,)),
    2006: (2007, "b", (1,)),
    2016: (2014, "bbbb", (1, 1, 1, 1)),
    2020: (2021, "i", (3,)),
    2024: (2023, "d", (0.0,)),
    2148: (2151, "d", (0.0,)),
    2153: (2154, "bdddd", (0, 1.0, 0.0, 0.0, 0.0)),
    9011: (9012, "dd", (7.0, 7.0)),
    9041: (9040, "dd", (0.08, 0.08)),
    9043: (9042, "ddddb", (0.0, math.pi / 2, math.tau, 0.7, 0)),
    14002: (14001, "iii", (0, 1, 900_000)),
    17008: (17009, "i", (0,)),
    17021: (17022, "b", (0,)),
    17037: (17036, "b", (0,)),
    18005: (18006, "b", (0,)),
    18007: (18008, "b", (0,)),
}
_GETTERS = {getter: setter for setter, (getter, _, _) in _SETTINGS.items()}


@dataclass
class Instrument:
    world: World
    station: str
    left_ppm: float = 0.0  # what an earlier user left in it; a restart brings both back
    left_constant: float = 0.0
    serial_number: int = 366_123
    battery_percent: int = 100
    incline: tuple[float, float] = (2e-5, -1e-5)
    licensed: bool = True
    lacking: set[int] = field(default_factory=set)  # procedures that this firmware does not have
    clock: Callable[[], float] = time.time
    spent: defaultdict[str, float] = field(
        default_factory=lambda: defaultdict(float)
    )  # simulated seconds, by activity
    calls: Counter[int] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.direction, self.zenith = 0.0, math.pi / 2
        self._procedures: dict[int, tuple[str, Callable[..., Answer]]] = {
            0: ("", lambda: (0,)),
            110: ("", lambda: (0, 1, 50, 0)),
            111: ("i", lambda _: (5,)),
            2003: ("i", lambda _: (0, *self._angles(), 2e-6, 0, *self.incline, 2e-6, 0, self._face - 1)),
            2008: ("ii", self._do_measure),
            2107: ("i", lambda _: (0, *self._angles())),
            2108: ("ii", self._simple_measurement),
            2126: ("", lambda: (0, *self._corrections())),
            5003: ("", lambda: (0, self.serial_number)),
            5004: ("", lambda: (0, "Plumbwatch simulator")),
            5011: ("", lambda: (0, round(self.world.air(self.clock()).temperature_c + 6, 1))),
            5034: ("", lambda: (0, 1, 0, 0)),
            5035: ("", lambda: (0, 301, 0x40C | (0 if 9051 in self.lacking else 0x800))),
            5039: ("", lambda: (0, self.battery_percent, 1, 1)),
            9027: ("ddibb", self._make_positioning),
            9028: ("ibb", lambda mode, aim, _: self._make_positioning(*_other_face(self), mode, aim, 0)),
            9029: ("ddb", lambda wide, high, _: self._aim((wide, high))),
            9037: ("ddb", lambda wide, high, _: self._aim((wide, high))),
            9051: ("ib", self._search_next),
        }
        self.restart()

    @property
    def seconds(self) -> float:
        return sum(self.spent.values())

    def restart(self) -> None:
        self.settings = {setter: values for setter, (_, _, values) in _SETTINGS.items()}
        self.settings |= {2148: (self.left_ppm,), 2024: (self.left_constant,)}
        self._prism: np.ndarray | None = None  # the reading of the prism that it is centred on
        self._distance: float | None = None

    def argument_types(self, rpc: int) -> str | None:
        """A letter each: integer, boolean or double. None for an unknown procedure."""
        if rpc in self.lacking:
            return None
        if rpc in _SETTINGS or rpc in _GETTERS:
            return _SETTINGS[rpc][1] if rpc in _SETTINGS else ""
        return self._procedures[rpc][0] if rpc in self._procedures else None

    def perform(self, rpc: int, arguments: tuple[float, ...]) -> Answer:
        self.calls[rpc] += 1
        self.spent["calls"] += CALL
        if rpc in _NEEDS_LICENCE and not self.licensed:
            return (27,)
        if rpc in _GETTERS:
            return (0, *self.settings[_GETTERS[rpc]])
        if rpc not in _SETTINGS:
            return self._procedures[rpc][1](*arguments)
        if rpc == 17008:
            if arguments[0] not in _PRISM_CONSTANTS:
                return (2,)
            self.settings[2024] = (_PRISM_CONSTANTS[int(arguments[0])],)
        self.settings[rpc] = arguments
        return (0,)

    def turn_by_hand(self, name: str) -> None:
        sights = self.world.prism_sights(self.station, self.clock())
        self._turn(*(sights[self.world.names.index(name), :2] + 0.001))

    @property
    def _face(self) -> int:
        return 2 if self.zenith > math.pi else 1

    def _angles(self) -> tuple[float, float]:
        return float(self.direction), float(self.zenith)

    def _in_face_one(self) -> tuple[float, float]:
        return self._angles() if self._face == 1 else _other_face(self)

    def _corrections(self) -> tuple[float, float]:
        ppm = self.settings[2148][0] + sum(self.settings[2153][3:])
        return float(ppm), 0.0344 if self.settings[17021][0] else float(self.settings[2024][0])

    def _turn(self, direction: float, zenith: float) -> None:
        swing = abs((direction - self.direction + math.pi) % math.tau - math.pi)
        self.spent["turning"] += TURN_PER_RADIAN * max(swing, abs(zenith - self.zenith))
        self.direction, self.zenith, self._prism = direction % math.tau, zenith, None

    def _make_positioning(self, direction: float, zenith: float, _mode: int, aim: int, _: int) -> Answer:
        if not (0 <= direction <= math.tau and 0 < zenith < math.tau):
            return (2,)
        if aim and not self.settings[18005][0]:
            return (8714,)
        self._turn(direction, zenith)
        return self._aim(self.settings[9041]) if aim else (0,)

    def _visible_offsets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All sights, and their angles right of and below the telescope; infinite if blocked."""
        sights = self.world.prism_sights(self.station, self.clock())
        direction, zenith = self._in_face_one()
        right = (sights[:, 0] - direction + math.pi) % math.tau - math.pi
        return sights, np.where(self.world.visible(), right, np.inf), sights[:, 1] - zenith

    def _aim(self, window: tuple[float, ...]) -> Answer:
        if not self.settings[18005][0]:
            return (8714,)
        sights, right, below = self._visible_offsets()
        off_centre = np.hypot(right * np.sin(sights[:, 1]), below)
        in_view = off_centre < _FIELD_OF_VIEW / (3 if self.settings[17037][0] else 1)
        in_window = np.hypot(right / max(window[0], 1e-9), below / max(window[1], 1e-9)) <= 0.5
        if not (in_view | in_window).any():
            self.spent["searching"] += FRUITLESS_SEARCH
            return (8710,)
        self.spent["aiming"] += AIMING
        nearest = np.argmin(np.where(in_view | in_window, off_centre, np.inf))
        self._prism = reading = self.world.as_read(self.station, sights[[nearest]], self._face)[0]
        self.direction, self.zenith = reading[:2]
        return (0,)

    def _search_next(self, way: int, _swing: int) -> Answer:
        sights, right, _ = self._visible_offsets()
        seen = np.isfinite(right)
        self.spent["searching"] += FRUITLESS_SEARCH
        if not seen.any():
            return (8710,)
        ahead = np.where(seen, (way * np.where(seen, right, 0) - 0.002) % math.tau, np.inf)
        self._turn(*sights[np.argmin(ahead), :2])
        return (0,)

    def _do_measure(self, command: int, _incline: int) -> Answer:
        self._distance = None
        if command == 1:
            self.spent["ranging"] += RANGING
            ppm, constant = self._corrections()
            raw = self._surface_range() if self.settings[17021][0] else self._prism_range()
            self._distance = 0.0 if raw is None else raw * (1 + ppm * 1e-6) + constant
        return (0,) if command in (0, 1, 3) else (2,)

    def _prism_range(self) -> float | None:
        if self._prism is not None:
            return float(self._prism[2])
        # Without aiming, the beam may still happen to hit.
        sights, right, below = self._visible_offsets()
        hit = sights[np.hypot(right, below) * sights[:, 2] < 0.03]
        return float(self.world.as_read(self.station, hit[:1], 1)[0, 2]) if len(hit) else None

    def _surface_range(self) -> float | None:
        direction, zenith = self._in_face_one()
        read = self.world.as_read(self.station, np.array([[direction, zenith, 100.0]]), self._face)[0]
        # The beam leaves where the circles' errors send it, not where they read.
        wrong = (read[0] - self.direction + math.pi) % math.tau - math.pi, read[1] - self.zenith
        beam = direction - wrong[0], zenith - wrong[1] * (3 - 2 * self._face)
        length = self.world.surface_range(self.station, *beam, self.clock())
        return length and length + float(read[2]) - 100.0 - 0.0344

    def _simple_measurement(self, _wait: int, _incline: int) -> Answer:
        distance, self._distance = self._distance, None
        if distance is None:
            return (1285, *self._angles(), 0.0)
        tilted = math.hypot(*self.incline) > math.radians(4 / 60)
        return (1292 if distance == 0 else 1283 if tilted else 0, *self._angles(), distance)


def _other_face(instrument: Instrument) -> tuple[float, float]:
    return (instrument.direction + math.pi) % math.tau, math.tau - instrument.zenith
