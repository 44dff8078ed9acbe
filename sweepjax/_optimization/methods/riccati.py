"""The quadratic model of Newton's method, minimized in time linear in N.

In interval k the variable is z = (s, v), the changes of the state and of the control. The model is

    minimize    Σ gradient·z + z·hessian·z/2 + Σ weights·max(0, max(values + rows·z))²/2
    subject to  s₀ = 0,   s_(k+1) = dynamics·z + defects,   v within U.

A primal-dual interior-point method solves it, with one Riccati recursion in each iteration (Rao,
Wright and Rawlings, 1998). Unlike a recursion that clamps each interval's control, it finds which
bounds hold over the whole horizon at once, as bang-bang controls need.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._compile.lanes import choose
from ..._contact.linear import matmul, matvec

_MAX_ITERATIONS = 60
_TO_BOUNDARY = 0.995  # a step keeps the rest of each slack and multiplier
_FIRST_SLACK, _FIRST_GAP = 0.1, 0.1  # in half-widths of U, and in units of the cost
_CENTERING = 0.01, 0.5  # the least and most of the duality gap that an iteration aims to keep
_ACCURACY = 0.03  # the duality gap at the end, as a share of the gain
_ROUNDING = 1e-13  # of a pivot, relative to the entry that it came from


class Bounds(NamedTuple):
    """v is within U if values + slopes·v + curvatures·v²/2 ≤ 0."""

    values: Any
    slopes: Any
    curvatures: Any


class Hinges(NamedTuple):
    """The penalties on inequalities. The last axis of `values` is the one maximized over."""

    values: Any
    rows: Any
    weights: Any


class Quadratic(NamedTuple):
    """The model. Its Hessian is convex + share·concave, with as large a share as has a minimum."""

    dynamics: Any
    defects: Any
    gradient: Any
    convex: Any
    concave: Any
    bounds: Bounds
    hinges: Hinges
    negligible: Any  # a gain too small to matter


class Minimizer(NamedTuple):
    """The model's minimum."""

    z: Any
    gains: Any  # ∂v/∂s
    costates: Any  # at the start of each interval
    multipliers: Any  # of the hinges' rows
    decrease: Any  # of the model
    gap: Any  # how much more it could decrease, at most
    share: Any
    iterations: Any


class _Pair(NamedTuple):
    """Slacks and multipliers of some inequalities."""

    slack: Array
    dual: Array

    def room(self, change: "_Pair") -> Array:
        """The inverse of the longest step along `change` that keeps both positive."""
        return jnp.maximum(-change.slack / self.slack, -change.dual / self.dual).max(initial=0.0)


class _Iterate(NamedTuple):
    found: Minimizer
    bounds: _Pair
    hinges: _Pair
    length: Array  # of the last step
    unsolved: Array  # the share of the first residual that is left


def recursion(
    dynamics: Array, defects: Array, hessian: Array, gradient: Array
) -> tuple[Array, ...]:
    """Minimize an unconstrained model: z, the gains, the costates, and whether it is convex."""
    n, size = dynamics.shape[1:]
    rows = np.arange(size)[:, None]

    def backward(value: Array, stage: tuple) -> tuple[Array, tuple]:
        # `value` is the Hessian of the cost to go, with its gradient as one more column.
        step, table = stage
        ahead = matmul(value[:, :n], step) + jnp.pad(value[:, n:], ((0, 0), (size, 0)))
        table = table + matmul(step[:, :size].T, ahead)
        convex, diagonal = jnp.array(True), jnp.abs(jnp.diagonal(table))
        for k in range(n, size):
            least = _ROUNDING * diagonal[k] + 1e-300
            convex &= table[k, k] > -least
            row = table[k] / (jnp.abs(table[k, k]) + least)
            table = jnp.where(rows == k, row, table - table[:, k : k + 1] * row)
        solved = jnp.hstack([table[:, :n], table[:, size:]])
        value = jnp.hstack([(table[:n, :n] + table[:n, :n].T) / 2, table[:n, size:]])
        return value, (value, -solved[n:], convex)

    def forward(s: Array, stage: tuple) -> tuple[Array, Array]:
        step, law = stage
        z = jnp.concatenate([s, matvec(law[:, :n], s) + law[:, n]])
        return matvec(step, jnp.append(z, 1.0)), z

    tables = jnp.concatenate([hessian, gradient[..., None]], axis=2)
    dynamics = jnp.concatenate([dynamics, defects[..., None]], axis=2)
    end = jnp.zeros((n, n + 1))
    values, laws, convex = lax.scan(backward, end, (dynamics, tables), reverse=True)[1]
    z = lax.scan(forward, jnp.zeros(n), (dynamics, laws))[1]
    return z, laws[..., :n], matvec(values[..., :n], z[:, :n]) + values[..., n], convex.all()


def _bounds_at(bounds: Bounds, v: Array) -> tuple[Array, Array]:
    """Their values and slopes at v."""
    bent = bounds.curvatures * v[:, None]
    return bounds.values + matvec(bounds.slopes + bent / 2, v), bounds.slopes + bent


def _value(model: Quadratic, hessian: Array, z: Array) -> Array:
    hinges = model.hinges
    excess = (hinges.values + matvec(hinges.rows, z[:, None])).max(-1, initial=0.0)
    smooth = (z * (model.gradient + matvec(hessian, z) / 2)).sum()
    return smooth + (hinges.weights * excess**2).sum() / 2


