"""Evidences under centred hierarchical priors: python -m experiments.hierarchies

Given its scales, each model is normal, so the exact answer is a small integral.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy import special, stats

from jssamc.problems import evidence

_LOG_SCALES = np.linspace(-9, 9, 721)


class Model(NamedTuple):
    log_prior: Callable[[Any], Array]
    log_likelihood: Callable[[Any], Array]
    start: Any
    exact: float


def _integrated(log_likelihoods: np.ndarray, law: Any) -> np.ndarray:
    """Over the last axis, which runs along the grid of scales."""
    log_masses = law.logpdf(np.exp(_LOG_SCALES)) + _LOG_SCALES
    return special.logsumexp(log_likelihoods + special.log_softmax(log_masses), -1)


def regression(columns: int, shape: float = 1.0, rows: int = 100) -> Model:
    """The conjugate prior: an inverse gamma variance, which also scales the coefficients."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    y = x @ rng.normal(size=columns) + rng.normal(size=rows)

    def log_prior(p: Any) -> Array:
        own = -(shape + 1) * jnp.log(p["variance"]) - shape / p["variance"]
        spread = norm.logpdf(p["beta"], 0, jnp.sqrt(10 * p["variance"])).sum()
        return jnp.where(p["variance"] > 0, own + spread, -jnp.inf)

    def log_likelihood(p: Any) -> Array:
        return norm.logpdf(y, x @ p["beta"], jnp.sqrt(p["variance"])).sum()

    marginal = stats.multivariate_t(shape=np.eye(rows) + 10 * x @ x.T, df=2 * shape)
    start = {"variance": 1.0, "beta": np.zeros(columns)}
    return Model(log_prior, log_likelihood, start, marginal.logpdf(y))


def effects(
    groups: int, batches: int = 1, mean_sd: float = 0.0, in_logs: bool = False, top: float = np.inf
) -> Model:
    """Each batch of groups has its own scale: half-Cauchy, or uniform up to `top`."""
    y = np.random.default_rng(1).normal(0, 5, (batches, groups))

    def log_prior(p: Any) -> Array:
        scale = jnp.exp(p["scale"]) if in_logs else p["scale"]
        own = -jnp.log1p((scale / 5) ** 2) * (top == np.inf) + p["scale"] * in_logs
        spread = norm.logpdf(p["effect"], mean_sd * p["mean"][:, None], scale[:, None]).sum()
        logs = own.sum() + spread + norm.logpdf(p["mean"]).sum()
        return jnp.where(((scale > 0) & (scale < top)).all(), logs, -jnp.inf)

    variances = 1 + np.exp(2 * _LOG_SCALES)
    given = [
        [
            stats.multivariate_normal(cov=v * np.eye(groups) + mean_sd**2).logpdf(row)
            for v in variances
        ]
        for row in y
    ]
    law = stats.halfcauchy(scale=5) if top == np.inf else stats.uniform(0, top)
    start = {"scale": np.ones(batches), "mean": np.zeros(batches), "effect": y / 5}
    exact = _integrated(np.array(given), law).sum()
    return Model(log_prior, lambda p: norm.logpdf(y, p["effect"]).sum(), start, exact)


MODELS: dict[str, Callable[[], Model]] = {
    "regression-8": partial(regression, 8),
    "regression-15": partial(regression, 15),
    "regression-60": partial(regression, 60, 3.0),
    "effects-8": partial(effects, 8),
    "mean-12": partial(effects, 12, mean_sd=10.0),
    "log-mean-12": partial(effects, 12, mean_sd=10.0, in_logs=True),
    "uniform-12": partial(effects, 12, top=np.exp(3.0125)),  # between two points of the grid
    "two-scales": partial(effects, 6, batches=2),
    "horseshoe-5": partial(effects, 1, batches=5),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    print("| model | seed | off | stated error | verdict | seconds |")
    print("|" + " --- |" * 6)
    for name in args.names:
        *model, exact = MODELS[name]()
        for seed in range(args.seeds):
            began = time.process_time()
            found = evidence.fit(jax.random.key(seed), *model)
            told = "converged" if found.converged else found.warnings[0].code
            cells = f"{found.log_z - exact:+.3f} | {found.stderr:.3f} | {told}"
            print(f"| {name} | {seed} | {cells} | {time.process_time() - began:.0f} |", flush=True)


if __name__ == "__main__":
    main()
