import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, make_rng

import jssamc
from jssamc.problems import ising


def brute_force(size):
    spins = np.array(list(itertools.product((1, -1), repeat=size * size)))
    grids = spins.reshape(-1, size, size)
    return -sum((grids * np.roll(grids, 1, axis)).sum((1, 2)) for axis in (1, 2))


def largest_z(found, truth):
    return np.max(np.abs(found.log_g - truth.log_g) / (found.stderr + 1e-4))


@pytest.fixture(scope="module")
def even():
    return ising.density_of_states(KEY, 6, num_chains=16)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_the_transfer_matrix_agrees_with_enumeration(size):
    energy, counts = np.unique(brute_force(size), return_counts=True)
    exact = ising.exact(size)
    np.testing.assert_array_equal(exact.energy, energy)
    np.testing.assert_allclose(np.exp(exact.log_g), counts)


def test_thermodynamics_agree_with_enumeration():
    energy, temperatures = brute_force(3), np.array([[0.7, 2.3, 9.0]])
    found = ising.exact(3).thermodynamics(temperatures)
    assert found.energy.shape == (1, 3)
    for i, t in enumerate(temperatures[0]):
        weights = np.exp(-energy / t)
        mean = np.average(energy, weights=weights)
        capacity = np.average((energy - mean) ** 2, weights=weights) / t**2
        expected = np.array([-t * np.log(weights.sum()), mean, capacity]) / 9
        np.testing.assert_allclose([part[0, i] for part in found[:3]], expected)
    assert ising.exact(4).thermodynamics(1e-9)[:3] == pytest.approx((-2, -2, 0))


@pytest.mark.parametrize("size", [2, 3, 6])
def test_every_flip_reports_its_true_change(size):
    spins = make_rng(size).choice(np.array([1, -1], np.int8), size * size)
    here = ising.Lattice(spins, ising.level(ising.Lattice(spins, None)))
    uniforms = (jnp.arange(size * size)[:, None] + 0.5) / size**2
    changes = jax.vmap(lambda u: ising.flip(jssamc.Noise(None, u, None), here))(uniforms)
    np.testing.assert_array_equal(changes.patch.spins.index, np.arange(size * size))
    flipped = ising.Lattice(spins * (1 - 2 * np.eye(size * size, dtype=np.int8)), None)
    np.testing.assert_array_equal(changes.patch.level, jax.vmap(ising.level)(flipped))
    np.testing.assert_array_equal(changes.statistic, changes.patch.level - here.level)
    np.testing.assert_array_equal(changes.logdensity, jax.vmap(ising.logdensity)(flipped))


def test_an_even_lattice_matches_the_exact_counts(even):
    exact = ising.exact(6)
    assert even.converged and not even.warnings
    np.testing.assert_array_equal(even.energy, exact.energy)
    assert largest_z(even, exact) < 5 and even.stderr.max() < 0.02
    assert even.log_g[0] == pytest.approx(np.log(2))
    assert np.logaddexp.reduce(even.log_g) == pytest.approx(36 * np.log(2))
    found, truth = (np.array(x.thermodynamics([1.5, 2.3, 4.0])) for x in (even, exact))
    assert np.all(np.abs(found[:3] - truth[:3]) < 5 * found[3:])


def test_a_run_that_is_too_short_says_so():
    found = ising.density_of_states(KEY, 6, num_steps=40)
    assert not found.converged and "not reached" in found.warnings[0]
    assert "NOT CONVERGED" in found.summary()


def test_a_checkpoint_is_extended_and_then_reopened(tmp_path):
    def run(steps, **options):
        return ising.density_of_states(KEY, 6, num_steps=steps, **options)

    path = tmp_path / "run.npz"
    short, longer = run(3e5, checkpoint=path), run(6e5, checkpoint=path)
    assert longer.result.num_steps > 1.9 * short.result.num_steps
    assert longer.converged and largest_z(longer, ising.exact(6)) < 5
    np.testing.assert_array_equal(run(6e5, checkpoint=path).log_g, longer.log_g)


def test_a_budget_counts_the_updates_of_single_sites(even):
    assert even.num_evaluations >= 16 * even.result.num_steps * 36
    found = ising.density_of_states(KEY, 6, max_evaluations=3e6)
    assert 2.9e6 < found.num_evaluations <= 3e6


def test_the_answer_is_a_lattice_answer_with_a_size(even):
    assert isinstance(even, ising.DensityOfStates) and even.size == 6 == ising.exact(6).size
    assert isinstance(even.thermodynamics(2), ising.Thermodynamics)
    assert even.ground_states.tolist() == [[1] * 36]
    assert even.transition() is None and ising.exact(8).transition() is None


def test_reports(even):
    assert "35 energy levels" in even.summary() and "(exact)" in ising.exact(4).summary()
    np.testing.assert_array_equal(even.plot().axes[0].lines[0].get_ydata(), even.log_g)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ising.density_of_states(KEY, 1), "size must be a whole number from 2 to 64"),
        (lambda: ising.density_of_states(KEY, 10**6), "from 2 to 64"),
        (lambda: ising.density_of_states(KEY, 4.5), "4.5"),
        (lambda: ising.density_of_states(KEY, 4, num_steps=0), "num_steps"),
        (lambda: ising.density_of_states(0, 4), "jax.random.key"),
        (lambda: ising.exact(11), "from 2 to 10"),
        (lambda: ising.exact(2).thermodynamics(0), "above 0"),
        (lambda: ising.exact(2).thermodynamics([1, np.nan]), "finite"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
