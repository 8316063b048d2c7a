"""Adaptive importance sampling (Cappe et al. 2008) of the flat histogram from bulk to event.

The proposal is a Gaussian mixture along the few directions in which the event differs from the
standard normal. The points of the splitting and of the scaled-sigma chains are few and related, so
they only give a first fit. Each round draws from the mixture and fits it anew to the weighted
draws, which also estimate the score's tail. The run then jumps from the last mixture.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from jssamc.mixtures import directions, subspace
from jssamc.mixtures.density import Mixture

from .proposals import Blend, log_normal
from .scaled_sigma import ScaledChains, Scores

FEWEST_ROUNDS, EVENT_SHARE = 3, 0.3
# What a draw is worth, in draws from the event: a fit that is done, and one that is not worth more.
_GOOD, _HOPELESS = 0.025, 0.001
_LONGEST_STAY = 5.5  # the log of the jumps that it takes to leave a point
_REDUNDANCY = 5.0  # a search's points that are worth one
_WHOLE_SPACE = 4  # in so few dimensions, every direction is fitted
# How much of a unit vector must lie outside the basis to extend it: a gradient, the way to a
# lost failure mode, and a regression's slope when taken after the moments' directions or before.
_NEW_GRADIENT, _NEW_MODE, _NEW_SLOPE, _FIRST_SLOPE = 0.5, 0.7, 0.05, 0.1
_SAME_WAY = 0.35  # the cosine above which two chains go to the same failure mode
_LINEAR = 0.02  # the share of a score's variance that a plane may leave unexplained


class Sample(NamedTuple):
    """Scored points, and log weights that make them a sample of the standard normal."""

    points: np.ndarray
    scores: np.ndarray
    log_weights: np.ndarray

    def log_tails(self, levels: np.ndarray) -> np.ndarray:
        """Of the score, at or above each level."""
        order = np.argsort(self.scores)
        tails = np.append(np.logaddexp.accumulate(self.log_weights[order][::-1])[::-1], -np.inf)
        return tails[np.searchsorted(self.scores[order], levels)] - tails[0]

    def effective_size(self, threshold: float) -> float:
        """How many independent draws from the event it is worth."""
        inside = self.log_weights[self.scores >= threshold]
        return float(np.exp(2 * logsumexp(inside) - logsumexp(2 * inside))) if len(inside) else 0.0

    def flattened(self, threshold: float) -> np.ndarray:
        """Weights under which the log tail is uniform, with the largest few cut down."""
        log_tails = self.log_tails(np.minimum(self.scores, threshold))
        weights = np.exp(self.log_weights - logsumexp(self.log_weights) - log_tails)
        inside = self.scores >= threshold
        weights[inside] *= max(weights[~inside].sum() * EVENT_SHARE / (1 - EVENT_SHARE), 1)
        return np.minimum(weights, np.sort(weights)[-int(len(weights) ** 0.5)])


class ImportanceFit(NamedTuple):
    mixture: Mixture
    sample: Sample  # its last draws
    failure_modes: int  # the separate groups among the searches' points in the event
    lost: (
        np.ndarray
    )  # for each scaled-sigma chain, whether a fit to those draws alone fails to reach it

    def reaches(self, points: np.ndarray, threshold: float) -> np.ndarray:
        """For points in the event, whether a jump from there would soon be accepted."""
        log_p = self.sample.log_tails(np.array([threshold]))
        return log_ratios(self.mixture, points) - log_p + np.log(EVENT_SHARE) < _LONGEST_STAY


def fit(
    rng: np.random.Generator,
    scores: Scores,
    threshold: float,
    split: tuple[np.ndarray, np.ndarray],
    chains: ScaledChains,
    gradients: np.ndarray,
    count: int,
    most_rounds: int,
) -> ImportanceFit:
    """Each round scores `count` draws.

    `split` is the points of the splitting, with their scores. `gradients` may be empty.
    """
    (points, values), size = split, split[0].shape[1]
    known = np.eye(size, size if size <= _WHOLE_SPACE else 0, dtype=points.dtype)
    known = directions.extended(known, gradients, _NEW_GRADIENT)
    ends = np.r_[points[values >= threshold], chains.ends]
    # The chains are independent. The splitting's points share ancestors, which looks like a shape.
    seen = chains.paths if len(chains.ends) else points
    halves = chains.owners if len(chains.ends) else np.arange(len(points))
    scored = np.r_[points, chains.tried], np.r_[values, chains.scores]
    spread = seen, np.ones(len(seen)), halves % 2 == 0, _REDUNDANCY
    basis, groups = _directions(rng, known, spread, ends, scored)
    weights = np.r_[np.full(len(points), 1 / len(points)), np.full(len(seen), 2 / len(seen))]
    mixture = subspace.fit(rng, np.r_[points, seen], weights, basis, 4 + 2 * groups, _REDUNDANCY)

    rounds: list[Sample] = []
    recalled = np.zeros(len(chains.ends), bool)
    for number in range(1, most_rounds + 1):
        rounds = [*rounds[-1:], _drawn(rng, scores, mixture, count)]
        sample = _pooled(rounds, threshold)
        weights, first = sample.flattened(threshold), np.arange(len(sample.scores)) % 2 == 0
        basis, groups = _directions(
            rng, known, (sample.points, weights, first, 1), ends, sample[:2]
        )
        effective = weights.sum() ** 2 / np.sum(weights**2)
        # The chains stay in the fit, so that a failure mode which a round's draws miss is kept.
        shares = np.where(
            recalled, 0.5 / max(len(recalled), 1), 2 / (effective + 2 * len(recalled))
        )
        shares = (shares / np.bincount(chains.owners, minlength=len(shares)))[chains.owners]
        both = np.r_[sample.points, chains.paths], np.r_[weights / weights.sum(), shares]
        if recalled.any():
            towards = (chains.owners == np.flatnonzero(recalled)[:, None]) @ chains.paths
            basis = directions.extended(basis, _grouped(towards), _NEW_MODE)
        if size > _WHOLE_SPACE:
            basis = directions.pruned(basis, *both)
        components = max(
            4 + 2 * groups, min(int(effective / 25 / (4 + basis.shape[1])), 12 + 4 * groups)
        )
        basis = _fewer(rng, basis, *both, np.r_[first, chains.owners % 2 == 0], components)
        unaided = subspace.fit(rng, sample.points, weights, basis, components)
        mixture = subspace.fit(rng, *both, basis, components)
        lost = ~ImportanceFit(unaided, sample, groups, recalled).reaches(chains.ends, threshold)
        news = lost.sum() < len(lost) / 2 and (lost & ~recalled).any()
        recalled |= lost & news
        gain = rounds[-1].effective_size(threshold) / count
        done = gain < _HOPELESS * (number - 2) or (gain > _GOOD and not news)
        if done and number >= FEWEST_ROUNDS:
            break
    groups = min(groups, directions.separate(rng, ends @ basis).max() + 1)
    return ImportanceFit(mixture, sample, groups, lost)


def _fewer(
    rng: np.random.Generator,
    basis: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    first: np.ndarray,
    components: int,
) -> np.ndarray:
    """Directions that are wide alike may be a shell, or many failure modes: cross-validate."""
    fewer = directions.outstanding(basis, points, weights)
    if fewer.shape[1] > basis.shape[1] - 3 or first.all() or not first.any():
        return basis

    def merit(tried: np.ndarray) -> float:
        mixture = subspace.fit(rng, points[first], weights[first], tried, components)
        return float(weights[~first] @ mixture.logpdf(points[~first]))

    return max(basis, fewer, key=merit)


def _grouped(rows: np.ndarray) -> np.ndarray:
    """The mean of each group of rows that point the same way."""
    units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    labels = connected_components(units @ units.T > _SAME_WAY, directed=False)[1]
    return np.array([units[labels == label].mean(0) for label in range(labels.max() + 1)])


def _directions(
    rng: np.random.Generator,
    known: np.ndarray,
    spread: tuple[np.ndarray, np.ndarray, np.ndarray, float],
    ends: np.ndarray,
    scored: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, int]:
    """The directions that matter, and into how many groups `ends` fall along them.

    Moments are noisy in many dimensions. They serve to part the groups, in each of which the slope
    of a nearly linear score is far more exact; then they are asked only for what that leaves out.
    """
    rough = directions.by_moments(rng, known, *spread)
    labels = directions.separate(rng, ends @ rough)
    centres = np.array([ends[labels == label].mean(0) for label in range(labels.max() + 1)])
    if len(centres) > 1:
        centres = centres @ rough @ rough.T
    slopes, misfit = directions.by_regression(*scored, centres)
    weights = spread[1]
    plentiful = weights.sum() ** 2 / np.sum(weights**2) > 4 * len(known) * spread[3]
    if misfit > _LINEAR and plentiful:
        return directions.extended(rough, slopes, _NEW_SLOPE), len(centres)
    basis = directions.extended(known, slopes, _FIRST_SLOPE)
    if basis.shape == known.shape:
        return rough, len(centres)
    return directions.by_moments(rng, basis, *spread), len(centres)


def _drawn(rng: np.random.Generator, scores: Scores, mixture: Mixture, count: int) -> Sample:
    points = mixture.draws(rng, count)
    values = scores(points).astype(float)
    return Sample(points, np.where(np.isnan(values), -np.inf, values), log_ratios(mixture, points))


def log_ratios(mixture: Mixture | Blend, points: np.ndarray) -> np.ndarray:
    """The standard normal's log density less the mixture's."""
    return (log_normal(points) - mixture.logpdf(points)).astype(float)


def _pooled(rounds: list[Sample], threshold: float) -> Sample:
    """Each round counts by what it is worth."""
    weighed = [
        s._replace(log_weights=s.log_weights + np.log(s.effective_size(threshold) + 1))
        for s in rounds
    ]
    return Sample(*map(np.concatenate, zip(*weighed, strict=True)))
