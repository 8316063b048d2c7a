"""Ordinary models on which floats, a cut-off tail, a collapsed fit or a NaN could go unseen."""

import math
import os
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from exact import KEY, assert_close, fires, make_key, make_rng, run
from jax.scipy import special, stats
from scipy.special import betaln, gammaln

import jssamc
from jssamc import interop
from jssamc.estimates.parameters import tabulate
from jssamc.planning import automatic
from jssamc.problems import evidence, permutation, rare_event
from jssamc.problems.rare_event.laws import law_of
from jssamc.problems.rare_event.tables import tables_of
from jssamc.target import HostFunction, callable_in_jax
from tests.data.long_run import small

pytestmark = pytest.mark.skipif(jax.config.jax_enable_x64, reason="it is about float32")

Y, VAGUE = np.array([0.3, -1.2, 0.8, 1.9, -0.4, 0.1, -0.7, 1.1]), 0.01
VAGUE_LOG_Z = VAGUE * np.log(VAGUE) - gammaln(VAGUE) + gammaln(VAGUE + 4)
VAGUE_LOG_Z -= (VAGUE + 4) * np.log(VAGUE + Y @ Y / 2) + 4 * np.log(2 * np.pi)
NORMAL = jssamc.mcmc(lambda x: -(x**2) / 2, jssamc.by_energy([1.0]), jssamc.random_walk(2.0))
OFFSET = jssamc.adaptive(
    lambda x, add: (-(x**2) / 2 - add[0]) + add[1],
    jssamc.by_statistic(lambda x, add: x, [0.0, 1.0, 2.0, 3.0]),
    jssamc.random_walk(2.0),
)


def codes(answer):
    return [warning.code for warning in answer.warnings]


def assert_right(found, exact, largest_stderr=0.02):
    assert found.converged, found.summary()
    assert_close(found.log_z, found.stderr, exact, largest_stderr, 16)


@pytest.mark.parametrize("add", [(1e7, 0.0), (1e7, 1e7)], ids=["large", "cancelling"])
def test_rounding_fails_a_pure_run_and_makes_run_take_float64(add):
    fires(run(OFFSET, 0.0, 20_000, params=add), "rounding")
    result = jssamc.run(KEY, OFFSET, 0.0, num_chains=8, num_steps=20_000, params=add)
    assert result.converged and result.probs.dtype == np.float64 and not jax.config.jax_enable_x64
    assert_close(result.probs[-1], result.stderr[-1], scipy.stats.norm.sf(3), 1e-4)


def test_a_well_scaled_density_stays_in_float32():
    result = jssamc.run(KEY, OFFSET, 0.0, num_chains=8, num_steps=20_000, params=(1e3, 0.0))
    assert result.converged and result.probs.dtype == np.float32


@pytest.mark.long
def test_a_timestamp_keeps_its_digits_in_edges_draws_files_and_longer_runs(tmp_path):
    day = 2458000.31
    partition = jssamc.by_statistic(lambda x: x, day + 0.05 * np.arange(3))
    sampler = jssamc.adaptive(lambda x: -200 * (x - day) ** 2, partition, jssamc.random_walk(0.1))
    fires(run(sampler, day, 100), "coarse_edges")
    options = {"num_chains": 8, "num_steps": 20_000, "checkpoint": tmp_path / "run.npz"}
    result, again = (jssamc.run(KEY, sampler, day, **options) for _ in range(2))
    np.testing.assert_array_equal(result.probs, again.probs)
    jssamc.save(tmp_path / "result.npz", result)
    longer = jssamc.run(KEY, sampler, jssamc.load(tmp_path / "result.npz"), num_steps=20_000)
    assert longer.converged and longer.num_steps == 2 * result.num_steps
    assert_close(longer.probs[-1], longer.stderr[-1], scipy.stats.norm.sf(2), 1e-3)
    assert_close(longer.expectation(lambda x: x), longer.expectation_stderr(lambda x: x), day, 0.01)
    assert abs(longer.draws.resample(KEY).std() - 0.05) < 0.01


