"""Which values of k to sample.

A flat-histogram run spends much of its time on the least likely k that it is given. Below the mode
these are rugged, since any of several real changes can be left out. So the range is kept tight.
"""

from dataclasses import dataclass, replace

import numpy as np

from . import aiming, search
from .posterior import SHORT, Posterior

_TAIL = np.log(3e-4)  # a range that we choose ends at a k with less probability than this
_NEGLIGIBLE = np.log(1e-6)  # or just before a k with less than this
_HOPELESS = 20.0  # no k is sampled whose best state found is this far below the mode's
_LEAST_REACH = 2  # from kmin to kmax, so that a change can move far by a birth and a death


@dataclass(frozen=True)
class Range:
    """The range to sample, the `floor` below which it need not go, and what is known so far."""

    posterior: Posterior
    kmin: int
    kmax: int
    floor: int
    best: np.ndarray
    evidence: np.ndarray
    weights: np.ndarray
    log_probs: np.ndarray | None = None  # over the range, once a run has covered it

    def span(self) -> float:
        return (
            0.0 if self.log_probs is None else float(np.ptp(self.log_probs[self.log_probs > -1e8]))
        )

    def desired(self, regions: int) -> np.ndarray:
        """Half the visits go where the mass is; of the rest, the rugged low k get the most."""
        k = self.kmin + np.arange(regions)
        shares = np.where(k < len(self.best), 4.0, 1.0)
        shares /= shares[k <= self.kmax].sum()
        if self.log_probs is not None:
            probs = np.exp(self.log_probs - self.log_probs.max())
            shares[k <= self.kmax] += probs / probs.sum()
        return shares / shares.sum()

    def widened(self, log_probs: np.ndarray, slack: float = 0.0) -> "Range | None":
        """A wider range, if an end that can still move holds too much."""
        reach, heavy = max(3, len(log_probs) // 3), log_probs > _TAIL + slack
        kmin = max(self.kmin - reach * int(heavy[0]), self.floor)
        kmax = min(self.kmax + reach * int(heavy[-1]), self.posterior.kmax)
        if (kmin, kmax) == (self.kmin, self.kmax):
            return None
        search.refuse_beyond_limit(kmax)
        return replace(self, kmin=kmin, kmax=kmax, log_probs=None)

    def trimmed(self, log_probs: np.ndarray) -> "Range":
        """Without the negligible ends, unless the user set them."""
        notable = np.flatnonzero(log_probs >= min(_TAIL, log_probs.max()))
        first, last, floor = int(notable[0]), len(log_probs) - 1, self.floor
        if self.posterior.kmin_given:
            first = 0
        elif first > 0 and log_probs[first - 1] < _NEGLIGIBLE:
            floor = self.kmin + first
        else:
            first = max(first - 1, 0)
        if not self.posterior.kmax_given and self.posterior.n > SHORT:
            last = min(max(int(notable[-1]) + 1, first + _LEAST_REACH), last)
        first = max(min(first, last - _LEAST_REACH), 0)
        return replace(
            self,
            kmin=self.kmin + first,
            kmax=self.kmin + last,
            floor=min(floor, self.kmin + first),
            log_probs=log_probs[first : last + 1],
        )


def first_range(posterior: Posterior) -> Range:
    """A range around the modes that a greedy search finds."""
    search.refuse_beyond_limit(posterior.kmax if posterior.kmax_given else 0)
    evidence = aiming.local_evidence(posterior)
    modes = search.greedy_modes(posterior, evidence)
    fewest, most = min(modes, key=len), max(map(len, modes))
    kmax = posterior.kmax
    if not posterior.kmax_given and posterior.n > SHORT:
        kmax = min(most + 8 + most // 8, kmax)
    search.refuse_beyond_limit(kmax)
    floor = kmin = posterior.kmin
    if not posterior.kmin_given:
        floor = search.fewest_plausible(posterior, fewest, _HOPELESS)
        floor = min(floor, max(kmax - _LEAST_REACH, 0))
        kmin = max(floor, len(fewest) - 4 - len(fewest) // 12)
    weights = aiming.proposal_weights(posterior, evidence, aiming.shaken(posterior, modes[0]))
    return Range(posterior, kmin, kmax, floor, modes[0], evidence, weights)
