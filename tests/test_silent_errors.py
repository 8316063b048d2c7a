"""Ordinary models on which floats, a collapsed fit or a NaN could pass for an answer."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_close, fires, make_rng, run
from jax.scipy import special, stats
from scipy.special import gammaln

import jssamc
from jssamc.problems import evidence


def codes(answer):
    return [warning.code for warning in answer.warnings]


def test_a_log_density_too_large_for_its_floats_fails_the_verdict():
    sampler = jssamc.mcmc(
        lambda x, offset: -(x**2) / 2 - offset,
        jssamc.by_statistic(lambda x, offset: x, [0.0]),
        jssamc.random_walk(2.0),
    )
    assert run(sampler, 0.0, 20_000, params=1e3).converged
    fires(run(sampler, 0.0, 20_000, params=1e7), "rounding")


@pytest.mark.long
def test_a_vague_gamma_prior_on_the_log_of_a_precision():
    y, a = np.array([0.3, -1.2, 0.8, 1.9, -0.4, 0.1, -0.7, 1.1]), 0.01
    exact = a * np.log(a) - gammaln(a) + gammaln(a + 4) - (a + 4) * np.log(a + y @ y / 2)
    found = evidence.fit(
        KEY, lambda s: a * (s - jnp.exp(s)), lambda s: 4 * s - jnp.exp(s) * (y @ y) / 2, 0.0
    )
    assert found.converged
    assert_close(found.log_z, found.stderr, exact, 0.05, 16)


@pytest.mark.long
def test_counts_near_a_million_fail_the_verdict_in_float32():
    counts = make_rng(0).poisson(1e6, 20)
    found = evidence.fit(
        KEY, lambda x: -(x**2) / 2, lambda x: stats.poisson.logpmf(counts, 1e6 + 1e3 * x).sum(), 0.0
    )
    assert not found.converged and "rounding" in codes(found)


@pytest.mark.long
def test_a_posterior_beyond_the_end_of_the_unit_cube_fails_the_verdict():
    def log_likelihood(x, y):
        return stats.norm.logpdf(y, x[0], 0.5)

    near, far = (
        evidence.from_transform(KEY, special.ndtri, log_likelihood, 1, params=y) for y in (3.0, 7.0)
    )
    assert near.converged and not far.converged and "cut_off" in codes(far)
    assert_close(near.log_z, near.stderr, stats.norm.logpdf(3, 0, 1.25**0.5), 0.02, 16)


@pytest.mark.long
def test_a_numpy_likelihood_stays_inside_the_prior_and_its_nan_is_reported():
    def log_likelihood(sigma):
        return math.log(sigma) if sigma < 2 else math.nan

    found = evidence.fit(
        KEY, lambda x: jnp.where(x > 0, -x, -jnp.inf), log_likelihood, 1.0, max_evaluations=1e5
    )
    assert "nan_proposals" in codes(found)
    assert_close(found.log_z, found.stderr, np.log(1 - 3 * np.exp(-2)), 0.05, 16)
