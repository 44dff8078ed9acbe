"""Which of a problem's constraints a stage solve works on. Those are its *rows*.

`Layout` takes all of them. `ListedLayout` takes, of the pairs in a crowd, those on a neighbour
list, and of many walls those nearest each disc. Their counterparts in compiled code are in
`_contact/rows.py`.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..sets import Discs, Walls
from ..sets._base import is_equality

# From this many discs on, neighbour lists beat the dense Newton solve.
_LISTED_FROM = 10
# Touching equal discs have three pairs a disc; the rest is for pairs that are merely near.
_PAIRS_PER_DISC = 5
_WALLS_PER_DISC = 4  # that are listed at first, if there are over twice as many
_SAMPLES = 32  # of each wall, to count the others near it
SKIN = 0.5  # of the mean radius: a list serves until two discs may have closed in by this much


@dataclasses.dataclass(frozen=True)
class Layout:
    """Every constraint is a row, and has a penalty of its own."""

    lengths: tuple[int, ...]  # of each part of the set
    equal: tuple[bool, ...]  # which parts are equalities

    complete = True  # every constraint is a row, so a force may reach far and Hessians are at hand
    buckles = False  # gradients may grow exponentially, as in a jam

    @functools.cached_property
    def count(self) -> int:
        """r."""
        return sum(self.lengths)

    @property
    def rows(self) -> int:
        """The number of rows."""
        return self.count

    @property
    def penalties(self) -> int:
        """The length of a `Penalty`'s arrays."""
        return self.count

    @functools.cached_property
    def equalities(self) -> np.ndarray:
        """Which of the r constraints are equalities."""
        return np.repeat(np.array(self.equal, bool), self.lengths)

    @property
    def row_equalities(self) -> np.ndarray:
        """Which rows are."""
        return self.equalities

    def for_all(self, array: Any) -> Any:
        """One of a `Penalty`'s arrays, with an entry for each of the r constraints."""
        return array[: self.count]

    def for_rows(self, array: Any) -> Any:
        """The same with an entry for each row."""
        return array[: self.count]

    def for_penalties(self, table: np.ndarray) -> np.ndarray:
        """The inverse of `for_all`, along the last axis."""
        return table

    def longer(self) -> "Layout | None":
        """The same with more rows, if there can be more."""
        return None

    def roomy(self, parts: tuple[Any, ...], reach: float | None) -> "Layout":
        """The same with enough rows for any state, under a force of this reach if that is known."""
        return self


class ListedWalls(NamedTuple):
    """The part of the set of which only the nearest walls of each disc are rows."""

    part: int
    segments: int
    nearest: int

    def taking(self, nearest: int) -> "ListedWalls":
        """The same with at least so many for each disc."""
        return self._replace(nearest=min(max(nearest, self.nearest), self.segments))


