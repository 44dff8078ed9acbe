"""Control sets U: closed convex sets with a smooth map onto them and a projection.

Every method acts on the last axis, of length m, and broadcasts over the others. `project`,
`squash` and `unsquash` compute in NumPy when they and the set hold NumPy arrays.
"""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import is_traced, library, positive, vector, whole
from .._core.display import repr_with_values

Face = tuple[Callable[[Array], Array], Array]

# `unsquash` keeps this far from the boundary, where the gradient of tanh vanishes.
_MARGIN = 0.02
ON_BOUNDARY = 1e-10


class Inequalities(NamedTuple):
    """U near u: the u + d with values + slopes·d + curvatures·d²/2 ≤ 0 and tangent·d = d.

    The set's q inequalities are exactly of this form. `values` is (N, q), `slopes` (N, q, m),
    `curvatures` (q, m), and the projector `tangent` (m, m).
    """

    values: Any
    slopes: Any
    curvatures: Any
    tangent: Any

    @classmethod
    def linear(cls, values: Array, slopes: Any, tangent: Any) -> "Inequalities":
        """Those with the same slopes at every u."""
        everywhere = jnp.broadcast_to(slopes, (len(values), *slopes.shape))
        return cls(values, everywhere, np.zeros(slopes.shape), tangent)

    @classmethod
    def product(cls, parts: Sequence["Inequalities"]) -> "Inequalities":
        """Those of a Cartesian product."""
        columns = np.cumsum([0, *(len(part.tangent) for part in parts)])

        def diagonal(*blocks: Any) -> Array:
            before, after = columns[:-1], columns[-1] - columns[1:]
            wide = [
                jnp.pad(block, [(0, 0)] * (block.ndim - 1) + [margins])
                for block, *margins in zip(blocks, before, after, strict=True)
            ]
            return jnp.concatenate(wide, -2)

        values = jnp.hstack([part.values for part in parts])
        return cls(values, *map(diagonal, *(part[1:] for part in parts)))


class ControlSet(eqx.Module):
    """A closed convex subset of R^m."""

    __getattribute__ = object.__getattribute__  # Equinox's own makes each method call slow

    __repr__ = repr_with_values

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number m of control components."""

    @property
    @abc.abstractmethod
    def middle(self) -> Any:
        """A point well inside the set."""

    @property
    @abc.abstractmethod
    def scale(self) -> Any:
        """The half-width of each component, or 1 where the set gives none."""

    @property
    def unbounded(self) -> Any:
        """The components to which the set gives no half-width."""
        return np.zeros(self.size, bool)

    @property
    def groups(self) -> np.ndarray:
        """A number for each component. Those that share one must share their units."""
        return np.zeros(self.size, int)

    @abc.abstractmethod
    def project(self, u: Any) -> Any:
        """The nearest point of the set."""

    @abc.abstractmethod
    def squash(self, v: Any) -> Any:
        """A smooth map of R^m onto the set's interior."""

    @abc.abstractmethod
    def unsquash(self, u: Any) -> Any:
        """The inverse of `squash`, after moving `u` a little off the boundary."""

    @abc.abstractmethod
    def face(self, u: Array, gradient: Array) -> Face:
        """The face on which descent from `u` is held.

        Returns the projector onto its tangent space, and the curvature that holding `u` on it
        adds to the Hessian.
        """

    @abc.abstractmethod
    def inequalities(self, u: Array) -> Inequalities:
        """The set as smooth inequalities around each row of `u`, in units of `scale`."""


def _measure(xp: Any, lower: Any, upper: Any) -> tuple[Any, ...]:
    below, above = xp.isfinite(lower), xp.isfinite(upper)
    low, high = xp.where(below, lower, 0.0), xp.where(above, upper, 0.0)
    middle = xp.where(below & above, (low + high) / 2, low + high + below - above * 1)
    scale = xp.where(below & above & (high > low), (high - low) / 2, 1.0)
    return below, above, low, high, middle, scale


@functools.lru_cache(64)
def _kept_measures(lower: bytes, upper: bytes) -> tuple[Any, ...]:
    arrays = _measure(np, np.frombuffer(lower), np.frombuffer(upper))
    for array in arrays:
        array.flags.writeable = False
    return arrays


def _measures(lower: Any, upper: Any) -> tuple[Any, ...]:
    """Which bounds of a box are finite, those with 0 for infinity, its middle and its scale."""
    if type(lower) is type(upper) is np.ndarray and lower.dtype == upper.dtype == float:
        return _kept_measures(lower.tobytes(), upper.tobytes())  # a solve asks dozens of times
    return _measure(library(lower, upper), lower, upper)


