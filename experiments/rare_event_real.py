"""`rare_event.probability` on TNO's reliability challenge, on systems, and on a pool of workers.

python -m experiments.rare_event_real challenge [--evaluations 2000] [--runs 20] [--only NAME ...]
python -m experiments.rare_event_real systems [--evaluations 1e5]
python -m experiments.rare_event_real margins | workers
"""

import argparse
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from experiments.baseline import subset_simulation as baseline
from experiments.real_targets.events import CHALLENGE, SYSTEMS
from jssamc.problems import rare_event

SPHERE = stats.chi2.isf(1e-8, 49)
Case = tuple[Callable[..., Any], dict[str, Any], float, Any]  # score, options, p, baseline's event


def _redundant(unit: float, u: jax.Array) -> jax.Array:
    return jnp.stack([unit * (u[0] - 5.2), u[1:7].min() - 1.2])


MARGINS: dict[str, Callable[..., Any]] = {
    "redundant": partial(_redundant, 1.0),
    "redundant, 0.2": partial(_redundant, 0.2),
    "redundant, 0.05": partial(_redundant, 0.05),
    "hidden way": lambda u: jnp.stack([u[1:] @ u[1:] - SPHERE, 100 * (u[0] - 4.5)]),
}


def challenge(name: str) -> Case:
    g, inputs, p = CHALLENGE[name]

    def score(x: np.ndarray) -> np.ndarray:
        return -g(np.asarray(x).T, np)

    def of_normals(u: np.ndarray) -> np.ndarray:
        tails = special.ndtr(-np.abs(u.T.astype(float)))
        columns = zip(inputs, u.T, tails, strict=True)
        return -g(np.array([np.where(z > 0, x.isf(t), x.ppf(t)) for x, z, t in columns]), np)

    is_standard = all(x.dist.name == "norm" and not x.args for x in inputs)
    other = len(inputs), score if is_standard else of_normals, 0.0, p
    return score, {"inputs": inputs, "batched": True}, p, other


def system(name: str) -> Case:
    size, score, p = SYSTEMS[name]
    rows = jax.jit(jax.vmap(score))
    return score, {"size": size}, p, (size, lambda u: np.asarray(rows(u)), 0.0, p)


def margins(name: str) -> Case:
    return MARGINS[name], {"size": SYSTEMS[name][0]}, SYSTEMS[name][2], None


def table(cases: dict[str, Case], evaluations: float | None, runs: int) -> None:
    print("event            error  baseline  x1.5  15%  converged  wrong  evaluations  CPU s")
    ratios, tallies = [], []
    for name, (score, options, p, other) in cases.items():
        began = time.process_time()
        answers = [
            rare_event.probability(key, score, 0.0, max_evaluations=evaluations, **options)
            for key in map(jax.random.key, range(runs))
        ]
        seconds = (time.process_time() - began) / runs
        rows = [(x.p / p, x.stderr / p, x.converged, x.num_evaluations) for x in answers]
        found, stderr, converged, used = map(np.array, zip(*rows, strict=True))
        assert used.max() <= (evaluations or 1e6)
        error, beside = np.sqrt(np.mean((found - 1) ** 2)), np.nan
        if other and evaluations:
            try:
                beside = baseline.measure(other, evaluations, max(runs, 20))[0]
            except ValueError:  # all its points had one score
                beside = np.inf
        off = np.abs(found - 1)
        close = np.abs(np.log(found)) < np.log(1.5), converged & (off < 0.15)
        tally = np.sum([*close, converged, converged & (off > 4 * stderr)], 1)
        ratios.append(error / beside)
        tallies.append(tally)
        print(
            f"{name:16} {error:5.3f}  {beside:8.3f}  {tally[0]:4}  {tally[1]:3}  {tally[2]:9}  "
            f"{tally[3]:5}  {np.median(used):11,.0f}  {seconds:5.1f}  "
            f"{' '.join(sorted({w.code for x in answers for w in x.warnings}))}",
            flush=True,
        )
    near, _, converged, wrong = np.sum(tallies, 0)
    print(
        f"Of {runs * len(cases)} runs, {near} are within a factor of 1.5, {converged} converged, "
        f"and {wrong} of those are over 4 errors off. The median ratio is {np.median(ratios):.2f}."
    )


def _simulator(x: np.ndarray) -> float:
    time.sleep(0.01)
    return x.sum()


def workers() -> None:
    for count in (16, 2):  # the first also compiles
        began = time.perf_counter()
        with ThreadPoolExecutor(count) as pool:
            answer = rare_event.probability(
                jax.random.key(0), _simulator, 12.0, size=9, max_evaluations=4000, pool=pool
            )
        print(f"{count} workers: {time.perf_counter() - began:.1f} s, {answer}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["challenge", "systems", "margins", "workers"])
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--evaluations", type=float)
    parser.add_argument("--only", nargs="+")
    options = parser.parse_args()
    if options.what == "workers":
        return workers()
    make, names, usual = {
        "challenge": (challenge, [*CHALLENGE], 2000),
        "systems": (system, [*SYSTEMS], None),
        "margins": (margins, [*MARGINS], None),
    }[options.what]
    cases = {name: make(name) for name in options.only or names}
    return table(cases, options.evaluations or usual, options.runs)


if __name__ == "__main__":
    main()
