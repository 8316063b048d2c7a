"""Hard posteriors: their evidence beside two peers, the weights of unlike modes, and far tails.

python -m experiments.hard evidence [TARGET ...] [--seeds 3] [--tools jssamc dynesty smc]
python -m experiments.hard weights [SIZE ...]
python -m experiments.hard tails [SIZE ...]
python -m experiments.hard cost [SIZE ...]
"""

import argparse
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jssamc
from experiments import hard_peers
from experiments.hard_peers import Found
from experiments.hard_targets import TARGETS, Target, two_modes
from jssamc.problems import evidence


def evidences(options: argparse.Namespace) -> None:
    """With several --steps, each is run in turn: a wrong answer must not pass at any length."""
    for name in options.cases or TARGETS:
        target = TARGETS[name]()
        tools = {
            f"jssamc, {steps:,.0f} steps" if steps else "jssamc": partial(
                _ours, target.log_prior(), steps
            )
            for steps in (options.steps or [None] if "jssamc" in options.tools else [])
        }
        peers = {"dynesty": hard_peers.nested, "smc": hard_peers.tempered_smc}
        for tool, solve in (tools | {x: peers[x] for x in options.tools if x in peers}).items():
            runs, seconds = [], []
            for seed in range(options.first_seed, options.first_seed + options.seeds):
                began = time.process_time()
                runs.append(solve(target, seed, options.max_evaluations))
                seconds.append(time.process_time() - began)
            log_z, stderr, evaluations, converged = np.array(runs).T
            errors = np.abs(log_z - target.log_z)
            passed_wrong = np.sum(converged * (errors > 4 * stderr))
            print(
                f"{name}, {tool}: error {(log_z - target.log_z)[errors.argmax()]:+.3f} at worst",
                f"(stated {np.median(stderr):.3f}), {np.median(evaluations):.2g} evaluations,",
                f"{seconds[0]:.0f} CPU s at first; of {len(runs)} runs {np.sum(errors < 0.1)}",
                f"within 0.1, {converged.sum():.0f} converged, {passed_wrong:.0f} of them over 4",
                "errors off",
                flush=True,
            )


def _ours(log_prior: Any, steps: Any, target: Target, seed: int, budget: Any) -> Found:
    model = log_prior, target.log_likelihood, target.start()
    found = evidence.fit(jax.random.key(seed), *model, num_steps=steps, max_evaluations=budget)
    return Found(found.log_z, found.stderr, found.num_evaluations, found.converged)


def weights(options: argparse.Namespace) -> None:
    """0.3 N(-2, 1) + 0.7 N(2, 0.5), with half of the chains started in each, and no edges."""
    for size in map(int, options.cases or (10, 50, 100)):
        sampler = jssamc.adaptive(two_modes(size).log_likelihood)
        starts = jssamc.per_chain(np.outer(np.resize([-2.0, 2.0], 16), np.ones(size)))
        for seed in range(options.seeds):
            began, steps = time.process_time(), (options.steps or [4e5])[0]
            result = jssamc.run(jax.random.key(seed), sampler, starts, num_steps=steps)
            found = result.plan.modes.weights(result)
            print(
                f"{size} dimensions: weight {found.weights[0]:.4f} +- {found.stderr[0]:.4f} "
                f"for 0.7, converged {found.converged}, {time.process_time() - began:.0f} CPU s",
                *found.warnings,
                flush=True,
            )


def _normal(x: Any) -> Any:
    return -jnp.sum(x**2) / 2


def _sum(x: Any) -> Any:
    return jnp.sum(x) / len(x) ** 0.5


_TAIL = jssamc.adaptive(_normal, jssamc.by_statistic(_sum, np.linspace(0.5, 5, 10)))


def tails(options: argparse.Namespace) -> None:
    """The default move, on the chance that a sum of normals is 5 SDs high."""
    for size in map(int, options.cases or (100, 1000)):
        for seed in range(options.seeds):
            steps = (options.steps or [5e4])[0]
            result = jssamc.run(jax.random.key(seed), _TAIL, np.zeros(size), num_steps=steps)
            error = result.log_probs[-1] - stats.norm.logsf(5)
            print(
                f"{size} dimensions: error in log p {error:+.3f} "
                f"+- {result.log_probs_stderr[-1]:.3f}, converged {result.converged}",
                *result.warnings,
                flush=True,
            )


def cost(options: argparse.Namespace) -> None:
    """Of a step of the default move on that target, warm-up included and compiling left out."""
    for size in map(int, options.cases or (10, 11, 20, 21, 32, 33, 100)):
        for steps in (20, 50_000):
            began = time.process_time()
            result = jssamc.run(jax.random.key(0), _TAIL, np.zeros(size), num_steps=steps)
            error = float(result.log_probs_stderr[-1])
        nanoseconds = (time.process_time() - began) / result.visits.sum() * 1e9
        print(
            f"{size} dimensions: {nanoseconds:.0f} ns a step, standard error {error:.3f}",
            flush=True,
        )


def main() -> None:
    studies = {"evidence": evidences, "weights": weights, "tails": tails, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("cases", nargs="*", help="sizes; or, for evidence, " + ", ".join(TARGETS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--tools", nargs="+", default=["jssamc"], choices=["jssamc", "dynesty", "smc"]
    )
    parser.add_argument("--steps", nargs="+", type=float, help="for each chain")
    parser.add_argument("--max-evaluations", type=float)
    options = parser.parse_args()
    if options.study == "evidence" and (unknown := set(options.cases) - set(TARGETS)):
        parser.error(f"there is no target {unknown.pop()}; choose from {', '.join(TARGETS)}")
    studies[options.study](options)


if __name__ == "__main__":
    main()
