"""The dense output of a path: its state and its forces at any time.

A path is a chain of *pieces*, which are its steps and its jumps. Each is known at five equally
spaced samples, and in between by the quartic through them. A jump takes no time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.arguments import AnyArray, library

SHARES = np.linspace(0.0, 1.0, 5)  # of a piece, at which its samples lie


def quartic(
    samples: Float[AnyArray, "*times 5 k"], shares: Float[AnyArray, " *times"]
) -> Float[AnyArray, "*times k"]:
    """The values at these shares, by Lagrange's formula. A constant stays exactly constant."""
    xp, others = library(samples, shares), ~np.eye(len(SHARES), dtype=bool)
    gaps = np.where(others, SHARES[:, None] - SHARES, 1.0)
    weights = xp.where(others, (xp.asarray(shares)[..., None, None] - SHARES) / gaps, 1.0).prod(-1)
    first = samples[..., 0, :]
    return first + (weights[..., None] * (samples - first[..., None, :])).sum(-2)


class Dense(NamedTuple):
    """The arrays have a row for each of P pieces."""

    ts: Float[AnyArray, " P+1"]  # at which the pieces meet
    states: Float[AnyArray, "P 5 n"]
    multipliers: Float[AnyArray, "P 5 r"]
    friction: Float[AnyArray, "P 5 slips"]
    impulses: Float[
        AnyArray, "P r"
    ]  # of the pieces that are impacts. It has no columns without inertia

    def evaluate(self, t: Float[AnyArray, " *times"]) -> Float[AnyArray, "*times n"]:
        """The state at these times. At the time of a jump, it is that before the jump."""
        xp = library(t, self.ts, self.states)
        ts, states = xp.asarray(self.ts), xp.asarray(self.states)
        pieces = xp.clip(xp.searchsorted(ts, t) - 1, 0, len(states) - 1)
        lengths = ts[pieces + 1] - ts[pieces]
        shares = (t - ts[pieces]) / xp.where(lengths > 0, lengths, 1.0)
        return quartic(states[pieces], xp.where(shares < 0, 0.0, xp.where(shares > 1, 1.0, shares)))
