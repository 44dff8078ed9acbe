"""One penalized problem on one grid, as a function of the optimizer's variables."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contact.cone import EXACT, Leeway
from .._contact.penalty import Penalty, normal_cone
from .._core.arguments import library
from .._core.status import Status
from .._integration.adjoint import PEAKS_PER_INTERVAL, Objective, Sweep, Sweeper
from .._integration.decision import Decision
from .._integration.grids import Grid
from .._integration.integrators import Integrator
from .._integration.laws import stepper_for
from .._model.structure import Structure, System
from .._rollout.gradient import EventReversal
from .._rollout.records import StepControl
from .variables import Room, Variables

# Each followed component adds a row to the backward pass.
_MOST_FOLLOWED = 8


class Units(NamedTuple):
    """Typical sizes."""

    states: Any
    constraints: Any  # of each end constraint, and of each peak of a path inequality


class Subproblem(NamedTuple):
    """The numbers that define the objective."""

    data: Any
    penalty: Penalty
    start: Any
    grid: Grid
    duals: Any  # multipliers of the end and path constraints
    weights: Any  # their quadratic weights in the augmented Lagrangian
    room: Room
    units: Units
    leeway: Leeway = EXACT
    # If this is given, the objective is that of the real process, on event-driven steps. Of the
    # grid only the size counts then, which is the most pieces that a path may have.
    step_control: StepControl | None = None


def terms_of(sub: Subproblem) -> dict[str, Any]:
    """Those of its fields that change from one minimization to the next."""
    return {name: getattr(sub, name) for name in ("penalty", "start", "duals", "weights", "leeway")}


class Point(NamedTuple):
    """An evaluated z. The value is infinite where the simulation failed."""

    z: Any
    value: Any
    gradient: Any
    end: Any  # the followed components of x(T), and after them any free values
    jacobian: Any  # theirs in z
    root: Any  # R, with RᵀR the convex part of the value's Hessian in them


def followed_count(structure: Structure) -> int:
    """How many components of x(T) the optimizer follows one by one: all of a few, or none."""
    matters = (
        structure.ends or structure.lengths["terminal_cost"] or structure.lengths["endpoint_cost"]
    )
    return structure.n if matters and max(structure.n, structure.k) <= _MOST_FOLLOWED else 0


def constraint_count(structure: Structure, intervals: int) -> int:
    """The number of end constraints and of peaks of path inequalities."""
    return structure.ends + PEAKS_PER_INTERVAL * intervals * structure.lengths["path_inequalities"]


def unsigned(structure: Structure, constraints: Any) -> Any:
    """The constraints as values that must be at most 0. An equality counts by its size."""
    equality = np.arange(constraints.size) < structure.equalities
    return library(constraints).where(equality, abs(constraints), constraints)


def residuals(structure: Structure, sub: Subproblem, constraints: Array) -> Array:
    """How far each constraint is from holding, with an inequality's multiplier complementary."""
    equality = np.arange(sub.duals.size) < structure.equalities
    return jnp.where(equality, constraints, jnp.maximum(constraints, -sub.duals / sub.weights))


def updated_duals(structure: Structure, sub: Subproblem, constraints: Array) -> Array:
    """The first-order update of the multipliers."""
    return sub.duals + sub.weights * residuals(structure, sub, constraints)


def merit(structure: Structure, sub: Subproblem, cost: Any, constraints: Any) -> Any:
    """The augmented Lagrangian, which every optimizer minimizes."""
    left = residuals(structure, sub, constraints)
    return cost + (left * (sub.duals + sub.weights / 2 * left)).sum()


def _posed(
    structure: Structure, integrator: Integrator, sub: Subproblem, decision: Decision
) -> tuple:
    """The arguments of an `Objective` for the augmented Lagrangian."""
    stepper = stepper_for(System(structure, sub.data), integrator, sub.penalty, sub.leeway)
    value = functools.partial(merit, structure, sub)
    return stepper, lambda own: own.start(sub.start), decision, sub.grid, value


def sweeper(
    structure: Structure, integrator: Integrator, sub: Subproblem, decision: Decision
) -> Sweeper:
    """What evaluates the augmented Lagrangian and its gradient by time-stepping."""
    return Sweeper(*_posed(structure, integrator, sub, decision))


def _swept(
    structure: Structure, integrator: Integrator, sub: Subproblem, decision: Decision
) -> Sweep:
    followed = followed_count(structure)
    if sub.step_control is None:
        return sweeper(structure, integrator, sub, decision).gradient(followed)
    real = sub._replace(penalty=normal_cone(structure.penalties))
    objective = Objective(*_posed(structure, integrator, real, decision))
    return EventReversal(objective, followed, sub.step_control).run()


def _root(matrix: Array) -> Array:
    """Cholesky's factor. Where the matrix is not positive, the negative part is left out."""
    size = len(matrix)
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0.0)
    least = 1e-12 * jnp.abs((matrix * np.eye(size)).sum(0))

    def clear(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, root = state
        here, diagonal = np.arange(size) == k, (left * np.eye(size)).sum(0)
        bounds = jnp.sqrt(jnp.where(diagonal > least, diagonal, 0.0))
        pivot = (bounds * here).sum()
        row = (left * here).sum(1) / jnp.where(pivot > 0, pivot, jnp.inf)
        row = jnp.clip(row, -bounds, bounds)
        return left - row[:, None] * row, root + here[:, None] * row

    return lax.fori_loop(0, size, clear, (matrix, jnp.zeros_like(matrix)))[1] if size else matrix


def evaluate_at(
    structure: Structure, integrator: Integrator, sub: Subproblem, variables: Variables, z: Array
) -> tuple[Point, Sweep]:
    """The objective at z. A value or gradient that is not finite gets a status code."""
    decision, pull = jax.vjp(variables.decode, z)
    swept = _swept(structure, integrator, sub, decision)
    end = swept.end
    assert end is not None
    stacked = jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], b]), swept.gradient, end.gradients
    )
    (rows,) = jax.vmap(pull)(stacked)
    lost = ~jnp.isfinite(swept.value + (rows * rows).sum())
    code = jnp.where(lost & (swept.code == 0), Status.NOT_FINITE.code, swept.code)
    value, rows = jnp.where(code == 0, swept.value, jnp.inf), jnp.where(code == 0, rows, 0.0)
    point = Point(z, value, rows[0], end.x, rows[1:], _root(end.curvature))
    return point, swept._replace(code=code, end=None)
