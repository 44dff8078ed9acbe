"""One penalized problem on one grid, as a function of the optimizer's variables z.

z holds the controls, from the middle of U and in units of `reach` times its half-width, then
√N·ln(T/T₀). In these units every variable has about the same effect on the cost. Under `squashed`,
the controls are the image of z under their set's smooth map (tanh for a box) instead.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contact.cone import EXACT, Leeway
from .._contact.penalty import Penalty
from .._core.status import Status
from .._integration.adjoint import PEAKS_PER_INTERVAL, Grid, Sweep, sweep
from .._integration.integrators import Integrator
from .._model.controls import ON_BOUNDARY, Box, ControlSet, NoControl
from .._model.problem import Problem
from .._model.structure import Structure

# Each followed component adds a row to the backward pass.
_MOST_FOLLOWED = 8
_INSTANT = (
    1e-9  # of the horizon: a step this short crosses a switch, and says nothing of the others
)


class Subproblem(NamedTuple):
    """The numbers that define the objective."""

    data: Any
    penalty: Penalty
    start: Any
    grid: Grid
    duals: Any  # multipliers of the end and path constraints
    weights: Any  # their quadratic weights in the augmented Lagrangian
    reach: Any
    leeway: Leeway = EXACT


class Point(NamedTuple):
    """An evaluated z. The value is infinite where the simulation failed."""

    z: Array
    value: Array
    gradient: Array
    end: Array  # the followed components of x(T)
    jacobian: Array  # theirs in z
    root: Array  # R, with RᵀR the convex part of the value's Hessian in them


def followed_count(structure: Structure) -> int:
    """How many components of x(T) the optimizer follows one by one: all of a few, or none."""
    names = "terminal_cost", "terminal_equalities", "terminal_inequalities"
    matters = any(structure.lengths[name] for name in names)
    return structure.n if matters and structure.n <= _MOST_FOLLOWED else 0


def constraint_count(structure: Structure, intervals: int) -> int:
    """The number of end constraints and of peaks of path inequalities."""
    lengths = structure.lengths
    peaks = PEAKS_PER_INTERVAL * intervals * lengths["path_inequalities"]
    return lengths["terminal_equalities"] + lengths["terminal_inequalities"] + peaks


def residuals(structure: Structure, constraints: Any, duals: Any, weights: Any) -> Any:
    """How far each constraint is from holding, with an inequality's multiplier complementary."""
    xp = np if isinstance(constraints, np.ndarray) else jnp
    equality = np.arange(duals.size) < structure.lengths["terminal_equalities"]
    return xp.where(equality, constraints, xp.maximum(constraints, -duals / weights))


def merit(structure: Structure, sub: Subproblem, cost: Any, constraints: Any) -> Any:
    """The augmented Lagrangian, which every optimizer minimizes."""
    left = residuals(structure, constraints, sub.duals, sub.weights)
    return cost + (left * (sub.duals + sub.weights / 2 * left)).sum()


