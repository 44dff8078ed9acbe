"""The length of the shortest way that a disc can take round some walls, tabulated on a grid.

Such a way runs straight between circles round the walls' ends. Each circle is replaced by a polygon
round it, Dijkstra's method gives the distance from each vertex, and each grid point takes the best
vertex that it can see along a tangent.
"""

import functools
from typing import NamedTuple

import numpy as np

from ._crowd import from_segment

_SIDES = 32
_MOST_CELLS = 1_500_000
_CHUNK = 20_000  # grid points that are worked on together
_GRAZING = 1 - 1e-7  # of the radius: the clearance that counts as enough


class Table(NamedTuple):
    """Distances at the points origin + cell·(i, j), (exits, i, j)."""

    origin: np.ndarray
    cell: float
    distances: np.ndarray
    unreachable: float  # the entry where no way leads to the exit


def _from_walls(points: np.ndarray, walls: np.ndarray) -> np.ndarray:
    """To each point from the nearest point of any wall, as a complex number."""
    nearest = np.full(points.shape[:-1], np.inf, complex)
    for wall in walls:
        du, dv, _ = from_segment(points[..., 0], points[..., 1], *wall.ravel())
        offsets = du + 1j * dv
        nearest = np.where(np.abs(offsets) < np.abs(nearest), offsets, nearest)
    return nearest


def clearance(points: np.ndarray, walls: np.ndarray) -> np.ndarray:
    """The distance from each point to the nearest wall."""
    return np.abs(_from_walls(points, walls))


def _stand_ins(points: np.ndarray, walls: np.ndarray, room: float) -> np.ndarray:
    """Each point, or if a wall is within `room` of it, the point pushed out that far."""
    offsets = _from_walls(_pairs(points), walls)
    return points + np.maximum(room - np.abs(offsets), 0.0) * np.exp(1j * np.angle(offsets))


def passable(exits: np.ndarray, walls: np.ndarray, radius: float) -> np.ndarray:
    """The longest piece of each exit that the centre of a disc can reach."""
    pieces = []
    for index, (first, last) in enumerate(exits):
        points = np.linspace(first, last, 2001)
        clear = clearance(points, walls) >= radius
        runs = np.flatnonzero(np.diff(clear, prepend=False, append=False)).reshape(-1, 2)
        if not runs.size:
            raise ValueError(
                f"Floor exits[{index}] is nowhere {radius:g} clear of the walls, so no disc of "
                "that radius can reach it. Leave a wider gap there, or give a smaller radius."
            )
        pieces.append(points[runs[np.argmax(np.diff(runs))] - [0, 1]])
    return np.array(pieces)


class _Plan:
    """The walls, and the vertices round their ends. Points are complex numbers here."""

    def __init__(self, walls: np.ndarray, radius: float) -> None:
        self.walls, self.radius = walls @ [1, 1j], radius
        self.corners, self.outer = np.unique(self.walls), radius / np.cos(np.pi / _SIDES)
        turns = np.exp(2j * np.pi * np.arange(_SIDES) / _SIDES)
        self.vertices = (self.corners[:, None] + self.outer * turns).ravel()
        (self.clear,) = np.nonzero(clearance(_pairs(self.vertices), walls) >= _GRAZING * radius)
        ends = np.meshgrid(self.vertices[self.clear], self.vertices[self.clear])
        seen = self.sees(ends[0].ravel(), ends[1].ravel()).reshape(ends[0].shape)
        self.edges = np.where(seen, np.abs(ends[0] - ends[1]) + 1e-300, 0.0)

    def sees(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Whether a disc that fits at both ends can go straight between them."""
        seen, left, ways = np.zeros(starts.size, bool), np.arange(starts.size), ends - starts
        for first, last in self.walls:
            back, along = ways.conj(), (last - first).conjugate()
            apart = ((first - starts) * back).imag * ((last - starts) * back).imag < 0
            side = ((starts - first) * along).imag
            free = ~(apart & (side * (side + (ways * along).imag) < 0))
            left, starts, ways = left[free], starts[free], ways[free]
        ways = np.where(ways == 0, 1e-100, ways)
        for corner in self.corners:
            offsets = corner - starts
            free = (
                np.abs(offsets - (offsets / ways).real.clip(0, 1) * ways) >= _GRAZING * self.radius
            )
            left, starts, ways = left[free], starts[free], ways[free]
        seen[left] = True
        return seen

    def from_vertices(self, exit_: np.ndarray) -> np.ndarray:
        """The distance of each vertex from an exit."""
        from scipy.sparse import csgraph, csr_array

        points = self.vertices[self.clear]
        nearest = _nearest(points, exit_)
        graph = np.pad(self.edges, (0, 1))
        graph[-1, :-1] = np.where(
            self.sees(points, nearest), np.abs(points - nearest) + 1e-300, 0.0
        )
        distances = np.full(self.vertices.size, np.inf)
        distances[self.clear] = csgraph.dijkstra(csr_array(graph), indices=points.size)[:-1]
        return distances

    def tangents(self, points: np.ndarray) -> np.ndarray:
        """For each point, the two vertices of each polygon at which a way round it would start."""
        offsets, per_radian = points[:, None] - self.corners, _SIDES / (2 * np.pi)
        facing = np.angle(offsets) * per_radian
        turn = np.arccos(np.minimum(self.outer / np.abs(offsets), 1.0)) * per_radian
        sides = (
            np.maximum(np.round(facing + turn), np.ceil(facing)),
            np.minimum(np.round(facing - turn), np.floor(facing)),
        )
        return np.hstack(
            [side.astype(int) % _SIDES + _SIDES * np.arange(self.corners.size) for side in sides]
        )

    def ways(
        self, points: np.ndarray, exit_: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each point's distance, and where its way leads first. `known` is `from_vertices`."""
        vertices = self.tangents(points)
        aims = np.column_stack([_nearest(points, exit_), self.vertices[vertices]])
        lengths = np.abs(aims - points[:, None]) + np.pad(known[vertices], ((0, 0), (1, 0)))
        distances, first, left = np.full(points.size, np.inf), points.copy(), np.arange(points.size)
        for ranked in np.argsort(lengths, axis=1).T:  # the shortest that is in sight
            left = left[np.isfinite(lengths[left, ranked[left]])]
            seen = self.sees(points[left], aims[left, ranked[left]])
            done, left = left[seen], left[~seen]
            distances[done], first[done] = lengths[done, ranked[done]], aims[done, ranked[done]]
        return distances, first


def _pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1)


