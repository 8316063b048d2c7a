"""The one Gaussian mixture: its density, its draws and its fits, in NumPy and in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, make_rng
from scipy import stats

from jssamc.mixtures import em, lanes, selection, subspace
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.proposal import as_proposal

SIZE, COUNT = 3, 20_000
CONSTANT = SIZE / 2 * np.log(2 * np.pi)


def dense(rng):
    factors = rng.normal(size=(2, SIZE, SIZE))
    variances, weights = rng.uniform(0.5, 2, (2, 2, 2))
    covariances = factors @ factors.mT + np.eye(SIZE)
    return Mixture.dense(rng.normal(size=(2, SIZE)), covariances, variances, weights)


def in_subspace(rng):
    points = rng.normal(1, 1.3, (300, SIZE)).astype(np.float32)
    directions = np.linalg.qr(rng.normal(size=(SIZE, 2)))[0]
    return subspace.padded(subspace.fit(rng, points, np.ones(300), directions, 3))


KINDS = {
    "dense": lambda rng: as_proposal(dense(rng), 3),
    "low rank": lambda rng: as_proposal(dense(rng), 2, rank=1),
    "subspace": in_subspace,
}


def test_the_density_is_that_of_its_cells():
    rng = make_rng(0)
    mixture, x = dense(rng), rng.normal(size=(5, SIZE))
    cells = [
        weight
        * stats.multivariate_normal(mixture.means[k], variance * mixture.covariances[k]).pdf(x)
        for k in range(2)
        for weight, variance in zip(mixture.weights[k], mixture.variances[k], strict=True)
    ]
    np.testing.assert_allclose(mixture.logpdf(x) - CONSTANT, np.log(sum(cells)))
    np.testing.assert_allclose(mixture.logpdf(x[0]), mixture.logpdf(x)[0])


@pytest.mark.parametrize("kind", KINDS)
def test_draws_follow_the_density(kind):
    """Importance weights to the standard normal have mean 1, and give it a variance of 1."""
    rng = make_rng(1)
    mixture = KINDS[kind](rng)

    @jax.jit
    def drawn(mixture, *noise):
        x = jax.vmap(mixture.sample)(*noise)
        return x, jax.vmap(mixture.logpdf)(x)

    samples = [drawn(mixture, rng.random(COUNT), rng.normal(size=(COUNT, SIZE)))]
    if kind != "low rank":
        samples.append((x := mixture.draws(rng, COUNT), mixture.logpdf(x)))
    for x, logpdf in map(jax.device_get, samples):
        terms = np.exp(-np.sum(x**2, 1) / 2 - logpdf)[:, None] * np.c_[np.ones(COUNT), x**2]
        assert np.all(np.abs(terms.mean(0) - 1) < 4.5 * stats.sem(terms))
        assert stats.sem(terms).max() < 0.1


def test_the_unrolled_forms_give_the_same_values():
    rng = make_rng(2)
    mixture = jax.tree.map(jnp.asarray, as_proposal(dense(rng), 2))

    def both(uniform, normal):
        x = mixture.sample(uniform, normal)
        own = jnp.append(lanes.sample(mixture, uniform, normal), lanes.logpdf(mixture, x))
        return own, jnp.append(x, mixture.logpdf(x))

    found = jax.jit(jax.vmap(both))(rng.random(100), rng.normal(size=(100, SIZE)))
    np.testing.assert_allclose(*found, atol=1e-4)


def test_both_fits_find_two_unequal_modes():
    rng = make_rng(3)
    far = rng.random((2000, 1)) < 0.3
    points = np.where(far, 12, 0) + np.where(far, 0.5, 1) * rng.normal(size=(2000, SIZE))
    exact = -np.sum(((points - 12 * far) * (1 + far)) ** 2, 1) / 2
    exact += np.where(far[:, 0], np.log(0.3 * 2**SIZE), np.log(0.7))
    greedy = None
    for _ in range(3):
        greedy = selection.fit(rng, points, np.ones(2000), greedy)
    assert len(greedy.means) == 2
    fixed = jax.jit(em.fit, static_argnums=4)(KEY, points, np.ones(2000), np.ones(SIZE), 4)
    for mixture in (greedy, jax.device_get(fixed)):
        assert abs(np.mean(exact - mixture.logpdf(points))) < 0.1
