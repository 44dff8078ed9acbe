"""What a step may have passed between its ends, where the stages do not look.

Both measures follow each ψ_i along the straight line from the start of the step to its end.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.structure import System
from ..sets import Discs, Walls
from ..sets._base import norm
from .contacts import lengths, nudge
from .neighbours import Neighbours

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


def _wall_normals(psi: Any, t: Array, x: Array) -> Array:
    """Each row involves one disc, so moving all discs along each axis gives every derivative."""
    axes = 1.0 * (np.arange(x.size) % 2 == np.arange(2)[:, None])
    return jax.vmap(lambda axis: jax.jvp(lambda x: psi(t, x), (x,), (axis,))[1], out_axes=1)(axes)


def _listed_pairs(system: System, discs: Discs, near: Neighbours, chord: Chord) -> _Profile:
    def psi(t: Array, x: Array) -> Array:
        overlaps = discs.overlaps(near.first, near.second, t, x, *system.params)
        return jnp.where(near.used, overlaps, -1e50)

    def normals(t: Array, x: Array) -> Array:
        apart = discs.centres(x)[near.second] - discs.centres(x)[near.first]
        return apart / norm(apart)[:, None]

    return _profile(psi, normals, chord)


def _profiles(system: System, near: Neighbours | None, chord: Chord) -> Iterator[_Profile]:
    structure = system.structure
    for index, (part, rows) in enumerate(zip(system.parts, structure.part_lengths, strict=True)):
        psi = functools.partial(system.apply, part)
        if index == structure.crowd:
            if near is not None and isinstance(part, Discs):
                yield _listed_pairs(system, part, near, chord)
        elif isinstance(part, Walls):
            yield _profile(psi, functools.partial(_wall_normals, psi), chord)
        elif rows:
            differentiate = jax.jacrev if 4 * rows < structure.n else jax.jacfwd
            yield _profile(psi, differentiate(psi, 1), chord)


def _stride(system: System, chord: Chord) -> Array:
    """How far the discs of a crowd move apart from their mean, in radii.

    Under 1, no two can pass through each other, whether they are listed or not.
    """
    if system.structure.crowd is None:
        return jnp.zeros(())
    discs: Any = system.parts[system.structure.crowd]
    moves = discs.centres(chord.xs[1] - chord.xs[0])
    return (norm(moves - moves.mean(0)) / discs.radii(chord.ts[0], *system.params)).max()


def overreach(system: System, near: Neighbours | None, chord: Chord, allowed: Array) -> Array:
    """An error measure, over 1 if the step is longer than it takes to reach a constraint unseen.

    `allowed` is the error that each state may have. A wall that is thinner than that still shows,
    because its normal turns round.
    """
    worst = _stride(system, chord) ** 2
    for own in _profiles(system, near, chord):
        planar = own.gradients.shape[-1] != allowed.size
        # Sliding along a curved boundary, the tangent leads four times as deep as the chord.
        room = 8 * lengths(own.gradients[0] * (allowed[:2].max() if planar else allowed))
        errors = jnp.where(own.reversed(chord), jnp.inf, own.excess / room)
        worst = jnp.maximum(worst, jnp.where(errors > 0, errors, 0.0).max())
    return worst


def crosses(system: System, near: Neighbours | None, chord: Chord) -> Array:
    """Whether the chord goes through an obstacle and out on its other side."""
    found = jnp.array(False)
    for own in _profiles(system, near, chord):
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
