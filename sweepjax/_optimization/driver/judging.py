"""Whether the end of a run is an optimum, where its own optimizer cannot tell."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.arguments import library
from ..._core.status import Status
from ..._integration.accuracy import COARSE, follow
from ..._integration.diagnosis import Verdict, review
from ..._integration.geometry import Local
from ..._integration.integrators import IMPLICIT, RK4
from ..._integration.paths import Outline, Setup
from ..._model.mobility import times
from ..._model.structure import Model, Structure
from ..._transcription.scales import Scales
from ..methods.nelder_mead import NelderMead
from ..schedules import FixedGamma
from .messages import SOLVED
from .records import Outcome, Settings

_NO_EFFECT = 1e-6  # of a state's scale or of the cost


def _instability(model: Model, settings: Settings, outcome: Outcome) -> str:
    """What goes wrong if the chosen integrator follows the controls of `outcome`."""
    assert outcome.solved is not None
    sub = outcome.solved.sub
    setup = Setup(sub.penalty, sub.start, *outcome.decision)
    path = follow(model, settings.integrator, setup, COARSE, outcome.accuracy[1])
    verdict = review(model, settings.integrator, setup, path)
    return verdict.message if verdict else ""


def _judge_settings(settings: Settings, outcome: Outcome, unstable: bool) -> Settings | None:
    """The settings with which the default method would judge this outcome, if it has to."""
    default = settings.quiet(optimizer=None, finish=True)
    coarse = settings.schedule is None and not settings.refines
    if coarse and outcome.verdict.status in (Status.INACCURATE, Status.DIVERGED):
        return default.quiet(integrator=IMPLICIT)
    if not (outcome.success and (settings.alone or unstable)):
        return None
    last = settings.schedule and FixedGamma(outcome.history[-1].gamma)
    return default.quiet(schedule=last, integrator=IMPLICIT if unstable else settings.integrator)


def judge(
    model: Model, settings: Settings, outcome: Outcome, go_on: Callable[[Settings], Outcome]
) -> None:
    """Measure what the default method gains from the end of another. The controls stay.

    `go_on` runs it. Those that need this are an optimizer without a model of the objective, an
    integrator that cannot reach a high γ, and RK4 near its stability limit.
    """
    if not outcome.path.ok or not (outcome.solved or outcome.success):
        return
    # RK4's stability limit can stop an optimizer from either side. It is the only warning.
    explicit = isinstance(settings.integrator, RK4) and model.structure.penalties > 0
    stalled = outcome.stalled or outcome.policy is not None
    unstable = explicit and bool(outcome.verdict.message or stalled)
    check = _judge_settings(settings, outcome, unstable)
    other = None if check is None else go_on(check)
    if other is None or not other.success or other.solved is None:
        return
    gain = outcome.path.cost - other.path.cost
    if settings.schedule is not None and outcome.solved is not None:
        gain = outcome.solved.reached.cost - other.solved.reached.cost
    outcome.gain = max(max(gain, 0.0), other.gain)
    feasible = settings.schedule or outcome.violation <= max(settings.tol, other.violation)
    if gain <= settings.allowed(other.path.cost) and feasible:
        outcome.verdict = outcome.verdict if outcome.success else SOLVED
    elif outcome.success and isinstance(settings.optimizer, NelderMead):
        outcome.verdict = Verdict(
            Status.INACCURATE,
            f"Nelder-Mead stalled {gain:.1e} above a cost that gradient steps reach from "
            "there. Give it more restarts, or use the default optimizer.",
        )
    elif outcome.success and explicit:
        cause = outcome.verdict.message or _instability(model, settings, other)
        if cause:
            text = f"the optimizer stalled {gain:.1e} above the optimum. {cause}"
            outcome.verdict = Verdict(Status.DIVERGED, text)


def untouched(
    structure: Structure, scales: Scales, local: Local, path: Outline, adjoints: Any
) -> Any:
    """Whether the cost depends on a state that only a contact could move, and none came about.

    The gradient then says nothing of what a contact would gain. `local` is ψ at the start.
    """
    if not local.gradients.size:
        return np.False_
    sizes, xp = scales.states[: structure.n], library(adjoints)
    unmoved = abs(path.end - scales.end) <= COARSE * sizes
    pushable = abs(times(local.mobility, local.gradients)).max(0) > 0
    worth = abs(adjoints[:, 1:] * (adjoints[:, :1] >= 0)).max(0) * sizes
    matters = worth > _NO_EFFECT * xp.maximum(xp.minimum(scales.cost, 1.0), abs(path.cost))
    return (scales.idle & unmoved & pushable & matters).any() & ~(path.touched | scales.touched)
