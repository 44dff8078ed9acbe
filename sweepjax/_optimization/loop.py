"""The one compiled loop under every solve: a method and the continuation, on a given grid.

advance:   take in a minimization that has ended, and pose and `init` the next
evaluate:  the objective at the method's next point
step:      the method's step; back to evaluate, unless it terminates
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compile.kernels import Machine, packed, shapes_of
from .._compile.lanes import choose, unless, write
from .._core.status import Status
from .._integration.integrators import Integrator
from .._model.structure import Structure
from .._transcription.objective import Subproblem, terms_of
from .continuation.course import Course, Plan, Row, Rules
from .continuation.stages import advance, posed
from .methods.method import Goal, Method, Reached, Task

MOST_ROWS = 4  # of the stages that one call finishes
_ADVANCE, _EVALUATE, _STEP, _DONE = 0, 1, 2, -1


class Allowance(NamedTuple):
    """After how much more work a call pauses. Pauses change no result."""

    evaluations: Any
    minimizations: Any = 2**30
    stages: Any = MOST_ROWS
    overflow: Any = False  # it has paused for want of a longer neighbour list


class Inputs(NamedTuple):
    """What a call is given."""

    plan: Plan
    sub: Subproblem
    course: Course
    state: Any  # the method's
    left: Allowance


class Report(NamedTuple):
    """What a call tells of its last minimization, finished or not, and of its stages."""

    terms: dict[str, Any]  # see `terms_of`
    goal: Goal
    reached: Reached
    rows: Any  # a `Row` in each line, for as many as `Course.stages` has risen


class Carry(NamedTuple):
    """What one phase hands to the next."""

    phase: Any
    course: Course
    state: Any
    left: Allowance
    report: Report
    found: Any  # the method's last evaluation, and its status code


@dataclasses.dataclass
class Loop:
    """The loop of one method on problems of one structure."""

    method: Method
    rules: Rules
    integrator: Integrator
    structure: Structure

    def key(self, inputs: Inputs) -> Hashable:
        """What its compiled code depends on, beside the structure."""
        controls, _, shares, _ = inputs.course.place.decision
        shapes = len(controls), shares is None, inputs.sub.grid.positions.size
        return (
            "loop",
            self.method.key,
            self.integrator.key,
            *shapes,
            inputs.sub.step_control is None,
        )

    def machine(self) -> Machine:
        """The function from `Inputs` to the last `Carry`."""

        @jax.jit  # the one call site of the objective, whose trace also gives the shapes
        def find(sub: Subproblem, goal: Goal, course: Course, state: Any) -> Any:
            return self.method.evaluate(self._task(sub, goal, course), state)

        def evaluate(inputs: Inputs, carry: Carry) -> Carry:
            return carry._replace(phase=_STEP, found=find(*_posed(inputs, carry), carry.state))

        def shapes(inputs: Inputs) -> Carry:
            reached = Reached.blank(self.structure, inputs.course.place.decision)
            rows = np.zeros((MOST_ROWS, len(Row())))
            report = Report(terms_of(inputs.sub), Goal(0.0, 0.0, 0), reached, rows)
            carry = shapes_of(Carry(_ADVANCE, *inputs[2:], report, None))
            found = jax.eval_shape(find, *_posed(shapes_of(inputs), carry), carry.state)
            return carry._replace(found=found)

        return Machine(shapes, (self._advance, evaluate, self._step))

    def _task(self, sub: Subproblem, goal: Goal, course: Course) -> Task:
        rows, tanh = len(course.place.decision.controls), self.method.opens and course.opening
        return Task(self.structure, self.integrator, rows, sub, goal, tanh)

    def _begin(self, inputs: Inputs, course: Course, state: Any) -> tuple[dict, Goal, Any]:
        sub, goal = posed(self.rules, inputs.plan, course, inputs.sub)
        given = self._task(sub, goal, course), state, course.place.decision, course.forget
        return terms_of(sub), goal, unless(course.paused, state, lambda: self.method.init(*given))

    def _advance(self, inputs: Inputs, carry: Carry) -> Carry:
        _, old, state, left, report, _ = carry
        task, begun = self._task(*_posed(inputs, carry)), report.goal.tolerance > 0
        reached, over = self.method.result(task, state), begun & self.method.terminate(task, state)
        course = unless(~over, old, lambda: advance(self.rules, inputs.plan, old, task, reached))
        paused = jnp.where(begun, ~over, old.paused)
        course = course._replace(paused=paused, ended=over & course.ended)

        first = inputs.course.stages
        rows = write(report.rows, old.stages - first, packed(course.row))
        left = left._replace(minimizations=left.minimizations - over)
        enough = (left.minimizations <= 0) | (course.stages - first >= left.stages)
        ends = course.ended | enough | begun & paused
        begin = functools.partial(self._begin, inputs, course, state)
        terms, goal, state = unless(ends, (report.terms, report.goal, state), begin)
        phase = jnp.where(ends, _DONE, jnp.where(left.evaluations > 0, _EVALUATE, _ADVANCE))
        return Carry(phase, course, state, left, Report(terms, goal, reached, rows), carry.found)

    def _step(self, inputs: Inputs, carry: Carry) -> Carry:
        """An evaluation that overflows a neighbour list is made again in the next call."""
        task, (found, code) = self._task(*_posed(inputs, carry)), carry.found
        state, overflow = self.method.step(task, carry.state, found), np.False_
        if self.structure.layout.longer() is not None:
            overflow = code == Status.CONTACT_OVERFLOW.code
            state = choose(overflow, carry.state, state)
        left = carry.left._replace(evaluations=carry.left.evaluations - 1, overflow=overflow)
        stops = self.method.terminate(task, state) | overflow | (left.evaluations <= 0)
        return carry._replace(phase=jnp.where(stops, _ADVANCE, _EVALUATE), state=state, left=left)


def _posed(inputs: Inputs, carry: Carry) -> tuple[Subproblem, Goal, Course]:
    return inputs.sub._replace(**carry.report.terms), carry.report.goal, carry.course
