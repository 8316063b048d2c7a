"""The general driver (21), against a maximum-likelihood estimate that is known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from exact import KEY
from scipy import optimize, special

import jssamc

pytestmark = pytest.mark.slow

SPINS = jnp.ones((4, 4))


def bonds(spins):
    return jnp.sum(spins * (jnp.roll(spins, 1, -1) + jnp.roll(spins, 1, -2)), (-2, -1))


def ising(spins, coupling, observed):
    return coupling * bonds(spins)


def score(samples, coupling, observed):
    return (observed - bonds(samples).mean()) / 32


def flip(noise, spins, coupling, observed):
    i, j = (noise.uniform * 4).astype(int)
    around = spins[(i + 1) % 4, j] + spins[i - 1, j] + spins[i, (j + 1) % 4] + spins[i, j - 1]
    return jssamc.Change(jssamc.Edit((i, j), -spins[i, j]), -2 * coupling * spins[i, j] * around)


FLIP, SGD = jssamc.local(flip, uniforms=2), optax.sgd(lambda t: 0.02 * jssamc.paper_gain(100)(t))


def fit_ising(observed, start=0.0, **options):
    options = {"optimizer": SGD, "num_steps": 200_000, "num_chains": 16} | options
    return jssamc.stochastic_approximation(
        KEY, ising, score, FLIP, SPINS, start, params=observed, **options
    )


def exact_coupling(observed):
    """The root of the likelihood equation, over all 65,536 lattices."""
    lattices = (np.arange(2**16)[:, None] >> np.arange(16) & 1).reshape(-1, 4, 4) * 2 - 1
    totals = np.asarray(bonds(lattices))
    return optimize.brentq(lambda c: special.softmax(c * totals) @ totals - observed, -2, 2)


@pytest.mark.parametrize("observed", [16.0, -8.0])
def test_it_finds_the_exact_coupling_of_a_4_by_4_ising_model(observed):
    fit = fit_ising(observed)
    assert fit.converged, fit.warnings
    assert fit.stderr < 1e-3
    assert abs(fit.theta - exact_coupling(observed)) < 4 * fit.stderr
    assert fit.chain_theta.shape == fit.chain_last_theta.shape == (16,)


def test_a_likelihood_without_a_maximum_is_flagged():
    fit = fit_ising(33.0, num_steps=20_000)  # no lattice has more than 32 bonds
    assert not fit.converged
    assert any("still moving" in warning for warning in fit.warnings)


def test_a_run_that_is_too_short_to_arrive_is_flagged():
    assert not fit_ising(16.0, start=3.0, num_steps=2000).converged


def test_an_update_that_is_nan_is_flagged():
    fit = fit_ising(np.nan, num_steps=2000)
    assert not fit.converged
    assert any("not finite in 16 chain(s)" in warning for warning in fit.warnings)


def test_its_derivative_is_refused_and_not_zero():
    with pytest.raises(TypeError, match="has no derivative"):
        jax.grad(lambda observed: fit_ising(observed).theta)(16.0)


def test_an_optimiser_with_noise_gives_each_chain_its_own_and_a_line_search_is_refused():
    def fit(optimizer):
        arguments = lambda x, t: -(x**2), lambda _, t: -t, jssamc.random_walk(), 0.0, 1.0
        return jssamc.stochastic_approximation(KEY, *arguments, optimizer=optimizer, num_steps=400)

    noisy = fit(optax.noisy_sgd(0.1, key=KEY))
    assert len(np.unique(noisy.chain_last_theta)) == 20
    with pytest.raises(TypeError, match="noisy gradients alone"):
        fit(optax.lbfgs())


def gaussian(x, theta, roots):
    return -jnp.sum((x - theta["mean"]) ** 2) / 2


def towards_roots(samples, theta, roots):
    """The first mean has the roots `roots[0]` and `-roots[0]`; the second has only `roots[1]`."""
    mean = samples.mean(0)
    return {"mean": roots * jnp.array([jnp.sign(theta["mean"][0]), 1]) - mean}


ADAM = optax.adam(optax.exponential_decay(0.1, 500, 0.2))


@pytest.mark.parametrize(("start", "converged"), [(5.0, True), (0.0, False)])
def test_adam_on_a_pytree_under_jit_and_chains_at_different_roots(start, converged):
    fit = fit_means(start)
    assert fit.converged == converged, fit.warnings
    if converged:
        assert np.all(np.abs(fit.theta["mean"] - np.array([3, -1])) < 4 * fit.stderr["mean"])
    else:
        assert any("several roots" in warning for warning in fit.warnings)


@jax.jit
def fit_means(start):
    theta, roots = {"mean": jnp.array([start, 0.0])}, jnp.array([3.0, -1.0])
    return jssamc.stochastic_approximation(
        KEY,
        gaussian,
        towards_roots,
        jssamc.random_walk(1.5),
        jnp.zeros(2),
        theta,
        optimizer=ADAM,
        num_steps=20_000,
        num_chains=16,
        params=roots,
    )


def test_ssamc_is_an_instance_of_it():
    """With the same key, (7)-(10) as an update function takes the preset's very path."""
    edges, gain, walk = jnp.linspace(-2, 2, 9), jssamc.paper_gain(10), jssamc.random_walk(1.0)

    def region(x):
        return jnp.sum(jnp.asarray(x)[..., None] >= edges, -1)

    def flattened(x, theta):
        return -(x**2) / 2 - theta["weights"][region(x)]

    def update(samples, theta):
        frequencies = jax.nn.one_hot(region(samples), 10).mean(0)
        width = jnp.minimum(gain(theta["t"]) ** 0.5, jnp.ptp(samples) / (2 + 2 * jnp.log2(20)))
        smooth = jssamc.nadaraya_watson()(frequencies, width * 10 / 4.5)
        return {"weights": smooth - 1 / 10, "t": 1.0}

    optimizer = optax.multi_transform(
        {"weights": optax.sgd(lambda t: gain(t + 1)), "t": optax.sgd(1.0)},
        {"weights": "weights", "t": "t"},
    )
    size, theta = {"num_steps": 2000, "num_chains": 8}, {"weights": jnp.zeros(10), "t": 0.0}
    general = jssamc.stochastic_approximation(
        KEY, flattened, update, walk, 0.0, theta, optimizer=optimizer, **size
    )
    sampler = jssamc.ssamc(
        lambda x: -(x**2) / 2, jssamc.by_statistic(lambda x: x, edges), walk, t0=10
    )
    preset = jssamc.run_chains(KEY, sampler, 0.0, **size)
    weights = general.chain_last_theta["weights"]
    assert np.all(preset.smoothed_blocks > 50)
    np.testing.assert_allclose(
        weights - weights.max(1, keepdims=True), preset.log_weights, atol=1e-4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": 0.1}, "must be an optax optimiser"),
        ({"optimizer": optax.sgd}, "must be an optax optimiser"),
        ({"start": np.nan}, "finite numbers"),
        ({"start": {}}, "one or more"),
        ({"start": "high"}, "pytree of real numbers"),
        ({"kappa": 0}, "kappa must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_ising(16.0, **options)


def test_an_update_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="Average it over the samples"):
        jssamc.stochastic_approximation(
            KEY,
            lambda x, theta: -((x - theta) ** 2),
            lambda samples, theta: -samples,
            jssamc.random_walk(),
            0.0,
            0.0,
            optimizer=SGD,
            num_steps=100,
        )
