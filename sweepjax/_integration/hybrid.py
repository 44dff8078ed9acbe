"""The law with events as a `Stepper`. A step is a chain of flows and jumps between its events."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import choose, like, write
from .._contact.penalty import Penalty, normal_cone
from .._core.derivatives import implicit
from .._core.status import Status
from .._mechanics.gauge import gauge_at, jams
from .._mechanics.location import ALL_AT_ONCE, LEAST, Trial, first_of, locate
from .._mechanics.modes import (
    Motion,
    bounces,
    classified,
    flipped,
    for_stages,
    last_stage,
    of_forces,
)
from .._mechanics.newton import Solved
from .._mechanics.replay import Replay, Report, Segments, Taken, as_row
from .._mechanics.segment import Effects, Ramp, Segment
from .._mechanics.terms import Mechanics
from .stepper import Stepper

_SEGMENTS = 8, 16  # of a step: the first and one for each element, up to the second
_INSTANT = 1e-7  # of the horizon: a force that fails this soon never held
_ALL = 1 - 1e-6  # a ramp that would leave less of its step takes that too
_SHORTEST_RAMP = 1e-9  # of the horizon
_TOGETHER = 0.5  # grains, from which a guard has its event with the first


class Memory(NamedTuple):
    """What a step leaves behind."""

    stages: Segments
    motion: Motion
    inverse: Array  # of Newton's matrix,
    serves: Any  # and the length of the flow that it is for, or 0
    report: Report
    corners: Array  # how far the ends of the segments are from the step's chord
    code: Any
    held: Array  # the control,
    lasted: Any  # and the step's length


class _Progress(NamedTuple):
    """A step under way."""

    t: Array
    left: Array
    y: Array
    memory: Memory
    ends: Array  # the time and the y after each segment
    bend: Array
    attempts: Any = 0
    idle: Any = 0  # of the last ones, in a row, which only changed modes


def _tangents(solution: tuple, inputs: tuple, differentiate: Any) -> list[Array]:
    return differentiate(lambda inputs: jax.tree.leaves(inputs[0].whole(inputs[1], 2)))


class _Step:
    """The segments of one step, with no derivatives."""

    def __init__(self, law: Mechanics, span: tuple, u: Array) -> None:
        self.law, self.t0, self.length, self.u = law, span[0], span[1] - span[0], u

    def _segment(self, now: _Progress) -> tuple[Segment, Motion, Array]:
        """The next one, with its modes and the most that it can last."""
        law, memory, x = self.law, now.memory, now.y[: self.law.structure.n]
        u, du, most = memory.stages.ramp.at(self.u, self.length - now.left, self.length)
        past = memory.motion.modes.held_sides, memory.stages.size
        gauge = gauge_at(law, self.length, now.t, x, u, past)
        motion, jump = classified(law, gauge, memory.motion)
        # The last impact that there is room for is plastic, which ends an inelastic collapse.
        room = memory.stages.count < len(memory.stages.rows) - 3
        bouncing = room & bounces(law, gauge, now.t, x, self.length)
        modes = for_stages(motion.modes._replace(stuck=motion.modes.stuck | jump))
        segment = Segment(law, self.length, now.t, x, u, du, gauge, modes, jump, bouncing)
        return segment, motion, jnp.where(most < _ALL * now.left, most, now.left)

    def _located(self, now: _Progress, segment: Segment, motion: Motion, most: Array) -> Trial:
        memory, z = now.memory, for_stages(motion.rates)
        pairs = zip(motion.modes, memory.motion.modes, strict=True)
        same = jnp.concatenate([new == old for new, old in pairs]).all()
        guards = jnp.zeros((2, self.law.structure.penalties))
        effects = Effects(for_stages(now.y), z.push, z.friction, z.friction, z.side, guards)
        last = Solved(z, effects, memory.inverse, jnp.zeros(()))
        return locate(segment, most, motion, last, same * memory.serves)

    def _motion_after(self, segment: Segment, before: Motion, trial: Trial, fired: Array) -> Motion:
        """A friction that did not act keeps its mode, or without inertia waits as stuck."""
        modes, end = last_stage(trial.motion.modes), last_stage(trial.solved.effects)
        acted = segment.acting(modes)
        stuck = jnp.where(acted, modes.stuck, before.modes.stuck | (not self.law.positions))
        shares = jnp.where(acted[:, None], end.shares, before.shares)
        rates = choose(trial.h > _INSTANT * self.length, trial.motion.rates, before.rates)
        motion = before._replace(modes=modes._replace(stuck=stuck), shares=shares, rates=rates)
        return flipped(self.law, motion, fired, end.weights)

    def _bend(self, segment: Segment, effects: Effects) -> Array:
        """How far a flow is from its chord, or the bounce that a jump left out."""
        lost = self.law.restitution(segment.t, segment.x).max(initial=0.0) * ~segment.bounces
        turn = 3 / 16 * (effects.dy[1] - effects.dy[0])
        return jnp.abs(jnp.where(segment.jump, lost * effects.dy[0], turn))

    def _code(self, now: _Progress, segment: Segment, trial: Trial) -> Array:
        most = len(now.ends)
        crowded = (now.memory.stages.count >= most) | (now.attempts > 4 * most)
        failed = crowded | ~(trial.done & trial.solved.sound)
        code = jnp.where(failed, Status.NEWTON_FAILED.code, 0)
        code = jnp.where(jnp.isnan(trial.solved.error), Status.NOT_FINITE.code, code)
        if self.law.positions and self.law.loads.any():
            return jnp.where(jams(self.law, segment.gauge), Status.NOT_UNIQUE.code, code)
        return code

    def advance(self, now: _Progress) -> _Progress:
        """One more segment, or a change of modes that needs none."""
        (segment, motion, most), (rows, count, _, ramp) = self._segment(now), now.memory.stages
        trial = self._located(now, segment, motion, most)
        segment, h, effects = (
            segment._replace(modes=trial.motion.modes),
            trial.h,
            trial.solved.effects,
        )
        worst = trial.guards.max(initial=0.0)
        fired = (trial.guards > _TOGETHER) & (worst >= LEAST) & (h < most)
        first = first_of(fired & (trial.guards == worst))
        soon = h < _INSTANT * self.law.problem.nominal_horizon
        idle = soon & (first & of_forces(segment)).any()
        fired = jnp.where(idle, fired & of_forces(segment), fired)
        fired = jnp.where(now.idle < ALL_AT_ONCE, fired, first)
        event = jnp.where(first & (worst < 4 * LEAST), np.arange(first.size), -1).max(initial=-1)
        kind, moved = (segment.modes, segment.jump, segment.bounces), segment.moved(effects)
        start = jnp.append(self.length - now.left, now.y)
        taken = Taken(trial.solved.z, *kind, event, start, jnp.append(h, moved))
        t, y = now.t + h, now.y + moved
        memory = Memory(
            Segments(write(rows, count, as_row(taken)), count + ~idle, segment.gauge.size, ramp),
            self._motion_after(segment, motion, trial, fired),
            trial.solved.inverse,
            h * ~fired.any(),
            choose(idle, now.memory.report, now.memory.report.after(segment, h, effects)),
            now.memory.corners,
            self._code(now, segment, trial),
            self.u,
            self.length,
        )
        t, left, y = choose(idle, now[:3], (t, now.left - h, y))
        ends = write(now.ends, count, jnp.append(t, y))
        bend = jnp.maximum(now.bend, self._bend(segment, effects))
        new = _Progress(t, left, y, memory, ends, bend, now.attempts + 1, (now.idle + 1) * idle)
        return like(now, new)

    def _ramp(self, memory: Memory) -> Ramp:
        """What the last step has left of its own, or a new one if the control has changed."""
        (rate, _), time = memory.stages.ramp, self.law.penalty.ramp
        lag = jnp.maximum(memory.stages.ramp.length - memory.lasted, 0.0)
        ramps = time > _SHORTEST_RAMP * self.law.problem.nominal_horizon
        ramps &= (self.u != memory.held).any() & ~memory.motion.fresh
        new = Ramp((self.u - memory.held + lag * rate) / time, time)
        return choose(ramps, new, Ramp(rate, lag))

    def take(self, y: Array, memory: Memory) -> tuple[Array, Array, Memory]:
        """The end of the step, its bend, and what it leaves behind."""
        stages = memory.stages._replace(count=0, ramp=self._ramp(memory))
        memory = memory._replace(stages=stages, report=memory.report.carried(), code=0)
        ends = jnp.tile(jnp.append(self.t0, y), (len(stages.rows), 1))
        first = _Progress(self.t0, self.length, y, memory, ends, jnp.zeros_like(y))
        last = lax.while_loop(
            lambda now: (now.left > 0) & (now.memory.code == 0), self.advance, like(first, first)
        )
        chord = y + (last.ends[:, :1] - self.t0) / self.length * (last.y - y)
        corners = jnp.abs(last.ends[:, 1:] - chord).max(0)
        return last.y, last.bend, last.memory._replace(corners=corners)


class Hybrid(Stepper):
    """It always steps by the same implicit scheme."""

    @functools.cached_property
    def law(self) -> Mechanics:
        """The problem and the penalty."""
        return Mechanics(self.structure, self.system.problem, self.penalty)

    def init(self, y: Array) -> Memory:
        example, motion = Taken.example(self.law), Motion.first(self.law)
        most = min(_SEGMENTS[0] + self.structure.penalties, _SEGMENTS[1])
        numbers, unknowns = (sum(a.size for a in jax.tree.leaves(t)) for t in (example, example.z))
        rows, u, report = (
            jnp.zeros((most, numbers)),
            jnp.zeros(self.structure.m),
            Report.blank(motion.rates),
        )
        stages = Segments(rows, np.int64(0), jnp.zeros(self.structure.n), Ramp(u, 0.0))
        memory = Memory(
            stages, motion, jnp.eye(unknowns), 0.0, report, jnp.zeros(y.size), 0, u, 0.0
        )
        return like(memory, memory)

    def _step(self, t0: Array, t1: Array, y: Array, u: Array, memory: Memory, jumped: Any) -> tuple:
        inputs = self.law, (jnp.asarray(t0, float), jnp.asarray(t1, float)), y, u
        (law, span, y0, u0), memory = lax.stop_gradient((inputs, memory))
        y1, bend, memory = _Step(law, span, u0).take(y0, memory)
        replay = Replay(*inputs[:2], u, memory.stages)
        y1, *report = implicit(_tangents, (y1, *memory.report), (replay, y))
        return y1, bend, memory._replace(report=Report(*report))

    def replay(
        self, t0: Array, t1: Array, y: Array, u: Array, stages: Segments, order: int = 2
    ) -> Array:
        return self.by_segments(t0, t1, u, stages).whole(y, order)[0]

    def by_segments(self, t0: Array, t1: Array, u: Array, stages: Segments) -> Replay:
        return Replay(self.law, (t0, t1), u, stages)

    def contacts(self, t: Array, y: Array, u: Array, memory: Memory) -> tuple[Array, Array]:
        return jnp.concatenate([part.ravel() for part in memory.report]), jnp.zeros(0, int)

    def errors(
        self, bend: Array, reach: Array, memory: Memory, accuracy: Any
    ) -> tuple[Array, Array]:
        """The nodes themselves are of third order, and no worse for the events between them."""
        share = jnp.where(accuracy.chords, 1.0, jnp.cbrt(jnp.minimum(accuracy.tolerance, 1.0)))
        return share * bend + accuracy.chords * memory.corners, share * reach

    def touches(self, contacts: Array) -> Array:
        return super().touches(contacts) | contacts[self._impacts :].any()

    def gathered(self, earlier: Array, contacts: Array) -> Array:
        old, new = (both[self._impacts :].reshape(2, -1) for both in (earlier, contacts))
        return jnp.concatenate(
            [contacts[: self._impacts], old[0] + new[0], jnp.maximum(old, new)[1]]
        )

    @property
    def _impacts(self) -> int:
        """Where the impulses start among the `contacts`."""
        return self.structure.r + self.structure.elements.count * self.structure.elements.dimension

    def settled(self, penalty: Penalty) -> Array:
        """Under inertia a soft contact needs no room to start in."""
        rigid = normal_cone(self.structure.penalties)
        return super().settled(rigid if self.law.positions else penalty)
