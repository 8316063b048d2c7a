"""Runs that must not be called converged."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from exact import BUMPY, KEY, STATES, TABLE, fires, run, table

import jssamc
from experiments import deceptive
from jssamc.estimates.checks import FAULTS, NOTES, SIGNS
from jssamc.moves import affine
from jssamc.problems import mixture

ADAPTIVE = jssamc.adaptive(*TABLE)
WALLS = np.where(np.isin(np.arange(STATES), [11, 23]), -np.inf, 0)  # they cut the ring in two
APART = jssamc.per_chain(jnp.array([0, 12] * 4))


def failed(result):
    assert not result.converged
    assert "NOT converged" in result.summary()
    return " ".join(result.warnings)


@pytest.mark.long
def test_the_papers_settings_fail_on_the_mixture_although_the_chains_agree():
    result = mixture.fit(KEY, method="ssamc", num_chains=8, num_steps=2e6)
    assert "Late visit frequencies" in failed(fires(result, "uneven_visits"))
    assert result.diagnostics["spread"] < 0.5
    assert result.log_probs[-2] > np.log(mixture.exact_probs()[-2]) + 1


@pytest.mark.parametrize("num_steps", [1, 100, 1000])
def test_a_run_that_is_far_too_short(num_steps):
    assert "Raise num_steps" in failed(run(ADAPTIVE, 0, num_steps, params=table(BUMPY)))


def test_regions_that_only_some_chains_reach():
    assert "only some chains" in failed(
        fires(run(ADAPTIVE, APART, 50_000, params=table(BUMPY + WALLS)), "partly_found")
    )


@pytest.mark.parametrize("sampler", [ADAPTIVE, jssamc.mcmc(*TABLE)], ids=["adaptive", "mcmc"])
def test_chains_stuck_in_modes_that_look_alike_to_the_partition(sampler):
    params = table(np.tile(BUMPY[:12], 2) + WALLS, np.arange(STATES) % 12)
    assert "different modes" in failed(
        fires(run(sampler, APART, 50_000, params=params), "separation")
    )
    together = run(sampler, 0, 50_000, params=params)
    assert together.converged, together.summary()
    assert "no chain found cannot be detected" in together.summary()


def script(key, time, params):
    return time + 1, jnp.inf


SCRIPTED = jssamc.msamc(
    lambda time, path: 0.0,
    jssamc.by_index(lambda time, path: path[time], 4),
    jssamc.metropolis(script),
    t0=1,
)
TIME = np.arange(20_001)


def test_flat_visits_without_round_trips():
    one_way = np.where(TIME <= 10_000, TIME % 4, (TIME - 10_001) // 2500)
    result = run(SCRIPTED, 0, 20_000, params=one_way)
    np.testing.assert_array_equal(result.late_visits, 2500)
    assert "round trips" in failed(fires(result, "missing_trips"))
    assert run(SCRIPTED, 0, 20_000, params=TIME % 4).converged


def test_a_region_reached_only_late():
    result = run(SCRIPTED, 0, 20_000, params=np.where(TIME < 15_000, TIME % 3, TIME % 4))
    assert "first reached late" in failed(fires(result, "found_late"))


def test_a_region_that_is_proposed_but_never_entered():
    params = table(np.where(np.arange(STATES) >= 22, -1e3, BUMPY))
    assert "never entered" in failed(
        fires(run(jssamc.samc(*TABLE, t0=100), 0, 100_000, params=params), "never_entered")
    )


def test_one_chain_works_and_says_that_it_has_no_error_bar():
    result = jssamc.run_chains(
        KEY, jssamc.mcmc(*TABLE), 0, num_chains=1, num_steps=1e5, params=table(BUMPY * 0)
    )
    np.testing.assert_allclose(result.probs, 1 / 12, rtol=0.2)
    assert np.isnan(result.stderr).all()
    assert "no error bars" in failed(fires(result, "single_chain"))


def test_mcmc_whose_estimate_still_shows_its_start():
    slope = table(np.where(np.arange(STATES) < 20, 3.0 * np.arange(STATES), 60))
    result = run(jssamc.mcmc(*TABLE), 1, 20_000, params=slope)
    assert "the start still shows" in failed(fires(result, "lingering_start"))


def test_a_run_that_ends_in_its_warm_up_has_no_draws():
    result = run(ADAPTIVE, 0, 100, params=table(BUMPY))
    assert fires(result, "warmup_unfinished").warnings[0].code == "warmup_unfinished"
    fires(run(ADAPTIVE, 0, 1, params=table(0 * BUMPY)), "mass_without_draws")


def test_chains_that_cannot_move():
    alone = table(np.where(np.arange(STATES) == 5, 0, -np.inf))
    fires(run(ADAPTIVE, 5, 5000, params=alone), "stuck_chains")


def test_mcmc_with_too_few_independent_samples():
    fires(run(jssamc.mcmc(*TABLE), 0, 3000, params=table(BUMPY)), "missing_samples")


def test_a_gain_that_is_far_too_large_fails_many_checks_and_says_so_briefly():
    result = run(jssamc.samc(*TABLE, t0=1e6), 0, 3000, params=table(3 * BUMPY))
    fires(fires(result, "drift"), "spread")
    worse = run(ADAPTIVE, APART, 1500, params=table(10 * BUMPY + WALLS))
    assert (
        sum(
            not worse.diagnostics[name] <= SIGNS[name].limit
            for name in SIGNS.keys() & worse.diagnostics
        )
        > 3
    )
    assert [warning.code in SIGNS for warning in worse.warnings[:3]] == [True, True, False]
    assert not re.search(r"\b(inf|nan)\b", " ".join(worse.warnings))


@pytest.mark.slow
@pytest.mark.long
def test_a_funnels_neck_that_no_step_follows(monkeypatch):
    monkeypatch.setattr(affine, "SIZES", ())
    result, errors = deceptive.judged(deceptive.schools(), 0, 3e5)
    assert errors < 0 and "non-centred" in " ".join(fires(result, "neck").warnings)


@pytest.mark.long
def test_a_neck_shows_in_a_run_of_few_round_trips():
    case = deceptive.schools(copies=2)
    for seed in range(4):
        fires(deceptive.judged(case, seed, 2e5)[0], "neck")


@pytest.mark.long
def test_a_wide_chain_stores_the_paths_of_some_walkers_and_so_sees_a_neck(monkeypatch):
    monkeypatch.setattr(affine, "SIZES", ())
    case = deceptive.schools()
    case = case._replace(sampler=replace(case.sampler, walkers=64))
    fires(deceptive.judged(case, 0, 6e5)[0], "neck")


def test_parts_of_a_region_that_walkers_seldom_cross_between():
    """The regions run both ways round the ring, so each has a state on either side."""
    sides = np.minimum(np.arange(STATES), STATES - 1 - np.arange(STATES))

    def with_passes(height):
        masses = np.where(np.isin(np.arange(STATES), [12, 23]), height, 0)
        return run(ADAPTIVE, 0, 100_000, params=table(masses, sides))

    fires(with_passes(-5.0), "hidden_barrier")
    assert with_passes(0.0).converged


def test_a_warning_is_a_string_with_a_code_and_a_value():
    warning = run(ADAPTIVE, APART, 50_000, params=table(BUMPY + WALLS)).warnings[0]
    for copy in (warning, pickle.loads(pickle.dumps(warning))):
        assert isinstance(copy, str) and copy.startswith("12 region(s)")
        assert (copy.code, copy.value) == ("partly_found", 12)


def test_every_check_has_a_test_in_which_it_fires():
    text = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))
    assert not [
        code for code in FAULTS | SIGNS | NOTES if not re.search(rf'fires\(.*"{code}"', text)
    ]
