"""Measuring float32's rounding of a function, and calling in float64."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jssamc import interop
from jssamc.precision import effective_spacing, in_float64, rounding_errors

pytestmark = pytest.mark.skipif(jax.config.jax_enable_x64, reason="it is about float32")

POINTS = np.linspace(0.1, 0.9, 23, dtype=np.float32)


def shifted(x, add, subtract):
    return (jnp.sin(x) + add) - subtract


@pytest.mark.parametrize(
    ("add", "subtract", "least", "most"),
    [(0.0, 0.0, 1e-9, 1e-7), (2e6, 0.0, 0.0625, 0.0625), (2e6, 2e6, 0.02, 0.0625)],
)
def test_it_measures_large_values_and_terms_that_cancel(add, subtract, least, most):
    assert least <= np.median(rounding_errors(shifted, POINTS, (add, subtract))) <= most
    spacing = jax.jit(jax.vmap(partial(effective_spacing, lambda x: shifted(x, add, subtract))))
    assert least / 10 <= spacing(POINTS).mean() <= 6 * most


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: (x + 2e6).astype(jnp.float32),
        lambda x: jax.lax.scan(lambda total, _: (total + x, None), np.float32(2e6), length=2)[0],
    ],
)
def test_it_is_zero_for_a_function_that_needs_float32(fn):
    assert not rounding_errors(fn, POINTS, ()).any()


def test_it_is_zero_under_jit():
    assert jax.jit(lambda: rounding_errors(shifted, POINTS, (2e6, 0.0)).sum())() == 0


def test_a_call_in_float64_leaves_no_trace_of_it():
    found = in_float64(shifted, jnp.asarray(POINTS), np.float32(2e6), 2e6)
    np.testing.assert_allclose(found, np.sin(POINTS.astype(float)), atol=1e-9)
    with pytest.raises(ZeroDivisionError):
        in_float64(lambda: 1 / 0)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("wide_first", [False, True])
def test_data_that_a_function_closes_over_has_the_type_of_each_call(wide_first):
    data = np.array([1 + 1e-12])
    less_data = jax.jit(lambda x: data - x)
    calls = [lambda: (less_data(1.0), 0), lambda: (in_float64(less_data, 1.0), 1e-12)]
    for call in calls[:: -1 if wide_first else 1]:
        np.testing.assert_allclose(*call(), rtol=1e-3)


def test_a_host_function_gets_all_64_bits_and_has_no_derivative():
    fn = interop.host_function(lambda x, count: (np.sum(x) - 1) * count)
    batch = jax.jit(jax.vmap(fn, (0, None)))
    found = in_float64(batch, 1 + np.array([[1e-12], [2e-12]]), np.int64(10**12))
    np.testing.assert_allclose(found, [1, 2], rtol=1e-3)
    with pytest.raises(ValueError, match="no derivative"):
        in_float64(jax.grad(fn), 1.0, 2)
