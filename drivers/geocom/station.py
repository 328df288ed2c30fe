"""A robotic total station: prepares it, points it, and brings it back after any fault."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from ...config.measuring import StationTable
from ...processing.errors import JobError
from ...processing.rounds import Health
from ...processing.units import DEGREE
from ..link import Link, LinkError
from . import codes
from .client import QUICK, Client, LineError
from .codes import Action
from .protocol import Reply, Rpc

_ATTEMPTS = 4  # at one pointing; the last failure ends the round or gives up the target
_MOVING, _SEARCHING, _RANGING = 60.0, 90.0, 15.0  # seconds
_CLEAR, _MEASURE, _AUTOMATIC_INCLINE = 3, 1, 1
_PRISM_STANDARD, _REFLECTORLESS, _PRISM_PRECISE = 2, 5, 13  # on a TPS1000, 2 is its fast mode
_STANDARD_AIR = 658e-9, 1013.25, 12.0, 8.3  # wavelength, hPa, dry and wet bulb: it gives 0 ppm
_ESSENTIAL = (Rpc.AUT_MakePositioning, Rpc.TMC_DoMeasure, Rpc.TMC_GetSimpleMea)

log = logging.getLogger(__name__)
Result = TypeVar("Result")


class Pointing(NamedTuple):
    direction: float
    zenith: float
    distance: float
    ppm: float  # that the instrument has put into the distance
    constant: float | None  # likewise; none without a reflector, where its own is the right one
    flaw: str | None = None


@dataclass(frozen=True)
class Aim:
    direction: float
    zenith: float  # above pi for face II
    reflectorless: bool = False
    window: tuple[float, float] | None = None  # to search, in place of the usual one
    narrow: bool = False  # use the reduced field of view


class NotFoundError(Exception):
    """This target gave no reading; the others still may."""

    def __init__(self, reason: str, code: int | None = None) -> None:
        super().__init__(reason)
        self.code = code


class _RefusedError(Exception):
    def __init__(self, rpc: Rpc, code: int) -> None:
        self.action, self.words = codes.meaning(code)
        self.code = code
        if self.action == Action.UNSUPPORTED and rpc in _ESSENTIAL and code in (5, 3081):
            self.action, self.words = Action.FAULT, f"the instrument lacks {rpc.name}, and cannot be driven"
        super().__init__(f"{rpc.name}: {self.words}")


class TotalStation:
    def __init__(self, table: StationTable, link: Link) -> None:
        self._table, self.client = table, Client(link, table.timeout)
        self._in_step = self._initialised = self._was_open = False
        self._reflectorless = self._narrow = False
        self._corrections: tuple[float, ...] = (0.0, 0.0)
        self._lacking: set[Rpc] = set()
        self._window = table.search_deg * DEGREE, table.search_deg * DEGREE
        self.serial_number: int | None = None

    def close(self) -> None:
        self.client.link.close()

    def prepare(self) -> Health:
        """Sets all that matters, whatever was left in the instrument, and asks how it is."""
        self._in_step = self._initialised = self._was_open = False
        try:
            return self._persist(self._health)
        except NotFoundError as error:
            raise JobError(f"the instrument cannot be set up: {error}.") from None

    def name(self) -> str | None:
        reply = self._persist(lambda: self._optional(Rpc.CSV_GetInstrumentName))
        return str(reply.values[0]) if reply and reply.values else None

    def point(self, aim: Aim) -> Pointing:
        pointing = self._persist(lambda: self._point(aim))
        if pointing.flaw is not None:
            pointing = self._persist(lambda: self._point(aim))
        # A second doubt about the accuracy is borne; the other face still checks it.
        return pointing._replace(flaw=pointing.flaw or None)

    def measure_as_aimed(self, *, reflectorless: bool = False) -> Pointing:
        """At whatever the telescope was turned to by hand."""

        def measure() -> Pointing:
            self._select(reflectorless, narrow=False)
            if not reflectorless:
                self._centre(self._window)
            return self._range()

        return self._persist(measure)

    def search_next(self) -> Pointing | None:
        """Turns clockwise to the next prism by PowerSearch; none if the instrument lacks that."""

        def search() -> Pointing | None:
            self._select(False, narrow=False)
            self._optional(Rpc.AUT_SetSearchArea, 0.0, math.pi / 2, math.tau, math.pi * 2 / 3, 1)
            if self._optional(Rpc.AUT_PS_SearchNext, 1, 0, wait=_MOVING) is None:
                return None
            self._centre(self._window)
            return self._range()

        return self._persist(search)

    def _persist(self, work: Callable[[], Result]) -> Result:
        """Does the work from its start again after each fault, so that no half of it survives."""
        refusals = 0
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                if not self._in_step:
                    self.client.wake(was_open=self._was_open)
                    self._in_step = self._was_open = True
                if not self._initialised:
                    self._initialise()
                return work()
            except (LineError, LinkError) as error:
                if isinstance(error, LinkError) and not self._in_step:
                    raise
                log.info("%s: %s; starting that again", self._table.id, error)
                self._in_step = self._initialised = False
                if attempt == _ATTEMPTS:
                    raise NotFoundError(f"the line keeps failing: {error}") from None
            except _RefusedError as refusal:
                log.debug("%s: %s", self._table.id, refusal)
                if refusal.action == Action.FAULT:
                    raise JobError(f"{refusal.words}.") from None
                refusals += refusal.action in (Action.RETRY, Action.UNSUPPORTED)
                if refusal.action == Action.NOT_FOUND or refusals == 2 or attempt == _ATTEMPTS:
                    plain = refusal.action != Action.UNSUPPORTED
                    raise NotFoundError(refusal.words if plain else str(refusal), refusal.code) from None
                if refusal.action == Action.INITIALISE:
                    self._in_step = self._initialised = False
                self.client.link.control.sleep(1.0 if refusal.action == Action.WAIT else 0)
        raise AssertionError("every attempt returns or raises")

    def _require(self, rpc: Rpc, *arguments: float, wait: float = QUICK) -> Reply:
        if (reply := self.client.call(rpc, *arguments, wait=wait)).code != codes.OK:
            raise _RefusedError(rpc, reply.code)
        return reply

    def _optional(self, rpc: Rpc, *arguments: float, wait: float = QUICK) -> Reply | None:
        """Features are probed by trying them, since a model's name does not tell."""
        try:
            return self._require(rpc, *arguments, wait=wait)
        except _RefusedError as refusal:
            if refusal.action == Action.UNSUPPORTED or refusal.code == 27:
                return None
            raise

    def _initialise(self) -> None:
        self._lacking.clear()
        self._check_serial_number()
        self._optional(Rpc.COM_SetDoublePrecision, 15)
        self._optional(Rpc.SUP_SetConfig, 0, 0, 900_000)  # never fall asleep
        self._optional(Rpc.TMC_DoMeasure, _CLEAR, _AUTOMATIC_INCLINE)
        self._optional(Rpc.TMC_SetInclineSwitch, 1)
        self._optional(Rpc.TMC_SetAngSwitch, 1, 1, 1, 1)
        self._optional(Rpc.AUS_SetUserLockState, 0)
        self._optional(Rpc.AUT_SetTimeout, 15.0, 15.0)
        self._optional(Rpc.AUT_SetUserSpiral, *self._window)
        self._optional(Rpc.BAP_SetRedATRFov, 0)
        if not self._optional(Rpc.TMC_SetAtmPpm, 0.0):
            self._optional(Rpc.TMC_SetAtmCorr, *_STANDARD_AIR)
        self._optional(Rpc.TMC_SetGeoPpm, 0, 1.0, 0.0, 0.0, 0.0)
        self._narrow = False
        self._set_target(reflectorless=False)
        self._initialised = True

    def _check_serial_number(self) -> None:
        expected = self._table.serial_number
        for _ in range(2):  # one garbled digit is no other instrument
            reply = self._optional(Rpc.CSV_GetInstrumentNo)
            self.serial_number = reply and int(_numbers(reply, 1)[0])
            if expected is None or self.serial_number in (expected, None):
                return
        raise JobError(
            f"the instrument on {self.client.link} has serial number {self.serial_number}, not "
            f"{expected}. Check the cables, or change serial_number if it was replaced."
        )

    def _set_target(self, *, reflectorless: bool) -> None:
        was_initialised, self._initialised = self._initialised, False  # until all of this is done
        try:
            self._require(Rpc.AUS_SetUserAtrState, int(not reflectorless))
        except _RefusedError as refusal:
            if refusal.action != Action.UNSUPPORTED:
                raise
            self._require(Rpc.AUT_SetATRStatus, int(not reflectorless))  # before the TPS1200
        if reflectorless:
            self._require(Rpc.BAP_SetTargetType, 1)
            self._require(Rpc.TMC_SetEdmMode, _REFLECTORLESS)
        else:
            self._optional(Rpc.BAP_SetTargetType, 0)
            if not (self._table.precise and self._optional(Rpc.TMC_SetEdmMode, _PRISM_PRECISE)):
                self._optional(Rpc.TMC_SetEdmMode, _PRISM_STANDARD)
            self._optional(Rpc.BAP_SetPrismType, 0)  # constant zero: ours are added afterwards
            self._optional(Rpc.TMC_SetPrismCorr, 0.0)
        # Whatever could not be set to zero is read back, and taken out of each distance.
        self._corrections, self._reflectorless = self._read_corrections(), reflectorless
        self._initialised = was_initialised

    def _read_corrections(self) -> tuple[float, ...]:
        """The ppm and the constant that it puts into a distance; zero for what it cannot tell."""

        def ask(rpc: Rpc, count: int) -> tuple[float, ...] | None:
            if rpc not in self._lacking and (reply := self._optional(rpc)):
                return _numbers(reply, count)
            self._lacking.add(rpc)
            return None

        return ask(Rpc.TMC_GetSlopeDistCorr, 2) or (
            *(ask(Rpc.TMC_GetAtmPpm, 1) or (0.0,)),
            *(ask(Rpc.TMC_GetPrismCorr, 1) or (0.0,)),
        )

    def _select(self, reflectorless: bool, *, narrow: bool) -> None:
        if reflectorless != self._reflectorless:
            self._set_target(reflectorless=reflectorless)
        if narrow != self._narrow:
            self._optional(Rpc.BAP_SetRedATRFov, int(narrow))
            self._narrow = narrow
        self._require(Rpc.TMC_DoMeasure, _CLEAR, _AUTOMATIC_INCLINE)

    def _point(self, aim: Aim) -> Pointing:
        self._select(aim.reflectorless, narrow=aim.narrow)
        aims_itself = not aim.reflectorless and aim.window is None
        angles = float(aim.direction % math.tau), float(aim.zenith)
        self._require(Rpc.AUT_MakePositioning, *angles, 0, int(aims_itself), 0, wait=_MOVING)
        if aim.window and not aim.reflectorless:
            self._centre(aim.window)
        pointing = self._range()
        if (pointing.zenith > math.pi) != (aim.zenith > math.pi):
            raise LineError("the reading is in the wrong face")
        return pointing

    def _centre(self, window: tuple[float, float]) -> None:
        if not self._optional(Rpc.AUT_FineAdjust, *map(float, window), 0, wait=_SEARCHING):
            self._require(Rpc.AUT_FineAdjust, *self._window, 0, wait=_SEARCHING)  # it may limit the window

    def _range(self) -> Pointing:
        self._require(Rpc.TMC_DoMeasure, _MEASURE, _AUTOMATIC_INCLINE, wait=_RANGING)
        reply = self.client.call(
            Rpc.TMC_GetSimpleMea, int(_RANGING * 1000), _AUTOMATIC_INCLINE, wait=_RANGING + QUICK
        )
        flaws = {
            codes.OK: None,
            codes.ACCURACY_NOT_GUARANTEED: "",
            codes.NOT_FULLY_CORRECTED: codes.meaning(codes.NOT_FULLY_CORRECTED)[1],
        }
        if reply.code not in flaws:
            raise _RefusedError(Rpc.TMC_GetSimpleMea, reply.code)
        direction, zenith, distance = _numbers(reply, 3)
        if distance == 0:
            raise _RefusedError(Rpc.TMC_GetSimpleMea, 1292)
        if not (abs(direction) < 6.3 and 0 < zenith < math.tau and 0 < distance < 20_000):
            raise LineError("the reading is impossible")
        # An instrument can restart without a word, and come back with its old corrections.
        if self._read_corrections() != self._corrections:
            raise LineError("the instrument's distance corrections have changed")
        ppm, constant = self._corrections
        return Pointing(
            direction, zenith, distance, ppm, None if self._reflectorless else constant, flaws[reply.code]
        )

    def _health(self) -> Health:
        def ask(rpc: Rpc, count: int, *arguments: float) -> tuple[float, ...] | None:
            reply = self.client.call(rpc, *arguments)
            answered = reply.code == codes.OK or (reply.values and rpc == Rpc.TMC_GetAngle1)
            return _numbers(reply, count) if answered else None

        power, temperature = ask(Rpc.CSV_CheckPower, 3), ask(Rpc.CSV_GetIntTemp, 1)
        angles = ask(Rpc.TMC_GetAngle1, 9, 0)
        return Health(
            self.serial_number, power[0] if power else None, temperature[0] if temperature else None,
            (angles[4], angles[5]) if angles else None,
        )  # fmt: skip


def _numbers(reply: Reply, count: int) -> tuple[float, ...]:
    """An instrument can answer OK and give no values."""
    numbers = tuple(value for value in reply.values if isinstance(value, float))
    if len(numbers) != count or len(reply.values) != count:
        raise LineError(f"a reply had {len(reply.values)} values in place of {count}")
    return numbers
