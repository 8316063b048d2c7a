"""The number of components, against exact answers; and what a wrong likelihood is told."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_close, make_key, make_rng
from scipy import special, stats

import jssamc
from jssamc.problems import transdimensional
from jssamc.problems.transdimensional import clusters, moves, proposals
from jssamc.problems.transdimensional.model import Shape, State

CHAINS = 16
NORMAL = [stats.norm()]


def total_is_measured(components, active, shared, params):
    """In NumPy or JAX. With standard normal priors, the total is normal with variance k + 1."""
    total = (components[:, 0] * active).sum() + shared[0]
    return -((total - params["total"]) ** 2) / 2 * params["precision"]


def exact_log_probs(total, precision, k=(0, 1, 2, 3)):
    logs = stats.norm.logpdf(total, 0, np.sqrt(np.add(k, 1 + 1 / precision)))
    return logs - special.logsumexp(logs)


def fit_total(key, total, precision, fn=total_is_measured, **options):
    params = {"total": np.float32(total), "precision": np.float32(precision)}
    options = {"max_evaluations": 600_000, "tolerance": 0.04} | options
    prior = [stats.norm(), stats.expon()]
    return transdimensional.fit(
        key, fn, prior, max_components=3, shared=NORMAL, params=params, **options
    )


def assert_exact(found, exact, largest_stderr=0.1):
    assert found.converged, found.summary()
    assert_close(found.log_probs, found.log_probs_stderr, exact, largest_stderr, CHAINS)


@pytest.fixture(scope="module")
def measured():
    return fit_total(KEY, 12, 25)


@pytest.mark.long
def test_tiny_probabilities_are_exact(measured):
    exact = exact_log_probs(12, 25)
    assert exact[0] < -50
    assert_exact(measured, exact)
    with pytest.raises(AssertionError):  # as if the k! labellings were counted as one
        assert_exact(measured, exact - special.gammaln(measured.k + 1))


@pytest.mark.long
@pytest.mark.parametrize("k", [0, 2])
def test_draws_follow_the_posterior_of_any_k(measured, k):
    components, shared = measured.draws(k)
    assert components.shape[1:] == (k, 2)
    share = 1 / (k + 1 + 1 / 25)
    error = np.sqrt(1 - share) / np.sqrt(len(shared) / 20)  # a draw in 20 is independent, at least
    assert abs(shared.mean() - 12 * share) < 5 * error
    assert abs(shared.std() / np.sqrt(1 - share) - 1) < 0.15


@pytest.mark.long
def test_an_answer_is_kept_and_shown(measured, tmp_path):
    jssamc.save(tmp_path / "k.npz", measured)
    for again in (jssamc.load(tmp_path / "k.npz"), pickle.loads(pickle.dumps(measured))):
        assert again.summary() == measured.summary()
        np.testing.assert_array_equal(again.draws(1).components, measured.draws(1).components)
    assert {"size_limit"} <= {x.code for x in measured.warnings}
    with pytest.raises(ValueError, match="k must be"):
        measured.draws(4)
    counts = measured.plot().axes[2].patches[0].get_data().values
    assert abs(counts.sum() - measured.k @ measured.probs) < 0.05


@pytest.mark.long
def test_a_constant_likelihood_returns_the_prior():
    found = fit_total(make_key(1), 0, 0, k_prior=stats.poisson(0.5))
    logs = stats.poisson(0.5).logpmf(found.k)
    assert_exact(found, logs - special.logsumexp(logs))
    for k in (1, 3):
        values = found.draws(k).components[::10].reshape(-1, 2)
        for column, prior in zip(values.T, [stats.norm(), stats.expon()], strict=True):
            assert stats.kstest(column, prior.cdf).statistic < 4 / np.sqrt(len(column))


@pytest.mark.long
def test_plain_reversible_jump_fails_where_it_cannot_reach():
    found = fit_total(make_key(3), 12, 25, method="rjmcmc", num_steps=5000)
    assert not found.converged and found.warnings[0].code == "k_not_reached"
    assert found.log_probs_stderr[0] == np.inf
    with pytest.raises(ValueError, match="no draw with k = 0"):
        found.draws(0)


@pytest.mark.long
def test_ssamc_is_right():
    found = fit_total(make_key(4), 4, 25, method="ssamc", num_steps=20_000)
    assert_close(found.log_probs, found.log_probs_stderr, exact_log_probs(4, 25), 0.1, CHAINS)


@pytest.mark.long
def test_the_plan_runs_again_at_other_params(measured):
    params = {"total": np.float32(11.9), "precision": np.float32(25)}
    again = jssamc.run_plan(make_key(5), measured.plan, num_steps=30_000, params=params)
    assert_exact(again, exact_log_probs(11.9, 25))


@pytest.mark.long
def test_export(measured):
    pytest.importorskip("arviz")
    posterior = jssamc.interop.to_arviz(KEY, measured, num_samples=50).posterior
    present = np.isfinite(posterior["components"].values[..., 0]).sum(-1)
    np.testing.assert_array_equal(present, posterior["k"].values)


@pytest.mark.long
def test_a_checkpoint_goes_on(tmp_path):
    options = {"checkpoint": tmp_path / "k.npz"}
    first = fit_total(make_key(6), 4, 25, num_steps=4000, **options)
    second = fit_total(make_key(6), 4, 25, num_steps=12_000, **options)
    assert second.num_evaluations == first.num_evaluations + CHAINS * 8000
    with pytest.raises(ValueError, match="k_prior"):
        fit_total(make_key(6), 4, 25, k_prior=[1, 2, 3, 4], **options)


@pytest.mark.long
def test_numpy_and_a_k_that_is_impossible():
    calls = []

    def in_numpy(components, active):
        calls.append(1)
        return -((components[active].sum() - 2) ** 2) / 2 if active.any() else -np.inf

    found = transdimensional.fit(
        make_key(7), in_numpy, NORMAL, max_components=2, max_evaluations=200_000, tolerance=0.05
    )
    assert found.converged and found.num_evaluations <= 200_000
    assert abs(len(calls) / found.num_evaluations - 1) < 0.02
    assert found.log_probs[0] == -np.inf and "impossible_k" in [x.code for x in found.warnings]
    exact = exact_log_probs(2, np.inf, (1, 2))
    assert_close(found.log_probs[1:], found.log_probs_stderr[1:], exact, 0.1, CHAINS)


@pytest.mark.slow
def test_a_move_keeps_the_prior_whatever_it_has_learned():
    """From exact draws, with proposals that were fitted to something else."""
    shape, k, rng, count = Shape(3, 2, 1), np.arange(4), make_rng(0), 40_000
    sizes = np.resize(k, count).astype(np.int32)
    wrong = State(sizes[:2000], rng.normal(0.5 - sizes[:2000, None] / 4, 0.7, (2000, 7)))
    fitted = proposals.fitted(rng, shape, k, wrong, proposals.pooled(rng, shape, wrong))
    move = moves.ReversibleJump(fitted, moves.SAMPLING.bounds(), shape)
    start = shape.in_order(State(sizes, rng.normal(size=(count, 7))), fitted.column)

    def log_prior(state):
        return jax.scipy.special.gammaln(state.k + 1.0) - state.x @ state.x / 2

    def step(state, noise, uniform):
        new = move.propose(jssamc.Noise(*noise, None), state, None)
        accept = jnp.log(uniform) < log_prior(new.position) - log_prior(state) + new.log_ratio
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new.position, state)

    state, steps = start, jax.jit(jax.vmap(step))
    for _ in range(10):
        state = steps(
            state, (rng.normal(size=(count, 7)), rng.random((count, 8))), rng.random(count)
        )
    assert np.mean(state.k != start.k) > 0.3
    assert stats.chisquare(np.bincount(state.k)).pvalue > 1e-5
    for each in k:
        values = np.asarray(state.x)[state.k == each, : shape.size(each)].ravel()
        assert stats.kstest(values, "norm").pvalue > 1e-5


def test_a_narrow_peak_among_wide_points_gets_its_own_normal():
    rng = make_rng(1)
    peak = rng.normal([0.3, -1], [1e-5, 0.05], (150, 2))
    mixture = clusters.fit(np.vstack([rng.normal(size=(3000, 2)), peak]), 8)
    fresh = rng.normal([0.3, -1], [1e-5, 0.05], (500, 2))
    exact = stats.norm.logpdf(fresh, [0.3, -1], [1e-5, 0.05]).sum(1) + np.log(150 / 3150)
    assert np.mean(exact - mixture.logpdf(fresh)) < 0.5  # one wide normal would lose 11 nats


def by_rank(components, active):
    return -jnp.sum(jnp.arange(3) * components[:, 0] ** 2, where=active)


def unmasked(components, active):
    return -jnp.sum(components**2)


@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (by_rank, {}, "depends on the order"),
        (unmasked, {}, "reads an inactive component"),
        (lambda components, active: components[:, 0], {}, "one real number"),
        (lambda components, active: jnp.nan, {}, "not finite at any"),
        (unmasked, {"max_components": 51}, "max_components"),
        (unmasked, {"min_components": 4}, "above max_components"),
        (unmasked, {"max_components": 50, "prior": NORMAL * 5}, "the limit is 200"),
        (unmasked, {"prior": []}, "a distribution for each number"),
        (unmasked, {"shared": [1.0]}, "shared cannot be used"),
        (unmasked, {"k_prior": [1, 1]}, "4 entries"),
        (unmasked, {"k_prior": [0, 1, 1, 1]}, "not at k = 0"),
        (unmasked, {"method": "gibbs"}, "method must be one of"),
        (unmasked, {"max_evaluations": 1000}, "must be at least"),
    ],
)
def test_bad_input(fn, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        transdimensional.fit(KEY, fn, **{"prior": NORMAL, "max_components": 3} | options)


@pytest.mark.long
def test_draws_beyond_a_priors_reach_fail_the_verdict():
    found = fit_total(KEY, 400, 25, num_steps=4000)
    assert not found.converged and "cut_off" in [x.code for x in found.warnings]


@pytest.mark.long
def test_weights_that_underflow_get_float64_or_fail_the_verdict():
    def shares(components, active):  # 0, unless all weights are 0
        weights = jnp.where(active, components[:, 0], 0)
        return jnp.log(jnp.sum(weights / weights.sum()))

    options = {"min_components": 1, "max_components": 3, "max_evaluations": 600_000}
    sparse, sparser = (
        transdimensional.fit(KEY, shares, [stats.gamma(x)], **options) for x in (0.01, 0.001)
    )
    assert_exact(sparse, np.log(np.full(3, 1 / 3)))
    if sparser.converged:
        assert_exact(sparser, np.log(np.full(3, 1 / 3)))


@pytest.mark.long
def test_nan_on_much_of_the_prior_fails_the_verdict():
    def root(components, active):
        return jnp.sum(jnp.sqrt(jnp.where(active, components[:, 0], 1)) - 1)

    found = transdimensional.fit(KEY, root, NORMAL, max_components=1, num_steps=2000)
    assert not found.converged and "nan_likelihood" in [x.code for x in found.warnings]
