"""Problems with friction and impacts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.controls import Box
from .._model.free import Free
from .._model.mechanics import Friction
from .._model.problem import Problem
from ..sets import Discs, HalfSpace
from ..sets._base import norm

_GRAVITY = 9.81


def _effort(t: Any, x: Array, u: Array) -> Array:
    return jnp.sum(u**2)


def motor() -> Problem:
    """A voice coil with dry friction moves a load on a spring by 1 cm. Data: nosnoc; N = 30."""

    def dynamics(t: Any, x: Array, u: Array) -> Array:
        spring, current = 2400 * (x[1] - x[0]), x[4]
        forces = (spring + 12 * current) / 1.03, -spring / 0.56
        return jnp.array([x[2], x[3], *forces, (u[0] - 12 * x[2] - 2 * current) / 0.002])

    return Problem(
        dynamics=dynamics,
        inertia=[1.03, 0.56],
        friction=Friction(lambda t, x, rate: rate[:1], limit=2.1),
        running_cost=_effort,
        terminal_equalities=lambda x: x - np.array([0.01, 0.01, 0, 0, 0]),
        x0=np.zeros(5),
        horizon=0.08,
        control_set=Box(-5, 5),
        state_names=["coil", "load", "coil speed", "load speed", "current"],
    )


def billiards() -> Problem:
    """A driven disc must knock another to the origin. Data: Zhong, Han and Brikis (2022)."""
    return Problem(
        dynamics=lambda t, x, u: jnp.concatenate([x[4:], u, jnp.zeros(2)]),
        constraints=Discs(2, 0.2),
        inertia=np.ones(4),
        restitution=1.0,
        running_cost=lambda t, x, u: 0.1 * _effort(t, x, u),
        terminal_cost=lambda x: jnp.sum(x[2:4] ** 2),
        x0=[-2, -2, -1, -1, 0, 0, 0, 0],
        horizon=1.0,
        control_set=Box([-np.inf] * 2, [np.inf] * 2),
    )


def land_and_slide() -> Problem:
    """A point falls onto a rough floor, and must come to rest 3 away. Data: nosnoc; N = 20."""
    return Problem(
        dynamics=lambda t, x, u: jnp.array([x[2], x[3], u[0], -_GRAVITY]),
        constraints=HalfSpace([0.0, -1.0], 0.0),
        inertia=np.ones(2),
        friction=Friction(coefficient=0.6),
        running_cost=_effort,
        terminal_equalities=lambda x: x - np.array([3.0, 0, 0, 0]),
        x0=[0, 1.5, 0, 0],
        horizon=2.0,
        control_set=Box(-10, 10),
    )


def steer_box(goal: tuple[float, float, float] = (3.0, 1.5, 1.2), mu: float = 0.3) -> Problem:
    """A finger on one face of a unit box pushes it to a pose, in the model of Hogan and Rodriguez.

    The state is the finger, then the box's centre and angle (N = 20).
    """

    def in_box(x: Array, vector: Array) -> Array:
        cos, sin, (right, up) = jnp.cos(x[4]), jnp.sin(x[4]), vector[:2] - vector[2:4]
        return jnp.array([cos * right + sin * up, cos * up - sin * right])

    def overlap(t: Any, x: Array) -> Array:
        """The box has corners of radius 0.05."""
        return 0.05 - norm(jnp.maximum(jnp.abs(in_box(x, x)) - 0.45, 0.0))

    return Problem(
        dynamics=lambda t, x, u: jnp.append(u, jnp.zeros(3)),
        constraints=overlap,
        mobility=[0, 0, 1, 1, 0.383**-2],  # 0.383 is the mean distance from the centre
        friction=Friction(lambda t, x, rate: in_box(x, rate)[1] - rate[4] * in_box(x, x)[0], mu),
        path_inequalities=lambda t, x, u: in_box(x, x)[1] ** 2 - 0.45**2,
        running_cost=_effort,
        terminal_equalities=lambda x: x[2:] - np.array(goal),
        x0=[-0.5, 0, 0, 0, 0],
        horizon=4.0,
        control_set=Box([-3, -3], [3, 3]),
        state_names=["finger x", "finger y", "box x", "box y", "angle"],
    )


def bat_ball(goal: tuple[float, float] = (2.5, 1.5), restitution: float = 0.8) -> Problem:
    """A round paddle, five times as heavy as a falling ball, bats it to a goal (N = 20)."""
    return Problem(
        dynamics=lambda t, x, u: jnp.concatenate([x[4:], u, np.array([0.0, -_GRAVITY])]),
        constraints=Discs(2, [0.3, 0.1]),
        inertia=[5.0, 5.0, 1.0, 1.0],
        restitution=restitution,
        running_cost=lambda t, x, u: 0.01 * _effort(t, x, u),
        terminal_cost=lambda x: 10 * jnp.sum((x[2:4] - np.array(goal)) ** 2),
        x0=[-0.8, 0, 0, 2, 0, 0, 0, 0],
        horizon=1.4,
        control_set=Box([-20, -20], [20, 20]),
    )


def crawler(stride: float = 0.3) -> Problem:
    """Two blocks on a rough floor, joined by a spring and a muscle, crawl with a periodic gait.

    The front one is lighter, and slides more easily forward than back (N = 20).
    """

    def dynamics(t: Any, x: Array, u: Array) -> Array:
        pull = 4 * (x[1] - x[0] - 1) - u[0]
        return jnp.array([x[2], x[3], pull / 2, -pull])

    def limits(t: Any, x: Array, u: Array) -> Array:
        return jnp.array([2.0, jnp.where(x[3] > 0, 1.0, 3.0)])

    return Problem(
        dynamics=dynamics,
        inertia=[2.0, 1.0],
        friction=Friction(lambda t, x, rate: rate, limit=limits),
        running_cost=_effort,
        endpoint_equalities=lambda start, end: end - start - np.array([stride, stride, 0, 0]),
        x0=Free([0, 1, 0, 0], [0, 0.2, -3, -3], [0, 2, 3, 3]),
        horizon=2.0,
        control_set=Box(-10, 10),
        state_names=["rear", "front", "rear speed", "front speed"],
    )