def _condensed(hinges: Hinges, pair: _Pair, z: Array, target: Array) -> tuple[Array, Array]:
    """The next multipliers of the hinges, as base + slopes·dz.

    The rows of one hinge share its excess, which is their total multiplier over its weight.
    Eliminating that through the rows' weighted mean avoids cancellation when some are stiff.
    """
    stiffness = pair.dual / pair.slack
    total = stiffness.sum(-1, keepdims=True)[..., None]
    levels = hinges.values + matvec(hinges.rows, z[:, None]) + pair.slack + target / pair.dual
    table = jnp.concatenate([levels[..., None], hinges.rows], axis=-1)
    mean = (stiffness[..., None] * table).sum(-2, keepdims=True) / total
    weights = hinges.weights[..., None, None]
    table = stiffness[..., None] * (table - mean + mean * weights / (weights + total))
    return table[..., 0], table[..., 1:]


def _iterate(model: Quadratic, now: _Iterate) -> _Iterate:
    found, bounds, hinges = now[:3]
    (intervals, size), n = found.z.shape, model.dynamics.shape[1]
    count = bounds.slack.size + hinges.slack.size
    gap = sum((pair.slack * pair.dual).sum() for pair in (bounds, hinges))
    target = jnp.clip((1 - now.length) ** 2, *_CENTERING) * gap / max(count, 1)
    hessian = model.convex + found.share * model.concave

    values, slopes = _bounds_at(model.bounds, found.z[:, n:])
    stiffness = bounds.dual / bounds.slack
    forces = stiffness * (values + bounds.slack) + target / bounds.slack
    bending = matvec(model.bounds.curvatures.T, bounds.dual)[..., None] * np.eye(size - n)
    held = matmul(slopes.mT * stiffness[:, None], slopes) + bending
    matrix = hessian + jnp.pad(held, ((0, 0), (n, 0), (n, 0)))
    gradient = model.gradient + matvec(hessian, found.z)
    gradient += jnp.pad(matvec(slopes.mT, forces), ((0, 0), (n, 0)))
    base, growth = _condensed(model.hinges, hinges, found.z, target)
    rows = model.hinges.rows.reshape(intervals, base[0].size, size).mT
    matrix += matmul(rows, growth.reshape(rows.mT.shape))
    gradient += matvec(rows, base.reshape(intervals, base[0].size))
    defects = matvec(model.dynamics, found.z) + model.defects - jnp.roll(found.z[:, :n], -1, 0)
    dz, gains, costates, convex = recursion(model.dynamics, defects, matrix, gradient)

    def change(pair: _Pair, dual: Array) -> _Pair:
        return _Pair((target - pair.slack * dual) / pair.dual, dual - pair.dual)

    multipliers = base + matvec(growth, dz[:, None])
    changes = (
        change(bounds, forces + stiffness * matvec(slopes, dz[:, n:])),
        change(hinges, multipliers),
    )
    room = jnp.maximum(bounds.room(changes[0]), hinges.room(changes[1]))
    length = jnp.minimum(1.0, _TO_BOUNDARY / room)
    z, (bounds, hinges) = jax.tree.map(
        lambda old, step: old + length * step, (found.z, (bounds, hinges)), (dz, changes)
    )
    outside = jnp.maximum(_bounds_at(model.bounds, z[:, n:])[0], 0.0)
    gap = ((bounds.slack + outside) * bounds.dual).sum() + (hinges.slack * hinges.dual).sum()
    decrease = _value(model, hessian, 0 * z) - _value(model, hessian, z)
    done = found.iterations + 1
    better = Minimizer(z, gains, costates, hinges.dual, decrease, gap, found.share, done)
    stepped = _Iterate(better, bounds, hinges, length, now.unsolved * (1 - length))
    milder = now._replace(found=found._replace(share=found.share - 0.5, iterations=done))
    return choose(convex | (found.share == 0), stepped, milder._replace(unsolved=jnp.ones(())))


def no_move(model: Quadratic) -> Minimizer:
    """Where the search for the minimum starts."""
    (intervals, n, size), zero = model.dynamics.shape, jnp.zeros(())
    z, gains, costates = (jnp.zeros((intervals, *of)) for of in ((size,), (size - n, n), (n,)))
    multipliers, count = jnp.zeros(model.hinges.values.shape), jnp.zeros((), int)
    return Minimizer(z, gains, costates, multipliers, zero, zero + np.inf, zero + 1, count)


def minimize(model: Quadratic) -> Minimizer:
    """The model's minimum, to a few per cent of its decrease."""
    hinges, one = model.hinges, jnp.ones(())
    target = jnp.asarray(_FIRST_GAP) / max(model.bounds.values.size + hinges.values.size, 1)
    slack = jnp.maximum(-model.bounds.values, _FIRST_SLACK)
    # Each hinge starts with its highest row on the central path.
    top, weights = hinges.values.max(-1, keepdims=True), hinges.weights[..., None]
    least = 2 * target / weights / (jnp.abs(top) + jnp.sqrt(top**2 + 4 * target / weights))
    room = jnp.maximum(-top, 0.0) + least + (top - hinges.values)
    pairs = _Pair(slack, target / slack), _Pair(room, target / room)
    first = _Iterate(no_move(model), *pairs, one / 2, one)

    def unfinished(now: _Iterate) -> Array:
        found = now.found
        enough = jnp.maximum(_ACCURACY * jnp.abs(found.decrease), model.negligible)
        going = (found.gap > enough) | (now.unsolved > _ACCURACY**2)
        return going & (found.iterations < _MAX_ITERATIONS)

    return lax.while_loop(unfinished, functools.partial(_iterate, model), first).found
