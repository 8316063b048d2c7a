"""From each older format version to the next. Files on disk are never changed by being read."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]
_NO_SIGNATURE = np.zeros((), np.uint32)
# Classes of version 2, and what they are called since.
_RENAMED = {
    "Dilation": "AffineStep",
    "GentleRule": "CappedGainRule",
    "Glide": "Langevin",
    "Gliding": "Learned",
    "Guided": "Jumps",
    "Ledger": "Counts",
    "NoRule": "Unweighted",
    "Scouting": "Refusals",
    "SubspaceJumps": "Jumps",
}
_RENAMED_FIELDS = {
    "dilation": "affine",
    "flows": "transitions",
    "glide": "langevin",
    "scout_group": "warmup_group",
    "scouted": "warmup_draws",
    "scouting": "refusals",
}
# Classes that are gone. They open as plain named tuples with the same fields.
_RETIRED = {"Guide"}


def _result_from_1(header: Header, arrays: Arrays) -> None:
    """Version 1 named classes by their modules, and a state had no signature."""

    for entry in _records(header["tree"]):
        if entry["class"].startswith("jssamc."):
            module, _, name = entry["class"].partition(":")
            entry["class"] = stored_name(module, "Timetable" if name == "Plan" else name)
        if entry["class"] == "jssamc:State":
            entry["fields"]["signature"] = _array(arrays, "signature", _NO_SIGNATURE)
    fields = header["tree"].get("fields", {})
    if "visits" in fields:  # only the steps were counted then
        cost = {"fixed": 0, "per_step": len(arrays["result.visits"]), "per_round": 0}
        fields["_cost"] = _named_tuple("Cost", cost | {"round_steps": 1})


def _checkpoint_from_1(header: Header, arrays: Arrays) -> None:
    """Version 1 left the length of a round to a formula, and counted blocks in place of steps."""
    settings = header["settings"]
    kappa, (walkers, chains) = (
        int(settings["sampler.kappa"]),
        arrays["state.chains.walkers.region"].shape,
    )
    places = [x for name, x in arrays.items() if name.startswith("state.chains.walkers.position")]
    size = sum(x.size for x in places) // (walkers * chains)
    rescoring = size if "state.chains.feedback" in arrays else 4 * size
    steps = max(500, len(arrays["state.chains.ledger.found_at"]), rescoring)
    blocks = max(math.ceil(steps / (kappa * walkers)), math.ceil(100 / kappa))
    header["layout"] = {"walkers": walkers, "round_blocks": blocks}
    header |= {"steps": header.pop("blocks") * kappa * walkers, "spent": 0, "plan": None}
    header["captured at the top"] = header.pop("captured")
    header["settings"] = {name.replace(".needs", ".declared"): x for name, x in settings.items()}
    arrays["state.signature"] = _NO_SIGNATURE


def _result_from_2(header: Header, arrays: Arrays) -> None:
    _tree_from_2(header["tree"], arrays)


def _tree_from_2(tree: Any, arrays: Arrays) -> None:
    """Version 2 had a mixture and a Langevin wrapper of the default move's own, and no form."""
    for entry in _records(tree):
        module, _, name = entry["class"].partition(":")
        fields = entry.get("fields", {})
        if module != "jssamc":
            continue
        if name == "ScaleMixture":
            name, own = "Mixture", fields["cumulative"]["array"].removesuffix("cumulative")
            roots = {x: fields.pop(x) for x in ("roots", "inverse_roots")}
            weights = _array(arrays, f"{own}weights", _weights(arrays, own))
            fields |= {"shapes": _named_tuple("Dense", roots), "weights": weights}
        elif name in ("AdaptiveWeights", "Chains", "Cursors", "Tuning"):
            entry["fields"] = {_RENAMED_FIELDS.get(x, x): value for x, value in fields.items()}
        elif name == "GlidingTuning":
            name, entry["tuple"] = "Tuning", False
            entry["fields"] = fields["steps"]["fields"] | {"langevin": fields["glide"]}
        elif name == "State" and (form := _form(arrays, "result.state.chains.tuning")):
            fields["form"], chains = _named_tuple("Form", form), fields["chains"]["fields"]
            if chains["tuning"]["class"] == "jssamc:Tuning" and not form["langevin"]:
                walkers = chains["walkers"]["fields"]
                walkers["memo"] = {"class": "tuple", "items": [walkers["memo"], None]}
        entry["class"] = f"jssamc:{_RENAMED.get(name, name)}"
        if name in _RETIRED:
            entry |= {"class": f"retired:{name}", "tuple": True}


def _checkpoint_from_2(header: Header, arrays: Arrays) -> None:
    """The same changes, in the paths of the state's leaves."""
    _tree_from_2(header["plan"], arrays)
    form, memo = _form(arrays, "state.chains.tuning"), "state.chains.walkers.memo"
    header["form"] = form and list(form.values())
    header["layout"] = {_RENAMED_FIELDS.get(x, x): size for x, size in header["layout"].items()}
    if form and memo in arrays:
        arrays[f"{memo}[0]"] = arrays.pop(memo)
    # The paths of our own records; a user's may have fields of the same names.
    marked = (
        re.fullmatch(r"(state.*?\.)((steps\.)?jump_acceptance|scouting.arrivals)", x)
        for x in arrays
    )
    for own in ["state.chains.", "state.cursors.", *(match[1] for match in marked if match)]:
        for name in [x for x in arrays if x.startswith(own)]:
            rest = name.removeprefix(own).removeprefix("steps.")
            rest = re.sub(r"^mixture\.(?=\w*roots)", "mixture.shapes.", rest)
            rest = re.sub(r"^\w+", lambda field: _RENAMED_FIELDS.get(field[0], field[0]), rest)
            arrays[own + rest] = arrays.pop(name)
        if f"{own}mixture.means" in arrays:
            arrays[f"{own}mixture.weights"] = _weights(arrays, f"{own}mixture.")
    _settings_from_2(header, arrays)


