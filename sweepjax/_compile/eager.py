"""Calls under `grad`, `jvp` and `vmap` outside any `jit`, where each tracer wraps known numbers.

JAX hands such numbers to the implementation of a primitive. So Python can work on them, and a
function can run as a `Program`, which a later process finds on disk.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._model.structure import Structure
from .lanes import vectorizes_by_default
from .program import program

Flat = list[Any]  # the leaves of a pytree
# It maps the arguments of several members to the results of each.
OnMembers = Callable[[list[Flat]], list[Flat]]


class Staged(Exception):
    """The numbers are not known yet, as under `jit`."""


_ON_VALUES = Primitive("sweepjax_on_values")
_ON_VALUES.multiple_results = True


def _of_one_member(*operands: Any, function: OnMembers) -> list[Array]:
    (results,) = function([[np.asarray(operand) for operand in operands]])
    return [jax.device_put(result) for result in results]


def _refuse(*operands: Any, function: OnMembers) -> None:
    raise Staged


def _split(operands: Flat, axes: Sequence[int | None], size: int) -> list[Flat]:
    """The operands of each member of a batch."""
    pairs = list(zip(operands, axes, strict=True))
    return [[a if axis is None else a.take(k, axis) for a, axis in pairs] for k in range(size)]


def _stacked(members: list[Flat]) -> Flat:
    return [np.stack(parts) for parts in zip(*members, strict=True)]


def _along_axis(
    function: OnMembers, axes: Sequence[int | None], size: int, members: list[Flat]
) -> list[Flat]:
    """The function for members that each hold so many along these axes. It is called once."""
    found = function([own for member in members for own in _split(member, axes, size)])
    return [_stacked(found[first : first + size]) for first in range(0, len(found), size)]


def _batch_size(operands: Sequence[Any], axes: Sequence[int | None]) -> int:
    return next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)


def _on_batched_values(
    operands: Sequence[Any], axes: Sequence[int | None], *, function: OnMembers
) -> tuple[Flat, list[int]]:
    if not (size := _batch_size(operands, axes)):
        raise Staged  # only a trace can tell the shapes of no results
    batched = functools.partial(_along_axis, function, axes, size)
    results = _ON_VALUES.bind(*operands, function=batched)
    return results, [0] * len(results)


_ON_VALUES.def_impl(_of_one_member)
_ON_VALUES.def_abstract_eval(_refuse)
batching.primitive_batchers[_ON_VALUES] = _on_batched_values


def on_values(function: Callable[[list[Any]], list[Any]], tree: Any) -> Any:
    """A Python function of the numbers that a pytree of tracers holds. It has no derivatives.

    It is given a pytree for each member of all the `vmap`s round this call, and returns one for
    each. Raises `Staged` if the numbers are not known.
    """
    arguments: Any
    leaves, arguments = jax.tree.flatten(lax.stop_gradient(tree))
    structures: list[Any] = []

    def on_leaves(members: list[Flat]) -> list[Flat]:
        found = function([arguments.unflatten(member) for member in members])
        structures.append(jax.tree.structure(found[0]))
        return [[np.asarray(leaf) for leaf in jax.tree.leaves(one)] for one in found]

    results = _ON_VALUES.bind(*leaves, function=on_leaves)
    return structures[0].unflatten(results)


@dataclasses.dataclass(frozen=True, eq=False)
class _Kept:
    """A function of arrays, whose key says all that it computes for its structure.

    Each transformation makes another from it, whose key and shapes follow without a trace.
    """

    structure: Structure
    key: tuple[Hashable, ...]
    function: Callable[..., Flat]
    shapes: list[Any]  # of its results
    seeds: int = 0  # the number of its last operands that are tangents or cotangents
    in_turn: Callable[[Flat], Flat] | None = None  # evaluates it with no program of its own

    def changed(
        self, how: Hashable, function: Callable[..., Flat], shapes: list[Any], seeds: int
    ) -> "_Kept":
        """The function that a transformation makes of it."""
        return _Kept(self.structure, (*self.key, how), function, shapes, seeds)

    def evaluate(self, inputs: Flat) -> Flat:
        """Its results for NumPy's arrays."""
        if self.in_turn:
            return self.in_turn(inputs)
        key = *self.key, tuple((a.shape, a.dtype.name) for a in inputs)
        compiled = program(self.structure, key, lambda _, own: list(self.function(*own)), inputs)
        return compiled(inputs, np.inf)


_CALL = Primitive("sweepjax_kept")
_CALL.multiple_results = True


