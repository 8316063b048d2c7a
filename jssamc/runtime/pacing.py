"""What follows the wall clock: the length of each call, and the progress bar. No result does."""

import math
import sys
from typing import Any

_CALL_SECONDS = 0.25
_GROWTH = 8


class Pace:
    """Calls short enough for Ctrl-C to be heard, and long enough to hide their fixed cost."""

    def __init__(self) -> None:
        self.blocks, self._quickest, self._compiled = 1, math.inf, False

    def record(self, blocks: int, seconds: float) -> None:
        if not self._compiled:
            self._compiled = True
            return
        self._quickest = min(self._quickest, seconds)
        wanted = max(_CALL_SECONDS, min(20 * self._quickest, 2 * self._quickest + 5))
        if blocks == self.blocks or seconds > wanted:  # a call cut short says little
            self.blocks = math.ceil(blocks * min(_GROWTH, wanted / max(seconds, 1e-9)))


class Progress:
    """A bar on standard error, or a notebook's widget. With no `total`, it counts evaluations."""

    def __init__(self, shown: bool | None, name: str, done: int, total: int | None):
        self._bar: Any = None
        if shown or (shown is None and _is_watched()):
            from tqdm.auto import tqdm

            self._bar = tqdm(
                desc=name,
                initial=done,
                total=total,
                unit=" steps" if total else " evaluations",
                unit_scale=True,
                miniters=0,
                postfix="compiling",
            )

    def show(self, done: int, total: int | None, note: str) -> None:
        if self._bar is not None:
            self._bar.total = total
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
