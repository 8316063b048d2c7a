"""`adaptive` with its defaults on targets with exact answers: python -m experiments.accuracy"""

import argparse
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import jssamc
from experiments import targets
from experiments.targets import Target

TARGETS: dict[str, Callable[[], Target]] = {
    "mixture": targets.paper_mixture,
    "modes5": partial(targets.unequal_modes, 5, 8.0, 0.5),
    "modes10": partial(targets.unequal_modes, 10, 8.0, 0.8),
    "modes10narrow": partial(targets.unequal_modes, 10, 8.0, 0.5),
    "radius": targets.gaussian_radius,
    "sum": targets.gaussian_sum,
    "scales": targets.unequal_scales,
    "heavy": targets.heavy_tail,
    "wide": partial(targets.deep_energy, 71),
    "narrow": partial(targets.deep_energy, 351),
    "coins": targets.coins,
}


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def mixture_errors(chain_probs: np.ndarray, exact: np.ndarray) -> tuple[float, float]:
    """One chain's RMS error over E5..E10 in points, and in log P over the non-empty regions."""
    with np.errstate(divide="ignore"):
        in_logs = np.log(chain_probs[:, 4:] / exact[4:])
    return 100 * rms(chain_probs[:, 4:10] - exact[4:10]), rms(in_logs)


def without_edges(args: argparse.Namespace) -> None:
    """The expectations are the shares below the target's own edges, from 1% to 99%."""
    print("| target | expectations | largest error | largest z | converged |\n|" + " --- |" * 5)
    for name in args.names:
        target = TARGETS[name]()
        below = np.cumsum(target.probs)
        regions = (
            np.flatnonzero((below > 0.01) & (below < 0.99)) if below[0] < 0.99 else np.zeros(1, int)
        )
        result = jssamc.run(
            jax.random.key(args.seed),
            jssamc.adaptive(target.logdensity_fn, move=target.move),
            target.start,
            num_chains=args.chains,
            num_steps=args.steps,
        )
        shares = partial(_is_below, target, regions)
        error = np.abs(result.expectation(shares) - below[regions])
        z = error / result.expectation_stderr(shares)
        print(
            f"| {target.title} | {len(regions)} | {error.max():.2g} | {z.max():.1f} "
            f"| {_verdict(result)} |",
            flush=True,
        )


def _is_below(target: Target, regions: np.ndarray, position: jax.Array) -> jax.Array:
    return target.region(position) <= regions


def _verdict(result: jssamc.Result) -> str:
    return "yes" if result.converged else f"no: {result.warnings[0].code}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TARGETS), help=", ".join(TARGETS))
    parser.add_argument("--steps", type=float, default=1e6)
    parser.add_argument("--chains", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--walkers", type=int, default=1)
    parser.add_argument("--no-edges", action="store_true", help="let `run` plan the regions")
    args = parser.parse_args()
    if args.no_edges:
        return without_edges(args)
    print("| target | one chain | pooled, worst region | RMS z | converged |\n|" + " --- |" * 5)
    for name in args.names:
        target = TARGETS[name]()
        result = jssamc.run_chains(
            jax.random.key(args.seed),
            target.sampler(args.walkers),
            target.start,
            num_chains=args.chains,
            num_steps=args.steps,
        )
        filled = target.probs > 0
        exact, chains = np.log(target.probs[filled]), np.asarray(result.chain_log_probs, float)
        error = np.asarray(result.log_probs)[filled] - exact
        z = error / np.asarray(result.log_probs_stderr)[filled]
        print(
            f"| {target.title} | {rms(chains[:, filled] - exact):.2g} | {np.abs(error).max():.2g} "
            f"| {rms(z):.1f} | {_verdict(result)} |",
            flush=True,
        )
        if name == "mixture":
            bulk, _ = mixture_errors(np.exp(chains), target.probs)
            print(f"| the same, over E5..E10 | {bulk:.3f} points | | | |")


if __name__ == "__main__":
    main()
