"""Equalities as part of the set. They hold exactly at every γ, with multipliers of either sign."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._base import Set
from ._shapes import Affine


class Subspace(Affine):
    """matrix @ x = offsets, with `matrix` (k, n) and `offsets` (k,). Rows may be redundant."""

    equality = True
    matrix_name = "matrix"

    def __init__(
        self, matrix: Any, offsets: Any = 0.0, *, coordinates: Sequence[int] | None = None
    ) -> None:
        super().__init__(matrix, offsets, coordinates=coordinates)
        if isinstance(self.normals, np.ndarray) and isinstance(self.offsets, np.ndarray):
            _check_consistent(np.atleast_2d(self.normals), self.offsets)

    @property
    def matrix(self) -> Any:
        """The matrix, as it was given."""
        return self.normals


def _check_consistent(matrix: np.ndarray, offsets: np.ndarray) -> None:
    if matrix.ndim != 2 or offsets.shape not in ((), matrix.shape[:1]) or not offsets.any():
        return  # wrong shapes are reported where the state's is known
    lengths = np.linalg.norm(matrix, axis=1)
    lengths = np.where(lengths > 0, lengths, 1.0)
    rows, targets = matrix / lengths[:, None], offsets / lengths
    nearest = np.linalg.lstsq(rows, targets)[0]
    misses = np.abs(rows @ nearest - targets)
    (wrong,) = np.nonzero(misses > 1e-9 * max(np.abs(targets).max(), np.abs(nearest).max()))
    if wrong.size:
        raise ValueError(
            f"Subspace is inconsistent: no x meets rows {wrong[:8].tolist()} of matrix @ x = "
            "offsets together. Check those offsets."
        )


class Surface(Set):
    """function(t, x) = 0, for a smooth function that gives a scalar or a vector.

    Its components may be redundant, but their gradients must not vanish on the surface.
    """

    function: Callable[..., Any]

    equality = True
    field_arguments = "tx"

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"Surface function must be a function of (t, x), got {function!r}")
        self.function = function

    def __call__(self, t: Any, x: Array, *params: Any) -> Array:
        return jnp.asarray(self.function(t, x, *params), dtype=float).ravel()
