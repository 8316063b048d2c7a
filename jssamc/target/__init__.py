"""Where a user's functions are called from the host: counted, and in NumPy if need be."""

from jssamc.target.counter import Counter, reporting_to
from jssamc.target.functions import (
    HostFunction,
    callable_in_jax,
    code_digest,
    drop_stale_programs,
    functions_unchanged,
    host_function,
    traced,
)

__all__ = [
    "Counter",
    "HostFunction",
    "callable_in_jax",
    "code_digest",
    "drop_stale_programs",
    "functions_unchanged",
    "host_function",
    "reporting_to",
    "traced",
]
