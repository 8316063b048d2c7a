"""Ready-made problems: each is a model and an answer around a `Solve`, listed in `__all__`."""

import importlib
from types import ModuleType

__all__ = [
    "changepoint",
    "evidence",
    "ising",
    "lattice",
    "mixture",
    "permutation",
    "rare_event",
    "transdimensional",
    "variable_selection",
]


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")
