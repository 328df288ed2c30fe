"""What must hold for any network, tried on seeded random ones."""

from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from plumbwatch.processing.estimate import turned_to
from plumbwatch.processing.network.quality import assess
from plumbwatch.processing.network.solver import solve
from support.networks import dense_solution, monitoring_network, tied_network

SEEDS = st.integers(0, 10**6)
NETWORKS = st.one_of(
    st.builds(monitoring_network, st.integers(1, 2), st.integers(24, 32), SEEDS),
    st.builds(tied_network, st.integers(9, 14), SEEDS),
)
few = settings(max_examples=20)


def points(solution):
    count = len(solution.network.point_names)
    return solution.values[:count], solution.covariance.blocks[:count]


def freed(network):
    free, datum = network.free.copy(), np.zeros(network.free.shape)
    free[: len(network.point_names)] = datum[: len(network.point_names)] = 1
    return replace(network, free=free, datum=datum)


@few
@given(NETWORKS)
def test_the_eliminated_solution_equals_a_dense_one(network):
    solution, (values, covariance, redundancy) = solve(network), dense_solution(network)
    assert solution.values == approx(values, abs=1e-8)
    assert np.abs(solution.covariance.joint(range(len(values))) - covariance).max() < 1e-6 * covariance.max()
    assert assess(solution).redundancy == approx(redundancy, abs=2e-6)


@few
@given(NETWORKS, st.floats(-3.1, 3.1), st.sampled_from([0, 1234.5, 6_000_000]), st.booleans())
def test_shifting_and_turning_the_frame_changes_nothing_even_at_6000_km(network, turn, far, is_free):
    network = freed(network) if is_free else network
    count, shift = len(network.point_names), np.array([far, -far / 2, far / 1000])
    rotation = turned_to(turn)[[1, 0, 2]]
    values = network.values.copy()
    values[:count] = values[:count] @ rotation.T + shift
    values[count:, 0] -= turn
    here, there = solve(network), solve(replace(network, values=values))

    assert (points(there)[0] - shift) @ rotation == approx(points(here)[0], abs=1e-7)
    assert rotation.T @ points(there)[1] @ rotation == approx(points(here)[1], abs=1e-11)
    assert there.chi_square == approx(here.chi_square, rel=1e-4)
    assert there.defect == 4 * is_free


@few
@given(NETWORKS, SEEDS)
def test_the_order_of_observations_changes_nothing(network, seed):
    order = np.random.default_rng(seed).permutation(len(network.observations))
    one, other = solve(network), solve(replace(network, observations=network.observations.take(order)))
    assert other.values == approx(one.values, abs=1e-9)
    assert other.residuals == approx(one.residuals[order], abs=1e-9)
    assert assess(other).redundancy == approx(assess(one).redundancy[order], abs=1e-7)


@few
@given(NETWORKS)
def test_redundancies_sum_to_the_freedom_and_a_free_datum_has_the_least_trace(network):
    free, count = freed(network), len(network.point_names)
    on_three = replace(free, datum=free.datum * ~network.free)
    wide, narrow = solve(free), solve(on_three)
    assert assess(wide).redundancy.sum() == approx(wide.degrees_of_freedom, abs=1e-3)
    assert narrow.chi_square == approx(wide.chi_square, abs=1e-5)
    traces = [np.einsum("nii->", one.covariance.blocks[:count]) for one in (wide, narrow)]
    assert traces[0] < traces[1]
