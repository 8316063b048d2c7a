"""`problems.lattice` against exact answers and Wang-Landau in C; `optimise` on clusters of atoms.

python -m experiments.lattice ROW... [--data FOLDER] [--seeds 5]
The rows potts16 and ising32 need the folder, with potts_16_10.txt (ln g for 0, 1, ... unlike pairs)
and ising_L32.csv (a header, and the columns energy and ln g). Times are CPU seconds without
compiling. Pin the process to one core, as with `taskset -c 0`.
"""

import argparse
import itertools
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import basinhopping

import jssamc
from experiments.optimisation import lennard_jones
from jssamc.problems import ising, lattice

LOWEST_CLUSTERS = {13: -44.326801, 38: -173.928427}  # Wales and Doye (1997)
_SOURCE = Path(__file__).parent / "baseline" / "wang_landau.c"
_C_STEPS = {"potts16": 3e8, "ising32": 6e8}


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def timed(fn: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    return jax.block_until_ready(fn(*args, **options)), time.process_time() - began


def seeds_of(options: argparse.Namespace) -> range:
    return range(options.first_seed, options.first_seed + options.seeds)


def compare(name: str, cases: list[tuple[int, lattice.Model, np.ndarray]]) -> float:
    """Prints each run's error and then their summary. Returns CPU time times squared error."""
    rows = []
    for seed, model, truth in cases:
        lattice.density_of_states(jax.random.key(0), model, num_steps=1)  # compiles
        found, seconds = timed(lattice.density_of_states, jax.random.key(seed), model)
        errors = found.log_g - truth if len(truth) == len(found.log_g) else np.array(np.inf)
        rows.append((rms(errors), rms(found.stderr), seconds))
        print(
            f"{name}, seed {seed}: RMS error {rms(errors):.4f} (stated {rms(found.stderr):.4f}), "
            f"largest {np.abs(errors).max():.4f}, {seconds:.1f} s, converged {found.converged}",
            *found.warnings,
            found.transition() or "",
            flush=True,
        )
    error, stated, seconds = (
        rms(np.array(rows)[:, 0]),
        rms(np.array(rows)[:, 1]),
        np.mean(rows, 0)[2],
    )
    print(
        f"{name}: RMS error {error:.4f} in {seconds:.1f} s; time x error^2 "
        f"{seconds * error**2:.4f}; stated over actual {stated / error:.2f}"
    )
    return float(seconds * error**2)


def wang_landau(size: int, states: int, steps: float, truth: np.ndarray, seeds: range) -> float:
    """The same product for the C program, whose Ising answer is averaged with its mirror image."""
    errors, seconds = [], []
    with tempfile.TemporaryDirectory() as folder:
        program = str(Path(folder) / "wang_landau")
        subprocess.run(["cc", "-O3", "-march=native", _SOURCE, "-o", program, "-lm"], check=True)
        for seed in seeds:
            began = children_seconds()
            arguments = map(str, (size, states, steps, seed + 1))
            log_g = np.array(subprocess.check_output([program, *arguments]).split(), float)
            seconds.append(children_seconds() - began)
            log_g = log_g[np.isfinite(log_g)]
            errors.append(rms(((log_g + log_g[::-1]) / 2 if states == 2 else log_g) - truth))
    product = float(np.mean(seconds) * rms(errors) ** 2)
    print(
        f"C: RMS error {rms(errors):.4f} in {np.mean(seconds):.1f} s; time x error^2 {product:.4f}"
    )
    return product


def children_seconds() -> float:
    return os.times().children_user


def race(row: str, options: argparse.Namespace) -> None:
    if options.data is None:
        raise SystemExit(f"{row} needs --data, a folder of reference values.")
    if row == "potts16":
        size, states, truth = 16, 10, np.loadtxt(options.data / "potts_16_10.txt")
    else:
        size, states = 32, 2
        truth = np.loadtxt(options.data / "ising_L32.csv", delimiter=",", skiprows=1)[:, 1]
    model, truth, seeds = lattice.potts(size, states), truth[np.isfinite(truth)], seeds_of(options)
    ours = compare(row, [(seed, model, truth) for seed in seeds])
    if not options.alone:
        print(f"{row}: {ours / wang_landau(size, states, _C_STEPS[row], truth, seeds):.3f} of C's")


def exact_log_z(size: int, beta: float) -> float:
    """Of the periodic square Ising lattice (Kaufman 1949)."""
    angles = np.pi * np.arange(2 * size) / size
    gammas = np.arccosh(np.cosh(2 * beta) / np.tanh(2 * beta) - np.cos(angles))
    gammas[0] = 2 * beta + np.log(np.tanh(beta))
    halves = size * gammas.reshape(size, 2) / 2
    products = np.prod(np.tanh(halves), 0)
    logs = np.logaddexp(halves, -halves).sum(0) + np.log1p(products)
    return float(np.logaddexp(*logs) + size**2 / 2 * np.log(2 * np.sinh(2 * beta)) - np.log(2))


def exact_heat_capacity(size: int, temperature: float) -> float:
    beta, step = 1 / temperature, 1e-4
    below, here, above = (exact_log_z(size, beta + k * step) for k in (-1, 0, 1))
    return beta**2 * (below - 2 * here + above) / step**2 / size**2


def heat_capacity(row: str, options: argparse.Namespace) -> None:
    size, temperatures = 64, np.linspace(2.2, 2.36, 33)
    truth = np.array([exact_heat_capacity(size, t) for t in temperatures])
    for seed in seeds_of(options):
        limits = {"checkpoint": options.checkpoint, "max_seconds": options.max_seconds}
        found, seconds = timed(ising.density_of_states, jax.random.key(seed), size, **limits)
        curves = found.thermodynamics(temperatures)
        print(
            f"{row}, seed {seed}: the heat capacity from T = 2.2 to 2.36 is off by at most "
            f"{np.abs(curves.heat_capacity / truth - 1).max():.2%} (stated "
            f"{np.max(curves.heat_capacity_stderr / truth):.2%}), in {seconds:.0f} s with "
            f"compiling; RMS stated error {rms(found.stderr):.4f}, {found.num_evaluations:.3g} "
            f"updates, converged {found.converged}",
            *found.warnings,
        )


def glass(seed: int) -> tuple[int, lattice.Model, np.ndarray]:
    """A periodic 3 x 3 x 3 glass, with ln g from all its states, a plane at a time."""
    grid = np.arange(27).reshape(3, 3, 3)
    pairs = np.vstack([np.stack([grid, np.roll(grid, -1, a)], -1).reshape(-1, 2) for a in range(3)])
    couplings = np.random.default_rng(seed).choice([-1, 1], len(pairs))
    plane = np.array(list(itertools.product((1, -1), repeat=9)))
    tables = np.zeros((3, 512, 512), np.int16)  # the bonds within a plane, and on to the next
    for (first, second), coupling in zip(pairs, couplings, strict=True):
        other = plane[:, [second % 9]] if first // 9 == second // 9 else plane[:, second % 9]
        tables[first // 9] -= coupling * plane[:, [first % 9]] * other
    counts = np.zeros(2 * len(pairs) + 1, int)
    for i in range(512):
        energies = tables[0, i][:, None] + tables[1] + tables[2, :, i]
        counts += np.bincount(energies.ravel() + len(pairs), minlength=len(counts))
    return seed, lattice.from_bonds(pairs, couplings), np.log(counts[counts > 0])


def glasses(row: str, options: argparse.Namespace) -> None:
    compare(row, [glass(seed) for seed in seeds_of(options)])


def cohesion(atoms: jax.Array) -> jax.Array:
    return -lennard_jones(atoms)


def energy_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
    gaps = flat.reshape(-1, 1, 3) - flat.reshape(1, -1, 3)
    squares = np.sum(gaps**2, -1) + np.eye(len(gaps))
    sixth = squares**-3
    forces = np.einsum("ij,ijk->ik", (24 - 48 * sixth) * sixth / squares, gaps)
    return 2 * np.sum(sixth * (sixth - 1)), forces.ravel()


def clusters(row: str, options: argparse.Namespace) -> None:
    """Each gets its defaults, but for the length with 38 atoms. Neither is told when to stop."""
    count = int(row.removeprefix("atoms"))
    steps, hops = (40_000, 100) if count == 13 else (200_000, 1000)
    rows = []
    jssamc.optimise(
        jax.random.key(0), cohesion, np.eye(count, 3) + np.arange(count)[:, None], num_steps=1
    )
    for seed in seeds_of(options):
        start = np.random.default_rng(seed).uniform(-0.5, 0.5, (count, 3)) * count ** (1 / 3)
        ours, seconds = timed(
            jssamc.optimise, jax.random.key(seed), cohesion, start, num_steps=steps
        )
        local = {"method": "L-BFGS-B", "jac": True}
        peer, peer_seconds = timed(
            basinhopping,
            energy_and_gradient,
            start.ravel(),
            hops,
            minimizer_kwargs=local,
            seed=seed,
        )
        rows.append([(-float(ours.logdensity), seconds), (peer.fun, peer_seconds)])
        print(f"{row}, seed {seed}:", np.round(rows[-1], 4).tolist(), *ours.warnings, flush=True)
    for name, (energies, times) in zip(
        ("optimise", "SciPy"), np.transpose(rows, (1, 2, 0)), strict=True
    ):
        print(
            f"{row}, {name}: {np.sum(energies < LOWEST_CLUSTERS[count] + 1e-3)} of {len(rows)} "
            f"reach {LOWEST_CLUSTERS[count]}; median {np.median(energies):.4f} in "
            f"{np.median(times):.2f} s"
        )


ROWS = {
    "potts16": race,
    "ising32": race,
    "ising64": heat_capacity,
    "glass": glasses,
    "atoms13": clusters,
    "atoms38": clusters,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="+", choices=list(ROWS))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--alone", action="store_true", help="leave out the C program")
    parser.add_argument("--checkpoint", help="for ising64 with one seed: a file to resume from")
    parser.add_argument("--max-seconds", type=float, help="for ising64: the length of this piece")
    options = parser.parse_args()
    for row in options.rows:
        ROWS[row](row, options)


if __name__ == "__main__":
    main()
