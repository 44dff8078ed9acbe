"""The constraints that a stage works on, and their linearization.

`Rows` is the interface, and takes every constraint. `crowd.ListedRows` keeps a neighbour list,
which callers carry from stage to stage as `near` without looking into it.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.mobility import times
from .._model.structure import LARGE, System
from ..sets import Walls
from ..sets._base import is_equality
from ..sets._shapes import Affine
from .krylov import MatrixFree
from .linear import Active, Dense, StageSystem, matvec
from .penalty import Penalty

_TINY = 1e-100
_IMMOVABLE = 1e-14  # of what its terms add up to without cancellation
_MANY_FACES = 4e5  # r·n², from which a stage's matrix is built from the active rows alone


def nudge(x: Array) -> Array:
    """x moved by a rounding error, off points like the tip of |x| where ∇ψ is NaN."""
    return x * (1 + 2.0**-51) + 1e-60


def lengths(rows: Array) -> Array:
    """The norm of each row, never quite 0."""
    return jnp.sqrt((rows**2).sum(1) + _TINY**2)


def compliances(mobility: Array | None, normals: Array) -> Array | None:
    """How far a unit force along each normal moves the state along it. 0 is made tiny."""
    if mobility is None:
        return None
    found = (times(mobility, normals) * normals).sum(-1)
    gross = (times(jnp.abs(mobility), jnp.abs(normals)) * jnp.abs(normals)).sum(-1)
    return jnp.where(found > _IMMOVABLE * gross, found, _TINY)


class Linearized(NamedTuple):
    """ψ and |∇ψ| of each row, its compliance (None for 1), and the stage's linear system."""

    values: Array
    slopes: Array
    compliances: Array | None
    system: StageSystem

    @property
    def yields(self) -> Array:
        """The push, along its normal, that each row gives for a unit of μ."""
        return self.slopes if self.compliances is None else self.slopes * self.compliances


class Part(NamedTuple):
    """Some constraints as a function of (t, x), and their gradients in x or one planar vector."""

    psi: Callable[[Array, Array], Array]
    gradients: Callable[[Array, Array], Array]


