"""What a step may have passed between its ends, where the stages do not look.

Both measures follow each ψ_i along the straight line from the start of the step to its end.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .rows import Rows, lengths, nudge

_ROUNDING = 1e-12  # of the state's size
_DEEPER = 10.0  # than its ends, which a soft penalty may let into the obstacle


class Chord(NamedTuple):
    """The times, (2,), and the states, (2, n), at the ends of a step."""

    ts: Array
    xs: Array

    def at(self, share: Array) -> tuple[Array, Array]:
        """The time and the state this far along."""
        (t0, t1), (x0, x1) = self
        return t0 + share * (t1 - t0), x0 + share * (x1 - x0)


class _Profile(NamedTuple):
    """Some constraints at both ends of a chord: their values, rates along it, and gradients."""

    psi: Callable[[Array, Array], Array]
    values: Array
    rates: Array
    gradients: Array  # in x, or if each involves one planar vector, in that

    @property
    def excess(self) -> Array:
        """How far the tangent at the start leads past the boundary, and past the end."""
        return self.values[0] + self.rates[0] - jnp.maximum(self.values[1], 0.0)

    def reversed(self, chord: Chord) -> Array:
        """Which constraints the start heads into, and the end sees from the other side."""
        noise = _ROUNDING * lengths(self.gradients[0]) * jnp.abs(chord.xs).max()
        return (self.excess > noise) & (self.gradients.prod(0).sum(-1) < 0)


def _profile(psi: Any, gradient: Any, chord: Chord) -> _Profile:
    def at(t: Array, x: Array) -> tuple[Array, ...]:
        along = chord.ts[1] - chord.ts[0], chord.xs[1] - chord.xs[0]
        return *jax.jvp(psi, (t, x), along), gradient(t, x)

    return _Profile(psi, *jax.vmap(at)(chord.ts, nudge(chord.xs)))


def _profiles(rows: Rows, near: Any, chord: Chord) -> Iterator[_Profile]:
    return (_profile(*part, chord) for part in rows.obstacles(near))


def overreach(rows: Rows, near: Any, chord: Chord, allowed: Array) -> Array:
    """An error measure, over 1 if the step is longer than it takes to reach a constraint unseen.

    `allowed` is the error that each state may have. A wall that is thinner than that still shows,
    because its normal turns round.
    """
    stride = rows.stride(chord.ts[0], chord.xs[1] - chord.xs[0])
    worst = jnp.zeros(()) if stride is None else stride**2
    for own in _profiles(rows, near, chord):
        planar = own.gradients.shape[-1] != allowed.size
        # Sliding along a curved boundary, the tangent leads four times as deep as the chord.
        room = 8 * lengths(own.gradients[0] * (allowed[:2].max() if planar else allowed))
        errors = jnp.where(own.reversed(chord), jnp.inf, own.excess / room)
        worst = jnp.maximum(worst, jnp.where(errors > 0, errors, 0.0).max())
    return worst


def crosses(rows: Rows, near: Any, chord: Chord) -> Array:
    """Whether the chord goes through an obstacle and out on its other side."""
    found = jnp.array(False)
    for own in _profiles(rows, near, chord):
        suspects = own.reversed(chord)
        row = jnp.argmax(jnp.where(suspects, own.excess, 0.0))
        (first, last), (rising, falling) = own.values[:, row], own.rates[:, row]
        # The peak of a flat wall is where the tangents meet, and that of a parabola where the
        # rate is 0.
        shares = jnp.array([last - first - falling, rising]) / (rising - falling)
        peaks = jax.vmap(lambda share, own=own: own.psi(*chord.at(share)))(jnp.clip(shares, 0, 1))
        ends = jnp.maximum(own.values[:, row].max(), 0.0)
        found |= suspects[row] & (peaks[:, row].max() > _DEEPER * ends)
    return found
