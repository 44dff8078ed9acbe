"""The record of a step's segments, and that step as a differentiable function.

A flow that ends on an event has a length that keeps the event's guard at its value. The implicit
function theorem moves that length with the unknowns, which gives the jump of the derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contact.linear import matvec
from .._core.derivatives import implicit
from .gauge import gauge_at
from .modes import last_stage
from .newton import inverted
from .segment import Effects, Modes, Segment, Unknowns
from .terms import Mechanics, length

_NOISY = 1e-6  # of a step: a flow so short says little of the forces


class Taken(NamedTuple):
    """A segment as it was solved."""

    z: Unknowns
    h: Any
    modes: Modes
    jump: Any
    bounces: Any
    event: Any  # the element whose guard ended it, or −1


class Segments(NamedTuple):
    """Those of a step, each as one row of numbers. Only the first `count` are used."""

    rows: Array
    count: Array
    size: Array  # as in `Gauge`


def as_row(taken: Taken) -> Array:
    """A segment as a row of `Segments`."""
    return jnp.concatenate([jnp.ravel(part).astype(float) for part in jax.tree.leaves(taken)])


def _from_row(example: Taken, row: Array) -> Taken:
    leaves, tree = jax.tree.flatten(example)
    parts = jnp.split(row, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return tree.unflatten(
        part.reshape(leaf.shape).astype(leaf.dtype)
        for part, leaf in zip(parts, leaves, strict=True)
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

    def after(self, segment: Segment, h: Array, effects: Effects) -> "Report":
        """With one more segment."""
        equal, counts = segment.law.structure.layout.equalities, h > _NOISY * segment.step
        time, end = jnp.where(counts, h, 1.0), last_stage(effects)
        # A soft contact's damping may pull, and a rigid contact only by rounding.
        pulls = (end.impulses < 0) & ~equal & (segment.law.softness[0] == 0)
        multipliers = jnp.where(
            counts, jnp.where(pulls, 0.0, end.impulses) / time, self.multipliers
        )
        friction = jnp.where(counts, -end.friction / time, self.friction)
        if not self.impulses.size:
            return self._replace(multipliers=multipliers, friction=friction)
        impulses, gauge = effects.impulses.sum(0), segment.gauge
        struck = segment.jump & (
            length(impulses[:, None]) * gauge.compliances > gauge.closing.grain
        )
        impulses = jnp.where(struck, impulses, 0.0)
        times = jnp.where(jnp.abs(impulses) > jnp.abs(self.impulses), segment.t, self.times)
        return Report(multipliers, friction, self.impulses + impulses, times)


def _tangents(solution: tuple, inputs: tuple, differentiate: Any) -> tuple[Array]:
    def equations(vector: Array, inputs: tuple) -> Array:
        segment, left, taken = inputs
        residuals, effects = segment.equations(taken.z.like(vector[:-1]), vector[-1])
        ending = np.arange(effects.guards.shape[1]) == taken.event
        timing = vector[-1] - lax.stop_gradient(taken.h / left) * left
        timing = jnp.where(ending.any(), jnp.where(ending, effects.guards[1], 0.0).sum(), timing)
        return jnp.append(residuals.packed(), timing)

    (vector,) = solution
    product = jax.linearize(lambda vector: equations(vector, inputs), vector)[1]
    inverse = inverted(jax.jacfwd(equations)(*lax.stop_gradient((vector, inputs))))
    solves = (lambda _, rhs, own=own: matvec(own, rhs) for own in (inverse, inverse.T))
    rhs = differentiate(lambda inputs: equations(vector, inputs))
    return (lax.custom_linear_solve(product, -rhs, *solves),)


def replayed(
    law: Mechanics, span: tuple, y: Array, u: Array, segments: Segments, example: Taken
) -> tuple[Array, Report]:
    """The end of the step over the span (t0, t1), and its report."""
    step, n = span[1] - span[0], law.structure.n

    def advance(carry: tuple, row: Array) -> tuple:
        (t, left, y, report), taken = carry, _from_row(example, row)
        past = last_stage(taken.modes).held_sides, segments.size
        gauge = gauge_at(law, step, t, y[:n], u, past)
        segment = Segment(law, step, t, y[:n], u, gauge, taken.modes, taken.jump, taken.bounces)
        solution = (jnp.append(taken.z.packed(), taken.h),)
        (vector,) = implicit(_tangents, solution, (segment, left, taken))
        h, effects = vector[-1], segment.equations(taken.z.like(vector[:-1]), vector[-1])[1]
        return t + h, left - h, y + segment.moved(effects), report.after(segment, h, effects)

    @jax.checkpoint
    def visit(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        return lax.cond(
            inputs[0] < segments.count, advance, lambda same, _: same, carry, inputs[1]
        ), None

    first = jnp.asarray(span[0], float), step, y, Report.blank(last_stage(example.z))
    return lax.scan(visit, first, (np.arange(len(segments.rows)), segments.rows))[0][2:]
