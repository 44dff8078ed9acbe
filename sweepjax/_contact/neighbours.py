"""Neighbour lists: the pairs of discs, and the walls, that are close enough to exert a force."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._model.layout import SKIN
from ..sets._base import norm
from .sparse import elimination_order

# The cells around a disc cover about three times the area of its neighbourhood.
_CANDIDATES_PER_PAIR = 4
_LIKELY = 0.1  # of the skin: the gap under which a pair counts in the order of elimination


class Neighbours(NamedTuple):
    """Pairs first < second in increasing order, padded with (k, k), and where they were found."""

    first: Array
    second: Array
    centres: Array
    radii: Array
    present: Array  # which discs have not left
    places: Array  # see `elimination_order`
    overflow: Array
    walls: Any = None  # if they are listed, the nearest ones of each disc

    @property
    def used(self) -> Array:
        """Which slots hold a pair."""
        return self.second > self.first

    @property
    def numbers(self) -> Array:
        """Each pair's place among all pairs; padding comes after the last."""
        count = self.radii.size
        first, second = self.first.astype(int), self.second.astype(int)
        place = first * (2 * count - first - 1) // 2 + second - first - 1
        return jnp.where(self.used, place, count * (count - 1) // 2)


def _skin(radii: Array) -> Array:
    return SKIN * radii.mean()


def no_neighbours(count: int, capacity: int) -> Neighbours:
    """An empty list that is stale everywhere."""
    none, nowhere = jnp.zeros(capacity, jnp.int32), jnp.full((count, 2), jnp.inf)
    return Neighbours(
        none,
        none,
        nowhere,
        jnp.zeros(count),
        jnp.ones(count, bool),
        jnp.arange(count, dtype=jnp.uint32),
        jnp.array(False),
    )


def is_stale(near: Neighbours, centres: Array, radii: Array) -> Array:
    """Whether a pair outside the list could have come within reach since it was made."""
    advance = norm(centres - near.centres) + jnp.maximum(radii - near.radii, 0.0)
    return 2 * advance.max() > _skin(near.radii)


def find_neighbours(
    centres: Array, radii: Array, reach: Array, capacity: int, present: Any = True
) -> Neighbours:
    """All pairs with a gap under `reach` plus a skin, from a sorted grid of cells."""
    count = radii.size
    gap = reach + _skin(radii)
    cells = jnp.floor((centres - centres.min(0)) / (2 * radii.max() + gap))
    cells = jnp.clip(cells, 0, 2**30).astype(int)
    row = cells[:, 0].max() + 3
    keys = cells[:, 1] * row + cells[:, 0] + 1
    # Those who have left pile up at the exits, so each gets a cell far from all others.
    keys = jnp.where(present, keys, keys.max() + 3 * row * jnp.arange(1, count + 1))
    order = jnp.argsort(keys)
    keys = keys[order]
    # Each disc looks ahead in its own row of cells, and at three cells of the next row.
    bounds = jnp.searchsorted(keys, jnp.stack([keys + 2, keys + row - 1, keys + row + 2]))
    starts = jnp.concatenate([jnp.arange(1, count + 1), bounds[1]])
    sizes = jnp.concatenate([bounds[0], bounds[2]]) - starts
    ends = jnp.cumsum(sizes)
    slots = jnp.arange(min(_CANDIDATES_PER_PAIR * capacity, count * (count - 1) // 2))
    owner = jnp.minimum(jnp.searchsorted(ends, slots, side="right"), 2 * count - 1)
    one = order[owner % count]
    other = order[jnp.minimum(starts[owner] + slots - (ends - sizes)[owner], count - 1)]
    distance = norm(centres[one] - centres[other])
    close = (slots < ends[-1]) & (distance < radii[one] + radii[other] + gap)
    codes = jnp.where(close, jnp.minimum(one, other) * count + jnp.maximum(one, other), count**2)
    codes = jnp.sort(codes)[:capacity]
    # Sums over the list are faster if its padding does not all fall on one disc.
    codes = jnp.where(codes < count**2, codes, jnp.arange(capacity) % count * (count + 1))
    first, second = (codes // count).astype(jnp.int32), (codes % count).astype(jnp.int32)
    overflow = (close.sum() > capacity) | (ends[-1] > slots.size)
    gaps = norm(centres[first] - centres[second]) - radii[first] - radii[second]
    likely = gaps < reach + _LIKELY * _skin(radii)
    return Neighbours(
        first,
        second,
        centres,
        radii,
        jnp.broadcast_to(present, count),
        elimination_order(count, first, jnp.where(likely, second, first)),
        overflow,
    )


def with_walls(near: Neighbours, overlaps: Array, reach: Array, nearest: int) -> Neighbours:
    """The list with the walls of each disc, by its `overlaps` with all of them."""
    walls = lax.top_k(overlaps.astype(jnp.float32), nearest)[1]  # XLA is fast only on that type
    close = overlaps > -(reach + _skin(near.radii) / 2)
    return near._replace(walls=walls, overflow=near.overflow | (close.sum(1) > nearest).any())


def carry_over_walls(values: Array, old: Neighbours, new: Neighbours) -> Array:
    """The same as `carry_over`, for the walls."""
    same = new.walls[:, :, None] == old.walls[:, None]
    return (same * values.reshape(old.walls.shape)[:, None]).sum(2).ravel()


def carry_over(values: Array, old: Neighbours, new: Neighbours) -> Array:
    """One value for each pair of `old`, rearranged for `new`, with 0 for new pairs."""
    place = jnp.minimum(jnp.searchsorted(old.numbers, new.numbers), values.size - 1)
    return jnp.where(new.used & (old.numbers[place] == new.numbers), values[place], 0.0)
