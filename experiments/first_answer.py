"""The wait for a first answer: wall seconds of a new process with no cache, on all its cores.

python -m experiments.first_answer [--against CHECKOUT] [--turns 3]

Another checkout of jssamc, if given, runs in turn with this one.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

_PREAMBLE = "import jax, jax.numpy as jnp, jssamc; key = jax.random.key({seed})\n"
JOBS = {  # each prints its stated error
    "the README's example": """
def f(x):
    return jnp.logaddexp(-jnp.sum((x + 4) ** 2) / 2, jnp.log(3) - jnp.sum((x - 4) ** 2) / 2)
result = jssamc.run(key, jssamc.adaptive(f), jnp.zeros(4), num_steps=500_000)
result.summary(), result.expectation(lambda x: x[0] > 0).item()
print(jax.device_get(result.log_probs_stderr).mean())""",
    "an evidence of 4 parameters": """
from jssamc.problems import evidence
prior, likelihood = lambda x: -jnp.sum(x**2) / 50, lambda x: -jnp.sum((x - 1) ** 2) / 2
print(evidence.fit(key, prior, likelihood, jnp.zeros(4)).stderr)""",
    "a rare event of 100 inputs": """
from jssamc.problems import rare_event
found = rare_event.probability(key, lambda x: x.sum() / 10, 5.0, size=100)
print(found.stderr / found.p)""",
}


def waited(checkout: Path, code: str, seed: int) -> tuple[float, float]:
    """The seconds, and the stated error."""
    settings = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command, began = [sys.executable, "-c", _PREAMBLE.format(seed=seed) + code], time.perf_counter()
    output = subprocess.check_output(command, cwd=checkout, env=settings)
    return time.perf_counter() - began, float(output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--turns", type=int, default=3)
    args = parser.parse_args()
    sides = [Path(__file__).parents[1], *filter(None, [args.against])]
    print("| job |" + " seconds | stated error |" * len(sides))
    print("| --- |" + " --- | --- |" * len(sides))
    for name, code in JOBS.items():
        turns = [[waited(side, code, seed) for side in sides] for seed in range(args.turns)]
        medians = [map(statistics.median, zip(*x, strict=True)) for x in zip(*turns, strict=True)]
        print(
            "|", name, "|", *(f"{time:.1f} | {error:.2g} |" for time, error in medians), flush=True
        )


if __name__ == "__main__":
    main()
