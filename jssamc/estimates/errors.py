"""The error bar of any function of the weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jssamc.estimates.pooling import left_out_error
from jssamc.estimates.result import Result
from jssamc.support import PyTree, function, is_traced


class Estimate(NamedTuple):
    value: PyTree
    stderr: PyTree


def jackknife(fn: Callable[[Any], PyTree], replicates: Result | PyTree) -> Estimate:
    """`fn` of an estimate, and its standard error from leaving out each chain in turn.

    Args:
        fn: it returns a number, an array or a pytree of them. Outside `jit` it gets NumPy float64.
        replicates: a `Result`, whose `log_probs` are what `fn` gets. Or arrays with independent
            chains on their first axis, whose means it gets.

    Example:
        >>> tail = jssamc.jackknife(lambda logs: np.logaddexp(logs[-2], logs[-1]), result)
        >>> print(f"{tail.value:.0f}", tail.stderr < 0.05)  # log P(energy >= 4)
        -4 True
    """
    function("fn", fn)
    traced = is_traced(replicates.log_probs if isinstance(replicates, Result) else replicates)
    xp = jnp if traced else np
    if isinstance(replicates, Result):
        replicates.require_single("jackknife", traced_ok=True)
        whole = xp.asarray(replicates.log_probs, float)
        left_out = xp.asarray(replicates.draws._left_out, float)
    else:
        rows = jax.tree.map(lambda x: xp.asarray(x, float), replicates)
        if len(counts := {x.shape[:1] for x in jax.tree.leaves(rows)}) != 1 or counts & {(), (0,)}:
            raise ValueError(
                "replicates must be a Result, or arrays with the chains on their first axis."
            )
        whole = jax.tree.map(lambda x: x.mean(0), rows)
        with np.errstate(invalid="ignore"):  # a chain with no estimate leaves no error bar
            left_out = jax.tree.map(lambda x: (x.sum(0) - x) / max(len(x) - 1, 1), rows)
    value, count = fn(whole), len(jax.tree.leaves(left_out)[0])
    if count == 1:
        return Estimate(value, jax.tree.map(lambda x: x * np.nan, value))

    def at_each(rows: PyTree) -> PyTree:
        if traced:
            return jax.vmap(fn)(rows)
        others = [fn(jax.tree.map(lambda x, i=i: x[i], rows)) for i in range(count)]
        return jax.tree.map(lambda *x: np.array(x, float), *others)

    def stretched(centre: Any, rows: Any) -> Any:
        """As far from the estimate as independent repeats would be, and on both sides."""
        signs = (-1) ** np.arange(count).reshape(-1, *[1] * centre.ndim)
        return xp.where(
            xp.isfinite(rows), centre + signs * (count - 1) ** 0.5 * (rows - centre), centre
        )

    def or_spread(error: Any, repeats: Any, value: Any) -> Any:
        spread = xp.mean((repeats - value) ** 2, 0) ** 0.5
        return xp.where((error == 0) & xp.isfinite(spread), spread, error)[()]

    with np.errstate(invalid="ignore"):
        errors = jax.tree.map(left_out_error, at_each(left_out))
        # A function with steps, such as an argmax, may not feel the loss of one chain.
        if traced or any(np.any(x == 0) for x in jax.tree.leaves(errors)):
            repeats = at_each(jax.tree.map(stretched, whole, left_out))
            errors = jax.tree.map(or_spread, errors, repeats, value)
    return Estimate(value, errors)
