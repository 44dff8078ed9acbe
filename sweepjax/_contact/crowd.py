"""The rows of a crowd: the pairs of discs on a neighbour list, then all other constraints."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.layout import ListedLayout
from .._model.mobility import times
from .._model.structure import System
from ..sets import Discs, Walls
from ..sets._base import is_equality, norm
from ..sets._crowd import FAR
from ..sets._shapes import Affine
from .banded import Contacts, Others, solve_banded
from .krylov import MatrixFree, solve_by_minres
from .linear import LEAST_SLACK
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
from .rows import Linearized, Part, Rows, compliances, lengths, nudge


def _take(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _Block(NamedTuple):
    """The rows of one part: as contacts of discs, or else by their dense unit normals."""

    values: Array
    slopes: Array
    contacts: Contacts | None = None
    normals: Any = None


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

    def _radii(self, t: Any) -> Array:
        return self.discs.radii(t, *self.system.params)

    def first(self) -> Neighbours:
        count, walls = self.discs.count, self.layout.walls
        none = walls and jnp.zeros((count, walls.nearest), jnp.int32)
        return no_neighbours(count, self.layout.capacity)._replace(walls=none)

    def enter(self, x: Array, near: Neighbours) -> Neighbours:
        """Who has left is decided before the stage, in which Newton's method could not."""
        if self.discs.exits is None:
            return near
        present = self.discs.present(x)
        returned = (present & ~near.present).any()
        return near._replace(present=present, centres=jnp.where(returned, jnp.inf, near.centres))

    def refresh(
        self, t: Any, x: Array, mu: Array, near: Neighbours, penalty: Penalty
    ) -> tuple[Array, Neighbours]:
        capacity, centres, radii = self.layout.capacity, self.discs.centres(x), self._radii(t)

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
        return (norm(moves if walled else moves - moves.mean(0)) / self._radii(t)).max()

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

    def _of_pairs(self, t: Any, x: Array, mu: Array, near: Neighbours) -> _Block:
        centres, radii = self.discs.centres(x), self._radii(t)
        apart = _take(centres, near.second) - _take(centres, near.first)
        distances = norm(apart)
        overlaps = _take(radii, near.first) + _take(radii, near.second) - distances
        cos, sin = apart.T / (2**0.5 * distances)
        contacts = Contacts(near.first, near.second, cos, sin, 2 * mu / distances)
        return _Block(
            jnp.where(self._acting(near), overlaps, FAR), jnp.full(mu.size, 2**0.5), contacts
        )

    def _of_walls(self, index: int, t: Any, x: Array, mu: Array, near: Neighbours) -> _Block:
        chosen = self._chosen(index, near)
        offsets, share = self.others[index].offsets(t, x, *self.system.params, chosen=chosen)
        distances, (count, segments) = norm(offsets).ravel(), share.shape
        cos, sin = -offsets.reshape(-1, 2).T / distances
        at_end = ((share == 0) | (share == 1)).ravel()
        discs = np.repeat(np.arange(count, dtype=np.int32), segments)
        ground = np.full_like(discs, -(-x.size // 2))
        contacts = Contacts(discs, ground, cos, sin, at_end * mu / distances)
        return _Block(self._values_of(index, t, x, near), jnp.ones(mu.size), contacts)

    def _of_other(self, index: int, t: Any, x: Array, mu: Array, near: Neighbours) -> _Block:
        if isinstance(part := self.others[index], Walls):
            return self._of_walls(index, t, x, mu, near)
        gradients = self.gradients(part, mu.size, t, nudge(x))
        slopes = lengths(gradients)
        return _Block(self.system.apply(part, t, x), slopes, None, gradients / slopes[:, None])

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

        joined = _Joined(
            blocks, jax.linearize(jax.grad(potential), x)[1] if bent else None, x.size, near.order
        )
        mobility, (values, slopes) = self.system.mobility(t, x), joined.columns()
        give, drag = joined.compliances(mobility), self.drag(t, x, joined.spread(mu * slopes))
        maps = joined.curve, joined.spread, joined.gather
        return Linearized(
            values, slopes, give, MatrixFree(*maps, mobility, give, drag, joined.solve)
        )


class _Joined:
    """The blocks as linear maps. `bend` is the curvature of those that are no contacts."""

    def __init__(self, blocks: list[_Block], bend: Any, n: int, order: Array) -> None:
        self.blocks, self.bend, self.n, self.order = blocks, bend, n, order
        tables = [block.contacts for block in blocks if block.contacts is not None]
        self.contacts = Contacts(*map(jnp.concatenate, zip(*tables, strict=True)))
        dense = [block.normals for block in blocks if block.contacts is None]
        self.normals = jnp.concatenate([jnp.zeros((0, n)), *dense])

    def columns(self) -> tuple[Array, Array]:
        values, slopes = zip(*(block[:2] for block in self.blocks), strict=True)
        return jnp.concatenate(values), jnp.concatenate(slopes)

    def _split(self, rows: Array) -> tuple[Array, Array]:
        """The entries for the contacts, and those for the other rows."""
        pieces = jnp.split(rows, np.cumsum([block.values.size for block in self.blocks])[:-1])
        kinds: tuple[list, list] = [], [jnp.zeros(0)]
        for block, piece in zip(self.blocks, pieces, strict=True):
            kinds[block.contacts is None].append(piece)
        return jnp.concatenate(kinds[0]), jnp.concatenate(kinds[1])

    def _merged(self, *kinds: Any) -> Array:
        pieces, starts = [], [0, 0]
        for block in self.blocks:
            kind, size = int(block.contacts is None), block.values.size
            pieces.append(kinds[kind][starts[kind] : starts[kind] + size])
            starts[kind] += size
        return jnp.concatenate(pieces)

    def _points(self, v: Array) -> Array:
        """A state as points in the plane, with one more that stays at 0."""
        return jnp.pad(v, (0, 2 + self.n % 2)).reshape(-1, 2)

    def _relative(self, dx: Array) -> Array:
        points = self._points(dx)
        return lax.optimization_barrier(
            _take(points, self.contacts.first) - _take(points, self.contacts.second)
        ).T

    def _total(self, along_x: Array, along_y: Array) -> Array:
        forces, total = jnp.stack([along_x, along_y], axis=1), self._points(jnp.zeros(self.n))
        total = total.at[self.contacts.first].add(forces).at[self.contacts.second].add(-forces)
        return total.ravel()[: self.n]

    def gather(self, dx: Array) -> Array:
        du, dv = self._relative(dx)
        return self._merged(self.contacts.cos * du + self.contacts.sin * dv, self.normals @ dx)

    def spread(self, amounts: Array) -> Array:
        own, others = self._split(amounts)
        return self._total(self.contacts.cos * own, self.contacts.sin * own) + others @ self.normals

    def curve(self, dx: Array) -> Array:
        (du, dv), (_, _, cos, sin, bending) = self._relative(dx), self.contacts
        shear = bending * (sin * du - cos * dv)
        return self._total(-shear * sin, shear * cos) + (self.bend(dx) if self.bend else 0.0)

    def compliances(self, mobility: Array | None) -> Array | None:
        """Those of the contacts go by the diagonal of E. They only scale the rows."""
        if mobility is None:
            return None
        points = self._points(mobility if mobility.ndim == 1 else jnp.diagonal(mobility))
        along_x, along_y = (points[self.contacts.first] + points[self.contacts.second]).T
        own = self.contacts.cos**2 * along_x + self.contacts.sin**2 * along_y
        return self._merged(jnp.maximum(own, 1e-100), compliances(mobility, self.normals))

    def solve(
        self, free: MatrixFree, root: Any, weights: Array, slack: Array, rhs: Array, exact: bool
    ) -> Array:
        """See `krylov.solve_by_minres`, which serves where no host can be called cheaply."""
        iterate = functools.partial(solve_by_minres, free, root, weights, slack, exact=exact)
        if root is not None and root.ndim == 2:
            return iterate(rhs)

        def factor(rhs: Array) -> Array:
            force, gap, loose = rhs[: self.n], rhs[self.n :], jnp.maximum(slack, LEAST_SLACK)
            stiffness, dense = self._split(weights**2 / loose)
            hessian = jax.vmap(self.bend)(jnp.eye(self.n)) if self.bend else jnp.zeros((0, 0))
            force += times(root, self.spread(weights * gap / loose))
            others = Others(self.normals, dense, hessian)
            dx = solve_banded(self.order, self.contacts, stiffness, others, root, force, exact)
            return jnp.concatenate([dx, (weights * self.gather(times(root, dx)) - gap) / loose])

        return lax.platform_dependent(rhs, cpu=factor, default=iterate)


def rows_of(system: System) -> Rows:
    """The rows that the problem's layout asks for."""
    return (ListedRows if isinstance(system.structure.layout, ListedLayout) else Rows)(system)
