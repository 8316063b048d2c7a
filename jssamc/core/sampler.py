"""What a sampler is made of."""

from collections.abc import Callable
from typing import Any

from jssamc.core.rule import Rule
from jssamc.moves.base import Move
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
    rule: Rule
    kappa: int = static()
    walkers: int | str = static()  # as asked for; a state has the number
    name: str = static()
    tuning: Any = None  # from a plan, in place of the move's first
