import dataclasses
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, make_key, make_rng
from jax.scipy.stats import norm
from scipy import stats

import jssamc
from jssamc import planning
from jssamc.planning import ladder
from jssamc.problems import evidence
from jssamc.problems.evidence.sampling import callable_in_jax

pytestmark = pytest.mark.slow

CENTRES, WIDTHS, SHARES = np.array([4.0, -3.0]), np.array([0.1, 0.4]), np.array([0.3, 0.7])


# One model serves most tests, so that they share its compiled code.
def log_prior(position, params):
    return -jnp.sum((position["x"] / params["scale"]) ** 2) / 2  # not normalised


def log_likelihood(position, params):
    terms = norm.logpdf(position["x"][:, None], CENTRES, WIDTHS).sum(0) + np.log(SHARES)
    inside = jnp.all(jnp.abs(position["x"] - 4) < params["reach"])
    return jnp.where(inside, jnp.logaddexp(*terms) + params["shift"], params["floor"])


def vague_gamma(x):
    return -0.99 * jnp.log(x) - 0.01 * x


def settings(scale=10.0, reach=np.inf, shift=0.0, floor=-np.inf):
    return {"scale": scale, "reach": reach, "shift": shift, "floor": floor}


def fit(params, start=0.0, **options):
    position = {"x": jnp.full(2, start)}
    return evidence.fit(KEY, log_prior, log_likelihood, position, params=params, **options)


def mode_masses(scale):
    return SHARES * stats.norm.pdf(CENTRES, 0, np.hypot(scale, WIDTHS)) ** 2


def assert_close(found, log_z):
    assert found.converged and not found.warnings
    assert abs(found.log_z - log_z) < 4.5 * found.stderr <= 0.045


@pytest.fixture(scope="module")
def two_modes():
    return fit(settings())


def test_quadrature_agrees_with_the_closed_form():
    box = {"x": np.full(2, -30.0)}, {"x": np.full(2, 30.0)}
    exact = evidence.exact(log_prior, log_likelihood, *box, params=settings(5.0))
    assert exact.converged
    assert exact.log_z == pytest.approx(np.log(mode_masses(5.0).sum()), abs=1e-4)
    assert not evidence.exact(lambda x: 0.0, lambda x: -1e14 * x**2, -1.0, 1.0).converged


def test_two_unequal_modes(two_modes):
    masses = mode_masses(10.0)
    assert_close(two_modes, np.log(masses.sum()))
    upper = two_modes.draws["x"][:, 0] > 0
    assert abs(upper.mean() - masses[0] / masses.sum()) < 5 * upper.std() / len(upper) ** 0.5
    weights = two_modes.modes
    assert np.all(np.abs(weights.weights - masses[::-1] / masses.sum()) < 4.5 * weights.stderr)


def test_a_diffuse_prior_and_the_bayes_factor(two_modes):
    diffuse = fit(settings(1e5, shift=-1e4))
    assert_close(diffuse, np.log(mode_masses(1e5).sum()) - 1e4)
    factor = two_modes.bayes_factor(diffuse)
    expected = np.log(mode_masses(10.0).sum() / mode_masses(1e5).sum()) + 1e4
    assert factor.converged and abs(factor.log - expected) < 4.5 * factor.stderr
    assert factor.stderr == pytest.approx(np.hypot(two_modes.stderr, diffuse.stderr))
    doubtful = dataclasses.replace(diffuse, converged=False)
    assert not (two_modes.bayes_factor(doubtful).converged or doubtful.bayes_factor(two_modes)[2])


@pytest.mark.parametrize(("reach", "start"), [(3.0, 0.0), (0.02, 4.0)])
def test_a_likelihood_that_is_zero_on_most_of_the_prior(reach, start):
    mean, sd = 4 / (1 + 0.1**2 / 100), (1 / 100 + 1 / 0.1**2) ** -0.5
    inside = np.diff(stats.norm.cdf([4 - reach, 4 + reach], mean, sd))[0]
    assert_close(fit(settings(reach=reach), start), np.log(mode_masses(10.0)[0] * inside**2))


def test_a_huge_penalty_counts_as_zero():
    penalised = fit(settings(reach=0.02, floor=-1e30), 4.0)
    assert penalised.log_z == fit(settings(reach=0.02), 4.0).log_z


