"""The geometry of a floor, in shapely: what a user gives, and where the centre of a disc can be."""

import numbers
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely import Geometry, LineString, Point, Polygon

from .._core.arguments import real_array
from ._ways import check_size

_ARC = 8  # sides of a quarter circle round a corner
# Of the radius, which leaves a way open where a disc just fits. A buffer is only good to 1e-4 of
# its width, as GEOS merges vertices that are nearer than that.
_NEARLY = 1 - 2e-4
_MARGIN = 0.1  # of an open plan's size, by which its area is wider on each side
_ON_WALL = 0.25  # radii, within which an exit lies on a wall
_DOOR = 2.0  # radii, by which a point on a wall opens it to each side
_WKT = re.compile(r"\s*[A-Za-z]+\s*(Z|M|ZM)?\s*(\(|EMPTY\b)", re.IGNORECASE)


class Plan(NamedTuple):
    """A floor for discs of one radius."""

    area: Geometry
    walls: np.ndarray  # segments
    exits: tuple[Geometry, ...]
    room: Geometry  # where a centre can be
    gates: tuple[Geometry, ...]  # the lines or the point of each exit that a centre can reach


def place(point: Any) -> str:
    """A point, as a message gives it."""
    return "({:.6g}, {:.6g})".format(*np.ravel(point)[:2])


def _parts(geometry: Any) -> list[Geometry]:
    """The points, lines and polygons in any geometry."""
    if not hasattr(geometry, "geoms"):
        return [] if geometry.is_empty else [geometry]
    return [part for one in geometry.geoms for part in _parts(one)]


def segments_in(geometry: Geometry) -> np.ndarray:
    """Those of its lines, (count, 2, 2). A point is one whose ends are equal."""
    geometry = geometry.boundary if isinstance(geometry, Polygon) else geometry
    lines = [shapely.get_coordinates(part) for part in _parts(geometry)]
    lines = [line if len(line) > 1 else line[[0, 0]] for line in lines]
    return np.concatenate([np.zeros((0, 2, 2)), *(np.stack([a[:-1], a[1:]], 1) for a in lines)])


def _shape_of(points: np.ndarray) -> Geometry:
    points = points.reshape(-1, 2)
    if not np.ptp(points, axis=0).any():
        return Point(points[0])
    return LineString(points) if len(points) == 2 else Polygon(points)


def _read(name: str, given: Any) -> Geometry:
    """WKT, as text or in a file."""
    if not (isinstance(given, str) and _WKT.match(given)):
        if not os.path.isfile(given):
            raise ValueError(f"{name} is neither WKT nor the name of a file: {str(given)[:80]!r}")
        name, given = f"{name} in {given}", Path(given).read_text("utf-8-sig", "replace")
    try:
        return shapely.from_wkt(given.strip())
    except shapely.errors.ShapelyError as error:
        raise ValueError(f"{name} cannot be read as WKT: {error}") from None


def _is_point(given: Any) -> bool:
    listed = isinstance(given, list | tuple | np.ndarray)
    return listed and len(given) == 2 and all(isinstance(one, numbers.Real) for one in given)


def _shapes(name: str, given: Any, joined: bool) -> list[Geometry]:
    """One or several, in any form. If `joined`, a list of points is one segment or polygon."""
    if isinstance(given, str | os.PathLike):
        given = _read(name, given)
    if isinstance(given, Geometry):
        return _parts(shapely.force_2d(given))
    if not hasattr(given, "__iter__"):
        raise TypeError(f"{name} must be shapely geometry, WKT or coordinates, got {given!r}")
    given = given.tolist() if hasattr(given, "tolist") else list(given)
    if _is_point(given) or (given and all(map(_is_point, given)) and joined):
        return [_shape_of(real_array(name, given))]
    return [shape for k, one in enumerate(given) for shape in _shapes(f"{name}[{k}]", one, True)]


def _check_valid(name: str, shape: Geometry) -> None:
    if not shape.is_valid:
        cause, _, where = shapely.is_valid_reason(shape).rstrip("]").partition("[")
        at = f" at {place(np.array(where.split(), float))}" if where else ""
        raise ValueError(
            f"{name} is not valid: {cause.lower()}{at}. Mend it there, or try shapely.make_valid."
        )


def _area_of(given: Any) -> Geometry:
    shapes = _shapes("Floor area", given, True)
    for shape in shapes:
        if not isinstance(shape, Polygon):
            where = place(shapely.get_coordinates(shape))
            raise ValueError(
                f"Floor area must hold polygons, but has a {shape.geom_type} at {where}"
            )
        _check_valid("Floor area", shape)
    if not shapes:
        raise ValueError("Floor area is empty; give at least one polygon")
    return shapely.union_all(shapes).simplify(0)


def _opening(outline: Geometry, exit_: Geometry, radius: float) -> list[Geometry]:
    """The pieces of wall that an exit lies on, if a disc fits through them."""
    near = _ON_WALL * radius
    if isinstance(exit_, Point):
        zone = exit_.buffer(_DOOR * radius * (outline.distance(exit_) <= near))
    else:
        zone = exit_.buffer(near, cap_style="flat", join_style="mitre")
    pieces = _parts(shapely.line_merge(outline.intersection(zone)))
    wide = [
        one for one in pieces if one.length > 2 * _NEARLY * radius and one.distance(exit_) <= near
    ]
    return [one.buffer(1e-6 * radius, cap_style="flat") for one in wide]


def _lines_of(exit_: Geometry, spacing: float) -> Geometry:
    """A polygon is its outline and lines across it, so that whoever is in it is near one."""
    if not isinstance(exit_, Polygon):
        return exit_
    _check_valid("an exit of the Floor", exit_)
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
    widened = shapely.buffer([*_parts(lines), *posts], _NEARLY * radius, quad_segs=_ARC)
    room, gates = area.difference(shapely.union_all(widened)), []
    for index, exit_ in enumerate(exits):
        lines = _lines_of(exit_, radius)
        if not (pieces := _parts(lines.intersection(room))):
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
    return _planned(area, walls, list(map(_shape_of, exits)), radius)


def plan_of_area(area: Any, exits: Any, radius: float) -> Plan:
    """The walls are the area's outline, less the doors that exits make in it."""
    area, shapes = _area_of(area), _shapes("Floor exits", exits, False)
    doors = [door for one in shapes for door in _opening(area.boundary, one, radius)]
    walls = segments_in(
        area.boundary.difference(shapely.union_all(doors)) if doors else area.boundary
    )
    aprons = [door.buffer(2 * _ON_WALL * radius) for door in doors]
    return _planned(shapely.union_all([area, *aprons]), walls, shapes, radius)
