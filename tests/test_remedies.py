"""A warning names only options that its call takes, and doing what it says works."""

import inspect
import re

import jax.numpy as jnp
import numpy as np
import pytest
from exact import BUMPY, KEY, STATES, TABLE, fires, table

import jssamc
from jssamc.estimates.checks import FAULTS, NOTES, SIGNS, cautions
from jssamc.problems import changepoint, evidence, lattice, permutation, rare_event
from jssamc.problems import variable_selection as selection
from jssamc.runtime.solve import Options

pytestmark = pytest.mark.slow

CHECKS = FAULTS | SIGNS | NOTES
# No ready-made problem builds what these are about.
OWN_PARTS = {"bad_settings", "bad_starts", "local_mismatch", "coarse_edges", "end_mass"}


def options_named(**caller):
    """In each check's remedy, by its code."""
    texts = {code: cautions({code: np.nan}, **caller)[0] for code in CHECKS}
    remedies = {
        code: text.removeprefix(CHECKS[code].finding.format(np.nan)) for code, text in texts.items()
    }
    pattern = r"\b(?:num_\w+|max_\w+|t0|backend|move|adaptive|regions|edges|[Pp]artition)\b"
    return {code: set(re.findall(pattern, text)) for code, text in remedies.items()}


@pytest.mark.parametrize(
    "call",
    [
        evidence.fit,
        rare_event.probability,
        permutation.p_value,
        lattice.density_of_states,
        selection.fit,
        changepoint.fit,
    ],
    ids=lambda call: call.__module__,
)
def test_a_problem_is_told_only_of_its_own_options(call):
    own = {*inspect.signature(call).parameters, *Options.__annotations__}
    named = options_named(length="num_steps" if "num_steps" in own else "max_evaluations")
    assert not {x: names - own for x, names in named.items() if names - own and x not in OWN_PARTS}


def test_only_the_papers_samplers_are_told_of_t0():
    assert "t0" not in set().union(*options_named().values())
    assert "t0" in options_named(has_gain=True)["uneven_visits"]


def result_of(sampler=jssamc.adaptive, masses=BUMPY, start=0, t0=None, **options):
    built = sampler(*TABLE, **({} if t0 is None else {"t0": t0}))
    options = {"num_chains": 8, "num_steps": 100_000, "params": table(masses)} | options
    return jssamc.run_chains(KEY, built, start, **options)


DEEP = np.where(np.arange(STATES) >= 22, -1e3, BUMPY)
SLOPE = np.where(np.arange(STATES) < 20, 3.0 * np.arange(STATES), 60)
RIDGES = np.where(np.isin(np.arange(STATES), [10, 11, 22, 23]), -30, BUMPY)
APART = jssamc.per_chain(jnp.array([0, 12] * 4))
LONG = {"num_steps": 400_000}


@pytest.mark.parametrize(
    ("code", "words", "failing", "remedy"),
    [
        ("warmup_unfinished", "Raise num_steps", {"num_steps": 100}, LONG),
        ("mass_without_draws", "Raise num_draws", {"num_draws": 1}, {"num_draws": None}),
        ("single_chain", "num_chains 4 or more", {"num_chains": 1}, {"num_chains": 8}),
        ("missing_samples", "Raise num_steps", {"sampler": jssamc.mcmc, "num_steps": 3000}, LONG),
        ("never_entered", "t0", {"sampler": jssamc.samc, "masses": DEEP, "t0": 100}, {"t0": 1e4}),
        ("uneven_visits", "t0", {"sampler": jssamc.samc, "masses": SLOPE, "t0": 1}, {"t0": 1000}),
        (
            "partly_found",
            "Raise num_steps",
            {"masses": RIDGES, "start": APART, "num_steps": 40},
            LONG,
        ),
        (
            "lingering_start",
            "Start nearer the bulk",
            {"sampler": jssamc.mcmc, "masses": SLOPE, "start": 1, "num_steps": 20_000},
            {"start": 21},
        ),
    ],
)
def test_following_a_remedy_clears_its_check(code, words, failing, remedy):
    check, diagnostics = CHECKS[code], fires(result_of(**failing), code).diagnostics
    assert words in cautions({code: diagnostics[code]}, has_gain="t0" in failing)[0]
    assert result_of(**failing | remedy).diagnostics[code] <= check.limit
