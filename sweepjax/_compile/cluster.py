"""Exchange of named arrays between processes joined by `jax.distributed`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core.npz import packed, unpacked

Arrays = dict[str, Any]
_ERROR = "error on the first process"

process_count = jax.process_count
process_index = jax.process_index


def gather(arrays: Arrays) -> list[Arrays]:
    """Every process's arrays, on every process. Names and shapes may differ between them."""
    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(packed(arrays), np.uint8)
    sizes = process_allgather(np.array(data.size))
    rows = process_allgather(np.pad(data, (0, sizes.max() - data.size)))
    return [unpacked(row[:size].tobytes()) for row, size in zip(rows, sizes, strict=True)]


def meet() -> None:
    """Connect the processes now, since their first exchange waits for only 30 s."""
    if process_count() > 1:
        gather({})


def on_first(action: Callable[[], Arrays | None]) -> Arrays | None:
    """Do something with files on the first process. Every process gets its result or its error."""
    if process_count() == 1:
        return action()
    try:
        own = None if process_index() else action()
    except (ValueError, OSError) as error:
        own = {_ERROR: str(error)}
    first = gather(own or {})[0]
    if _ERROR in first:
        raise ValueError(str(first[_ERROR]))
    return first or None