def filled_in(x):
    doubled = np.empty(2)
    doubled[0], doubled[1] = 2 * x[0], 2 * x[1]
    return doubled.sum()


@pytest.mark.parametrize("fn", [filled_in, lambda x: 2 * x[x > 0].sum(), lambda x: 2 * sum(x.flat)])
def test_numpy_code_is_called_on_the_host_however_its_tracing_fails(fn):
    assert jax.jit(callable_in_jax(fn, np.ones(2)))(jnp.array([1.0, 2.0])) == 6


def test_a_numpy_prior_alone_limits_the_plan(monkeypatch):
    def temper(*args, max_evaluations, **options):
        raise LookupError(max_evaluations)

    monkeypatch.setattr(planning, "temper", temper)
    with pytest.raises(LookupError, match="500000"):
        evidence.fit(KEY, stats.norm.logpdf, norm.logpdf, 0.0)


@pytest.mark.long
@pytest.mark.parametrize("key", [KEY, make_key(13)])  # whose pilots and particles miss a mode
def test_a_numpy_eggbox_from_a_prior_transform_on_a_budget(key):
    calls = []

    def eggbox(x):
        calls.append(isinstance(x, np.ndarray))
        return (2 + math.cos(x[0] / 2) * math.cos(x[1] / 2)) ** 5

    def transform(unit):
        unit *= 10 * np.pi  # in place, as many are written
        return np.asarray(unit)

    found = evidence.from_transform(key, transform, eggbox, 2, max_evaluations=1e5)
    assert found.converged and abs(found.log_z - 235.856) < 4.5 * found.stderr < 0.15
    assert len(found.modes.weights) >= 16 and 31 < found.draws.max() < 10 * np.pi
    assert 9e4 < sum(calls) <= found.num_evaluations + 2 <= 1e5 + 2


@pytest.mark.long
def test_a_numpyro_regression_in_many_dimensions_with_a_constrained_site():
    numpyro = pytest.importorskip("numpyro")
    dist, rng, counts = numpyro.distributions, make_rng(0), np.array([3, 7, 4, 6])
    x = rng.normal(size=(90, 60)).cumsum(1)
    y = x @ rng.normal(size=60) + rng.normal(size=90)

    def model(x, shape):
        slopes = numpyro.sample("slopes", dist.Normal().expand([60]))
        numpyro.sample("y", dist.Normal(x @ slopes), obs=y)
        rate = numpyro.sample("rate", dist.Gamma(shape, 1.0))
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)

    found = evidence.from_numpyro(KEY, model, x, shape=2.0, num_chains=16)
    exact = stats.multivariate_normal(np.zeros(90), np.eye(90) + x @ x.T).logpdf(y)
    exact += stats.poisson.logpmf(counts, 1).sum() + stats.gamma.logpdf(1, 2)
    assert_close(found, exact - stats.gamma.logpdf(1, 22, scale=1 / 5))
    rate = operator.itemgetter("rate")
    assert abs(found.expectation(rate) - 22 / 5) < 4.5 * found.expectation_stderr(rate) < 0.1


@pytest.mark.long
def test_a_conjugate_regression_with_unknown_variance():
    rng = make_rng(0)
    x = rng.normal(size=(30, 3))
    y = x @ rng.normal(size=3) + rng.normal(size=30)

    def prior(position):  # NaN where the variance is negative
        slopes, variance = position
        return (
            norm.logpdf(slopes, 0, 5 * variance**0.5).sum() - 3 * jnp.log(variance) - 1 / variance
        )

    def likelihood(position):
        return norm.logpdf(y, x @ position[0], position[1] ** 0.5).sum()

    found = evidence.fit(KEY, prior, likelihood, (np.zeros(3, int), 1))
    exact = stats.multivariate_t(np.zeros(30), (np.eye(30) + 25 * x @ x.T) / 2, df=4).logpdf(y)
    assert found.converged and abs(found.log_z - exact) < 4.5 * found.stderr <= 0.045


def test_a_wrong_hastings_term_trips_the_comparison(monkeypatch):
    def guide_of(*arguments, right=ladder.as_proposal):
        guide = right(*arguments)
        return dataclasses.replace(guide, log_heights=0.95 * guide.log_heights)

    monkeypatch.setattr(ladder, "as_proposal", guide_of)
    found = fit(settings(), num_steps=1e5)
    assert abs(found.log_z - np.log(mode_masses(10.0).sum())) > 4.5 * found.stderr


