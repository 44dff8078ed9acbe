"""One penalized problem on one grid, as a function of the optimizer's variables."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contact.cone import EXACT, Leeway
from .._contact.penalty import Penalty
from .._core.status import Status
from .._integration.adjoint import PEAKS_PER_INTERVAL, Grid, Sweep, Sweeper
from .._integration.decision import Decision
from .._integration.integrators import Integrator
from .._integration.stepper import Stepper
from .._model.structure import Structure, System
from .variables import Room, Variables

# Each followed component adds a row to the backward pass.
_MOST_FOLLOWED = 8
# Of the horizon: a step this short crosses a switch, and says nothing of the others.
_INSTANT = 1e-9


class Subproblem(NamedTuple):
    """The numbers that define the objective."""

    data: Any
    penalty: Penalty
    start: Any
    grid: Grid
    duals: Any  # multipliers of the end and path constraints
    weights: Any  # their quadratic weights in the augmented Lagrangian
    room: Room
    leeway: Leeway = EXACT


class Point(NamedTuple):
    """An evaluated z. The value is infinite where the simulation failed."""

    z: Array
    value: Array
    gradient: Array
    end: Array  # the followed components of x(T), and after them any free values
    jacobian: Array  # theirs in z
    root: Array  # R, with RᵀR the convex part of the value's Hessian in them


def followed_count(structure: Structure) -> int:
    """How many components of x(T) the optimizer follows one by one: all of a few, or none."""
    matters = (
        structure.ends or structure.lengths["terminal_cost"] or structure.lengths["endpoint_cost"]
    )
    return structure.n if matters and max(structure.n, structure.k) <= _MOST_FOLLOWED else 0


def constraint_count(structure: Structure, intervals: int) -> int:
    """The number of end constraints and of peaks of path inequalities."""
    return structure.ends + PEAKS_PER_INTERVAL * intervals * structure.lengths["path_inequalities"]


def residuals(structure: Structure, constraints: Any, duals: Any, weights: Any) -> Any:
    """How far each constraint is from holding, with an inequality's multiplier complementary."""
    xp = np if isinstance(constraints, np.ndarray) else jnp
    equality = np.arange(duals.size) < structure.equalities
    return xp.where(equality, constraints, xp.maximum(constraints, -duals / weights))


def merit(structure: Structure, sub: Subproblem, cost: Any, constraints: Any) -> Any:
    """The augmented Lagrangian, which every optimizer minimizes."""
    left = residuals(structure, constraints, sub.duals, sub.weights)
    return cost + (left * (sub.duals + sub.weights / 2 * left)).sum()


def sweeper(
    structure: Structure, integrator: Integrator, sub: Subproblem, decision: Decision
) -> Sweeper:
    """What evaluates the augmented Lagrangian and its gradient."""
    stepper = Stepper(System(structure, sub.data), integrator, sub.penalty, sub.leeway)
    value = functools.partial(merit, structure, sub)
    return Sweeper(stepper, lambda own: own.start(sub.start), decision, sub.grid, value)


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
    swept = sweeper(structure, integrator, sub, decision).gradient(followed_count(structure))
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


def padded_grid(positions: np.ndarray, least: int = 2**14) -> Grid:
    """A grid in an array of one of a few lengths, so that most grids share compiled code."""
    size = least
    while size < positions.size:
        size *= 8
    padded = np.zeros(size)
    padded[: positions.size] = positions
    return Grid(padded, positions.size - 1)


def graded(positions: np.ndarray, longest: float, growth: float) -> np.ndarray:
    """The grid with steps halved until none is over `longest`, or much longer than those near it.

    A step may exceed another by `growth` times the distance between them.
    """
    lengths, middles = np.diff(positions), (positions[1:] + positions[:-1]) / 2
    lengths = np.where(lengths > _INSTANT * positions[-1], lengths, np.inf)
    ahead = np.minimum.accumulate(lengths - growth * middles)
    behind = np.minimum.accumulate((lengths + growth * middles)[::-1])[::-1]
    owners = np.arange(lengths.size)
    while True:
        here = (positions[1:] + positions[:-1]) / 2
        allowed = np.minimum(ahead[owners] + growth * here, behind[owners] - growth * here)
        # The slack keeps a step that is itself the shortest from being halved.
        allowed = np.minimum(np.maximum(allowed, 0.0) * 1.5 + 1e-9, longest)
        (long,) = np.nonzero(np.diff(positions) > allowed)
        if not long.size:
            return positions
        positions = np.insert(positions, long + 1, here[long])
        owners = np.insert(owners, long + 1, owners[long])
