"""What a run's draws from the event say: the scores beyond the threshold, and the ways to fail."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jssamc
from jssamc.mixtures.directions import separate
from jssamc.target.batches import Batches

from . import sensitivity
from .answer import Way
from .inputs import transformed
from .plan import EventPlan
from .sensitivity import Gradient

_SHARES_BEYOND = np.array([0.5, 0.2, 0.08, 0.03])  # of the event, at further points of the curve
_FEWEST = 10  # draws that such a point rests on


class Tail(NamedTuple):
    draws: np.ndarray
    way_of_draw: np.ndarray
    gradient: tuple[Gradient, Gradient] | str
    ways: tuple[Way, ...] = ()
    mean: float = np.nan
    mean_stderr: float = np.nan
    levels: np.ndarray = np.zeros(0)
    shares: np.ndarray = np.zeros(0)
    shares_stderr: np.ndarray = np.zeros(0)

    @classmethod
    def empty(cls, size: int, why_no_gradient: str) -> "Tail":
        return cls(np.zeros((0, size)), np.zeros(0, int), why_no_gradient)

    def fields(
        self, levels: Any, tails: Any, errors: Any, p: float, error: float, converged: bool
    ) -> dict[str, Any]:
        """Of a `RareEvent`, given its curve up to the threshold, and p with its relative error."""
        gradient = self.gradient
        if not converged and not isinstance(gradient, str):
            gradient = "the run has not converged. See the answer's warnings."
        errors_beyond = p * np.hypot(self.shares * error, self.shares_stderr)
        return {
            "levels": np.append(levels, self.levels),
            "exceedance": np.append(tails, p * self.shares),
            "exceedance_stderr": np.append(errors, errors_beyond),
            "draws": self.draws,
            "way_of_draw": self.way_of_draw,
            "ways": self.ways,
            "mean_beyond": self.mean,
            "mean_beyond_stderr": self.mean_stderr,
            "_gradient": gradient,
        }


def draws_within(budget: int, batch: int) -> int:
    """How many of the event's draws to score."""
    return batch * max(min(budget // 75, 4096) // batch, 1)


def cost(budget: int, batch: int, gradient: bool) -> int:
    """Of `described`, at most."""
    kept = draws_within(budget, batch)
    return sensitivity.SPEEDS_COST * kept + (sensitivity.HALVINGS + 2) * batch if gradient else kept


def described(
    rng: np.random.Generator, scores: Batches, result: jssamc.Result, budget: int, gradient: bool
) -> Tail:
    """Within a region the chains follow the inputs' own law, so the draws need no weights."""
    draws, kept = result.draws, draws_within(budget, scores.width)
    inside = (np.asarray(draws.region) == len(result.visits[0]) - 1) & np.isfinite(draws.log_weight)
    chosen = rng.permutation(np.argwhere(inside))[:kept]
    x, chain = np.asarray(draws.position)[tuple(chosen.T)], chosen[:, 0]
    return of_draws(rng, scores, result.plan, x, chain, len(result.visits), kept, gradient)


def of_draws(
    rng: np.random.Generator,
    scores: Batches,
    plan: EventPlan,
    x: np.ndarray,
    chain: np.ndarray,
    chains: int,
    capacity: int,
    gradient: bool,
    values: Any = None,
) -> Tail:
    """`x` are of equal weight, at most `capacity`, and each from one of some independent `chains`.

    They are scored, unless their `values` are given.
    """
    threshold = plan.levels[-1]
    if not len(x):
        return Tail(x, chain, "the run has no draws from the event.")

    averaged = partial(_averaged, chain, chains)
    slope: tuple[Gradient, Gradient] | str = "pass gradient=True to get it."
    if gradient:
        values, slope = _with_gradient(rng, scores, threshold, x, chain, chains)
    elif values is None:
        values = scores(x)

    labels = separate(rng, x @ plan.directions, chain)
    labels = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
    inputs = transformed(scores.params.inputs, x, capacity)
    shares = zip(*averaged(labels[:, None] == np.arange(labels.max() + 1)), strict=True)
    ways = tuple(
        Way(float(share), float(error), inputs[labels == i].mean(0), x[labels == i].mean(0))
        for i, (share, error) in enumerate(shares)
    )
    if plan.is_rough:  # no few directions describe the event, so gaps along them mean nothing
        ways, labels = (), np.full(len(x), -1)
    wanted = _SHARES_BEYOND[_SHARES_BEYOND * len(x) >= _FEWEST]
    levels = np.unique(np.quantile(values, 1 - wanted, method="higher"))
    levels = levels[(levels > threshold) & np.isfinite(levels)]
    mean, error = map(float, averaged(values))
    error = np.inf if _has_no_variance(values - threshold) else error
    return Tail(
        inputs, labels, slope, ways, mean, error, levels, *averaged(values[:, None] >= levels)
    )


def _averaged(chain: np.ndarray, chains: int, values: Any) -> tuple[Any, Any]:
    """The mean over the draws, and its error from the spread of their chains."""
    members = chain == np.arange(chains)[:, None]
    totals = jax.tree.map(lambda x: np.array([x[own].sum(0, float) for own in members]), values)
    with np.errstate(invalid="ignore", divide="ignore"):
        return jssamc.jackknife(
            lambda means: jax.tree.map(lambda total: total / means[1], means[0]),
            (totals, members.sum(1)),
        )


def _with_gradient(
    rng: np.random.Generator,
    scores: Batches,
    threshold: float,
    x: np.ndarray,
    chain: np.ndarray,
    chains: int,
) -> tuple[np.ndarray, tuple[Gradient, Gradient] | str]:
    """The scores of the draws; and the gradient with its error, or why there is none."""
    shift = sensitivity.shift_for(x.mean(0))
    speeds, given = sensitivity.Speeds(scores.fn), (scores.params, threshold, shift)
    measured = replace(scores, fn=speeds, params=given, cost=sensitivity.SPEEDS_COST)
    values, depths, lengths, along, slopes = measured(x)
    parts = sensitivity.terms(depths, lengths, along).params, x @ shift
    by_chain = [np.bincount(chain, part, chains) for part in parts]
    near = x[rng.choice(len(x), scores.width)]
    noise = rng.standard_normal(near.shape).astype(near.dtype)
    is_smooth = sensitivity.is_smooth(scores, lengths, near, noise, threshold)
    if not is_smooth or sensitivity.moves_a_step(scores.fn, x, scores.params):
        return values, (
            "the score is flat, or has steps, where the event begins. Its derivatives do not "
            "show how that boundary moves. Use a continuous margin, with none of the steep sides "
            "that margins in different units give a min; or compare two calls."
        )
    if sensitivity.loses_a_face(*by_chain):
        return values, (
            "the score is far steeper at one part of the event's boundary than beside it, as "
            "the least of margins in different units is. Divide each margin by its spread."
        )
    slope, error = _averaged(chain, chains, sensitivity.terms(depths, lengths, slopes))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((slope, error))):
        return values, "the score's derivative in params is not finite at some draws."
    doubt = sensitivity.doubtful_share(*by_chain)
    error = jax.tree.map(lambda own, value: np.hypot(own, doubt * value), error, slope)
    return values, (slope, sensitivity.widened(error, slopes, scores.fn, x[0], scores.params))


def _has_no_variance(excesses: np.ndarray) -> bool:
    """Whether a generalised Pareto tail's shape may be 1/2 or more (Hosking and Wallis 1987).

    Their mean then rests on values beyond any drawn.
    """
    ordered = np.sort(np.asarray(excesses, float))
    with np.errstate(all="ignore"):
        mean, upper = ordered.mean(), np.mean(ordered * np.linspace(1, 0, len(ordered)))
        shape = 2 - mean / (mean - 2 * upper)
    is_graded = len(np.unique(ordered)) >= max(len(ordered) / 10, _FEWEST)
    return bool(is_graded and shape + len(ordered) ** -0.5 > 0.5)
