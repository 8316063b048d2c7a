"""Throughput on two cores over that on one, for `jssamc.run` and for the C baseline. Linux only.

python -m experiments.scaling [--chains 20 64]
"""

import argparse
import itertools
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax

import jssamc
from experiments.timing import compiled_baseline, ratio
from jssamc.problems import mixture

SAMPLERS = {"adaptive": 4, "ssamc": 1}  # with the rough cost of a step


def serve() -> None:
    """Time one run for each line of input, so that both sides stay compiled between turns."""
    samplers = {name: mixture.sampler(name) for name in SAMPLERS}
    for line in sys.stdin:
        name, chains, steps = json.loads(line)
        began = time.perf_counter()
        result = jssamc.run(
            jax.random.key(0),
            samplers[name],
            mixture.START,
            num_chains=chains,
            num_steps=steps,
            progress=False,
        )
        jax.block_until_ready(result)
        print(time.perf_counter() - began, flush=True)


def pinned(cores: list[int], *command: object, output: int) -> subprocess.Popen[str]:
    arguments = ["taskset", "-c", ",".join(map(str, cores)), *map(str, command)]
    return subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=output, text=True)


def seconds_of_jssamc(server: subprocess.Popen[str], name: str, chains: int, steps: int) -> float:
    assert server.stdout is not None
    print(json.dumps([name, chains, steps]), file=server.stdin, flush=True)
    return float(server.stdout.readline())


def seconds_of_c(program: Path, cores: list[int], evaluations: int) -> float:
    """Two chains, in one process for each core."""
    began = time.perf_counter()
    command = program, 2 // len(cores), evaluations // 2
    for process in [pinned([core], *command, output=subprocess.DEVNULL) for core in cores]:
        process.communicate()
    return time.perf_counter() - began


def report(name: str, evaluations: int, turns: list[list[float]]) -> None:
    one, two = (evaluations / statistics.median(x) / 1e6 for x in zip(*turns, strict=True))
    spread = ratio([a for a, _ in turns], [b for _, b in turns])
    print(f"| {name} | {one:.1f} | {two:.1f} | {spread} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, nargs="+", default=[20, 64])
    parser.add_argument("--evaluations", type=int, default=400_000_000, help="in all, a turn")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        return serve()
    both = sorted(os.sched_getaffinity(0))[:2]
    if len(both) < 2:
        parser.error("this needs two cores")
    sides, turns = (both[:1], both), range(args.turns)
    print("| millions of steps a second | one core | two cores | ratio: median (range) |")
    print("| --- | --- | --- | --- |")
    program, count = compiled_baseline("mixture"), args.evaluations // 8
    report("`mixture.c`", count, [[seconds_of_c(program, x, count) for x in sides] for _ in turns])
    command = sys.executable, "-m", "experiments.scaling", "--serve"
    servers = [pinned(cores, *command, output=subprocess.PIPE) for cores in sides]
    for (name, cost), chains in itertools.product(SAMPLERS.items(), args.chains):
        job = name, chains, args.evaluations // (cost * chains)
        times = [[seconds_of_jssamc(x, *job) for x in servers] for _ in range(args.turns + 1)]
        report(f"`{name}`, {chains} chains", chains * job[2], times[1:])  # the first compiles
    for server in servers:
        server.communicate()


if __name__ == "__main__":
    main()
