"""From each older format version to the next. Files on disk are never changed by being read."""

import math
from typing import Any

import numpy as np

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]
_NO_SIGNATURE = np.zeros((), np.uint32)


def _result_from_1(header: Header, arrays: Arrays) -> None:
    """Version 1 named classes by their modules, and a state had no signature."""

    def update(entry: Any) -> None:
        if isinstance(entry, dict) and entry.get("class", "").startswith("jssamc."):
            module, _, name = entry["class"].partition(":")
            entry["class"] = stored_name(module, "Timetable" if name == "Plan" else name)
        if isinstance(entry, dict) and entry.get("class") == "jssamc:State":
            arrays["signature"] = _NO_SIGNATURE
            entry["fields"]["signature"] = {"array": "signature", "on_device": True}
        if isinstance(entry, dict | list):
            for child in entry.values() if isinstance(entry, dict) else entry:
                update(child)

    update(header["tree"])
    fields = header["tree"].get("fields", {})
    if "visits" in fields:  # only the steps were counted then
        cost = {"fixed": 0, "per_step": len(arrays["result.visits"]), "per_round": 0}
        cost = {"class": "jssamc:Cost", "fields": cost | {"round_steps": 1}, "tuple": True}  # type: ignore[dict-item]
        fields["_cost"] = cost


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


MIGRATIONS = {("result", 1): _result_from_1, ("checkpoint", 1): _checkpoint_from_1}


def stored_name(module: str, name: str) -> str:
    """One of ours is named by its problem, or by the package alone, so that its file may move."""
    parts = module.split(".")
    if parts[0] == "jssamc":
        module = ".".join(parts[:3] if parts[1:2] == ["problems"] else parts[:1])
    return f"{module}:{name}"
