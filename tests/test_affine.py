"""Steps along a funnel's neck."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import make_rng

import jssamc
from experiments import deceptive
from jssamc.core.layout import Layout
from jssamc.estimates.cost import cost_of
from jssamc.moves import affine
from jssamc.moves.default import Form, Learned

DRAWS, EDGES = 2000, jssamc.by_energy([1.0])


def hierarchy(x):
    """A log scale, a mean, and effects about it."""
    return -jnp.sum(x[:2] ** 2) / 8 - jnp.sum((x[2:] - x[1]) ** 2 * jnp.exp(-2 * x[0]) / 2 + x[0])


def fitted(fn, points):
    points = jnp.asarray(points, float)
    fit = jax.jit(lambda last, x: affine.fit(last, x, jax.vmap(fn)(x), fn))
    return fit(fit(affine.AffineStep.unused(points.shape[1]), points), points)


@pytest.mark.parametrize("size", [6, 16])
def test_the_map_is_a_step_of_the_non_centred_form_in_any_axes(size):
    rng = make_rng(size)
    top, effects = 2 * rng.normal(size=(DRAWS, 2)), rng.normal(size=(DRAWS, size - 2))
    points = np.hstack([top, top[:, 1:] + np.exp(top[:, :1]) * effects])
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    found = fitted(lambda y: hierarchy(axes @ y), points @ axes)
    assert found.share > 0

    deep = np.argmin(np.abs(top[:, 0] + 3))
    moved, log_volume = found.applied(points[deep] @ axes, False)
    x = axes @ moved
    assert x[0] < top[deep, 0] - 0.5
    spread = np.linalg.norm(x[2:] - x[1]) / np.exp(x[0])  # it may also turn the effects
    np.testing.assert_allclose(spread, np.linalg.norm(effects[deep]), rtol=0.2)
    jacobian = jax.jacfwd(lambda y: found.applied(y, False)[0])(moved)
    np.testing.assert_allclose(np.linalg.slogdet(jacobian)[1], log_volume, atol=1e-3)
    np.testing.assert_allclose(axes @ found.applied(moved, True)[0], points[deep], atol=1e-4)


def test_it_is_not_used_without_a_neck_or_without_enough_distinct_draws():
    points = make_rng(0).normal(size=(DRAWS, 6))
    assert fitted(lambda x: -jnp.sum(x**2) / 2, points).share == 0
    assert fitted(lambda x: -1e-3 * jnp.sum(x), points).share == 0
    assert fitted(hierarchy, np.repeat(points[:20], 100, 0) - 2).share == 0


@pytest.mark.slow
@pytest.mark.long
def test_the_centred_eight_schools_are_right_and_converge():
    result, errors = deceptive.judged(deceptive.schools(), 0, 3e5)
    assert result.converged and abs(errors) < 4 and result.stderr[0] < 0.02 * result.probs[0]


def test_a_budget_pays_for_the_fits_only_if_it_leaves_room_for_one():
    cost = cost_of(
        jssamc.adaptive(hierarchy, EDGES, Learned(Form(8, False, False, True))),
        np.ones(4),
        16,
        Layout(1, 8),
    )
    assert cost.fits > 50_000 and cost.steps_within(50_000) > 2500
    for budget in np.geomspace(2e4, 1e6, 50):
        steps = cost.steps_within(budget)
        assert cost.of(steps) <= budget < cost.of(steps + 1)


def test_it_is_left_out_where_there_is_no_gradient():
    def looped(x):
        return jax.lax.while_loop(lambda y: y > 1e9, lambda y: y / 2, hierarchy(x))

    for fn, dilates in ((hierarchy, True), (looped, False)):
        sampler = jssamc.adaptive(fn, EDGES)
        tuning = jax.eval_shape(lambda s=sampler: jssamc.init(s, jnp.ones(4))).chains.tuning
        assert (tuning.affine is not None) == dilates
