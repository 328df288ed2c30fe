"""Allowed tilts. Only those that Shekhovtsov (2018) states, each with the authority he gives."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..document import Document, rounded
from ..errors import InputError, suggestion
from ..estimate import Estimate, ellipse
from ..statistics import normal_limit
from ..units import MM

LEG_BOW = 1 / 750  # of the checked length
# A survey can judge a limit if its error at 95 % takes at most this share (his 0.2 to 0.4).
ERROR_SHARE = 0.4

_TABLE_1 = "Shekhovtsov 2018, table 1, after Osolovsky"
_ANTENNAS = "Operating instruction for metal antenna supports, 1983"
_HEIGHTS = (0, 20, 40, 60, 80, 100, 120, 150, 300)
_MASONRY_MM = (0, 140, 280, 420, 550, 650, 680, 700, 700)


@dataclass(frozen=True)
class LimitSet:
    authority: str
    allowed: Callable[[float], float]  # at the top, by height
    tallest: float = np.inf


LIMIT_SETS = {
    "chimney-metal": LimitSet(_TABLE_1, lambda height: 0.003 * height, 120),
    # The table gives no rule between its heights; a straight line errs on the safe side.
    "chimney-masonry": LimitSet(
        _TABLE_1, lambda height: float(np.interp(height, _HEIGHTS, _MASONRY_MM)) * MM, 300
    ),
    "sp-22.13330": LimitSet("SP 22.13330.2011", lambda height: min(0.005 * height, 0.5)),
    "lattice-tower": LimitSet(_ANTENNAS, lambda height: height / 1000),
    "mast": LimitSet(_ANTENNAS, lambda height: height / 1500),
}


def limit_entry(limit: str | float, height: float, full_tilt: Estimate | None) -> Document:
    named = LIMIT_SETS[limit] if isinstance(limit, str) else None
    allowed = named.allowed(height) if named else float(limit)
    error = full_tilt and normal_limit(0.05) * float(ellipse(full_tilt.covariance)[0])
    return {
        "name": limit if named else "own",
        "authority": named and named.authority,
        "allowed_mm": rounded(allowed / MM, 2),
        "share": full_tilt and rounded(float(np.linalg.norm(full_tilt.value)) / allowed, 5),
        "accurate_enough": None if error is None else error <= ERROR_SHARE * allowed,
    }


def checked_limit(word: str, height: float | None) -> str | float:
    """A named set, or an allowed tilt written in millimetres."""
    if height is None:
        raise InputError("a limit holds at the tower's full height. Give that with --height.")
    if word in LIMIT_SETS:
        if height > LIMIT_SETS[word].tallest:
            raise InputError(
                f"{word} gives no limit above {LIMIT_SETS[word].tallest:g} m. Give your own, in mm."
            )
        return word
    if not re.fullmatch(r"\d{1,6}(\.\d+)?", word) or not float(word):
        raise InputError(
            f'the limit "{word}" is neither millimetres nor a known set. {suggestion(word, LIMIT_SETS)}'
        )
    return float(word) * MM
