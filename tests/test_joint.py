"""Joint partitions, and regions reordered for smoothing."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, make_rng
from scipy import integrate, stats

import jssamc

pytestmark = pytest.mark.slow

RHO = 0.6
ROW_EDGES, COLUMN_EDGES = np.linspace(-2, 2, 9), np.linspace(-1.5, 2.5, 9)


def correlated(x):
    return -(x[0] ** 2 - 2 * RHO * x[0] * x[1] + x[1] ** 2) / (2 * (1 - RHO**2))


def first(x):
    return x[0]


def second(x):
    return x[1]


def table(row_edges, column_edges):
    rows, columns = jssamc.by_statistic(first, row_edges), jssamc.by_statistic(second, column_edges)
    return jssamc.joint(rows, columns)


def exact_cells():
    def strip(x):
        below = stats.norm.cdf(COLUMN_EDGES, RHO * x, np.sqrt(1 - RHO**2))
        return stats.norm.pdf(x) * np.diff(below, prepend=0, append=1)

    strips = itertools.pairwise([-9, *ROW_EDGES, 9])
    return np.array([integrate.quad_vec(strip, a, b, epsabs=1e-14)[0] for a, b in strips])


def test_a_smoothed_ten_by_ten_table_matches_its_exact_cells():
    cells = table(ROW_EDGES, COLUMN_EDGES)
    sampler = jssamc.ssamc(correlated, cells, jssamc.random_walk(1.0), t0=400)
    result = jssamc.run_chains(KEY, sampler, jnp.zeros(2), num_chains=24, num_steps=10**6)

    def errors(exact):
        return (result.log_probs - np.log(exact).ravel()) / result.log_probs_stderr

    assert cells.shape == (10, 10)
    assert np.all(result.smoothed_blocks > 1000)
    assert result.converged, result.warnings
    assert np.abs(errors(exact_cells())).max() < 4.5
    assert 0.7 < np.sqrt(np.mean(errors(exact_cells()) ** 2)) < 1.4
    assert np.abs(errors(exact_cells().T)).max() > 50  # the cells go row by row


@pytest.mark.long
def test_a_table_of_100_000_cells_is_smoothed_around_the_cells_visited():
    edges = np.linspace(-40, 40, 399), np.linspace(-40, 40, 249)
    sampler = jssamc.ssamc(
        correlated,
        table(*edges),
        jssamc.random_walk(1.0),
        t0=1000,
        smoother=jssamc.local_polynomial(),
        bandwidth=jssamc.power_bandwidth(0.4, 0.5),
    )
    result = jssamc.run_chains(KEY, sampler, jnp.zeros(2), num_chains=1, num_steps=400)
    frequencies = np.asarray(result.visits[0]).reshape(400, 250) / 20
    # The gain is still 1 and this smoother is linear, so theta is the smoothed sum of the blocks.
    widths = [0.4 * (len(e) + 1) / (len(e) * (e[1] - e[0])) for e in edges]
    expected = jssamc.local_polynomial()(frequencies, np.array(widths)).ravel()
    theta = result.log_weights[0]
    np.testing.assert_allclose(theta - theta[0], expected, atol=1e-5)
    assert np.count_nonzero(expected) > 2 * np.count_nonzero(frequencies)


def test_a_table_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="at most 1,000,000 regions, but this has 1,001 x 1,001"):
        table(np.arange(1000), np.arange(1000))


def test_three_ways_are_refused():
    with pytest.raises(TypeError, match="more than two ways"):
        jssamc.joint(table(ROW_EDGES, COLUMN_EDGES), jssamc.by_energy([1.0]))


def test_a_smoother_for_rows_refuses_a_table_until_it_is_reordered():
    def sampler(partition):
        smoother = jssamc.local_likelihood()
        return jssamc.ssamc(correlated, partition, jssamc.random_walk(), t0=5, smoother=smoother)

    cells = table(ROW_EDGES, COLUMN_EDGES)
    with pytest.raises(ValueError, match=r"joint table.*reorder"):
        sampler(cells)
    assert sampler(jssamc.reorder(cells, np.arange(100.0))).partition.shape == (100,)


JAGGED = -0.5 * make_rng(0).permutation(16)
DESIRED = 2.0 + np.arange(16) % 3


def listed(i):
    return jnp.asarray(JAGGED)[i]


def own_index(i):
    return i


def any_index(noise, i):
    return (noise.uniform[0] * 16).astype(i.dtype), 0.0


def run_reordered(pilot, num_steps, t0):
    sampler = jssamc.ssamc(
        listed,
        jssamc.reorder(jssamc.by_index(own_index, 16), pilot),
        jssamc.metropolis(any_index, uniforms=1),
        t0=t0,
        desired=DESIRED,
    )
    return jssamc.run_chains(KEY, sampler, 0, num_chains=16, num_steps=num_steps)


def test_reordered_results_stay_in_the_users_order():
    pilot = run_reordered(np.arange(16.0), 5000, t0=60)
    result = run_reordered(pilot.log_probs, 200_000, t0=60)
    errors = (result.log_probs - jax.nn.log_softmax(JAGGED)) / result.log_probs_stderr
    assert np.abs(errors).max() < 4.5
    late = result.late_visits.sum(0)
    np.testing.assert_allclose(late / late.sum(), DESIRED / DESIRED.sum(), rtol=0.03)


def test_reordering_smooths_among_regions_of_like_probability():
    result = run_reordered(JAGGED, 20, t0=60)  # one block, at gain 1
    rank, smoothed = np.argsort(np.argsort(JAGGED)), 0
    for visits, theta in zip(np.asarray(result.visits), result.log_weights, strict=True):
        bandwidth = min(1, np.ptp(rank[visits > 0]) / (2 * (1 + np.log2(20))))  # (9)
        z = np.subtract.outer(rank, rank) / max(bandwidth, 1e-9)
        weights = np.exp(-(z**2) / 2) * (np.abs(z) < 3)
        expected = weights @ visits / 20 / weights.sum(1) - DESIRED / DESIRED.sum()
        np.testing.assert_allclose(theta, expected - expected.max(), atol=1e-5)
        smoothed += bandwidth > 1 / 3
    assert smoothed >= 4


def test_reorder_needs_a_value_for_each_region():
    with pytest.raises(ValueError, match=r"log_probs must have shape \(16,\)"):
        jssamc.reorder(jssamc.by_index(own_index, 16), np.zeros(15))
