"""Turn the outcomes of a problem's starts into its `Solution`."""

import copy
import functools
import math

import numpy as np

from .._core.runtime import local_devices
from .._core.status import Status
from .._model.structure import Model
from .._optimization.driver.records import Outcome, Settings, Stage, best_of
from .._optimization.driver.starts import minima
from . import derived
from .sensitivity import sensitivity
from .solution import History, Minimum, Solution
from .trajectory import Trajectory, trajectory_of

_NO_STAGE = Stage(math.nan, math.nan, math.nan, math.nan, math.nan, 0, 0, 0)


def _reservations(settings: Settings, outcome: Outcome) -> list[str]:
    """What a user must know of a success."""
    texts = []
    if outcome.loosened:
        texts.append(
            f"solved to tol = {outcome.loosened:g}, since a crowd's cost has no more digits: it is "
            f"accurate to about {outcome.cost_error:.1e}."
        )
    if outcome.jump:
        texts.append(f"not shown to be optimal: {outcome.jump}")
    elif outcome.flat:
        texts.append(
            "not shown to be optimal: the cost does not depend on the control, as far as any start "
            "could tell. If it should, check the cost, or give a guess under which it differs."
        )
    elif outcome.untouched:
        texts.append(
            "not shown to be optimal: no constraint was ever touched, though the cost depends on a "
            "state that only a contact can move. Give a guess that brings about the contact, a "
            "longer horizon or a wider control_set, or try starts='auto'."
        )
    elif outcome.stalled:
        left = f"with about {outcome.gain:.1e} left to gain"
        if outcome.gain == math.inf:
            left = "where the gain that is left cannot be told"
        if math.isnan(outcome.gain):
            left = "on the kinks of a crowd's cost, where the gain that is left cannot be told"
        if outcome.solved is None and outcome.direct is None:
            left = "above the guess, which is returned in its place"
        mend = "Solve again with this solution as the guess, loosen tol, or try starts='auto'"
        if math.isnan(outcome.gain):
            mend = "Compare a few seeds, or pass starts"
        if settings.alone:
            mend = "Give the optimizer other settings, or let the default method finish its work"
        texts.append(f"not shown to be optimal: the solve stalled {left}. {mend}.")
    if outcome.needs_feedback:
        texts.append(
            "needs feedback: the path is unstable, so the controls alone cannot be replayed to "
            "tol. The cost is that of solution.policy; pass that to sj.simulate."
        )
    return texts


def _gains(model: Model, settings: Settings, outcome: Outcome, compute: bool) -> np.ndarray | None:
    if outcome.policy is not None:
        return outcome.policy.gains
    return derived.gains(model, settings, outcome) if compute else None


def _penalized(model: Model, settings: Settings, outcome: Outcome) -> Trajectory | None:
    if outcome.solved is None and outcome.direct is None:
        return None
    path = outcome.path
    if outcome.solved:
        path = derived.penalized_path(model, settings.integrator, outcome)
    return trajectory_of(model, path, outcome.decision, path.status)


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
    if best.stiff:
        (model := copy.copy(model)).stiffen()
    status, message = best.verdict
    chosen = model.at(best.decision.values)
    # A free start keeps to C(0) only within tol. Its projection can be given back to `Problem`.
    kept = model.structure.floating and not model.problem.project_start and best.success
    x0 = np.array(best.path.ys[0, : model.structure.n] if kept else chosen.problem.x0)
    if best.success:
        message = " ".join([*_reservations(settings, best), message]).strip()
    elif best.jump:
        message = f"{message} The cause may be that {best.jump}"
    last = best.history[-1] if best.history else _NO_STAGE
    trajectory = trajectory_of(
        model,
        best.path,
        best.decision,
        *((Status.SUCCESS, "") if best.path.ok else best.verdict),
    )

    return Solution(
        controls=best.decision.controls,
        cost=trajectory.cost,
        cost_error=best.cost_error,
        penalized_cost=last.penalized_cost,
        gamma=last.gamma
        if best.history or not settings.schedule
        else settings.schedule.gamma_at(0),
        stationarity=last.stationarity,
        violation=best.violation,
        horizon=best.decision.horizon,
        times=trajectory.times,
        x0=x0,
        params=chosen.params,
        free_values=best.decision.values,
        status=status,
        message=message,
        trajectory=trajectory,
        history=History(best.history),
        costates=functools.partial(derived.costates, model, settings, best),
        maximum_residual=derived.maximum_residual(model, best),
        minima=[
            Minimum(same[0].path.cost, *same[0].decision[:2], len(same))
            for same in minima(outcomes, settings.tol)
        ],
        starts=len(outcomes),
        openings=tuple(best.openings),
        optimal=best.success and not (best.jump or best.flat or best.untouched or best.stalled),
        remaining_gain=float(best.gain),
        needs_feedback=best.needs_feedback,
        terminal_multipliers=best.duals.terminal,
        path_multipliers=best.duals.peaks,
        make_gains=functools.cache(functools.partial(_gains, model, settings, best)),
        iterations=sum(outcome.iterations for outcome in outcomes),
        evaluations=sum(outcome.evaluations for outcome in outcomes),
        seconds=seconds - best.judging_seconds,
        compile_seconds=compile_seconds,
        device=device_name(),
        make_penalized=functools.partial(_penalized, model, settings, best),
        make_sensitivity=functools.partial(sensitivity, model, settings, best)
        if best.solved or best.direct
        else None,
    )
