"""A user's `lax.map`, `scan` or `fori_loop` as straight code, so that its switches can be seen."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

_MOST_UNROLLED = 2000  # operations

ShapeAndType = tuple[tuple[int, ...], np.dtype]


def without_loop(
    params: dict[str, Any], inputs: Sequence[ShapeAndType], outputs: Sequence[ShapeAndType]
) -> core.ClosedJaxpr | None:
    """The jaxpr of a `scan` with these parameters, or None if it is too long or gives no real.

    A loop with no carry is vectorized, and any other is unrolled.
    """
    body, length = params["jaxpr"], params["length"]
    # What has one more axis outside the loop than inside is cut into rows, or stacked from them.
    cut = sum(len(shape) > own.ndim for (shape, _), own in zip(inputs, body.in_avals, strict=True))
    carried = sum(
        len(shape) == own.ndim for (shape, _), own in zip(outputs, body.out_avals, strict=True)
    )
    whole, call = len(inputs) - cut, core.jaxpr_as_fun(body)
    real = any(jnp.issubdtype(kind, np.inexact) for _, kind in outputs)
    if not (real and length) or (carried and length * len(body.eqns) > _MOST_UNROLLED):
        return None

    def straight(*arrays: Array) -> list[Array]:
        if not carried:
            return jax.vmap(call, (None,) * whole + (0,) * cut, axis_size=length)(*arrays)
        fixed, carry, rows = arrays[: whole - carried], arrays[whole - carried : whole], {}
        for k in range(length)[:: -1 if params["reverse"] else 1]:
            results = call(*fixed, *carry, *(array[k] for array in arrays[whole:]))
            carry, rows[k] = results[:carried], results[carried:]
        columns = zip(*(rows[k] for k in range(length)), strict=True)
        return [*carry, *map(jnp.stack, columns)]

    return jax.make_jaxpr(straight)(*(jax.ShapeDtypeStruct(*one) for one in inputs))
