"""A sum that XLA compiles in place, so that the loop round it stays one kernel.

Inside a user's jit, XLA hands each sum over an array of 4096 numbers or more to a library. It does
not know one that is written as a difference, but JAX cannot transpose that, hence the primitive.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_LONG = 4096
_SUM = Primitive("sweepjax_sum")


def _plain(terms: Array, *, axis: int) -> Array:
    return terms.sum(axis)


def _disguised(terms: Array, *, axis: int) -> Array:
    return lax.reduce(terms, 0.0, lambda total, term: total - lax.neg(term), (terms.ndim + axis,))


def _shape(terms: Any, *, axis: int) -> Any:
    shape = terms.shape[:axis] + terms.shape[terms.ndim + axis + 1 :]
    return jax.core.ShapedArray(shape, terms.dtype)


def _transposed(cotangent: Array, terms: Any, *, axis: int) -> list[Array]:
    return [jnp.broadcast_to(jnp.expand_dims(cotangent, axis), terms.aval.shape)]


def _vmap(operands: Any, axes: Any, *, axis: int) -> tuple[Array, int]:
    return _SUM.bind(jnp.moveaxis(operands[0], axes[0], 0), axis=axis), 0


_SUM.def_impl(_plain)
_SUM.def_abstract_eval(_shape)
mlir.register_lowering(_SUM, mlir.lower_fun(_plain, multiple_results=False))
mlir.register_lowering(_SUM, mlir.lower_fun(_disguised, multiple_results=False), platform="cpu")
ad.deflinear2(_SUM, _transposed)
batching.primitive_batchers[_SUM] = _vmap


def summed(terms: Array, axis: int) -> Array:
    """The sum over an axis, which is counted from the end."""
    long = terms.size >= _LONG and isinstance(terms, Array)
    return _SUM.bind(terms, axis=axis) if long else terms.sum(axis)