class Rows:
    """All constraints. `drift`, if given, is the function x -> a·f(x) of a stage implicit in f."""

    most_iterations = 90  # of Newton's method on a stage

    def __init__(self, system: System) -> None:
        self.system, self.structure, self.layout = system, system.structure, system.structure.layout

    def first(self) -> Any:
        """The `near` to start from. For large, fixed faces it keeps the scales of their rows."""
        system = self.system
        fixed = all(isinstance(p, Affine) and not callable(p.normals) for p in system.parts)
        if not (self._large and fixed) or callable(system.problem.mobility):
            return None
        gradients = self._all_gradients(0.0, system.problem.x0)
        return jax.lax.stop_gradient(_scales(gradients, system.problem.mobility))

    @property
    def _large(self) -> bool:
        n, r = self.structure.n, self.structure.r
        return r > 0 and (n >= LARGE or r * n * n > _MANY_FACES)

    def enter(self, x: Array, near: Any) -> Any:
        """The `near` for a step that goes on from x."""
        return near

    def refresh(
        self, t: Any, x: Array, mu: Array, near: Any, penalty: Penalty
    ) -> tuple[Array, Any]:
        """μ and `near`, arranged so that the rows hold all constraints that can act at x."""
        return mu, near

    def overflowed(self, near: Any) -> Any:
        """Whether there were too few rows for that."""
        return False

    def numbers(self, near: Any) -> Array:
        """Which of the r constraints each row is, r for an unused one; empty if all are rows."""
        return jnp.zeros(0, int)

    def stride(self, t: Any, move: Array) -> Array | None:
        """The length of a move, in units under which no body passes through another, if known."""
        return None

    def damping(self, done: Array) -> Any:
        """Newton's δ for a unit of relative residual. Its rise breaks cycles of active sets."""
        return jnp.minimum(1e-4 * (1 + done) ** 3, 1.0)

    def curved(self, mu: Array, buckling: Any) -> Array:
        """The μ whose curvature counts in derivatives."""
        return mu

    def values(self, t: Any, x: Array, near: Any) -> Array:
        """ψ of each row."""
        return self.system.constraints(t, x)

    def reaction(self, t: Any, x: Array, mu: Array, near: Any) -> tuple[Array, Array]:
        """(E·Σ μ_i ∇ψ_i, ψ)."""
        values, pull = jax.vjp(lambda x: self.values(t, x, near), nudge(x))
        return times(self.system.mobility(t, x), pull(mu)[0]), values

    def gradients(self, part: Any, count: int, t: Any, x: Array) -> Array:
        """∇ψ of one part that has so many constraints."""
        if isinstance(part, Affine):
            return part.gradients(t, x.size, *self.system.params)
        differentiate = jax.jacrev if 4 * count < x.size else jax.jacfwd
        return differentiate(lambda x: self.system.apply(part, t, x))(x)

    def obstacles(self, near: Any) -> Iterator[Part]:
        """The parts that a step could pass through."""
        for part, count in zip(self.system.parts, self.layout.lengths, strict=True):
            if count and not is_equality(part):
                yield self._part(part, count)

    def _part(self, part: Any, count: int) -> Part:
        psi = functools.partial(self.system.apply, part)
        if isinstance(part, Walls):
            return Part(psi, functools.partial(_wall_normals, psi))
        return Part(psi, functools.partial(self.gradients, part, count))

    def linearize(self, t: Any, x: Array, mu: Array, near: Any, drift: Any = None) -> Linearized:
        """The rows at (x, μ)."""
        if self._large:
            return self._linearize_large(t, x, mu, near, drift)
        n, mobility = x.size, self.system.mobility(t, x)

        def pushed(x: Array) -> tuple[Array, Array]:
            move, values = self.reaction(t, x, mu, None)
            return move if drift is None else move - drift(x), values

        (_, values), derivative = jax.linearize(pushed, x)
        bending, gradients = jax.vmap(derivative, out_axes=1)(jnp.eye(n))
        slopes, give = _scales(gradients, mobility)
        normals = gradients / slopes[:, None]
        directions = _directions(mobility, normals, give)
        if directions is None and drift is not None:
            directions = normals
        return Linearized(values, slopes, give, Dense(jnp.eye(n) + bending, normals, directions))

    def _all_gradients(self, t: Any, x: Array) -> Array:
        pairs = zip(self.system.parts, self.layout.lengths, strict=True)
        return jnp.concatenate([self.gradients(*pair, t, nudge(x)) for pair in pairs])

    def _linearize_large(self, t: Any, x: Array, mu: Array, near: Any, drift: Any) -> Linearized:
        system, mobility = self.system, self.system.mobility(t, x)
        gradients, values = self._all_gradients(t, x), self.values(t, x, None)
        slopes, give = near or _scales(gradients, mobility)
        flat = all(isinstance(part, Affine) for part in system.parts)
        if flat and drift is None and not callable(system.problem.mobility):
            return Linearized(values, slopes, give, Active(None, gradients, slopes, mobility, give))
        diagonal = mobility is None or mobility.ndim == 1  # a matrix may not be symmetric
        if drift is None and diagonal and 4 * mu.size < x.size:
            normals = gradients / slopes[:, None]
            force, curve = jax.linearize(jax.grad(lambda x: mu @ self.values(t, nudge(x), None)), x)
            maps = curve, lambda v: matvec(normals.T, v), lambda v: matvec(normals, v)
            free = MatrixFree(*maps, mobility, give, self.drag(t, x, force))
            return Linearized(values, slopes, give, free)

        def pushed(x: Array) -> Array:
            return x + self.reaction(t, x, mu, None)[0] - (0.0 if drift is None else drift(x))

        active = Active(jax.jacfwd(pushed)(x), gradients, slopes, mobility, give)
        return Linearized(values, slopes, give, active)

    def drag(self, t: Any, x: Array, force: Array) -> Callable[[Array], Array] | None:
        """The derivative of E·force in x through E alone, if E is a function."""
        if not callable(self.system.problem.mobility):
            return None
        return jax.linearize(lambda x: times(self.system.mobility(t, x), force), x)[1]


def _scales(gradients: Array, mobility: Array | None) -> tuple[Array, Array | None]:
    """The slope and the compliance of each row."""
    slopes = lengths(gradients)
    return slopes, compliances(mobility, gradients / slopes[:, None])


def _directions(mobility: Array | None, normals: Array, give: Array | None) -> Array | None:
    """The move that each row makes for a unit push."""
    if give is None:
        return None
    return times(mobility, normals) * jnp.where(give > _TINY, 1 / give, 0.0)[:, None]


def _wall_normals(psi: Any, t: Array, x: Array) -> Array:
    """Each row involves one disc, so moving all discs along each axis gives every derivative."""
    axes = 1.0 * (np.arange(x.size) % 2 == np.arange(2)[:, None])
    return jax.vmap(lambda axis: jax.jvp(lambda x: psi(t, x), (x,), (axis,))[1], out_axes=1)(axes)
