"""The runs whose files are kept for each format version.

`python tests/data/stored_runs.py FOLDER` writes them with whichever jssamc it imports. Those in
`v1` were written by commit 8c29d73, and then compressed. Those in `v2` were written by 0cdbe18, and
the later ones by the commit that added them. None is written again once it has been released.
"""

import sys
import tempfile
import zipfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jssamc
from jssamc.problems import changepoint, evidence, ising, permutation, rare_event

EDGES, COINS = np.arange(1.0, 7.0), 6
NORMAL = np.log(-np.diff(np.exp(-np.r_[0, EDGES, np.inf])))  # the energy is exponential
BINOMIAL = stats.binom(COINS, 1 / (1 + np.e)).logpmf(np.arange(COINS + 1))


def normal(x):
    return -jnp.sum(x**2) / 2


def square(x):
    return x**2


def coins(heads):
    return -1.0 * jnp.sum(heads)


def flip(noise, heads):
    i = (noise.uniform[0] * COINS).astype(int)
    change = 1 - 2 * heads[i]
    return jssamc.Change(jssamc.Edit(i, 1 - heads[i]), -1.0 * change, change)


class Harmonic(jssamc.Rule):
    def __init__(self, gain):
        self.gain = jnp.asarray(gain)

    def start(self, num_regions):
        return jnp.zeros(num_regions)

    def log_weights(self, weights):
        return weights

    def update(self, weights, block, clock):
        return weights.at[block.regions].add(self.gain / (clock.steps + 100))


PLANE = normal, jssamc.by_energy(EDGES)
WALK = jssamc.random_walk(1.5)
TOSSES = coins, jssamc.by_index(jnp.sum, COINS + 1), jssamc.local(flip, uniforms=1)
ADAPTIVE = jssamc.adaptive(*PLANE, warmup_steps=4000)
GLIDING = jssamc.adaptive(normal, jssamc.by_energy(EDGES + 2), warmup_steps=2000)
GAMMA = stats.gamma(6)  # of the energy in 12 dimensions
JUMPS = jssamc.subspace_jumps(2 * np.sin(np.arange(600.0) ** 2).reshape(-1, 3), np.eye(3)[:2])
PARTS = jssamc.custom(*PLANE, jssamc.mix([jssamc.learned(), JUMPS]), Harmonic(10.0), kappa=10)
SERIES = np.sin(np.arange(40.0) ** 2) + (np.arange(40) >= 20)
SEGMENTS, SPINS = changepoint.model(SERIES, kmax=2), ising.model(2)


def of_problem(model, exact, **options):
    sampler = jssamc.msamc(model.logdensity_fn, model.partition, model.move, t0=20)
    return sampler, model.start, 2000, options, exact


# The sampler, its start, the steps stored, its other options, and the exact log probabilities
# if they are known before the run.
RUNS = {
    "samc": (jssamc.samc(*PLANE, WALK, t0=50), np.zeros(2), 2000, {}, NORMAL),
    "ssamc": (jssamc.ssamc(*PLANE, WALK, t0=20), np.zeros(2), 2000, {"trace": 5}, NORMAL),
    "mcmc": (jssamc.mcmc(*PLANE, WALK), np.zeros(2), 2000, {}, NORMAL),
    "warming": (ADAPTIVE, np.zeros(2), 1240, {"observe": square}, NORMAL),
    "adaptive": (ADAPTIVE, np.zeros(2), 6000, {"observe": square}, NORMAL),
    "walkers": (jssamc.adaptive(*TOSSES, walkers=32), np.zeros(COINS, int), 48_000, {}, BINOMIAL),
    "gliding": (
        GLIDING,
        np.zeros(12),
        3000,
        {},
        np.log(np.diff(GAMMA.cdf([0, *EDGES + 2, np.inf]))),
    ),
    "parts": (
        PARTS,
        np.zeros(3),
        2000,
        {},
        np.log(np.diff(stats.gamma(1.5).cdf([0, *EDGES, np.inf]))),
    ),
    "planned": (jssamc.adaptive(normal), np.zeros(2), 12_000, {}, None),
    "segments": of_problem(
        SEGMENTS, np.log(changepoint.exact(SERIES, kmax=2).probs), params=SEGMENTS.params
    ),
    "spins": of_problem(SPINS, np.array([np.log(1 / 7), -np.inf, np.log(6 / 7)])),
}


def stored_key():
    """The key of every stored run, whatever JSSAMC_TEST_SEED is."""
    return jax.random.key(0)


def call(name, **changes):
    sampler, position, num_steps, options, _ = RUNS[name]
    arguments = {"position": position, "num_steps": num_steps, "num_chains": 4, "num_draws": 20}
    return jssamc.run(stored_key(), sampler, **arguments | options | changes)


def first(x):
    return x[0]


# A problem's call, a field of its answer, and that field's exact value.
BRIEF = {"num_chains": 4, "num_steps": 2000}
ANSWERS = {
    "evidence": (
        partial(evidence.fit, log_prior=normal, log_likelihood=normal, position=0.0, **BRIEF),
        "log_z",
        -np.log(2) / 2,
    ),
    "rare_event": (
        partial(
            rare_event.probability,
            score_fn=first,
            threshold=3.0,
            size=1,
            num_chains=4,
            max_evaluations=20_000,
        ),
        "log_p",
        stats.norm.logsf(3),
    ),
    "permutation": (
        partial(permutation.p_value, x=np.arange(4, 8), y=np.arange(4), **BRIEF),
        "p",
        1 / 70,
    ),
}


def compress(source, target):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name))


if __name__ == "__main__":
    for name in sys.argv[2:] or RUNS | ANSWERS:
        with tempfile.TemporaryDirectory() as scratch:
            solve = partial(call, name) if name in RUNS else partial(ANSWERS[name][0], stored_key())
            jssamc.save(Path(scratch, "result"), solve(checkpoint=Path(scratch, "checkpoint")))
            for kind in ("checkpoint", "result"):
                compress(Path(scratch, kind), Path(sys.argv[1], f"{name}.{kind}.npz"))
