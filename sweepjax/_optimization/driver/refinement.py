"""The default schedule's grids: finer ones as γ rises, until the real cost is sure."""

import dataclasses
import math

import numpy as np

from ..._core.status import Status
from ..._integration.accuracy import COARSE, FINEST
from ..._integration.adjoint import PEAKS_PER_INTERVAL
from ..._integration.diagnosis import Verdict
from ..._integration.integrators import Implicit
from ..._integration.paths import Path, Setup
from ..continuation.course import RULES, Plan
from .messages import SOLVED, unsettled
from .records import Stage
from .run import Run, is_large
from .verification import Verified

FIRM = RULES.firm
_CROWD_TOP = 20.0  # over tol. A crowd's layer is a share of a radius, which is far under its travel
_BETWEEN = COARSE / 4  # the fineness of a stage between the firm level and the top
_RATION, _LEAST_RATION = 400, 10  # a crowd's evaluations on a coarse grid, and on the finest
_VIOLATION_SHARE = 0.9  # of tol; the rest is for the error of the path on which it is measured
_MUCH_FINER = 1.8  # times the steps: a path whose errors are not those of the optimizer's grid
_HALVING = 3.0  # an error up to this many times too large is mended by halving the steps
# The most by which the fineness falls at once: in a check, for a new grid, and on Newton's path.
_MOST_CLOSING, _MOST_REFINING, _MOST_ON_PATH = 100.0, 32.0, 8.0
_MAX_STAGES, _MAX_CLOSINGS, _MAX_GRID = 80, 8, 2**19
# Steps × (states + rows). On a smaller grid, a hundred solves save less by finishing on the
# event-driven stepper than it takes to compile that.
_LARGE_GRID = 4e4
_FEWER_STEPS = 6  # times, since such a step costs about as much as that many of time-stepping
_FUTILE_GROWTH = 8  # times the steps, which should cut their error some sixty times
_EXPLICIT_TOP = 3e5  # the work of an explicit method grows with γ


def _follows_path(run: Run) -> bool:
    return run.loop.newton and run.structure.penalties > 0


def _top(run: Run) -> float:
    """The level from which on the penalty's own error may be under tol."""
    if run.structure.layout.buckles:
        return max(FIRM, _CROWD_TOP / run.settings.tol)
    return (1.0 if _follows_path(run) else FIRM) / run.settings.tol


def _plan(run: Run, until: float) -> Plan:
    """First-order steps take one stage just under the top, on a coarse grid: nested iteration.

    In a crowd they crawl along the kinks, and Newton's method cannot take over. So there they are
    rationed, to take the same work on every grid.
    """
    settings, top = run.settings, _top(run)
    plan = run.plan(top, RULES.share * settings.tol)
    if not run.structure.layout.buckles:
        until = min(until, top / RULES.leap if settings.refines else top)
        by_itself = isinstance(settings.integrator, Implicit) and not run.loop.newton
        by_itself &= run.structure.layout.complete
        return plan._replace(nests=settings.refines, until=until if by_itself else 0.0)
    if not (settings.refines and settings.optimizer is None):
        return plan
    soft = [row.steps for row in run.history if row.gamma <= run.forces.gamma(FIRM)]
    share = min(max([run.scales.grid.size, *soft]) / run.grid.size, 1.0)
    patience = max(round(share * _RATION), _LEAST_RATION)
    return plan._replace(patience=patience, nests=2 * settings.tol < _BETWEEN)


def _fineness(run: Run) -> float:
    """Kinks of the cost move with the grid. They must move by less than the layer's width."""
    level, last = run.course.place.level, 2 * run.settings.tol
    if level >= _top(run) or not run.settings.refines:
        return last
    own = _BETWEEN if level > FIRM else COARSE
    return max(run.loop.rules.layer / level if _follows_path(run) else own, last)


def _fit_grid(run: Run) -> None:
    """Give Newton's method a first grid that suits its level."""
    run.fineness = min(COARSE, _fineness(run))
    run.regrid(run.simulate(run.setup(run.forces.penalty(run.course.place.level, run.barrier))))


def _shortfall(run: Run, real: Path) -> float:
    """By what factor a stage at the top misses tol. At most 1 means that it is met."""
    apart = abs(real.cost - run.course.row.penalized_cost) / run.settings.allowed(real.cost)
    return max(apart, run.verifier.infeasibility(real) / _VIOLATION_SHARE)


def _as_optimized(run: Run, real: Path) -> Path | None:
    """The last stage's own results as a coarse path, if the real one has much finer steps."""
    assert run.solved is not None
    reached, steps, ends = run.solved.reached, run.solved.sub.grid.steps, real.terminal.size
    fitted = run.settings.refines and not (run.loop.newton or run.structure.layout.buckles)
    if not (fitted and real.ok and len(real.ts) >= _MUCH_FINER * (steps + 1)):
        return None
    shape = PEAKS_PER_INTERVAL * run.settings.intervals, real.peaks.shape[1]
    terminal, peaks = reached.constraints[:ends], reached.constraints[ends:].reshape(shape)
    return dataclasses.replace(real, cost=float(reached.cost), terminal=terminal, peaks=peaks)


