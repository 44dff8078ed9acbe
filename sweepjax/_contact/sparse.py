"""The linear system of a crowd's stage, by a sparse factorization on the host (`assembly.py`).

It is (I + S·(Σ (k·nnᵀ − β·ttᵀ) + GᵀG + H)·S) dx = force, with a term for each contact's normal n
and tangent t. G and H are the scaled normals and the Hessian of any other rows, and S is diagonal.

The host's side is imported on first use, since it loads Numba. Without that, MINRES serves.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.host import has_numba, on_host


class Contacts(NamedTuple):
    """Rows that act on two points of the plane, or on one if `second` is empty."""

    first: Any
    second: Any
    cos: Any  # this and the next are the normal's entries for the first point
    sin: Any
    bending: Any  # β
    stiffness: Any  # k


class Others(NamedTuple):
    """Any other rows: their dense normals, their stiffness, and their Hessian unless that is 0."""

    normals: Any
    stiffness: Any
    hessian: Any


def elimination_order(count: int, first: Array, second: Array) -> Array:
    """Each disc's place in an order that serves for any contacts among the pairs first < second."""
    if not has_numba():
        return jnp.arange(count, dtype=np.uint32)
    from .assembly import order

    shape = jax.ShapeDtypeStruct((count,), np.uint32)
    return lax.platform_dependent(
        cpu=lambda: on_host(functools.partial(order, count), shape, first, second),
        default=lambda: jnp.arange(count, dtype=np.uint32),
    )


def solve_sparse(
    places: Array, contacts: list[Contacts], others: Others, scale: Any, force: Array, exact: bool
) -> Array:
    """dx. Only the first `contacts` are pairs.

    Unless dx must be `exact`, curvature that makes the matrix indefinite is left out.
    """
    from .assembly import solve

    n, odd = force.size, force.size % 2
    places = jnp.append(places, jnp.arange(places.size, (n + odd) // 2, dtype=places.dtype))
    scale = None if scale is None else jnp.pad(scale, (0, odd)).reshape(-1, 2)
    inputs = places, contacts, others, scale, jnp.pad(force, (0, odd))
    shape = jax.ShapeDtypeStruct((n + odd,), float)
    return on_host(functools.partial(solve, exact), shape, *inputs)[:n]
