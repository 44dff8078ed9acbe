"""The length of the shortest way that a disc can take to each exit, tabulated on a grid.

The centre's ways are found exactly, among walls that are widened by the radius. Each window of
`_windows.py` is then drawn onto the grid, and the least distance stands.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely

from .._core.live import heartbeat
from ._windows import Mesh, windows_from

_MOST_NUMBERS = 2**26  # in the table
_CELLS = 3  # in a radius
_SLIT = 1e-5  # radii: half the width of the hole that an exit is cut out as
_OVERLAP = 0.75  # cells, by which a window is drawn wider, so that a narrow passage has some
_BEYOND = 10.0  # times the longest way
_ROWS = 200_000  # of windows, that are drawn at once


class Table(NamedTuple):
    """Distances at the points origin + cell·(i, j), (exits, i, j)."""

    origin: np.ndarray
    cell: float
    distances: np.ndarray
    farthest: float  # the longest of those that there are

    @property
    def unreachable(self) -> float:
        """The entry where no way leads to the exit."""
        return _BEYOND * self.farthest

    def shut_in(self, points: np.ndarray) -> np.ndarray:
        """Whether no way leads from each to any exit."""
        places = np.round((points - self.origin) / self.cell).astype(int)
        i, j = places.clip(0, np.subtract(self.distances.shape[1:], 1)).T
        return self.distances[:, i, j].min(0) > self.unreachable / 2


def _counted(firsts: np.ndarray, lasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The whole numbers in each of some ranges, and which range each is in."""
    firsts = np.ceil(firsts).astype(int)
    counts = np.maximum(np.floor(lasts).astype(int) - firsts + 1, 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(owners)) + np.repeat(firsts - np.cumsum(counts) + counts, counts), owners


def _covered(corners: np.ndarray, wedges: tuple | None = None) -> Iterator[tuple[Any, Any, Any]]:
    """The grid points (i, j) in each triangle, or its wedge (root, left, right), and in which."""
    points, sides = corners, np.roll(corners, -1, 1) - corners
    if wedges is not None:
        points = np.column_stack([points, wedges[0], wedges[0]])
        sides = np.column_stack([sides, -wedges[1], wedges[2]])
    sides = sides / np.abs(sides)
    low, high = (
        np.array([extreme(corners.real, 1), extreme(corners.imag, 1)]) + margin
        for extreme, margin in ((np.min, -_OVERLAP), (np.max, _OVERLAP))
    )
    # Along a row, the grid points lie to the left of each side if slope·j ≥ offset + tilt·i.
    slopes, tilts = np.where(np.abs(sides.real) < 1e-12, 1e-12, sides.real), sides.imag
    offsets = slopes * points.imag - tilts * points.real - _OVERLAP
    parts = np.cumsum(high[0] - low[0] + 1) // _ROWS
    for own in np.split(np.arange(len(corners)), np.flatnonzero(np.diff(parts)) + 1):
        i, rows = _counted(low[0, own], high[0, own])
        rows = own[rows]
        bounds = (offsets[rows] + tilts[rows] * i[:, None]) / slopes[rows]
        above = slopes[rows] > 0
        first = np.where(above, bounds, -np.inf).max(1).clip(low[1, rows], high[1, rows] + 1)
        last = np.where(above, np.inf, bounds).min(1).clip(low[1, rows] - 1, high[1, rows])
        j, within = _counted(first, last)
        yield i[within], j, rows[within]


def _drawn(mesh: Mesh, windows: np.ndarray, shape: tuple[int, int]) -> tuple[Any, Any]:
    """The distances on the grid, infinite with no way and NaN in the walls, and the roots."""
    triangles, root, own, left, right = windows.T
    distances, roots = np.full(shape, np.nan), np.zeros(shape, complex)
    for i, j, _ in _covered(mesh.corners):
        distances[i, j] = np.inf
    for i, j, k in _covered(mesh.corners[triangles.real.astype(int)], (root, left, right)):
        places, lengths = i * shape[1] + j, own.real[k] + np.abs(i + 1j * j - root[k])
        np.minimum.at(distances.ravel(), places, lengths)
        least = distances.ravel()[places] == lengths
        roots.ravel()[places[least]] = root[k[least]]
    return distances, roots


def _extended(distances: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """The table is smoothed, so it goes on linearly into the walls, where no centre can be."""
    from scipy.ndimage import distance_transform_edt

    walled = np.isnan(distances)
    i, j = distance_transform_edt(walled, return_distances=False, return_indices=True)[:, walled]
    near, here = i + 1j * j, np.argwhere(walled) @ [1, 1j]
    away = np.exp(1j * np.angle(near - roots[i, j]))
    distances[walled] = distances[i, j] + ((here - near) * away.conj()).real
    return distances


def _to_exit(room: Any, gate: Any, shape: tuple[int, int]) -> np.ndarray:
    """In cells, as the geometry is."""
    slit = gate.buffer(_SLIT * _CELLS, cap_style="square", join_style="mitre")
    mesh = Mesh(room.difference(slit))
    (edges,) = np.nonzero(mesh.twins < 0)
    middles = (mesh.points[mesh.tails[edges]] + mesh.points[mesh.heads[edges]]) / 2
    near = shapely.dwithin(gate, shapely.points(middles.real, middles.imag), 2 * _SLIT * _CELLS)
    return _extended(*_drawn(mesh, windows_from(mesh, edges[near]), shape))


def check_size(bounds: Any, exits: int, radius: float) -> None:
    """Raise if the table for a rectangle with these corners would be too large."""
    size = np.ptp(np.reshape(bounds, (2, 2)), axis=0)
    if exits * np.prod(size / radius) > (most := _MOST_NUMBERS // _CELLS**2):
        raise ValueError(
            f"the Floor is {np.round(size, 2).tolist()} across, which is too large for the radius "
            f"{radius:g}: its area times its exits may be {most:,} square radii. Check the units."
        )


@functools.lru_cache(4)
def tabulate(room: Any, gates: tuple[Any, ...], radius: float) -> Table:
    """The table for the `room` in which centres can be, and the lines by which they leave it."""
    (low, high), cell = np.reshape(room.bounds, (2, 2)), radius / _CELLS
    origin, tables = low - 3 * radius, []  # type: ignore[var-annotated]
    shape = tuple(np.ceil((high + 3 * radius - origin) / cell).astype(int))
    room, *lines = shapely.transform([room, *gates], lambda points: (points - origin) / cell)
    with heartbeat(lambda: f"finding the ways to exit {len(tables) + 1} of {len(gates)}"):
        for gate in lines:
            tables.append(cell * _to_exit(room, gate, shape))
    distances = np.array(tables)
    farthest = distances.max(where=np.isfinite(distances), initial=0.0)
    return Table(origin, cell, np.minimum(distances, _BEYOND * farthest, out=distances), farthest)
