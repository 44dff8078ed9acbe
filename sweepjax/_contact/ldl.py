"""Sparse LDLᵀ for a symmetric matrix of 2 by 2 blocks. Importing it has Numba compile or load it.

The matrix is a graph: `own` has a block for each node, and `shared` one for each pair of nodes in
`ends`, with the first one's rows. Blocks are stored as (xx, xy, yx, yy). The factor is found row by
row along the elimination tree (Liu, 1990; Davis, 2005), with no pivoting. No index is checked.

Contacts change at each call. Libraries then take far longer to analyse the matrix than these loops
take to factor it, and a band has over twice the entries.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types

from .._compile.disk import is_on

Index = np.uint32  # Numba would test each signed index for being negative


def _read(kind: Any, axes: int = 1) -> Any:
    return types.Array(kind, axes, "C", readonly=True)


_REALS, _DISCS = _read(types.f8), _read(types.i4)
_INDICES, _ENDS = _read(types.u4), _read(types.u4, 2)
_GRAPH = types.f8[:, ::1], types.u4[:, ::1], types.f8[:, ::1]


def _compiled(*arguments: Any) -> Callable[[Callable], Any]:
    """Compile a function now for arguments of these types or, with none, along with its caller."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

    def decorate(function: Callable) -> Any:
        if not arguments:
            return numba.njit(inline="always", **options)(function)
        try:
            return numba.njit(arguments, cache=is_on(), **options)(function)
        except (RuntimeError, OSError):  # no folder can be written to
            return numba.njit(arguments, **options)(function)

    return decorate


@_compiled(*_GRAPH, _DISCS, _DISCS, *[_REALS] * 4, types.b1, types.f8)
def add_contacts(
    own: Any,
    ends: Any,
    shared: Any,
    first: Any,
    second: Any,
    cos: Any,
    sin: Any,
    bending: Any,
    stiffness: Any,
    curved: bool,
    least: float,
) -> int:
    """Add k·nnᵀ − β·ttᵀ for each contact stiffer than `least`. Returns how many join two nodes."""
    pairs = 0
    for row in range(first.size):
        if stiffness[row] > least:
            c, s, k, beta = cos[row], sin[row], stiffness[row], curved * bending[row]
            xy = (k + beta) * c * s
            block = k * c * c - beta * s * s, xy, xy, k * s * s - beta * c * c
            for entry in range(4):
                own[first[row], entry] += block[entry]
            if second.size:
                ends[pairs, 0], ends[pairs, 1] = first[row], second[row]
                for entry in range(4):
                    own[second[row], entry] += block[entry]
                    shared[pairs, entry] = -block[entry]
                pairs += 1
    return pairs


@_compiled()
def _wider(near: Any, least: int) -> Any:
    wider = np.empty((len(near), 2 * least), Index)
    for node in range(len(near)):
        for slot in range(near.shape[1]):
            wider[node, slot] = near[node, slot]
    return wider


@_compiled()
def _eliminate(near: Any, degrees: Any, marks: Any, node: int) -> None:
    """Take a node out of the graph, and join its neighbours to each other."""
    size, marks[node] = degrees[node], node + 1
    for slot in range(size):
        marks[near[node, slot]] = node + 1
    for slot in range(size):
        other, kept = near[node, slot], 0
        for old in range(degrees[other]):
            near[other, kept] = near[other, old]
            kept += marks[near[other, old]] != node + 1
        for new in range(size):
            near[other, kept] = near[node, new]
            kept += new != slot
        degrees[other] = kept


