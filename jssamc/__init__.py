"""Flat-histogram Monte Carlo for JAX."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jssamc import interop, planning, plots, problems  # noqa: F401
    from jssamc._exports import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """Names load on first use, so that the command can handle Ctrl-C before JAX starts."""
        if name in ("interop", "planning", "plots", "problems"):
            return importlib.import_module(f"{__name__}.{name}")
        if name == "__all__" or not name.startswith("_"):
            exports = importlib.import_module(f"{__name__}._exports")
            globals().update({x: getattr(exports, x) for x in ("__all__", *exports.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
