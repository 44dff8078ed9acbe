"""Several starts of one problem: how many to make, and the distinct minima that they end at."""

import math
import time
from collections.abc import Sequence

from .records import Outcome, Settings

# Under starts="auto", this many starts in a row must find nothing lower, or as many as it took to
# find the lowest if that is more. They are made in rounds of a fixed size, so that the result does
# not depend on the machine.
_FRUITLESS, _ROUND, _MOST = 7, 4, 64


def minima(outcomes: Sequence[Outcome], tol: float) -> list[list[Outcome]]:
    """The successful outcomes, grouped by the cost at which they ended, lowest first."""
    groups: list[list[Outcome]] = []
    for outcome in sorted((one for one in outcomes if one.success), key=lambda one: one.path.cost):
        cost = outcome.path.cost
        alike = min(100 * tol, math.sqrt(tol)) * max(1.0, abs(cost))
        if not groups or cost - groups[-1][0].path.cost > alike:
            groups.append([])
        groups[-1].append(outcome)
    return groups


def next_starts(settings: Settings, outcomes: Sequence[Outcome]) -> range:
    """The numbers of the starts to make after these. Start 0 is the guess."""
    done = len(outcomes)
    if settings.deadline < math.inf:
        if done and time.monotonic() > settings.deadline:
            return range(0)
        if settings.starts is not None:  # each start that is under way at the end is checked
            return range(done, min(done + _ROUND, settings.starts))
    if settings.starts is not None:
        return range(done, settings.starts)
    if outcomes and not outcomes[0].path.ok and not outcomes[0].evaluations:
        return range(0)  # nothing can be simulated
    lowest = [*minima(outcomes, settings.tol), []][0]
    took = next((i + 1 for i, one in enumerate(outcomes) if any(one is low for low in lowest)), 1)
    return (
        range(done, done + _ROUND) if done < min(took + max(_FRUITLESS, took), _MOST) else range(0)
    )
