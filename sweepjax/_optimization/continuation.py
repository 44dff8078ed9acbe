"""The default schedule: γ rises and the grid is refined until `tol` holds.

γ is counted as a level, in the problem's own scales: the boundary layer is 1/level of the distance
that the state travels. First-order steps leap from level to level. Newton's method follows the path
of minima closely, as an interior-point method does, and so can converge on a kink of the cost.
"""

import copy
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .._contact.penalty import Penalty
from .._core.status import Status
from .._integration.accuracy import COARSE, FINEST
from .._integration.diagnosis import Verdict
from .._integration.integrators import Implicit
from .._integration.paths import Path, Setup
from .lagrangian import Demand
from .messages import SOLVED, unsettled
from .records import State
from .run import OPTIMIZER_SHARE, Run
from .verification import Verified

FIRM = 1e3  # a level at which the penalty no longer changes the basin
_STIFFEST = 1e15
_CROWD_TOP = 20.0  # over tol. A crowd's layer is a share of a radius, which is far under its travel
_LEAP = 10.0  # the least factor by which first-order steps raise the level
_LABORIOUS = 15  # iterations at the firm level, after which the leap to the top is made in two
_BETWEEN = COARSE / 4  # the fineness of the stage between those two leaps
_RATION, _LEAST_RATION = 400, 10  # a crowd's evaluations on a coarse grid, and on the finest
_NEAR_ENOUGH = 0.1  # the relative gain that a stall may leave to the next stage
_VIOLATION_SHARE = 0.9  # of tol; the rest is for the error of the path on which it is measured
_HALVING = 3.0  # an error up to this many times too large is mended by halving the steps
# The most by which the fineness falls at once: in a check, for a new grid, and on Newton's path.
_MOST_CLOSING, _MOST_REFINING, _MOST_ON_PATH = 100.0, 32.0, 8.0
_MAX_STAGES, _MAX_CLOSINGS, _MAX_GRID = 80, 8, 2**19
_EXPLICIT_RATIO, _EXPLICIT_TOP = 3.0, 3e5  # the work of an explicit method grows with γ
# Newton's method raises the level by a ratio that aims at this many iterations in each stage.
_ITERATIONS, _RATIOS = 6, (2.0, 5.0)
# Times 1/level: the gain that a soft stage may leave, under first-order steps and under Newton's.
_LEADING, _CENTRED = 0.2, 2e-3
_LEADING_POWER = 1.1  # of the level, so that the first of those falls faster than the bias
_NEAR_TOP = 30.0  # a level within this factor of the top rounds off kinks, and changes little else
_LAYER_SHARE = 0.1  # of the boundary layer: the steps' error, and the violations, on Newton's path


def _follows_path(run: Run) -> bool:
    return run.state.newton and run.structure.r > 0


def _explicit(run: Run) -> bool:
    return run.structure.r > 0 and not isinstance(run.settings.integrator, Implicit)


def _top(run: Run) -> float:
    """The level from which on the penalty's own error may be under tol."""
    if run.structure.layout.buckles:
        return max(FIRM, _CROWD_TOP / run.settings.tol)
    return (1.0 if _follows_path(run) else FIRM) / run.settings.tol


def _penalty(run: Run) -> Penalty:
    """The barrier in soft stages, and all along Newton's path. Else the paper's exponential."""
    state = run.state
    barrier = state.barrier and (state.newton or state.level < FIRM)
    return run.scales.barrier(state.level) if barrier else run.scales.penalty(state.level)


def _rationed(run: Run, demand: Demand) -> Demand:
    """Limit a crowd's minimizations, so that they take the same work on every grid.

    First-order steps crawl along a jam's kinks, and Newton's method cannot take over.
    """
    state, settings = run.state, run.settings
    if not (run.structure.layout.buckles and settings.refines and settings.optimizer is None):
        return demand
    soft = [row.steps for row in state.history if row.gamma <= run.scales.gamma(FIRM)]
    share = min(max([run.scales.grid.size, *soft]) / state.grid.size, 1.0)
    most = max(round(share * _RATION), _LEAST_RATION)
    return demand._replace(goal=demand.goal._replace(evaluations=most))


def _stage(run: Run) -> Status:
    """Soft stages only lead the way, so they need not be solved to the end."""
    level, tol = run.state.level, run.settings.tol
    # The penalty moves the path by about ln γ/γ, so it may keep a constraint from holding better.
    bias, last = math.log(level) / level, OPTIMIZER_SHARE * tol
    if level >= _top(run):
        demand = run.demand(last, 0.0, bias)
    elif run.state.newton:
        demand = run.demand(max(last, _CENTRED / level), _LAYER_SHARE / level, bias)
    else:
        demand = run.demand(max(last, _LEADING / level**_LEADING_POWER), bias, bias)
    status = run.stage(_penalty(run), _rationed(run, demand))
    if _follows_path(run) and _NEAR_TOP * level >= _top(run) and run.attempt.converged:
        run.state.smoothed_minimum = run.attempt.reached.value
    return status


