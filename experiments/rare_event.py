"""`rare_event.probability` beside subset simulation, on events with exact answers.

python -m experiments.rare_event errors [--runs 40] [--evaluations 1e5] [--more] [--only NAME ...]
python -m experiments.rare_event small | speed | design
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

from experiments import rare_event_cases
from experiments.baseline import subset_simulation as baseline
from jssamc.problems import rare_event

EVENTS: dict[str, Any] = baseline.EVENTS | rare_event_cases.EVENTS


def solver(name: str, evaluations: float) -> tuple[Callable[[int], rare_event.RareEvent], float]:
    """An answer for each seed, and the exact p."""
    make, *arguments = EVENTS[name]
    size, score, threshold, p = make(*arguments, xp=jnp)

    def solve(seed: int) -> rare_event.RareEvent:
        key = jax.random.key(seed)
        return rare_event.probability(key, score, threshold, size=size, max_evaluations=evaluations)

    return solve, p


def errors(names: list[str], evaluations: float, runs: int, with_baseline: bool) -> None:
    print("event            error  baseline  ratio  converged  covered  wrong   bias  CPU s")
    ratios, tallies = [], []
    for name in names:
        solve, p = solver(name, evaluations)
        began = time.process_time()
        rows = [(x.p, x.stderr, x.converged, x.num_evaluations) for x in map(solve, range(runs))]
        seconds = (time.process_time() - began) / runs
        found, stderr, converged, used = map(np.array, zip(*rows, strict=True))
        assert used.max() <= evaluations
        make, *arguments = EVENTS[name]
        beside = with_baseline and name != "pass or fail"  # where it finds no first level
        other = baseline.measure(make(*arguments), evaluations, runs)[0] if beside else np.nan
        error, off = np.sqrt(np.mean((found / p - 1) ** 2)), np.abs(found - p) / stderr
        tally = converged.sum(), np.sum(converged & (off < 1.96)), np.sum(converged & (off > 4))
        ratios.append(error / other)
        tallies.append(tally)
        print(
            f"{name:16} {error:5.3f}  {other:8.3f}  {error / other:5.2f}  {tally[0]:9}  "
            f"{tally[1]:7}  {tally[2]:5}  {np.mean(found / p - 1):+.3f}  {seconds:4.1f}",
            flush=True,
        )
    converged, covered, wrong = np.sum(tallies, 0)
    print(
        f"Of {runs * len(names)} runs, {converged} converged; {covered} of their 95% intervals "
        f"cover, and {wrong} are over 4 errors off."
    )
    if known := [ratio for ratio in ratios if np.isfinite(ratio)]:
        print(f"The ratio's geometric mean is {stats.gmean(known):.2f}; at most {max(known):.2f}.")


def small(runs: int) -> None:
    solve, p = solver("linear 100", 1e4)
    answers = [solve(seed) for seed in range(runs)]
    ratios = np.array([answer.p / p for answer in answers])
    print(
        f"linear 100 from 10,000 evaluations: {np.sum(np.abs(np.log2(ratios)) < 1)} of {runs} "
        f"within a factor of 2, RMS error {np.sqrt(np.mean((ratios - 1) ** 2)):.2f}, "
        f"{sum(answer.converged for answer in answers)} converged"
    )


def speed() -> None:
    solve, _ = solver("linear 1000", 1e5)
    for seed in range(3):
        began = time.process_time()
        solve(seed)
        print(
            f"linear 1000: {time.process_time() - began:.1f} CPU s{'' if seed else ', compiling'}"
        )


def design(seed: int) -> None:
    """The section of a bar, under a product of 20 lognormal loads, that fails once in a million."""
    load, strength = stats.lognorm(0.08), stats.lognorm(0.1, scale=2.0)
    optimiser, log_area, used = optax.sgd(1.0), jnp.zeros(()), 0
    state = optimiser.init(log_area)
    for step in range(6):
        answer = rare_event.probability(
            jax.random.key(100 * seed + step),
            _overload,
            0.0,
            inputs=[strength, *[load] * 20],
            params=log_area,
            max_evaluations=1e5,
            gradient=True,
        )
        # The gradient of (log p - log 1e-6)^2 / 2, over its Gauss-Newton curvature.
        updates, state = optimiser.update(
            (answer.log_p - np.log(1e-6)) / answer.gradient.params, state
        )
        log_area, used = (
            jnp.asarray(optax.apply_updates(log_area, updates)),
            used + answer.num_evaluations,
        )
    exact = stats.norm.sf((np.log(2) + log_area) / np.sqrt(0.1**2 + 20 * 0.08**2))
    print(
        f"area {np.exp(log_area):.4f} fails with exactly p = {exact:.4g}; {used:,} evaluations",
        flush=True,
    )


def _overload(x: jax.Array, log_area: jax.Array) -> jax.Array:
    return jnp.prod(x[1:]) / jnp.exp(log_area) - x[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["errors", "small", "speed", "design"])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--evaluations", type=float, default=1e5)
    parser.add_argument("--more", action="store_true", help="the events of rare_event_cases.py")
    parser.add_argument("--only", nargs="+", choices=list(EVENTS))
    parser.add_argument("--alone", action="store_true", help="leave subset simulation out")
    options = parser.parse_args()
    if options.what == "errors":
        names = options.only or list(rare_event_cases.EVENTS if options.more else baseline.EVENTS)
        errors(names, options.evaluations, options.runs, not options.alone)
    elif options.what == "small":
        small(options.runs)
    elif options.what == "speed":
        speed()
    else:
        for seed in range(min(options.runs, 5)):
            design(seed)


if __name__ == "__main__":
    main()
