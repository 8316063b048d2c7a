"""`run` with no length: its plan, its verdict, its table, its draws and its corner plot."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_close, fires, make_rng
from jax.scipy.stats import norm

import jssamc
from jssamc import plots
from jssamc.estimates.parameters import tabulate
from jssamc.planning.posterior import is_hamiltonian
from jssamc.runtime.posterior_goal import with_parameters
from tests.data.long_run import same_bits

pytestmark = pytest.mark.slow

ROOT = np.array([[10, 0, 0], [0.0999, 0.004, 0], [1, 1, 1]])  # with a correlation of 0.999
MEAN, SD = np.array([300, -2, 50]), np.linalg.norm(ROOT, axis=1)
START = {"beta": np.zeros(2), "level": 0.0}


def normals(position, log_odds):
    """A second, 16 SDs from the first, has those odds."""
    z = np.linalg.inv(ROOT) @ (jnp.append(position["beta"], position["level"]) - MEAN)
    return jnp.logaddexp(-z @ z / 2, log_odds - jnp.sum((z - np.array([0, 0, 16])) ** 2) / 2)


def posterior(start=START, log_odds=-1e4, **options):
    return jssamc.run(KEY, jssamc.adaptive(normals), start, params=log_odds, **options)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return tmp_path_factory.mktemp("posterior") / "run.npz"


@pytest.fixture(scope="module")
def result(checkpoint):
    return posterior(checkpoint=checkpoint)


def test_a_far_and_correlated_normal_is_tabulated_under_its_names(result):
    table = result.parameters
    assert result.converged and is_hamiltonian(result.plan), result.summary()
    assert table.names == ("beta[0]", "beta[1]", "level") and table.least_ess > 1000
    assert_close((table.mean - MEAN) / SD, table.stderr / SD, 0, 0.03, chains=20)
    assert table.sd == pytest.approx(SD, rel=0.06)
    assert (np.stack([table.low, table.high]) - MEAN).T / SD[:, None] == pytest.approx(
        np.tile([-1.645, 1.645], (3, 1)), abs=0.15
    )
    assert result.summary().index("level") < result.summary().index("region")
    gradients = 20 * (1 + result.num_steps * int(result.plan.details.leapfrogs))
    assert result.num_evaluations == result.plan.num_evaluations + 3 * gradients


def test_it_is_saved_reopened_and_extended(result, checkpoint, tmp_path):
    jssamc.save(tmp_path / "result.npz", result)
    loaded, reopened = jssamc.load(tmp_path / "result.npz"), posterior(checkpoint=checkpoint)
    assert loaded.summary() == reopened.summary() == result.summary()
    went_on = posterior(loaded, num_steps=500)
    resumed = posterior(checkpoint=checkpoint, num_steps=result.num_steps + 500)
    assert went_on.converged and went_on.num_steps == result.num_steps + 500
    assert posterior(loaded).num_steps == 2 * result.num_steps
    assert same_bits(went_on.draws.position, resumed.draws.position)


def test_a_second_mode_is_found_and_weighed(tmp_path):
    jssamc.save(tmp_path / "result.npz", posterior(log_odds=-2.0))
    result = jssamc.load(tmp_path / "result.npz")
    assert result.converged and is_hamiltonian(result.plan), result.summary()
    table = result.parameters
    assert_close(table.mean[2], table.stderr[2], MEAN[2] + 16 / (1 + np.e**2), 0.2, chains=20)


def test_divergences_fail_the_verdict(result):
    move = replace(result.plan.details, step_size=30 * result.plan.details.step_size)
    reckless = replace(result, plan=replace(result.plan, details=move))
    fires(posterior(reckless, num_steps=100), "divergences")


def test_chains_that_differ_in_spread_or_seldom_move_fail_the_verdict(result):
    def judged(level):
        draws = replace(result.draws, position=result.draws.position | {"level": level})
        return with_parameters(replace(result, draws=draws), is_judged=True)

    noise = make_rng(0).normal(size=result.draws.region.shape)
    fires(judged(noise * np.resize([1, 2], (20, 1))), "rhat")
    fires(judged(np.repeat(noise[:, ::50], 50, 1)), "missing_ess")


def test_the_table_agrees_with_arviz(result):
    arviz = pytest.importorskip("arviz")
    walk = make_rng(1).normal(size=(20, 1100)).cumsum(1)
    values = np.exp((walk[:, 100:] - walk[:, 90:-10]) / 3)
    equal = replace(result.draws, region=0 * result.draws.region).within(0)
    table = tabulate(equal.relabelled(values))
    values = values[:, result.draws.stored[0]]
    assert table.ess[0] == pytest.approx(float(arviz.ess(values)), rel=0.02)
    assert table.rhat[0] == pytest.approx(float(arviz.rhat(values)), abs=1e-4)


def test_weighted_draws_and_the_corner_plot(result):
    values, weights = result.draws.weighted(lambda x, _: x["level"] > MEAN[2] + SD[2])
    assert weights.sum() == pytest.approx(1) and weights @ values == pytest.approx(0.159, abs=0.03)
    figure = plots.corner(result, ["level", "beta"])
    assert [ax.get_xlabel() for ax in figure.axes[3:]] == ["level", "beta[0]", "beta[1]"]
    assert figure.axes[0].get_xlim() == pytest.approx(
        MEAN[2] + np.array([-3.4, 3.4]) * SD[2], abs=1.5
    )
    with pytest.raises(ValueError, match="among beta, level"):
        plots.corner(result, ["sigma"])


@pytest.mark.long
def test_a_support_with_walls_is_left_to_the_flat_histogram():
    sampler = jssamc.adaptive(lambda x: jnp.where(x.min() > 0, -x.sum(), -jnp.inf))
    result = jssamc.run(KEY, sampler, np.ones(2))
    assert result.converged and not is_hamiltonian(result.plan), result.summary()
    assert_close(result.parameters.mean, result.parameters.stderr, 1, 0.03, chains=20)


@pytest.mark.long
def test_given_a_length_a_far_and_narrow_ridge_is_reached():
    turned = np.linalg.qr(make_rng(2).normal(size=(14, 14)))[0] * np.geomspace(1, 1000, 14)
    sampler = jssamc.adaptive(lambda x: -jnp.sum(((x - 30) @ turned) ** 2) / 2)
    table = jssamc.run(KEY, sampler, np.zeros(14), num_steps=30_000).parameters
    assert_close(table.mean, table.stderr, 30, 0.05, chains=20)


def neal(x):
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


@pytest.mark.long
def test_one_funnel_is_undone_and_two_fail_the_verdict():
    one = jssamc.run(KEY, jssamc.adaptive(neal), np.ones(30))
    assert one.converged and one.parameters.sd[0] == pytest.approx(3, rel=0.06), one.summary()
    two = jssamc.adaptive(lambda x: jax.vmap(neal)(x).sum())
    with pytest.warns(RuntimeWarning, match="has not converged"):
        assert not jssamc.run(KEY, two, np.ones((2, 6))).converged


@pytest.mark.long
def test_a_numpyro_model_is_tabulated_on_its_own_scale():
    numpyro = pytest.importorskip("numpyro")

    def model():
        rate = numpyro.sample("rate", numpyro.distributions.Gamma(2.0, 1.0))
        numpyro.sample("count", numpyro.distributions.Poisson(rate), obs=7)

    target = jssamc.interop.numpyro_target(KEY, model)
    table = jssamc.run(KEY, jssamc.adaptive(target.logdensity_fn), target.start).parameters
    assert table.names == ("rate",)
    assert_close(table.mean, table.stderr, 4.5, 0.05, chains=20)


@pytest.mark.long
def test_a_heavy_tail_is_left_to_the_flat_histogram():
    result = jssamc.run(KEY, jssamc.adaptive(lambda x: -jnp.log1p(x**2)), 0.0)
    assert result.converged and not is_hamiltonian(result.plan)

    def is_far(x):
        return jnp.abs(x) > 100

    exact = 2 * np.arctan(1 / 100) / np.pi
    assert_close(result.expectation(is_far), result.expectation_stderr(is_far), exact, 5e-4, 20)


@pytest.mark.long
def test_an_angle_whose_mode_is_half_a_turn_from_the_start():
    result = jssamc.run(KEY, jssamc.adaptive(lambda x: 20 * jnp.cos(x - 3.0)), 0.0)
    table = result.parameters
    assert result.converged
    assert_close(np.sin(table.mean - 3), table.stderr, 0, 0.01, 20)
