"""Newton's method over the control intervals, with closed-loop rollouts.

This is the feasibility-perturbed SQP method of Tenny, Wright and Rawlings (2004). Each iteration
minimizes a quadratic model over U, and searches along that step with rollouts that apply the
model's feedback gains. Those keep an unstable path near the one that the model predicts.
Levenberg-Marquardt damping keeps the step where the model holds.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._core.status import Status
from .._integration.adjoint import PEAKS_PER_INTERVAL
from .._integration.decision import Decision
from .._integration.feedback import Policy
from .._integration.integrators import Adaptive, Integrator
from .._integration.shooting import Rollout, Seeds, Shot, rollout_program, tape_length
from .._integration.witnesses import WITNESSES
from .._model.structure import Model, Structure
from .objective import Subproblem, merit, padded_grid
from .optimizer import BOTTOMLESS, Goal, Latest, Observer, Reached, solving_seconds
from .quadratic import LocalModel, Step
from .riccati import minimizer_program
from .variables import Variables, shares_of

# The work of a step grows with the cube of the first, and memory with the second.
_MOST_VARIABLES, _MOST_NUMBERS = 48, 2**26
_FIRST_DAMPING, _DAMPING_FACTOR = 1.0, 4.0  # at 1, a step across U must gain about the cost itself
# Shares of the model's decrease: Armijo's, and one after which the damping is cut.
_SUFFICIENT, _GOOD = 0.05, 0.5
_BACKTRACKS, _SHRINKING = 8, 0.4
_OVERFLOWING = 1e100  # a value or a derivative whose products are no longer finite
_STALL_WINDOW = 10  # iterations that together must gain more than is negligible
_MODEL_ACCURACY = 0.01  # of a negligible gain
# A path is lost if its value has risen by this share of the cost. So many steps try to restore it.
_LOST, _RESTORATIONS = 0.1, 6


class Newton(eqx.Module):
    """Second-order steps from the first stage on, each by a Riccati recursion over the intervals.

    The default optimizer hands over to this one when it needs to. Choose it for a problem that is
    known to be unstable, badly conditioned or full of contacts that open and close.
    """


def obstacle(structure: Structure, integrator: Integrator, intervals: int) -> str | None:
    """Why Newton's method cannot take this problem, or None if it can."""
    size = structure.n + structure.m + structure.k
    rows = size + PEAKS_PER_INTERVAL * WITNESSES * structure.lengths["path_inequalities"]
    if not structure.layout.complete:
        return "it takes no neighbour lists; give Discs(sparse=False)"
    if size > _MOST_VARIABLES or intervals * rows * size > _MOST_NUMBERS:
        return (
            f"the problem is too large; it takes up to {_MOST_VARIABLES} states, controls and "
            "free values"
        )
    if isinstance(integrator, Adaptive):
        return "it needs Implicit or RK4 as the integrator"
    return None if structure.m or structure.k else "the problem has no control"


class Memory(NamedTuple):
    """The last path and gains, which lead the next rollout, its multipliers, and the damping."""

    states: np.ndarray
    gains: np.ndarray
    seeds: Seeds
    damping: float
    value: float = math.nan  # of the objective on that path


class _Point(NamedTuple):
    rollout: Rollout
    decision: Decision  # with the controls that were applied
    constraints: np.ndarray
    value: float  # infinite where the rollout failed


def _next_damping(damping: float, share: float, good: bool) -> float:
    """Levenberg and Marquardt's rule, by the share of the step that the search took."""
    if share == 1 and good:
        return damping / _DAMPING_FACTOR
    return damping * _DAMPING_FACTOR ** ((share < _SHRINKING) + (share < _SHRINKING**4))


