"""The finish on the real process: an active-set method over its sequences of modes.

The real process is simulated with feedback, and the cost is minimized on the branch of that path.
If no border of the branch holds the minimum back, it is one of the real process. Otherwise a step
goes a little beyond those borders, and a simulation from there finds the next branch. A minimum
that the next branch does not lower lies on a kink.
"""

import copy
import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._contact.penalty import normal_cone
from .._integration.decision import Decision
from .._integration.feedback import Policy
from .._integration.paths import Path, Setup
from .._model.structure import Model
from .._rollout.accuracy import FINEST
from .._rollout.plain import follow_events
from .._rollout.records import Kind, Piece, StepControl
from .._transcription.guess import resampled
from .branch import Branch, Clearance
from .interior import Ending, InteriorPoint
from .tracking import tracking_policy
from .transcription import RowMask, Units

_MOST_ROUNDS, _MOST_FAILURES = 120, 6  # branches in all, and those in a row that gave no minimum
_ITERATIONS, _CROSSING_ITERATIONS, _HOP_ITERATIONS = 100, 20, 30
_MARGINS = 1e-2, 3e-4  # by which a border is crossed, at first and if that was too far
_ON_TIME = 1e-3  # of an interval
# The share of the cost that a moved impact may add: on stretched intervals, and then on the real
# process. A path that loses more has left the plan.
_HOP_LOSS, _HOP_DETOUR = 0.01, 0.5
_FIRST_BARRIER, _FIRST_SOFTNESS, _FIRST_DAMPING = 1e-6, 1e-5, 1e-2
# Of the error that tol allows: the last μ, the violation of a row, and a gain that counts.
_BARRIER_SHARE, _FEASIBLE_SHARE, _GAIN_SHARE = 1e-4, 1e-3, 0.1
_ROUGHEST = 1e-5  # accuracy, at which it is still clear which borders hold a minimum back
_MESH_SHARE, _TIGHTENING = 0.1, 30.0  # of tol, and the factor from one local tolerance to the next
_LEAST_STEPS, _MOST_NUMBERS = 32, 2**25  # the second is of a branch's Hessians


class Aim(NamedTuple):
    """What a finish must reach, and whom it tells."""

    tol: float
    allowed: Callable[[float], float]  # the error that tol allows in a cost
    infeasibility: Callable[[Path], float]  # at most 1 if the constraints hold
    tally: Callable[[], None]  # is told of each iteration
    offer: Callable[[Policy, Path], None]  # is shown each minimum's real path


@dataclasses.dataclass
class Minimum:
    """The end of a minimization on one branch."""

    branch: Branch
    method: InteriorPoint
    ending: Ending
    policy: Policy
    path: Path | None = None  # of the policy, on finer steps
    sound: bool = False  # that path is feasible, and has the branch's cost
    optimal: bool = False

    @property
    def cost(self) -> float:
        """The cost by the branch's own steps."""
        return self.method.cost * self.branch.cost_unit


def minimized(
    branch: Branch, accuracy: float, count: Callable[[], None] = lambda: None
) -> tuple[InteriorPoint, Ending]:
    """Solve a branch from its tape, to this share of the cost's unit."""
    method = InteriorPoint(
        branch, branch.start, _FIRST_BARRIER, _FIRST_SOFTNESS, _FIRST_DAMPING, count
    )
    accuracy = min(accuracy, _ROUGHEST)
    barrier, feasible = _BARRIER_SHARE * accuracy, _FEASIBLE_SHARE * accuracy
    return method, method.minimize(max(barrier, 1e-14), max(feasible, 1e-13), _ITERATIONS)


def _events(tape: Piece) -> list[list[int]]:
    """The events and jumps of a tape, each with its control interval."""
    rows = (tape.guard >= 0) | (tape.kind != Kind.STEP)
    return np.column_stack([tape.breakpoint, tape.kind, tape.guard])[rows].tolist()


