"""The examples of C. Nour, "Optimal Control of Sweeping Processes with Nonsmooth Moving Sets:
A Numerical Algorithm".
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._model.controls import Box
from .._model.problem import Constants, Problem

LENS_SWITCH = 3 * math.log(1 + math.sqrt(2))


def moving_interval() -> Problem:
    """Move right inside an interval whose end accelerates (Nour, Example 1)."""
    return Problem(
        dynamics=lambda t, x, u: u,
        constraints=lambda t, x: (x + 1) * (x - 0.75 - t**2 / 4),
        terminal_cost=lambda x: -x[0],
        x0=[0.0],
        horizon=3.0,
        control_set=Box(-1.0, 1.0),
        constants=Constants(M=28.0, eta=0.5, M_psi=1.0),
        state_names=["position"],
        control_names=["speed"],
        constraint_names=["interval"],
    )


def _lens(t: Any, x: Array) -> Array:
    edge = 3 + jnp.maximum(0.0, t - LENS_SWITCH)
    return (x[0] + jnp.array([-4.0, 4.0])) ** 2 + x[1] ** 2 + x[2] ** 2 - 16 - edge**2


def growing_lens() -> Problem:
    """Slide along the edge of a lens, then leave it for a target (Nour, Example 2)."""
    return Problem(
        dynamics=lambda t, x, u: jnp.array([0.0, 1.0, 0.0]) * u,
        constraints=_lens,
        terminal_cost=lambda x: jnp.sum((x - jnp.array([0.0, 0.5, 1.5 * math.sqrt(2)])) ** 2),
        x0=[0.0, 0.0, 3.0],
        horizon=LENS_SWITCH + (3 * math.sqrt(2) - 1) / 2,
        control_set=Box(-1.0, 1.0),
        constants=Constants(M=(7 + 3 * math.sqrt(2)) / 2, eta=2.0, M_psi=1.0),
        state_names=["x1", "x2", "x3"],
    )