class NewtonOptimizer:
    """See the module's description."""

    def __init__(
        self,
        model: Model,
        integrator: Integrator,
        variables: Variables,
        units: tuple[np.ndarray, np.ndarray],
        observer: Observer | None = None,
    ) -> None:
        self.structure, self.integrator, self.variables = model.structure, integrator, variables
        self.model = model
        self.latest: Latest | None = None
        self.state_units, self.constraint_units = units
        self.observer, self.evaluations = observer, 0
        (intervals, m), n, lengths = variables.shape, self.structure.n, self.structure.lengths
        witnesses = intervals, PEAKS_PER_INTERVAL, WITNESSES, lengths["path_inequalities"]
        seeds = Seeds(np.zeros((intervals, n)), np.zeros(witnesses), np.zeros(self.structure.ends))
        self.memory = Memory(seeds.costates, np.zeros((intervals, m, n)), seeds, _FIRST_DAMPING)

    def _shot(self, sub: Subproblem, policy: Policy) -> Shot:
        positions, intervals = sub.grid.positions[: sub.grid.steps + 1], len(policy.controls)
        firsts, grid = np.searchsorted(positions, np.arange(intervals + 1) - 1e-13), sub.grid
        while tape_length(grid.positions.size, intervals) < np.diff(firsts).max():
            grid = padded_grid(positions, 8 * grid.positions.size)
        fixed = sub.data, sub.penalty, sub.leeway, sub.start, grid, firsts
        return Shot(*fixed, policy, self.memory.seeds, True)

    def _roll(self, sub: Subproblem, shot: Shot) -> _Point:
        work = shot.grid.steps * (self.structure.n + self.structure.m) ** 2
        rollout = rollout_program(self.model.structure, self.integrator, shot)(shot, work)
        constraints = np.append(rollout.terminal, rollout.witnesses.max(2))
        with np.errstate(all="ignore"):
            value = float(merit(self.structure, sub, rollout.cost, constraints))
            total = value + sum(part.sum() for part in (*rollout.intervals, *rollout.end))
        sound = rollout.code == 0 and abs(total if shot.derivatives else value) < _OVERFLOWING
        self.evaluations += 1
        decision = Decision.of(shot.policy)._replace(controls=rollout.controls)
        return _Point(rollout, decision, constraints, value if sound else math.inf)

    def _propose(
        self, sub: Subproblem, point: _Point, goal: Goal, damping: float
    ) -> tuple[Step, float]:
        """A step that promises a gain, and its damping; or else the step with next to none."""
        cost, rollout = point.rollout.cost, point.rollout
        units = np.maximum(self.state_units, np.ptp(rollout.states, axis=0))
        scales = units, max(goal.scale(cost), abs(point.value - cost))
        model = LocalModel(self.structure, self.variables, sub, rollout, point.decision, scales)
        # Damping of this size hides no more than a negligible gain, even in a step across U.
        least = goal.negligible(cost) / scales[1]
        damping = max(damping, least)
        while True:
            quadratic = model.damped(damping, _MODEL_ACCURACY * goal.negligible(cost))
            step = model.step(minimizer_program(quadratic)(quadratic))
            if damping <= least or goal.steps or not goal.met(step.gain, cost):
                return step, damping
            damping = max(damping / _DAMPING_FACTOR**2, least)

    def _search(
        self, sub: Subproblem, shot: Shot, point: _Point, step: Step
    ) -> tuple[_Point, float]:
        """Backtrack along the step. Returns the new point and the share of the step, or 0."""
        share = 1.0
        for _ in range(_BACKTRACKS if step.decrease > 0 else 0):
            seeds = jax.tree.map(
                lambda old, new, share=share: old + share * (new - old),
                self.memory.seeds,
                step.seeds,
            )
            tried = shot._replace(policy=self._moved(point, step, share), seeds=seeds)
            trial = self._roll(sub, tried._replace(derivatives=False))
            if trial.value < point.value - _SUFFICIENT * share * step.decrease:
                trial = self._roll(sub, tried)
                if trial.value < math.inf:
                    self.memory = self.memory._replace(seeds=seeds, gains=step.gains)
                    return trial, share
            share *= _SHRINKING
        return point, 0.0

    def _restore(self, sub: Subproblem, shot: Shot, point: _Point, goal: Goal) -> _Point:
        """Bring the last path over to a new penalty or grid, if feedback alone loses it.

        These are steps of multiple shooting. Each interval starts from its old state, and the model
        closes the defects with the controls of the whole horizon.
        """
        policy, lost = shot.policy, self.memory.value + _LOST * goal.scale(self.memory.value)
        for _ in range(_RESTORATIONS):
            if not point.value > lost:
                break
            pinned = self._roll(sub, shot._replace(policy=policy, pinned=True))
            if pinned.value == math.inf:
                break
            damping = max(self.memory.damping, _FIRST_DAMPING)
            step = self._propose(sub, pinned, goal._replace(steps=1), damping)[0]
            policy = self._moved(pinned, step, 1.0)
            trial = self._roll(sub, shot._replace(policy=policy))
            if trial.value < point.value:
                point, self.memory = trial, self.memory._replace(gains=step.gains)
            elif point.value < lost + goal.scale(lost):
                break  # near enough for ordinary steps
        return point

    def _moved(self, point: _Point, step: Step, share: float) -> Policy:
        (controls, horizon, shares, values), room = point.decision, self.variables.room
        horizon = float(np.clip(horizon * math.exp(share * step.clock), *self.variables.times))
        if values is not None:
            values = np.clip(values + share * step.values, *room.values[1:3])
        if shares is not None and step.spans.any():
            shares = shares_of(
                np.clip(len(controls) * np.diff(shares) + share * step.spans, *room.spans)
            )
        states = point.rollout.states + share * step.states
        return Policy(controls + share * step.controls, states, step.gains, horizon, shares, values)

    def minimize(self, sub: Subproblem, decision: Decision, goal: Goal) -> Reached:
        """Iterate until the undamped model promises no gain, or steps stop gaining."""
        self.evaluations = 0
        shot = self._shot(
            sub, Policy(decision.controls, self.memory.states, self.memory.gains, *decision[1:])
        )
        rollout_program(self.model.structure, self.integrator, shot).expect()
        point = self._restore(sub, shot, self._roll(sub, shot), goal)
        values, stuck = [point.value], False
        while BOTTOMLESS < point.value < math.inf:
            forced, cost = len(values) <= goal.steps, point.rollout.cost
            before = self.memory.damping
            step, damping = self._propose(sub, point, goal._replace(steps=forced), before)
            converged = goal.met(step.gain, cost) and not forced
            slow = len(values) > _STALL_WINDOW and goal.met(
                values[-1 - _STALL_WINDOW] - values[-1], cost
            )
            if converged or stuck or slow or self.evaluations >= goal.evaluations:
                if not converged:  # only the undamped model says what is left
                    step = self._propose(sub, point, goal._replace(steps=0), 0.0)[0]
                self.memory = self.memory._replace(states=point.rollout.states, value=point.value)
                if converged or len(values) == 1:
                    self._remember(sub, point, step, goal)
                return self._reached(point, step.gain, len(values) - 1, converged)
            point, share = self._search(sub, shot, point, step)
            # If the damping had to be lowered to promise anything, raising it leads nowhere.
            stuck = not share and damping < before
            good = values[-1] - point.value > _GOOD * step.decrease
            self.memory = self.memory._replace(damping=_next_damping(damping, share, good))
            values.append(point.value)
            self.latest = Latest(self.evaluations, point.rollout.cost, point.decision._replace)
            if self.observer and share:
                self.observer(self.evaluations, solving_seconds(), point.decision)
        return self._reached(point, math.inf, len(values) - 1, False)

    def _remember(self, sub: Subproblem, point: _Point, step: Step, goal: Goal) -> None:
        """Keep the multipliers of the last model, and gains that track its path.

        The model's own gains would hold each active inequality exactly, with controls so large that
        they serve only the smallest errors. So here the inequalities push, but are not stiff.
        """
        self.memory = self.memory._replace(seeds=step.seeds)
        equalities = self.structure.equalities
        if sub.weights.size > equalities:
            soft = np.minimum(
                sub.weights, goal.scale(point.rollout.cost) / self.constraint_units**2
            )
            weights = np.append(sub.weights[:equalities], soft[equalities:])
            pushes = sub.duals + sub.weights * point.constraints
            duals = np.where(pushes > 0, pushes - weights * point.constraints, 0.0)
            duals[:equalities] = sub.duals[:equalities]
            sub = sub._replace(duals=duals, weights=weights)
            step = self._propose(sub, point, goal._replace(steps=1), 0.0)[0]
        self.memory = self.memory._replace(gains=step.gains)

    def _gradient(self, point: _Point) -> Decision:
        """That of the Lagrangian, with the last multipliers."""
        rollout, seeds, structure = point.rollout, self.memory.seeds, self.structure
        count, n, timed = len(rollout.controls), structure.n, self.variables.problem.free_time
        weights = np.hstack(
            [seeds.costates, np.ones((count, 1)), seeds.witnesses.reshape(count, -1)]
        )
        rows = (weights[:, None] @ rollout.intervals.jacobian)[:, 0]
        values = (
            rows[:, n + timed :][:, : structure.k].sum(0) + rows[0, :n] @ rollout.start_jacobian
        )
        values += np.append(1.0, seeds.terminal) @ rollout.end.jacobian[:, n:]
        horizon = float(rows[:, n : n + timed].sum()) / point.decision.horizon
        return Decision(rows[:, rows.shape[1] - structure.m :], horizon, None, values)

    def _reached(self, point: _Point, gain: float, iterations: int, converged: bool) -> Reached:
        rollout, seeds = point.rollout, self.memory.seeds
        return Reached(
            decision=point.decision._replace(
                controls=self.variables.control_set.project(rollout.controls)
            ),
            value=point.value,
            cost=float(rollout.cost),
            constraints=point.constraints,
            code=0 if point.value < math.inf else int(rollout.code) or Status.NOT_FINITE.code,
            gain=gain,
            gradient=self._gradient(point),
            adjoints=rollout.adjoints[rollout.adjoints[:, 0] >= 0],
            evaluations=self.evaluations,
            iterations=iterations,
            multipliers=np.append(seeds.terminal, seeds.witnesses.sum(2)) if converged else None,
        )
