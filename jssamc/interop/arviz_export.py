"""An answer as ArviZ's data structure."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jssamc.estimates.answer import Answer
from jssamc.estimates.result import Result
from jssamc.interop.extras import require
from jssamc.positions import name_of
from jssamc.support import PyTree, generator, whole_number


def to_arviz(
    key: Array,
    result: Result | Answer,
    *,
    num_samples: int | None = None,
    transform: Callable[..., PyTree] | None = None,
    coords: dict[str, Any] | None = None,
    dims: dict[str, list[str]] | None = None,
) -> Any:
    """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

    ArviZ knows no weights, so each chain's draws are resampled, in order of time.

    Args:
        key: for the resampling.
        result: of a run; or a problem's answer, which gives its posterior under your names.
        num_samples: for each chain; by default as many as its weighted draws are worth.
        transform: from a position to the variables to export, such as a target's `constrain`.
        coords, dims: as in ArviZ.

    Example:
        >>> data = interop.to_arviz(key, result, num_samples=100, transform=lambda x: {"x": x})
        >>> data.posterior["x"].shape
        (20, 100, 2)
    """
    arviz = require("arviz")
    if not isinstance(result, Result | Answer):
        raise TypeError(
            f"result must be a jssamc Result or answer, but is {type(result).__name__}. The "
            "arguments are (key, result)."
        )
    run = result.result if isinstance(result, Answer) else result
    if run is not None:
        groups, name = _resampled(key, run, num_samples, transform), run._name
    elif (draws := result.independent_draws()) is not None:  # type: ignore[union-attr]
        groups, name = _as_one_chain(key, draws, num_samples, transform), "importance sampling"
    else:
        raise ValueError("this answer is exact, or unfinished, so it has no chains. Sample one.")
    if not result.converged:
        warnings.warn("the run has not converged: see result.summary().", RuntimeWarning, 2)
    if arviz.__version__.startswith("0."):  # it would misread the newer form without a word
        data = arviz.from_dict(**groups, coords=coords, dims=dims)
    else:
        data = arviz.from_dict(groups, coords=coords, dims=dims)
    data["posterior"].attrs.update(
        inference_library="jssamc", sampler=name, converged=int(result.converged)
    )
    return data


def _resampled(key: Array, run: Result, num_samples: int | None, transform: Any) -> dict[str, Any]:
    run.require_single("to_arviz")
    draws = run.posterior or run.draws
    worth = float(draws.effective_sample_size()) / len(draws.region)
    if not np.isfinite(worth):
        raise ValueError("the run stored no draws, as it ended in its warm-up. Raise num_steps.")
    if not np.isfinite(draws.log_weight).any(1).all():
        raise ValueError("some chains stored no draw from the posterior. Raise num_steps.")
    count = max(round(worth), 1) if num_samples is None else num_samples
    positions = draws.resample(key, count, by_chain=True, transform=transform)
    both = {"lp": draws.logdensity, "region": draws.region}
    stats = replace(draws, position=(draws.position, both)).resample(key, count, by_chain=True)[1]
    return {"posterior": _named(positions), "sample_stats": _named(stats)}


def _as_one_chain(
    key: Array, draws: PyTree, num_samples: int | None, transform: Any
) -> dict[str, Any]:
    if not (count := len(jax.tree.leaves(draws)[0])):
        raise ValueError("this answer has no draws. See its warnings.")
    wanted = count if num_samples is None else whole_number("num_samples", num_samples)
    rows = np.resize(generator(key).permutation(count), wanted)
    draws = jax.tree.map(lambda x: x[rows], draws)
    draws = draws if transform is None else jax.vmap(transform)(draws)
    return {"posterior": _named(jax.tree.map(lambda x: x[None], draws))}


def _named(tree: PyTree) -> dict[str, np.ndarray]:
    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = name_of(path)
        if name in named or name in ("chain", "draw"):
            raise ValueError(
                f"ArviZ cannot take a variable named {name!r}, as the name is taken. Rename it "
                "with transform=."
            )
        named[name] = np.asarray(leaf)
    return named
