"""Calls of the compiled loop. They add the idle intervals with which many N share its code."""

import math
from typing import Any

import numpy as np

from ..._compile.program import Program
from ..._contact.penalty import Forces, normal_cone
from ..._integration.decision import Decision
from ..._integration.grids import padded_grid
from ..._integration.integrators import Implicit
from ..._model.structure import Model, Structure
from ..continuation import Course, Place, Plan, rules_for
from ..loop import Allowance, Carry, Inputs, Report, loop_program
from ..methods.lbfgs import LBFGS
from ..methods.method import Method
from ..methods.nelder_mead import NelderMead
from ..methods.newton import NEWTON, Newton
from ..methods.optax_steps import DEFAULT, optax_method
from ..transcription.objective import Subproblem, Units, constraint_count
from ..transcription.variables import Room, variable_count
from .records import Settings

# Steps × rows × evaluations in one call, of which nothing is seen until it ends.
_CALL_WORK, _LEAST_CALL = 2e6, 6


def _method(settings: Settings, decision: Decision) -> Method:
    """L-BFGS also stands in for Newton's method where that cannot run, and judges a simplex."""
    choice = settings.optimizer
    if isinstance(choice, Newton | NelderMead) or (choice is None and settings.finish):
        return LBFGS
    return optax_method(choice or DEFAULT, bool(settings.finish), variable_count(decision))


class _Size:
    """Brings decisions and arrays over the constraints to so many rows."""

    def __init__(self, structure: Structure, rows: int) -> None:
        self.rows, self.count = rows, constraint_count(structure, rows)

    def __call__(self, array: np.ndarray, idle: float = 0.0) -> np.ndarray:
        more = self.count - array.size
        return np.append(array, np.full(more, idle)) if more > 0 else array[: self.count]

    def course(self, course: Course) -> Course:
        place, anchor = (
            Place(
                one.decision.with_rows(self.rows), self(one.duals), self(one.weights, 1), one.level
            )
            for one in course[:2]
        )
        return course._replace(place=place, anchor=anchor)

    def inputs(self, inputs: Inputs) -> Inputs:
        plan, sub, course = inputs[:3]
        plan = plan._replace(
            limits=self(plan.limits, 1), unit_weights=self(plan.unit_weights, np.inf)
        )
        units = Units(sub.units.states, self(sub.units.constraints, 1))
        sub = self.terms(sub)._replace(room=sub.room.with_rows(self.rows), units=units)
        return Inputs(plan, sub, self.course(course), *inputs[3:])

    def terms(self, sub: Subproblem) -> Subproblem:
        return sub._replace(duals=self(sub.duals), weights=self(sub.weights, 1))

    def outputs(self, carry: Carry) -> Carry:
        sub, goal, reached, rows = carry.report
        reached = reached._replace(
            decision=reached.decision.with_rows(self.rows),
            gradient=reached.gradient.with_rows(self.rows),
            constraints=self(reached.constraints),
            multipliers=self(reached.multipliers),
        )
        report = Report(self.terms(sub), goal, reached, rows)
        return carry._replace(course=self.course(carry.course), report=report)


class Loop:
    """The loop of one method, for decisions like the given one."""

    def __init__(self, model: Model, settings: Settings, decision: Decision, newton: bool) -> None:
        self.model, self.settings, self.decision = model, settings, decision
        self.method = NEWTON if newton else _method(settings, decision)
        self.rules = rules_for(model.structure, newton, isinstance(settings.integrator, Implicit))
        self.rows = self.method.rows(settings.intervals)

    def blank(self) -> Any:
        """The state of a method that has learnt nothing."""
        return self.method.blank(self.model.structure, self.decision.with_rows(self.rows))

    def _program(self, inputs: Inputs) -> tuple[Program, Inputs]:
        structure, integrator = self.model.structure, self.settings.integrator
        if self.rows > self.settings.intervals:
            inputs = _Size(structure, self.rows).inputs(inputs)
        return loop_program(self.method, self.rules, integrator, structure, inputs), inputs

    def __call__(
        self,
        plan: Plan,
        sub: Subproblem,
        course: Course,
        state: Any,
        most: float = math.inf,
        **limits: int,
    ) -> Carry:
        """Run until the course ends or pauses. `most` and `limits` make up its `Allowance`."""
        structure = self.model.structure
        work = sub.grid.steps * (structure.n + structure.rows)
        work *= structure.n + structure.m if self.method is NEWTON else 1
        allowed = Allowance(int(min(most, max(_CALL_WORK // work, _LEAST_CALL))), **limits)
        program, inputs = self._program(Inputs(plan, sub, course, state, allowed))
        carry, padded = program(inputs, work), self.rows > self.settings.intervals
        return _Size(structure, self.settings.intervals).outputs(carry) if padded else carry

    def expect(self) -> None:
        """Begin to compile it before its inputs are known, since that takes longest."""
        model, settings, structure = self.model, self.settings, self.model.structure
        if any(key[:2] == ("loop", self.method.key) for key in list(structure.programs)):  # type: ignore[index]
            return
        x, ones = np.zeros(structure.n), np.ones(constraint_count(structure, settings.intervals))
        plan = Plan(Forces.unit(structure.penalties), 1.0, 1.0, 1.0, ones, ones, x)
        grid = padded_grid(np.zeros(settings.intervals * (settings.integrator.substeps or 1) + 1))
        room, cone = (
            Room.of(model, settings.intervals, settings.grid, 1.0),
            normal_cone(structure.penalties),
        )
        sub = Subproblem(model.data, cone, x, grid, ones, ones, room, Units(x, ones))
        place = Place(self.decision, ones, ones, 1.0)
        self._program(Inputs(plan, sub, Course(place, place), self.blank(), Allowance(0)))[
            0
        ].expect()
