"""Kill a checkpointed call with SIGKILL at random moments, and compare each resume with the whole.

python -m experiments.kill_resume [--kills 20]  # a JAX run, half of the time in mid-write
python -m experiments.kill_resume --numpy       # NumPy models: the evaluations that are paid again
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jssamc
from jssamc.problems import evidence, rare_event

COMMAND = sys.executable, "-m", "experiments.kill_resume"


class Trial(NamedTuple):
    delay: float
    killed: bool  # or else the run ended first
    in_mid_write: bool
    same_bits: bool


def logdensity(x: jax.Array) -> jax.Array:
    return jnp.logaddexp(-0.5 * jnp.sum((x - 3) ** 2), -0.5 * jnp.sum((x + 3) ** 2))


def run(num_steps: int, checkpoint: Path | None = None) -> jssamc.Result:
    return jssamc.run(
        jax.random.key(0),
        jssamc.adaptive(logdensity, jssamc.by_energy(jnp.arange(1.0, 12))),
        jnp.zeros(2),
        num_chains=8,
        num_steps=num_steps,
        progress=False,
        checkpoint=checkpoint,
        checkpoint_every=None if checkpoint is None else 0,
    )


def bits(result: jssamc.Result) -> list[bytes]:
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)]


def trials(count: int, folder: Path, num_steps: int) -> Iterator[Trial]:
    """Every other kill waits, after its random delay, until a write is under way."""
    whole, chance = bits(run(num_steps)), random.Random(0)
    began = time.perf_counter()
    run(num_steps)
    duration = time.perf_counter() - began
    for number in range(count):
        path = folder / str(number) / "run.npz"
        path.parent.mkdir()
        delay = duration * chance.uniform(0, 0.9) ** 2  # a third or more fall in the warm-up
        killed = kill(path, num_steps, delay, in_a_write=number % 2 == 0)
        yield Trial(delay, killed, is_being_written(path), bits(run(num_steps, path)) == whole)


def is_being_written(path: Path) -> bool:
    return any(name.endswith(".partial") for name in os.listdir(path.parent))


def kill(path: Path, num_steps: int, delay: float, in_a_write: bool) -> bool:
    command = [*COMMAND, "--steps", str(num_steps), "--victim", str(path)]
    environment = {"JAX_COMPILATION_CACHE_DIR": str(path.parents[1] / "compiled"), **os.environ}
    with subprocess.Popen(command, cwd=Path(__file__).parents[1], env=environment) as victim:

        def wait_until(condition: Callable[[], bool]) -> None:
            while not condition() and victim.poll() is None:
                time.sleep(0.001)

        try:
            wait_until(path.exists)
            time.sleep(delay)
            wait_until(lambda: not in_a_write or is_being_written(path))
        finally:
            victim.kill()
    return victim.returncode == -signal.SIGKILL


@dataclass(eq=False)
class Simulator:
    """NumPy functions that count what they are paid for, and call `hook` before each payment."""

    paid: int = 0
    hook: Callable[[], None] | None = None
    shift: float = 0.0

    def _pay(self, count: int) -> None:
        if self.hook:
            self.hook()
        self.paid += count

    def log_normal(self, x: Any) -> float:
        square = float(np.sum((np.asarray(x) - 1) ** 2))
        self._pay(1)
        return self.shift - square / 2

    def margin(self, rows: Any) -> np.ndarray:
        values = np.asarray(rows)[:, 0]
        self._pay(len(values))
        return values + self.shift


def log_prior(x: jax.Array) -> jax.Array:
    return -jnp.sum(x**2) / 2


model = Simulator()
SAMPLER = jssamc.adaptive(
    jssamc.interop.host_function(model.log_normal), None, jssamc.random_walk(2.0)
)
JOBS: dict[str, Any] = {
    "run": partial(
        jssamc.run, sampler=SAMPLER, position=np.zeros(2), num_chains=8, max_evaluations=120_000
    ),
    "evidence": partial(
        evidence.fit,
        log_prior=log_prior,
        log_likelihood=model.log_normal,
        position=np.zeros(2),
        tolerance=1e-4,
        max_evaluations=30_000,
    ),
    "rare_event": partial(
        rare_event.probability, score_fn=model.margin, threshold=3.5, size=3, max_evaluations=20_000
    ),
}
EXACT = {"run": 1.0, "evidence": -np.log(2) - 0.5, "rare_event": stats.norm.logsf(3.5)}


def estimate(name: str, answer: Any) -> tuple[float, float]:
    """What `EXACT` holds, with its standard error."""
    if isinstance(answer, jssamc.Result):
        return float(answer.expectation(jnp.mean)), float(answer.expectation_stderr(jnp.mean))
    if name == "evidence":
        return answer.log_z, answer.stderr
    return answer.log_p, answer.stderr / answer.p


def paid_again(name: str, kills: int, folder: Path) -> Iterator[tuple[bool, float, bool]]:
    """For each kill: if it fell in the plan, the share repaid, and if the answer is the same."""
    job, chance, model.paid = partial(JOBS[name], key=jax.random.key(0)), random.Random(0), 0
    whole = job(checkpoint=folder / f"{name}.npz")
    cost = model.paid
    for number in range(kills):
        path, moment = folder / f"{name}-{number}.npz", chance.randrange(1, int(0.99 * cost))
        options = "--victim", str(path), "--job", name, "--die-at", str(moment)
        victim = subprocess.run([*COMMAND, *options], stdout=subprocess.PIPE, check=False)
        assert victim.returncode == -signal.SIGKILL
        model.paid = int(victim.stdout)
        same = estimate(name, job(checkpoint=path)) == estimate(name, whole)
        yield moment < whole.plan.num_evaluations, model.paid / cost - 1, same


def die_at(moment: int) -> None:
    if model.paid >= moment:
        print(model.paid + 1, flush=True)  # with the one in hand
        os.kill(os.getpid(), signal.SIGKILL)


def report_paid_again(kills: int) -> bool:
    is_sound = True
    with tempfile.TemporaryDirectory() as folder:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
        for name in JOBS:
            in_plan, shares, same = zip(*paid_again(name, kills, Path(folder)), strict=True)
            print(
                f"{name}: {kills} kills, {sum(in_plan)} in the plan; at most {max(shares):.2%} of "
                f"the evaluations were paid again; {sum(same)} gave the same answer",
                flush=True,
            )
            is_sound &= all(same) and max(shares) < 0.02
    return is_sound


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--numpy", action="store_true")
    for name, kind in (("--victim", Path), ("--job", str), ("--die-at", int)):
        parser.add_argument(name, type=kind, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        model.hook = partial(die_at, args.die_at)
        JOBS[args.job](key=jax.random.key(0), checkpoint=args.victim)
    elif args.victim:
        run(args.steps, args.victim)
    else:
        sys.exit(not (report_paid_again(args.kills) if args.numpy else report_bits(args)))


def report_bits(args: argparse.Namespace) -> bool:
    done = []
    with tempfile.TemporaryDirectory() as folder:
        for trial in trials(args.kills, Path(folder), args.steps):
            print(trial, flush=True)
            done.append(trial)
    _, killed, in_mid_write, same = map(sum, zip(*done, strict=True))
    print(f"{killed} killed, {in_mid_write} in mid-write; {same} of {len(done)} gave the same bits")
    return same == len(done)


if __name__ == "__main__":
    main()
