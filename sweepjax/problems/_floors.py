"""People who find their way out of a floor plan."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import whole
from .._model.controls import Box
from .._model.problem import Problem
from ..sets._floor import Floor


def _segments(*lines: list[tuple[float, float]]) -> list[Any]:
    return [pair for line in lines for pair in itertools.pairwise(line)]


def partitioned_room() -> Floor:
    """The floor of `round_a_partition`."""
    walls = _segments([(-3, -3), (3, -3), (3, 3), (-3, 3), (-3, -3)], [(0, -3), (0, 1)])
    return Floor(walls, [[(1, 0), (1, 0)]], 0.25, reach=0.002)


def round_a_partition() -> Problem:
    """A disc takes the shortest way round a wall to a point. The cost is its time of arrival."""
    floor = partitioned_room()
    return Problem(
        dynamics=lambda t, x, u: floor.direction(x),
        constraints=floor.constraints(1),
        running_cost=lambda t, x, u: floor.inside(x),
        x0=[-1.0, 0.0],
        horizon=4.0,
        state_names=["x", "y"],
    )


def school_wing() -> Floor:
    """The floor of `two_exits`, in metres: two rooms on a corridor with an exit at each end."""
    walls = _segments(
        [(0, 2.4), (0, 8), (12, 8), (12, 3), (17, 3), (17, 2.5)],
        [(0, 0.6), (0, 0), (17, 0), (17, 0.5)],
        [(0, 3), (2, 3)],
        [(4, 3), (6.6, 3)],
        [(8.6, 3), (12, 3)],
        [(6, 3), (6, 8)],
    )
    return Floor(walls, [[(0, 0.6), (0, 2.4)], [(17, 0.5), (17, 2.5)]], 0.2)


def small_hall() -> Floor:
    """The floor of `robot_in_a_crowd`: a room of 8 m by 6 m with one door."""
    corners: Any = [(8, 3.6), (8, 6), (0, 6), (0, 0), (8, 0), (8, 2.4)]
    return Floor(_segments(corners), [[(8, 2.4), (8, 3.6)]], 0.2)


def robot_in_a_crowd(people: int = 30, seed: int = 0) -> Problem:
    """A robot must cross a stream of people who leave, and should delay them little (N = 10).

    The cost is their mean time inside, the robot's effort, and its squared distance from its goal.
    """
    people, floor, rng = whole("people", people, 63), small_hall(), np.random.default_rng(seed)
    seats = rng.permutation(np.mgrid[0.6:4.3:0.6, 0.6:5.5:0.6].reshape(2, -1).T)[:people]
    centres = seats + rng.uniform(-0.05, 0.05, (people, 2))
    return Problem(
        dynamics=lambda t, x, u: jnp.append(1.2 * floor.direction(x[:-2]), u),
        constraints=floor.constraints(people, others=1),
        running_cost=lambda t, x, u: floor.inside(x[:-2]).mean() + 0.1 * jnp.sum(u**2),
        terminal_cost=lambda x: jnp.sum((x[-2:] - np.array([5.0, 5.0])) ** 2),
        x0=np.append(centres, [5.0, 0.5]),
        horizon=8.0,
        control_set=Box([-1, -1], [1, 1]),
    )


def two_exits(people: int = 100, seed: int = 0) -> Problem:
    """Two classes leave by a corridor. Signs can send them from the near exit to the far one.

    Everyone walks the shortest way at 1.2 m/s, and for all of them that is to the west exit, down
    stairs on which they go at a fifth of that. The control is a toll on that exit, in metres, which
    people add to its distance. The cost is the mean time spent inside, in seconds, plus the mean
    time that the rest of the way would take.
    """
    people, floor, speed = whole("people", people, 2 * 54), school_wing(), 1.2
    rng = np.random.default_rng(seed)
    seats = np.mgrid[0.6:5.5:0.6, 4.2:7.5:0.65].reshape(2, -1).T
    rooms = [rng.permutation(seats)[: (people + 1 - k) // 2] + np.array([6 * k, 0]) for k in (0, 1)]
    centres = np.vstack(rooms) + rng.uniform(-0.04, 0.04, (people, 2))

    def walk(t: Any, x: Array, u: Array) -> Array:
        centres = x.reshape(-1, 2)
        on_stairs = jax.nn.sigmoid(4 * (2 - centres[:, :1])) * jax.nn.sigmoid(
            8 * (2.8 - centres[:, 1:])
        )
        directions = floor.direction(centres, jnp.array([u[0], 0.0]), softness=1.0)
        return (speed * (1 - 0.8 * on_stairs) * directions).ravel()

    return Problem(
        dynamics=walk,
        constraints=floor.constraints(people, rng.uniform(0.17, 0.2, people)),
        running_cost=lambda t, x, u: floor.inside(x).mean(),
        terminal_cost=lambda x: floor.distance(x).mean() / speed,
        x0=centres.ravel(),
        horizon=24.0,
        control_set=Box(0.0, 4.0),
        control_names=["toll on the west exit (m)"],
    )
