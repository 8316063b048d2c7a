"""Expectations, reweighting and gradients, on a Gaussian of standard deviation sigma."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_close, cells, run
from scipy import stats

import jssamc

SIZE, EDGES, STEPS = 3, np.linspace(2, 40, 12), 100_000
START, WALK = jnp.zeros(SIZE), jssamc.random_walk(1.2)


def squares(x, sigma):
    return jnp.sum(x**2)


def logdensity(x, sigma):
    return -squares(x, sigma) / (2 * sigma**2)


def moments(x, sigma):
    return {"squares": squares(x, sigma), "mean": x}


def exact_log_probs(sigma):
    return np.log(-np.diff([1, *stats.chi2(SIZE).sf(EDGES / sigma**2), 0]))


SAMPLER = jssamc.adaptive(logdensity, jssamc.by_statistic(squares, EDGES), WALK)
BY_ENERGY = jssamc.msamc(logdensity, jssamc.by_energy(EDGES / 2), WALK, t0=100)
SLOPES = (exact_log_probs(1.0001) - exact_log_probs(0.9999)) / 0.0002


def at(sigma, sampler=SAMPLER, start=START):
    return run(
        sampler, start, STEPS, params=jnp.asarray(sigma, "float32"), observe=moments, trace=50
    )


@pytest.fixture(scope="module")
def result():
    return at(1.0)


def test_expectations_from_the_draws_and_from_the_whole_run(result):
    stored, stored_error = result.expectation(moments), result.expectation_stderr(moments)
    for name, exact in [("squares", SIZE), ("mean", 0)]:
        assert_close(stored[name], stored_error[name], exact, 0.04)
        assert_close(result.observed[name], result.observed_stderr[name], exact, 0.015)
    sizes = result.draws.effective_sample_size(moments)["mean"]
    assert np.all((sizes > 1000) & (sizes < 40_000))
    assert 3000 < result.draws.effective_sample_size() < 8000


def test_an_expectation_far_in_the_tail(result):
    def beyond(x, sigma):
        return (squares(x, sigma) > 35) / stats.chi2(SIZE).sf(35)

    assert_close(result.expectation(beyond), result.expectation_stderr(beyond), 1, 0.15)


def test_resampled_draws_follow_the_target(result):
    draws = result.draws.resample(KEY, 500)
    assert stats.kstest(np.sum(np.square(draws), 1), stats.chi2(SIZE).cdf).pvalue > 1e-3
    assert result.draws.resample(KEY, 7, by_chain=True).shape == (8, 7, SIZE)


def test_reweighting_to_another_temperature(result):
    hot = result.draws.reweight(1.5)
    assert_close(hot.expectation(squares), hot.expectation_stderr(squares), SIZE * 1.5**2, 0.1)
    assert_close(hot.log_z_ratio, hot.log_z_ratio_stderr, SIZE * np.log(1.5), 0.02)
    assert result.draws.reweight(5.0).effective_sample_size() < hot.effective_sample_size() / 2


def test_traces_are_evenly_thinned(result):
    assert result.trace.position.shape == (8, 50, SIZE)
    assert len(np.unique(np.diff(result.trace.step))) <= 2
    assert result.trace.step[-1] > 0.95 * STEPS
    radii = np.sum(np.square(result.trace.position), -1)
    np.testing.assert_array_equal(result.trace.region, np.searchsorted(EDGES, radii, "right"))


def outputs(sigma):
    result = at(sigma)
    mean = result.expectation(squares), result.observed["squares"]
    return jnp.concatenate([result.log_probs, result.probs[:1], jnp.stack([result.log_z, *mean])])


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_gradients_of_every_output(derivative):
    first = SLOPES[0] * cells(stats.chi2(SIZE).cdf(EDGES))[0]
    exact = [*SLOPES, first, SIZE, 2 * SIZE, 2 * SIZE]
    np.testing.assert_allclose(derivative(outputs)(1.0), exact, rtol=0.03, atol=0.05)


@pytest.mark.long
def test_second_derivative():
    np.testing.assert_allclose(jax.hessian(lambda s: at(s).log_z)(1.0), -SIZE, rtol=0.1)


@pytest.mark.long
def test_jit_of_grad_through_a_stack_of_results():
    sigmas = jnp.array([1.0, 1.25])

    def total(sigmas):
        stack = jax.vmap(at)(sigmas)
        return stack.log_z.sum() + stack.expectation(squares).sum()

    slopes = jax.jit(jax.grad(total))(sigmas)
    np.testing.assert_allclose(slopes, SIZE / sigmas + 2 * SIZE * sigmas, rtol=0.05)


def test_regions_that_move_refuse_only_their_own_gradient():
    np.testing.assert_allclose(jax.grad(lambda s: at(s, BY_ENERGY).log_z)(1.0), SIZE, rtol=0.06)
    for output in ("log_probs", "probs", "chain_log_probs"):
        with pytest.raises(ValueError, match=r"regions move.*by_statistic"):
            jax.grad(lambda s, output=output: getattr(at(s, BY_ENERGY), output).ravel()[-1])(1.0)


def traced_gradient(make_sampler, params=None):
    def tail(value):
        given = None if params is None else params(value)
        return run(make_sampler(value), START, 100, params=given).log_probs[-1]

    return jax.eval_shape(jax.grad(tail), 1.0)


def test_an_index_or_edges_that_depend_on_the_parameter_are_refused():
    def by_threshold(_):
        partition = jssamc.by_index(lambda x, p: x[0] > p["threshold"], 2)
        return jssamc.mcmc(lambda x, p: logdensity(x, p["sigma"]), partition, WALK)

    def by_edges(scale):
        return jssamc.mcmc(logdensity, jssamc.by_statistic(squares, EDGES * scale), WALK)

    assert traced_gradient(by_threshold, lambda v: {"sigma": v, "threshold": 1.0}).shape == ()
    with pytest.raises(ValueError, match="regions move"):
        traced_gradient(by_threshold, lambda v: {"sigma": 1.0, "threshold": v})
    with pytest.raises(ValueError, match="regions move"):
        traced_gradient(by_edges, lambda _: 1.0)


def test_a_differentiated_value_in_a_closure_is_refused():
    def closing_over(sigma):
        return jssamc.mcmc(
            lambda x: logdensity(x, sigma), jssamc.by_statistic(jnp.sum, EDGES), WALK
        )

    with pytest.raises(ValueError, match=r"closes over.*params="):
        traced_gradient(closing_over)


def test_new_params_keep_the_weights_and_drop_the_counts(result):
    warm = at(1.1, start=result.state)
    assert warm.num_steps == STEPS
    assert_close(warm.log_probs, warm.log_probs_stderr, exact_log_probs(1.1), 0.05)
    assert_close(warm.observed["squares"], warm.observed_stderr["squares"], SIZE * 1.21, 0.02)
    np.testing.assert_allclose(jax.grad(lambda s: at(s, start=warm).log_z)(1.2), 2.5, rtol=0.03)


@pytest.mark.long
def test_a_short_run_from_a_kink_with_numpy_params_under_strict_promotion():
    def cone(x, params):
        return -jnp.linalg.norm(x) * params["table"][(x[0] > 0).astype(int)] / params["scale"]

    sampler = jssamc.mcmc(
        cone, jssamc.by_statistic(lambda x, _: x[0], [0.0]), jssamc.random_walk(3.0)
    )

    def short(scale):
        return run(sampler, jnp.zeros(2), 10_000, params={"scale": scale, "table": np.ones(2)})

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        np.testing.assert_allclose(short(1.0).expectation(cone), -2, rtol=0.05)
        np.testing.assert_allclose(jax.grad(lambda scale: short(scale).log_z)(1.0), 2, rtol=0.05)
