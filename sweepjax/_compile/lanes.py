"""Control flow that also works when a program is vmapped, by a batch or by a user."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._core.runtime import local_devices

_LARGEST = Primitive("sweepjax_largest")
_LARGEST.def_impl(lambda value: value)
_LARGEST.def_abstract_eval(lambda value: value)
mlir.register_lowering(_LARGEST, lambda _, value: [value])
batching.primitive_batchers[_LARGEST] = lambda values, axes: (
    _LARGEST.bind(values[0].max(axes[0])),
    None,
)


def vectorizes_by_default() -> bool:
    """vmap pays on an accelerator, and it is what spreads work over several devices.

    On one CPU device, lanes that wait for each other cost more than vmap saves.
    """
    devices = local_devices()
    return len(devices) > 1 or devices[0].platform != "cpu"


def over_lanes(value: Array) -> Array:
    """The largest value among the members of any enclosing vmap, of a whole number.

    A loop whose condition differs between members copies its whole state in every iteration.
    Loops that carry large buffers therefore run until the slowest member is done.
    """
    return _LARGEST.bind(jnp.asarray(value))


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
