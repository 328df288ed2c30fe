"""What each GeoCOM return code asks of us."""

from enum import Enum, auto

OK = 0
NOT_FULLY_CORRECTED = 1283
ACCURACY_NOT_GUARANTEED = 1284
MULTIPLE_TARGETS = 8711
BAD_ENVIRONMENT = 8712


class Action(Enum):
    RETRY = auto()
    WAIT = auto()  # and then retry
    NOT_FOUND = auto()
    INITIALISE = auto()
    UNSUPPORTED = auto()
    FAULT = auto()  # the round cannot go on


_CODES: dict[tuple[int, ...], tuple[Action, str]] = {
    (8710,): (Action.NOT_FOUND, "no prism was found"),
    (MULTIPLE_TARGETS,): (Action.NOT_FOUND, "several prisms are in the field of view"),
    (BAD_ENVIRONMENT,): (Action.NOT_FOUND, "sun, fog or rain blinds the aiming"),
    (1292, 1294): (Action.RETRY, "no distance came back"),
    (1285, 1288, 1289): (Action.RETRY, "the distance was not ready"),
    (NOT_FULLY_CORRECTED, 1290): (Action.RETRY, "the angles lack a correction; check the levelling"),
    (8704, 8708, 8716): (Action.RETRY, "the telescope did not reach its position"),
    (8706, 8709, 8713): (Action.RETRY, "the automatic aiming failed"),
    (3080, 3101): (Action.RETRY, "the instrument could not read the request"),
    (13, 1293): (Action.WAIT, "the instrument is busy"),
    (1291, 8714): (Action.INITIALISE, "the instrument has lost its settings"),
    (12, 25, 3108, 3109): (Action.INITIALISE, "the instrument is asleep"),
    (2, 5, 778, 3081, 8720): (Action.UNSUPPORTED, "the instrument does not support it"),
    (27,): (
        Action.FAULT,
        "the instrument lacks the GeoCOM robotics licence, which turning and aiming need. "
        "Ask the dealer for the licence key",
    ),
    (8705, 8707, 8715): (
        Action.FAULT,
        "the motor is blocked or faulty. Look for an obstacle, or have it serviced",
    ),
    (16, 18, 8718, 8719): (Action.FAULT, "the supply is too low or too high. Check the power"),
    (21,): (Action.FAULT, "the instrument is too hot or too cold. Check its housing"),
    (22,): (Action.FAULT, "the instrument is tilted too far. Level it"),
    (4, 14): (Action.FAULT, "the instrument has a hardware fault. Restart it, or have it serviced"),
}
_BY_CODE = {code: meaning for codes, meaning in _CODES.items() for code in codes}


def meaning(code: int) -> tuple[Action, str]:
    action, words = _BY_CODE.get(code, (Action.RETRY, "the instrument reports a failure"))
    return action, f"{words} (code {code})"
