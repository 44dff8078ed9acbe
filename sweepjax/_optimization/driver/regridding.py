"""Control times that a free grid has no use for, and where to put them instead."""

import numpy as np

from ..._integration.decision import Decision
from ..._model.controls import ControlSet
from ..._transcription.guess import Guess, WarmStart, carried_over, split
from ..._transcription.variables import LEAST_SPAN
from ..continuation.course import RULES
from .records import Outcome, Resolve, Settings

_ALIKE = 1e-5  # in half-widths of U
_ROUNDS = 8


def _switch_share(control_set: ControlSet, three: np.ndarray) -> float | None:
    """If the middle control stands for a switch between two extreme ones, the first's share."""
    before, middle, after = three / control_set.scale
    if (gap := np.sum((before - after) ** 2)) <= _ALIKE:
        return None
    share = np.clip((middle - after) @ (before - after) / gap, 0.0, 1.0)
    beyond = three[::2] + 0.1 * (three[::2] - three[::-2])
    extreme = np.abs(control_set.project(beyond) - three[::2]) <= _ALIKE * control_set.scale
    between = np.abs(after + share * (before - after) - middle).max() <= _ALIKE
    return float(share) if between and extreme.all() else None


def _merged(
    control_set: ControlSet, controls: np.ndarray, lengths: np.ndarray, sharpen: bool
) -> tuple:
    """The arcs of a control. An interval that has shrunk to nothing goes to its neighbour."""
    kept = lengths > 3 * LEAST_SPAN * lengths.mean()
    owners = np.maximum(np.cumsum(kept) - 1, 0)
    controls, lengths = controls[kept], np.bincount(owners, lengths)
    for k in range(1, len(controls) - 1) if sharpen else ():
        share = _switch_share(control_set, controls[k - 1 : k + 2]) if lengths[k - 1] else None
        if share is not None:
            lengths[k - 1 : k + 2] += lengths[k] * np.array([share, -1.0, 1 - share])
    controls, lengths = controls[lengths > 0], lengths[lengths > 0]
    new = np.append(True, (np.abs(np.diff(controls, axis=0)) > _ALIKE * control_set.scale).any(1))
    return controls[new], np.bincount(np.cumsum(new) - 1, lengths)


def _rearranged(control_set: ControlSet, decision: Decision, sharpen: bool) -> Decision | None:
    """Needless times merged, and as many intervals split. None if that changes nothing.

    To `sharpen` is also to put a switch for an interval that only averages two extreme controls.
    """
    count = len(decision.controls)
    arcs = _merged(control_set, decision.controls, np.diff(decision.shares), sharpen)
    controls, shares = split(arcs[0], arcs[1], count)
    moved = np.abs(shares - decision.shares).max() > 10 * LEAST_SPAN / count
    return decision._replace(controls=controls, shares=shares) if moved else None


def regrid(
    settings: Settings, control_set: ControlSet, outcome: Outcome, resolve: Resolve
) -> Outcome:
    """Move needless control times elsewhere and solve again, for as long as that gains."""
    sharpen = True
    for index in range(_ROUNDS):
        decision = _rearranged(control_set, outcome.decision, sharpen) if outcome.success else None
        if decision is None:
            break
        before = outcome.as_guess()
        old = WarmStart(
            before.controls, before.horizon, 0.0, before.duals, before.policy, shares=before.shares
        )
        again = resolve(carried_over(old, Guess(*decision, True), before.horizon), index)
        gain, allowed = outcome.path.cost - again.path.cost, settings.allowed(outcome.path.cost)
        if again.success and gain > -RULES.share * allowed:
            outcome = again
            if gain <= allowed and index:  # the first round may leave a new switch to sharpen
                break
        elif not sharpen:
            break
        else:
            sharpen = False
    return outcome
