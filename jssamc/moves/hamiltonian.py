"""Hamiltonian Monte Carlo (Duane et al. 1987; Neal 2011), with settings that a plan has tuned.

Every walker takes the same number of leapfrog steps, so under `vmap` none waits for another. Each
draws its own step size, which keeps the trajectories from resonating with the target.
"""

from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.derivatives import GRADIENT_COST, gradient_at
from jssamc.moves.base import Context, Move, Proposal
from jssamc.moves.funnel import Funnel
from jssamc.moves.jumps import Jumps
from jssamc.moves.metric import Metric
from jssamc.moves.noise import Needs, Noise
from jssamc.positions import flatten_reals, real_size, with_reals
from jssamc.support import PyTree, look_up, record, select

MOST_LEAPFROGS = 256
JITTER = 0.5  # a step is shortened by a uniform share, up to this
_DIVERGENT = 1000.0  # an error in the energy, as in Stan


class Point(NamedTuple):
    """Of a trajectory."""

    u: Array  # the coordinates that it moves in: the position's, unless there is a funnel
    x: Array
    logdensity: Array  # and its gradient, both of x
    gradient: Array
    log_jacobian: Array  # of x by u
    force: Array  # the gradient of both logs, in the metric's standard coordinates


@record
class Hamiltonian(Move):
    """A divergent trajectory has a Hastings term of NaN, so the kernel rejects it and counts it."""

    metric: Metric = field(compare=False)
    step_size: Any = field(compare=False)
    leapfrogs: Any = field(compare=False)
    funnel: Funnel | None = field(default=None, compare=False)

    is_continuous = True
    most_extra_evaluations = GRADIENT_COST * (MOST_LEAPFROGS - 1)

    def needs(self, position: PyTree) -> Needs:
        return Needs(normals=real_size(position), uniforms=1)

    def evaluations(self, position: PyTree) -> int:
        return GRADIENT_COST

    def memo(self, position: PyTree, tuning: PyTree, logdensity_fn: Any) -> Array:
        return gradient_at(position, logdensity_fn)[1]

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        x, funnel = flatten_reals(position), self.funnel
        step = self.step_size * (1 - JITTER * noise.uniform[0])

        def point(u: Array, x: Array, logdensity: Array, gradient: Array) -> Point:
            log_jacobian, slope = (0.0, gradient) if funnel is None else funnel.pulled(u, gradient)
            force = self.metric.force(slope)
            return Point(u, x, logdensity, gradient, jnp.asarray(log_jacobian, x.dtype), force)

        def leapfrog(_: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
            here, momentum = carry
            momentum += step / 2 * here.force
            u = here.u + step * self.metric.velocity(momentum)
            x = u if funnel is None else funnel.centred(u)
            there = point(u, x, *gradient_at(with_reals(position, x), context.logdensity_fn))
            return there, momentum + step / 2 * there.force

        first = point(
            x if funnel is None else funnel.uncentred(x), x, context.logdensity, context.memo
        )
        last, momentum = lax.fori_loop(0, self.leapfrogs, leapfrog, (first, noise.normal))
        heating = jnp.sum(momentum**2 - noise.normal**2) / 2
        log_ratio = last.log_jacobian - first.log_jacobian - heating
        gain = last.logdensity - first.logdensity
        # A wall also loses the energy, but it leaves the momentum as it was.
        diverged = ~(heating < _DIVERGENT) & ~(gain + log_ratio > -_DIVERGENT)
        logdensity = jnp.where(jnp.isnan(last.logdensity), -jnp.inf, last.logdensity)
        return Proposal(
            with_reals(position, last.x),
            jnp.where(diverged, jnp.nan, log_ratio),
            memo=last.gradient,
            logdensity=jnp.where(diverged, first.logdensity, logdensity),
            extra_evaluations=GRADIENT_COST * (jnp.asarray(self.leapfrogs, x.dtype) - 1),
        )


@record
class HamiltonianWithJumps(Move):
    """A jump between the modes, or else a trajectory in the metric of the walker's own mode.

    `steps.metric` has a row for each component of the jumps' mixture. A trajectory that ends in
    another component is rejected, as its way back would be in another metric.
    """

    steps: Hamiltonian = field(compare=False)
    jumps: Jumps = field(compare=False)
    share: Any = field(compare=False)  # of jumps

    is_continuous = True
    most_extra_evaluations = Hamiltonian.most_extra_evaluations

    def needs(self, position: PyTree) -> Needs:
        own = self.jumps.needs(position)
        return own._replace(uniforms=own.uniforms + 2)

    def evaluations(self, position: PyTree) -> int:
        return self.steps.evaluations(position)

    def memo(self, position: PyTree, tuning: PyTree, logdensity_fn: Any) -> Array:
        return self.steps.memo(position, tuning, logdensity_fn)

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        mixture = jax.tree.map(jnp.asarray, self.jumps.mixture)

        def mode_of(position: PyTree) -> Array:
            return mixture.terms(flatten_reals(position)).shares.max(1).argmax()

        mode, is_jump = mode_of(position), noise.uniform[1] < self.share
        jump = self.jumps.propose(noise._replace(uniform=noise.uniform[2:]), position, context)
        # A jump stands still while the other walkers step, and so gets its gradient.
        steps = replace(
            self.steps,
            metric=Metric(*(look_up(jnp.asarray(part), mode) for part in self.steps.metric)),
            step_size=jnp.where(is_jump, 0, self.steps.step_size),
        )
        made = steps.propose(noise, select(is_jump, jump.position, position), context)
        has_left = (mode_of(made.position) != mode) & ~jnp.isnan(made.log_ratio)
        log_ratio = jnp.where(has_left, -jnp.inf, made.log_ratio)
        return replace(made, log_ratio=jnp.where(is_jump, jump.log_ratio, log_ratio))
