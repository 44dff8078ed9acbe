"""Control of sweeping processes with running costs, free time and end constraints."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.controls import Box
from .._model.problem import FreeTime, Problem


def corridor() -> Problem:
    """Two people in a corridor walk to the exit; the faster one catches up and pushes."""
    return Problem(
        dynamics=lambda t, x, u: jnp.array([6.0, 3.0]) * u,
        constraints=lambda t, x: x[0] - x[1] + 6,
        running_cost=lambda t, x, u: jnp.sum(u**2) / 2,
        terminal_cost=lambda x: jnp.sum(x**2) / 2,
        x0=[-60.0, -48.0],
        horizon=6.0,
        control_set=Box([-5.0, -5.0], [5.0, 5.0]),
        state_names=["rear", "front"],
        control_names=["rear effort", "front effort"],
        constraint_names=["spacing"],
    )


def marine_vehicles() -> Problem:
    """Two vessels reach a port soon and keep apart (from nosnoc's examples; N = 25)."""
    speeds = np.array([100.0, 100.0, 60.0, 60.0]) / math.sqrt(2)
    return Problem(
        dynamics=lambda t, x, u: u,
        constraints=lambda t, x: 7 - jnp.sqrt(jnp.sum((x[2:] - x[:2]) ** 2)),
        running_cost=lambda t, x, u: 1.0,
        terminal_cost=lambda x: jnp.sum(x**2) / 2,
        x0=[-25.0, -25.0, -15.0, -15.0],
        horizon=FreeTime(0.01, 100.0),
        control_set=Box(-speeds, speeds),
    )


def _miss(x: Array) -> Array:
    return (x[2] - 1.0) ** 2 + (x[3] - 0.5) ** 2


def push_ball() -> Problem:
    """One disc pushes another to a target (from nosnoc's examples; N = 30)."""
    return Problem(
        dynamics=lambda t, x, u: jnp.concatenate([u, jnp.zeros(2)]),
        constraints=lambda t, x: 0.16 - jnp.sum((x[:2] - x[2:]) ** 2),
        running_cost=lambda t, x, u: _miss(x) + 0.01 * jnp.sum(u**2),
        terminal_cost=lambda x: 100 * _miss(x),
        x0=[-1.0, 0.0, 0.0, 0.0],
        horizon=4.0,
        state_names=["finger x", "finger y", "ball x", "ball y"],
        control_names=["speed x", "speed y"],
        constraint_names=["touch"],
        control_set=Box([-1.0, -1.0], [1.0, 1.0]),
    )


def ellipse_detour() -> Problem:
    """Drift round an ellipse to a point on its far side (from nosnoc's examples)."""
    return Problem(
        dynamics=lambda t, x, u: jnp.array([-0.2 * (x[0] + 1) ** 2, -0.4 * (x[1] + 3)]) + u,
        constraints=lambda t, x: 1 - x[0] ** 2 / 4 - x[1] ** 2 / 16,
        running_cost=lambda t, x, u: 10 * jnp.sum(u**2),
        terminal_equalities=lambda x: x - jnp.array([0.0, -4.0]),
        x0=[1.0, 5.0],
        horizon=10.0,
        state_names=["x", "y"],
        control_names=["thrust x", "thrust y"],
        constraint_names=["ellipse"],
        control_set=Box([-1.0, -1.0], [1.0, 1.0]),
    )
