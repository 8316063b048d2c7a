"""The evidence as the mass of the last rung, anchored by the first, which is the prior."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np

import jssamc
from jssamc import planning
from jssamc.mixtures.selection import MOST_FITTED
from jssamc.planning.density import flat_model
from jssamc.precision import require_float64
from jssamc.support import float_type, function
from jssamc.target import HostFunction, callable_in_jax
from jssamc.target.functions import on_host

from .._shared import Length, Options, Solve, host_functions_of, positive_number, verdict
from .answer import Evidence
from .rerun import estimates

_MOST_WORK, _STEP_WORK = 4e10, 1500  # in multiplications, over all chains; and of a bare step
# Among hundreds of modes a step is dear, but jumps far. The first attempt is then shorter.
_FIRST_WORK, _FEWEST_STEPS = 2.5e9, 2000
_HOST_EVALUATIONS = 1_000_000  # the default budget of a NumPy model
_PLAN_SHARE = 0.5
_MOST_ROUNDING, _MOST_COARSENESS = 0.02, 0.2  # in log Z; and of the floats' spacing, in SDs
_ONE_ATTEMPT = 1e5  # steps; a shorter run is too dear to spend on an attempt that is thrown away


def fit(
    key: Any,
    log_prior: Callable[..., Any],
    log_likelihood: Callable[..., Any],
    position: Any,
    *,
    params: Any = None,
    modes: Any = None,
    tolerance: float = 0.01,
    num_chains: int = 16,
    num_steps: int | float | None = None,
    **options: Unpack[Options],
) -> Evidence:
    """Estimate the log of the likelihood's mean under the prior.

    Args:
        key: a JAX random key.
        log_prior: a function of the position. It must be proper, but need not be normalised.
        log_likelihood: likewise, with all its constants. It may be -inf. Either may be written in
            NumPy, which is far slower than JAX.
        position: any point of the prior's support: a pytree of at most 500 real numbers.
        params: a pytree, such as the data, that both functions take as their last argument.
        modes: positions in modes that you know of, stacked on the first axis of each leaf.
        tolerance: the standard error to reach in `log_z`.
        num_chains: independent chains, whose spread gives the error bar.
        num_steps: for each chain. By default as many as `tolerance` needs.
        options: `max_evaluations` of the likelihood, `checkpoint` and the rest, as in `jssamc.run`.

    Example:
        >>> found = evidence.fit(key, logdensity_fn, log_likelihood, start)
        >>> print(abs(found.log_z - np.log(1 / 4)) < 0.05)
        True
    """
    solve = Solve(key, num_chains, num_steps, **options)
    tolerance = positive_number("tolerance", tolerance)
    size = len(flat_model(None, None, position)[1])
    if solve.budget < (least := 10_000 + 1000 * size):
        raise ValueError(
            f"max_evaluations must be at least {least:,} for {size} parameter(s), but is "
            f"{solve.budget:,}."
        )
    example = (
        jax.tree.map(lambda x: np.asarray(x, float), position),
        *([] if params is None else [params]),
    )
    prior = callable_in_jax(function("log_prior", log_prior), *example)
    likelihood = function("log_likelihood", log_likelihood)
    if solve.pool is None:
        likelihood = callable_in_jax(likelihood, *example)
    else:  # a prior is too quick to be worth sending
        likelihood = on_host(likelihood)
        prior = replace(prior, is_pooled=False) if isinstance(prior, HostFunction) else prior
    given = {"log_prior": prior, "log_likelihood": likelihood}
    calls, budget = [(x, *example) for x in given.values()], solve.budget
    if budget == math.inf and HostFunction in (type(prior), type(likelihood)):
        budget = max(_HOST_EVALUATIONS, 5 * least)

    def make_plan(params: Any) -> planning.Ladder:
        limit = _PLAN_SHARE * solve.planning_limit("max_evaluations", budget)
        known = {"params": params, "modes": modes}
        known["max_evaluations"] = None if limit == math.inf else int(limit)
        ladder = planning.temper(
            solve.key(0), prior, likelihood, position, **known, backend=solve.backend
        )
        if _precision_failures(ladder):
            require_float64()
        return replace(ladder, estimates=estimates)

    def length_of(ladder: planning.Ladder) -> Length:
        most = solve.budget - solve.spent
        if solve.budget == math.inf:
            most = min(_MOST_WORK / (_STEP_WORK + ladder.step_cost), budget / 2)
        if (most := most / solve.num_chains) < 100:
            raise ValueError(
                f"the plan took {solve.spent:,} evaluations, which leaves too few of "
                "max_evaluations for the chains. Raise it to at least twice that."
            )
        first = most if most < _ONE_ATTEMPT else max(2e4, 1000 * len(ladder.powers))
        if len(ladder.modes) > MOST_FITTED:
            affordable = _FIRST_WORK / (ladder.step_cost * solve.num_chains)
            first = min(first, max(affordable, _FEWEST_STEPS))
        return Length(lambda result: ladder.log_z(result).stderr[-1], tolerance, first, most)

    def attempt(params: Any) -> Evidence:
        question = {"the position": position, "params": params, "modes": modes}
        with solve.supervising("evidence", question, given, calls):
            return _answer(solve.sample(partial(make_plan, params), length_of))
        return solve.unfinished()

    return solve.precisely(attempt, params, is_wide=bool(host_functions_of(calls)))


def _answer(result: jssamc.Result) -> Evidence:
    ladder = result.plan
    (log_z, stderr), posterior = ladder.log_z(result), ladder.posterior(result)
    weights = ladder.modes.weights(posterior)
    failures = *_precision_failures(ladder), *weights.warnings
    return Evidence(
        log_z=float(log_z[-1]),
        stderr=float(stderr[-1]),
        betas=ladder.powers,
        ladder_log_z=log_z,
        ladder_stderr=stderr,
        modes=weights,
        search=ladder.modes,
        **verdict(replace(result, posterior=posterior), failures),
    )


def _precision_failures(ladder: planning.Ladder) -> list[jssamc.Caution]:
    """Rounding that the chains share is no part of their spread, so it is checked apart."""
    kind, (magnitude, coarseness) = np.dtype(float_type()), ladder.rounding
    if (error := np.spacing(kind.type(magnitude))) > _MOST_ROUNDING:
        problem = f"Rounding moves the log likelihood by {error:.2g}"
    elif coarseness.max() > _MOST_COARSENESS:
        problem = f"The posterior of coordinate {coarseness.argmax()} is too narrow to be resolved"
    else:
        return []
    text = f"{problem} in {kind}. Shift or rescale the model."
    return [jssamc.Caution(text, "rounding", error)]
