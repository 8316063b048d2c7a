"""Every sampler against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from exact import (
    BUMPY,
    KEY,
    REGIONS,
    STATES,
    TABLE,
    assert_close,
    assert_matches,
    cells,
    fires,
    make_key,
    make_rng,
    run,
    table,
    table_probs,
)
from scipy import stats

import jssamc

pytestmark = pytest.mark.slow

UNEVEN = np.linspace(1, 3, REGIONS)
SAMPLERS = {
    "ssamc": jssamc.ssamc(*TABLE, t0=50, desired=UNEVEN),
    "samc": jssamc.samc(*TABLE, t0=100),
    "mcmc": jssamc.mcmc(*TABLE),
    "adaptive": jssamc.adaptive(*TABLE),
}
FLATTENING = ["ssamc", "samc", "adaptive"]


@pytest.mark.parametrize("name", SAMPLERS)
def test_matches_the_exact_probabilities(name):
    params = table(BUMPY)
    result = run(SAMPLERS[name], 0, 1_000_000, params=params)
    assert_matches(result, np.exp(table_probs(params)))
    assert result.converged, result.summary()
    np.testing.assert_allclose(result.probs.sum(), 1, rtol=1e-5)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_wrong_hastings_term_trips_the_comparison(name):
    params = table(BUMPY, hastings=0.0)
    result = run(SAMPLERS[name], 0, 200_000, params=params)
    with pytest.raises(AssertionError):
        assert_matches(result, np.exp(table_probs(params)), largest_stderr=np.inf)


@pytest.mark.parametrize("name", FLATTENING)
@pytest.mark.parametrize("seed", range(3))
def test_random_targets_with_empty_regions_first_last_and_between(name, seed):
    rng = make_rng(seed)
    filled = np.delete(np.arange(REGIONS), [0, 1, rng.integers(3, 9), REGIONS - 1])
    params = table(rng.normal(0, 1, STATES) - 0.3 * np.arange(STATES), np.repeat(filled, 3))
    result = run(SAMPLERS[name], 0, 200_000, key=make_key(seed), params=params)
    assert_matches(result, np.exp(table_probs(params)), 0.2)
    assert result.converged, result.summary()


@pytest.mark.parametrize("name", FLATTENING)
def test_a_shift_of_the_log_density_changes_nothing(name):
    result = run(SAMPLERS[name], 0, 1_000_000, params=table(BUMPY + 1e4))
    assert_matches(result, np.exp(table_probs(table(BUMPY))))


@pytest.mark.parametrize("start", [0, STATES - 1])
@pytest.mark.parametrize(
    "steps",
    [np.full(REGIONS, 91.0), np.where(np.arange(REGIONS) == 5, 1000.0, 0.0)],
    ids=["slope", "cliff"],
)
def test_adaptive_crosses_a_span_of_1000(steps, start):
    params = table(BUMPY - np.repeat(np.cumsum(steps), 2))
    result = run(SAMPLERS["adaptive"], start, 500_000, params=params)
    assert_close(result.log_probs, result.log_probs_stderr, table_probs(params), 0.05)
    assert result.converged, result.summary()


def test_a_paper_sampler_stays_right_in_float32_with_weights_spanning_1000():
    # The late steps, 1e-5 a visit, are below float32's spacing at 1,000.
    gain = optax.join_schedules([optax.constant_schedule(2.0), lambda t: 40 / (t + 20)], [12_000])
    params = table(BUMPY - np.repeat(91.0 * np.arange(REGIONS), 2))
    result = run(jssamc.msamc(*TABLE, gain=gain), 0, 4e6, params=params)
    assert_close(result.log_probs, result.log_probs_stderr, table_probs(params), 0.03)


def test_a_guess_saves_the_climb_that_a_papers_sampler_could_not_make():
    params = table(BUMPY - np.repeat(91.0 * np.arange(REGIONS), 2))
    exact = table_probs(params)
    rough = exact + make_rng(0).normal(0, 2, REGIONS) + 77
    sampler = jssamc.msamc(*TABLE, t0=50, desired=UNEVEN, initial_log_weights=rough)
    result = run(sampler, 0, 200_000, params=params)
    assert_close(result.log_probs, result.log_probs_stderr, exact, 0.1)
    assert not run(SAMPLERS["ssamc"], 0, 200_000, params=params).converged


def test_walkers_share_a_chain_and_its_steps():
    params = table(BUMPY)
    result = run(jssamc.adaptive(*TABLE, walkers=4, desired=UNEVEN), 0, 200_000, params=params)
    assert_matches(result, np.exp(table_probs(params)))
    assert result.converged, result.summary()
    np.testing.assert_array_equal(result.visits.sum(1), 200_000)
    np.testing.assert_allclose(
        result.late_visits.mean(0) / 160_000, UNEVEN / UNEVEN.sum(), rtol=0.1
    )


@pytest.mark.long
def test_x64_with_a_pytree_position_and_a_mixture_of_moves(x64):
    def logdensity(position):
        return -jnp.sum(position["x"] ** 2) / 2 + position["up"] * np.log(3.0)

    def flip(key, position):
        return {**position, "up": jax.random.bernoulli(key)}, 0.0

    edges = np.array([1.0, 3, 7, 12, 20])
    sampler = jssamc.msamc(
        logdensity,
        jssamc.by_statistic(lambda position: jnp.sum(position["x"] ** 2), edges),
        jssamc.mix([jssamc.random_walk(1.0), jssamc.metropolis(flip)], [3, 1]),
        t0=30,
    )
    result = run(sampler, {"x": jnp.zeros(2), "up": False}, 100_000)
    assert result.probs.dtype == jnp.float64
    assert_matches(result, cells(stats.chi2(2).cdf(edges)))

    def up(position):
        return position["up"]

    assert_close(result.expectation(up), result.expectation_stderr(up), 0.75, 0.02)


@pytest.mark.long
def test_learned_finds_unequal_modes_and_scales():
    scales, shares, centres = np.array([0.01, 10.0]), np.array([0.8, 0.2]), np.array([0.0, 9.0])

    def logdensity(position):
        a, b = position["a"] / scales[0], position["b"] / scales[1]
        return jax.nn.logsumexp(np.log(shares) - (a - centres) ** 2 / 2) - b**2 / 2

    edges = np.linspace(-5, 14, 20)
    partition = jssamc.by_statistic(lambda position: position["a"] / scales[0], edges)
    result = run(jssamc.adaptive(logdensity, partition), {"a": 0, "b": 0}, 200_000)
    assert_matches(result, cells(stats.norm.cdf(edges[:, None] - centres) @ shares), 0.03)
    assert result.converged, result.summary()
    assert result.round_trips.min() > 200  # which only the learned jumps achieve
    np.testing.assert_allclose(result.best.logdensity, np.log(0.8), atol=0.01)
    np.testing.assert_allclose(logdensity(result.best.position), result.best.logdensity, atol=1e-5)


COINS = 20


def coins_logdensity(heads, params):
    return params["odds"] * jnp.sum(heads)


def flip_coin(noise, heads, params):
    i = (noise.uniform[0] * COINS).astype(int)
    change = 1 - 2 * heads[i]
    return jssamc.Change(jssamc.Edit(i, 1 - heads[i]), params["claimed"] * change, change)


def flip_coin_unsaid(noise, heads, params):
    return flip_coin(noise, heads, params)._replace(statistic=None)


def flip_all(key, heads, params):
    return 1 - heads, 0.0


def test_local_moves_alone_and_mixed_with_whole_ones():
    moves = [jssamc.local(fn, uniforms=1) for fn in (flip_coin, flip_coin_unsaid)]
    sampler = jssamc.adaptive(
        coins_logdensity,
        jssamc.by_index(lambda heads, _: jnp.sum(heads), COINS + 1),
        jssamc.mix([*moves, jssamc.metropolis(flip_all)], [5, 5, 1]),
    )
    start = jnp.zeros(COINS, int)
    options = {"num_chains": 16, "num_steps": 100_000}  # with 8, 21 error bars are too noisy
    result = jssamc.run_chains(
        KEY, sampler, start, params={"odds": -1.0, "claimed": -1.0}, **options
    )
    assert_matches(result, stats.binom(COINS, 1 / (1 + np.e)).pmf(np.arange(COINS + 1)))
    assert result.converged, result.summary()
    assert not result.best.position.any()

    wrong = jssamc.run_chains(
        KEY, sampler, start, params={"odds": -1.0, "claimed": -0.8}, **options
    )
    assert "do not add up" in fires(wrong, "local_mismatch").summary()


def test_propose_edges_reaches_the_tail():
    edges = jssamc.propose_edges(
        KEY,
        lambda x: -(x**2) / 2,
        0.0,
        statistic=lambda x: x,
        move=jssamc.random_walk(1.0),
        tail=1e-8,
        num_regions=30,
    )
    assert len(edges) == 29
    odds = stats.norm.logcdf(edges) - stats.norm.logsf(edges)
    np.testing.assert_allclose(odds, np.linspace(-1, 1, 29) * np.log(1e8), atol=0.7)
