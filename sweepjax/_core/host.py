"""Calls from compiled code into NumPy."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:
    buffer_callback = None  # type: ignore[assignment]

# Set as Python exits, when no one needs a compiled call any more. NaNs from the host end it soon.
# XLA calls the host from threads of its own, so one call cannot be told from another.
exiting = threading.Event()


def on_host(function: Callable[..., np.ndarray], shape: Any, *arguments: Any) -> Any:
    """`function(*arguments)` on NumPy's arrays. It must be pure, and give one array of `shape`."""
    leaves, tree = jax.tree.flatten(arguments)
    empty = [None if leaf.size else np.zeros(leaf.shape, leaf.dtype) for leaf in leaves]

    def call(*buffers: Any) -> np.ndarray:
        if exiting.is_set() and shape.dtype == float:
            return np.full(shape.shape, np.nan)
        given = map(np.asarray, buffers)
        with np.errstate(all="ignore"):
            return function(
                *jax.tree.unflatten(tree, [next(given) if a is None else a for a in empty])
            )

    def fill(context: Any, out: Any, *buffers: Any) -> None:
        np.asarray(out)[...] = call(*buffers)

    filled = [leaf for leaf in leaves if leaf.size]
    if buffer_callback is None:  # it copies nothing, but is not promised
        return jax.pure_callback(call, shape, *filled, vmap_method="sequential")
    return buffer_callback(fill, shape, vmap_method="sequential")(*filled)
