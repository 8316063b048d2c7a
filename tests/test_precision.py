"""Measuring float32's rounding of a function, and calling in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jssamc import interop
from jssamc.precision import avoidable_rounding, in_float64

pytestmark = pytest.mark.skipif(jax.config.jax_enable_x64, reason="it is about float32")

POINTS = np.linspace(0.1, 0.9, 23, dtype=np.float32)


def shifted(x, add, subtract):
    return (jnp.sin(x) + add) - subtract


@pytest.mark.parametrize(
    ("add", "subtract", "least", "most"),
    [(0.0, 0.0, 1e-9, 1e-7), (2e6, 0.0, 0.0625, 0.0625), (2e6, 2e6, 0.02, 0.0625)],
)
def test_it_measures_large_values_and_terms_that_cancel(add, subtract, least, most):
    assert least <= avoidable_rounding(shifted, POINTS, (add, subtract)) <= most


@pytest.mark.parametrize(
    "fn",
    [
        interop.host_function(lambda x: np.sin(x) + 2e6),
        lambda x: (x + 2e6).astype(jnp.float32),
        lambda x: jax.lax.scan(lambda total, _: (total + x, None), np.float32(2e6), length=2)[0],
    ],
)
def test_it_is_zero_for_a_function_that_needs_float32(fn):
    assert avoidable_rounding(fn, POINTS, ()) == 0


def test_it_is_zero_under_jit():
    assert jax.jit(lambda: avoidable_rounding(shifted, POINTS, (2e6, 0.0)))() == 0


def test_a_call_in_float64_leaves_no_trace_of_it():
    found = in_float64(shifted, jnp.asarray(POINTS), np.float32(2e6), 2e6)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, np.sin(POINTS), atol=2e-7)
    with pytest.raises(ZeroDivisionError):
        in_float64(lambda: 1 / 0)
    assert not jax.config.jax_enable_x64
