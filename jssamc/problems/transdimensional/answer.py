"""The posterior over the number of components, its draws and its reports."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._shared import BLUE, Answer, whole_number

_BINS = 200
_TAIL = 0.002  # of the components, left out of a plot at each end
_WIDE_RANGE = 100  # a positive number that spans this factor gets a log axis
_MOST_PANELS = 3


class Sample(NamedTuple):
    """Equally weighted draws with one k: of shapes (draws, k, numbers) and (draws, shared).

    Example:
        >>> sample = transdimensional.Sample(np.zeros((100, 2, 3)), np.zeros((100, 0)))
        >>> np.median(sample.components, axis=0).shape
        (2, 3)
    """

    components: np.ndarray
    shared: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Components(Answer):
    """`log_probs[i]` is the log posterior probability that there are `k[i]` components.

    Attributes:
        log_probs_stderr: its standard error; infinite for a k that no chain reached.
        sorted_by: the number of a component by which each draw's components are in order.
        num_screened: how many new components the search for modes tried.

    Example:
        >>> from scipy import stats
        >>> found = transdimensional.fit(key, lambda *_: 0.0, [stats.norm()], max_components=3)
        >>> print(abs(found.probs - 1 / 4).max() < 0.02, found.draws(2).components.shape[1:])
        True (2, 1)
    """

    k: np.ndarray
    log_probs: np.ndarray
    log_probs_stderr: np.ndarray
    method: str
    sorted_by: int
    num_screened: int

    @property
    def probs(self) -> np.ndarray:
        return np.exp(self.log_probs)

    @property
    def best_k(self) -> int:
        """The likeliest."""
        return int(self.k[self.log_probs.argmax()])

    def draws(self, k: int | None = None) -> Sample:
        """From the posterior given k, however unlikely that is; by default given `best_k`."""
        k = self.best_k if k is None else whole_number("k", k, self.k[0], self.k[-1])
        named, stored = self._stored()
        if not (own := stored & (named["k"] == k)).any():
            raise ValueError(
                f"the chains stored no draw with k = {k}. See the warnings, and raise num_steps or "
                "use method='adaptive'."
            )
        shared = named["shared"][own] if "shared" in named else np.zeros((own.sum(), 0))
        return Sample(named["components"][own][:, :k], shared)

    def summary(self) -> str:
        """The verdict, P(k), and the components of the likeliest k."""
        lines = ["   k  probability  log probability"]
        rows = zip(self.k, self.probs, self.log_probs, self.log_probs_stderr, strict=True)
        lines += [f"{k:4}  {p:11.4g}  {log:9.3f} +- {error:.3f}" for k, p, log, error in rows]
        named, stored = self._stored()
        if np.any(stored & (named["k"] == self.best_k)):
            components, shared = self.draws()
            lines += ["", f"With k = {self.best_k}: medians, and half of the central 68%"]
            lines += [
                f"{i + 1:6}  {_described(x)}" for i, x in enumerate(components.swapaxes(0, 1))
            ]
            lines += [f"shared  {_described(shared)}"] * bool(shared.size)
        lines += ["", f"The search for modes tried {self.num_screened:,} new components."]
        return self._report("Number of components", lines)

    def plot(self, columns: Any = None) -> Any:
        """A matplotlib figure: log P(k) with two standard errors, and where the components lie.

        That is the expected count of components in each bin of one of their numbers, over all k,
        so labels play no part. `columns` lists the numbers; by default it is the first three.
        """
        assert self.result is not None and self.result.posterior is not None
        components = self._stored()[0]["components"]
        size = components.shape[-1]
        columns = range(min(size, _MOST_PANELS)) if columns is None else np.atleast_1d(columns)
        columns = [whole_number("columns", j, 0, size - 1) for j in columns]
        figure, (left, *panels) = self._figure("log P(k)", *(f"Number {j}" for j in columns))
        seen = np.isfinite(self.log_probs)
        errors = 2 * self.log_probs_stderr[seen]
        left.errorbar(self.k[seen], self.log_probs[seen], errors, fmt="o-", color=BLUE)
        left.set(xlabel="number of components")
        left.locator_params(axis="x", integer=True)
        weights = np.nan_to_num(np.exp(np.asarray(self.result.posterior.log_weight, float)))
        weights = np.broadcast_to(weights[..., None], components.shape[:-1])
        is_shown = ~np.isnan(components[..., 0]) & (weights > 0)
        for axes, column in zip(panels, columns if is_shown.any() else (), strict=False):
            values, own = components[is_shown, column].astype(float), weights[is_shown]
            low, high = np.quantile(values, [_TAIL, 1 - _TAIL], weights=own, method="inverted_cdf")
            is_wide = 0 < _WIDE_RANGE * low < high
            bins = np.geomspace(low, high, _BINS + 1) if is_wide else _BINS
            axes.stairs(
                *np.histogram(values, bins, (low, high), weights=own), fill=True, color=BLUE
            )
            axes.set(xscale="log" if is_wide else "linear", ylabel="expected components in a bin")
        return figure

    def _stored(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        assert self.result is not None and self.result.posterior is not None
        draws = self.result.posterior
        return {name: np.asarray(x) for name, x in draws.position.items()}, np.asarray(draws.stored)

    def __repr__(self) -> str:
        return f"Components(best_k={self.best_k}, converged={self.converged})"


def _described(draws: np.ndarray) -> str:
    low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    return "  ".join(
        f"{x:10.6g} +- {w:<8.2g}" for x, w in zip(middle, (high - low) / 2, strict=True)
    ).rstrip()
