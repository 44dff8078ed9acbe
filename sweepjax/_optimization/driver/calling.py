"""One course through the compiled loop, from call to call."""

import math
from typing import Any

import numpy as np

from ..._compile.program import Program, program
from ..._contact.penalty import Forces, normal_cone
from ..._integration.grids import padded_grid
from ..._integration.integrators import Implicit
from ..._model.structure import Model
from ..._transcription.objective import Subproblem, Units, constraint_count
from ..._transcription.reach import full_reach
from ..._transcription.variables import Room
from ..continuation.course import Course, Place, Plan, rules_for
from ..loop import Allowance, Carry, Inputs, Loop, Report
from ..methods.method import Task
from ..methods.nelder_mead import Progress, simplex_search
from .planning import method_for
from .records import Settings

# Steps × rows × evaluations in one call, of which nothing is seen until it ends.
_CALL_WORK, _LEAST_CALL = 2e6, 6
# The fields that have an entry for each constraint, and what it is for an idle interval's.
_IDLE = {"duals": 0, "multipliers": 0, "unit_weights": np.inf}
_IDLE |= dict.fromkeys(("weights", "limits", "constraints"), 1)
_HOLDERS = Plan, Subproblem, Course, Place, Units, Report, dict


def _resized(record: Any, rows: int, count: int) -> Any:
    """With idle intervals added or taken away: so many rows, and `count` constraints."""
    fields = record if isinstance(record, dict) else record._asdict()
    changed = {}
    for name, part in fields.items():
        if name in _IDLE:
            changed[name] = np.append(part, np.full(max(count - part.size, 0), _IDLE[name]))[:count]
        elif hasattr(part, "with_rows"):
            changed[name] = part.with_rows(rows)
        elif isinstance(part, _HOLDERS) or name == "reached":
            changed[name] = _resized(part, rows, count)
    return record | changed if isinstance(record, dict) else record._replace(**changed)


class Looping:
    """A method with its state, and the course that it follows."""

    def __init__(self, model: Model, settings: Settings, course: Course, newton: bool) -> None:
        self.model, self.settings, self.course, self.newton = model, settings, course, newton
        decision = course.place.decision
        self.method = method_for(settings, decision, newton)
        self.rules = rules_for(model.structure, newton, isinstance(settings.integrator, Implicit))
        self.rows = self.method.rows(settings.intervals)  # many N share the code of one
        self.state = self.method.blank(model.structure, decision.with_rows(self.rows))

    def steer(self, **changes: Any) -> None:
        """Change fields of the course, or of its place."""
        place = {name: changes.pop(name) for name in Place._fields if name in changes}
        self.course = self.course._replace(place=self.course.place._replace(**place), **changes)

    def _with_rows(self, record: Any, rows: int) -> Any:
        if self.rows == self.settings.intervals:
            return record
        return _resized(record, rows, constraint_count(self.model.structure, rows))

    def _program(self, plan: Plan, sub: Subproblem, allowed: Allowance) -> tuple[Program, Inputs]:
        inputs = self._with_rows(Inputs(plan, sub, self.course, self.state, allowed), self.rows)
        structure = self.model.structure
        loop = Loop(self.method, self.rules, self.settings.integrator, structure)
        known = structure.programs.get(key := loop.key(inputs))
        return known or program(structure, key, loop.machine(), inputs), inputs

    def expect(self) -> None:
        """Begin to compile the loop before its inputs are known, since that takes longest."""
        model, structure, intervals = self.model, self.model.structure, self.settings.intervals
        x, ones, count = np.zeros(structure.n), self.course.place.weights, structure.penalties
        grid = padded_grid(np.zeros(intervals * (self.settings.integrator.substeps or 1) + 1))
        room = Room.of(model, intervals, self.settings.grid, full_reach(model))
        sub = Subproblem(model.data, normal_cone(count), x, grid, ones, ones, room, Units(x, ones))
        plan = Plan(Forces.unit(count), 1.0, 1.0, 1.0, ones, ones, x)
        self._program(plan, sub, Allowance(0))[0].expect()

    def attempt(self, plan: Plan, sub: Subproblem, most: float = math.inf, **limits: int) -> Carry:
        """Where the loop gets within an `Allowance`. Neighbour lists grow if they must."""
        structure = self.model.structure
        work = sub.grid.steps * (structure.n + structure.rows)
        work *= structure.n + structure.m if self.newton else 1
        allowed = Allowance(int(min(most, max(_CALL_WORK // work, _LEAST_CALL))), **limits)
        compiled, inputs = self._program(plan, sub, allowed)
        carry = self._with_rows(compiled(inputs, work), self.settings.intervals)
        if carry.left.overflow:
            self.model.grow()
        return carry

    def go(self, plan: Plan, sub: Subproblem, most: float = math.inf, **limits: int) -> Report:
        """The same, and go on from there."""
        _, self.course, self.state, _, report, _ = self.attempt(plan, sub, most, **limits)
        return report

    def go_by_simplex(self, plan: Plan, sub: Subproblem, progress: Progress) -> Report:
        """Nelder-Mead minimizes what the loop poses, which then only measures its end."""
        course, settings = self.course, self.settings
        if not (course.checking or course.paused):
            terms, goal, *_ = self.attempt(plan, sub, 0).report
            fixed = self.model.structure, settings.integrator, settings.intervals
            task, start = Task(*fixed, sub._replace(**terms), goal), course.place.decision
            decision, count, steps = simplex_search(settings.optimizer, task, start, progress)
            self.steer(decision=decision, evaluations=course.evaluations + count - 1)
            self.steer(iterations=course.iterations + steps)
        return self.go(plan._replace(patience=1), sub, minimizations=1)
