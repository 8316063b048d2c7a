"""Spreading the chains over devices, in one process or several."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jssamc.backends.programs import Options, Program, program
from jssamc.backends.reference import Backend
from jssamc.core.rounds import advance, chain_keys
from jssamc.core.sampler import Sampler
from jssamc.core.state import State, num_chains_in
from jssamc.runtime.cores import core_devices
from jssamc.runtime.host import from_numpy, to_numpy
from jssamc.support import PyTree, is_key, whole_number

_AXIS = "chains"
# XLA ends the whole process if a CPU device is kept waiting for 40 s, as by a suspended laptop.
_PATIENT: Options = (("xla_cpu_collective_call_terminate_timeout_seconds", 10**8),)


def chosen_devices(devices: Any) -> tuple[Any, ...]:
    if devices is None:
        return tuple(jax.devices())
    if isinstance(devices, int | np.integer):
        count = whole_number("devices", devices)
        offered = jax.devices() if count <= jax.device_count() else core_devices() or jax.devices()
        if count > len(offered):
            raise ValueError(
                f"devices is {count}, but this process has {len(offered)} devices or CPU cores. "
                "Ask for fewer, or leave it out to use them all."
            )
        devices = offered[:count]
    chosen = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
    if not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(
            f"devices must be a number or a list of JAX devices, but is {devices!r}. Leave it out "
            "to use them all."
        )
    if len(set(chosen)) < max(len(chosen), 1) or len({d.platform for d in chosen}) > 1:
        raise ValueError(
            f"devices must be one or more different devices of one kind, but is {devices!r}."
        )
    owners = {device.process_index for device in chosen}
    if owners != {jax.process_index()} and len(owners) < jax.process_count():
        raise ValueError(
            f"devices must belong to this process alone, or to every process, but belong to "
            f"{sorted(owners)}. Use jax.local_devices() or jax.devices()."
        )
    return chosen


class Team:
    """The processes that share a run. Each must make the same calls here, in the same order."""

    def __init__(self, devices: Sequence[Any]):
        self.alone = len({device.process_index for device in devices}) == 1
        self.leads = self.alone or jax.process_index() == 0

    def gathered(self, array: Any) -> np.ndarray:
        """A sharded array, whole; or each process's NumPy array, joined on the first axis."""
        if self.alone:
            return np.asarray(array)
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(array, tiled=True)

    def largest(self, value: float) -> float:
        return float(self.gathered(np.array([value], np.float32)).max())

    def any(self, flag: Any) -> bool:
        return self.largest(bool(flag)) > 0

    def led(self, write: Callable[[], None]) -> None:
        """The leader calls `write`, and all learn whether that failed."""
        failed = True
        try:
            if self.leads:
                write()
            failed = False
        finally:
            failed = self.any(failed)
        if failed:
            raise OSError("process 0 could not write the checkpoint. Its error says why.")

    def agrees_on(self, digest: str) -> bool:
        rows = self.gathered(np.frombuffer(digest.encode(), np.uint8)[None])
        return bool((rows == rows[0]).all())


class OneDevice:
    """The very program that `run_chains` compiles."""

    def __init__(self, backend: Backend, key: Array, sampler: Sampler, params: PyTree, count: int):
        self._backend, self._keys, self._sampler = backend, chain_keys(key, count), sampler
        self._params = jax.device_put(params)  # once, and not at every call
        self._advance = advance
        self._options = backend.options

    def spread(self, state: State) -> State:
        return state

    def collected(self, state: State) -> State:
        return state

    def advanced(self, state: State, blocks: int) -> State:
        state = self._advance(*self._inputs(state, blocks), options=self._options)
        return jax.block_until_ready(state)

    def compiler(self, state: State) -> Callable[[], None]:
        return self._advance.compiler(*self._inputs(state, 0), options=self._options)

    def _inputs(self, state: State, blocks: int) -> tuple[Any, ...]:
        length = map(np.int32, divmod(blocks, state.clock.round_blocks))
        return self._backend, self._keys, self._sampler, state, self._params, *length


