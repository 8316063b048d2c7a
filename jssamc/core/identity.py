"""Whether a run that goes on is still the same run.

A state holds two hashes, which work under `jit`: a `fingerprint` of the numbers that its counts
belong to, and a `signature` of the target's code. If they change, its counts start again. A
checkpoint outlives JAX versions, which change the signature, and must say what differs. So it
holds the `settings` by name, the data that the code closes over, and the functions' `behaviour`.
"""

import dataclasses
import hashlib
import re
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jssamc.backends.programs import program
from jssamc.backends.rewriting.interpreter import constants, equations, interpret, trace
from jssamc.core.layout import one_position
from jssamc.core.rule import Rule, UserRule
from jssamc.core.sampler import Sampler
from jssamc.core.state import Recording, State, num_chains_in
from jssamc.core.target import first_args, user_args
from jssamc.gains import Schedule
from jssamc.moves.base import Context, FunctionMove, Move
from jssamc.moves.noise import Span, draw, threefry
from jssamc.partitions import Partition
from jssamc.support import PyTree, float_type, is_key, is_traced, numbers_in

_UNKNOWN = np.uint32(0)
_DIALECT = np.uint32(0xFF)  # a signature's bits that say which others it can be compared with
_PROBED_CHAINS, _PROBED_NUMBERS = 8, 256
# How far rounding may move a value between two programs: absolutely, and relatively.
_LOGDENSITY_SLACK, _SLACK = (1e-2, 2e-5), (1e-4, 1e-4)
_ACCELERATOR_SLACK = 1e-2, 1e-2  # their matrix products are coarse


def fingerprint(sampler: Sampler, params: PyTree) -> Array:
    """Of the params, the partition, the desired visits, and any log weights that the rule fixes."""
    rule, zeros = sampler.rule, jnp.zeros(sampler.partition.num_regions)
    fixed = zeros
    if rule.flattens:  # what is left of the log weights when a chain's own are 0
        fixed += rule.log_weights(jax.tree.map(jnp.zeros_like, rule.start(len(zeros))))
        fixed = jnp.nan_to_num(
            fixed - jnp.max(fixed, where=jnp.isfinite(fixed), initial=-jnp.inf), posinf=0, neginf=0
        )
    desired = getattr(_unwrapped(rule), "desired", None)
    return _hash((params, sampler.partition, desired)) + (_hash(fixed) - _hash(zeros))


def signature(sampler: Sampler, position: PyTree, params: PyTree) -> Array:
    """Of the code of the target's functions, and all that they close over.

    Two programs may round one function differently, so its values cannot prove it unchanged. This
    can, unless the function calls code that JAX cannot see.
    """
    closed = _code(sampler, position, params)
    names, text = {x: i for i, x in enumerate(closed.jaxpr.invars)}, []
    for eqn in equations(closed):
        if eqn.effects or "callback" in eqn.params:
            return jnp.asarray(_UNKNOWN)
        plain = {k: x for k, x in eqn.params.items() if not _holds_code(x) and not callable(x)}
        atoms = (*eqn.invars, *eqn.outvars)
        wiring = ["" if hasattr(x, "val") else names.setdefault(x, len(names)) for x in atoms]
        text.append(re.sub("0x[0-9a-f]+", "", f"{eqn.primitive.name}{wiring}{plain}"))
    values = numbers_in(list(constants(closed)))
    # Known values are hashed here, as XLA would fold a hash of constants very slowly.
    known = b"".join(np.asarray(x).tobytes() for x in values if not is_traced(x))
    code = np.uint32(zlib.crc32(known, zlib.crc32("".join(text).encode())))
    traced = [x for x in values if is_traced(x)]
    dialect = np.uint32(zlib.crc32(f"{jax.__version__} {bool(traced)}".encode()) % 255 + 1)
    return (_hash(traced) ^ code) & ~_DIALECT | dialect


