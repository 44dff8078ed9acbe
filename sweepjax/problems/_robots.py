"""Mechanisms that crash or fall under most controls, so that their states must be unknowns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.controls import Box
from .._model.mechanics import Friction
from .._model.problem import Problem

_GRAVITY = 9.81


def hopper() -> Problem:
    """A body on one telescopic leg hops 0.6 ahead along an arc. Data: nosnoc; N = 20.

    The positions are those of the hip, and the leg's angle and length. The controls are the hip's
    torque and the leg's thrust.
    """
    inertia = np.array([1.1, 1.1, 0.275, 0.1])
    poses = np.array([[0.1, 0.5, 0, 0.5], [0.4, 0.8, 0, 0.1], [0.7, 0.5, 0, 0.5]])
    arc = np.polyfit([0.0, 0.75, 1.5], np.pad(poses, ((0, 0), (0, 4))), 2)
    speeds, names = np.array([10, 10, 5, 5]), ["x", "height", "angle", "leg"]
    lowest, highest = (
        np.append([0, 0, -np.pi, 0.1], -speeds),
        np.append([0.8, 1.5, np.pi, 0.5], speeds),
    )

    def foot(q: Array) -> Array:
        return q[:2] + q[3] * jnp.array([jnp.sin(q[2]), -jnp.cos(q[2])])

    def dynamics(t: Any, x: Array, u: Array) -> Array:
        thrust = u[1] * jnp.array([-jnp.sin(x[2]), jnp.cos(x[2])])
        accelerations = jnp.append(thrust, u) / inertia - np.array([0, _GRAVITY, 0, 0])
        return jnp.append(x[4:], accelerations)

    def off_arc(t: Any, x: Array, weights: list[float]) -> Array:
        return np.append(weights, [0.1] * 4) @ (x - (arc[0] * t + arc[1]) * t - arc[2]) ** 2

    return Problem(
        dynamics=dynamics,
        constraints=lambda t, x: -foot(x[:4])[1],
        inertia=inertia,
        friction=Friction(lambda t, x, v: jax.jvp(foot, (x[:4],), (v,))[1][:1], coefficient=0.45),
        running_cost=lambda t, x, u: off_arc(t, x, [50, 50, 20, 50]) + 0.01 * u @ u,
        terminal_cost=lambda x: off_arc(1.5, x, [300] * 4),
        path_inequalities=lambda t, x, u: jnp.append(lowest - x, x - highest),
        x0=np.pad(poses[0], (0, 4)),
        horizon=1.5,
        control_set=Box([-50, -50], [50, 50]),
        state_names=[*names, *(f"{name} rate" for name in names)],
    )


def arm_at_wall() -> Problem:
    """An arm of two rods must come to rest with its tip on a rough wall, for the least torque.

    The positions are the angles of the shoulder and the elbow (N = 30).
    """
    length, masses = 0.5, np.array([1.5, 1.0])
    # The inertia of each rod about the shoulder or the elbow, and the term that couples them.
    upper, lower = length**2 * (masses[0] / 3 + masses[1]), length**2 * masses[1] / 3
    coupling = length**2 * masses[1] / 2
    weights = _GRAVITY * length * np.array([masses[0] / 2 + masses[1], masses[1] / 2])

    def tip(q: Array) -> Array:
        angles = jnp.array([q[0], q[0] + q[1]])
        return length * jnp.array([jnp.cos(angles).sum(), jnp.sin(angles).sum()])

    def resting(right: float, up: float) -> np.ndarray:
        bend = np.arccos(np.hypot(right, up) / (2 * length))
        return np.array([np.arctan2(up, right) - bend, 2 * bend, 0, 0])

    def inertia(t: Any, x: Array) -> Array:
        mixed = lower + coupling * jnp.cos(x[1])
        return jnp.array([[upper + 2 * mixed - lower, mixed], [mixed, lower]])

    def dynamics(t: Any, x: Array, u: Array) -> Array:
        whirl = coupling * jnp.sin(x[1]) * jnp.array([x[3] * (2 * x[2] + x[3]), -(x[2] ** 2)])
        gravity = weights[1] * jnp.cos(x[0] + x[1]) + weights[0] * jnp.cos(x[0]) * np.array([1, 0])
        return jnp.append(x[2:], jnp.linalg.solve(inertia(t, x), u + whirl - gravity))

    return Problem(
        dynamics=dynamics,
        constraints=lambda t, x: tip(x[:2])[0] - 0.75,
        inertia=inertia,
        friction=Friction(lambda t, x, v: jax.jvp(tip, (x[:2],), (v,))[1][1:], coefficient=0.5),
        running_cost=lambda t, x, u: 0.01 * u @ u,
        terminal_equalities=lambda x: x - resting(0.75, 0.2),
        x0=resting(0.55, -0.3),
        horizon=1.5,
        control_set=Box([-20, -10], [20, 10]),
        state_names=["shoulder", "elbow", "shoulder rate", "elbow rate"],
    )


def rough_cart_pole() -> Problem:
    """A cart on a rail with dry friction swings its pole up. Data: nosnoc; N = 20."""
    upright, cart, bob, length = np.array([0, np.pi, 0, 0]), 1.0, 0.1, 1.0

    def dynamics(t: Any, x: Array, u: Array) -> Array:
        cos, sin = jnp.cos(x[1]), jnp.sin(x[1])
        force = u[0] - 2 * jnp.sign(x[2]) + bob * sin * (length * x[3] ** 2 + _GRAVITY * cos)
        ahead = force / (cart + bob * sin**2)
        return jnp.array([x[2], x[3], ahead, -(ahead * cos + _GRAVITY * sin) / length])

    return Problem(
        dynamics=dynamics,
        running_cost=lambda t, x, u: np.array([10, 100, 1, 1]) @ (x - upright) ** 2 + u[0] ** 2,
        terminal_cost=lambda x: np.array([500, 100, 10, 10]) @ (x - upright) ** 2,
        path_inequalities=lambda t, x, u: np.array([1, -1]) * x[0] - 5,
        x0=[1, 0, 0, 0],
        horizon=5.0,
        control_set=Box(-30, 30),
        state_names=["cart", "angle", "cart speed", "angular speed"],
    )
