"""What it costs to edit a number in a notebook cell and run it again. See docs/benchmarks.md."""

import statistics
import time

import jax.numpy as jnp
from timing import machine, peak_megabytes, table

import sweepjax as sj

CELL = """
problem = sj.Problem(
    dynamics=lambda t, x, u: u,
    constraints=lambda t, x: 0.25 - jnp.sum((x - jnp.array([1.0, 0.1 * t])) ** 2),
    running_cost=lambda t, x, u: {weight} * jnp.sum(u**2),
    terminal_cost=lambda x: jnp.sum((x - jnp.array([2.0, 0.0])) ** 2),
    x0=[0.0, 0.0],
    horizon=2.0,
    control_set=sj.Box([-2, -2], [2, 2]),
)
sj.solve(problem)
"""


def run_cell(weight: float) -> float:
    """The seconds that building and solving take."""
    began = time.perf_counter()
    exec(CELL.format(weight=weight), {"sj": sj, "jnp": jnp})
    return time.perf_counter() - began


def main(edits: int = 100) -> None:
    """Run the cell, then so many edits of it, and print the table."""
    first, memory = run_cell(0.1), peak_megabytes()
    times = [run_cell(0.1 + 0.001 * (k + 1)) for k in range(edits)]
    row = [f"{first:.1f}", *(f"{pick(times) / first:.3f}" for pick in (statistics.median, max))]
    header = ["first run (s)", "median edit, as a share", "slowest edit", "memory added (MB)"]
    print(machine("jax"), table(header, [[*row, f"{peak_megabytes() - memory:.0f}"]]), sep="\n\n")


if __name__ == "__main__":
    main()
