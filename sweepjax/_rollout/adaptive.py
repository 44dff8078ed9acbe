"""The loop that finds a mesh: steps of the real process that end on every event.

Each pass of the loop is one *attempt*, which does the first of these that applies.

1. The path has arrived or left the set, or the state shows that a switch has another side.
2. A contact is struck or the set has jumped, so the state jumps (`jumping.py`).
3. A step is tried (`stepping.py`).
"""

from typing import NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._compile.lanes import choose, like, over_lanes, write
from .._core.arguments import AnyArray
from .._core.status import Status
from .._dynamics.process import Process
from .cursor import Cursor, Outcome, Situation
from .jumping import collide, follow_set, strikers
from .records import Piece, Schedule, StepControl
from .stepping import try_step

_ATTEMPTS_PER_ROW = 32  # of a tape, after which its loop ends in any case


def _attempt(now: Situation) -> Outcome:
    cursor, outside = now.cursor, now.is_outside()
    arrived = cursor.breakpoint >= now.schedule.last

    def rest(now: Situation) -> Outcome:
        at_horizon = cursor.breakpoint >= now.schedule.count
        failed = outside & ~now.stale & (at_horizon | ~arrived)
        code = jnp.where(failed, Status.NEWTON_FAILED.code, 0)
        return Outcome(now.after_round(code, done=arrived), now.piece(), False)

    kinds, jumps = [rest, try_step], jnp.array(False)
    if now.process.structure.has_impacts:
        kinds, jumps = [*kinds, collide], strikers(now).any() & ~outside
    elif now.process.may_jump:
        kinds, jumps = [*kinds, follow_set], outside & cursor.switched
    rests = now.stale | arrived | (cursor.code != 0) | outside & ~jumps
    example = Outcome(cursor, now.piece(), jnp.array(False))
    branches = [lambda kind=kind: like(example, kind(now)) for kind in kinds]
    return lax.switch(jnp.where(rests, 0, 1 + jumps), branches)


class Recorder(Protocol):
    """A pytree that takes in the pieces of a path."""

    @property
    def is_full(self) -> Bool[AnyArray, ""]:
        """Whether it has no room for another piece."""

    def with_piece(self, piece: Piece, after: Cursor, taken: Bool[Array, ""]) -> Self:
        """The same with this piece, which leads to that cursor, if it is `taken`."""


_Recorder = TypeVar("_Recorder", bound=Recorder)


def record(
    process: Process,
    schedule: Schedule,
    control: StepControl,
    cursor: Cursor,
    recorder: _Recorder,
    attempts: Int[AnyArray, ""],
) -> tuple[Cursor, _Recorder]:
    """Go on until the last breakpoint, a failure, a full recorder, or so many attempts."""

    def going(cursor: Cursor, recorder: _Recorder) -> Bool[Array, ""]:
        return ~cursor.done & (cursor.code == 0) & ~recorder.is_full

    def unfinished(state: tuple[Array, Cursor, _Recorder]) -> Bool[Array, ""]:
        return over_lanes(1 * ((state[0] < attempts) & going(*state[1:]))) > 0

    def attempt(state: tuple[Array, Cursor, _Recorder]) -> tuple[Array, Cursor, _Recorder]:
        made, before, recorder = state
        after, piece, taken = _attempt(Situation(process, schedule, control, before))
        live = going(before, recorder) & (made < attempts)
        return (
            made + 1,
            choose(live, after, before),
            recorder.with_piece(piece, after, live & taken),
        )

    first = jnp.zeros((), int), cursor.changed(done=False), recorder
    return lax.while_loop(unfinished, attempt, first)[1:]


class _Tape(NamedTuple):
    """A recorder that keeps every piece. Its last row is for those that are not taken."""

    rows: Piece
    used: Int[Array, ""]

    @property
    def is_full(self) -> Bool[Array, ""]:
        return self.used >= len(self.rows.time) - 1

    def with_piece(self, piece: Piece, after: Cursor, taken: Bool[Array, ""]) -> "_Tape":
        return _Tape(write(self.rows, self.used, piece), self.used + taken)


def advance(
    process: Process, schedule: Schedule, control: StepControl, cursor: Cursor, rows: int
) -> tuple[Cursor, Piece, Int[Array, ""]]:
    """`record` on a tape for so many pieces. Returns the cursor, the tape, and its rows in use."""
    tape = _Tape(Piece.zeros(process.structure, (rows + 1,)), jnp.zeros((), int))
    cursor, tape = record(process, schedule, control, cursor, tape, _ATTEMPTS_PER_ROW * rows)
    return cursor, tape.rows, tape.used
