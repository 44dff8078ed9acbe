"""The path inequalities as smooth constraints: one for each step, on its largest value there.

Near a summit that is the top of a parabola, whose second derivative knows that the time of the
peak moves. Elsewhere it is the value at one end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._integration.adjoint import PEAKS_PER_INTERVAL

_ROUNDING = 1e-10  # of a constraint's size
_NEAR = 1.6  # steps from its middle, within which a step shares its neighbour's summit


class Peaks(NamedTuple):
    """How a step's constraints follow from the values at its ends."""

    share: Any  # of the later end
    bulge: Any  # the factor on the square of their difference

    def value(self, before: Array, after: Array) -> Array:
        """Up to a constant."""
        return before + (self.share + self.bulge * (after - before)) * (after - before)


def _later(array: Array) -> Array:
    return jnp.roll(array, -1, 0)


def _earlier(array: Array) -> Array:
    return jnp.roll(array, 1, 0)


def _slopes(secants: Array, lengths: Array, opens: Array, closes: Array) -> tuple[Array, Array]:
    """At the two ends of each step, from the steps of its own interval."""
    ahead = (_later(secants) - secants) / (_later(lengths) + lengths)
    behind = _earlier(ahead)
    return (
        secants - lengths * jnp.where(opens, ahead, behind),
        secants + lengths * jnp.where(closes, behind, ahead),
    )


def peaks_of(ends: Array, before: Array, after: Array) -> tuple[Peaks, Array]:
    """For steps with these positions and values. And ±1 where a neighbour has the summit."""
    (opens, closes), lengths = (ends % 1 == 0).T[..., None], jnp.diff(ends)
    rises, noise = after - before, _ROUNDING * jnp.abs(before).max(0)
    first, last = _slopes(rises / lengths, lengths, opens, closes)
    bends = (first - last) * lengths
    curved = (bends > noise) & (jnp.abs(rises) <= _NEAR * bends)
    summit = curved & (first >= 0) & (last < 0)
    joined = jnp.abs(_later(before) - after) <= noise
    leads, trails = joined & _later(summit) & (rises > 0), _earlier(joined & summit) & (rises < 0)
    beside = (curved & ~summit) * (1 * leads - trails)
    near = summit | (beside != 0)
    return Peaks(jnp.where(near, 0.5, rises > 0), jnp.where(near, 0.5 / bends, 0.0)), beside


def multipliers_of(ends: Array, live: Array, means: Array, witnesses: Array) -> Array:
    """Those of the witnesses, each on its step. The inner ones go to their part's highest step."""
    witnesses = witnesses.reshape(-1, *witnesses.shape[2:])
    parts = jnp.floor(PEAKS_PER_INTERVAL * ends.mean(1)).astype(int)
    means, steps = jnp.where(live[:, None], means, -np.inf), np.arange(len(ends))[:, None]
    tops = means == jax.ops.segment_max(means, parts, len(witnesses))[parts]
    highest = jax.ops.segment_min(jnp.where(tops, steps, len(ends)), parts, len(witnesses))
    first, last = (jnp.abs(PEAKS_PER_INTERVAL * ends - parts[:, None] - np.arange(2)) < 1e-9).T
    own = witnesses[parts]
    edges = first[:, None] * own[:, 0] + last[:, None] * own[:, -1]
    return live[:, None] * (edges + (steps == highest[parts]) * own[:, 1:-1].sum(1))


def without_twins(holds: Array, beside: Array) -> Array:
    """Of the constraints that stand for one summit, only that of its own step is held."""
    return holds & (beside == 0) | _earlier(holds & (beside > 0)) | _later(holds & (beside < 0))
