"""Matrix-free linearizations of the parts of a crowd's constraints.

None of the products here scatters, so XLA can compile a whole Krylov loop into one kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.structure import System
from ..sets import Walls
from .neighbours import Neighbours

_TINY = 1e-100


def nudge(x: Array) -> Array:
    """x moved by a rounding error, off points like the tip of |x| where ∇ψ is NaN."""
    return x * (1 + 2.0**-51) + 1e-60


def lengths(rows: Array) -> Array:
    """The norm of each row, never quite 0."""
    return jnp.sqrt((rows**2).sum(1) + _TINY**2)


class Linear(NamedTuple):
    """ψ, |∇ψ|, and the map (dx, amounts) -> (Σ μ ∇²ψ dx + Nᵀ amounts, N dx) of some rows."""

    values: Array
    slopes: Array
    apply: Callable[[Array, Array], tuple[Array, Array]]


def _take(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds")


def _as_state(along_x: Array, along_y: Array, size: int) -> Array:
    return jnp.pad(jnp.stack([along_x, along_y], axis=1).ravel(), (0, size - 2 * along_x.size))


def of_pairs(near: Neighbours, radii: Array, x: Array, mu: Array) -> Linear:
    """The listed pairs of discs."""

    def relative(v: Array) -> list[Array]:
        return [_take(v, 2 * near.first + k) - _take(v, 2 * near.second + k) for k in (0, 1)]

    apart = relative(x)
    distance = jnp.sqrt(apart[0] ** 2 + apart[1] ** 2 + _TINY)
    cos, sin = apart[0] / distance, apart[1] / distance
    overlaps = _take(radii, near.first) + _take(radii, near.second) - distance
    buckling, slots, signs = (
        mu / distance,
        jnp.maximum(jnp.abs(near.slots) - 1, 0),
        jnp.sign(near.slots),
    )

    def apply(dx: Array, amounts: Array) -> tuple[Array, Array]:
        du, dv = relative(dx)
        normal, shear = -amounts * 0.5**0.5, buckling * (sin * du - cos * dv)
        forces = jnp.stack([normal * cos - shear * sin, normal * sin + shear * cos], axis=1)
        forces = jax.lax.optimization_barrier(forces)
        totals = (signs[..., None] * _take(forces, slots)).sum(0)
        return jnp.pad(totals.ravel(), (0, x.size - totals.size)), -(cos * du + sin * dv) * 0.5**0.5

    return Linear(jnp.where(near.used, overlaps, -1e50), jnp.full(mu.size, 2**0.5), apply)


def of_part(system: System, part: Any, t: Any, x: Array, mu: Array) -> Linear:
    """Any other part, by automatic differentiation."""

    def reaction(x: Array, mu: Array) -> tuple[Array, Array]:
        values, pull = jax.vjp(lambda x: system.apply(part, t, x), nudge(x))
        return pull(mu)[0], values

    (_, values), derivative = jax.linearize(reaction, x, mu)
    if isinstance(part, Walls):
        return _of_walls(
            part.count or x.size // 2, values, lambda dx: derivative(dx, 0 * mu), x.size
        )
    differentiate = jax.jacrev if mu.size < x.size else jax.jacfwd
    slopes = lengths(differentiate(lambda x: system.apply(part, t, x))(nudge(x)))

    def apply(dx: Array, amounts: Array) -> tuple[Array, Array]:
        force, closing = derivative(dx, amounts / slopes)
        return force, closing / slopes

    return Linear(values, slopes, apply)


def _of_walls(count: int, values: Array, derivative: Callable[[Array], tuple], size: int) -> Linear:
    """Each row involves one disc, so moving all discs along each axis gives every derivative."""
    ones = jnp.ones(count)
    columns = [derivative(_as_state(k * ones, (1 - k) * ones, size)) for k in (1, 0)]
    curvatures = [force[: 2 * count].reshape(count, 2) for force, _ in columns]
    normals = [closing.reshape(count, -1) for _, closing in columns]

    def apply(dx: Array, amounts: Array) -> tuple[Array, Array]:
        moves, amounts = dx[: 2 * count].reshape(count, 2), amounts.reshape(count, -1)
        force = [
            (h * moves).sum(1) + (n * amounts).sum(1)
            for h, n in zip(curvatures, normals, strict=True)
        ]
        return _as_state(force[0], force[1], size), (
            normals[0] * moves[:, :1] + normals[1] * moves[:, 1:]
        ).ravel()

    return Linear(values, jnp.ones(values.size), apply)
