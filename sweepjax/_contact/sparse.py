"""The linear system of a crowd's stage, by a sparse factorization on the host (`ldl.py`).

It is (I + S·(Σ (k·nnᵀ − β·ttᵀ) + GᵀG + H)·S) dx = force, with a term for each contact's normal n
and tangent t. G and H are the scaled normals and the Hessian of any other rows, and S is diagonal.
G borders the matrix, so that a row which involves everyone does not fill it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.host import on_host

_NEGLIGIBLE = 1e-13  # a stiffness, against the 1 of the identity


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


class _Graph(NamedTuple):
    """A matrix as `ldl` takes it. The nodes are the state's points, then the rows of G."""

    own: np.ndarray
    ends: np.ndarray
    shared: np.ndarray


def elimination_order(count: int, first: Array, second: Array) -> Array:
    """Each disc's place in an order that serves for any contacts among the listed pairs."""

    def order(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        from . import ldl

        return ldl.minimum_degree(
            count, np.column_stack([first, second])[first < second].astype(np.uint32)
        )

    return lax.platform_dependent(
        cpu=lambda: on_host(order, jax.ShapeDtypeStruct((count,), np.uint32), first, second),
        default=lambda: jnp.arange(count, dtype=np.uint32),
    )


def solve_sparse(
    places: Array, contacts: list[Contacts], others: Others, scale: Any, force: Array, exact: bool
) -> Array:
    """dx. Only the first `contacts` are pairs.

    Unless dx must be `exact`, curvature that makes the matrix indefinite is left out.
    """
    n, odd = force.size, force.size % 2
    places = jnp.append(places, jnp.arange(places.size, (n + odd) // 2, dtype=places.dtype))
    scale = None if scale is None else jnp.pad(scale, (0, odd)).reshape(-1, 2)
    inputs = places, contacts, others, scale, jnp.pad(force, (0, odd))
    shape = jax.ShapeDtypeStruct((n + odd,), float)
    return on_host(functools.partial(_solve, exact), shape, *inputs)[:n]


def _of_contacts(points: int, contacts: list[Contacts], curved: bool) -> _Graph:
    from . import ldl

    slots, own = contacts[0].first.size, np.zeros((points, 4))
    ends, shared, pairs = np.empty((slots, 2), np.uint32), np.empty((slots, 4)), 0
    for table in contacts:
        pairs += ldl.add_contacts(own, ends, shared, *table, curved, _NEGLIGIBLE)
    return _Graph(own, ends[:pairs], shared[:pairs])


def _with_hessian(graph: _Graph, hessian: np.ndarray) -> _Graph:
    points = len(graph.own)
    blocks = np.pad(hessian, (0, len(hessian) % 2)).reshape(points, 2, points, 2)
    i, j = np.divmod(np.flatnonzero(hessian != 0), len(hessian))
    i, j = np.divmod(np.unique((i // 2 * points + j // 2)[i // 2 < j // 2]), points)
    own = graph.own + blocks[np.arange(points), :, np.arange(points)].reshape(-1, 4)
    return _joined(graph, own, i, j, blocks[i, :, j])


def _with_border(graph: _Graph, rows: np.ndarray) -> _Graph:
    """Each row is the first coordinate of a node, whose second is idle."""
    rows = np.pad(rows, ((0, 0), (0, rows.shape[1] % 2))).reshape(len(rows), -1, 2)
    row, point = ((rows[..., 0] != 0) | (rows[..., 1] != 0)).nonzero()
    own = np.vstack([graph.own, np.zeros((len(rows), 4))])
    blocks = np.pad(rows[row, point], ((0, 0), (0, 2)))
    return _joined(graph, own, len(graph.own) + row, point, blocks)


def _joined(graph: _Graph, own: np.ndarray, first: Any, second: Any, blocks: Any) -> _Graph:
    ends = np.vstack(
        [graph.ends, np.column_stack([first, second])], dtype=np.uint32, casting="unsafe"
    )
    return _Graph(own, ends, np.vstack([graph.shared, blocks.reshape(-1, 4)]))


def _scaled(graph: _Graph, scale: np.ndarray) -> _Graph:
    scale = np.vstack([scale, np.ones((len(graph.own) - len(scale), 2))])

    def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left[:, :, None] * right[:, None]).reshape(-1, 4)

    own, ends, shared = graph
    return _Graph(own * outer(scale, scale), ends, shared * outer(*scale[ends.T]))


def _reordered(graph: _Graph) -> np.ndarray:
    """The places for a graph that has more than listed pairs, and may have a pair twice."""
    from . import ldl

    count, (low, high) = len(graph.own), np.sort(graph.ends).T.astype(int)
    pairs = np.column_stack(np.divmod(np.unique(low * count + high), count))
    return ldl.minimum_degree(count, pairs.astype(np.uint32))


def _solve(
    exact: bool, places: Any, contacts: list[Contacts], others: Others, scale: Any, force: Any
) -> np.ndarray:
    from . import ldl

    points, (acting,) = places.size, (others.stiffness > _NEGLIGIBLE).nonzero()
    for curved in (True, False):
        graph = _of_contacts(points, contacts, curved)
        if acting.size:
            graph = (
                _with_hessian(graph, others.hessian) if others.hessian.size and curved else graph
            )
            rows = others.normals[acting] * np.sqrt(others.stiffness[acting, None])
            graph = _with_border(graph, rows)
            places = _reordered(graph)
        elif not (graph.ends.size or graph.own.any()):
            return force
        graph = graph if scale is None else _scaled(graph, scale)
        graph.own[:points, 0] += 1.0
        graph.own[points:, 0] -= 1.0
        graph.own[:, 3] += 1.0
        factors = ldl.factor(places, *graph)
        # By Sylvester's law of inertia, the border brings one negative pivot for each row.
        if exact or np.count_nonzero(factors[-1][:, :2] <= 0) == acting.size:
            rhs = np.concatenate([force, np.zeros(2 * acting.size)])
            return ldl.solve(places, *factors, rhs)[: force.size]
    return np.full_like(force, np.nan)
