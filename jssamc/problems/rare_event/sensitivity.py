"""The gradient of log p, from how fast the event's boundary moves.

It is the density of the event's draws at distance 0 from the boundary, times the speed of the
boundary there. Distances are in the inputs' standard deviations, so the score's units drop out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.target.batches import Batches

from .score import Setting

HALVINGS = 9


class Gradient(NamedTuple):
    """Of log p. `params` has the structure of the call's, with zeros for whole numbers.

    Example:
        >>> event = rare_event.probability(key, margin, 4.0, size=2, gradient=True)
        >>> print(abs(event.gradient.threshold + 4.23) < 1)  # minus the normal's hazard rate
        True
    """

    params: Any
    threshold: Any


@dataclass(frozen=True)
class Speeds:
    """The score, the length of its gradient in the inputs, and its gradient in `params`."""

    score: Callable[..., Array]

    def __call__(self, x: Array, setting: Setting) -> tuple[Array, Array, Any]:
        def score(x: Array, params: Any) -> Array:
            return self.score(x, setting._replace(params=params))

        def real(leaf: Any) -> Array:
            return jnp.zeros(leaf.shape) if leaf.dtype == jax.dtypes.float0 else leaf

        value, slopes = jax.value_and_grad(score, (0, 1), allow_int=True)(x, setting.params)
        return value, jnp.linalg.norm(slopes[0]), jax.tree.map(real, slopes[1])


def terms(values: np.ndarray, lengths: np.ndarray, slopes: Any, threshold: float) -> Gradient:
    """For each draw from the event, numbers whose mean is the gradient."""
    sloped = np.isfinite(lengths) & (lengths > 0) & np.isfinite(values)
    lengths = np.where(sloped, lengths, 1).astype(float)
    depths = np.where(sloped, values - threshold, np.inf) / lengths
    rate = np.log(2) / np.median(depths[sloped]) if sloped.any() else 1.0
    # Depths are close to exponential. This kernel is exact for that, times any line.
    scaled = np.minimum(rate * depths, 100)
    kernel = np.where(sloped, 4 * rate * (1 - scaled) * np.exp(-scaled) / lengths, 0)
    return Gradient(jax.tree.map(lambda x: (kernel * np.where(sloped, x.T, 0)).T, slopes), -kernel)


def share_of_steps(
    rng: np.random.Generator, scores: Batches, inside: np.ndarray, threshold: float
) -> float:
    """How much of the boundary is a step in the score, whose motion no derivative shows.

    Each of a batch of draws is paired with a point nearby that is outside the event, and the line
    between them is halved again and again. Only across a step do their scores stay apart.
    """
    near = inside[rng.choice(len(inside), scores.width)]
    far = (0.8 * near + 0.6 * rng.standard_normal(near.shape)).astype(near.dtype)
    high, low = scores(near), scores(far)
    crossing, gaps = low < threshold, []
    for _ in range(HALVINGS):
        middle = (near + far) / 2
        values = scores(middle)
        within = values >= threshold
        near, high = np.where(within[:, None], middle, near), np.where(within, values, high)
        far, low = np.where(within[:, None], far, middle), np.where(within, low, values)
        gaps.append(high - low)
    closing = gaps[-1] <= 0.5 * gaps[-4] + 8 * np.spacing(np.abs(high))
    steps = ~(closing & np.isfinite(gaps[-1]))
    return float(steps[crossing].mean()) if crossing.any() else 0.0
