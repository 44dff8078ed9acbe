"""Ellipses in the plane that turn. The state starts (cx1, cy1, θ1, cx2, cy2, θ2, ...)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arguments import whole
from ._base import Set, at, moving_length, norm

_BISECTIONS = 24  # of the contact function's parameter; Newton's steps give the other digits


class Ellipses(Set):
    """Ellipses that do not overlap. `axes` holds the two semi-axes of each, `(count, 2)`.

    θ is the angle of the first semi-axis. If all are alike, `axes` may be one pair; `count` then
    says how many the state starts with, and by default it holds nothing else. −ψ is how far the
    centres of a pair must approach each other to touch. Pairs are ordered as in `Discs`.
    """

    axes: Any
    count: int | None = eqx.field(static=True)

    def __init__(self, axes: Any, *, count: int | None = None) -> None:
        self.axes = moving_length("Ellipses axes", axes)
        self.count = None if count is None else whole("Ellipses count", count)

    def bodies(self, t: Any, x: Array, *params: Any) -> tuple[Array, Array]:
        """The rows (cx, cy, θ) and the semi-axes at time t."""
        axes = at(self.axes, t, params)
        count = self.count or (len(axes) if axes.ndim == 2 else x.size // 3)
        if axes.shape not in ((2,), (count, 2)):
            raise ValueError(
                f"Ellipses axes must have shape ({count}, 2) or (2,), got {axes.shape}"
            )
        if x.size < 3 * count or (x.size % 3 and axes.ndim == 1 and not self.count):
            raise ValueError(
                f"Ellipses needs (cx, cy, angle) for each of {count} ellipses, but the state has "
                f"length {x.size}; `count` says how many it starts with"
            )
        return x[: 3 * count].reshape(count, 3), jnp.broadcast_to(axes, (count, 2))

    def __call__(self, t: Any, x: Array, *params: Any) -> Array:
        table = jnp.hstack(self.bodies(t, x, *params))
        # The gradient of indexing is a scatter, which would break up the compiled loop.
        picks = (np.eye(len(table))[side] for side in np.triu_indices(len(table), 1))
        return _overlaps(*((pick[:, :, None] * table).sum(1).T for pick in picks))


def _overlaps(first: Array, second: Array) -> Array:
    """ψ for columns (cx, cy, θ, a, b), by the contact function of Perram and Wertheim (1985).

    With A and B the shape matrices and d the unit vector between the centres, those touch at the
    distance 1/√F, where F is the maximum over s in (0, 1) of s(1 − s)·dᵀ((1 − s)A + sB)⁻¹d.
    """
    apart = second[:2] - first[:2]
    distance = norm(apart.T)

    def across(body: Array) -> Array:  # dᵀ·adj(A)·d
        (dx, dy), cos, sin = apart / distance, jnp.cos(body[2]), jnp.sin(body[2])
        return (body[4] * (dx * cos + dy * sin)) ** 2 + (body[3] * (dy * cos - dx * sin)) ** 2

    (a1, b1), (a2, b2), turn = first[3:] ** 2, second[3:] ** 2, jnp.sin(second[2] - first[2]) ** 2
    mixed = (a1 * b2 + a2 * b1) * (1 - turn) + (a1 * a2 + b1 * b2) * turn
    terms = across(first), across(second), a1 * b1, mixed, a2 * b2
    return 1 / jnp.sqrt(_contact(_maximizer(terms), terms)) - distance


def _contact(s: Array, terms: tuple[Array, ...]) -> Array:
    p, q, first, mixed, second = terms
    rest = 1 - s
    return s * rest * (rest * p + s * q) / (rest**2 * first + rest * s * mixed + s**2 * second)


def _maximizer(terms: tuple[Array, ...]) -> Array:
    """The function is concave. Two chord steps after the bisection carry its first two
    derivatives, which give the first five of the maximum.
    """

    def slope(s: Array, terms: tuple[Array, ...]) -> Array:  # times a positive factor
        p, q, first, mixed, second = terms
        w = s / (1 - s)
        top, bottom = w * (p + w * q), (1 + w) * (first + w * (mixed + w * second))
        rising = first + mixed + w * (2 * (mixed + second) + 3 * w * second)
        return ((p + 2 * w * q) * bottom - top * rising) * (1 - s) ** 4

    fixed = lax.stop_gradient(terms)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        s, width = bracket
        return s + jnp.where(slope(s, fixed) > 0, width, -width), width / 2

    s = lax.fori_loop(0, _BISECTIONS, halve, (jnp.full_like(fixed[0], 0.5), jnp.array(0.25)))[0]
    rate = jax.jvp(lambda s: slope(s, fixed), (s,), (jnp.ones_like(s),))[1]
    return lax.fori_loop(0, 2, lambda _, s: s - slope(s, terms) / rate, s)
