"""What a sampler is made of."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any

from jssamc.core.rule import Scheme
from jssamc.moves.base import Move
from jssamc.moves.default import Form
from jssamc.moves.tuning import with_form
from jssamc.partitions import Partition
from jssamc.support import record, static

AUTO = "auto"


@record
class Sampler:
    """A target, a partition, a move and a weight update. Make one with `adaptive`, `ssamc`...

    Example:
        >>> isinstance(jssamc.adaptive(logdensity_fn, partition), jssamc.Sampler)
        True
    """

    logdensity_fn: Callable[..., Any] = static()
    partition: Partition
    move: Move
    rule: Scheme
    kappa: int = static()
    walkers: int | str = static()  # as asked for; a state has the number
    name: str = static()
    tuning: Any = field(default=None, compare=False)  # from a plan, in place of the move's first
    is_planned: bool = static(default=False, compare=False)  # by a problem, with its own checks

    def with_form(self, form: Form | None) -> "Sampler":
        """With the default move, if it has that, in this form."""
        return replace(self, move=with_form(self.move, form))
