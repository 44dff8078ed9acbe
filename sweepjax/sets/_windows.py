"""Exact shortest ways in a triangulated polygon, by passing *windows* from triangle to triangle.

A window is a wedge of straight ways from one *root*, whose own distance is known. It is the method
of Chen and Han (1990), in Dijkstra's order and with the filter of Xin and Wang (2009). Its work
follows the corners and what each can see. Points are complex numbers.
"""

import heapq
import itertools
from typing import Any

import numpy as np
import shapely

_FAR = 1e4  # times the plan's size: the root from which the ways off an edge are parallel
_ROUNDING = 1e-9  # of that size


def cross(first: Any, second: Any) -> Any:
    """Positive if the second points to the left of the first."""
    return first.real * second.imag - first.imag * second.real


class Mesh:
    """Triangles that run anticlockwise. Edge 3t + k leaves corner k of triangle t."""

    def __init__(self, area: Any) -> None:
        triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(area))
        corners = (shapely.get_coordinates(triangles) @ [1, 1j]).reshape(-1, 4)[:, :3]
        turns = cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        self.corners = np.where(turns[:, None] < 0, corners[:, ::-1], corners)
        self.points, tails = np.unique(self.corners.ravel(), return_inverse=True)
        self.tails, self.heads = tails, np.roll(tails.reshape(-1, 3), -1, 1).ravel()
        pairs = list(zip(self.tails.tolist(), self.heads.tolist(), strict=True))
        edges = {pair: edge for edge, pair in enumerate(pairs)}
        self.twins = np.array([edges.get(pair[::-1], -1) for pair in pairs])


class _Front:
    """The windows and the corners that are yet to be passed on, nearest first."""

    def __init__(self, mesh: Mesh) -> None:
        self.points, self.tails, self.heads, self.twins = (
            array.tolist() for array in (mesh.points, mesh.tails, mesh.heads, mesh.twins)
        )
        self.size = float(np.abs(mesh.points - mesh.points[0]).max())
        self.known, self.rounding = [np.inf] * len(self.points), _ROUNDING * self.size
        self.fans: list[list[int]] = [[] for _ in self.points]
        self.walls = [0j] * len(self.points)  # from each corner into the wall behind it
        for edge, (tail, head) in enumerate(zip(self.tails, self.heads, strict=True)):
            self.fans[tail].append(edge)
            if self.twins[edge] < 0:
                along = self.points[head] - self.points[tail]
                self.walls[tail] -= 1j * along / abs(along)
                self.walls[head] -= 1j * along / abs(along)
        self.heap: list[tuple] = []
        self.order, self.found = itertools.count(), []  # type: ignore[var-annotated]

    def reach(self, corner: int, distance: float, heading: complex) -> None:
        """A way arrives at a corner."""
        if distance < self.known[corner] - self.rounding:
            self.known[corner] = distance
            heapq.heappush(self.heap, (distance, next(self.order), corner, heading))

    def offer(self, edge: int, root: complex, own: float, left: complex, right: complex) -> None:
        """The ways between two directions, as far as they cross an edge into its triangle."""
        if edge < 0:
            return
        first, last = self.points[self.tails[edge]] - root, self.points[self.heads[edge]] - root
        before, after, along = cross(left, first), cross(right, last), last - first
        if cross(first, along) >= 0 or cross(left, last) >= 0 or cross(right, first) <= 0:
            return
        left = first - before / cross(left, along) * along if before > 0 else first
        right = last - after / cross(right, along) * along if after < 0 else last
        nearest = own + min(abs(left), abs(right))
        heapq.heappush(self.heap, (nearest, next(self.order), edge, root, own, left, right))

    def _pass(self, edge: int, root: complex, own: float, left: complex, right: complex) -> None:
        """Cross a triangle, unless the way by an end of the edge beats the whole window."""
        for end, far in (self.tails[edge], right), (self.heads[edge], left):
            if (
                self.known[end] + abs(root + far - self.points[end])
                < own + abs(far) - self.rounding
            ):
                return
        self.found.append((edge // 3, root, own, left, right))
        following = _next(edge)
        apex = self.points[corner := self.heads[following]] - root
        if max(cross(left, apex) / abs(left), cross(apex, right) / abs(right)) <= self.rounding:
            self.reach(corner, own + abs(apex), apex)
        self.offer(self.twins[following], root, own, left, right)
        self.offer(self.twins[_next(following)], root, own, left, right)

    def _turn(self, corner: int, heading: complex) -> None:
        """Make a corner the root of the ways that bend round it, toward its wall."""
        root, own = self.points[corner], self.known[corner]
        side = cross(heading, self.walls[corner])
        for edge in self.fans[corner]:
            facing = _next(edge)
            right, left = (self.points[ends[facing]] - root for ends in (self.tails, self.heads))
            self.reach(self.tails[facing], own + abs(right), right)
            self.reach(self.heads[facing], own + abs(left), left)
            on_left, on_right = side * cross(heading, left), side * cross(heading, right)
            if on_left < 0 and on_right < 0:
                continue
            if (
                min(on_left, on_right)
                < 0
                < (heading.conjugate() * (left / abs(left) + right / abs(right))).real
            ):
                left, right = (heading, right) if on_left < 0 else (left, heading)
            self.found.append((edge // 3, root, own, left, right))
            self.offer(self.twins[facing], root, own, left, right)

    def run(self) -> None:
        """Until all that can be reached is."""
        while self.heap:
            distance, _, index, *rest = heapq.heappop(self.heap)
            if len(rest) > 1:
                self._pass(index, *rest)
            elif distance == self.known[index]:
                self._turn(index, *rest)


def _next(edge: int) -> int:
    return edge + (1 if edge % 3 < 2 else -2)


def windows_from(mesh: Mesh, sources: np.ndarray) -> np.ndarray:
    """Rows of a triangle, a root, its distance, and the left and right directions of a wedge.

    The ways start from the edges `sources` of the boundary. A point's distance is the least by way
    of the windows that hold it.
    """
    front = _Front(mesh)
    for edge in sources.tolist():
        ends = front.tails[edge], front.heads[edge]
        first, last = (front.points[end] for end in ends)
        far = _FAR * front.size
        root = (first + last) / 2 - 1j * far * (last - first) / abs(last - first)
        front.offer(edge, root, -far, first - root, last - root)
        for end in ends:
            front.reach(end, 0.0, 0j)
    front.run()
    return np.array(front.found, complex).reshape(-1, 5)
