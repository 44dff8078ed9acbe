"""A user's function as it was at one call of an entry point."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .graph import Graph, run_steps, trace


def _fixed(numbers: Any) -> Any:
    """Numbers that were constants get no tangent. One of 0 times the slope of √0 would be NaN."""
    return jax.lax.stop_gradient(numbers) if isinstance(numbers, jax.core.Tracer) else numbers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Frozen:
    """A graph with its numbers. It takes the function's arguments, and params as their arrays."""

    graph: Graph = dataclasses.field(metadata={"static": True})
    numbers: Any
    held: tuple[Any, ...]  # long tables, and values of an enclosing jit or grad
    constant: tuple[bool, ...] = dataclasses.field(metadata={"static": True})  # which are tables
    timed: bool = dataclasses.field(default=False, metadata={"static": True})  # see `timing.py`

    def variables(self, *arguments: Any) -> dict[int, Any]:
        """The values that the graph's steps start from."""
        held = [_fixed(a) if own else a for a, own in zip(self.held, self.constant, strict=True)]
        return self.graph.variables(_fixed(self.numbers), held, jax.tree.leaves(arguments))

    def __call__(self, *arguments: Any) -> Any:
        return jnp.asarray(
            run_steps(self.graph.steps, self.variables(*arguments))[self.graph.result]
        )


def is_data(leaf: Any) -> bool:
    """Whether a leaf of params is handed to compiled code. The others are read while tracing."""
    return eqx.is_array(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def data_of(params: Any) -> tuple[Any, ...]:
    """The arrays of params, as a frozen function takes them."""
    return tuple(filter(is_data, jax.tree.leaves(params)))


def with_data(params: Any, arrays: Sequence[Any]) -> Any:
    """params with other arrays."""
    leaves, structure = jax.tree.flatten(params)
    given = iter(arrays)
    return jax.tree.unflatten(structure, [next(given) if is_data(a) else a for a in leaves])


def freeze(
    functions: Sequence[tuple[Callable[..., Any], str]], n: int, m: int, params: Any, rates: int = 0
) -> list[Frozen]:
    """Trace functions of the named ones of t, x, u, a second state s and a rate v, then params."""
    examples = [np.zeros(shape) for shape in ((), (n,), (m,), (n,), (rates,))] + list(
        data_of(params)
    )
    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in examples]

    def call(function: Callable[..., Any], arity: int, *values: Any) -> Any:
        extra = () if params is None else (with_data(params, values[arity:]),)
        return function(*values[:arity], *extra)

    calls = [
        (
            functools.partial(call, function, len(names)),
            [*map("txusv".index, names), *range(5, len(shapes))],
        )
        for function, names in functions
    ]
    return [Frozen(*traced) for traced in trace(calls, shapes)]