def is_same_target(old: State, new: State) -> Array:
    """`new` was built from `old`'s positions. Scores decide only where signatures cannot."""
    before, now = old.chains.walkers, new.chains.walkers
    drift = 2 * old.chains.ledger.mismatch.max()  # local moves are allowed what they had before

    def is_alike(a: Array, b: Array, slack: tuple[float, float], drift: Array) -> Array:
        a, b = a.astype(float), b.astype(float)
        finer = jnp.finfo(a.dtype).eps / np.finfo(np.float32).eps
        return jnp.all(jnp.abs(a - b) <= finer * (slack[0] + slack[1] * jnp.abs(b)) + drift)

    alike = is_alike(before.logdensity, now.logdensity, _LOGDENSITY_SLACK, jnp.minimum(drift, 2))
    for a, b in zip(*map(jax.tree.leaves, (before.statistic, now.statistic)), strict=True):
        alike &= is_alike(a, b, _SLACK, drift)
    comparable = ((old.signature ^ new.signature) & _DIALECT == 0) & (new.signature != _UNKNOWN)
    unedited = jnp.where(comparable, old.signature == new.signature, alike)
    return (old.fingerprint == new.fingerprint) & unedited


def settings(
    key: Array, sampler: Sampler, start: PyTree, state: State, params: PyTree
) -> dict[str, str]:
    """By name, the most telling first. The length of the run is not among them: it may grow."""
    if isinstance(start, State):
        start = dataclasses.replace(start, signature=None)  # type: ignore[arg-type]
    return {
        "the float type": np.dtype(float_type()).name,
        "the sampler": sampler.name,
        "num_chains": str(num_chains_in(state)),
        **{name: _shown(part) for name, part in _parts("sampler", sampler)},
        "sampler.walkers": str(len(state.chains.walkers.region)),
        **{name: _shown(part) for name, part in _parts("", state.recording) if name != "code"},
        "params": digest(params),
        "the start": digest(start),
        "the key": str(np.asarray(*numbers_in(key)).tolist()),
    }


def first_difference(stored: dict[str, str | None], now: dict[str, str]) -> str | None:
    """Between two `settings`. One that is absent was not set; one stored as None is not known."""
    for name in now | stored:
        there, here = stored.get(name, "None"), now.get(name, "None")
        if there not in (here, None):
            return f"{name} is {there} there, and {here} here"
    return None


def captured_data(sampler: Sampler, state: State, params: PyTree, deep: bool = True) -> str:
    """The numbers that the target's functions close over. Comparable on one platform only.

    Only if `deep` are those inside loops and branches among them. Format version 1 left them out.
    """
    closed = _code(sampler, one_position(state), params)
    found = list(constants(closed)) if deep else []

    def collect(eqn: Any, inputs: list[Any]) -> list[None]:
        inner = (getattr(x, "consts", ()) for x in jax.tree.leaves(list(eqn.params.values())))
        found.extend(x for values in (inputs, *inner) for x in values if x is not None)
        return [None] * len(eqn.outvars)

    if not deep:
        interpret(closed, [None] * len(closed.in_avals), collect)
    return hashlib.sha256("".join(sorted(set(map(digest, found)))).encode()).hexdigest()[:16]


def behaviour(sampler: Sampler, state: State, params: PyTree) -> dict[str, np.ndarray]:
    """What each of the user's functions returns where the first few chains stand."""
    walkers, rows = state.chains.walkers, []
    places = jax.tree.map(
        lambda x: x if is_key(x) else np.asarray(x), (walkers.position, walkers.region)
    )
    for chain in range(min(num_chains_in(state), _PROBED_CHAINS)):
        place = jax.tree.map(lambda x, chain=chain: x[0, ..., chain], places)
        rows.append(_probe(sampler, *place, params, state.recording))
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def behaves_alike(stored: np.ndarray, now: np.ndarray, same_platform: bool) -> bool:
    slack = _SLACK if same_platform else _ACCELERATOR_SLACK
    return stored.shape == now.shape and np.allclose(stored, now, *slack, equal_nan=True)


