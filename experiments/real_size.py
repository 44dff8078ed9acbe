"""Problems of real size beside the tools that a user would otherwise take. See docs/benchmarks.md.

Each peer solves a rough transcription from rest, and checks nothing. Its time is that of its solve
phase, and ours that of a repeat solve.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from families import forming
from reference import judge
from scipy.optimize import minimize
from timing import machine, seconds, table

import sweepjax as sj  # isort: skip (it sets JAX up)
import jax
import jax.numpy as jnp

GRAVITY = 9.81
Peer = tuple[float, float]  # its seconds, and the cost that it claims


def hopper_by_ipopt(substeps: int = 4) -> Peer:
    """Moreau's time steps with relaxed complementarity, whose bound falls from 1 to 1e-4."""
    import casadi

    intervals, masses, opti = 20, np.array([1.1, 1.1, 0.275, 0.1]), casadi.Opti()
    steps, poses = (
        intervals * substeps,
        [[0.1, 0.5, 0, 0.5], [0.4, 0.8, 0, 0.1], [0.7, 0.5, 0, 0.5]],
    )
    h, arc = 1.5 / steps, np.polyfit([0, 0.75, 1.5], np.pad(poses, ((0, 0), (0, 4))), 2)
    xs, us, forces = opti.variable(8, steps), opti.variable(2, intervals), opti.variable(4, steps)
    q, bound = casadi.SX.sym("q", 4), opti.parameter()
    foot = q[:2] + q[3] * casadi.vertcat(casadi.sin(q[2]), -casadi.cos(q[2]))
    foot = casadi.Function("foot", [q], [foot, casadi.jacobian(foot, q)])
    lower = np.array([0, 0, -np.pi, 0.1, -10, -10, -5, -5])
    upper = np.array([0.8, 1.5, np.pi, 0.5, 10, 10, 5, 5])

    def off_arc(t: float, x: Any, weights: list[float]) -> Any:
        return casadi.dot(np.append(weights, [0.1] * 4), (x - np.polyval(arc, t)) ** 2)

    before, cost = casadi.DM(np.polyval(arc, 0)), off_arc(1.5, xs[:, -1], [300] * 4)
    for k in range(steps):
        x, u, (normal, ahead, back, speed) = xs[:, k], us[:, k // substeps], forces[:, k].nz
        middle = (before + x) / 2
        jacobian = foot(middle[:4])[1]
        thrust = u[1] * casadi.vertcat(-casadi.sin(middle[2]), casadi.cos(middle[2]))
        push = casadi.vertcat(thrust, u) + jacobian.T @ casadi.vertcat(ahead - back, normal)
        push -= np.array([0, masses[1] * GRAVITY, 0, 0])
        slip = jacobian[0, :] @ x[4:]
        rooms = foot(x[:4])[0][1], speed + slip, speed - slip, 0.45 * normal - ahead - back
        rooms = casadi.vertcat(*rooms)
        opti.subject_to(x - before == h * casadi.vertcat(x[4:], push / masses))
        opti.subject_to([rooms >= 0, forces[:, k] >= 0, rooms * forces[:, k] <= bound])
        opti.subject_to(opti.bounded(lower, x, upper))
        cost += h * (off_arc((k + 0.5) * h, middle, [50, 50, 20, 50]) + 0.01 * casadi.sumsqr(u))
        before = x
    opti.subject_to(opti.bounded(-50, casadi.vec(us), 50))
    opti.minimize(cost)
    opti.set_initial(xs, np.tile(np.polyval(arc, 0)[:, None], steps))
    options = {"print_time": False, "expand": True, "detect_simple_bounds": True}
    opti.solver("ipopt", options, {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive"})
    spent = 0.0
    for value in 10.0 ** -np.arange(5):
        opti.set_value(bound, value)
        if value == 1:  # the first call also builds the solver
            opti.solve()
        began, found = time.perf_counter(), opti.solve()
        spent += time.perf_counter() - began
        opti.set_initial(found.value_variables())
    return spent, found.value(cost)


def cart_pole_by_nosnoc() -> Peer:
    """Finite elements with switch detection, two in each interval."""
    import casadi
    import nosnoc

    x, u, upright = casadi.SX.sym("x", 4), casadi.SX.sym("u"), np.array([0, np.pi, 0, 0])
    cos, sin = casadi.cos(x[1]), casadi.sin(x[1])

    def field(friction: float) -> Any:
        ahead = (u + friction + 0.1 * sin * (x[3] ** 2 + GRAVITY * cos)) / (1 + 0.1 * sin**2)
        return casadi.vertcat(x[2], x[3], ahead, -ahead * cos - GRAVITY * sin)

    fields, signs = casadi.horzcat(field(-2), field(2)), np.array([[1], [-1]])
    model = nosnoc.NosnocModel(x, np.array([1.0, 0, 0, 0]), [fields], c=[x[2]], S=[signs], u=u)
    squares, limits = (x - upright) ** 2, np.array([5, np.inf, np.inf, np.inf])
    problem = nosnoc.NosnocOcp(
        lbu=np.array([-30.0]),
        ubu=np.array([30.0]),
        lbx=-limits,
        ubx=limits,
        f_q=casadi.dot(np.array([10, 100, 1, 1]), squares) + u**2,
        f_terminal=casadi.dot(np.array([500, 100, 10, 10]), squares),
    )
    options = nosnoc.NosnocOpts(terminal_time=5.0, N_stages=20, n_s=2, N_finite_elements=2)
    solver, began = nosnoc.NosnocSolver(options, model, problem), time.perf_counter()
    cost = float(solver.solve()["cost_val"])
    return time.perf_counter() - began, cost


def clipped_run(problem: sj.Problem, limits: Any, controls: Any, steps: int, *params: Any) -> Any:
    """The cost and the last state by midpoint steps, each clipped to |x| ≤ limits."""
    h = float(problem.horizon) / steps

    def step(carry: tuple, k: Any) -> tuple:
        (cost, x), t, u = carry, k * h, controls[k * len(controls) // steps, None]
        middle = jnp.clip(x + h / 2 * problem.dynamics(t, x, u, *params), -limits, limits)
        x = jnp.clip(x + h * problem.dynamics(t + h / 2, middle, u, *params), -limits, limits)
        return (cost + h * problem.running_cost(t + h / 2, middle, u, *params), x), None

    return jax.lax.scan(step, (0.0, jnp.asarray(problem.x0)), jnp.arange(steps))[0]


def frame_by_lbfgs() -> Peer:
    """SciPy's L-BFGS-B on 5,000 clipped steps."""
    problem, limits = sj.problems.yielding_frame(), np.append([np.inf] * 10, [5, 4.7, 4, 3, 1.7])
    objective = jax.jit(jax.value_and_grad(lambda u: clipped_run(problem, limits, u, 5000)[0]))
    solve = functools.partial(
        minimize, objective, np.zeros(50), jac=True, method="L-BFGS-B", bounds=[(-3, 3)] * 50
    )
    cost = solve().fun
    return seconds(solve, repeats=1)[0], cost


def beside(name: str, intervals: int, peer_name: str, peer: Callable[[], Peer]) -> list[str]:
    """The row of one problem."""
    solve = functools.partial(sj.solve, getattr(sj.problems, name)(), intervals=intervals)
    found, (ours,), (theirs, claimed) = solve(), seconds(solve, repeats=1), peer()
    row = [f"`{name}`", f"{found.cost:.6g}", "yes" if found.optimal else "no", f"{ours:.1f}"]
    return [*row, peer_name, f"{claimed:.6g}", f"{theirs:.1f}", f"{theirs / ours:.2f}"]


def peers() -> str:
    """The table of the three gallery problems."""
    rows = [
        beside("hopper", 20, "IPOPT", hopper_by_ipopt),
        beside("rough_cart_pole", 20, "nosnoc", cart_pole_by_nosnoc),
        beside("yielding_frame", 50, "L-BFGS-B", frame_by_lbfgs),
    ]
    header = ["problem", "our cost", "optimal", "ours (s)", "peer", "the cost that it claims"]
    return table([*header, "its time (s)", "ratio"], rows)


def basins(first: int, members: int) -> str:
    """How many members of `forming` end within 0.1 % of the best of ten starts of SLSQP."""
    shared = forming(first)

    def terms(controls: Any, params: dict) -> Any:
        limits = jnp.array([np.inf, np.inf, params["limit"]])
        cost, end = clipped_run(shared, limits, controls, 1000, params)
        return jnp.append(cost, shared.terminal_equalities(end, params))

    values, slopes = jax.jit(terms), jax.jit(jax.jacrev(terms))

    def by_slsqp(params: dict, seed: int) -> float:
        start = np.repeat(np.random.default_rng(seed).uniform(-2, 2, 10), 5)
        ends = {"type": "eq", "fun": lambda u: np.array(values(u, params)[1:])}
        ends["jac"] = lambda u: np.array(slopes(u, params)[1:])
        found = minimize(
            lambda u: float(values(u, params)[0]),
            start,
            jac=lambda u: np.array(slopes(u, params)[0]),
            method="SLSQP",
            bounds=[(-4, 4)] * 50,
            constraints=ends,
            options={"maxiter": 200, "ftol": 1e-9},
        )
        return found.fun if np.abs(ends["fun"](found.x)).max() < 1e-5 else np.inf

    optimal, gaps, times = 0, [], []
    for problem in map(forming, range(first, first + members)):
        found = sj.solve(problem, throw=False)
        real = judge(problem, found.policy if found.needs_feedback else found.controls).cost
        best = min(by_slsqp(problem.params, seed) for seed in range(10))
        optimal += found.optimal
        gaps.append(real / best - 1 if found.success else np.inf)
        times.append(found.seconds)
    row = [members, optimal, np.less(gaps, 1e-3).sum(), np.less(gaps, -1e-3).sum()]
    header = ["members", "optimal", "within 0.1 % or lower", "lower by more", "worst gap"]
    longest = f"{max(times) / np.median(times):.0f}"
    return table([*header, "longest, in medians"], [[*row, f"{max(gaps):.1%}", longest]])


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=["peers", "basins"])
    parser.add_argument("--first", type=int, default=8000, help="the first member of `forming`")
    parser.add_argument("--members", type=int, default=30)
    given = parser.parse_args()
    parts = {"peers": peers, "basins": functools.partial(basins, given.first, given.members)}
    print(machine("jax", "scipy", "casadi"), end="\n\n")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for part in given.parts or parts:
            print(parts[part](), flush=True)


if __name__ == "__main__":
    main()
