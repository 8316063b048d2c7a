"""What `adaptive`'s chains learn and estimate together, against exact answers."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_close, fires, make_key, make_rng
from scipy import special

import jssamc
from experiments.real_targets import flat
from jssamc.estimates import checks, relay
from jssamc.rules import transitions

SIZE = 120


def step(noise, n, params):
    """A walker in the second copy of the row never leaves its place, though it may seem to move."""
    new = jnp.clip(n[0] + jnp.where(noise.uniform[0] < 0.5, 1, -1) * params["stride"], 0, SIZE - 1)
    return jnp.where(n[1] > 0, n, n.at[0].set(new)), 0.0


ROW = jssamc.adaptive(
    lambda n, params: params["log_masses"][n[0]],
    jssamc.by_index(lambda n, params: n[0], SIZE),
    jssamc.metropolis(step, uniforms=1),
)


def along(log_masses, num_steps, stride=1, start=(0, 0), key=KEY):
    params = {"log_masses": jnp.asarray(log_masses, float), "stride": stride}
    start = jssamc.per_chain(jnp.broadcast_to(jnp.array(start), (20, 2)))
    return jssamc.run_chains(key, ROW, start, num_steps=num_steps, params=params)


def assert_right(result, log_masses, largest_stderr):
    filled = np.isfinite(log_masses)
    assert np.array_equal(np.isfinite(result.log_probs), filled)
    exact = special.log_softmax(log_masses[filled])
    found, stderr = (np.asarray(x)[filled] for x in (result.log_probs, result.log_probs_stderr))
    assert_close(found, stderr + 1e-6 * abs(exact), exact, largest_stderr, 20)


def test_a_steep_gas_under_jit():
    parts, start, truth = flat.gas()
    sampler = jssamc.adaptive(*parts)
    result = jax.jit(lambda key: jssamc.run_chains(key, sampler, start, num_steps=200_000))(KEY)
    assert result.converged
    assert_right(result, truth, 0.25)


@pytest.mark.parametrize("slope", [-40, 25])
def test_a_slope_of_thousands(slope):
    log_masses = slope * np.arange(SIZE) + make_rng(0).normal(size=SIZE)
    result = along(log_masses, 300_000)
    assert result.converged
    assert_right(result, log_masses, 0.3)


def test_every_second_region_is_empty():
    log_masses = np.where(np.arange(SIZE) % 2, -np.inf, -3.0 * np.arange(SIZE))
    log_masses[-1] = -np.inf
    result = along(log_masses, 100_000, stride=2)
    assert result.converged
    assert_right(result, log_masses, 0.25)


def test_chains_that_seldom_cross_the_range_give_honest_errors():
    log_masses = -0.02 * (np.arange(SIZE) - 40.0) ** 2
    exact, scores = special.log_softmax(log_masses), []
    for number in range(24):
        result = along(log_masses, 25_000, key=make_key(number))
        assert result.round_trips.mean() < 1.5
        assert not np.isfinite(result.chain_log_probs).all() or result.round_trips.min() < 1
        if result.converged:
            scores.append(((result.log_probs - exact) / result.log_probs_stderr)[:: SIZE - 1])
    assert len(scores) >= 18
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_a_stuck_chain_is_reported_and_spoils_nothing():
    log_masses = -0.5 * np.arange(SIZE)
    result = along(log_masses, 100_000, start=[(60, 1)] + [(0, 0)] * 19)
    assert fires(result, "stuck_chains").diagnostics["stuck_chains"] == 1
    assert_right(result, log_masses, 0.4)


def test_two_halves_that_no_walker_joins_do_not_pass():
    log_masses = np.where(np.arange(SIZE) == 60, -np.inf, 0.0)
    result = along(log_masses, 20_000, start=[(0, 0), (100, 0)] * 10)
    assert result.round_trips.mean() < 10
    fires(result, "missing_trips")


def test_least_squares_holds_over_any_range():
    rng, band, regions = make_rng(1), 3, 50
    log_masses, visits = np.cumsum(rng.uniform(-4, 0, regions)), rng.uniform(1e6, 9e6, regions)
    goals = np.arange(regions)[:, None] + np.arange(-band, band + 1)
    is_move = (goals >= 0) & (goals < regions) & (goals != np.arange(regions)[:, None])
    chances = special.expit(log_masses[goals % regions] - log_masses[:, None])
    flows = np.where(is_move, 0.1 * visits[:, None] * chances, 0)
    found = transitions.least_squares(jnp.array(flows), jnp.array(visits), jnp.zeros(regions))
    np.testing.assert_allclose(np.diff(found), np.diff(log_masses), atol=0.01)


@pytest.mark.long
def test_a_surface_with_two_valleys():
    parts, start, truth = flat.surface()
    result = jssamc.run(KEY, jssamc.adaptive(*parts), start, num_steps=100_000)
    assert result.converged
    assert_right(result, truth, 0.1)


@pytest.mark.long
def test_the_count_of_magic_squares():
    parts, start, truth = flat.magic()
    result = jssamc.run(KEY, jssamc.adaptive(*parts), start, num_steps=3_000_000)
    assert result.converged
    assert_close(result.log_probs[0], result.log_probs_stderr[0], truth[0], 0.2, 20)


@pytest.mark.long
def test_chains_on_the_two_branches_of_a_hysteresis_loop_do_not_pass():
    spins, fields = 100, jnp.linspace(-0.4, 0.4, 41)  # of Curie and Weiss, well below T_c

    def energy(total, rung):
        return -0.75 * total**2 / spins - fields[rung] * total

    def flip_or_change_field(noise, state):
        (ups, rung), (kind, which) = state, noise.uniform
        change = jnp.where(kind < 0.8, jnp.where(which * spins < ups, -1, 1), 0)
        rung = jnp.clip(rung + (kind > 0.8) * jnp.where(which < 0.5, -1, 1), 0, len(fields) - 1)
        return jnp.stack([ups + change, rung]), 0.0

    sampler = jssamc.adaptive(
        lambda state: -energy(2 * state[0] - spins, state[1]),
        jssamc.by_index(lambda state: state[1], len(fields)),
        jssamc.metropolis(flip_or_change_field, uniforms=2),
    )
    starts = jssamc.per_chain(jnp.array([[0, 0]] * 7 + [[spins, 40]] * 13))
    draws = jssamc.run(KEY, sampler, starts, num_steps=1_000_000).draws
    assert relay.camps(draws, 1, (41,)) > 4 * checks.SIGNS["separation"].limit
    shuffled = make_rng(2).permuted(np.asarray(draws.region), axis=0)
    assert relay.camps(replace(draws, region=shuffled), 1, (41,)) < 0.05


@pytest.mark.long
def test_a_local_move_that_leaves_far_parts_of_the_position_behind_does_not_pass():
    beads, watched = 200, 9  # a harmonic chain, whose slowest mode takes 1e7 steps

    def nudge(noise, x):
        i, step = (noise.uniform[0] * beads).astype(int), 1.5 * noise.normal[0]
        left, right = jnp.where(i > 0, x[i - 1], 0), x[jnp.minimum(i + 1, beads - 1)]

        def energy(here):
            return ((here - left) ** 2 + (i < beads - 1) * (right - here) ** 2) / 2

        change = energy(x[i]) - energy(x[i] + step)
        return jssamc.Change(jssamc.Edit(i, x[i] + step), change, (i == watched) * step)

    sampler = jssamc.adaptive(
        lambda x: -jnp.sum(jnp.diff(x, prepend=0.0) ** 2) / 2,
        jssamc.by_statistic(lambda x: x[watched], np.linspace(-9.5, 9.5, 13)),
        jssamc.local(nudge, normals=1, uniforms=1),
    )
    fires(jssamc.run(KEY, sampler, jnp.zeros(beads), num_steps=2_000_000), "separation")
