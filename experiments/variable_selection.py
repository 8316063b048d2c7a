"""UScrime beside enumeration, and simulated regressions.

python -m experiments.variable_selection uscrime.csv [--seeds 1] [--sizes 300x200]
The file is UScrime of the R package MASS, with a header and the response last.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jssamc.problems import variable_selection

SIGNALS = np.arange(0, 200, 25)


def timed_fit(seed: int, x: np.ndarray, y: np.ndarray, prior: str = "models") -> tuple[Any, str]:
    began = time.process_time()
    found = variable_selection.fit(jax.random.key(seed), x, y, prior=prior)
    return found, f"{time.process_time() - began:.0f} CPU s, converged {found.converged}"


def read_crime(path: Path) -> tuple[np.ndarray, np.ndarray]:
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    measured = table.min(0) > 0  # all but the indicator of southern states
    table[:, measured] = np.log(table[:, measured])
    return table[:, :-1], table[:, -1]


def crime(path: Path, seed: int) -> None:
    x, y = read_crime(path)
    exact = variable_selection.exact(x, y)
    found, cost = timed_fit(seed, x, y)
    print(
        f"UScrime: inclusion within {np.abs(found.inclusion - exact.inclusion).max():.4f}, "
        f"P(size 0) = {found.size_probs[0]:.3g} +- {found.size_stderr[0]:.1g} "
        f"(exact {exact.size_probs[0]:.3g}), {cost}",
        flush=True,
    )


def simulated(rows: int, columns: int, prior: str, seed: int) -> None:
    """Neighbouring columns have a correlation of 0.5; eight have a slope of 1."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns))
    for j in range(1, columns):
        x[:, j] = 0.5 * x[:, j - 1] + 0.75**0.5 * x[:, j]
    found, cost = timed_fit(seed, x, x[:, SIGNALS].sum(1) + rng.normal(size=rows), prior)
    print(
        f"{rows} x {columns}: true columns have inclusion from "
        f"{found.inclusion[SIGNALS].min():.3f}, "
        f"standard errors are up to {found.inclusion_stderr.max():.4f}, {cost}",
        *found.warnings,
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--sizes", nargs="*", default=["300x200", "500x1000"])
    options = parser.parse_args()
    for seed in range(options.seeds):
        crime(options.data, seed)
        for size in options.sizes:
            rows, columns = map(int, size.split("x"))
            simulated(rows, columns, "models" if rows > columns else "sizes", seed)


if __name__ == "__main__":
    main()
