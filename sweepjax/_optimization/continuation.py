"""How each schedule raises γ and refines the grid."""

import math

import numpy as np

from .._compile.program import Task
from .._contact.penalty import Penalty
from .._core.status import Status
from .._integration.accuracy import COARSE
from .._integration.diagnosis import Verdict, explain
from .._integration.integrators import IMPLICIT, Implicit
from .._integration.march import Path
from .messages import SOLVED
from .records import Outcome
from .run import Run
from .schedules import FixedGamma, LinearSchedule

_STIFFEST = 1e15
_MAX_STAGES = 24
_MAX_GRID = 2**19
_LABORIOUS = 60  # evaluations
_MIDDLING = 6e-5
_NEAR = 5
_FINEST = 1e-13


def _tolerance(run: Run, level: float, top: float) -> float:
    """Soft stages only lead the way, so they need not be solved to the end."""
    return max(run.minimizer.finest, 0.02 / level**1.1 if level < top else 0.0)


def _advance(run: Run, top: float, evaluations: int) -> None:
    """Choose the next γ and grid, from the work that the last stage took."""
    state, settings = run.state, run.settings
    level = state.level
    if not isinstance(settings.integrator, Implicit) and run.model.structure.r:
        state.level = 3 * level  # the work of an explicit method grows with γ
    elif level >= top:
        state.level = min(10 * level, _STIFFEST)
    elif state.stages > 1 and run.minimizer.idle:
        state.level = top
    elif (higher := level * max(10.0, level**0.9)) < 1e5:
        state.level = min(higher, top)
    elif (
        (evaluations > _LABORIOUS or state.duals.size)
        and level < top / 100
        and 2 * settings.tol < _MIDDLING
    ):
        # More hard work is likely, and it is cheaper on a grid that is not yet the last.
        state.level, state.fineness = top / 100, _MIDDLING
    else:
        state.level = top
    if not settings.refines or state.level >= top:
        state.fineness = min(state.fineness, 2 * settings.tol)


def _shortfall(run: Run, real: Path) -> float:
    """By what factor a stage at the highest γ misses tol. At most 1 means that it is met."""
    assert run.solved is not None
    return max(
        abs(real.cost - run.solved.cost) / run.settings.allowed(real.cost), run.infeasibility(real)
    )


def _confirm(run: Run, coarse: Path | None, real: Path) -> Task[Path]:
    """Halve the steps of the real path until its cost is sure, or no longer the penalized one."""
    state, fineness = run.state, run.state.fineness
    coarse = coarse or (yield from run.simulate(run.setup(), fineness))
    while real.ok and _shortfall(run, real) <= 1 and fineness > state.fineness / 100:
        if run.disagreement(coarse, real) <= 1:
            run.checked = coarse, real
            break
        fineness /= 4
        coarse, real = real, (yield from run.simulate(run.setup(), fineness, True))
    return real


def _raise_gamma(run: Run) -> Task[Verdict]:
    """The default schedule. The real path of each stage gives the grid of the next."""
    state, settings, tol = run.state, run.settings, run.settings.tol
    top, real = 1e3 / tol, None
    while state.stages < _MAX_STAGES and state.fineness > _FINEST:
        level, before, spent = state.level, (state.controls, state.horizon), state.evaluations
        run.minimizer.polishing = level > top
        # The penalty moves the path by about ln γ/γ, so no constraint can hold more closely.
        bias = math.log(level) / level
        verdict = yield from run.stage(run.scales.penalty(level), _tolerance(run, level, top), bias)
        if not run.advanced:
            assert verdict is not None
            return verdict
        closing = level >= top and verdict is None
        unmoved = before[0] is state.controls and before[1] == state.horizon
        _advance(run, top, state.evaluations - spent)
        coarse, real = real, (yield from run.simulate(run.setup(), state.fineness, closing))
        if closing and real.ok and _shortfall(run, real) <= 1:
            real = yield from _confirm(run, coarse if unmoved else None, real)
        run.record(run.scales.gamma(level), real)
        if verdict is not None or run.checked:
            return verdict or SOLVED
        if not real.ok:
            if closing or real.status is Status.BUDGET_EXHAUSTED:
                run.lost = real
                return (yield from explain(run.model, IMPLICIT, run.setup(), real))
            continue
        if not settings.refines and (closing or _settled(run)):
            break
        if closing:
            over = _shortfall(run, real)
            # Controls that are optimal on a grid this good have nothing to gain from a finer one.
            state.settled = over <= _NEAR and not state.duals.size
            state.fineness /= 4
            if over > 3:
                state.fineness /= min(over / 2, 32.0)
                real = yield from run.simulate(run.setup(), state.fineness)
        if not real.ok or real.positions.size > max(_MAX_GRID, 16 * settings.intervals):
            break
        state.grid = real.positions
        run.rescale(real)
        run.save()
    last = state.history[-1]
    mend = "Loosen tol" if settings.refines else "Use more substeps, or the default integrator"
    return Verdict(
        Status.INACCURATE,
        f"the penalized cost stays {abs(last.cost - last.penalized_cost):.1e} from the real "
        f"one, with a violation of {last.violation:.1e}. {mend}.",
    )


