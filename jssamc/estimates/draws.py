"""Weighted draws from the target, and what can be estimated from them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jssamc.backends.programs import program
from jssamc.core.sampler import Sampler
from jssamc.estimates import pooling, scarcity
from jssamc.estimates.columns import by_name
from jssamc.estimates.gradients import log_tilt, over_draws, with_nan_derivative, with_slope
from jssamc.estimates.integrands import Integrand
from jssamc.estimates.steps import has_grown, leibniz_term
from jssamc.positions import describe
from jssamc.precision import in_own_precision
from jssamc.support import (
    PyTree,
    function,
    is_key,
    is_traced,
    nearest,
    record,
    same_structure,
    systematic,
    underived,
    whole_number,
)

_MOST_UNEVEN = 0.1  # the mean gap from an equal share of the weight, for chains to count alike
_MOST_TELLING = 0.9  # the probability of a region, for its error to tell the effective draws


@record
class Draws:
    """Draws of shape (chains, num_draws, ...) from after the warm-up, oldest first.

    They follow the flattened target: use them with `log_weight`, or through the methods here.

    Example:
        >>> result.draws.resample(key, 500).shape
        (500, 2)
        >>> print(f"{result.draws.expectation(lambda x: x @ x):.0f}")
        2
    """

    position: PyTree
    logdensity: Array
    region: Array
    _stored: Array
    _log_factor: Array  # from reweighting; 0 for the run's own params
    _log_probs: Array
    _left_out: Array  # log probabilities without each chain
    _sampler: Sampler | None  # None for a result that was loaded from a file
    _params: PyTree

    @property
    def stored(self) -> Array:
        """False for the slots that a short run left empty."""
        return self._stored

    @property
    @in_own_precision
    def log_weight(self) -> Array:
        """Log importance weights, which sum to 1 over all chains; -inf for an empty slot."""
        return _log_weights(self._log_probs, self.region, self._stored, self._log_factors())

    @in_own_precision
    def expectation(self, fn: Callable[..., PyTree]) -> PyTree:
        """The estimate of E[fn(position)] under the target."""
        zero = self._leibniz_term(Integrand(fn=fn))
        return _mean(self.log_weight, over_draws(fn, self.position, self._params), zero)

    @in_own_precision
    def expectation_stderr(self, fn: Callable[..., PyTree]) -> PyTree:
        """The standard error of `expectation(fn)`, by leaving out each chain in turn.

        Chains cannot show what none of them has seen, so it is larger where few draws decide.
        """
        frozen = lax.stop_gradient(self)
        weights = jnp.exp(frozen.log_weight)
        values = stretched = frozen._values(fn)
        is_flat = scarcity.has_a_constant(weights, values)
        if is_traced(is_flat) or is_flat:
            stretched = replace(frozen, position=scarcity.stretched(weights, frozen.position))
            stretched = stretched._values(fn)
        return _mean_stderr(frozen.relabelled(None), weights, values, stretched)

    def grain(self) -> Array:
        """The weight of one effective draw."""
        probs = jnp.exp(self._log_probs)
        lumps = pooling.left_out_error(jnp.exp(self._left_out)) ** 2 / (probs * (1 - probs))
        heaviest = jnp.exp(self.log_weight.max())
        return jnp.max(lumps, where=(probs > 0) & (probs < _MOST_TELLING), initial=heaviest)

    @in_own_precision
    def effective_sample_size(self, fn: Callable[..., PyTree] | None = None) -> PyTree:
        """How many independent draws would estimate E[fn] as well.

        With no `fn`, Kish's figure, which counts uneven weights but not autocorrelation.
        """
        weights = jnp.exp(self.log_weight)
        if fn is None:
            return 1 / jnp.sum(weights**2)

        def size(values: Array, mean: Array, error: Array) -> Array:
            return jnp.sum(_scaled(weights, (values - mean) ** 2), (0, 1)) / error**2

        return jax.tree.map(
            size, self._values(fn), self.expectation(fn), self.expectation_stderr(fn)
        )

    @in_own_precision
    def resample(
        self,
        key: Array,
        num_samples: int = 1000,
        *,
        by_chain: bool = False,
        transform: Callable[..., PyTree] | None = None,
    ) -> PyTree:
        """Unweighted positions from the target, or their `transform`, by systematic resampling.

        The shape is (num_samples, ...), in random order; or with `by_chain`, (chains,
        num_samples, ...), each chain from its own draws and in order of time. If the chains hold
        unequal shares of the weight, a heavy one runs on into the rows of light ones.
        """
        count = whole_number("num_samples", num_samples)
        offset_key, order_key = jax.random.split(key)

        def picked(key: Array, log_weight: Array, count: int = count) -> Array:
            return systematic(jax.nn.softmax(log_weight), count, jax.random.uniform(key))

        weights = lax.stop_gradient(self.log_weight)
        if by_chain:
            chains, length = weights.shape
            own = jax.vmap(picked)(jax.random.split(offset_key, chains), weights)
            shares = chains * jnp.exp(weights).sum(1)
            pooled = picked(offset_key, weights.ravel(), chains * count).reshape(chains, count)
            is_even = jnp.abs(shares - 1).mean() < _MOST_UNEVEN
            index = jnp.where(
                is_even & (shares > 0).all(), own + length * jnp.arange(chains)[:, None], pooled
            )
        else:
            index = jax.random.permutation(order_key, picked(offset_key, weights.ravel()))[None]
        rows = jax.tree.map(lambda x: jnp.reshape(x, (-1, *x.shape[2:]))[index], self.position)
        if transform is not None:
            rows = over_draws(function("transform", transform), rows, self._params)
        rows = with_nan_derivative(rows, self._params)
        return rows if by_chain else jax.tree.map(lambda x: x[0], rows)

    @in_own_precision
    def weighted(self, transform: Callable[..., PyTree] | None = None) -> tuple[PyTree, np.ndarray]:
        """All the positions, or their `transform`, on one axis; and weights that sum to 1.

        They are in NumPy. Unlike `resample`, this adds no noise, and keeps the far tails.
        """
        rows, weights = self.position, self._weights()
        if transform is not None:
            rows = over_draws(function("transform", transform), rows, self._params)
        rows = jax.tree.map(lambda x: (x if is_key(x) else np.asarray(x))[weights > 0], rows)
        return rows, weights[weights > 0]

    @in_own_precision
    def columns(
        self, transform: Callable[..., PyTree] | None = None
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Each number by its name, such as "beta[0]", and the weights, all as (chains, draws).

        `transform` is by default the log density's own `constrain`, if it has one. A large array
        gives 256 of its entries.
        """
        own = getattr(getattr(self._sampler, "logdensity_fn", None), "constrain", None)
        transform = own if transform is None else function("transform", transform)
        columns = by_name(self.position, transform, self._params)
        filled = np.asarray(self._stored).any(0)
        return {name: x[:, filled] for name, x in columns.items()}, self._weights()[:, filled]

    def _weights(self) -> np.ndarray:
        weights = np.nan_to_num(np.exp(np.asarray(self.log_weight, float)))
        return weights / max(weights.sum(), np.finfo(float).tiny)

    @in_own_precision
    def reweight(self, params: PyTree) -> "Draws":
        """The same draws, weighted for the target at other `params`, such as another temperature.

        This holds only where the run went: check `effective_sample_size()`. A wider support is
        refused, or NaN under `jit`.
        """
        if self._sampler is None or self._params is None:
            raise ValueError(
                "only a run that was given params= can be reweighted, and not after loading it "
                "from a file. Pass what varies, such as the temperature, as params."
            )
        if not same_structure(params, self._params):
            raise ValueError(
                f"params must have the structure of the run's, {describe(self._params)}, but is "
                f"{describe(params)}."
            )
        logdensity = over_draws(
            self._sampler.logdensity_fn, self.position, lax.stop_gradient(params)
        )
        logdensity = jnp.where(jnp.isnan(logdensity), -jnp.inf, logdensity).astype(float)
        factor = jnp.where(
            self._log_factor > -jnp.inf, self._log_factor + logdensity - self.logdensity, -jnp.inf
        )
        frozen = underived((self.position, self._stored, self._params, params))
        is_wider = has_grown(self._sampler.logdensity_fn, *frozen)
        if not is_traced(is_wider) and is_wider:
            raise ValueError(
                "these params allow positions that the run's did not, so it has no draws there. "
                "Run at the params with the widest support, and reweight from those."
            )
        factor = jnp.where(is_wider, jnp.nan, factor)
        return replace(self, logdensity=logdensity, _log_factor=factor, _params=params)

    @property
    @in_own_precision
    def log_z_ratio(self) -> Array:
        """After `reweight`: log Z at these params, less log Z at the run's."""
        return logsumexp(self._as_run().log_weight + self._log_factors())

    @property
    @in_own_precision
    def log_z_ratio_stderr(self) -> Array:
        frozen = lax.stop_gradient(self)
        found = pooling.left_out_error(jnp.log(frozen._left_out_sum(jnp.exp(frozen.log_weight))))
        weights = jnp.exp(frozen._as_run().log_weight)
        ratios = jnp.exp(frozen._log_factor - frozen.log_z_ratio)
        return jnp.hypot(found, scarcity.error(weights, jnp.zeros(()), ratios, ratios))

    def _as_run(self) -> "Draws":
        """Before any `reweight`."""
        return replace(self, _log_factor=jnp.zeros_like(self._log_factor), _sampler=None)

    def relabelled(self, position: PyTree, params: PyTree = None) -> "Draws":
        """The same weights on other values, which are computed from the positions one by one."""
        return replace(self, position=position, _sampler=None, _params=params)

    def within(self, region: int) -> "Draws":
        """Those in one region, all of equal weight: there the chains follow the target itself."""
        stored, zeros, log_probs, left_out = _one_region(self._stored, self.region, region)
        return replace(self, region=zeros, _stored=stored, _log_probs=log_probs, _left_out=left_out)

    def flattened(self) -> tuple[PyTree, Array]:
        """The positions on one axis, and their weights.

        One of no weight is replaced by the heaviest, as a NaN in its derivative would still show.
        """
        weights = jnp.exp(self.log_weight).ravel()
        index = jnp.where(weights > 0, jnp.arange(len(weights)), weights.argmax())
        rows = jax.tree.map(lambda x: jnp.reshape(x, (-1, *x.shape[2:]))[index], self.position)
        return rows, weights

    def _values(self, fn: Callable[..., PyTree]) -> PyTree:
        return _where_stored(self._stored, over_draws(fn, self.position, self._params))

    def _counts(self) -> Array:
        return self._totals(self._stored.astype(float))

    def _totals(self, values: Array) -> Array:
        return pooling.region_totals(
            _scaled(self._stored, values), self.region, len(self._log_probs)
        )

    def _left_out_sum(self, values: Array) -> Array:
        """The sum of weighted `values` as it would be without each chain in turn."""
        weights = self._left_out - self._log_probs  # near 0, so nothing here underflows
        counts = self._counts()
        others = counts.sum(0) - counts
        scale = jnp.where(others > 0, jnp.exp(weights) * counts.sum(0) / jnp.maximum(others, 1), 0)
        totals = self._totals(values)
        mass = jnp.sum(jnp.where(others > 0, jnp.exp(self._left_out), 0), 1)
        return _scaled(1 / mass, jnp.sum(_scaled(scale, totals.sum(0) - totals), 1))

    def _log_factors(self) -> Array:
        if self._sampler is None or self._params is None:
            return self._log_factor
        return with_slope(self._log_factor, Draws._log_tilt, self)

    def _log_tilt(self) -> Array:
        assert self._sampler is not None
        zero = self._leibniz_term(Integrand((self._sampler.logdensity_fn,)))
        return log_tilt(self._sampler, self.position, self._params) + zero

    def _leibniz_term(self, integrand: Integrand) -> Array | float:
        if self._params is None:
            return 0.0
        return leibniz_term(integrand, self.position, self._stored, self._params)

    @in_own_precision
    def jackknifed_gradient(self, fn: Callable[..., PyTree], params: PyTree) -> tuple[Any, Any]:
        """Of `fn(params, draws)`, with the standard error from leaving out each chain in turn."""

        def without(chain: Array) -> PyTree:
            """The last number is no chain's, and leaves all in."""
            stored = self._stored & (jnp.arange(len(self.region))[:, None] != chain)
            log_probs = jnp.vstack([self._left_out, self._log_probs])[chain]
            draws = replace(self, _stored=stored, _log_probs=log_probs)
            return jax.jacrev(fn)(jax.tree.map(jnp.asarray, params), draws)

        slopes = lax.map(without, jnp.arange(len(self.region) + 1))
        errors = jax.tree.map(lambda x: pooling.left_out_error(x[:-1]), slopes)
        return jax.tree.map(lambda x: x[-1], slopes), errors

    def _log_mass_changes(self) -> Array:
        """Zeros, whose derivative is that of each region's log mass.

        A region that holds no draw takes the value of the nearest that does.
        """
        counts = self._counts().sum(0)
        means = self._totals(jnp.expm1(self._log_tilt())).sum(0) / jnp.maximum(counts, 1)
        return jnp.log1p(means)[nearest(counts > 0)]


