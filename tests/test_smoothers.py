"""Each smoother against a dense NumPy calculation, and in a run against exact probabilities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, make_rng
from scipy import optimize, special, stats

import jssamc
from jssamc.smoothers.kernel import smoothed_visits

pytestmark = pytest.mark.slow

SIZE = 12
BANDWIDTHS = [0.0, 0.2, 0.4, 0.7, 1.01, 1.5, 2.5, 6.0, 100.0]


def kernel_weights(offsets, bandwidth, kernel):
    z = offsets / max(bandwidth, 1e-9)
    if kernel == "epanechnikov":
        return np.maximum(1 - z**2, 0)
    return np.exp(-(z**2) / 2) * (np.abs(z) < 3)


def polynomial_fit(y, bandwidth, kernel, degree):
    """Weighted least squares in each cell, with a product design on a table."""
    fitted, cells = np.zeros(y.shape), np.indices(y.shape).reshape(y.ndim, -1)
    for cell in np.ndindex(y.shape):
        design, weights = np.ones((y.size, 1)), np.ones(y.size)
        for offsets, h in zip(cells - np.c_[list(cell)], np.atleast_1d(bandwidth), strict=True):
            along = kernel_weights(offsets, h, kernel)
            powers = np.vander(offsets, min(degree + 1, len(set(offsets[along > 0]))), True)
            design = (design[:, :, None] * powers[:, None]).reshape(y.size, -1)
            weights *= along
        root = np.sqrt(weights)
        fitted[cell] = np.linalg.lstsq(design * root[:, None], y.ravel() * root)[0][0]
    return fitted


def likelihood_fit(y, bandwidth, kernel):
    """Maximise each cell's profile likelihood over the slope, by a bounded search."""

    def fit(cell):
        offsets = np.arange(len(y)) - cell
        weights = kernel_weights(offsets, bandwidth, kernel)
        d, w, mass = (x[weights > 0] for x in (offsets, weights, weights * y))
        if not mass.sum():
            return 0.0
        mean = mass @ d / mass.sum()
        slope = optimize.minimize_scalar(
            lambda b: special.logsumexp(b * (d - mean), b=w),
            bounds=(-40, 40),
            options={"xatol": 1e-9},
        ).x
        return mass.sum() * np.exp(-special.logsumexp(slope * d, b=w))

    return np.array([fit(cell) for cell in range(len(y))])


def frequency_rows():
    """Dense, sparse as a block leaves them, and all in one cell at or beside an end."""
    rng = make_rng(0)
    sparse = [rng.multinomial(20, rng.dirichlet(np.full(SIZE, 0.15))) / 20 for _ in range(3)]
    lopsided = 0.999 * np.eye(SIZE)[0] + 0.001 * np.eye(SIZE)[1]
    return [rng.dirichlet(np.ones(SIZE)), *sparse, *np.eye(SIZE)[[0, 1, -1]], lopsided]


def assert_matches(smoother, reference):
    smooth = jax.jit(smoother)
    for y in frequency_rows():
        for h in BANDWIDTHS:
            ours = smooth(jnp.asarray(y, float), jnp.array([h]))
            np.testing.assert_allclose(ours, reference(y, h), atol=3e-4, err_msg=f"{h=} {y=}")


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
class TestAgainstNumpy:
    def test_nadaraya_watson(self, kernel):
        def ratio(y, h):
            weights = kernel_weights(np.subtract.outer(range(SIZE), range(SIZE)), h, kernel)
            return weights @ y / weights.sum(1)

        assert_matches(jssamc.nadaraya_watson(kernel), ratio)

    @pytest.mark.parametrize("degree", [1, 2, 3])
    def test_local_polynomial(self, kernel, degree):
        smoother = jssamc.local_polynomial(degree, kernel=kernel)
        assert_matches(smoother, lambda y, h: polynomial_fit(y, h, kernel, degree))

    def test_local_likelihood(self, kernel):
        smoother = jssamc.local_likelihood(kernel=kernel)
        assert_matches(smoother, lambda y, h: likelihood_fit(y, h, kernel))


@pytest.mark.parametrize(
    ("smoother", "degree"), [(jssamc.nadaraya_watson(), 0), (jssamc.local_polynomial(), 1)]
)
def test_a_table_is_smoothed_by_the_two_dimensional_fit(smoother, degree):
    table, smooth = make_rng(1).dirichlet(np.ones(35)).reshape(5, 7), jax.jit(smoother)
    for widths in ([0.6, 1.7], [2.0, 0.0]):
        expected = polynomial_fit(table, widths, "gaussian", degree)
        np.testing.assert_allclose(smooth(table, np.array(widths)), expected, atol=1e-6)


def test_local_likelihood_keeps_a_geometric_fall_over_a_wide_window():
    falling = np.exp(-0.1 * np.arange(300))
    smooth = jax.jit(jssamc.local_likelihood())(falling, np.array([40.0]))
    np.testing.assert_allclose(smooth, falling, rtol=1e-3)


