"""One penalized problem on one grid: the augmented Lagrangian method around any optimizer.

After each minimization the multipliers take their first-order update. If the violation has not
fallen enough, the weights rise (Birgin and Martínez, 2014).
"""

import math
from typing import NamedTuple

import numpy as np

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
_PLUNGE = 10.0  # times its scale: a fall of the cost that only broken constraints explain
_MAX_UPDATES, _GREEDY_TRIES = 40, 4


class Demand(NamedTuple):
    """What one stage is to reach."""

    goal: Goal
    budget: int  # evaluations; `goal` limits each minimization
    limits: np.ndarray  # the violation of each constraint that counts as none
    excused: np.ndarray  # the violation that the penalty itself may cause
    tol: float  # relative to the cost, what violations may buy; infinite if the stage only leads
    patient: bool  # go on after a minimization that did not converge

    @property
    def leads(self) -> bool:
        """Whether the stage only leads the way to later ones."""
        return math.isinf(self.tol)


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


class _Violation(NamedTuple):
    """How far the end of a minimization is from feasible, in units of what the demand allows."""

    residuals: np.ndarray
    broken: float  # the worst of them
    excess: float  # that, or what they buy if it is more
    penalty: float  # their quadratic term
    excusable: bool  # the sweeping set's penalty alone could cause them

    @classmethod
    def of(
        cls, structure: Structure, sub: Subproblem, reached: Reached, demand: Demand
    ) -> "_Violation":
        left = residuals(structure, reached.constraints, sub.duals, sub.weights)
        broken = (np.abs(left) / demand.limits).max()
        # A violation also buys a lower cost, by its multiplier times its size.
        bought = abs((sub.duals + sub.weights * left) @ left) / demand.goal.scale(reached.cost)
        excusable = (np.abs(left) <= np.maximum(demand.limits, demand.excused)).all()
        return cls(left, broken, max(broken, bought / demand.tol), sub.weights @ left**2, excusable)

    def exceeds(self, share: float, before: float) -> bool:
        """Whether more than this share is left of the excess before the last update."""
        return self.excess > max(share * before, 1)


def _left_to_next_stage(
    demand: Demand, violation: _Violation, before: float, raised: int, cost: float
) -> bool:
    """Whether more updates are of no use until γ has risen."""
    excused = violation.excusable and violation.exceeds(_STUCK, before)
    if demand.leads:
        tired = raised == _SOFT_RAISES and violation.exceeds(_EXPECTED, before)
        return tired or (excused and raised > 0)
    # A violation whose penalty is negligible is stuck for want of weight.
    return excused and (violation.broken <= 1 or not demand.goal.met(violation.penalty, cost))


def _hopeless(scales: Scales, weights: np.ndarray, violation: _Violation, before: float) -> bool:
    """Whether heavier weights will not bring the violation down."""
    heaviest = (weights / first_weights(scales)).max() * FIRST_WEIGHT > _HEAVIEST
    crushing = violation.penalty > _HOPELESS * scales.cost and not violation.excusable
    return (heaviest and violation.exceeds(_EXPECTED, before)) or (
        crushing and violation.exceeds(_STUCK, before)
    )


def _runs_away(scales: Scales, reached: Reached, goal: Goal) -> bool:
    """Whether it found no minimum, at a cost far under that of every probe."""
    plunged = reached.cost < scales.least_cost - _PLUNGE * scales.cost
    lost = reached.value <= BOTTOMLESS or (plunged and not goal.met(reached.gain, reached.cost))
    return lost and not reached.code


def _minimize(
    scales: Scales,
    state: State,
    optimizer: Optimizer,
    sub: Subproblem,
    goal: Goal,
    last: int,
) -> tuple[Subproblem, Reached]:
    """One minimization, begun again with heavier weights if it runs away from the constraints.

    Far from them the cost may have no minimum. Birgin and Martínez call this greediness.
    The run may spend evaluations until it has made `last` of them.
    """
    memory, decision = optimizer.memory, state.decision
    for tries_left in reversed(range(_GREEDY_TRIES)):
        most = min(goal.evaluations, last - state.evaluations)
        reached = optimizer.minimize(sub, decision, goal._replace(evaluations=most))
        optimizer.latest = None
        state.take(reached)
        may_retry = tries_left and sub.duals.size and state.evaluations < last
        if not (may_retry and _runs_away(scales, reached, goal)):
            break
        state.weights, optimizer.memory = _WEIGHT_FACTOR**2 * state.weights, memory
        sub = sub._replace(weights=state.weights)
    return sub, reached


def solve_stage(
    structure: Structure,
    scales: Scales,
    state: State,
    optimizer: Optimizer,
    sub: Subproblem,
    demand: Demand,
) -> tuple[Solved, Status]:
    """Minimize until the constraints hold, and keep `state` up to date."""
    last, before, raised = state.evaluations + demand.budget, math.inf, 0
    for update in range(_MAX_UPDATES):
        sub = sub._replace(duals=state.duals, weights=state.weights)
        # A small violation is worth no step to the cost alone, so an update asks for one.
        goal = demand.goal._replace(steps=min(update, 1))
        sub, reached = _minimize(scales, state, optimizer, sub, goal, last)
        status = _status(reached, goal, last - state.evaluations)
        converged = goal.met(reached.gain, reached.cost)
        if status is not Status.SUCCESS or not (sub.duals.size and (converged or demand.patient)):
            break
        violation = _Violation.of(structure, sub, reached, demand)
        if _left_to_next_stage(demand, violation, before, raised, reached.cost):
            break
        state.duals = sub.duals + sub.weights * violation.residuals
        if violation.excess <= 1:
            break
        if _hopeless(scales, sub.weights, violation, before):
            status = Status.INFEASIBLE if violation.broken > 1 else status
            break
        if violation.exceeds(_EXPECTED, before):
            state.weights, raised = _WEIGHT_FACTOR * state.weights, raised + 1
        before = violation.excess
    else:
        status = status if demand.leads else Status.INFEASIBLE
    return _solved(structure, sub, reached, converged), status


def _solved(structure: Structure, sub: Subproblem, reached: Reached, converged: bool) -> Solved:
    """The record of a stage, without the padding of its grid."""
    grid = sub.grid._replace(positions=sub.grid.positions[: sub.grid.steps + 1].copy())
    multipliers = sub.duals if reached.multipliers is None else reached.multipliers
    if multipliers.size and reached.multipliers is None:
        left = residuals(structure, reached.constraints, sub.duals, sub.weights)
        multipliers = sub.duals + sub.weights * left
    return Solved(sub._replace(grid=grid), reached, converged, multipliers)
