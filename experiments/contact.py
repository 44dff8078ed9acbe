"""Friction beside nosnoc, and the gradient of a bounce beside MJX. See docs/benchmarks.md."""

import argparse
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from reference import judge
from scipy.optimize import brentq
from timing import machine, seconds, table

import sweepjax as sj  # isort: skip (it sets JAX up)
import jax
import jax.numpy as jnp

GRAVITY, RESTITUTION, HORIZON, SLOPE = 9.81, 0.8, 1.5, 0.6755560109
NOSNOC = (2, 2), (2, 3), (3, 3), (4, 3)  # Radau's stages, and finite elements in an interval
BALL = """<mujoco><option gravity="0 0 -9.81" iterations="1"/><worldbody>
<geom type="plane" size="1 1 1" condim="1" solimp="0.9999 0.9999 0.001"/>
<body pos="0 0 0.5"><joint type="slide" axis="0 0 1"/>
<geom size="0.5" mass="1" condim="1" solimp="0.9999 0.9999 0.001"/></body></worldbody></mujoco>"""


def by_nosnoc(stages: int, elements: int) -> tuple[float, np.ndarray]:
    """The seconds that its solve phase takes on `motor`, and its controls."""
    import casadi
    import nosnoc

    x, u = casadi.SX.sym("x", 5), casadi.SX.sym("u")
    spring = 2400 * (x[1] - x[0])
    rates = (spring + 12 * x[4]) / 1.03, -spring / 0.56, (u - 12 * x[2] - 2 * x[4]) / 0.002
    free, friction = casadi.vertcat(x[2], x[3], *rates), np.array([0, 0, 2.1 / 1.03, 0, 0])
    fields = casadi.horzcat(free - friction, free + friction)
    model = nosnoc.NosnocModel(x, np.zeros(5), [fields], c=[x[2]], S=[np.array([[1], [-1]])], u=u)
    end, bound = x - np.array([0.01, 0.01, 0, 0, 0]), np.array([5.0])
    problem = nosnoc.NosnocOcp(lbu=-bound, ubu=bound, f_q=u**2, g_terminal=end)
    options = nosnoc.NosnocOpts(
        terminal_time=0.08, N_stages=30, n_s=stages, N_finite_elements=elements
    )
    solver, began = nosnoc.NosnocSolver(options, model, problem), time.perf_counter()
    controls = np.array(solver.solve()["u_list"])
    return time.perf_counter() - began, controls


def motor() -> str:
    """Every control is judged by the event-driven simulation."""
    problem = sj.problems.motor()
    solve = functools.partial(sj.solve, problem, intervals=30)
    controls, (ours,) = solve().controls, seconds(solve, repeats=3)
    found = {"sweepjax, defaults": (ours, controls)}
    found |= {f"nosnoc, {a} stages, {b} elements": by_nosnoc(a, b) for a, b in NOSNOC}
    rows = []
    for name, (spent, controls) in found.items():
        cost, violation, _ = judge(problem, controls)
        rows.append(
            [name, f"{cost:.6f}", f"{violation:.0e}", f"{spent:.1f}", f"{spent / ours:.1f}"]
        )
    return table(["`motor`", "cost", "its end is off by", "seconds", "ratio"], rows)


def our_slope(steps: int) -> Callable[[], Any]:
    """dy(T)/dy0 for a ball that is dropped from 1."""

    def height(y0: Any) -> Any:
        ball = sj.Problem(
            dynamics=lambda t, x, u: jnp.array([x[1], -GRAVITY]),
            constraints=lambda t, x: -x[0],
            inertia=[1.0],
            restitution=RESTITUTION,
            x0=jnp.array([y0, 0.0]),
            horizon=HORIZON,
        )
        return sj.simulate(ball, integrator=sj.Implicit(steps)).xs[-1, 0]

    slope = jax.jit(jax.jacfwd(height))
    return lambda: float(slope(1.0))


def _damping_ratio() -> float:
    """That of a spring and a damper which cannot pull, and give this restitution."""

    def restitution(ratio: float) -> float:
        return math.exp(-2 * ratio / math.sqrt(1 - ratio**2) * math.acos(ratio))

    return brentq(lambda ratio: restitution(ratio) - RESTITUTION, 0, 0.5)


def mjx_slope() -> Callable[[int, float], float]:
    """The same as a function of the number of steps, and of how many of them a bounce lasts."""
    import mujoco
    from mujoco import mjx

    blank, ratio = mjx.put_model(mujoco.MjModel.from_xml_string(BALL)), _damping_ratio()

    def height(y0: Any, steps: Any, lasting: Any) -> Any:
        frequency = np.pi * steps / (HORIZON * lasting)
        spring = jnp.tile(-jnp.array([frequency**2, 2 * ratio * frequency]), (2, 1))
        model = blank.tree_replace({"opt.timestep": HORIZON / steps, "geom_solref": spring})
        first = mjx.step(model, mjx.make_data(blank).replace(qpos=y0[None]))
        return jax.lax.fori_loop(1, steps, lambda _, data: mjx.step(model, data), first).qpos[0]

    slope = jax.jit(jax.jacfwd(height))
    return lambda steps, lasting: float(slope(jnp.ones(()), steps, 1.0 * lasting))


def bounce() -> str:
    """MJX gets the best of several stiffnesses, which is chosen knowing the answer."""
    theirs, runs = mjx_slope(), {"sweepjax, 200 steps": our_slope(200)}
    for steps in 200, 2000, 20_000, 200_000:
        best = min((3, 10, 30, 100, 300, 1000), key=lambda k: abs(theirs(steps, k) - SLOPE))
        runs[f"MJX, {steps:,} steps, {best} in a bounce"] = functools.partial(theirs, steps, best)
    errors, times = (
        [abs(run() - SLOPE) for run in runs.values()],
        seconds(*runs.values(), repeats=3),
    )
    rows = [
        [name, f"{error:.0e}", f"{1e3 * spent:.1f}", f"{spent / times[0]:.1f}"]
        for name, error, spent in zip(runs, errors, times, strict=True)
    ]
    return table(["a bounce's derivative", "error", "ms", "ratio"], rows)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=["motor", "bounce"])
    print(machine("jax", "nosnoc", "mujoco-mjx"), end="\n\n")
    for part in parser.parse_args().parts or ["motor", "bounce"]:
        print({"motor": motor, "bounce": bounce}[part](), flush=True)


if __name__ == "__main__":
    main()
