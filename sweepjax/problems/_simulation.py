"""Sweeping processes without a control, whose paths are known in closed form."""

import math

import jax.numpy as jnp

from .._model.problem import Problem


def half_plane() -> Problem:
    """A rotation that meets a floor, slides and leaves it (from nosnoc's test suite)."""
    return Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], -x[0]]),
        constraints=lambda t, x: -x[1] - 1,
        x0=[math.sqrt(2), math.sqrt(2)],
        horizon=11 * math.pi / 12 + math.sqrt(3),
    )


def play_operator() -> Problem:
    """Hysteresis: a point at rest, dragged by an interval of half-width 1 around 2 sin t."""
    return Problem(
        dynamics=lambda t, x, u: jnp.zeros(1),
        constraints=lambda t, x: jnp.array([1.0, -1.0]) * (x - 2 * jnp.sin(t)) - 1,
        x0=[0.0],
        horizon=2 * math.pi,
    )


def annulus() -> Problem:
    """An inward spiral held on the inner circle of a ring, which is not convex."""
    return Problem(
        dynamics=lambda t, x, u: jnp.array([-x[0] - x[1], x[0] - x[1]]),
        constraints=lambda t, x: (jnp.sum(x**2) - 1) * (jnp.sum(x**2) - 4),
        x0=[1.0, 0.0],
        horizon=math.pi / 2,
    )
