"""Friction beside nosnoc, and the gradient of a bounce beside MJX. See docs/benchmarks.md."""

import argparse
import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from reference import judge
from scipy.optimize import minimize_scalar
from timing import machine, seconds, table

import sweepjax as sj  # isort: skip (it sets JAX up)
import jax
import jax.numpy as jnp

GRAVITY, RESTITUTION, HORIZON = 9.81, 0.8, 1.5
HEIGHT, SLOPE = 0.4028620218, 0.6755560109  # in closed form
NOSNOC = (2, 2), (2, 3), (3, 3), (4, 3)  # Radau's stages, and finite elements in an interval
BALL = """<mujoco><option gravity="0 0 -9.81" iterations="1"/><worldbody>
<geom type="plane" size="1 1 1" condim="1"/>
<body pos="0 0 0.5"><joint type="slide" axis="0 0 1"/>
<geom size="0.5" mass="1" condim="1"/></body></worldbody></mujoco>"""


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


def by_mjx() -> Callable[..., np.ndarray]:
    """The height at T and its derivative, as a function of the steps and the contact's settings.

    A bounce lasts so many steps, and the force sets in over this share of its depth.
    """
    import mujoco
    from mujoco import mjx

    blank = mjx.put_model(mujoco.MjModel.from_xml_string(BALL))

    def height(y0: Any, steps: Any, lasting: Any, onset: Any, damping: Any) -> Any:
        frequency = np.pi * steps / (HORIZON * lasting)
        spring = -jnp.array([frequency**2, 2 * damping * frequency])
        impedance = jnp.array([1e-4, 0.9999, onset * math.sqrt(2 * GRAVITY) / frequency, 0.5, 2])
        contact = {"geom_solref": spring, "geom_solimp": impedance}
        contact = {name: jnp.stack([own, own]) for name, own in contact.items()}
        model = blank.tree_replace({"opt.timestep": HORIZON / steps, **contact})
        first = mjx.step(model, mjx.make_data(blank).replace(qpos=y0[None]))
        return jax.lax.fori_loop(1, steps, lambda _, data: mjx.step(model, data), first).qpos[0]

    @jax.jit
    def both(*given: Any) -> Any:
        return jnp.stack(jax.jvp(lambda y0: height(y0, *given), (jnp.ones(()),), (jnp.ones(()),)))

    return lambda *given: np.asarray(both(*given))


def tuned(run: Callable[..., np.ndarray], steps: int) -> tuple:
    """The settings with the best derivative, of those whose damping gives the right height."""
    found = []
    for contact in itertools.product([10.0, 30.0, 100.0, 300.0], [0.1, 0.5]):
        if contact[0] <= steps / 10:
            fit = minimize_scalar(
                lambda damping, own=contact: (run(steps, *own, float(damping))[0] - HEIGHT) ** 2,
                bounds=(0.04, 0.12),
                options={"xatol": 1e-4},
            )
            found.append((steps, *contact, float(fit.x)))
    return min(found, key=lambda settings: abs(run(*settings)[1] - SLOPE))


def bounce() -> str:
    """MJX's settings are chosen knowing the answer."""
    theirs, runs = by_mjx(), {"sweepjax, 200 steps": our_slope(200)}
    for steps in 200, 2000, 20_000:
        runs[f"MJX, {steps:,} steps"] = lambda best=tuned(theirs, steps): theirs(*best)[1]  # noqa: B008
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
