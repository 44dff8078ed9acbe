"""Control flow that also works when a program is vmapped over the members of a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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
    scalar = isinstance(condition, Array) and not condition.ndim  # then the trace is shorter

    def either(a: Any, b: Any) -> Any:
        alike = isinstance(a, Array) and isinstance(b, Array) and jax.typeof(a) == jax.typeof(b)
        return (lax.select if alike and scalar else jnp.where)(condition, a, b)

    return jax.tree.map(lambda a, b: a if a is b else either(a, b), new, old)


def read(buffers: Any, index: Any) -> Any:
    """Row `index` of each array of a pytree. Plain indexing could become a gather."""
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), buffers)


def write(buffers: Any, index: Any, values: Any) -> Any:
    """The arrays with row `index` replaced. `at[index].set` would be a scatter."""
    return jax.tree.map(
        lambda a, v: lax.dynamic_update_index_in_dim(a, v, index, 0), buffers, values
    )


def like(example: Any, tree: Any) -> Any:
    """The pytree with the example's types, as a loop or a branch needs of plain numbers."""

    def converted(model: Any, leaf: Any) -> Array:
        kind = model.dtype if hasattr(model, "dtype") else np.result_type(model)
        ready = isinstance(leaf, Array) and leaf.dtype == kind and not leaf.weak_type  # type: ignore[attr-defined]
        return leaf if ready else lax.convert_element_type(leaf, kind)

    return jax.tree.map(converted, example, tree)


def unless(condition: Array, old: Any, new: Callable[[], Any]) -> Any:
    """`old` if the condition holds, and else `new()`.

    `choose` would have XLA repeat a long condition in the code of every leaf.
    """
    old = like(old, old)
    return lax.cond(condition, lambda: old, lambda: like(old, new()))
