"""One penalized problem on one grid: the augmented Lagrangian method around any optimizer.

After each minimization the multipliers take their first-order update. If the violation has not
fallen enough, the weights rise (Birgin and Martínez, 2014).
"""

import math
from typing import NamedTuple

import numpy as np

from .._compile.program import Task
from .._core.status import Status
from .._model.structure import Structure
from .objective import Subproblem, residuals
from .optimizer import BOTTOMLESS, Goal, Optimizer, Reached
from .records import Solved, State
from .scales import Scales

# Weights are in units of the cost's scale over the square of each constraint's response.
FIRST_WEIGHT, _HEAVIEST = 10.0, 1e10
_WEIGHT_FACTOR = 10.0
_EXPECTED, _STUCK = 0.25, 0.9  # what an update leaves of the violation, if it works and if not
_SOFT_RAISES = 3  # of the weights, in a stage that only leads the way
_HOPELESS = 1e6  # a stuck violation whose penalty is this many times the cost's scale
_MAX_UPDATES = 40


class Demand(NamedTuple):
    """What one stage is to reach."""

    goal: Goal
    budget: int  # evaluations; `goal` limits each minimization
    limits: np.ndarray  # the violation of each constraint that counts as none
    excused: np.ndarray  # the violation that the penalty itself may cause
    tol: float  # relative to the cost, what violations may buy; infinite if the stage only leads
    patient: bool  # go on after a minimization that did not converge


def first_weights(scales: Scales) -> np.ndarray:
    """Weights with which a typical violation costs more than a typical control can gain."""
    return FIRST_WEIGHT * scales.cost / scales.responses**2


def _status(reached: Reached, goal: Goal, left: int) -> Status:
    if reached.code:
        return Status.from_code(reached.code)
    if reached.value <= BOTTOMLESS:
        return Status.DIVERGED
    spent = left <= 0 and not goal.met(reached.gain, reached.cost)
    return Status.BUDGET_EXHAUSTED if spent else Status.SUCCESS


def solve_stage(
    structure: Structure,
    scales: Scales,
    state: State,
    optimizer: Optimizer,
    sub: Subproblem,
    demand: Demand,
) -> Task[tuple[Solved, Status]]:
    """Minimize until the constraints hold, and keep `state` up to date."""
    budget, before, raised, leading = demand.budget, math.inf, 0, math.isinf(demand.tol)
    for update in range(_MAX_UPDATES):
        sub = sub._replace(duals=state.duals, weights=state.weights)
        # A small violation is worth no step to the cost alone, so an update asks for one.
        goal = demand.goal._replace(
            evaluations=min(demand.goal.evaluations, budget), steps=min(update, 1)
        )
        reached = yield from optimizer.minimize(sub, state.controls, state.horizon, goal)
        state.take(reached)
        budget -= reached.evaluations
        status, converged = _status(reached, goal, budget), goal.met(reached.gain, reached.cost)
        if status is not Status.SUCCESS or not (sub.duals.size and (converged or demand.patient)):
            break
        left = residuals(structure, reached.constraints, state.duals, state.weights)
        duals, broken = state.duals + state.weights * left, (np.abs(left) / demand.limits).max()
        # A violation also buys a lower cost, by its multiplier times its size.
        excess = max(broken, abs(duals @ left) / goal.scale(reached.cost) / demand.tol)
        slow, stuck = (excess > max(share * before, 1) for share in (_EXPECTED, _STUCK))
        excused = (np.abs(left) <= np.maximum(demand.limits, demand.excused)).all()
        if (stuck and excused and (raised or not leading)) or (
            slow and leading and raised == _SOFT_RAISES
        ):
            break
        state.duals, before = duals, excess
        if excess <= 1:
            break
        heaviest = (state.weights / first_weights(scales)).max() * FIRST_WEIGHT > _HEAVIEST
        if (slow and heaviest) or (
            stuck and state.weights @ left**2 > _HOPELESS * scales.cost and not excused
        ):
            status = Status.INFEASIBLE if broken > 1 else status
            break
        if slow:
            state.weights, raised = _WEIGHT_FACTOR * state.weights, raised + 1
    else:
        status = status if leading else Status.INFEASIBLE
    grid = sub.grid._replace(positions=sub.grid.positions[: sub.grid.steps + 1].copy())
    left = residuals(structure, reached.constraints, sub.duals, sub.weights)
    return Solved(
        sub._replace(grid=grid), reached, converged, sub.duals + sub.weights * left
    ), status
