import dataclasses
import itertools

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
from jssamc.planning import automatic, catalogue, density, prior, starts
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
    right, pilots = starts.Starts.surprising, itertools.cycle(range(4))

    def surprising(self, own, depth):  # only the first pilot is lucky
        found = right(self, own, depth)
        return np.vstack([CENTRE, found[1:]]) if next(pilots) == 0 else -2 + 0.1 * found

    monkeypatch.setattr(starts.Starts, "surprising", surprising)
    monkeypatch.setattr(starts.Starts, "plain", lambda self, count: np.full((count, SIZE), -2.0))
    options = {"params": CENTRE, "max_evaluations": 1e5}
    found = planning.find_modes(KEY, two_modes, STARTS, **options)
    assert [x.code for x in found.warnings] == ["mode_missed_by_pilots"]
    assert "only 1 of 4 pilots" in found.warnings[0] and found.num_evaluations < 1.1e5
    assert not planning.find_modes(KEY, two_modes, STARTS, known=[CENTRE + 0.2], **options).warnings


def corners(x):
    """A mode at each corner of a cube. In each coordinate, 0.6 of the mass is on the upper side."""
    return jnp.logaddexp(jnp.log(1.5) + norm.logpdf(x, 2, 0.3), norm.logpdf(x, -2, 0.3)).sum()


def corner_modes(**options):
    return planning.find_modes(KEY, corners, STARTS[:, :8] / 2, **options)


def test_the_search_goes_on_until_it_holds_hundreds_of_modes():
    found = corner_modes()
    upper = found.positions > 0
    exact = np.where(upper, 0.6, 0.4).prod(1)
    assert len(np.unique(upper, axis=0)) == len(found) > 240 and exact.sum() > 0.99
    assert found.shares == pytest.approx(exact, rel=0.1) and not found.warnings
    assert len(found.summary().splitlines()) < 40


def test_light_modes_that_are_rarely_seen_fail_a_search_that_had_to_stop():
    found = corner_modes(max_evaluations=4e5)
    assert [x.code for x in found.warnings] == ["mode_missed_by_pilots"]
    assert (found._doubtful & (found.shares < 0.005)).sum() > 20 and found.num_evaluations < 4.4e5


def test_more_modes_than_there_is_room_for_fail_the_search(monkeypatch):
    monkeypatch.setattr(catalogue, "_MOST_HELD", 40)
    found = corner_modes()
    assert len(found) == 40 and "room for only 40" in found.warnings[0]


def test_modes_that_wait_for_a_fit_fail_the_search_though_every_pilot_found_the_others():
    target = density.FlatTarget(
        density.flat_model(None, corners, np.zeros(8))[0], density.Data(None), Counter()
    )
    found = catalogue.Catalogue(target, make_rng(0), np.full(8, 2.5), 4)
    tops = np.array(list(itertools.product([2.0, -2.0], repeat=8)))
    tops = tops[(tops > 0).sum(1) == 4]  # 70 of one height
    found.record(tops, target.logpdf(tops), [set(range(4))] * len(tops), 5, lambda: True)
    assert not found.doubtful(found.log_total)
    assert len(found.with_unfitted_peers(found.log_total)) == 5
    found.record(tops[:0], np.zeros(0), [], 0, lambda: True)  # now it knows what height matters
    assert len(found.modes) == 70 and not found.with_unfitted_peers(found.log_total)


def test_a_basin_of_the_stated_size_is_found_where_screening_sees_nothing():
    def trench(x):  # beyond x[0] = 11, in 1.4% of the starts, it leads to a mode that is far out
        far = jnp.where(x[0] > 11, -jnp.sum((x - 200 * (np.arange(SIZE) == 0)) ** 2) / 2, -jnp.inf)
        return jnp.where(x[0] > 11, far, -x @ x / 2)

    found = planning.find_modes(KEY, trench, STARTS)
    assert np.mean(STARTS[:, 0] > 11) > found.smallest_basin > 1e-4
    assert (1 - found.smallest_basin) ** found.num_plain_descents == pytest.approx(0.05)
    assert found.shares == pytest.approx([0.5, 0.5], abs=0.02) and not found.warnings


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_swap_of_components_leads_from_a_mode_to_its_relabellings(order):
    parts = make_rng(0).normal(0, 3, (3, 4))
    tops = np.array([np.r_[1, np.ravel(x, order)] for x in itertools.permutations(parts)])

    def logdensity(x):
        return jax.nn.logsumexp(-50 * jnp.sum((x - tops) ** 2, 1))

    model = density.flat_model(None, logdensity, tops[0])[0]
    target = density.FlatTarget(model, density.Data(None), Counter())
    own = [catalogue.Mode(tops[0], 0.0, Normal(tops[0], np.eye(13) / 10), 0.0, {0})]
    found = starts.Starts(target, make_rng(0), STARTS[:, :13]).relabelled(own, 40, 256)
    assert set(np.nonzero((found[:, None] == tops).all(2))[1]) == {1, 2, 5}  # one swap away


NIGHTS = make_rng(0).choice(600, 30, replace=False) - 300 + make_rng(1).normal(0, 0.05, 30)
WAVE = 3 * np.sin(2 * np.pi * 1.01 * NIGHTS) + make_rng(2).normal(size=30)


def periodic(x):
    """The log frequency and two amplitudes. The alias at 0.01 has 100 times the basin of 1.01."""
    angles = 2 * np.pi * jnp.exp(x[0]) * NIGHTS
    misses = WAVE - x[1] * jnp.sin(angles) - x[2] * jnp.cos(angles)
    return -(misses @ misses + ((x[0] + 3) / 2) ** 2 + x[1:] @ x[1:] / 9) / 2


def test_on_a_rugged_density_an_alias_that_every_pilot_found_is_not_enough():
    spread = [-3, 0, 0] + make_rng(0).normal(size=(1000, 3)) * [2, 3, 3]
    hurried = planning.find_modes(KEY, periodic, spread, known=[[-4.6, 3, 0]], max_evaluations=1e5)
    assert hurried.warnings and hurried._doubtful_unlisted
    found = planning.find_modes(KEY, periodic, spread)
    assert not found.warnings and np.abs(np.exp(found.positions[:, 0]) - 1.01).min() < 1e-3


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


@pytest.mark.long
def test_the_evidence_of_a_mixture_with_120_labellings():
    posteriors = pytest.importorskip("experiments.real_targets.posteriors")
    *model, exact = posteriors.labellings(5)
    found = evidence.fit(KEY, *model, np.zeros(5))
    assert found.converged and len(found.modes.weights) == 120
    assert_close(found.log_z, found.stderr, exact, 0.01, 16)


@pytest.mark.long
def test_the_weights_of_three_modes_that_no_one_basis_suits():
    target = pytest.importorskip("experiments.modes").three_modes(60)[0]
    found = evidence.fit(KEY, target.log_prior(), target.log_likelihood, target.start())
    assert found.converged
    assert_close(found.log_z, found.stderr, target.log_z, 0.01, 16)
    assert found.modes.weights == pytest.approx([0.5, 0.3, 0.2], abs=0.02)
