"""What tells one run from another: its settings exactly, and its functions by what they return."""

import dataclasses
import hashlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.backends.programs import program
from jssamc.backends.rewriting.interpreter import constants, interpret, trace
from jssamc.chains import _info
from jssamc.core.rule import Rule
from jssamc.core.sampler import Sampler
from jssamc.core.state import State, num_chains_in
from jssamc.core.target import user_args
from jssamc.moves.base import Context, Move, _UserMove
from jssamc.moves.noise import Noise, Span, draw
from jssamc.partitions import Partition
from jssamc.rules.gains import Schedule
from jssamc.runtime.host import to_numpy
from jssamc.support import PyTree, float_type, is_key

_PROBED_CHAINS, _PROBED_NUMBERS = 8, 256


def digest(tree: PyTree) -> str:
    """Of the numbers as JAX would see them, with their places and shapes."""
    total = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree):
        array = to_numpy(leaf)
        array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        total.update(f"{jax.tree_util.keystr(path)} {array.dtype} {array.shape}".encode())
        total.update(array.tobytes())
    return f"hash {total.hexdigest()[:16]}"


def settings(
    key: Array, sampler: Sampler, start: PyTree, state: State, params: PyTree
) -> dict[str, str]:
    """By name, the most telling first. The length of the run is not among them: it may grow."""
    return {
        "the float type": np.dtype(float_type()).name,
        "the sampler": sampler.name,
        "num_chains": str(num_chains_in(state)),
        **{name: _shown(part) for name, part in _parts("sampler", sampler)},
        "sampler.walkers": str(len(state.chains.walkers.region)),
        **{name: _shown(part) for name, part in _parts("", state.recording)},
        "params": digest(params),
        "the start": digest(_without_signature(start)),
        "the key": str(to_numpy(key).tolist()),
    }


def _without_signature(start: PyTree) -> PyTree:
    """It differs from one version of JAX to the next."""
    return dataclasses.replace(start, signature=None) if isinstance(start, State) else start  # type: ignore[arg-type]


def captured_data(sampler: Sampler, state: State, params: PyTree, deep: bool = True) -> str:
    """The numbers that the target's functions close over. Comparable on one platform only.

    Only if `deep` are those inside loops and branches among them. Format version 1 left them out.
    """
    found: set[str] = set()

    def collect(eqn: Any, inputs: list[Any]) -> list[None]:
        found.update(digest(x) for x in inputs if x is not None)
        for inner in jax.tree.leaves(list(eqn.params.values())):
            found.update(map(digest, getattr(inner, "consts", ())))
        return [None] * len(eqn.outvars)

    def score(position: PyTree, args: tuple[Any, ...]) -> PyTree:
        return sampler.logdensity_fn(position, *args), sampler.partition.measure(position, *args)

    closed, _ = trace(score, _info(sampler, _chain(state, 0)).position, _args(sampler, params))
    if deep:
        found.update(map(digest, constants(closed)))
    else:
        interpret(closed, [None] * len(closed.in_avals), collect)
    return hashlib.sha256("".join(sorted(found)).encode()).hexdigest()[:16]


def behaviour(sampler: Sampler, state: State, params: PyTree) -> dict[str, np.ndarray]:
    """What each of the user's functions returns where the first few chains stand."""
    count = min(num_chains_in(state), _PROBED_CHAINS)
    rows = [_probe(sampler, _chain(state, i), params) for i in range(count)]
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def platform() -> str:
    return f"jax {jax.__version__} on {jax.default_backend()}"


def behaves_alike(stored: np.ndarray, now: np.ndarray, same_platform: bool) -> bool:
    """Up to rounding, which is coarse where an accelerator multiplies matrices."""
    slack = 1e-4 if same_platform else 1e-2
    return stored.shape == now.shape and np.allclose(stored, now, slack, slack, equal_nan=True)


@program(one_pass=True)
def _probe(sampler: Sampler, state: State, params: PyTree) -> dict[str, Array]:
    here, args, observe = _info(sampler, state), _args(sampler, params), state.recording.observe
    position, zero = here.position, jnp.zeros((), jnp.int32)
    values = {
        "the log density": sampler.logdensity_fn(position, *args),
        "the partition's fn": sampler.partition.measure(position, *args),
        "observe": observe and observe(position, *user_args(params)),
    }
    for name, part in _parts("sampler", sampler):
        if isinstance(part, Schedule):
            values[name] = [jnp.log(part(zero + 10**power)) for power in range(9)]
        elif isinstance(part, _UserMove):
            noise, _ = draw(jnp.zeros(2, jnp.uint32), part.declared, Span(zero, zero, 1, 4, 0, 4))
            context = Context(args, here.region, None, None, sampler.logdensity_fn)
            values[name] = jax.vmap(partial(_proposed, part, position, context))(noise)
    return {name: _sample_of(value) for name, value in values.items()}


def _proposed(move: _UserMove, position: PyTree, context: Context, noise: Noise) -> Array:
    return _sample_of(move._call(noise, position, context))


def _sample_of(tree: PyTree) -> Array:
    """Some of its numbers. A patch may also hold slices."""
    leaves = [x for x in jax.tree.leaves(tree) if isinstance(x, Array | np.ndarray | int | float)]
    row = jnp.concatenate([jnp.ravel(x).real.astype(float) for x in (*leaves, 0) if not is_key(x)])
    return row[:: -(-len(row) // _PROBED_NUMBERS)]


def _chain(state: State, number: int) -> State:
    chains = jax.tree.map(
        lambda x: (x if is_key(x) else np.asarray(x))[..., number : number + 1], state.chains
    )
    return dataclasses.replace(state, chains=chains)


def _args(sampler: Sampler, params: PyTree) -> tuple[Any, ...]:
    own = sampler.rule._arguments(sampler.rule.start(sampler.partition.num_regions))
    return (*own, *user_args(params))


def _parts(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """`value`, and all that the package's own records hold within it."""
    if name:
        yield name, value
    if _is_record(value):
        for field in dataclasses.fields(value):
            yield from _parts(f"{name}.{field.name}".lstrip("."), getattr(value, field.name))
    elif isinstance(value, Move | Partition | Rule):  # a user's own
        for own in sorted(vars(value).keys() - {"_inputs"}):
            yield from _parts(f"{name}.{own}", getattr(value, own))
    elif isinstance(value, tuple | list):
        for i, item in enumerate(value):
            yield from _parts(f"{name}[{i}]", item)


def _is_record(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and type(value).__module__.startswith("jssamc.")


def _shown(value: Any) -> str:
    if _is_record(value) or isinstance(value, Move | Partition | Rule):
        return type(value).__name__
    if callable(value):
        return "a function"
    if isinstance(value, tuple | list):
        return f"{len(value)} parts"
    if value is None or isinstance(value, str | int | float):
        return str(value)
    if isinstance(value, Array | np.ndarray | np.generic) and value.size == 1:
        return str(to_numpy(value).ravel()[0])
    return digest([x for x in jax.tree.leaves(value) if hasattr(x, "dtype")])
