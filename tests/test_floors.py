"""Floors from walkable areas, and others among the people."""

import math

import buildings
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import sweepjax as sj
from sweepjax._core import live

ROOM = "POLYGON ((0 0, 8 0, 8 6, 0 6, 0 0), (3 2, 5 2, 5 4, 3 4, 3 2))"
DOOR = [(8, 2), (8, 4)]


def walkers(floor, x0, **changes):
    return sj.Problem(
        dynamics=lambda t, x, u: floor.direction(x),
        constraints=floor.constraints(len(x0) // 2),
        x0=x0,
        horizon=9.0,
        **changes,
    )


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_distances_are_those_of_a_visibility_graph(seed):
    rng = np.random.default_rng(seed)
    blocks = [
        shapely.multipoints(c + rng.normal(size=(4, 2))).convex_hull
        for c in rng.uniform(3, 9, (4, 2))
    ]
    area = shapely.box(0, 0, 12, 12) - shapely.union_all(blocks) | shapely.box(0, 0, 2, 2)
    points = buildings.people_in(area, 20, seed)
    exact = buildings.shortest_ways(area, (1, 1), points)
    found = np.asarray(sj.Floor.from_area(area, [(1, 1)], 0.2).distance(points))
    # Smoothing lowers the ridges between two ways by a few centimetres.
    assert found == pytest.approx(exact, abs=0.05) and np.nanmedian(np.abs(found - exact)) < 0.01


def test_an_area_and_its_exits_in_every_form(tmp_path):
    (file := tmp_path / "plan.wkt").write_text(f"\ufeffGEOMETRYCOLLECTION ({ROOM})\r\n", "utf-8")
    polygon, right = shapely.from_wkt(ROOM), shapely.box(6, 0, 8, 6)
    for area in ROOM, file, str(file), polygon, [polygon - right, right]:
        assert sj.Floor.from_area(area, [DOOR]).distance([6, 3]) == pytest.approx(2, abs=1e-3)
    exits = (
        shapely.LineString(DOOR),
        "POINT (8 3)",
        [(8, 3)],
        [shapely.box(8, 2, 9, 4)],
        np.array([DOOR]),
    )
    for exit_ in exits:
        floor = sj.Floor.from_area(ROOM, exit_)
        assert floor.distance([6, 3]) == pytest.approx(2, abs=1e-3)
        assert shapely.multilinestrings(floor.walls.segments).distance(shapely.Point(8, 3)) > 0.49
    inner = sj.Floor.from_area(ROOM, [[(6, 1), (7.5, 1), (7.5, 5), (6, 5)], (1, 1)])
    assert inner.distances([5.5, 1]) == pytest.approx(np.array([0.5, 4.5]), abs=5e-3)
    assert inner.inside([6.8, 3]) == 0


@pytest.mark.parametrize(
    ("area", "exits", "text"),
    [
        ("POLYGON ((0 0, 4 4, 4 0, 0 4, 0 0))", [(1, 2)], r"self-intersection at \(2, 2\)"),
        ("POLYGON ((0 0, 4 4", [(1, 2)], "cannot be read as WKT"),
        ("plan.wkt", [(1, 2)], "neither WKT nor the name of a file"),
        ("LINESTRING (0 0, 1 1)", [(1, 2)], "must hold polygons"),
        (ROOM, [(4, 3)], r"exits\[0\] lies outside the area, at \(4, 3\)"),
        (ROOM, [DOOR, [(0, 1), (0, 1.3)]], r"exits\[1\] is nowhere 0.25 clear .* \(0, 1.15\)"),
        (ROOM, [], "exits is empty"),
        (shapely.box(0, 0, 8000, 6000), [(1, 1)], "Check the units"),
    ],
)
def test_a_wrong_plan_is_named_with_its_place(area, exits, text):
    with pytest.raises(ValueError, match=text):
        sj.Floor.from_area(area, exits)


@pytest.mark.parametrize(
    ("start", "text"),
    [((4, 3), "outside the walkable area"), ((0.1, 3), "in a wall"), ((11, 1), "no way out")],
)
def test_a_wrong_start_is_named_with_its_place(start, text):
    floor = sj.Floor.from_area([ROOM, shapely.box(10, 0, 12, 2)], [DOOR])
    with pytest.raises(ValueError, match=rf"person 1 starts at \({start[0]}, {start[1]}\).*{text}"):
        sj.simulate(walkers(floor, [1, 1, *start]))


def test_a_corridor_that_a_disc_just_fits_is_a_way():
    floor = sj.Floor.from_area(shapely.box(0, 0, 5, 0.5), [[(5, 0), (5, 0.5)], (0.5, 0.25)])
    assert floor.distances([2, 0.25]) == pytest.approx(np.array([3, 1.5]), abs=1e-3)


def test_someone_between_two_equal_ways_takes_one_of_them():
    floor = sj.Floor.from_area(ROOM, [(7, 3)], 0.2)
    path = sj.simulate(walkers(floor, [1, 3]), tol=1e-4)
    way = 2 * (math.sqrt(5 - 0.04) + 0.2 * (math.atan(0.5) + math.asin(0.2 / 5**0.5))) + 2
    assert floor.evacuation(path).time == pytest.approx(way, rel=0.015) and len(path.ts) < 20_000


@pytest.mark.optimized
@pytest.mark.slow
def test_people_leave_a_building_through_no_wall():
    area = buildings.storey(2, 1)
    floor = sj.Floor.from_area(area, [[(-2.4, 0), (0, 0)]], 0.2)
    path = buildings.emptied(floor, buildings.people_in(area, 40), 30)
    ways = shapely.linestrings(path.xs.reshape(len(path.ts), -1, 2).swapaxes(0, 1))
    assert floor.evacuation(path).time < 30
    walls, nodes = shapely.multilinestrings(floor.walls.segments), path.xs.reshape(-1, 2)
    assert not walls.intersects(ways).any() and walls.distance(shapely.points(nodes)).min() > 0.1999


@pytest.mark.optimized
def test_a_default_solve_of_a_jam_says_how_many_digits_its_cost_has(monkeypatch):
    for name in "_RATION", "_LEAST_RATION":  # the full rations take half a minute
        monkeypatch.setattr(f"sweepjax._optimization.driver.refinement.{name}", 4)
    problem = sj.problems.robot_in_a_crowd(48)
    with pytest.warns(RuntimeWarning, match="solved to tol = .* accurate to about"):
        solution = sj.solve(problem, intervals=2)
    assert solution.success and "left to gain" not in solution.message
    fine = sj.simulate(problem, solution.controls, integrator=sj.Implicit(1500))
    assert solution.cost == pytest.approx(fine.cost, rel=1e-2) and solution.cost < 6


def test_long_work_is_not_silent_in_a_log(monkeypatch, capsys):
    for name, value in {"_PATIENCE": 0.0, "_PERIOD": 0.001, "_ticker": live._Ticker()}.items():
        monkeypatch.setattr(live, name, value)
    sj.Floor.from_area(buildings.storey(3, 1, seed=1), [(-1, 1)], 0.2)
    assert "sweepjax: finding the ways to exit 1 of 1" in capsys.readouterr().err


CROWD = """
import sys
if sys.argv[1] == "without":
    sys.modules["numba"] = None
import sweepjax as sj, jax, numpy as np
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *a, **k: seen.append(event))
through_the_door = np.array([[0.25, 0.5]])
path = sj.simulate(sj.problems.robot_in_a_crowd(12), through_the_door, integrator=sj.Implicit(200))
print(sum("backend_compile" in event for event in seen), path.cost)
print(len(sj.problems.small_hall().evacuation(path).times), *path.xs[-1, -2:])
"""


@pytest.mark.slow
def test_a_crowd_with_a_robot_is_kept_on_disk_and_needs_no_numba(python):
    first, again, plain = (
        np.array(python("-c", CROWD, numba).output.split(), float)
        for numba in ("with", "with", "without")
    )
    assert first[0] > 0 and again[0] == 0 and np.array_equal(first[1:], again[1:])
    assert first[2] == 12 and plain[1:] == pytest.approx(first[1:], rel=1e-3)
