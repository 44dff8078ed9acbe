"""A simulation of the real process with static shapes, for use under jit, vmap and grad.

The adaptive loop writes a tape of a fixed length, with no derivatives. If one is asked for, the
taped loop replays it. Many fixed steps are taken in *stretches*, each with a tape of its own that
the reverse pass writes again, so that a gradient's memory hardly grows with their number.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._compile.kernels import by_member
from .._compile.lanes import choose, like, over_lanes, read
from .._core.arguments import AnyArray
from .._core.derivatives import implicit, without_curvature
from .._core.status import Status
from .._dynamics.jumps import projected
from .._dynamics.process import Augmented, Process
from .._integration.dense import Dense
from .._integration.meshing import PROBES
from .._integration.paths import Setup
from .._integration.scan import InputCheck, Scanned
from .._model.structure import Structure, System
from . import accuracy
from .adaptive import advance
from .cursor import Cursor
from .kinks import crosses_loose_kink
from .records import Kind, Piece, Schedule, StepControl
from .taped import Entry, Moving, block_for, tangents_along

Numbers = Float[Array, " numbers"]

_STRETCH = 2048  # fixed steps
# A tape has room for twice the steps that were asked for, and for so many more steps and jumps.
_SPARE_FIXED, _SPARE_ADAPTIVE = 1000, 4000
_ROWS_PER_SWITCH = 4


class _Found(NamedTuple):
    """What the adaptive loop found. The rows after the first `used` rest at the end."""

    tape: Piece
    used: Int[AnyArray, ""]
    cursor: Cursor


def _schedule(
    structure: Structure, data: Numbers, setup: Setup, substeps: int, pause: Array | None = None
) -> Schedule:
    return Schedule(System(structure, data), setup, len(setup.controls), substeps, pause)


def _filled(schedule: Schedule, control: StepControl, cursor: Cursor, rows: int) -> _Found:
    """The tape from this cursor on."""
    process = Process(schedule.system)
    cursor, tape, count = advance(process, schedule, control, cursor, rows)
    blank, time = Piece.zeros(process.structure), schedule.time(cursor.breakpoint)
    resting = blank._replace(
        breakpoint=schedule.last,
        start=time,
        time=time,
        y=cursor.y,
        u=cursor.u,
        modes=cursor.modes,
        inner=blank.inner + cursor.y[: process.n],
    )

    def filled(part: Array, rest: Array) -> Array:
        used = (np.arange(rows) < count).reshape(rows, *(1,) * (part.ndim - 1))
        return jnp.where(used, part[:rows], rest)

    code = cursor.final_code
    return _Found(
        jax.tree.map(filled, tape, like(blank, resting)), count, cursor.changed(code=code)
    )


def _with_derivatives(
    structure: Structure, substeps: int, data: Numbers, setup: Setup, entry: Entry, found: _Found
) -> Piece:
    """The tape, as a function of the problem's numbers, the setup and the entry."""

    def tangents(solution: tuple, inputs: tuple, differentiate: Callable) -> Moving:
        entry, tape, count = inputs[2:]

        def of_schedule(function: Callable, *further: tuple) -> Moving:
            return differentiate(
                lambda inputs, *more: function(
                    _schedule(structure, inputs[0], inputs[1], substeps), *more
                ),
                *further,
            )

        tape = tape._replace(**Moving(*solution)._asdict())
        return tangents_along(
            tape, count, entry, differentiate(lambda inputs: inputs[2]), of_schedule
        )

    inputs = data, setup, entry, found.tape, found.used
    moving = Moving(*implicit(tangents, tuple(Moving.of(found.tape)), inputs))
    return found.tape._replace(**moving._asdict())


def _first_entry(system: System, setup: Setup) -> Entry:
    return Entry(jnp.zeros(()), system.lift(setup.start), jnp.zeros(system.structure.m))


