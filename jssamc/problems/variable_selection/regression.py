"""The checked data and the posterior over models, in float64."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._shared import finite_array, one_of, positive_number, whole_number

MAX_COLUMNS = 1000
_COLLINEAR = 1e-6  # the length that is left of a unit column, given the others


@dataclass(frozen=True, eq=False)
class Regression:
    """Centred columns of length 1, rotated into as few rows as hold them.

    They are the columns that are `free`, less their parts along those that are `always` in. Sizes
    count the free ones alone.
    """

    x: np.ndarray
    y: np.ndarray
    n: int
    g: float
    log_prior: np.ndarray  # of one model of each size that is allowed, up to a constant
    log_odds: np.ndarray  # what each column adds to that
    names: tuple[str, ...]  # of all columns
    free: np.ndarray
    always: np.ndarray

    @property
    def p(self) -> int:
        return self.x.shape[1]

    @property
    def max_size(self) -> int:
        return len(self.log_prior) - 1

    def log_bayes_factor(self, size: Any, unexplained: Any) -> Any:
        """Against the model with an intercept alone, given 1 - R^2 (Liang et al. 2008, eq. 6)."""
        fit = (self.n - 1) * np.log1p(self.g * np.maximum(unexplained, 0))
        return ((self.n - 1 - size - len(self.always)) * np.log1p(self.g) - fit) / 2

    def log_posterior(self, size: Any, unexplained: Any) -> Any:
        """Without `log_odds`."""
        return self.log_prior[size] + self.log_bayes_factor(size, unexplained)

    def unexplained(self, columns: Any) -> float:
        """1 - R^2 of one model."""
        chosen = self.x[:, columns]
        residual = self.y - chosen @ np.linalg.lstsq(chosen, self.y, rcond=_COLLINEAR / 10)[0]
        return float(residual @ residual)

    def score(self, columns: Sequence[int] | np.ndarray) -> float:
        chosen = np.asarray(columns, int)
        own = self.log_odds[chosen].sum()
        return float(self.log_posterior(len(chosen), self.unexplained(chosen)) + own)


def log_choose(total: int, taken: np.ndarray) -> np.ndarray:
    log_factorial = np.append(0, np.cumsum(np.log(np.arange(1, total + 1))))
    return log_factorial[total] - log_factorial[taken] - log_factorial[total - taken]


def regression(x: Any, y: Any, g: Any, prior: Any, max_size: Any, names: Any) -> Regression:
    names = getattr(x, "columns", None) if names is None else names
    x, y = finite_array("x", x, 2), finite_array("y", y, 1)
    n, p = x.shape
    if n != len(y):
        raise ValueError(f"x has {n} rows, but y has {len(y)}. Give x a row for each value of y.")
    if n < 3:
        raise ValueError(f"x and y must have at least 3 rows, but have {n}.")
    if p > MAX_COLUMNS:
        raise ValueError(
            f"x can have at most {MAX_COLUMNS:,} columns, but has {p:,}. Screen them first."
        )
    names = tuple(f"x{j}" for j in range(p)) if names is None else tuple(map(str, names))
    if len(names) != p:
        raise ValueError(
            f"names must have one entry for each of {p} columns, but has {len(names)}."
        )
    largest = min(p, n - 2)  # one degree of freedom for the intercept, and one for the noise
    if max_size is not None:
        largest = min(largest, whole_number("max_size", max_size, 1))
    chances = _chances(prior, p)
    free, always = np.flatnonzero((chances > 0) & (chances < 1)), np.flatnonzero(chances == 1)
    if not len(free) or len(always) >= largest:
        raise ValueError(
            f"prior leaves nothing to choose: {len(always)} columns are always in, {len(free)} are "
            f"free, and a model holds at most {largest}. Give more a probability between 0 and 1."
        )
    sizes, log_odds = (
        np.arange(min(largest - len(always), len(free)) + 1),
        np.log(chances[free] / (1 - chances[free])),
    )
    usual = np.median(log_odds)
    log_prior = (
        -log_choose(p, sizes) if isinstance(prior, str) and prior == "sizes" else usual * sizes
    )
    g = n if g is None else positive_number("g", g)

    table = _standardised(np.column_stack([x, y]), names)
    used = np.append(always, free)
    table = np.asarray(np.linalg.qr(table[:, [*used, p]], mode="r"))
    _refuse_collinear(table[:, :-1], n, used, names)
    rest = table[len(always) :, len(always) :]
    x = rest[:, :-1] / np.linalg.norm(rest[:, :-1], axis=0).clip(_COLLINEAR)
    return Regression(x, rest[:, -1], n, float(g), log_prior, log_odds - usual, names, free, always)


def _chances(prior: Any, p: int) -> np.ndarray:
    if isinstance(prior, str):
        one_of("prior", prior, ("models", "sizes"))
        return np.full(p, 0.5)
    chances = finite_array("prior", np.atleast_1d(prior), 1)
    if np.shape(prior) not in ((), (p,)) or chances.min() < 0 or chances.max() > 1:
        raise ValueError(
            f"prior must be 'models', 'sizes', a probability of inclusion, or one for each of the "
            f"{p} columns, but is {prior}."
        )
    return np.broadcast_to(chances, p)


def _standardised(table: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    table = np.ldexp(table, -np.frexp(np.abs(table).max(0))[1])  # so that squares cannot overflow
    constant = np.flatnonzero(np.ptp(table, axis=0) <= 1e-15)
    if len(names) in constant:
        raise ValueError("y is constant, so there is nothing to explain.")
    if len(constant):
        raise ValueError(
            f"x has constant column(s): {_listed(constant, names)}. Drop them: every model "
            "already has an intercept."
        )
    table -= table[0].copy()
    table -= table.mean(0)
    return table / np.linalg.norm(table, axis=0)


def _refuse_collinear(x: np.ndarray, n: int, numbers: np.ndarray, names: tuple[str, ...]) -> None:
    """The g-prior does not exist for a model with dependent columns."""
    copies = np.argwhere(np.triu(1 - np.abs(x.T @ x) < _COLLINEAR**2, 1))
    involved = copies[0] if len(copies) else []
    if not len(copies) and x.shape[1] < n:  # with more columns, some dependence is unavoidable
        _, lengths, directions = np.linalg.svd(x)
        if lengths[-1] < _COLLINEAR:
            involved = np.flatnonzero(np.abs(directions[-1]) > 1e-4)
    if len(involved):
        raise ValueError(
            f"x has collinear columns: one of {_listed(numbers[involved], names)} follows from "
            "the others and the intercept, so the g-prior does not exist. Drop one of them."
        )


def _listed(columns: Any, names: tuple[str, ...]) -> str:
    shown = ", ".join(f"{names[j]!r} (column {j})" for j in columns[:8])
    return shown + (f" and {len(columns) - 8} more" if len(columns) > 8 else "")
