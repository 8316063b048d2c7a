"""Ready-made problems, each written with the public interface alone."""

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
