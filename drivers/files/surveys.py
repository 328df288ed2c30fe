"""A survey from a file of either kind: gama-local XML, or Leica GSI."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ...config.text import refuse_larger
from ...processing.errors import InputError
from ...processing.monitoring_network import CycleNetwork, Setup
from ...processing.network.model import ANGULAR
from ...processing.network.survey import Survey
from ...processing.reduction import reduce_round
from ...processing.site import Site
from ...processing.units import CC, GON, MM
from .gama import MOST_MIB, read_gama

GSI_SIGMAS = (5.0, 10.0, 1.0)  # of a mean: cc, cc and mm
_FIRST_STATION = (1000.0, 1000.0, 100.0)


def read_survey(
    path: Path | str, sigmas: Sequence[float] = GSI_SIGMAS, *, curvature: bool = False, planned: bool = False
) -> Survey:
    """`sigmas` and `curvature` are for GSI, which states neither."""
    refuse_larger(path := Path(path), MOST_MIB)
    with path.open("rb") as file:
        is_xml = b"<" in file.read(400)
    return read_gama(path, planned=planned) if is_xml else _read_gsi(path, sigmas, curvature)


def _read_gsi(path: Path, sigmas: Sequence[float], curvature: bool) -> Survey:
    """A free network on all its points, with the first station's circle reading zero to the north."""
    from .gsi import gsi_rounds, is_gsi

    if not is_gsi(path):
        raise InputError(f"{path}: neither gama-local XML nor Leica GSI. Check that it is the right file.")
    rounds = list(gsi_rounds(path, datetime.fromtimestamp(0, UTC), "STATION"))
    names = tuple(
        dict.fromkeys(
            name for one in rounds for name in (one.station, *(seen.point for seen in one.readings))
        )
    )
    site, setups = Site("", (), (), curvature=curvature), []
    left_out: list[str] = []
    for sights in (reduce_round(site, one, frozenset(names)) for one in rounds):
        left_out += (
            f"The sight from {sights.round.station} to {miss.point} is left out: {miss.reason}."
            for miss in sights.misses
        )
        if sights.targets:
            setups.append(Setup(sights.with_sigmas(np.array(sigmas) * [CC, CC, MM]), np.ones(3), np.zeros(2)))
    if not setups:
        raise InputError(f"{path}: no sight has both angles and a distance. Check that it is the right file.")
    cycle = CycleNetwork(names, tuple(setups))
    known = np.full((len(names), 3), np.nan)
    known[cycle.stations[0]] = _FIRST_STATION
    known[cycle.targets[0]] = _FIRST_STATION + setups[0].sights.offsets()
    observations = cycle.observations
    network = cycle.network(observations, cycle.start(known, np.ones(len(names), bool)))
    angular = ANGULAR[observations.kind]
    written = tuple(
        f"{value:.6f}"
        for value in np.where(angular, observations.value % (2 * np.pi) / GON, observations.value)
    )
    return Survey(
        network,
        network.free & (network.datum > 0),
        written,
        np.where(angular, CC, MM),
        path.name,
        "ne",
        aposteriori=True,
        warnings=tuple(left_out),
    )