def _nearest(points: np.ndarray, segment: np.ndarray) -> np.ndarray:
    du, dv, _ = from_segment(points.real, points.imag, *segment.ravel())
    return points - (du + 1j * dv)


def _extended(
    points: np.ndarray,
    free: np.ndarray,
    taken: np.ndarray,
    distances: np.ndarray,
    first: np.ndarray,
) -> np.ndarray:
    """Distances on the whole grid, linear from those at the points `taken` for the `free` ones."""
    from scipy.ndimage import distance_transform_edt

    nearest = tuple(distance_transform_edt(~free, return_distances=False, return_indices=True))
    source = (np.cumsum(free).reshape(free.shape) - 1)[nearest]
    headings = np.exp(1j * np.angle(first - taken))
    return distances[source] - ((points - taken[source]) * headings[source].conj()).real


@functools.lru_cache(8)
def _tabulate(wall_bytes: bytes, exit_bytes: bytes, radius: float, box: tuple[float, ...]) -> Table:
    walls, exits = (np.frombuffer(data).reshape(-1, 2, 2) for data in (wall_bytes, exit_bytes))
    (low, high), cell = np.reshape(box, (2, 2)), radius / 3
    if np.prod((high - low) / cell) > _MOST_CELLS:
        raise ValueError(
            f"the Floor is {np.round(high - low, 2).tolist()} across, which is too large for the "
            f"radius {radius:g}: it may cover {_MOST_CELLS // 9:,} square radii. Check the units."
        )
    across, up = (
        np.arange(a - 2 * cell, b + 3 * cell, cell) for a, b in zip(low, high, strict=True)
    )
    plan, points = _Plan(walls, radius), across[:, None] + 1j * up
    # The table is smoothed, so it must go on into the strip along the walls where no centre can be.
    moved, tables = _stand_ins(points, walls, plan.outer), []
    free = clearance(_pairs(moved), walls) >= radius
    for exit_ in exits:
        chunks, known = (
            np.array_split(moved[free], 1 + free.sum() // _CHUNK),
            plan.from_vertices(exit_),
        )
        found = zip(*(plan.ways(chunk, exit_, known) for chunk in chunks), strict=True)
        tables.append(_extended(points, free, moved[free], *map(np.concatenate, found)))
    distances = np.array(tables)
    unreachable = 10 * distances[np.isfinite(distances)].max()
    return Table(low - 2 * cell, cell, np.minimum(distances, unreachable), unreachable)


def tabulate(walls: np.ndarray, exits: np.ndarray, radius: float, bounds: np.ndarray) -> Table:
    """The table for the rectangle with the corners `bounds`."""
    return _tabulate(walls.tobytes(), exits.tobytes(), radius, tuple(bounds.ravel()))
