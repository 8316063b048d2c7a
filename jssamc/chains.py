"""The pure entry points: `run_chains`, and `init` and `step` for a loop of your own."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.backends import choice
from jssamc.backends.programs import default_platform, is_nested, program
from jssamc.backends.reference import REFERENCE, Backend
from jssamc.core import backend_check, start
from jssamc.core.layout import Layout, check_size, layout_for, suited_walkers
from jssamc.core.rounds import advance, chain_keys
from jssamc.core.sampler import Sampler
from jssamc.core.state import Recording, State, num_chains_in
from jssamc.core.target import first_args, user_args
from jssamc.derivatives import has_gradient
from jssamc.estimates.assemble import result_of
from jssamc.estimates.result import Result
from jssamc.moves.default import Form, Learned
from jssamc.moves.periodic import may_repeat
from jssamc.moves.tuning import defaults
from jssamc.partitions import has_coarse_edges
from jssamc.positions import describe, real_size
from jssamc.support import (
    PyTree,
    checked_key,
    function,
    is_traced,
    num_bytes,
    record,
    static,
    underived,
    usual_settings,
    whole_number,
)
from jssamc.target import code_digest, drop_stale_programs, functions_unchanged

DEFAULT_CHAINS, DEFAULT_DRAWS = 20, 1000
_DRAW_BYTES = 2**22  # a chain's default store


@record
class PerChain:
    positions: PyTree
    axes: int = static(default=1)  # the chains', and perhaps the walkers'


class Engine(NamedTuple):
    """The back end of a run. `doubt` is above 1 if a faster one was turned down."""

    backend: Backend
    doubt: float = 0.0

    def result(self, sampler: Sampler, state: State, params: PyTree, scouts: bool = True) -> Result:
        result = result_of(self.backend, sampler, state, params, scouts)
        return result.noted(fell_back=self.doubt) if self.doubt else result


class Info(NamedTuple):
    """Where one chain stands after a block."""

    position: PyTree
    logdensity: Array
    region: Array
    log_weights: Array


def per_chain(positions: PyTree) -> PerChain:
    """Mark `positions` as one start for each chain, along the first axis of every leaf.

    Example:
        >>> starts = jssamc.per_chain(jax.random.normal(key, (20, 2)))
        >>> jssamc.run_chains(key, sampler, starts, num_steps=100_000).visits.shape
        (20, 5)
    """
    return _stacked(positions, 1, "the chains on the first axis")


def per_walker(positions: PyTree) -> PerChain:
    """One start for each walker: every leaf has the shape (chains, walkers, ...).

    If the sampler has another number of walkers, they are shared out among these starts.

    Example:
        >>> starts = jssamc.per_walker(jax.random.normal(key, (20, 8, 2)))
        >>> jssamc.run_chains(key, sampler, starts, num_steps=100_000).visits.shape
        (20, 5)
    """
    return _stacked(positions, 2, "the chains and their walkers on the first two axes")


def _stacked(positions: PyTree, axes: int, what: str) -> PerChain:
    if isinstance(positions, PerChain):
        return positions
    positions = as_arrays(positions)
    first, *others = {jnp.shape(leaf)[:axes] for leaf in jax.tree.leaves(positions)}
    if others or len(first) < axes or 0 in first:
        raise ValueError(f"positions must have {what} of every leaf, but is {describe(positions)}.")
    return PerChain(positions, axes)


@functions_unchanged()
def run_chains(
    key: Array,
    sampler: Sampler,
    position: PyTree,
    *,
    num_chains: int | None = None,
    num_steps: int | float,
    params: PyTree = None,
    observe: Callable[..., PyTree] | None = None,
    observe_every: int = 1,
    num_draws: int | None = None,
    trace: int = 0,
    backend: str = "auto",
) -> Result:
    """Run the chains. It is pure, so it works under `jit`, `vmap`, `grad` and `scan`.

    Args:
        key: a JAX random key.
        sampler: from `adaptive`, `ssamc`, `msamc`, `samc`, `mcmc` or `custom`.
        position: the start; or `per_chain(starts)`; or an earlier result or its `state`. With the
            same params that run goes on. With others, its weights and tuning start a new one.
        num_chains: by default 20, or as many as `position` has.
        num_steps: steps for each chain, warm-up included, rounded up to whole blocks.
        params: a pytree that every user function takes as its last argument.
        observe: a function of the position, to average over the run into `result.observed`.
        observe_every: the steps between its calls.
        num_draws: draws to store for each chain: by default 1,000, or as many as fit in 4 MB.
        trace: how many points of each chain's path to keep.
        backend: "auto"; or "reference", which is plain `vmap` and `scan`; or "cpu" or "gpu".

    Example:
        >>> result = jssamc.run_chains(key, sampler, start, num_steps=100_000)
        >>> print(result.converged, f"{result.log_probs[-1]:.0f}")
        True -8
    """
    refresh(sampler, position, params, observe)
    sampler = for_start(sampler, position, params)
    state = begin(
        sampler, position, num_chains, num_steps, params, observe, observe_every, num_draws, trace
    )
    engine = engine_for(backend, sampler, state, params)
    state = extend(engine.backend, key, sampler, state, params, num_steps)
    result = engine.result(sampler, state, params)
    return result.noted(coarse_edges=1) if has_coarse_edges(sampler.partition) else result


def init(
    sampler: Sampler,
    position: PyTree,
    params: PyTree = None,
    *,
    num_steps: int | float = 100_000,
    num_draws: int | None = None,
) -> State:
    """The state of one chain. `num_steps` is the length that the warm-up is planned for.

    Example:
        >>> state = jssamc.init(sampler, start, num_steps=100_000)
        >>> state, info = jssamc.step(key, sampler, state)
    """
    sampler = for_start(sampler, position, params)
    return begin(sampler, position, 1, num_steps, params, None, 1, num_draws, 0)


def step(
    key: Array, sampler: Sampler, state: State, params: PyTree = None, *, backend: str = "auto"
) -> tuple[State, Info]:
    """One block: kappa steps and a weight update. The key may be the same at every call.

    Example:
        >>> state = jssamc.init(sampler, start)
        >>> for _ in range(10):
        ...     state, info = jssamc.step(key, sampler, state)
        >>> info.log_weights.shape
        (5,)
    """
    if not isinstance(state, State):
        raise TypeError(f"state must come from init, but is {type(state).__name__}.")
    sampler = sampler.with_form(state.form)
    chosen = _backend(backend, None, sampler, state, params)
    state = extend(chosen, key, sampler, state, params, state.clock.block_steps)
    return state, _info(sampler, state)


def estimate(
    sampler: Sampler, state: State, params: PyTree = None, *, backend: str = "auto"
) -> Result:
    """The result so far, from a state that `step` has advanced.

    Example:
        >>> state, _ = jssamc.step(key, sampler, jssamc.init(sampler, start))
        >>> jssamc.estimate(sampler, state).probs.shape
        (5,)
    """
    sampler = sampler.with_form(state.form)
    return result_of(_backend(backend, None, sampler, state, params), sampler, state, params)


@program(one_pass=True)
def _info(sampler: Sampler, state: State) -> Info:
    chain = jax.tree.map(lambda x: x[..., 0], state.chains)
    walker = jax.tree.map(lambda x: x[0], chain.walkers)
    log_weights = sampler.rule.theta(chain.weights, chain.ledger)
    return Info(walker.position, walker.logdensity, walker.region, log_weights)


def engine_for(
    name: str, sampler: Sampler, state: State, params: PyTree, platform: str | None = None
) -> Engine:
    """Under an outer `jit` there are no values to check yet. The verdict checks after the run."""
    backend = _backend(name, platform, sampler, state, params)
    if backend.rewrites:
        gap = backend_check.disagreement(backend, *underived((sampler, state, params)), 1.0)
        if not is_traced(gap) and float(gap) > 1:
            return Engine(REFERENCE, float(gap))
    return Engine(backend)


def _backend(
    name: str, platform: str | None, sampler: Sampler, state: State, params: PyTree
) -> Backend:
    platform = platform or default_platform()
    return backend_check.suited_backend(choice.checked_name(name), platform, sampler, state, params)


def extend(
    backend: Backend, key: Array, sampler: Sampler, state: State, params: PyTree, num_steps: Any
) -> State:
    """`state` after `num_steps` more steps, rounded up to whole blocks."""
    blocks = math.ceil(int(num_steps) / state.clock.block_steps)
    length = map(np.int32, divmod(blocks, state.clock.round_blocks))
    keys = chain_keys(checked_key(key), num_chains_in(state))
    inputs = keys, *underived((sampler, state, params)), *length
    backend = backend.nested() if is_nested(inputs) else backend
    return advance(backend, *inputs, options=backend.options)


@usual_settings()
def begin(
    sampler: Sampler,
    position: PyTree,
    num_chains: int | None,
    num_steps: Any,
    params: PyTree,
    observe: Callable[..., PyTree] | None,
    observe_every: int,
    num_draws: int | None,
    trace: int,
    layout: Layout | None = None,
    platform: str | None = None,
) -> State:
    """Check the arguments of `run_chains`, and make the state that its first step starts from."""
    checked_sampler(sampler)
    num_steps = whole_number("num_steps", num_steps)
    position = position.state if isinstance(position, Result) else position
    sampler, position, params = underived((sampler, position, params))
    count, example = count_and_example(position, num_chains)
    earlier = position.recording if isinstance(position, State) else None
    recording = _recording(earlier, example, observe, observe_every, num_draws, trace)
    if recording.observe is not None:
        code = code_digest(recording.observe, example, *user_args(params))
        recording = replace(recording, code=code)
    if earlier is not None:
        plan = start.timetable(sampler, num_steps, Layout.of(position), recording)
        state = start.taken_over(sampler, position, params, plan, recording)
    else:
        axes = position.axes if isinstance(position, PerChain) else 0
        position = position.positions if axes else as_arrays(position)
        if layout is None:
            walkers = sampler.walkers
            if isinstance(walkers, str):
                platform = platform or default_platform()
                walkers = suited_walkers(sampler, example, count, num_steps, platform)
            layout = layout_for(sampler, walkers, example, recording)
        plan = start.timetable(sampler, num_steps, layout, recording)
        arguments = (sampler, position, params, plan, count, layout, recording, axes)
        check_size(sampler, start.fresh.eval_shape(*arguments))
        state = start.fresh(*arguments)
    _check_start(sampler, state, params)
    return state


def user_calls(
    sampler: Sampler, position: PyTree, params: PyTree, observe: Any = None
) -> list[tuple[Any, ...]]:
    """The log density, the partition's functions and `observe`, each with example arguments."""
    checked_sampler(sampler)
    start = position.state if isinstance(position, Result) else position
    arguments = count_and_example(start, None)[1], *user_args(params)
    own = [getattr(axis, "fn", None) for axis in sampler.partition.table_axes()]
    return [(fn, *arguments) for fn in (sampler.logdensity_fn, *own, observe) if fn]


