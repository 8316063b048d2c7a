"""The count of a plan's evaluations, through which a solve's clock and bar get their turn."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_listener: ContextVar[Callable[[int], None] | None] = ContextVar("listener", default=None)


class Counter:
    """Evaluations of a user's function. A gradient counts as 3."""

    def __init__(self) -> None:
        self.total = 0

    def add(self, evaluations: int) -> None:
        """Call it after each compiled call. It raises if the solve in hand is out of time."""
        self.total += int(evaluations)
        if listener := _listener.get():
            listener(int(evaluations))


@contextlib.contextmanager
def reporting_to(listener: Callable[[int], None]) -> Iterator[None]:
    """Within it, every `Counter` of this thread tells `listener` what it adds."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
