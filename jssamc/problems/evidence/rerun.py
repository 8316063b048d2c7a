"""The evidence of a run of its ladder in pure JAX, with its gradient: what `run_plan` gives."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jssamc
from jssamc.derivatives import has_gradient
from jssamc.estimates.gradients import with_slope, zero_variance_weights
from jssamc.estimates.integrands import Integrand
from jssamc.estimates.steps import has_a_step, leibniz_term
from jssamc.planning import Ladder
from jssamc.support import underived

from .._shared import Estimates

_BEYOND = 1e-3  # of a bounded coordinate's width: how far from a wall the prior is tried


def estimates(ladder: Ladder, result: jssamc.Result) -> Estimates:
    frozen, count = underived(result), len(ladder.powers)
    offsets = jnp.asarray(ladder.params.log_masses)[:count]
    log_z, stderr = jssamc.jackknife(lambda x: x[:count] + offsets - x[0] - offsets[0], frozen)
    has_moved = _walls_have_moved(underived(ladder))
    values = {
        "log_z": with_slope(log_z[-1], _log_z_change, (ladder, frozen.draws)),
        "stderr": stderr[-1],
        "ladder_log_z": log_z,
        "ladder_stderr": stderr,
    }
    return Estimates(values, result.noted(support_moved=has_moved), ("ladder_log_z",))


@dataclass(frozen=True)
class _FirstTerms:
    """The log prior of a ladder's point; or with 2 for `count`, the log joint density."""

    model: Any
    count: int

    def __call__(self, point: Array, tables: Any) -> Array:
        return jnp.sum(jnp.stack(self.model.terms(tables.vector(point), tables.data)[: self.count]))


def _log_z_change(inputs: tuple[Ladder, jssamc.Draws]) -> Array:
    """Zero, with the derivative of log Z by Fisher's identity.

    That is the posterior mean of the log joint density's, less the prior mean of the log prior's.
    The second is 0 for a normalised prior.
    """
    ladder, draws = inputs

    def change(rung: int, num_terms: int) -> Array:
        logdensity, own = _FirstTerms(ladder.model, num_terms), draws.within(rung)
        points, weights = own.relabelled(draws.position.point).flattened()
        if has_gradient(logdensity, points[0], frozen := underived(ladder.params)):
            slopes = jax.vmap(jax.grad(logdensity), (0, None))(points, frozen)
            is_cut = has_a_step(logdensity, draws.position.point, own.stored, frozen)
            weights = jnp.where(is_cut, weights, zero_variance_weights(points, slopes, weights))
        values = jax.vmap(logdensity, (0, None))(points, ladder.params)
        model, positions = ladder.model, underived(ladder).positions(draws.position)
        terms: Any = model.log_prior, model.log_likelihood
        integrand = Integrand(terms[:num_terms])
        zero = leibniz_term(integrand, positions, own.stored, ladder.user_params)
        return jnp.log(weights @ jnp.exp(values - underived(values))) + zero

    return change(len(ladder.powers) - 1, 2) - change(0, 1)


def _walls_have_moved(ladder: Ladder) -> Array:
    """Whether the prior reaches past the bounds that its coordinates are sampled within."""
    data, point = ladder.params.data, ladder.points.point[0, 0]
    if data.box is None:
        return jnp.array(False)
    inside, (walled, lower, upper) = data.box.inside(ladder.params.vector(point)), data.box
    own, margin = jnp.eye(len(inside), dtype=bool), _BEYOND * (upper - lower)
    outside = jnp.vstack([jnp.where(own, x, inside) for x in (lower - margin, upper + margin)])
    prior = jax.vmap(lambda x: ladder.model.terms(x, data._replace(box=None), True)[0])(outside)
    return jnp.any(jnp.tile(walled, 2) & (prior > -jnp.inf))
