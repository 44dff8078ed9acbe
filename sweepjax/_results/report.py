"""Turn the outcomes of a problem's starts into its `Solution`."""

import functools
import math

import numpy as np

from .._compile.program import run
from .._core.runtime import local_devices
from .._core.status import Status
from .._model.structure import Model
from .._optimization import derived
from .._optimization.records import Outcome, Settings, Stage
from .._optimization.search import best_of
from .solution import History, Minimum, Solution
from .trajectory import Trajectory, trajectory_of

_NO_STAGE = Stage(math.nan, math.nan, math.nan, math.nan, math.nan, 0, 0, 0)


def _minima(outcomes: list[Outcome], tol: float) -> list[Minimum]:
    found: list[Minimum] = []
    solved = [outcome for outcome in outcomes if outcome.verdict.status is Status.SUCCESS]
    for outcome in sorted(solved, key=lambda outcome: outcome.path.cost):
        cost = outcome.path.cost
        if found and cost - found[-1].cost <= min(100 * tol, math.sqrt(tol)) * max(1.0, abs(cost)):
            found[-1] = found[-1]._replace(starts=found[-1].starts + 1)
        else:
            found.append(Minimum(cost, outcome.controls, outcome.horizon, 1))
    return found


def _penalized(model: Model, settings: Settings, outcome: Outcome) -> Trajectory | None:
    if outcome.solved is None:
        return None
    path = run(derived.penalized_path(model, settings.integrator, outcome))
    return trajectory_of(model, path, outcome.controls, outcome.horizon, path.status)


def device_name() -> str:
    """The kind of device that solves run on, as "cpu" or "gpu (its model)"."""
    device = local_devices()[0]
    same = device.device_kind == device.platform
    return device.platform if same else f"{device.platform} ({device.device_kind})"


def solution_of(
    model: Model,
    settings: Settings,
    outcomes: list[Outcome],
    seconds: float = math.nan,
    compile_seconds: float = math.nan,
) -> Solution:
    """The best of the outcomes, with the work of all."""
    best = best_of(outcomes)
    status, message = best.verdict
    last = best.history[-1] if best.history else _NO_STAGE
    trajectory = trajectory_of(
        model,
        best.path,
        best.controls,
        best.horizon,
        *((Status.SUCCESS, "") if best.path.ok else best.verdict),
    )

    def sensitivity() -> derived.Sensitivity:
        return run(derived.sensitivity(model, settings.integrator, best))

    return Solution(
        controls=best.controls,
        cost=trajectory.cost,
        cost_error=best.cost_error,
        penalized_cost=last.penalized_cost,
        gamma=last.gamma
        if best.history or not settings.schedule
        else settings.schedule.gamma_at(0),
        stationarity=last.stationarity,
        violation=best.violation,
        horizon=best.horizon,
        status=status,
        message=message,
        trajectory=trajectory,
        history=History(best.history),
        costates=derived.costates(best) if best.solved else np.full_like(trajectory.xs, np.nan),
        maximum_residual=derived.maximum_residual(model, best),
        minima=_minima(outcomes, settings.tol),
        iterations=sum(outcome.iterations for outcome in outcomes),
        evaluations=sum(outcome.evaluations for outcome in outcomes),
        seconds=seconds,
        compile_seconds=compile_seconds,
        device=device_name(),
        make_penalized=functools.partial(_penalized, model, settings, best),
        make_sensitivity=sensitivity if best.solved else None,
    )
