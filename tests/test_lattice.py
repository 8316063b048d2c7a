"""`problems.lattice` against enumeration, and the planning that it rests on."""

import itertools
import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, make_rng

import jssamc
from jssamc import planning
from jssamc.problems import lattice
from jssamc.problems.lattice import counting
from jssamc.problems.lattice.models import square_pairs
from jssamc.problems.lattice.target import target_of

pytestmark = pytest.mark.slow

POTTS = lattice.potts(3, 4)


def states_of(model):
    values = np.arange(model.states) if model.is_potts else np.array([1, -1])
    return values[np.indices([model.states] * model.sites, np.int8).reshape(model.sites, -1).T]


def enumerated(model):
    energy, counts = np.unique(model.energy(states_of(model)), return_counts=True)
    return energy, np.log(counts)


def random_graph(seed, sites=10, bonds=18, strongest=3):
    rng = make_rng(seed)
    pairs = rng.permutation(list(itertools.combinations(range(sites), 2)))[:bonds]
    return lattice.from_bonds(
        pairs, rng.choice([-1, 1], bonds) * rng.integers(1, strongest + 1, bonds)
    )


def assert_matches(found, model):
    energy, log_g = enumerated(model)
    assert found.converged and not found.warnings
    np.testing.assert_array_equal(found.energy, energy)
    assert np.all(np.abs(found.log_g - log_g) < 5 * found.stderr + 1e-6)
    assert np.sqrt(np.mean(found.stderr**2)) <= 0.015


@pytest.fixture(scope="module")
def potts():
    return lattice.density_of_states(KEY, POTTS)


def test_potts_matches_enumeration(potts):
    assert_matches(potts, POTTS)
    assert potts.energy[0] == -18 and potts.ground_states.tolist() == [[0] * 9]


def test_the_histogram_matches_enumeration(potts):
    energy, log_g = enumerated(POTTS)
    probs, found = np.exp(log_g - energy / 0.9), potts.histogram(0.9)
    assert np.all(np.abs(found.probs - probs / probs.sum()) < 5 * found.stderr)
    assert found.stderr.max() < 0.005


@pytest.mark.slow
@pytest.mark.long
def test_couplings_too_varied_to_count_flips_by_match_enumeration():
    model = random_graph(0, strongest=40)
    found = lattice.density_of_states(KEY, model)
    assert found.result.observed is None
    assert_matches(found, model)
    spins = states_of(model)
    ground = spins[(model.energy(spins) == found.energy[0]) & (spins[:, 0] == 1)]
    np.testing.assert_array_equal(found.ground_states, np.unique(ground, axis=0))
    assert found.transition() is None


@pytest.mark.long
def test_the_joint_density_of_a_glass_matches_enumeration():
    model = random_graph(1, bonds=30, strongest=1)
    found, spins = lattice.density_of_states(KEY, model, magnetisation=True), states_of(model)
    assert_matches(found, model)
    table = np.zeros(found.joint.log_g.shape)
    cells = np.searchsorted(found.energy, model.energy(spins)), np.sum(spins > 0, 1)
    np.add.at(table, cells, 1)
    np.testing.assert_array_equal(found.joint.magnetisation, np.arange(-10, 11, 2))
    np.testing.assert_array_equal(np.isfinite(found.joint.log_g), table > 0)
    gaps = found.joint.log_g[table > 0] - np.log(table[table > 0])
    assert np.all(np.abs(gaps) < 5 * found.joint.stderr[table > 0])
    assert found.plot().axes[3].get_title("left") == "ln g(E, M)"


@pytest.mark.parametrize(
    "model",
    [lattice.potts(2, 3), lattice.potts(4, 10), lattice.potts(3, 2)],
    ids=repr,
)
def test_a_sweep_knows_its_level_and_the_count_of_moves_is_true(model):
    target = target_of(model, False, 1, "auto", make_rng(0))
    plan, graph = target.planner, target.planner.options["params"]
    uniform = make_rng(1).random(target.updates, np.float32)
    start = jax.tree.map(lambda x: x[0], plan.starts.positions)

    @jax.jit
    def swept(start):
        position = plan.sampler.move.update(uniform, start, 0.4, graph)
        return position, plan.options["observe"](position, graph)

    position, counts = swept(start)
    spins = np.concatenate(position.spins).astype(int)[np.argsort(target.sites)]
    spins = (spins > 0).astype(int) if model.is_potts and model.states == 2 else spins
    assert model.energy(spins) == model.lowest + model.spacing * position.region
    values = range(model.states) if model.is_potts else (1, -1)
    changed = [
        np.where(site, value, spins) for site in np.eye(model.sites, dtype=bool) for value in values
    ]
    rises = (model.energy(changed) - model.energy(spins)) // model.spacing
    reach = len(counts) // 2
    assert counts.tolist() == [np.sum(rises == k) for k in range(-reach, reach + 1) if k]


@pytest.mark.parametrize("seed", range(40))
def test_what_a_model_knows_of_its_levels_is_true(seed):
    model = random_graph(seed, sites=7, bonds=3 + seed % 8, strongest=1 + seed % 3)
    energy, log_g = enumerated(model)
    levels, rest = np.divmod(energy - model.lowest, model.spacing)
    assert not rest.any() and levels[0] >= 0 and levels[-1] < model.num_levels
    if model.is_symmetric:
        np.testing.assert_array_equal(levels, model.num_levels - 1 - levels[::-1])
        np.testing.assert_allclose(log_g, log_g[::-1])
    satisfiable = energy[0] == -np.abs(model.couplings).sum()
    assert model.log_ground_count == (pytest.approx(log_g[0]) if satisfiable else None)


