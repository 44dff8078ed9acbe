"""Numbers that `solve` chooses: a free start, and design parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._core.arguments import is_traced, library, real_array
from .._core.display import repr_with_values
from .frozen import data_of


class Free(eqx.Module):
    """A value that `solve` chooses between `lower` and `upper`, as `x0` or as a leaf of `params`.

    The bounds broadcast to the shape of `guess`, and equal ones fix a component. `simulate` uses
    the guess.
    """

    guess: Any
    lower: Any
    upper: Any

    __repr__ = repr_with_values

    def __init__(self, guess: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        self.guess = real_array("Free guess", guess)
        self.lower, self.upper = (
            _bound(f"Free {name}", value, self.guess.shape)
            for name, value in (("lower", lower), ("upper", upper))
        )
        if is_traced((self.guess, self.lower, self.upper)):
            return
        for index in np.ndindex(self.shape):
            low, value, high = self.lower[index], self.guess[index], self.upper[index]
            where = str(list(index)) if index else ""
            if low > high:
                raise ValueError(f"Free lower{where} ({low:g}) is over upper ({high:g}); swap them")
            if not low <= value <= high:
                raise ValueError(
                    f"Free guess{where} is {value:g}; it must lie in [{low:g}, {high:g}]"
                )

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the guess."""
        return self.guess.shape

    def flattened(self, name: str) -> "Free":
        """The same as a vector. A scalar becomes one of length 1."""
        if self.guess.ndim > 1 or not self.guess.size:
            raise ValueError(f"{name} must be a non-empty vector, got shape {self.shape}")
        return jax.tree.map(lambda array: array.reshape(-1), self)


def _bound(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    array = real_array(name, value, infinite=True)
    try:
        if np.broadcast_shapes(array.shape, shape) == shape:
            return array + np.zeros(shape)
    except ValueError:
        pass
    raise ValueError(
        f"{name} must be one number or have the guess's shape {shape}, got {array.shape}"
    )


def is_free(node: Any) -> bool:
    """Whether a node of a pytree is a `Free`."""
    return isinstance(node, Free)


def guessed(tree: Any) -> Any:
    """A pytree with the guess in place of each `Free`."""
    return jax.tree.map(lambda node: node.guess if is_free(node) else node, tree, is_leaf=is_free)


class Ranges(NamedTuple):
    """The bounds of the free values, which are joined into one vector."""

    lower: Any
    upper: Any

    def units(self, guess: np.ndarray) -> np.ndarray:
        """How far each value can be expected to move."""
        xp = library(guess, *self)
        sized = xp.maximum(xp.abs(guess), 1.0)
        # One that keeps its sign, as a capacitance does, is measured by its own size.
        signed = ((self.lower >= 0) | (self.upper <= 0)) & (guess != 0)
        width = self.upper - self.lower
        bounded = xp.isfinite(width) & (width > 0)
        return xp.where(bounded, width / 2, xp.where(signed, xp.abs(guess), sized))


def _end_to_end(arrays: Sequence[Any]) -> Any:
    return library(*arrays).concatenate([np.zeros(0), *arrays], axis=None)


def find_free(x0: Any, params: Any) -> tuple[tuple[int, ...], Ranges | None]:
    """Which of the arrays (x0, *params) are free, and their bounds."""
    places, found, count = [], [], 0
    for node in jax.tree.leaves((x0, params), is_leaf=is_free):
        if is_free(node):
            places.append(count)
            found.append(node)
        count += is_free(node) or len(data_of(node))
    if not found:
        return (), None
    bounds = ([getattr(one, side) for one in found] for side in Ranges._fields)
    return tuple(places), Ranges(*map(_end_to_end, bounds))


def joined(arrays: Sequence[Any], places: Sequence[int]) -> np.ndarray:
    """The arrays at these places, as one vector."""
    return _end_to_end([arrays[place] for place in places])


def spread(arrays: Sequence[Any], places: Sequence[int], values: Any) -> list[Any]:
    """The arrays with those at these places cut from a vector."""
    arrays, start = list(arrays), 0
    for place in places:
        end = start + arrays[place].size
        arrays[place], start = values[start:end].reshape(arrays[place].shape), end
    return arrays
