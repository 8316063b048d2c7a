"""How often `jssamc.optimise` finds a known optimum, beside plain Metropolis-Hastings.

A replicate is a whole call with a key of its own. Plain MH gets the same start, chains and steps.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jssamc
from experiments.paper.section4 import KMAX, KMIN, read_series
from experiments.paper.study import REPLICATES, table
from jssamc.problems import changepoint

CHAINS = 8
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]


class Problem(NamedTuple):
    name: str
    logdensity_fn: Callable[..., Any]
    start: Any
    steps: int
    judge: Callable[[Any], tuple[bool, float]]  # is it the optimum; how far above it in energy
    moves: dict[str, jssamc.Move]  # for plain MH; `optimise` uses the first
    params: Any = None


def rastrigin(x: Array) -> Array:
    """Minus Rastrigin's function: 0 at the origin, and -0.995 at the next best local optima."""
    return -jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))


def ackley(x: Array) -> Array:
    """Minus Ackley's function on its usual box, times 10: 0 at the origin, and flat far out."""
    funnel = 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    ripple = jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))
    return jnp.where(jnp.abs(x).max() < 32.768, 10 * (funnel + ripple - 20 - jnp.e), -jnp.inf)


def rotated_rastrigin(x: Array) -> Array:
    """No step along one coordinate leads from basin to basin."""
    return rastrigin(jnp.sum(ROTATION * x, 1))


def lennard_jones(atoms: Array) -> Array:
    """The energy of a cluster, with a row for each atom. The well has the depth 1."""
    count = len(atoms)
    squares = sum((axis[:, None] - axis) ** 2 for axis in atoms.T) + jnp.eye(count)
    sixth = 1 / squares**3
    return 2 * jnp.sum(sixth * (sixth - 1))


def off_centre(
    name: str, fn: Callable[[Array], Array], start: Array, steps: int, moves: dict[str, jssamc.Move]
) -> Problem:
    """Moved, so that the optimum is not at 0, where rounding is finest."""
    centre = np.random.default_rng(1).uniform(-5, 5, len(start))

    def judge(x: Array) -> tuple[bool, float]:
        # The basin is enough, so that MH does not fail for want of polish.
        return bool(jnp.linalg.norm(x - centre) < 0.5), -float(fn(x - centre))

    return Problem(name, lambda x: fn(x - centre), start + centre, steps, judge, moves)


def problems(series: np.ndarray) -> Iterator[Problem]:
    walks = {f"random_walk({scale})": jssamc.random_walk(scale) for scale in (0.1, 0.3, 1.0)}
    moves = {"all_scales()": jssamc.all_scales(), **walks}
    for name, fn, start, steps in [
        ("Rastrigin, 10 dimensions", rastrigin, jnp.full(10, 4.0), 100_000),
        ("Ackley, 10 dimensions", ackley, jnp.full(10, 25.0), 100_000),
        ("rotated Rastrigin, 5 dimensions", rotated_rastrigin, jnp.full(5, 3.0), 500_000),
    ]:
        yield off_centre(name, fn, start, steps, moves)

    model = changepoint.model(series, kmin=KMIN, kmax=KMAX, raw=True, moves="paper")
    exact = changepoint.exact(series, kmin=KMIN, kmax=KMAX, raw=True)

    def is_map(position: Any) -> tuple[bool, float]:
        gap = model.log_posterior(exact.map) - model.log_posterior(position)
        return np.array_equal(model.changes(position), exact.map), gap

    yield Problem(
        "change points, the exact MAP",
        model.logdensity_fn,
        model.position(np.linspace(0, len(series), KMIN + 2).astype(int)[1:-1]),
        250_000,
        is_map,
        {"the paper's moves": model.move},
        model.params,
    )


def outcome(problem: Problem, positions: list[Any]) -> tuple[int, float]:
    found, gaps = zip(*map(problem.judge, positions), strict=True)
    return sum(found), float(np.median(gaps))


def compare(problem: Problem, keys: Array) -> list[str]:
    size: dict[str, Any] = {"num_chains": CHAINS, "num_steps": problem.steps}
    fn, start, params = problem.logdensity_fn, problem.start, problem.params

    def plain(move: jssamc.Move) -> tuple[int, float]:
        sampler = jssamc.mcmc(fn, jssamc.by_energy([0.0]), move)
        runs = (jssamc.run_chains(key, sampler, start, params=params, **size) for key in keys)
        return outcome(problem, [run.best.position for run in runs])

    def shown(found: int, gap: float) -> str:
        return f"{found} of {len(keys)} ({abs(gap):.2g})"

    same, *others = problem.moves

    def ours(gradients: bool | None) -> str:
        options = {"params": params, "gradients": gradients, **size}
        optima = (jssamc.optimise(key, fn, start, problem.moves[same], **options) for key in keys)
        return shown(*outcome(problem, [optimum.position for optimum in optima]))

    walks = {name: plain(problem.moves[name]) for name in others}
    best = min(walks, key=lambda name: (-walks[name][0], walks[name][1]), default=None)
    return [
        problem.name,
        f"{CHAINS * problem.steps:,}",
        ours(None),
        ours(False) if others else "",
        shown(*plain(problem.moves[same])),
        "" if best is None else f"{shown(*walks[best])}, `{best}`",
    ]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.optimisation", description=__doc__)
    parser.add_argument("--data", type=Path, help="a series like section 4's, one value a line")
    parser.add_argument("--replicates", type=int, default=REPLICATES)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    try:
        series = read_series(args.data)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    keys = jax.random.split(jax.random.key(args.seed), args.replicates)
    print("Replicates that found the optimum (the median distance from it, in energy).\n")
    print(
        table(
            [
                "",
                "evaluations",
                "`optimise`",
                "no gradients",
                "MH, same move",
                "MH, best random walk",
            ],
            [],
        )
    )
    for problem in problems(series):
        print(f"| {' | '.join(compare(problem, keys))} |", flush=True)


if __name__ == "__main__":
    main()