def test_numpy_code_is_traced_only_if_that_gives_its_own_value():
    def branching(x):
        return x.sum() * (2 if isinstance(x, np.ndarray) else 1)

    assert isinstance(callable_in_jax(branching, np.ones(2)), HostFunction)
    assert not isinstance(callable_in_jax(lambda x: np.sum(x**2), np.ones(2)), HostFunction)


@pytest.mark.long
def test_a_vague_gamma_prior_on_the_log_of_a_precision():
    def log_likelihood(s):
        return stats.norm.logpdf(Y, 0, jnp.exp(-s / 2)).sum()

    found = evidence.fit(KEY, lambda s: VAGUE * (s - jnp.exp(s)), log_likelihood, 0.0)
    assert_right(found, VAGUE_LOG_Z)


@pytest.mark.long
@pytest.mark.parametrize("name", ["gamma", "beta", "masked"])
def test_numpyro_models(name):
    numpyro = pytest.importorskip("numpyro")
    dist, seen = numpyro.distributions, np.arange(8) < 6

    def gamma():
        tau = numpyro.sample("tau", dist.Gamma(VAGUE, VAGUE))
        numpyro.sample("y", dist.Normal(0, tau**-0.5), obs=Y)

    def beta():
        numpyro.sample("y", dist.Binomial(10, numpyro.sample("p", dist.Beta(1, 0.1))), obs=7)

    def masked():
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("rows", 8):
            numpyro.sample("y", dist.Normal(mean), obs=Y, obs_mask=seen)

    model, exact = {
        "gamma": (gamma, VAGUE_LOG_Z),
        "beta": (beta, np.log(120) + betaln(8, 3.1) - betaln(1, 0.1)),
        "masked": (masked, scipy.stats.multivariate_normal(cov=np.eye(6) + 1).logpdf(Y[:6])),
    }[name]
    options = {"modes": {"p": np.array([0.7])}} if name == "beta" else {}
    assert_right(evidence.from_numpyro(KEY, model, **options), exact)


@pytest.mark.long
def test_counts_near_a_million():
    counts, grid = make_rng(0).poisson(1e6, 20), np.linspace(-6, 6, 4001)
    logs = scipy.stats.poisson.logpmf(counts, 1e6 + 1e3 * grid[:, None]).sum(1)
    exact = scipy.special.logsumexp(logs + scipy.stats.norm.logpdf(grid), b=grid[1] - grid[0])
    found = evidence.fit(
        KEY, lambda x: -(x**2) / 2, lambda x: stats.poisson.logpmf(counts, 1e6 + 1e3 * x).sum(), 0.0
    )
    assert_right(found, exact)


@pytest.mark.long
def test_numpy_readings_of_a_date_and_a_transform_with_an_offset():
    readings = make_rng(0).normal(2458000.31, 0.05, 10)

    def log_likelihood(day):
        return -np.sum((readings - day[0]) ** 2) / (2 * 0.05**2)

    found = evidence.from_transform(KEY, lambda u: 2458000 + u, log_likelihood, 1)
    sd = 0.05 / 10**0.5
    assert_right(found, log_likelihood([readings.mean()]) + np.log(sd * (2 * np.pi) ** 0.5))
    assert abs(found.draws.mean() - readings.mean()) < 0.1 * sd
    assert abs(found.draws.std() / sd - 1) < 0.1
    assert abs(found.expectation(lambda day: day[0]) - readings.mean()) < 0.1 * sd


@pytest.mark.long
def test_the_unit_cube_reaches_as_far_as_float64_does_and_says_where_it_ends():
    def log_likelihood(x, y):
        return stats.norm.logpdf(y, x[0], 0.5)

    far, beyond = (
        evidence.from_transform(KEY, special.ndtri, log_likelihood, 1, params=y)
        for y in (7.0, 12.0)
    )
    assert_right(far, -20.631)
    assert abs(far.draws.mean() - 5.6) < 0.05
    assert not beyond.converged and "cut_off" in codes(beyond)
    brief = evidence.from_transform(KEY, special.ndtri, log_likelihood, 1, params=7.0, num_steps=1)
    assert not brief.converged and "NOT CONVERGED" in brief.summary()


