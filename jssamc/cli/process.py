"""Settings for a process that is the command's own."""

import contextlib
import gc
import io
import os
import sys
from pathlib import Path

import jax


def _keep_short_loops_vectorised() -> None:
    """LLVM would unroll the loops over a device's few chains, into scalar code."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        option = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling"
        os.environ["XLA_FLAGS"] = f"{flags} {option}".strip()


def _keep_compiled_code() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # no home to write to: compile every time
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jssamc"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def configure() -> None:
    gc.freeze()  # tracing makes many objects; spare the collector the imported ones
    gc.set_threshold(100_000)
    _keep_short_loops_vectorised()
    _keep_compiled_code()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
