"""From independent chains to one estimate with an error bar."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jssamc.backends.tallies import repeatable_add_at


def normalised(log_masses: Array) -> Array:
    shifted = log_masses - jnp.max(log_masses, -1, keepdims=True)
    return shifted - jnp.log(jnp.sum(jnp.exp(shifted), -1, keepdims=True))


def pooled(chain_log_probs: Array, in_logs: bool) -> tuple[Array, Array]:
    """The pooled log probabilities, and those with each chain left out in turn.

    Visit counts average as they are. Log weights have errors that are symmetric in the log, so they
    average there; except in a region that some chain never saw.
    """
    count = len(chain_log_probs)
    top = jnp.max(chain_log_probs, 0)
    top = jnp.where(jnp.isfinite(top), top, 0)
    centred = chain_log_probs - top
    everywhere = jnp.isfinite(centred).all(0) & in_logs
    values = jnp.where(everywhere, centred, jnp.exp(centred))

    def restored(mean: Array) -> Array:
        return normalised(top + jnp.where(everywhere, mean, jnp.log(jnp.maximum(mean, 0))))

    total = values.sum(0)
    return restored(total / count), restored((total - values) / max(count - 1, 1))


def left_out_error(left_out: Any) -> Any:
    """The standard error from estimates that each leave out one chain; NaN for one chain."""
    count = len(left_out)
    return ((count - 1) * left_out.var(0)) ** 0.5 if count > 1 else left_out[0] * jnp.nan


def log_probs_stderr(log_probs: Array, left_out: Array) -> Array:
    """0 where never visited. A region that one chain alone saw is known to within its size."""
    finite = jnp.isfinite(left_out)
    error = left_out_error(jnp.where(finite, left_out - log_probs, 0))
    error = jnp.where(finite.all(0) | (len(left_out) == 1), error, 1.0)
    return jnp.where(jnp.isfinite(log_probs), error, 0)


@partial(jax.jit, static_argnums=2)
def region_totals(values: Array, region: Array, regions: int) -> Array:
    """Sum `values` (chains, draws, ...) by region, into (chains, regions, ...)."""
    zeros = jnp.zeros((regions, *values.shape[2:]), values.dtype)
    return jax.vmap(repeatable_add_at, (None, 0, 0))(zeros, region, values)


def stratified(log_probs: Array, totals: Array, counts: Array) -> Array:
    """The sum over regions of P(region) times the mean within it, over the regions with a count.

    Within a region the chain follows the target whatever the weights, so they play no part here.
    """
    weights = jnp.exp(normalised(jnp.where(counts > 0, log_probs, -jnp.inf))) / jnp.maximum(
        counts, 1
    )
    return jnp.sum(weights.reshape(-1, *(1,) * (totals.ndim - 1)) * totals, 0)


def stratified_left_out(left_out: Array, totals: Array, counts: Array) -> Array:
    """`stratified` without each chain in turn. `totals` and `counts` are by chain."""
    return jax.vmap(stratified)(left_out, totals.sum(0) - totals, counts.sum(0) - counts)
