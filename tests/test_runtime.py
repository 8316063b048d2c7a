"""`run` beside `run_chains`, its tolerance and its bar."""

import collections

import jax
import numpy as np
import pytest
from exact import KEY, fires, make_rng

import jssamc
from jssamc.runtime import budget
from jssamc.runtime.pacing import Pace, Progress
from tests.data.long_run import EXACT, call, is_right, same_bits


@pytest.mark.parametrize("num_steps", [1, 777, 4e4])
def test_run_gives_the_bits_of_run_chains(num_steps):
    assert same_bits(call(num_steps=num_steps), call(jssamc.run_chains, num_steps=num_steps))


def test_run_goes_on_from_a_result():
    first = call()
    again = [call(runner, position=first) for runner in (jssamc.run, jssamc.run_chains)]
    assert same_bits(*again)
    assert again[0].num_steps == 2 * first.num_steps


def test_the_bar_shows_only_when_asked_or_watched(capsys):
    call()
    assert capsys.readouterr() == ("", "")
    call(progress=True)
    out, err = capsys.readouterr()
    assert not out and "40.0k/40.0k" in err


def test_a_tolerance_stops_early_whatever_the_cap():
    results = [call(num_steps=cap, tolerance=0.02) for cap in (1e8, 1e15)]
    assert same_bits(*results)
    assert results[0].converged and is_right(results[0])
    assert results[0].log_probs_stderr.max() <= 0.02
    assert results[0].num_steps < 10**6


def test_with_no_length_a_sampler_with_regions_gets_the_usual_tolerance():
    result = call(num_steps=None)
    assert result.converged and is_right(result) and result.log_probs_stderr.max() <= 0.05


def test_a_cap_that_comes_first_is_reported_and_was_planned_for():
    with pytest.warns(RuntimeWarning, match="reached num_steps before its tolerance"):
        result = call(num_steps=6e5, tolerance=1e-6)
    assert "before its tolerance" in fires(result, "missed_tolerance").summary()
    assert same_bits(result.state, call(jssamc.run_chains, num_steps=6e5).state)


def test_a_loose_tolerance_still_waits_for_convergence():
    with pytest.warns(RuntimeWarning, match="not converged"):
        result = call(num_steps=400, tolerance=1e6)
    assert result.num_steps == 400


def test_a_tolerance_on_any_function_of_the_result():
    def odds(result):
        return jssamc.jackknife(lambda log_probs: log_probs[0] - log_probs[-1], result)

    result = call(num_steps=None, tolerance=0.01, error=lambda r: odds(r).stderr, min_steps=20_000)
    value, stderr = odds(result)
    assert 0.004 < stderr <= 0.01 and abs(value - (EXACT[0] - EXACT[-1])) < 5 * stderr


def test_the_jackknife_of_a_mean_is_the_usual_standard_error():
    rows = make_rng(0).normal(size=(9, 3))
    for jackknife in (jssamc.jackknife, jax.jit(jssamc.jackknife, static_argnums=0)):
        value, stderr = jackknife(lambda x: {"twice": 2 * x}, rows)
        np.testing.assert_allclose(value["twice"], 2 * rows.mean(0), atol=1e-6)
        np.testing.assert_allclose(stderr["twice"], 2 * rows.std(0, ddof=1) / 3, rtol=1e-4)
    result = call()
    np.testing.assert_allclose(jssamc.jackknife(np.exp, result).stderr, result.stderr, rtol=0.05)


def test_a_budget_counts_every_call_and_is_never_passed():
    calls = []

    def logdensity(x):
        calls.append(len(x))
        return -np.sum(x**2, 1) / 2

    host = jssamc.interop.host_function(logdensity, vectorized=True)
    sampler = jssamc.msamc(host, jssamc.by_energy([1.0, 2.0]), jssamc.random_walk(), t0=10)
    for options in ({}, {"tolerance": 1e-6, "error": lambda _: 1.0, "min_steps": 100}):
        calls.clear()
        result = jssamc.run(
            KEY, sampler, np.zeros(2), num_chains=4, max_evaluations=9000, **options
        )
        assert 8900 < sum(calls) == result.num_evaluations <= 9000
    assert result.num_steps < 2000  # it started over
    with pytest.raises(ValueError, match="max_evaluations is 50"):
        jssamc.run(KEY, sampler, np.zeros(2), num_chains=4, max_evaluations=50)


def test_a_run_returns_what_it_has_when_time_is_up_or_at_ctrl_c(monkeypatch):
    assert 0 < fires(call(num_steps=None, max_seconds=1e-6), "out_of_time").num_steps < 1000

    def show(self, done, *_):
        if done > 100_000:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "show", show)
    result = call(num_steps=1e10, max_seconds=1e6, on_interrupt="return")
    assert fires(result, "interrupted").converged and is_right(result)


def test_looks_hit_the_end_of_any_plan():
    for planned in map(int, 10 ** make_rng(0).uniform(0, 13, 100)):
        looks = [budget.next_look(0, planned)]
        while looks[-1] < planned:
            looks.append(budget.next_look(looks[-1] + 1, planned))
        assert looks[-1] == planned and len(looks) <= 4
        plans = budget.attempts_up_to(planned)
        assert plans[-1] == planned and 9 * sum(plans[:-1]) <= planned


@pytest.mark.parametrize(("fixed", "per_block"), [(1e-4, 1e-5), (2.0, 1e-5), (1e-4, 3.0)])
def test_calls_outgrow_their_fixed_cost_and_stay_short(fixed, per_block):
    pace = Pace()
    for _ in range(40):
        pace.record(pace.blocks, fixed + per_block * pace.blocks)
    assert 2 * fixed < per_block * pace.blocks < 15


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        *(({"tolerance": x}, ValueError, "tolerance must") for x in (0, -1, np.nan, "0.1", True)),
        ({"tolerance": 0.1, "num_chains": 1}, ValueError, "one chain gives none"),
        ({"checkpoint_every": 5}, ValueError, "needs a file"),
        ({"checkpoint": True}, TypeError, "file's path"),
        ({"num_steps": None, "num_chains": 1}, ValueError, "with no length"),
        ({"error": len}, TypeError, "Give tolerance"),
        ({"on_interrupt": True}, ValueError, "on_interrupt"),
        ({"num_steps": 0}, ValueError, "num_steps"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"sampler": None}, TypeError, "sampler must"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        call(**changes)


def test_run_under_jit_points_to_run_chains():
    with pytest.raises(TypeError, match="Use run_chains"):
        jax.jit(lambda key: call(key=key))(KEY)


def test_a_start_may_have_a_field_named_plan():
    Start = collections.namedtuple("Start", "plan")
    sampler = jssamc.mcmc(lambda x: -(x.plan**2), jssamc.by_energy([1.0]), jssamc.random_walk())
    result = jssamc.run(KEY, sampler, Start(0.5), num_chains=2, num_steps=100)
    assert result.plan is None and result.draws.position.plan.shape[0] == 2
