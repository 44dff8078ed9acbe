"""Steered discs that push a passive one. The data are from nosnoc's examples; N = 30."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.controls import Box
from .._model.problem import Problem
from ..sets import Discs, HalfSpace

_EFFORT = 1e-4


def _steer(t: Any, x: Array, u: Array) -> Array:
    """The first coordinates move as they are told, and the others only when pushed."""
    return jnp.concatenate([u, jnp.zeros(x.size - u.size)])


def _squared(x: Array, goal: list[float]) -> Array:
    return jnp.sum((x - np.array(goal)) ** 2)


def distant_push() -> Problem:
    """A disc must cross open ground before it can push a ball at all (N = 30)."""
    home, goal = [-5.0, 5.0], [0.0, 4.0]
    return Problem(
        dynamics=_steer,
        constraints=Discs(2, [1.0, 2.0]),
        running_cost=lambda t, x, u: _EFFORT * jnp.sum(u**2) + 0.1 * _squared(x[2:], goal),
        terminal_cost=lambda x: 1e-5 * _squared(x[:2], home) + 10 * _squared(x[2:], goal),
        x0=[*home, 0.0, 0.0],
        horizon=4.0,
        control_set=Box([-3.0, -3.0], [3.0, 3.0]),
    )


def pass_discs() -> Problem:
    """Two discs, each kept to its own side, pass a ball to a goal between them (N = 30)."""
    homes, goal = [-10.0, 0.0, 10.0, 0.0], [0.0, 10.0]
    return Problem(
        dynamics=_steer,
        constraints=lambda t, x: 3 - jnp.linalg.norm(x[:4].reshape(2, 2) - x[4:], axis=1),
        path_inequalities=lambda t, x, u: 2.5 + jnp.array([x[0], -x[2]]),
        running_cost=lambda t, x, u: _EFFORT * jnp.sum(u**2) + 1e-2 * _squared(x[4:], goal),
        terminal_cost=lambda x: 10 * _squared(x[:4], homes) + 1e3 * _squared(x[4:], goal),
        x0=[-10.0, 10.0, 5.0, -3.0, 0.0, 0.0],
        horizon=5.0,
        control_set=Box(np.full(4, -10.0), 10.0),
    )


def _clear_of_gate(t: Any, x: Array, u: Array) -> Array:
    """The second disc and the ball stay above the gate; all keep off a dome and under a roof."""
    centres, gate = x[:6].reshape(3, 2), x[6]
    dome = 6 - jnp.linalg.norm(centres - np.array([0.0, 5.0]), axis=1)
    return jnp.concatenate([gate + 1 - centres[1:, 1], dome, centres[:, 1] - 5])


def open_gate() -> Problem:
    """One disc presses a gate down, so that another can push a ball under a dome (N = 30)."""
    homes, goal = [-10.0, 3.0, -10.0, 0.0], [-7.0, 3.0]
    return Problem(
        dynamics=_steer,
        constraints=Discs(3, 1.0) & HalfSpace([-1.0, 1.0], -1.0, coordinates=[1, 6]),
        path_inequalities=_clear_of_gate,
        running_cost=lambda t, x, u: _EFFORT * jnp.sum(u**2),
        terminal_cost=lambda x: _squared(x[:4], homes) + 1e3 * _squared(x[4:6], goal),
        x0=[-10.0, 2.0, 10.0, 4.0, 7.0, 3.5, 0.9],
        horizon=5.0,
        control_set=Box(np.full(4, -10.0), 10.0),
    )
