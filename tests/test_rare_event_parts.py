import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, make_rng
from scipy import special, stats

import jssamc
from jssamc.mixtures import subspace
from jssamc.mixtures.directions import separate
from jssamc.precision import in_float64
from jssamc.problems.rare_event import inputs, sensitivity

NORMALS = np.linspace(-8, 8, 41) + 0.013


def quantiles(distributions):
    size, transform = inputs.checked(None, distributions, None)
    return inputs.transformed(
        transform.within(np.float32), np.tile(NORMALS[:, None], size), len(NORMALS)
    ).T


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
            dist.TransformedDistribution(dist.HalfNormal(), dist.transforms.AffineTransform(5, 2)),
        ]
    )
    exact = (
        stats.gamma(2),
        stats.gamma(5),
        stats.uniform(1, 1),
        stats.poisson(4),
        stats.norm(2e5, 1e3),
        stats.norm(3e-4, 1e-5),
        stats.halfnorm(5, 2),
    )
    for row, distribution in zip(found, exact, strict=True):
        assert_quantiles(row, distribution)


def tail_of(distribution, threshold):
    """P(x >= threshold), as the compiled table has it."""
    transform = inputs.checked(None, [distribution], None)[1]
    normals = np.linspace(-9, 20, 290_001)
    values = in_float64(inputs.transformed, transform, normals[:, None])[:, 0]
    assert np.all(np.diff(values) >= 0)
    return stats.norm.sf(normals[np.argmax(values >= threshold)])


@pytest.mark.parametrize(
    ("distribution", "threshold", "exact"),
    [
        (stats.invgauss(0.2), 1.5, stats.invgauss(0.2).sf(1.5)),
        (stats.rv_discrete(values=([0, 10, 100_000], [0.9, 0.09995, 5e-5])), 11, 5e-5),
        (stats.rv_discrete(values=([0, 0.5], [0.9, 0.1]))(loc=2), 2.25, 0.1),
        (stats.geom(0.01), 2000, stats.geom(0.01).sf(1999)),
        (stats.nbinom(2, 0.02), 1200, stats.nbinom(2, 0.02).sf(1199)),
        (stats.zipf(2.5), 1e6, special.zeta(2.5, 1e6) / special.zeta(2.5)),
        (stats.randint(0, 10**9), 10**9 - 3, 3e-9),
        (stats.expon(), 120, np.exp(-120)),
        (stats.rv_histogram(([999, 0, 1], [0, 1, 50, 51]), density=False), 20, 1e-3),
    ],
)
def test_awkward_inputs_have_their_own_tails(distribution, threshold, exact):
    assert tail_of(distribution, threshold) == pytest.approx(exact, rel=0.01, abs=0)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="it came with SciPy 1.16")
def test_scipys_newer_distributions():
    assert tail_of(stats.Binomial(n=50, p=0.1), 20) == pytest.approx(
        stats.binom.sf(19, 50, 0.1), 0.01
    )
    assert tail_of(stats.Normal(mu=3), 9) == pytest.approx(stats.norm.sf(6), 0.01)


def test_numpyro_inputs_with_mass_beyond_the_floats_keep_it():
    dist = pytest.importorskip("numpyro.distributions")
    assert tail_of(dist.Gamma(0.01), 5) == pytest.approx(stats.gamma(0.01).sf(5), 0.01)
    assert tail_of(dist.Beta(1, 0.1), 0.999) == pytest.approx(1e-3**0.1, 0.01)
    assert tail_of(dist.Cauchy(1e9), 2e9) == pytest.approx(1e-9 / np.pi, 0.01)
    assert tail_of(dist.Bernoulli(1e-6), 1) == pytest.approx(1e-6, 0.01)


def test_an_input_that_contradicts_itself_is_refused():
    class Leaky(stats.rv_continuous):
        def _pdf(self, x):
            return 0.9 * stats.norm.pdf(x)

        def _cdf(self, x):
            return stats.norm.cdf(x)

        def _ppf(self, q):
            return 1.1 * stats.norm.ppf(q)

    with pytest.raises(ValueError, match="disagree with each other"):
        inputs.checked(1, Leaky()(), None)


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
@pytest.mark.long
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


@pytest.mark.parametrize(
    "law",
    [
        stats.loguniform(1e-6, 1e6),
        stats.gamma(0.001, scale=1000),
        stats.invgamma(0.01, scale=0.01),
        stats.halfcauchy(),
    ],
    ids=lambda law: law.dist.name,
)
def test_a_vague_inputs_density_is_right_at_every_scale(law, x64):
    table = inputs.checked(1, law, None)[1]
    normals = stats.norm.ppf(law.cdf(np.geomspace(0.1, 100, 1000)))
    values, slopes = jax.vmap(jax.value_and_grad(lambda x: table(x[None])[0]))(normals)
    logs = stats.norm.logpdf(normals) - np.log(slopes)
    np.testing.assert_allclose(logs, law.logpdf(values), atol=0.015)


@pytest.mark.parametrize(
    "law",
    [stats.expon(), stats.uniform(), stats.halfnorm(), stats.truncexpon(3)],
    ids=["exponential", "band", "half normal", "cut short"],
)
def test_the_density_at_the_boundary_has_little_bias_for_any_depths(law):
    depths = law.ppf((np.arange(2000) + 0.5) / 2000)
    terms = sensitivity.terms(depths, np.ones(2000), ()).threshold
    assert abs(terms.mean() + law.pdf(0)) < 2 * terms.std() / np.sqrt(2000)


def test_one_law_is_repeated_for_each_row_of_a_correlation():
    assert inputs.checked(None, stats.expon(), np.eye(3))[0] == 3