class Variables:
    """The map between z and (controls, horizon). It computes in NumPy if given NumPy arrays."""

    def __init__(self, problem: Problem, intervals: int, reach: Any, squashed: Any = False) -> None:
        self.control_set: ControlSet = problem.control_set or NoControl()
        self.shape = intervals, self.control_set.size
        self.problem, self.reach, self.squashed = problem, reach, squashed
        self.unit = reach * self.control_set.scale
        # A reach under 1 means that U is far wider than the controls in use.
        self.middle = self.control_set.middle * (reach == 1)
        self.nominal = problem.nominal_horizon
        self.xp = xp = np if isinstance(self.unit, np.ndarray) else jnp
        self.times = self.nominal, self.nominal
        self.bounds: tuple[Any, Any] = 0.0, 0.0
        if problem.free_time:
            low = xp.maximum(problem.horizon.lower, 1e-9 * self.nominal)
            self.times = low, problem.horizon.upper
            self.bounds = self._clock(low), self._clock(problem.horizon.upper)
        # A box needs no rows. Flat bounds make the optimizer's loops much cheaper.
        self.box: list[Array] | None = None
        if xp is jnp and isinstance(box := self.control_set, Box):
            self.box = []
            for bound, side, clock in zip(
                (box.lower, box.upper), (-1, 1), self.bounds, strict=True
            ):
                row = jnp.where(squashed, side * np.inf, (bound - self.middle) / self.unit)
                self.box.append(self._join(jnp.broadcast_to(row, self.shape), clock))

    def through_tanh(self) -> "Variables":
        """The same with the controls as the image of z under their set's smooth map."""
        return Variables(self.problem, self.shape[0], self.reach, True)

    def stationarity(self, reached: Any) -> float:
        """The largest entry of u − P_U(u − ∇J), and its like for the horizon."""
        controls, horizon, (low, high) = reached.controls, reached.horizon, self.times
        moved = self.control_set.project(controls - reached.gradient) - controls
        later = min(max(horizon - reached.horizon_gradient, low), high) - horizon
        return float(max(np.abs(moved).max(initial=0.0), abs(later)))

    def _clock(self, horizon: Any) -> Any:
        return math.sqrt(self.shape[0]) * self.xp.log(horizon / self.nominal)

    def _join(self, rows: Any, clock: Any) -> Any:
        return self.xp.concatenate([rows.ravel(), self.xp.reshape(clock, 1)])

    def _either(self, squashed: Callable[[], Any], plain: Callable[[], Any]) -> Any:
        if isinstance(self.squashed, bool):
            return squashed() if self.squashed else plain()
        return jnp.where(self.squashed, squashed(), plain())

    def rows(self, z: Any) -> Any:
        """The part of z that stands for the controls, (N, m)."""
        return z[:-1].reshape(self.shape)

    def encode(self, controls: Any, horizon: Any) -> Any:
        """z for the given controls and horizon."""
        rows = self._either(
            lambda: self.control_set.unsquash(controls) / self.reach,
            lambda: (controls - self.middle) / self.unit,
        )
        return self._join(rows, self._clock(horizon))

    def decode(self, z: Any) -> tuple[Any, Any]:
        """The controls and horizon that z stands for."""
        rows = self.rows(z)
        controls = self._either(
            lambda: self.control_set.squash(self.reach * rows),
            lambda: self.middle + rows * self.unit,
        )
        return controls, self.nominal * self.xp.exp(z[-1] / math.sqrt(self.shape[0]))

    def admissible(self, z: Any) -> tuple[np.ndarray, float]:
        """Like `decode`, with no rounding error outside the bounds."""
        controls, horizon = self.decode(z)
        low, high = self.times
        return self.control_set.project(controls), float(min(max(horizon, low), high))

    def project(self, z: Any) -> Any:
        """The nearest admissible z."""
        if self.box:
            return jnp.minimum(jnp.maximum(z, self.box[0]), self.box[1])
        rows = self.rows(z)
        nearest = self._either(
            lambda: rows,
            lambda: (
                (self.control_set.project(self.middle + rows * self.unit) - self.middle) / self.unit
            ),
        )
        return self._join(nearest, self.xp.clip(z[-1], *self.bounds))

    def face(self, z: Array, gradient: Array) -> tuple[Callable[[Array], Array], Array]:
        """The projector onto the face on which descent from z is held, and its curvature."""
        if self.box:
            fixed = jnp.where(gradient > 0, z - self.box[0], self.box[1] - z) <= ON_BOUNDARY
            return lambda v: jnp.where(fixed, 0.0, v), jnp.zeros(())
        tangent, bend = self.control_set.face(
            self.middle + self.rows(z) * self.unit, self.rows(gradient) / self.unit
        )
        low, high = self.bounds
        held = ((z[-1] <= low) & (gradient[-1] >= 0)) | ((z[-1] >= high) & (gradient[-1] <= 0))

        def along(v: Array) -> Array:
            rows = self.rows(v)
            return self._join(self._either(lambda: rows, lambda: tangent(rows)), ~held * v[-1])

        return along, self._join(jnp.where(self.squashed, 0.0, bend * self.unit**2), 0.0)


def evaluate(
    structure: Structure,
    integrator: Integrator,
    sub: Subproblem,
    controls: Array,
    horizon: Array,
    **options: Any,
) -> Sweep:
    """The augmented Lagrangian and its gradient. `options` go to `sweep`."""

    value = functools.partial(merit, structure, sub)
    inputs = sub.data, sub.penalty, sub.start, controls, horizon
    return sweep(structure, integrator, inputs, sub.grid, value, leeway=sub.leeway, **options)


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
    """`evaluate` in terms of z. A value or gradient that is not finite gets a status code."""
    (controls, horizon), pull = jax.vjp(variables.decode, z)
    followed = followed_count(structure)
    swept = evaluate(structure, integrator, sub, controls, horizon, followed=followed)
    end = swept.end
    assert end is not None
    (rows,) = jax.vmap(pull)(
        (
            jnp.concatenate([swept.controls[None], end.controls]),
            jnp.append(swept.horizon, end.horizon),
        )
    )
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
