"""Conversion of users' numbers and arrays, with errors that name the argument."""

import math
import numbers
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

INTERVALS, MAX_INTERVALS = 50, 100_000  # N by default, and at most
MAX_SUBSTEPS = 1_000_000
MAX_STEPS = 20_000_000
MAX_BATCH = 1_000_000
MAX_NUMBERS = 100_000_000  # in one array
MAX_STATES, MAX_CONSTRAINTS, MAX_DISCS = 100_000, 20_000_000, 5_000
MAX_DENSE = 20_000_000  # states × (states + constraints), where a stage solve forms its matrix

# An array of NumPy or of JAX, or a plain number, in code that serves both. No type covers them.
AnyArray: TypeAlias = Any


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def library(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is JAX's array, and else NumPy."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):  # the first is quicker
            return jnp
    return np


def known_value(value: Any) -> np.ndarray | None:
    """The numbers of an array, also under a plain `grad`. None under jit and vmap, and for None."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    return None if value is None or is_traced(value) else np.asarray(value)


def require_small(name: str, value: Any) -> None:
    """Refuse a range or a broadcast view that is too large, before it is copied."""
    size = len(value) if isinstance(value, range) else getattr(value, "size", 0)
    if isinstance(size, int) and size > MAX_NUMBERS:
        raise ValueError(f"{name} has {size:,} entries, over the limit of {MAX_NUMBERS:,}")


def real_array(name: str, value: Any, *, infinite: bool = False) -> Any:
    """`value` as a float64 array: NumPy's, unless it is traced."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    require_small(name, value)
    try:
        given = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers, got {value!r}") from error
    if given.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, got {value!r}")
    array = given.astype(float)
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        entry = f"{name}{list(index)}" if index else name
        kind = "NaN" if np.isnan(array[index]) else "infinite"
        raise ValueError(f"{entry} is {kind}; give a finite number")
    return array


def vector(name: str, value: Any, *, infinite: bool = False) -> Any:
    """`value` as an array with one axis; a scalar becomes a vector of length 1."""
    array = real_array(name, value, infinite=infinite)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a non-empty vector, got shape {array.shape}")
    return array.reshape(-1)


def positive(name: str, value: Any, *, infinite: bool = False) -> Any:
    """`value` as a positive float; a traced value is passed through."""
    array = real_array(name, value, infinite=infinite)
    if array.shape != ():
        raise ValueError(f"{name} must be one number, got shape {array.shape}")
    if is_traced(array):
        return array
    if array <= 0:
        raise ValueError(f"{name} must be positive, got {float(array):g}")
    return float(array)


def whole(name: str, value: Any, most: float = math.inf, least: int = 1) -> int:
    """`value` as an int between `least` and `most`; 50.0 counts as 50."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    number = float(value)
    if not number.is_integer() or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    if number > most:
        raise ValueError(f"{name} is {int(number):,}, over the limit of {int(most):,}")
    return int(number)
