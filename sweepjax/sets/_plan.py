"""The geometry of a floor, in shapely: its walls and doors, and where a disc's centre can be."""

from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely import Geometry, LineString, Point, Polygon

from ._geometry import area_of, check_valid, exits_of, parts_in, place, shape_through
from ._ways import check_size

_ARC = 8  # sides of a quarter circle round a corner
# Of the radius, which leaves a way open where a disc just fits. A buffer is only good to 1e-4 of
# its width, as GEOS merges vertices that are nearer than that.
_NEARLY = 1 - 2e-4
_MARGIN = 0.1  # of an open plan's size, by which its area is wider on each side
_ON_WALL = 0.25  # radii, within which an exit lies on a wall
_DOOR = 2.0  # radii, by which a point on a wall opens it to each side


class Plan(NamedTuple):
    """A floor for discs of one radius."""

    area: Geometry
    walls: np.ndarray  # segments
    exits: tuple[Geometry, ...]
    room: Geometry  # where a centre can be
    gates: tuple[Geometry, ...]  # the lines or the point of each exit that a centre can reach


def segments_in(geometry: Geometry) -> np.ndarray:
    """Those of its lines, (count, 2, 2). A point is one whose ends are equal."""
    geometry = geometry.boundary if isinstance(geometry, Polygon) else geometry
    lines = [shapely.get_coordinates(part) for part in parts_in(geometry)]
    lines = [line if len(line) > 1 else line[[0, 0]] for line in lines]
    return np.concatenate([np.zeros((0, 2, 2)), *(np.stack([a[:-1], a[1:]], 1) for a in lines)])


def _opening(outline: Geometry, exit_: Geometry, radius: float) -> list[Geometry]:
    """The pieces of wall that an exit lies on, if a disc fits through them."""
    near = _ON_WALL * radius
    if isinstance(exit_, Point):
        zone = exit_.buffer(_DOOR * radius * (outline.distance(exit_) <= near))
    else:
        zone = exit_.buffer(near, cap_style="flat", join_style="mitre")
    pieces = parts_in(shapely.line_merge(outline.intersection(zone)))
    wide = [
        one for one in pieces if one.length > 2 * _NEARLY * radius and one.distance(exit_) <= near
    ]
    return [one.buffer(1e-6 * radius, cap_style="flat") for one in wide]


def _lines_of(exit_: Geometry, spacing: float) -> Geometry:
    """A polygon is its outline and lines across it, so that whoever is in it is near one."""
    if not isinstance(exit_, Polygon):
        return exit_
    check_valid("an exit of the Floor", exit_)
    (low, high), lines = np.reshape(exit_.bounds, (2, 2)), []
    across = np.eye(2)[np.argmin(high - low)]
    for offset in np.arange(spacing, (high - low).min(), spacing):
        lines.append(LineString([low + offset * across, high - (high - low - offset) * across]))
    return shapely.union(exit_.boundary, shapely.MultiLineString(lines).intersection(exit_))


def _planned(area: Geometry, walls: np.ndarray, exits: list[Geometry], radius: float) -> Plan:
    if not exits:
        raise ValueError("Floor exits is empty; give at least one")
    check_size(area.bounds, len(exits), radius)
    lines = shapely.line_merge(shapely.multilinestrings(walls))
    posts = shapely.points(walls[(walls[:, 0] == walls[:, 1]).all(1), 0])
    widened = shapely.buffer([*parts_in(lines), *posts], _NEARLY * radius, quad_segs=_ARC)
    room, gates = area.difference(shapely.union_all(widened)), []
    for index, exit_ in enumerate(exits):
        lines = _lines_of(exit_, radius)
        if not (pieces := parts_in(lines.intersection(room))):
            where = place(shapely.get_coordinates(exit_.centroid))
            cause = (
                f"is nowhere {radius:g} clear of the walls"
                if area.intersects(exit_)
                else "lies outside the area"
            )
            raise ValueError(
                f"Floor exits[{index}] {cause}, at {where}, so no such disc can reach it. "
                "Move it, leave a wider gap there, or give a smaller radius."
            )
        gates.append(shapely.GeometryCollection(pieces))
    return Plan(area, walls, tuple(exits), room, tuple(gates))


def plan_of_walls(walls: np.ndarray, exits: np.ndarray, radius: float, bounds: Any) -> Plan:
    """The area is a rectangle round all segments and the two corners `bounds`."""
    corners = np.concatenate([walls, exits]).reshape(-1, 2)
    margin = max(_MARGIN * np.ptp(corners, axis=0).max(), 4 * radius) if len(exits) else 0.0
    corners = np.vstack([corners - margin, corners + margin, bounds])
    area = shapely.multipoints(corners).envelope
    return _planned(area, walls, list(map(shape_through, exits)), radius)


def plan_of_area(area: Any, exits: Any, radius: float) -> Plan:
    """The walls are the area's outline, less the doors that exits make in it."""
    area, shapes = area_of(area, radius), exits_of(exits)
    doors = [door for one in shapes for door in _opening(area.boundary, one, radius)]
    walls = segments_in(
        area.boundary.difference(shapely.union_all(doors)) if doors else area.boundary
    )
    aprons = [door.buffer(2 * _ON_WALL * radius) for door in doors]
    return _planned(shapely.union_all([area, *aprons]), walls, shapes, radius)
