"""The kernel's weight update against a plain transcription of the paper's (6)-(11)."""

import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, make_rng

import jssamc

KAPPA, T0, BLOCKS = 5, 3.0, 230  # more than two rounds
EDGES = np.arange(1, 9) * 0.25
PI = np.arange(1.0, 10) / 45
# Jumps and standstills, so that the range in (9) is large, small and zero.
PATH = np.repeat(make_rng(0).uniform(0, 2.25, 400), np.arange(400) % 3 * 5 + 1)
PATH = PATH.astype(np.float32)


def forced(key, time):
    """Always accepted, so the chain's regions are known in advance."""
    return time + 1, jnp.inf


def by_the_paper(kernel):
    regions, theta, smoothed = len(PI), np.zeros(len(PI)), 0
    index, span = np.arange(regions), 2.0  # the edges' span and one more width
    for t in range(1, BLOCKS + 1):
        values = PATH[1 + (t - 1) * KAPPA : 1 + t * KAPPA]
        estimate = np.bincount(np.searchsorted(EDGES, values, "right"), minlength=regions) / KAPPA
        h = min(np.sqrt(T0 / max(T0, t)), np.ptp(values) / (2 * (1 + np.log2(KAPPA))))
        if h > 0:
            weights = kernel(span * (index[:, None] - index) / (regions * h))
            estimate = weights @ estimate / weights.sum(1)
            smoothed += weights[0, 1] > 0
        theta += T0 / max(T0, t + 1) * (estimate - PI)
        yield theta - theta.max(), smoothed


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        ("gaussian", lambda z: np.where(np.abs(z) < 3, np.exp(-(z**2) / 2), 0)),
        ("epanechnikov", lambda z: np.maximum(1 - z**2, 0)),
    ],
)
def test_every_block_agrees_with_numpy(name, kernel):
    sampler = jssamc.ssamc(
        lambda time: 0.0,
        jssamc.by_statistic(lambda time: jnp.asarray(PATH)[time], EDGES),
        jssamc.metropolis(forced),
        t0=T0,
        kappa=KAPPA,
        desired=PI,
        smoother=jssamc.nadaraya_watson(name),
    )
    state, expected = jssamc.init(sampler, 0), list(by_the_paper(kernel))
    for block, (theta, _) in enumerate(expected):
        state, info = jssamc.step(KEY, sampler, state)
        assert info.position == (block + 1) * KAPPA
        np.testing.assert_allclose(info.log_weights, theta, atol=2e-5)

    result, (theta, smoothed) = jssamc.estimate(sampler, state), expected[-1]
    assert 0 < smoothed < BLOCKS
    assert result.smoothed_blocks[0] == smoothed
    np.testing.assert_allclose(result.probs, PI * np.exp(theta) / (PI @ np.exp(theta)), rtol=1e-4)


def test_the_gain_is_an_optax_schedule():
    gain = jssamc.paper_gain(2)
    np.testing.assert_allclose([gain(count) for count in range(4)], [1, 1, 2 / 3, 1 / 2])
