"""The mixture's density and quadrature, against calculations that share nothing with them."""

import jax
import numpy as np
import pytest
from exact import KEY, make_rng
from scipy import stats

from jssamc.problems import mixture

COMPONENTS = list(map(stats.multivariate_normal, mixture.MEANS, mixture.COVARIANCES))


def density(points):
    return sum(component.pdf(points) for component in COMPONENTS) / 3


def test_the_log_density_is_the_papers():
    points = make_rng(0).uniform(-12, 12, (200, 2))
    ours = jax.jit(jax.vmap(mixture.logdensity_fn))(points)
    np.testing.assert_allclose(ours, np.log(density(points)), rtol=1e-5)


def test_exact_probs_match_a_sum_over_a_fine_lattice():
    points = stats.qmc.Sobol(2, seed=make_rng(0)).random_base2(20) * 30 - 16
    values = density(points)
    sums = np.bincount(np.searchsorted(mixture.EDGES, -np.log(values), "right"), values)
    np.testing.assert_allclose(mixture.exact_probs(), sums / sums.sum(), rtol=0.02)


def test_exact_probs_match_the_closed_form_where_the_components_do_not_meet():
    # Alone, a component's energy is its least value plus a standard exponential.
    least = np.log(6 * np.pi * np.sqrt(np.linalg.det(mixture.COVARIANCES)))
    below = stats.expon.cdf(mixture.EDGES[:10, None] - least).mean(1)
    np.testing.assert_allclose(mixture.exact_probs()[:10], np.diff(below, prepend=0), rtol=1e-6)
    assert mixture.exact_probs().sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.slow
@pytest.mark.long
def test_the_default_fit_is_right_in_all_41_regions():
    result = mixture.fit(KEY, num_steps=100_000)
    errors = (result.log_probs[4:] - np.log(mixture.exact_probs()[4:])) / result.log_probs_stderr[
        4:
    ]
    assert result.converged, result.warnings
    assert np.abs(errors).max() < stats.t(19).isf(1e-3 / 2 / 41)  # a level of 0.001 over all 41
    assert np.all(result.probs[:4] == 0)


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="method must be 'adaptive'"):
        mixture.fit(KEY, method="gibbs")