def _settled(run: Run) -> bool:
    """Whether a higher γ is of no more use to an explicit integrator."""
    if isinstance(run.settings.integrator, Implicit) or not run.model.structure.r:
        return False
    costs = [row.cost for row in run.state.history[-3:]]
    return run.state.level > 3e5 or (
        len(costs) == 3 and np.ptp(costs) <= run.settings.allowed(costs[-1])
    )


def _solve_at(run: Run, gamma: float, accuracy: float) -> Task[Verdict | None]:
    """Solve the paper's penalized problem, on grids refined until its cost is accurate."""
    state, penalty = run.state, Penalty.uniform(gamma, run.model.structure.penalties)
    while True:
        verdict = yield from run.stage(penalty, 1e-3 * accuracy, 0.0)
        if not run.advanced or run.solved is None:
            return verdict
        if verdict is not None or not run.settings.refines:
            break
        rough = state.fineness > accuracy / 2
        state.fineness = max(state.fineness / 50, accuracy / 2) if rough else state.fineness
        path = yield from run.simulate(run.setup(True), state.fineness, not rough)
        over = 4 * abs(path.cost - run.solved.cost) / accuracy / max(1.0, abs(path.cost))
        if path.ok and not rough:
            if over <= 1:
                break
            state.fineness /= min(max(1.5 * over, 2.0), 64.0)
            path = yield from run.simulate(run.setup(True), state.fineness)
        if not path.ok:
            verdict = yield from explain(run.model, IMPLICIT, run.setup(True), path)
            break
        if state.fineness < _FINEST:
            message = f"no grid gives the cost at gamma = {gamma:g} to tol. Loosen tol."
            verdict = Verdict(Status.INACCURATE, message)
            break
        state.grid = path.positions
        run.rescale(path)
    run.record(gamma, (yield from run.simulate(run.setup(), min(run.settings.tol, COARSE))))
    return verdict


def _algorithm_1(run: Run, schedule: LinearSchedule) -> Task[Verdict]:
    history, change = run.state.history, math.nan
    while len(history) < schedule.max_stages:
        gamma = schedule.gamma_at(len(history))
        verdict = yield from _solve_at(run, gamma, min(run.settings.tol, schedule.tol / 100))
        if verdict is not None:
            return verdict
        if len(history) > 1:
            change = abs(history[-1].penalized_cost - history[-2].penalized_cost)
        if change <= schedule.tol:
            return SOLVED
        if len(history) < schedule.max_stages:
            run.save()
    apart = f"; the last two costs differ by {change:.2e}" if len(history) > 1 else ""
    return Verdict(
        Status.BUDGET_EXHAUSTED,
        f"the schedule's {schedule.max_stages} stages are used up{apart}. "
        "Raise its max_stages, step or tol.",
    )


def carry_out(run: Run) -> Task[Outcome]:
    """Take a run through its schedule."""
    schedule = run.settings.schedule
    if schedule is None:
        verdict = yield from _raise_gamma(run)
    elif isinstance(schedule, FixedGamma):
        verdict = (yield from _solve_at(run, schedule.gamma, run.settings.tol)) or SOLVED
    else:
        verdict = yield from _algorithm_1(run, schedule)
    return (yield from run.outcome(verdict))