def _by_events(run: Run, share: float) -> Path | None:
    """The real path by events. It is verified if the last stage misses it by this share of tol."""
    real, verified = run.verifier.check(
        run.setup(), run.sizes, lambda path: _shortfall(run, path) <= share
    )
    run.verified = verified if real and _shortfall(run, real) <= share else None
    return real


def _close(run: Run) -> Path:
    """The real path after a stage at the top. It is verified if it has the penalized cost.

    Without events, the steps are halved until the cost is sure, or no longer the penalized one. On
    a kink, a contact can absorb the errors of the grids near the optimizer's own. So there two
    halvings in a row must agree.
    """
    if real := _by_events(run, 1.0):
        return real
    fineness, verifier, agreed = run.fineness, run.verifier, 0
    coarse, real = None, run.simulate(run.setup(), True)
    while real.ok and _shortfall(run, real) <= 1 and fineness > run.fineness / _MOST_CLOSING:
        coarse = coarse or _as_optimized(run, real) or run.simulate(run.setup())
        agreed = agreed + 1 if verifier.disagreement(coarse, real) <= 1 else 0
        if agreed > _follows_path(run):
            run.verified = Verified(coarse, real, fineness)
            break
        coarse, fineness = real, fineness / 4
        real = verifier.simulate(run.setup(), run.sizes, fineness, True)
    return real


def _close_early(run: Run) -> Path:
    """The real path after a stage under the top, which is the last if its grid gave that cost."""
    course, refines = run.course, run.settings.refines and not run.structure.layout.buckles
    near = course.converged and RULES.leap * course.row.level >= _top(run)
    if run.loop.newton or run.verifier.constrained or not (refines and near):
        return run.simulate(run.setup())
    run.fineness = min(run.fineness, run.settings.tol)
    if real := _by_events(run, 0.5):
        return real if run.verified else run.simulate(run.setup())
    real = run.simulate(run.setup())
    if (own := _as_optimized(run, real)) and run.verifier.disagreement(own, real) <= 1:
        run.verified = Verified(own, real, 4 * run.fineness)
    return real


def _finer_grid(run: Run, setup: Setup, halved: Path, over: float) -> None:
    """Refine a grid whose error is `over` times too large. `halved` has steps half as long."""
    run.fineness /= 4
    if over > _HALVING:
        run.fineness /= min(over / 2, _MOST_REFINING)
    if over > _HALVING or halved.dense is not None:  # events give no grid for time-stepping
        halved = run.simulate(setup)
    run.regrid(halved)


def _grid_error(run: Run, halved: Path) -> float:
    """How much a pinned path with steps half as long changes the last stage's Lagrangian."""
    assert run.solved is not None
    state, reached, ends = run.loop.state, run.solved.reached, halved.terminal.size
    defects = halved.node_states(run.structure.n)[1:] - state.policy.states[1:]
    change = halved.cost - reached.cost + (state.seeds.costates[:-1] * defects).sum()
    return abs(change + reached.multipliers[:ends] @ (halved.terminal - reached.constraints[:ends]))


def _follow_path(run: Run, ratio: float) -> bool:
    """Choose the next grid of Newton's method. False if the last was too coarse.

    An optimizer exploits a coarse grid, and on a new one it starts off the path of minima. So the
    level stays, with its last `ratio`, until the grid's error is under the layer's width.
    """
    setup, level = run.last_setup()._replace(pinned=True), run.course.row.level
    if level >= FIRM and run.settings.refines:
        halved = run.simulate(setup, True)
        allowed = max(1 / level, run.settings.tol) * max(abs(halved.cost), run.settings.floor) / 2
        if halved.ok and (over := _grid_error(run, halved) / allowed) > 1:
            _finer_grid(run, setup, halved, over)
            run.loop.steer(level=level, ratio=ratio)
            return False
    before, run.fineness = run.fineness, min(run.fineness, _fineness(run))
    if level < FIRM or run.fineness < before:
        run.regrid(run.simulate(setup))
    return True


def _refine(run: Run, real: Path, again: bool) -> None:
    """Refine the grid after a stage at the top that missed tol."""
    over = _shortfall(run, real)
    if not _follows_path(run):
        # A violation must hold with the error of its check added.
        _finer_grid(run, run.setup(), real, max(over, 2 * run.verifier.infeasibility(real)))
    elif again or run.verifier.infeasibility(real) > _VIOLATION_SHARE:  # else a higher γ may do
        setup = run.last_setup()._replace(pinned=True)
        _finer_grid(run, setup, run.simulate(setup, True), min(over, _MOST_ON_PATH))


