"""Ellipses in the plane that turn. The state starts (cx1, cy1, θ1, cx2, cy2, θ2, ...)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arguments import whole
from .._core.derivatives import implicit
from ._base import Set, at, moving_length, norm

_BISECTIONS = 24  # of the common tangent's direction; a Newton step gives the other digits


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
        poses, axes = self.bodies(t, x, *params)
        # The gradient of indexing is a scatter, which would break up the compiled loop.
        picks = np.eye(len(poses))[np.array(np.triu_indices(len(poses), 1))]
        apart = ((picks[1] - picks[0]).T[:, None] * poses[:, :2, None]).sum(0)
        first, second = (picks * axes.T[:, None, None] ** 2).sum(-1)
        pair = _Pair(apart[0], apart[1], (picks * poses[:, 2]).sum(-1), first, second)
        fixed = lax.stop_gradient(pair)
        normal = _tightest(fixed)
        crowding = implicit(_tangents, (fixed.crowding(normal), normal), pair)[0]
        return (crowding - 1) * norm(apart.T)


class _Pair(NamedTuple):
    """From the first centre to the second; and with a row for each body, θ and the squared axes."""

    dx: Array
    dy: Array
    angles: Array
    first: Array
    second: Array

    def crowding(self, normal: Array) -> Array:
        """How far the two reach toward each other along this angle, over how far apart they are.

        Its least value is the factor on their distance at which they touch.
        """
        reach = self.second + (self.first - self.second) * jnp.cos(normal - self.angles) ** 2
        return jnp.sqrt(reach).sum(0) / (self.dx * jnp.cos(normal) + self.dy * jnp.sin(normal))


def _slope(function: Callable[[Array], Array], at: Array) -> Array:
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


def _tightest(pair: _Pair) -> Array:
    """The angle of the least crowding.

    In the tangent of its angle to the line of centres, each body's part is the root of a parabola.
    So the sum is convex, and has its minimum between theirs.
    """
    line = jnp.arctan2(pair.dy, pair.dx)
    cos, sin = jnp.cos(pair.angles - line), jnp.sin(pair.angles - line)
    steepness = pair.first * sin**2 + pair.second * cos**2
    lowest, least = (pair.second - pair.first) * cos * sin / steepness, pair.first * pair.second

    def rise(tangent: Array) -> Array:
        offset = steepness * (tangent - lowest)
        return (offset * jnp.sqrt(steepness / (offset**2 + least))).sum(0)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, width = bracket
        return middle - jnp.sign(rise(middle)) * width, width / 2

    first = lowest.mean(0), jnp.abs(lowest[1] - lowest[0]) / 4
    tangent = lax.fori_loop(0, _BISECTIONS, halve, first)[0]
    return line + jnp.arctan(tangent - rise(tangent) / _slope(rise, tangent))


def _tangents(solution: tuple, pair: _Pair, differentiate: Any) -> tuple[Array, Array]:
    """Of the least crowding, by the envelope theorem, and of its angle."""
    normal = solution[1]
    tilt = differentiate(lambda pair: _slope(pair.crowding, normal))
    bend = _slope(lambda normal: _slope(pair.crowding, normal), normal)
    return differentiate(lambda pair: pair.crowding(normal)), -tilt / bend
