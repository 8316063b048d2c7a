"""A prior and a likelihood, or one log density, as functions of a flat vector of real numbers.

The search for modes and `temper` work on such vectors, in NumPy. `Model` is the functions and
`Data` their arrays, for compiled code; `FlatTarget` evaluates them from the host, and counts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from jssamc.core.target import user_args
from jssamc.derivatives import GRADIENT_COST, has_gradient
from jssamc.mixtures.variational import Density
from jssamc.planning import descent
from jssamc.positions import scalar
from jssamc.precision import probes_among, require_float64, require_precision
from jssamc.support import PyTree, float_type
from jssamc.target import Counter, HostFunction
from jssamc.target.batches import Batches

MAX_PARAMETERS = 500
IMPOSSIBLE = -1e20  # a log likelihood below this is a stand-in for -inf
PRIOR = -1.0  # as a power, the prior alone: unlike 0, it keeps the places where the likelihood is 0
_WIDTH, _MOST_BATCHES, _MOST_NUMBERS = 64, 32, 2**17  # a batch's rows; and in one compiled call
_PROBES = 256  # of rounding: enough to see a part of a few per cent that is cut off
_QUARTILE = 0.7  # of the standard normal, roughly
_TOP_TOLERANCE = 0.01  # in the log density: the top of a mode need not be exact


class Box(NamedTuple):
    """The bounds of a uniform prior. `walled` coordinates are sampled as normal quantiles."""

    walled: Any
    lower: Any
    upper: Any

    def inside(self, vector: Any) -> Any:
        """From quantiles to the box, in NumPy or in JAX."""
        on_host = isinstance(vector, np.ndarray) and isinstance(self.lower, np.ndarray)
        xp, special = (np, scipy.special) if on_host else (jnp, jax.scipy.special)
        width, scaled = self.upper - self.lower, vector / 2**0.5
        # Measured from the nearest of the two walls and the middle, to keep the most digits.
        gap = width * special.erfc(abs(scaled)) / 2
        outer = xp.where(vector < 0, self.lower + gap, self.upper - gap)
        inner = (self.lower + self.upper) / 2 + width * special.erf(scaled) / 2
        return xp.where(self.walled, xp.where(abs(vector) < _QUARTILE, inner, outer), vector)

    def quantiles(self, vector: np.ndarray) -> np.ndarray:
        share = np.clip((vector - self.lower) / (self.upper - self.lower), 1e-12, 1 - 1e-12)
        return np.where(self.walled, scipy.special.ndtri(share), vector)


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
            return jnp.zeros(()), scalar("logdensity_fn", self.log_likelihood(*arguments))
        prior = scalar("log_prior", self.log_prior(*arguments))
        # A proper prior is infinite only at single points, as Beta(1/2, 1/2) is at 0 and 1.
        prior = jnp.where(prior == jnp.inf, -jnp.inf, prior)
        if data.box is not None:
            prior -= jnp.sum(jnp.where(data.box.walled, vector**2, 0)) / 2
        is_possible = prior > IMPOSSIBLE

        def likelihood() -> Array:
            position, *params = arguments
            if isinstance(self.log_likelihood, HostFunction):  # NumPy code may raise out there
                position = jax.tree.map(lambda x: jnp.where(is_possible, x, jnp.nan), position)
            value = scalar("log_likelihood", self.log_likelihood(position, *params))
            return jnp.where(is_possible & ~(value <= IMPOSSIBLE), value, -jnp.inf)  # NaN stays

        if prior_only is None:
            return prior, likelihood()
        return prior, lax.cond(prior_only, lambda: jnp.zeros(()), likelihood)


@dataclass(frozen=True)
class Term:
    """One `part` of a model as a function of the vector, with (data, power) as its params."""

    model: Model
    part: str  # "prior", "likelihood", "both", "energy" or the log density's "gradient"

    def __call__(self, vector: Array, params: tuple[Data, Any]) -> Any:
        if self.part == "gradient":
            return -jax.grad(Term(self.model, "energy"))(vector, params)
        prior, likelihood = both = self.model.terms(vector, params[0], params[1] == PRIOR)
        energy = -tempered(prior, likelihood, params[1])
        return {"prior": prior, "likelihood": likelihood, "both": both, "energy": energy}[self.part]


@dataclass(frozen=True)
class _Floored:
    model: Model

    def __call__(self, vector: Array, params: tuple[Data, Any], floor: Array) -> Array:
        return jnp.fmax(-Term(self.model, "energy")(vector, params), floor)


def tempered(prior: Any, likelihood: Any, power: Any) -> Any:
    """The log of prior * likelihood^power, from their logs."""
    xp = np if isinstance(prior, np.ndarray) else jnp
    possible = likelihood != -np.inf
    raised = xp.where(possible, power * xp.where(possible, likelihood, 0), -np.inf)
    return prior + xp.where(power == PRIOR, 0, raised)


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


class FlatTarget:
    """A model with its data, at rows of points. `counter` counts the likelihood's evaluations."""

    def __init__(self, model: Model, data: Data, counter: Counter) -> None:
        self.model, self.data, self.counter = model, data, counter
        self.size = sum(map(math.prod, model.shapes))
        if not 1 <= self.size <= MAX_PARAMETERS:
            raise ValueError(
                f"a position must hold 1 to {MAX_PARAMETERS} numbers, but holds {self.size:,}."
            )
        vector = np.zeros(self.size, float_type())
        jax.eval_shape(model.terms, vector, data)  # so that a fault is not taken for no gradient
        self.has_gradient = has_gradient(Term(model, "energy"), vector, (data, 1.0))

    def position(self, vectors: np.ndarray) -> PyTree:
        return self.model.position(vectors, self.data)

    def terms(self, points: np.ndarray, power: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The log prior and log likelihood of each row, in float64, with NaN read as -inf."""
        terms = np.array(self._batches("both", power)(_rounded(points)), float)
        for row in np.flatnonzero(terms[1] == np.inf)[:1]:
            require_float64()  # it may just have overflowed
            name = "log_likelihood" if self.model.log_prior else "logdensity_fn"
            raise ValueError(f"{name} is +inf at {self.position(points[row])}. Bound it.")
        terms[np.isnan(terms)] = -np.inf
        return terms[0], terms[1]

    def logpdf(self, points: np.ndarray, power: float = 1.0) -> np.ndarray:
        """The unnormalised log density, at a `power` of the likelihood."""
        return tempered(*self.terms(points, power), power)

    def require_precision(self, points: np.ndarray, power: float, floor: float = -np.inf) -> None:
        """See `precision.require_precision`. A log density below `floor` does not matter."""
        rows, args = probes_among(_rounded(points), _PROBES), ((self.data, float(power)), floor)
        self.counter.add(require_precision(_Floored(self.model), rows, args) * (power != PRIOR))

    def at(self, power: float) -> Density:
        def gradients(points: np.ndarray) -> np.ndarray:
            return self._batches("gradient", power, GRADIENT_COST)(_rounded(points)).astype(float)

        return Density(partial(self.logpdf, power=power), gradients if self.has_gradient else None)

    def maximise(
        self, rng: np.random.Generator, starts: np.ndarray, power: float, scale: Any, steps: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The local maximum that each of `starts` leads to, its log density, and if it settled."""
        settings = scale, _TOP_TOLERANCE, steps
        if self.has_gradient:
            energy = self._batches("energy", power)
            found = descent.lbfgs(energy, _rounded(starts), descent.BATCH, *settings)
        else:
            found = descent.evolve(rng, lambda _, x: -self.logpdf(x, power), starts, *settings)
        return found[0].astype(float), -found[1].astype(float), found[2]

    def _batches(self, part: str, power: float, cost: int = 1) -> Batches:
        fn, params = Term(self.model, part), (self.data, float(power))
        per_call = min(_MOST_NUMBERS // (_WIDTH * self.size), _MOST_BATCHES)
        return Batches(fn, params, self.counter, _WIDTH, cost * (power != PRIOR), per_call)


def _rounded(points: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return points.astype(float_type())
