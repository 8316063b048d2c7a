"""Answers by importance sampling: small budgets, margins, and events that chains find hard."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, make_key, make_rng
from scipy import stats

import jssamc
from experiments import rare_event_cases as cases
from experiments import rare_event_real as real
from experiments.real_targets.events import SYSTEMS
from jssamc.problems import rare_event
from jssamc.problems.rare_event import kriging, proposals

pytestmark = pytest.mark.slow
NORMAL = stats.norm


class Simulator:
    """One function for all NumPy scores of a shape, so that they share their compiled code."""

    body, rows = None, 0

    def __call__(self, x):
        self.rows += len(x)
        return self.body(x)


SIMULATOR = Simulator()


def simulated(body, threshold, budget=2000, size=3, key=KEY, **options):
    SIMULATOR.body, SIMULATOR.rows = body, 0
    options |= {"size": size, "max_evaluations": budget, "batched": True}
    answer = rare_event.probability(key, SIMULATOR, threshold, **options)
    assert max(SIMULATOR.rows, answer.num_evaluations) <= budget
    assert SIMULATOR.rows == answer.num_evaluations or "checkpoint" in options
    return answer


def assert_close(answer, p, error):
    assert answer.converged, answer.warnings
    assert abs(answer.p - p) <= 4.5 * answer.stderr <= 4.5 * error * p


def codes(answer):
    return [warning.code for warning in answer.warnings]


def unlike(x):
    """Margins in unlike units, the last of which cannot fail."""
    return np.c_[1e-3 * (x[:, 0] - 4), 1e3 * (-x[:, 1] - 4.2), -1 - x[:, 2] ** 2]


@pytest.fixture(scope="module")
def system():
    return simulated(unlike, 0.0, 3000)


@pytest.mark.parametrize("family", ["spheres", "marginals"])
def test_a_proposals_density_is_that_of_its_draws(family):
    rng = make_rng(0)
    points = rng.standard_normal((400, 3)) * [1, 1.5, 1] + [1, 0, 0]
    part = proposals.Marginals.fit(rng, points, np.ones(400))
    part = proposals.Spheres.at(points[:3], sigmas=1.3) if family == "spheres" else part
    blend = proposals.Blend.of([(part, 3), (proposals.Spheres.at(np.zeros((1, 3))), 1)])
    x = blend.draws(rng, 40_000)
    terms = np.exp(proposals.log_normal(x) - blend.logpdf(x))[:, None] * np.c_[x > 1.03, x < -0.5]
    exact = np.repeat(NORMAL.sf([1.03, 0.5]), 3)
    assert np.all(np.abs(terms.mean(0) - exact) < 4.5 * terms.std(0) / 200)


def test_the_least_budget_gives_a_sound_answer():
    answer = simulated(lambda x: x.sum(1) / 3**0.5, 5.0, 500)
    assert_close(answer, NORMAL.sf(5), 0.23)
    assert answer.draws.sum(1).min() >= 5 * 3**0.5 - 1e-9 and "importance" in answer.summary()
    assert abs(answer.mean_beyond - NORMAL.pdf(5) / NORMAL.sf(5)) < 5 * answer.mean_beyond_stderr


def test_a_wrong_surrogate_adds_no_bias(monkeypatch):
    def mirrored(rng, points, *rest, fit=kriging.fit):
        return fit(rng, -points, *rest)

    monkeypatch.setattr(kriging, "fit", mirrored)
    assert_close(simulated(lambda x: x[:, 0], 3.0, 4000), NORMAL.sf(3), 0.15)


def test_each_margin_has_its_share(system):
    each = NORMAL.sf([4, 4.2, np.inf])
    assert_close(system, each.sum(), 0.1)
    off = np.abs(system.margin_shares - each / each.sum())
    assert np.all(off <= 4.5 * system.margin_shares_stderr) and off.max() < 0.15
    assert "margin 1 fails in" in system.summary() and system.plot()


def test_the_answer_can_be_kept(system, tmp_path):
    jssamc.save(tmp_path / "event.npz", system)
    for copy in jssamc.load(tmp_path / "event.npz"), pickle.loads(pickle.dumps(system)):
        assert copy.summary() == system.summary() and copy.plan.num_evaluations < 3000


@pytest.mark.long
def test_its_plan_runs_and_its_draws_are_exported():
    def score(x, shift):
        return jnp.stack([x[0] + shift, 4 + 10 * (x[1] - 4)])

    options = {"size": 3, "params": np.float32(0), "max_evaluations": 10_000, "gradient": True}
    answer, p = rare_event.probability(KEY, score, 4.0, **options), 2 * NORMAL.sf(4)
    assert_close(answer, p, 0.06)
    assert abs(answer.gradient.params - NORMAL.pdf(4) / p) < 4.5 * answer.gradient_stderr.params
    again = jax.jit(lambda key: jssamc.run_plan(key, answer.plan, num_steps=20_000))(make_key(1))
    assert_close(again, p, 0.1)
    pytest.importorskip("arviz")
    assert jssamc.interop.to_arviz(KEY, answer, num_samples=50).posterior["x"].shape == (1, 50, 3)


def test_an_event_that_is_never_reached_has_no_estimate():
    capped = simulated(lambda x: np.minimum(x[:, 0], 3), 4.0, 500)
    assert capped.is_bound and np.isnan(capped.stderr) and codes(capped) == ["upper_bound"]
    assert capped.p < 0.01 and not capped.converged and capped.plot()
    assert simulated(lambda x: 0 * x[:, 0], 1.0, 500).is_bound
    assert simulated(lambda x: x[:, 0] - np.inf, 1.0, 500).is_bound


def test_a_margin_that_may_yet_fail_is_flagged():
    def needle(x):
        return np.c_[x[:, 0] - 5, x[:, 0] - 6, -1e-9 - np.sin(1e4 * x[:, 1]) ** 2]

    assert "unreached_margin" in codes(simulated(needle, 0.0, 1000))


def test_nan_scores_are_reported():
    near = simulated(lambda x: np.where(x[:, 1] > 1, np.nan, x[:, 0]), 3.0, 1000)
    assert not near.converged and codes(near)[0] == "nan_scores"
    far = simulated(lambda x: np.where(x[:, 1] > 6.5, np.nan, x[:, 0]), 3.0)
    assert far.converged and codes(far) == ["nan_far_out"]


def test_ctrl_c_gives_the_answer_so_far_and_a_checkpoint_goes_on(system, tmp_path):
    def interrupted(x):
        if SIMULATOR.rows > 2500:
            SIMULATOR.rows -= len(x)
            raise KeyboardInterrupt
        return unlike(x)

    early = simulated(interrupted, 0.0, 3000, checkpoint=tmp_path / "event.npz")
    assert "interrupted" in codes(early) and abs(early.p - system.p) < 4.5 * early.stderr
    assert simulated(unlike, 0.0, 3000, checkpoint=tmp_path / "event.npz").p == system.p
    assert SIMULATOR.rows < 550
    longer = simulated(unlike, 0.0, 6000, checkpoint=tmp_path / "event.npz")
    assert SIMULATOR.rows < 3050 and longer.num_evaluations > 5900
    assert isinstance(simulated(unlike, 0.0, max_seconds=1e-9, checkpoint=None), jssamc.Unfinished)


@pytest.mark.long
def test_a_checkpoint_keeps_a_jax_scores_values(tmp_path):
    options = {"size": 2, "max_evaluations": 500, "checkpoint": tmp_path / "event.npz"}
    first = rare_event.probability(KEY, jnp.sum, 4.0, **options)
    assert rare_event.probability(KEY, jnp.sum, 4.0, **options).p == first.p
    with pytest.raises(ValueError, match="another run"):
        rare_event.probability(KEY, jnp.mean, 4.0, **options)


@pytest.mark.long
def test_ways_that_a_small_budget_cannot_follow_fail_the_verdict():
    size, score, threshold, p = cases.branches(60, 20, 5.0)
    answer = simulated(score, threshold, size=size)
    assert not answer.converged or abs(answer.p - p) < 4.5 * answer.stderr


@pytest.mark.long
def test_many_margins():
    slopes = np.linalg.qr(make_rng(0).standard_normal((30, 30)))[0]
    units = np.geomspace(1e-3, 1e3, 30)
    answer = simulated(lambda x: units * (x @ slopes - 4.5), 0.0, 4000, size=30)
    assert_close(answer, 30 * NORMAL.sf(4.5), 0.15)


@pytest.mark.long
@pytest.mark.parametrize("name", ["redundant, 0.05", "hidden way"])
def test_a_system_as_margins(name):
    size, _, p = SYSTEMS[name]
    assert_close(rare_event.probability(KEY, real.MARGINS[name], 0.0, size=size), p, 0.04)


@pytest.mark.long
@pytest.mark.parametrize("name", ["redundant, 0.05", "resonance", "any of 200", "count"])
def test_a_system_as_one_score(name):
    size, score, p = SYSTEMS[name]
    assert_close(rare_event.probability(KEY, score, 0.0, size=size), p, 0.05)


def test_rounding_that_shows_only_in_the_event_does_not_reach_the_answer():
    def lifetime(u):  # in float32, u rounds to 1 beyond a lifetime of 17
        return -jnp.log(1 - u[0])

    options = {"inputs": stats.uniform(), "size": 2, "max_evaluations": 5000}
    answer = rare_event.probability(KEY, lifetime, 20.0, **options)
    assert_close(answer, np.exp(-20), 0.1)
    assert answer.num_evaluations <= 5000


@pytest.mark.long
def test_a_way_that_the_first_fits_drop_is_weighed_or_flagged():
    def two_sided(x):
        return abs(x.sum(1)) / 20**0.5

    answers = [simulated(two_sided, 4.5, 1500, 20, make_key(number)) for number in range(8)]
    ratios = np.array([(x.p, x.stderr) for x in answers if x.converged]) / (2 * NORMAL.sf(4.5))
    assert len(ratios) >= 4 and np.all(abs(ratios[:, 0] - 1) < 5 * ratios[:, 1]), ratios
