"""Frozen grids of time steps, by the positions of their nodes."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

# Of the horizon: a step this short crosses a switch, and says nothing of the others.
_INSTANT = 1e-9


class Grid(NamedTuple):
    """Positions of the nodes. Only the first `steps` + 1 are used, and the rest repeat the last."""

    positions: Any
    steps: Any

    @property
    def intervals(self) -> Array:
        """N."""
        return self.positions[-1]


def padded_grid(positions: np.ndarray, least: int = 2**14) -> Grid:
    """A grid in an array of one of a few lengths, so that most grids share compiled code."""
    size = least
    while size < positions.size:
        size *= 8
    padded = np.empty(size)
    padded[: positions.size], padded[positions.size :] = positions, positions[-1]
    return Grid(padded, positions.size - 1)


def graded(positions: np.ndarray, longest: float, growth: float) -> np.ndarray:
    """The grid with steps halved until none is over `longest`, or much longer than those near it.

    A step may exceed another by `growth` times the distance between them.
    """
    lengths, middles = np.diff(positions), (positions[1:] + positions[:-1]) / 2
    lengths = np.where(lengths > _INSTANT * positions[-1], lengths, np.inf)
    ahead = np.minimum.accumulate(lengths - growth * middles)
    behind = np.minimum.accumulate((lengths + growth * middles)[::-1])[::-1]
    owners = np.arange(lengths.size)
    while True:
        here = (positions[1:] + positions[:-1]) / 2
        allowed = np.minimum(ahead[owners] + growth * here, behind[owners] - growth * here)
        # The slack keeps a step that is itself the shortest from being halved.
        allowed = np.minimum(np.maximum(allowed, 0.0) * 1.5 + 1e-9, longest)
        (long,) = np.nonzero(np.diff(positions) > allowed)
        if not long.size:
            return positions
        positions = np.insert(positions, long + 1, here[long])
        owners = np.insert(owners, long + 1, owners[long])
