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
    if traced:
        return Estimate(value, jax.tree.map(left_out_error, jax.vmap(fn)(left_out)))
    others = [fn(jax.tree.map(lambda x, i=i: x[i], left_out)) for i in range(count)]
    with np.errstate(invalid="ignore"):
        return Estimate(value, jax.tree.map(lambda *x: left_out_error(np.array(x, float)), *others))
