"""Gradients are right or absent: a step that moves with params is noticed, and a kink is not."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_close, make_rng, run
from scipy import stats

import jssamc
from jssamc.estimates.integrands import Integrand
from jssamc.estimates.steps import leibniz_term
from jssamc.problems import evidence


def lennard_jones(r, sigma):
    return 4 * ((sigma / r) ** 12 - (sigma / r) ** 6)


def huber(x, c):
    return jnp.where(abs(x) < c, x**2 / 2, c * (abs(x) - c / 2))


STEPS = {
    "a cut-off": lambda x, c: jnp.where(x < c, -(x**2) / 2, -jnp.inf),
    "a square well": lambda x, c: jnp.where(abs(x) < c, 1.0, 0.0),
    "a cut potential": lambda r, c: -jnp.where(r < 2 * c, lennard_jones(r, c), 0),
    "a floor": lambda x, c: -jnp.floor(x / c),
    "a uniform density": lambda x, c: jax.scipy.stats.uniform.logpdf(x, 0, 2 * c),
    "the end of a generalised Pareto": lambda x, c: 0.1 * jnp.log1p(-x / (2 * c)),
    "a shifted exponential, as a Weibull": lambda x, c: 0 * jnp.log(x - c) - (x - c),
    "a pole": lambda x, c: jnp.arctan(1 / (x - c)),
}
KINKS = {
    "abs": lambda x, c: -abs(x - c),
    "maximum": lambda x, c: -jnp.maximum(x, c),
    "huber": lambda x, c: -huber(x, c),
    "a shifted potential": lambda r, c: (
        -jnp.where(r < 2 * c, lennard_jones(r, c) - lennard_jones(2 * c, c), 0)
    ),
    "a step that stays put": lambda x, c: jnp.where(x < 1.5, -c * x, -jnp.inf),
    "a gamma density": lambda x, c: jax.scipy.stats.gamma.logpdf(x, 2.0, scale=c),
    "an edge that the density vanishes at": lambda x, c: 3 * jnp.log(x - c) - x,
    "Student's t": lambda x, c: -jnp.log1p((x - c) ** 2),
}


@pytest.mark.parametrize("name", STEPS | KINKS)
def test_a_moving_step_is_told_from_a_kink(name):
    fn, x = (STEPS | KINKS)[name], make_rng(0).uniform(0.9, 3, (4, 100)).astype(np.float32)
    stored = np.isfinite(fn(x, 1.1))
    slope = jax.jit(jax.grad(lambda c: leibniz_term(Integrand((fn,)), x, stored, c)))(1.1)
    assert np.isnan(slope) if name in STEPS else slope == 0


WALLS = {
    "log_sigmoid": lambda u: jax.nn.log_sigmoid(u),
    "tanh": lambda u: jnp.tanh(u) / 10,
    "a ramp": lambda u: jnp.clip(u, -1, 1),
    "an exponential": lambda u: -jnp.exp(jnp.minimum(-u, 30)),
}


@pytest.mark.parametrize("name", WALLS)
def test_a_smooth_wall_has_a_derivative_only_if_draws_lie_in_it(name):
    @jax.jit
    def slope(c, width, x, stored):
        integrand = Integrand((lambda y, p: WALLS[name]((p - y) / width) - (y - p) ** 2 / 2,))
        return jax.grad(lambda c: leibniz_term(integrand, x, stored, c))(c)

    noise = make_rng(0).normal(size=(4, 1000)).astype(np.float32)
    for c, width in itertools.product((0.0, 300.0), (1e-9, 1e-4, 0.03, 1.0)):
        stored = np.asarray(WALLS[name](-noise / width)) > -5
        found = slope(c, width, c + noise, stored)
        assert np.isnan(found) if width < 1e-3 else found == 0, (c, width)


def test_a_thin_wall_shows_beside_a_term_that_is_vast_at_a_few_draws():
    x = make_rng(0).uniform(-4, 6, (4, 1000)).astype(np.float32)
    integrand = Integrand(fn=lambda y, c: jnp.exp(y) + jax.nn.sigmoid((y - c) / 1e-5))
    assert np.isnan(jax.jit(jax.grad(lambda c: leibniz_term(integrand, x, x < 7, c)))(0.3))


def sampled(fn, c):
    sampler = jssamc.mcmc(fn, jssamc.by_statistic(sign, [0.0]), jssamc.random_walk(2.0))
    return run(sampler, 0.0, 20_000, params=c)


def sign(x, c):
    return x


def test_a_run_refuses_the_derivative_across_a_cut_off_and_that_of_the_whole_result():
    with pytest.raises(ValueError, match="step, or an edge of its support, that moves"):
        jax.grad(lambda c: sampled(STEPS["a cut-off"], c).log_z)(0.5)
    tangent = jax.jvp(lambda c: sampled(STEPS["a cut-off"], c), (0.5,), (1.0,))[1]
    for name in ("log_probs", "probs", "chain_log_probs", "log_z"):
        with pytest.raises(TypeError, match="inside the function that is differentiated"):
            getattr(tangent, name)


def test_a_gradient_through_a_kink_is_right_and_has_an_error_bar():
    result = sampled(KINKS["abs"], 0.5)
    slope, error = result.gradient(lambda r: r.log_probs[0])  # of log(exp(-c) / 2)
    assert_close(slope, error, -1, 0.05)
    assert error > 1e-3
    with pytest.raises(ValueError, match="the function that is averaged has a step"):
        jax.grad(lambda c: sampled(KINKS["abs"], c).expectation(lambda x, c: x > c))(0.5)


@pytest.mark.long
def test_a_cut_off_that_is_smoothed_too_little_is_refused_and_a_wider_one_is_right():
    def walled(width, c):
        return sampled(lambda x, c: jax.nn.log_sigmoid((c - x) / width) - x**2 / 2, c)

    with pytest.raises(ValueError, match="Widen it"):
        jax.grad(lambda c: walled(1e-5, c).log_z)(0.5)
    slope, error = walled(0.02, 0.5).gradient(lambda r: r.log_z)
    assert_close(slope, error, stats.norm.pdf(0.5) / stats.norm.cdf(0.5), 0.1)


def test_reweighting_to_a_wider_support_is_refused():
    def apart(x, gap):
        return jnp.where(abs(x[0] - x[1]) > gap, -x @ x / 2, -jnp.inf)

    sampler = jssamc.mcmc(apart, jssamc.by_energy([1.0]), jssamc.random_walk(1.5))
    draws = jssamc.run_chains(
        KEY, sampler, jnp.array([-1.0, 1]), num_steps=20_000, params=0.5
    ).draws
    narrower, exact = draws.reweight(0.8), np.diff(stats.norm.logsf(np.array([0.5, 0.8]) / 2**0.5))
    assert_close(narrower.log_z_ratio, narrower.log_z_ratio_stderr, exact, 0.01, 20)
    with pytest.raises(ValueError, match="widest support"):
        draws.reweight(0.45)
    assert np.isnan(jax.jit(lambda gap: draws.reweight(gap).log_z_ratio)(0.45))


@pytest.mark.long
def test_the_gradient_of_an_evidence_with_a_little_mass_at_a_wall_that_stays_put():
    def log_prior(x, background):
        return jnp.where(x > 0, -((x / 5) ** 2) / 2, -jnp.inf)

    def log_likelihood(x, background):
        return -2 * (3 - x - background) ** 2

    def exact(background):
        gap = 3 - background
        return -(gap**2) / 50.5 + stats.norm.logcdf(4 * gap / 4.04**0.5)

    plan = evidence.fit(KEY, log_prior, log_likelihood, 1.0, params=2.0).plan
    slope, error = jssamc.run_plan(KEY, plan, num_steps=30_000, params=2.0).gradient("log_z")
    assert_close(slope, error, (exact(2.001) - exact(1.999)) / 0.002, 0.025, 16)


@pytest.mark.long
def test_a_plan_runs_again_under_a_prior_whose_bound_has_moved_inwards():
    def log_prior(x, top):
        return jnp.where((x > 0) & (x < top), 0.0, -jnp.inf)

    plan = evidence.fit(KEY, log_prior, lambda x, top: -((x - 4) ** 2) / 2, 1.0, params=5.0).plan
    again = jssamc.run_plan(KEY, plan, num_steps=30_000, params=4.0)
    exact = np.log((0.5 - stats.norm.sf(4)) * (2 * np.pi) ** 0.5 / 4)
    assert again.converged
    assert_close(again.log_z, again.stderr, exact, 0.02, 16)
