"""The loop that finds a mesh: steps of the real process that end on every event.

Each pass of the loop is one *attempt*, which does the first of these that applies.

1. The path has arrived or left the set, or the state shows that a switch has another side.
2. A contact is struck or the set has jumped, so the state jumps (`jumping.py`).
3. A step is tried (`stepping.py`).
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._compile.lanes import choose, like, over_lanes, write
from .._core.status import Status
from .._dynamics.process import Process
from .cursor import Cursor, Outcome, Situation
from .jumping import collide, follow_set, strikers
from .records import Piece, Schedule, StepControl
from .stepping import try_step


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


def advance(
    process: Process,
    schedule: Schedule,
    control: StepControl,
    cursor: Cursor,
    rows: int,
    attempts: int,
) -> tuple[Cursor, Piece, Int[Array, ""]]:
    """Go on until the schedule's last breakpoint, a failure, or these rows or attempts are used up.

    Returns the cursor, the tape, and the number of its rows that hold pieces. The tape has one
    more row, for what is not taken.
    """
    Loop = tuple[Array, Cursor, Piece, Array]  # the attempts, the cursor, the tape and its count

    def going(cursor: Cursor, count: Array) -> Bool[Array, ""]:
        return ~cursor.done & (cursor.code == 0) & (count < rows)

    def unfinished(state: Loop) -> Bool[Array, ""]:
        return (state[0] < attempts) & (over_lanes(1 * going(state[1], state[3])) > 0)

    def attempt(state: Loop) -> Loop:
        made, before, tape, count = state
        after, piece, taken = _attempt(Situation(process, schedule, control, before))
        live = going(before, count)
        return (
            made + 1,
            choose(live, after, before),
            write(tape, count, piece),
            count + (live & taken),
        )

    zero, tape = jnp.zeros((), int), Piece.zeros(process.structure, (rows + 1,))
    return lax.while_loop(unfinished, attempt, (zero, cursor.changed(done=False), tape, zero))[1:]
