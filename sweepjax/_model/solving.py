"""A user's `jnp.linalg.solve` of a small system, written out in elementary operations.

A call of LAPACK breaks the kernel of every loop that evaluates the function, which makes a
mechanism with M(q) ten times as slow. Modified Gram-Schmidt on the augmented matrix is backward
stable with no pivoting (Björck, 1967), so it holds no comparison that could pass for a switch.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_LARGEST = 8  # unknowns


def _solved(matrix: Float[Array, "n n"], sides: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    table = jnp.concatenate([matrix, sides.reshape(len(matrix), -1)], axis=1)
    table /= jnp.sqrt((matrix * matrix).sum(1, keepdims=True))
    rows = []  # of the triangular system, to the right of its unit diagonal
    for _ in matrix:
        column, table = table[:, :1], table[:, 1:]
        rows.append((column * table).sum(0) / (column * column).sum())
        table -= column * rows[-1]
    known = rows.pop()[None]
    for row in reversed(rows):
        earlier = row[len(known) :] - (row[: len(known), None] * known).sum(0)
        known = jnp.concatenate([earlier[None], known])
    return known.reshape(sides.shape)


@functools.lru_cache(64)
def written_out(matrix: Any, sides: Any) -> Any:
    """The jaxpr for arguments of these abstract values, or None if LAPACK should have them."""
    real = matrix.dtype == sides.dtype == float
    if not (real and matrix.ndim == 2 and sides.ndim <= 2 and 0 < matrix.shape[0] <= _LARGEST):
        return None
    shapes = (jax.ShapeDtypeStruct(one.shape, one.dtype) for one in (matrix, sides))
    return jax.make_jaxpr(_solved)(*shapes)
