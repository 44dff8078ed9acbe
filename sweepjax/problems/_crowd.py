"""A crowd that leaves a room, in the model of Maury and Venel: desired velocities, and no overlap."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arguments import positive, whole
from .._controls import Box
from .._problem import Problem
from ..sets import Discs, Walls

_RADIUS = 0.5
_SPACING = 1.25
_LANES = 5


def _inside(x: Array) -> Array:
    """1 for each person in the room, 0 for those who have left, and smooth between."""
    return jax.nn.sigmoid(-2 * x[0::2])


def _walk(t: Any, x: Array, u: Array, room: dict[str, Array]) -> Array:
    across = x[1::2]
    heading = jnp.arctan(-across * _inside(x) / jnp.sqrt(x[0::2] ** 2 + _RADIUS**2))
    lanes = (across[:, None] / room["width"] + 0.5) * (_LANES - 1) - np.arange(_LANES)
    weights = jax.nn.softmax(-2 * lanes**2, axis=1)
    heading += _inside(x) * (weights * u).sum(1)
    return jnp.stack([jnp.cos(heading), jnp.sin(heading)], axis=1).ravel()


def _share_inside(t: Any, x: Array, u: Array, room: dict[str, Array]) -> Array:
    return _inside(x).mean() + 0.01 * (u**2).mean()


def _way_left(x: Array, room: dict[str, Array]) -> Array:
    return (_inside(x) * jnp.sqrt(x[0::2] ** 2 + x[1::2] ** 2 + _RADIUS**2)).mean()


def evacuation(people: int = 30, door: float = 0.6, counter: float = 0.4, seed: int = 0) -> Problem:
    """Discs leave a room through a door, round a counter that stands before it.

    Everyone walks at unit speed, and straight at the door when u = 0. The control is a sign for
    each of five strips of the room, which turns those in it by an angle. The cost is the mean time
    spent in the room, plus the mean distance left at the end, plus a little for the turning.

    The discs have diameters near 1 and start in a square. `door` and `counter` are widths, as
    shares of that square's side; `counter=0` leaves it out.
    """
    people, door = whole("people", people), positive("door", door)
    rows = math.ceil(math.sqrt(people))
    side = _SPACING * max(rows, 4)
    column, row = np.divmod(np.arange(people), rows)
    centres = _SPACING * np.transpose([-1.0 - column, row - (rows - 1) / 2]) - [side / 2, 0]
    rng = np.random.default_rng(seed)
    centres += rng.uniform(-0.06, 0.06, centres.shape)
    radii = _RADIUS * rng.uniform(0.9, 1.1, people)
    walls = [[[0, sign * door / 2], [0, sign * (door / 2 + 2)]] for sign in (1, -1)]
    if counter != 0:
        walls.append([[-0.5, sign * positive("counter", counter) / 2] for sign in (1, -1)])
    return Problem(
        dynamics=_walk,
        constraints=Discs(people, radii) & Walls(side * np.array(walls), radii),
        running_cost=_share_inside,
        terminal_cost=_way_left,
        x0=centres.ravel(),
        horizon=2 * side,
        control_set=Box([-math.pi / 2] * _LANES, [math.pi / 2] * _LANES),
        params={"width": side},
    )
