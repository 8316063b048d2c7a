"""From a fitted mixture to one that is safe to propose from, and cheap at every step."""

from typing import Any

import jax
import numpy as np

from jssamc.mixtures.density import Mixture
from jssamc.mixtures.shapes import LowRank
from jssamc.support import float_type

_WIDE_SHARE = 0.04
_MOST_EXTRA, _EXTRA_IN_ALL = 0.03, 0.2  # weight added to one component, and to all together
_NEGLIGIBLE = 0.1  # nats of Kullback-Leibler divergence


def defensive(mixture: Mixture, width: float, share: float, extra: float) -> tuple[Any, Any]:
    """Variances and weights that guard against what a fit has missed (Hesterberg 1995).

    Each component gets one more scale, at `width` times its mean variance, with `share` of its
    weight. That weight grows by `extra`, so that a small mode is not lost.
    """
    xp, totals = mixture.weights.__array_namespace__(), mixture.weights.sum(1, keepdims=True)
    within = mixture.weights / totals
    widest = width * xp.sum(within * mixture.variances, 1, keepdims=True)
    weights = xp.hstack([(1 - share) * within, xp.full_like(totals, share)]) * (totals + extra)
    return xp.hstack([mixture.variances, widest]), weights


def as_proposal(mixture: Mixture, components: int, rank: int | None = None) -> Mixture:
    """A dense NumPy fit, made `defensive`, in JAX's float type; dense still, or of that `rank`.

    Its components repeat until there are `components`, so that like fits share compiled code.
    """
    slots = np.arange(components) % len(mixture.means)
    # In many dimensions, a slightly wider normal already covers other points.
    width = 1 + 3 * min(1, 2 / mixture.size**0.5)
    extra = min(_MOST_EXTRA, _EXTRA_IN_ALL / len(mixture.means))
    variances, weights = defensive(mixture, width, _WIDE_SHARE, extra)
    shapes = mixture.shapes
    if rank is not None:
        parts = [_low_rank(covariance, rank) for covariance in mixture.covariances]
        shapes = LowRank(*map(np.stack, zip(*parts, strict=True)))
    tables = mixture.means, shapes, variances, weights / np.bincount(slots)[:, None]
    repeated = Mixture.of(*jax.tree.map(lambda table: table[slots], tables))
    return jax.tree.map(lambda table: table.astype(float_type()), repeated)


def rank_needed(covariances: np.ndarray, most: int, loss: float = _NEGLIGIBLE) -> int:
    """The least rank, or `most`, at which every covariance is kept but for a `loss` in nats."""
    losses = [np.cumsum(np.sort(_spectrum(covariance)[1] ** 2)) for covariance in covariances]
    return min(int(np.sum(np.greater(losses, loss), 1).max()), most)


def _spectrum(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scales, and the log stretches and axes that they leave; with as many as can be near 0."""
    spectra = []
    # A few long axes spoil the marginal scales, and a few short ones the conditional scales.
    for scales in (np.diag(covariance) ** 0.5, np.diag(np.linalg.inv(covariance)) ** -0.5):
        variances, axes = np.linalg.eigh(covariance / scales / scales[:, None])
        logs = np.log(np.maximum(variances, 1e-12)) / 2
        spectra.append((scales * np.exp(np.median(logs)), logs - np.median(logs), axes.T))
    return min(spectra, key=lambda spectrum: np.abs(spectrum[1]).sum())


def _low_rank(covariance: np.ndarray, rank: int) -> LowRank:
    if not rank:
        return LowRank(np.diag(covariance) ** 0.5, np.zeros((0, len(covariance))), np.zeros(0))
    scales, logs, axes = _spectrum(covariance)
    kept = np.argsort(-np.abs(logs))[:rank]
    return LowRank(scales, axes[kept], np.exp(logs[kept]))
