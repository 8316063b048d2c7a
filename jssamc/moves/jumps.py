"""Proposals that follow a mixture of normals: jumps between its components, and steps in one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jssamc.moves.base import Context, Move, Proposal
from jssamc.moves.noise import Needs, Noise
from jssamc.positions import flatten_reals, real_size, with_reals
from jssamc.support import PyTree, look_up, record, static

UNIFORMS = 5
_SHORTEST_BLEND, _SHORTEST_WALK = 0.05, 0.01

Row = tuple[Any, ...]  # which mixture of a stack; empty if there is only one


class Dense(NamedTuple):
    """Shapes as Cholesky factors. A step costs size^2 for each component."""

    roots: Any
    inverse_roots: Any

    def whitened(self, row: Row, offsets: Array) -> Array:
        if not row:  # all walkers share the matrices, so this is one large product
            return jnp.einsum("kij,kj->ki", self.inverse_roots, offsets, precision="highest")
        return jnp.sum(look_up(self.inverse_roots, row) * offsets[:, None], -1)

    def coloured(self, row: Row, component: Array, white: Array) -> Array:
        if not row:
            return _picked(jnp.matmul(self.roots, white, precision="highest"), component)
        return jnp.sum(look_up(self.roots, (*row, component)) * white, -1)


class LowRank(NamedTuple):
    """Shapes as a scale for each coordinate, and stretches along a few orthonormal axes."""

    scales: Any  # (..., size)
    axes: Any  # (..., rank, size); the rank may be 0
    stretches: Any  # (..., rank)

    def whitened(self, row: Row, offsets: Array) -> Array:
        scales, axes, stretches = (_entry(part, row) for part in self)
        return stretched(offsets / scales, axes, 1 / stretches)

    def coloured(self, row: Row, component: Array, white: Array) -> Array:
        scales, axes, stretches = (look_up(part, (*row, component)) for part in self)
        return scales * stretched(white, axes, stretches)


def stretched(x: Array, axes: Array, stretches: Array) -> Array:
    if not stretches.size:
        return x
    along = jnp.sum(axes * x[..., None, :], -1) * (stretches - 1)
    return x + jnp.sum(axes * along[..., None], -2)


@record
class Guide:
    """A mixture of normals, each at a few scales; or a stack of such mixtures.

    It only proposes, so a poor one costs time and never accuracy.
    """

    means: Any  # (..., components, size)
    shapes: Dense | LowRank
    spreads: Any  # (..., components, scales): the factors on each shape
    weights: Any  # likewise
    log_heights: Any  # likewise: the log weight less the log volume

    def propose(
        self, noise: Noise, x: Array, jumps: Any, keeps: Any, walks: Any, row: Row, goal: Row
    ) -> tuple[Array, Array]:
        """A new point, and the Hastings term.

        If it `jumps`, it goes to any component of the mixture `goal`, and otherwise stays in its
        own. If it `keeps`, part of its whitened offset comes along (a Crank-Nicolson step; at full
        memory, an affine map between modes). Each leaves the mixture's density as it is, so one
        Hastings term serves all. If it `walks`, it takes a symmetric step instead.
        """
        uniform, normal = noise.uniform, noise.normal
        white, shares, here = self._cells(row, x)
        component, scale = _chosen(shares, uniform[:2])
        white = _picked(white, component) / look_up(self.spreads, (*row, component, scale))
        drawn = _chosen(_entry(self.weights, goal), uniform[2:4])
        component = jnp.where(jumps | walks, drawn[0], component)
        scale = jnp.where(jumps | walks, drawn[1], scale)

        # No one length suits a whole target, so each step draws its own.
        blend = jnp.where(keeps, _SHORTEST_BLEND ** uniform[4], 1)
        length = 4 / len(x) ** 0.5 * _SHORTEST_WALK ** (uniform[4] ** 2)
        white = jnp.where(walks, length * normal, jnp.sqrt(1 - blend**2) * white + blend * normal)
        white *= look_up(self.spreads, (*goal, component, scale))
        origin = jnp.where(walks, x, look_up(self.means, (*goal, component)))
        y = origin + self.shapes.coloured(goal, component, white)
        return y, jnp.where(walks, 0, here - self._cells(goal, y)[2])

    def _cells(self, row: Row, x: Array) -> tuple[Array, Array, Array]:
        """The whitened offsets, each cell's part in the density, and its log up to a constant."""
        white = self.shapes.whitened(row, x - _entry(self.means, row))
        squares = jnp.sum(white**2, -1, keepdims=True)
        terms = _entry(self.log_heights, row) - squares / (2 * _entry(self.spreads, row) ** 2)
        top = jnp.max(terms)
        shares = jnp.exp(jnp.maximum(terms - top, -60))
        return white, shares, top + jnp.log(jnp.sum(shares))


def _entry(table: Any, row: Row) -> Array:
    return look_up(table, row) if row else jnp.asarray(table)


def _picked(rows: Array, index: Array) -> Array:
    return jnp.sum(jnp.where((jnp.arange(len(rows)) == index)[:, None], rows, 0), 0)


def _chosen(shares: Array, uniform: Array) -> tuple[Array, Array]:
    """A component and a scale, in proportion to `shares`."""

    def one_of(shares: Array, uniform: Array) -> Array:
        if len(shares) == 1:
            return jnp.zeros((), jnp.int32)
        index = jnp.arange(len(shares))
        before = jnp.sum(jnp.where(index <= index[:-1, None], shares, 0), 1)  # cumsum cannot fuse
        return jnp.sum(before < uniform * jnp.sum(shares), dtype=jnp.int32)

    component = one_of(jnp.sum(shares, 1), uniform[0])
    return component, one_of(_picked(shares, component), uniform[1])


@record
class Guided(Move):
    """`shares` are those of fresh jumps, jumps with memory, and steps within a component.

    The rest are symmetric steps.
    """

    guide: Guide
    shares: tuple[float, float, float] = static()

    def needs(self, position: PyTree) -> Needs:
        size = self.guide.means.shape[-1]
        if real_size(position) != size:
            raise ValueError(
                f"the modes have {size} real numbers, but the position has {real_size(position)}. "
                "Find them on the target that is sampled."
            )
        return Needs(normals=size, uniforms=UNIFORMS + 1)

    def _is_continuous(self) -> bool:
        return True

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        kind, (fresh, carried, _) = noise.uniform[UNIFORMS], self.shares
        kinds = kind < fresh + carried, kind >= fresh, kind >= sum(self.shares)
        y, log_ratio = self.guide.propose(noise, flatten_reals(position), *kinds, (), ())
        return Proposal(with_reals(position, y), log_ratio)
