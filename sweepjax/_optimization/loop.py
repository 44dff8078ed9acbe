"""The one compiled loop under every solve: a method and the continuation, on a given grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compile.kernels import Machine, packed, shapes_of
from .._compile.lanes import choose, unless, write
from .._compile.program import Program, program
from .._core.status import Status
from .._integration.integrators import Integrator
from .._model.structure import Structure
from .continuation import Course, Plan, Row, Rules, advance, posed
from .methods.method import Goal, Method, Reached, Task
from .transcription.objective import Subproblem

MOST_ROWS = 4  # of the stages that one call finishes


class Allowance(NamedTuple):
    """After how much more work a call pauses. Pauses change no result."""

    evaluations: Any
    minimizations: Any = 2**30
    stages: Any = MOST_ROWS
    overflow: Any = False  # it has paused for want of a longer neighbour list


class Report(NamedTuple):
    """What a call tells of its last minimization, finished or not, and of its stages."""

    sub: Subproblem  # only what the continuation sets
    goal: Goal
    reached: Reached
    rows: Any  # a `Row` in each line, for as many as `Course.stages` has risen

    def posed(self, fixed: Subproblem) -> Subproblem:
        """The whole objective, given the one that the call was handed."""
        return self.sub._replace(
            data=fixed.data, grid=fixed.grid, room=fixed.room, units=fixed.units
        )


class Inputs(NamedTuple):
    """What a call is given. Of `sub`, the continuation sets the penalty, multipliers and weights."""

    plan: Plan
    sub: Subproblem
    course: Course
    state: Any  # the method's
    left: Allowance


class Carry(NamedTuple):
    """What one phase hands to the next."""

    phase: Any
    course: Course
    state: Any
    left: Allowance
    report: Report
    found: Any  # the method's last evaluation, and its status code


_ADVANCE, _EVALUATE, _STEP, _DONE = 0, 1, 2, -1


class _Phases:
    """The loop for one method on problems of one structure."""

    def __init__(
        self, method: Method, rules: Rules, integrator: Integrator, structure: Structure
    ) -> None:
        self.method, self.rules, self.integrator, self.structure = (
            method,
            rules,
            integrator,
            structure,
        )
        # The one call site of the objective. Its trace also gives the shapes of what it finds.
        self._find = jax.jit(
            lambda *task, state: method.evaluate(self._task(*task), state), inline=True
        )

    def _task(self, sub: Subproblem, goal: Goal, course: Course) -> Task:
        rows, tanh = len(course.place.decision.controls), self.method.opens and course.opening
        return Task(self.structure, self.integrator, rows, sub, goal, tanh)

    def _posed(self, inputs: Inputs, carry: Carry) -> tuple[Subproblem, Goal, Course]:
        return carry.report.posed(inputs.sub), carry.report.goal, carry.course

    def shapes(self, inputs: Inputs) -> Carry:
        reached, rows = (
            Reached.blank(self.structure, inputs.course.place.decision),
            np.zeros((MOST_ROWS, len(Row()))),
        )
        report = Report(_changing(inputs.sub), Goal(0.0, 0.0, 0), reached, rows)
        carry = shapes_of(Carry(_ADVANCE, *inputs[2:], report, None))
        posed = self._posed(shapes_of(inputs), carry)
        return carry._replace(found=jax.eval_shape(self._find, *posed, state=carry.state))

    def advance(self, inputs: Inputs, carry: Carry) -> Carry:
        """Take in a minimization that has ended, and begin the next or end the call."""
        method, before, left = self.method, carry.course, carry.left
        task, begun = self._task(*self._posed(inputs, carry)), carry.report.goal.tolerance > 0
        reached, over = (
            method.result(task, carry.state),
            begun & method.terminate(task, carry.state),
        )
        course = unless(
            ~over, before, lambda: advance(self.rules, inputs.plan, before, task, reached)
        )
        course = course._replace(
            paused=jnp.where(begun, ~over, before.paused), ended=over & course.ended
        )
        first = inputs.course.stages
        rows = write(carry.report.rows, before.stages - first, packed(course.row))
        left = left._replace(minimizations=left.minimizations - over)
        enough = (left.minimizations <= 0) | (course.stages - first >= left.stages)
        ends = course.ended | enough | begun & ~over

        def begin() -> tuple:
            sub, goal = posed(self.rules, inputs.plan, course, inputs.sub)
            given = self._task(sub, goal, course), carry.state, course.place.decision, course.forget
            return (
                _changing(sub),
                goal,
                unless(course.paused, carry.state, lambda: method.init(*given)),
            )

        sub, goal, state = unless(ends, (*carry.report[:2], carry.state), begin)
        phase = jnp.where(ends, _DONE, jnp.where(left.evaluations > 0, _EVALUATE, _ADVANCE))
        return Carry(phase, course, state, left, Report(sub, goal, reached, rows), carry.found)

    def evaluate(self, inputs: Inputs, carry: Carry) -> Carry:
        found = self._find(*self._posed(inputs, carry), state=carry.state)
        return carry._replace(phase=_STEP, found=found)

    def step(self, inputs: Inputs, carry: Carry) -> Carry:
        """An evaluation that overflows a neighbour list is made again in the next call."""
        task, (found, code) = self._task(*self._posed(inputs, carry)), carry.found
        state, overflow = self.method.step(task, carry.state, found), np.False_
        if self.structure.layout.longer() is not None:
            overflow = code == Status.CONTACT_OVERFLOW.code
            state = choose(overflow, carry.state, state)
        left = carry.left._replace(evaluations=carry.left.evaluations - 1, overflow=overflow)
        stops = self.method.terminate(task, state) | overflow | (left.evaluations <= 0)
        return carry._replace(phase=jnp.where(stops, _ADVANCE, _EVALUATE), state=state, left=left)


def _changing(sub: Subproblem) -> Subproblem:
    return sub._replace(data=None, grid=None, room=None, units=None)  # type: ignore[arg-type]


def loop_of(method: Method, rules: Rules, integrator: Integrator, structure: Structure) -> Machine:
    """The loop, as a function from `Inputs` to the last `Carry`."""
    own = _Phases(method, rules, integrator, structure)
    return Machine(own.shapes, (own.advance, own.evaluate, own.step))


def loop_program(
    method: Method, rules: Rules, integrator: Integrator, structure: Structure, inputs: Inputs
) -> Program:
    """The same, compiled for inputs like these."""
    decision, nodes = inputs.course.place.decision, inputs.sub.grid.positions.size
    key = "loop", method.key, integrator.key, len(decision.controls), decision.shares is None, nodes
    known = structure.programs.get(key)
    return known or program(structure, key, loop_of(method, rules, integrator, structure), inputs)
