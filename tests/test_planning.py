"""Samplers that are given no partition, and the particles that plan for them."""

import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_close, assert_matches, cells, run
from scipy import stats

import jssamc
from jssamc.backends.rewriting import hoisting
from jssamc.target import reporting_to
from tests.data.long_run import same_bits

pytestmark = pytest.mark.slow

WALK = jssamc.random_walk(1.0)


def two_modes(x, params):
    """Masses 1 and 3, 16 standard deviations apart."""
    x = x / params["scale"]
    near, far = -jnp.sum(x**2) / 2, np.log(3) - jnp.sum((x - 8) ** 2) / 2
    return jnp.logaddexp(near, far) + params["offset"]


def planned(scale=1.0, offset=0.0, start=None, **options):
    start = jnp.zeros(4) if start is None else start
    options = {"num_steps": 60_000, "params": {"scale": scale, "offset": offset}} | options
    return jssamc.run(KEY, jssamc.adaptive(two_modes), start, num_chains=8, **options)


def in_far_mode(x, params):
    return x.mean() > 4 * params["scale"]


@pytest.mark.parametrize(("scale", "offset"), [(1.0, 0.0), (1e-6, -3e4), (1e7, 500.0)])
def test_no_edges_are_needed_at_any_scale_of_position_or_energy(scale, offset):
    result = planned(scale, offset)
    assert result.converged, result.summary()
    assert_close(
        result.expectation(in_far_mode), result.expectation_stderr(in_far_mode), 0.75, 0.02
    )
    assert result.log_probs[-1] < np.log(1e-12) and len(result.edges) == len(result.probs) - 1
    assert result.num_evaluations > result.plan.num_evaluations + 8 * 60_000


def test_a_planned_run_goes_on_from_its_checkpoint_or_its_saved_result(tmp_path):
    first = planned(checkpoint=tmp_path / "run.npz")
    jssamc.save(tmp_path / "result.npz", first)
    resumed = planned(checkpoint=tmp_path / "run.npz", num_steps=70_000)
    went_on = planned(start=jssamc.load(tmp_path / "result.npz"), num_steps=10_000)
    assert went_on.num_steps == 70_000 and same_bits(resumed.visits, went_on.visits)
    with pytest.raises(ValueError, match="no plan"):
        planned(start=first.state)
    with pytest.raises(ValueError, match="planning needs more than the 5,000"):
        planned(max_evaluations=10_000)


def test_a_statistic_and_a_threshold_are_enough_for_a_discrete_tail():
    def flip(noise, heads):
        i = (noise.uniform[0] * 30).astype(int)
        return jssamc.Change(jssamc.Edit(i, 1 - heads[i]), 0.0, 1 - 2 * heads[i])

    move = jssamc.local(flip, uniforms=1)
    sampler = jssamc.adaptive(lambda _: 0.0, move=move, statistic=jnp.sum, threshold=28.5)
    result = jssamc.run(KEY, sampler, jnp.zeros(30, int), num_chains=8, num_steps=100_000)
    assert result.converged, result.summary()
    assert_close(result.log_probs[-1], result.log_probs_stderr[-1], np.log(31 / 2**30), 0.1)


@pytest.mark.long
def test_given_edges_the_default_move_finds_the_scale_itself():
    edges = np.arange(1.0, 7.0)
    sampler = jssamc.adaptive(lambda x, sd: -jnp.sum((x / sd) ** 2) / 2, jssamc.by_energy(edges))
    for sds in ([1e-6, 1e-6], [1e9, 1e9], [1e-7, 1e4]):
        result = run(sampler, jnp.zeros(2), 100_000, params=jnp.array(sds))
        assert result.converged, result.summary()
        assert_matches(result, cells(stats.expon.cdf(edges)), 0.02)


def normal(x):
    return -jnp.sum(x**2) / 2


def climb(**options):
    return jssamc.planning.climb(KEY, normal, None, jnp.zeros(2), move=WALK, **options)


def cool(**options):
    return jssamc.planning.cool(KEY, normal, jnp.zeros(2), move=WALK, **options)


def test_tempering_estimates_the_mass_at_each_power():
    plan = cool(log_likelihood=lambda x: 30 * normal(x))
    exact = -np.log1p(30 * plan.levels)  # in two dimensions
    # Each stage keeps 40% of 512 particles in effect, so it adds a variance of about 1.5 / 512.
    errors = np.sqrt(np.arange(len(exact)) * 1.5 / 512)
    assert plan.levels[-1] == 1 and np.all(np.abs(plan.log_weights - exact) <= 6 * errors)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: climb(threshold=np.nan), "threshold"),
        (lambda: climb(tail=0), "tail"),
        (lambda: climb(steps=0), "steps"),
        (lambda: cool(steps=0), "steps"),
        (lambda: cool(log_likelihood=lambda x: jnp.where(x[0] > 9, 0, -jnp.inf)), "is -inf at all"),
    ],
)
def test_a_planner_refuses_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_reference_back_end_leaves_the_users_function_as_it_is(monkeypatch):
    def refuse(*_):
        raise LookupError("rewritten")

    monkeypatch.setattr(hoisting, "hoist", refuse)

    def fresh(x):  # nothing has been compiled for it
        return normal(x)

    options = {"threshold": 3.0, "move": WALK}
    plan = jssamc.planning.climb(KEY, fresh, None, jnp.zeros(2), backend="reference", **options)
    assert plan.levels[-1] == 3 and abs(plan.log_weights[-1] + 3) < 1
    with pytest.raises(LookupError, match="rewritten"):
        jssamc.planning.climb(KEY, fresh, None, jnp.zeros(2), **options)


def test_a_plan_on_a_numpy_function_counts_every_call_and_reports_at_each_step():
    calls, reports = [], []

    def in_numpy(x):
        calls.append(x)
        return -x @ x / 2

    fn = jssamc.interop.host_function(in_numpy)
    with reporting_to(reports.append):
        plan = jssamc.planning.climb(KEY, fn, None, jnp.zeros(2), threshold=3, size=32, steps=4)
    assert len(calls) == plan.num_evaluations == sum(reports) and max(reports) < 64
