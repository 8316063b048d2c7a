"""The evidence by dynesty, and by BlackJAX's tempered SMC, for `experiments.hard`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from experiments.hard_targets import Target

_PARTICLES, _HMC_STEPS, _LEAPFROGS = 2000, 5, 8


class Found(NamedTuple):
    log_z: float
    stderr: float  # NaN if the method states none
    evaluations: int
    converged: bool = True


def nested(target: Target, seed: int, max_evaluations: float | None) -> Found:
    """dynesty's static sampler with its defaults: 500 live points, and its own choice of move."""
    import dynesty

    compiled = jax.jit(target.log_likelihood)
    sampler = dynesty.NestedSampler(
        lambda x: float(compiled(x)),
        target.transform,
        target.size,
        rstate=np.random.default_rng(seed),
    )
    most = None if max_evaluations is None else int(max_evaluations)
    sampler.run_nested(print_progress=False, maxcall=most)
    results, calls = sampler.results, int(sampler.ncall)
    return Found(results.logz[-1], results.logzerr[-1], calls, most is None or calls < most)


def tempered_smc(target: Target, seed: int, max_evaluations: float | None) -> Found:
    """Adaptive tempering with HMC, whose mass matrix and step follow the particles.

    It runs on the prior's normal quantiles, so that it meets no walls either.
    """
    import blackjax
    from blackjax.smc import extend_params, resampling

    def log_likelihood(z: Any) -> Any:
        if target.bounds is None:
            return target.log_likelihood(target.scale * z)
        low, high = target.bounds
        return target.log_likelihood(low + (high - low) * norm.cdf(z))

    def algorithm(step_size: Any, variances: Any) -> Any:
        tuned = {"step_size": step_size, "inverse_mass_matrix": variances}
        return blackjax.adaptive_tempered_smc(
            lambda z: norm.logpdf(z).sum(),
            log_likelihood,
            lambda *args, **kwargs: blackjax.hmc.build_kernel()(
                *args, num_integration_steps=_LEAPFROGS, **kwargs
            ),
            blackjax.hmc.init,
            extend_params(tuned),
            resampling.systematic,
            0.7,
            num_mcmc_steps=_HMC_STEPS,
        )

    @jax.jit
    def advance(key: Any, state: Any, step_size: Any) -> Any:
        state, info = algorithm(step_size, state.particles.var(0)).step(key, state)
        return state, info.log_likelihood_increment, jnp.nanmean(info.update_info.acceptance_rate)

    key = jax.random.key(seed)
    particles = jax.random.normal(key, (_PARTICLES, target.size))
    state = algorithm(jnp.ones(()), jnp.ones(target.size)).init(particles)
    log_z, step_size, evaluations = 0.0, 0.3, 0
    while state.tempering_param < 1 and evaluations < (max_evaluations or 1e8):
        key = jax.random.fold_in(key, 1)
        state, increment, acceptance = advance(key, state, jnp.float32(step_size))
        log_z += float(increment)
        step_size *= math.exp(2 * (float(acceptance) - 0.75))
        evaluations += _PARTICLES * (_HMC_STEPS * _LEAPFROGS * 3 + 4)
    return Found(log_z, math.nan, evaluations, bool(state.tempering_param >= 1))
