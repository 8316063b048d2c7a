"""A NumPyro model's log prior and log likelihood, on the unconstrained scale, far into the tails.

NumPyro's own potential passes through each site's value. Near a bound that value stops changing, or
underflows, though a vague prior such as Beta(1, 0.1) or Gamma(0.01, 0.01) has much of its mass
there. So in float64 a site's log density is continued beyond the reach of the floats, along its own
slope and curvature. Float32 leaves that out, and the difference makes a call take float64.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.support import float_type

Sites = dict[str, Array]
_FARTHEST = 200.0  # the log of a value, such that its cube is still a float64
_RESOLVED = 1e-10  # the distance from a bound, over the bound, that still has six digits
_LEAST_REACH = 8.0  # in logits: the sigmoid is close to an exponential beyond it
_INWARD = 0.9  # of the reach: where the second slope is taken


class Evaluated(NamedTuple):
    log_prior: Any
    log_likelihood: Any
    sites: Sites  # the latent and deterministic ones, on their own scale


def evaluated(model: Callable[..., Any], args: Any, kwargs: Any, position: Sites) -> Evaluated:
    from numpyro import handlers
    from numpyro.distributions import biject_to
    from numpyro.infer.util import compute_log_probs

    def constrained(site: dict[str, Any]) -> Any:
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"plate {site['name']!r} subsamples. A log density needs all data.")
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["name"] not in position:
            raise ValueError(f"site {site['name']!r} is discrete. Sum it out in the model.")
        free, support = position[site["name"]], site["fn"].support
        reach = _reach(support)
        return biject_to(support)(free if reach is None else free.clip(-_FARTHEST, _FARTHEST))

    substituted = handlers.substitute(handlers.seed(model, 0), substitute_fn=constrained)
    logs, sites = compute_log_probs(substituted, args, kwargs, {})
    prior = sum(_log_prior(sites[name], free) for name, free in position.items())
    shown = [x for x in sites if x in position or sites[x]["type"] == "deterministic"]
    likelihood = sum(value for name, value in logs.items() if name not in position)
    return Evaluated(prior, likelihood, {x: sites[x]["value"] for x in shown})


def require_unmasked(model: Callable[..., Any], args: Any, kwargs: Any, position: Sites) -> None:
    """A masked latent site may mean one that is unused, or one to integrate over with no weight."""
    from numpyro import handlers
    from numpyro.distributions import MaskedDistribution, biject_to

    def checked(site: dict[str, Any]) -> Any:
        if (name := site["name"]) not in position:
            return None
        fn = site["fn"]
        while hasattr(fn, "base_dist") and not name.endswith("_unobserved"):
            if isinstance(fn, MaskedDistribution) and not np.all(fn._mask):
                raise ValueError(
                    f"the latent site {name!r} is masked, so it has no prior to take the evidence "
                    "under. Remove the mask. If its density should not count, as in imputing a "
                    "censored value, cancel it with numpyro.factor(name, -fn.log_prob(value))."
                )
            fn = fn.base_dist
        return biject_to(site["fn"].support)(position[name])

    handlers.substitute(handlers.seed(model, 0), substitute_fn=checked)(*args, **kwargs)


def _log_prior(site: dict[str, Any], free: Array) -> Array:
    from numpyro.distributions import MaskedDistribution, biject_to

    fn, scale = site["fn"], 1.0 if site["scale"] is None else site["scale"]
    change, reach = biject_to(fn.support), _reach(fn.support)

    def log_density(free: Array) -> Array:
        return jnp.sum(scale * fn.log_prob(change(free)))

    is_imputed = site["name"].endswith("_unobserved") and isinstance(fn, MaskedDistribution)

    def stretch(free: Array) -> Array:
        logs = change.log_abs_det_jacobian(free, change(free))
        return jnp.sum(jnp.where(fn._mask, logs, 0) if is_imputed else logs)

    unused = jnp.zeros(())
    if is_imputed:
        # Under `obs_mask` the observed entries get a latent value too, with no density at all.
        squares = jnp.sum(free**2, tuple(range(-len(fn.event_shape), 0)))
        unused = -jnp.sum(jnp.where(fn._mask, 0, squares)) / 2
    if reach is None:
        return log_density(free) + stretch(free) + unused
    if not hasattr(getattr(fn.support, "base_constraint", fn.support), "lower_bound"):
        return _continued(lambda x: log_density(x) + stretch(x), free, *reach) + unused
    return _continued(log_density, free, *reach) + stretch(free) + unused  # that stays exact


def _continued(fn: Callable[[Array], Array], free: Array, low: Any, high: Any) -> Array:
    """`fn(free)` between `low` and `high`, and beyond them a parabola that does not turn up."""
    edge = jnp.clip(free, low, high)
    beyond = free - edge
    value, slope = jax.jvp(fn, [edge], [beyond])
    step = (1 - _INWARD) * jnp.maximum(jnp.max(abs(edge), where=beyond != 0, initial=0), 1)
    share = step / jnp.maximum(jnp.max(abs(beyond)), 1e-6)  # of `beyond`, to go back by
    curvature = (slope - jax.jvp(fn, [edge - share * beyond], [beyond])[1]) / share
    return value + jnp.nan_to_num(slope + jnp.minimum(curvature, 0) / 2)


def _reach(support: Any) -> tuple[Any, Any] | None:
    """The unconstrained values between which floats resolve a site; None if that needs no care."""
    from numpyro.distributions import constraints

    support = getattr(support, "base_constraint", support)
    lower, upper = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    if float_type() != np.float64:
        return None
    if support is constraints.simplex:
        return -_FARTHEST, -np.log(_RESOLVED)
    if lower is None and upper is None:
        return None

    def nearest(bound: Any, width: Any) -> Array:
        distance = jnp.maximum(_RESOLVED * abs(bound) / width, np.exp(-_FARTHEST))
        return jax.lax.stop_gradient(jnp.minimum(jnp.log(distance), -_LEAST_REACH))

    if lower is None or upper is None:
        return nearest(upper if lower is None else lower, 1.0), _FARTHEST
    width = upper - lower
    return nearest(lower, width), -nearest(jnp.maximum(abs(upper), width), width)
