"""The posterior over models, and its reports."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jssamc import Caution

from .._shared import BLUE, Answer
from .regression import Regression

NUM_BEST, _SHOWN = 10, 25


class Model(NamedTuple):
    columns: tuple[int, ...]
    probability: float
    log_bayes_factor: float  # against the intercept alone; exact


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Answer):
    """`size_probs[k]` is P(k columns), and `inclusion[j]` is P(column j is in the model).

    Sizes above `largest_size` show 0: the prior excludes them, or their mass is negligible.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(100, 4))
        >>> found = variable_selection.exact(x[:, :3], 3 * x[:, 0] + x[:, 3], names=["a", "b", "c"])
        >>> print(found.names[found.inclusion.argmax()], found.size_probs.shape)
        a (4,)
    """

    names: tuple[str, ...]
    size_probs: np.ndarray
    size_stderr: np.ndarray
    inclusion: np.ndarray
    inclusion_stderr: np.ndarray
    best: tuple[Model, ...]
    largest_size: int

    def summary(self) -> str:
        """The verdict, the likeliest columns and sizes, and the best models."""
        names = [_printable(name) for name in self.names]
        columns = self._leading_columns()
        width = max(len("column"), *(len(names[j]) for j in columns))
        lines = [f"{'column':<{width}}  inclusion"]
        lines += [
            f"{names[j]:<{width}}  {self.inclusion[j]:.4f} +- {self.inclusion_stderr[j]:.4f}"
            for j in columns
        ]
        if len(names) > len(columns):
            lines.append(f"and {len(names) - len(columns)} less likely columns")
        lines += ["", "size  probability"]
        sizes = np.argsort(-self.size_probs[: self.largest_size + 1])[:_SHOWN]
        lines += [
            f"{k:4}  {self.size_probs[k]:.4g} +- {self.size_stderr[k]:.2g}"
            for k in np.union1d(0, sizes)
        ]
        if self.largest_size < len(names):
            lines.append(f"Models of more than {self.largest_size} columns are left out.")
        lines += ["", "probability  best models"]
        for model in self.best[:5]:
            listed = " ".join(names[j] for j in model.columns) or "(the intercept alone)"
            lines.append(f"{model.probability:11.3g}  {listed}")
        return self._report(f"Variable selection among {len(names)} columns", lines)

    def plot(self) -> Any:
        """A matplotlib figure: inclusion and size probabilities, with two standard errors."""
        figure, (columns, sizes) = self._figure("Inclusion probability", "P(model size)")
        shown = self._leading_columns()
        rows = -np.arange(len(shown))
        columns.barh(rows, self.inclusion[shown], xerr=2 * self.inclusion_stderr[shown], color=BLUE)
        columns.set_yticks(
            rows, [_printable(self.names[j]) for j in shown], parse_math=False, fontsize=7
        )
        columns.set_xlim(0, 1)
        k = np.flatnonzero(self.size_probs > 0)
        sizes.errorbar(k, self.size_probs[k], 2 * self.size_stderr[k], fmt=".-", color=BLUE)
        sizes.set(yscale="log", xlabel="number of columns")
        return figure

    def _leading_columns(self) -> np.ndarray:
        return np.argsort(-self.inclusion, kind="stable")[:_SHOWN]

    def __repr__(self) -> str:
        return f"Selection(best={self.best[0].columns}, converged={self.converged})"


def _printable(name: str) -> str:
    return name if name.isprintable() else ascii(name)[1:-1]


def selection(
    data: Regression,
    sizes: Any,
    inclusion: Any,
    models: np.ndarray,
    log_total: float,
    **verdict: Any,
) -> Selection:
    """`sizes` and `inclusion` are estimates with their errors, and `models` rows of indicators.

    All are of the free columns, and the answer is of all columns.
    """
    least, largest = len(data.always), len(data.always) + len(sizes[0]) - 1
    by_size, by_column = np.zeros((2, len(data.names) + 1)), np.zeros((2, len(data.names)))
    by_size[:, least : largest + 1] = np.broadcast_arrays(*sizes)
    by_column[:, data.free], by_column[0, data.always] = np.broadcast_arrays(*inclusion), 1
    scores = {
        columns: data.score(columns)
        for columns in {tuple(np.flatnonzero(x).tolist()) for x in models}
    }
    best = (
        Model(
            tuple(np.union1d(data.always, data.free[list(columns)]).tolist()),
            float(np.exp(min(scores[columns] - log_total, 0))),
            float(data.log_bayes_factor(len(columns), data.unexplained(list(columns)))),
        )
        for columns in sorted(scores, key=lambda columns: -scores[columns])[:NUM_BEST]
    )
    fields: Any = (*by_size, *by_column, tuple(best), largest)
    return Selection(data.names, *fields, **verdict)


def limit_warnings(data: Regression, size_probs: np.ndarray) -> tuple[Caution, ...]:
    mass, largest = size_probs[data.max_size :].sum(), data.max_size + len(data.always)
    if data.max_size == data.p or mass < 0.01:
        return ()
    remedy = "Raise max_size."
    if largest == data.n - 2:
        remedy = "Such models fit any data. Use a sparser prior, such as prior='sizes'."
    text = f"Models of the largest size allowed, {largest}, hold {mass:.0%} of the mass, so the"
    return (Caution(f"{text} answer depends on that limit. {remedy}", "size_limit", mass),)
