"""One penalized problem on one grid: an augmented Lagrangian around the chosen optimizer."""

import math
import time
from typing import Any

import numpy as np

from .._compile.program import Task, compile_seconds
from .._contact.cone import Leeway
from .._core.status import Status
from .._model.structure import Model
from .lbfgs import SNAPSHOTS, Descent, Rules, descent_program
from .nelder_mead import NelderMead, value_function
from .objective import Subproblem, Variables, residuals
from .optax_loop import optax_program
from .records import Settings, Solved, State
from .scales import Scales
from .step import Pairs

FIRST_WEIGHT = 10.0
_LOOSE = 1e-4
_HEAVIEST = 1e10
_MAX_UPDATES = 40
# Steps × rows × evaluations in one compiled call, which cannot be interrupted.
_CALL_WORK = 2e7


def solving_seconds() -> float:
    """A clock that stands still while this thread waits for the compiler."""
    return time.perf_counter() - compile_seconds()


def _tame(sub: Subproblem) -> Subproblem:
    return sub._replace(leeway=sub.leeway._replace(buckling=0.0))


class Minimizer:
    """Lowers the objective of one stage after another, and keeps `state` up to date."""

    def __init__(self, model: Model, settings: Settings, scales: Scales, state: State) -> None:
        self.model, self.settings = model, settings
        self.scales, self.state = scales, state
        self.variables = Variables(model.problem, settings.intervals, scales.reach)
        self.polishing = False  # only the grid is finer than when the optimizer last converged
        self.idle = False  # the last stage found nothing to gain
        self.hasty = model.structure.crowd is not None and settings.tol >= 1e-3
        # Slow progress says little about what is left to gain, so a loose tol does not loosen the
        # optimizer as much. Only a crowd's gradients are too dear and too noisy for that.
        self.finest = min(0.1 * settings.tol, np.inf if self.hasty else 1e-4 * settings.tol**0.5)
        # The cost's scale is its size, or 1 near 0; a cost that hardly varies gets a finer one.
        self.floor = min(1.0, scales.cost) * (1.0 if settings.schedule is None else 1e-3)

    @property
    def budget(self) -> int:
        """The evaluations that are left."""
        return self.settings.max_evaluations - self.state.evaluations

    def limits(self, tolerance: float) -> np.ndarray:
        """The violations that count as none. Large units cannot be met to an absolute tol."""
        return tolerance * np.maximum(1.0, self.scales.constraints / 100)

    def _report(
        self, variables: Variables, snapshots: np.ndarray, count: int, began: float
    ) -> None:
        report, now = self.settings.on_iterate, solving_seconds()
        for k in range(min(int(count - 1).bit_length() + 1, SNAPSHOTS) if report else 0):
            done = min(2**k, count)
            clock = began + (now - began) * done / count
            report(self.state.evaluations + done, clock, *variables.admissible(snapshots[k]))  # type: ignore[misc]

    def _descend(
        self,
        sub: Subproblem,
        tolerance: float,
        *,
        least: int = 0,
        most: int,
        squashed: bool = False,
    ) -> Task[Descent]:
        """One call of projected L-BFGS."""
        state, model, settings = self.state, self.model, self.settings
        variables = self.variables
        if squashed:
            variables = Variables(model.problem, settings.intervals, self.scales.reach, True)
        work = sub.grid.steps * (model.structure.n + model.structure.rows)
        most = max(min(most, self.budget, max(int(_CALL_WORK / work), 40), 2 ** (SNAPSHOTS - 1)), 1)
        z = variables.encode(state.controls, state.horizon)
        # A loose tolerance stays relative as the cost nears 0, where weak slopes decide the basin.
        floor = self.floor * (1.0 if squashed else min(1.0, self.finest / tolerance))
        rules = Rules(tolerance, floor, least, most, squashed)
        brief = self.polishing or self.hasty
        inputs = sub, z, state.pairs, rules._replace(window=3, patience=0.3) if brief else rules
        while True:
            began = solving_seconds()
            loop = descent_program(model.structure, settings.integrator, settings.intervals, inputs)
            run: Descent = yield from loop.call(inputs)
            full = model.structure.capacity == model.structure.pairs
            if run.swept.code != Status.CONTACT_OVERFLOW.code or full:
                break
            model.grow()
            inputs = (sub, run.point.z, *inputs[2:])
            state.evaluations += int(run.evaluations)
        if run.swept.code == 0:
            self._report(variables, run.snapshots, int(run.evaluations), began)
            if run.point.value < run.first_value or squashed:
                state.controls, state.horizon = variables.admissible(run.point.z)
            state.pairs = Pairs.empty(z.size) if squashed else run.pairs
        self.idle &= math.isclose(run.first_value, run.point.value, rel_tol=1e-12)
        state.evaluations += int(run.evaluations)
        state.iterations += int(run.iterations)
        return run

    def _follow_optax(self, sub: Subproblem, tolerance: float) -> Task[None]:
        state, settings = self.state, self.settings
        before = yield from self._descend(sub, tolerance, most=1)
        if before.converged or before.swept.code != 0:
            return
        variables = Variables(self.model.problem, settings.intervals, self.scales.reach, True)
        rules = Rules(tolerance, self.floor, 0, min(2**SNAPSHOTS // 2, self.budget), True)
        inputs = sub, variables.encode(state.controls, state.horizon), rules
        began = solving_seconds()
        steps = yield from optax_program(
            self.model.structure,
            settings.optimizer,
            settings.integrator,
            settings.intervals,
            inputs,
        ).call(inputs)
        if steps.value < before.point.value:
            self._report(variables, steps.snapshots, int(steps.evaluations), began)
            state.controls, state.horizon = variables.admissible(steps.z)
            self.idle = False
        state.evaluations += int(steps.evaluations)
        state.iterations += int(steps.evaluations)

    def _search(self, sub: Subproblem, tolerance: float, optimizer: NelderMead) -> bool:
        state, variables, report = self.state, self.variables, self.settings.on_iterate
        function = value_function(self.model.structure, self.settings.integrator, sub, variables)
        z = variables.encode(state.controls, state.horizon)
        best: list[Any] = [np.inf, z, state.evaluations]

        def counted(z: np.ndarray) -> float:
            value = function(z)
            state.evaluations += 1
            if value < best[0]:
                best[:2] = value, z
            if report and state.evaluations >= 1.3 * best[2]:
                best[2] = state.evaluations
                report(state.evaluations, solving_seconds(), *variables.admissible(best[1]))
            return value

        small = tolerance * max(min(abs(function(z)), 1e30), self.floor)
        z, iterations, ended = optimizer.search(counted, z, variables, small, max(self.budget, 2))
        state.controls, state.horizon = variables.admissible(z)
        state.iterations += iterations
        self.idle = False
        return ended

    def _tamed(self, sub: Subproblem) -> Task[Subproblem]:
        """Leave buckling out of a crowd's gradient if that is what dominates it.

        Who passes whom in a jam is chaotic. The exact gradient then grows exponentially with the
        horizon, and holds for steps far too short to gain the tolerance.
        """
        sizes, tame = [], _tame(sub)
        for variant in (tame, sub):
            run = yield from self._descend(variant, 1.0, most=1)
            sizes.append(np.linalg.norm(run.point.gradient) if run.swept.code == 0 else np.inf)
        return tame if sizes[1] > 2 * sizes[0] else sub

    def _minimize(
        self, sub: Subproblem, tolerance: float, update: int, squashed: bool
    ) -> Task[tuple[Descent, Status]]:
        optimizer = self.settings.optimizer
        if self.state.settled:
            run = yield from self._descend(sub, tolerance, most=1)
            return run, Status.from_code(run.swept.code)
        if isinstance(optimizer, NelderMead):
            ended = self._search(sub, tolerance, optimizer)
            run = yield from self._descend(sub, tolerance, most=1)
            self.state.evaluations -= 1  # this gradient is for the report alone
            status = Status.SUCCESS if ended else Status.BUDGET_EXHAUSTED
            return run, Status.from_code(run.swept.code) if run.swept.code else status
        if self.model.structure.crowd is not None and tolerance >= _LOOSE:
            sub = yield from self._tamed(sub)
        if optimizer is not None and not update:
            yield from self._follow_optax(sub, tolerance)
        elif squashed and not update:
            yield from self._descend(_tame(sub), max(tolerance, 1e-2), most=6, squashed=True)
        while True:
            run = yield from self._descend(sub, tolerance, least=min(update, 1), most=self.budget)
            if run.swept.code:
                return run, Status.from_code(run.swept.code)
            if run.point.value <= -1e60 or np.abs(run.point.z).max() > 1e15:
                return run, Status.DIVERGED
            if run.converged or self.budget <= 0:
                return run, Status.SUCCESS if run.converged else Status.BUDGET_EXHAUSTED

    def solve(
        self, sub: Subproblem, tolerance: float, slack: float, *, squashed: bool = False
    ) -> Task[tuple[Solved, Status]]:
        """Minimize to `tolerance`, with violations under `slack` of their size or else under tol.

        With `squashed`, L-BFGS opens through tanh, which keeps early steps off the boundary of U.
        """
        state, structure, scales = self.state, self.model.structure, self.scales
        last, before, raised = slack <= self.settings.tol, np.inf, 0
        limits = np.maximum(self.limits(self.settings.tol / 2), slack * scales.constraints)
        self.idle = True
        sub = sub._replace(leeway=Leeway(last_step=max(math.sqrt(tolerance) / 10, 1e-6)))
        for update in range(_MAX_UPDATES):
            sub = sub._replace(duals=state.duals, weights=state.weights)
            run, status = yield from self._minimize(sub, tolerance, update, squashed)
            if status is not Status.SUCCESS or not limits.size:
                break
            left = residuals(structure, run.swept.constraints, state.duals, state.weights)
            duals, broken = state.duals + state.weights * left, (np.abs(left) / limits).max()
            # A violation also buys a lower cost, by its multiplier times its size.
            bought = abs(duals @ left) / max(abs(run.swept.cost), self.floor)
            excess = max(broken, last * 2 * bought / self.settings.tol)
            slow, stalled = excess > max(before / 4, 1), excess > max(0.9 * before, 1)
            # The penalty itself may be what keeps the path from its constraints.
            near = broken <= 1 or (
                slack < 0.1 and (np.abs(left) <= 10 * slack * scales.constraints).all()
            )
            if (stalled and near) or (slow and raised == 3 and not last):
                break
            state.duals, before = duals, excess
            if excess <= 1:
                break
            hopeless = stalled and slack < 0.01 and state.weights @ left**2 > 1e6 * scales.cost
            if hopeless or (
                slow and state.weights[0] * scales.responses[0] ** 2 > _HEAVIEST * scales.cost
            ):
                status = Status.INFEASIBLE if broken > 1 else status
                break
            if slow:
                state.weights, raised = 10 * state.weights, raised + 1
        else:
            status = Status.INFEASIBLE if last else status
        return self._summary(sub, run), status

    def _summary(self, sub: Subproblem, run: Descent) -> Solved:
        controls, swept = self.state.controls, run.swept
        moved = self.variables.control_set.project(controls - swept.controls) - controls
        low, high = self.variables.times
        later = min(max(self.state.horizon - swept.horizon, low), high) - self.state.horizon
        return Solved(
            sub=sub._replace(
                grid=sub.grid._replace(positions=sub.grid.positions[: sub.grid.steps + 1].copy())
            ),
            cost=np.nan if swept.code else float(swept.cost),
            constraints=swept.constraints.copy(),
            gradient=swept.controls.copy(),
            stationarity=float(max(np.abs(moved).max(initial=0.0), abs(later))),
            stalled=not run.stationary,
            adjoints=swept.adjoints[swept.adjoints[:, 0] >= 0],
        )