class Finish:
    """The search from one policy. `best` is the lowest sound minimum so far."""

    def __init__(self, model: Model, x0: np.ndarray, units: Units, aim: Aim) -> None:
        self.model, self.x0, self.units, self.aim = model, x0, units, aim
        self.tolerance = min(_MESH_SHARE * aim.tol, 1e-6)  # of the steps
        self.clearance = Clearance(times=min(_MESH_SHARE * aim.tol, _ROUGHEST))
        self.best: Minimum | None = None
        self.rounds = 0
        self.way = 1  # in which an impact was last moved to the next control time
        self.left = -1  # the control time from which it came

    def _simulated(self, policy: Policy, tolerance: float) -> Path | None:
        structure, units = self.model.structure, self.units
        costs, paths = structure.width - structure.n, structure.lengths["path_inequalities"]
        scales = np.concatenate([units.states, [units.cost] * costs, [np.inf] * paths])
        setup = Setup(normal_cone(structure.penalties), self.x0, *Decision.of(policy), policy)
        control = StepControl(max(tolerance, FINEST), scales, 1 / _LEAST_STEPS)
        path = follow_events(self.model, setup, control)
        return path if path and path.ok else None

    def _policy(self, method: InteriorPoint, shares: np.ndarray | None) -> Policy:
        own = method.program.columns.own
        laws = "end time", "event", "length"
        return tracking_policy(method, laws, slice(own.start + 1, own.stop), shares)

    def _solved(self, policy: Policy) -> Minimum | None:
        """The minimum on the branch of this policy's path, if there is such a path."""
        self.rounds += 1
        path = self._simulated(policy, self.tolerance) if self.rounds <= _MOST_ROUNDS else None
        if path is None:
            return None
        aim, decision = self.aim, Decision.of(policy)._replace(controls=path.controls)
        x0, units = path.ys[0, : len(self.x0)], self.units
        self.units = units._replace(
            controls=np.maximum(units.controls, np.ptp(path.controls, axis=0) / 2)
        )
        branch = Branch(self.model, x0, decision, path.tape, self.units, self.clearance)
        if branch.scales.size * branch.columns.size**2 > _MOST_NUMBERS:
            return None
        accuracy = min(aim.allowed(self.units.cost) / self.units.cost, aim.tol)
        method, ending = minimized(branch, accuracy, aim.tally)
        found = Minimum(branch, method, ending, self._policy(method, policy.shares))
        if ending is not Ending.INFEASIBLE and abs(found.cost) > 2 * units.cost:
            self.units = self.units._replace(cost=abs(found.cost))
        found.path = real = self._simulated(found.policy, self.tolerance / _TIGHTENING)
        if real is not None:
            aim.offer(found.policy, real)
            agrees = 2 * abs(real.cost - found.cost) <= aim.allowed(real.cost)
            found.sound = agrees and aim.infeasibility(real) <= 0.5
        return found

    def _pressed(self, found: Minimum) -> RowMask:
        """The borders that hold a minimum back, by enough to be worth crossing."""
        method, branch = found.method, found.branch
        least = _GAIN_SHARE * self.aim.allowed(found.cost) / branch.cost_unit
        return branch.borders & (method.shifts > np.maximum(-method.rows, least))

    def _beyond(self, found: Minimum, borders: RowMask, margin: float) -> Policy:
        """The policy of the minimum with these borders moved out."""
        old, branch = found.method, found.branch
        barrier = min(_FIRST_BARRIER, 1e-4 * margin) / 100
        softness = max(old.softness, _FIRST_SOFTNESS / 100)
        method = InteriorPoint(branch, old.z, barrier, softness, _FIRST_DAMPING**2, old.count)
        method.multipliers, method.shifts = old.multipliers.copy(), old.shifts
        grazing = branch.grazing(old.z, borders)
        branch.widen(borders, margin)
        branch.miss(grazing, margin / 2)
        method.minimize(barrier, 1e-4 * margin, _CROSSING_ITERATIONS)
        branch.widen(borders, 0.0)
        branch.miss(grazing, 0.0)
        return self._policy(method, found.policy.shares)

    def _settled(self, policy: Policy) -> Minimum | None:
        """The first sound minimum that this policy leads to, or else the last attempt at one."""
        found = None
        for _ in range(_MOST_FAILURES):
            if (found := self._solved(policy)) is None:
                break
            converged, pressed = found.ending is Ending.CONVERGED, self._pressed(found)
            if found.sound and (converged or self._gains(found)):
                break
            if self.best and found.ending is not Ending.STALLED and not self._gains(found):
                break
            policy = self._after(found, pressed)
        return found

    def _after(self, found: Minimum, pressed: RowMask) -> Policy:
        """What to try after a failed solve, or a minimum that the real process does not have."""
        branch, converged = found.branch, found.ending is Ending.CONVERGED
        if pressed.any() and not converged:
            return self._beyond(found, pressed, _MARGINS[0])
        if branch.grazing(found.method.z, pressed).size:
            return self._beyond(found, pressed, _MARGINS[1])
        if converged and found.path and _events(found.path.tape) == _events(branch.tape):
            self.tolerance /= _TIGHTENING
        elif converged and pressed[:, branch.rows["guards"]].any():
            # The real path has an event that the branch has not. It may only have grazed.
            self.clearance = self.clearance._replace(guards=self.clearance.times)
        return found.policy

    def _gains(self, found: Minimum) -> bool:
        """Whether a minimum is lower than the best, by enough to count."""
        if self.best is None:
            return True
        lower = found.cost < self.best.cost - _GAIN_SHARE * self.aim.allowed(self.best.cost)
        return lower and found.ending is not Ending.INFEASIBLE

    def _replaces(self, found: Minimum, best: Minimum) -> bool:
        """Whether a minimum gains, or has converged at the cost at which the best one stalled."""
        settles = found.ending is Ending.CONVERGED and best.ending is not Ending.CONVERGED
        level = found.cost <= best.cost + _GAIN_SHARE * self.aim.allowed(best.cost)
        return found.sound and (self._gains(found) or (settles and level))

    def _improves(self, best: Minimum) -> bool:
        """Look for a lower minimum beside this one. If there surely is none, it is optimal.

        All borders that hold it back are crossed together. The cost or a constraint may jump at
        one and hide what the others gain, so then those of each interval are crossed in turn.
        """
        pressed, intervals = self._pressed(best), np.cumsum(best.branch.opens)[:, None]
        best.optimal = sure = best.ending is Ending.CONVERGED
        if sure and not pressed.any():
            return False
        groups = [pressed & (intervals == k) for k in np.unique(intervals[pressed.any(1)])]
        for borders in [pressed, *groups]:
            margin = _MARGINS[borders is not pressed]
            found = self._settled(self._beyond(best, borders, margin))
            if found and self._replaces(found, best):
                self.best = found
                return True
            solved = found is not None and found.ending is not Ending.STALLED
            if borders is not pressed:  # no group may leave a doubt
                sure &= bool(found and solved and not self._gains(found))
            elif found and solved and abs(found.cost - best.cost) <= self.aim.allowed(best.cost):
                sure = found.ending is Ending.CONVERGED
                break
        best.optimal = sure
        return False

    def _hopped(self, best: Minimum, number: int, by: int) -> Policy | None:
        """A policy under which the impact on this control time moves by an interval.

        The control times are first stretched so. If that loses much, there is none.
        """
        old, method = best.policy, copy.copy(best.method)
        method.program = branch = copy.copy(best.branch)
        branch.offsets, method.multipliers = branch.offsets.copy(), method.multipliers.copy()
        moved, shares = branch.move_control_time(number, by), Decision.of(old).times / old.horizon
        method.barrier, method.softness = _FIRST_BARRIER, _FIRST_SOFTNESS
        ending = method.minimize(_FIRST_BARRIER, _FIRST_SOFTNESS, _HOP_ITERATIONS)
        loss = method.cost * branch.cost_unit - best.cost
        if ending is not Ending.CONVERGED or loss > _HOP_LOSS * abs(best.cost):
            return None
        new, (z, columns) = self._policy(method, old.shares), (method.z, branch.columns)
        states = [np.interp(shares[:-1], z[:, columns.own.start], x) for x in z[:, columns.x].T]
        gains = new.gains[np.searchsorted(moved, (shares[1:] + shares[:-1]) / 2) - 1]
        gains[number + by] = 0.0  # the state there may be that before the impact or after it
        controls = resampled(new.controls, moved, shares)
        return new._replace(controls=controls, states=np.transpose(states), gains=gains)

    def _hops(self, best: Minimum) -> bool:
        """Whether it gains to move an impact that lies on a control time to the next one.

        Each control time tends to hold an impact in a local minimum of its own.
        """
        decision, branch = Decision.of(best.policy), best.branch
        times = best.method.z[branch.jumps, branch.columns.own.start, None] * decision.horizon
        held = (np.abs(times - decision.times) < _ON_TIME * np.diff(decision.times).min()).any(0)
        numbers = (np.flatnonzero(held[1:-1]) + 1).tolist()
        for number, by in itertools.product(numbers, (self.way, -self.way)):
            if 0 < number + by < len(decision.controls) and number + by != self.left:
                policy = self._hopped(best, number, by)
                path = policy and self._simulated(policy, self.tolerance)
                is_near = path and path.cost - best.cost < _HOP_DETOUR * self.units.cost
                found = self._solved(policy) if policy and is_near else None
                if found and found.sound and self._gains(found):
                    self.best, self.way, self.left = found, by, number
                    return True
        return False

    def _renewed(self, best: Minimum) -> bool:
        """Whether an optimum on a kink can be left when its branch is posed anew.

        Where many branches meet, those next to it may have its cost and yet lead to a lower one.
        """
        if not (best.optimal and best.path and self._pressed(best).any()):
            return False
        travel = np.ptp(best.path.ys[:, : len(self.x0)], axis=0)
        self.units = self.units._replace(states=np.maximum(travel, self.units.states / 10))
        found = self._settled(best.policy)
        if not (found and found.sound):
            return False
        gains = self._gains(found)
        self.best = found
        if gains or self._improves(found):
            return True
        self.best = best
        return False

    def run(self, policy: Policy) -> Minimum | None:
        """The lowest sound minimum that is found, if any."""
        if (found := self._settled(policy)) and found.sound:
            self.best = found
            while self._improves(self.best) or self._hops(self.best) or self._renewed(self.best):
                continue
        return self.best
