"""The penalized normal cone as a diffrax term."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.mobility import times
from .._model.problem import Problem
from .._model.structure import Structure, System
from .crowd import rows_of
from .linear import eliminate, matmul, matvec
from .penalty import Penalty
from .rows import Linearized, Rows, nudge

_REDUNDANCY = 1e-10  # added to the unit diagonal of the equalities' Gram matrix


class Leeway(NamedTuple):
    """Where a stage solve may be less than exact, for an optimizer that needs no more."""

    # Newton's last step starts from this relative residual, and leaves about its square.
    last_step: Any = 1e-6
    # 0 leaves the pairs' curvature out of derivatives. It makes those of a jam grow without bound.
    buckling: Any = 1.0


EXACT = Leeway()


class Cone(diffrax.AbstractTerm):
    """The term −E·Σ λ_i ∇ψ_i(t, x) dt. Explicit solvers use `vf`, and `Implicit` the rest."""

    structure: Structure = eqx.field(static=True)
    problem: Problem  # unpacked before any loop, which would copy its tables in each step
    penalty: Penalty
    leeway: Leeway = EXACT
    splits: bool = eqx.field(static=True, default=False)  # a stage that fails is split
    control: Any = None  # if given, a stage is implicit in f too, under this control

    @property
    def system(self) -> System:
        """The problem's functions."""
        return System(self.structure, self.problem)

    @property
    def rows(self) -> Rows:
        """The constraints that a stage works on."""
        return rows_of(self.system)

    def forces(self, t: Any, x: Array, u: Any, cap: float | None = None) -> tuple[Array, Array]:
        """The velocity and all r multipliers, with γψ cut off at `cap`. Not for a barrier."""
        system, layout = self.system, self.structure.layout
        values, pull = jax.vjp(lambda x: system.constraints(t, x), nudge(x))
        softness, log_gain = (layout.for_all(array) for array in self.penalty[:2])
        values = jnp.where(layout.equalities, 0.0, values) if any(layout.equal) else values
        exponent = values / softness
        multipliers = jnp.exp(log_gain + (exponent if cap is None else jnp.minimum(exponent, cap)))
        if any(layout.equal):
            multipliers = jnp.where(layout.equalities, 0.0, multipliers)
            velocity = system.apply(self.problem.dynamics, t, x, u)
            velocity -= times(system.mobility(t, x), pull(multipliers)[0])
            cuts = np.cumsum(np.compress(layout.equal, layout.lengths))[:-1]
            holding = iter(jnp.split(self._holding(t, x, velocity), cuts))
            parts = zip(
                jnp.split(multipliers, np.cumsum(layout.lengths)[:-1]), layout.equal, strict=True
            )
            multipliers = jnp.concatenate([next(holding) if equal else own for own, equal in parts])
        return -times(system.mobility(t, x), pull(multipliers)[0]), multipliers

    def _holding(self, t: Any, x: Array, velocity: Array) -> Array:
        """The equalities' multipliers that keep them from changing, at this velocity."""
        system, layout = self.system, self.structure.layout
        parts = [part for part, equal in zip(system.parts, layout.equal, strict=True) if equal]

        def values(t: Any, x: Array) -> Array:
            return jnp.concatenate([system.apply(part, t, x) for part in parts])

        rates = jax.jvp(values, (jnp.asarray(t, float), x), (jnp.ones(()), velocity))[1]
        gradients = jax.jacfwd(values, 1)(t, x)
        gram = matmul(times(system.mobility(t, x), gradients), gradients.T)
        damped = gram + np.eye(rates.size) * (_REDUNDANCY * gram + 1e-300)
        found = eliminate(damped, rates)
        return found + eliminate(damped, rates - matvec(gram, found))

    def vf(self, t: Any, y: Array, args: Any, cap: float | None = None) -> Array:
        return self.system.lift(self.forces(t, y[: self.structure.n], args, cap)[0])

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Array, control: Any) -> Array:
        return vf * control

    @property
    def row_penalty(self) -> Penalty:
        """The penalty of each row. An equality is held exactly."""
        layout, penalty = self.structure.layout, self.penalty
        softness, log_gain = map(layout.for_rows, penalty[:2])
        if any(layout.equal):
            softness = jnp.where(layout.row_equalities, 0.0, softness)
        return penalty._replace(softness=softness, log_gain=log_gain)

    def two_sided(self, equality: Any, inequality: Array) -> Array:
        """For each row, the one of these that suits its kind."""
        layout = self.structure.layout
        return (
            jnp.where(layout.row_equalities, equality, inequality)
            if any(layout.equal)
            else inequality
        )

    def drift(self, t: Any, a: Any, x: Array) -> Any:
        """The move by f that a stage of weight a takes implicitly."""
        if self.control is None:
            return 0.0
        return a * self.system.apply(self.problem.dynamics, t, x, self.control)

    def linearize(self, t: Any, a: Any, x: Array, mu: Array, near: Any) -> Linearized:
        """The equations of a stage at (x, μ)."""
        drift = None if self.control is None else lambda x: self.drift(t, a, x)
        return self.rows.linearize(t, x, mu, near, drift)
