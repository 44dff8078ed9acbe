"""Discs and walls in the plane. The state starts with the centres: (x1, y1, x2, y2, ...)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import MAX_DISCS, positive, real_array, whole
from ._base import Set, at, moving, moving_length, norm, sliding, speed_of

FAR = -1e50  # ψ for a pair that cannot touch


def _centres(name: str, x: Array, count: int | None) -> Array:
    if x.size % 2 if count is None else x.size < 2 * count:
        raise ValueError(
            f"{name} needs two coordinates a disc, but the state has length {x.size}; "
            "`count` says how many discs it starts with"
        )
    return (x if count is None else x[: 2 * count]).reshape(-1, 2)


def segments_of(name: str, value: Any) -> Any:
    """An argument as an array of segments, (count, 2, 2)."""
    segments = real_array(name, value)
    if segments.shape[-2:] != (2, 2) or segments.ndim > 3:
        raise ValueError(
            f"{name} must have shape (count, 2, 2), two end points for each, got {segments.shape}"
        )
    return segments.reshape(-1, 2, 2)


def length(du: Any, dv: Any) -> Array:
    """`norm`, by coordinates."""
    return jnp.sqrt(du**2 + dv**2 + 1e-100)


def from_segment(u: Any, v: Any, u0: Any, v0: Any, u1: Any, v1: Any) -> tuple[Any, Any, Any]:
    """To the point (u, v) from the nearest point of a segment, and how far along that lies."""
    u, v, du, dv = u - u0, v - v0, u1 - u0, v1 - v0
    share = ((u * du + v * dv) / (du**2 + dv**2 + 1e-100)).clip(0, 1)
    return u - share * du, v - share * dv, share


def from_segments(points: Any, segments: Any) -> tuple[Any, Any]:
    """Those offsets, with a last axis for the segments: the same for all points, or their own."""
    ends = (segments[..., end, axis] for end in (0, 1) for axis in (0, 1))
    return from_segment(points[..., :1], points[..., 1:], *ends)[:2]


class Discs(Set):
    """`count` discs that do not overlap: ψ = r_i + r_j − |p_i − p_j| for i < j.

    The pairs are ordered as by `numpy.triu_indices(count, 1)`. `radius` is one number or one a
    disc. `sparse` forces neighbour lists on or off; by default large crowds use them.
    `capacity` is the number of pairs that a list holds at first. A disc whose centre is within
    `reach` of one of the segments `exits` has left, and touches no other, unless it is one of the
    last `staying`. `sj.Floor` sets these three.
    """

    count: int = eqx.field(static=True)
    radius: Any
    sparse: bool | None = eqx.field(static=True)
    capacity: int | None = eqx.field(static=True)
    exits: Any
    reach: Any
    staying: int = eqx.field(static=True)

    def __init__(
        self,
        count: int,
        radius: Any,
        *,
        sparse: bool | None = None,
        capacity: int | None = None,
        exits: Any = None,
        reach: Any = None,
        staying: int = 0,
    ) -> None:
        self.count = whole("Discs count", count, MAX_DISCS)
        self.radius = moving_length("Discs radius", radius)
        self.sparse = sparse
        self.capacity = None if capacity is None else whole("Discs capacity", capacity)
        self.exits = None if exits is None else segments_of("Discs exits", exits)
        self.reach = None if exits is None else np.asarray(positive("Discs reach", reach))
        self.staying = whole("Discs staying", staying, self.count, least=0)

    @property
    def pairs(self) -> int:
        """The number of constraints."""
        return self.count * (self.count - 1) // 2

    def centres(self, x: Array) -> Array:
        """The centres, (count, 2)."""
        return _centres("Discs", x, self.count)

    def radii(self, t: Any, *params: Any) -> Array:
        """The radii at time t, (count,)."""
        radius = at(self.radius, t, params)
        if radius.shape not in ((), (1,), (self.count,)):
            raise ValueError(f"Discs needs one radius or {self.count}, got shape {radius.shape}")
        return jnp.broadcast_to(radius, (self.count,))

    def to_exits(self, x: Array) -> Array:
        """How far each disc is from leaving, (count,). It is infinite for those that stay."""
        nearest = length(*from_segments(self.centres(x), self.exits)).min(-1)
        return jnp.where(
            np.arange(self.count) < self.count - self.staying, nearest - self.reach, np.inf
        )

    def present(self, x: Array) -> Array:
        """Which discs have not left, (count,)."""
        return jnp.ones(self.count, bool) if self.exits is None else self.to_exits(x) > 0

    def overlaps(self, first: Any, second: Any, t: Any, x: Array, *params: Any) -> Array:
        """ψ for the pairs (first[k], second[k])."""
        centres, radii = self.centres(x), self.radii(t, *params)
        return radii[first] + radii[second] - norm(centres[first] - centres[second])

    def __call__(self, t: Any, x: Array, *params: Any) -> Array:
        first, second = np.triu_indices(self.count, 1)
        if self.exits is not None:
            present, overlaps = self.present(x), self.overlaps(first, second, t, x, *params)
            return jnp.where(present[first] & present[second], overlaps, FAR)
        if self.count > 16:
            return self.overlaps(first, second, t, x, *params)
        # The gradient of indexing is a scatter, which would break up the compiled loop.
        left, right = np.eye(self.count)[first], np.eye(self.count)[second]
        offsets = ((left - right)[:, :, None] * self.centres(x)).sum(1)
        return ((left + right) * self.radii(t, *params)).sum(1) - norm(offsets)

    def slip(self, t: Any, x: Array, rate: Array, *params: Any) -> Array:
        """The discs do not spin."""
        left, right = np.eye(self.count)[np.array(np.triu_indices(self.count, 1))]
        return sliding(*(((left - right)[..., None] * self.centres(a)).sum(1) for a in (x, rate)))


class Walls(Set):
    """Segments that each disc keeps `radius` away from: ψ = radius − distance.

    `segments` has shape (walls, 2, 2): two end points for each wall. `count` is the number of
    discs; by default the whole state is centres. Constraint k·walls + w is disc k at wall w.
    """

    segments: Any
    radius: Any
    count: int | None = eqx.field(static=True)

    def __init__(self, segments: Any, radius: Any, *, count: int | None = None) -> None:
        self.segments = moving("Walls segments", segments)
        self.radius = moving_length("Walls radius", radius)
        self.count = None if count is None else whole("Walls count", count)

    def ends(self, t: Any, *params: Any) -> Array:
        """The end points at time t, (walls, 2, 2)."""
        segments = at(self.segments, t, params)
        if segments.shape[-2:] != (2, 2) or segments.ndim > 3:
            raise ValueError(f"Walls needs segments of shape (walls, 2, 2), got {segments.shape}")
        return segments.reshape(-1, 2, 2)

    def overlaps(self, t: Any, x: Array, *params: Any, chosen: Any = None) -> Array:
        """ψ, with a row for each disc, at all walls or at a row of `chosen` ones."""
        ends = self.ends(t, *params)
        ends = ends if chosen is None else ends[chosen]
        distances = length(*from_segments(_centres("Walls", x, self.count), ends))
        return at(self.radius, t, params).reshape(-1, 1) - distances

    def __call__(self, t: Any, x: Array, *params: Any) -> Array:
        return self.overlaps(t, x, *params).ravel()

    def slip(self, t: Any, x: Array, rate: Array, *params: Any) -> Array:
        """The discs do not spin. A wall's points move as its ends do."""
        ends, centres = self.ends(t, *params), _centres("Walls", x[: rate.size], self.count)
        *offset, share = from_segment(centres[:, :1], centres[:, 1:], *ends.reshape(-1, 4).T)
        first, last = speed_of(self.segments, t, params).reshape(-1, 2, 2).swapaxes(0, 1)
        carried = first + share[..., None] * (last - first)
        velocities = _centres("Walls", rate, self.count)[:, None] - carried
        return sliding(jnp.stack(offset, -1), velocities).ravel()
