"""Models as other tools take them: a NumPyro program, or a transform of the unit cube."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jssamc import Caution, interop
from jssamc.interop.numpyro_density import evaluated, require_unmasked
from jssamc.precision import in_float64_if_possible
from jssamc.support import as_floats, float_type, function, whole_number
from jssamc.target import Counter, HostFunction, callable_in_jax, traced
from jssamc.target.batches import Batches
from jssamc.target.functions import hashable

from .._shared import Options
from .answer import Evidence
from .sampling import fit

_OPTIONS = {*inspect.signature(fit).parameters} - {"key", "log_prior", "log_likelihood", "position"}
_OPTIONS = _OPTIONS - {"options"} | {*Options.__annotations__}
_BATCH = 1024
_NEAR_A_FACE, _MOST_AT_A_FACE = 8, 0.01  # in the last floats' distance from it; of the draws


def from_transform(
    key: Any,
    prior_transform: Callable[[Any], Any],
    log_likelihood: Callable[..., Any],
    size: int,
    **options: Any,
) -> Evidence:
    """`fit`, for a model in the form that nested samplers take.

    Args:
        key: a JAX random key.
        prior_transform: from `size` uniform numbers in (0, 1) to a draw from the prior.
        log_likelihood: of what that returns. Both may be written in JAX or in NumPy.
        size: the number of parameters.
        options: as in `fit`. Any `modes` are points of the unit cube.

    Example:
        >>> found = evidence.from_transform(key, lambda unit: 4 * unit - 2, logdensity_fn, size=1)
        >>> print(abs(found.log_z - np.log(0.598)) < 0.05)
        True
    """
    middle = np.full(whole_number("size", size), 0.5)
    transform = callable_in_jax(function("prior_transform", prior_transform), middle)
    on_host = isinstance(transform, HostFunction) or options.get("pool") is not None
    functions = hashable(prior_transform), hashable(function("log_likelihood", log_likelihood))

    def by_row(rows: Any) -> Any:
        drawn = [prior_transform(row) for row in np.array(rows, float)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)

    found = fit(key, _unit_cube, _OfUnitCube(*functions, on_host), middle, **options)
    found = found if found.result is None else _with_faces_checked(found)
    return _mapped(found, by_row if on_host else lambda rows: _in_batches(transform, rows))


def _with_faces_checked(found: Evidence) -> Evidence:
    """The floats end short of the cube's faces, which cuts off a posterior that is far out."""
    limits, units = np.finfo(found.result.posterior.logdensity.dtype), found.draws  # type: ignore[union-attr]
    near = (units < _NEAR_A_FACE * limits.eps**2) | (1 - units < _NEAR_A_FACE * limits.epsneg)
    if not near.size or (share := near.any(1).mean()) <= _MOST_AT_A_FACE:
        return found
    text = (
        f"{share:.0%} of the posterior is so far out in the prior that {limits.dtype} cannot reach "
        "its end. Give the prior to evidence.fit as a density."
    )
    warnings = Caution(text, "cut_off", share), *found.warnings
    return replace(found, converged=False, warnings=warnings)


@dataclass(frozen=True)
class _OfUnitCube:
    prior_transform: Callable[[Any], Any]
    log_likelihood: Callable[..., Any]
    on_host: bool

    def __call__(self, unit: Any, *params: Any) -> Any:
        unit = np.array(unit) if self.on_host else unit  # a transform may write to its argument
        return self.log_likelihood(self.prior_transform(unit), *params)


def _in_batches(fn: Callable[..., Any], rows: Any, *params: Any) -> Any:
    """In float64, as a draw may have a large offset on its own scale."""

    def mapped(rows: Any, params: Any) -> Any:
        return Batches(_WithArguments(fn), params, Counter(), _BATCH)(rows)

    return in_float64_if_possible(mapped, rows, params)


@dataclass(frozen=True)
class _WithArguments:
    fn: Callable[..., Any]

    def __call__(self, row: Any, arguments: tuple[Any, ...]) -> Any:
        return self.fn(row, *arguments)


def _mapped(found: Evidence, fn: Callable[[Any], Any]) -> Evidence:
    """With `fn` applied to every stack of positions."""
    if found.result is None:
        return found
    draws, modes = found.result.posterior, found.modes
    assert draws is not None and modes is not None
    stored = np.isfinite(draws.log_weight)
    stored[0, 0] |= not stored.any()  # so that there is something to take the shapes from
    slots = np.maximum(stored.cumsum() - 1, 0).reshape(stored.shape)
    mapped = fn(jax.tree.map(lambda x: x[stored], draws.position))
    draws = replace(draws, position=jax.tree.map(lambda x: x[slots], mapped))
    modes = replace(modes, positions=fn(modes.positions)) if len(modes.weights) else modes
    return replace(found, result=replace(found.result, posterior=draws), modes=modes)


def _unit_cube(unit: Any, *params: Any) -> Any:
    """Just short of its faces, where a quantile function may be infinite."""
    limits = jnp.finfo(float_type())
    return jnp.where(jnp.all((unit >= limits.eps**2) & (unit <= 1 - limits.epsneg)), 0.0, -jnp.inf)


def from_numpyro(key: Any, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Evidence:
    """`fit`, for the NumPyro `model(*args, **kwargs)`. Its `draws` are on their own scale.

    Observed sites and factors make the likelihood. A keyword that names an option of `fit`, such as
    `tolerance` or `max_evaluations`, goes to `fit`, unless the model names it too. Any `modes` are
    dicts of the latent sites on their own scale. `params` is a dict of more keywords for the
    model, which `run_plan` can then vary.

    Example:
        >>> import numpyro, numpyro.distributions as dist
        >>> def model(y):
        ...     numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)
        >>> found = evidence.from_numpyro(key, model, y=0.0)
        >>> print(abs(found.log_z + np.log(4 * np.pi) / 2) < 0.05)
        True
    """
    own = inspect.signature(model).parameters if callable(model) else {}
    options = {name: kwargs.pop(name) for name in _OPTIONS & kwargs.keys() - own.keys()}
    params = () if options.get("params") is None else (options["params"],)
    start = interop.numpyro_target(key, model, *args, **kwargs | dict(*params)).start
    if options.get("modes") is not None:
        from numpyro.infer.util import unconstrain_fn

        free = partial(unconstrain_fn, model, args, kwargs | dict(*params))
        options["modes"] = jax.vmap(free)(jax.tree.map(as_floats, dict(options["modes"])))
    prior, likelihood, sites = (_Numpyro(hashable(model), i, (args, kwargs)) for i in range(3))
    constrained = traced(sites, start, *params)  # its own errors show here
    require_unmasked(model, args, kwargs | dict(*params), start)
    found = fit(key, prior, likelihood, start, **options)
    return _mapped(found, lambda rows: _in_batches(constrained, rows, *params))


@dataclass(frozen=True)
class _Numpyro:
    """Of unconstrained sites: 0, the log prior; 1, the log likelihood; or 2, the sites' values."""

    model: Callable[..., Any]
    part: int
    arguments: Any = field(compare=False)  # `traced` tells one set of data from another

    def __call__(self, position: dict[str, Any], params: Any = ()) -> Any:
        (args, kwargs) = self.arguments
        return evaluated(self.model, args, kwargs | dict(params), position)[self.part]
