"""Every problem's answer has the same fields, can be kept, and runs again from its plan."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_close, fires, make_key, make_rng
from scipy import stats

import jssamc
from jssamc import interop
from jssamc.problems import changepoint, evidence, ising, permutation, rare_event
from jssamc.problems import variable_selection as selection

pytestmark = pytest.mark.slow

SERIES = make_rng(0).normal(size=60) + 3 * (np.arange(60) >= 30)
TABLE = make_rng(1).normal(size=(50, 4))
COLUMNS, RESPONSE = TABLE[:, :3], 0.4 * TABLE[:, 0] + TABLE[:, 3]
X, Y = np.arange(3, 13), np.arange(10)
MODEL = {"mean": np.float32(5), "sd": np.float32(0.1), "prior_sd": np.float32(4)}
DESIGN = {"strength": np.float32(4), "load": np.float32(1)}


def log_prior(position, params):
    return -((position["mu"] / params["prior_sd"]) ** 2) / 2  # not normalised


def log_likelihood(position, params):
    return jax.scipy.stats.norm.logpdf(params["mean"], position["mu"], params["sd"])


def exact_log_z(params):
    return jax.scipy.stats.norm.logpdf(
        params["mean"], 0, jnp.hypot(params["sd"], params["prior_sd"])
    )


def margin(x, params):
    return params["load"] * x.sum() / 2 - params["strength"]


def exact_log_p(params):
    return jax.scipy.special.log_ndtr(-params["strength"] / params["load"])


# Each call; what `run_plan` must give again; and a variable of its posterior.
CALLS = {
    "evidence": (
        lambda key, params=MODEL: evidence.fit(
            key, log_prior, log_likelihood, {"mu": 0.0}, params=params
        ),
        "log_z",
        "mu",
    ),
    "rare_event": (
        lambda key, params=DESIGN: rare_event.probability(key, margin, 0.0, size=4, params=params),
        "p",
        "x",
    ),
    "permutation": (lambda key: permutation.p_value(key, X, Y, num_steps=2e4), "p", "statistic"),
    "lattice": (lambda key: ising.density_of_states(key, 4, num_steps=3e5), "log_g", "energy"),
    "selection": (
        lambda key: selection.fit(key, COLUMNS, RESPONSE, names=["a", "b", "c"], num_steps=2e4),
        "inclusion",
        "included.a",
    ),
    "changepoint": (
        lambda key: changepoint.fit(key, SERIES, kmax=3, method="adaptive", num_steps=2e4),
        "probs",
        "changes",
    ),
}
each_problem = pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=() if x in ("evidence", "rare_event") else pytest.mark.long)
        for x in CALLS
    ],
)


@functools.cache
def answer_of(name):
    return CALLS[name][0](KEY)


@each_problem
def test_an_answer_is_saved_and_pickled_whole(name, tmp_path):
    answer, field = answer_of(name), CALLS[name][1]
    assert isinstance(answer, jssamc.Answer) and isinstance(answer.plan, jssamc.planning.Plan)
    assert answer.converged and answer.num_evaluations > answer.plan.num_evaluations > 0
    jssamc.save(tmp_path / "answer.npz", answer)
    loaded = jssamc.load(tmp_path / "answer.npz")
    for copy in (loaded, pickle.loads(pickle.dumps(answer))):
        assert type(copy) is type(answer) and copy.summary() == answer.summary()
        assert copy.num_evaluations == answer.num_evaluations
        np.testing.assert_array_equal(getattr(copy, field), getattr(answer, field))
        np.testing.assert_array_equal(copy.plan.log_weights, answer.plan.log_weights)
    assert loaded.plot()._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="a file holds no functions"):
        jssamc.run_plan(KEY, loaded.plan, num_steps=1000)


def test_exact_answers_warnings_and_lambdas_are_kept_too(tmp_path):
    flagged = changepoint.exact(np.ones(5))
    jssamc.save(tmp_path / "answer.npz", flagged)
    assert [x.code for x in jssamc.load(tmp_path / "answer.npz").warnings] == ["by_rule"]
    assert flagged.plan is None
    sampler = jssamc.mcmc(lambda x: -(x**2), jssamc.by_energy([1.0]), jssamc.random_walk())
    result = jssamc.run(KEY, sampler, 0.0, num_chains=2, num_steps=100)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_a_notebook_shows_the_summary_and_the_figure():
    formatter = pytest.importorskip("IPython.core.formatters").DisplayFormatter()
    answer = answer_of("evidence")
    assert formatter.format(answer)[0] == {"text/plain": answer.summary()}
    assert "image/png" in formatter.format(answer.plot())[0]


@each_problem
def test_arviz_gets_the_posterior_under_the_users_names(name):
    pytest.importorskip("arviz")
    for source in (answer_of(name), answer_of(name).result):
        values = np.asarray(interop.to_arviz(KEY, source).posterior[CALLS[name][2]])
        assert len(values) == len(answer_of(name).result.visits)
        if name == "evidence":  # N(4.997, 0.1), from thousands of draws
            assert abs(values.mean() - 4.997) < 0.01 and abs(values.std() - 0.1) < 0.01
        if name == "rare_event":
            assert values.sum(-1).min() >= 8 - 1e-4


@each_problem
@pytest.mark.long
def test_a_plan_gives_the_answer_again_under_jit(name):
    answer, field = answer_of(name), CALLS[name][1]
    rerun = jax.jit(lambda key, plan: jssamc.run_plan(key, plan, num_steps=40_000))
    again = rerun(make_key(1), answer.plan)
    assert again.converged and again.summary().startswith("converged"), again.summary()
    errors = [
        getattr(x, "stderr", None) if name != "selection" else x.inclusion_stderr
        for x in (again, answer)
    ]
    assert_close(getattr(again, field), np.hypot(*errors), getattr(answer, field), 0.1)


@pytest.mark.parametrize(
    ("name", "field", "planned", "exact"),
    [("evidence", "log_z", MODEL, exact_log_z), ("rare_event", "log_p", DESIGN, exact_log_p)],
)
@pytest.mark.long
def test_slopes_under_jit_vmap_and_grad_away_from_the_plan(name, field, planned, exact):
    plan = answer_of(name).plan

    def value(params):
        again = jssamc.run_plan(KEY, plan, num_steps=20_000, params=params)
        return getattr(again, field), again.converged

    scales = 1 + 0.25 * np.vstack([np.eye(len(planned)), -np.eye(len(planned))]).astype(np.float32)
    params = {k: x * scale for (k, x), scale in zip(planned.items(), scales.T, strict=True)}
    (values, converged), slopes = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))(params)
    right, right_slopes = jax.vmap(jax.value_and_grad(exact))(params)
    assert converged.all()
    np.testing.assert_allclose(values, right, atol=0.15)
    for part in planned:
        np.testing.assert_allclose(slopes[part], right_slopes[part], rtol=0.1, atol=0.002)
    with pytest.raises(ValueError, match="the plan was made for params like"):
        value(1.0)


@pytest.mark.parametrize("name", ["evidence", "rare_event"])
def test_a_second_call_with_a_new_key_and_params_compiles_nothing(name, caplog):
    answer_of(name).summary()
    params = jax.tree.map(lambda x: np.float32(1.02) * x, MODEL if name == "evidence" else DESIGN)
    key = make_key(2)
    with jax.log_compiles():
        assert CALLS[name][0](key, params).converged
    assert not [x.message[:200] for x in caplog.records if x.message.startswith("Compiling")]


@pytest.mark.long
def test_new_data_in_a_global_variable_gives_a_new_answer():
    data = {"threshold": 3.0}

    def score(x):
        return x[0] - data["threshold"]

    for data["threshold"] in (3.0, 4.0):
        event = rare_event.probability(KEY, score, 0.0, size=2, max_evaluations=30_000)
        assert_close(event.log_p, event.stderr / event.p, stats.norm.logsf(data["threshold"]), 0.2)


@pytest.mark.long
def test_a_support_that_moves_with_params_fails_the_verdict():
    def uniform(x, top):
        return jnp.where((x > 0) & (x < top), 0.0, -jnp.inf)

    plan = evidence.fit(KEY, uniform, lambda x, top: -x, 0.5, params=1.0).plan
    same, wider = (jssamc.run_plan(KEY, plan, num_steps=20_000, params=x) for x in (1.0, 1.25))
    assert same.converged
    fires(wider.result, "support_moved")
    assert np.isnan(same.gradient("log_z")[0])


@pytest.mark.long
def test_a_score_with_steps_has_no_gradient():
    def count(x, strength):
        return jnp.floor(x[0] - strength) + 0.01 * x[1]

    plan = rare_event.probability(KEY, count, -0.5, size=2, params=3.0).plan
    slope = jax.grad(lambda x: jssamc.run_plan(KEY, plan, num_steps=5000, params=x).log_p)
    assert np.isnan(jax.jit(slope)(3.0))


@pytest.mark.long
def test_a_derivative_that_a_rerun_lacks_is_refused():
    def rerun(name, params):
        return jssamc.run_plan(KEY, answer_of(name).plan, num_steps=2000, params=params)

    with pytest.raises(ValueError, match="no second derivative"):
        jax.hessian(lambda x: rerun("rare_event", x).log_p)(DESIGN)
    with pytest.raises(ValueError, match="ladder_log_z has no derivative"):
        jax.grad(lambda x: rerun("evidence", x).ladder_log_z[-1])(MODEL)


def test_a_rerun_fails_if_its_plan_did_or_if_it_never_reaches_the_event():
    plan = answer_of("rare_event").plan
    rerun = functools.partial(jssamc.run_plan, KEY, num_steps=2000)
    doubtful = dataclasses.replace(plan, num_failures=1)
    fires(rerun(doubtful, params=DESIGN).result, "plan_failed")
    fires(rerun(plan, params=DESIGN | {"load": np.float32(0)}).result, "event_not_reached")


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "field", "params", "exact"),
    [("evidence", "log_z", MODEL, exact_log_z), ("rare_event", "log_p", DESIGN, exact_log_p)],
)
def test_a_gradient_has_an_error_bar(name, field, params, exact):
    slopes, errors = jssamc.run_plan(KEY, answer_of(name).plan, num_steps=20_000).gradient(field)
    for part, right in jax.grad(exact)(params).items():
        assert_close(slopes[part], errors[part] + 0.01 * abs(right), right, 0.1 * abs(right) + 0.01)
