"""Evidences and weights that depend on finding every mode, with the defaults.

    python -m experiments.modes DATA [CASE ...] [--seeds N] [--first-seed N] [--nautilus]

A case is a name that `--list` prints, `alias:PERIOD:SIGNAL:DATA_SEED` or `unlike:SIZE:DATA_SEED`.
The first run of a case includes compiling. For timings, pin it to one core, as with `taskset -c 0`.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from experiments.hard_targets import Target
from experiments.real_targets import posteriors
from jssamc.problems import evidence

_WEIGHTS = np.array([0.5, 0.3, 0.2])
_NAUTILUS_SECONDS = 300  # four times our longest run on its cases
_PRIOR_SD, _BASIN_DRAWS = 5.0, 10_000


class Case(NamedTuple):
    solve: Callable[[jax.Array], evidence.Evidence]
    log_z: float  # NaN if it is not known
    note: Callable[[evidence.Evidence], str] = lambda found: ""
    for_nautilus: Any = None  # the transform and log likelihood of one point, and its size


def alias(period: float, signal: float, seed: float, data: Path) -> Case:
    transform, log_likelihood, log_z = posteriors.alias(period, signal, int(seed))
    return Case(lambda key: evidence.from_transform(key, transform, log_likelihood, 3), log_z)


def labellings(k: int, data: Path) -> Case:
    log_prior, log_likelihood, log_z = posteriors.labellings(k)
    return Case(lambda key: evidence.fit(key, log_prior, log_likelihood, np.zeros(k)), log_z)


def planets(dataset: int, count: int, data: Path) -> Case:
    known = _published(data)["planets"]["importance_sampling"]
    log_z = known.get(f"{dataset}-broad-{count}", {"log_z": np.nan})["log_z"]
    model = posteriors.eprv(data, dataset, count)
    return Case(lambda key: evidence.from_transform(key, *model), log_z, for_nautilus=model)


def galaxies(k: int, data: Path) -> Case:
    def transform(unit: np.ndarray) -> np.ndarray:  # the priors of `posteriors.galaxy`
        weights, means, variances = unit.reshape(3, k)
        weights, variances = -np.log(weights), 20 / special.gammaincinv(3, variances)
        return np.r_[weights / weights.sum(), 20 + 10 * special.ndtri(means), variances]

    def log_likelihood(x: Any) -> Any:
        weights, means, variances = x.reshape(3, k)
        squares = (posteriors.GALAXIES[:, None] - means) ** 2 / variances
        terms = jnp.log(weights) - (squares + jnp.log(2 * np.pi * variances)) / 2
        return jax.nn.logsumexp(terms, 1).sum()

    log_z = _published(data)["galaxies"]["log_z"][str(k)]
    solve = lambda key: evidence.from_numpyro(key, posteriors.galaxy, k)  # noqa: E731
    return Case(solve, log_z, for_nautilus=(transform, log_likelihood, 3 * k))


def three_modes(size: int, seed: int = 0) -> tuple[Target, Callable[[Any], Any], np.ndarray]:
    """Normals with unlike shapes at random places, whose posterior weights are `_WEIGHTS`.

    Also returns each one's log term in the likelihood, and the share of the prior where that is the
    largest: its basin, roughly. They are drawn again until the least of those is from 1% to 5%.
    """
    rng = np.random.default_rng(seed)
    draws = rng.normal(0, _PRIOR_SD, (_BASIN_DRAWS, size))
    while True:
        centres = rng.normal(0, _PRIOR_SD / 2, (3, size))
        sds = np.exp(rng.uniform(-0.7, 0.7, (3, size)) + rng.normal(0, size**-0.5, (3, 1))) / 2
        axes = np.array([stats.ortho_group.rvs(size, random_state=rng) for _ in range(3)])
        whiten, rotated = axes / sds[..., None], np.einsum("kij,kj->ki", axes, centres)
        log_masses = stats.norm.logpdf(rotated, 0, np.hypot(sds, _PRIOR_SD)).sum(1)
        heights = np.log(_WEIGHTS) - log_masses + stats.norm.logpdf(0, 0, sds).sum(1)
        squares = [
            np.sum(((draws - c) @ w.T) ** 2, 1) for c, w in zip(centres, whiten, strict=True)
        ]
        largest = np.argmax(heights[:, None] - np.array(squares) / 2, 0)
        if 0.01 <= (basins := np.bincount(largest, minlength=3) / len(draws)).min() < 0.05:
            break

    def terms(x: Any) -> Any:
        return heights - jnp.sum(jnp.einsum("kij,kj->ki", whiten, x - centres) ** 2, 1) / 2

    return Target(lambda x: jax.nn.logsumexp(terms(x)), size, 0.0, scale=_PRIOR_SD), terms, basins


def unlike(size: int, seed: float, data: Path) -> Case:
    target, terms, basins = three_modes(int(size), int(seed))
    model = target.log_prior(), target.log_likelihood, target.start()

    def note(found: evidence.Evidence) -> str:
        weights = found.expectation(lambda x: jax.nn.softmax(terms(x)))
        return f"weights off by {np.abs(weights - _WEIGHTS).max():.4f}; basins {basins.round(3)}"

    return Case(lambda key: evidence.fit(key, *model), target.log_z, note)


def _published(data: Path) -> Any:
    return json.loads((data / "posteriors.json").read_text())


CASES: dict[str, Callable[[Path], Case]] = {
    "alias": partial(alias, 0.9895, 30.0, 1),
    "alias-14": partial(alias, 0.9895, 14.0, 1),
    "alias-6": partial(alias, 0.7365, 6.0, 1),
    **{f"labellings-{k}": partial(labellings, k) for k in (5, 6)},
    **{f"eprv-{d}-{n}": partial(planets, d, n) for d, n in ((1, 1), (5, 1), (1, 2), (5, 2))},
    **{f"galaxies-{k}": partial(galaxies, k) for k in (3, 4, 5)},
    **{f"unlike-{size}": partial(unlike, size, 0) for size in (10, 50, 100)},
}
_FAMILIES: dict[str, Callable[..., Case]] = {"alias": alias, "unlike": unlike}


def run(case: Case, seed: int) -> str:
    found = case.solve(jax.random.key(seed))
    verdict = "converged" if found.converged else "FLAGGED " + found.warnings[0].code
    line = _line(case, found.log_z, found.stderr, found.num_evaluations)
    return f"{line} {verdict}, {len(found.search or ())} modes {case.note(found)}"


def run_nautilus(case: Case, seed: int) -> str:
    """With its defaults, but for a vectorised likelihood and no exploring points in log Z."""
    import nautilus

    transform, log_likelihood, size = case.for_nautilus
    values = jax.jit(jax.vmap(log_likelihood))

    def of_rows(units: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(values(jax.vmap(transform)(units)), float)
        except jax.errors.TracerArrayConversionError:
            return np.asarray(values(np.array([transform(unit) for unit in units])), float)

    sampler = nautilus.Sampler(lambda x: x, of_rows, n_dim=size, vectorized=True, seed=seed)
    ended = sampler.run(discard_exploration=True, timeout=_NAUTILUS_SECONDS)
    line = _line(case, sampler.log_z, sampler.n_eff**-0.5, sampler.n_like)
    return f"{line} nautilus{'' if ended else ', stopped'}"


def _line(case: Case, log_z: float, stderr: float, evaluations: int) -> str:
    return f"{log_z:9.3f} {log_z - case.log_z:+7.3f} {stderr:6.3f} {evaluations:8.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.modes",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("data", type=Path, help="the folder of data and reference answers")
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE")
    parser.add_argument("--seeds", type=int, default=1, metavar="N")
    parser.add_argument("--first-seed", type=int, default=0, metavar="N")
    parser.add_argument("--nautilus", action="store_true", help="on the planets and the galaxies")
    parser.add_argument("--list", action="store_true", help="name the cases, and run none")
    options = parser.parse_intermixed_args()
    if options.list:
        return print(*CASES, sep="\n")
    warnings.simplefilter("ignore", RuntimeWarning)  # the verdict is in the row
    print(f"{'case':20} seed CPU s     log Z   error stated    evals")
    for name in options.cases:
        family, *numbers = name.split(":")
        if family not in (_FAMILIES if numbers else CASES):
            parser.error(f"there is no case {name!r}; --list names them")
        make = partial(_FAMILIES[family], *map(float, numbers)) if numbers else CASES[name]
        case = make(options.data)
        runs = [run, run_nautilus] if options.nautilus and case.for_nautilus else [run]
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            for tool in runs:
                began, line = time.process_time(), tool(case, seed)
                print(f"{name:20} {seed:4} {time.process_time() - began:5.0f} {line}", flush=True)


if __name__ == "__main__":
    main()
