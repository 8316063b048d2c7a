"""An evidence is divided by the prior's mass, so chains must reach both ends of its funnels."""

import numpy as np
import pytest
from exact import KEY, assert_close, make_rng

from experiments import hierarchies
from jssamc.mixtures.variational import Density
from jssamc.planning import dilations
from jssamc.problems import evidence

COUNT, GROUPS = 2000, 8


def two_batches(x):
    """Two scales, a shared mean, and Laplace effects about it."""
    scales, effects = x[:, :2], x[:, 3:].reshape(-1, 2, GROUPS)
    spread = abs(effects - x[:, 2, None, None]).sum(2) / scales + GROUPS * np.log(scales)
    return -np.sum(np.log(scales) ** 2 / 2 + np.log(scales) + spread, 1) - x[:, 2] ** 2 / 18


def test_each_scale_gets_a_step_that_keeps_its_standard_effects():
    rng = make_rng(0)
    scales, mean = rng.lognormal(size=(COUNT, 2)), 3 * rng.normal(size=(COUNT, 1))
    noise = rng.laplace(size=(COUNT, 2 * GROUPS))
    points = np.hstack([scales, mean, mean + scales.repeat(GROUPS, 1) * noise])
    steps = dilations._fitted(Density(two_batches, None), points)
    moved = np.array([step.applied(points[0], True)[0] for step in steps])
    growth = np.abs(np.log(moved[:, :2] / scales[0]))
    assert sorted(growth.argmax(1)) == [0, 1]
    assert growth.max(1).min() > 0.5 and growth.min(1).max() < 0.05
    standard = (moved[:, 3:] - moved[:, 2:3]) / moved[:, :2].repeat(GROUPS, 1)
    np.testing.assert_allclose(standard, noise[[0, 0]], atol=0.1)


def test_independent_heavy_tails_are_no_funnel():
    density = Density(lambda x: -np.log1p(x**2).sum(1), None)
    assert dilations._fitted(density, make_rng(0).standard_cauchy((COUNT, 10))) == []


@pytest.mark.long
@pytest.mark.parametrize("name", ["regression-15", "effects-8"])
def test_the_evidence_under_a_centred_hierarchy(name):
    *model, exact = hierarchies.MODELS[name]()
    found = evidence.fit(KEY, *model)
    assert found.converged
    assert_close(found.log_z, found.stderr, exact, 0.011)


@pytest.mark.long
def test_without_the_steps_it_is_wrong_or_does_not_converge(monkeypatch):
    monkeypatch.setattr(dilations, "spread_along", lambda kernel: [])
    *model, exact = hierarchies.regression(15)
    found = evidence.fit(KEY, *model)
    assert not found.converged or found.log_z > exact + 4 * found.stderr