def test_a_region_of_known_mass_normalises_any_result():
    def logdensity(x):  # flat up to 1, so that region 1 has a mass of 1; then an exponential tail
        return jnp.where(x < 0, -jnp.inf, -jnp.maximum(x - 1, 0) / 3)

    partition = jssamc.by_statistic(lambda x: x, [0, 1, 2, 4, 8])
    sampler = jssamc.adaptive(logdensity, partition, jssamc.random_walk(3.0))
    result = jssamc.run_chains(KEY, sampler, 0.5, num_chains=16, num_steps=1e5)
    anchored = result.anchor(0.0, region=1)
    assert abs(anchored.log_z - np.log(4)) < 4.5 * anchored.log_z_stderr < 0.05
    both = result.anchor(np.log(4 - 3 * np.exp(-1 / 3)), region=[1, 2])
    assert abs(both.log_z - np.log(4)) < 4.5 * both.log_z_stderr
    total = result.anchor(np.log(4))
    assert abs(total.log_z + total.log_probs[1]) < 4.5 * total.log_probs_stderr[1]
    with pytest.raises(ValueError, match="never visited"):
        result.anchor(0.0, region=0)


def test_doubtful_answers_say_so():
    assert not fit(settings(), num_steps=100).converged


def test_reports(two_modes):
    assert f"log Z = {two_modes.log_z:.4f}" in two_modes.summary()
    assert two_modes.plot().axes[0].lines[0].get_xydata()[-1] == pytest.approx([1, two_modes.log_z])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(settings(scale=np.inf)), "improper"),
        (lambda: evidence.fit(KEY, lambda x: -jnp.log(x) / 2, lambda x: -x, 1.0), "improper"),
        (lambda: evidence.fit(KEY, vague_gamma, lambda x: -x, 1.0), "Sample its log"),
        (lambda: fit(settings(reach=1e-3)), "Give a position where it is finite"),
        (lambda: fit(settings(), np.nan), "prior's support"),
        (lambda: fit(settings(shift=np.inf)), r"log_likelihood is \+inf"),
        (lambda: fit(settings(), tolerance=-1), "tolerance"),
        (lambda: fit(settings(), max_evaluations=100), "at least 12,000"),
        (lambda: fit(settings(), modes={"x": np.zeros(2)}), "stacked on a first axis"),
        (lambda: evidence.fit(KEY, jnp.sum, jnp.sin, np.ones(2)), "log_likelihood must be a"),
        (lambda: evidence.fit(KEY, 0.0, jnp.sum, 1.0), "log_prior must be a function"),
        (lambda: evidence.fit(KEY, jnp.sum, jnp.sum, np.ones(501)), "1 to 500 numbers"),
        (lambda: evidence.fit(KEY, jnp.sum, jnp.sum, "x"), "real numbers"),
        (lambda: evidence.exact(jnp.sum, jnp.sum, np.zeros(4), np.ones(4)), "at most 3"),
        (lambda: evidence.exact(jnp.sum, jnp.sum, 1.0, 0.0), "upper must be above lower"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.long
def test_a_prior_with_a_second_mode_far_from_the_position():
    found = evidence.fit(
        KEY,
        lambda x: jnp.logaddexp(norm.logpdf(x, -2, 1).sum(), norm.logpdf(x, 2, 1).sum()),
        lambda x: norm.logpdf(0.5, x, 2).sum(),
        jnp.full(10, 2.0),
    )
    exact = np.logaddexp(*10 * stats.norm.logpdf(0.5, [-2, 2], 5**0.5)) - np.log(2)
    assert found.converged and abs(found.log_z - exact) < 4.5 * found.stderr < 0.05


@pytest.mark.long
def test_a_heavy_tailed_likelihood_far_out_in_a_heavy_tailed_prior():
    cauchy = jax.scipy.stats.cauchy.logpdf
    found = evidence.fit(KEY, cauchy, lambda x: cauchy(1000.0, x), 0.0)
    exact = stats.cauchy.logpdf(1000, 0, 2)
    assert found.converged and abs(found.log_z - exact) < 4.5 * found.stderr < 0.05
