"""Where a region or an event begins: ties with an edge, and how fast the boundary moves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_close, fires, run
from scipy import stats

import jssamc
from jssamc.problems import rare_event

NORMAL = stats.norm


@pytest.mark.parametrize("size", [25, 50, 100])
def test_a_share_that_equals_an_edge_is_in_the_region_above_it(size):
    partition = jssamc.by_statistic(jnp.mean, np.arange(1, size + 1) / size)
    rows = np.arange(size) < np.arange(size + 1)[:, None]
    regions = jax.jit(jax.vmap(lambda x: partition.locate(0.0, partition.measure(x))))(rows)
    np.testing.assert_array_equal(regions, np.arange(size + 1))


def test_a_large_whole_number_below_an_edge_stays_below_it():
    partition = jssamc.by_statistic(jnp.sum, 8e6 + np.arange(3.0))
    assert [partition.locate(0.0, jnp.float32(8e6 + k)) for k in (-1, 0, 1, 2)] == [0, 1, 2, 3]


@pytest.mark.parametrize("budget", [5000, pytest.param(100_000, marks=pytest.mark.long)])
def test_a_decimal_cost_that_equals_the_threshold_is_in_the_event(budget):
    options = {"size": 3, "inputs": stats.poisson(13 / 12), "max_evaluations": budget}
    event = rare_event.probability(KEY, lambda x: 0.7 * x.sum(), 0.7 * 13, **options)
    assert_close(event.log_p, event.stderr / event.p, stats.poisson(3.25).logsf(12), 0.2, 16)


def rescaled(x, params):
    margin = x.sum() / 2**0.5 - params["shift"]
    return jnp.where(params["saturates"], 2 * jax.nn.sigmoid(20 * margin), jnp.exp(4 * margin))


@pytest.mark.parametrize(("saturates", "shift"), [(True, 4.0), (False, 2.0)])
def test_the_gradient_is_the_same_for_any_rising_function_of_the_score(saturates, shift):
    params = {"shift": np.float32(shift), "saturates": saturates}
    options = {"size": 2, "params": params, "gradient": True, "max_evaluations": 100_000}
    event = rare_event.probability(KEY, rescaled, 1.0, **options)
    exact = -NORMAL.pdf(shift) / NORMAL.sf(shift)
    found, error = event.gradient.params["shift"], event.gradient_stderr.params["shift"]
    assert_close(found, error, exact, 0.15 * abs(exact), 16)


@pytest.mark.long
def test_a_small_step_that_params_move_withholds_the_gradient():
    def gate(x, c):
        return x[0] - 4 + jnp.where(x[1] > c, 0.5, 0.0)

    event = rare_event.probability(KEY, gate, 0.0, size=2, params=np.float32(2.5), gradient=True)
    with pytest.raises(ValueError, match="has steps"):
        _ = event.gradient


@pytest.mark.long
def test_the_gradient_of_a_score_that_peaks_inside_the_event():
    def band(x, width):
        return width**2 - (x[0] - 3) ** 2

    event = rare_event.probability(KEY, band, 0.0, size=2, params=np.float32(0.3), gradient=True)
    exact = (NORMAL.pdf(2.7) + NORMAL.pdf(3.3)) / (NORMAL.sf(2.7) - NORMAL.sf(3.3))
    assert_close(event.gradient.params, event.gradient_stderr.params, exact, 0.15 * exact, 16)
    again = jax.grad(lambda x: jssamc.run_plan(KEY, event.plan, num_steps=20_000, params=x).log_p)
    assert abs(again(np.float32(0.3)) / exact - 1) < 0.15


@pytest.mark.long
def test_the_exceedance_curve_holds_losses_that_are_capped_below_the_threshold():
    def loss(x):
        return jnp.maximum(x[0], jnp.minimum(20 * (x[1:3].max() - 4.8), 5.5))

    event = rare_event.probability(KEY, loss, 6.0, size=7)
    capped = 2 * NORMAL.sf(4.8 + event.levels / 20) * (event.levels <= 5.5)
    exact = NORMAL.sf(event.levels) + capped
    assert np.any(capped > 3 * NORMAL.sf(event.levels))
    assert np.all(abs(event.exceedance - exact) < 4.5 * event.exceedance_stderr)
    assert np.all((event.exceedance_stderr < 0.6 * exact)[event.levels <= 6])


def test_a_position_in_float16_that_is_too_coarse_fails_the_verdict():
    sampler = jssamc.mcmc(
        lambda x: -50 * jnp.sum((x.astype(float) - 100) ** 2),
        jssamc.by_energy([1.0]),
        jssamc.random_walk(0.2),
    )
    fires(run(sampler, np.full(2, 100, np.float16), 2000), "rounding")