def test_repeated_pairs_add_up():
    model = lattice.from_bonds([(0, 1), (1, 0), (1, 3), (3, 1)], [2, 1.0, 5, -5])
    assert model.sites == 4 and model.energy([1, -1, 1, 1]) == 3


def faults(potts, **changes):
    census = planning.Census.of(
        potts.result, planning.Neighbours(abs, (-4, -3, -2, -1, 1, 2, 3, 4))
    )
    census = census._replace(**{name: fn(getattr(census, name)) for name, fn in changes.items()})
    return {x.code for x in counting.failures(POTTS, census, counting.counts_of(POTTS, census, 1))}


def test_each_check_catches_its_fault(potts):
    assert faults(potts) == set()
    too_many_down = np.array([1.05] * 4 + [1] * 5)
    assert "ground_state_count" in faults(potts, counts=lambda x: x * too_many_down)
    assert faults(potts, theta=lambda x: x + 0.03 * np.arange(len(x))) == {"estimates_disagree"}
    lost = np.arange(POTTS.num_levels) != 6
    unvisited = faults(potts, visits=lambda x: x * lost, counts=lambda x: x * lost[:, None])
    assert unvisited == {"levels_not_reached"}


def test_a_stuck_chain_is_reported_and_does_not_spoil_the_rest(potts):
    def trapped(counts):  # it is in one level ten times as long as all others, and sees no way down
        counts = counts.copy()
        counts[0, 8, 4:] = 10 * counts[:, 8, 4:].sum(0)
        counts[0, 8, :4] = 0
        return counts

    assert faults(potts, counts=trapped) == {"stuck_chains"}


def test_two_peaks_give_their_temperature_and_latent_heat(potts):
    energy = np.arange(-400, 1)
    peaks = [
        -((energy - mean) ** 2) / (2 * sd**2) - np.log(sd) for mean, sd in [(-300, 15), (-120, 25)]
    ]
    log_g = np.logaddexp(*peaks) + energy / 0.7
    shifts = np.array([[-1e-4], [1e-4]]) * energy
    answer = replace(potts, sites=200, energy=energy, log_g=log_g, _left_out=log_g + shifts)
    found = answer.transition()
    assert found.temperature == pytest.approx(0.7, abs=1e-5)
    assert found.temperature_stderr == pytest.approx(0.49e-4, rel=0.01)
    assert found.latent_heat == pytest.approx(0.9, abs=1e-3)
    assert "latent heat of 0.90" in answer.summary()
    assert (
        replace(answer, _left_out=log_g + 5 * np.array([[-1], [1]]) * np.sin(energy)).transition()
        is None
    )


def test_a_partition_of_ones_own_gets_the_same_planning():
    coins = 60

    def toss(uniform, heads, slope):
        return (uniform < jax.nn.sigmoid(-slope)).astype(float)

    def count(heads):
        return jnp.stack([heads.sum(), coins - heads.sum()])

    plan = planning.Flattening(
        lambda heads: 0.0,
        jssamc.by_index(lambda heads: heads.sum().astype(int), coins + 1),
        planning.tilted(toss, uniforms=coins),
        jnp.arange(coins) % 2.0,
        neighbours=planning.Neighbours(count, (-1, 1)),
    )
    plan.explore(KEY, max_steps=1e5)
    result = jssamc.run_chains(KEY, plan.sampler, plan.starts, num_steps=2e4, **plan.options)
    truth = np.log([math.comb(coins, k) / 2**coins for k in range(coins + 1)])
    census = plan.census(result)
    assert result.converged and plan.num_steps < 2e4 and result.acceptance.mean() > 0.8
    np.testing.assert_allclose(census.log_masses()[0], truth, atol=1e-4)  # these counts never vary
    by_visits = census.log_masses(by_visits=True)
    assert np.all(np.abs(by_visits[0] - truth) < 6 * census.stderr(by_visits[1:]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lattice.potts(65, 3), "size must be a whole number from 2 to 64"),
        (lambda: lattice.potts(4, 1), "states must be"),
        (lambda: lattice.from_bonds([], []), "pairs must be a table"),
        (lambda: lattice.from_bonds([[0, 1, 2]], 1), "row of two sites"),
        (lambda: lattice.from_bonds([[0, 1]], [1, 1]), "each of the 1 pairs, but has 2"),
        (lambda: lattice.from_bonds([[0, -1]], 1), r"pairs\[0\] is"),
        (lambda: lattice.from_bonds([[0, 10**9]], 1), "from 0 to 8,191"),
        (lambda: lattice.from_bonds([[0, 1], [2, 2]], 1), "joins site 2 to itself"),
        (lambda: lattice.from_bonds([[0, 1]], [0.5]), r"couplings\[0\] is 0.5. Scale"),
        (lambda: lattice.from_bonds([[0, 1]], [np.nan]), "finite"),
        (lambda: lattice.from_bonds([[0, 1]], 0), "every coupling is 0"),
        (lambda: lattice.from_bonds([[0, 1], [1, 2]], [1, 10**5]), "energy levels"),
        (lambda: lattice.from_bonds([[0, i] for i in range(1, 600)], 1), "smaller graph"),
        (lambda: lattice.density_of_states(KEY, 8), "lattice.potts or lattice.from_bonds"),
        (lambda: lattice.density_of_states(KEY, POTTS, tolerance=0), "tolerance"),
        (lambda: lattice.density_of_states(KEY, POTTS, max_evaluations=10), "at least"),
        (lambda: lattice.density_of_states(KEY, POTTS, magnetisation=True), "two states"),
        (
            lambda: lattice.density_of_states(
                KEY, lattice.from_bonds(square_pairs(16), 1), magnetisation=True
            ),
            "up to 144 sites",
        ),
        (lambda: POTTS.energy([0, 1]), "the 9 sites"),
        (lambda: planning.Neighbours(abs, (1, 2)), "the negative of each"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