def _rows(structure: Structure, most: int | None, usual: int) -> int:
    """The length of a tape, in whole blocks. Each entry of a table may be a switch in time."""
    table = max(leaf.size for leaf in structure.leaves) if structure.switching else 0
    rows = most or usual + _ROWS_PER_SWITCH * table
    return -(-rows // block_for(rows)) * block_for(rows)


def _on_fixed_steps(
    structure: Structure, substeps: int, most: int | None, data: Numbers, setup: Setup, code: Array
) -> tuple[Piece, Augmented, Cursor]:
    """The tape, its last y, and the cursor at its end."""
    steps = substeps * len(setup.controls)
    stretches = -(-steps // _STRETCH)
    control = accuracy.fixed_control(structure, len(setup.controls), substeps)
    rows = _rows(structure, most, 2 * min(steps, _STRETCH) + _SPARE_FIXED)

    @by_member
    def find(data: Numbers, setup: Setup, cursor: Cursor, pause: Array) -> _Found:
        return _filled(_schedule(structure, data, setup, substeps, pause), control, cursor, rows)

    def stretch(carry: tuple[Cursor, Entry], pause: Array) -> tuple[tuple[Cursor, Entry], Piece]:
        found = find(*lax.stop_gradient((data, setup, carry[0])), pause)
        tape = _with_derivatives(structure, substeps, data, setup, carry[1], found)
        return (found.cursor, Entry(tape.time[-1], tape.y[-1], tape.u[-1])), tape

    schedule = _schedule(structure, lax.stop_gradient(data), lax.stop_gradient(setup), substeps)
    cursor = Cursor.first(Process(schedule.system), schedule, control).changed(code=code)
    first = (cursor, _first_entry(schedule.system, setup))
    pauses = _STRETCH * np.arange(1, stretches + 1)
    if stretches == 1:
        (cursor, end), tape = stretch(first, jnp.asarray(steps))
    else:
        (cursor, end), tapes = lax.scan(jax.checkpoint(stretch, prevent_cse=False), first, pauses)
        tape = jax.tree.map(lambda part: part.reshape(stretches * rows, *part.shape[2:]), tapes)
    lost = (cursor.code == 0) & accuracy.is_lost(cursor.errors, cursor.travel)
    return tape, end.y, cursor.changed(code=jnp.where(lost, Status.INACCURATE.code, cursor.code))


class _Refining(NamedTuple):
    """What one simulation hands to the next."""

    found: _Found
    control: StepControl
    probes: Float[Array, "probes n"]  # its states there, or NaN near a jump
    cost: Float[AnyArray, ""]
    first: Bool[AnyArray, ""]
    going: Bool[AnyArray, ""]


def _refined(
    structure: Structure, rows: int, data: Numbers, setup: Setup, tol: Array, code: Array
) -> _Found:
    """The last of a series of ever tighter simulations, which ends when two agree."""
    schedule, times = _schedule(structure, data, setup, 1), PROBES * setup.horizon

    def again(before: _Refining) -> _Refining:
        cursor = Cursor.first(Process(schedule.system), schedule, before.control)
        # A member of a batch that has ended waits, as if it had failed.
        cursor = cursor.changed(code=jnp.where(before.going, code, Status.INTERRUPTED.code))
        tape, count, cursor = _filled(schedule, before.control, cursor, rows)
        path = tape.dense(setup.start, structure.r)
        cost = schedule.system.cost(setup.start, cursor.y)
        probes = jnp.where(accuracy.near_jumps(times, path)[:, None], np.nan, path.evaluate(times))
        apart = jnp.nan_to_num(jnp.abs(probes - before.probes)).max(0)
        excess = accuracy.excess_of(apart, jnp.abs(cost - before.cost), path, cost, tol)
        excess = jnp.where(before.first, 0.0, excess)
        unsure = (cursor.code == 0) & (before.first | (excess > 1)) & jnp.isfinite(cost)
        cursor = cursor.changed(code=jnp.where(unsure, Status.INACCURATE.code, cursor.code))
        after = _Refining(
            found=_Found(tape, count, cursor),
            control=accuracy.next_control(structure, before.control, path, cost, excess),
            probes=probes,
            cost=cost,
            first=False,
            going=unsure & (before.control.tolerance > accuracy.FINEST),
        )
        return choose(before.going, like(before, after), before)

    first = _Refining(
        found=_Found(Piece.zeros(structure, (rows,)), 0, Cursor.zeros(structure)),
        control=accuracy.first_control(structure, setup.start, tol),
        probes=jnp.zeros((len(times), structure.n)),
        cost=0.0,
        first=True,
        going=True,
    )
    return lax.while_loop(
        lambda now: over_lanes(1 * now.going) > 0, again, like(first, first)
    ).found


def _to_tolerance(
    structure: Structure, most: int | None, data: Numbers, setup: Setup, tol: Array, code: Array
) -> tuple[Piece, Augmented, Cursor]:
    """The tape, its last y, and the cursor at its end."""
    rows = _rows(structure, most, 2 * len(setup.controls) + _SPARE_ADAPTIVE)
    find = by_member(functools.partial(_refined, structure, rows))
    found = find(*lax.stop_gradient((data, setup, tol, code)))
    tape = _with_derivatives(
        structure, 1, data, setup, _first_entry(System(structure, data), setup), found
    )
    return tape, tape.y[-1], found.cursor


def _last_rows(tape: Piece, breakpoints: np.ndarray) -> Int[Array, " k"]:
    """The rows that end at these breakpoints."""
    return jnp.searchsorted(tape.breakpoint, breakpoints) - 1


def _nodes(tape: Piece, dense: Dense, steps: int | None) -> tuple[Array, Array, Array]:
    """The times, the states and the reactions at the end of each piece, or of so many fixed steps.

    The reactions are the forces, then the impulses since the last node, then their times.
    """
    rows, impulses = jnp.arange(len(tape.time)), tape.impulses
    lasts = (tape.kind == Kind.STEP) & (tape.length > 0)
    times = (impulses != 0) * tape.time[:, None]
    # A piece that takes no time shows the forces of the last one that did.
    sources = jnp.maximum(lax.cummax(jnp.where(lasts, rows, 0)), lasts.argmax())
    if steps is not None:
        rows = _last_rows(tape, np.arange(1, steps + 1))
        none = jnp.zeros((steps, impulses.shape[1]))
        impulses = none.at[tape.breakpoint].add(impulses)
        times = none.at[tape.breakpoint].max(times)
    forces = jnp.concatenate(
        [read(tape.reactions, sources[0])[:1], tape.reactions[sources[rows], -1]]
    )
    reactions = jnp.hstack(
        [forces, *(jnp.pad(part, ((1, 0), (0, 0))) for part in (impulses, times))]
    )
    xs = jnp.concatenate([dense.states[:1, 0], tape.y[rows, : dense.states.shape[-1]]])
    return jnp.append(0.0, tape.time[rows]), xs, reactions


def _simulate(
    structure: Structure,
    substeps: int | None,
    most: int | None,
    jumps: bool,
    data: Numbers,
    setup: Setup,
    tol: Array,
) -> Scanned:
    system, intervals = System(structure, data), len(setup.controls)
    check = InputCheck.of(system, setup)
    code = check.code
    if jumps and structure.r:
        x0 = system.problem.x0
        inside, failure = projected(Process(system), jnp.zeros(()), x0)
        setup, code = setup._replace(start=setup.start + inside - x0), jnp.maximum(code, failure)
    if substeps is None:
        tape, y, cursor = _to_tolerance(structure, most, data, setup, tol, code)
    else:
        tape, y, cursor = _on_fixed_steps(structure, substeps, most, data, setup, code)
    if (crosses := crosses_loose_kink(system, setup.start, tape)) is not None:
        # The curvature that comes from the moving time of that crossing would be missing.
        y, ends, inner = (without_curvature(crosses, part) for part in (y, tape.y, tape.inner))
        tape = tape._replace(y=ends, inner=inner)
    dense, cost = tape.dense(setup.start, structure.r), system.cost(setup.start, y)
    ts, xs, reactions = _nodes(tape, dense, substeps and substeps * intervals)
    code = check.confirmed(cursor.code, cursor.travel.max())
    code = jnp.where((code == 0) & ~jnp.isfinite(cost), Status.NOT_FINITE.code, code)
    applied = tape.u[_last_rows(tape, (substeps or 1) * np.arange(1, intervals + 1))]
    # A failed step must not pass for a result, or for a gradient, where nothing can be raised.
    poison = jnp.where(code == 0, 1.0, jnp.nan)
    return Scanned(
        controls=setup.controls if setup.policy is None else applied,
        times=jnp.asarray(setup.decision.times),
        ts=ts,
        xs=poison * xs,
        multipliers=reactions if structure.elements.mechanical else reactions[:, : structure.r],
        numbers=jnp.zeros((len(ts), 0), int),
        cost=poison * cost,
        code=code,
        dense=dense._replace(states=poison * dense.states),
    )


def events_program(
    structure: Structure, substeps: int | None, most: int | None, jumps: bool
) -> Callable[..., Scanned]:
    """The jitted function (data, setup, tol) -> Scanned, whose tape has room for `most` pieces.

    If it `jumps`, x0 is projected onto C(0).
    """
    key = "traced events", substeps, most, jumps
    if key not in structure.programs:
        structure.programs[key] = jax.jit(functools.partial(_simulate, structure, *key[1:]))
    return structure.programs[key]
