"""A simulated year of 100 prisms, hourly, with no weather sensor; beside it, the usual practice.

HOURS=900 gives a short one, and SEED=2 another year.
"""

import copy
import math
import os
import tempfile
import time
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from bench import THREE_MM_RULE, at_most, heading, hundred_prisms, result, whole_process

import numpy as np

from plumbwatch.daemon.alarms.built_in import step_epoch
from plumbwatch.daemon.alarms.lifecycle import Alarms
from plumbwatch.daemon.store import Store
from plumbwatch.daemon.store.record import Source
from plumbwatch.drivers.simulator.world import SECOND
from plumbwatch.processing.atmosphere import Weather
from plumbwatch.processing.epoch import solve_epoch
from plumbwatch.processing.estimate import Estimate
from plumbwatch.processing.memory import Memory
from plumbwatch.processing.pose import Pose
from plumbwatch.processing.rounds import Cycle
from support.sites import MM, START, Bench, command

HOURS = int(os.environ.get("HOURS", 8760))
SEED = int(os.environ.get("SEED", 1))
CREEP_FROM, CREEP_MM_PER_DAY = 0.3 * HOURS, np.array([0.05, -0.04, -0.03]) * 8760 / HOURS


def year_of_weather(folder: Path, seed: int = SEED) -> Bench:
    site = Bench(folder, points=hundred_prisms(), features=THREE_MM_RULE, noise=1, seed=seed)
    world, pillar = site.world, site.world.pillars["S1"]

    def sun(now: float) -> float:
        return math.sin(now / 86_400 * math.tau)

    def creep(now: float) -> np.ndarray:
        days = max((now - START.timestamp()) / 3600 - CREEP_FROM, 0) / 24
        return np.outer(np.arange(100) == 2, CREEP_MM_PER_DAY * days * MM)

    world.air = lambda now: Weather(10 + 10 * sun(now) + 11 * sun(now / 365), 1005 + 12 * sun(now / 6.3), 60)
    world.refraction = lambda now: 0.13 + 0.7 * sun(now + 20_000) + 0.3 * sun(now / 4.7)
    world.movement, world.blocked_share, world.blunder_share = creep, 0.03, 0.001
    pillar.turn = lambda now: (20 * sun(now) + 40 * sun(now / 365)) * SECOND
    pillar.shift = lambda now: np.array([0.4, 0.7, 0.2]) * sun(now) * MM
    return site


