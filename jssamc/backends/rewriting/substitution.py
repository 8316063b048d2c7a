"""A small triangular solve written out, which then fuses with the rest of a step.

It is the substitution that LAPACK does, and as stable. A product with the inverse would not be.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

_LARGEST = 16


def is_small_solve(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name != "triangular_solve":
        return False
    matrix = eqn.invars[0].aval
    return 0 < matrix.shape[-1] <= _LARGEST and matrix.dtype.name in ("float32", "float64")  # type: ignore[attr-defined]


def substituted(eqn: JaxprEqn, *inputs: Array) -> list[Array]:
    (matrix, right), params = inputs, eqn.params
    # x A = b is A^T x^T = b^T.
    transposed = params["transpose_a"] == params["left_side"]
    axis = jnp.ndim(right) - (2 if params["left_side"] else 1)

    def entry(i: int, j: int) -> Array:
        return jnp.asarray(matrix)[(..., j, i) if transposed else (..., i, j)][..., None]

    size = jnp.shape(matrix)[-1]
    solved: dict[int, Array] = {}
    for i in range(size) if params["lower"] != transposed else reversed(range(size)):
        row = lax.index_in_dim(right, i, axis, keepdims=False)
        for j, known in solved.items():
            row -= entry(i, j) * known
        solved[i] = row if params["unit_diagonal"] else row * (1 / entry(i, i))
    # Selected, as XLA would write a stack of them to memory.
    number, result = lax.broadcasted_iota(jnp.int32, jnp.shape(right), axis), right
    for i, row in solved.items():
        result = jnp.where(number == i, jnp.expand_dims(row, axis), result)
    return [result]
