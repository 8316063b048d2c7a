"""The evidence of a model with up to three parameters, on a grid."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jssamc import Caution
from jssamc.planning.density import Data, FlatTarget, flat_model
from jssamc.support import function
from jssamc.target import Counter

from .._shared import finite_array
from .answer import Evidence

_CELLS = {1: 2**20, 2: 2**11, 3: 160}  # along each axis


def exact(
    log_prior: Callable[..., Any],
    log_likelihood: Callable[..., Any],
    lower: Any,
    upper: Any,
    *,
    params: Any = None,
) -> Evidence:
    """What `fit` estimates, by the midpoint rule between the positions `lower` and `upper`.

    The box must hold the prior. `stderr` is the change from a grid half as fine.

    Example:
        >>> found = evidence.exact(logdensity_fn, log_likelihood, -8.0, 8.0)  # in one dimension
        >>> print(f"{np.exp(found.log_z):.3f}")
        0.500
    """
    functions = function("log_prior", log_prior), function("log_likelihood", log_likelihood)
    (model, low), (_, high) = flat_model(*functions, lower), flat_model(*functions, upper)
    if len(low) not in _CELLS:
        raise ValueError(
            f"exact takes at most 3 parameters, but the model has {len(low)}. Use fit."
        )
    if high.shape != low.shape or np.any(finite_array("upper - lower", high - low, 1) <= 0):
        raise ValueError(
            f"upper must be above lower in each coordinate, but they are {upper} and {lower}."
        )
    betas = np.append(0, np.geomspace(1e-4, 1, 17))
    target = FlatTarget(model, Data(params), Counter())
    coarse, fine = (_on_grid(target, low, high, _CELLS[len(low)] // n, betas) for n in (2, 1))
    errors = np.abs(fine - coarse)
    settled = bool(errors[-1] < 0.01)
    text = "The grid is too coarse for this posterior. Use fit."
    warnings = () if settled else (Caution(text, "coarse_grid", errors[-1]),)
    return Evidence(
        float(fine[-1]),
        float(errors[-1]),
        betas,
        fine,
        errors,
        converged=settled,
        warnings=warnings,
        num_evaluations=target.counter.total,
    )


def _on_grid(
    target: FlatTarget, low: np.ndarray, high: np.ndarray, cells: int, betas: np.ndarray
) -> np.ndarray:
    axes = low[:, None] + (high - low)[:, None] * (np.arange(cells) + 0.5) / cells
    prior, likelihood = target.terms(np.stack(np.meshgrid(*axes), -1).reshape(-1, len(low)))
    if likelihood.max() == -np.inf:
        raise ValueError("the prior or the likelihood is 0 all over the box. Move or narrow it.")

    def log_total(heights: np.ndarray) -> float:
        return heights.max() + np.log(np.exp(heights - heights.max()).sum())

    totals = np.array([log_total(prior + beta * likelihood if beta else prior) for beta in betas])
    return totals - totals[0]
