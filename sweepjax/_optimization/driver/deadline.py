"""One start within `max_seconds`, or the best that it has found when they are over."""

import dataclasses
import math

from ..._compile.calls import OutOfTime, until
from ..._contact.penalty import normal_cone
from ..._core.status import Status
from ..._integration.accuracy import first_scales, scales_of
from ..._integration.diagnosis import Verdict
from ..._integration.geometry import checked_start
from ..._integration.paths import Setup
from ..._model.structure import Model
from ..._transcription.guess import Guess
from .records import ROUGH, Outcome, Settings
from .search import search
from .verification import Verifier
from .watch import Watch

_MESSAGE = "the time ran out"


def ran_out_of_time(message: str) -> bool:
    """Whether a solution with this message was cut short by `max_seconds`."""
    return message.startswith(_MESSAGE)


def _checked(model: Model, settings: Settings, guess: Guess, watch: Watch) -> Outcome:
    """The best controls so far, or else the guess, with their cost on the real process."""
    structure, x0, best = model.structure, checked_start(model).x0, watch.best_so_far()
    decision, policy = guess.for_model(model).decision, guess.policy
    sizes = first_scales(structure, x0)
    if best and best.path.ok:
        decision, policy, sizes = best.decision, best.policy, scales_of(structure, best.path)
    verifier = Verifier(model, settings)
    if not verifier.by_events:  # time-stepping would take far longer to reach tol
        verifier = Verifier(model, dataclasses.replace(settings, tol=max(settings.tol, ROUGH)))
    found = verifier.examine(Setup(normal_cone(structure.penalties), x0, *decision, policy), sizes)
    if found.path.ok:
        which = "best" if verifier.feasible(found.path) else "least infeasible"
        found.verdict = Verdict(
            Status.BUDGET_EXHAUSTED,
            f"{_MESSAGE} after max_seconds = {settings.max_seconds:g}, and these are the {which} "
            "controls so far. Pass this solution as the guess to go on.",
        )
    found.evaluations, found.history = watch.evaluations, watch.history
    return found


def search_in_time(model: Model, settings: Settings, guess: Guess, index: int) -> Outcome:
    """`search`, which stops at its next call of compiled code after the deadline."""
    if settings.deadline == math.inf:
        return search(model, settings, guess, index)
    watch = settings.watch or Watch()
    watch.feasible = settings.tol
    try:
        with until(settings.deadline):
            return search(model, dataclasses.replace(settings, watch=watch), guess, index)
    except OutOfTime:
        return _checked(model, settings, guess, watch)
