"""The rows of a crowd: the pairs of discs on a neighbour list, then all other constraints."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.layout import ListedLayout
from .._model.structure import System
from ..sets import Discs, Walls
from ..sets._base import at, is_equality, norm
from ..sets._crowd import FAR, from_segment, length
from ..sets._shapes import Affine
from .blocks import Block, General, Joined, Touching, planar, take
from .krylov import MatrixFree
from .neighbours import (
    Neighbours,
    carry_over,
    carry_over_walls,
    find_neighbours,
    is_stale,
    no_neighbours,
    with_walls,
)
from .penalty import Penalty, reach_of
from .rows import Linearized, Part, Rows, lengths, nudge


class ListedRows(Rows):
    """See the module's description."""

    layout: ListedLayout
    most_iterations = 500  # a jam that buckles moves by many strides within one stage

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.others: dict[int, Any] = dict(enumerate(system.parts))
        self.discs: Discs = self.others.pop(self.layout.crowd)

    def _pieces(self, mu: Array) -> tuple[Array, dict[int, Array]]:
        """The entries of the pairs, and of each other part."""
        cuts = np.cumsum([self.layout.capacity, *self.layout.others.values()])[:-1]
        pairs, *rest = jnp.split(mu, cuts)
        return pairs, dict(zip(self.others, rest, strict=True))

    def _chosen(self, index: int, near: Neighbours) -> Array | None:
        """The walls that are rows, if this part is the listed one."""
        return near.walls if self.layout.walls and self.layout.walls.part == index else None

    def radii(self, t: Any) -> Array:
        """Those of the discs."""
        return self.discs.radii(t, *self.system.params)

    def first(self) -> Neighbours:
        count, walls = self.discs.count, self.layout.walls
        none = walls and jnp.zeros((count, walls.nearest), jnp.int32)
        return no_neighbours(count, self.layout.capacity)._replace(walls=none)

    def enter(self, x: Array, near: Neighbours) -> Neighbours:
        """Who is present is decided before the stage, in which Newton's method could not.

        Once a path has begun, only `exits.py` lets a disc leave. One comes back only where it
        overlaps no other, which would throw it out again.
        """
        if self.discs.exits is None:
            return near
        present, centres = self.discs.present(x), self.discs.centres(x)

        def clear() -> Array:
            du, dv = (z[:, None] - z for z in centres.T)
            gaps = length(du, dv) - near.radii[:, None] - near.radii
            return near.present | (((gaps < 0) & present).sum(1) <= 1)

        present &= lax.cond((present & ~near.present).any(), clear, lambda: near.present)
        present |= near.present & jnp.isfinite(near.centres[:, 0])
        returned = (present & ~near.present).any()
        return near._replace(present=present, centres=jnp.where(returned, jnp.inf, near.centres))

    def refresh(
        self, t: Any, x: Array, mu: Array, near: Neighbours, penalty: Penalty
    ) -> tuple[Array, Neighbours]:
        capacity, centres, radii = self.layout.capacity, self.discs.centres(x), self.radii(t)

        def rebuild() -> tuple[Array, Neighbours]:
            new = find_neighbours(centres, radii, reach_of(penalty), capacity, near.present)
            pairs, rest = self._pieces(mu)
            if walls := self.layout.walls:
                reach = reach_of(penalty, self.layout.first_penalty(walls.part))
                new = with_walls(new, self.others[walls.part].overlaps(t, x), reach, walls.nearest)
                rest[walls.part] = carry_over_walls(rest[walls.part], near, new)
            return jnp.concatenate([carry_over(pairs, near, new), *rest.values()]), new

        return lax.cond(is_stale(near, centres, radii) | near.overflow, rebuild, lambda: (mu, near))

    def overflowed(self, near: Neighbours) -> Array:
        return near.overflow

    def numbers(self, near: Neighbours) -> Array:
        layout = self.layout
        numbers = [jnp.where(near.used, near.numbers + layout.before, layout.count)]
        for index in self.others:
            first = sum(layout.lengths[:index])
            own = jnp.arange(first, first + layout.lengths[index])
            if (chosen := self._chosen(index, near)) is not None:
                own = (own.reshape(len(chosen), -1)[:, :1] + chosen).ravel()
            numbers.append(own)
        return jnp.concatenate(numbers)

    def stride(self, t: Any, move: Array) -> Array:
        """How far the discs move apart from their mean, or past any walls, in radii."""
        moves = self.discs.centres(move)
        walled = any(isinstance(part, Walls) for part in self.others.values())
        return (norm(moves if walled else moves - moves.mean(0)) / self.radii(t)).max()

    def damping(self, done: Array) -> Any:
        """1/δ is the contacts' stiffness in a step. Softer ones buckle where the jam holds."""
        return 1e-2

    def curved(self, mu: Array, buckling: Any) -> Array:
        return jnp.where(np.arange(mu.size) < self.layout.capacity, buckling * mu, mu)

    def _acting(self, near: Neighbours) -> Array:
        if self.discs.exits is None:
            return near.used
        return near.used & near.present[near.first] & near.present[near.second]

    def _listed(self, near: Neighbours, t: Any, x: Array) -> Array:
        overlaps = self.discs.overlaps(near.first, near.second, t, x, *self.system.params)
        return jnp.where(self._acting(near), overlaps, FAR)

    def _values_of(self, index: int, t: Any, x: Array, near: Neighbours) -> Array:
        if (chosen := self._chosen(index, near)) is None:
            return self.system.apply(self.others[index], t, x)
        return self.others[index].overlaps(t, x, chosen=chosen).ravel()

    def values(self, t: Any, x: Array, near: Neighbours) -> Array:
        others = (self._values_of(index, t, x, near) for index in self.others)
        return jnp.concatenate([self._listed(near, t, x), *others])

    def obstacles(self, near: Neighbours | None) -> Iterator[Part]:
        """A stage moves discs by under a radius at a time, so none passes a disc or wall."""
        for index, part in self.others.items():
            guarded = near is not None and isinstance(part, Walls) and not callable(part.segments)
            if (count := self.layout.lengths[index]) and not (guarded or is_equality(part)):
                yield self._part(part, count)

    def _of_pairs(self, t: Any, x: Array, mu: Array, near: Neighbours) -> Touching:
        first, second, radii = near.first, near.second, self.radii(t)
        du, dv = (take(z, second) - take(z, first) for z in planar(x))
        distances, slope = length(du, dv), 2**0.5
        overlaps, inverse = take(radii, first) + take(radii, second) - distances, 1 / distances
        values, slopes = jnp.where(self._acting(near), overlaps, FAR), jnp.full(mu.size, slope)
        cos, sin = du * inverse / slope, dv * inverse / slope
        return Touching(values, slopes, radii.size, first, second, cos, sin, 2 * mu * inverse)

    def _of_walls(self, index: int, t: Any, x: Array, mu: Array, near: Neighbours) -> Touching:
        walls, params = self.others[index], self.system.params
        ends, chosen = walls.ends(t, *params), self._chosen(index, near)
        count = self.layout.lengths[index] // len(ends)
        discs, own = np.divmod(np.arange(mu.size, dtype=np.int32), mu.size // count)
        which = own if chosen is None else chosen.ravel()
        centres = [take(z, discs) for z in planar(x)]
        du, dv, share = from_segment(*centres, *(take(z, which) for z in ends.reshape(-1, 4).T))
        distances = length(du, dv)
        inverse, at_end = 1 / distances, (share == 0) | (share == 1)
        radii = take(jnp.broadcast_to(at(walls.radius, t, params), count), discs)
        geometry = -du * inverse, -dv * inverse, at_end * mu * inverse
        return Touching(radii - distances, jnp.ones(mu.size), count, discs, None, *geometry)

    def _of_other(self, index: int, t: Any, x: Array, mu: Array, near: Neighbours) -> Block:
        if isinstance(part := self.others[index], Walls) and mu.size:
            return self._of_walls(index, t, x, mu, near)
        gradients = self.gradients(part, mu.size, t, nudge(x))
        slopes = lengths(gradients)
        return General(self.system.apply(part, t, x), slopes, gradients / slopes[:, None])

    def linearize(
        self, t: Any, x: Array, mu: Array, near: Neighbours, drift: Any = None
    ) -> Linearized:
        listed, rest = self._pieces(mu)
        blocks = [
            self._of_pairs(t, x, listed, near),
            *(self._of_other(index, t, x, own, near) for index, own in rest.items()),
        ]
        others = zip(self.others.values(), rest.values(), strict=True)
        bent = [(part, own) for part, own in others if not isinstance(part, Walls | Affine)]

        def potential(x: Array) -> Any:
            return sum(own @ self.system.apply(part, t, nudge(x)) for part, own in bent)

        joined = Joined(
            blocks, jax.linearize(jax.grad(potential), x)[1] if bent else None, x.size, near.places
        )
        mobility, values, slopes = self.system.mobility(t, x), joined.values, joined.slopes
        give, drag = joined.compliances(mobility), self.drag(t, x, joined.spread(mu * slopes))
        maps = joined.curve, joined.spread, joined.gather
        return Linearized(
            values, slopes, give, MatrixFree(*maps, mobility, give, drag, joined.solve)
        )


def rows_of(system: System) -> Rows:
    """The rows that the problem's layout asks for."""
    return (ListedRows if isinstance(system.structure.layout, ListedLayout) else Rows)(system)
