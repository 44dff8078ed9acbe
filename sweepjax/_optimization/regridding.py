"""Control times that a free grid has no use for, and where to put them instead."""

import numpy as np

from .._integration.decision import Decision
from .._model.controls import ControlSet
from .variables import LEAST_SPAN, shares_of

_ALIKE = 1e-5  # in half-widths of U


def split(controls: np.ndarray, lengths: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The same control on `count` intervals, of which the longest is as short as can be."""
    pieces = np.ones(len(lengths), int)
    for _ in range(count - len(lengths)):
        pieces[np.argmax(lengths / pieces)] += 1
    return np.repeat(controls, pieces, axis=0), shares_of(np.repeat(lengths / pieces, pieces))


def _switch_share(control_set: ControlSet, three: np.ndarray) -> float | None:
    """If the middle control stands for a switch between two extreme ones, the share of the first."""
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


def regridded(control_set: ControlSet, decision: Decision, sharpen: bool) -> Decision | None:
    """Needless times merged, and as many intervals split. None if that changes nothing.

    To `sharpen` is also to put a switch in place of an interval that only averages two extreme ones.
    """
    count = len(decision.controls)
    arcs = _merged(control_set, decision.controls, np.diff(decision.shares), sharpen)
    controls, shares = split(arcs[0], arcs[1], count)
    moved = np.abs(shares - decision.shares).max() > 10 * LEAST_SPAN / count
    return decision._replace(controls=controls, shares=shares) if moved else None
