"""An evidence with its error, and the Bayes factor of two."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jssamc.planning import Modes, ModeWeights

from .._shared import BLUE, Answer


class BayesFactor(NamedTuple):
    """The log of one evidence over another, from `Evidence.bayes_factor`.

    Example:
        >>> one = evidence.exact(jnp.zeros_like, lambda p: jnp.log(p), 0.0, 1.0)  # a head
        >>> two = evidence.exact(jnp.zeros_like, lambda p: 2 * jnp.log(p), 0.0, 1.0)
        >>> print(f"{np.exp(one.bayes_factor(two).log):.2f}")
        1.50
    """

    log: float
    stderr: float  # of the log
    converged: bool


@dataclass(frozen=True, eq=False, repr=False)
class Evidence(Answer):
    """`log_z` is the log marginal likelihood; `ladder_log_z` is that of likelihood^`betas`.

    `draws` are equally weighted positions from the posterior, along the first axis of each leaf.
    `modes` has each mode's weight, and `search` says how they were found.

    Example:
        >>> found = evidence.fit(key, logdensity_fn, log_likelihood, start)
        >>> print(found.converged, f"{found.expectation(lambda x: x @ x):.1f}")
        True 0.5
    """

    log_z: float
    stderr: float
    betas: np.ndarray
    ladder_log_z: np.ndarray
    ladder_stderr: np.ndarray
    modes: ModeWeights | None = None
    search: Modes | None = None

    @property
    def draws(self) -> Any:
        if self.result is None:
            return None
        stored = np.isfinite(self._by_chain().log_weight)
        return jax.tree.map(lambda leaf: leaf[stored], self._by_chain().position)

    def expectation(self, fn: Callable[..., Any]) -> Any:
        """The posterior mean of `fn(position)`, or of `fn(position, params)`."""
        return self._by_chain().expectation(fn)

    def expectation_stderr(self, fn: Callable[..., Any]) -> Any:
        """The standard error of `expectation(fn)`, by leaving out each chain in turn."""
        return self._by_chain().expectation_stderr(fn)

    def _by_chain(self) -> Any:
        if self.result is None:
            raise ValueError("a grid keeps no draws. Use evidence.fit for expectations.")
        return self.result.posterior

    def bayes_factor(self, other: "Evidence") -> BayesFactor:
        """For this model against `other`. The error assumes two runs with different keys."""
        if not isinstance(other, Evidence):
            raise TypeError(f"other must come from evidence.fit, but is {type(other).__name__}.")
        error = math.hypot(self.stderr, other.stderr)
        return BayesFactor(self.log_z - other.log_z, error, self.converged and other.converged)

    def summary(self) -> str:
        """The verdict, the evidence, the ladder and the modes."""
        lines = [
            f"log Z = {self.log_z:.4f} +- {self.stderr:.4f}",
            f"{len(self.betas)} rungs: the prior, then powers of the likelihood from "
            f"{self.betas[self.betas > 0][0]:.2g} to 1",
        ]
        if self.modes is not None and self.search is not None:
            lines.append(self.search.thoroughness())
            if len(self.modes.weights) > 1:
                lines.append(f"Weights: {self.modes.in_words()}")
        return self._report("Evidence", lines)

    def plot(self) -> Any:
        """A matplotlib figure: log Z along the ladder, and how its error builds up."""
        figure, panels = self._figure("log Z", "Standard error of log Z")
        shown = self.betas > 0
        for axes, values in zip(panels, (self.ladder_log_z, self.ladder_stderr), strict=True):
            axes.semilogx(self.betas[shown], values[shown], ".-", color=BLUE)
            axes.set_xlabel("power of the likelihood")
        return figure

    def __repr__(self) -> str:
        return f"Evidence(log_z={self.log_z:.4f} +- {self.stderr:.2g}, converged={self.converged})"