class Box(ControlSet):
    """lower ≤ u ≤ upper. Scalars mean m = 1; bounds may be infinite or equal."""

    lower: Any
    upper: Any

    def __init__(self, lower: Any, upper: Any) -> None:
        lower = vector("Box lower", lower, infinite=True)
        upper = vector("Box upper", upper, infinite=True)
        if lower.size != upper.size and 1 not in (lower.size, upper.size):
            raise ValueError(
                f"Box lower has shape {lower.shape} and upper {upper.shape}; they must agree"
            )
        self.lower, self.upper = library(lower, upper).broadcast_arrays(lower, upper)
        if is_traced((lower, upper)):
            return
        for i, (low, high) in enumerate(zip(self.lower, self.upper, strict=True)):
            if low > high or low == np.inf or high == -np.inf:
                raise ValueError(
                    f"Box is empty in component {i}: lower is {low:g} and upper is {high:g}. "
                    "Give lower <= upper."
                )

    def _bounds(self) -> tuple[Any, Any, Any, Any]:
        """Which bounds are finite, and the bounds with 0 in place of infinity."""
        return _measures(self.lower, self.upper)[:4]

    @property
    def size(self) -> int:
        return self.lower.shape[-1]

    @property
    def middle(self) -> Any:
        return _measures(self.lower, self.upper)[4]

    @property
    def scale(self) -> Any:
        return _measures(self.lower, self.upper)[5]

    @property
    def unbounded(self) -> Any:
        below, above, *_ = self._bounds()
        return ~(below & above)

    @property
    def groups(self) -> np.ndarray:
        return np.arange(self.size)

    def project(self, u: Any) -> Any:
        xp = library(u, self.lower)
        return xp.minimum(xp.maximum(u, self.lower), self.upper)

    def squash(self, v: Any) -> Any:
        xp = library(v, self.lower)
        below, above, low, high = self._bounds()
        side = below * 1.0 - above * 1.0
        one_sided = low + high + (v + side * xp.sqrt(v * v + 4)) / 2
        two_sided = (low + high) / 2 + (high - low) / 2 * xp.tanh(v)
        return xp.where(below & above, two_sided, xp.where(below | above, one_sided, v))

    def unsquash(self, u: Any) -> Any:
        xp = library(u, self.lower)
        below, above, low, high = self._bounds()
        side = below * 1.0 - above * 1.0
        room = xp.maximum(side * (u - low - high), _MARGIN)
        two_sided = xp.arctanh(xp.clip((u - self.middle) / self.scale, _MARGIN - 1, 1 - _MARGIN))
        one_sided = side * (room - 1 / room)
        return xp.where(below & above, two_sided, xp.where(below | above, one_sided, u))

    def face(self, u: Array, gradient: Array) -> Face:
        near = ON_BOUNDARY * self.scale
        held = ((u <= self.lower + near) & (gradient >= 0)) | (
            (u >= self.upper - near) & (gradient <= 0)
        )
        return lambda v: jnp.where(held, 0.0, v), jnp.zeros_like(u)

    def inequalities(self, u: Array) -> Inequalities:
        free, eye = self.lower < self.upper, np.eye(self.size)
        values = jnp.hstack([(self.lower - u) / self.scale, (u - self.upper) / self.scale])
        # An infinite or a fixed bound stands as −1 ≤ 0.
        real = jnp.isfinite(values[0]) & jnp.tile(free, 2)
        slopes = np.vstack([-eye, eye]) * real[:, None]
        return Inequalities.linear(jnp.where(real, values, -1.0), slopes, eye * free)


class Ball(ControlSet):
    """|u − center| ≤ radius."""

    center: Any
    radius: Any

    def __init__(self, center: Any, radius: Any) -> None:
        self.center = vector("Ball center", center)
        size = positive("Ball radius", radius)
        self.radius = size if is_traced(size) else np.asarray(size)

    def _polar(self, v: Any) -> tuple[Any, Any]:
        xp = library(v, self.center)
        return xp, xp.sqrt((v * v).sum(-1, keepdims=True) + 1e-200)

    @property
    def size(self) -> int:
        return self.center.shape[-1]

    @property
    def middle(self) -> Any:
        return self.center

    @property
    def scale(self) -> Any:
        return self.radius * np.ones(self.size)

    def project(self, u: Any) -> Any:
        xp, length = self._polar(u - self.center)
        pulled = self.center + (u - self.center) * (self.radius / length)
        return xp.where(length > self.radius, pulled, u)

    def squash(self, v: Any) -> Any:
        xp, length = self._polar(v)
        return self.center + self.radius * v * xp.tanh(length) / length

    def unsquash(self, u: Any) -> Any:
        offset = (u - self.center) / self.radius
        xp, length = self._polar(offset)
        return offset * xp.arctanh(xp.minimum(length, 1 - _MARGIN)) / length

    def face(self, u: Array, gradient: Array) -> Face:
        _, length = self._polar(u - self.center)
        normal = (u - self.center) / length
        push = -(gradient * normal).sum(-1, keepdims=True)
        held = (length >= self.radius * (1 - ON_BOUNDARY)) & (push > 0)
        normal = jnp.where(held, normal, 0.0)
        curvature = jnp.broadcast_to(jnp.where(held, push / self.radius, 0.0), u.shape)
        return lambda v: v - normal * (v * normal).sum(-1, keepdims=True), curvature

    def inequalities(self, u: Array) -> Inequalities:
        offset = (u - self.center) / self.radius
        values = ((offset**2).sum(1, keepdims=True) - 1) / 2
        return Inequalities(values, offset[:, None], np.ones((1, self.size)), np.eye(self.size))


