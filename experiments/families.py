"""Families of random problems. `family(index)` builds one member, always the same.

The members of a family share their functions, and so their compiled code.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import sweepjax as sj

Params = dict[str, Any]


def _squared(v: Array) -> Array:
    return jnp.sum(v**2)


_POLYTOPE = {
    "dynamics": lambda t, x, u, p: p["A"] @ x + p["B"] @ u,
    "constraints": lambda t, x, p: (
        p["faces"] @ (x - p["sway"] * jnp.sin(p["rate"] * t)) - p["offsets"]
    ),
    "running_cost": lambda t, x, u, p: p["q"] @ (x - p["goal"]) ** 2 + p["r"] * _squared(u),
    "terminal_cost": lambda x, p: _squared(x - p["goal"]),
}


def polytope(n: int, running: float, index: int) -> sj.Problem:
    """Linear dynamics in a swaying polytope. Optima graze its faces, and so lie on kinks."""
    rng, p = np.random.default_rng([n, index]), {}
    faces = rng.normal(size=(n + 2, n))
    p["faces"] = faces / np.linalg.norm(faces, axis=1, keepdims=True)
    p["A"], p["B"] = 0.6 * rng.normal(size=(n, n)), rng.normal(size=(n, 2))
    p["offsets"], p["sway"] = rng.uniform(0.4, 1, n + 2), 0.5 * rng.normal(size=n)
    p["rate"], p["goal"] = rng.uniform(1, 3), 1.5 * rng.normal(size=n)
    p["q"], p["r"] = running * rng.uniform(0.2, 1, n), running * rng.uniform(0.02, 0.3)
    x0, limits = rng.uniform(-0.15, 0.15, n), sj.Box([-1, -1], [1, 1])
    return sj.Problem(**_POLYTOPE, x0=x0, horizon=2.0, control_set=limits, params=p)


def _posts(t: Any, p: Params, xp: Any = jnp) -> Array:
    return p["centres"] + p["sway"] * xp.sin(p["rates"][:, None] * t)


_SLALOM = {
    "dynamics": lambda t, x, u, p: u,
    "constraints": lambda t, x, p: p["radii"] ** 2 - jnp.sum((x - _posts(t, p)) ** 2, axis=1),
    "running_cost": lambda t, x, u, p: 1 + p["r"] * _squared(u),
    "terminal_equalities": lambda x, p: x - p["goal"],
}


def _is_open(p: Params) -> bool:
    """Whether the posts never meet, and leave the start and the goal free."""
    posts, radii = _posts(np.linspace(0, 12, 600)[:, None, None], p, np), p["radii"]
    gaps = np.linalg.norm(posts - np.roll(posts, 1, axis=1), axis=2) - radii - np.roll(radii, 1)
    free = (np.linalg.norm(v, axis=-1) > radii + 0.05 for v in (p["centres"], posts - p["goal"]))
    return bool(gaps.min() > 0.1 and all(side.all() for side in free))


def slalom(index: int) -> sj.Problem:
    """Past three moving posts to a goal, in free time, with the speed in a ball."""
    rng, p = np.random.default_rng([7, index]), {}
    while not (p and _is_open(p)):
        along = np.array([1.2, 2.5, 3.8]) + rng.uniform(-0.3, 0.3, 3)
        p["centres"] = np.column_stack([along, rng.uniform(-0.8, 0.8, 3)])
        p["sway"], p["rates"] = rng.uniform(-0.5, 0.5, (3, 2)), rng.uniform(0.5, 1.5, 3)
        p["radii"] = rng.uniform(0.35, 0.7, 3)
        p["goal"] = np.array([5.3, 0]) + rng.uniform(-1, 1, 2) * [0.3, 1]
        p["r"] = rng.uniform(0.02, 0.3)
    horizon, speeds = sj.FreeTime(1, 12), sj.Ball([0, 0], 1)
    return sj.Problem(**_SLALOM, x0=[0, 0], horizon=horizon, control_set=speeds, params=p)


_PUSH = {
    "dynamics": lambda t, x, u, p: jnp.concatenate([u, jnp.zeros(2)]),
    "constraints": lambda t, x, p: p["apart"] - jnp.linalg.norm(x[:2] - x[2:]),
    "running_cost": lambda t, x, u, p: p["r"] * _squared(u) + 0.1 * _squared(x[2:] - p["goal"]),
    "terminal_cost": lambda x, p: p["weight"] * _squared(x[2:] - p["goal"]),
}


def push(index: int) -> sj.Problem:
    """A finger that starts away from a ball pushes it to a goal in any direction."""
    rng = np.random.default_rng([11, index])
    apart, angles = rng.uniform(0.5, 1.2), rng.uniform(0, 2 * np.pi, 2)
    ways = np.column_stack([np.cos(angles), np.sin(angles)])
    p = {"apart": apart, "goal": rng.uniform(0.5, 2) * ways[0]}
    p |= {"r": 10 ** rng.uniform(-2.5, -1), "weight": 10 ** rng.uniform(0.5, 2)}
    x0, speeds = [*(apart + rng.uniform(0.3, 2)) * ways[1], 0, 0], sj.Box([-2, -2], [2, 2])
    return sj.Problem(**_PUSH, x0=x0, horizon=4.0, control_set=speeds, params=p)


_CRANE = {
    "dynamics": lambda t, x, u, p: jnp.array(
        [x[1], u[0], x[3], -p["stiffness"] * jnp.sin(x[2]) - u[0] * jnp.cos(x[2])]
    ),
    "running_cost": lambda t, x, u, p: 1 + p["r"] * u[0] ** 2,
    "terminal_equalities": lambda x, p: x - p["distance"] * jnp.array([1.0, 0, 0, 0]),
    "path_inequalities": lambda t, x, u, p: jnp.array(
        [x[1] - p["speed"], x[2] ** 2 - p["swing"] ** 2]
    ),
}


def crane(index: int) -> sj.Problem:
    """Carry a hanging load from rest to rest, soon, under limits on speed and swing. No set."""
    rng = np.random.default_rng([13, index])
    p = {"stiffness": rng.uniform(2, 8), "distance": rng.uniform(1, 4)}
    p |= {"speed": rng.uniform(0.6, 1.5), "swing": rng.uniform(0.15, 0.5)}
    p["r"] = 10 ** rng.uniform(-2, 0)
    horizon = sj.FreeTime(0.5, 30)
    return sj.Problem(
        **_CRANE, x0=np.zeros(4), horizon=horizon, control_set=sj.Box(-1, 1), params=p
    )


_BACKLASH = {
    "dynamics": lambda t, x, u, p: jnp.array([x[1], u[0] - p["drag"] * x[1], 0.0]),
    "constraints": lambda t, x, p: jnp.array([1.0, -1.0]) * (x[2] - x[0]) - p["play"],
    "running_cost": lambda t, x, u, p: (
        (x[2] - p["height"] * jnp.sin(p["rate"] * t + p["phase"])) ** 2 + p["r"] * u[0] ** 2
    ),
}


def backlash(index: int) -> sj.Problem:
    """A motor makes a load follow a wave, through a gear with play."""
    rng = np.random.default_rng([17, index])
    p = {"drag": rng.uniform(0.2, 2), "play": rng.uniform(0.05, 0.4)}
    p |= {"height": rng.uniform(0.5, 1.5), "rate": rng.uniform(1, 2.5)}
    p |= {"phase": rng.uniform(0, 2 * np.pi), "r": 10 ** rng.uniform(-3, -1)}
    return sj.Problem(**_BACKLASH, x0=np.zeros(3), horizon=5.0, control_set=sj.Box(-4, 4), params=p)


_SWITCHED = {
    "dynamics": lambda t, x, u, p: u @ (p["A"] @ x + p["b"]),
    "constraints": sj.sets.Ball(lambda t, p: p["drift"] * t, lambda t, p: p["radius"]),
    "running_cost": lambda t, x, u, p: _squared(x - p["goal"]) + p["r"] * _squared(u),
    "terminal_inequalities": lambda x, p: _squared(x - 3 * p["drift"]) - 0.99 * p["radius"] ** 2,
}


def switched(index: int) -> sj.Problem:
    """Mix three affine fields, with weights in a simplex, inside a drifting disc."""
    rng = np.random.default_rng([19, index])
    angles = rng.uniform(0, 2 * np.pi) + 2 * np.pi / 3 * np.arange(3)
    p = {"b": 2 * np.column_stack([np.cos(angles), np.sin(angles)])}
    p |= {"A": 0.3 * rng.normal(size=(3, 2, 2)), "drift": rng.uniform(-0.15, 0.15, 2)}
    p |= {"radius": rng.uniform(0.5, 1), "goal": rng.normal(size=2), "r": rng.uniform(0, 0.1)}
    return sj.Problem(**_SWITCHED, x0=[0, 0], horizon=3.0, control_set=sj.Simplex(3), params=p)


_FORMING = {
    "dynamics": lambda t, x, u, p: jnp.array(
        [x[1], u[0] - p["damping"] * x[1] - p["stiffness"] * x[2], x[1]]
    ),
    "constraints": lambda t, x, p: jnp.array([x[2], -x[2]]) - p["limit"],
    "running_cost": lambda t, x, u, p: u[0] ** 2 / 2,
    "terminal_equalities": lambda x, p: x - p["target"] * jnp.array([1.0, 0, 0]),
}


def forming(index: int) -> sj.Problem:
    """An elastoplastic spring must take a permanent set. While it is elastic, it takes none."""
    rng = np.random.default_rng([23, index])
    p = {"stiffness": rng.uniform(2, 8), "damping": rng.uniform(0.02, 0.5)}
    p |= {"limit": rng.uniform(0.15, 0.5), "target": rng.choice([-1, 1]) * rng.uniform(0.1, 1)}
    return sj.Problem(**_FORMING, x0=np.zeros(3), horizon=6.0, control_set=sj.Box(-4, 4), params=p)


_VALVE = {
    "dynamics": lambda t, x, u, p: jnp.array(
        [
            p["rate"] * (u[0] - x[0]),
            jnp.maximum(x[0] - p["overlap"], 0) ** 2 - jnp.minimum(x[0] + p["overlap"], 0) ** 2,
        ]
    ),
    "running_cost": lambda t, x, u, p: u[0] ** 2,
    "terminal_equalities": lambda x, p: x - p["volume"] * jnp.array([0.0, 1]),
}


def valve(index: int) -> sj.Problem:
    """A spool must move past its overlap before anything flows, meter a volume, and close."""
    rng = np.random.default_rng([29, index])
    p = {"rate": rng.uniform(2, 8), "overlap": rng.uniform(0.2, 0.6)}
    p["volume"] = rng.choice([-1, 1]) * rng.uniform(0.1, 0.5) * 3 * (1 - p["overlap"]) ** 2
    return sj.Problem(**_VALVE, x0=np.zeros(2), horizon=4.0, control_set=sj.Box(-1, 1), params=p)


_SLIDER = {
    "dynamics": lambda t, x, u, p: jnp.array([x[1], u[0] - p["spring"] * x[0] - 0.3 * x[1], 0.0]),
    "constraints": lambda t, x, p: jnp.array([1.0, -1.0]) * (x[2] - x[0]) - p["play"],
    "mobility": np.array([0.0, 0.0, 1.0]),
    "running_cost": lambda t, x, u, p: u[0] ** 2,
    "terminal_equalities": lambda x, p: x - p["place"] * jnp.array([0.0, 0, 1]),
}


def slider(index: int) -> sj.Problem:
    """A sprung fork with much play sets a slider down at a place, and comes back to rest."""
    rng = np.random.default_rng([31, index])
    p = {"spring": rng.uniform(0.5, 3), "play": rng.uniform(0.3, 0.8)}
    p["place"] = rng.choice([-1, 1]) * rng.uniform(0.2, 0.9) * p["play"]
    return sj.Problem(**_SLIDER, x0=np.zeros(3), horizon=5.0, control_set=sj.Box(-4, 4), params=p)


_HAUL = {
    "dynamics": lambda t, x, u, p: jnp.array(
        [x[2], x[3], u[0] + p["spring"] * (x[1] - x[0]), p["spring"] * (x[0] - x[1]) / p["mass"]]
    ),
    "inertia": lambda t, x, p: jnp.array([1.0, p["mass"]]),
    "friction": sj.Friction(lambda t, x, rate, p: rate, limit=lambda t, x, u, p: p["limits"]),
    "running_cost": lambda t, x, u, p: p["r"] * u[0] ** 2,
    "terminal_cost": lambda x, p: 10 * (x[1] - p["goal"]) ** 2 + _squared(x[2:]),
}


def haul(index: int) -> sj.Problem:
    """A driven block drags a load on a spring to a goal. Both start stuck on a rough floor."""
    rng = np.random.default_rng([37, index])
    p = {
        "spring": rng.uniform(3, 15),
        "mass": rng.uniform(0.5, 2),
        "limits": rng.uniform(0.3, 1.5, 2),
    }
    p |= {"goal": rng.choice([-1, 1]) * rng.uniform(0.7, 2), "r": 10 ** rng.uniform(-2.5, -1.3)}
    return sj.Problem(**_HAUL, x0=np.zeros(4), horizon=3.0, control_set=sj.Box(-8, 8), params=p)


_CAROM = {
    "dynamics": lambda t, x, u, p: jnp.concatenate([x[4:], u, -p["drag"] * x[6:]]),
    "constraints": sj.sets.Discs(2, lambda t, p: p["radii"]),
    "inertia": lambda t, x, p: jnp.repeat(jnp.array([1.0, p["mass"]]), 2),
    "restitution": lambda t, x, p: p["restitution"],
    "running_cost": lambda t, x, u, p: p["r"] * _squared(u),
    "terminal_cost": lambda x, p: _squared(x[2:4] - p["goal"]),
}


def carom(index: int) -> sj.Problem:
    """A driven disc starts away from another, and must knock it to a goal."""
    rng = np.random.default_rng([41, index])
    angles = rng.uniform(0, 2 * np.pi) + np.array([0, rng.uniform(-1, 1)])
    ways = np.column_stack([np.cos(angles), np.sin(angles)])
    p = {"radii": rng.uniform(0.15, 0.35, 2), "mass": rng.uniform(0.3, 1.5)}
    p |= {"restitution": rng.uniform(0.3, 1), "drag": rng.uniform(0, 0.5)}
    p |= {"goal": rng.uniform(1, 2.5) * ways[1], "r": 10 ** rng.uniform(-2, -1)}
    x0, forces = np.pad(-rng.uniform(0.9, 1.8) * ways[0], (0, 6)), sj.Box([-6, -6], [6, 6])
    return sj.Problem(**_CAROM, x0=x0, horizon=2.0, control_set=forces, params=p)


def _corners(q: jax.Array, p: dict) -> jax.Array:
    """Those of a box, from the first bottom one round, as rows of x and of the height."""
    along, up = p["half"][:, None] * np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    cos, sin = jnp.cos(q[2]), jnp.sin(q[2])
    return q[:2, None] + jnp.array([cos * along - sin * up, sin * along + cos * up])


def _box_inertia(p: dict) -> jax.Array:
    return jnp.append(jnp.ones(2), _squared(p["half"]) / 3)


_TIP = {
    "dynamics": lambda t, x, u, p: jnp.append(
        x[3:], jnp.array([u[0], -9.81, u[1]]) / _box_inertia(p)
    ),
    "constraints": lambda t, x, p: -_corners(x[:3], p)[1],
    "inertia": lambda t, x, p: _box_inertia(p),
    "friction": sj.Friction(
        lambda t, x, v, p: jax.jvp(lambda q: _corners(q, p)[0], (x[:3],), (v,))[1],
        coefficient=lambda t, x, u, p: p["mu"],
    ),
    "running_cost": lambda t, x, u, p: 0.1 * _squared(u),
    "terminal_cost": lambda x, p: (
        30 * ((x[0] - p["goal"]) ** 2 + (x[2] + np.pi / 2) ** 2) + _squared(x[3:])
    ),
}


def tip(index: int) -> sj.Problem:
    """A force and a torque tip a box over on a rough floor, and leave it on its side at a goal."""
    rng = np.random.default_rng([43, index])
    half = np.array([rng.uniform(0.15, 0.25), rng.uniform(0.25, 0.45)])
    p = {"half": half, "mu": rng.uniform(0.3, 0.9), "goal": half.sum() * rng.uniform(0.8, 1.6)}
    x0, forces = [0, half[1], 0, 0, 0, 0], sj.Box([-10, -5], [10, 5])
    return sj.Problem(**_TIP, x0=x0, horizon=1.5, control_set=forces, params=p)


def _swinging(t: jax.Array, x: jax.Array, u: jax.Array, p: dict) -> jax.Array:
    cos, sin, mass, length = jnp.cos(x[1]), jnp.sin(x[1]), p["mass"], p["length"]
    force = u[0] + mass * sin * (length * x[3] ** 2 + 9.81 * cos)
    cart = force / (1 + mass * sin**2)
    return jnp.array([x[2], x[3], cart, -(cart * cos + 9.81 * sin) / length])


def _cart_inertia(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
    mixed = p["mass"] * p["length"] * jnp.cos(x[1])
    return jnp.array([[1 + p["mass"], mixed], [mixed, p["mass"] * p["length"] ** 2]])


def _from_upright(x: jax.Array) -> jax.Array:
    return jnp.array([2.0, 10, 0.3, 0.3]) @ (x - np.array([0, np.pi, 0, 0])) ** 2


_SWING = {
    "dynamics": _swinging,
    "inertia": _cart_inertia,
    "friction": sj.Friction(lambda t, x, rate, p: rate[:1], limit=lambda t, x, u, p: p["friction"]),
    "running_cost": lambda t, x, u, p: _from_upright(x) + p["r"] * u[0] ** 2,
    "terminal_cost": lambda x, p: 10 * _from_upright(x),
}


def swing(index: int) -> sj.Problem:
    """A cart on a rough rail swings its pole up, and balances it."""
    rng = np.random.default_rng([47, index])
    p = {"mass": rng.uniform(0.1, 0.5), "length": rng.uniform(0.3, 0.8)}
    p |= {"friction": rng.uniform(0.3, 2), "r": 10 ** rng.uniform(-1.7, -1)}
    x0 = [rng.uniform(-1, 1), 0, 0, 0]
    return sj.Problem(**_SWING, x0=x0, horizon=3.0, control_set=sj.Box(-25, 25), params=p)


FAMILIES: dict[str, Callable[[int], sj.Problem]] = {
    "polytope3": lambda index: polytope(3, 1, index),
    "polytope4": lambda index: polytope(4, 0, index),
    "slalom": slalom,
    "push": push,
    "crane": crane,
    "backlash": backlash,
    "switched": switched,
    "forming": forming,
    "valve": valve,
    "slider": slider,
    "haul": haul,
    "carom": carom,
    "tip": tip,
    "swing": swing,
}
