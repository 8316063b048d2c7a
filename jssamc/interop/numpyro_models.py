"""A NumPyro model as the target."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from jax import Array

from jssamc.estimates.result import Result
from jssamc.interop.extras import require
from jssamc.interop.numpyro_density import Sites, evaluated
from jssamc.support import function


@dataclass(frozen=True, eq=False)
class NumpyroTarget:
    """Positions are dicts of the latent sites, unconstrained. `params` replace model keywords."""

    start: Sites
    logdensity_fn: Callable[..., Array]
    constrain: Callable[..., Sites]  # a position's sites on their own scale, and deterministic ones

    def samples(self, key: Array, result: Result, num_samples: int = 1000) -> Sites:
        """Unweighted, constrained draws, in the form of NumPyro's `get_samples()`."""
        return result.draws.resample(key, num_samples, transform=self.constrain)


def numpyro_target(
    key: Array, model: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> NumpyroTarget:
    """The posterior of `model(*args, **kwargs)`. `key` picks the start, as in NumPyro.

    It has `.logdensity_fn`, `.start`, `.constrain(position)` and `.samples(key, result)`.

    Example:
        >>> import numpyro, numpyro.distributions as dist
        >>> def model(count):
        ...     rate = numpyro.sample("rate", dist.Exponential(1.0))
        ...     numpyro.sample("count", dist.Poisson(rate), obs=count)
        >>> target = interop.numpyro_target(key, model, count=3)
        >>> sampler = jssamc.adaptive(target.logdensity_fn)  # run it from target.start
    """
    require("numpyro")
    from numpyro import handlers
    from numpyro.infer import init_to_sample
    from numpyro.infer.util import constrain_fn, initialize_model

    if callable(key):
        raise TypeError("the key comes first: numpyro_target(key, model, *args, **kwargs).")
    sites = handlers.trace(
        handlers.substitute(handlers.seed(function("model", model), key), substitute_fn=_feasible)
    ).get_trace(*args, **kwargs)
    _check_latent(sites)
    options = {"model_args": args, "model_kwargs": kwargs, "dynamic_args": True}
    initialised = partial(initialize_model, key, model, **options, validate_grad=False)
    try:
        start, potential, postprocess, _ = initialised()
    except RuntimeError:  # the data rule out all of NumPyro's usual starts, which lie near 0
        start, potential, postprocess, _ = initialised(init_strategy=init_to_sample)

    def keywords(params: Mapping[str, Any] | None) -> dict[str, Any]:
        if params is not None and not isinstance(params, Mapping):
            raise TypeError(
                f"params for a NumPyro model must be a dict of its keyword arguments, but is "
                f"{type(params).__name__}."
            )
        return {**kwargs, **(params or {})}

    enumerates = any(_is_latent(site) and _is_discrete(site) for site in sites.values())

    def logdensity_fn(position: Sites, params: Mapping[str, Any] | None = None) -> Array:
        if enumerates:
            return -potential(*args, **keywords(params))(position)
        found = evaluated(model, args, keywords(params), position)
        return found.log_prior + found.log_likelihood

    def constrain(position: Sites, params: Mapping[str, Any] | None = None) -> Sites:
        # NumPyro's `postprocess` may keep a support where it was at the start.
        given, seeded = keywords(params), handlers.seed(model, 0)
        sites = constrain_fn(seeded, args, given, position, return_deterministic=not enumerates)
        return {**postprocess(*args, **given)(position), **sites} if enumerates else sites

    vars(logdensity_fn)["constrain"] = constrain  # for a result's table, and its corner plot
    return NumpyroTarget(start.z, logdensity_fn, constrain)


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _feasible(site: dict[str, Any]) -> Any:
    """A value for a continuous site, as an improper prior cannot be drawn from.

    It is random, as in NumPyro: at 0 a scale may vanish, or cutpoints coincide.
    """
    from numpyro.infer import init_to_uniform

    return init_to_uniform(site) if _is_latent(site) and not _is_discrete(site) else None


def _is_discrete(site: dict[str, Any]) -> bool:
    return bool(site["fn"].support.is_discrete)


def _check_latent(sites: dict[str, Any]) -> None:
    latent = {name: site for name, site in sites.items() if _is_latent(site)}
    for name, site in latent.items():
        if _is_discrete(site) and site["infer"].get("enumerate") != "parallel":
            raise ValueError(
                f"the model's latent site {name!r} is discrete. Observe it, sum it out with "
                "infer={'enumerate': 'parallel'}, or write the log density and a move yourself."
            )
    if all(map(_is_discrete, latent.values())):
        raise ValueError("the model has no continuous latent site, so there is nothing to sample.")
