"""A derivative rule that holds at every order.

JAX 0.10 drops the rule of a `custom_jvp` function when it linearizes a loop round it, so the next
derivative goes through the function's own body. For an implicit function that gives 0 with no
error. A primitive has no body, and keeps its rule.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .runtime import usual_promotion

# It returns its first `count` operands. `rule` maps all operands and their tangents to theirs.
_GIVEN = Primitive("sweepjax_given")
_GIVEN.multiple_results = True


def _first(*operands: Any, count: int, rule: Any) -> list[Any]:
    return list(operands[:count])


def _jvp(primals: Any, tangents: Any, *, count: int, rule: Any) -> tuple[Any, Any]:
    outputs = _GIVEN.bind(*primals, count=count, rule=rule)
    moving = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    return outputs, rule([*outputs, *primals[count:]], moving)


def _vmap(operands: Any, axes: Any, *, count: int, rule: Any) -> tuple[Any, Any]:
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    outputs = [
        jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(operands[:count], axes, strict=False)
    ]
    axes = [0] * count + list(axes[count:])
    batched = jax.vmap(rule, (axes, axes))
    return _GIVEN.bind(*outputs, *operands[count:], count=count, rule=batched), [0] * count


_GIVEN.def_impl(_first)
_GIVEN.def_abstract_eval(_first)
mlir.register_lowering(_GIVEN, mlir.lower_fun(_first, multiple_results=True))
ad.primitive_jvps[_GIVEN] = _jvp
batching.primitive_batchers[_GIVEN] = _vmap


def _on_leaves(tangent_of: Any, tree: Any, primals: list[Any], tangents: list[Any]) -> list[Any]:
    solution, inputs = jax.tree.unflatten(tree, primals)
    count = len(solution)
    leaves, structure = jax.tree.flatten(inputs)
    moving = {k: tangent for k, tangent in enumerate(tangents[count:]) if tangent is not None}

    def differentiate(function: Callable[..., Any], more: tuple = (), along: tuple = ()) -> Any:
        def of_moving(values: dict[int, Any], *more: Any) -> Any:
            own = jax.tree.unflatten(structure, (dict(enumerate(leaves)) | values).values())
            return function(own, *more)

        return jax.jvp(of_moving, ({k: leaves[k] for k in moving}, *more), (moving, *along))[1]

    with usual_promotion():  # JAX may apply the rule long after the call
        return list(tangent_of(solution, inputs, differentiate))


def implicit(tangent_of: Callable[..., Any], solution: tuple[Any, ...], inputs: Any) -> Any:
    """The arrays of `solution`, which solves some equations, as functions of their `inputs`.

    `tangent_of(solution, inputs, differentiate)` gives their tangents, where `differentiate(f)` is
    the tangent of f(inputs). `differentiate(f, more, along)` is that of f(inputs, *more), if those
    further arguments have the tangents `along`.
    """
    leaves, tree = jax.tree.flatten((solution, inputs))
    rule = functools.partial(_on_leaves, tangent_of, tree)
    return tuple(_GIVEN.bind(*map(jnp.asarray, leaves), count=len(solution), rule=rule))


def up_to_order(order: int, value: Any) -> Any:
    """The value, which raises an error if it is differentiated more often than that."""

    def tangent(solution: tuple, given: Any, differentiate: Any) -> tuple:
        if not order:
            raise NotImplementedError(
                "friction, impacts and switches have derivatives of first and second order, and "
                "plain contacts also of third"
            )
        return (differentiate(lambda same: same) * (1 + 0 * up_to_order(order - 1, given)),)

    return implicit(tangent, (value,), value)[0]


def without_derivative(undefined: Any, value: Any) -> Any:
    """The value, whose derivative is NaN if it is `undefined`, and else as it was."""

    def tangent(solution: tuple, given: tuple, differentiate: Any) -> tuple:
        return (differentiate(lambda given: given[1]) * jnp.where(given[0], jnp.nan, 1.0),)

    return implicit(tangent, (value,), (undefined, value))[0]


def without_curvature(undefined: Any, value: Any) -> Any:
    """The value, whose second derivative is NaN if it is `undefined`. Its first is as it was."""

    def tangent(solution: tuple, given: tuple, differentiate: Any) -> tuple:
        return (differentiate(lambda given: given[1]) * (1 + 0 * without_derivative(*given)),)

    return implicit(tangent, (value,), (undefined, value))[0]
