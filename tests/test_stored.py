"""Checkpoints and results of every sampler, as each release wrote them, open and go on."""

import shutil

import jax
import numpy as np
import pytest
from exact import assert_matches

import jssamc
from jssamc.runtime.archive import VERSION
from tests.data.long_run import HERE, same_bits
from tests.data.stored_runs import ANSWERS, RUNS, call, stored_key

pytestmark = pytest.mark.skipif(jax.config.jax_enable_x64, reason="the files are float32")
STORED = [path.with_suffix("").with_suffix("") for path in sorted(HERE.glob("v*/*.result.npz"))]


def each_of(names):
    """Most take long to compile."""
    quick = ("mcmc", "samc", "ssamc")
    cases = [
        pytest.param(
            x, id=f"{x.parent.name}-{x.name}", marks=[pytest.mark.long] * (x.name not in quick)
        )
        for x in STORED
        if x.name in names
    ]
    return pytest.mark.parametrize("stem", cases)


@pytest.mark.parametrize("stem", STORED, ids=lambda x: f"{x.parent.name}-{x.name}")
def test_every_stored_file_opens(stem):
    stored = jssamc.load(f"{stem}.result.npz")
    steps = getattr(stored, "result", stored).num_steps
    assert jssamc.load(f"{stem}.checkpoint.npz").num_steps == steps > 0


@each_of(ANSWERS)
def test_a_problems_stored_answer_is_right_and_its_checkpoint_gives_it_again(stem, tmp_path):
    (solve, field, exact), stored = ANSWERS[stem.name], jssamc.load(f"{stem}.result.npz")
    again = solve(stored_key(), checkpoint=shutil.copy(f"{stem}.checkpoint.npz", tmp_path))
    assert getattr(stored, field) == pytest.approx(exact, rel=0.3)
    # An older version may have made another estimate from the same counts.
    slack = 1e-4 if stem.parent.name == f"v{VERSION}" else 0.03
    assert getattr(again, field) == pytest.approx(getattr(stored, field), rel=slack)


@each_of(RUNS)
def test_a_stored_run_opens_whole_and_goes_on_to_the_exact_answer(stem, tmp_path):
    name, steps, exact = stem.name, RUNS[stem.name][2], RUNS[stem.name][4]
    stored = jssamc.load(f"{stem}.result.npz")
    assert f"{steps:,} steps" in stored.summary()
    path = shutil.copy(f"{stem}.checkpoint.npz", tmp_path / "run.npz")

    reopened = call(name, checkpoint=path)
    assert same_bits(
        *((r.visits, r.draws.position, r.trace, r.state.chains.tuning) for r in (reopened, stored))
    )
    np.testing.assert_allclose(reopened.chain_log_probs, stored.chain_log_probs, atol=1e-4)
    if stored.observed is not None:
        np.testing.assert_allclose(reopened.observed, stored.observed, rtol=1e-4)

    resumed = call(name, checkpoint=path, num_steps=steps + 160_000)
    went_on = call(name, position=stored, num_steps=160_000)
    assert resumed.num_steps == went_on.num_steps == steps + 160_000
    assert same_bits(resumed.chain_log_probs, went_on.chain_log_probs)
    if exact is None:  # it planned its own edges, and the energy is exponential
        exact = np.log(-np.diff(np.exp(-np.r_[0, stored.edges, np.inf])))
    assert_matches(resumed, np.exp(exact), 0.1)
