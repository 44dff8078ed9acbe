"""The linearized optimality conditions of a chain, solved by Riccati recursions."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._contact.linear import matmul, matvec
from .._optimization.methods.riccati import recursion

_REFINEMENTS = 2  # each removes most of the error that the springs and `flat` leave


class Unknowns(NamedTuple):
    """With a row for each link."""

    z: Any
    costates: Any  # of the next s
    multipliers: Any  # of its constraints


class Conditions(NamedTuple):
    """The symmetric matrix, by its blocks."""

    hessians: Any
    dynamics: Any
    rows: Any  # of the constraints, and 0 for those that have room
    weights: Any  # of the springs that stand in for them
    flat: Any  # the curvature that each entry of v is given, lest it have none

    def times(self, step: Unknowns) -> Unknowns:
        """The product."""
        (held, size), z = self.dynamics.shape[1:], step.z
        earlier = jnp.pad(step.costates[:-1], ((1, 0), (0, size - held)))
        slopes = matvec(self.hessians, z) + matvec(self.dynamics.mT, step.costates) - earlier
        defects = matvec(self.dynamics, z) - jnp.pad(z[1:, :held], ((0, 1), (0, 0)))
        slopes += matvec(self.rows.mT, step.multipliers)
        return Unknowns(slopes, defects, matvec(self.rows, z))

    def _refined(self, sides: Unknowns) -> Unknowns:
        (held, size), stiff = self.dynamics.shape[1:], self.rows.mT * self.weights[:, None]
        flat = jnp.pad(self.flat, ((0, 0), (held, 0)))[..., None] * np.eye(size)
        matrices = self.hessians + flat + matmul(stiff, self.rows)

        def refine(_: Array, step: Unknowns) -> Unknowns:
            left = jax.tree.map(jnp.subtract, sides, self.times(step))
            gradient = -left.z - matvec(stiff, left.multipliers)
            z, _, costates, _ = recursion(self.dynamics, -left.costates, matrices, gradient)
            multipliers = self.weights * (matvec(self.rows, z) - left.multipliers)
            more = Unknowns(z, jnp.pad(costates[1:], ((0, 1), (0, 0))), multipliers)
            return jax.tree.map(jnp.add, step, more)

        return lax.fori_loop(0, _REFINEMENTS, refine, jax.tree.map(jnp.zeros_like, sides))

    def solve(self, sides: Unknowns) -> Unknowns:
        """A linear map that JAX can transpose and differentiate."""
        vector, unravel = ravel_pytree(sides)

        def on_vector(function: Any, vector: Array) -> Array:
            return ravel_pytree(function(unravel(vector)))[0]

        product, solve = (functools.partial(on_vector, f) for f in (self.times, self._refined))
        return unravel(
            lax.custom_linear_solve(product, vector, lambda _, b: solve(b), symmetric=True)
        )
