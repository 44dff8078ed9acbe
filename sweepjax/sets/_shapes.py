"""Half-spaces, polytopes and balls. `coordinates` picks the entries of x that they act on."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._base import Set, at, indices, moving, moving_length, pick, sliding, speed_of

_WRITTEN_OUT = 4096  # entries; a smaller product is not worth a library call in a compiled loop


class Affine(Set):
    """What polytopes and subspaces share: ψ = normals @ x − offsets."""

    normals: Any
    offsets: Any
    coordinates: tuple[int, ...] | None = eqx.field(static=True)

    matrix_name: ClassVar[str] = "normals"

    def __init__(
        self, normals: Any, offsets: Any, *, coordinates: Sequence[int] | None = None
    ) -> None:
        self.normals = moving(f"{type(self).__name__} {self.matrix_name}", normals)
        self.offsets = moving(f"{type(self).__name__} offsets", offsets)
        self.coordinates = indices(coordinates)

    def gradients(self, t: Any, n: int, *params: Any) -> Array:
        """∇ψ at time t, (r, n)."""
        normals = jnp.atleast_2d(at(self.normals, t, params))
        if self.coordinates is None:
            return normals
        return jnp.zeros((len(normals), n)).at[:, np.array(self.coordinates)].add(normals)

    def slip(self, t: Any, x: Array, rate: Array, *params: Any) -> Array:
        """A face that moves does so along its normal."""
        normals = jnp.atleast_2d(at(self.normals, t, params))
        normals = normals if self.coordinates else normals[:, : rate.size]
        return sliding(normals, pick(rate, self.coordinates))

    def __call__(self, t: Any, x: Array, *params: Any) -> Array:
        x = pick(x, self.coordinates)
        normals = jnp.atleast_2d(at(self.normals, t, params))
        offsets = at(self.offsets, t, params)
        if normals.shape[1:] != x.shape or offsets.shape not in ((), normals.shape[:1]):
            raise ValueError(
                f"{type(self).__name__} needs {self.matrix_name} of shape (r, {x.size}) and "
                f"offsets of shape (r,), got {normals.shape} and {offsets.shape}"
            )
        return (normals @ x if normals.size > _WRITTEN_OUT else (normals * x).sum(-1)) - offsets


class Polytope(Affine):
    """normals @ x ≤ offsets, with `normals` (r, n) and `offsets` (r,)."""

    def __init__(
        self, normals: Any, offsets: Any, *, coordinates: Sequence[int] | None = None
    ) -> None:
        super().__init__(normals, offsets, coordinates=coordinates)


class HalfSpace(Polytope):
    """normal · x ≤ offset."""

    def __init__(
        self, normal: Any, offset: Any, *, coordinates: Sequence[int] | None = None
    ) -> None:
        super().__init__(normal, offset, coordinates=coordinates)


class Sphere(Set):
    """What a ball and its outside share."""

    center: Any
    radius: Any
    coordinates: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self, center: Any, radius: Any, *, coordinates: Sequence[int] | None = None
    ) -> None:
        self.center = moving(f"{type(self).__name__} center", center)
        self.radius = moving_length(f"{type(self).__name__} radius", radius)
        self.coordinates = indices(coordinates)

    def slip(self, t: Any, x: Array, rate: Array, *params: Any) -> Array:
        """The ball moves without turning."""
        offset = pick(x, self.coordinates) - at(self.center, t, params)
        return sliding(
            offset[None], pick(rate, self.coordinates) - speed_of(self.center, t, params)
        )

    def _excess(self, t: Any, x: Array, params: tuple[Any, ...]) -> Array:
        """(|x − center|² − radius²)/(2·radius): smooth, and the distance near the boundary."""
        x = pick(x, self.coordinates)
        center, radius = jnp.atleast_1d(at(self.center, t, params)), at(self.radius, t, params)
        if center.shape != x.shape or radius.size != 1:
            raise ValueError(
                f"{type(self).__name__} needs a center of shape {x.shape} and one radius, got "
                f"shapes {center.shape} and {radius.shape}; `coordinates` picks a part of x"
            )
        # The absolute value keeps the sign right if a shrinking radius passes through 0.
        return ((((x - center) ** 2).sum() / jnp.abs(radius) - radius) / 2).reshape(1)


class Ball(Sphere):
    """|x − center| ≤ radius."""

    def __call__(self, t: Any, x: Array, *params: Any) -> Array:
        return self._excess(t, x, params)


class OutsideBall(Sphere):
    """|x − center| ≥ radius: a round obstacle."""

    def __call__(self, t: Any, x: Array, *params: Any) -> Array:
        return -self._excess(t, x, params)
