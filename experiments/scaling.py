"""How time grows with γ, the intervals, the batch and the states; and large systems beside peers.

The crowd's peer is cromosim, from the benchmark extra.
"""

import argparse
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from peer.large import catch_up, deepest_overlap, walk
from timing import machine, peak_megabytes, seconds, table

import sweepjax as sj  # isort: skip (it sets JAX up)
import jax
import jax.numpy as jnp
import lattice

STEP = 0.05


def gradient(
    problem: sj.Problem, controls: np.ndarray, gamma: float = math.inf, substeps: int = 4
) -> Callable[[], Any]:
    """A compiled gradient; vmapped if the controls are a stack."""
    slope = jax.grad(
        lambda u: sj.simulate(problem, u, gamma=gamma, integrator=sj.Implicit(substeps)).cost
    )
    compiled = jax.jit(jax.vmap(slope) if controls.ndim == 3 else slope).lower(controls).compile()
    return lambda: np.asarray(compiled(controls))


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds of one call, and its result."""
    began, result = time.perf_counter(), action()
    return time.perf_counter() - began, result


def ellipsoid(n: int) -> sj.Problem:
    """n states that drift against one curved constraint."""
    weights, drift, aim = np.linspace(1, 2, n), *np.cos(np.arange(n) - [[0], [1.5]]) / n**0.5
    return sj.Problem(
        dynamics=lambda t, x, u: 2 * drift + u[0] * jnp.roll(x, 1),
        constraints=lambda t, x: (weights * x**2).sum() - 1,
        terminal_cost=lambda x: x @ aim,
        x0=np.zeros(n),
        horizon=2.0,
        control_set=sj.Box(-1, 1),
    )


def growth() -> str:
    """Pairs of small cases."""
    lens = sj.problems.growing_lens()

    def switching(intervals: int, *batch: int) -> np.ndarray:
        bang = np.where(np.arange(intervals) < 0.62 * intervals, 1.0, -1.0)[:, None]
        return bang * np.random.default_rng(0).uniform(0.8, 1, (*batch, 1, 1))

    half = np.full((50, 1), 0.5)
    cases = {
        "gradient, γ from 100 to 1e9": [gradient(lens, switching(50), g) for g in (100, 1e9)],
        "gradient, 50 to 500 intervals": [gradient(lens, switching(n)) for n in (50, 500)],
        "gradient, 500 to 5000 intervals": [gradient(lens, switching(n)) for n in (500, 5000)],
        "gradient, a batch of 8 to 80": [gradient(lens, switching(50, b)) for b in (8, 80)],
        "one constraint, gradient, 100 to 1000 states": [
            gradient(ellipsoid(n), half) for n in (100, 1000)
        ],
        "one constraint, `simulate`, 100 to 1000 states": [
            functools.partial(sj.simulate, ellipsoid(n), [0.5]) for n in (100, 1000)
        ],
    }
    times = {name: seconds(*pair, repeats=9) for name, pair in cases.items()}
    rows = [
        [name, f"{1e3 * a:.3g}", f"{1e3 * b:.4g}", f"{b / a:.1f}"] for name, (a, b) in times.items()
    ]
    return table(["case", "first (ms)", "second (ms)", "ratio"], rows)


def springs() -> str:
    """The lattice beside the catching-up scheme, which on 16 times the steps is also the judge."""
    problem = lattice.problem(*lattice.springs())
    normals, offsets = problem.constraints.normals, problem.constraints.offsets
    exact = catch_up(normals, offsets, np.linspace(0, 4, 4001))
    methods = {
        "NNLS, 250 steps": lambda: catch_up(normals, offsets, np.linspace(0, 4, 251)),
        "`Implicit(400)`": lambda: sj.simulate(problem, integrator=sj.Implicit(400)).xs[-1],
    }
    errors = [np.abs(method() - exact).max() for method in methods.values()]
    times = seconds(*methods.values(), repeats=3)
    rows = [
        [name, f"{error:.1e}", f"{spent:.2f}", f"{spent / times[0]:.2f}"]
        for name, error, spent in zip(methods, errors, times, strict=True)
    ]
    return table(
        [f"{len(normals) // 2} springs, {normals.shape[1]} states", "error", "seconds", "ratio"],
        rows,
    )


def by_peer(problem: sj.Problem) -> tuple[float, float, np.ndarray]:
    """cromosim's seconds, cost and states for walking straight, on the same compiled velocities."""
    (discs, walls), still, params = problem.constraints.parts, np.zeros(5), problem.params
    field = jax.jit(
        lambda x: [f(0, x, still, params) for f in (problem.dynamics, problem.running_cost)]
    )
    walk(field, problem.x0, discs.radius, walls.segments, STEP, 1)
    steps = round(problem.horizon / STEP)
    spent, (xs, cost) = timed(
        lambda: walk(field, problem.x0, discs.radius, walls.segments, STEP, steps)
    )
    return spent, cost + float(problem.terminal_cost(xs[-1], params)), xs


