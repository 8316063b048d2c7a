"""CPU cores as devices, so that a long run uses them all with no global setting changed.

JAX sees a CPU as one device, which keeps one core busy. These belong to a client of our own.
"""

import functools
import math
import os
from typing import Any

import jax

from jssamc.backends.cpu import Cpu
from jssamc.backends.reference import Backend
from jssamc.runtime.budget import Goal
from jssamc.support import PyTree

_LONG_RUN = 10**7  # cheap steps of all chains, which take a second or so
_DEAR_STEP = 100  # cheap ones, at least, for one that the plain back end is chosen for
_WORTH_COMPILING_AGAIN = 20  # long runs
_LEAST_LANES = 8  # fewer chains of a cheap step take a core no less time
# With so few chains, each core's loops are unrolled and not vectorised. That compiles slowly and
# gains little, so it takes a run so many times as long.
_FEW_LANES, _FEW_LANES_WAIT = 32, 10
_COPIES_BYTES = 2**30  # of `params`, which each core has its own copy of


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def core_devices() -> tuple[Any, ...]:
    """A device for each usable core. There are none if JAX has more than its one CPU device."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1 or usable_cores() < 2:
        return ()
    try:
        from jaxlib.xla_client import make_cpu_client  # not public, so it may go

        client: Any = make_cpu_client(num_devices=usable_cores())
        return tuple(client.devices())
    except (ImportError, TypeError):
        return ()


def cores_for(backend: Backend, chains: int, params: PyTree) -> int:
    """The fewest that finish soonest. A step that may call the host stays on one."""
    if not backend.rewrites:
        return 1
    useful = math.ceil(chains / _LEAST_LANES) if isinstance(backend, Cpu) else chains
    size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(params))
    most = max(min(usable_cores(), useful, _COPIES_BYTES // max(size, 1)), 1)
    return math.ceil(chains / math.ceil(chains / most))


def steps_before_spreading(backend: Backend, chains: int, goal: Goal, first: int) -> float:
    """If the `first` attempt has so many steps. No clock decides, so a key gives one result.

    A run that begins short moves only when that is worth compiling it again.
    """
    long = _LONG_RUN / chains / (1 if isinstance(backend, Cpu) else _DEAR_STEP)
    at_once = long * (_FEW_LANES_WAIT if isinstance(backend, Cpu) and chains <= _FEW_LANES else 1)
    if first >= at_once or (goal.is_timed and goal.num_steps >= at_once):
        return 0
    return _WORTH_COMPILING_AGAIN * long
