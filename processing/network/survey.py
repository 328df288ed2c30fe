"""A survey as a file gives it: a network, and the conventions in which to report it."""

from dataclasses import dataclass, replace

import numpy as np

from ..units import PPM
from .model import DISTANCES, NONE, REFRACTION, SCALE, Kind, Network, Observations

_COMPASS = {"e": (1, 0, 0), "w": (-1, 0, 0), "n": (0, 1, 0), "s": (0, -1, 0)}
AXES = ("ne", "sw", "es", "wn", "en", "nw", "se", "ws")

# So wide that they only keep an unknown that nothing measures from being singular.
_WIDE_PRIORS = {SCALE: (Kind.SCALE_PRIOR, 10_000, PPM), REFRACTION: (Kind.REFRACTION_PRIOR, 1000, 1)}


def axes_matrix(axes: str) -> np.ndarray:
    """Turns east, north, height into the x, y, z of axes such as "ne"."""
    return np.array([_COMPASS[axes[0]], _COMPASS[axes[1]], (0, 0, 1)], float)


@dataclass(frozen=True)
class Survey:
    network: Network
    active: np.ndarray  # (nodes, 3) components that are fixed or to be adjusted
    written: tuple[str, ...]  # each observation's value as the file spells it
    unit: np.ndarray  # the signed size of the unit of each observation's residual
    description: str = ""
    axes: str = "en"
    clockwise: bool = True
    sigma0: float = 1.0
    aposteriori: bool = False  # whether the actual scatter scales the reported sigmas
    probability: float = 0.95
    tolerance: float = 1.0  # how far an observation may miss the approximate coordinates
    warnings: tuple[str, ...] = ()  # of what the file holds or asks for in vain

    def with_setup_unknown(self, component: int) -> "Survey":
        """The survey with `SCALE` or `REFRACTION` unknown at each set-up that could show it."""
        observations = self.network.observations
        shows = DISTANCES[observations.kind] if component == SCALE else observations.kind == Kind.ZENITH
        setups = np.unique(observations.setup[shows & (observations.setup != NONE)])
        kind, sigma, unit = _WIDE_PRIORS[component]
        priors = Observations.of(kind, 0, sigma * unit, setup=setups)
        free = self.network.free.copy()
        free[setups, component] = True
        joined = Observations.joined([observations, priors])
        return replace(
            self,
            network=replace(self.network, free=free, observations=joined),
            written=self.written + ("0",) * len(priors),
            unit=np.concatenate([self.unit, np.full(len(priors), unit)]),
        )
