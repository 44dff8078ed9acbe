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


def read(buffers: Any, index: Any) -> Any:
    """Row `index` of each array of a pytree. Plain indexing could become a gather."""
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), buffers)


def write(buffers: Any, index: Any, values: Any) -> Any:
    """The arrays with row `index` replaced. `at[index].set` would be a scatter."""
    return jax.tree.map(
        lambda a, v: lax.dynamic_update_index_in_dim(a, v, index, 0), buffers, values
    )
