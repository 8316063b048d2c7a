"""Basin hopping (Wales and Doye 1997): a kick, a descent, and a Metropolis test between minima.

Each chain learns the size of its kicks and its temperature. The chains advance together in rounds
of a few L-BFGS steps, and each hops when its own descent has ended, so none waits for the slowest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.backends.programs import program
from jssamc.core.state import Best
from jssamc.planning.descent import Lane, begin_lbfgs, step_lbfgs
from jssamc.positions import flatten_reals, with_reals
from jssamc.support import PyTree, select

ROUND = 8  # gradients: one to begin a descent in the chains that need it, and the rest to go on
_FIRST_KICK, _LEAST_KICK, _LARGEST_KICK = 0.2, 1e-6, 1e3  # in each coordinate
_RETURNS = 0.3  # the share of kicks that should fall back into their own basin
_KICK_SPREAD = 0.3  # the SD of the log of a kick's size
_TEMPERATURE = 0.3  # times the gap, which is the median difference between neighbouring minima
_ROUGH = 1e-4  # times the gap: a descent between hops ends once its steps gain less
# Two minima are one if they are within this share of a kick, or this many descents' tolerances.
_SAME_PLACE, _SAME_ENERGY = 0.05, 10
_LEAST_GAIN = 0.1  # so that the kick and the gap follow the landscape as a chain goes down
_MOST_GAP = 30  # times the last difference, so that a wild first one is soon forgotten


class Hopper(NamedTuple):
    """One chain of basin hopping. Its energy is minus the log density."""

    home: Array  # the minimum that it kicks from
    energy: Array
    kick: Array  # the SD of a kick in each coordinate
    gap: Array  # 0 until it has met a second minimum
    hops: Array
    lane: Lane  # the descent under way
    rounds: Array  # of this descent; -1 if the next is to begin at `home` itself


def longest_descent(size: int) -> int:
    """The rounds after which a descent in `size` dimensions is given up."""
    return (200 + 4 * size) // ROUND


@program(one_pass=True)
def hoppers_at(best: Best) -> Hopper:
    """A chain for each position, which will begin by descending from it."""

    def one(position: PyTree) -> Hopper:
        x = flatten_reals(position)
        lane, zero = begin_lbfgs(jnp.sum, x), jnp.zeros((), x.dtype)
        return Hopper(x, zero + jnp.inf, zero + _FIRST_KICK, zero, zero, lane, jnp.int32(-1))

    return jax.vmap(one)(best.position)


@program("fn")
def hop(
    key: Array,
    fn: Callable[..., Any],
    hoppers: Hopper,
    best: Best,
    moved: Array,
    args: tuple[Any, ...],
    rounds: Any,
    polishing: Any,
) -> tuple[Hopper, Best]:
    """Go on for `rounds`. Chains that are marked as `moved` first descend from their `best`.

    If `polishing`, there are no hops, and descents go on until rounding ends them.
    """
    starts = jax.vmap(flatten_reals)(best.position)
    chains, size = starts.shape

    def one_round(position: PyTree, key: Array, hopper: Hopper) -> Hopper:
        def energy(x: Array) -> Array:
            value = -jnp.asarray(fn(with_reals(position, x), *args), x.dtype).reshape(())
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        fresh, noise = hopper.rounds < 0, jax.random.normal(key, (size + 2,), starts.dtype)
        ended = ~fresh & ~polishing & (hopper.lane.done | (hopper.rounds >= longest_descent(size)))
        hopper = select(ended, _after_descent(hopper, jax.scipy.special.ndtr(noise[0])), hopper)
        kick = jnp.where(fresh, 0, hopper.kick * jnp.exp(_KICK_SPREAD * noise[1]) * noise[2:])
        begun = begin_lbfgs(energy, hopper.home + kick, hopper.kick / 2)
        lane = select(fresh | ended, begun, hopper.lane)
        tolerance = jnp.where(polishing, 0, _ROUGH * hopper.gap)
        age = jnp.where(fresh | ended, 0, hopper.rounds)
        # A long step off a steep wall would leave the basin. One that is only far gets longer ones.
        reach = jnp.where(polishing, jnp.inf, hopper.kick * 2 ** (age / 4))

        def step(_: Array, lane: Lane) -> Lane:
            length = jnp.minimum(lane.length, reach / jnp.max(jnp.abs(lane.search[1])))
            return select(
                lane.done, lane, step_lbfgs(energy, lane._replace(length=length), tolerance)
            )

        return hopper._replace(lane=lax.fori_loop(1, ROUND, step, lane), rounds=age + 1)

    def keep(best: Best, lane: Lane) -> Best:
        here = Best(with_reals(best.position, lane.x), -lane.value.astype(best.logdensity.dtype))
        return select(here.logdensity > best.logdensity, here, best)

    def advance(carry: tuple[Array, Hopper, Best]) -> tuple[Array, Hopper, Best]:
        number, hoppers, best = carry
        keys = jax.random.split(jax.random.fold_in(key, number), chains)
        hoppers = jax.vmap(one_round)(best.position, keys, hoppers)
        return number + 1, hoppers, jax.vmap(keep)(best, hoppers.lane)

    def unfinished(carry: tuple[Array, Hopper, Best]) -> Array:
        return (carry[0] < rounds) & ~(polishing & (carry[0] > 0) & carry[1].lane.done.all())

    far, new = jnp.full_like(hoppers.energy, jnp.inf), jnp.full_like(hoppers.rounds, -1)
    restarted = hoppers._replace(home=starts, energy=far, rounds=new)
    hoppers = jax.vmap(select)(moved | polishing, restarted, hoppers)
    return lax.while_loop(unfinished, advance, (jnp.int32(0), hoppers, best))[1:]


@jax.jit
def lack_gradients(hoppers: Hopper) -> Array:
    """Whether the gradient is NaN or infinite wherever a chain's descent has a value."""
    valued, sloped = jnp.isfinite(hoppers.lane.value), jnp.isfinite(hoppers.lane.search[0]).all(-1)
    return (valued.any() & ~jnp.any(valued & sloped)).astype(float)


def _after_descent(hopper: Hopper, uniform: Array) -> Hopper:
    """The Metropolis test of the new minimum, and Robbins-Monro steps in the kick and the gap."""
    lane, first = hopper.lane, jnp.isinf(hopper.energy)
    rise = lane.value - hopper.energy
    near = jnp.mean((lane.x - hopper.home) ** 2) < (_SAME_PLACE * hopper.kick) ** 2
    level = jnp.abs(rise) <= _SAME_ENERGY * lane.negligible(_SAME_ENERGY * _ROUGH * hopper.gap)
    returned = (near | level) & jnp.isfinite(rise)
    gain = jnp.maximum(4 / (4 + hopper.hops), _LEAST_GAIN)
    kick = hopper.kick * jnp.exp(jnp.where(first, 0, gain * (returned - _RETURNS)))
    nudged = hopper.gap * jnp.exp(gain * jnp.sign(jnp.abs(rise) - hopper.gap))
    gap = jnp.where(hopper.gap > 0, jnp.minimum(nudged, _MOST_GAP * jnp.abs(rise)), jnp.abs(rise))
    accepted = rise < -_TEMPERATURE * hopper.gap * jnp.log(uniform)
    return hopper._replace(
        home=jnp.where(accepted, lane.x, hopper.home),
        energy=jnp.where(accepted, lane.value, hopper.energy),
        kick=jnp.clip(kick, _LEAST_KICK, _LARGEST_KICK),
        gap=jnp.where(jnp.isfinite(rise) & ~returned, gap, hopper.gap),
        hops=hopper.hops + 1,
    )