def _most_within(segments: np.ndarray, distance: float) -> int:
    """A bound on how many segments lie within this distance of any one point."""
    import shapely

    lines, shares = shapely.linestrings(segments), (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    points = shapely.line_interpolate_point(lines[:, None], shares, normalized=True).ravel()
    within = 2 * distance + np.repeat(shapely.length(lines), _SAMPLES) / (2 * _SAMPLES)
    return int(
        np.bincount(shapely.STRtree(lines).query(points, "dwithin", within)[0], minlength=1).max()
    )


@dataclasses.dataclass(frozen=True)
class ListedLayout(Layout):
    """The rows are a list of pairs of discs, then all other constraints.

    All pairs share the first entry of a `Penalty`'s arrays, and listed walls the first of theirs.
    """

    crowd: int  # which part the discs are
    capacity: int  # how many pairs the list holds
    walls: ListedWalls | None = None

    complete = False
    buckles = True

    @property
    def pairs(self) -> int:
        """The number of constraints that the list chooses from."""
        return self.lengths[self.crowd]

    @property
    def before(self) -> int:
        """The number of constraints that come before the pairs."""
        return sum(self.lengths[: self.crowd])

    @functools.cached_property
    def others(self) -> dict[int, int]:
        """The number of rows of each part but the crowd."""
        rows = {index: count for index, count in enumerate(self.lengths) if index != self.crowd}
        if walls := self.walls:
            rows[walls.part] = rows[walls.part] // walls.segments * walls.nearest
        return rows

    def first_penalty(self, part: int) -> int:
        """Where the entries of one of those parts begin in a `Penalty`'s arrays."""
        return 1 + sum(self.lengths[index] for index in self.others if index < part)

    @property
    def rows(self) -> int:
        return self.capacity + sum(self.others.values())

    @property
    def penalties(self) -> int:
        return self.count - self.pairs + 1

    @property
    def row_equalities(self) -> np.ndarray:
        return self.for_rows(self.for_penalties(self.equalities))

    def for_all(self, array: Any) -> Any:
        xp, cut = np if isinstance(array, np.ndarray) else jnp, 1 + self.before
        return xp.concatenate([array[1:cut], xp.full(self.pairs, array[0]), array[cut:]])

    def for_rows(self, array: Any) -> Any:
        xp = np if isinstance(array, np.ndarray) else jnp
        rest = [array[1:]]
        if self.walls:
            first, part = self.first_penalty(self.walls.part), self.walls.part
            listed = xp.full(self.others[part], array[first])
            rest = [array[1:first], listed, array[first + self.lengths[part] :]]
        return xp.concatenate([xp.full(self.capacity, array[0]), *rest])

    def for_penalties(self, table: np.ndarray) -> np.ndarray:
        first = self.before
        return table[..., np.r_[first, :first, first + self.pairs : self.count]]

    def longer(self) -> "Layout | None":
        walls = self.walls and self.walls.taking(2 * self.walls.nearest)
        longer = dataclasses.replace(self, capacity=min(2 * self.capacity, self.pairs), walls=walls)
        return None if longer == self else longer

    def roomy(self, parts: tuple[Any, ...], reach: float | None) -> Layout:
        discs, capacity, walls = parts[self.crowd], self.capacity, self.walls
        gap = None
        if reach is not None and isinstance(discs.radius, np.ndarray):
            gap = reach + SKIN * discs.radius.mean()
        if gap is not None and discs.capacity is None:
            # The densest packing has this many pairs within that gap.
            while capacity < 0.45 * (2 + gap / discs.radius.mean()) ** 2 * discs.count:
                capacity *= 2
        if walls:
            ends, radius = parts[walls.part].segments, parts[walls.part].radius
            known = gap is not None and all(isinstance(a, np.ndarray) for a in (ends, radius))
            walls = walls.taking(_most_within(ends, radius.max() + gap) if known else len(ends))
        return dataclasses.replace(self, capacity=min(capacity, self.pairs), walls=walls)


def _listed_walls(parts: tuple, lengths: tuple[int, ...], discs: int) -> ListedWalls | None:
    """Of the fixed `Walls` for just these discs, the largest, if it has many segments."""
    found = [
        ListedWalls(index, len(part.segments), _WALLS_PER_DISC)
        for index, part in enumerate(parts)
        if isinstance(part, Walls) and not (callable(part.segments) or callable(part.radius))
        if len(part.segments) > 2 * _WALLS_PER_DISC and lengths[index] == discs * len(part.segments)
    ]
    return max(found, key=lambda walls: walls.segments, default=None)


def is_crowd(part: Any) -> bool:
    """Whether it is discs that call for a neighbour list."""
    if not isinstance(part, Discs) or part.count < 2:
        return False
    large = part.count >= _LISTED_FROM or part.exits is not None
    return large if part.sparse is None else part.sparse


def layout_of(parts: tuple[Any, ...], lengths: tuple[int, ...]) -> Layout:
    """The first large `Discs` gets a neighbour list."""
    equal = tuple(map(is_equality, parts))
    for index, part in enumerate(parts):
        if is_crowd(part):
            capacity = min(part.capacity or _PAIRS_PER_DISC * part.count, part.pairs)
            walls = _listed_walls(parts, lengths, part.count)
            return ListedLayout(lengths, equal, index, capacity, walls)
    return Layout(lengths, equal)
