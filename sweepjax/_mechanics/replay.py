"""The record of a step's segments, and that step as a differentiable function.

A flow that ends on an event has a length that keeps the event's guard at its value. The implicit
function theorem moves that length with the unknowns, which gives the jump of the derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import read
from .._contact.linear import matmul, matvec
from .._core.derivatives import implicit, up_to_order
from .gauge import gauge_at
from .modes import Motion, last_stage
from .newton import inverted
from .segment import Effects, Modes, Ramp, Segment, Unknowns
from .terms import Mechanics, length

# A force is an impulse over a time, and a rigid one's impulse has the rounding errors of the state.
# So a flow says little of the forces if it is this short: of its step, or of the time so far.
_NOISY_SHARE, _NOISY_RIGID = 1e-6, 1e-7
_NO_IMPULSE = 1e-3  # grains


class Taken(NamedTuple):
    """A segment as it was solved."""

    z: Unknowns
    modes: Modes
    jump: Any
    bounces: Any
    event: Any  # the element whose guard ended it, or −1
    start: Any  # the time since the step began, and then y
    moves: Any  # by how much these change

    @classmethod
    def example(cls, law: Mechanics) -> "Taken":
        """One with the right shapes."""
        motion, point = Motion.first(law), np.zeros(1 + law.structure.width)
        modes, z = jax.tree.map(lambda part: np.stack([part, part]), (motion.modes, motion.rates))
        return cls(z, modes, np.False_, np.False_, np.int64(-1), point, point)

    @property
    def h(self) -> Array:
        """Its length."""
        return self.moves[0]


class Segments(NamedTuple):
    """Those of a step, each as one row of numbers. Only the first `count` are used."""

    rows: Array
    count: Any  # type: ignore[assignment]
    size: Array  # as in `Gauge`
    ramp: Ramp


def as_row(taken: Taken) -> Array:
    """A segment as a row of `Segments`."""
    return jnp.concatenate([jnp.ravel(part).astype(float) for part in jax.tree.leaves(taken)])


def _from_row(example: Taken, row: Array) -> Taken:
    leaves, tree = jax.tree.flatten(example)
    parts = jnp.split(row, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(
        tree,
        [
            part.reshape(leaf.shape).astype(leaf.dtype)
            for part, leaf in zip(parts, leaves, strict=True)
        ],
    )


class Report(NamedTuple):
    """The forces at the end of a step, and the impacts within it."""

    multipliers: Array
    friction: Array
    impulses: Array
    times: Array  # of the strongest impact on each constraint, or 0

    @classmethod
    def blank(cls, rates: Unknowns) -> "Report":
        """With no force."""
        parts = rates.push, rates.friction, rates.lift, rates.lift
        return cls(*(jnp.zeros(part.shape) for part in parts))

    def carried(self) -> "Report":
        """What the next step begins with: the same forces, and no impacts."""
        return self._replace(impulses=0 * self.impulses, times=0 * self.times)

    def after(self, segment: Segment, h: Array, effects: Effects) -> "Report":
        """With one more segment. Over a very short one, the forces that go on stay as they were."""
        law, gauge, modes = segment.law, segment.gauge, last_stage(segment.modes)
        soft, end = law.softness[0] > 0, last_stage(effects)
        counts = h > _NOISY_SHARE * segment.step
        counts &= soft.any() | (h > _NOISY_RIGID * (segment.t + segment.step))
        # A soft contact's damping may pull, and so may an equality. Any other only seems to.
        sizes = jnp.where(law.structure.layout.equalities, jnp.abs(end.impulses), end.impulses)
        acts = soft | (sizes * gauge.compliances > _NO_IMPULSE * gauge.closing.grain)
        time = jnp.where(counts, h, 1.0)
        multipliers = jnp.where(counts, acts * end.impulses / time, self.multipliers)
        friction = jnp.where(counts, -end.friction / time, self.friction)
        # A jump takes no time, and the flow after it tells which contacts have opened.
        multipliers *= soft | modes.closed | segment.jump
        friction *= (segment.acting(modes) | segment.jump)[:, None]
        if not self.impulses.size:
            return self._replace(multipliers=multipliers, friction=friction)
        impulses = effects.impulses.sum(0)
        struck = segment.jump & (
            length(impulses[:, None]) * gauge.compliances > gauge.closing.grain
        )
        impulses = jnp.where(struck, impulses, 0.0)
        times = jnp.where(jnp.abs(impulses) > jnp.abs(self.impulses), segment.t, self.times)
        return Report(multipliers, friction, self.impulses + impulses, times)


@jax.jit
def _outputs(given: tuple, vector: Array) -> tuple[Array, Array, Effects]:
    """A segment's residuals, its length and change of y, and its effects.

    The vector is its unknowns, and then its length.
    """
    (segment, left, taken), h = given, vector[-1]
    residuals, effects = segment.equations(taken.z.like(vector[:-1]), h)
    ending = np.arange(effects.guards.shape[1]) == taken.event
    timing = h - lax.stop_gradient(taken.h / left) * left
    timing = jnp.where(ending.any(), jnp.where(ending, effects.guards[1], 0.0).sum(), timing)
    return jnp.append(residuals.packed(), timing), jnp.append(h, segment.moved(effects)), effects


def _varied(given: tuple, order: int) -> tuple[Array, Effects]:
    """The last two outputs, with the derivatives that they have at the solution up to this order.

    Each step of the chord method from the solution moves nothing, and makes one more order right.
    The last only corrects the outputs, so the effects lag one order behind.
    """
    vector = jnp.append(given[2].z.packed(), given[2].h)
    jacobian, slopes = jax.jacfwd(lambda at: _outputs(lax.stop_gradient(given), at)[:2])(vector)
    inverse = inverted(jacobian)

    def improved(vector: Array, _: None) -> tuple[Array, tuple]:
        residuals, moves, effects = _outputs(given, vector)
        step = matvec(inverse, up_to_order(order, residuals - lax.stop_gradient(residuals)))
        return vector - step, (moves - matvec(slopes, step), effects)

    if order == 1:
        return improved(vector, None)[1]
    return jax.tree.map(lambda part: part[-1], lax.scan(improved, vector, length=order)[1])


class Replay(NamedTuple):
    """A step that was taken, as a function of the law, its span (t0, t1) and the control."""

    law: Mechanics
    span: Any
    u: Array
    segments: Segments

    def taken(self, index: Array) -> Taken:
        """One of its segments."""
        row = lax.stop_gradient(read(self.segments.rows, index))
        return _from_row(Taken.example(self.law), row)

    def given(self, taken: Taken, start: Array) -> tuple[Segment, Array, Taken]:
        """A segment from this start, the time that is left of the step, and its record."""
        law, step, x = self.law, self.span[1] - self.span[0], start[1:][: self.law.structure.n]
        u, du, left = lax.stop_gradient(self.segments.ramp).at(self.u, start[0], step)
        point = law, step, self.span[0] + start[0], x, u
        gauge = gauge_at(*point, (last_stage(taken.modes).held_sides, self.segments.size))
        return Segment(*point, du, gauge, taken.modes, taken.jump, taken.bounces), left, taken

    def _advance(self, order: int, index: Array, start: Array, report: Report) -> tuple:
        """Only the derivatives of a segment take any work."""
        segment, _, taken = given = self.given(self.taken(index), start)
        effects = lax.stop_gradient(segment).equations(taken.z, taken.h)[1]
        leaves, tree = jax.tree.flatten((taken.moves, effects))

        def tangents(solution: tuple, inputs: tuple, differentiate: Any) -> list[Array]:
            return jax.tree.leaves(differentiate(lambda inputs: _varied(inputs, order)))

        moves, effects = jax.tree.unflatten(tree, implicit(tangents, tuple(leaves), given))
        return start + moves, report.after(segment, moves[0], effects)

    def whole(self, y: Array, order: int) -> tuple[Array, Report]:
        """The end of the step from y, and its report, for derivatives up to this order."""

        @jax.checkpoint
        def visit(carry: tuple, index: Array) -> tuple[tuple, None]:
            advance = functools.partial(self._advance, order, index)
            return lax.cond(index < self.segments.count, advance, lambda *same: same, *carry), None

        first = jnp.append(0.0, y), Report.blank(Motion.first(self.law).rates)
        end, report = lax.scan(visit, first, np.arange(len(self.segments.rows)))[0]
        return end[1:], report


def segment_near(taken: Taken, posed: Callable[[Array], tuple], z: Array) -> Callable:
    """A segment's end as a function of z, which is right to second order at this z.

    `posed(z)` gives the `Replay` and the segment's start. The end has the form of that start.
    """

    def outputs(vector: Array, z: Array) -> tuple[Array, Array]:
        replay, start = posed(z)
        residuals, moves, _ = _outputs(replay.given(taken, start), vector)
        return residuals, start + moves

    vector = jnp.append(taken.z.packed(), taken.h)
    size, both = vector.size, jnp.append(vector, z)
    jacobian, slopes = jax.jacfwd(lambda both: outputs(both[:size], both[size:]))(both)
    inverse = inverted(jacobian[:, :size])
    follows, corrects = matmul(inverse, jacobian[:, size:]), matmul(slopes[:, :size], inverse)

    def end(moved: Array) -> Array:
        residuals, end = outputs(vector - matvec(follows, moved - z), moved)
        return end - matvec(corrects, residuals)

    return end