def _chaotic(run: Run) -> Verdict | None:
    """If finer grids would not give a jam's cost to tol, loosen the default or end the run."""
    early = run.may_loosen and run.course.row.level >= FIRM
    if run.settings.refines and not run.settings.loosened and (early or run.fineness < COARSE):
        run.verified = run.verifier.chaos(run.setup(), run.sizes)
    if run.verified is None:
        return None
    if run.may_loosen:
        run.loosen(run.settings.tol * run.verifier.disagreement(*run.verified[:2]))
        run.loop.steer(level=max(_top(run), run.course.row.level))
        return None
    run.record(run.verified.fine)
    return run.verifier.chaotic(run.verified)


def _pays_to_finish_by_events(run: Run) -> bool:
    """Whether first-order steps have come to a grid that is worth compiling other steps for."""
    settings, structure = run.settings, run.structure
    default = settings.refines and settings.finish and settings.optimizer is None
    large = run.grid.size * (structure.n + structure.rows) > _LARGE_GRID
    late = run.course.place.level > FIRM and not run.loop.newton
    return default and large and late and run.verifier.by_events


def _finish_by_events(run: Run) -> bool:
    """Solve the last stage by events, if that takes far fewer steps. True if the run ends."""
    path = run.verifier.check(run.setup(), run.sizes, lambda path: False)[0]
    is_slow = is_large(run.structure, run.scales)
    if path is None or (_FEWER_STEPS * len(path.ts) > run.grid.size and not is_slow):
        return False
    plan = run.plan(_top(run), RULES.share * run.settings.tol)
    if run.stage_by_events(plan, len(path.ts)) and (real := _by_events(run, 1.0)):
        run.record(real)
        return run.verified is not None
    return False


def _settled(run: Run) -> bool:
    """Whether a higher γ is of no more use to an explicit integrator."""
    costs = [row.cost for row in run.history[-3:]]
    level = len(costs) == 3 and np.ptp(costs) <= run.settings.allowed(costs[-1])
    return bool(run.loop.rules.steady and (run.course.place.level > _EXPLICIT_TOP or level))


def _stands_still(run: Run, rows: list[Stage]) -> bool:
    """Whether the grid has grown by much while the real path's gross violation has not fallen.

    The `rows` are those of the firm stages so far, on all their grids.
    """
    last, sizes = rows[-1], run.scales.units.constraints
    gross = last.violation > math.sqrt(run.settings.tol) * sizes.max(initial=0.0)
    coarser = [row for row in rows if _FUTILE_GROWTH * row.steps <= last.steps]
    return bool(gross and coarser and last.violation > RULES.stuck * coarser[-1].violation)


def _next_grid(run: Run, ratio: float) -> tuple[Path, bool]:
    """Check a stage on the real process, and choose the next grid. True if it was a closing."""
    closing = run.course.row.level >= _top(run)
    if _follows_path(run):
        closing &= _follow_path(run, ratio)
    else:
        run.fineness = min(run.fineness, _fineness(run))
    real = _close(run) if closing else _close_early(run)
    if not (closing or run.verified or _follows_path(run)):
        run.regrid(real)
    if not real.ok and (closing or real.status is Status.BUDGET_EXHAUSTED):
        run.verified = Verified(real, real, run.fineness)  # the outcome's check explains it
    return real, closing


def raise_gamma(run: Run, until: float = math.inf, hands_over: bool = True) -> Verdict | None:
    """Run stages to a verdict, or with None for one, until the level is over `until`.

    Unless it `hands_over` to Newton's method, it also stops where first-order steps stall.
    """
    closings, settings, has_tried_events = 0, run.settings, False
    firm_rows: list[Stage] = []
    if _follows_path(run) and run.course.place.level >= FIRM and not run.history:
        _fit_grid(run)
    for _ in range(_MAX_STAGES):
        if run.course.stalled and not run.loop.newton:
            if not hands_over:
                return None
            run.hand_over()
            # On another grid an unstable path would be lost.
            if run.structure.penalties or run.course.code:
                _fit_grid(run)
        if run.course.place.level > until:
            return None
        if not has_tried_events and _pays_to_finish_by_events(run):
            has_tried_events = True
            if _finish_by_events(run):
                return SOLVED
        ratio, failure = run.course.ratio, run.stages(_plan(run, until))
        if run.course.stalled:
            continue
        if failure and run.advanced:
            run.record(run.simulate(run.setup()))
        if verdict := failure or _chaotic(run):
            return verdict
        real, closing = _next_grid(run, ratio)
        run.record(real)
        if run.verified or (closing and run.settings.loosened and run.verifier.feasible(real)):
            return SOLVED
        firm_rows += run.history[-1:] * bool(run.course.row.level >= FIRM)
        if firm_rows and _stands_still(run, firm_rows):
            break
        closings += closing
        if closings == _MAX_CLOSINGS or (not settings.refines and (closing or _settled(run))):
            break
        if closing:
            _refine(run, real, closings > 1)
        if run.fineness < FINEST or run.grid.size > max(_MAX_GRID, 16 * settings.intervals):
            break
        run.save()
    return unsettled(settings, run.history[-1])
