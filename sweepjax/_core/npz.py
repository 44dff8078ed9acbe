"""Named arrays as bytes, for files and for messages between processes."""

import io
import zipfile
from typing import Any

import numpy as np


def packed(arrays: dict[str, Any]) -> bytes:
    """Named arrays as the bytes of an .npz file."""
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def unpacked(content: bytes) -> dict[str, np.ndarray]:
    """The inverse of `packed`. Raises ValueError for anything else."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            return dict(archive)
    except (zipfile.BadZipFile, EOFError, OSError, TypeError, NotImplementedError) as error:
        raise ValueError(str(error)) from error
