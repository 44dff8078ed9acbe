"""Beyond the paper's form: controlled sets, metrics, equalities, free starts, stiffness."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import positive
from .._model.controls import Box
from .._model.free import Free
from .._model.problem import Problem
from ..sets import Ellipses, Polytope, Subspace

_WIDE = Box(-10.0, 10.0)


def rolling_blade() -> Problem:
    """A controlled set: a blade rolls round the unit circle, and sweeps a point outward."""
    return Problem(
        dynamics=lambda t, x, u: jnp.array([0.0, 0.0, u[0]]),
        constraints=lambda t, x: 1 - x[0] * jnp.cos(x[2]) - x[1] * jnp.sin(x[2]),
        mobility=[1.0, 1.0, 0.0],
        running_cost=lambda t, x, u: u[0] ** 2 / 2,
        terminal_cost=lambda x: -(x[0] ** 2 + x[1] ** 2) / 4,
        x0=[1.0, -1.0, 0.0],
        horizon=1.0,
        control_set=_WIDE,
        state_names=["x", "y", "angle"],
        control_names=["turning rate"],
        constraint_names=["blade"],
    )


def heavy_block() -> Problem:
    """A metric: a light pusher must reach a block that is three times as hard to move."""
    return Problem(
        dynamics=lambda t, x, u: jnp.array([u[0], 0.0]),
        constraints=lambda t, x: x[0] - x[1],
        mobility=[1.0, 1 / 3],
        running_cost=lambda t, x, u: u[0] ** 2 / 2,
        terminal_cost=lambda x: -12 * x[1],
        x0=[0.0, 1.0],
        horizon=1.0,
        control_set=_WIDE,
        state_names=["pusher", "block"],
        control_names=["speed"],
        constraint_names=["contact"],
    )


def three_springs() -> Problem:
    """A set with no interior: one elastoplastic spring in series with two parallel ones.

    The state is their stresses, and u the rate at which the whole is stretched. It has no cost.
    """
    limits = np.array([2.5, 2.0, 1.0])
    yielding = Polytope(np.vstack([np.eye(3), -np.eye(3)]), np.tile(limits, 2))
    return Problem(
        dynamics=lambda t, x, u: jnp.array([4 * u[0], 0.0, 0.0]),
        constraints=yielding & Subspace([[1.0, -1.0, -1.0]], [0.0]),
        mobility=[4.0, 1.0, 3.0],
        x0=[0.0, 0.0, 0.0],
        horizon=6.0,
        control_set=_WIDE,
        state_names=["σ1", "σ2", "σ3"],
        control_names=["stretching rate"],
        constraint_names=[
            *(f"{way} {k}" for way in ("tension", "compression") for k in "123"),
            "balance",
        ],
    )


def periodic_cam() -> Problem:
    """A free, periodic start: keep a follower low, over a cam that lifts it once in each turn."""
    return Problem(
        dynamics=lambda t, x, u: -u,
        constraints=lambda t, x: 4 * t * (1 - t) - x,
        running_cost=lambda t, x, u: x[0] + u[0] ** 2 / 2,
        endpoint_equalities=lambda x_start, x_end: x_end - x_start,
        x0=Free([0.5]),
        horizon=1.0,
        control_set=_WIDE,
        state_names=["height"],
        control_names=["sinking speed"],
        constraint_names=["cam"],
    )


def diode_bridge() -> Problem:
    """An LC oscillator feeds a filtered load through four diodes (data: Siconos's tutorials)."""
    inductance, capacitance, load, filtering = 1e-2, 1e-6, 1e3, 3e-7
    return Problem(
        dynamics=lambda t, x, u: jnp.array(
            [-x[1] / capacitance, x[0] / inductance, -x[2] / (load * filtering)]
        ),
        constraints=lambda t, x: jnp.array([x[0] - x[2], -x[0] - x[2]]),
        mobility=[1 / capacitance, 1 / inductance, 1 / filtering],
        x0=[10.0, 0.0, 0.0],
        project_start=True,
        horizon=4.999e-3,
        state_names=["oscillator voltage", "current", "load voltage"],
        constraint_names=["forward diodes", "reverse diodes"],
    )


def two_ellipses() -> Problem:
    """Bodies that turn: two ellipses are driven together, and each levers the other upright."""
    centre, angle = math.sqrt(2.5), math.pi / 4
    return Problem(
        dynamics=lambda t, x, u: jnp.array([1.0, 0.0, 0.0, -1.0, 0.0, 0.0]),
        constraints=Ellipses([[2.0, 1.0], [2.0, 1.0]]),
        x0=[-centre, 0.0, -angle, centre, 0.0, angle],
        horizon=1.0,
        state_names=[f"{name} {k}" for k in "12" for name in ("x", "y", "angle")],
    )


def stiff_circuit(fast: float = 1e-3) -> Problem:
    """A stiff f: charge a capacitor through a diode, between the time constants `fast` and 2."""
    fast = positive("fast", fast)

    def dynamics(t: Any, x: Array, u: Array) -> Array:
        current = 1e-6 * jnp.expm1((x[0] - x[1]) / 0.05)
        return jnp.array([(u[0] - x[0] - current) / fast, current - x[1] / 2])

    return Problem(
        dynamics=dynamics,
        running_cost=lambda t, x, u: (x[1] - 1) ** 2 + 0.01 * u[0] ** 2,
        x0=[0.0, 0.0],
        horizon=2.0,
        control_set=Box(0.0, 3.0),
        state_names=["input voltage", "output voltage"],
        control_names=["source voltage"],
    )


def hypersensitive() -> Problem:
    """Short transients at both ends of a very long horizon (data from GPOPS)."""
    return Problem(
        dynamics=lambda t, x, u: u - x**3,
        running_cost=lambda t, x, u: (x[0] ** 2 + u[0] ** 2) / 2,
        terminal_equalities=lambda x: x - 1,
        x0=[1.5],
        horizon=1e4,
        control_set=Box(-50.0, 50.0),
    )


def yielding_frame() -> Problem:
    """A tendon on the first floor keeps down the drifts of five storeys in an earthquake; N = 50.

    Each storey is an elastoplastic spring with a damper, under a floor of unit mass. The state is
    the floors' positions, their speeds, and the storeys' shear forces.
    """
    strengths, stiffness, horizon = np.array([5, 4.7, 4, 3, 1.7]), 400.0, 5.0
    # The ground's acceleration is a moving average of white noise, which swells and dies down.
    times = np.linspace(0, horizon, 251)
    noise = np.pad(np.random.default_rng(1).normal(size=times.size), 2)
    smoothed = np.lib.stride_tricks.sliding_window_view(noise, 5).mean(1)
    shaking = 6 * np.sin(np.pi * times / horizon) * smoothed

    def of_storeys(floors: Array) -> Array:
        return floors - jnp.append(0.0, floors[:-1])

    def dynamics(t: Any, x: Array, u: Array) -> Array:
        _, speeds, shears = jnp.split(x, 3)
        below = shears + of_storeys(speeds)
        forces = jnp.append(below[1:], 0.0) - below + jnp.pad(u, (0, 4))
        accelerations = forces - jnp.interp(t, times, shaking)
        return jnp.concatenate([speeds, accelerations, stiffness * of_storeys(speeds)])

    return Problem(
        dynamics=dynamics,
        constraints=lambda t, x: jnp.append(x[10:], -x[10:]) - np.tile(strengths, 2),
        running_cost=lambda t, x, u: 1e3 * (of_storeys(x[:5]) ** 2).sum() + 1e-3 * u @ u,
        x0=np.zeros(15),
        horizon=horizon,
        control_set=Box(-3, 3),
        state_names=[f"{part} {k}" for part in ("floor", "speed", "shear") for k in range(1, 6)],
    )
