import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, make_rng

from jssamc.interop import host_function
from jssamc.planning import descend

STARTS = make_rng(0).normal(0, 2, size=(40, 4))


def valley(position, scale):
    x = position["x"]
    return scale * jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_every_start_reaches_the_end_of_a_curved_valley(scale):
    starts = {"x": STARTS, "label": np.arange(40)}
    found = descend(KEY, valley, starts, params=scale, tolerance=1e-9 * scale, max_steps=500)
    assert found.settled.all() and np.abs(found.positions["x"] - 1).max() < 0.01
    assert np.array_equal(found.positions["label"], starts["label"])


def test_without_a_gradient_it_descends_and_counts_every_call():
    calls = []

    def bowl(x):  # NaN beyond a wall
        calls.append(len(x))
        return np.where(x[:, 0] > -2, np.sum(((x - 1) * [1, 2, 3, 4]) ** 2, 1), np.nan)

    found = descend(KEY, host_function(bowl, vectorized=True), STARTS, tolerance=1e-4)
    inside = STARTS[:, 0] > -2
    assert np.abs(found.positions[inside] - 1).max() < 0.1
    assert np.all(found.values[~inside] == np.inf) and not found.settled[~inside].any()
    assert found.num_evaluations == sum(calls)


def test_a_start_whose_gradient_is_nan_has_not_settled():
    found = descend(KEY, lambda x: jnp.linalg.norm(x) + jnp.sum((x - 3) ** 2), np.eye(2, 2, 1))
    assert found.settled.tolist() == [True, False]


@pytest.mark.parametrize(
    ("starts", "scale", "message"),
    [
        (np.zeros((0, 2)), 1, "one or more positions"),
        (1.0, 1, "first axis"),
        (np.zeros((3, 2)), 0, "scale must be positive"),
        (np.zeros((3, 2)), [1, 2, 3], "one number or 2"),
    ],
)
def test_bad_starts_and_scales_are_named(starts, scale, message):
    with pytest.raises(ValueError, match=message):
        descend(KEY, jnp.sum, starts, scale=scale)
