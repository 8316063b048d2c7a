"""The run that the runtime tests share."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jssamc

HERE = Path(__file__).parent
EDGES = np.arange(1.0, 7.0)
EXACT = np.log(-np.diff(np.exp(-np.r_[0, EDGES, np.inf])))  # the energy is exponential
STORED_STEPS = 10_000


def logdensity(x, params):
    return -0.5 * jnp.sum((x / params["scale"]) ** 2)


def square(x, params):
    return x**2


def call(runner=jssamc.run, **changes):
    from tests.exact import KEY  # making a key starts JAX, which device_run.py must set up first

    arguments = {
        "key": KEY,
        "sampler": jssamc.adaptive(logdensity, jssamc.by_energy(EDGES)),
        "position": jnp.zeros(2),
        "num_chains": 6,
        "num_steps": 40_000,
        "params": {"scale": 2.0},
        "observe": square,
        "num_draws": 200,
        "trace": 10,
    }
    return runner(**arguments | changes)


def small(**changes):
    """The run in the stored files of `msamc`."""
    sampler = jssamc.msamc(logdensity, jssamc.by_energy(EDGES), jssamc.random_walk(3.0), t0=10)
    return call(**{"sampler": sampler, "num_steps": STORED_STEPS, "num_draws": 20} | changes)


def same_bits(first, second):
    pairs = zip(*map(jax.tree.leaves, (first, second)), strict=True)
    return all(np.asarray(a).tobytes() == np.asarray(b).tobytes() for a, b in pairs)


def is_right(result):
    """At the level of `assert_close`: an error bar from six chains has long tails."""
    errors = stats.t(len(result.visits) - 1).isf(5e-5)
    return bool(np.all(np.abs(result.log_probs - EXACT) < errors * result.log_probs_stderr))
