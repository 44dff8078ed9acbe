"""The linear system of a crowd's stage, by LAPACK's banded Cholesky factorization on the host.

It is (I + S·(Σ k·nnᵀ − β·ttᵀ)·S) dx = force, with a term for each contact's normal n and tangent t,
and a diagonal S. Only the discs that touch something take part. Each neighbour list orders them as
Cuthill and McKee do, so the band is about as wide as the jam.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.host import on_host

_NEGLIGIBLE = 1e-13  # a stiffness, against the 1 of the identity
_SWEEPS = 3  # of the search for a disc at the far end of the jam


class Contacts(NamedTuple):
    """Rows that act on two points of the plane. A second past the state's end is the ground."""

    first: Any
    second: Any
    cos: Any  # this and the next are the normal's entries for the first point
    sin: Any
    bending: Any  # β


class Others(NamedTuple):
    """Any other rows: their dense normals, their stiffness, and their Hessian unless that is 0."""

    normals: Any
    stiffness: Any
    hessian: Any


def _order(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    from scipy.sparse import csgraph, csr_array

    first, second = first[second > 0], second[second > 0]
    ends = np.append(first, second), np.append(second, first)
    graph = csr_array((np.ones(2 * first.size), ends), shape=(count, count))
    orders = [order := csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)]
    labels = csgraph.connected_components(graph)[1]
    largest = labels[order] == np.bincount(labels).argmax()
    for start in order[largest][[0, largest.sum() // 2]]:
        for _ in range(_SWEEPS):
            reached = csgraph.breadth_first_order(graph, start, return_predecessors=False)
            orders.append(np.append(order[~largest], reached[::-1]))
            start = reached[-1]
    places = np.argsort(orders, axis=1)
    return orders[np.argmin(((places[:, first] - places[:, second]) ** 2).sum(1))]


def banded_order(count: int, first: Array, second: Array) -> Array:
    """The discs in an order that keeps those of each listed pair close together."""
    shape = jax.ShapeDtypeStruct((count,), np.int32)
    return lax.platform_dependent(
        cpu=lambda: on_host(functools.partial(_order, count), shape, first, second),
        default=lambda: jnp.arange(count, dtype=np.int32),
    )


def solve_banded(
    order: Array,
    contacts: Contacts,
    stiffness: Array,
    others: Others,
    scale: Any,
    force: Array,
    exact: bool,
) -> Array:
    """dx. Unless it must be `exact`, curvature that makes the matrix indefinite is left out."""
    n, odd, (first, second, cos, sin, bending) = force.size, force.size % 2, contacts
    order = jnp.append(order, jnp.arange(order.size, (n + odd) // 2 + 1, dtype=order.dtype))
    along, across = (jnp.stack([a**2, a * b, b**2], axis=1) for a, b in ((cos, sin), (-sin, cos)))
    blocks = stiffness[:, None] * along, bending[:, None] * across
    scale = jnp.zeros(0) if scale is None else jnp.pad(scale, (0, odd), constant_values=1.0)
    force = jnp.pad(force, (0, odd))
    inputs = (
        order,
        jnp.stack([first, second]),
        stiffness > _NEGLIGIBLE,
        blocks,
        others,
        scale,
        force,
    )
    return on_host(
        functools.partial(_solve, exact), jax.ShapeDtypeStruct(force.shape, float), *inputs
    )[:n]


def _entries(others: Others, curved: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows and columns, and the values, of the entries that other rows add to the matrix."""
    if not others.stiffness.size or not (acting := others.stiffness > _NEGLIGIBLE).any():
        return None
    from scipy.sparse import csr_array

    rows = csr_array(others.normals[acting] * np.sqrt(others.stiffness[acting])[:, None])
    matrix = rows.T @ rows
    entries = (
        matrix + csr_array(others.hessian) if others.hessian.size and curved else matrix
    ).tocoo()
    return np.array([entries.row, entries.col]), entries.data


def _band(
    order: np.ndarray, pairs: np.ndarray, blocks: np.ndarray, entries: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The points that take part, and the lower band of the sum, with a row for each column.

    `blocks` has the entries (xx, xy, yy) of each contact. The ground gets the place after the last.
    """
    involved = np.zeros(order.size, bool)
    involved[pairs] = involved[-1] = True
    if entries:
        involved[entries[0] // 2] = True
    points, places = order[involved[order]], np.empty(order.size, int)
    places[points] = np.arange(0, 2 * points.size, 2)
    ends, size = places[pairs], 2 * points.size - 2
    low, high = np.minimum(*ends), np.maximum(*ends)
    grounded = high == size
    width = np.where(grounded, 0, high - low).max(initial=0) + 2
    if entries:
        i, j = places[entries[0] // 2] + entries[0] % 2
        width = max(width, (i - j).max() + 1)
    one, other = width * low, width * high
    both = np.where(grounded, other, one + high - low)
    offsets = np.array([0, 1, width, 0, 1, width, 0, 1, width - 1, width])[:, None]
    slots = np.repeat([one, other, both], [3, 3, 4], axis=0) + offsets
    values = blocks.T[[0, 1, 2, 0, 1, 2, 0, 1, 1, 2]]
    values[6:] *= -1
    band = np.bincount(slots.ravel(), values.ravel(), (size + 2) * width).astype(float, copy=False)
    if entries:
        band[(width * j + i - j)[i >= j]] += entries[1][i >= j]
    return points[:-1], band[: size * width].reshape(size, width)


def _solve(
    exact: bool,
    order: Any,
    pairs: Any,
    acting: Any,
    blocks: Any,
    others: Others,
    scale: Any,
    force: Any,
) -> np.ndarray:
    from scipy.linalg import lapack

    (acting,), dx = acting.nonzero(), force.reshape(-1, 2).copy()
    pairs, stiff, bent = pairs.take(acting, 1), blocks[0].take(acting, 0), blocks[1].take(acting, 0)
    for curved in (True, False):
        if not ((entries := _entries(others, curved)) or acting.size):
            return force
        points, band = _band(order, pairs, stiff - bent if curved else stiff, entries)
        if scale.size:
            own, width = scale.reshape(-1, 2)[points].ravel(), band.shape[1]
            band *= own[:, None] * np.lib.stride_tricks.sliding_window_view(
                np.pad(own, (0, width - 1)), width
            )
        band[:, 0] += 1.0
        rhs = dx.take(points, 0).ravel()
        _, found, failed = lapack.dpbsv(band.T, rhs, lower=1, overwrite_ab=not exact)
        if failed and exact:
            found, failed = _solve_indefinite(band.T, rhs), 0
        if not failed:
            break
    dx[points] = np.nan if failed else found.reshape(-1, 2)
    return dx.ravel()


def _solve_indefinite(lower: np.ndarray, force: np.ndarray) -> np.ndarray:
    from scipy.linalg import lapack

    reach = len(lower) - 1
    upper = [np.roll(lower[k], k) for k in range(reach, 0, -1)]
    table = np.vstack([np.zeros((reach, force.size)), *upper, lower])
    *_, found, failed = lapack.dgbsv(reach, reach, table, force)
    return np.full_like(force, np.nan) if failed else found
