"""The mobility E in x' ∈ f − E·N_C(x): a diagonal `(n,)` or a matrix `(n, n)`. None is I."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.arguments import is_traced, real_array

_ROUNDING = 1e-10  # in the matrix scaled to a unit diagonal


def check_shape(shape: tuple[int, ...], n: int, verb: str = "have") -> None:
    """Raise unless it is that of a number, a diagonal or a matrix."""
    if shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"mobility must {verb} shape ({n},) for a diagonal or ({n}, {n}), as x0 has length "
            f"{n}, got {shape}"
        )


def check_values(mobility: np.ndarray, where: str = "") -> None:
    """Raise unless it is symmetric and positive semidefinite."""
    if not np.isfinite(mobility).all():
        raise ValueError(f"mobility is not finite{where}")
    diagonal = mobility if mobility.ndim == 1 else np.diagonal(mobility)
    lowest = diagonal.min()
    if mobility.ndim == 2:
        sizes = np.sqrt(np.maximum(np.abs(diagonal), 1e-14 * np.abs(mobility).max() + 1e-300))
        scaled = mobility / sizes[:, None] / sizes
        i, j = np.unravel_index(np.argmax(np.abs(scaled - scaled.T)), scaled.shape)
        if abs(scaled[i, j] - scaled[j, i]) > _ROUNDING:
            raise ValueError(
                f"mobility must be symmetric, but{where} its entry [{i}, {j}] is "
                f"{mobility[i, j]:g} and [{j}, {i}] is {mobility[j, i]:g}"
            )
        definite = np.linalg.eigvalsh(scaled)[0] > -_ROUNDING * len(scaled)
        lowest = 0.0 if definite else np.linalg.eigvalsh(mobility)[0]
    if lowest < 0:
        raise ValueError(
            f"mobility must be positive semidefinite, but{where} it has the negative eigenvalue "
            f"{lowest:g}"
        )


def checked_mobility(mobility: Any, n: int) -> Any:
    """The argument as None, a function, a diagonal or a matrix."""
    if mobility is None or callable(mobility):
        return mobility
    array = real_array("mobility", mobility)
    check_shape(array.shape, n)
    array = array if array.ndim else array * np.ones(n)
    if not is_traced(array):
        check_values(array)
    return array


def times(mobility: Any, vectors: Any) -> Any:
    """E, or a symmetric root of it, times a vector or times each row of a matrix."""
    if mobility is None:
        return vectors
    if mobility.ndim == 1:
        return mobility * vectors
    if isinstance(vectors, np.ndarray) or len(mobility) >= 40:
        return vectors @ mobility
    return (vectors[..., None, :] * mobility).sum(-1)  # a library call would break up the loop


def root(mobility: Any) -> Any:
    """The symmetric L with L·L = E."""
    if mobility is None:
        return None
    xp = np if isinstance(mobility, np.ndarray) else jnp
    if mobility.ndim == 1:
        return xp.sqrt(mobility)
    values, vectors = xp.linalg.eigh(mobility)
    return vectors * xp.sqrt(xp.where(values > 1e-15 * values.max(), values, 0.0)) @ vectors.T
