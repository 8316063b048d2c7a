"""A GPU beside hand-written CUDA and one CPU core of its host: python -m experiments.gpu

Linux only. Times are wall times, and leave out compiling. With no GPU, the same back end runs on
the CPU, which checks the answers and says nothing of speed; add `--scale 0.001` there.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jssamc
from experiments.accuracy import mixture_errors
from jssamc.problems import (
    changepoint,
    evidence,
    ising,
    mixture,
    permutation,
    rare_event,
    variable_selection,
)

KEY = jax.random.key(0)


def two_modes(x: jax.Array) -> jax.Array:
    return jnp.logaddexp(-jnp.sum((x + 4) ** 2) / 2, jnp.log(3) - jnp.sum((x - 4) ** 2) / 2)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    value = jax.block_until_ready(call())
    return time.perf_counter() - began, value


def measure(what: str, chains: int, steps: float, backend: str) -> dict[str, Any]:
    """In a process of its own, so that the first call is one."""
    sampler = jssamc.adaptive(two_modes) if what == "readme" else mixture.sampler(what)
    start = jnp.zeros(4 if what == "readme" else 2)
    options: dict[str, Any] = {"num_chains": chains, "num_steps": int(steps), "backend": backend}
    if chains > 1000:  # the default stores would take gigabytes
        options["num_draws"] = 20
    call = partial(jssamc.run if what == "readme" else jssamc.run_chains, KEY, sampler, start)
    (first, _), (seconds, result) = timed(lambda: call(**options)), timed(lambda: call(**options))
    probs = np.exp(np.asarray(result.chain_log_probs, float))
    error = mixture_errors(probs, mixture.exact_probs())[0] if what == "adaptive" else np.nan
    return {
        "compiling": first - seconds,
        "seconds": seconds,
        "ns": 1e9 * seconds / result.num_evaluations,
        "time to equal error": seconds / chains * error**2,
        "converged": bool(result.converged),
    }


def child(*arguments: Any, on_cpu: bool = False) -> Any:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", __spec__.name, "--child", json.dumps(arguments)]
    if on_cpu:
        command = ["taskset", "-c", str(max(os.sched_getaffinity(0))), *command]
        environment["JAX_PLATFORMS"] = "cpu"
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment)
    return json.loads(done.stdout)


def by_hand(folder: Path, chains: int, steps: float) -> str:
    """Nanoseconds an evaluation of `mixture.cu`."""
    program, source = folder / "mixture_cuda", Path(__file__).parent / "baseline" / "mixture.cu"
    if not (shutil.which("nvcc") and shutil.which("nvidia-smi")):
        return "needs nvcc and a GPU"
    if not program.exists():
        flags = ["-O3", "-use_fast_math", "-arch=native"]
        subprocess.run(["nvcc", *flags, source, "-o", program], check=True)
    done = subprocess.run([program, str(chains), str(steps)], capture_output=True, check=True)
    return f"{json.loads(done.stdout)['ns_per_evaluation']:.3g}"


def speeds(folder: Path, scale: float) -> Iterator[tuple[str, ...]]:
    def both(what: str, chains: int, steps: float, on_cpu: float) -> tuple[Any, Any]:
        here = child("measure", what, chains, max(steps * scale, 1000), "gpu")
        return here, child("measure", what, 20, max(on_cpu * scale, 1000), "auto", on_cpu=True)

    def pair(runs: tuple[Any, Any], name: str) -> tuple[str, ...]:
        return tuple(f"{run[name]:.3g}" for run in runs)

    runs = both("adaptive", 20, 1e8, 5e6)
    yield "`adaptive`, 20 replicates: ns an evaluation", *pair(runs, "ns"), ""
    sooner = runs[1]["time to equal error"] / runs[0]["time to equal error"]
    yield "the same: times sooner to equal error", f"{sooner:.3g}", "1", ""
    yield "the same: seconds of compiling", *pair(runs, "compiling"), ""
    for chains, steps in ((max(int(131_072 * scale), 32), 5e4), (20, 5e5)):
        runs = both("ssamc", chains, steps, 2e6)
        yield f"`ssamc`, {chains:,} chains: ns", *pair(runs, "ns"), by_hand(folder, chains, steps)
    runs = both("readme", 20, 5e5, 5e5)
    cells = (f"{run['seconds']:.3g}, converged {run['converged']}" for run in runs)
    yield "the README's example: seconds", *cells, ""


def checkpointed(path: str | None, steps: int, backend: str) -> jssamc.Result:
    sampler = mixture.sampler(walkers=64, warmup_steps=64_000)
    return jssamc.run(
        KEY, sampler, mixture.START, num_steps=steps, checkpoint=path, backend=backend
    )


def repeats(folder: Path) -> Iterator[tuple[str, ...]]:
    def same(*results: jssamc.Result) -> str:
        # Not the stores, whose thinning follows the length that was first asked for.
        parts = [(r.chain_log_probs, r.visits, r.state.chains.walkers) for r in results]
        bits = [[np.asarray(x).tobytes() for x in jax.tree.leaves(part)] for part in parts]
        return "the same bits" if bits[0] == bits[1] else "DIFFERENT"

    whole, paths = checkpointed(None, 320_000, "gpu"), [str(folder / x) for x in "ab"]
    yield "the same key twice", same(whole, checkpointed(None, 320_000, "gpu")), "", ""
    checkpointed(paths[0], 38_400, "gpu")
    yield "a resume", same(whole, checkpointed(paths[0], 320_000, "gpu")), "", ""
    child("checkpoint", paths[1], on_cpu=True)
    resumed = checkpointed(paths[1], 320_000, "gpu")
    errors = (resumed.probs - mixture.exact_probs())[4:] / resumed.stderr[4:]
    yield "a CPU checkpoint, resumed", _verdict(resumed, errors), "", ""


def _verdict(answer: Any, errors: Any) -> str:
    return f"converged {bool(answer.converged)}, within {np.nanmax(np.abs(errors)):.1f} errors"


def problems(data: Path | None) -> Iterator[tuple[str, ...]]:
    rng = np.random.default_rng(0)
    options: Any = {"backend": "gpu"}
    series = rng.normal(2.0 * (np.arange(100) < 28))
    if data is not None:
        series = np.loadtxt(data / "nile.csv", delimiter=",", skiprows=1, usecols=1)
    x = rng.normal(size=(40, 6))
    y, counts = x[:, 0] - x[:, 2] + rng.normal(size=40), rng.poisson([[16], [8]], (2, 20))
    model = (lambda t: -(t**2) / 8), (lambda t: -((t**2 - 4) ** 2))

    found: Any = changepoint.fit(KEY, series, score=changepoint.Gaussian(), **options)
    exact: Any = changepoint.exact(series)
    rows = {"change points": (found, (found.probs - exact.probs[found.k]) / found.stderr)}
    found, exact = evidence.fit(KEY, *model, 0.0, **options), evidence.exact(*model, -16.0, 16.0)
    rows["evidence"] = found, (found.log_z - getattr(exact, "log_z", exact)) / found.stderr
    found, exact = ising.density_of_states(KEY, 6, **options), ising.exact(6)
    rows["lattice"] = found, ((found.log_g - exact.log_g) / (found.stderr + 1e-6))
    found, exact = permutation.p_value(KEY, *counts, **options), permutation.exact(*counts)
    rows["permutation"] = found, (found.p - exact.p) / found.stderr
    found, exact = variable_selection.fit(KEY, x, y, **options), variable_selection.exact(x, y)
    rows["variable selection"] = found, (found.size_probs - exact.size_probs) / found.size_stderr
    found = rare_event.probability(KEY, jnp.sum, 20.0, size=16, max_evaluations=1e5, **options)
    rows["rare event"] = found, (found.p - stats.norm.sf(5)) / found.stderr
    for name, (answer, errors) in rows.items():
        yield f"{name} against the exact answer", _verdict(answer, errors), "", ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speeds", "repeats", "problems"])
    parser.add_argument("--scale", type=float, default=1.0, help="of the timed runs")
    parser.add_argument("--data", type=Path, help="a folder with nile.csv")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        job, *rest = args.child
        done = (
            measure(*rest) if job == "measure" else checkpointed(rest[0], 38_400, "auto").num_steps
        )
        return print(json.dumps(done))
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the children need it too
    print(f"| measure | {jax.devices()[0].device_kind} | one CPU core | `mixture.cu` |")
    print("| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        parts = {
            "speeds": speeds(Path(folder), args.scale),
            "repeats": repeats(Path(folder)),
            "problems": problems(args.data),
        }
        for name in args.parts:
            for row in parts[name]:
                print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
