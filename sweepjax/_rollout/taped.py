"""The loop that carries derivatives along a tape, in forward mode or, transposed, in reverse.

Every value is on the tape, so each piece is linearized where it was taken. A step that ended on an
event has the length that keeps its guard at 0. By the implicit function theorem that length moves
with the inputs, which gives the jump of the derivatives across the event. The ends of all other
steps keep their places between their breakpoints.

The values on the tape have these same derivatives, so the loop can be differentiated again.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._compile.lanes import over_lanes
from .._core.derivatives import up_to_order
from .._dynamics.jumps import projected, replay_impact
from .._dynamics.location import sample_slopes
from .._dynamics.process import Augmented, Control, Process, Time
from .._dynamics.runge_kutta import Step, take_step
from .._integration.dense import SHARES
from .._integration.events import Timeline
from .._model.structure import Structure
from .records import TIME_SWITCH, Kind, Piece, Schedule, switch_width


class Moving(NamedTuple):
    """The fields of a `Piece` that have derivatives."""

    start: Time
    length: Time
    time: Time
    y: Augmented
    u: Control
    inner: Float[Array, "3 n"]
    reactions: Float[Array, "5 reactions"]
    impulses: Float[Array, " constraints"]

    @classmethod
    def of(cls, piece: Piece) -> "Moving":
        """Those of a piece, or of a tape."""
        return cls(**{name: getattr(piece, name) for name in cls._fields})


class Entry(NamedTuple):
    """Where a piece or a tape begins. A policy's control is that of the interval under way."""

    t: Time
    y: Augmented
    u: Control


def _highest_order(structure: Structure) -> int:
    """Of the derivatives that are right. Each order takes more work to find the forces."""
    return 2 if structure.has_events or structure.cutting else 3


def variation(value: Array) -> Array:
    """0, with the derivatives of the value."""
    return value - lax.stop_gradient(value)


def planned_length(schedule: Schedule, piece: Piece, start: Time) -> Time:
    """A number with the derivatives of a step's length, as far as no guard decides it."""
    structure = schedule.system.structure
    time, before = lax.stop_gradient((piece.time, piece.start))
    first, last = schedule.time(piece.breakpoint), schedule.time(piece.breakpoint + 1)
    end = first + lax.stop_gradient((time - first) / (last - first)) * (last - first)
    if structure.cutting:
        line = Timeline(schedule.system, lambda t: t, structure.cutting)
        width = lax.stop_gradient(2 * switch_width(before, schedule.setup.horizon))
        end = jnp.where(piece.guard == TIME_SWITCH, line.moving(before + width, width), end)
    return jnp.where((piece.guard >= 0) | (piece.kind != Kind.STEP), 0.0, end - start)


def delay_of(step: Step, guard: Int[Array, ""], h: Time) -> Time:
    """0, with the derivative of the time by which this guard's event comes after the step's end."""
    fields = step.fields
    if not fields.guards.size:
        return jnp.zeros(())
    own = np.arange(fields.guards.shape[1]) == guard
    values = jnp.where(own, fields.guards, 0.0).sum(1, keepdims=True)
    of_force = sample_slopes(values)[-1, 0] / jnp.where(h > 0, h, np.inf)
    of_state = jnp.where(own & fields.of_state[-1], fields.slopes[-1], 0.0).sum()
    slope = jnp.where((own & fields.of_state[-1]).any(), of_state, of_force)
    return -variation(values[-1, 0]) * (slope > 0) / jnp.where(slope > 0, slope, 1.0)


def jumped(
    process: Process, piece: Piece, entry: Entry
) -> tuple[Augmented, Float[Array, " constraints"]]:
    """The end of a piece that is a jump, and its impulses."""
    if not process.structure.has_impacts:
        return projected(process, entry.t, entry.y)[0], piece.impulses
    near = process.linearized(*entry, piece.modes)
    restitution = process.terms.restitution(entry.t, entry.y[: process.n])
    impact = replay_impact(
        process, near, entry.y, (piece.kind == Kind.BOUNCE) * restitution, piece.phases
    )
    return impact.end, impact.impulses


