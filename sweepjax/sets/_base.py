"""What all ready sets share, and their intersection."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import is_traced, real_array, whole
from .._core.display import repr_with_values

# The name of a value that only chooses among pieces that join smoothly, so that it hides no jump.
SEAMLESS = "sweepjax_seamless"


def moving(name: str, value: Any) -> Any:
    """A geometric argument: a function of time, or an array."""
    return value if callable(value) else real_array(name, value)


def moving_length(name: str, value: Any, *, zero: bool = False) -> Any:
    """Like `moving`, for a radius."""
    value = moving(name, value)
    if not callable(value) and not is_traced(value) and np.any(value < 0 if zero else value <= 0):
        raise ValueError(f"{name} must be positive, got {value}")
    return value


def at(value: Any, t: Any, params: tuple[Any, ...]) -> Array:
    """The value of a geometric argument at time t."""
    return jnp.asarray(value(t, *params) if callable(value) else value, dtype=float)


def indices(coordinates: Sequence[int] | None) -> tuple[int, ...] | None:
    """The `coordinates` argument in hashable form."""
    if coordinates is None:
        return None
    return tuple(whole("coordinates", index, least=0) for index in coordinates)


def pick(x: Array, coordinates: tuple[int, ...] | None) -> Array:
    """The entries of x on which a set acts."""
    if coordinates is None:
        return x
    if max(coordinates) >= x.size:
        raise ValueError(f"coordinates {list(coordinates)} do not fit a state of length {x.size}")
    return jnp.stack([x[index] for index in coordinates])


def norm(v: Array) -> Array:
    """The Euclidean norm of the last axis, with finite derivatives at 0."""
    return jnp.sqrt((v * v).sum(-1) + 1e-100)


def speed_of(value: Any, t: Any, params: tuple[Any, ...]) -> Array:
    """The rate of change of a geometric argument."""
    return jax.jvp(lambda t: at(value, t, params), (jnp.asarray(t, float),), (jnp.ones(()),))[1]


def sliding(normals: Array, velocities: Array) -> Array:
    """The part of each velocity across its normal: a number in the plane, and else a vector."""
    normals = normals / norm(normals)[..., None]
    if normals.shape[-1] == 2:
        return normals[..., 0] * velocities[..., 1] - normals[..., 1] * velocities[..., 0]
    return velocities - (normals * velocities).sum(-1, keepdims=True) * normals


class Set(eqx.Module):
    """A moving set {x : ψ(t, x) ≤ 0}. Calling it gives ψ, of shape (r,)."""

    equality: ClassVar[bool] = False  # the set is {ψ = 0} instead
    field_arguments: ClassVar[str] = "t"  # of those of its fields that are functions

    __repr__ = repr_with_values

    @abc.abstractmethod
    def __call__(self, t: Any, x: Array, *params: Any) -> Array: ...

    def slip(self, t: Any, x: Array, rate: Array, *params: Any) -> Array:
        """The sliding velocity at each constraint, as `sj.Friction` takes it."""
        raise TypeError(f"{type(self).__name__} does not know its slip. Give Friction one.")

    def __and__(self, other: Callable[..., Any]) -> "Intersection":
        return Intersection(self, other)

    def __rand__(self, other: Callable[..., Any]) -> "Intersection":
        return Intersection(other, self)


class Intersection(Set):
    """The intersection of sets and of functions `(t, x) -> ψ`, with their constraints in order."""

    parts: tuple[Callable[..., Any], ...]

    def __init__(self, *parts: Callable[..., Any]) -> None:
        if not parts or not all(callable(part) for part in parts):
            raise TypeError("Intersection takes one or more sets or functions (t, x) -> psi")
        self.parts = tuple(leaf for part in parts for leaf in parts_of(part))

    def __call__(self, t: Any, x: Array, *params: Any) -> Array:
        values = [jnp.asarray(part(t, x, *params), dtype=float).ravel() for part in self.parts]
        return jnp.concatenate(values)

    def slip(self, t: Any, x: Array, rate: Array, *params: Any) -> Array:
        if not all(isinstance(part, Set) for part in self.parts):
            raise TypeError("a function in the set does not know its slip. Give Friction one.")
        slips = [part.slip(t, x, rate, *params) for part in self.parts]  # type: ignore[attr-defined]
        slips = [one.reshape(len(one), -1) for one in slips]
        most = max(one.shape[1] for one in slips)
        whole = jnp.concatenate([jnp.pad(one, ((0, 0), (0, most - one.shape[1]))) for one in slips])
        return whole if most > 1 else whole[:, 0]


def parts_of(constraints: Any) -> tuple[Callable[..., Any], ...]:
    """The sets and functions that make up a problem's `constraints`."""
    if constraints is None:
        return ()
    return constraints.parts if isinstance(constraints, Intersection) else (constraints,)


def is_equality(part: Any) -> bool:
    """Whether a part of a set is where its function is 0."""
    return isinstance(part, Set) and part.equality
