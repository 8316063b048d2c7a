"""The engine as a JAX program: purity, compiling, counters and other platforms."""

import re
import subprocess
import sys
from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import BUMPY, KEY, TABLE, make_key, make_rng, run, table

import jssamc
from jssamc.core import store
from jssamc.core.sums import Sum
from jssamc.rules.planned import FixedRule
from jssamc.rules.transitions import balance

PARAMS = table(BUMPY)
MCMC = jssamc.mcmc(*TABLE)


def test_a_new_key_t0_params_or_length_compiles_nothing():
    compiles = []  # the user's functions are traced again, to see if they have changed
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiles.append(event) if re.search("mlir|backend", event) else None
    )

    def call(seed, t0, params, num_steps):
        sampler = jssamc.ssamc(*TABLE, t0=t0, kappa=7)
        return run(sampler, 0, num_steps, key=keys[seed], params=params).probs

    keys, other = [KEY, make_key(1)], table(-BUMPY)
    first = call(0, 25, PARAMS, 1000)
    assert compiles
    compiles.clear()
    second = call(1, 50.5, other, 3000)
    assert not compiles
    assert not np.array_equal(first, second)


@pytest.mark.parametrize("cut", [1240, 30_000])
def test_going_on_from_a_result_gives_the_bits_of_one_run(cut):
    sampler = jssamc.adaptive(*TABLE, warmup_steps=5000)
    whole = run(sampler, 0, 40_000, params=PARAMS)
    pieces = run(sampler, run(sampler, 0, cut, params=PARAMS), 40_000 - cut, params=PARAMS)
    assert pieces.num_steps == 40_000
    chex.assert_trees_all_equal(
        (whole.chain_log_probs, whole.visits, whole.state.chains.walkers),
        (pieces.chain_log_probs, pieces.visits, pieces.state.chains.walkers),
    )


def test_going_on_with_another_partition_starts_the_counts_afresh():
    shifted = jssamc.by_index(lambda state, params: (state // 2 + 1) % 12, 12)
    earlier = run(MCMC, 0, 1000, params=PARAMS)
    assert run(replace(MCMC, partition=shifted), earlier, 1000, params=PARAMS).num_steps == 1000


def test_a_state_from_another_sampler_is_refused():
    with pytest.raises(ValueError, match="does not fit the sampler"):
        run(jssamc.adaptive(*TABLE), run(MCMC, 0, 100, params=PARAMS), 100, params=PARAMS)


def test_step_under_scan_and_vmap_is_the_kernel_of_run_chains():
    def own_loop(key):
        def block(state, _):
            return jssamc.step(key, MCMC, state, PARAMS)

        state, infos = jax.lax.scan(block, jssamc.init(MCMC, 0, PARAMS), length=60)
        return jssamc.estimate(MCMC, state, PARAMS).visits[0], infos.region

    visits, regions = jax.jit(jax.vmap(own_loop))(jnp.stack([KEY, make_key(1)]))
    assert regions.shape == (2, 60)
    np.testing.assert_array_equal(visits[0], run(MCMC, 0, 1200, params=PARAMS).visits[0])
    assert not np.array_equal(visits[0], visits[1])


def test_the_state_does_not_grow_with_the_run():
    def shapes(num_steps):
        return jax.eval_shape(lambda: run(MCMC, 0, num_steps, params=PARAMS, trace=10))

    chex.assert_trees_all_equal_shapes(shapes(1e3), shapes(1e11))


def test_counters_pass_2_to_the_31():
    state = run(MCMC, 0, 1000, params=PARAMS).state
    before = state.chains.ledger.visits.shifted(2.0**33)
    state = replace(
        state,
        clock=replace(state.clock, round=state.clock.round + 2**28),
        chains=state.chains._replace(ledger=state.chains.ledger._replace(visits=before)),
    )
    result = run(MCMC, state, 1000, params=PARAMS)
    assert result.num_steps == 2**28 * 500 + 2000
    np.testing.assert_array_equal(result.state.chains.ledger.visits.since(before).sum(0), 1000)


def test_a_two_part_sum_keeps_what_float32_drops():
    def add(total, _):
        return total.plus(1e-6).carried(), None

    total, _ = jax.lax.scan(add, Sum.zeros().shifted(jnp.float32(1000)), length=10**5)
    np.testing.assert_allclose(np.float64(total.high) + np.float64(total.low), 1000.1, atol=1e-5)


@pytest.mark.parametrize("size", [1, 4, 7])
def test_a_store_thins_evenly_however_long_the_run(size):
    def block(carry, time):
        return store.offer(*carry, True, time, lambda *_: time[None]), carry[0].times

    start = store.Cursor.start(size, 3), store.empty(size, jnp.zeros(()))
    (cursor, slots), history = jax.lax.scan(block, start, jnp.arange(1.0, 2000))
    np.testing.assert_array_equal(cursor.times, slots)
    for now in (100, 777, 1998):
        times = np.sort(history[now])
        assert len(np.unique(times)) == size | 1
        assert size == 1 or np.diff([*times, now]).max() <= 2.5 * now / size


@pytest.mark.parametrize(("regions", "band"), [(2, 1), (9, 8), (40, 3)])
def test_balanced_flows_agree_with_a_dense_solve(regions, band):
    rng = make_rng(regions)
    flows, tilt = rng.gamma(2, 50, (regions, 2 * band + 1)), rng.normal(0, 1, regions)
    flows[:, band] *= rng.random(regions) < 0.3
    dense = sum(
        np.eye(regions, k=d) * flows[:, band + d, None] for d in range(-band, band + 1) if d
    )
    dense, leaks = dense * np.exp(tilt)[:, None], flows[:, band] * np.exp(tilt)
    leaks += 1e-6 * np.exp(tilt).min(initial=1)
    exact = np.linalg.solve(np.diag(dense.sum(1) + leaks) - dense.T, leaks)
    found = balance(jnp.asarray(flows), jnp.asarray(tilt), jnp.ones(regions, bool))
    np.testing.assert_allclose(found, exact, rtol=1e-4)


def test_importing_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values); import jssamc, jssamc.problems.changepoint;"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


class Frozen(jssamc.Rule):
    def __init__(self, theta):
        self.theta = jnp.asarray(theta)

    def start(self, num_regions):
        return None

    def log_weights(self, weights):
        return self.theta

    def update(self, weights, block, clock):
        return weights


@pytest.mark.parametrize("rule", [Frozen, lambda theta: FixedRule(jnp.asarray(theta), 100)])
def test_counts_start_again_when_fixed_weights_change(rule):
    def normal(x):
        return -(x**2) / 2

    def run(theta, start):
        regions, walk = jssamc.by_energy([1.0, 2.0]), jssamc.random_walk(2.0)
        sampler = jssamc.custom(normal, regions, walk, rule(theta))
        return jssamc.run_chains(KEY, sampler, start, num_steps=2000, backend="reference")

    first = run([0.0, -1.0, -2.0], 0.0)
    same, changed = run([0.0, -1.0, -2.0], first), run([0.0, -2.0, -3.0], first)
    assert same.num_steps == 4000 and not same.diagnostics["restarted"]
    assert changed.visits.sum(1).max() == 2000
    assert "restarted" in [warning.code for warning in changed.warnings]