def _settings_from_2(header: Header, arrays: Arrays) -> None:
    settings, layout, uncompared = header["settings"], header["layout"], ["sampler.tuning"]
    for name, value in settings.items():
        if name.startswith(("sampler.move", "sampler.rule")):
            settings[name] = _RENAMED.get(value, value)
            uncompared += [f"{name}."] * (settings[name] in ("Learned", "Jumps"))
    if settings["sampler.rule"] == "FixedRule":
        settings["sampler.rule.fixed"] = settings.pop("sampler.rule.theta")
    rounds, block, warm = (int(arrays[f"state.clock.{x}"]) for x in ("round", "block", "plan.warm"))
    block_steps = int(settings["sampler.kappa"]) * layout["walkers"]
    if warm or (rounds * layout["round_blocks"] + block) * block_steps != header["steps"]:
        settings["the start"] = None  # an earlier run's state, whose hash was of the old paths
    header["settings"] = {k: x for k, x in settings.items() if not k.startswith(tuple(uncompared))}


def _result_from_3(header: Header, arrays: Arrays) -> None:
    """Up to version 3, each chain of `adaptive` learned alone, so its weights had no stage."""

    def value(entry: Any) -> np.ndarray:
        return sum(arrays[part["array"]] for part in entry["fields"].values())  # type: ignore[return-value]

    for number, entry in enumerate(list(_records(header["tree"]))):
        weights = entry["class"] == "jssamc:Chains" and entry["fields"]["weights"]
        if isinstance(weights, dict) and weights.get("class") == "jssamc:AdaptiveWeights":
            fields, visits = weights["fields"], entry["fields"]["ledger"]["fields"]["visits"]
            stage = _stage(
                value(fields["theta"]), arrays[fields["desired"]["array"]], value(visits)
            )
            stored = {x: _array(arrays, f"stage {number}.{x}", stage[x]) for x in stage}
            fields["stage"] = _named_tuple("StageTallies", stored)


def _checkpoint_from_3(header: Header, arrays: Arrays) -> None:
    own = "state.chains.weights"
    if f"{own}.refusals.best_arrival" in arrays:
        sums = f"{own}.theta", "state.chains.ledger.visits"
        theta, visits = (arrays[f"{x}.high"] + arrays[f"{x}.low"] for x in sums)
        stage = _stage(theta, arrays[f"{own}.desired"], visits)
        arrays |= {f"{own}.stage.{name}": x for name, x in stage.items()}


def _stage(theta: np.ndarray, desired: np.ndarray, visits: np.ndarray) -> Arrays:
    """One that begins now, from the first chain's weights."""
    zeros = np.zeros_like(theta)
    return {
        "reference": zeros + (theta + np.log(desired))[..., :1],
        "visits": visits,
        "counted": zeros,
        "largest_increment": zeros + np.inf,
        "moments": np.stack([zeros] * 4, -2),
    }


def _form(arrays: Arrays, tuning: str) -> dict[str, Any] | None:
    """The fields of the default move's `Form`, from the leaves under the path `tuning`."""

    def leaf(ending: str) -> np.ndarray | None:
        return next(
            (arrays[x] for x in arrays if x.startswith(tuning) and x.endswith(ending)), None
        )

    means, langevin = leaf(".mixture.means"), leaf(".glide.scales") is not None
    form = {
        "components": 0 if means is None else len(means),
        "langevin": langevin,
        "gradients": langevin and leaf(".glide.centre") is None,
        "affine": leaf(".dilation.share") is not None,
    }
    return None if leaf(".jump_acceptance") is None else form


def _weights(arrays: Arrays, mixture: str) -> np.ndarray:
    cumulative = arrays[f"{mixture}cumulative"]
    weights = np.diff(cumulative, axis=0, prepend=0).astype(cumulative.dtype)
    return weights.reshape(arrays[f"{mixture}log_heights"].shape)


def _records(entry: Any) -> Iterator[dict[str, Any]]:
    """Every object in a stored tree, each after those within it."""
    if isinstance(entry, dict | list):
        for child in list(entry.values() if isinstance(entry, dict) else entry):
            yield from _records(child)
    if isinstance(entry, dict) and isinstance(entry.get("class"), str):
        yield entry


def _named_tuple(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    return {"class": f"jssamc:{name}", "fields": fields, "tuple": True}


def _array(arrays: Arrays, name: str, value: np.ndarray) -> dict[str, Any]:
    arrays[name] = value
    return {"array": name, "on_device": True}


MIGRATIONS = {
    ("result", 1): _result_from_1,
    ("checkpoint", 1): _checkpoint_from_1,
    ("result", 2): _result_from_2,
    ("checkpoint", 2): _checkpoint_from_2,
    ("result", 3): _result_from_3,
    ("checkpoint", 3): _checkpoint_from_3,
}


def stored_name(module: str, name: str) -> str:
    """One of ours is named by its problem, or by the package alone, so that its file may move."""
    parts = module.split(".")
    if parts[0] == "jssamc":
        module = ".".join(parts[:3] if parts[1:2] == ["problems"] else parts[:1])
    return f"{module}:{name}"
