"""The curvature that a kink of f or L in the state adds to a step.

Where the path crosses one, as in `maximum(x, 0)`, the first derivatives of f jump. A change of the
path moves the time of that jump, which the second derivatives of a fixed step miss. If D is the
difference of f's two formulas, what they miss is ½·δD²/D' in each component, with D' its rate.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.frozen import Frozen
from .._model.structure import System, frozen_within
from .._model.switches import has_kinks, sides_of

_MOST = 3  # kinks in a step
_HALVINGS = 26  # of a step, after which the bracket of a kink is still far over rounding
_SMOOTH = 1e-4  # of its rate: a component whose rate changes by less has no kink


def _kinked(system: System) -> list[Frozen]:
    functions = frozen_within((system.problem.dynamics, system.problem.running_cost))
    return [one for one in functions if has_kinks(one)]


def kinks_along(system: System, ends: Array, u: Array) -> Array:
    """Points (t, x) just before and after each kink on the chord between `ends`, and its rate.

    A row that is not needed has two equal points.
    """
    functions, move = _kinked(system), ends[1] - ends[0]

    def sides(share: Any) -> Array:
        t, x = (point := ends[0] + share * move)[0], point[1:]
        return jnp.concatenate([sides_of(one, t, x, u, *system.params) for one in functions])

    def following(start: Array, _: None) -> tuple[Array, Array]:
        def halve(_: Array, bracket: Array) -> Array:
            passed = (sides(middle := bracket.mean()) != own).any()
            return jnp.where(np.array([False, True]) == passed, middle, bracket)

        own = sides(start)
        bracket = lax.fori_loop(0, _HALVINGS, halve, jnp.append(start, 1.0))
        bracket += np.array([-1, 1]) * 2.0**-_HALVINGS  # either end may be on the kink itself
        points = ends[0] + jnp.where((sides(1.0) != own).any(), bracket, 1.0)[:, None] * move
        return bracket[1], jnp.vstack([points, move / move[0]])

    if not functions:
        return jnp.zeros((0, 3, move.size))
    # From a little before the step to as much before its end, lest a kink on a node be lost.
    ends -= 2.0 ** (4 - _HALVINGS) * move
    return lax.scan(following, jnp.zeros(()), length=_MOST)[1]


def curvature(system: System, kinks: Array, point: Array, u: Array) -> Array:
    """A change of y that is 0 and flat. Its Hessian is what the step from `point` misses."""
    still = System(system.structure, lax.stop_gradient(system.problem))

    def drifts(system: System, both: Array, u: Array) -> Array:
        return jax.vmap(lambda at: system.drift(at[0], at[1:], u))(both)

    def added(kink: Array) -> Array:
        both, along = kink[:2], jnp.stack([kink[2]] * 2)
        rates = jax.jvp(lambda at: drifts(still, at, lax.stop_gradient(u)), (both,), (along,))[1]
        jump = rates[1] - rates[0]
        jump = jnp.where(jnp.abs(jump) > _SMOOTH * jnp.abs(rates).sum(0), jump, np.inf)
        before, after = drifts(system, both + (point - lax.stop_gradient(point)), u)
        return (after - before - lax.stop_gradient(after - before)) ** 2 / (2 * jump)

    return jax.vmap(added)(kinks).sum(0) if len(kinks) else jnp.zeros(())