class Simplex(ControlSet):
    """u ≥ 0 and Σ u = 1, in m components."""

    m: int = eqx.field(static=True)

    def __init__(self, m: int) -> None:
        self.m = whole("Simplex m", m)

    @property
    def size(self) -> int:
        return self.m

    @property
    def middle(self) -> Any:
        return np.full(self.m, 1 / self.m)

    @property
    def scale(self) -> Any:
        return np.full(self.m, 0.5)

    def project(self, u: Any) -> Any:
        # Pairwise comparison in place of a sort, which would break up the compiled loop.
        xp = library(u)
        u = u - u.max(-1, keepdims=True)
        larger = u[..., None, :] >= u[..., :, None]
        levels = ((larger * u[..., None, :]).sum(-1) - 1) / larger.sum(-1)
        return xp.maximum(u - levels.max(-1, keepdims=True), 0.0)

    def squash(self, v: Any) -> Any:
        weights = library(v).exp(v - v.max(-1, keepdims=True))
        return weights / weights.sum(-1, keepdims=True)

    def unsquash(self, u: Any) -> Any:
        xp = library(u)
        return xp.log(xp.maximum(u, _MARGIN / self.m))

    def face(self, u: Array, gradient: Array) -> Face:
        # A zero component is released if its gradient is under the mean of the free ones.
        inside = u > ON_BOUNDARY
        lower = inside[..., None, :] | (gradient[..., None, :] <= gradient[..., :, None])
        means = (lower * gradient[..., None, :]).sum(-1) / lower.sum(-1)
        free = inside | (gradient < means)

        def tangent(v: Array) -> Array:
            mean = (v * free).sum(-1, keepdims=True) / free.sum(-1, keepdims=True)
            return jnp.where(free, v - mean, 0.0)

        return tangent, jnp.zeros_like(u)

    def inequalities(self, u: Array) -> Inequalities:
        eye = np.eye(self.m)
        return Inequalities.linear(-u / self.scale, -eye, eye - 1 / self.m)


class Product(ControlSet):
    """The Cartesian product of control sets, with their components in order."""

    sets: tuple[ControlSet, ...]

    def __init__(self, *sets: ControlSet) -> None:
        if not sets or not all(isinstance(part, ControlSet) for part in sets):
            raise TypeError("Product takes one or more of sj.Box, sj.Ball, sj.Simplex, sj.Product")
        self.sets = sets

    def _split(self, u: Any) -> Iterator[tuple[ControlSet, Any]]:
        start = 0
        for part in self.sets:
            yield part, u[..., start : start + part.size]
            start += part.size

    @staticmethod
    def _join(pieces: list[Any]) -> Any:
        return library(*pieces).concatenate(pieces, axis=-1)

    @property
    def size(self) -> int:
        return sum(part.size for part in self.sets)

    @property
    def middle(self) -> Any:
        return self._join([part.middle for part in self.sets])

    @property
    def scale(self) -> Any:
        return self._join([part.scale for part in self.sets])

    @property
    def unbounded(self) -> Any:
        return self._join([part.unbounded for part in self.sets])

    @property
    def groups(self) -> np.ndarray:
        firsts = np.cumsum([0, *(part.groups[-1] + 1 for part in self.sets)])
        return self._join([part.groups + firsts[k] for k, part in enumerate(self.sets)])

    def project(self, u: Any) -> Any:
        return self._join([part.project(piece) for part, piece in self._split(u)])

    def squash(self, v: Any) -> Any:
        return self._join([part.squash(piece) for part, piece in self._split(v)])

    def unsquash(self, u: Any) -> Any:
        return self._join([part.unsquash(piece) for part, piece in self._split(u)])

    def face(self, u: Array, gradient: Array) -> Face:
        pairs = zip(self._split(u), self._split(gradient), strict=True)
        faces = [part.face(piece, slope) for (part, piece), (_, slope) in pairs]

        def tangent(v: Array) -> Array:
            pieces = zip(faces, self._split(v), strict=True)
            return self._join([face[0](piece) for face, (_, piece) in pieces])

        return tangent, self._join([face[1] for face in faces])

    def inequalities(self, u: Array) -> Inequalities:
        return Inequalities.product([part.inequalities(piece) for part, piece in self._split(u)])


class NoControl(Box):
    """The control set of a problem without a control: R^0."""

    def __init__(self) -> None:
        self.lower = self.upper = np.zeros(0)
