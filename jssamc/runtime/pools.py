"""Calls of a host function on a user's pool of workers. It imports nothing that a worker lacks."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol


class Pool(Protocol):
    """Such as an executor, a `multiprocessing.Pool`, or Dask's `Client`."""

    def map(self, fn: Any, items: Any, /) -> Any:
        """`fn` of each item, in order; or futures of those."""


def checked_pool(pool: Any) -> Pool | None:
    if pool is not None and (isinstance(pool, type) or not callable(getattr(pool, "map", None))):
        raise TypeError(
            f"pool must be an object with a map method, but is {pool!r}. Give one such as "
            "concurrent.futures.ProcessPoolExecutor(8)."
        )
    return pool


def outcomes(pool: Pool, calls: Sequence[Callable[[], Any]]) -> Iterator[Any]:
    """In order, what each call returned, or the exception that it raised."""
    try:
        found = pool.map(_outcome, list(calls))
        for _, outcome in zip(calls, found, strict=True):
            yield outcome.result() if hasattr(outcome, "result") else outcome
    except Exception as error:
        if "pickle" in f"{type(error)} {error}".lower():
            error.add_note(
                "A pool of processes must pickle the function. Define it at the top level of a "
                "module, and not as a lambda or inside another function."
            )
        raise


def _outcome(call: Callable[[], Any]) -> Any:
    """An exception is returned, as raising it makes a pool drop the batch's other values."""
    try:
        return call()
    except Exception as error:
        error.add_note(f"In a worker of the pool:\n{traceback.format_exc()}")
        return error
