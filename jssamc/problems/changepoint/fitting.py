"""`fit`: the posterior of the number of changes, by any of the samplers or exactly."""

from typing import Any, Unpack

import jax

from .._shared import Options, Solve, whole_number
from . import answer, solving, target
from .answer import Fit
from .posterior import Posterior
from .sampling import Sampling
from .scores import Score, require_positive

METHODS = ("adaptive", "ssamc", "msamc", "samc", "rjmcmc", "exact")

_PAPER_STEPS = 2_000_000


def fit(
    key: jax.Array,
    series: Any,
    *,
    kmin: int | None = None,
    kmax: int | None = None,
    raw: bool = False,
    score: Score | None = None,
    rate: float = 1.0,
    min_length: int = 1,
    drop_missing: bool = False,
    method: str = "adaptive",
    moves: str | None = None,
    t0: float | None = None,
    num_chains: int = 16,
    num_steps: int | None = None,
    **options: Unpack[Options],
) -> Fit:
    """The posterior of the number of changes in a series, and of where they lie.

    Args:
        series: a list, an array or a pandas Series of up to `MAX_POINTS` numbers.
        kmin, kmax: limits on the number of changes. A pilot run finds those left out.
        raw: score the values as they are. By default a Gaussian model standardises them.
        score: the segment model; by default `Gaussian()`, the paper's.
        rate: the paper's lambda, the mean of the Poisson prior on the number of changes.
        min_length: the fewest points in a segment.
        drop_missing: leave out NaN and infinite values. The other rows keep their numbers.
        method: one of `METHODS`.
        moves: "informed" (the default for `adaptive`) or "paper" (the default for the others).
        t0: the gain of `ssamc`, `msamc` and `samc`; by default the pilot chooses it.
        num_steps: steps for each chain, after the pilot. By default `adaptive` runs until P(k)
            is good to about 0.005 in total variation, and the others take the paper's 2,000,000.
        options: `progress` (off by default), `devices`, `backend`, `checkpoint`,
            `max_evaluations` and `max_seconds`, as for `jssamc.run`. The pilot shares the budgets.

    Example:
        >>> fit = changepoint.fit(key, series, kmax=3, num_steps=20_000)
        >>> print(fit.map)
        [40]
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, but is {method!r}.")
    needs_gain = method in ("ssamc", "msamc", "samc")
    if t0 is not None and not needs_gain:
        raise ValueError(f"t0 is the gain of ssamc, msamc and samc. Leave it out for {method}.")
    require_positive(t0=t0)
    moves = moves or ("informed" if method == "adaptive" else "paper")
    target.check_moves(moves)
    if num_steps is not None:
        num_steps = whole_number("num_steps", num_steps, 1, 10**11)
    elif method != "adaptive":
        num_steps = _PAPER_STEPS
    options.setdefault("progress", False)
    solve = Solve(key, num_chains, num_steps, **options)
    posterior = Posterior(
        series,
        kmin=kmin,
        kmax=kmax,
        raw=raw,
        score=score,
        rate=rate,
        min_length=min_length,
        drop_missing=drop_missing,
    )
    if ruled := answer.by_rule(posterior):
        return ruled
    if method == "exact":
        return solving.solve(posterior)

    return Sampling(solve, posterior, method, moves, t0).fit()
