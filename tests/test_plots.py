"""The plots show the result's own numbers, and refuse what they cannot show."""

import dataclasses
import io

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from exact import KEY
from matplotlib.figure import Figure

import jssamc
from jssamc import plots


def normal(x):
    return -(x**2) / 2


SAMPLER = jssamc.msamc(normal, jssamc.by_energy(np.arange(-1, 12.0)), jssamc.random_walk(), t0=50)


def run(num_steps):
    return jssamc.run_chains(KEY, SAMPLER, 0.0, num_chains=8, num_steps=num_steps, trace=50)


@pytest.fixture(scope="module")
def result():
    return run(50_000)


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO(), format="png", dpi=30)


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found


def test_log_probs_shows_bars_of_two_errors_and_the_empty_regions(result, ax):
    assert plots.log_probs(result, exact=np.full(14, 0.1), ax=ax) is ax
    points, _, (bars,) = ax.containers[0]
    np.testing.assert_allclose(points.get_ydata()[2:].astype(float), result.log_probs[2:])
    lengths = [np.ptp(segment[:, 1]) for segment in bars.get_segments()[2:]]
    np.testing.assert_allclose(lengths, 4 * result.log_probs_stderr[2:], rtol=1e-3)
    np.testing.assert_array_equal(line(ax, "never visited").get_xdata(), [0, 1])
    np.testing.assert_allclose(line(ax, "exact").get_ydata(), np.log(0.1))


def test_visits_shows_late_shares_against_the_desired(result, ax):
    plots.visits(result, ax=ax)
    late = np.asarray(result.late_visits).sum(0)
    np.testing.assert_allclose(ax.containers[0][0].get_ydata().astype(float), late / late.sum())
    np.testing.assert_allclose(line(ax, "desired").get_ydata(), [0, 0] + [1 / 12] * 12, rtol=1e-5)


def test_weights_shows_the_chosen_chain_and_regions(result, ax):
    plots.weights(result, chain=3, regions=[5, 9], ax=ax)
    gap = line(ax, "region 5").get_ydata() - line(ax, "region 9").get_ydata()
    traced = result.trace.log_weights[3]
    np.testing.assert_allclose(gap, traced[:, 5] - traced[:, 9], atol=1e-5)


def test_weights_shows_every_visited_region_by_default(result, ax):
    assert len(plots.weights(result, ax=ax).lines) == 12


def test_path_leaves_out_points_not_reached_and_a_doubtful_run_says_so(ax):
    short = run(200)
    (path,) = plots.path(short, chain=1, ax=ax).lines
    np.testing.assert_array_equal(path.get_xdata(), np.arange(20, 201, 20))
    np.testing.assert_array_equal(path.get_ydata(), short.trace.region[1, -10:])
    assert ax.get_title("right") == "not converged"


def test_without_axes_a_plot_makes_its_own_figure(result):
    matplotlib.use("agg")
    from matplotlib import pyplot

    first, second = plots.visits(result), plots.path(result)
    assert first.figure is not second.figure
    pyplot.close("all")


def test_bad_input_is_named(result):
    stack = jax.tree.map(lambda x: jnp.asarray(x)[None], result)
    for draw, message in [
        (lambda: plots.path(dataclasses.replace(result, trace=None)), "trace=500"),
        (lambda: plots.path(result, chain=8), "chain must be from 0 to 7"),
        (lambda: plots.weights(result, regions=[14]), "from 0 to 13"),
        (lambda: plots.log_probs(result, exact=result.log_probs), "not their logs"),
        (lambda: plots.visits(stack), "needs one result"),
        (lambda: plots.visits(result.probs), "must come from run_chains"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            draw()