@pytest.mark.long
def test_a_numpy_likelihood_stays_inside_the_prior_and_its_nan_is_reported():
    def log_likelihood(sigma):
        return math.log(sigma) if sigma < 2 else math.nan

    found = evidence.fit(
        KEY, lambda x: jnp.where(x > 0, -x, -jnp.inf), log_likelihood, 1.0, max_evaluations=1e5
    )
    assert "nan_proposals" in codes(found)
    assert_close(found.log_z, found.stderr, np.log(1 - 3 * np.exp(-2)), 0.05, 16)


@pytest.mark.long
@pytest.mark.parametrize(
    ("law", "add"),
    [(scipy.stats.invgauss(0.2), 0), (scipy.stats.norm(1e9), 0), (scipy.stats.norm(), 1e7)],
)
def test_rare_events_of_a_long_tail_and_of_large_numbers(law, add):
    threshold = law.isf(1e-8) + add
    event = rare_event.probability(KEY, first_input, threshold, inputs=[law], params=float(add))
    assert event.converged
    assert_close(event.log_p, event.stderr / event.p, np.log(1e-8), 0.05, 16)


def first_input(x, add):
    return x[0] + add


@pytest.mark.long
def test_the_gradients_of_nuts_are_counted_and_keep_to_a_budget():
    blackjax = pytest.importorskip("blackjax")
    settings = {"step_size": 0.05, "inverse_mass_matrix": np.ones(1), "max_num_doublings": 7}
    move = interop.blackjax_move(blackjax.nuts, **settings)
    sampler = jssamc.mcmc(lambda x: -(x**2) / 2, jssamc.by_energy([1.0]), move)
    result = jssamc.run(KEY, sampler, 0.0, num_chains=4, max_evaluations=1e6)
    assert 0.95e6 < result.num_evaluations <= 1e6
    assert 20 < result.num_evaluations / (3 * 4 * result.num_steps) < 90  # a U-turn takes about 40


def test_a_checkpoint_that_another_program_holds_does_not_end_the_run(tmp_path, monkeypatch):
    """On Windows, a file that is open cannot be replaced."""
    path = tmp_path / "run.npz"
    first = small(checkpoint=path)

    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="The run goes on"):
        patch.setattr(os, "replace", refuse)
        longer = small(checkpoint=path, num_steps=2 * first.num_steps)
    assert longer.num_steps == 2 * jssamc.load(path).num_steps


def test_a_function_that_reads_a_changed_variable_gives_the_new_answer():
    data = {}

    def logdensity(x):
        return -((x - data["centre"]) ** 2) / 2

    def gap(x, y):
        return jnp.quantile(x, data["level"]) - jnp.quantile(y, data["level"])

    sampler = jssamc.mcmc(logdensity, jssamc.by_energy([1.0]), jssamc.random_walk(2.0))
    for solve, data["centre"] in ((jssamc.run, 0), (jssamc.run, 2), (jssamc.run_chains, 4)):
        result = solve(KEY, sampler, 0.0, num_chains=8, num_steps=20_000)
        mean, error = result.expectation(lambda x: x), result.expectation_stderr(lambda x: x)
        assert_close(mean, error, data["centre"], 0.05)
    x, y = [-9, -7, 0.5, 8, 10], [-1, -0.5, 0, 0.7, 1]
    found = [permutation.exact(x, y, statistic=gap).p for data["level"] in (0.25, 0.75)]
    assert found[0] > 0.5 > found[1]


def test_data_that_differ_only_in_float64_make_different_programs():
    data = {}

    def misfit(x):
        return jnp.sum(x - data["times"])

    days = np.array([[2458000.31, 2458000.30], [2458000.15, 2458000.35]])
    first, second, again = (callable_in_jax(misfit, 0.0) for data["times"] in days[[0, 1, 0]])
    assert first != second and first == again