def refresh(sampler: Sampler, position: PyTree, params: PyTree, observe: Any = None) -> None:
    """So that the next run sees what the user's functions compute now."""
    for call in user_calls(sampler, position, params, observe):
        drop_stale_programs(*call)


def for_start(sampler: Sampler, position: PyTree, params: PyTree) -> Sampler:
    """With its move in the form that suits this target; or in that of the run that goes on."""
    checked_sampler(sampler)
    position = position.state if isinstance(position, Result) else position
    if isinstance(position, State):
        return sampler.with_form(position.form)
    if not defaults(sampler.move):
        return sampler
    example = count_and_example(position, None)[1]
    return sampler.with_form(_with_suited_form.eval_shape(sampler, example, underived(params)).form)


@program()
def _with_suited_form(sampler: Sampler, position: PyTree, params: PyTree) -> Learned:
    """Only its static form is asked for. As a program, it is traced once for each target."""
    position, args = start.prepared(sampler, position), first_args(sampler, params)

    def logdensity(position: PyTree) -> Array:
        return sampler.logdensity_fn(position, *args)

    form = Form.of(real_size(position), lambda: has_gradient(logdensity, position))
    return Learned(form._replace(periodic=may_repeat(logdensity, position)))


def checked_sampler(sampler: Any) -> Sampler:
    if not isinstance(sampler, Sampler):
        raise TypeError(
            f"sampler must come from adaptive, ssamc, msamc, samc or mcmc, but is "
            f"{type(sampler).__name__}. The arguments are (key, sampler, position)."
        )
    return sampler