def crowd(people: int) -> tuple[list[str], float, float]:
    """The row for one size, the peer's seconds, and our cost."""
    problem, still = sj.problems.evacuation(people), np.zeros((1, 5))
    steps, (discs, walls) = round(problem.horizon / STEP), problem.constraints.parts
    sj.simulate(problem.replace(horizon=STEP), still, integrator=sj.Implicit(1))
    (slow, theirs, xs), (fast, path) = (
        by_peer(problem),
        timed(lambda: sj.simulate(problem, still, integrator=sj.Implicit(steps))),
    )
    overlaps = [deepest_overlap(each, discs.radius, walls.segments) for each in (xs, path.xs)]
    cost = path.cost
    del path
    backward, slope = timed(gradient(problem, still, substeps=steps))
    row = [
        people,
        f"{slow:.1f}",
        f"{fast:.1f}",
        f"{slow / fast:.1f}",
        f"{theirs:.2f}",
        f"{cost:.2f}",
        *(f"{overlap:.0e}" for overlap in overlaps),
    ]
    return (
        [*row, f"{backward / fast:.1f}" + " (not finite)" * (not np.isfinite(slope).all())],
        slow,
        cost,
    )


def solved(people: int, slow: float, straight: float) -> str:
    """The optimized evacuation, judged on the same steps as walking straight."""
    problem = sj.problems.evacuation(people)
    spent, solution = timed(lambda: sj.solve(problem, intervals=4, tol=2e-2))
    substeps = round(problem.horizon / STEP / 4)
    cost = sj.simulate(problem, solution.controls, integrator=sj.Implicit(substeps)).cost
    row = [
        people,
        f"{spent:.0f}",
        f"{spent / slow:.1f}",
        f"{straight:.1f}",
        f"{cost:.1f}",
        f"{1 - cost / straight:.0%}",
    ]
    return table(
        [
            "people",
            "`solve` (s)",
            "in cromosim's simulations",
            "walking straight",
            "optimized",
            "gain",
        ],
        [row],
    )


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, nargs="*", default=[100, 300, 1000])
    parser.add_argument(
        "--solve", type=int, default=300, help="the size to optimize, if it is among those"
    )
    given = parser.parse_args()
    print(machine("jax"), growth(), springs(), sep="\n\n", flush=True)
    found = {people: crowd(people) for people in given.people}
    header = [
        "people",
        "cromosim (s)",
        "ours (s)",
        "ratio",
        "its cost",
        "ours",
        "its overlap, in radii",
        "ours",
        "gradient, in simulations",
    ]
    print(table(header, [row for row, *_ in found.values()]), flush=True)
    print(f"Peak memory so far: {peak_megabytes():.0f} MB\n", flush=True)
    if given.solve in found:
        print(solved(given.solve, *found[given.solve][1:]))


if __name__ == "__main__":
    main()