@program(one_pass=True)
def _mean(log_weight: Array, values: PyTree, zero: Array) -> PyTree:
    weights = jnp.exp(log_weight)
    return jax.tree.map(lambda x: jnp.sum(_scaled(weights, _inexact(x)), (0, 1)) + zero, values)


@program()
def _mean_stderr(draws: Draws, weights: Array, values: PyTree, stretched: PyTree) -> PyTree:
    def error(values: Array, stretched: Array) -> Array:
        centred = values - _scaled(weights, values).sum((0, 1))  # against cancellation
        sums = draws._left_out_sum(_scaled(weights, centred))
        found = pooling.left_out_error(_scaled(1 / draws._left_out_sum(weights), sums))
        return jnp.hypot(found, scarcity.error(weights, draws.grain(), values, stretched))

    return jax.tree.map(error, values, stretched)


@program(one_pass=True)
def _where_stored(stored: Array, values: PyTree) -> PyTree:
    return jax.tree.map(lambda x: _scaled(stored, _inexact(x)), values)


@program(one_pass=True)
def _one_region(stored: Array, region: Array, chosen: Array) -> tuple[Array, ...]:
    log_probs = jnp.zeros((len(region), 1))
    return stored & (region == chosen), jnp.zeros_like(region), log_probs[0], log_probs


def _inexact(values: Array) -> Array:
    return values.astype(jnp.result_type(values, float))


@program(one_pass=True)
def _log_weights(log_probs: Array, region: Array, stored: Array, log_factors: Array) -> Array:
    counts = pooling.region_totals(stored.astype(float), region, len(log_probs)).sum(0)
    by_region = log_probs - jnp.log(jnp.maximum(counts, 1))
    weights = jnp.where(stored, by_region[region] + log_factors, -jnp.inf)
    return weights - logsumexp(weights)


def _scaled(weights: Array, values: Array) -> Array:
    """`values` times `weights` along the leading axes; 0 where the weight is 0, even for NaN."""
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
    return jnp.where(weights != 0, values, 0) * weights
