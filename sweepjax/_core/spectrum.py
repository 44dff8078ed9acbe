"""Symmetric matrices as the sum of a convex and a concave part."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Up to this size Jacobi's method is as fast as LAPACK, whose call would break up a loop's kernel.
_MOST_JACOBI = 20
_MOST_SWEEPS, _OFF_DIAGONAL = 12, 1e-12


def _turned(rows: Array, cosine: Array, sine: Array) -> Array:
    """Rotate each row of the upper half with its partner in the lower, and deal new partners."""
    upper, lower = jnp.split(rows, 2)
    upper, lower = cosine * upper - sine * lower, sine * upper + cosine * lower
    order = (
        [upper, lower]
        if len(upper) == 1
        else [upper[:1], lower[:1], upper[1:-1], lower[1:], upper[-1:]]
    )
    return jnp.concatenate(order)


def _jacobi(matrices: Array) -> tuple[Array, Any]:
    """`eigh` by Jacobi's rotations, of which a round-robin order makes many at once."""
    size = matrices.shape[-1]
    even, half = size + size % 2, (size + 1) // 2
    table = jnp.pad(jnp.moveaxis(matrices, 0, -1), ((0, even - size), (0, even - size), (0, 0)))
    eye = np.eye(even)[..., None]
    enough = _OFF_DIAGONAL * jnp.abs(table).max((0, 1))

    def unfinished(carry: tuple) -> Array:
        count, table, _ = carry
        return (count < _MOST_SWEEPS) & (jnp.abs(table * (1 - eye)) > enough).any()

    def rotate(_: Array, carry: tuple) -> tuple:
        table, vectors = carry
        diagonal, corners = (table * eye).sum(1), (table[:half, half:] * eye[:half, :half]).sum(1)
        gap = diagonal[half:] - diagonal[:half]
        root = jnp.abs(gap) + jnp.sqrt(gap**2 + 4 * corners**2) + 1e-300
        tangent = (jnp.where(gap < 0, -2.0, 2.0) * corners / root)[:, None]
        angles = (cosine := lax.rsqrt(1 + tangent**2)), tangent * cosine
        return _turned(_turned(table, *angles).swapaxes(0, 1), *angles), _turned(vectors, *angles)

    def sweep(carry: tuple) -> tuple:
        return carry[0] + 1, *lax.fori_loop(0, even - 1, rotate, carry[1:])

    _, table, vectors = lax.while_loop(unfinished, sweep, (0, table, eye + 0 * table))
    return (table * eye).sum(1).T, vectors[:, :size].T


def split_spectrum(matrices: Array) -> tuple[Array, Array]:
    """The positive and the negative semidefinite part of each of a stack of symmetric matrices."""
    matrices = (matrices + matrices.mT) / 2
    small = matrices.shape[-1] <= _MOST_JACOBI
    values, vectors = _jacobi(matrices) if small else jnp.linalg.eigh(matrices)
    weighted = vectors * jnp.minimum(values, 0.0)[:, None]
    concave = (weighted[:, :, None] * vectors[:, None]).sum(-1)
    return matrices - concave, concave
