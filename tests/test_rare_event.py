"""Two compiled scores serve all runs: one in JAX and one in NumPy. Each can be switched."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, make_key
from scipy import stats

from experiments import rare_event_cases as cases
from experiments.baseline import subset_simulation as baseline
from jssamc.mixtures import subspace
from jssamc.problems import rare_event
from jssamc.problems.rare_event import importance

pytestmark = pytest.mark.slow

SIZE, BUDGET = 16, 100_000
NORMAL = stats.norm


class Simulator:
    body, rows = None, 0

    def __call__(self, x):
        x = np.asarray(x)
        self.rows += len(x)
        return self.body(x)


SIMULATOR = Simulator()


def simulated(body, threshold, budget=5000, **options):
    SIMULATOR.body, SIMULATOR.rows = body, 0
    answer = rare_event.probability(
        KEY, SIMULATOR, threshold, size=SIZE, max_evaluations=budget, **options
    )
    assert SIMULATOR.rows == answer.num_evaluations <= budget
    return answer


def two_ways(x, params):
    """The second way shows late, and a `step` makes the first one jump."""
    first = x[0] + params["shift"] + params["step"] * (x[0] > 4.9)
    return jnp.maximum(first, 5 + 10 * (x[1] * params["scale"] - 4.8))


EVENTS = {
    "curved": cases.curved(SIZE, 3, 0.3, 4.5, jnp),
    "branches": cases.branches(SIZE, 5, 5.0, jnp),
    "late": cases.late(SIZE, jnp),
    "flat": cases.pass_or_fail(SIZE, 4.5, jnp),
    "whole": baseline.credit(SIZE - 1, 30, jnp),
    "sphere": baseline.sphere(SIZE, 1e-9, jnp),
}
SCORES = {name: event[1] for name, event in EVENTS.items()} | {
    "capped": lambda x: jnp.minimum(x[0], 3),
    "nan": lambda x: jnp.where(x[1] > 2, jnp.nan, x[0]),
    "nan far out": lambda x: jnp.where(x[1] < -9.5, jnp.nan, x[0]),
    "coarse": lambda x: 3e6 + x[0],
}


def switched(x, params):
    scores = [fn(x).astype(float) for fn in SCORES.values()]
    return jax.lax.select_n(params[0], two_ways(x, params[1]), *scores)


def solved(name=None, threshold=5.0, key=KEY, step=0.0, **options):
    own = {"shift": np.float32(0), "scale": np.float32(1), "step": np.float32(step)}
    params = np.int32([None, *SCORES].index(name)), own
    options = {"max_evaluations": BUDGET} | options
    return rare_event.probability(key, switched, threshold, size=SIZE, params=params, **options)


def assert_close(answer, p, error=0.15):
    assert answer.converged and not answer.warnings
    assert abs(answer.p - p) <= 4.5 * answer.stderr <= 4.5 * error * p


def codes(answer):
    return [warning.code for warning in answer.warnings]


@pytest.fixture(scope="module")
def late():
    return solved(gradient=True)


P_LATE = NORMAL.sf(5) + NORMAL.sf(4.8)


@pytest.mark.long
def test_a_way_that_shows_late_is_found_and_weighed(late):
    assert_close(late, P_LATE, 0.04)
    assert len(late.ways) == 2 and np.argmax(late.ways[0].centre) == 1
    assert abs(late.ways[0].share - NORMAL.sf(4.8) / P_LATE) < 4.5 * late.ways[0].stderr < 0.1
    assert np.all(late.draws[late.way_of_draw == 0, 1] >= 4.8 - 1e-5)
    assert np.all(late.draws[late.way_of_draw == 1, 0] >= 5)


def test_the_curve_and_the_mean_beyond(late):
    exact = NORMAL.sf(late.levels) + NORMAL.cdf(late.levels) * NORMAL.sf(4.3 + late.levels / 10)
    assert late.exceedance[0] > 0.5 and late.levels[-1] > 5 and np.all(np.diff(late.levels) > 0)
    assert np.all(np.abs(late.exceedance - exact) < 4.5 * late.exceedance_stderr)
    mean = (NORMAL.pdf(5) + 10 * NORMAL.pdf(4.8) - 43 * NORMAL.sf(4.8)) / P_LATE
    assert abs(late.mean_beyond - mean) < 4.5 * late.mean_beyond_stderr < 0.4
    assert f"{late.p:.4g}" in late.summary() and "way 1" in late.summary()
    np.testing.assert_array_equal(late.plot().axes[0].lines[0].get_ydata(), late.exceedance)


def test_the_gradient(late):
    first, second = NORMAL.pdf(5) / P_LATE, NORMAL.pdf(4.8) / P_LATE
    exact = rare_event.Gradient(
        {"shift": first, "scale": 4.8 * second, "step": first}, -first - second / 10
    )
    found, errors = (x._replace(params=x.params[1]) for x in (late.gradient, late.gradient_stderr))
    assert late.gradient.params[0] == 0
    leaves = map(jax.tree.leaves, (found, errors, exact))
    for found, error, value in zip(*leaves, strict=True):
        assert abs(found - value) < 4.5 * error < 0.7 * abs(value)


def test_a_gradient_that_would_be_wrong_is_refused(late):
    stepped = solved(step=1.0, gradient=True)
    assert_close(stepped, NORMAL.sf(4.9) + NORMAL.sf(4.8))
    with pytest.raises(ValueError, match="has steps"):
        _ = stepped.gradient
    with pytest.raises(ValueError, match="is flat"):
        _ = solved("flat", 1, gradient=True).gradient
    with pytest.raises(ValueError, match="JAX can differentiate"):
        simulated(lambda x: x[:, 0], 5, gradient=True)
    with pytest.raises(TypeError, match="gradient=True"):
        jax.grad(lambda threshold: solved(threshold=threshold).p)(5.0)


def test_a_new_key_or_threshold_compiles_nothing_and_a_tolerance_stops(late, caplog):
    with jax.log_compiles():
        other = solved(None, 2.0, make_key(1), gradient=True)
        assert solved(gradient=True).p == late.p
    assert "Compiling" not in caplog.text
    assert_close(other, NORMAL.sf(2) + NORMAL.sf(4.5))
    quick = solved(tolerance=0.06, max_evaluations=None)
    assert_close(quick, P_LATE, 0.07)
    assert quick.num_evaluations < 0.7 * BUDGET
    missed = solved(tolerance=1e-3)
    assert missed.converged and codes(missed) == ["tolerance_not_met"]


def test_a_wrong_hastings_term_trips_the_comparison(monkeypatch):
    def tilted(self, fit=subspace.padded):
        padded = fit(self)
        weights = padded.weights / np.sum(padded.means**2 + 0.5, 1, keepdims=True)
        return dataclasses.replace(padded, cumulative=weights.cumsum())

    monkeypatch.setattr(subspace, "padded", tilted)
    wrong = solved()
    assert abs(wrong.p - P_LATE) > 4.5 * wrong.stderr
    assert "pilot_disagrees" in codes(wrong)


@pytest.mark.parametrize("name", EVENTS)
def test_events_of_many_shapes(name):
    _, _, threshold, p = EVENTS[name]
    assert_close(solved(name, threshold), p, 0.08)


@pytest.mark.long
def test_a_way_that_the_run_cannot_reach_is_flagged(monkeypatch):
    monkeypatch.setattr(
        importance.Sample, "effective_size", lambda *_: 0.0
    )  # as if no jumps fitted
    answer = solved()
    assert not answer.converged and codes(answer)[0] == "hidden_way"
    assert_close(solved("curved", EVENTS["curved"][2]), EVENTS["curved"][3], 0.3)


def test_events_that_are_impossible_or_certain():
    bound = solved("capped", 4)
    assert bound.is_bound and not bound.converged and codes(bound) == ["upper_bound"]
    assert 0 < bound.p < NORMAL.sf(3) and "at most" in bound.summary() and bound.plot()
    far = solved("branches", 1000)
    assert far.is_bound and 0 < far.p < 1e-7
    certain = solved("sphere", -1)
    assert (certain.p, certain.stderr, certain.converged) == (1, 0, True)
    with pytest.raises(ValueError, match="gradient=True"):
        _ = certain.gradient


def test_nan_scores_are_reported():
    answer = solved("nan", 4)
    assert not answer.converged and codes(answer)[0] == "nan_scores"
    far_out = solved("nan far out")
    assert far_out.converged and codes(far_out) == ["nan_far_out"]
    with pytest.raises(ValueError, match="NaN at all"):
        simulated(lambda x: x[:, 0] * np.nan, 4)


@pytest.mark.long
def test_a_score_too_coarse_for_float32_gets_float64():
    event = solved("coarse", 3e6 + 4.1)
    assert event.converged and abs(event.p - NORMAL.sf(4.1)) < 5 * event.stderr


@pytest.mark.parametrize("budget", [777, pytest.param(20_001, marks=pytest.mark.long)])
def test_a_numpy_score_is_called_no_more_than_the_budget(budget):
    easy = simulated(lambda x: x[:, 0], 2, budget)
    assert abs(easy.p - NORMAL.sf(2)) < 4.5 * easy.stderr < 2 * NORMAL.sf(2)
    simulated(lambda x: x[:, 0], 1000, budget)
    simulated(lambda x: np.sum(x > 1, 1), 11, budget, tolerance=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": None}, "give size"),
        ({"size": 10**5}, "10,000"),
        ({"threshold": np.nan}, "finite"),
        ({"max_evaluations": 100}, "500"),
        ({"tolerance": 0}, "tolerance"),
        ({"widest": 0.5}, "at least 1"),
        ({"score_fn": 3}, "function"),
        ({"score_fn": lambda x: jnp.outer(x, x)}, "one real number"),
        ({"score_fn": lambda x: np.asarray(x).sum()}, "a number for each"),
        ({"inputs": [NORMAL()] * 2}, "2 entries"),
        ({"inputs": "normal"}, "SciPy or NumPyro"),
        ({"inputs": NORMAL(0, -1)}, "invalid parameters"),
        ({"correlation": 2 * np.eye(3)}, "ones on its diagonal"),
        ({"correlation": 1.9 * np.eye(3) - 0.9}, "eigenvalue"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rare_event.probability(KEY, **{"score_fn": jnp.sum, "threshold": 3, "size": 3} | options)