def test_a_statistic_of_data_with_an_offset_counts_no_false_ties():
    def gap(x, y):
        return x.mean() - y.mean()

    x, y = make_rng(3).normal(0, 0.002, (2, 9)) + np.array([[0.001], [0]])
    centred, offset = (permutation.exact(x + add, y + add, statistic=gap) for add in (0, 9.81))
    assert offset.converged and offset.p == pytest.approx(centred.p, rel=1e-3)


def test_an_event_that_few_draws_reach_has_an_error_that_covers_it():
    sampler = jssamc.adaptive(
        lambda x: -x @ x / 2, jssamc.by_energy(np.arange(3.0, 30, 2)), jssamc.random_walk(0.8)
    )
    result, levels = run(sampler, np.zeros(10), 100_000), np.array([0.0, 3, 4, 5])
    errors = result.expectation_stderr(lambda x: x[0] > levels)
    found = result.expectation(lambda x: x[0] > levels)
    assert_close(found, errors, scipy.stats.norm.sf(levels), 0.03)


def is_far(x):
    return x > 5


@pytest.mark.parametrize("seed", range(8))
def test_a_mean_that_the_unseen_tail_decides_has_an_error_to_match(seed):
    def values(x):
        return jnp.array([1000.0 * (x > 4), jnp.maximum(x - 4, 0), jnp.exp(4 * x), x**2, 7])

    normal = scipy.stats.norm
    exact = [1000 * normal.sf(4), normal.pdf(4) - 4 * normal.sf(4), np.exp(8), 1, 7]
    result = run(NORMAL, 0.0, 5000, key=make_key(seed), observe=is_far)
    found, errors = result.expectation(values), result.expectation_stderr(values)
    assert np.all(np.abs(found - np.array(exact)) <= 4 * errors + 1e-5 * found)
    assert errors[3] < 0.03 and errors[4] < 1e-5
    assert abs(result.observed - normal.sf(5)) < 4 * result.observed_stderr < 0.01


def test_the_totals_of_observe_and_a_reweighting_allow_for_an_unseen_tail():
    def works(x, tilt):
        return jnp.exp(jnp.array([1.0, 5, 6]) * x)

    sampler = replace(NORMAL, logdensity_fn=lambda x, tilt: tilt * x - x**2 / 2)
    result = run(sampler, 0.0, 100_000, observe=works, params=0.0)
    assert np.all(abs(result.observed - np.exp([0.5, 12.5, 18])) < 4 * result.observed_stderr)
    assert result.observed_stderr[0] < 0.02
    for tilt, most in ((1.0, 0.05), (6.0, np.inf)):
        draws = result.draws.reweight(tilt)
        assert abs(draws.log_z_ratio - tilt**2 / 2) < 4 * draws.log_z_ratio_stderr <= 4 * most


def flip(noise, heads):
    i = (noise.uniform[0] * len(heads)).astype(int)
    return jssamc.Change(jssamc.Edit(i, 1 - heads[i]), 0.0, 1 - 2 * heads[i])


@pytest.mark.parametrize(
    "solve", [jssamc.run_chains, jax.jit(jssamc.run_chains, static_argnames="num_steps")]
)
def test_a_region_beyond_a_steep_one_is_not_taken_to_be_empty(solve):
    def with_edges(*edges):
        regions = jssamc.by_statistic(jnp.sum, edges)
        sampler = jssamc.adaptive(no_preference, regions, jssamc.local(flip, uniforms=1))
        return solve(KEY, sampler, jnp.arange(200) % 2, num_steps=50_000)

    fires(with_edges(95, 100, 150, 201), "unreached")
    empty = with_edges(95, 100, 201, 202)
    assert empty.converged and empty.diagnostics["unreached"] == 0