@pytest.mark.parametrize(
    "smoother", [jssamc.nadaraya_watson(), jssamc.local_polynomial(2), jssamc.local_likelihood()]
)
def test_a_million_regions_need_no_square_matrix(smoother):
    flat = np.full(10**6, 0.25, np.float32)  # a matrix of weights would take 4 TB
    np.testing.assert_allclose(jax.jit(smoother)(flat, np.array([0.8])), 0.25, rtol=1e-4)


def normal(x):
    return -(x**2) / 2


def identity(x):
    return x


def three_point(frequencies, bandwidth):
    """A user's own: it departs from the frequencies by O(bandwidth), as the theorem asks."""
    padded, share = jnp.pad(frequencies, 1, "edge"), jnp.minimum(bandwidth[0] ** 2, 1) / 4
    return frequencies + share * (padded[:-2] - 2 * frequencies + padded[2:])


EDGES = np.linspace(-4, 4, 17)
ROW, WALK = jssamc.by_statistic(identity, EDGES), jssamc.random_walk(1.5)


@pytest.mark.parametrize(
    "smoother",
    [
        jssamc.nadaraya_watson("epanechnikov"),
        jssamc.local_polynomial(),
        jssamc.local_likelihood(),
        three_point,
    ],
    ids=["epanechnikov", "polynomial", "likelihood", "own"],
)
def test_a_run_converges_to_the_exact_probabilities(smoother):
    desired, exact = 2.0 + np.arange(18) % 2, np.diff(stats.norm.cdf(EDGES), prepend=0, append=1)

    def run(bandwidth, num_steps):
        sampler = jssamc.ssamc(
            normal, ROW, WALK, t0=60, desired=desired, smoother=smoother, bandwidth=bandwidth
        )
        result = jssamc.run_chains(KEY, sampler, 0.0, num_chains=16, num_steps=num_steps)
        return result, np.abs(result.log_probs - np.log(exact)) / result.log_probs_stderr

    result, errors = run(jssamc.power_bandwidth(2.0, 1.0), 200_000)
    assert np.all(result.smoothed_blocks > 200)
    assert errors.max() < 4.5
    assert result.log_probs_stderr.max() < 0.03
    # A bandwidth that stays wide cannot give the jagged `desired`, so the smoother is in use.
    assert run(jssamc.power_bandwidth(2.0, 1e-6), 20_000)[1].max() > 10


def test_power_bandwidth_sets_the_block_at_which_smoothing_stops():
    # Regions are 0.5 wide and there are 18 over Lambda = 8.5; the kernel reaches 1 bandwidth.
    gains = 60 / np.maximum(60, np.arange(1, 5001))
    for a, b in [(2.0, 0.5), (1.0, 0.2), (0.4, 1.0)]:
        sampler = jssamc.ssamc(
            normal,
            ROW,
            WALK,
            t0=60,
            desired=np.ones(18),
            smoother=jssamc.nadaraya_watson("epanechnikov"),
            bandwidth=jssamc.power_bandwidth(a, b),
        )
        result = jssamc.run_chains(KEY, sampler, 0.0, num_chains=16, num_steps=1e5)
        np.testing.assert_array_equal(result.smoothed_blocks, np.sum(a * gains**b * 18 / 8.5 > 1))


def test_a_smoother_of_the_wrong_shape_is_refused():
    sampler = jssamc.ssamc(normal, ROW, WALK, t0=5, smoother=lambda y, _: y[1:])
    with pytest.raises(ValueError, match=r"shape it was given, \(18,\), but returned \(17,\)"):
        jssamc.run_chains(KEY, sampler, 0.0, num_steps=100)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jssamc.local_polynomial(4), "degree can be at most 3"),
        (lambda: jssamc.local_polynomial(1.5), "degree must be a whole number"),
        (lambda: jssamc.local_likelihood(kernel="box"), "kernel must be 'gaussian' or"),
        (lambda: jssamc.nadaraya_watson(cutoff=0), "cutoff must be positive"),
        (lambda: jssamc.power_bandwidth(1, 0), "b must be positive"),
        (lambda: jssamc.ssamc(normal, ROW, WALK, t0=5, smoother="gaussian"), "smoother must be"),
        (lambda: jssamc.ssamc(normal, ROW, WALK, t0=5, bandwidth=0.5), "power_bandwidth"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_summing_over_the_visits_gives_the_same_smoothing(kernel):
    smoother, cells = jssamc.nadaraya_watson(kernel), np.array([0, 0, 7, 150, 299, 298])
    frequencies = np.bincount(cells, minlength=300) / len(cells)
    sparse = jax.jit(lambda width: smoothed_visits(smoother.kernel, jnp.asarray(cells), 300, width))
    dense = jax.jit(lambda width: smoother(frequencies, width))
    for width in (0.0, 0.9, 17.3, 500.0):
        np.testing.assert_allclose(sparse(width), dense(width), rtol=1e-4, atol=1e-8)
