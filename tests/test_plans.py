"""Floor plans as people write and save them."""

import json

import numpy as np
import pytest
import shapely

import sweepjax as sj

SHELL, PILLAR = [(0, 0), (8, 0), (8, 6), (0, 6), (0, 0)], [(3, 2), (5, 2), (5, 4), (3, 4), (3, 2)]
ROOM = shapely.Polygon(SHELL, [PILLAR])
DOOR = [(8, 2), (8, 4)]
GEOJSON = {"type": "Polygon", "coordinates": [SHELL, PILLAR]}
FEATURE = {"type": "Feature", "properties": {"name": "Hörsaal"}, "geometry": GEOJSON}
HALVES = [(ROOM & shapely.box(*corners)).wkt for corners in ((0, 0, 4, 6), (4, 0, 8, 6))]


def assert_is_the_room(area, exits=(DOOR,)):
    floor, wanted = sj.Floor.from_area(area, exits), sj.Floor.from_area(ROOM, [DOOR])
    assert floor.area.symmetric_difference(wanted.area).area < 1e-9
    assert floor.area.covers(shapely.Point(1, 1)) and not floor.area.covers(shapely.Point(4, 3))
    assert np.sort(floor.exits, axis=1)[0, :, 0] == pytest.approx([8, 8])


@pytest.mark.parametrize(
    "area",
    [
        [SHELL, PILLAR],
        (SHELL, [PILLAR]),
        [[SHELL, PILLAR]],
        np.array([PILLAR, SHELL]),
        [[(*point, 3.5) for point in ring] for ring in (SHELL, PILLAR)],
        [shapely.Polygon(SHELL), PILLAR],
        GEOJSON,
        {"type": "FeatureCollection", "features": [FEATURE]},
        json.dumps(FEATURE),
        f"SRID=4326;{ROOM.wkt}",
        "\n".join(HALVES),
    ],
    ids=lambda area: type(area).__name__,
)
def test_a_pillar_is_a_hole_in_every_form(area):
    assert_is_the_room(area)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("plan (1).wkt", ROOM.wkt.replace(", ", ",\r\n")),
        ("halves.wkt", "".join(f"SRID=25832;{half};\r\n" for half in HALVES)),
        ("plan.geojson", json.dumps(FEATURE, indent=1, ensure_ascii=False)),
    ],
    ids=["named", "lines", "geojson"],
)
def test_a_plan_as_people_save_it(name, text, encoding, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert_is_the_room(name)


def test_rooms_as_coordinates_are_joined_and_an_island_in_a_hole_is_walkable():
    wing, island = [(7, 1), (12, 1), (12, 3), (7, 3)], [(3.1, 2.1), (4, 2.1), (4, 3), (3.1, 3)]
    floor = sj.Floor.from_area([SHELL, PILLAR, wing, island, SHELL], [(1, 1)])
    assert floor.area.area == pytest.approx(48 - 4 + 8 + 0.81)


def test_a_straight_exit_may_have_more_points():
    assert_is_the_room(ROOM, [[(8, 2), (8, 3), (8, 4)]])


@pytest.mark.parametrize(
    ("area", "text"),
    [
        ([shapely.force_3d(ROOM, z) for z in (0, 3.2)], "z = 0 and z = 3.2"),
        ("\n".join(shapely.force_3d(ROOM, z).wkt for z in (6, 3)), "z = 3 and z = 6"),
        ([[(*point, z) for point in SHELL] for z in (0, 3)], "z = 0 and z = 3"),
        ("CURVEPOLYGON (CIRCULARSTRING (0 0, 8 0, 8 6, 0 6, 0 0))", "CURVEPOLYGON, and curves"),
        ("plan (2).wkt", "neither WKT nor the name of a file"),
        ({"type": "Polygon"}, "cannot be read as GeoJSON"),
    ],
)
def test_what_is_no_floor_is_named(area, text):
    with pytest.raises(ValueError, match=text):
        sj.Floor.from_area(area, [DOOR])