@pytest.mark.parametrize(
    "switch",
    [
        jssamc.metropolis(lambda key, x: (x | {"k": 1 - x["k"]}, 0.0)),
        jssamc.local(lambda key, x: jssamc.Change({"a": None, "b": None, "k": 1 - x["k"]}, 0.0)),
    ],
)
def test_a_real_number_that_a_mix_would_never_move_is_refused(switch):
    move, regions = (
        jssamc.mix([jssamc.random_walk(1.0), switch]),
        jssamc.by_index(lambda x: x["k"], 2),
    )
    sampler = jssamc.mcmc(lambda x: -(x["a"] ** 2) - x["b"] ** 2, regions, move)
    with pytest.raises(ValueError, match="changes b, which the start gives in whole numbers"):
        run(sampler, {"a": 0.5, "b": 0, "k": 0}, 100)
    assert run(sampler, {"a": 0.5, "b": 0.0, "k": 0}, 100).draws.position["b"].std() > 0


@pytest.mark.long
@pytest.mark.parametrize("power", [1.1, 1.5, 8.0])
def test_the_shortfall_of_a_heavy_tail_has_an_error_to_match(power):
    inputs = [scipy.stats.pareto(power), scipy.stats.norm()]
    threshold = 1e-4 ** (-1 / power)
    found = rare_event.probability(KEY, lambda x: x[0], threshold, inputs=inputs)
    assert abs(found.mean_beyond - threshold * power / (power - 1)) < 4 * found.mean_beyond_stderr
    assert np.isfinite(found.mean_beyond_stderr) == (power > 2)


def test_the_jackknife_of_a_function_with_steps_is_not_sure_of_a_near_tie():
    rows = make_rng(0).normal(size=(200, 20, 5))
    found = np.array([jssamc.jackknife(np.argmax, x) for x in rows])
    assert np.mean(found[:, 1] == 0) < 0.15
    assert jssamc.jackknife(np.argmax, rows[0] + [0, 0, 9, 0, 0]) == (2, 0)
    jitted = jax.jit(jax.vmap(lambda x: jssamc.jackknife(jnp.argmax, x).stderr))(rows)
    assert np.mean(np.isclose(jitted, found[:, 1], 1e-4)) > 0.95


def test_chains_of_unequal_weight_are_resampled_in_proportion():
    draws = run(NORMAL, 0.0, 5000).draws
    is_first = jnp.broadcast_to(jnp.arange(8)[:, None] == 0, draws.region.shape)
    uneven = replace(draws.relabelled(is_first), _log_factor=np.log(7) * is_first)
    assert abs(uneven.resample(KEY, 200, by_chain=True).mean() - 0.5) < 0.03
    even = draws.relabelled(is_first).resample(KEY, 200, by_chain=True)
    assert even[0].all() and not even[1:].any()


@pytest.mark.long
@pytest.mark.parametrize("budget", [3000, 100_000])
@pytest.mark.parametrize(
    ("law", "p"), [(scipy.stats.uniform(2, 1), 1e-9), (scipy.stats.truncnorm(-3, 3), 1e-8)]
)
def test_a_threshold_within_a_few_floats_of_a_bound(law, p, budget):
    found = rare_event.probability(
        KEY, lambda x: x[0], law.isf(p), inputs=[law], max_evaluations=budget
    )
    assert found.converged and abs(np.log(found.p / p)) < 4 * found.stderr / found.p


def no_preference(heads):
    return 0.0


def test_going_on_with_a_bound_that_no_walker_is_near_starts_the_counts_again():
    def bounded(top):
        return replace(NORMAL, logdensity_fn=lambda x: jnp.where(x < top, -(x**2) / 2, -jnp.inf))

    first = run(bounded(1.0), 0.0, 2000)
    assert run(bounded(1.0), first, 2000).num_steps == 4000
    fires(wider := run(bounded(9.0), first, 2000), "restarted")
    assert wider.num_steps == 2000


def test_going_on_after_a_global_that_observe_reads_has_changed_starts_its_totals_again():
    data = {"shift": 0.0}

    def shifted(x):
        return x + data["shift"]

    first = run(NORMAL, 0.0, 2000, observe=shifted)
    for given, data["shift"] in ((shifted, 10.0), (None, 20.0)):
        later = run(NORMAL, first, 2000, observe=given)
        assert later.num_steps == 4000
        assert_close(later.observed, later.observed_stderr, data["shift"], 0.05)


