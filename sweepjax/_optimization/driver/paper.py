"""The schedules that use the paper's penalty as it stands: one fixed γ, and Algorithm 1."""

import math

from ..._core.status import Status
from ..._integration.accuracy import COARSE, FINEST
from ..._integration.diagnosis import Verdict, explain
from ..._integration.integrators import IMPLICIT
from ..schedules import FixedGamma, Schedule
from .messages import SOLVED
from .planning import schedule_tolerance
from .run import Run


def _solve_at(run: Run, gamma: float, accuracy: float) -> Verdict | None:
    """Solve the paper's penalized problem, on grids refined until its cost is accurate."""
    tolerance = schedule_tolerance(run.settings, accuracy)
    while True:
        run.loop.steer(level=gamma)
        verdict = run.stages(run.plan(gamma, tolerance))
        if run.loop.course.stalled:
            run.hand_over()
            continue
        if not run.advanced or run.solved is None:
            return verdict
        if verdict is not None or not run.settings.refines:
            break
        rough = run.fineness > accuracy / 2
        run.fineness = max(run.fineness / 50, accuracy / 2) if rough else run.fineness
        path = run.simulate(run.last_setup(), not rough)
        over = 4 * abs(path.cost - run.solved.reached.cost) / accuracy / max(1.0, abs(path.cost))
        if path.ok and not rough:
            if over <= 1:
                break
            run.fineness /= min(max(1.5 * over, 2.0), 64.0)
            path = run.simulate(run.last_setup())
        if not path.ok:
            verdict = explain(run.model, IMPLICIT, run.last_setup(), path)
            break
        if run.fineness < FINEST:
            message = f"no grid gives the cost at gamma = {gamma:g} to tol. Loosen tol."
            verdict = Verdict(Status.INACCURATE, message)
            break
        run.regrid(path)
    fineness = min(run.settings.tol, COARSE)
    run.record(run.verifier.simulate(run.setup(), run.sizes, fineness))
    return verdict


def follow_schedule(run: Run, schedule: Schedule) -> Verdict:
    """Take a run through one of the paper's schedules."""
    if isinstance(schedule, FixedGamma):
        return _solve_at(run, schedule.gamma, run.settings.tol) or SOLVED
    history, change = run.history, math.nan
    while len(history) < schedule.max_stages:
        gamma = schedule.gamma_at(len(history))
        verdict = _solve_at(run, gamma, min(run.settings.tol, schedule.tol / 100))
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
