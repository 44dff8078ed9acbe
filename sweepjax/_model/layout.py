"""Which of a problem's constraints a stage solve works on. Those are its *rows*.

`Layout` takes all of them. `ListedLayout` takes, of the pairs in a crowd, those on a neighbour
list. Their counterparts in compiled code are in `_contact/rows.py`.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..sets import Discs
from ..sets._base import is_equality

# From this many discs on, neighbour lists beat the dense Newton solve.
_LISTED_FROM = 10
# Touching equal discs have three pairs a disc; the rest is for pairs that are merely near.
_PAIRS_PER_DISC = 5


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
        return array

    def for_rows(self, array: Any) -> Any:
        """The same with an entry for each row."""
        return array

    def for_penalties(self, table: np.ndarray) -> np.ndarray:
        """The inverse of `for_all`, along the last axis."""
        return table

    def longer(self) -> "Layout | None":
        """The same with more rows, if there can be more."""
        return None

    def is_roomy(self, parts: tuple[Any, ...], reach: float) -> bool:
        """Whether there are enough rows for any state, under a force that reaches this far."""
        return True


@dataclasses.dataclass(frozen=True)
class ListedLayout(Layout):
    """The rows are a list of pairs of discs, then all other constraints.

    All pairs share the first entry of a `Penalty`'s arrays.
    """

    crowd: int  # which part the discs are
    capacity: int  # how many pairs the list holds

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

    @property
    def rows(self) -> int:
        return self.count - self.pairs + self.capacity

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
        return xp.concatenate([xp.full(self.capacity, array[0]), array[1:]])

    def for_penalties(self, table: np.ndarray) -> np.ndarray:
        first = self.before
        return table[..., np.r_[first, :first, first + self.pairs : self.count]]

    def longer(self) -> "Layout | None":
        capacity = min(2 * self.capacity, self.pairs)
        return dataclasses.replace(self, capacity=capacity) if capacity > self.capacity else None

    def is_roomy(self, parts: tuple[Any, ...], reach: float) -> bool:
        discs = parts[self.crowd]
        if discs.capacity is not None or not isinstance(discs.radius, np.ndarray):
            return True
        # The densest packing has this many pairs a disc within so many radii.
        within = 2.5 + reach / discs.radius.mean()
        return self.capacity >= min(0.45 * within**2 * discs.count, self.pairs)


def layout_of(parts: tuple[Any, ...], lengths: tuple[int, ...]) -> Layout:
    """The first large `Discs` gets a neighbour list."""
    equal = tuple(map(is_equality, parts))
    for index, part in enumerate(parts):
        if not isinstance(part, Discs) or part.count < 2:
            continue
        large = part.count >= _LISTED_FROM or part.exits is not None
        if large if part.sparse is None else part.sparse:
            capacity = min(part.capacity or _PAIRS_PER_DISC * part.count, part.pairs)
            return ListedLayout(lengths, equal, index, capacity)
    return Layout(lengths, equal)
