"""Moves for targets that are close to the standard normal in most directions."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jssamc.mixtures import subspace
from jssamc.mixtures.subspace import MAX_DIRECTIONS, SubspaceMixture
from jssamc.moves.base import Context, Move, Proposal
from jssamc.moves.noise import Needs, Noise
from jssamc.positions import flatten_reals, real_size, with_reals
from jssamc.support import PyTree, float_type, look_up, positive, record, static, whole_number

_ACCEPTANCE = 0.35
_BLUR = 0.35  # the SD of a step's log angle, so that regions of unequal steps can exchange walkers


@record
class CrankNicolson(Move):
    """It turns the position towards fresh noise, by an angle whose sine is the step."""

    log_angles: Array  # one, or one for each region
    learns: bool = static()

    def needs(self, position: PyTree) -> Needs:
        return Needs(normals=real_size(position) + 1)

    def _is_continuous(self) -> bool:
        return True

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
        y = jnp.cos(angle) * x + jnp.sin(angle) * noise.normal[:-1]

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


@record
class SubspaceJumps(Move):
    mixture: SubspaceMixture

    def needs(self, position: PyTree) -> Needs:
        if (size := real_size(position)) != len(self.mixture.directions):
            raise ValueError(
                f"the jumps were fitted to points of {len(self.mixture.directions)} numbers, but "
                f"the position has {size}."
            )
        return Needs(normals=size, uniforms=2)

    def _is_continuous(self) -> bool:
        return True

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        mixture = SubspaceMixture(*map(jnp.asarray, self.mixture))
        x, y = flatten_reals(position), mixture.sample(noise.uniform, noise.normal)
        return Proposal(with_reals(position, y), mixture.logpdf(x) - mixture.logpdf(y))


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


def subspace_jumps(
    points: ArrayLike,
    directions: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    components: int = 8,
) -> Move:
    """Jumps from normal components that are fitted to `points` along a few `directions`.

    In all other directions a jump is drawn afresh, from a round normal about 0. It is right for any
    target, and accepted where the target has that form. Mix it with `crank_nicolson()`.

    Args:
        points: a row for each, with the position's real numbers in order. They should cover every
            region, as the draws of an earlier run do.
        directions: up to 32 rows of the same length, such as gradients of the statistic.
        weights: of the points; by default equal.
        components: how many normals to fit, at most 39.

    Example:
        >>> jumps = jssamc.subspace_jumps(result.draws.position.reshape(-1, 2), np.eye(2))
        >>> move = jssamc.mix([jumps, jssamc.crank_nicolson()])
    """
    rows, along = (np.atleast_2d(np.asarray(x, float_type())) for x in (points, directions))
    if rows.ndim != 2 or along.shape[1:] != rows.shape[1:] or len(along) > MAX_DIRECTIONS:
        raise ValueError(
            f"points and at most {MAX_DIRECTIONS} directions must be rows of one length, but have "
            f"shapes {rows.shape} and {along.shape}."
        )
    shares = np.ones(len(rows)) if weights is None else np.asarray(weights, float)
    sound = shares.shape == (len(rows),) and shares.min() >= 0 and 0 < shares.sum() < np.inf
    if not (sound and np.isfinite(rows).all() and np.isfinite(along).all()):
        raise ValueError(
            "points and directions must be finite, with a weight of at least 0 for each point."
        )
    _, sizes, axes = np.linalg.svd(along, full_matrices=False)
    basis, count = axes[sizes > 1e-4 * sizes[0]].T, whole_number("components", components)
    return SubspaceJumps(subspace.fit(np.random.default_rng(0), rows, shares, basis, count))