@_compiled(types.i8, _ENDS)
def minimum_degree(count: int, ends: Any) -> Any:
    """Each node's place in an order that makes little fill (Tinney and Walker). No pair repeats."""
    degrees, marks, places = np.zeros(count, Index), np.zeros(count, Index), np.empty(count, Index)
    near, placed = np.empty((count, 32), Index), 0
    for end in range(ends.size):
        node = ends[end // 2, end % 2]
        if degrees[node] == near.shape[1]:
            near = _wider(near, near.shape[1])
        near[node, degrees[node]] = ends[end // 2, 1 - end % 2]
        degrees[node] += 1
    while placed < count:
        least = degrees.min()
        for node in range(count):
            if degrees[node] <= least:
                needed: Any = 0
                for slot in range(degrees[node]):
                    needed = max(needed, np.int64(degrees[near[node, slot]] + least))
                if needed > near.shape[1]:
                    near = _wider(near, needed)
                _eliminate(near, degrees, marks, node)
                places[node], degrees[node], placed = placed, count, placed + 1
    return places


@_compiled()
def _by_row(places: Any, ends: Any) -> tuple[Any, Any, Any]:
    """The pairs as linked lists by their later node: heads, links, and each one's earlier node."""
    heads = np.full(places.size, len(ends), Index)
    links, earlier = np.empty(len(ends), Index), np.empty(len(ends), Index)
    for pair in range(len(ends)):
        one, other = places[ends[pair, 0]], places[ends[pair, 1]]
        earlier[pair], later = min(one, other), max(one, other)
        links[pair], heads[later] = heads[later], pair
    return heads, links, earlier


@_compiled()
def _tree(heads: Any, links: Any, earlier: Any) -> tuple[Any, Any]:
    """Each node's parent in the elimination tree, and where its column of L starts."""
    parents, seen = np.full(heads.size, heads.size, Index), np.empty(heads.size, Index)
    starts = np.zeros(heads.size + 1, Index)
    for row in range(heads.size):
        seen[row], pair = row, heads[row]
        while pair < links.size:
            node, pair = earlier[pair], links[pair]
            while seen[node] != row:
                parent = min(parents[node], Index(row))
                starts[node + 1] += 1
                seen[node], parents[node], node = row, parent, parent
    for row in range(heads.size):
        starts[row + 1] += starts[row]
    return parents, starts


@_compiled()
def _climb(parents: Any, seen: Any, stack: Any, top: int, node: Any, row: int) -> int:
    """Put the node and its unseen ancestors in front of stack[top:], and return the new top."""
    climbed = 0
    while seen[node] != row:
        seen[node], stack[climbed], node, climbed = row, node, parents[node], climbed + 1
    for step in range(climbed):
        stack[top - 1 - step] = stack[climbed - 1 - step]
    return top - climbed


@_compiled()
def _clear(
    work: Any, column: Any, start: Any, end: Any, rows: Any, blocks: Any, pivots: Any
) -> Any:
    """Eliminate one column from a row's `work`, which makes L's block at `end`.

    Returns what that takes from the xx, yy and xy of the row's own block.
    """
    a, b, lean = work[column, 0], work[column, 1], pivots[column, 2]
    c, d = work[column, 2] - lean * a, work[column, 3] - lean * b
    work[column, 0] = work[column, 1] = work[column, 2] = work[column, 3] = 0.0
    for entry in range(start, end):
        below = rows[entry]
        p, q, r, s = blocks[entry, 0], blocks[entry, 1], blocks[entry, 2], blocks[entry, 3]
        work[below, 0] = work[below, 0] - p * a - q * c
        work[below, 1] = work[below, 1] - p * b - q * d
        work[below, 2] = work[below, 2] - r * a - s * c
        work[below, 3] = work[below, 3] - r * b - s * d
    one, other = 1 / pivots[column, 0], 1 / pivots[column, 1]
    p, q, r, s = a * one, c * other, b * one, d * other
    blocks[end, 0], blocks[end, 1], blocks[end, 2], blocks[end, 3] = p, q, r, s
    return p * a + q * c, r * b + s * d, p * b + q * d


@_compiled(_INDICES, *_GRAPH)
def factor(places: Any, own: Any, ends: Any, shared: Any) -> tuple[Any, Any, Any, Any]:
    """L by columns (starts, rows, blocks), and for each node its two pivots and L's entry yx."""
    count, (heads, links, earlier) = places.size, _by_row(places, ends)
    parents, starts = _tree(heads, links, earlier)
    rows, blocks = np.empty(starts[-1], Index), np.empty((starts[-1], 4))
    filled, pivots, work = starts.copy(), np.empty((count, 3)), np.zeros((count, 4))
    seen, stack = np.empty(count, Index), np.empty(count, Index)
    for node in range(count):
        at = places[node]
        pivots[at, 0], pivots[at, 1], pivots[at, 2] = own[node, 0], own[node, 3], own[node, 1]
    for row in range(count):
        seen[row], pair, top = row, heads[row], count
        while pair < links.size:
            node, flipped = earlier[pair], int(places[ends[pair, 0]] == row)
            work[node, 0] += shared[pair, 0]
            work[node, 1] += shared[pair, 1 + flipped]
            work[node, 2] += shared[pair, 2 - flipped]
            work[node, 3] += shared[pair, 3]
            top, pair = _climb(parents, seen, stack, top, node, row), links[pair]
        xx, yy, xy = pivots[row, 0], pivots[row, 1], pivots[row, 2]
        for step in range(top, count):
            column = stack[step]
            end = filled[column]
            taken = _clear(work, column, starts[column], end, rows, blocks, pivots)
            rows[end], filled[column] = row, end + 1
            xx, yy, xy = xx - taken[0], yy - taken[1], xy - taken[2]
        pivots[row, 0], pivots[row, 1], pivots[row, 2] = xx, yy - xy * (xy / xx), xy / xx
    return starts, rows, blocks, pivots


@_compiled()
def _substitute(z: Any, starts: Any, rows: Any, blocks: Any, pivots: Any) -> None:
    """Turn z, with a row for each place, from the right side into the solution."""
    for column in range(len(z)):
        u, v = z[column, 0], z[column, 1] - pivots[column, 2] * z[column, 0]
        for entry in range(starts[column], starts[column + 1]):
            z[rows[entry], 0] -= blocks[entry, 0] * u + blocks[entry, 1] * v
            z[rows[entry], 1] -= blocks[entry, 2] * u + blocks[entry, 3] * v
        z[column, 0], z[column, 1] = u / pivots[column, 0], v / pivots[column, 1]
    for column in range(len(z) - 1, -1, -1):
        u, v = z[column, 0], z[column, 1]
        for entry in range(starts[column], starts[column + 1]):
            u -= blocks[entry, 0] * z[rows[entry], 0] + blocks[entry, 2] * z[rows[entry], 1]
            v -= blocks[entry, 1] * z[rows[entry], 0] + blocks[entry, 3] * z[rows[entry], 1]
        z[column, 0], z[column, 1] = u - pivots[column, 2] * v, v


@_compiled(_INDICES, *_GRAPH, _REALS)
def solve(places: Any, own: Any, ends: Any, shared: Any, rhs: Any) -> tuple[Any, int]:
    """The solution, and how many pivots are not positive.

    `rhs` has two entries for each node. Those that it leaves out at the end are 0, and unwanted.
    """
    starts, rows, blocks, pivots = factor(places, own, ends, shared)
    z, found, negative = np.zeros((places.size, 2)), np.empty(rhs.size), 0
    for entry in range(rhs.size):
        z[places[entry // 2], entry % 2] = rhs[entry]
    _substitute(z, starts, rows, blocks, pivots)
    for entry in range(rhs.size):
        found[entry] = z[places[entry // 2], entry % 2]
    for row in range(places.size):
        negative += int(pivots[row, 0] <= 0) + int(pivots[row, 1] <= 0)
    return found, negative
