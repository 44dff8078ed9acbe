"""A user's areas and exits as shapely geometry, from coordinates, WKT or GeoJSON."""

import itertools
import json
import numbers
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely import Geometry, LineString, Point, Polygon

from .._core.arguments import real_array
from .._core.text import text_of

_WKT = re.compile(
    r"\s*(SRID=|(MULTI)?(POINT|LINE\w+|POLYGON|GEOMETRY\w+)\s*Z?M?\s*(\(|EMPTY))", re.I
)
_CURVES = re.compile(r"\b(CIRCULARSTRING|\w*CURVE\w*|MULTISURFACE)(?=\s*Z?M?\s*\()", re.I)
_SRID = re.compile(r"SRID=\d+\s*;", re.I)
_BETWEEN_WKT = re.compile(r"(?<=\))[\s;]*(?=[A-Za-z]|$)")  # within one, a comma would follow
_STRAIGHT = 1e-9  # of its length squared: the area between points that lie on a line


def place(point: Any) -> str:
    """A point, as a message gives it."""
    return "({:.6g}, {:.6g})".format(*np.ravel(point)[:2])


def parts_in(geometry: Any) -> list[Geometry]:
    """The points, lines and polygons in any geometry."""
    if not hasattr(geometry, "geoms"):
        return [] if geometry.is_empty else [geometry]
    return [part for one in geometry.geoms for part in parts_in(one)]


def shape_through(points: np.ndarray) -> Geometry:
    """The point, straight line or polygon that has these points, (count, 2) or (count, 3)."""
    hull = shapely.multipoints(points[:, :2]).convex_hull
    if isinstance(hull, Point):
        return Point(points[0])
    return LineString(points) if hull.area <= _STRAIGHT * hull.length**2 else Polygon(points)


def check_valid(name: str, shape: Geometry) -> None:
    """Raise ValueError, with the place, if a polygon crosses itself or is otherwise not valid."""
    if not shape.is_valid:
        cause, _, where = shapely.is_valid_reason(shape).rstrip("]").partition("[")
        at = f" at {place(np.array(where.split(), float))}" if where else ""
        raise ValueError(
            f"{name} is not valid: {cause.lower()}{at}. Mend it there, or try shapely.make_valid."
        )


def _parsed(name: str, text: str) -> list[Geometry]:
    """GeoJSON, or any number of geometries in WKT."""
    kind = "GeoJSON" if text.lstrip().startswith("{") else "WKT"
    if kind == "WKT" and (curve := _CURVES.search(text)):
        raise ValueError(
            f"{name} has a {curve[0].upper()}, and curves cannot be read. Export it with straight "
            "segments, as by ST_CurveToLine."
        )
    try:
        if kind == "GeoJSON":
            return [shapely.from_geojson(text)]
        pieces = _BETWEEN_WKT.split(_SRID.sub("", text).strip())
        return [shapely.from_wkt(piece) for piece in pieces if piece]
    except shapely.errors.ShapelyError as error:
        raise ValueError(f"{name} cannot be read as {kind}: {error}") from None


def _read(name: str, given: str | os.PathLike) -> list[Geometry]:
    """The geometries in a file, or in the text itself."""
    if os.path.isfile(given):
        return _parsed(f"{name} in {given}", text_of(Path(given)))
    text = given if isinstance(given, str) else ""
    if not (_WKT.match(text) or _CURVES.match(text.lstrip()) or text.lstrip().startswith("{")):
        raise ValueError(f"{name} is neither WKT nor the name of a file: {str(given)[:80]!r}")
    return _parsed(name, text)


def _is_point(given: Any) -> bool:
    listed = isinstance(given, list | tuple | np.ndarray)
    return listed and len(given) in (2, 3) and all(isinstance(one, numbers.Real) for one in given)


def _pieces(name: str, given: Any, joined: bool) -> list[Geometry | np.ndarray]:
    """Simple geometries, and arrays of points. If `joined`, a list of points is one array."""
    if isinstance(given, Geometry):
        return list(parts_in(given))
    if isinstance(given, str | os.PathLike):
        return _pieces(name, _read(name, given), joined)
    if isinstance(mapping := getattr(given, "__geo_interface__", given), Mapping):
        text = json.dumps(mapping, default=lambda array: np.asarray(array).tolist())
        return _pieces(name, _parsed(name, text), joined)
    if not hasattr(given, "__iter__"):
        raise TypeError(
            f"{name} must be shapely geometry, WKT, GeoJSON or coordinates, got {given!r}"
        )
    given = given.tolist() if hasattr(given, "tolist") else list(given)
    if _is_point(given) or (given and all(map(_is_point, given)) and joined):
        return [np.atleast_2d(real_array(name, given))]
    return [piece for k, one in enumerate(given) for piece in _pieces(f"{name}[{k}]", one, True)]


def _as_shape(piece: Geometry | np.ndarray) -> Geometry:
    return piece if isinstance(piece, Geometry) else shape_through(piece)


def exits_of(given: Any) -> list[Geometry]:
    """Points, lines and polygons in the plane."""
    return [shapely.force_2d(_as_shape(one)) for one in _pieces("Floor exits", given, False)]


def _check_one_storey(polygons: list[Geometry], step: float) -> None:
    """Polygons that meet in the plane must not lie over a `step` apart in height."""
    raised = [one for one in polygons if one.has_z]
    heights = {one: shapely.get_coordinates(one, include_z=True)[:, 2] for one in raised}
    for lower, upper in itertools.permutations(heights, 2):
        low, high = heights[lower].max(), heights[upper].min()
        if high - low > step and lower.intersects(upper):
            raise ValueError(
                f"Floor area has polygons at the heights z = {low:g} and z = {high:g}, which would "
                "merge in the plane. A Floor is one storey, so give the polygons of one height."
            )


def area_of(given: Any, radius: float) -> Geometry:
    """The union of polygons. A ring of coordinates that lies within a larger one is a hole."""
    pieces = _pieces("Floor area", given, True)
    if not (shapes := list(map(_as_shape, pieces))):
        raise ValueError("Floor area is empty; give at least one polygon")
    for shape in shapes:
        if not isinstance(shape, Polygon):
            where = place(shapely.get_coordinates(shape))
            raise ValueError(
                f"Floor area must hold polygons, but has a {shape.geom_type} at {where}"
            )
        check_valid("Floor area", shape)
    _check_one_storey(shapes, radius)
    flat = list(zip(shapely.force_2d(shapes), pieces, strict=True))
    area = shapely.union_all([shape for shape, piece in flat if isinstance(piece, Geometry)])
    rings = dict.fromkeys(
        shape.normalize() for shape, piece in flat if isinstance(piece, np.ndarray)
    )
    for ring in sorted(rings, key=lambda ring: -ring.area):
        area = area.difference(ring) if area.covers(ring) else area.union(ring)
    return area.simplify(0)