@pytest.mark.long
@pytest.mark.parametrize(("size", "share", "spike"), [(10, 0.1, 0.001), (40, 0.01, 0.01)])
def test_a_slab_that_no_step_reaches_is_not_dropped_from_the_prior(size, share, spike):
    def log_prior(x):
        parts = stats.norm.logpdf(x[:, None], 0, np.array([spike, 10]))
        return special.logsumexp(parts, 1, np.array([1 - share, share])).sum()

    with pytest.raises(ValueError, match="a spike and a slab"):
        evidence.fit(KEY, log_prior, lambda x: -x @ x / 2, np.zeros(size))


@pytest.mark.long
def test_a_numpyro_model_whose_data_rule_out_the_usual_starts():
    numpyro = pytest.importorskip("numpyro")
    laws = numpyro.distributions

    def model(y):
        numpyro.sample("y", laws.Uniform(0, numpyro.sample("top", laws.Exponential(0.1))), obs=y)

    exact = scipy.stats.expon(scale=10).expect(lambda top: top**-2.0, lb=15)
    assert_right(evidence.from_numpyro(KEY, model, jnp.array([3.0, 15.0])), np.log(exact), 0.03)


def test_an_observed_entry_under_a_mask_adds_no_jacobian():
    numpyro = pytest.importorskip("numpyro")
    laws, seen = numpyro.distributions, np.array([True, True, False])

    def model():
        top = numpyro.sample("top", laws.Exponential(1.0))
        with numpyro.plate("rows", 3):
            numpyro.sample("y", laws.Uniform(0, top), obs=jnp.full(3, 0.5), obs_mask=seen)

    fn = interop.numpyro_target(KEY, model).logdensity_fn
    low, high = (fn({"top": jnp.log(top), "y_unobserved": jnp.zeros(3)}) for top in (1.0, 2.0))
    assert high - low == pytest.approx(-1 - 2 * np.log(2) + np.log(2), abs=1e-5)


@pytest.mark.long
def test_the_evidence_with_a_masked_latent_site_is_refused_and_its_remedy_works():
    numpyro = pytest.importorskip("numpyro")
    laws = numpyro.distributions

    def model(is_masked):
        interval = laws.Uniform(0.0, 10.0)
        y = numpyro.sample("imputed", interval.mask(False) if is_masked else interval)
        numpyro.factor("cancelled", -interval.log_prob(y))
        numpyro.sample("y", laws.Normal(0, 1), obs=y)

    with pytest.raises(ValueError, match="'imputed' is masked"):
        evidence.from_numpyro(KEY, model, True)
    assert_right(evidence.from_numpyro(KEY, model, False), np.log(0.5))


def test_a_light_and_distant_component_of_an_input_keeps_its_mass():
    laws = pytest.importorskip("numpyro").distributions
    choice = laws.Categorical(jnp.array([1 - 1e-5, 1e-5]))
    narrow = [laws.Normal(0.0, 1.0), laws.Uniform(40.0, 41.0)]
    cases = [
        (laws.MixtureSameFamily(choice, laws.Poisson(jnp.array([2.0, 5e4]))), [30, 5e4], [1, 0.5]),
        (
            laws.MixtureSameFamily(choice, laws.Normal(jnp.array([0.0, 100]), 0.1)),
            [50, 100.2],
            [1, 0.02275],
        ),
        (laws.MixtureGeneral(choice, narrow, support=laws.constraints.real), [20, 40.9], [1, 0.1]),
    ]
    normals = np.linspace(0, 7, 70_001)
    for law, thresholds, shares in cases:
        (table,) = tables_of(law_of(law))
        tails = scipy.stats.norm.sf(normals[np.searchsorted(table(normals), thresholds)])
        np.testing.assert_allclose(tails, 1e-5 * np.array(shares), 0.01)


