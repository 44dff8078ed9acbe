"""The adaptive loop, called from Python for as many steps as a path takes.

Where the event-driven stepper cannot get through, these functions give None, and the caller goes
over to time-stepping. That also finds out why a path fails.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._compile.lanes import choose, like
from .._compile.program import Program, program
from .._core.arguments import AnyArray
from .._core.status import Status
from .._dynamics.process import Process
from .._integration.feedback import Law, Policy
from .._integration.geometry import entry
from .._integration.march import padded_setup
from .._integration.paths import Path, Setup
from .._integration.stiffness import LIMITING, POINTS, decay_rates
from .._model.structure import Model, Structure, System, once_per_structure
from . import accuracy
from .adaptive import advance
from .cursor import Cursor
from .records import Kind, Piece, Schedule, StepControl

_NUMBERS_PER_CALL, _ROWS_PER_CALL = 2**14, (64, 256)  # on the tape of one call of the loop
_IDLE_GAINS = 2**13  # numbers
_STORED_NUMBERS = 2**27  # of a whole path
# Steps beyond those asked for, from which f is tested for stiffness. The second number is for
# problems with friction, impacts or switches, whose time-stepping is slow.
_MANY_STEPS = 3_000, 50_000
_PATIENT_CALLS = 512  # after which the pace of a path must promise that it ends


class _Inputs(NamedTuple):
    data: Float[AnyArray, " numbers"]
    setup: Setup
    intervals: int
    open_loop: bool  # see `Schedule`
    control: StepControl
    fresh: Bool[AnyArray, ""]  # the path starts now, and the cursor is of no account
    cursor: Cursor


class _Outputs(NamedTuple):
    cursor: Cursor
    tape: Piece
    rows: Int[AnyArray, ""]  # of the tape that hold pieces
    cost: Float[AnyArray, ""]
    initial: Float[AnyArray, " ends"]
    terminal: Float[AnyArray, " ends"]


@once_per_structure
def _row_size(structure: Structure) -> int:
    return sum(part.size for part in Piece.zeros(structure, xp=np))


def _call(structure: Structure, inputs: _Inputs) -> _Outputs:
    system, setup = System(structure, inputs.data), inputs.setup
    process = Process(system)
    rows = int(np.clip(_NUMBERS_PER_CALL // _row_size(structure), *_ROWS_PER_CALL))
    schedule = Schedule(
        system, setup, inputs.intervals, inputs.control.substeps, open_loop=inputs.open_loop
    )
    first = Cursor.first(process, schedule, inputs.control)
    cursor = choose(inputs.fresh, first, like(first, inputs.cursor))
    cursor, tape, count = advance(process, schedule, inputs.control, cursor, rows)
    initial, terminal = (system.terminal(setup.start, y) for y in (first.y, cursor.y))
    return _Outputs(cursor, tape, count, system.cost(setup.start, cursor.y), initial, terminal)


def _first_inputs(model: Model, setup: Setup, control: StepControl) -> _Inputs:
    """Small problems get an idle policy, so that one program serves with feedback and without."""
    structure, given, open_loop = model.structure, padded_setup(setup), setup.policy is None
    rows, n, m = len(given.controls), structure.n, structure.m
    if open_loop and 0 < rows * n * m <= _IDLE_GAINS:
        given = given._replace(
            policy=Policy(given.controls, np.zeros((rows, n)), np.zeros((rows, m, n)), 0.0)
        )
    return _Inputs(
        model.data, given, len(setup.controls), open_loop, control, True, Cursor.zeros(structure)
    )


def expect_events(model: Model, setup: Setup) -> None:
    """Begin to compile the loop that will simulate setups like this one."""
    control = accuracy.fixed_control(model.structure, 1, 1)
    _program(model.structure, _first_inputs(model, setup, control)).expect()


def _program(structure: Structure, inputs: _Inputs) -> Program:
    setup = inputs.setup
    graph = setup.policy.function.graph if isinstance(setup.policy, Law) else None
    key = "events", len(setup.controls), setup.policy is None, setup.shares is None, graph
    return program(structure, key, _call, inputs, portable=not graph or graph.portable)


@dataclasses.dataclass
class _Watch:
    """Sees that a path crawls, because f is stiff or because its events pile up."""

    model: Model
    horizon: float
    many: float  # steps, after which f is tested next
    calls: int = 0
    steps: int = 0
    time_before: float = 0.0  # when half as many calls had been made

    def _is_stiff(self, tape: Piece) -> bool:
        """Hairer and Wanner's test: whether stability keeps the steps short."""
        rows = np.linspace(0, len(tape.time) - 1, POINTS).astype(int)
        states = tape.y[rows, : self.model.structure.n]
        rates = decay_rates(self.model, tape.time[rows], states, tape.u[rows])
        return bool(np.median(rates * tape.length.mean()) > LIMITING / 2)

    def gives_up(self, cursor: Cursor, tape: Piece) -> bool:
        """Take in one more call. If f is stiff, the model is marked so."""
        structure = self.model.structure
        self.calls += 1
        self.steps += len(tape.time)
        if self.steps > self.many and len(tape.time) and structure.may_stiffen:
            self.many = 2 * self.steps
            if self._is_stiff(tape):
                self.model.stiffen()
                return True
        most = _STORED_NUMBERS // _row_size(structure)
        if self.calls.bit_count() > 1:
            return self.steps > most
        # After a power of two of calls: would the pace of their later half ever get there?
        gained, self.time_before = float(cursor.t) - self.time_before, float(cursor.t)
        return (
            self.calls >= _PATIENT_CALLS
            and self.steps / 2 * (self.horizon - self.time_before) >= most * gained
        )


