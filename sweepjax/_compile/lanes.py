"""Control flow that also works when a program is vmapped over the members of a batch."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

LANES = "sweepjax_lanes"


def in_lanes() -> bool:
    """Whether this code is being vmapped over the members of a batch."""
    try:
        lax.axis_size(LANES)
    except NameError:
        return False
    return True


def over_lanes(value: Array) -> Array:
    """The largest value among the members of a vmapped batch, or the value outside one.

    A loop whose condition differs between members copies its whole state in every iteration.
    Loops that carry large buffers therefore run until the slowest member is done.
    """
    return lax.pmax(value, LANES) if in_lanes() else value


def choose(condition: Array, new: Any, old: Any) -> Any:
    """`new` if the condition holds and `old` if not, for pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)
