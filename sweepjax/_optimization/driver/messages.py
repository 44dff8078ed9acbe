"""Turn a stage that went wrong into a message that says what to change."""

import re

import numpy as np

from ..._core.status import Status
from ..._integration.accuracy import COARSE, follow
from ..._integration.adjoint import PEAKS_PER_INTERVAL
from ..._integration.diagnosis import Verdict, review
from ..._integration.paths import Path, Setup
from ..._model.structure import EQUALITIES, INEQUALITIES, Model, frozen_within
from ..._transcription.objective import unsigned
from ..._transcription.scales import Scales
from ..methods.method import Reached
from .records import Settings, Stage

SOLVED = Verdict(Status.SUCCESS, "")
_STEEP = re.compile(r"'(r?sqrt|cbrt|pow|asin|acosh?|atan2|eigh|svd|cholesky|\w*callback)'")
_KINDS = (*EQUALITIES, *INEQUALITIES, "path_inequalities")


def _amounts(model: Model, values: np.ndarray) -> np.ndarray:
    return np.maximum(unsigned(model.structure, values), 0.0)


def _values(path: Path) -> np.ndarray:
    return np.concatenate([path.terminal, path.peaks.max(0, initial=-1e300)])


def violations(model: Model, path: Path, coarse: Path | None = None) -> np.ndarray:
    """By how much a path breaks each end constraint, and then each path inequality.

    Given a path with longer steps, each value first moves away from 0 by its distance from that.
    """
    values = _values(path)
    if coarse is None or not values.size:
        return _amounts(model, values)
    error = np.abs(values - _values(coarse))
    return np.maximum(_amounts(model, values + error), _amounts(model, values - error))


def _worst(model: Model, scales: Scales, setup: Setup, constraints: np.ndarray) -> str:
    amounts = _amounts(model, constraints)
    index = worst = int(np.argmax(amounts / scales.units.constraints))
    for kind in _KINDS:
        length = model.structure.lengths[kind]
        if index < length or kind == _KINDS[-1]:
            break
        index -= length
    name = (
        "x0 is outside C(0), where a constraint"
        if kind.startswith("start")
        else f"{kind}[{index % length}]"
    )
    text = f"{name} is off by {amounts[worst]:.3g}"
    if kind == _KINDS[-1]:
        text += (
            f" near t = {setup.decision.time_at((index // length + 0.5) / PEAKS_PER_INTERVAL):.4g}"
        )
    return text


def unsettled(settings: Settings, last: Stage) -> Verdict:
    """The verdict on a schedule that could not bring the penalized cost to the real one."""
    mend = "Loosen tol" if settings.refines else "Use more substeps, or the default integrator"
    return Verdict(
        Status.INACCURATE,
        f"the penalized cost stays {abs(last.cost - last.penalized_cost):.1e} from the real "
        f"one, with a violation of {last.violation:.1e}. {mend}.",
    )


def chaotic_cost(cost: float, error: float, reached: float) -> Verdict:
    """The verdict on a crowd's controls, when finer steps got no nearer to tol than `reached`."""
    return Verdict(
        Status.INACCURATE,
        f"the best controls cost {cost:.6g}, which is accurate to about {error:.1e}. Finer steps "
        "do not reach tol, as who passes whom in a jam is chaotic. Keep these controls with "
        f"throw=False, or loosen tol to well over {reached:.0e}.",
    )


def failed_stage(
    model: Model, settings: Settings, scales: Scales, setup: Setup, reached: Reached, status: Status
) -> Verdict:
    """Why a stage ended with `status`."""
    if status is Status.INFEASIBLE:
        worst = _worst(model, scales, setup, reached.constraints)
        return Verdict(
            status,
            f"the constraints could not be met: {worst}. The search was local, so that is no "
            "proof. Relax it, widen control_set or the horizon, or try starts='auto', a guess or "
            "a state_guess.",
        )
    if status is Status.DIVERGED:
        return Verdict(
            status, "the cost falls without bound. Bound control_set and the horizon, or the cost."
        )
    if status is Status.BUDGET_EXHAUSTED and not reached.code:
        left = f"about {reached.gain:.1e}" if reached.gain < np.inf else "more"
        return Verdict(
            status,
            f"the optimizer used up its {settings.max_evaluations:,} evaluations, with "
            f"{left} left to gain. Raise max_evaluations, or loosen tol.",
        )
    path = follow(model, settings.integrator, setup, COARSE, scales.states)
    verdict = review(model, settings.integrator, setup, path)
    if verdict is not None and verdict.status is not Status.SUCCESS:
        return verdict
    if verdict is not None:
        return Verdict(Status.DIVERGED, f"the gradient overflows, since {verdict.message}")
    return Verdict(Status.NOT_FINITE, f"the gradient of the cost is not finite. {_why(model)}")


def _why(model: Model) -> str:
    """Only some operations have a finite value with an infinite slope."""
    names = [
        name
        for name, function in model.problem.functions.items()
        if any(_STEEP.search(repr(one.graph.key)) for one in frozen_within(function))
    ]
    if names:
        return (
            f"Look for a root, norm or power at 0 in {' or '.join(names)}, and smooth it, as in "
            "sqrt(v + 1e-12)."
        )
    return (
        "The path is so unstable, or so near a division by 0, that it overflows. Give a guess or a "
        "state_guess that keeps the state in its range."
    )