def _path_ratio(state: State, iterations: int) -> float:
    """The step-length control of predictor-corrector methods (Allgower and Georg, 1990)."""
    power = np.clip(_ITERATIONS / max(iterations, 1), 0.5, 2.0)
    most = _RATIOS[1] if iterations or state.level < FIRM else FIRM
    return float(np.clip(state.ratio**power, _RATIOS[0], most))


def _crawls(run: Run) -> bool:
    """Whether a crowd's stage fell short of its minimum, with a much finer grid to come."""
    finer = 2 * run.settings.tol < _BETWEEN
    return run.structure.layout.buckles and finer and not run.attempt.converged


def _next_level(run: Run, iterations: int) -> float:
    """The level after a stage that took so many iterations. No leap passes FIRM or the top."""
    state, level, top = run.state, run.state.level, _top(run)
    if _explicit(run):
        return _EXPLICIT_RATIO * level
    if _follows_path(run):
        state.ratio = _path_ratio(state, iterations)
        higher = level * state.ratio
    elif level == FIRM and (iterations > _LABORIOUS or _crawls(run)):
        return math.sqrt(FIRM * top)  # nested iteration: most steps are then taken on a coarse grid
    elif level < top and (level >= FIRM or (state.history and not iterations)):
        return top
    else:
        higher = level * (_LEAP if level >= top else max(_LEAP, level))
    return min(higher, *(stop for stop in (FIRM, top, _STIFFEST, math.inf) if stop > level))


def _fineness(run: Run) -> float:
    """Kinks of the cost move with the grid. They must move by less than the layer's width."""
    state, last = run.state, 2 * run.settings.tol
    if state.level >= _top(run) or not run.settings.refines:
        return min(state.fineness, last)
    own = _BETWEEN if state.level > FIRM else COARSE
    own = _LAYER_SHARE / state.level if _follows_path(run) else own
    return min(state.fineness, max(own, last))


def _shortfall(run: Run, real: Path) -> float:
    """By what factor a stage at the highest γ misses tol. At most 1 means that it is met."""
    assert run.solved is not None
    apart = abs(real.cost - run.solved.reached.cost) / run.settings.allowed(real.cost)
    return max(apart, run.verifier.infeasibility(real) / _VIOLATION_SHARE)


def _close(run: Run, coarse: Path | None) -> Path:
    """Halve the steps of the real path until its cost is sure, or no longer the penalized one.

    On a kink, a contact can absorb the errors of the grids near the optimizer's own. So there two
    halvings in a row must agree.
    """
    state, fineness, verifier = run.state, run.state.fineness, run.verifier
    real, agreed = run.simulate(run.setup(), True), 0
    while real.ok and _shortfall(run, real) <= 1 and fineness > state.fineness / _MOST_CLOSING:
        coarse = coarse or run.simulate(run.setup())
        agreed = agreed + 1 if verifier.disagreement(coarse, real) <= 1 else 0
        if agreed > _follows_path(run):
            run.verified = Verified(coarse, real, fineness)
            break
        coarse, fineness = real, fineness / 4
        real = verifier.simulate(run.setup(), state.sizes, fineness, True)
    return real


def _finer_grid(run: Run, setup: Setup, halved: Path, over: float) -> None:
    """Refine a grid whose error is `over` times too large. `halved` has steps half as long."""
    run.state.fineness /= 4
    if over > _HALVING:
        run.state.fineness /= min(over / 2, _MOST_REFINING)
        halved = run.simulate(setup)
    run.regrid(halved)


def _grid_error(run: Run, halved: Path) -> float:
    """How much a pinned path with steps half as long changes the last stage's Lagrangian."""
    assert run.solved is not None
    memory, reached, ends = run.optimizer.memory, run.solved.reached, halved.terminal.size
    defects = halved.node_states(run.structure.n)[1:] - memory.states[1:]
    change = halved.cost - reached.cost + (memory.seeds.costates[:-1] * defects).sum()
    return abs(
        change + run.solved.multipliers[:ends] @ (halved.terminal - reached.constraints[:ends])
    )


def _follow_path(run: Run, iterations: int) -> bool:
    """Choose the next level and grid of Newton's method. False if the grid was too coarse.

    An optimizer exploits a coarse grid, and on a new one it starts off the path of minima. So the
    level stays until the grid's error is under the layer's width.
    """
    state, setup, level = run.state, run.last_setup()._replace(pinned=True), run.state.level
    if level >= FIRM and run.settings.refines:
        halved = run.simulate(setup, True)
        allowed = max(1 / level, run.settings.tol) * max(abs(halved.cost), 1.0) / 2
        if halved.ok and (over := _grid_error(run, halved) / allowed) > 1:
            _finer_grid(run, setup, halved, over)
            return False
    before, state.level = state.fineness, _next_level(run, iterations)
    state.fineness = _fineness(run)
    if level < FIRM or state.fineness < before:
        run.regrid(run.simulate(setup))
    return True


