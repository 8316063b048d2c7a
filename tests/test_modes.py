import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_close, fires, make_rng
from jax.scipy.stats import norm

import jssamc
from jssamc import planning
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.normal import Normal
from jssamc.mixtures.proposal import as_proposal
from jssamc.moves.base import Context
from jssamc.moves.jumps import Jumps
from jssamc.moves.noise import Noise
from jssamc.planning import automatic, density, prior, search
from jssamc.problems import evidence
from jssamc.target import Counter

SIZE = 20
STARTS = make_rng(0).normal(0, 5, size=(1000, SIZE))
LONG = np.resize([0, 1, 0], SIZE) / 7**0.5


def two_modes(x, centre):
    """0.7 is narrow, and in the basin of few starts; 0.3 is wide, and 4 times as long one way."""
    narrow = norm.logpdf(x, centre, 0.5).sum()
    wide = norm.logpdf(x + 2 - 0.75 * jnp.sum((x + 2) * LONG) * LONG).sum() - jnp.log(4)
    return jnp.logaddexp(jnp.log(0.7) + narrow, jnp.log(0.3) + wide)


CENTRE = np.resize([3.0, -2.0, 1.0], SIZE)


@pytest.fixture(scope="module")
def modes():
    return planning.find_modes(KEY, two_modes, STARTS, params=CENTRE)


def test_every_pilot_finds_a_narrow_mode_with_a_small_basin(modes):
    assert modes.shares == pytest.approx([0.7, 0.3], abs=0.02) and not modes.warnings
    assert modes.positions[0] == pytest.approx(CENTRE, abs=0.02)
    assert list(modes.found_by) == [4, 4] and "found by 4 of 4 pilots" in modes.summary()
    assert list(modes.nearest([CENTRE + 0.3, np.full(SIZE, -3.0)])) == [0, 1]


def test_a_mode_that_only_some_pilots_find_fails_the_search_unless_it_is_known(monkeypatch):
    right = search.Search.screen

    def starts(self, pilot, depth):  # only the first is lucky
        found = right(self, pilot, depth)
        return np.vstack([CENTRE, found[1:]]) if pilot == 0 else -2 + 0.1 * found

    monkeypatch.setattr(search.Search, "screen", starts)
    options = {"params": CENTRE, "max_evaluations": 1e5}
    found = planning.find_modes(KEY, two_modes, STARTS, **options)
    assert [x.code for x in found.warnings] == ["mode_missed_by_pilots"]
    assert "only 1 of 4 pilots" in found.warnings[0] and found.num_evaluations < 1.1e5
    assert not planning.find_modes(KEY, two_modes, STARTS, known=[CENTRE + 0.2], **options).warnings


@pytest.mark.slow
@pytest.mark.long
def test_jumps_weigh_the_modes_and_chains_without_them_are_caught(modes):
    def run(share):
        move = jssamc.mix([modes.move(), jssamc.random_walk(0.3)], [share, 1])
        sampler = jssamc.mcmc(two_modes, jssamc.by_energy([25.0]), move)
        starts = jssamc.per_chain(np.resize(modes.positions, (16, SIZE)))
        return jssamc.run_chains(KEY, sampler, starts, num_steps=10_000, params=CENTRE)

    result = run(1.0)
    weighed, stuck = modes.weights(result), modes.weights(run(1e-9))
    assert weighed.converged and abs(weighed.weights[0] - 0.7) < 4.5 * weighed.stderr[0] < 0.03
    assert not stuck.converged and stuck.warnings[0].code == "mode_missed_by_chains"

    disputed = dataclasses.replace(modes, _doubtful=np.array([True, False]))
    judged = automatic.judged(dataclasses.replace(result, plan=planning.Plan(0, 0, 0, 0, disputed)))
    assert fires(judged, "mode_missed_by_pilots").warnings[0].code == "mode_missed_by_pilots"


@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.parametrize("bias", [1.0, 0.9])
def test_a_guided_step_keeps_a_target_that_its_guide_fits_badly(rank, bias):
    rng, count = make_rng(0), 100_000
    fits = [Normal.from_factor(rng.normal(size=3), rng.normal(size=(3, 3))) for _ in range(2)]
    move = Jumps(as_proposal(Mixture.of_normals(fits, np.zeros(2)), 3, rank), (0.3, 0.3, 0.3))
    x, context = rng.normal(size=(count, 3)), Context((), 0, None, None, None)
    noise = Noise(rng.normal(size=x.shape), rng.uniform(size=(count, 5)), np.zeros((count, 0)))

    def propose(noise, x):
        return dataclasses.astuple(move.propose(noise, x, context))[:2]

    y, log_ratio = map(np.asarray, jax.jit(jax.vmap(propose))(noise, x))
    chance = np.exp(np.minimum(bias * log_ratio + np.sum(x**2 - y**2, 1) / 2, 0))
    changes = chance[:, None] * np.hstack([y - x, y**2 - x**2])
    z = changes.mean(0) / changes.std(0) * count**0.5
    assert (np.abs(z).max() < 4) == (bias == 1)


def test_only_walls_that_always_stand_round_a_uniform_prior_are_removed():
    def log_prior(x):  # uniform on [-1, 3]; uniform below the next; sloping; unbounded
        inside = (x[0] >= -1) & (x[0] <= 3) & (x[1] > -2) & (x[1] < x[2]) & (abs(x[2]) < 1)
        return jnp.where(inside, x[2] - x[3] ** 2, -jnp.inf)

    flat, start = density.flat_model(log_prior, jnp.sum, np.array([3.0, -1.5, 0.0, 0.0]))
    target = density.FlatTarget(flat, density.Data(None), Counter())
    box = prior.walls(target, start)
    assert list(box.walled) == [True, True, False, False]
    assert (box.lower[0], box.upper[0]) == (-1, 3) and target.counter.total == 0
    elsewhere = np.array([[0.0, -1.0, 0.5, 1.0]])
    assert list(prior.walls_hold(target, box, elsewhere)) == [True, False, True, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 1.0}, "stacked on a first axis"),
        ({"known": np.zeros(SIZE)}, "stacked on a first axis"),
        ({"starts": np.zeros((4, 501))}, "1 to 500"),
        ({"num_pilots": 0}, "num_pilots"),
        ({"params": np.full(SIZE, np.nan)}, "NaN at every start"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        planning.find_modes(KEY, two_modes, **{"starts": STARTS, "params": CENTRE} | options)


@pytest.mark.long
def test_the_true_period_is_found_among_its_aliases():
    posteriors = pytest.importorskip("experiments.real_targets.posteriors")  # it needs NumPyro
    transform, log_likelihood, exact = posteriors.alias(signal=14)
    found = evidence.from_transform(KEY, transform, log_likelihood, 3)
    assert found.converged and found.search.num_descents > 2000
    assert_close(found.log_z, found.stderr, exact, 0.01, 16)
