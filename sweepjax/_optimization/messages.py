"""Turn a stage that went wrong into a message that says what to change."""

import numpy as np

from .._compile.program import Task
from .._core.status import Status
from .._integration.accuracy import COARSE, follow
from .._integration.diagnosis import Verdict, review
from .._integration.march import Path, Setup
from .._model.structure import Model
from .records import Settings, Solved
from .scales import Scales

SOLVED = Verdict(Status.SUCCESS, "")
_KINDS = ("terminal_equalities", "terminal_inequalities", "path_inequalities")


def _amounts(model: Model, values: np.ndarray) -> np.ndarray:
    equality = np.arange(values.size) < model.structure.lengths["terminal_equalities"]
    return np.where(equality, np.abs(values), np.maximum(values, 0.0))


def violations(model: Model, path: Path) -> np.ndarray:
    """By how much a path breaks each end constraint, and then each path inequality."""
    return _amounts(model, np.concatenate([path.terminal, path.peaks.max(0, initial=0.0)]))


def _worst(model: Model, scales: Scales, setup: Setup, constraints: np.ndarray) -> str:
    amounts = _amounts(model, constraints)
    index = worst = int(np.argmax(amounts / scales.constraints))
    for kind in _KINDS:
        length = model.structure.lengths[kind]
        if index < length or kind == _KINDS[-1]:
            break
        index -= length
    text = f"{kind}[{index % length}] is off by {amounts[worst]:.3g}"
    if kind == _KINDS[-1]:
        peaks = amounts.size - (worst - index)
        text += f" near t = {(index // length + 0.5) * length / peaks * setup.horizon:.4g}"
    return text


def failed_stage(
    model: Model, settings: Settings, scales: Scales, setup: Setup, solved: Solved, status: Status
) -> Task[Verdict]:
    """Why a stage ended with `status`."""
    if status is Status.INFEASIBLE:
        worst = _worst(model, scales, setup, solved.constraints)
        return Verdict(
            status,
            f"the constraints could not be met: {worst}. "
            "Relax it, widen control_set or the horizon, or try starts=8 or another guess.",
        )
    if status is Status.DIVERGED:
        return Verdict(
            status, "the cost falls without bound. Bound control_set and the horizon, or the cost."
        )
    if status is Status.BUDGET_EXHAUSTED and np.isfinite(solved.cost):
        return Verdict(
            status,
            f"the optimizer used up its {settings.max_evaluations:,} evaluations, at stationarity "
            f"{solved.stationarity:.1e}. Raise max_evaluations, or loosen tol.",
        )
    path = yield from follow(model, settings.integrator, setup, COARSE, scales.states)
    verdict = yield from review(model, settings.integrator, setup, path)
    if verdict is not None and verdict.status is not Status.SUCCESS:
        return verdict
    if verdict is not None:
        return Verdict(Status.DIVERGED, f"the gradient overflows, since {verdict.message}")
    return Verdict(
        Status.NOT_FINITE,
        "the gradient of the cost is not finite. Look for a root, norm or power at 0 in the "
        "problem's functions, and smooth it, as in sqrt(v + 1e-12).",
    )
