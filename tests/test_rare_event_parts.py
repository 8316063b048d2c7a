import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, make_rng
from scipy import stats

import jssamc
from jssamc.mixtures import subspace
from jssamc.mixtures.directions import separate
from jssamc.problems.rare_event import inputs

NORMALS = np.linspace(-8, 8, 41) + 0.013


def quantiles(distributions):
    size, transform = inputs.checked(None, distributions, None)
    return inputs.transformed(transform, np.tile(NORMALS[:, None], size), len(NORMALS)).T


def assert_quantiles(found, distribution):
    exact = np.where(
        NORMALS < 0,
        distribution.ppf(stats.norm.cdf(NORMALS)),
        distribution.isf(stats.norm.sf(NORMALS)),
    )
    spread = distribution.std()
    np.testing.assert_allclose(
        (found - exact) / np.maximum(spread, abs(exact - distribution.mean())), 0, atol=2e-3
    )


def test_scipy_inputs_are_exact_far_into_both_tails():
    each = [stats.lognorm(0.5, scale=3), stats.gumbel_r(2), stats.t(5), stats.binom(30, 0.2)]
    found = quantiles([*each, stats.norm([1, 2], [3, 4])])
    for row, distribution in zip(found, [*each, stats.norm(1, 3), stats.norm(2, 4)], strict=True):
        assert_quantiles(row, distribution)


def test_numpyro_inputs_are_too():
    dist = pytest.importorskip("numpyro.distributions")
    found = quantiles(
        [
            dist.Gamma(jnp.array([2.0, 5]), 1),
            dist.Uniform(1, 2),
            dist.Poisson(4.0),
            dist.Normal(2e5, 1e3),
            dist.Normal(3e-4, 1e-5),
        ]
    )
    exact = (
        stats.gamma(2),
        stats.gamma(5),
        stats.uniform(1, 1),
        stats.poisson(4),
        stats.norm(2e5, 1e3),
        stats.norm(3e-4, 1e-5),
    )
    for row, distribution in zip(found, exact, strict=True):
        assert_quantiles(row, distribution)


def test_a_correlation_is_that_of_the_normal_numbers():
    wanted = np.array([[1, 0.6, 1], [0.6, 1, 0.6], [1, 0.6, 1]])
    _, transform = inputs.checked(None, None, wanted)
    images = inputs.transformed(transform, np.eye(3), 3)
    np.testing.assert_allclose(images.T @ images, wanted, atol=1e-6)


@pytest.mark.parametrize("rank", [0, 2, 5])
def test_a_fitted_density_is_that_of_its_draws(rank):
    rng = make_rng(rank)
    points = rng.normal(0, 1.2, (600, 5)) + np.outer(rng.choice([-1, 2], 600), np.eye(5)[0])
    directions = np.linalg.qr(rng.normal(size=(5, 5)))[0][:, :rank]
    mixture = subspace.padded(subspace.fit(rng, points, np.ones(600), directions, 3))
    x = mixture.draws(rng, 40_000)
    ratios = np.exp(-np.sum(x**2, 1) / 2 - mixture.logpdf(x))
    assert abs(ratios.mean() - 1) < 4.5 * stats.sem(ratios) < 0.05


def test_groups_are_parted_only_at_gaps():
    rng = make_rng(0)
    z, chains = rng.normal(size=(900, 6)), np.arange(900) % 16
    assert separate(rng, 5 * z / np.linalg.norm(z, axis=1, keepdims=True), chains).max() == 0
    z[np.arange(900), np.arange(900) % 3] = 5 + rng.exponential(0.2, 900)
    labels = separate(rng, z, chains)
    assert sorted(labels[:3]) == [0, 1, 2] and np.all(labels == np.tile(labels[:3], 300))


@pytest.mark.slow
def test_the_moves_are_right_for_a_target_that_is_not_standard_normal():
    points = np.outer(np.linspace(0, 6, 200), np.eye(40)[0]) + make_rng(0).normal(size=(200, 40))
    move = jssamc.mix(
        [jssamc.crank_nicolson(), jssamc.subspace_jumps(points, np.eye(40)[0])], [4, 1]
    )
    edges = np.arange(1.0, 7.0)
    sampler = jssamc.adaptive(
        lambda x: -(((x["a"] - 0.5) / 1.1) ** 2) / 2 - jnp.sum(x["b"] ** 2) / 2,
        jssamc.by_statistic(lambda x: x["a"], edges),
        move,
    )
    start = {"a": 0.0, "b": np.ones(39)}
    result = jssamc.run_chains(KEY, sampler, start, num_chains=16, num_steps=20_000)
    exact = -np.diff(stats.norm.sf([-np.inf, *edges, np.inf], 0.5, 1.1))
    assert result.converged and np.max(result.log_probs_stderr) < 0.08
    assert np.all(np.abs(result.probs - exact) < 4.5 * result.stderr)


def test_bad_settings_of_the_moves():
    with pytest.raises(ValueError, match="at most 1"):
        jssamc.crank_nicolson(1.5)
    with pytest.raises(ValueError, match="one length"):
        jssamc.subspace_jumps(np.ones((9, 3)), np.ones(4))
