"""The derivative-free baseline: SciPy's Nelder-Mead on the compiled objective."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compile.program import program
from .._core.arguments import positive, whole
from .._integration.decision import Decision
from .._integration.integrators import Integrator
from .._model.structure import Structure
from .lbfgs import LBFGS
from .objective import Subproblem, padded_grid, sweeper
from .optimizer import Goal, Latest, Observer, Reached, solving_seconds
from .variables import Variables

_REPORT_RATIO = 1.3  # between the evaluations at which an observer is told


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

    def search(
        self, function: Callable[[np.ndarray], float], z: np.ndarray, variables: Variables,
        small: float, budget: int,
    ) -> tuple[np.ndarray, int]:  # fmt: skip
        """The best z, and the iterations."""
        from scipy.optimize import minimize

        free = np.append(np.ones(variables.cut, bool), np.less(*variables.bounds))
        value, iterations, budget = function(z), 0, budget - 1
        if not free.any() or value == math.inf:
            return z, 0

        def admissible(part: np.ndarray) -> np.ndarray:
            whole = z.copy()
            whole[free] = part
            return variables.project(whole)

        for _ in range(self.restarts + 1):
            # Edges point into U: one that leaves it would be projected back onto the vertex.
            ahead, back = (admissible(z[free] + s * self.simplex)[free] for s in (1, -1))
            signs = np.where(ahead - z[free] >= z[free] - back - 1e-9, 1.0, -1.0)
            vertices = np.vstack([z[free], z[free] + np.diag(signs * self.simplex)])
            options = {"adaptive": True, "initial_simplex": vertices, "maxfev": budget}
            with np.errstate(invalid="ignore"):
                found = minimize(
                    lambda part: function(admissible(part)),
                    z[free],
                    method="Nelder-Mead",
                    options={**options, "fatol": small, "xatol": np.inf},
                )
            gain, budget, iterations = (
                value - found.fun,
                budget - found.nfev,
                iterations + found.nit,
            )
            if gain > 0:
                z, value = admissible(found.x), found.fun
            if gain <= small or budget <= 0:
                break
        return z, iterations


def _value(integrator: Integrator, rows: int, structure: Structure, inputs: tuple) -> Array:
    sub, z = inputs
    decision = Variables(structure.unpack(sub.data), sub.room, rows).decode(z)
    swept = sweeper(structure, integrator, sub, decision).value()
    return jnp.where((swept.code == 0) & jnp.isfinite(swept.value), swept.value, jnp.inf)


def value_function(
    structure: Structure, integrator: Integrator, sub: Subproblem, variables: Variables
) -> Callable[[np.ndarray], float]:
    """The objective without its gradient, and with as little work around it as can be."""
    sub = sub._replace(grid=padded_grid(sub.grid.positions[: sub.grid.steps + 1], 2**11))
    inputs: Any = sub, np.zeros(variables.size)
    key = "value", integrator.key, variables.shape, variables.size, sub.grid.positions.size
    made = program(
        structure, key, functools.partial(_value, integrator, variables.intervals), inputs
    )
    compiled, vector = made.compiled(), made.pack(inputs)

    def function(z: np.ndarray) -> float:
        vector[-z.size :] = z
        return float(np.asarray(compiled(vector))[0])

    return function


class SimplexOptimizer:
    """Runs a `NelderMead`. `lbfgs` only takes one gradient at its end, for the report."""

    memory = ()
    latest: Latest | None = None

    def __init__(self, method: NelderMead, lbfgs: LBFGS, observer: Observer | None = None) -> None:
        self.method, self.lbfgs, self.observer = method, lbfgs, observer

    def minimize(self, sub: Subproblem, decision: Decision, goal: Goal) -> Reached:
        """See `Optimizer`."""
        lbfgs, variables = self.lbfgs, self.lbfgs.variables
        function = value_function(lbfgs.model.structure, lbfgs.integrator, sub, variables)
        best = start = variables.encode(decision)
        lowest, evaluations, reported = math.inf, 0, 0

        def counted(z: np.ndarray) -> float:
            nonlocal best, lowest, evaluations, reported
            value, evaluations = function(z), evaluations + 1
            if value < lowest:
                best, lowest = z, value
                self.latest = Latest(evaluations, value, functools.partial(variables.admissible, z))
            if self.observer and evaluations >= _REPORT_RATIO * reported:
                reported = evaluations
                self.observer(evaluations, solving_seconds(), variables.admissible(best))
            return value

        small = goal.negligible(min(abs(function(start)), 1e30))
        z, iterations = self.method.search(
            counted, start, variables, small, max(goal.evaluations, 2)
        )
        reached = lbfgs.assess(sub, variables.admissible(z), goal)
        return reached._replace(evaluations=evaluations, iterations=iterations)
