"""The optimizer's variables z, and the decision that they stand for.

z holds the controls, from the middle of U and in units of `reach` times its half-width. Under
`squashed`, they are the image of z under their set's smooth map (tanh for a box) instead. Then
comes a *tail* that lies in a box: √N·ln(T/T₀), √N times the free values in their units, and on
an uneven grid the *spans*, which are the intervals' lengths over their mean. In these units every
variable has about the same effect on the cost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import library
from .._integration.decision import Decision
from .._model.controls import ON_BOUNDARY, Box, ControlSet, NoControl
from .._model.problem import Problem
from .._model.structure import Model

LEAST_SPAN = 1e-4


class Room(NamedTuple):
    """How far the variables may move."""

    reach: Any  # of each control
    values: Any = None  # rows for the guess, the lower and upper bounds, and the unit
    spans: Any = None  # rows for the lower and upper bounds

    @classmethod
    def of(cls, model: Model, intervals: int, grid: Any, reach: Any) -> "Room":
        """`grid` is None, "free" or the shares."""
        m, values, spans = model.structure.m, None, None
        if (guess := model.values) is not None and model.ranges is not None:
            values = library(guess, reach, *model.ranges).array(
                [guess, *model.ranges, reach[m:] * model.ranges.units(guess)]
            )
        if isinstance(grid, str):
            spans = np.repeat([[LEAST_SPAN], [np.inf]], intervals, axis=1)
        elif grid is not None:
            spans = np.ones((2, 1)) * intervals * (grid[1:] - grid[:-1])
        return cls(reach[:m], values, spans)

    def with_rows(self, rows: int) -> "Room":
        """The same with intervals of length 0 added."""
        if self.spans is None:
            return self
        return self._replace(spans=np.pad(self.spans, ((0, 0), (0, rows - self.spans.shape[1]))))


def shares_of(spans: Any) -> Any:
    """The control times over T, for intervals with lengths in these proportions."""
    xp = np if isinstance(spans, np.ndarray) else jnp
    ends = spans.cumsum() if xp is np else (np.tri(spans.size) * spans).sum(1)  # no library call
    return xp.concatenate([xp.zeros(1), ends / ends[-1]])


def variable_count(decision: Decision) -> int:
    """The length of z."""
    spans = 0 if decision.shares is None else len(decision.controls)
    return (
        decision.controls.size
        + 1
        + (0 if decision.values is None else decision.values.size)
        + spans
    )


class Variables:
    """The map between z and a `Decision`. It computes in NumPy if given NumPy arrays.

    Both have `rows` controls, of which those past `intervals` have no effect.
    """

    def __init__(
        self, problem: Problem, room: Room, intervals: Any, rows: int, squashed: Any = False
    ) -> None:
        self.control_set: ControlSet = problem.control_set or NoControl()
        self.problem, self.room, self.intervals, self.squashed = problem, room, intervals, squashed
        self.shape = rows, self.control_set.size
        self.cut, self.unit = rows * self.shape[1], room.reach * self.control_set.scale
        # Where the reach is not 1, the middle of U says nothing of the controls in use.
        self.middle = self.control_set.middle * (room.reach == 1)
        self.xp = xp = np if isinstance(self.unit, np.ndarray) else jnp
        self.root, self.nominal = intervals**0.5, problem.nominal_horizon
        self.times = self.nominal, self.nominal
        if problem.free_time:
            shortest = xp.maximum(problem.horizon.lower, 1e-9 * self.nominal)
            self.times = shortest, problem.horizon.upper
        values = (None, None) if room.values is None else room.values[1:3]
        spans = (None, None) if room.spans is None else room.spans
        self.bounds = [self._tail(self.times[k], values[k], spans[k]) for k in (0, 1)]
        # A box needs no rows. Flat bounds make the optimizer's loops much cheaper.
        self.box: list[Array] = []
        if xp is jnp and isinstance(box := self.control_set, Box):
            for bound, side, tail in zip((box.lower, box.upper), (-1, 1), self.bounds, strict=True):
                row = jnp.where(squashed, side * np.inf, (bound - self.middle) / self.unit)
                self.box.append(self._join(jnp.broadcast_to(row, self.shape), tail))

    def _tail(self, horizon: Any, values: Any, spans: Any) -> Any:
        xp, timed = self.xp, self.problem.free_time
        parts = [(self.root * xp.log(horizon / self.nominal))[None] if timed else np.zeros(1)]
        if values is not None:
            parts.append(self.root * (values - self.room.values[0]) / self.room.values[3])
        return xp.concatenate(parts if spans is None else [*parts, spans])

    def _join(self, rows: Any, tail: Any) -> Any:
        return self.xp.concatenate([rows.ravel(), tail])

    def _either(self, squashed: Callable[[], Any], plain: Callable[[], Any]) -> Any:
        if isinstance(self.squashed, bool):
            return squashed() if self.squashed else plain()
        return jnp.where(self.squashed, squashed(), plain())

    def rows(self, z: Any) -> Any:
        """The part of z that stands for the controls, (rows, m)."""
        return z[: self.cut].reshape(self.shape)

    def encode(self, decision: Decision) -> Any:
        """z for a decision."""
        controls, horizon, shares, values = decision
        rows = self._either(
            lambda: self.control_set.unsquash(controls) / self.room.reach,
            lambda: (controls - self.middle) / self.unit,
        )
        spans = shares
        if shares is not None:
            spans = self.xp.clip(self.intervals * self.xp.diff(shares), *self.room.spans)
        return self._join(rows, self._tail(horizon, values, spans))

    def decode(self, z: Any) -> Decision:
        """The decision that z stands for."""
        rows, room, shares, values = self.rows(z), self.room, None, None
        controls = self._either(
            lambda: self.control_set.squash(room.reach * rows),
            lambda: self.middle + rows * self.unit,
        )
        if room.spans is not None:
            shares = shares_of(z[-self.shape[0] :])
        if room.values is not None:
            guess, unit = room.values[0], room.values[3]
            values = guess + unit / self.root * z[self.cut + 1 : self.cut + 1 + guess.size]
        horizon = self.nominal * self.xp.exp(z[self.cut] / self.root)
        return Decision(controls, horizon, shares, values)

    def within(self, decision: Decision) -> Decision:
        """The nearest decision within the bounds of the controls, the horizon and the values."""
        (controls, horizon, shares, values), xp = decision, self.xp
        values = None if values is None else xp.clip(values, *self.room.values[1:3])
        horizon = xp.clip(horizon, *self.times) if self.problem.free_time else self.nominal
        return Decision(self.control_set.project(controls), horizon, shares, values)

    def stationarity(self, decision: Decision, gradient: Decision) -> Array:
        """The largest entry of u − P_U(u − ∇J), and its like for the horizon and free values."""
        values = None if decision.values is None else decision.values - gradient.values
        controls, horizon = decision[0] - gradient[0], decision[1] - gradient[1]
        moved = Decision(controls, horizon, None, values)
        pairs = zip(self.within(moved), decision, strict=True)
        return jnp.abs(jnp.hstack([jnp.ravel(a - b) for a, b in pairs if a is not None])).max()

    def project(self, z: Any) -> Any:
        """The nearest admissible z."""
        if self.box:
            return jnp.minimum(jnp.maximum(z, self.box[0]), self.box[1])
        rows, project = self.rows(z), self.control_set.project
        nearest = self._either(
            lambda: rows,
            lambda: (project(self.middle + rows * self.unit) - self.middle) / self.unit,
        )
        return self._join(nearest, self.xp.clip(z[self.cut :], *self.bounds))

    def face(self, z: Array, gradient: Array) -> tuple[Callable[[Array], Array], Array]:
        """The projector onto the face on which descent from z is held, and its curvature."""
        if self.box:
            # XLA would work the mask out again for each row that it multiplies, but not a root.
            free = jnp.sqrt(1.0 * ~_held(z, gradient, *self.box))
            return lambda v: free * v, jnp.zeros(())
        tangent, bend = self.control_set.face(
            self.middle + self.rows(z) * self.unit, self.rows(gradient) / self.unit
        )
        held = _held(z[self.cut :], gradient[self.cut :], *self.bounds)

        def along(v: Array) -> Array:
            rows = self.rows(v)
            free = self._either(lambda: rows, lambda: tangent(rows))
            return self._join(free, ~held * v[self.cut :])

        return along, self._join(jnp.where(self.squashed, 0.0, bend * self.unit**2), 0.0 * held)


def _held(z: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(gradient > 0, z - lower, upper - z) <= ON_BOUNDARY
