"""The model and its exact solver, against enumeration and independent formulas."""

import math
from dataclasses import dataclass
from itertools import combinations, pairwise

import jax
import numpy as np
import pandas as pd
import pytest
from exact import make_rng
from scipy import special, stats

from jssamc.problems import changepoint
from jssamc.problems.changepoint import density
from jssamc.problems.changepoint.posterior import Posterior

RNG = make_rng(0)
STEP = np.append(RNG.normal(0, 1, 40), RNG.normal(4, 1, 30))


def flat(z, alpha=0.05, beta=0.05):
    shape = (len(z) - 1) / 2 + alpha
    prior = alpha * math.log(beta) - math.lgamma(alpha) + math.log(2 * math.pi / len(z)) / 2
    return prior + math.lgamma(shape) - shape * math.log(beta + len(z) * z.var() / 2)


def student(z):
    shape = 0.7 / 2.0 * (np.eye(len(z)) + 1 / 0.3)
    return stats.multivariate_t(np.full(len(z), 0.5), shape, df=4.0).logpdf(z)


def negative_binomial(z):
    seen = np.append(0, np.cumsum(z)[:-1])
    rate = 0.5 + np.arange(len(z))
    return stats.nbinom.logpmf(z, 2.0 + seen, rate / (rate + 1)).sum()


@dataclass(frozen=True)
class Bernoulli(changepoint.Score):
    def statistics(self, series):
        return (series,)

    def log_marginal(self, sums, length, xp):
        return xp.gammaln(sums[0] + 1) + xp.gammaln(length - sums[0] + 1) - xp.gammaln(length + 2)


def beta_binomial(z):
    return special.betaln(z.sum() + 1, len(z) - z.sum() + 1)


NIG = changepoint.NormalInverseGamma(alpha=2.0, beta=0.7, mean=0.5, weight=0.3)
CASES = {
    "ties": ([0, 0, 4, 5], flat, {}),
    "one-point segments": ([0, 0.1, 1.2, 1.0], flat, {}),
    "two points": ([1, 2], flat, {}),
    "noise": (RNG.normal(size=9), flat, {}),
    "limits": (RNG.normal(size=9), flat, {"kmin": 2, "kmax": 4, "rate": 3.0}),
    "minimum length": (STEP[35:45], flat, {"min_length": 3}),
    "nig": (STEP[37:44], student, {"score": NIG}),
    "poisson": (
        [0, 1, 0, 9, 12, 7, 2],
        negative_binomial,
        {"score": changepoint.Poisson(alpha=2.0, beta=0.5)},
    ),
    "own score": ([0, 0, 1, 0, 1, 1, 1], beta_binomial, {"score": Bernoulli()}),
}


@pytest.mark.parametrize("case", CASES)
def test_recursion_equals_enumeration(case):
    series, segment, options = CASES[case]
    z, n = np.asarray(series, float), len(series)
    log_p = {}
    for k in range(options.get("kmin", 0), options.get("kmax", n - 1) + 1):
        for changes in combinations(range(1, n), k):
            parts = [z[a:b] for a, b in pairwise((0, *changes, n))]
            if min(map(len, parts)) >= options.get("min_length", 1):
                prior = math.lgamma(n - k) + k * math.log(options.get("rate", 1))
                log_p[changes] = prior + sum(map(segment, parts))
    p = dict(zip(log_p, special.softmax(list(log_p.values())), strict=True))
    fit = changepoint.exact(series, raw=True, **options)
    wanted = [sum(p[c] for c in p if len(c) == k) for k in fit.k]
    np.testing.assert_allclose(fit.probs, wanted, rtol=1e-7)
    wanted = [sum(p[c] for c in p if row in c) for row in range(n)]
    np.testing.assert_allclose(fit.position_probs, wanted, rtol=1e-7, atol=1e-12)
    assert tuple(fit.map) == max(p, key=p.get)
    if segment is flat:
        assert fit.map_log_posterior == pytest.approx(max(log_p.values()))


@pytest.mark.parametrize(
    "form",
    [
        lambda z: z * 1e-3,
        lambda z: z * 1e3,
        lambda z: z * 1e300,
        lambda z: z + 1e9,
        lambda z: z.tolist(),
        lambda z: z.astype(int),
        lambda z: z[:, None],
        lambda z: pd.Series(z, index=np.arange(len(z))[::-1]),
    ],
)
def test_units_and_containers_change_nothing(form):
    series = np.round(10 * STEP)
    wanted, got = changepoint.exact(series), changepoint.exact(form(series))
    np.testing.assert_allclose(got.probs, wanted.probs, atol=1e-7)
    assert got.map.tolist() == wanted.map.tolist() == [40]