def platform() -> str:
    return f"jax {jax.__version__} on {jax.default_backend()}"


def digest(tree: PyTree) -> str:
    """Of the numbers as JAX would see them, with their places and shapes."""
    total = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree):
        array = np.asarray(*numbers_in(leaf))
        array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        total.update(f"{jax.tree_util.keystr(path)} {array.dtype} {array.shape}".encode())
        total.update(array.tobytes())
    return f"hash {total.hexdigest()[:16]}"


def _hash(tree: PyTree) -> Array:
    """32 bits from the numbers in `tree`, which may be traced."""
    rows = [jnp.zeros(1, jnp.uint32)]
    for leaf in map(jnp.asarray, numbers_in(tree)):
        if jnp.iscomplexobj(leaf):
            leaf = jnp.stack([leaf.real, leaf.imag])
        if leaf.dtype.itemsize < 4:
            leaf = leaf.astype(jnp.float32)
        rows.append(lax.bitcast_convert_type(leaf, jnp.uint32).ravel())
    words = jnp.concatenate(rows)
    mixed, _ = threefry(jnp.zeros(2, jnp.uint32), lax.iota(jnp.uint32, words.size), words)
    return jnp.sum(mixed, dtype=jnp.uint32)


def _code(sampler: Sampler, position: PyTree, params: PyTree) -> ClosedJaxpr:
    def score(position: PyTree, args: tuple[Any, ...]) -> PyTree:
        return sampler.logdensity_fn(position, *args), sampler.partition.measure(position, *args)

    return trace(score, position, first_args(sampler, params))[0]


def _holds_code(param: Any) -> bool:
    return any(
        hasattr(x, "eqns") for x in (param if isinstance(param, tuple) and param else [param])
    )


@program("recording", one_pass=True)
def _probe(
    sampler: Sampler, position: PyTree, region: Array, params: PyTree, recording: Recording
) -> dict[str, Array]:
    args, observe, zero = first_args(sampler, params), recording.observe, jnp.zeros((), jnp.int32)
    context = Context(args, region, None, None, sampler.logdensity_fn)
    values = {
        "the log density": sampler.logdensity_fn(position, *args),
        "the partition's fn": sampler.partition.measure(position, *args),
        "observe": observe and observe(position, *user_args(params)),
    }
    for name, part in _parts("sampler", sampler):
        if isinstance(part, Schedule):
            values[name] = [jnp.log(part(zero + 10**power)) for power in range(9)]
        elif isinstance(part, FunctionMove):
            noise, _ = draw(jnp.zeros(2, jnp.uint32), part.declared, Span(zero, zero, 1, 4, 0, 4))
            values[name] = jax.vmap(
                lambda x, move=part: _sample_of(move.call(x, position, context))
            )(noise)
    return {name: _sample_of(value) for name, value in values.items()}


def _sample_of(tree: PyTree) -> Array:
    """Some of its numbers. A patch may also hold slices."""
    leaves = [x for x in jax.tree.leaves(tree) if isinstance(x, Array | np.ndarray | int | float)]
    row = jnp.concatenate([jnp.ravel(x).real.astype(float) for x in (*leaves, 0) if not is_key(x)])
    return row[:: -(-len(row) // _PROBED_NUMBERS)]


def _unwrapped(value: Any) -> Any:
    return value.rule if isinstance(value, UserRule) else value


def _parts(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """`value`, and all within it, but for the fields of our records that are not compared."""
    value = _unwrapped(value)
    if name:
        yield name, value
    if _is_record(value):
        for field in (x for x in dataclasses.fields(value) if x.compare):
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
        return str(np.ravel(*numbers_in(value))[0])
    return digest([x for x in jax.tree.leaves(value) if hasattr(x, "dtype")])
