"""A run's place, kept in a file and taken up again only by the same call."""

import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import jax
import numpy as np

from jssamc.core import identity
from jssamc.core.layout import Layout
from jssamc.core.sampler import Sampler
from jssamc.core.state import State
from jssamc.moves.default import Form
from jssamc.runtime import archive, trees
from jssamc.runtime.host import from_numpy, to_numpy
from jssamc.support import PyTree

_KIND = "checkpoint"
_SHORTEST_GAP, _LONGEST_GAP = 0.5, 60.0


@dataclass(frozen=True)
class Place:
    """How far a call of `run` has come."""

    state: State
    steps: int
    plans: tuple[int, ...]  # the length that its warm-up was planned for, then any held in reserve
    spent: int  # evaluations, on planning and on attempts that were given up


class Stored:
    """What is in a checkpoint's file. A run takes its plan and its layout from there."""

    def __init__(self, path: Path):
        self.header, self.arrays = archive.read(path, _KIND)
        with archive.refusing_damage(path, _KIND):
            self.layout = Layout(**self.header["layout"])
            self.form = self.header["form"] and Form(*self.header["form"])
            self.plan = trees.Decoder(self.arrays, None).decoded(self.header["plan"])


class Checkpoint:
    def __init__(
        self,
        path: Path,
        every: float | None,
        sampler: Sampler,
        params: PyTree,
        settings: dict[str, str],
        fresh: Place,
        plan: PyTree,
    ):
        self._path, self._every, self._sampler, self._params = path, every, sampler, params
        self._fresh, self._settings = fresh, settings
        self._captured = identity.captured_data(sampler, fresh.state, params)
        self._opened, self._due = time.monotonic(), 0.0
        self._plan_arrays: dict[str, np.ndarray] = {}
        # Its points only gave the starts, and may be of a class that a file cannot rebuild.
        plan = plan and replace(plan, points=None)
        self._plan = trees.encoded(plan, "plan", self._plan_arrays)

    def resumed(self, stored: Stored) -> Place:
        header, arrays = stored.header, stored.arrays
        with archive.refusing_damage(self._path, _KIND):
            fresh = _by_path(self._fresh.state)
            arrays["state.signature"] = fresh["state.signature"]  # the checks below stand for it
            if header["settings"].get("the start") != self._settings["the start"] and all(
                name in arrays and arrays[name].tobytes() == leaf.tobytes()
                for name, leaf in fresh.items()
            ):  # the call goes on from the very result that the file holds, so nothing is lost
                return self._fresh
            if difference := identity.first_difference(header["settings"], self._settings):
                raise self._foreign(difference)
            state, plans = self._restored(fresh, arrays), tuple(map(int, header["plans"]))
            place = Place(state, int(header["steps"]), plans, int(header["spent"]))
            if place.steps < 0 or min(place.plans) < 1:
                raise ValueError("impossible counts")
        same_platform = header.get("platform") == identity.platform()
        for name, values in identity.behaviour(self._sampler, state, self._params).items():
            probed = arrays.get(f"probe {name}", np.zeros(0))
            if not identity.behaves_alike(probed, values, same_platform):
                raise self._foreign(f"{name} gives other values than it did")
        there, here = header.get("captured"), self._captured
        if there is None:
            there = header.get("captured at the top")
            here = identity.captured_data(self._sampler, state, self._params, deep=False)
        if same_platform and there != here:
            raise self._foreign("the log density or the partition's fn closes over other data")
        return place

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, place: Place) -> None:
        probes = identity.behaviour(self._sampler, place.state, self._params)
        began, layout = time.monotonic(), Layout.of(place.state)
        header = {
            "platform": identity.platform(),
            "settings": self._settings | {"sampler.walkers": str(layout.walkers)},
            "captured": self._captured,
            "layout": asdict(layout),
            "form": place.state.form,
            "plan": self._plan,
            "steps": place.steps,
            "plans": place.plans,
            "spent": place.spent,
        }
        arrays = _by_path(place.state) | {f"probe {name}": x for name, x in probes.items()}
        archive.write(self._path, _KIND, header, arrays | self._plan_arrays)
        now = time.monotonic()
        # By default a twentieth of the work is at risk, and at most a twentieth goes on writing.
        gap = max(min((now - self._opened) / 20, _LONGEST_GAP), 20 * (now - began), _SHORTEST_GAP)
        self._due = now + (gap if self._every is None else self._every)

    def _restored(self, fresh: dict[str, np.ndarray], arrays: dict[str, np.ndarray]) -> State:
        for name in fresh.keys() | {name for name in arrays if name.startswith("state")}:
            there, here = (
                f"{x[name].dtype} of shape {x[name].shape}" if name in x else "absent"
                for x in (arrays, fresh)
            )
            if there != here:
                raise self._foreign(f"{name} is {there} there, and {here} here")
        leaves = map(
            from_numpy, (arrays[name] for name in fresh), jax.tree.leaves(self._fresh.state)
        )
        return jax.tree.unflatten(jax.tree.structure(self._fresh.state), leaves)

    def _foreign(self, difference: str) -> ValueError:
        return archive.Refusal(
            f"the checkpoint {self._path} is from another run: {difference}. It was left as it is. "
            "Repeat the call that made it, or use another path."
        )


def _by_path(state: State) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(state)
    return {f"state{jax.tree_util.keystr(path)}": to_numpy(leaf) for path, leaf in leaves}
