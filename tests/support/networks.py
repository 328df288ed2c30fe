"""Made-up networks of known truth, and a plain dense solution to hold ours against."""

import numpy as np

from plumbwatch.processing.network.model import Kind, Network, Observations
from plumbwatch.processing.units import CC, GON, MM

POLAR = [Kind.DIRECTION, Kind.ZENITH, Kind.SLOPE_DISTANCE]


def _observed(truth, station, target, stations, fixed, random):
    points = len(truth)
    east, north, up = (truth[target] - truth[station]).T
    orientations = random.uniform(0, 2 * np.pi, stations)
    level = np.hypot(east, north)
    exact = np.column_stack(
        [
            (np.arctan2(east, north) - orientations[station]) % (2 * np.pi),
            np.arctan2(level, up),
            np.hypot(level, up),
        ]
    )
    sigma = np.array([3 * CC, 3 * CC, 1 * MM])
    ends = {"station": station[:, None], "target": target[:, None], "setup": points + station[:, None]}
    observations = Observations.of(POLAR, exact + random.normal(size=exact.shape) * sigma, sigma, **ends)
    free = np.vstack([np.tile(~fixed[:, None], 3), np.tile([True, False, False], (stations, 1))])
    values = np.vstack(
        [truth + random.normal(0, 0.005, truth.shape) * ~fixed[:, None], np.outer(orientations, [1, 0, 0])]
    )
    return Network(
        tuple(f"S{n}" if n < stations else f"P{n}" for n in range(points)),
        values,
        free,
        0 * values,
        observations,
    )


def monitoring_network(stations, prisms, seed=1):
    """Stations along a line; each prism is seen from the nearest 1 to 3, and one in twenty is fixed."""
    random = np.random.default_rng(seed)
    pillars = np.column_stack(
        [80.0 * np.arange(stations), random.uniform(-5, 5, stations), random.uniform(0, 3, stations)]
    )
    sides = random.choice([-1, 1], prisms) * random.uniform(15, 70, prisms)
    targets = np.column_stack(
        [np.linspace(-40, 80 * stations - 40, prisms), sides, random.uniform(-5, 25, prisms)]
    )
    nearest = np.argsort(np.abs(targets[:, :1] - pillars[:, 0]), axis=1)[:, :3]
    prism, rank = np.nonzero(np.arange(nearest.shape[1]) < random.integers(1, 4, (prisms, 1)))
    order = np.argsort(nearest[prism, rank], kind="stable")
    fixed = np.r_[np.zeros(stations, bool), np.arange(prisms) % min(20, prisms // 4) == 0]
    return _observed(
        np.vstack([pillars, targets]),
        nearest[prism, rank][order],
        stations + prism[order],
        stations,
        fixed,
        random,
    )


def tied_network(points, seed=1):
    """Every point is a station, and sights its eight nearest."""
    random = np.random.default_rng(seed)
    side = int(np.ceil(np.sqrt(points)))
    truth = 100.0 * np.column_stack([*np.divmod(np.arange(points), side), np.zeros(points)]) + random.uniform(
        -25, 25, (points, 3)
    )
    nearest = np.argsort(np.linalg.norm(truth[:, None] - truth, axis=2), axis=1)[:, 1:9]
    fixed = np.isin(np.arange(points), [0, side - 1, points - 1])
    return _observed(
        truth, np.repeat(np.arange(points), nearest.shape[1]), nearest.ravel(), points, fixed, random
    )


def as_gama(network, *, with_starts=True):
    names, observations = network.point_names, network.observations
    lines = ['<gama-local><network axes-xy="en"><parameters sigma-apr="1" sigma-act="apriori"/>']
    lines.append('<points-observations direction-stdev="3" zenith-angle-stdev="3" distance-stdev="1">')
    for name, (x, y, z), is_free in zip(names, network.values, network.free[:, 0], strict=False):
        place = f'x="{x:.5f}" y="{y:.5f}" z="{z:.5f}"' * bool(with_starts or not is_free)
        lines.append(f'<point id="{name}" {place} {"adj" if is_free else "fix"}="xyz"/>')
    for station in np.unique(observations.station):
        rows = observations.station == station
        lines.append(f'<obs from="{names[station]}">')
        for kind, target, value in zip(
            observations.kind[rows], observations.target[rows], observations.value[rows], strict=True
        ):
            tag, unit = {Kind.DIRECTION: ("direction", GON), Kind.ZENITH: ("z-angle", GON)}.get(
                kind, ("s-distance", 1)
            )
            lines.append(f'<{tag} to="{names[target]}" val="{value / unit:.7f}"/>')
        lines.append("</obs>")
    return "\n".join([*lines, "</points-observations></network></gama-local>"])


def dense_solution(network):
    """Values, their full covariance and the redundancies, by the textbook. Polar sights only."""
    observations, values, free = network.observations, network.values.copy(), network.free.ravel()
    rows, kind = np.arange(len(observations)), np.searchsorted(POLAR, observations.kind)
    for _ in range(4):
        east, north, up = (values[observations.target] - values[observations.station]).T
        level, slope = np.hypot(east, north), np.sqrt(east**2 + north**2 + up**2)
        computed = np.choose(
            kind, [np.arctan2(east, north) - values[observations.setup, 0], np.arctan2(level, up), slope]
        )
        gradients = [
            [north, -east, 0 * up] / level**2,
            [east * up, north * up, -(level**2)] / (level * slope**2),
            [east, north, up] / slope,
        ]
        design = np.zeros((len(rows), len(values), 3))
        design[rows, observations.target] = np.choose(kind, gradients).T
        design[rows, observations.station] = -design[rows, observations.target]
        design[rows, observations.setup, 0] = -1.0 * (kind == 0)
        design = design.reshape(len(rows), -1)[:, free] / observations.sigma[:, None]
        misclosure = np.where(
            kind == 0,
            (observations.value - computed + np.pi) % (2 * np.pi) - np.pi,
            observations.value - computed,
        )
        cofactors = np.linalg.inv(design.T @ design)
        values[network.free] += cofactors @ (design.T @ (misclosure / observations.sigma))
    covariance = np.zeros((len(free), len(free)))
    covariance[np.ix_(free, free)] = cofactors
    return values, covariance, 1 - np.sum(design @ cofactors * design, axis=1)