def _may_recover(run: Run, status: Status) -> bool:
    """Whether a stage that faltered only leads the way, and stalled near enough to its minimum."""
    leads = run.state.level < _top(run) and run.structure.r > 0 and status is Status.SUCCESS
    return leads and not run.out_of_patience and run.gain_left <= _NEAR_ENOUGH


def _fit_grid(run: Run) -> None:
    """Give Newton's method a first grid that suits its level."""
    run.state.fineness = COARSE
    run.state.fineness = _fineness(run)
    run.regrid(run.simulate(run.setup(_penalty(run))))


def _hand_over(run: Run, status: Status) -> None:
    """Let Newton's method go on from the last stage that converged.

    First-order steps that stall may have lost a contact. Without a set they keep what they gained,
    on their own grid, since on another an unstable path would be lost.
    """
    before, run.fallback = run.fallback, None
    assert before is not None
    if not run.structure.r and status is Status.SUCCESS:
        run.hand_over(run.state)
        return
    run.hand_over(before)
    state = run.state
    if state.history and run.structure.r:
        state.level = min(state.level, _RATIOS[0] * run.scales.level(state.history[-1].gamma), FIRM)
    _fit_grid(run)


def _settled(run: Run) -> bool:
    """Whether a higher γ is of no more use to an explicit integrator."""
    costs = [row.cost for row in run.state.history[-3:]]
    level = len(costs) == 3 and np.ptp(costs) <= run.settings.allowed(costs[-1])
    return _explicit(run) and (run.state.level > _EXPLICIT_TOP or bool(level))


def _advance(run: Run, before: State) -> bool:
    """Choose the level and fineness after a stage that began at `before`. True if it may close."""
    state, highest = run.state, before.level >= _top(run)
    iterations = state.iterations - before.iterations
    if _follows_path(run):
        return _follow_path(run, iterations) and highest
    state.level = _next_level(run, iterations)
    state.fineness = _fineness(run)
    return highest


def _refine(run: Run, real: Path, again: bool) -> Path | None:
    """Refine the grid after a last stage that missed tol. Returns `real` if it is the new grid."""
    over = _shortfall(run, real)
    if not _follows_path(run):
        _finer_grid(run, run.setup(), real, over)
        return real if over <= _HALVING and not run.state.newton else None
    # Otherwise a higher γ may be all that it takes.
    if again or run.verifier.infeasibility(real) > _VIOLATION_SHARE:
        setup = run.last_setup()._replace(pinned=True)
        halved = run.simulate(setup, True)
        _finer_grid(run, setup, halved, min(over, _MOST_ON_PATH))
    return None


def _chaotic(run: Run) -> Verdict | None:
    """End the run with the stage just solved, if finer grids would not give a jam's cost to tol."""
    state = run.state
    if not (run.settings.refines and state.fineness < COARSE):
        return None
    run.verified = run.verifier.chaos(run.setup(), state.sizes)
    if run.verified is None:
        return None
    run.record(run.scales.gamma(state.level), run.verified.fine)
    return run.verifier.chaotic(run.verified)


def _exhausted(run: Run) -> bool:
    """Whether the grid can get no finer."""
    state = run.state
    return state.fineness < FINEST or state.grid.size > max(_MAX_GRID, 16 * run.settings.intervals)


def raise_gamma(run: Run, pause: Callable[[Run], bool] | None = None) -> Verdict | None:
    """Run stages to a verdict, or with None for one, until `pause` holds."""
    known, closings = None, 0  # `known` is the real path on the present grid
    if _follows_path(run) and run.state.level >= FIRM and not run.state.history:
        _fit_grid(run)
    for _ in range(_MAX_STAGES):
        if pause is not None and pause(run):
            return None
        state, before = run.state, copy.copy(run.state)
        status = _stage(run)
        if run.falters(status):
            run.fallback = run.fallback or dataclasses.replace(before, history=[*before.history])
            if not _may_recover(run, status):
                _hand_over(run, status)
                continue
        else:
            run.fallback = None
        verdict = run.failure(status)
        if not run.advanced:
            return verdict
        if verdict is None and (chaos := _chaotic(run)):
            return chaos
        if closing := _advance(run, before) and verdict is None:
            unmoved = state.decision is before.decision and state.fineness == before.fineness
            real, closings = _close(run, known if unmoved else None), closings + 1
        else:
            real = run.simulate(run.setup())
        run.record(run.scales.gamma(before.level), real)
        if not real.ok and (closing or real.status is Status.BUDGET_EXHAUSTED):
            run.verified = Verified(real, real, state.fineness)  # the outcome's check explains it
        if verdict is not None or run.verified:
            return verdict or SOLVED
        if closings == _MAX_CLOSINGS or (not run.settings.refines and (closing or _settled(run))):
            break
        known = _refine(run, real, closings > 1) if closing else real
        if not (closing or _follows_path(run)):
            run.regrid(real)
        if _exhausted(run):
            break
        run.save()
    return unsettled(run.settings, run.state.history[-1])
