"""The preconditioned Crank-Nicolson step (Cotter, Roberts, Stuart and White 2013)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jssamc.moves.base import Context, Move, Proposal
from jssamc.moves.noise import Needs, Noise
from jssamc.positions import flatten_reals, real_size, with_reals
from jssamc.support import PyTree, look_up, positive, record, static

_ACCEPTANCE = 0.35
_BLUR = 0.35  # the SD of a step's log angle, so that regions of unequal steps can exchange walkers


def drift(length: Any) -> Any:
    """1 - sqrt(1 - length^2), without the cancellation."""
    return length**2 / (1 + length.__array_namespace__().sqrt(1 - length**2))


def crank_nicolson_step(x: Any, gradient: Any, length: Any, normal: Any) -> Any:
    """A Langevin step of `length` up to 1, in the form that is exact for a standard normal.

    With that density's `gradient`, -x, it is sqrt(1 - length^2) x + length * normal, which is
    reversible under it in any dimension.
    """
    return (x + drift(length) * gradient) + length * normal


@record
class CrankNicolson(Move):
    """It turns the position towards fresh noise, by an angle whose sine is the step."""

    log_angles: Array  # one, or one for each region
    learns: bool = static()

    is_continuous = True

    def needs(self, position: PyTree) -> Needs:
        return Needs(normals=real_size(position) + 1)

    def slots(self, position: PyTree, regions: int) -> int:
        return regions if self.learns else 0

    def initial_tuning(self, position: PyTree, regions: int) -> PyTree:
        if self.log_angles.shape not in ((), (regions,)):
            raise ValueError(
                f"step must be one number, or one for each of {regions} regions, but has shape "
                f"{self.log_angles.shape}."
            )
        return jnp.full(regions, self.log_angles) if self.learns else None

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        table = context.tuning if self.learns else self.log_angles

        def usual(region: Array) -> Array:
            return look_up(table, region) if table.ndim else table

        x, blur = flatten_reals(position), noise.normal[-1]
        log_angle = usual(context.region) + _BLUR * blur
        angle = jnp.minimum(jnp.exp(log_angle), jnp.pi / 2)
        y = crank_nicolson_step(x, -x, jnp.minimum(jnp.sin(angle), 1), noise.normal[:-1])

        def log_ratio(region: Array) -> Array:
            # Any angle keeps the standard normal. The way back must draw the same one.
            back = (log_angle - usual(region)) / _BLUR
            return (jnp.sum((y - x) * (y + x)) + blur**2 - back**2) / 2

        return Proposal(with_reals(position, y), log_ratio, slot=context.region)

    def tune(self, tuning: Array, tried: Array, accepted: Array, progress: Array) -> Array:
        def shared(counts: Array) -> Array:  # neighbours share their evidence, to stay alike
            return jnp.convolve(jnp.pad(counts[: len(tuning)], 1), jnp.ones(3), "valid")

        excess = shared(accepted - _ACCEPTANCE * tried) / (shared(tried) + 10)
        return jnp.clip(tuning + (3 - 2 * progress) * excess, -20, jnp.log(jnp.pi / 2))


def crank_nicolson(step: ArrayLike | None = None) -> Move:
    """Propose sqrt(1 - step^2) x + step * noise, for every real leaf (Cotter et al. 2013).

    It is right for any target. Where the prior is standard normal, its step need not shrink as the
    dimension grows, as a random walk's must.

    Args:
        step: up to 1, which draws afresh; one number, or one for each region. Each proposal varies
            it a little. By default each region's is tuned in the warm-up.

    Example:
        >>> sampler = jssamc.adaptive(logdensity_fn, partition, jssamc.crank_nicolson())
    """
    steps = positive("step", 0.5 if step is None else step)
    if isinstance(steps, np.ndarray) and steps.max() > 1:
        raise ValueError(f"step can be at most 1, but is {steps.max()}.")
    xp = np if isinstance(steps, np.ndarray) else jnp
    return CrankNicolson(xp.asarray(xp.log(xp.arcsin(steps))), step is None)