class ManyDevices(OneDevice):
    """That program on each device's share of the chains, with copies of the last to fill up."""

    def __init__(
        self,
        backend: Backend,
        key: Array,
        sampler: Sampler,
        params: PyTree,
        count: int,
        devices: Sequence[Any],
    ):
        self._backend, self._team, self._count = backend, Team(devices), count
        self._mesh = Mesh(np.array(devices), (_AXIS,))
        self._lanes = np.minimum(np.arange(count + -count % len(devices)), count - 1)
        self._keys = self._split(chain_keys(key, count))
        self._sampler, self._params = jax.tree.map(self._copied, (sampler, params))
        self._advance = _sharded_advance(self._mesh, count)
        self._options = (*backend.options, *_PATIENT)

    def spread(self, state: State) -> State:
        return _map_state(self._split, self._copied, state)

    def collected(self, state: State) -> State:
        """On the default device, where any later call can use it."""

        def joined(leaf: Array) -> Array:
            whole = self._team.gathered(jax.random.key_data(leaf) if is_key(leaf) else leaf)
            return from_numpy(whole.take(np.arange(self._count), leaf.ndim - 1), leaf)

        return _map_state(joined, lambda x: jax.device_put(np.asarray(x)), state)

    def _split(self, leaf: Array) -> Array:
        lanes = to_numpy(leaf).take(self._lanes, leaf.ndim - 1)
        return from_numpy(lanes, leaf, functools.partial(self._placed, spec=_by_chain(leaf)))

    def _copied(self, leaf: Any) -> Any:
        if self._team.alone and self._mesh.devices[0] not in core_devices():
            return jax.device_put(leaf, NamedSharding(self._mesh, PartitionSpec()))
        if isinstance(leaf, int | float | complex):
            return leaf
        array = to_numpy(leaf if is_key(leaf) else jnp.asarray(leaf))
        return from_numpy(array, leaf, functools.partial(self._placed, spec=PartitionSpec()))

    def _placed(self, array: np.ndarray, spec: PartitionSpec) -> Array:
        sharding = NamedSharding(self._mesh, spec)
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def workers_for(
    backend: Backend,
    key: Array,
    sampler: Sampler,
    state: State,
    params: PyTree,
    devices: Sequence[Any],
) -> OneDevice:
    count = num_chains_in(state)
    if Team(devices).alone:
        devices = devices[:count]
    if set(devices) == jax.tree.leaves(state)[0].devices() and len(devices) == 1:
        return OneDevice(backend, key, sampler, params, count)
    return ManyDevices(backend, key, sampler, params, count, devices)


def _by_chain(leaf: Any) -> PartitionSpec:
    return PartitionSpec(*[None] * (leaf.ndim - 1), _AXIS)


def _map_state(own: Callable[[Any], Any], shared: Callable[[Any], Any], state: State) -> State:
    rest = jax.tree.map(shared, replace(state, chains=None))  # type: ignore[arg-type]
    return replace(rest, chains=jax.tree.map(own, state.chains))


@functools.cache
def _sharded_advance(mesh: Mesh, count: int) -> Program:
    """Each device runs the whole kernel alone: XLA would add collectives to every step."""

    @program("backend")
    def sharded(backend: Backend, keys: Array, sampler: Sampler, state: State, *rest: Any) -> State:
        everywhere = PartitionSpec()
        specs = _map_state(_by_chain, lambda _: everywhere, state)
        inputs = (_by_chain(keys), everywhere, specs, *[everywhere] * len(rest))
        each = jax.shard_map(
            lambda *inputs: advance(backend, *inputs, (_AXIS, count)),
            mesh=mesh,
            in_specs=inputs,
            out_specs=specs,
            check_vma=False,
        )
        return each(keys, sampler, state, *rest)

    return sharded
