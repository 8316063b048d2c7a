"""Mixtures of different dimensions, as one stack that `moves.jumps` can jump within."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jssamc.mixtures.density import Mixture
from jssamc.mixtures.proposal import as_proposal
from jssamc.mixtures.shapes import Dense, Row
from jssamc.support import float_type, look_up

_FEW_ROWS = 16  # up to here, a product with the whole stack is faster than looking up one row


class Padded(NamedTuple):
    """Dense shapes that read only a vector's first numbers, and set the others to zero."""

    roots: Any  # (components, size, size)
    whitening: Any  # (size + 1, components, size): from a point and a 1 to standard coordinates

    def whitened(self, x: Any, means: Any, row: Row) -> tuple[Any, Any]:
        if not row:  # one mixture in NumPy, at each column
            return np.tensordot(self.whitening[:-1], x, (0, 0)) + self.whitening[-1, ..., None], 0
        x, count = jnp.append(x, 1), len(self.whitening)
        if count > _FEW_ROWS:
            return jnp.sum(look_up(self.whitening, row) * x[:, None, None], 0), 0
        # All chains share the matrix, so that this is one large product.
        spread = jnp.where(jnp.arange(count)[:, None] == row[0], x, 0).ravel()
        table = self.whitening.reshape(len(spread), -1)
        return jnp.matmul(spread, table, precision="highest").reshape(means.shape), 0

    def placed(self, white: Any, origin: Any, spread: Any, row: Row, component: Any) -> Any:
        return Dense(self.roots, None).placed(white, origin, spread, row, component)


def stacked(mixtures: Sequence[Mixture | None], components: int, size: int) -> Mixture:
    """As proposals for vectors of that `size`. None stands for a space of one point."""
    rows = [_padded(x, components, size) for x in mixtures]
    return jax.tree.map(lambda *tables: np.array(tables, float_type()), *rows)


def log_densities(stack: Mixture, row: int, points: np.ndarray) -> np.ndarray:
    """Of one mixture, at the rows of `points`, in NumPy."""
    return jax.tree.map(lambda x: x[row].astype(float), stack).logpdf(points)


def _padded(mixture: Mixture | None, components: int, size: int) -> Mixture:
    if mixture is None:
        none, ones = np.zeros((components, 0, 0)), np.ones((components, 2))
        own = Mixture.of(np.zeros((components, 0)), Dense(none, none), ones, ones)
    else:
        own = as_proposal(mixture, components)
    more = 0, size - own.size
    means = np.pad(own.means, ((0, 0), more)).astype(float)
    roots, inverses = (np.pad(x, ((0, 0), more, more)) for x in own.shapes)
    whitening = np.concatenate([inverses, -inverses @ means[..., None]], -1).transpose(2, 0, 1)
    return replace(own, means=means, shapes=Padded(roots, whitening))  # type: ignore[arg-type]
