"""Where a run stands, in the form that a checkpoint keeps, and whether it is this run's."""

from dataclasses import asdict, dataclass
from typing import Any

import jax
import numpy as np

from jssamc.core import identity
from jssamc.core.layout import Layout
from jssamc.core.sampler import Sampler
from jssamc.core.state import State
from jssamc.runtime.host import from_numpy, to_numpy
from jssamc.support import PyTree

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


class AnotherRunError(Exception):
    """Its text is the first difference that was found."""


@dataclass(frozen=True)
class Place:
    """How far a call of `run` has come."""

    state: State
    steps: int
    attempts: tuple[int, ...]  # the length that its warm-up was laid out for, then any in reserve
    spent: int  # evaluations, on planning and on attempts that were given up


class RunIdentity:
    """A run's settings, and what its functions return. `fresh` is where it would start."""

    def __init__(self, sampler: Sampler, params: PyTree, settings: dict[str, str], fresh: Place):
        self._sampler, self._params, self._settings, self._fresh = sampler, params, settings, fresh
        self._captured = identity.captured_data(sampler, fresh.state, params)

    def stored(self, place: Place) -> tuple[Header, Arrays]:
        probes = identity.behaviour(self._sampler, place.state, self._params)
        layout = Layout.of(place.state)
        header = {
            "platform": identity.platform(),
            "settings": self._settings | {"sampler.walkers": str(layout.walkers)},
            "captured": self._captured,
            "layout": asdict(layout),
            "form": place.state.form,
            "steps": place.steps,
            "plans": place.attempts,
            "spent": place.spent,
        }
        return header, _by_path(place.state) | {f"probe {name}": x for name, x in probes.items()}

    def resumed(self, header: Header, arrays: Arrays) -> Place:
        fresh = _by_path(self._fresh.state)
        arrays = arrays | {"state.signature": fresh["state.signature"]}  # the checks stand for it
        arrays = {x: fresh[x] for x in fresh if ".extra_evaluations" in x} | arrays  # since 3
        if header["settings"].get("the start") != self._settings["the start"] and all(
            name in arrays and arrays[name].tobytes() == leaf.tobytes()
            for name, leaf in fresh.items()
        ):  # the call goes on from the very result that the file holds, so nothing is lost
            return self._fresh
        require_same(header["settings"], self._settings)
        require_same(_shapes(arrays), _shapes(fresh))
        leaves, tree = jax.tree.flatten(self._fresh.state)
        state = jax.tree.unflatten(tree, map(from_numpy, (arrays[name] for name in fresh), leaves))
        place = Place(state, int(header["steps"]), tuple(header["plans"]), int(header["spent"]))
        if place.steps < 0 or min(place.attempts) < 1:
            raise ValueError("impossible counts")
        return place

    def require_same_functions(self, header: Header, arrays: Arrays, state: State) -> None:
        same_platform = header.get("platform") == identity.platform()
        for name, values in identity.behaviour(self._sampler, state, self._params).items():
            probed = arrays.get(f"probe {name}", np.zeros(0))
            if not identity.behaves_alike(probed, values, same_platform):
                raise AnotherRunError(f"{name} gives other values than it did")
        there, here = header.get("captured"), self._captured
        if there is None:
            there = header.get("captured at the top")
            here = identity.captured_data(self._sampler, state, self._params, deep=False)
        if same_platform and there != here:
            raise AnotherRunError("the log density or the partition's fn closes over other data")


def require_same(stored: dict[str, Any], asked: dict[str, str]) -> None:
    if difference := identity.first_difference(stored, asked):
        raise AnotherRunError(difference)


def _shapes(arrays: Arrays) -> dict[str, str]:
    return {k: f"{x.dtype} of shape {x.shape}" for k, x in arrays.items() if k.startswith("state")}


def _by_path(state: State) -> Arrays:
    leaves = jax.tree.leaves_with_path(state)
    return {f"state{jax.tree_util.keystr(path)}": to_numpy(leaf) for path, leaf in leaves}