def as_arrays(position: PyTree) -> PyTree:
    """`position` with arrays as leaves. Its structure is kept: a list stays a list."""
    try:
        position = jax.tree.map(lambda x: x if isinstance(x, Array) else jnp.asarray(x), position)
    except (TypeError, ValueError) as error:
        raise TypeError(f"the start must be a pytree of numbers and arrays: {error}") from None
    if not sum(leaf.size for leaf in jax.tree.leaves(position)):
        raise ValueError(f"the start must hold at least one number, but is {position!r}.")
    return position


def count_and_example(position: PyTree, num_chains: int | None) -> tuple[int, PyTree]:
    """The number of chains, and the shapes of one position, for any kind of start."""
    asked = None if num_chains is None else whole_number("num_chains", num_chains)
    if isinstance(position, State):
        leaves, axes = position.chains.walkers.position, slice(1, -1)
        count = num_chains_in(position)
    elif isinstance(position, PerChain):
        leaves, axes = position.positions, slice(position.axes, None)
        count = len(jax.tree.leaves(leaves)[0])
    else:
        count, leaves, axes = asked or DEFAULT_CHAINS, as_arrays(position), slice(None)
    if asked not in (None, count):
        raise ValueError(
            f"num_chains is {asked}, but the start holds {count} chains. Leave it out."
        )
    return count, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[axes], x.dtype), leaves)


