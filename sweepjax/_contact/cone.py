"""The penalized normal cone as a diffrax term."""

import itertools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.problem import Problem
from .._model.structure import Structure, System
from ..sets import Discs
from .contacts import lengths, nudge, of_pairs, of_part
from .linear import Dense, MatrixFree
from .neighbours import Neighbours, carry_over, find_neighbours, is_stale, no_neighbours
from .penalty import Penalty, reach_of


class Leeway(NamedTuple):
    """Where a stage solve may be less than exact, for an optimizer that needs no more."""

    # Newton's last step starts from this relative residual, and leaves about its square.
    last_step: Any = 1e-6
    # 0 leaves the pairs' curvature out of derivatives. It makes those of a jam grow without bound.
    buckling: Any = 1.0


EXACT = Leeway()


class Cone(diffrax.AbstractTerm):
    """The term −Σ λ_i ∇ψ_i(t, x) dt.

    Explicit solvers use `vf`. `Implicit` uses the rest, which works on "rows": all constraints,
    or for a crowd the listed pairs followed by all other constraints.
    """

    structure: Structure = eqx.field(static=True)
    problem: Problem  # unpacked before any loop, which would copy its tables in each step
    penalty: Penalty
    leeway: Leeway = EXACT

    @property
    def system(self) -> System:
        """The problem's functions."""
        return System(self.structure, self.problem)

    def multipliers(self, values: Array, cap: float | None = None) -> Array:
        """λ for the values of all r constraints, with γψ cut off at `cap`. Not for a barrier."""
        softness, log_gain = (self.structure.for_all(array) for array in self.penalty[:2])
        exponent = values / softness
        return jnp.exp(log_gain + (exponent if cap is None else jnp.minimum(exponent, cap)))

    def vf(self, t: Any, y: Array, args: Any, cap: float | None = None) -> Array:
        system = self.system
        values, pull = jax.vjp(lambda x: system.constraints(t, x), nudge(y[: self.structure.n]))
        return -system.lift(pull(self.multipliers(values, cap))[0])

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Array, control: Any) -> Array:
        return vf * control

    @property
    def row_penalty(self) -> Penalty:
        """The penalty of each row."""
        if self.structure.crowd is None:
            return self.penalty
        extra = (self.structure.capacity - 1, 0)
        return Penalty(*(jnp.pad(array, extra, mode="edge") for array in self.penalty[:2]))

    def _crowd(self, system: System) -> tuple[Discs, list[tuple[Any, int]]]:
        others = list(zip(system.parts, self.structure.part_lengths, strict=True))
        discs = others.pop(self.structure.crowd or 0)[0]
        assert isinstance(discs, Discs)
        return discs, others

    def rows(self, t: Any, x: Array, near: Neighbours | None) -> Array:
        """ψ of each row."""
        system = self.system
        if near is None:
            return system.constraints(t, x)
        discs, others = self._crowd(system)
        overlaps = discs.overlaps(near.first, near.second, t, x, *system.params)
        listed = jnp.where(near.used, overlaps, -1e50)
        return jnp.concatenate([listed, *(system.apply(part, t, x) for part, _ in others)])

    def row_numbers(self, near: Neighbours) -> Array:
        """Which of the r constraints each row is; r for an unused row."""
        structure = self.structure
        before = sum(structure.part_lengths[: structure.crowd])
        others = jnp.arange(structure.r - structure.pairs)
        listed = jnp.where(near.used, near.numbers + before, structure.r)
        return jnp.concatenate([listed, others + (others >= before) * structure.pairs])

    def reaction(self, t: Any, x: Array, mu: Array, near: Neighbours | None) -> tuple[Array, Array]:
        """(Σ μ_i ∇ψ_i, ψ) over the rows."""
        values, pull = jax.vjp(lambda x: self.rows(t, x, near), nudge(x))
        return pull(mu)[0], values

    def linearize(
        self, t: Any, x: Array, mu: Array, near: Neighbours | None
    ) -> tuple[Array, Array, Dense | MatrixFree]:
        """ψ and |∇ψ| of each row, and the linear system of a stage at (x, μ)."""
        if near is None:
            (_, values), derivative = jax.linearize(lambda x: self.reaction(t, x, mu, None), x)
            hessian, gradients = jax.vmap(derivative, out_axes=1)(jnp.eye(x.size))
            slopes = lengths(gradients)
            return values, slopes, Dense(jnp.eye(x.size) + hessian, gradients / slopes[:, None])
        system = self.system
        discs, others = self._crowd(system)
        cuts = list(itertools.accumulate([self.structure.capacity, *(size for _, size in others)]))[
            :-1
        ]
        listed, *rest = jnp.split(mu, cuts)
        parts = [of_pairs(near, discs.radii(t, *system.params), x, listed)]
        parts += [
            of_part(system, part, t, x, own) for (part, _), own in zip(others, rest, strict=True)
        ]

        def apply(dx: Array, amounts: Array) -> tuple[Array, Array]:
            images = [
                p.apply(dx, own) for p, own in zip(parts, jnp.split(amounts, cuts), strict=True)
            ]
            return sum((force for force, _ in images), dx), jnp.concatenate([c for _, c in images])

        values = jnp.concatenate([part.values for part in parts])
        slopes = jnp.concatenate([part.slopes for part in parts])
        return values, slopes, MatrixFree(apply, x.size)

    def no_neighbours(self) -> Neighbours | None:
        """The neighbour list to start from, or None if this is no crowd."""
        if self.structure.crowd is None:
            return None
        return no_neighbours(self._crowd(self.system)[0].count, self.structure.capacity)

    def refresh(
        self, t: Any, x: Array, mu: Array, near: Neighbours | None
    ) -> tuple[Array, Neighbours | None]:
        """A neighbour list that holds every pair within reach at x, and μ arranged for it."""
        if near is None:
            return mu, None
        system, capacity = self.system, self.structure.capacity
        discs = self._crowd(system)[0]
        centres, radii = discs.centres(x), discs.radii(t, *system.params)
        reach = reach_of(self.penalty)

        def rebuild() -> tuple[Array, Neighbours]:
            new = find_neighbours(centres, radii, reach, capacity)
            return jnp.concatenate([carry_over(mu[:capacity], near, new), mu[capacity:]]), new

        return lax.cond(is_stale(near, centres, radii) | near.overflow, rebuild, lambda: (mu, near))
