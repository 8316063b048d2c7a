"""The samplers: the paper's four, and `adaptive`. All run the same kernel."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jssamc.core.rule import Rule, Scheme, Unweighted, UserRule
from jssamc.core.sampler import AUTO, Sampler
from jssamc.gains import Bandwidth, PaperGain, Schedule, paper_bandwidth, paper_gain
from jssamc.moves.base import Move, checked_move
from jssamc.moves.default import learned
from jssamc.partitions import Partition, Unplanned
from jssamc.rules.adaptive import KAPPA, AdaptiveRule
from jssamc.rules.paper import PaperRule, Smoothing
from jssamc.smoothers.kernel import KernelSmoother, Smoother, UserSmoother, nadaraya_watson
from jssamc.support import (
    as_floats,
    as_pytree,
    function,
    is_traced,
    look_up,
    nearest,
    positive,
    whole_number,
)

LogDensity = Callable[..., Any]
Numbers = ArrayLike | Sequence[float]
MAX_BLOCK_STEPS = 10**6


def adaptive(
    logdensity_fn: LogDensity,
    partition: Partition | None = None,
    move: Move | None = None,
    *,
    statistic: Callable[..., Any] | None = None,
    threshold: float | None = None,
    desired: Numbers | None = None,
    walkers: int | str = AUTO,
    warmup_steps: int | None = None,
    initial_log_weights: Numbers | None = None,
) -> Sampler:
    """The sampler that needs no tuning.

    Args:
        logdensity_fn: the log density of a position, up to a constant.
        partition: the regions whose probabilities are wanted. Without one, `run` plans regions of
            the energy; or of `statistic`, if that is given.
        move: by default `learned()`, which suits any pytree of real numbers.
        statistic, threshold: for a tail. The last region is then `statistic(x) >= threshold`.
        desired: how often to visit each region. By default where the estimate needs it most, and
            up to half as the target's own probabilities have it, which serves expectations.
        walkers: positions that share one chain's weights and its `num_steps`. By default as many
            as suit the device and the length of the run.
        warmup_steps: by default 20% of `num_steps`.
        initial_log_weights: a guess at the regions' log probabilities, up to a constant.

    Example:
        >>> sampler = jssamc.adaptive(logdensity_fn)  # `run` plans regions of the energy
        >>> tail = jssamc.adaptive(logdensity_fn, statistic=jnp.sum, threshold=8.0)
        >>> own = jssamc.adaptive(logdensity_fn, partition, walk)
    """
    warmup = None if warmup_steps is None else whole_number("warmup_steps", warmup_steps, 0)
    if partition is None:
        partition = _unplanned(statistic, threshold, desired, initial_log_weights)
    elif statistic is not None or threshold is not None:
        raise TypeError("give a partition, or a statistic and a threshold, but not both.")
    guess = _guess(initial_log_weights, partition)
    rule = AdaptiveRule(_desired(desired, partition), warmup, guess)
    move = learned() if move is None else move
    return assemble("adaptive", logdensity_fn, partition, move, rule, KAPPA, walkers)


def ssamc(
    logdensity_fn: LogDensity,
    partition: Partition,
    move: Move,
    *,
    t0: ArrayLike | None = None,
    kappa: int = KAPPA,
    desired: Numbers | None = None,
    lambda_range: Numbers | None = None,
    gain: Callable[[Any], Any] | None = None,
    smoother: Smoother | None = None,
    bandwidth: Bandwidth | None = None,
    initial_log_weights: Numbers | None = None,
) -> Sampler:
    """Smoothing stochastic approximation Monte Carlo, as in Liang (2009).

    Args:
        logdensity_fn: the log of the paper's psi.
        partition: the regions.
        move: the proposal.
        t0: T0 in the gain (6), in blocks.
        kappa: the steps in a block.
        desired: the paper's pi; by default uniform.
        lambda_range: the paper's Lambda, or a pair for a joint partition. By default the edges'
            span plus one mean width, or the number of regions for `by_index`.
        gain: any optax schedule, in place of `t0`.
        smoother: by default `nadaraya_watson()`, which is (7) with (8).
        bandwidth: by default (9); or `power_bandwidth(a, b)`.
        initial_log_weights: a guess at the regions' log probabilities, up to a constant.

    Example:
        >>> sampler = jssamc.ssamc(logdensity_fn, partition, walk, t0=50, kappa=20)
    """
    rule = _paper_rule(partition, t0, gain, desired, initial_log_weights)
    if bandwidth is not None and not isinstance(bandwidth, Bandwidth):
        raise TypeError(f"bandwidth must come from power_bandwidth(a, b), but is {bandwidth!r}.")
    smoother, ranges = _smoother(smoother, partition), _ranges(lambda_range, partition)
    rule = replace(rule, smoothing=Smoothing(smoother, bandwidth or paper_bandwidth(), ranges))
    return assemble("ssamc", logdensity_fn, partition, move, rule, kappa)


def msamc(
    logdensity_fn: LogDensity,
    partition: Partition,
    move: Move,
    *,
    t0: ArrayLike | None = None,
    kappa: int = KAPPA,
    desired: Numbers | None = None,
    gain: Callable[[Any], Any] | None = None,
    initial_log_weights: Numbers | None = None,
) -> Sampler:
    """`ssamc` with the raw frequencies (18) in place of the smoothed ones.

    Example:
        >>> sampler = jssamc.msamc(logdensity_fn, partition, walk, t0=50, kappa=20)
    """
    rule = _paper_rule(partition, t0, gain, desired, initial_log_weights)
    return assemble("msamc", logdensity_fn, partition, move, rule, kappa)


def samc(
    logdensity_fn: LogDensity,
    partition: Partition,
    move: Move,
    *,
    t0: ArrayLike | None = None,
    desired: Numbers | None = None,
    gain: Callable[[Any], Any] | None = None,
    initial_log_weights: Numbers | None = None,
) -> Sampler:
    """Stochastic approximation Monte Carlo: the weights are updated after every step.

    Example:
        >>> sampler = jssamc.samc(logdensity_fn, partition, walk, t0=1000)
    """
    rule = _paper_rule(partition, t0, gain, desired, initial_log_weights)
    return assemble("samc", logdensity_fn, partition, move, rule, 1)


def mcmc(logdensity_fn: LogDensity, partition: Partition, move: Move) -> Sampler:
    """Plain Metropolis-Hastings. Its estimates are the visit frequencies.

    Example:
        >>> sampler = jssamc.mcmc(logdensity_fn, partition, walk)
    """
    return assemble("mcmc", logdensity_fn, partition, move, Unweighted(), KAPPA)


def custom(
    logdensity_fn: LogDensity,
    partition: Partition,
    move: Move,
    rule: Rule,
    *,
    kappa: int = KAPPA,
    walkers: int = 1,
) -> Sampler:
    """A sampler with a weight update of your own, made after every `kappa` steps of each walker.

    Example:
        >>> class Samc(jssamc.Rule):
        ...     def start(self, num_regions): return jnp.zeros(num_regions)
        ...     def log_weights(self, weights): return weights
        ...     def update(self, weights, block, clock):
        ...         return weights.at[block.regions].add(10 / (100 + clock.steps))
        >>> sampler = jssamc.custom(logdensity_fn, partition, walk, Samc(), kappa=10)
    """
    if not isinstance(rule, Rule):
        raise TypeError(f"rule must be an instance of a jssamc.Rule subclass, but is {rule!r}.")
    scheme = rule if isinstance(rule, Scheme) else UserRule(as_pytree(rule))
    return assemble(type(rule).__name__, logdensity_fn, partition, move, scheme, kappa, walkers)


def with_regions(sampler: Sampler, partition: Partition, log_probs: Numbers) -> Sampler:
    """`adaptive`, with the partition that was planned for it."""
    assert isinstance(sampler.rule, AdaptiveRule)
    rule = replace(sampler.rule, guess=_guess(log_probs, partition))
    return replace(sampler, partition=partition, rule=rule)


def assemble(
    name: str,
    logdensity_fn: LogDensity,
    partition: Partition,
    move: Move,
    rule: Scheme,
    kappa: int,
    walkers: int | str = 1,
) -> Sampler:
    """The sampler of these parts, once they are checked."""
    kappa, move = whole_number("kappa", kappa), checked_move(move)
    if not (isinstance(walkers, str) and walkers == AUTO):
        walkers = whole_number("walkers", walkers)
        if (steps := kappa * walkers) > MAX_BLOCK_STEPS:
            raise ValueError(
                f"kappa times walkers can be at most {MAX_BLOCK_STEPS:,}, but is {steps:,}."
            )
        if move.sees_others and walkers < 4:
            raise ValueError(
                f"this move reads the other walkers, so it needs 4 or more, but there are "
                f"{walkers}. Use adaptive or custom, with walkers=."
            )
    logdensity_fn = _hashable(function("logdensity_fn", logdensity_fn))
    return Sampler(logdensity_fn, _partition(partition), move, rule, kappa, walkers, name)


def _hashable(fn: LogDensity) -> LogDensity:
    """The function is a key to the compiled program; a callable that holds arrays may not hash."""
    try:
        hash(fn)
    except TypeError:
        return lambda *args: fn(*args)
    return fn


def _partition(partition: Any) -> Partition:
    if not isinstance(partition, Partition):
        raise TypeError(
            f"partition must be a jssamc partition, but is {type(partition).__name__}. "
            "Use by_energy(edges), by_statistic(fn, edges) or by_index(fn, num_regions)."
        )
    return as_pytree(partition)


def _unplanned(statistic: Any, threshold: Any, *by_region: Any) -> Partition:
    if any(option is not None for option in by_region):
        raise TypeError("desired and initial_log_weights are by region, so they need a partition.")
    if statistic is None and threshold is None:
        return Unplanned(None, None)
    if statistic is None or threshold is None:
        raise TypeError(
            "statistic and threshold go together: the tail is statistic(x) >= threshold. For the "
            "whole distribution of a statistic, take edges from propose_edges."
        )
    level = np.asarray(threshold)
    if level.ndim or level.dtype.kind not in "iuf" or not np.isfinite(level):
        raise ValueError(f"threshold must be one finite number, but is {threshold!r}.")
    return Unplanned(function("statistic", statistic), level)


def _guess(log_probs: Numbers | None, partition: Partition) -> Any:
    """A region with -inf, which a pilot never reached, takes the nearest value that there is."""
    if log_probs is None:
        return None
    guess = _by_region("initial_log_weights", as_floats(log_probs), partition)
    if not is_traced(guess):
        if not np.isfinite(guess.max()):
            raise ValueError(
                f"initial_log_weights must be log probabilities, with no NaN or +inf and not all "
                f"-inf, but the largest is {guess.max()}."
            )
        if np.isfinite(guess).all():
            return guess - guess.max()
    return look_up(guess, nearest(guess != -np.inf)) - guess.max()


def _paper_rule(partition: Partition, t0: Any, gain: Any, desired: Any, guess: Any) -> PaperRule:
    if (t0 is None) == (gain is None):
        raise TypeError("give one of t0, for the paper's gain (6), and gain, an optax schedule.")
    if not isinstance(gain, PaperGain):
        gain = paper_gain(t0) if gain is None else Schedule(function("gain", gain))
    return PaperRule(gain, _desired(desired, _partition(partition)), None, _guess(guess, partition))


def _desired(desired: Numbers | None, partition: Partition) -> Any:
    if desired is None:
        return None
    shares = _by_region("desired", positive("desired", desired), partition)
    return shares / abs(shares).sum()


def _by_region(name: str, values: Any, partition: Partition) -> Any:
    regions = _partition(partition).num_regions
    if values.shape not in ((regions,), partition.shape):
        raise ValueError(
            f"{name} must have one entry for each of {regions} regions, but has shape "
            f"{values.shape}. Note that n edges make n + 1 regions."
        )
    return values.ravel()


def _ranges(lambda_range: Numbers | None, partition: Partition) -> Any:
    given = partition.lambda_ranges() if lambda_range is None else lambda_range
    ranges = positive("lambda_range", given)
    if ranges.size != len(partition.shape):
        raise ValueError(
            f"lambda_range must have one number for each of the partition's "
            f"{len(partition.shape)} axes, but is {lambda_range}."
        )
    return (jnp if is_traced(ranges) else np).ravel(ranges)


def _smoother(smoother: Smoother | None, partition: Partition) -> Any:
    if smoother is None:
        return nadaraya_watson()
    if len(partition.shape) > getattr(function("smoother", smoother), "max_ndim", 2):
        raise ValueError(
            "this smoother works along a row of regions, but the partition is a joint table. Use "
            "nadaraya_watson() or local_polynomial(), or make a row of it with reorder."
        )
    built_in = isinstance(smoother, KernelSmoother) and not jax.tree.leaves(smoother)
    return smoother if built_in else UserSmoother(smoother)