class UsualPractice:
    """Face means, a resection on all references as trusted, and a plain threshold."""

    def __init__(self, site: Bench) -> None:
        self._site, self._first = site.settings.site, []
        self._over = np.zeros(90, bool)
        self.over_limit = self.twice_running = 0

    def add(self, cycle: Cycle) -> None:
        readings = cycle.rounds[0].readings
        rows = np.array([self._site.index[one.point] for one in readings[: len(readings) // 2]])
        first, second = np.array([one[1:4] for one in readings]).reshape(2, -1, 3)
        second = second[::-1] * [1, -1, 1] + [-math.pi, math.tau, 0]
        sights = first + ((second - first + math.pi) % math.tau - math.pi) / 2
        pose = Pose(np.zeros(3), 0, Pose.droop_of(True, 0.13)).fitted(
            sights[rows < 10], self._site.given[rows[rows < 10]]
        )
        positions = np.full((100, 3), np.nan)
        positions[rows] = pose.positions(sights)
        if len(self._first) < 3:
            self._first.append(positions)
            return
        sizes = np.linalg.norm(positions - np.nanmean(self._first, axis=0), axis=1)[10:]
        over = np.where(np.isnan(sizes), self._over, sizes > 3 * MM)
        self.over_limit += int(np.sum(sizes > 3 * MM))
        self.twice_running += int(np.sum((sizes > 3 * MM) & self._over))
        self._over = over


def steps_alarmed(site: Bench, alarms: Alarms, random: np.random.Generator) -> list[bool]:
    """On a copy, every prism steps 5 mm. Each is judged at the second epoch that measures it."""
    twin, alarms = copy.copy(site), Alarms(alarms.by_key.values())
    twin.world, twin.interval = copy.copy(site.world), timedelta(minutes=5)
    steps = random.normal(size=(100, 3)) * (np.arange(100) >= 10)[:, None]
    twin.world.positions = site.world.positions + 5 * MM * steps / np.maximum(
        np.linalg.norm(steps, axis=1, keepdims=True), 1e-9
    )
    twin.world.random, seen, verdicts = random, dict.fromkeys(site.world.names[10:], 0), []
    for epoch in twin.epochs(4):
        step_epoch(alarms, site.settings, epoch)
        active = {alarm.subject for alarm in alarms.active() if alarm.cause == "object"}
        for name in (name for name in seen if epoch["points"][name]["status"] == "ok"):
            seen[name] += 1
            verdicts += [name in active] * (seen[name] == 2)
    return verdicts


def creep_bias_mm(site: Bench, before: Memory, cycle: Cycle, epoch: dict) -> float:
    """What the creep so far adds to the worst prism: the same cycle is solved again without it."""
    now, world = cycle.time.timestamp(), site.world
    crept = world.prism_sights("S1", now)[2]
    still = copy.copy(world)
    still.movement = lambda _: np.zeros(3)
    change = crept - still.prism_sights("S1", now)[2]
    (round_,) = cycle.rounds
    readings = tuple(
        one._replace(
            direction=one.direction - change[0],
            zenith=one.zenith - change[1] * (1 if one.zenith < math.pi else -1),
            distance=one.distance - change[2],
        )
        if one.point == "R3"
        else one
        for one in round_.readings
    )
    clean, _ = solve_epoch(
        site.settings.site, before, Cycle(cycle.time, (replace(round_, readings=readings),))
    )
    if clean["datum"]["stable"] != epoch["datum"]["stable"]:
        return 0.0
    pairs = (
        (one["position_m"], clean["points"][name]["position_m"])
        for name, one in epoch["points"].items()
        if name[0] == "P"
    )
    return max(math.dist(*pair) for pair in pairs if all(pair)) / MM


def main(folder: Path) -> None:
    heading(f"A simulated year ({HOURS} epochs)")
    site, alarms, random = year_of_weather(folder), Alarms(), np.random.default_rng(99)
    usual, store = UsualPractice(site), Store(site.settings.data_folder)
    inside, stepped, seconds = list[float](), list[bool](), list[float]()
    bias, named_at = 0.0, None
    with store.transaction():
        for hour in range(HOURS):
            cycle, before = site.cycle(), site.memory
            store.record.add(cycle, Source.LIVE)
            started = time.perf_counter()
            epoch = site.solve(cycle)
            step_epoch(alarms, site.settings, epoch)
            seconds.append(time.perf_counter() - started)
            usual.add(cycle)
            if points := [
                one for name, one in epoch["points"].items() if name[0] == "P" and one["displacement_mm"]
            ]:
                shifts = Estimate(
                    *(
                        np.array([one[key] for one in points])
                        for key in ("displacement_mm", "displacement_cov_mm2")
                    )
                )
                inside.append(float(np.mean(~shifts.significant(0.95))))
            if hour > CREEP_FROM and named_at is None:
                named_at = hour if "R3" in epoch["datum"]["confirmed"] else None
                bias = max(bias, creep_bias_mm(site, before, cycle, epoch))
            if hour % 40 == 39:
                stepped += steps_alarmed(site, alarms, random)
    store.database.close()

    raised = [event.alarm for event in alarms.events if event.change == "raised"]
    coverage, false = 100 * np.mean(inside), sum(alarm.cause == "object" for alarm in raised)
    result(
        "True displacement inside the 95 % region", f"{coverage:.1f} %", "93 to 97 %", 93 <= coverage <= 97
    )
    result(f"Movement alarms in {90 * HOURS:,} still point-epochs", str(false), "0", not false)
    result("  usual practice: over 3 mm, and twice running", f"{usual.over_limit:,}; {usual.twice_running:,}")
    result(
        f"5 mm steps alarmed by the confirming epoch, of {len(stepped):,}",
        f"{100 * np.mean(stepped):.2f} %",
        "99.9 %",
        np.mean(stepped) >= 0.999,
    )
    at_most("Worst bias before the creeping reference is named", bias if named_at else math.inf, 0.5, "mm")
    result(
        "  it had then crept",
        f"{np.linalg.norm(CREEP_MM_PER_DAY) * ((named_at or HOURS) - CREEP_FROM) / 24:.2f} mm",
    )
    wrongly = [
        alarm.subject
        for alarm in raised
        if alarm.rule == "reference_moved" and alarm.subject != "R3" and str(alarm.level) == "warning"
    ]
    result("Still references named as moved", str(len(wrongly)))
    result(
        "Other alarms",
        ", ".join(
            f"{rule} {sum(one.rule == rule for one in raised)}"
            for rule in sorted({one.rule for one in raised})
        ),
    )
    at_most("Rounds to finished epoch, with alarms (median)", 1000 * np.median(seconds), 15, "ms")
    result(
        "  first tenth of the year, and last",
        "{:.1f}; {:.1f} ms".format(*(1000 * np.median(one) for one in np.array_split(seconds, 10)[::9])),
    )
    took, peak = whole_process(command("reprocess", site.path))
    at_most("reprocess", took, 150 * HOURS / 8760, "s")
    at_most("reprocess, memory", peak, 300, "MiB")
    at_most("The store", store.database.path.stat().st_size / 1e6, 400 * HOURS / 8760, "MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
