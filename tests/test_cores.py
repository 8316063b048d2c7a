"""A long run takes every core, with no setting changed."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY

import jssamc
from jssamc.backends.choice import PLAIN
from jssamc.backends.cpu import Cpu
from jssamc.backends.reference import REFERENCE
from jssamc.runtime import cores
from jssamc.runtime.budget import Goal
from jssamc.runtime.devices import ManyDevices, OneDevice
from tests.data.long_run import EDGES, call, is_right, same_bits

needs_two = pytest.mark.skipif(cores.usable_cores() < 2, reason="this process has one core")


@pytest.fixture
def calls(monkeypatch):
    """The steps that each call of the kernel starts from, and the devices that it has."""
    noted, advanced = [], OneDevice.advanced

    def noting(self, state, blocks):
        noted.append((float(state.clock.steps), len(state.chains.walkers.region.devices())))
        return advanced(self, state, blocks)

    monkeypatch.setattr(OneDevice, "advanced", noting)
    return noted


@pytest.mark.parametrize(
    ("backend", "chains", "usable", "numbers", "expected"),
    [
        (Cpu(), 20, 2, 1, 2),
        (Cpu(), 20, 64, 1, 3),
        (Cpu(), 8, 64, 1, 1),
        (PLAIN, 20, 64, 1, 20),
        (PLAIN, 20, 16, 1, 10),
        (PLAIN, 20, 64, 2**25, 4),
        (REFERENCE, 20, 64, 1, 1),
    ],
)
def test_the_cores_taken(monkeypatch, backend, chains, usable, numbers, expected):
    monkeypatch.setattr(cores, "usable_cores", lambda: usable)
    assert cores.cores_for(backend, chains, (np.broadcast_to(0.0, numbers), 1.0)) == expected


def test_long_dear_and_timed_runs_spread_at_once():
    def steps(backend, goal, first):
        return cores.steps_before_spreading(backend, 20, goal, first)

    assert steps(Cpu(), Goal(10**6), 10**6) > 10**6
    assert steps(Cpu(), Goal(10**7), 10**7) == steps(PLAIN, Goal(10**4), 10**4) == 0
    assert steps(Cpu(), Goal(is_timed=True), 10**5) == 0
    assert 10**6 < steps(Cpu(), Goal(10**4, is_timed=True), 10**4) < math.inf


@needs_two
@pytest.mark.slow
def test_a_long_run_takes_two_cores_unless_it_is_limited(calls):
    scale = jax.device_put(jnp.float32(2), jax.devices()[0])
    sampler = jssamc.mcmc(
        lambda x, params: -jnp.sum((x / scale - params) ** 2) / 2,
        jssamc.by_energy(EDGES),
        jssamc.random_walk(3.0),
    )
    long = {"sampler": sampler, "params": scale, "num_chains": 48, "num_steps": 220_000}
    result = call(**long)
    assert {count for _, count in calls} == {2}
    assert is_right(result)
    assert result.log_probs.devices() == set(jax.devices())
    assert jax.device_count() == 1
    calls.clear()
    call(**long, devices=1)
    assert {count for _, count in calls} == {1}


@needs_two
@pytest.mark.long
def test_a_run_that_grows_long_moves_at_one_step_however_it_is_cut(calls, monkeypatch, tmp_path):
    monkeypatch.setattr(cores, "_LONG_RUN", 16 * 50_000)
    monkeypatch.setattr(cores, "_WORTH_COMPILING_AGAIN", 1.2)
    options = {"num_chains": 16, "tolerance": 1e-9, "min_steps": 40_000, "num_steps": 79_000}
    with pytest.warns(RuntimeWarning, match="before its tolerance"):
        whole = call(**options)
    assert all(count == 1 + (steps >= 60_000) for steps, count in calls)
    assert (60_000, 2) in calls
    assert is_right(whole)

    def interrupting(self, state, blocks):
        if state.clock.steps > 60_000:
            raise KeyboardInterrupt
        return OneDevice.advanced(self, state, blocks)

    with monkeypatch.context() as patch:
        patch.setattr(ManyDevices, "advanced", interrupting)
        with pytest.raises(KeyboardInterrupt):
            call(**options, checkpoint=tmp_path / "run.npz")
    with pytest.warns(RuntimeWarning, match="before its tolerance"):
        assert same_bits(whole, call(**options, checkpoint=tmp_path / "run.npz"))


def test_compiling_side_by_side_compiles_nothing_twice(monkeypatch):
    monkeypatch.setattr("jssamc.runtime.driver.usable_cores", lambda: 2)
    names = []

    def note(event, *_, fun_name=None, **__):
        names.extend([fun_name] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(note)
    sampler = jssamc.mcmc(lambda x: -abs(x), jssamc.by_energy([1.0]), jssamc.random_walk(1.0))
    jssamc.run(KEY, sampler, 0.0, num_steps=1000)
    assert sum("advance" in x for x in names) == sum("_estimates" in x for x in names) == 1