def _recording(
    earlier: Recording | None, position: PyTree, observe: Any, every: Any, draws: Any, trace: Any
) -> Recording:
    """What was asked for. A run that goes on keeps its stores, and by default its `observe`."""
    fitting = int(np.clip(_DRAW_BYTES // max(num_bytes(position), 1), 20, DEFAULT_DRAWS))
    default = earlier or Recording(fitting, 0, None, 1)
    asked = Recording(
        default.num_draws if draws is None else whole_number("num_draws", draws),
        whole_number("trace", trace, 0) or default.trace,
        None if observe is None else function("observe", observe),
        whole_number("observe_every", every),
    )
    for name in ("num_draws", "trace") if earlier else ():
        if getattr(asked, name) != getattr(earlier, name):
            raise ValueError(
                f"{name} is {getattr(asked, name)}, but the run that goes on has "
                f"{getattr(earlier, name)}, and its stores have a fixed size. Leave it out."
            )
    return earlier if earlier and observe is None else asked


def _check_start(sampler: Sampler, state: State, params: PyTree) -> None:
    bad = state.chains.ledger.bad_start
    if is_traced(bad) or not np.any(np.asarray(bad)):
        return
    chain = int(np.argmax(bad))
    one = jax.tree.map(lambda x: x[..., chain], state.chains)
    walker = int(np.argmin(one.walkers.logdensity))
    position = jax.tree.map(lambda x: x[walker], one.walkers.position)
    whose = "" if np.all(bad) else f" of chain {chain}"
    refuse_bad_start(sampler, position, params, sampler.rule.arguments(one.weights), whose)


def refuse_bad_start(
    sampler: Sampler, position: PyTree, params: PyTree, own: PyTree = (), whose: str = ""
) -> None:
    args = (*own, *user_args(params))
    logdensity = float(sampler.logdensity_fn(position, *args))
    with np.printoptions(threshold=12):
        shown = str(jax.tree.map(str, position)).replace("'", "")
    where = f"the start {shown}{whose}"
    if not math.isfinite(logdensity):
        raise ValueError(f"{where} has log density {logdensity}. Start where it is finite.")
    raise ValueError(
        f"{where} is in no region: the partition's fn gives "
        f"{sampler.partition.measure(position, *args)}, and the regions are 0 to "
        f"{sampler.partition.num_regions - 1}. Start in one of them, or add regions."
    )
