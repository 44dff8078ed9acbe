"""Classical optimal control problems, with no sweeping set."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._model.controls import Box
from .._model.problem import FreeTime, Problem


def _double_integrator(t: Any, x: Array, u: Array) -> Array:
    return jnp.array([x[1], u[0]])


def van_der_pol() -> Problem:
    """Damp a Van der Pol oscillator (from CTDirect.jl's tests)."""
    return Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]]),
        running_cost=lambda t, x, u: (jnp.sum(x**2) + u[0] ** 2) / 2,
        x0=[1.0, 0.0],
        horizon=2.0,
        control_set=Box(-10.0, 10.0),
    )


def minimum_time() -> Problem:
    """Move a mass a unit distance, from rest to rest, in the least time."""
    return Problem(
        dynamics=_double_integrator,
        running_cost=lambda t, x, u: 1.0,
        terminal_equalities=lambda x: x - jnp.array([1.0, 0.0]),
        x0=[0.0, 0.0],
        horizon=FreeTime(0.1, 10.0),
        control_set=Box(-1.0, 1.0),
    )


def bryson_denham() -> Problem:
    """Turn a mass round with the least effort, short of a limit (Bryson and Denham)."""
    return Problem(
        dynamics=_double_integrator,
        running_cost=lambda t, x, u: u[0] ** 2 / 2,
        terminal_equalities=lambda x: x - jnp.array([0.0, -1.0]),
        path_inequalities=lambda t, x, u: x[0] - 1 / 9,
        x0=[0.0, 1.0],
        horizon=1.0,
        control_set=Box(-50.0, 50.0),
    )


def narrow_time() -> Problem:
    """`minimum_time` with the horizon held between 1 and 3."""
    return minimum_time().replace(horizon=FreeTime(1.0, 3.0))


def _bead(t: Any, x: Array, u: Array) -> Array:
    speed, angle = x[2], u[0]  # the angle is from the downward vertical
    return jnp.array([speed * jnp.sin(angle), -speed * jnp.cos(angle), 9.80665 * jnp.cos(angle)])


def brachistochrone() -> Problem:
    """Shape the wire down which a bead slides to a point soonest (data from Dymos)."""
    return Problem(
        dynamics=_bead,
        running_cost=lambda t, x, u: 1.0,
        terminal_equalities=lambda x: x[:2] - jnp.array([10.0, 5.0]),
        x0=[0.0, 10.0, 0.0],
        horizon=FreeTime(0.1, 10.0),
        control_set=Box(0.001, 3.14),
    )


def _cart_and_pole(t: Any, x: Array, u: Array) -> Array:
    cart, bob, length, gravity = 1.0, 0.3, 0.5, 9.81
    _, angle, speed, spin = x
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    force, inertia = u[0] + bob * length * sin * spin**2, cart + bob * sin**2
    forward = (force + bob * gravity * sin * cos) / inertia
    turning = -(force * cos + (cart + bob) * gravity * sin) / (length * inertia)
    return jnp.array([speed, spin, forward, turning])


def cart_pole() -> Problem:
    """Swing up a pole on a cart with the least effort (data from Kelly, 2017)."""
    return Problem(
        dynamics=_cart_and_pole,
        running_cost=lambda t, x, u: u[0] ** 2,
        terminal_equalities=lambda x: x - jnp.array([1.0, jnp.pi, 0.0, 0.0]),
        x0=[0.0, 0.0, 0.0, 0.0],
        horizon=2.0,
        control_set=Box(-20.0, 20.0),
    )
