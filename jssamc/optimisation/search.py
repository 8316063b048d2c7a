"""The stages of a search, and what it returns."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssamc.chains import begin, count_and_example, per_chain, run_chains
from jssamc.core.sampler import Sampler
from jssamc.core.start import prepared
from jssamc.core.state import Best
from jssamc.core.target import user_args
from jssamc.derivatives import GRADIENT_COST, has_gradient
from jssamc.estimates import checks
from jssamc.estimates.cautions import Caution
from jssamc.moves.base import Move
from jssamc.optimisation import hopping
from jssamc.optimisation.steps import all_scales, favour_low_energy
from jssamc.optimisation.units import InUnits, typical_change
from jssamc.partitions import Whole, by_energy
from jssamc.positions import real_size
from jssamc.samplers import adaptive, mcmc
from jssamc.support import (
    PyTree,
    as_floats,
    checked_key,
    is_traced,
    record,
    select,
    underived,
    whole_number,
)

MAX_HEIGHT = 10**4
_HEIGHT = 40  # in the energy's own units
# A unit is only a guess at the barriers, so the stages try several. The last ones go to the bottom.
_UNITS = (2, 4, 8, 2, 4, 1, 1, 1 / 4)
_NEAR_BEST = [0, 1 / 16, 1 / 4, 1 / 2]  # narrow regions, which lead a chain to the very bottom
_FAULTS = ("bad_starts", "infinite_proposals", "local_mismatch", "nan_proposals")


@record
class Optimum:
    """What `optimise` returns.

    Example:
        >>> optimum = jssamc.optimise(key, two_modes, start, num_steps=4000)
        >>> print(f"{optimum.logdensity:.1f}", optimum.history.shape)
        1.1 (9,)
    """

    position: PyTree
    logdensity: Array
    history: Array  # the best log density at the start, and after each stage
    diagnostics: dict[str, Array]
    chain_logdensity: Array  # each chain's best

    @property
    def warnings(self) -> tuple[Caution, ...]:
        """Each doubt, with what to change. No check can prove that an optimum is global."""
        if is_traced(self.logdensity) or jnp.ndim(self.logdensity):
            raise TypeError("warnings needs one result with values. Use it outside jit and vmap.")
        measures = jax.device_get(self.diagnostics)
        found, chains = list(checks.cautions(measures)), len(self.chain_logdensity)
        if measures.get("nan_gradients"):
            text = (
                "The gradient of the log density was not finite, so there were no descents. Look "
                "for a square root, a norm or a division at 0, even in terms that are left out."
            )
            found.append(Caution(text, "nan_gradients", 1))
        if (gain := float(self.history[-1] - self.history[-3])) > measures["resolution"]:
            text = f"The best log density rose by {gain:.3g} in the last quarter. Raise num_steps."
            found.append(Caution(text, "still_rising", gain))
        if (agreeing := int(measures["agreeing_chains"])) <= chains // 2 and chains > 1:
            text = (
                f"The chains disagree: only {agreeing} of {chains} reached the best value by "
                "themselves, so there may be a better one. Raise num_steps."
            )
            found.append(Caution(text, "chains_disagree", agreeing))
        return tuple(found)


def optimise(
    key: Array,
    logdensity_fn: Callable[..., Any],
    position: PyTree,
    move: Move | None = None,
    *,
    num_steps: int | float = 40_000,
    num_chains: int | None = None,
    params: PyTree = None,
    height: float | None = None,
    gradients: bool | None = None,
) -> Optimum:
    """The position of highest log density that the chains find. To minimise f, give -f.

    The run has eight stages. Each lays regions of energy upwards from the best found so far, and
    samples them with `adaptive` and `favour_low_energy`. With gradients, half of each stage hops
    between basins, and the end is polished.

    Args:
        key: a JAX random key.
        logdensity_fn: the function to maximise, at any scale.
        position: the start, or `per_chain(starts)`.
        move: by default `all_scales()`, for a pytree of real numbers.
        num_steps: evaluations for each chain, over all stages; a gradient counts as 3.
        num_chains: by default 20, or as many as `position` has.
        params: a pytree that every user function takes as its last argument.
        height: how far below the best log density the chains sample. It should pass the barriers.
            By default it follows the changes that the move proposes.
        gradients: whether to use them. By default yes, if there are any, unless `move` is one of
            your own, as that may keep to a constraint that a gradient would leave.

    Example:
        >>> optimum = jssamc.optimise(key, two_modes, jnp.full(2, -4.0), num_steps=4000)
        >>> print(optimum.position.round(1))
        [4. 4.]
    """
    if height is not None and not 2 <= height <= MAX_HEIGHT:
        raise ValueError(
            f"height must be from 2 to {MAX_HEIGHT:,}, but is {height}. Leave it out, and it will "
            "follow the function's scale."
        )
    move, params = all_scales() if move is None else move, underived(params)
    plain = mcmc(logdensity_fn, Whole(), move)
    fn, args = plain.logdensity_fn, user_args(params)
    chains, start = count_and_example(position, num_chains)
    start = jax.eval_shape(lambda x: prepared(plain, x), start)
    smooth = _uses_gradients(gradients, move, fn, start, args)
    length = math.ceil(whole_number("num_steps", num_steps) / len(_UNITS) / (1 + smooth))
    rounds = math.ceil(length / GRADIENT_COST / hopping.ROUND)
    offsets = np.concatenate([_NEAR_BEST, np.arange(1, math.ceil(height or _HEIGHT) + 1)])
    desired = favour_low_energy(by_energy(offsets))

    def sampler_for(lowest: Any, unit: Any) -> Sampler:
        # All warm-up: nothing is estimated, and a high gain drives a chain out of any trap.
        unit, walkers = jnp.asarray(unit, float), "auto" if move.sees_others else 1
        partition = by_energy(_edges(lowest, unit * offsets))
        sampler = adaptive(fn, partition, move, walkers=walkers)
        return replace(sampler, rule=InUnits(as_floats(desired), length, unit=unit))

    checked_key(key)
    scored = begin(sampler_for(0.0, 1.0), position, chains, length, params, None, 1, 1, 0)
    field = _Field.of(jax.tree.map(lambda x: jnp.moveaxis(x[0], -1, 0), scored.chains.best))
    hoppers = hopping.hoppers_at(field.best) if smooth else None

    def stage(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (field, hoppers, unit), keys, factor = carry, jax.random.split(inputs[0], 3), inputs[1]
        if smooth:
            hoppers, best = hopping.hop(keys[0], fn, hoppers, *field[:2], args, rounds, False)
            field = field._replace(best=best, moved=jnp.zeros_like(field.moved))
        if height is None:
            found = typical_change(keys[1], plain, field.best.position, params)
            unit = jnp.where(jnp.isfinite(found), found, unit)
        if not smooth:  # a chain that hops can catch up by itself, and stays an independent witness
            field = _caught_up(field, (height or 4 * unit * _HEIGHT) / 2)
        sampler = sampler_for(-field.best.logdensity.max(), unit * (1 if height else factor))
        starts = per_chain(field.best.position)
        result = run_chains(keys[2], sampler, starts, num_steps=length, params=params, num_draws=1)
        field = _improved(field, result.chain_best)
        faults = {name: result.diagnostics[name] for name in _FAULTS}
        return (field, hoppers, unit), (field.best.logdensity.max(), faults)

    first = field.best.logdensity.max()
    inputs = jax.random.split(key, len(_UNITS)), np.array(_UNITS)
    scan: Any = lax.scan if is_traced((first, inputs)) else _scan_on_the_host
    (field, hoppers, unit), (history, faults) = scan(stage, (field, hoppers, jnp.ones(())), inputs)
    if smooth:
        faults["nan_gradients"] = hopping.lack_gradients(hoppers)
        longest = 4 * hopping.longest_descent(real_size(start))
        _, best = hopping.hop(key, fn, hoppers, *field[:2], args, longest, True)
        field = field._replace(best=best)
    # Sampling alone leaves a continuous position some way up the side of its basin.
    resolution = unit * (0.5 if move._is_continuous() and not smooth else 0.01)
    return _optimum(field, jnp.append(first, history), faults, resolution)


def _scan_on_the_host(fn: Callable[..., Any], carry: Any, inputs: tuple[Any, ...]) -> Any:
    """`lax.scan`, whose parts keep their own compiled code, and can be interrupted."""
    outputs = []
    for each in zip(*inputs, strict=True):
        carry, output = fn(carry, each)
        outputs.append(output)
    return carry, jax.tree.map(lambda *xs: np.stack(xs), *outputs)


def _uses_gradients(
    asked: Any, move: Move, fn: Callable[..., Any], start: PyTree, args: tuple[Any, ...]
) -> bool:
    if asked not in (None, True, False):
        raise TypeError(f"gradients must be True, False or None, but is {asked!r}.")
    wanted = move._is_continuous() if asked is None else asked
    possible = wanted and real_size(start) > 0 and has_gradient(fn, start, *args)
    if asked and not possible:
        raise ValueError(
            "gradients is True, but JAX cannot differentiate logdensity_fn in real numbers of the "
            "position. Leave it out."
        )
    return bool(possible)


def _edges(lowest: Any, offsets: Array) -> Array:
    """`lowest + offsets`, spread out where rounding would merge them."""
    lowest = jnp.asarray(lowest, float)
    limits = jnp.finfo(lowest.dtype)
    least_gap = 4 * (limits.eps * jnp.abs(lowest) + limits.tiny)
    return lowest + (offsets + least_gap * np.arange(len(offsets)))


class _Field(NamedTuple):
    """The chains, on the first axis."""

    best: Best
    moved: Array  # whether `best` is new to the chain's hops
    given: Array  # the log density that it last took over from another chain

    @classmethod
    def of(cls, best: Best) -> "_Field":
        return cls(best, jnp.ones(len(best.logdensity), bool), best.logdensity - jnp.inf)


def _leader(best: Best) -> Best:
    return jax.tree.map(lambda x: x[jnp.argmax(best.logdensity)], best)


@jax.jit
def _caught_up(field: _Field, margin: Array) -> _Field:
    """A chain that is too far behind to be within the regions goes on from the best of all."""
    leader = _leader(field.best)
    behind = field.best.logdensity < leader.logdensity - margin
    best = jax.vmap(lambda far, own: select(far, leader, own))(behind, field.best)
    return _Field(best, behind, jnp.where(behind, leader.logdensity, field.given))


@jax.jit
def _improved(field: _Field, sampled: Best) -> _Field:
    old = field.best.logdensity
    better = sampled.logdensity > old + 8 * jnp.finfo(old.dtype).eps * jnp.abs(old)
    best = jax.vmap(select)(better, sampled, field.best)
    return field._replace(best=best, moved=field.moved | better)


@jax.jit
def _optimum(field: _Field, history: Array, faults: dict[str, Array], resolution: Array) -> Optimum:
    leader, values = _leader(field.best), field.best.logdensity
    resolution += 16 * jnp.finfo(values.dtype).eps * jnp.abs(leader.logdensity)
    least = leader.logdensity - resolution
    agreeing = jnp.sum((values >= least) & (field.given < least), dtype=float)
    measures = jax.tree.map(jnp.max, faults) | {
        "resolution": resolution,
        "agreeing_chains": agreeing,
    }
    return Optimum(*leader, history.at[-1].set(leader.logdensity), measures, values)
