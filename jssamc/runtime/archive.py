"""The file format: an .npz of arrays with a JSON header, replaced whole or not at all."""

import contextlib
import glob
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jssamc.runtime.migrations import MIGRATIONS

VERSION = 4
PathLike = str | os.PathLike[str]
RESERVED = "format", "version", "dtypes"  # in the header
_HEADER = "header"


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path, but is {type(path).__name__}.")
    resolved = Path(os.path.realpath(os.path.expanduser(path)))  # a link is written through
    if os.path.exists(resolved) and not resolved.is_file():
        what = "a folder" if resolved.is_dir() else "not a regular file"
        raise ValueError(f"{name} must name a file, but {resolved} is {what}. Give a file's name.")
    return resolved


def check_writable(path: Path) -> None:
    """Also clears away what a killed writer left."""
    with _beside(path) as temporary:
        for stale in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):
            stale.unlink(missing_ok=True)
        temporary.write_bytes(b"\0")


def write(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    # NumPy's format has no name for bfloat16 and its like, so they go as bytes.
    unusual = {name: x.dtype.name for name, x in arrays.items() if x.dtype.isbuiltin == 2}
    header = {"format": f"jssamc {kind}", "version": VERSION, "dtypes": unusual, **header}
    stored: dict[str, Any] = {
        name: x.view(f"V{x.itemsize}") if name in unusual else x for name, x in arrays.items()
    }
    stored[_HEADER] = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    with _beside(path) as temporary:
        with open(temporary, "xb") as file:
            with contextlib.suppress(FileNotFoundError):  # before it holds anything private
                shutil.copymode(path, temporary)
            np.savez(file, **stored)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A file of either kind, brought up to this version. `kind` is for the messages."""
    with open(path, "rb") as file, refusing_damage(path, kind):
        with np.load(file, allow_pickle=False) as stored:
            header = json.loads(stored[_HEADER].tobytes())
            arrays = {name: stored[name] for name in stored.files if name != _HEADER}
        found, version = header["format"].removeprefix("jssamc "), header["version"]
        if version not in range(1, VERSION + 1):
            raise Refusal(
                f"{path} has format version {version}, and this jssamc reads up to {VERSION}. "
                "Use the jssamc that wrote it, or a newer one."
            )
        for name, dtype in header["dtypes"].items():
            arrays[name] = arrays[name].view(jnp.dtype(dtype))
        for older in range(version, VERSION):
            MIGRATIONS[found, older](header, arrays)
    return header, arrays


class Refusal(ValueError):
    """A file that is whole, but not one that can be used here."""


@contextlib.contextmanager
def refusing_damage(path: Path, kind: str, *others: type[Exception]) -> Iterator[None]:
    """Any exception but a `Refusal`, or one of the `others`, is put down to damage."""
    try:
        yield
    except Exception as error:  # damaged bytes can make zipfile and NumPy raise almost anything
        if isinstance(error, (Refusal, *others)):
            raise
        raise ValueError(
            f"{path} is cut short, damaged or not a jssamc {kind}, and was left as it is. Restore "
            "it from a copy, or use another path."
        ) from error


@contextlib.contextmanager
def _beside(path: Path) -> Iterator[Path]:
    """A temporary name in the same folder, as a rename is atomic only within one file system."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield temporary
    except OSError as error:
        kept = " The file already there is unchanged." if os.path.exists(path) else ""
        raise OSError(
            error.errno,
            f"cannot write {path}: {error.strerror or error}.{kept} Check that its folder exists, "
            "is writable and has free space.",
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