def _replayed(process: Process, piece: Piece, entry: Entry, h: Time) -> Moving:
    """A piece as a function of its entry and its length, to first order."""
    n, (t, y, u) = process.n, entry
    if process.catalogue.forces or process.structure.cutting:
        y = up_to_order(process.order, y)
    resting = _resting(Entry(t, y, u), piece)

    def step() -> Moving:
        taken = take_step(process, t, h, y, u, piece.modes)
        delay = delay_of(taken, piece.guard, h)
        velocities, reactions = (taken.fields.velocity, taken.fields.reactions)
        shifts = delay * SHARES[:, None]
        return resting._replace(
            length=h + delay,
            time=t + h + delay,
            y=taken.end + delay * velocities[-1],
            inner=(taken.states + shifts * velocities)[1:-1, :n],
            reactions=reactions + shifts * sample_slopes(reactions) / jnp.where(h > 0, h, np.inf),
        )

    def jump() -> Moving:
        end, impulses = jumped(process, piece, Entry(t, y, u))
        return resting._replace(y=end, impulses=impulses)

    return lax.cond(piece.kind == Kind.STEP, step, jump) if process.may_jump else step()


def _resting(entry: Entry, piece: Piece) -> Moving:
    """A piece that changes nothing. It is linear in the entry, and so its own tangent."""
    none = jax.tree.map(jnp.zeros_like, Moving.of(piece))
    inner = jnp.broadcast_to(entry.y[: none.inner.shape[1]], none.inner.shape)
    return none._replace(start=entry.t, time=entry.t, y=entry.y, u=entry.u, inner=inner)


def block_for(rows: int) -> int:
    """How many idle rows of a tape are skipped together. It must divide their number."""
    return 2 ** math.ceil(math.log2(rows) / 2)


def tangents_along(
    tape: Piece,
    count: Int[Array, ""],
    entry: Entry,
    entry_tangent: Entry,
    differentiate: Callable[[Callable[..., Any], tuple, tuple], Any],
) -> Moving:
    """The tangents of a tape's first `count` pieces. The later rows repeat those of its end.

    `differentiate(function, values, tangents)` is the tangent of `function(schedule, *values)`,
    with that of the schedule's own numbers included.
    """
    rows, block, needed = len(tape.time), block_for(len(tape.time)), over_lanes(count)
    starts = jnp.concatenate([entry.y[None], tape.y[:-1]])
    opens = jnp.diff(tape.breakpoint, prepend=-1) > 0
    table = np.arange(rows), tape, starts, opens
    blocks = jax.tree.map(lambda part: part.reshape(rows // block, block, *part.shape[1:]), table)

    # The reverse pass linearizes each piece again, and so stores nothing of it.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def visit(before: Entry, row: tuple[Array, Piece, Augmented, Array]) -> tuple[Entry, Moving]:
        index, piece, y, opens = row

        def posed(schedule: Schedule, entry: Entry) -> tuple[Entry, Time]:
            u = jnp.where(opens, schedule.control(piece.breakpoint, entry.y, entry.u), entry.u)
            return entry._replace(u=u), planned_length(schedule, piece, entry.t)

        def replayed(schedule: Schedule, entry: Entry, h: Time) -> Moving:
            return _replayed(
                Process(schedule.system, _highest_order(schedule.system.structure)), piece, entry, h
            )

        def carried() -> Moving:
            own = Entry(piece.start, y, piece.u)
            return differentiate(
                replayed, (own, piece.length), differentiate(posed, (own,), (before,))
            )

        found = lax.cond(index < count, carried, lambda: _resting(before, piece))
        return Entry(found.time, found.y, found.u), found

    def visit_block(
        before: Entry, block: tuple[Array, Piece, Array, Array]
    ) -> tuple[Entry, Moving]:
        def idle() -> tuple[Entry, Moving]:
            return before, jax.vmap(_resting, (None, 0))(before, block[1])

        return lax.cond(block[0][0] < needed, lambda: lax.scan(visit, before, block), idle)

    found = lax.scan(visit_block, entry_tangent, blocks)[1]
    return jax.tree.map(lambda part: part.reshape(rows, *part.shape[2:]), found)