def _separated(ts: np.ndarray) -> np.ndarray:
    """Rising times, with those that are equal moved apart by rounding errors. The ends stay."""
    if (np.diff(ts) > 0).all():
        return ts
    # Successive floats have successive bit patterns.
    order, bits = np.arange(len(ts)), np.maximum(ts, 1e-200 * ts[-1]).view(np.int64)
    shifted = np.minimum(np.maximum.accumulate(bits - order), bits[-1] - order[-1])
    return np.append(0.0, (shifted + order).view(float)[1:])


def _without_instants(tape: Piece, horizon: float) -> tuple[Piece, Int[np.ndarray, " nodes"]]:
    """The tape without the steps of no length, and how many of the old pieces precede each node.

    The piece before such a step takes its time.
    """
    kept = (tape.kind != Kind.STEP) | (tape.length > 1e-12 * np.maximum(tape.time, 1e-3 * horizon))
    (rows,) = np.nonzero(kept)
    pieces = np.append(0, np.append(rows[1:], len(kept)))
    times = tape.time[pieces[1:] - 1]
    tape = Piece(*(part[rows] for part in tape))._replace(time=times)
    # A jump has no forces of its own, and shows those that the step before it ended with.
    steps = np.maximum.accumulate(np.where(tape.kind == Kind.STEP, np.arange(len(rows)), 0))
    carried = tape.reactions[steps, -1:]
    reactions = np.where((tape.kind == Kind.STEP)[:, None, None], tape.reactions, carried)
    return tape._replace(reactions=reactions), pieces


