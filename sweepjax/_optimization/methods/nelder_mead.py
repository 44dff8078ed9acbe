"""The derivative-free baseline: SciPy's Nelder-Mead on the compiled objective."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._compile.program import program
from ..._core.arguments import positive, whole
from ..._integration.decision import Decision
from ..._integration.grids import padded_grid
from ..._integration.integrators import Integrator
from ..._model.structure import Structure
from ..._transcription.objective import sweeper
from ..._transcription.variables import Variables
from .method import Task

# Called with the evaluations so far, the lowest value, and a function that gives its decision.
Progress = Callable[[int, float, Callable[[], Decision]], None]


class NelderMead(eqx.Module):
    """SciPy's simplex search with adaptive coefficients, on controls projected onto U.

    Args:
        restarts: how often a search that has stopped starts again with a fresh simplex, for as
            long as that still lowers the cost.
        simplex: the edge of each fresh simplex, in half-widths of U.
    """

    restarts: int = eqx.field(static=True)
    simplex: float = eqx.field(static=True)

    def __init__(self, restarts: int = 10, simplex: float = 1.0) -> None:
        self.restarts = whole("NelderMead restarts", restarts, least=0)
        self.simplex = positive("NelderMead simplex", simplex)


def _value(integrator: Integrator, rows: int, structure: Structure, inputs: tuple) -> Array:
    sub, z = inputs
    decision = Variables(structure.unpack(sub.data), sub.room, rows, rows).decode(z)
    swept = sweeper(structure, integrator, sub, decision).value()
    return jnp.where((swept.code == 0) & jnp.isfinite(swept.value), swept.value, jnp.inf)


class _Objective:
    """The value without its gradient, and with as little work around it as can be."""

    def __init__(self, task: Task, z: np.ndarray, progress: Progress) -> None:
        grid = padded_grid(task.sub.grid.positions[: task.sub.grid.steps + 1], 2**11)
        inputs: Any = task.sub._replace(grid=grid), z
        key = "value", task.integrator.key, task.rows, z.size, grid.positions.size
        function = functools.partial(_value, task.integrator, task.rows)
        made = program(task.structure, key, function, inputs)
        self.compiled, self.vector = made.compiled(), made.pack(inputs)
        self.variables, self.progress, self.best = task.variables, progress, z
        self.lowest, self.evaluations = math.inf, 0

    def __call__(self, z: np.ndarray) -> float:
        self.vector[-z.size :] = z
        value = float(np.asarray(self.compiled(self.vector))[0])
        self.evaluations += 1
        if value < self.lowest:
            self.best, self.lowest = z, value
        self.progress(self.evaluations, self.lowest, self.decision)
        return value

    def decision(self) -> Decision:
        return self.variables.within(self.variables.decode(self.best))


def simplex_search(
    options: NelderMead, task: Task, decision: Decision, progress: Progress
) -> tuple[Decision, int, int]:
    """The best decision, the evaluations and the iterations. This runs on the host."""
    from scipy.optimize import minimize

    goal, variables = task.goal, task.variables
    z = variables.encode(decision)
    free = np.append(np.ones(variables.cut, bool), np.less(*variables.bounds))
    objective = _Objective(task, z, progress)
    small = goal.tolerance * max(min(abs(objective(z)), 1e30), goal.floor)

    def admissible(part: np.ndarray) -> np.ndarray:
        whole = z.copy()
        whole[free] = part
        return variables.project(whole)

    def value_of(part: np.ndarray) -> float:
        return objective(admissible(part))

    iterations, edge = 0, options.simplex
    for _ in range(options.restarts + 1 if free.any() and objective.lowest < math.inf else 0):
        # Edges point into U: one that leaves it would be projected back onto the vertex.
        vertex, before = objective.best[free], objective.lowest
        ahead, back = (admissible(vertex + sign * edge)[free] for sign in (1, -1))
        signs = np.where(ahead - vertex >= vertex - back - 1e-9, 1.0, -1.0)
        settings = {
            "adaptive": True,
            "initial_simplex": np.vstack([vertex, vertex + np.diag(signs * edge)]),
            "maxfev": max(goal.evaluations - objective.evaluations, 1),
            "fatol": small,
            "xatol": np.inf,
        }
        with np.errstate(invalid="ignore"):
            found = minimize(value_of, vertex, method="Nelder-Mead", options=settings)
        iterations += found.nit
        if before - objective.lowest <= small or objective.evaluations >= goal.evaluations:
            break
    return objective.decision(), objective.evaluations, iterations
