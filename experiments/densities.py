"""A seeded family of densities, made of the operations that the back ends rewrite."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

import jssamc

Term = Callable[[Array], Array]


def _terms(rng: np.random.Generator, size: int) -> list[Term]:
    """Each is bounded, or grows more slowly than the normal that it is added to."""
    matrix = rng.normal(size=(size, size)).astype("float32")
    root = np.linalg.cholesky(matrix @ matrix.T + 2 * np.eye(size)).astype("float32")
    data = rng.normal(size=(11, size)).astype("float32")
    table, index = jnp.asarray(rng.normal(size=7), float), rng.integers(size, size=5)

    def cell(x: Array) -> Array:
        return jnp.floor(2 * x).astype(jnp.int32)

    return [
        lambda x: -jnp.sum(solve_triangular(root, x, lower=True) ** 2),
        lambda x: -jnp.sum(solve_triangular(root, x, lower=True, trans="T") ** 2),
        lambda x: -x @ cho_solve((root.T, False), x),
        lambda x: jax.nn.logsumexp(-jnp.sum((x - data) ** 2, 1)) / 4,
        lambda x: -jnp.mean(jax.nn.softplus(data @ x)),
        lambda x: jnp.einsum("i,ij,j->", jnp.tanh(x), matrix, jnp.sin(x)) / size,
        lambda x: jnp.take(table, cell(x), mode="clip").mean(),
        lambda x: table[cell(x[0] + 1).astype(jnp.uint32)],
        lambda x: lax.dynamic_slice(table, (cell(x[-1]),), (2,)).prod(),
        lambda x: jnp.zeros(7).at[cell(x)].add(jnp.cos(x)).max(),
        lambda x: jnp.prod(lax.erf(x[index])) + jnp.min(jnp.arctan2(x, 1 + x**2)),
        lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.tanh, x.sum()),
        lambda x: lax.fori_loop(0, 3, lambda i, y: jnp.cos(y + x[i % size]), 0.0),
        lambda x: table[jnp.argmax(x)] - jnp.abs(jnp.diff(jnp.pad(x, 1))).mean(),
        lambda x: -jax.scipy.special.gammaln(1 + jnp.abs(jnp.roll(x, 1)[::-1])).mean(),
        lambda x: jnp.where(x[0] < 2.5, jnp.log1p(jnp.expm1(-jnp.abs(x)) / 2).sum(), -jnp.inf),
    ]


def generated(seed: int, terms: int = 5) -> tuple[Term, Array]:
    """A log density and a start."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 7))
    pool = _terms(rng, size)
    chosen = [pool[i] for i in rng.permutation(len(pool))[:terms]]
    return lambda x: sum((term(x) for term in chosen), -jnp.sum(x**2) / 2), jnp.zeros(size)


def whole_run(sampler: jssamc.Sampler, start: Array, backend: str) -> jssamc.Result:
    return jssamc.run_chains(
        jax.random.key(0), sampler, start, num_chains=8, num_steps=3000, backend=backend
    )


def sampler_for(logdensity_fn: Term, adaptive: bool) -> jssamc.Sampler:
    partition = jssamc.by_energy(np.linspace(0, 9, 7))
    if adaptive:
        return jssamc.adaptive(logdensity_fn, partition, walkers=4, warmup_steps=1500)
    return jssamc.ssamc(logdensity_fn, partition, jssamc.random_walk(0.7), t0=10)


def same_paths(result: jssamc.Result, reference: jssamc.Result) -> float:
    """The share of chains whose every visit is alike.

    The noise is the same, so a chain parts from the reference only if rounding flips a decision.
    """
    gaps = np.nan_to_num(np.exp(result.chain_log_probs) - np.exp(reference.chain_log_probs))
    return float(np.mean(np.all((result.visits == reference.visits) & (np.abs(gaps) < 0.01), 1)))
