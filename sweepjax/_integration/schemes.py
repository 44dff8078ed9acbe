"""The steps of `Implicit`. Both schemes have the same two L-stable stages, and are of second order.

ARS(2,2,2) of Ascher, Ruuth and Spiteri (1997) is explicit in f. Its implicit half alone, the SDIRK
method of Alexander (1977), serves when f is stiff.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compile.lanes import choose
from .._contact.cone import Cone
from .._contact.exits import exits_of
from .._contact.stage import Stage, solve_stage, with_derivatives

# The implicit diagonal, and the first weight of an explicit f.
_DIAGONAL = 1 - math.sqrt(0.5)
_FIRST_WEIGHT = 1 - 1 / (2 * _DIAGONAL)
_ROUNDING = 4e-15  # of the state's size


class Memory(NamedTuple):
    """What a step leaves behind: its stages if it is implicit, and a status code."""

    stages: Stage | None  # the two stages, stacked
    force: Array | None  # the implicit part of the velocity at the end of the step
    multipliers: Array | None  # that make up the force
    code: Array
    pushed: Array | None = None  # the last stage moved the state by more than rounding


def first_memory(cone: Cone) -> Memory:
    """That before the first step."""
    none = jnp.zeros(cone.structure.n)
    stage = Stage(none, jnp.zeros(cone.structure.rows), cone.rows.first())
    stages = jax.tree.map(lambda a: jnp.stack([a, a]), stage)
    return Memory(stages, none, stage.multipliers, jnp.asarray(0, int), jnp.array(False))


def stage_times(t0: Array, t1: Array) -> tuple[tuple[Array, Array], Array]:
    """The times of the two implicit stages of a step, and their weight a."""
    a = _DIAGONAL * (t1 - t0)
    return (t0 + a, t1), a


def _is_abrupt(cone: Cone, t0: Array, t1: Array, y0: Array) -> Array:
    """Whether the set may jump before a step's first stage.

    The second stage must then not carry the first one's force on, or the state would overshoot.
    """
    instant = t1 - t0 <= 1e-10 * t1  # steps get this short only at a jump or a switch
    if "constraints" not in cone.structure.switching:
        return instant
    cone, t0, t1, x = lax.stop_gradient((cone, t0, t1, y0[: cone.structure.n]))
    system = cone.system

    def lurches() -> Array:
        times = jnp.stack([t0, *stage_times(t0, t1)[0]])
        before, early, late = jax.vmap(system.constraints, (0, None))(times, x)
        rises, equalities = early - before, cone.structure.layout.equalities
        sign = jnp.where(equalities, jnp.sign(rises), 1.0) if equalities.any() else 1.0
        return (sign * rises > 2 * _DIAGONAL * jnp.maximum(sign * (late - before), 0.0)).any()

    switched = jnp.not_equal(*(system.branches(t, ["constraints"]) for t in (t0, t1))).any()
    return instant | lax.cond(switched, lurches, lambda: jnp.array(False))


class _Passed(NamedTuple):
    """The end of a stage, or the start of the step."""

    y: Array
    velocity: Array  # f at the start of that stage, or at its end if f is stiff
    force: Array


class Step:
    """One step from y0 under the control u. `drift` is the term of f."""

    def __init__(self, drift: Any, cone: Cone, span: tuple, y0: Array, u: Any) -> None:
        self.drift, self.y0, self.u, self.stiff = drift, y0, u, cone.structure.stiff
        self.cone = dataclasses.replace(cone, control=u) if self.stiff else cone
        (self.t0, self.t1), self.n = span, cone.structure.n
        self.times, self.a = stage_times(*span)
        self.abrupt = _is_abrupt(cone, self.t0, self.t1, y0)
        self.exits = exits_of(cone.rows, span, self.times[0], y0[: self.n])

    def _lifted(self, x: Array) -> Array:
        return jnp.pad(x, (0, self.y0.size - self.n))

    def _known(self, second: Any, last: _Passed) -> tuple[Array, Array]:
        """The point b of a stage, and the velocity that went into it."""
        h, force = self.t1 - self.t0, self._lifted(jnp.where(self.abrupt, 0.0, last.force))
        if self.stiff:
            rate = jnp.where(
                self.abrupt, last.velocity, jnp.append(last.force, last.velocity[self.n :])
            )
            return last.y + jnp.where(second, (1 - 2 * _DIAGONAL) * h * rate, 0.0), rate
        velocity = self.drift.vf(jnp.where(second, self.times[0], self.t0), last.y, self.u)
        weights = jnp.where(
            second,
            jnp.array([_FIRST_WEIGHT, 1 - _FIRST_WEIGHT, 1 - _DIAGONAL]),
            jnp.array([0.0, _DIAGONAL, 0.0]),
        )
        change = weights[0] * last.velocity + weights[1] * velocity + weights[2] * force
        return self.y0 + h * change, velocity

    def _after_departures(
        self, last: _Passed, first: Stage, leaving: Array
    ) -> tuple[_Passed, Array]:
        """The first stage as the second must carry it on, and the second's weight a.

        If a disc that pushes leaves, the first stage's force acts until then.
        """
        assert self.exits is not None
        pushes, impulse, a = self.exits.departure(first, last.force, leaving)
        force = jnp.where(pushes, impulse / (self.t1 - self.t0 - self.a), last.force)
        return last._replace(force=force), jnp.where(pushes, a, self.a)

    def _passed(self, t: Array, b: Array, x: Array, velocity: Array, a: Array) -> _Passed:
        y, force = jnp.concatenate([x, b[self.n :]]), (x - b[: self.n]) / a
        if self.stiff:
            velocity = self.drift.vf(t, y, self.u)
            y = jnp.concatenate([x, (b + a * velocity)[self.n :]])
        return _Passed(y, velocity, force)

    def through(self, solved: Callable[[int, Array, Array], Stage], present: Any = None) -> Array:
        """The end of the step, if `solved(index, b, a)` gives each stage.

        Where discs can leave, `present` says which of them take part in the second stage.
        """
        last, a = _Passed(self.y0, jnp.zeros_like(self.y0), jnp.zeros(self.n)), self.a
        for index, t in enumerate(self.times):
            b, velocity = self._known(index == 1, last)
            stage = solved(index, b[: self.n], a)
            last = self._passed(t, b, stage.x, velocity, a)
            if self.exits and not index:
                last, a = self._after_departures(last, stage, stage.near.present & ~present)
        return last.y

    def replay(self, stages: Stage) -> Array:
        """The end of a step that was taken through these stages, for differentiation."""

        def solved(index: int, b: Array, a: Array) -> Stage:
            stage = jax.tree.map(lambda array: array[index], stages)
            x, multipliers = _replay_stage(self.cone, self.times[index], b, a, stage)
            return Stage(x, multipliers, stage.near)

        return self.through(solved, self.exits and stages.near.present[1])

    def _stage(self, carry: tuple, second: Array) -> tuple[tuple, tuple]:
        (last, guess, code), cone, n, a = carry, self.cone, self.n, self.a
        carried = last
        if self.exits:
            leaving = second & guess.near.present & self.exits.leaving(last.y[:n])
            carried, a = self._after_departures(last, guess._replace(x=last.y[:n]), leaving)
            guess = guess._replace(near=guess.near._replace(present=guess.near.present & ~leaving))
        b, velocity = self._known(second, carried)
        t, before = (
            jnp.where(second, self.t1, self.times[0]),
            jnp.where(second, self.times[0], self.t0),
        )
        guess = guess._replace(x=last.y[:n] if self.stiff else b[:n] + a * last.force)
        origin = (before, last.y[:n]) if cone.splits else None
        solved, failure = solve_stage(cone, t, b[:n], a, guess, origin)
        x, multipliers = with_derivatives(cone, t, b[:n], a, solved)
        last = self._passed(t, b, x, velocity, a)
        stage = Stage(x, multipliers, solved.near)
        # Only a departure needs the derivatives of the last stage's multipliers.
        carry = last, stage if self.exits else solved, jnp.maximum(code, failure)
        return carry, (stage, last.velocity, last.force)

    def take(self, memory: Memory, jumped: Any) -> tuple[Array, Array, Memory]:
        """The end of the step, its bend, and what it leaves behind."""
        guess = jax.tree.map(lambda array: array[1], memory.stages)
        first = _Passed(self.y0, jnp.zeros_like(self.y0), memory.force)  # type: ignore[arg-type]
        near = lax.stop_gradient(self.cone.rows.enter(self.y0[: self.n], guess.near))
        carry = (
            first,
            guess._replace(multipliers=memory.multipliers, near=near),
            jnp.asarray(0, int),
        )
        # The stages are a loop so that the Newton solve is traced and compiled once.
        (last, _, code), (stages, velocities, forces) = lax.scan(
            self._stage, carry, jnp.array([False, True])
        )
        # The velocity at the other end and the last step's force show jumps between the stages.
        t, y, nearer = (self.t0, self.y0, 0) if self.stiff else (self.t1, last.y, 1)
        turn = abs(velocities[1] - velocities[0]) + abs(
            self.drift.vf(t, y, self.u) - velocities[nearer]
        )
        if self.stiff:  # f is in the force, and by itself would amplify every error
            turn = jnp.where(jnp.arange(turn.size) < self.n, 0.0, turn)
        kick = abs(forces[1] - forces[0]) + jnp.where(jumped, 0, abs(forces[0] - first.force))
        bend = (self.t1 - self.t0) / 8 * (turn + self._lifted(kick))
        # An impulse is no guess for the next step's force.
        kept = choose(self.abrupt, memory[1:3], (last.force, stages.multipliers[1]))
        pushed = self.a * abs(last.force).max() > _ROUNDING * abs(last.y[: self.n]).max()
        return last.y, bend, Memory(stages, kept[0], kept[1], code, pushed)


@jax.jit
def _replay_stage(cone: Cone, t: Array, b: Array, a: Array, stage: Stage) -> tuple[Array, Array]:
    return with_derivatives(cone, t, b, a, stage)
