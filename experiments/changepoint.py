"""The change-point figures of docs/changepoint.md.

python -m experiments.changepoint real FILE.csv ...   the command line against the exact answer
python -m experiments.changepoint samplers [FILE.csv]  adaptive against the paper's samplers
python -m experiments.changepoint long                 100,000 points, and the cost of a step
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jssamc
from jssamc.problems import changepoint


def command(path: Path, *flags: str, cache: str) -> dict[str, Any]:
    """The JSON of one run of the command line, with its wall and CPU time and peak memory."""
    began = time.perf_counter()
    arguments = [sys.executable, "-m", "jssamc", "changepoint", str(path), "--json", *flags]
    with tempfile.TemporaryFile() as output:
        child = subprocess.Popen(
            arguments, stdout=output, env=os.environ | {"XDG_CACHE_HOME": cache}
        )
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            raise subprocess.CalledProcessError(child.returncode, arguments)
        output.seek(0)
        answer = json.load(output)
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    seconds = {"wall": time.perf_counter() - began, "cpu": usage.ru_utime + usage.ru_stime}
    return answer | seconds | {"megabytes": megabytes}


def total_variation(a: dict[str, Any], b: dict[str, Any]) -> float:
    gaps = np.bincount(a["k"] + b["k"], np.append(a["probs"], np.negative(b["probs"])))
    return float(np.abs(gaps).sum() / 2)


def real(paths: list[Path]) -> None:
    print("| series | mode of k | total variation | MAP shortfall | converged | steps a chain |")
    print("| --- " * 6 + "|")
    with tempfile.TemporaryDirectory() as cache:
        for path in paths:
            flags = "--model", "flat", "--drop-missing"
            sampled = command(path, *flags, cache=cache)
            exact = command(path, *flags, "--method", "exact", cache=cache)
            print(
                f"| {path.stem} | {sampled['k'][np.argmax(sampled['probs'])]} "
                f"| {total_variation(sampled, exact):.4f} "
                f"| {exact['map_log_posterior'] - sampled['map_log_posterior']:.2f} "
                f"| {sampled['converged']} | {sampled['num_steps']:,} |",
                flush=True,
            )


def samplers(paths: list[Path], chains: int = 60, steps: int = 2_000_000) -> None:
    """Section 4's comparison. Every row uses `steps` proposals a chain, with no pilot."""
    series = np.loadtxt(paths[0], skiprows=1) if paths else changepoint.simulate(24).series
    exact = changepoint.exact(series, kmin=7, kmax=14, raw=True).probs
    rows: list[tuple[str, str, Any, dict[str, Any]]] = [
        ("ssamc", "paper", jssamc.ssamc, {"t0": 5, "kappa": 20}),
        ("msamc", "paper", jssamc.msamc, {"t0": 5, "kappa": 20}),
        ("samc", "paper", jssamc.samc, {"t0": 100}),
        ("rjmcmc", "paper", jssamc.mcmc, {}),
        ("adaptive", "paper", jssamc.adaptive, {}),
        ("adaptive", "informed", jssamc.adaptive, {}),
    ]
    print("| sampler | moves | scores a step | one chain's RMS error at k = 8, points "
          "| worst pooled error over k | converged |")  # fmt: skip
    print("| --- " * 6 + "|")
    for name, moves, make, options in rows:
        model = changepoint.model(series, kmin=7, kmax=14, raw=True, moves=moves)
        sampler = make(model.logdensity_fn, model.partition, model.move, **options)
        result = jssamc.run_chains(
            jax.random.key(0),
            sampler,
            model.start,
            params=model.params,
            num_chains=chains,
            num_steps=steps,
        )
        errors = np.exp(np.asarray(result.chain_log_probs)[:, 1]) - exact[1]
        print(
            f"| {name} | {moves} | {4 if moves == 'paper' else 5} "
            f"| {100 * np.sqrt(np.mean(errors**2)):.2f} "
            f"| {np.abs(np.asarray(result.probs) / exact - 1).max():.1%} "
            f"| {bool(result.converged)} |",
            flush=True,
        )


def staircase(n: int) -> tuple[np.ndarray, np.ndarray]:
    """30 changes of 1.5 to 3 standard deviations, at uneven spacings."""
    rng = np.random.default_rng(0)
    changes = ((np.arange(1, 31) + rng.uniform(-0.35, 0.35, 30)) * n / 31).astype(int)
    levels = np.cumsum(rng.uniform(1.5, 3, 31) * rng.choice([-1, 1], 31))
    return rng.normal(np.repeat(levels, np.diff(changes, prepend=0, append=n))), changes


def step_nanoseconds(n: int, chains: int = 20, steps: int = 300_000) -> float:
    model = changepoint.model(staircase(n)[0], kmin=30, kmax=35)
    sampler = jssamc.adaptive(model.logdensity_fn, model.partition, model.move)
    times = []
    for seed in range(4):  # the first call also compiles
        began = time.process_time()
        result = jssamc.run_chains(
            jax.random.key(seed),
            sampler,
            model.start,
            params=model.params,
            num_chains=chains,
            num_steps=steps,
        )
        jax.block_until_ready(result)
        times.append(time.process_time() - began)
    return 1e9 * min(times) / chains / steps


def long(_: list[Path]) -> None:
    series, truth = staircase(100_000)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "long.csv"), series, fmt="%.6f")
        answer = command(Path(folder, "long.csv"), "--model", "flat", cache=folder)
    misses = np.abs(np.subtract.outer(truth, answer["map"])).min(axis=1)
    print(
        f"100,000 points: {len(answer['map'])} changes in the MAP; {np.sum(misses <= 20)} of the "
        f"30 true ones found, the worst {misses.max()} rows off; converged: {answer['converged']}; "
        f"{answer['wall']:.1f} s, {answer['megabytes']:.0f} MB",
        flush=True,
    )
    small, large = step_nanoseconds(10_000), step_nanoseconds(100_000)
    print(
        f"A step: {small:.0f} ns at 10,000 points, {large:.0f} ns at 100,000: {large / small:.2f}x"
    )


def main() -> None:
    experiments = {"real": real, "samplers": samplers, "long": long}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("experiment", choices=list(experiments))
    parser.add_argument("files", nargs="*", type=Path)
    args = parser.parse_args()
    experiments[args.experiment](args.files)


if __name__ == "__main__":
    main()
