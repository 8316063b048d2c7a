"""A user's own flat histograms, beside C: python -m experiments.flat DATA [job ...]

Errors are RMS in ln P, up to a constant; for `magic`, that of its one known region. Seconds are CPU
seconds on one core, without compiling. The C runs in turn with jssamc, from as many evaluations.
"""

import argparse
import math
import resource
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jssamc
from experiments.real_targets import flat
from experiments.timing import compiled_baseline, cpu_seconds, pin_to_one_core

CHAINS = 20
SEQUENCE = "HPHPPHHPHPPHPHHPPHPH"
_WRONG = 4  # times the stated RMS error


class Job(NamedTuple):
    make: Callable[[Path], Any]
    evaluations: float
    in_c: Callable[[Path, float, int], np.ndarray] | None = None
    is_jitted: bool = False  # through `run_chains`, and not `run`


def output_of(name: str, *arguments: object) -> list[str]:
    command = [str(x) for x in (compiled_baseline(name), *arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def fluid_in_c(data: Path, evaluations: float, seed: int) -> np.ndarray:
    log_activity = flat.truths(data)["lennard_jones"]["1.5"]["ln_z"]
    return np.array(output_of("fluid", 1.5, log_activity, 370, evaluations, seed), float)


def magic_in_c(data: Path, evaluations: float, seed: int) -> np.ndarray:
    return np.log([float(output_of("magic", evaluations, seed)[1])]) - math.lgamma(26)


def protein_in_c(data: Path, evaluations: float, seed: int) -> np.ndarray:
    """It has to be told the most contacts that there can be."""
    most = len(flat.truths(data)["protein"][SEQUENCE]) - 1
    return np.array(output_of("protein", SEQUENCE, most, evaluations, seed), float)


JOBS = {
    "gas": Job(lambda _: flat.gas(), 4e6),
    "gas-jitted": Job(lambda _: flat.gas(), 4e6, is_jitted=True),
    "fluid": Job(flat.fluid, 2e8, fluid_in_c),
    "magic": Job(lambda _: flat.magic(), 6e7, magic_in_c),
    "protein": Job(partial(flat.protein, sequence=SEQUENCE), 1.2e7, protein_in_c),
    "surface": Job(lambda _: flat.surface(), 2e6),
    "dihedrals": Job(lambda _: flat.dihedrals(), 1e7),
}


def centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean() * (len(values) > 1)


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def measured(job: Job, data: Path, seeds: int, with_c: bool) -> dict[str, str]:
    parts, start, truth = job.make(data)
    sampler, rows, in_c = jssamc.adaptive(*parts), [], []

    pure = jax.jit(jssamc.run_chains, static_argnames="num_steps")

    def solve(seed: int, evaluations: float) -> tuple[float, float, bool, float]:
        run = partial(pure if job.is_jitted else jssamc.run, jax.random.key(seed), sampler, start)
        seconds, result = cpu_seconds(partial(run, num_steps=int(evaluations / CHAINS)))
        with np.errstate(invalid="ignore"):
            value, stderr = jssamc.jackknife(lambda x: centred(x[: len(truth)]), result)
            return rms(value - centred(truth)), rms(stderr), bool(result.converged), seconds

    short = np.array([solve(seed, job.evaluations / 10) for seed in range(seeds)])
    for seed in range(seeds):
        rows.append(solve(seed, job.evaluations))
        if job.in_c and with_c:
            began = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
            error = rms(centred(job.in_c(data, job.evaluations, seed) - truth))
            in_c.append((error, resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - began))
    errors, stated, converged, seconds = np.array(rows).T
    wrong = ~(short[:, 0] <= _WRONG * short[:, 1]) & (short[:, 2] > 0)
    row = {
        "evaluations": f"{job.evaluations:.2g}",
        "error": f"{rms(errors):.2g}",
        "stated over actual": f"{rms(stated) / rms(errors):.2f}",
        "converged": f"{converged.sum():.0f} of {seeds}",
        "seconds": f"{np.median(seconds):.2g}",
        "from a tenth: converged, and wrong among them": f"{short[:, 2].sum():.0f}, {wrong.sum()}",
    }
    if not in_c:
        return row | dict.fromkeys(("error^2 over C's", "time x error^2 over C's"), "")
    their_errors, their_seconds = np.array(in_c).T
    squares = (rms(errors) / rms(their_errors)) ** 2
    times = np.median(seconds) / np.median(their_seconds)
    return row | {
        "error^2 over C's": f"{squares:.2g}",
        "time x error^2 over C's": f"{squares * times:.2g}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with flat_histograms.json")
    parser.add_argument("names", nargs="*", default=list(JOBS), help=", ".join(JOBS))
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--without-c", action="store_true", help="needs no C compiler")
    args = parser.parse_args()
    pin_to_one_core()
    for number, name in enumerate(args.names):
        row = {"job": name} | measured(JOBS[name], args.data, args.seeds, not args.without_c)
        if not number:
            print("|", " | ".join(row), "|\n|" + " --- |" * len(row))
        print("|", " | ".join(row.values()), "|", flush=True)


if __name__ == "__main__":
    main()
