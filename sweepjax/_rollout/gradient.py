"""The objective of a solve on the real process, with its gradient by the discrete adjoint.

Each evaluation finds its own mesh, and the backward pass visits the pieces of that tape. It is
written out, since `jax.grad` cannot reverse a loop of traced length, and wants first derivatives
only: where a force's guard ends a step the field is continuous, so that time need not move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._compile.lanes import choose, over_lanes, read, write
from .._dynamics.process import Augmented, Process, Time
from .._dynamics.runge_kutta import retake_step
from .._integration.adjoint import PEAKS_PER_INTERVAL, Backward, Objective, Reversal, accumulated
from .._integration.decision import Decision
from .._integration.dense import SHARES, quartic
from .._integration.paths import Setup
from .._model.structure import System
from .adaptive import advance
from .cursor import Cursor
from .records import Kind, Piece, Schedule, StepControl
from .taped import Entry, jumped, planned_length, variation


class _Peaks(NamedTuple):
    """Those of the path inequalities in each half of each control interval."""

    values: Float[Array, "halves paths"]
    rows: Int[Array, "halves paths"]  # of the tape, in whose pieces they lie


def _replayed(
    schedule: Schedule, piece: Piece, entry: Entry, weights: Float[Array, " paths"]
) -> tuple[Augmented, Time, Float[Array, ""]]:
    """To first order: the end of a piece, its time, and the weighted sum of its peaks."""
    process, (t, y, u) = Process(schedule.system), entry

    def step() -> tuple[Augmented, Time, Array]:
        h = piece.length + variation(planned_length(schedule, piece, t))
        states, end = retake_step(process, t, h, y, u, piece.modes)
        own = (np.arange(end.guards.size) == piece.guard) & end.of_state
        guard, slope = (jnp.where(own, part, 0.0).sum() for part in (end.guards, end.slopes))
        slope, velocity = lax.stop_gradient((slope, end.velocity))
        delay = -variation(guard) / jnp.where(slope > 0, slope, np.inf)
        peak = jnp.zeros(())
        if weights.size:
            # A peak within a step does not change with its place. One at the end moves with it.
            last = SHARES == 1
            times, xs = t + SHARES * h + last * delay, states + last[:, None] * delay * velocity
            values = jax.vmap(process.path_inequalities, (0, 0, None, None))(
                times, xs[:, : process.n], u, piece.modes
            )
            moved = jnp.where(
                piece.peak_shares == 1,
                values[-1],
                quartic(values.T[..., None], piece.peak_shares)[:, 0],
            )
            peak = jnp.where(weights != 0, weights * moved, 0.0).sum()
        return states[-1] + delay * velocity, t + h + delay, peak

    def jump() -> tuple[Augmented, Time, Array]:
        return jumped(process, piece, entry)[0], t, jnp.zeros(())

    return lax.cond(piece.kind == Kind.STEP, step, jump) if process.may_jump else step()


class EventReversal(Reversal):
    """The two passes on event-driven steps."""

    def __init__(self, objective: Objective, followed: int, control: StepControl) -> None:
        super().__init__(objective, followed)
        # The peaks count for each half of an interval, so the steps must end there too.
        self.substeps = PEAKS_PER_INTERVAL if objective.paths else 1
        self.control = control._replace(substeps=self.substeps)

    def _schedule(self, system: System, decision: Decision) -> Schedule:
        objective = self.objective
        setup = Setup(objective.stepper.penalty, objective.start, *decision)
        return Schedule(system, setup, objective.grid.intervals.astype(int), self.substeps)

    def _peaks(self, tape: Piece, count: Array) -> _Peaks:
        shape = PEAKS_PER_INTERVAL * len(self.objective.decision.controls), self.objective.paths

        def visit(row: Array, peaks: _Peaks) -> _Peaks:
            half, values = read((tape.breakpoint, tape.peaks), row)
            old = read(peaks, half)
            higher = (row < count) & ~(values <= old.values)
            return write(peaks, half, choose(higher, _Peaks(values, row), old))

        none = _Peaks(jnp.full(shape, -1e30), jnp.full(shape, -1))
        return lax.fori_loop(0, over_lanes(count), visit, none) if self.objective.paths else none

    def passes(self) -> tuple[Array, Array, Array, Backward]:
        objective, decision, n = self.objective, self.objective.decision, self.objective.structure.n
        schedule = self._schedule(objective.stepper.system, decision)
        rows = objective.grid.positions.size
        process, y0 = Process(schedule.system), schedule.system.lift(objective.start)
        cursor = Cursor.first(process, schedule, self.control)
        cursor, tape, count = advance(process, schedule, self.control, cursor, rows)
        code = cursor.final_code
        peaks, count = self._peaks(tape, count), count * (code == 0)
        slope, weights = jax.grad(objective.finish, (0, 1), has_aux=True)(cursor.y, peaks.values)[0]

        def reverse(visited: Array, state: tuple[Backward, Array]) -> tuple[Backward, Array]:
            (back, in_time), row = state, jnp.maximum(count - 1 - visited, 0)
            piece, y = read(tape, row), jnp.where(row > 0, read(tape.y, row - 1), y0)
            weight, at = read((weights, peaks.rows), piece.breakpoint)
            interval = schedule.interval(piece.breakpoint)
            clock = objective.clock.during(interval)

            def replayed(y: Augmented, t: Time, own: Decision) -> tuple[Augmented, Time, Array]:
                system = objective.base.system.at(own.values, objective.places)
                horizon = own.horizon if system.problem.free_time else decision.horizon
                shares = own.shares
                if shares is not None:
                    shares = lax.dynamic_update_slice_in_dim(decision.shares, shares, interval, 0)
                moved = self._schedule(system, decision._replace(horizon=horizon, shares=shares))
                return _replayed(moved, piece, Entry(t, y, own.controls), weight * (at == row))

            own = decision._replace(controls=piece.u, shares=clock.shares)
            dy, dt, own = self.pulled(jax.vjp(replayed, y, piece.start, own)[1], back.y, in_time)
            first, last = clock.time_at(interval + np.arange(2.0))
            position = interval + jnp.clip((piece.start - first) / (last - first), 0.0, 1.0)
            sample = jnp.append(position, self.combined(slope, dy)[:n])
            adjoints = write(back.adjoints, row * self.samples // jnp.maximum(count, 1), sample)
            live = visited < count
            own = jax.tree.map(lambda part: jnp.where(live, part, 0.0), own)
            dy, dt = choose(live, (dy, dt), (back.y, in_time))
            return Backward(dy, accumulated(back.decision, interval, own), adjoints), dt

        first = self.seeded(self.blank(), slope), jnp.zeros(self.rows)
        return cursor.y, peaks.values, code, lax.fori_loop(0, over_lanes(count), reverse, first)[0]
