"""Jumps: proposals drawn from a Gaussian mixture, afresh or with a memory of the position."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jssamc.mixtures import subspace
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.shapes import Row, picked
from jssamc.mixtures.subspace import MAX_DIRECTIONS
from jssamc.moves.base import Context, Move, Proposal
from jssamc.moves.crank_nicolson import crank_nicolson_step
from jssamc.moves.noise import Needs, Noise
from jssamc.positions import flatten_reals, real_size, with_reals
from jssamc.support import PyTree, float_type, look_up, record, select, static, whole_number

UNIFORMS = 4  # that `propose` uses
# No one length suits a whole target, so each step draws its own, from these shares up.
_SHORTEST_STEP, _SHORTEST_WALK = 0.05, 0.01
_LONGEST_WALK = 4.0  # over sqrt(size); 2.38 is the best for a normal
_MOST_FUSED = 64  # shares that are summed in quadratic time, since cumsum cannot fuse
_DEPENDENT = 1e-4  # a singular value, relative to the largest, of directions that add nothing


@record
class Jumps(Move):
    """An independence sampler, or a blend of it with the other steps of `propose`.

    `shares` are those of fresh jumps, jumps with memory, and steps within a component. The rest
    are symmetric steps. A poor mixture costs time and never accuracy, so a checkpoint takes any.
    """

    mixture: Mixture = field(compare=False)
    shares: tuple[float, float, float] = static(default=(1.0, 0.0, 0.0), compare=False)

    is_continuous = True

    def needs(self, position: PyTree) -> Needs:
        if (size := real_size(position)) != self.mixture.size:
            raise ValueError(
                f"the jumps were fitted to points of {self.mixture.size} numbers, but the position "
                f"has {size}. Fit them, or find the modes, on the target that is sampled."
            )
        return Needs(normals=size, uniforms=1 if self.shares[0] == 1 else UNIFORMS + 1)

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        mixture, x = jax.tree.map(jnp.asarray, self.mixture), flatten_reals(position)
        kind, (fresh, carried, _) = noise.uniform[-1], self.shares
        if fresh == 1:
            y = mixture.sample(kind, noise.normal)
            return Proposal(with_reals(position, y), mixture.logpdf(x) - mixture.logpdf(y))
        kinds = kind < fresh + carried, kind >= fresh, kind >= sum(self.shares)
        y, log_ratio = propose(mixture, noise, x, *kinds)
        return Proposal(with_reals(position, y), log_ratio)


def propose(
    mixture: Mixture,
    noise: Noise,
    x: Array,
    jumps: Any,
    keeps: Any,
    walks: Any,
    row: Row = (),
    goal: Row = (),
) -> tuple[Array, Array]:
    """A new point, and the Hastings term. In a stack of mixtures, it goes from `row` to `goal`.

    If it `jumps`, it goes to any component, and otherwise stays in its own. If it `keeps`, part of
    its standard coordinates come along (a Crank-Nicolson step; at full memory, an affine map
    between modes). Each leaves the mixture's density as it is, so one Hastings term serves all.
    If it `walks`, it takes a symmetric step in the shape of a random component instead.
    """
    uniform, normal, here = noise.uniform, noise.normal, mixture.terms(x, row)
    component = _one_of(here.shares.sum(1), uniform[0])
    own = component, _one_of(picked(here.shares, component), uniform[1])
    white = picked(here.white, component) / mixture.spread(own, row)
    component, scale = select(jumps | walks, mixture.cell(uniform[2], goal), own)

    length = jnp.where(keeps, _SHORTEST_STEP ** uniform[3], 1)
    walk = _LONGEST_WALK / len(x) ** 0.5 * _SHORTEST_WALK ** (uniform[3] ** 2) * normal
    white = jnp.where(walks, walk, crank_nicolson_step(white, -white, length, normal))
    origin = jnp.where(walks, x, look_up(mixture.means, (*goal, component)))
    spread = mixture.spread((component, scale), goal)
    y = mixture.shapes.placed(white, origin, spread, goal, component)
    return y, jnp.where(walks, 0, here.logpdf - mixture.terms(y, goal).logpdf)


def _one_of(shares: Array, uniform: Array) -> Array:
    """An index, in proportion to `shares`."""
    if len(shares) == 1:
        return jnp.zeros((), jnp.int32)
    if len(shares) > _MOST_FUSED:
        before = jnp.cumsum(shares)[:-1]
    else:
        index = jnp.arange(len(shares))
        before = jnp.sum(jnp.where(index <= index[:-1, None], shares, 0), 1)
    return jnp.sum(before < uniform * jnp.sum(shares), dtype=jnp.int32)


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
    basis, count = axes[sizes > _DEPENDENT * sizes[0]].T, whole_number("components", components)
    return Jumps(subspace.fit(np.random.default_rng(0), rows, shares, basis, count))