def test_raw_scale_trades_against_beta_and_lambda():
    wanted = changepoint.exact(STEP, raw=True)
    score = changepoint.Gaussian(beta=0.05 * 9)
    got = changepoint.exact(3 * STEP + 1e6, raw=True, score=score, rate=1 / 3)
    np.testing.assert_allclose(got.probs, wanted.probs, atol=1e-8)


def test_dropped_rows_keep_their_numbers():
    fit = changepoint.exact(np.insert(STEP, [3, 3, 40], np.nan), drop_missing=True)
    assert fit.map.tolist() == [43]
    assert fit.position_probs.argmax() == 43
    assert fit.segments[1] == pytest.approx((43, 73, STEP[40:].mean(), STEP[40:].std(ddof=1)))


def test_interval_holds_95_percent_of_a_lone_change():
    series = make_rng(1).normal(np.repeat([0, 1], 75))
    fit = changepoint.exact(series, kmin=1, kmax=1)
    _, low, high, _ = fit.intervals[0]
    assert fit.position_probs[low : high + 1].sum() > 0.94
    assert fit.position_probs[low + 1 : high].sum() < 0.96


def test_warnings():
    def warnings(series, **options):
        return " ".join(changepoint.exact(series, **options).warnings)

    assert warnings(STEP) == ""
    assert "k = 0 by rule" in warnings([3.3] * 5)
    assert "one-point segments, at row 20" in warnings(np.insert(STEP, 20, 30.0))
    assert "every point is its own segment" in warnings(STEP[:10])
    assert "every point" not in warnings(STEP[:10], score=changepoint.NormalInverseGamma())
    assert "Lower kmin" in warnings(STEP, kmin=3)
    assert "Raise kmax" in warnings(STEP, kmax=1)
    assert "Rounding" in warnings(np.insert(STEP, 20, 1e10), raw=True)


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        ([], {}, "no values"),
        ([1.0], {}, "only one value"),
        ([1, np.nan, 2], {}, "row 1.*drop_missing"),
        ([1, 2, np.inf], {}, "inf at row 2"),
        (np.ones((3, 2)), {}, r"shape \(3, 2\)"),
        (["a", "b"], {}, "sequence of numbers"),
        (STEP, {"kmin": 3, "kmax": 2}, "kmin = 3 is greater than kmax = 2"),
        (STEP, {"kmin": 70}, "at most 69 changes"),
        (STEP, {"kmin": 1.5}, "kmin must be a whole number"),
        (STEP, {"min_length": 71}, "only 70 points"),
        (STEP, {"rate": 0}, "rate must be a positive"),
        (STEP, {"score": changepoint.Poisson()}, "needs counts"),
        (STEP, {"score": changepoint.Poisson}, "instance of changepoint.Score"),
        (np.arange(100_000), {}, "Sample instead"),
        (np.zeros(changepoint.MAX_POINTS + 1), {}, "limit is 2,000,000"),
    ],
)
def test_bad_input(series, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        changepoint.exact(series, **options)


def hard_series(name):
    noise = make_rng(2).normal(size=1_000_000)
    if name == "long":
        return noise * np.repeat([1, 3], 500_000), {}
    if name == "far levels":
        return 1e9 + noise[:2000] + np.repeat([0, 3000], 1000), {"raw": True}
    if name == "constant stretch":
        return np.concatenate([noise[:5000], np.full(20_000, 2.5), noise[:5000]]), {}
    return np.round(5000 + 70 * noise[:50_000]), {"score": changepoint.Poisson()}


@pytest.mark.parametrize("name", ["long", "far levels", "constant stretch", "large counts"])
def test_compiled_scores_are_right_where_float32_is_not(name):
    series, options = hard_series(name)
    posterior = Posterior(series, **options)
    assert posterior.rounding_error(pairs=False) > 0.05
    params = density.make_params(posterior, 0, 1, 3, np.ones((3, posterior.n)), 0)
    a, c, b = np.sort(make_rng(3).choice(posterior.n, (3, 300), replace=False), axis=0)

    gain = jax.jit(jax.vmap(density.gain, (None, 0, 0)))
    wanted = posterior.segments(a, c) + posterior.segments(c, b) - posterior.segments(a, b)
    np.testing.assert_allclose(gain(params, (a, b), (a, c, b)), wanted, atol=5e-3, rtol=1e-6)


def test_labels_stay_text():
    fit = changepoint.exact(STEP)
    labels = [f"$\\bad{{{row}$\x1b[2J" for row in range(len(STEP))]
    assert "\x1b" not in fit.summary(labels)
    assert r"$\bad{40$\x1b[2J" in fit.summary(labels)
    figure = fit.plot(labels)
    figure.draw_without_rendering()  # a formula with \bad would raise here
    assert any("bad" in tick.get_text() for axes in figure.axes for tick in axes.get_xticklabels())
