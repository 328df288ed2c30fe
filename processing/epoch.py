"""The one way from a cycle's rounds to an epoch. A pure function of its arguments."""

from dataclasses import replace

import numpy as np

from .deformation.distances import pair_entries
from .deformation.trend import Series
from .document import Document
from .entries import datum_entry, inclinometer_entries, point_entries, station_entries
from .findings import examine, failed
from .memory import Memory
from .rounds import Cycle
from .site import Site
from .tower.monitoring import tower_entry
from .units import DAY, iso_time

SCHEMA = 1


def solve_epoch(
    site: Site, memory: Memory, cycle: Cycle, failure: str | None = None
) -> tuple[Document, Memory]:
    """The epoch, without its alarms, and the memory for the next one.

    Given a `failure`, it computes nothing, and rejects every point for that reason.
    """
    memory = memory.for_site(site)
    memory = replace(memory, epoch=memory.epoch + 1)
    if cycle.clock_doubt:  # no velocity is taken across a step of the clock
        memory = replace(memory, series=Series.blank(len(memory.marks)), tower_days={})
    now_days = cycle.time.timestamp() / DAY
    findings = failure and failed(site, memory, cycle, failure)
    if not findings:
        findings, memory = examine(site, memory, cycle)
    points, series = point_entries(site, memory, findings, now_days)

    distances = {}
    if site.pairs:
        pairs = np.array([[site.index[pair.start], site.index[pair.end]] for pair in site.pairs])
        entries = pair_entries(findings.movement, pairs, site.confidence)
        distances = {pair.name: entry for pair, entry in zip(site.pairs, entries, strict=True)}
    towers, days = {}, {}
    for tower in site.towers:
        day = memory.tower_days.get(tower.name) or Series.blank(1)
        towers[tower.name], days[tower.name] = tower_entry(site, tower, findings.movement, day, now_days)
    inclinometers, zeros = inclinometer_entries(site, memory, cycle)

    epoch = {
        "schema": SCHEMA,
        "site": site.name,
        "epoch": memory.epoch,
        "time": iso_time(cycle.time),
        "clock_doubt": cycle.clock_doubt,
        "trend_share": round(min(float(np.ptp(series.edges)) * DAY / site.trend_window, 1.0), 3),
        "points": points,
        "stations": station_entries(site, memory, findings, cycle),
        "distances": distances,
        "towers": towers,
        "inclinometers": inclinometers,
        "datum": datum_entry(site, memory, findings),
    }
    return epoch, replace(memory, series=series, tower_days=days, inclinometers=zeros)
