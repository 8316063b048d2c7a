"""How often the error bars cover the truth, over many short runs: python -m experiments.coverage"""

import argparse

import jax
import numpy as np
from scipy import stats

import jssamc
from experiments import targets

# Each target, with a run that is short but long enough to converge.
RUNS = {
    "mixture": (targets.paper_mixture, 60_000),
    "tail": (lambda: targets.gaussian_sum(3, 5.0), 20_000),
    "coins": (lambda: targets.coins(20), 20_000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RUNS), help=", ".join(RUNS))
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=8)
    parser.add_argument("--steps", type=float, help="in place of each target's own")
    parser.add_argument("--walkers", type=int, default=1)
    args = parser.parse_args()
    quantile = stats.t(args.chains - 1).ppf(0.975)
    print("| target | steps | covered | by region | largest mean z | flagged |\n|" + " --- |" * 6)
    for name in args.names:
        target, steps = RUNS[name][0](), int(args.steps or RUNS[name][1])
        sampler, filled = target.sampler(args.walkers), target.probs > 0
        scores, flagged = [], []
        for seed in range(args.repeats):
            result = jssamc.run_chains(
                jax.random.key(seed), sampler, target.start, num_chains=args.chains, num_steps=steps
            )
            error = np.asarray(result.probs) - target.probs
            scores.append(error[filled] / np.asarray(result.stderr)[filled])
            flagged.append(not result.converged)
        covered = np.mean(np.abs(scores) <= quantile, 0)
        bias = np.abs(np.mean(scores, 0)).max()
        print(
            f"| {target.title} | {steps:,} | {covered.mean():.1%} | {covered.min():.1%} to "
            f"{covered.max():.1%} | {bias:.2f} | {np.mean(flagged):.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
