"""Global optimisation: flat-histogram sampling that spends most of its time at low energy."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.chains import per_chain, run_chains
from jssamc.components.moves import Context, Move, Proposal
from jssamc.components.noise import Needs, Noise
from jssamc.components.partitions import Binned, Partition, by_energy
from jssamc.components.positions import flatten_reals, real_size, with_reals
from jssamc.core.state import Best
from jssamc.estimates import checks
from jssamc.samplers import adaptive
from jssamc.support import PyTree, is_traced, positive, record, whole_number

MAX_HEIGHT = 10**4
_STAGES = 8
_NEAR_BEST = [0, 1 / 16, 1 / 4, 1 / 2]  # narrow regions, which lead a chain to the very bottom
_LEAST_STEP, _LARGEST_STEP = 1e-3, 1e2
_FAULTS = ("bad_starts", "infinite_proposals", "local_mismatch", "nan_proposals")


@record
class Optimum:
    """What `optimise` returns."""

    position: PyTree
    logdensity: Array
    history: Array  # the best log density at the start, and after each stage
    diagnostics: dict[str, Array]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each doubt, with what to change. No check can prove that an optimum is global."""
        if is_traced(self.logdensity) or jnp.ndim(self.logdensity):
            raise TypeError("warnings needs one result with values. Use it outside jit and vmap.")
        messages = checks.cautions(jax.device_get(self.diagnostics))
        if (gain := float(self.history[-1] - self.history[-3])) > 0.5:
            late = f"The best log density rose by {gain:.3g} in the last quarter. Raise num_steps."
            return (*messages, late)
        return messages


@record
class AllScales(Move):
    """A normal step along one coordinate or along all, of a size that is uniform in the log.

    Steps tuned by their acceptance shrink to fit one basin, and seldom reach the next.
    """

    def needs(self, position: PyTree) -> Needs:
        return Needs(normals=real_size(position), uniforms=2)

    def _is_continuous(self) -> bool:
        return True

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        x, pick, level = flatten_reals(position), noise.uniform[0], noise.uniform[1]
        coordinate = (2 * len(x) * pick).astype(jnp.int32)
        along = jnp.where(coordinate < len(x), jnp.arange(len(x)) == coordinate, len(x) ** -0.5)
        scale = _LEAST_STEP * jnp.exp(level * math.log(_LARGEST_STEP / _LEAST_STEP))
        proposed = with_reals(position, x + along * scale * noise.normal)
        return Proposal(proposed)


def all_scales() -> Move:
    """The default move of `optimise`: steps from 0.001 to 100, along one coordinate or all."""
    return AllScales()


def favour_low_energy(partition: Partition, ratio: float = 20.0) -> np.ndarray:
    """A `desired` that falls geometrically with energy, by `ratio` from the lowest to the highest.

    `partition` comes from `by_energy`, or is a joint table with such an axis.
    """
    axes = partition._axes() if isinstance(partition, Partition) else ()
    of_energy = [isinstance(axis, Binned) and axis.fn is None for axis in axes]
    if not any(of_energy):
        raise ValueError(
            "partition has no regions of energy to favour. Use by_energy(edges), alone or in joint."
        )
    shares, ratio = np.ones(()), float(positive("ratio", ratio))
    for axis, falls in zip(axes, of_energy, strict=True):
        along = np.geomspace(ratio if falls else 1, 1, axis.num_regions)
        shares = np.multiply.outer(shares, along)
    return shares.ravel() / shares.sum()


def optimise(
    key: Array,
    logdensity_fn: Callable[..., Any],
    position: PyTree,
    move: Move | None = None,
    *,
    num_steps: int | float,
    num_chains: int | None = None,
    params: PyTree = None,
    height: float = 40.0,
) -> Optimum:
    """The position of highest log density that the chains find. To minimise f, give -f.

    The run has eight stages. Each lays regions of energy upwards from the best found so far, and
    samples them with `adaptive` and `favour_low_energy`.

    Args:
        key: a JAX random key.
        logdensity_fn: the function to maximise. Scale it so that a difference of 1 is small.
        position: the start, or `per_chain(starts)`.
        move: by default `all_scales()`, for a pytree of real numbers.
        num_steps: steps for each chain, over all stages, rounded up to whole blocks.
        num_chains: by default 20, or as many as `position` has.
        params: a pytree that every user function takes as its last argument.
        height: how far below the best log density the chains go. It should pass the barriers.
    """
    length = math.ceil(whole_number("num_steps", num_steps) / _STAGES)
    if not 2 <= height <= MAX_HEIGHT:
        raise ValueError(
            f"height must be from 2 to {MAX_HEIGHT:,}, but is {height}. For barriers beyond that, "
            "scale logdensity_fn."
        )
    offsets = np.concatenate([_NEAR_BEST, np.arange(1, math.ceil(height) + 1)])
    desired = favour_low_energy(by_energy(offsets))
    move = all_scales() if move is None else move

    def stage(key: Array, position: PyTree, lowest: Any, steps: int) -> Any:
        # All warm-up: nothing is estimated, and a high gain drives a chain out of any trap.
        partition = by_energy(_edges(lowest, offsets))
        sampler = adaptive(logdensity_fn, partition, move, desired=desired, warmup_steps=length)
        return run_chains(
            key,
            sampler,
            position,
            num_chains=num_chains,
            num_steps=steps,
            params=params,
            num_draws=1,
        )

    result = stage(key, position, 0.0, 1)  # one block, to check the arguments and score the start
    history, faults = [result.best.logdensity], {name: result.diagnostics[name] for name in _FAULTS}
    for stage_key in jax.random.split(jax.random.fold_in(key, 1), _STAGES):
        starts = per_chain(_survivors(result.chain_best, result.best, height / 2))
        result = stage(stage_key, starts, -history[-1], length)
        history.append(result.best.logdensity)
        faults = {name: jnp.maximum(faults[name], result.diagnostics[name]) for name in _FAULTS}
    return Optimum(result.best.position, result.best.logdensity, jnp.stack(history), faults)


def _edges(lowest: Any, offsets: np.ndarray) -> Array:
    """`lowest + offsets`, spread out where rounding would merge them."""
    lowest = jnp.asarray(lowest, float)
    least_gap = 4 * jnp.finfo(lowest.dtype).eps * jnp.abs(lowest)
    return lowest + (offsets + least_gap * np.arange(len(offsets)))


@jax.jit
def _survivors(each: Best, best: Best, margin: float) -> PyTree:
    """Each chain's own best position, unless that is too far behind to be within the regions."""

    def start(own: Best) -> PyTree:
        near = own.logdensity > best.logdensity - margin
        return jax.tree.map(lambda a, b: jnp.where(near, a, b), own.position, best.position)

    return jax.vmap(start)(each)
