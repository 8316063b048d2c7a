"""The Hamiltonian move, and its metric and funnel, against BlackJAX and exact normals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import make_rng
from jax.scipy.stats import norm

import jssamc
from jssamc.moves import funnel, metric
from jssamc.moves.hamiltonian import JITTER, Hamiltonian


def proposed(move, fn, x, normal, uniform=0.4):
    context = jssamc.Context((), 0, None, jax.grad(fn)(x), None, fn, fn(x))
    return move.propose(jssamc.Noise(normal, jnp.array([uniform]), None), x, context)


def fitted_to_a_normal(root, count):
    """From draws that are far from its bulk, and not of its shape."""
    points = (5 + make_rng(1).normal(size=(count, len(root)))) * np.linalg.norm(root, axis=1)
    return metric.fit(points, -np.linalg.solve(root @ root.T, points.T).T)


def test_a_trajectory_is_that_of_blackjax():
    mcmc = pytest.importorskip("blackjax.mcmc")

    def fn(x):
        return -jnp.sum(jnp.cosh(x)) + x[0] * x[1] / 2

    rng = make_rng(0)
    fitted = fitted_to_a_normal(np.eye(3) + 0.2 * rng.uniform(-1, 1, (3, 3)), 50)
    root, (x, normal) = fitted.velocity(np.eye(3)).T, jnp.asarray(rng.uniform(-1, 1, (2, 3)))
    ours = jax.jit(lambda: vars(proposed(Hamiltonian(fitted, 0.4, 7), fn, x, normal)))()

    kinetic = mcmc.metrics.default_metric(root @ root.T).kinetic_energy
    leapfrog = jax.jit(mcmc.integrators.velocity_verlet(fn, kinetic))
    first = last = mcmc.integrators.new_integrator_state(fn, x, jnp.linalg.solve(root.T, normal))
    for _ in range(7):
        last = leapfrog(last, 0.4 * (1 - JITTER * 0.4))
    first, last, ours = jax.device_get((first, last, ours))
    assert ours["position"] == pytest.approx(last.position, abs=1e-4)
    assert ours["logdensity"] == pytest.approx(last.logdensity, abs=1e-4)
    heating = float(kinetic(last.momentum) - kinetic(first.momentum))
    assert ours["log_ratio"] == pytest.approx(-heating, abs=1e-4)
    assert ours["extra_evaluations"] + Hamiltonian(fitted, 0.4, 7).evaluations(x) == 3 * 7


def test_an_unstable_trajectory_diverges_and_one_that_meets_a_wall_does_not():
    def fn(x):
        return jnp.where(x[0] > 3, -1e10, -x @ x / 2)

    unit, x = metric.Metric(np.ones(1), np.ones((1, 1)), np.ones(1)), jnp.zeros(1)
    ratio = jax.jit(lambda step, p: proposed(Hamiltonian(unit, step, 8), fn, x, p).log_ratio)
    assert np.isnan(ratio(5.0, -jnp.ones(1) / 1e6)) and np.isfinite(ratio(0.3, jnp.full(1, 9.0)))


def test_the_metric_is_a_normals_covariance_wherever_the_draws_are():
    root = np.geomspace(1e-3, 1e3, 5)[:, None] * (0.05 * np.eye(5) + 1)
    fitted = fitted_to_a_normal(root, 40)
    own = fitted.scales[:, None] * (fitted.axes.T * fitted.stretches) @ fitted.axes
    relative = np.linalg.svd(np.linalg.solve(own, root), compute_uv=False)
    assert relative == pytest.approx(1, abs=0.01)


def test_a_large_metric_keeps_the_longest_axis():
    size, rng = 300, make_rng(2)
    axis, white = np.ones(size) / size**0.5, rng.normal(size=(1500, size))
    along = (white @ axis)[:, None] * axis
    fitted = metric.fit(white + 9 * along, -white + 0.9 * along)
    assert len(fitted.axes) < size and abs(fitted.axes[0] @ axis) > 0.99
    assert fitted.stretches[0] * fitted.scales.mean() == pytest.approx(10, rel=0.1)


def hierarchy(x):
    """A mean, a log SD, and four effects that have data of unlike strength."""
    prior = norm.logpdf(x[:2]).sum() + norm.logpdf(x[2:], x[0], jnp.exp(x[1])).sum()
    return prior + norm.logpdf(np.arange(4.0), x[2:], np.array([0.5, 2, 5, 10])).sum()


def test_a_funnel_is_undone_far_deeper_than_its_draws_and_a_normal_has_none():
    white = make_rng(3).normal(size=(500, 6))
    points = np.hstack([white[:, :2], white[:, :1] + np.exp(white[:, 1:2]) * white[:, 2:]])
    gradients = np.asarray(jax.jit(jax.vmap(jax.grad(hierarchy)))(points), float)
    found = funnel.fit(points, gradients)
    assert found.centred(found.uncentred(points)) == pytest.approx(points, abs=1e-8)
    assert funnel.fit(white, -white) is None

    @jax.jit
    def both_ways(u):
        def transformed(u):
            volume = jnp.linalg.slogdet(jax.jacfwd(found.centred)(u))[1]
            return hierarchy(found.centred(u)) + volume

        return found.pulled(u, jax.grad(hierarchy)(found.centred(u)))[1], jax.grad(transformed)(u)

    u = np.array([0.5, 1, -1, 0.3, 2, -0.7])
    by_hand, by_jax = jax.device_get(both_ways(u))
    assert by_hand == pytest.approx(by_jax, abs=1e-3)
    u[1] = -5  # in the neck, the others are still standard normal
    assert np.delete(both_ways(u)[0] + u, 1) == pytest.approx(0, abs=0.05)
