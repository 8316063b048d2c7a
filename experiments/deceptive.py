"""Targets on which chains agree on a wrong answer: python -m experiments.deceptive

It counts the runs that the verdict passes although they are over 4 standard errors off.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import integrate, stats

import jssamc

# Rubin (1981): the effects of coaching in eight schools, and their standard errors.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


class Case(NamedTuple):
    sampler: jssamc.Sampler
    start: Array
    regions: slice  # those of the event
    exact: float
    lengths: tuple[float, ...]


def schools(centred: bool = True, copies: int = 1) -> Case:
    """When centred, it has a neck that narrows without end as log tau falls."""
    effects, errors = np.tile(EFFECTS, copies), np.tile(ERRORS, copies)

    def logdensity_fn(x: Array) -> Array:
        log_tau, mu, theta = x[0], x[1], x[2:]
        prior = log_tau - jnp.log1p(jnp.exp(2 * log_tau) / 25) - mu**2 / 50
        spread = -jnp.sum((theta - mu) ** 2) * jnp.exp(-2 * log_tau) / 2 - len(theta) * log_tau
        if not centred:
            spread, theta = -jnp.sum(theta**2) / 2, mu + jnp.exp(log_tau) * theta
        return prior + spread - jnp.sum(((theta - effects) / errors) ** 2) / 2

    def density(tau: float) -> float:
        covariance = np.diag(errors**2 + tau**2) + 25
        return float(stats.multivariate_normal(cov=covariance).pdf(effects) / (1 + tau**2 / 25))

    below, above = (
        integrate.quad(density, *ends, epsabs=0)[0] for ends in ((0, np.exp(-2)), (np.exp(-2), 1e3))
    )
    edges = np.arange(-2, 4.1, 0.5)
    sampler = jssamc.adaptive(logdensity_fn, jssamc.by_statistic(lambda x: x[0], edges))
    start = jnp.zeros(2 + len(effects))
    return Case(sampler, start, slice(1), below / (below + above), (5e4, 2e5, 8e5))


def series(units: float, size: int = 30) -> Case:
    """Two ways to fail. The likelier has its margin in other units, so it shows late."""

    def score(x: Array) -> Array:
        total = jnp.sum(x) / size**0.5
        return jnp.maximum(total, 5 + units * (-total - 4.5))

    def crank_nicolson(noise: jssamc.Noise, x: Array) -> tuple[Array, Array]:
        length = noise.uniform[0]
        y = jnp.sqrt(1 - length**2) * x + length * noise.normal
        return y, jnp.sum(y**2 - x**2) / 2

    sampler = jssamc.adaptive(
        lambda x: -jnp.sum(x**2) / 2,
        jssamc.by_statistic(score, np.linspace(1, 5, 14)),
        jssamc.metropolis(crank_nicolson, normals=size, uniforms=1),
    )
    exact = stats.norm.sf(5) + stats.norm.sf(4.5)
    return Case(sampler, jnp.zeros(size), slice(-1, None), exact, (5e4, 2e5, 8e5))


CASES: dict[str, Callable[[], Case]] = {
    "schools": schools,
    "uncentred": partial(schools, centred=False),
    "schools16": partial(schools, copies=2),
    "series3": partial(series, 3.0),
    "series10": partial(series, 10.0),
}


def judged(case: Case, seed: int, steps: float) -> tuple[jssamc.Result, float]:
    """A run, and how many standard errors it is off."""
    key = jax.random.key(seed)
    result = jssamc.run_chains(key, case.sampler, case.start, num_chains=16, num_steps=steps)
    p, error = jssamc.jackknife(lambda log_probs: np.exp(log_probs[case.regions]).sum(), result)
    return result, (p - case.exact) / (error + 1e-300)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--steps", type=float, nargs="+", help="in place of each target's own")
    args = parser.parse_args()
    print("| target | steps | wrong | wrong, yet converged | converged | first warning |")
    print("|" + " --- |" * 6)
    for name in args.names:
        case = CASES[name]()
        for steps in args.steps or case.lengths:
            wrong, passed, causes = [], [], Counter[str]()
            for seed in range(args.seeds):
                result, z = judged(case, seed, steps)
                wrong.append(not abs(z) <= 4)
                passed.append(bool(result.converged))
                causes.update(warning.code for warning in result.warnings[: not passed[-1]])
            counts = (np.sum(x) for x in (wrong, np.logical_and(wrong, passed), passed))
            told = ", ".join(f"{code} {count}" for code, count in causes.most_common(2))
            print(f"| {name} | {steps:,.0f} |", *(f"{x} |" for x in counts), told, "|", flush=True)


if __name__ == "__main__":
    main()
