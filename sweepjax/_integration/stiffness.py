"""Whether f is stiff: whether explicit steps would be limited by their stability.

This is the test of Hairer and Wanner, with the eigenvalues of ∂f/∂x at a few points of the path. It
is compiled only for fixed steps, or once a path has taken suspiciously many.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.program import program
from .._model.structure import Model, Structure, System

POINTS = 8
_KRYLOV = 20  # a larger Jacobian is reduced to this size by Arnoldi's method
# In step × rate of decay: a mode that lives for about one step, and one that overturns the step.
LIMITING, UNSTABLE = 1.0, 2.0


def _reduced_jacobian(system: System, t: Array, x: Array, u: Array) -> Array:
    apply = jax.linearize(lambda x: system.apply(system.problem.dynamics, t, x, u), x)[1]
    if x.size <= _KRYLOV:
        return jax.vmap(apply)(jnp.eye(x.size))

    def extend(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, vector = state
        rest = vector - (basis @ vector) @ basis
        rest -= (basis @ rest) @ basis
        new = jnp.linalg.norm(rest) > 1e-10 * jnp.linalg.norm(vector)
        rest = jnp.where(new, rest / jnp.linalg.norm(rest), 0.0)
        return basis.at[k].set(rest), apply(rest)

    first = jnp.zeros((_KRYLOV, x.size)), jnp.cos(jnp.arange(x.size) ** 2.0)
    basis = lax.fori_loop(0, _KRYLOV, extend, first)[0]
    return jax.vmap(apply)(basis) @ basis.T


def _jacobians(structure: Structure, inputs: tuple) -> Array:
    system = System(structure, inputs[0])
    return lax.map(lambda point: _reduced_jacobian(system, *point), inputs[1:])


def decay_rates(model: Model, ts: Any, xs: Any, us: Any) -> np.ndarray:
    """The largest −Re λ at each of `POINTS` points; 0 where f is not finite."""
    inputs = model.data, ts, xs, us
    matrices = program(model.structure, "jacobians", _jacobians, inputs)(inputs)
    finite = np.isfinite(matrices).all((1, 2), keepdims=True)
    return -np.linalg.eigvals(np.where(finite, matrices, 0.0)).real.min(1)
