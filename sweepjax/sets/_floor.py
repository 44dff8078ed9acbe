"""A floor plan: its walls, the shortest ways out, and how a crowd has left it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from .._core.arguments import MAX_DISCS, is_traced, positive, real_array, whole
from ._base import SEAMLESS, Intersection, norm, parts_of
from ._crowd import Discs, Walls, from_segments, length, segments_of
from ._floor_walls import FloorWalls

_LEAN = 0.1 * np.array([np.cos(1.0), np.sin(1.0)])  # along no line of symmetry that a plan may have
_LEAST_SLOPE = 0.7  # where two ways are equally short the slope is less, and so is the speed


class Evacuation(NamedTuple):
    """How a crowd left a `Floor`.

    Attributes:
        time: when the last person left; infinite if someone is still inside at the end.
        times: when each person reached an exit, or infinity.
        exits: which exit that was, or −1.
        counts: how many people took each exit.
        flows: people a unit of time through each exit, from its first person to its last.
    """

    time: float
    times: np.ndarray
    exits: np.ndarray
    counts: np.ndarray
    flows: np.ndarray

    def __str__(self) -> str:
        inside = int((self.exits < 0).sum())
        lines = [
            f"{inside} of {self.exits.size} are still inside"
            if inside
            else f"evacuated at t = {self.time:.4g}"
        ]
        pairs = enumerate(zip(self.counts, self.flows, strict=True))
        return "\n".join(
            lines
            + [f"exit {k}: {count} people, a flow of {flow:.3g}" for k, (count, flow) in pairs]
        )


def _smooth_step(share: Array) -> Array:
    share = jnp.clip(share, 0.0, 1.0)
    return share**2 * (3 - 2 * share)


def _spline_weights(s: Array) -> Array:
    """Those of the cubic B-spline at four grid points, for the share s between the middle two."""
    return (
        jnp.stack([(1 - s) ** 3, 4 - 3 * s**2 * (2 - s), 4 - 3 * (1 - s) ** 2 * (1 + s), s**3], -1)
        / 6
    )


class Floor:
    """Walls and exits, with the shortest way round the walls for a disc of some radius.

    Methods take `points` as an array whose last axis is (x, y), or as a state (x1, y1, x2, y2, …).
    They work under jit, vmap and grad.

    Args:
        walls, exits: segments, `(count, 2, 2)`. An exit lies in a gap of the walls, or in the open.
            One whose ends are equal is a point.
        radius: that of the discs.
        reach: someone whose centre is this near an exit has left. By default it is the radius.
        bounds: two opposite corners of the area that people use. By default that is the walls and
            exits with a margin. From outside it, they first walk straight to it.
    """

    def __init__(
        self,
        walls: Any,
        exits: Any,
        radius: float = 0.25,
        *,
        reach: float | None = None,
        bounds: Any = None,
    ) -> None:
        from ._plan import plan_of_walls  # shapely is loaded only for a floor

        _refuse_traced(walls, exits, radius)
        segments = segments_of("Floor walls", walls) if np.size(walls) else np.zeros((0, 2, 2))
        if bounds is not None and np.shape(bounds) != (2, 2):
            raise ValueError(
                f"Floor bounds must be two corners, (2, 2), got shape {np.shape(bounds)}"
            )
        corners = np.zeros((0, 2)) if bounds is None else real_array("Floor bounds", bounds)
        self.exits, self.closed = segments_of("Floor exits", exits), False
        self.radius = positive("Floor radius", radius)
        self._build(plan_of_walls(segments, self.exits, self.radius, corners), reach)

    @classmethod
    def from_area(
        cls, area: Any, exits: Any, radius: float = 0.25, *, reach: float | None = None
    ) -> "Floor":
        """The floor whose walls are the outline of a walkable area.

        Args:
            area: polygons, which may have holes: as shapely geometry, as coordinates, or as WKT or
                GeoJSON, in text or in a file. A ring of coordinates within another is a hole.
            exits: a list of points, segments and polygons, in any of those forms. One that lies on
                a wall opens it; a point does so for two radii to each side.
            radius, reach: as for `Floor`.
        """
        from ._plan import plan_of_area

        _refuse_traced(area, exits, radius)
        floor = cls.__new__(cls)
        floor.radius, floor.closed = positive("Floor radius", radius), True
        floor._build(plan_of_area(area, exits, floor.radius), reach)
        floor.exits = np.array(
            [max(own, key=lambda ends: np.hypot(*(ends[1] - ends[0]))) for own in floor.outlines]
        )
        return floor

    def _build(self, plan: Any, reach: float | None) -> None:
        from ._plan import segments_in
        from ._ways import tabulate

        self.reach = self.radius if reach is None else positive("Floor reach", reach)
        self.walls, self.area = Walls(plan.walls, self.radius), plan.area
        self.outlines = [segments_in(exit_) for exit_ in plan.exits]
        gates = [segments_in(gate) for gate in plan.gates]
        self._gates, self._cuts = np.concatenate(gates), np.cumsum([len(own) for own in gates])
        self.table = tabulate(plan.room, plan.gates, self.radius)
        self.farthest = self.table.farthest

    def __repr__(self) -> str:
        walls, exits = len(self.walls.segments), len(self.exits)
        return f"Floor({walls} walls, {exits} exits, radius {self.radius:g})"

    def constraints(self, people: int, radius: Any = None, *, others: int = 0) -> Intersection:
        """The set for a crowd whose centres the state starts with. Who has left touches no one.

        After the people come the centres of so many `others`, such as robots, which never leave.
        `radius` may give each disc its own; it should be near the floor's.
        """
        radius = self.radius if radius is None else radius
        count = whole("people", people, MAX_DISCS) + whole("others", others, MAX_DISCS, least=0)
        discs = Discs(count, radius, exits=self._gates, reach=self.reach, staying=others)
        return discs & FloorWalls(self, radius, count, people)

    def _tabulated(self, points: Array) -> Array:
        origin, cell, table, _ = self.table
        where = (points - origin) / cell
        inner = jnp.clip(where, 1.0, np.array(table.shape[1:]) - 2.001)
        corners = jnp.floor(checkpoint_name(inner, SEAMLESS)).astype(int)
        patches = jax.vmap(lambda at: lax.dynamic_slice(table, at, (len(table), 4, 4)))(
            jnp.pad(corners - 1, ((0, 0), (1, 0)))
        )
        weights = _spline_weights(inner - corners)
        inside = (patches * weights[:, None, 0, :, None] * weights[:, None, 1, None, :]).sum((2, 3))
        return inside + cell * norm(where - inner)[:, None]

    def _straight(self, points: Array) -> Array:
        return self._by_exit(length(*from_segments(points, self._gates)))

    def _by_exit(self, gaps: Any) -> Any:
        """The least of those to each exit's segments, along the last axis."""
        if len(self._gates) == len(self._cuts):
            return gaps
        xp = np if isinstance(gaps, np.ndarray) else jnp
        return xp.stack([own.min(-1) for own in xp.split(gaps, self._cuts[:-1], -1)], -1)

    def _lengths(self, points: Array) -> Array:
        """(points, exits). Near an exit no wall is in the way, and the table is blunt."""
        straight = self._straight(points)
        return straight + _smooth_step(straight / self.radius - 1) * (
            self._tabulated(points) - straight
        )

    def distances(self, points: Any) -> Array:
        """The length of the shortest way to each exit, along a last axis; infinite for none."""
        flat, shape = _as_points(points)
        lengths = self._lengths(flat).reshape(*shape, -1)
        return jnp.where(lengths < self.table.unreachable / 2, lengths, jnp.inf)

    def distance(self, points: Any) -> Array:
        """The length of the shortest way to the nearest exit."""
        return self.distances(points).min(-1)

    def direction(self, points: Any, tolls: Any = 0.0, softness: float | None = None) -> Array:
        """The unit vector along the shortest way out, in the shape of `points`.

        It fades to 0 at the exit. `tolls` are lengths that are added to each exit's distance when
        people choose, `(exits,)` or `(points, exits)`; a control can set them. Two ways that
        differ by about `softness` or less, by default the radius, are blended.
        """
        flat = _as_points(points)[0]
        lengths, derivative = jax.linearize(self._lengths, flat)
        slopes = jnp.stack(
            [derivative(jnp.broadcast_to(axis, flat.shape)) for axis in np.eye(2)], -1
        )
        # Someone at an exit takes it, whatever its toll.
        straight = self._straight(flat)
        tolls = jnp.asarray(tolls) * _smooth_step(
            straight.min(-1, keepdims=True) / self.reach / 2 - 1
        )
        shares = jax.nn.softmax(-(lengths + tolls) / (softness or self.radius))
        fading = jnp.minimum(2 * straight / self.reach, 1.0)
        slope = (shares[..., None] * slopes).sum(1)
        # On a ridge between two ways, the slope is under 1. A lean tips people off it.
        has_way = jnp.clip(1.5 - lengths.min(1) / self.farthest / 4, 0.0, 1.0)
        unsure = jnp.maximum(1 - (slope**2).sum(1), 0.0) * has_way
        slope += _LEAN * unsure[:, None]
        speed = (shares * fading).sum(1) / jnp.maximum(norm(slope), _LEAST_SLOPE)
        return (-slope * speed[:, None]).reshape(jnp.shape(jnp.asarray(points)))

    def inside(self, points: Any) -> Array:
        """1 for each person on the floor, 0 for those who have left, and smooth between."""
        flat, shape = _as_points(points)
        return _smooth_step(self._straight(flat).min(-1) / self.reach - 0.5).reshape(shape)

    def _paths(self, trajectory: Any, people: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The times, and the centres at them, (K, people, 2)."""
        trajectory = getattr(trajectory, "trajectory", trajectory)
        xs = np.asarray(trajectory.xs)
        people = (
            people_in(trajectory.context.problem) or xs.shape[1] // 2 if people is None else people
        )
        people = whole("people", people, xs.shape[1] // 2)
        return np.asarray(trajectory.ts), xs[:, : 2 * people].reshape(-1, people, 2)

    def evacuation(self, trajectory: Any, people: int | None = None) -> Evacuation:
        """When and where each person left, on a `Trajectory` or on that of a `Solution`."""
        ts, paths = self._paths(trajectory, people)
        times, exits = np.full(paths.shape[1], np.inf), np.full(paths.shape[1], -1)
        for person, path in enumerate(paths.swapaxes(0, 1)):
            gaps = self._by_exit(np.hypot(*from_segments(path, self._gates)))
            near, nearer = (_first_time(ts, gaps.min(1), level * self.reach) for level in (1, 0.5))
            if near < math.inf:  # the last piece is walked at the same speed
                times[person] = min(2 * nearer - near, ts[-1]) if nearer < math.inf else near
                exits[person] = gaps[np.searchsorted(ts, near)].argmin()
        taken = [times[exits == k] for k in range(len(self.exits))]
        flows = [(own.size - 1) / np.ptp(own) if own.size and np.ptp(own) else 0.0 for own in taken]
        return Evacuation(
            float(times.max()), times, exits, np.array(list(map(len, taken))), np.array(flows)
        )

    def plot(
        self, trajectory: Any = None, path: Any = None, *, people: int | None = None, ax: Any = None
    ) -> Any:
        """Draw the plan and its distances; or given a trajectory, its paths and `evacuation`."""
        from .._plots.floor import plot_floor

        if trajectory is None:
            return plot_floor(self, None, path, ax)
        return plot_floor(
            self, (*self._paths(trajectory, people), self.evacuation(trajectory, people)), path, ax
        )


def people_in(problem: Any) -> int:
    """How many the state starts with, by the problem's `Discs`; 0 if that is not known."""
    crowds = [part for part in parts_of(problem and problem.constraints) if isinstance(part, Discs)]
    leaving = [part for part in crowds if part.exits is not None] or crowds
    return leaving[0].count - leaving[0].staying if leaving else 0


def _refuse_traced(*plan: Any) -> None:
    if is_traced(plan):
        raise TypeError("a Floor is tabulated when it is made, so its plan cannot be traced")


def _as_points(points: Any) -> tuple[Array, tuple[int, ...]]:
    """The points as rows, and the shape that holds one number for each."""
    array = jnp.asarray(points, dtype=float)
    if not array.ndim or array.shape[-1] % 2:
        raise ValueError(f"points must have (x, y) along their last axis, got shape {array.shape}")
    return array.reshape(-1, 2), array.shape[:-1] + (array.shape[-1] // 2,) * (array.shape[-1] > 2)


def _first_time(ts: np.ndarray, values: np.ndarray, level: float) -> float:
    """When the values first come down to this level."""
    (below,) = np.nonzero(values <= level)
    if not below.size or not below[0]:
        return float(ts[0]) if below.size else math.inf
    span = [below[0], below[0] - 1]
    return float(np.interp(level, values[span], ts[span]))
