"""Checks of the priors, and of the likelihood's two promises: no order, and no inactive reads."""

from typing import Any

import numpy as np

from jssamc.precision import require_float64
from jssamc.support import float_type
from jssamc.target.batches import Batches

from .._shared import finite_array, whole_number
from ..rare_event import inputs
from .model import Shape, State

MAX_COMPONENTS, MAX_NUMBERS = 50, 200
# A difference that rounding cannot explain, in nats and relative to the log likelihood.
_TOLERANCES = {"float32": (1e-2, 1e-4), "float64": (1e-6, 1e-6)}
_DOUBTFUL = 0.1  # of the tolerance in float32; from there on float64 decides


def range_of_k(lowest: Any, highest: Any) -> np.ndarray:
    highest = whole_number("max_components", highest, 1, MAX_COMPONENTS)
    if (lowest := whole_number("min_components", lowest, 0)) > highest:
        raise ValueError(
            f"min_components is {lowest}, above max_components, which is {highest}. Lower it."
        )
    return np.arange(lowest, highest + 1)


def transformation(name: str, distributions: Any) -> tuple[int, inputs.Inputs]:
    """How many numbers the distributions are for, and the map to them from standard normals."""
    if distributions is None or (isinstance(distributions, list | tuple) and not distributions):
        if name == "shared":
            return 0, inputs.Inputs()
        raise ValueError("prior must list a distribution for each number of a component.")
    try:
        return inputs.checked(None, distributions, None)
    except (TypeError, ValueError) as error:
        text = str(error).replace("inside the score", "inside log_likelihood")
        text = text.replace("inputs must be", "it must list").replace("the input ", "")
        raise type(error)(f"{name} cannot be used: {text}") from None


def require_small(shape: Shape) -> None:
    if shape.size() > MAX_NUMBERS:
        raise ValueError(
            f"{shape.slots} components of {shape.numbers} numbers, and {shape.shared} shared, make "
            f"{shape.size()} numbers, and the limit is {MAX_NUMBERS}. Lower max_components."
        )


def log_prior_of_k(given: Any, k: np.ndarray) -> np.ndarray:
    """Normalised over `k`."""
    if given is None:
        logs = np.zeros(len(k))
    elif method := getattr(given, "logpmf", None) or getattr(given, "log_prob", None):
        logs = np.asarray(method(k), float)
    else:
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(finite_array("k_prior", given, 1))
    if logs.shape != k.shape:
        raise ValueError(
            f"k_prior must have {len(k)} entries, one for each k from {k[0]} to {k[-1]}, but has "
            f"the shape {logs.shape}."
        )
    if not np.isfinite(logs).all():
        raise ValueError(
            f"k_prior must be positive, but is not at k = {k[~np.isfinite(logs)][0]}. To leave "
            "out a k, change min_components or max_components."
        )
    return logs - np.logaddexp.reduce(logs)


def require_exchangeable(
    rng: np.random.Generator, likelihoods: Batches, shape: Shape, states: State
) -> None:
    """The likelihood of these states must survive a shuffle, and new inactive components."""
    (shared, rows), slots = shape.split(states.x), np.arange(shape.slots)
    active = slots < states.k[:, None]
    order = np.argsort(np.where(active, rng.random(active.shape), 1 + slots), axis=1)
    noise = rng.standard_normal(rows.shape).astype(rows.dtype)
    changes = {
        "log_likelihood reads an inactive component: with k = {}, it went from {:.8g} to {:.8g} "
        "when only those changed. Leave them out of every sum, as with "
        "jnp.where(active, term, 0).": np.where(active[..., None], rows, noise),
        "log_likelihood depends on the order of the components: with k = {}, it went from {:.8g} "
        "to {:.8g} when they were shuffled. Treat them all alike, or sort the active ones inside "
        "it. A parameter with a role of its own belongs in shared.": np.take_along_axis(
            rows, order[..., None], 1
        ),
    }
    before = np.asarray(likelihoods(states), float)
    absolute, relative = _TOLERANCES[np.dtype(float_type()).name]
    for text, changed in changes.items():
        after = np.asarray(likelihoods(State(states.k, shape.joined(shared, changed))), float)
        with np.errstate(invalid="ignore"):
            gaps = abs(after - before) / (absolute + relative * abs(before))
        is_finite = np.isfinite([before, after])
        gaps = np.where(is_finite.all(0), gaps, np.where(is_finite.any(0), np.inf, 0))
        if gaps[worst := gaps.argmax()] > _DOUBTFUL:
            require_float64()
        if gaps[worst] > 1:
            raise ValueError(text.format(states.k[worst], before[worst], after[worst]))
