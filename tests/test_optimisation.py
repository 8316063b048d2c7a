"""`optimise` against known optima, and the desired distribution that it uses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY

import jssamc
from experiments.optimisation import lennard_jones, problems, rastrigin
from experiments.paper.section4 import read_series

pytestmark = pytest.mark.slow

KEYS = jax.random.split(KEY, 5)
SIZE = {"num_chains": 8, "num_steps": 40_000}


def shifted(x, params):
    value = params["scale"] * rastrigin(x - params["centre"]) + params["offset"]
    value += 0 * jnp.sqrt(params["root"] + 0 * x[0])  # at 0, its gradient is NaN
    return jnp.where(x[0] < params["wall"], value, jnp.nan)


def search(key, centre=0.0, offset=0.0, wall=np.inf, start=4, scale=1.0, root=1.0, **options):
    params = {"centre": centre, "offset": offset, "wall": wall, "scale": scale, "root": root}
    return jssamc.optimise(key, shifted, jnp.full(5, start), params=params, **SIZE | options)


@pytest.mark.parametrize("gradients", [None, False])
@pytest.mark.parametrize(("seed", "scale"), list(enumerate([1e-8, 1e-3, 1.0, 1e3, 1e8])))
@pytest.mark.long
def test_it_finds_the_global_minimum_of_rastrigin_at_any_scale(seed, scale, gradients):
    centre = float(jax.random.uniform(KEYS[seed], minval=-20, maxval=20))
    optimum = search(KEYS[seed], centre, scale=scale, gradients=gradients)
    assert np.abs(optimum.position - centre).max() < (0.02 if gradients is False else 3e-4)
    assert optimum.logdensity / scale == pytest.approx(
        float(rastrigin(optimum.position - centre)), abs=1e-3
    )
    assert np.all(np.diff(optimum.history) >= 0)


def test_a_gradient_that_is_nan_is_reported():
    optimum = search(KEYS[0], root=0.0)
    assert optimum.warnings[0].code == "nan_gradients" and np.abs(optimum.position).max() < 0.1


def test_a_height_of_ones_own():
    assert np.abs(search(KEYS[0], height=40, gradients=False).position).max() < 0.02


def cohesion(atoms):
    return -lennard_jones(atoms)


@pytest.mark.long
def test_thirteen_atoms_find_the_icosahedron():
    def cluster(width):
        start = jax.random.uniform(KEYS[0], (13, 3), minval=-width, maxval=width)
        return jssamc.optimise(KEYS[1], cohesion, start, num_chains=8, num_steps=20_000)

    for width in (0.3, 2.0):  # atoms that overlap, and atoms that barely attract
        optimum = cluster(width)
        assert optimum.logdensity == pytest.approx(44.326801, abs=1e-4) and not optimum.warnings


@pytest.mark.long
def test_chains_that_end_in_different_basins_say_so():
    starts = jssamc.per_chain(jnp.arange(8.0)[:, None] * jnp.ones(5) * 1e4)
    params = {"centre": 0.0, "offset": 0.0, "wall": np.inf, "scale": 1.0, "root": 1.0}
    optimum = jssamc.optimise(KEYS[0], shifted, starts, params=params, gradients=False, **SIZE)
    (warning,) = optimum.warnings
    assert warning.code == "chains_disagree" and "only 1 of 8" in warning


def test_it_works_under_jit_and_vmap():
    def lowest(centre):
        def bowl(x):
            return -jnp.sum((x - centre) ** 2)

        return jssamc.optimise(KEYS[0], bowl, jnp.zeros(2), num_steps=400, num_chains=2).position

    shapes = jax.eval_shape(jax.jit(jax.vmap(lowest)), jnp.zeros((3, 2)))
    assert shapes.shape == (3, 2)


@pytest.mark.parametrize(("offset", "scale"), [(-2e6, 1.0), (1e10, 1.0), (1.0, 1e-9)])
def test_a_log_density_so_large_that_rounding_would_merge_the_edges(offset, scale):
    for key in KEYS:
        optimum = search(key, offset=offset, scale=scale)
        assert np.abs(optimum.position).max() < 3e-3
        assert optimum.position.dtype == optimum.logdensity.dtype == np.float64
        assert "rounding" not in [warning.code for warning in optimum.warnings]


@pytest.mark.skipif(jax.config.jax_enable_x64, reason="it is about float32")
@pytest.mark.parametrize("offset", [-2e6, 1e14])
def test_rounding_that_float64_cannot_mend_is_reported(offset, monkeypatch):
    monkeypatch.setattr("jssamc.optimisation.search.rounding_errors", lambda *_: 0.0)
    assert "rounding" in [warning.code for warning in search(KEYS[0], offset=offset).warnings]


def test_a_new_key_or_new_params_compile_nothing():
    compiles = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiles.append(event) if "backend_compile" in event else None
    )
    for offset in (0.0, -2e6):
        search(KEYS[0], offset=offset)
        compiles.clear()
        search(KEYS[1], centre=1.5, offset=offset + 3, scale=2.0)
        assert not compiles


def test_nan_is_avoided_and_reported():
    optimum = search(KEYS[0], centre=8.0, wall=6.5)
    np.testing.assert_allclose(optimum.position, [6, 8, 8, 8, 8], atol=0.03)
    assert any("was NaN" in warning for warning in optimum.warnings)


def test_a_search_that_is_still_climbing_says_so():
    assert "still_rising" in [x.code for x in search(KEYS[0], 1e6, gradients=False).warnings]
    assert search(KEYS[0], start=0).warnings == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wall": 0.0}, "the start .* has log density nan"),
        ({"height": 0}, "height must be from 2"),
        ({"height": np.nan}, "height must be from 2"),
        ({"gradients": "yes"}, "gradients must be"),
        ({"num_steps": 0}, "num_steps must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        search(KEYS[0], **options)


@pytest.mark.long
def test_it_finds_the_exact_map_of_a_series_with_local_moves():
    *_, problem = problems(read_series(None))
    (move,), size = problem.moves.values(), {"num_chains": 8, "num_steps": problem.steps}
    optimum = jssamc.optimise(
        KEYS[0], problem.logdensity_fn, problem.start, move, params=problem.params, **size
    )
    assert problem.judge(optimum.position)[0]
    assert not problem.judge(problem.start)[0]


def test_low_energy_is_favoured_along_the_energy_axis_only():
    energy, index = jssamc.by_energy([0.0, 1.0]), jssamc.by_index(jnp.sum, 2)
    np.testing.assert_allclose(jssamc.favour_low_energy(energy, 4), np.array([4, 2, 1]) / 7)
    table = jssamc.favour_low_energy(jssamc.joint(index, energy), 4)
    np.testing.assert_allclose(table, np.array([4, 2, 1, 4, 2, 1]) / 14)
    with pytest.raises(ValueError, match="no regions of energy"):
        jssamc.favour_low_energy(index)
    with pytest.raises(ValueError, match="ratio must be positive"):
        jssamc.favour_low_energy(energy, 0)