def _call(*operands: Any, kept: _Kept) -> list[Array]:
    results = kept.evaluate([np.asarray(operand) for operand in operands])
    return [jax.device_put(result) for result in results]


def _placed(values: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> Flat:
    """The values, with the others in these places."""
    return list((dict(enumerate(values)) | dict(zip(places, others, strict=True))).values())


def _jvp(primals: Flat, tangents: Flat, *, kept: _Kept) -> tuple[Flat, Flat]:
    moving = tuple(k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    real = [k for k, shape in enumerate(kept.shapes) if jnp.issubdtype(shape.dtype, jnp.floating)]
    count = len(primals)

    def pushed(*operands: Array) -> Flat:
        def of_moving(*values: Array) -> Flat:
            results = kept.function(*_placed(operands[:count], moving, values))
            return [results[k] for k in real]

        return jax.jvp(of_moving, tuple(operands[k] for k in moving), operands[count:])[1]

    linear = kept.changed(("jvp", moving), pushed, [kept.shapes[k] for k in real], len(moving))
    found = _CALL.bind(*primals, *(tangents[k] for k in moving), kept=linear)
    zeros = [ad.Zero(shape.to_tangent_aval()) for shape in kept.shapes]
    return _CALL.bind(*primals, kept=kept), _placed(zeros, real, found)


def _transposed(cotangents: Flat, *operands: Any, kept: _Kept) -> Flat:
    linear = tuple(k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand))
    known = [k for k in range(len(operands)) if k not in linear]
    shapes, none = [operands[k].aval for k in linear], [None] * len(operands)

    def pulled(*given: Array) -> Flat:
        def of_linear(*values: Array) -> Flat:
            return list(
                kept.function(*_placed(none, [*known, *linear], given[: len(known)] + values))
            )

        examples = (jax.ShapeDtypeStruct(shape.shape, shape.dtype) for shape in shapes)
        return list(jax.linear_transpose(of_linear, *examples)(list(given[len(known) :])))

    seeds = [
        np.zeros(shape.shape) if isinstance(given, ad.Zero) else given
        for given, shape in zip(cotangents, kept.shapes, strict=True)
    ]
    transposed = kept.changed(("transpose", linear), pulled, shapes, len(seeds))
    return _placed(none, linear, _CALL.bind(*(operands[k] for k in known), *seeds, kept=transposed))


def _batched(operands: Flat, axes: Sequence[int | None], *, kept: _Kept) -> tuple[Flat, list[int]]:
    size, axes = _batch_size(operands, axes), tuple(axes)
    shapes = [shape.update(shape=(size, *shape.shape)) for shape in kept.shapes]
    batched = kept.changed(("vmap", axes), jax.vmap(kept.function, axes), shapes, kept.seeds)
    # On the CPU, members that share no work may as well take turns with the program of one.
    shares_work = all(axis is None for axis in axes[: len(axes) - kept.seeds])
    if size and not (shares_work or vectorizes_by_default()):

        def in_turn(inputs: Flat) -> Flat:
            return _stacked([kept.evaluate(own) for own in _split(inputs, axes, size)])

        batched = dataclasses.replace(batched, in_turn=in_turn)
    return _CALL.bind(*operands, kept=batched), [0] * len(shapes)


def _inlined(*operands: Any, kept: _Kept) -> Flat:
    return kept.function(*operands)


_CALL.def_impl(_call)
_CALL.def_abstract_eval(lambda *operands, kept: kept.shapes)
mlir.register_lowering(_CALL, mlir.lower_fun(_inlined, multiple_results=True))
ad.primitive_jvps[_CALL] = _jvp
ad.primitive_transposes[_CALL] = _transposed
batching.primitive_batchers[_CALL] = _batched


def call_kept(
    structure: Structure, key: Hashable, function: Callable[[Any], Any], inputs: Any, like: Any
) -> Any:
    """`function(inputs)`, which has the shapes of `like`, as under `jit` but kept on disk.

    So are its derivatives and its batches. The key's repr must say all that it computes.
    """
    arguments: Any
    results: Any
    (leaves, arguments), (examples, results) = jax.tree.flatten(inputs), jax.tree.flatten(like)

    def on_leaves(*own: Array) -> Flat:
        return results.flatten_up_to(function(arguments.unflatten(own)))

    shapes = [jax.core.ShapedArray(np.shape(a), jnp.result_type(a)) for a in examples]
    return results.unflatten(_CALL.bind(*leaves, kept=_Kept(structure, (key,), on_leaves, shapes)))
