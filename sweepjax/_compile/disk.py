"""Compiled programs on disk, so that a new process need not trace or compile them.

An entry is named by a hash of everything that its code depends on, and starts with a checksum. It
appears whole, by a rename, so processes need no lock. Whatever goes wrong here is a miss.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import diffrax
import jax
import jaxlib
import numpy as np
import optax

from .._core import host

MOST_BYTES = 2**29
_ENTRY = re.compile(r"[0-9a-f]{40}\.program(\.\w+\.part)?")
_OFF = ("0", "off", "false", "no")
_suspended = False
_this_thread = threading.local()


@contextlib.contextmanager
def suspended(off: bool = True) -> Iterator[None]:
    """A context in which the cache is neither read nor written."""
    global _suspended
    before, _suspended = _suspended, off
    try:
        yield
    finally:
        _suspended = before


def is_on() -> bool:
    """Whether anything compiled may be kept."""
    return not (_suspended or os.environ.get("SWEEPJAX_CACHE", "").strip().lower() in _OFF)


def _is_private(status: os.stat_result) -> bool:
    """An entry is code, so only what no one else could have written is run."""
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not shared)


def _folder() -> Path | None:
    if not is_on():
        return None
    home = Path(os.environ.get("XDG_CACHE_HOME", ""))  # by its standard, a relative one is void
    usual = (home if home.is_absolute() else Path.home() / ".cache") / "sweepjax"
    folder = Path(os.environ.get("SWEEPJAX_CACHE_DIR") or usual).expanduser()
    if folder.is_dir() and not _is_private(folder.stat()):
        text = f"the cache {folder} is not used, since others can write to it. Run chmod 700 on it."
        warnings.warn(text, RuntimeWarning, stacklevel=1)
        return None
    return folder


def _processor() -> str:
    """Machine code must not pass between unlike nodes that share a home folder."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.node()


def _source() -> str:
    """The source of this package, and the versions of those that shape its compiled code."""
    hashed = hashlib.sha256()
    for file in sorted(Path(__file__).parent.parent.rglob("*.py")):
        with contextlib.suppress(OSError):
            hashed.update(file.read_bytes())
    versions = [module.__version__ for module in (jax, jaxlib, diffrax, optax, np)]
    return repr((hashed.hexdigest(), versions))


_SOURCE = _source()  # now, as an upgrade may replace the files while this process runs


@functools.cache
def _environment() -> str:
    machine = sys.version_info[:2], platform.machine(), _processor()
    return repr((_SOURCE, machine, os.environ.get("XLA_FLAGS")))


def place_of(name: str | None, devices: Sequence[Any]) -> Path | None:
    """The file for a program with this name, or None if it is not to be kept."""
    # An address, or a user's own class, says nothing of the code behind it.
    if name is None or re.search(r" at 0x|<class '(?!sweepjax\.)", name):
        return None
    try:
        if (folder := _folder()) is None:
            return None
        kinds = [(one.id, one.device_kind, one.client.platform_version) for one in devices]
        precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        digest = hashlib.sha256(repr((_environment(), kinds, precision, name)).encode())
    except Exception:
        return None
    return folder / f"{digest.hexdigest()[:40]}.program"


def _note_miss(event: str, **details: Any) -> None:
    if event.endswith("/compilation_cache/cache_misses"):
        _this_thread.missed = True


jax.monitoring.register_event_listener(_note_miss)


def was_fresh() -> bool:
    """Whether this thread's compilation since the last call surely came from no cache of JAX's.

    One that did runs, but is serialized without its machine code.
    """
    missed = vars(_this_thread).pop("missed", False)
    return missed or not jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]


def read(place: Path | None, devices: Sequence[Any]) -> tuple[Any, Any] | None:
    """The executable and what was kept beside it, or None."""
    if place is None:
        return None
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        with place.open("rb") as file:
            content = file.read() if _is_private(os.fstat(file.fileno())) else b""
        if hashlib.sha256(place.name.encode() + content[32:]).digest() != content[:32]:
            return None
        serialized, beside = pickle.loads(content[32:])
        if b"lapack_" in serialized[0]:  # JAX loads LAPACK only when it lowers a call of it
            jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
        if host.TARGET.encode() in serialized[0] and not host.registered():
            return None
        executable = deserialize_and_load(
            *serialized, execution_devices=devices, backend=devices[0].client
        )  # type: ignore[misc]
    except Exception:
        return None
    with contextlib.suppress(OSError):
        place.touch()
    return executable, beside


def write(place: Path, executable: Any, beside: Any) -> None:
    """Keep an executable, unless it has JAX's callbacks. Entries used longest ago make room."""
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        serialized = serialize(executable)
        if re.search(rb"python_\w*callback", serialized[0]):
            return
        content = pickle.dumps((serialized, beside))
        place.parent.mkdir(0o700, parents=True, exist_ok=True)
        _make_room(place.parent, MOST_BYTES - len(content))
        handle, temporary = tempfile.mkstemp(".part", f"{place.name}.", place.parent)
        try:
            with open(handle, "wb") as file:
                file.write(hashlib.sha256(place.name.encode() + content).digest() + content)
            os.replace(temporary, place)
        finally:
            Path(temporary).unlink(missing_ok=True)


def _make_room(folder: Path, most: int) -> None:
    entries = []
    for path in folder.iterdir():
        if _ENTRY.fullmatch(path.name):
            with contextlib.suppress(OSError):  # another process may have removed it
                entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (most := most - status.st_size) < 0:
            path.unlink(missing_ok=True)
