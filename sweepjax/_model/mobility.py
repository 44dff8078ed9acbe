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


def _scaled(matrix: np.ndarray) -> np.ndarray:
    """To a unit diagonal."""
    sizes = np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-14 * np.abs(matrix).max() + 1e-300))
    return matrix / sizes[:, None] / sizes


def is_symmetric(matrix: np.ndarray) -> bool:
    """To rounding. A diagonal is."""
    return matrix.ndim < 2 or bool(np.abs(_scaled(matrix) - _scaled(matrix).T).max() <= _ROUNDING)


def check_values(mobility: np.ndarray, where: str = "") -> None:
    """Raise if it has an eigenvalue whose real part is negative, or such a diagonal entry."""
    if not np.isfinite(mobility).all():
        raise ValueError(f"mobility is not finite{where}")
    diagonal = mobility if mobility.ndim == 1 else np.diagonal(mobility)
    lowest = diagonal.min()
    if mobility.ndim == 2:
        eigenvalues = np.linalg.eigvalsh if is_symmetric(mobility) else np.linalg.eigvals
        scaled = _scaled(mobility)
        if min(eigenvalues(scaled).real.min(), scaled.diagonal().min()) > -_ROUNDING * len(scaled):
            return
        lowest = min(eigenvalues(mobility).real.min(), lowest)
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
        return vectors @ mobility.T
    return (vectors[..., None, :] * mobility).sum(-1)  # a library call would break up the loop


def root(mobility: Any) -> Any:
    """The symmetric L with L·L = E, or its symmetric part."""
    if mobility is None:
        return None
    xp = np if isinstance(mobility, np.ndarray) else jnp
    if mobility.ndim == 1:
        return xp.sqrt(mobility)
    values, vectors = xp.linalg.eigh((mobility + mobility.T) / 2)
    return vectors * xp.sqrt(xp.where(values > 1e-15 * values.max(), values, 0.0)) @ vectors.T
