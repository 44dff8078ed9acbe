"""The default first-order optimizer: L-BFGS, first through tanh and then projected onto U."""

import functools
from typing import Any

import numpy as np

from .._core.status import Status
from .._integration.decision import Decision
from .._integration.integrators import Integrator
from .._model.structure import Model
from .lbfgs_loop import FIRST_PACE, Descent, Inputs, descent_program, padded_rows
from .lbfgs_step import Pairs
from .objective import Subproblem, constraint_count
from .optimizer import (
    BOTTOMLESS,
    RUNAWAY,
    SNAPSHOTS,
    Goal,
    Latest,
    Observer,
    Reached,
    report_snapshots,
    solving_seconds,
)
from .variables import Variables

# tanh keeps the first steps off the boundary of U. Once it saturates it hides unfinished work.
_TANH_EVALUATIONS, _TANH_TOLERANCE = 6, 1e-2
# Steps × rows × evaluations in one compiled call, of which nothing is seen until it ends.
_CALL_WORK, _LEAST_CALL = 2e6, 6
_ROUGH = 1e-4  # at tolerances this loose, a crowd's gradient is tamed


def _tame(sub: Subproblem) -> Subproblem:
    return sub._replace(leeway=sub.leeway._replace(buckling=0.0))


class LBFGS:
    """Drives the compiled loop. With `opening`, its first call starts through tanh."""

    def __init__(
        self,
        model: Model,
        integrator: Integrator,
        variables: Variables,
        observer: Observer | None = None,
        opening: bool = False,
    ) -> None:
        self.model, self.integrator, self.variables = model, integrator, variables
        self.observer, self.opening, self.chaotic = observer, opening, False
        self.padded = variables.with_rows(padded_rows(variables.intervals))
        self.latest: Latest | None = None
        self.memory = Pairs.empty(self.padded.size)
        self.evaluations = self.iterations = 0

    def _descend(
        self,
        sub: Subproblem,
        variables: Variables,
        z: np.ndarray,
        goal: Goal,
        pace: np.ndarray = FIRST_PACE,
    ) -> Descent:
        """One call of the loop, or more if a neighbour list has to grow."""
        model, most = self.model, min(goal.evaluations, 2 ** (SNAPSHOTS - 1))
        work = sub.grid.steps * (model.structure.n + model.structure.rows)
        goal = goal._replace(evaluations=max(min(most, max(_CALL_WORK // work, _LEAST_CALL)), 1))
        inputs = Inputs(sub, z, self.memory, goal, variables.squashed, pace)
        while True:
            began, before = solving_seconds(), self.evaluations
            loop = descent_program(model.structure, self.integrator, variables.shape[0], inputs)
            run: Descent = loop(inputs, work)
            self.evaluations += int(run.evaluations)
            if run.swept.code != Status.CONTACT_OVERFLOW.code or not model.grow():
                break
            inputs = inputs._replace(z=run.point.z)
        self.iterations += int(run.iterations)
        if run.swept.code == 0:
            best = functools.partial(variables.admissible, run.point.z)
            self.latest = Latest(self.evaluations, float(run.swept.cost), best)
            span = range(before, self.evaluations)
            report_snapshots(self.observer, variables, run.snapshots, span, began)
            self.memory = self.memory if variables.squashed else run.pairs
        return run

    def _tamed(self, sub: Subproblem, z: np.ndarray, goal: Goal) -> Subproblem:
        """Leave buckling out of a crowd's gradient if that is what dominates it.

        Who passes whom in a jam is chaotic. The exact gradient then grows exponentially with the
        horizon, and holds for steps far too short to gain the tolerance.
        """
        sizes, once = [], goal._replace(evaluations=1)
        for variant in () if self.chaotic else (_tame(sub), sub):
            run = self._descend(variant, self.padded, z, once)
            sizes.append(np.linalg.norm(run.point.gradient) if run.swept.code == 0 else np.inf)
        self.chaotic = self.chaotic or bool(
            sizes[1] > 2 * sizes[0]
        )  # firmer contacts only add to it
        return _tame(sub) if self.chaotic else sub

    def _open(self, sub: Subproblem, decision: Decision, goal: Goal) -> Decision:
        """A few steps through tanh."""
        self.opening, squashed = False, self.padded.through_tanh()
        most = min(goal.evaluations, _TANH_EVALUATIONS)
        brief = goal._replace(tolerance=max(goal.tolerance, _TANH_TOLERANCE), evaluations=most)
        run = self._descend(_tame(sub), squashed, squashed.encode(decision), brief)
        return decision if run.swept.code else squashed.admissible(run.point.z)

    def _padded_sub(self, sub: Subproblem) -> Subproblem:
        """The intervals that are added have peaks far under 0, with no multipliers."""
        more = constraint_count(self.model.structure, self.padded.shape[0]) - sub.duals.size
        if more:
            duals, weights = (
                np.append(sub.duals, np.zeros(more)),
                np.append(sub.weights, np.ones(more)),
            )
            sub = sub._replace(duals=duals, weights=weights)
        return sub._replace(room=self.padded.room)

    def minimize(self, sub: Subproblem, decision: Decision, goal: Goal) -> Reached:
        """See `Optimizer`."""
        self.evaluations = self.iterations = 0
        count, sub = sub.duals.size, self._padded_sub(sub)
        if self.opening:
            decision = self._open(sub, decision, goal)
        variables, pace = self.padded, FIRST_PACE
        z: Any = variables.encode(decision)
        if self.model.structure.layout.buckles and goal.tolerance >= _ROUGH:
            sub = self._tamed(sub, z, goal)
        while True:
            left = goal._replace(evaluations=goal.evaluations - self.evaluations)
            run = self._descend(sub, variables, z, left, pace)
            z, swept, pace = run.point.z, run.swept, run.pace
            if run.point.value < run.first_value:
                decision = variables.admissible(z)
            value = BOTTOMLESS if np.abs(z).max() > RUNAWAY else float(run.point.value)
            spent = self.evaluations >= goal.evaluations
            if run.stopped or swept.code or spent or value <= BOTTOMLESS:
                break
        controls, horizon, _, values = swept.gradient
        return Reached(
            decision=decision,
            value=value,
            cost=float(swept.cost),
            constraints=swept.constraints[:count].copy(),
            code=int(swept.code),
            gain=float(run.gain),
            gradient=Decision(controls[: variables.intervals].copy(), float(horizon), None, values),
            adjoints=swept.adjoints[swept.adjoints[:, 0] >= 0],
            evaluations=self.evaluations,
            iterations=self.iterations,
        )

    def assess(self, sub: Subproblem, decision: Decision, goal: Goal) -> Reached:
        """One gradient, and the gain that it promises, with no step."""
        return self.minimize(sub, decision, goal._replace(evaluations=1))
