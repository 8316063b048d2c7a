"""Arrays on their way to and from the host."""

from typing import Any

import jax
import numpy as np

from jssamc.support import is_key


def to_numpy(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def from_numpy(array: Any, like: Any, place: Any = jax.device_put) -> Any:
    """The inverse of `to_numpy`, for a leaf of the kind of `like`."""
    placed = place(array)
    return (
        jax.random.wrap_key_data(placed, impl=jax.random.key_impl(like)) if is_key(like) else placed
    )
