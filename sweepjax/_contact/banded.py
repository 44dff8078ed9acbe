"""The linear system of a crowd's stage, by LAPACK's banded Cholesky factorization on the host.

It is (I + S·(Σ k·nnᵀ − β·ttᵀ)·S) dx = force, with a term for each contact's normal n and tangent t,
and a diagonal S. Only the discs that touch something take part. They are put in the reverse order of
Cuthill and McKee, so the band is about as wide as the jam.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._core.host import on_host

_NEGLIGIBLE = 1e-13  # a stiffness, against the 1 of the identity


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


def solve_banded(
    contacts: Contacts, stiffness: Array, others: Others, scale: Array, force: Array, exact: bool
) -> Array:
    """dx. Unless it must be `exact`, curvature that makes the matrix indefinite is left out."""
    shape = jax.ShapeDtypeStruct(force.shape, force.dtype)
    return on_host(
        functools.partial(_solve, exact), shape, contacts, stiffness, others, scale, force
    )


def _places(first: np.ndarray, second: np.ndarray, ground: int) -> tuple[np.ndarray, np.ndarray]:
    """The points that take part, in their order, and the place of each point in it."""
    from scipy.sparse import csgraph, csr_array

    between = second < ground
    sources = np.concatenate([first[between], second[between]])
    targets = np.concatenate([second[between], first[between]])
    starts = np.zeros(ground + 1, np.int32)
    np.cumsum(np.bincount(sources, minlength=ground), out=starts[1:])
    targets = targets[np.argsort(sources.astype(np.uint16), kind="stable")]
    graph = csr_array((np.ones(targets.size, bool), targets, starts), shape=(ground, ground))
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    involved = np.zeros(ground + 1, bool)
    involved[first] = involved[second] = True
    order = order[involved[order]]
    places = np.full(ground + 1, order.size)
    places[order] = np.arange(order.size)
    return order, places


def _entries(others: Others, curved: float) -> tuple[np.ndarray, ...]:
    """The rows, columns and values of the entries that other rows add to the matrix."""
    acting = others.stiffness > _NEGLIGIBLE
    if not acting.any():
        return np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)
    from scipy.sparse import csr_array

    rows = csr_array(others.normals[acting] * np.sqrt(others.stiffness[acting])[:, None])
    matrix = rows.T @ rows
    entries = (
        matrix + csr_array(curved * others.hessian) if others.hessian.size else matrix
    ).tocoo()
    return entries.row.astype(np.int32), entries.col.astype(np.int32), entries.data


def _band(
    contacts: Contacts, stiffness: np.ndarray, others: Others, ground: int, curved: float
) -> Any:
    """The coordinates that take part, and the lower band of the sum with a row for each column."""
    (first, second, cos, sin, bending), (i, j, extra) = contacts, _entries(others, curved)
    order, places = _places(np.append(first, i // 2), np.append(second, j // 2), ground)
    one, other, size = places[first], places[second], 2 * order.size
    i, j = (2 * places[k // 2] + k % 2 for k in (i, j))
    low, apart = np.minimum(one, other), np.where(second < ground, np.abs(one - other), 0)
    width = max(2 * apart.max(initial=0) + 2, (i - j).max(initial=0) + 1)
    bending = curved * bending
    xx, yy = stiffness * cos**2 - bending * sin**2, stiffness * sin**2 - bending * cos**2
    xy = (stiffness + bending) * cos * sin
    # The ground has a place after the last, which is cut off.
    one, other = 2 * width * one, 2 * width * other
    both = np.where(second < ground, 2 * (width * low + apart), size * width)
    slots = [one, one + 1, one + width, other, other + 1, other + width]
    slots += [both, both + 1, both + width - 1, both + width, (width * j + i - j)[i >= j]]
    values = [xx, xy, yy, xx, xy, yy, -xx, -xy, -xy, -yy, extra[i >= j]]
    band = np.bincount(np.concatenate(slots), np.concatenate(values), (size + 2) * width)
    return (2 * order[:, None] + np.arange(2)).ravel(), band[: size * width].reshape(size, width)


def _solve(
    exact: bool, contacts: Contacts, stiffness: Any, others: Others, scale: Any, force: Any
) -> np.ndarray:
    from scipy.linalg import lapack

    (acting,), n = np.nonzero(stiffness > _NEGLIGIBLE), force.size
    if not (acting.size or others.stiffness.any()):
        return force
    contacts, stiffness = Contacts(*(column[acting] for column in contacts)), stiffness[acting]
    dx, scale = np.append(force, 0.0), np.append(scale, 1.0)
    for curved in (1.0, 0.0):
        own, band = _band(contacts, stiffness, others, -(-n // 2), curved)
        if (scale != 1).any():
            below = np.append(scale[own], np.ones(band.shape[1] - 1))
            band *= scale[own, None] * np.lib.stride_tricks.sliding_window_view(
                below, band.shape[1]
            )
        band[:, 0] += 1.0
        _, found, failed = lapack.dpbsv(band.T, dx[own], lower=1, overwrite_ab=not exact)
        if failed and exact:
            found, failed = _solve_indefinite(band.T, dx[own]), 0
        if not failed:
            break
    dx[own] = np.nan if failed else found
    return dx[:n]


def _solve_indefinite(lower: np.ndarray, force: np.ndarray) -> np.ndarray:
    from scipy.linalg import lapack

    reach = len(lower) - 1
    upper = [np.roll(lower[k], k) for k in range(reach, 0, -1)]
    table = np.vstack([np.zeros((reach, force.size)), *upper, lower])
    *_, found, failed = lapack.dgbsv(reach, reach, table, force)
    return np.full_like(force, np.nan) if failed else found
