"""The exact answer, for series short enough for the recursion."""

from typing import Any

import numpy as np

from . import aiming, answer, recursion, search
from .answer import Fit
from .posterior import Posterior

_MAX_WORK = 1e10  # of (kmax + 10) n^2; scoring a segment costs about as much as ten values of k
_QUICK = 2e9  # about 15 s, which is what the sampler takes for each column
_NEGLIGIBLE = -14.0  # the log probability at which a range of k that we chose may end
_DRAWS = 4000


def _first_kmax(posterior: Posterior) -> int:
    if posterior.kmax_given or posterior.n <= 200:
        return posterior.kmax
    if 10 * posterior.n**2 > _MAX_WORK:
        return posterior.kmin  # refused in any case, so do not search first
    k = max(map(len, search.greedy_modes(posterior, aiming.local_evidence(posterior))))
    return min(k + k // 4 + 12, posterior.kmax)


def is_quick(posterior: Posterior) -> bool:
    """Whether the recursion would finish before the sampler had compiled and run."""
    scoring, pairs = 5 * len(posterior.prefix_sums), posterior.n**2
    limit = _QUICK * posterior.values.shape[1]
    if scoring * pairs > limit:
        return False
    kmax = _first_kmax(posterior)
    return (kmax + scoring) * pairs < limit and (2 * kmax + 10) * pairs < _MAX_WORK


def solve(posterior: Posterior) -> Fit:
    kmax = _first_kmax(posterior)
    while True:
        if (kmax + 10) * posterior.n**2 > _MAX_WORK:
            raise ValueError(
                f"The exact recursion needs (kmax + 10) n^2 <= {_MAX_WORK:.0e}, but n = "
                f"{posterior.n:,} and kmax = {kmax} or more. Sample instead, with `adaptive`."
            )
        ahead = recursion.forward(posterior, kmax)
        log_probs = ahead[1:, -1] + recursion.log_priors(posterior, kmax)
        log_probs -= np.logaddexp.reduce(log_probs)
        if kmax == posterior.kmax or log_probs[-1] < _NEGLIGIBLE:
            break
        kmax = min(2 * kmax, posterior.kmax)
    probs = np.exp(log_probs) / np.exp(log_probs).sum()
    k = np.arange(posterior.kmin, kmax + 1)
    doubts = answer.rounding_warnings(posterior, float64=True)
    return answer.assemble(
        posterior,
        k=k,
        probs=probs[k],
        stderr=np.zeros(len(k)),
        changes=recursion.best_subset(posterior, np.arange(1, posterior.n), kmax),
        point_probs=recursion.change_probabilities(posterior, ahead),
        draws=recursion.draw(posterior, ahead, probs, _DRAWS),
        weights=np.full(_DRAWS, 1 / _DRAWS),
        warnings=doubts,
        converged=not doubts,
        method="exact",
    )


def exact(series: Any, **options: Any) -> Fit:
    """P(k), the MAP and the position probabilities by the O(kmax n^2) recursion, in float64.

    The options are `fit`'s `times`, `kmin`, `kmax`, `raw`, `score`, `rate`, `min_length` and
    `drop_missing`, but the default score is the paper's. The intervals come from 4,000 draws.

    Example:
        >>> print(changepoint.exact(series).map)
        [40]
    """
    posterior = Posterior(series, **options)
    return answer.by_rule(posterior) or solve(posterior)
