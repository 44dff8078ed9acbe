"""A crowd that leaves a room, in Maury and Venel's model: desired velocities, and no overlap."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import MAX_DISCS, positive, whole
from .._model.controls import Box
from .._model.problem import Problem
from ..sets import Discs, Walls

_RADIUS = 0.5
_SPACING = 1.4
# Where the signs hang, by their distance from the door's wall in sides of the starting square.
_SIGNS = np.array([0.3, 0.6, 0.9, 1.2, 1.5])


def _inside(x: Array) -> Array:
    """1 for each person in the room, 0 for those who have left, and smooth between."""
    return jax.nn.sigmoid(-2 * x[0::2])


def _walk(t: Any, x: Array, u: Array, room: dict[str, Array]) -> Array:
    along, across = x[0::2], x[1::2]
    heading = jnp.arctan(-across / jnp.sqrt(along**2 + _RADIUS**2))
    weights = jax.nn.softmax(-((5 * (along[:, None] / room["side"] + _SIGNS)) ** 2), axis=1)
    heading = _inside(x) * (heading + (weights * u).sum(1))
    return jnp.stack([jnp.cos(heading), jnp.sin(heading)], axis=1).ravel()


def _share_inside(t: Any, x: Array, u: Array, room: dict[str, Array]) -> Array:
    return _inside(x).mean() + 0.02 * (u**2).mean()


def _way_left(x: Array, room: dict[str, Array]) -> Array:
    return (_inside(x) * jnp.sqrt(x[0::2] ** 2 + x[1::2] ** 2 + _RADIUS**2)).mean()


def evacuation(people: int = 30, door: float = 0.8, seed: int = 0) -> Problem:
    """Discs leave a room through a door, past the end of a partition that hides it.

    Everyone walks at unit speed, and straight at the door when u = 0. The control is five signs
    along the room, each of which turns those near it by an angle. The cost is the mean time spent
    in the room, plus the mean distance left at the end, plus a little for the turning.

    The discs have diameters near 1 and start in a square. `door` is a share of its side.
    """
    people, door = whole("people", people, MAX_DISCS), positive("door", door)
    rows = math.ceil(math.sqrt(people))
    side = _SPACING * max(rows, 4)
    column, row = np.divmod(np.arange(people), rows)
    centres = _SPACING * np.transpose([-1.0 * column, row - (rows - 1) / 2]) - [side, 0]
    rng = np.random.default_rng(seed)
    centres += rng.uniform(-0.1, 0.1, centres.shape)
    radii = _RADIUS * rng.uniform(0.9, 1.1, people)
    walls = [[[0, sign * door / 2], [0, sign * (door / 2 + 2)]] for sign in (1, -1)]
    walls.append([[-0.6, -2.0], [-0.6, 0.3]])
    return Problem(
        dynamics=_walk,
        constraints=Discs(people, radii) & Walls(side * np.array(walls), radii),
        running_cost=_share_inside,
        terminal_cost=_way_left,
        x0=centres.ravel(),
        horizon=2.5 * side,
        control_set=Box(np.full(_SIGNS.size, -math.pi / 2), math.pi / 2),
        params={"side": side},
    )
