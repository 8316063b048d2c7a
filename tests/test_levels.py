"""The parts of sequential Monte Carlo that need no particles to move."""

import numpy as np
import pytest
from exact import make_rng
from scipy import stats

from jssamc.planning.levels import Survival, padded
from jssamc.planning.particles import Intermediate
from jssamc.planning.paths import TARGET_ESS, next_rise
from jssamc.planning.smc import Stage, resample

SHARES = (np.arange(3000) + 0.5) / 3000


def survival(law, depth=20):
    """From stages whose particles are the law's own quantiles, each a third of the last."""
    stages, floor, tail = [], -np.inf, 1.0
    while tail > np.exp(-depth):
        values = np.maximum(law.isf(SHARES * tail), floor)
        stages.append(Stage(Intermediate(floor=floor), np.log(tail), None, values, None))
        floor = np.sort(values[values > values.min()])[-1000:][0]
        tail *= np.mean(values >= floor)
    return Survival.of(stages)


def log_odds(levels):
    return stats.norm.logcdf(levels) - stats.norm.logsf(levels)


def test_edges_are_even_in_log_odds_up_to_the_threshold():
    edges = survival(stats.norm).up_to(5.0, 1.0).between(-2).spaced(12)
    assert edges.levels[-1] == 5
    assert log_odds(edges.levels) == pytest.approx(np.linspace(-2, log_odds(5), 12), abs=0.01)
    masses = -np.diff([1, *stats.norm.sf(edges.levels), 0])
    assert edges.log_masses() == pytest.approx(np.log(masses), abs=0.01)


def test_a_lower_tail_is_as_exact_as_an_upper_one():
    half = survival(stats.norm, depth=60)
    levels = half.with_lower_tail(half).between(-55, 55).spaced(23).levels
    assert log_odds(levels) == pytest.approx(np.linspace(-55, 55, 23), abs=0.01)


def test_no_region_of_a_discrete_statistic_is_empty():
    edges = survival(stats.poisson(3), depth=12).between(0).spaced(50)
    assert list(edges.levels) == list(range(4, int(edges.levels[-1]) + 1))
    assert edges.log_masses()[1:9] == pytest.approx(stats.poisson(3).logpmf(range(4, 12)), abs=0.02)


def test_a_threshold_out_of_reach_gets_the_guess_and_one_below_all_holds_everything():
    curve = Survival(np.array([1.0, 2.0]), np.log([1, 0.25]))
    assert np.exp(curve.up_to(9.0, np.log(5)).log_tails) == pytest.approx([1, 0.25, 0.05])
    certain = curve.up_to(0.5, 1.0).between(0).spaced(7)
    assert list(certain.levels) == [0.5] and certain.log_masses()[1] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("kind", [np.int32, np.float32])
def test_padding_keeps_the_edges_in_order_and_the_tables_in_line(kind):
    edges, table = padded(np.array([-5, 2], kind), np.array([7.0, 8.0, 9.0]))
    assert edges.dtype == kind and np.all(np.diff(edges) > 0) and list(edges[-2:]) == [-5, 2]
    assert len(table) == len(edges) + 1 == 32 and list(table[-4:]) == [7, 7, 8, 9]


def test_systematic_resampling_is_within_one_of_the_expected_counts():
    weights = make_rng(0).exponential(size=50) * (np.arange(50) % 7 > 0)
    with np.errstate(divide="ignore"):
        counts = np.bincount(resample(make_rng(1), np.log(weights) + 1e4, 400), minlength=50)
    assert np.all(np.abs(counts - 400 * weights / weights.sum()) < 1)


@pytest.mark.parametrize("scale", [10, 1e12])
def test_tempering_keeps_its_effective_sample_size(scale):
    logs = scale * stats.norm.ppf(SHARES)
    weights = np.exp(next_rise(logs, 1.0) * logs)
    assert weights.sum() ** 2 / np.sum(weights**2) == pytest.approx(TARGET_ESS * 3000, rel=0.01)
