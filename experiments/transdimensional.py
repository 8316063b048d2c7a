"""The number of components: accuracy, error bars, and the paper's comparison of methods.

python -m experiments.transdimensional {ten,galaxies,sinusoids} [--seeds 1] [--steps N]
python -m experiments.transdimensional {galaxies,sinusoids} --compare --seeds 20 --steps 8000
python -m experiments.transdimensional planets --data DATA  # the suite's folder
"""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jssamc
from experiments import transdimensional_models as models
from experiments.real_targets.posteriors import eprv
from jssamc.problems import evidence, transdimensional
from jssamc.problems.transdimensional.plan import METHODS, with_method

FOUND = 0.5  # a line is found if most draws have a component within so many cycles of it


def timed_fit(seed: int, model: dict[str, Any], steps: int | None) -> Any:
    began = time.process_time()
    found = transdimensional.fit(jax.random.key(seed), **model, num_steps=steps)
    print(
        f"seed {seed}: log P(k) {found.log_probs} +- {found.log_probs_stderr}, converged "
        f"{found.converged} {[x.code for x in found.warnings]}, {found.num_evaluations:,} "
        f"evaluations, {time.process_time() - began:.0f} CPU s",
        flush=True,
    )
    return found


def report_error_bars(answers: list[Any], exact: Any = None) -> None:
    """Against `exact`; or without it, against the spread over the seeds."""
    logs, errors = np.array([(x.log_probs, x.log_probs_stderr) for x in answers]).swapaxes(0, 1)
    variances = logs.var(0, ddof=1) if exact is None else np.mean((logs - exact) ** 2, 0)
    stated = np.mean(errors**2, 0)
    print(
        f"stated over actual error: {np.sqrt(stated.sum() / variances.sum()):.2f}, and by k "
        f"{np.sqrt(stated / variances)}"
    )


def ten(seeds: range, steps: int | None) -> None:
    answers = [timed_fit(seed, models.ten_points(), steps) for seed in seeds]
    exact = models.ten_points_exact()
    print(f"exact {exact}; worst error {max(abs(x.log_probs - exact).max() for x in answers):.3f}")
    report_error_bars(answers, exact)


def galaxies(seeds: range, steps: int | None) -> None:
    answers = [timed_fit(seed, models.galaxies(), steps) for seed in seeds]
    k, log_z = map(np.array, zip(*models.GALAXY_LOG_Z.items(), strict=True))
    gaps = np.array([x.log_probs[k - 1] - log_z for x in answers])
    print(f"worst error in the log ratio of k = {k} to 3: {abs(gaps - gaps[:, 1:2]).max(0)}")
    if len(answers) > 1:
        report_error_bars(answers)


def sinusoids(seeds: range, steps: int | None) -> None:
    """Each seed has its own data."""
    for seed in seeds:
        model, frequencies = models.sinusoids(seed)
        found = timed_fit(seed, model, steps)
        offsets = found.draws().components[..., :1] - frequencies
        shares = np.mean(np.any(abs(offsets) < FOUND, 1), 0)
        print(f"  likeliest k {found.best_k}; share of its draws at {frequencies}: {shares}")


def planets(data: Path, seeds: range, steps: int | None) -> None:
    """Data set 5 of the EPRV3 challenge, beside the evidence of each k by itself."""
    key = jax.random.key(len(seeds))
    alone = [evidence.from_transform(key, *eprv(data, 5, k)) for k in range(3)]
    log_z, errors = np.array([(x.log_z, x.stderr) for x in alone], float).T
    print(f"evidence: log Z {log_z} +- {errors}, converged {[bool(x.converged) for x in alone]}")
    for seed in seeds:
        found = timed_fit(seed, models.planets(data / "data" / "planets" / "rvs_5.txt"), steps)
        gaps, variances = found.log_probs - log_z, found.log_probs_stderr**2 + errors**2
        gaps, spreads = (gaps - gaps[1])[::2], np.sqrt(variances + variances[1])[::2]
        print(f"  log ratios of k = 0 and 2 to 1, less those of evidence: {gaps} +- {spreads}")


def compare(model: dict[str, Any], seeds: range, steps: int) -> None:
    """One plan's moves under each method, against the default run that made the plan."""
    reference = timed_fit(len(seeds), model, None)
    for method in METHODS:
        plan = with_method(reference.plan, method)
        runs = [jssamc.run_plan(jax.random.key(seed), plan, num_steps=steps) for seed in seeds]
        gaps = np.array([x.log_probs for x in runs]) - reference.log_probs
        print(
            f"{method}: RMS error by k {np.sqrt(np.mean(gaps**2, 0))}, converged "
            f"{sum(bool(x.converged) for x in runs)} of {len(runs)}",
            flush=True,
        )
        if method == "adaptive":
            report_error_bars(runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["ten", "galaxies", "sinusoids", "planets"])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--compare", action="store_true")
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    np.set_printoptions(precision=3, suppress=True, linewidth=200)
    if args.job == "planets":
        if args.data is None:
            parser.error("planets needs --data")
        planets(args.data, seeds, args.steps)
    elif args.compare:
        made = {"ten": models.ten_points, "galaxies": models.galaxies}
        model = made[args.job]() if args.job in made else models.sinusoids(args.first_seed)[0]
        compare(model, seeds, args.steps or 20_000)
    else:
        {"ten": ten, "galaxies": galaxies, "sinusoids": sinusoids}[args.job](seeds, args.steps)


if __name__ == "__main__":
    main()