def _path(
    structure: Structure, setup: Setup, control: StepControl, tape: Piece, last: _Outputs
) -> Path:
    """The path of a whole tape, whose last call gave these outputs."""
    intervals, r = len(setup.controls), structure.r
    firsts = np.searchsorted(tape.breakpoint, control.substeps * np.arange(intervals))
    controls: np.ndarray = setup.controls if setup.policy is None else np.array(tape.u[firsts])
    whole, (tape, pieces) = tape, _without_instants(tape, setup.horizon)
    dense, peaks = tape.dense(setup.start, r), tape.peaks[tape.kind == Kind.STEP]
    dense = dense._replace(ts=_separated(dense.ts))
    ys = np.concatenate([np.pad(setup.start, (0, structure.width - structure.n))[None], tape.y])
    forces = np.concatenate([tape.reactions[:1, 0], tape.reactions[:, -1]])
    impulses = np.pad(dense.impulses, ((1, 0), (0, 0)))
    reactions = np.hstack([forces[:, r:], impulses, (impulses != 0) * dense.ts[:, None]])
    finite = math.isfinite(last.cost + last.terminal.sum() + peaks.sum())
    positions = np.interp(dense.ts, setup.decision.times, np.arange(intervals + 1.0))
    positions = np.where(
        np.abs(positions - positions.round()) < 1e-13 * intervals, positions.round(), positions
    )
    return Path(
        controls=controls,
        positions=positions,
        ts=dense.ts,
        ys=ys,
        multipliers=forces[:, :r],
        numbers=np.zeros((len(ys), 0), np.int32),
        peaks=peaks,
        cost=float(last.cost),
        terminal=last.terminal.copy(),
        initial=last.initial.copy(),
        status=Status.SUCCESS if finite else Status.NOT_FINITE,
        attempted=setup.horizon,
        reactions=reactions if structure.elements.mechanical else None,
        impacts=impulses != 0 if structure.elements.mechanical else None,
        dense=dense,
        tape=whole,
        pieces=pieces,
    )


def follow_events(model: Model, setup: Setup, control: StepControl) -> Path | None:
    """One simulation of the real process."""
    structure, intervals = model.structure, len(setup.controls)
    model = model.at(setup.values)
    if structure.floating or 0 in structure.free:
        setup = setup._replace(start=entry(model, setup.penalty))
    inputs = _first_inputs(model, setup, control)
    asked = intervals * control.substeps + 1 / control.longest
    watch = _Watch(model, setup.horizon, 2 * asked + _MANY_STEPS[structure.has_events])
    loop, tapes = _program(structure, inputs), []
    while True:
        last: _Outputs = loop(inputs, 512 * (structure.n + structure.r))
        tapes.append(Piece(*(part[: last.rows] for part in last.tape)))
        if last.cursor.code or (not last.cursor.done and watch.gives_up(last.cursor, tapes[-1])):
            return None
        if last.cursor.done:
            break
        inputs = inputs._replace(fresh=False, cursor=last.cursor)
    if control.shortest and accuracy.is_lost(last.cursor.errors, last.cursor.travel):
        return None
    return _path(
        structure, setup, control, jax.tree.map(lambda *parts: np.concatenate(parts), *tapes), last
    )


def state_errors(coarse: Path, fine: Path) -> Float[np.ndarray, " n"]:
    """How far two paths are apart, at the ends and the middles of the coarser one's pieces."""
    assert coarse.dense is not None and fine.dense is not None
    ts, states = coarse.dense.ts, coarse.dense.states
    times = np.append(ts[1:], (ts[1:] + ts[:-1]) / 2)
    apart = np.abs(fine.dense.evaluate(times) - np.vstack([states[:, -1], states[:, 2]]))
    near = accuracy.near_jumps(times, coarse.dense) | accuracy.near_jumps(times, fine.dense)
    return apart[~near].max(0)


def converge_events(
    model: Model,
    setup: Setup,
    control: StepControl,
    excess: Callable[[Path, Path], float],
    coarse: Path | None = None,
) -> tuple[Path, Path] | None:
    """The last two of ever tighter simulations. They end once `excess(coarse, fine)` is at most 1.

    They also end where rounding errors take over. `coarse` is the path under `control`, if known.
    """
    coarse, over = coarse or follow_events(model, setup, control), 0.0
    while coarse and coarse.ok and coarse.dense:
        control = accuracy.next_control(model.structure, control, coarse.dense, coarse.cost, over)
        if not ((fine := follow_events(model, setup, control)) and fine.ok):
            break
        if (over := excess(coarse, fine)) <= 1 or control.tolerance <= accuracy.FINEST:
            return coarse, fine
        coarse = fine
    return None
