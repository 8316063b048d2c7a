"""The evidence of seeded conjugate models, from sharp to very vague, at any offset and scale.

python -m experiments.conjugate [--count 210] [--first 0]

Each family is written in JAX, in NumPy and in NumPyro. A run is wrong if it is off by over both 4
standard errors and 0.02. NumPy models get 30,000 evaluations; all else has the defaults.
"""

import argparse
import collections
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jssamc.problems import evidence

SIZE, STYLES = 8, ("jax", "numpy", "numpyro")
Params = dict[str, Any]
Drawn = tuple[Params, float, float]  # the model's numbers, a start, and the exact log evidence


def _decades(rng: np.random.Generator, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def _readings(rng: np.random.Generator) -> tuple[float, float, float, np.ndarray]:
    """An offset, the noise, the prior's width and data, all of which float64 can resolve."""
    sd = _decades(rng, -9, 9)
    offset = min(_decades(rng, -9, 9), 1e10 * sd) * rng.choice([-1, 0, 1])
    width = sd * _decades(rng, -1, 6)
    return offset, sd, width, offset + width * rng.uniform(-1, 1) + sd * rng.normal(size=SIZE)


def _about_the_mean(y: np.ndarray, sd: float) -> float:
    return stats.norm.logpdf(y, y.mean(), sd).sum() + np.log(sd * (2 * np.pi / SIZE) ** 0.5)


def normal(rng: np.random.Generator) -> Drawn:
    offset, sd, width, y = _readings(rng)
    of_mean = stats.norm.logpdf(y.mean(), offset, np.hypot(width, sd / SIZE**0.5))
    return {"a": offset, "b": width, "y": y, "c": sd}, offset, _about_the_mean(y, sd) + of_mean


def uniform(rng: np.random.Generator) -> Drawn:
    offset, sd, width, y = _readings(rng)
    ends = offset - width, offset + width
    inside = np.diff(stats.norm.cdf(ends, y.mean(), sd / SIZE**0.5))[0] / (2 * width)
    params = {"a": ends[0], "b": ends[1], "y": y, "c": sd}
    return params, offset, _about_the_mean(y, sd) + np.log(inside)


def _gamma_ratio(a: float, b: float, more_a: float, more_b: float) -> float:
    after = special.gammaln(a + more_a) - (a + more_a) * np.log(b + more_b)
    return after - special.gammaln(a) + a * np.log(b)


def poisson(rng: np.random.Generator) -> Drawn:
    a, rate = _decades(rng, -2, 2), _decades(rng, -1, 7)
    y, b = rng.poisson(rate, SIZE).astype(float), a / rate
    exact = _gamma_ratio(a, b, y.sum(), SIZE) - special.gammaln(y + 1).sum()
    return {"a": a, "b": b, "y": y, "c": 0.0}, np.log(rate), exact


def precision(rng: np.random.Generator) -> Drawn:
    a, sd = _decades(rng, -2, 2), _decades(rng, -9, 9)
    y, b = sd * rng.normal(size=SIZE), a * sd**2
    exact = _gamma_ratio(a, b, SIZE / 2, float(y @ y) / 2) - SIZE / 2 * np.log(2 * np.pi)
    return {"a": a, "b": b, "y": y, "c": 0.0}, -2 * np.log(sd), exact


def binomial(rng: np.random.Generator) -> Drawn:
    a, b, n = _decades(rng, -1.5, 2), _decades(rng, -1.5, 2), round(_decades(rng, 0, 6))
    y = rng.binomial(n, rng.beta(a, b), SIZE).astype(float)
    ways = -np.sum(np.log(n + 1) + special.betaln(y + 1, n - y + 1))
    exact = ways + special.betaln(a + y.sum(), b + (n - y).sum()) - special.betaln(a, b)
    return {"a": a, "b": b, "y": y, "c": float(n)}, 0.0, exact


FAMILIES = {f.__name__: f for f in (normal, uniform, poisson, precision, binomial)}


@cache
def by_hand(family: str, style: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """A rate or a precision is sampled by its log, and a probability by its logit."""
    xp, log_gamma = (jnp, jax.scipy.special.gammaln) if style == "jax" else (np, special.gammaln)

    def log_prior(x: Any, p: Params) -> Any:
        if family == "normal":
            return -(((x - p["a"]) / p["b"]) ** 2) / 2
        if family == "uniform":
            return jnp.where((x > p["a"]) & (x < p["b"]), 0.0, -jnp.inf)
        if family == "binomial":
            return -p["a"] * jnp.logaddexp(0, -x) - p["b"] * jnp.logaddexp(0, x)
        return p["a"] * x - p["b"] * jnp.exp(x)

    def log_likelihood(x: Any, p: Params) -> Any:
        y, c = p["y"], p["c"]
        if family == "poisson":
            return xp.sum(y * x - xp.exp(x) - log_gamma(y + 1))
        if family == "precision":
            return xp.sum(x - xp.exp(x) * y**2 - np.log(2 * np.pi)) / 2
        if family == "binomial":
            ways = log_gamma(c + 1) - log_gamma(y + 1) - log_gamma(c - y + 1)
            return xp.sum(ways - y * xp.logaddexp(0, -x) - (c - y) * xp.logaddexp(0, x))
        return xp.sum(-(((y - x) / c) ** 2) / 2 - xp.log(c * (2 * np.pi) ** 0.5))

    return log_prior, log_likelihood


@cache
def in_numpyro(family: str) -> Callable[..., None]:
    import numpyro
    import numpyro.distributions as dist

    def model(a: Any, b: Any, y: Any, c: Any) -> None:
        priors = {"normal": dist.Normal, "uniform": dist.Uniform, "binomial": dist.Beta}
        x = numpyro.sample("x", priors.get(family, dist.Gamma)(a, b))
        if family == "poisson":
            numpyro.sample("y", dist.Poisson(x), obs=y)
        elif family == "binomial":
            numpyro.sample("y", dist.Binomial(c, x), obs=y)
        else:
            mean, sd = (0.0, x**-0.5) if family == "precision" else (x, c)
            numpyro.sample("y", dist.Normal(mean, sd), obs=y)

    return model


def outcome(seed: int) -> tuple[str, str]:
    family, style = list(FAMILIES)[seed % len(FAMILIES)], STYLES[seed % len(STYLES)]
    key, (params, start, exact) = (
        jax.random.key(seed),
        FAMILIES[family](np.random.default_rng(seed)),
    )
    name = f"{seed} {family} in {style}, " + ", ".join(f"{x}={params[x]:.3g}" for x in "abc")
    try:
        if style == "numpyro":
            found = evidence.from_numpyro(key, in_numpyro(family), params=params)
        else:
            budget = 30_000 if style == "numpy" else None
            functions = by_hand(family, style)
            found = evidence.fit(key, *functions, start, params=params, max_evaluations=budget)
    except (ValueError, RuntimeError) as error:
        return "refused", f"{name}: {error}"
    report = f"{name}: off by {found.log_z - exact:.3g} +- {found.stderr:.2g}"
    if not found.converged:
        return "flagged", f"{report}, {[x.code for x in found.warnings]}"
    return "right" if abs(found.log_z - exact) <= max(4 * found.stderr, 0.02) else "WRONG", report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=210)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seeds", type=int, nargs="*", help="these alone")
    options, counts = parser.parse_args(), collections.Counter[str]()
    for seed in options.seeds or range(options.first, options.first + options.count):
        began = time.process_time()
        with np.errstate(all="ignore"):
            grade, report = outcome(seed)
        counts[grade] += 1
        print(f"{grade:8}{time.process_time() - began:5.1f} s  {report}", flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main()
