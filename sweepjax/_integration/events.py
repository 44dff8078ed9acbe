"""Finding the switches of a problem: the times at which one of its functions changes formula."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.structure import Structure, System

_ROUNDING = 1e-15
_WIDTH = 1e-11  # of the horizon: switches this near each other or a node count as one with it


def until_switch(
    branches: Callable[[Array], Array], start: Array, end: Array, width: Any
) -> tuple[Array, Array]:
    """Where a step from `start` toward `end` must stop, and whether it crosses a switch.

    A step stops just before the next change of `branches`. One about `width` long then crosses it.
    """
    first = branches(start)

    def switched(position: Array) -> Array:
        return (branches(position) != first).any()

    def bisect(bracket: Array) -> Array:
        middle = bracket.mean()
        return jnp.where(switched(middle) == np.array([False, True]), middle, bracket)

    past = jnp.where(end - start < 3 * width, end, start + 2 * width)
    crossing, ahead = jax.vmap(switched)(jnp.stack([past, end]))
    ahead &= ~crossing
    bracket = jnp.stack([jnp.where(ahead, past, end), end])
    # Steep data can rise far within `width`, so the switch itself is found to rounding.
    before = lax.while_loop(lambda b: b[1] - b[0] > _ROUNDING * end, bisect, bracket)[0]
    before = jnp.where(ahead, jnp.minimum(before, end - width), end)
    return jnp.where(crossing, past, before), crossing


def _outpaced(structure: Structure, steps: int, data: Array, horizon: Array) -> Array:
    system, width = System(structure, data), _WIDTH * steps

    def branches(position: Array) -> Array:
        return system.branches(position * (horizon / steps), ["constraints"])

    def twice(start: Array) -> Array:
        end = start + 1 - width
        after = jnp.minimum(until_switch(branches, start + width, end, width)[0] + 2 * width, end)
        return (branches(after) != branches(end)).any()

    return lax.map(twice, jnp.arange(steps, dtype=float)).any()


def outpaced(structure: Structure, steps: int, data: Any, horizon: Any) -> Array:
    """Whether the set switches more than once within one of so many equal steps."""
    key = "outpaced", steps
    if key not in structure.programs:
        structure.programs[key] = jax.jit(functools.partial(_outpaced, structure, steps))
    return structure.programs[key](data, horizon)
