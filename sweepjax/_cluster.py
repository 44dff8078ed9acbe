"""Exchange of named arrays between processes joined by `jax.distributed`."""

import io
from typing import Any

import jax
import numpy as np

Arrays = dict[str, Any]

process_count = jax.process_count
process_index = jax.process_index


def gather(arrays: Arrays) -> list[Arrays]:
    """Every process's arrays, on every process. Names and shapes may differ between them."""
    from jax.experimental.multihost_utils import process_allgather

    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    data = np.frombuffer(buffer.getvalue(), np.uint8)
    sizes = process_allgather(np.array(data.size))
    rows = process_allgather(np.pad(data, (0, sizes.max() - data.size)))
    files = (io.BytesIO(row[:size].tobytes()) for row, size in zip(rows, sizes, strict=True))
    return [dict(np.load(file, allow_pickle=False)) for file in files]


def from_first(arrays: Arrays | None) -> Arrays | None:
    """What the first process has, on every process."""
    return arrays if process_count() == 1 else gather(arrays or {})[0] or None
