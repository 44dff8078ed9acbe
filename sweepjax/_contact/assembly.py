"""The host's side of `sparse.py`: its matrix as a graph for `ldl.py`, and the solution.

G borders the matrix, so that a row which involves everyone does not fill it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from . import ldl
from .sparse import Contacts, Others

_NEGLIGIBLE = 1e-13  # a stiffness, against the 1 of the identity


class _Graph(NamedTuple):
    """A matrix as `ldl` takes it. The nodes are the state's points, then the rows of G."""

    own: np.ndarray
    ends: np.ndarray
    shared: np.ndarray


def _of_contacts(points: int, contacts: list[Contacts], curved: bool) -> _Graph:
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


@functools.lru_cache(16)
def _identity(points: int, border: int) -> np.ndarray:
    """The blocks of I, with −1 for each row of G."""
    return np.repeat([[1.0, 0, 0, 1], [-1, 0, 0, 1]], [points, border], axis=0)


def order(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """See `sparse.elimination_order`. No pair may repeat."""
    pairs = np.column_stack([first, second])[first < second]
    return ldl.minimum_degree(count, pairs.astype(np.uint32))


def _reordered(graph: _Graph) -> np.ndarray:
    """The places for a graph that has more than listed pairs, and may have a pair twice."""
    count, (low, high) = len(graph.own), np.sort(graph.ends).T.astype(int)
    return order(count, *np.divmod(np.unique(low * count + high), count))


def solve(
    exact: bool, places: Any, contacts: list[Contacts], others: Others, scale: Any, force: Any
) -> np.ndarray:
    """See `sparse.solve_sparse`."""
    points = places.size
    acting = np.flatnonzero(others.stiffness > _NEGLIGIBLE) if others.stiffness.size else ()
    for curved in (True, False):
        graph = _of_contacts(points, contacts, curved)
        if len(acting):
            if others.hessian.size and curved:
                graph = _with_hessian(graph, others.hessian)
            rows = others.normals[acting] * np.sqrt(others.stiffness[acting, None])
            graph = _with_border(graph, rows)
            places = _reordered(graph)
        elif not (graph.ends.size or graph.own.any()):
            return force
        own, ends, shared = graph if scale is None else _scaled(graph, scale)
        dx, negative = ldl.solve(places, own + _identity(points, len(acting)), ends, shared, force)
        # By Sylvester's law of inertia, the border brings one negative pivot for each row.
        if exact or negative == len(acting):
            return dx
    return np.full_like(force, np.nan)
