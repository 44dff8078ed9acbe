"""How long a building takes to load and to empty. See docs/benchmarks.md."""

import itertools
import subprocess
import sys
import time

import numpy as np
import shapely
from timing import machine, seconds, table

import sweepjax as sj

RADIUS, ROOM, CORRIDOR, WALL = 0.2, (5.0, 6.8), 2.4, 0.2
WING = 2 * ROOM[1] + CORRIDOR


def storey(columns: int, wings: int, seed: int = 0) -> shapely.Polygon:
    """Wings of rooms on both sides of a corridor, with a door and a desk, between two halls."""
    rng, width = np.random.default_rng(seed), columns * ROOM[0]
    parts = [shapely.box(left, 0, left + CORRIDOR, wings * WING) for left in (-CORRIDOR, width)]
    for wing in range(wings):
        parts.append(shapely.box(0, wing * WING + ROOM[1], width, (wing + 1) * WING - ROOM[1]))
    for wing, side, column in itertools.product(range(wings), (0, 1), range(columns)):
        x, y = column * ROOM[0], wing * WING + side * (ROOM[1] + CORRIDOR)
        room = shapely.box(x + WALL, y + WALL, x + ROOM[0] - WALL, y + ROOM[1] - WALL)
        desk = shapely.Point(rng.uniform(0.35, 0.65, 2) * ROOM + np.array([x, y])).buffer(
            0.6, cap_style=3
        )
        door, sill = x + rng.uniform(0.5, ROOM[0] - 1.5), y + (1 - side) * ROOM[1]
        parts += [room - desk, shapely.box(door, sill - 2 * WALL, door + 1, sill + 2 * WALL)]
    return shapely.union_all(parts)


def shortest_ways(area: shapely.Polygon, exit_: tuple, points: np.ndarray) -> np.ndarray:
    """By Dijkstra's method on the visibility graph of the eroded area."""
    from scipy.sparse.csgraph import dijkstra

    room = area.buffer(-RADIUS, quad_segs=4)
    nodes = np.vstack([exit_, points, np.unique(shapely.get_coordinates(room), axis=0)])
    first, second = np.triu_indices(len(nodes), 1)
    lines = shapely.linestrings(np.stack([nodes[first], nodes[second]], 1))
    shapely.prepare(wider := room.buffer(1e-7, join_style="mitre"))
    graph = np.zeros((len(nodes),) * 2)
    graph[first, second] = shapely.length(lines) * shapely.covers(wider, lines)
    return dijkstra(graph, directed=False, indices=0)[1 : 1 + len(points)]


def people_in(area: shapely.Polygon, count: int, seed: int = 0) -> np.ndarray:
    """Centres that keep clear of the walls and of each other."""
    low, high = np.reshape(area.bounds, (2, 2))
    spots = np.mgrid[low[0] : high[0] : 3 * RADIUS, low[1] : high[1] : 3 * RADIUS].reshape(2, -1).T
    spots = spots[shapely.contains_xy(area.buffer(-1.1 * RADIUS), *spots.T)]
    return np.random.default_rng(seed).permutation(spots)[:count]


def emptied(floor: sj.Floor, centres: np.ndarray, horizon: float) -> sj.Trajectory:
    """Everyone walks the shortest way at 1.2 m/s, on steps of 0.1 s."""
    problem = sj.Problem(
        dynamics=lambda t, x, u: 1.2 * floor.direction(x),
        constraints=floor.constraints(len(centres)),
        x0=centres.ravel(),
        horizon=horizon,
    )
    return sj.simulate(problem, integrator=sj.Implicit(round(10 * horizon)))


def main() -> None:
    """Print the tables."""
    command = [sys.executable, "-c", "import jax, diffrax, optax"]
    (imports,), rows, exit_ = seconds(lambda: subprocess.run(command), repeats=3), [], (-1.2, 1.0)
    areas, floors = [storey(9, 2), storey(32, 6)], []
    for area in areas:
        began = time.perf_counter()
        floors.append(sj.Floor.from_area(area.wkt, [exit_], RADIUS))
        spent, size = time.perf_counter() - began, np.ptp(np.reshape(area.bounds, (2, 2)), axis=0)
        walls = len(floors[-1].walls.segments)
        rows.append(
            [
                "{:.0f} by {:.0f}".format(*size),
                f"{area.area:.0f}",
                walls,
                f"{spent:.2f}",
                f"{spent / imports:.1f}",
            ]
        )
    print(machine("jax", "shapely"), end="\n\n")
    print(table(["plan (m)", "area (m²)", "walls", "seconds", "in imports of JAX"], rows))
    area, floor, centres = areas[0], floors[0], people_in(areas[0], 200)
    error = np.abs(floor.distance(centres) / shortest_ways(area, exit_, centres) - 1).max()
    emptied(floor, centres, 80)
    (spent,), path = (
        seconds(lambda: emptied(floor, centres, 80), repeats=1),
        emptied(floor, centres, 80),
    )
    ways = shapely.linestrings(path.xs.reshape(len(path.ts), -1, 2).swapaxes(0, 1))
    assert area.covers(ways).all()
    nodes = shapely.points(path.xs.reshape(-1, 2))
    row = [
        f"{error:.2%}",
        f"{floor.evacuation(path).time:.1f}",
        f"{area.boundary.distance(nodes).min():.4f}",
        f"{spent:.1f}",
    ]
    print(
        table(
            ["worst distance error", "last one out (s)", "nearest to a wall (m)", "seconds"], [row]
        )
    )


if __name__ == "__main__":
    main()
