"""A prior and a likelihood as functions of one flat vector, scored in batches and counted."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf, erfc
from scipy.special import ndtri

from jssamc.backends.programs import program
from jssamc.core.target import user_args
from jssamc.derivatives import GRADIENT_COST, has_gradient
from jssamc.mixtures.variational import Density
from jssamc.planning.descent import BATCH, descend
from jssamc.support import PyTree, float_type

MAX_PARAMETERS = 500
IMPOSSIBLE = -1e20  # a log likelihood below this is a stand-in for -inf
_BATCH, _BUFFER = 64, 2048


class Box(NamedTuple):
    """The `walled` coordinates are sampled as normal quantiles, which have no walls to meet."""

    walled: Any
    lower: Any
    upper: Any

    def inside(self, vector: Any) -> Array:
        width, scaled = self.upper - self.lower, vector / 2**0.5
        # Measured from the nearest of the two walls and the middle, to keep the most digits.
        gap = width * erfc(jnp.abs(scaled)) / 2
        outer = jnp.where(vector < 0, self.lower + gap, self.upper - gap)
        inner = (self.lower + self.upper) / 2 + width * erf(scaled) / 2
        return jnp.where(self.walled, jnp.where(jnp.abs(vector) < 0.7, inner, outer), vector)

    def quantiles(self, vector: np.ndarray) -> np.ndarray:
        share = (vector - self.lower) / (self.upper - self.lower)
        return np.where(self.walled, ndtri(np.clip(share, 1e-12, 1 - 1e-12)), vector)


class Data(NamedTuple):
    """What a `Model` takes as arrays."""

    params: PyTree
    box: Box | None = None


@dataclass(frozen=True)
class Model:
    """Equal models share their compiled code. Without a `log_prior`, the prior is flat."""

    log_prior: Callable[..., Any] | None
    log_likelihood: Callable[..., Any]
    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    def position(self, vector: Any, data: Data) -> PyTree:
        """The pytree in the last axis of `vector`."""
        vector = vector if data.box is None else data.box.inside(vector)
        leaves, start = [], 0
        for shape in self.shapes:
            part = vector[..., start : start + math.prod(shape)]
            leaves.append(part.reshape((*vector.shape[:-1], *shape)))
            start += math.prod(shape)
        return jax.tree.unflatten(self.tree, leaves)

    def terms(self, vector: Array, data: Data, prior_only: Any = None) -> tuple[Array, Array]:
        """The log prior and the log likelihood, which is -inf wherever the prior is."""
        arguments = (self.position(vector, data), *user_args(data.params))
        if self.log_prior is None:
            return jnp.zeros(()), _scalar("logdensity_fn", self.log_likelihood(*arguments))
        prior = _scalar("log_prior", self.log_prior(*arguments))
        # A proper prior is infinite only at single points, as Beta(1/2, 1/2) is at 0 and 1.
        prior = jnp.where(prior == jnp.inf, -jnp.inf, prior)
        if data.box is not None:
            prior -= jnp.sum(jnp.where(data.box.walled, vector**2, 0)) / 2

        def likelihood() -> Array:
            value = _scalar("log_likelihood", self.log_likelihood(*arguments))
            return jnp.where((prior > -jnp.inf) & (value > IMPOSSIBLE), value, -jnp.inf)

        if prior_only is None:
            return prior, likelihood()
        return prior, lax.cond(prior_only, lambda: jnp.zeros(()), likelihood)

    def __call__(self, vector: Array, params: tuple[Data, Any]) -> Array:
        """The log density at a power of the likelihood; at `PRIOR`, that of the prior alone."""
        data, power = params
        return tempered(*self.terms(vector, data, power == PRIOR), power)


PRIOR = -1.0  # as a power: unlike 0, it keeps the places where the likelihood is 0


def tempered(prior: Any, likelihood: Any, power: Any) -> Any:
    xp = np if isinstance(prior, np.ndarray) else jnp
    possible = likelihood != -np.inf
    raised = xp.where(possible, power * xp.where(possible, likelihood, 0), -np.inf)
    return prior + xp.where(power == PRIOR, 0, raised)


def _scalar(name: str, value: Any) -> Array:
    if not jax.tree_util.all_leaves([value]) or jnp.shape(value):
        shapes = jax.tree.map(jnp.shape, value)
        raise ValueError(
            f"{name} must return a scalar, but returned shape {shapes}. Sum its terms."
        )
    return jnp.asarray(value).astype(float)


def flat_model(log_prior: Any, log_likelihood: Any, position: PyTree) -> tuple[Model, np.ndarray]:
    """The model, and `position` as a vector."""
    leaves, tree = _real_leaves("position", position)
    model = Model(log_prior, log_likelihood, tree, tuple(leaf.shape for leaf in leaves))
    return model, np.concatenate([np.zeros(0), *(leaf.ravel() for leaf in leaves)])


def rows_of(name: str, positions: PyTree, example: PyTree) -> np.ndarray:
    """Stacked positions, each like `example`, as the rows of a table."""
    model = flat_model(None, None, example)[0]
    if model.tree.num_nodes == 1 and isinstance(positions, list | tuple):
        positions = np.array(positions)  # a list of plain positions is a stack too
    leaves, tree = _real_leaves(name, positions)
    counts = {leaf.shape[:1] for leaf in leaves}
    shapes = tuple(leaf.shape[1:] for leaf in leaves)
    if tree != model.tree or shapes != model.shapes or len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            f"{name} must be positions of shape {jax.tree.unflatten(model.tree, model.shapes)}, "
            f"stacked on a first axis, but has shape {jax.tree.map(np.shape, positions)}."
        )
    return np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], 1)


def _real_leaves(name: str, value: PyTree) -> tuple[list[np.ndarray], Any]:
    leaves, tree = jax.tree.flatten(value)
    try:
        return [np.asarray(leaf).astype(float, casting="same_kind") for leaf in leaves], tree
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a pytree of real numbers, outside jit, but is {value!r}."
        ) from None


@dataclass(frozen=True)
class _Depth:
    model: Model

    def __call__(self, vector: Array, params: tuple[Data, Any]) -> Array:
        return -self.model(vector, params)


class Scorer:
    """A model with its data. It counts the evaluations of the likelihood in `spent`."""

    def __init__(self, model: Model, data: Data) -> None:
        self.model, self.data, self.spent = model, data, 0
        self.size = sum(map(math.prod, model.shapes))
        if not 1 <= self.size <= MAX_PARAMETERS:
            raise ValueError(
                f"a position must hold 1 to {MAX_PARAMETERS} numbers, but holds {self.size:,}."
            )
        vector = np.zeros(self.size, float_type())
        jax.eval_shape(model.terms, vector, data)  # so that a fault is not taken for no gradient
        self.smooth = has_gradient(model, vector, (data, 1.0))

    def position(self, vectors: np.ndarray) -> PyTree:
        return jax.tree.map(np.asarray, self.model.position(vectors, self.data))

    def terms(self, points: np.ndarray, prior_only: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The log prior and log likelihood of each row, in float64, with NaN read as -inf."""
        terms = self._by_row(points, PRIOR if prior_only else 1.0, False)
        for row in np.flatnonzero(terms[:, 1] == np.inf)[:1]:
            name = "log_likelihood" if self.model.log_prior else "logdensity_fn"
            raise ValueError(f"{name} is +inf at {self.position(points[row])}. Bound it.")
        terms[np.isnan(terms)] = -np.inf
        return terms[:, 0], terms[:, 1]

    def heights(self, points: np.ndarray, power: float = 1.0) -> np.ndarray:
        return tempered(*self.terms(points, power == PRIOR), power)

    def at(self, power: float) -> Density:
        gradients = partial(self.gradients, power=power) if self.smooth else None
        return Density(partial(self.heights, power=power), gradients)

    def gradients(self, points: np.ndarray, power: float) -> np.ndarray:
        return self._by_row(points, power, True)

    def climbed(
        self, rng: np.random.Generator, starts: np.ndarray, power: float, scale: Any, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The local maximum that each of `starts` leads to, and its height."""
        found = descend(
            jax.random.key(rng.integers(2**31)),
            _Depth(self.model),
            np.resize(starts, (-(-len(starts) // BATCH) * BATCH, self.size)),  # one program for all
            params=(self.data, float(power)),
            scale=scale,
            tolerance=0.01,
            max_steps=steps,
        )
        self.spent += (power != PRIOR) * found.num_evaluations
        return found.positions[: len(starts)].astype(float), -found.values[: len(starts)]

    def _by_row(self, points: np.ndarray, power: float, slopes: bool) -> np.ndarray:
        parts = []
        for begin in range(0, len(points), _BUFFER):
            part = points[begin : begin + _BUFFER]
            batches = -(-len(part) // _BATCH)
            buffer = np.empty((_BUFFER, self.size), float_type())
            with np.errstate(over="ignore"):
                buffer[: len(part)], buffer[len(part) :] = part, part[0]
            found = _by_row(self.model, slopes, buffer, batches, self.data, float(power))
            parts.append(np.asarray(found)[: len(part)])
            self.spent += (power != PRIOR) * batches * _BATCH * (GRADIENT_COST if slopes else 1)
        return np.concatenate(parts, dtype=float)


@program("model", "slopes")
def _by_row(
    model: Model, slopes: bool, buffer: Array, batches: Array, data: Data, power: Array
) -> Array:
    """Only the first `batches` are scored, so that one program serves any number of rows."""

    def row(vector: Array) -> Array:
        if slopes:
            return jax.grad(model)(vector, (data, power))
        return jnp.stack(model.terms(vector, data, power == PRIOR))

    def fill(i: Array, table: Array) -> Array:
        rows = jax.vmap(row)(lax.dynamic_slice_in_dim(buffer, i * _BATCH, _BATCH))
        return lax.dynamic_update_slice_in_dim(table, rows, i * _BATCH, 0)

    return lax.fori_loop(0, batches, fill, jnp.zeros(buffer.shape if slopes else (len(buffer), 2)))
