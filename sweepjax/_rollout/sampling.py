"""The check of a traced solve: event-driven steps that leave only samples and an outline."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._compile.lanes import choose, read, write
from .._core.arguments import AnyArray
from .._core.status import Status
from .._dynamics.process import Process
from .._integration.integrators import IMPLICIT
from .._integration.laws import stepper_for
from .._integration.paths import Outline, Setup
from .._integration.sampling import Sampled, samples_for
from .._model.structure import System
from .adaptive import record
from .cursor import Cursor
from .records import Piece, Schedule, StepControl


class _Sample(NamedTuple):
    """The path at a breakpoint, and its impacts since the one before."""

    x: Float[Array, " n"]
    u: Float[Array, " m"]
    forces: Float[Array, " reactions"]
    impulses: Float[Array, " constraints"]
    times: Float[Array, " constraints"]  # of the last impact on each constraint, or 0


class _Samples(NamedTuple):
    """A recorder with a row for each breakpoint but the first."""

    rows: _Sample
    lowest: Float[Array, " n+paths"]  # of the states, then of the peaks of the path inequalities
    highest: Float[Array, " n+paths"]
    touched: Bool[Array, ""]
    pieces: Int[Array, ""]

    @property
    def is_full(self) -> Bool[AnyArray, ""]:
        return np.False_

    def with_piece(self, piece: Piece, after: Cursor, taken: Bool[Array, ""]) -> "_Samples":
        old = read(self.rows, piece.breakpoint)
        x, lasts = piece.y[: old.x.size], taken & (piece.length > 0)
        new = _Sample(
            x=x,
            u=piece.u,
            forces=jnp.where(lasts, piece.reactions[-1], old.forces),
            impulses=old.impulses + piece.impulses,
            times=jnp.where(piece.impulses != 0, piece.time, old.times),
        )
        values, r = jnp.append(x, piece.peaks), len(after.pulls)
        pushed = (piece.reactions[:, :r] != 0).any() | (piece.impulses != 0).any()
        return _Samples(
            rows=write(self.rows, piece.breakpoint, choose(taken, new, old)),
            lowest=jnp.where(lasts, jnp.minimum(self.lowest, values), self.lowest),
            highest=jnp.where(lasts, jnp.maximum(self.highest, values), self.highest),
            touched=self.touched | taken & pushed,
            pieces=self.pieces + taken,
        )


def sampled_events(
    system: System, setup: Setup, control: StepControl, most: Int[AnyArray, ""]
) -> Sampled:
    """Simulate the real process in at most so many attempts. Its steps end on the samples."""
    stepper = stepper_for(system.at(setup.values), IMPLICIT, setup.penalty, cut=False)
    setup, system = setup._replace(start=stepper.start(setup.start)), stepper.system
    structure, intervals, x0 = system.structure, len(setup.controls), setup.start
    each, process, blank = samples_for(intervals), Process(system), Piece.zeros(structure)
    schedule = Schedule(system, setup, intervals, each)
    example = _Sample(x0, blank.u, blank.reactions[0], blank.impulses, blank.impulses)
    samples = _Samples(
        rows=_Sample(*(jnp.zeros((each * intervals, part.size)) for part in example)),
        lowest=jnp.append(x0, -blank.peaks),
        highest=jnp.append(x0, blank.peaks),
        touched=jnp.array(False),
        pieces=jnp.zeros((), int),
    )
    first = Cursor.first(process, schedule, control)
    cursor, (rows, lowest, highest, touched, pieces) = record(
        process, schedule, control, first, samples, most
    )
    outline = Outline(
        cost=system.cost(x0, cursor.y),
        start=x0,
        end=cursor.y[: x0.size],
        travel=(highest - lowest)[: x0.size],
        initial=system.terminal(x0, first.y),
        terminal=system.terminal(x0, cursor.y),
        lowest=lowest[x0.size :],
        highest=highest[x0.size :],
        touched=touched,
    )
    finite = jnp.isfinite(outline.cost + outline.terminal.sum() + outline.highest.sum())
    code = jnp.where(
        cursor.done, jnp.where(finite, 0, Status.NOT_FINITE.code), Status.INACCURATE.code
    )
    reactions = jnp.hstack([rows.forces, rows.impulses, rows.times])
    return Sampled(
        code=jnp.where(cursor.code, cursor.code, code),
        steps=pieces,
        controls=rows.u[::each],
        outline=outline,
        xs=jnp.vstack([x0, rows.x]),
        multipliers=jnp.vstack([reactions[:1], reactions]),
        numbers=jnp.zeros((each * intervals + 1, 0), int),
    )
