"""Solving a segment of a given length, by Newton's method with a matrix kept while it serves."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contact.linear import matvec
from .gauge import ROUNDING
from .segment import Effects, Segment, Unknowns
from .terms import length

_LIBRARY_FROM = 80  # unknowns; fewer are not worth breaking a compiled loop into several kernels
_MOST_ITERATIONS, _PATIENCE = 30, 8  # after the second, the rounding errors are taken as larger
_SETTLED = 0.05  # grains, by which the last iteration may change a state,
_SETTLED_SHARE = 1e-3  # and by which it may change a share of a friction's bound
_SETTLED_PLACE = 1e-9  # of a layer's width
_CONTRACTION = 0.05  # a step that shrinks by less calls for a new matrix
_MOST_TURN = 0.7  # of a direction of sliding, in one iteration


def inverted(matrix: Array) -> Array:
    """By Gauss-Jordan elimination with scaled partial pivoting."""
    size, scales = len(matrix), 1 / jnp.abs(matrix).max(1, keepdims=True)
    if size >= _LIBRARY_FROM:
        return jnp.linalg.inv(matrix * scales) * scales.T
    rows = np.arange(size)[:, None]

    def clear(k: Array, table: Array) -> Array:
        column = lax.dynamic_slice_in_dim(table, k, 1, 1)
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1.0))
        pivot, own = (lax.dynamic_slice_in_dim(table, row, 1, 0) for row in (best, k))
        pivot /= lax.dynamic_slice_in_dim(pivot, k, 1, 1)
        own -= lax.dynamic_slice_in_dim(own, k, 1, 1) * pivot
        return jnp.where(rows == k, pivot, jnp.where(rows == best, own, table - column * pivot))

    return lax.fori_loop(0, size, clear, jnp.hstack([matrix, np.eye(size)]) * scales)[:, size:]


class Solved(NamedTuple):
    """The unknowns with their effects, and the inverse of the last Newton matrix."""

    z: Unknowns
    effects: Effects
    inverse: Array
    error: Array  # the last step, in units of what counts as none; NaN if f is not finite

    @property
    def sound(self) -> Array:
        """Whether the equations hold."""
        return self.error <= 1


def _size(segment: Segment, z: Unknowns, residuals: Unknowns, step: Unknowns, done: Array) -> Array:
    """The size of a Newton step from z, which is at most 1 once the equations hold there.

    Redundant impulses have no values of their own to settle on, so the impulses are judged by the
    residuals that they leave in the equations of motion. The step in the states cannot show those:
    a body that is held moves in the same way whatever the force on it. The impulses enter linearly,
    so what is left after many iterations is the rounding of a stiff f or of opposed impulses.
    """
    law, gauge = segment.law, segment.gauge
    grains = ROUNDING * (jnp.maximum(gauge.size, jnp.abs(z.dx)) + 1e-4 * jnp.abs(z.dx).max())
    sizes = [jnp.abs(step.dx) / (_SETTLED * grains + 1e-100)]
    sizes.append(jnp.abs(residuals.dx) * (done < _PATIENCE) / (_SETTLED * grains + 1e-100))
    w, dw = (z.lift, step.lift) if law.positions else (z.push, step.push)
    allowed = gauge.psi.grain / segment.curve.width + _SETTLED_PLACE * (1 + jnp.abs(w))
    sizes.append(jnp.where(law.softness[0] > 0, jnp.abs(dw) / allowed, 0.0))
    sizes.append(jnp.where(segment.modes.stuck, 0.0, length(step.friction) / _SETTLED_SHARE))
    # The place within a switch's layer moves no state if only the running cost jumps there.
    layers = law.softness[2]
    sizes.append(jnp.abs(step.side) * layers / (gauge.levels.grain + _SETTLED_PLACE * layers))
    largest = jnp.concatenate(sizes, axis=1).max() * jnp.where(done < _PATIENCE, 1.0, _SETTLED)
    return jnp.where(jnp.isfinite(step.packed().sum()), largest, jnp.inf)


def solve_segment(segment: Segment, h: Array, guess: Solved, stale: Any) -> Solved:
    """From the guess's unknowns, and with its matrix unless that is `stale`."""

    def residuals(vector: Array) -> tuple[Array, Effects]:
        left, effects = segment.equations(guess.z.like(vector), h)
        return left.packed(), effects

    def iterate(state: tuple[Array, Solved]) -> tuple[Array, Solved]:
        done, (z, _, inverse, before) = state
        left, effects = residuals(vector := z.packed())
        size = functools.partial(_size, segment, z, z.like(left), done=done)
        error = size(z.like(matvec(inverse, left)))
        slow = jnp.where(done == 0, stale, error > jnp.maximum(_CONTRACTION * before, 1.0))
        renewed = lambda: inverted(jax.jacfwd(residuals, has_aux=True)(vector)[0])  # noqa: E731
        inverse = lax.cond(slow, renewed, lambda: inverse)
        step = z.like(change := matvec(inverse, left))
        turn = jnp.where(segment.modes.stuck, 0.0, length(step.friction)).max(initial=_MOST_TURN)
        error = jnp.where(jnp.isfinite(left.sum()), size(step), jnp.nan)
        return done + 1, Solved(
            z.like(vector - _MOST_TURN / turn * change), effects, inverse, error
        )

    def unfinished(state: tuple[Array, Solved]) -> Array:
        done, error = state[0], state[1].error
        return (done == 0) | (done < _MOST_ITERATIONS) & (error > 1) & (error < jnp.inf)

    return lax.while_loop(unfinished, iterate, (jnp.zeros((), int), guess))[1]