@pytest.mark.long
def test_the_gradient_of_a_margin_that_few_draws_reach_has_no_tight_error():
    def margins(x, params):
        return jnp.stack([x[0] - params["main"], x[1] - params["minor"] / 0.001])

    params = {"main": 3.0, "minor": 0.005, "unused": 1.0}
    errors = rare_event.probability(
        KEY, margins, 0.0, size=3, params=params, gradient=True
    ).gradient_stderr
    assert errors.params["main"] < 0.5 and errors.params["unused"] == 0
    assert errors.params["minor"] == np.inf


@pytest.mark.long
def test_the_gradient_of_the_least_of_margins_in_different_units_is_absent():
    def both(x, params):
        return jnp.minimum(params["unit"] * (x[0] - params["b"]), x[1] - params["b"])

    def with_unit(unit):
        params = {"b": 2.5, "unit": unit}
        found = rare_event.probability(KEY, both, 0.0, size=2, params=params, gradient=True)
        slope = jax.grad(
            lambda x: jssamc.run_plan(KEY, found.plan, num_steps=20_000, params=x).log_p
        )
        return found, slope(params)["b"]

    exact = -2 * scipy.stats.norm.pdf(2.5) / scipy.stats.norm.sf(2.5)
    alike, again = with_unit(1.0)
    assert abs(alike.gradient.params["b"] - exact) < 4 * alike.gradient_stderr.params["b"]
    assert again == pytest.approx(exact, rel=0.15)
    unlike, again = with_unit(100.0)
    assert np.isnan(again)
    with pytest.raises(ValueError, match="margins in different units"):
        _ = unlike.gradient


@pytest.mark.long
def test_a_uniform_prior_with_a_gap_keeps_both_pieces():
    def log_prior(x):
        return jnp.where((abs(x) > 0.5) & (abs(x) < 1), 0.0, -jnp.inf)

    found = evidence.fit(KEY, log_prior, lambda x: stats.norm.logpdf(x, 0.6, 0.2), 0.7)
    exact = np.log(np.diff(scipy.stats.norm.cdf([-0.5, 2]))[0])
    assert_close(found.log_z, found.stderr, exact, 0.1, 16)  # one piece alone gives ln 2 more


def test_the_table_of_parameters_allows_for_an_unseen_tail():
    draws = run(NORMAL, 0.0, 5000).draws
    table = tabulate(draws, lambda x: {"light": x, "heavy": jnp.exp(5 * x)})
    errors = dict(zip(table.names, table.stderr, strict=True))
    assert errors["light"] < 0.03 and errors["heavy"] == np.inf


def with_a_far_mode(x, params):
    share, place = params
    return jnp.logaddexp(
        jnp.log1p(-share) - x @ x / 2, jnp.log(share) - jnp.sum((x - place) ** 2) / 2
    )


def is_in_the_far_mode(x, params):
    return x.mean() > params[1] / 2


@pytest.mark.long
def test_a_light_mode_that_the_plan_found_is_kept_and_its_loss_would_fail_the_verdict():
    starts, params = jssamc.per_chain(np.tile([[0.0], [300.0]], (10, 3))), (0.02, 300.0)
    result = jssamc.run(
        KEY, jssamc.adaptive(with_a_far_mode), starts, num_steps=100_000, params=params
    )
    found, error = (
        fn(is_in_the_far_mode) for fn in (result.expectation, result.expectation_stderr)
    )
    assert result.converged
    assert_close(found, error, 0.02, 0.003, 20)
    near = replace(result.draws, position=result.draws.position % 3)
    fires(automatic.judged(replace(result, draws=near)), "mode_lost")


@pytest.mark.long
def test_a_posterior_keeps_a_mode_with_under_a_thousandth_of_the_mass():
    result = jssamc.run(KEY, jssamc.adaptive(with_a_far_mode), np.zeros(3), params=(8e-4, 8.0))
    found, error = (
        fn(is_in_the_far_mode) for fn in (result.expectation, result.expectation_stderr)
    )
    assert result.converged and found > 0
    assert_close(found, error, 8e-4, 8e-4, 20)
