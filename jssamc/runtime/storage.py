"""Answers in files."""

from typing import Any

import numpy as np

from jssamc.estimates.answer import Answer
from jssamc.estimates.result import Result
from jssamc.runtime import archive, checkpoint, trees
from jssamc.support import PyTree, is_traced

_KIND = "result"


def save(path: archive.PathLike, result: Result | Answer) -> None:
    """Write a result, or any problem's answer, with its draws, state and params, but no functions.

    Example:
        >>> jssamc.save("result.npz", result)
        >>> longer = jssamc.run(key, sampler, jssamc.load("result.npz"), num_steps=100_000)
        >>> longer.num_steps > result.num_steps
        True
    """
    if not isinstance(result, Result | Answer):
        raise TypeError(
            f"result must be a jssamc Result or answer, but is {type(result).__name__}. The "
            "arguments are (path, result)."
        )
    if is_traced(result):
        raise TypeError("save needs values. Return the result from jit, and save it outside.")
    arrays: dict[str, np.ndarray] = {}
    tree = trees.Encoder(arrays).encoded(result, "result")
    archive.write(archive.as_path("path", path), _KIND, {"tree": tree}, arrays)


def load(path: archive.PathLike, *, like: PyTree = None) -> Any:
    """Read what `save` wrote. It can do all but `draws.reweight` and `run_plan`.

    A checkpoint opens as a `StoredCheckpoint`.

    Your named tuples and dataclasses come back as themselves if their module is imported. For any
    other pytree class, give as `like` something that holds one, such as `(position, params)`.

    Example:
        >>> jssamc.save("result.npz", result)
        >>> np.array_equal(jssamc.load("result.npz").probs, result.probs)
        True
    """
    file = archive.as_path("path", path)
    header, arrays = archive.read(file, _KIND)
    with archive.refusing_damage(file, _KIND):
        decoder = trees.Decoder(arrays, like)
        if header["format"] == f"jssamc {checkpoint.KIND}":
            plan, settings = decoder.decoded(header.get("plan")), header.get("settings", {})
            plan = plan and plan.without_functions()
            return checkpoint.StoredCheckpoint(settings, header.get("steps", 0), plan, arrays)
        result = decoder.decoded(header["tree"])
        if not isinstance(result, Result | Answer):
            raise TypeError(type(result))
    return result
