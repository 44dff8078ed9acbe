"""The paper's start x0^k of `geometry.Start`, for numbers that are traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contact.linear import eliminate, matmul, matvec
from .._contact.penalty import Penalty, normal_cone
from .._model.mobility import times
from .._model.structure import Structure, System
from .geometry import HALVINGS, Local, distance_for, local_at, rounding
from .integrators import IMPLICIT
from .laws import stepper_for

# The direction's projections take so many sweeps, and are left out for more constraints than this.
_SWEEPS, _MOST_PROJECTED = 200, 64


def _moves(local: Local, equalities: np.ndarray, rows: Array, wanted: Array) -> Array:
    """The move that the force in each row makes, while the equalities change by `wanted`."""
    moves = times(local.mobility, rows)
    if not equalities.any():
        return moves
    held = local.gradients[equalities]
    pushes = times(local.mobility, held)
    gram = matmul(pushes, held.T)
    gram += np.eye(len(gram)) * (1e-12 * gram + 1e-300)
    return moves + matmul(eliminate(gram, (wanted - matmul(moves, held.T)).T).T, pushes)


def _inward(normals: Array, moves: Array) -> Array:
    """The sum of the projections of the −∇ψ_j onto the tangent cone, by coordinate descent."""
    count = len(normals)
    if count > _MOST_PROJECTED:
        return -moves.sum(0)
    gram = matmul(moves, normals.T)

    def descend(k: Array, weights: Array) -> Array:
        here = np.arange(count) == k % count
        column = matvec(gram, 1.0 * here)
        step = matvec(weights, column) / ((column * here).sum() + 1e-300)
        return jnp.where(here & ~here[:, None], jnp.maximum(weights - step[:, None], 0.0), weights)

    weights = lax.fori_loop(0, _SWEEPS * count * (count > 1), descend, jnp.eye(count))
    return -matvec(moves.T, weights.sum(0))


def shifted_start(system: System, x0: Array, penalty: Penalty) -> Array:
    """x0 + σ·d if x0 is on the boundary under a finite exponential penalty, and else x0."""
    structure, constants = system.structure, system.problem.constants
    local, equalities = local_at(system, 0.0, x0), structure.layout.equalities
    if not structure.shifts_start or not local.gradients.size:
        return x0
    active = (local.values >= -rounding(local, x0)) & ~equalities

    def on_equalities(_: Array, x: Array) -> Array:
        there = local_at(system, 0.0, x)
        return x + _moves(there, equalities, 0 * x[None], -there.values[equalities])[0]

    def shifted() -> Array:
        normals = local.gradients if constants else local.gradients / local.slopes[:, None]
        normals = jnp.where(active[:, None], normals, 0.0)
        moves = _moves(local, equalities, normals, jnp.zeros(()))
        direction = _inward(normals, moves)
        length = jnp.linalg.norm(direction)
        direction = jnp.where(length > 1e-9 * jnp.abs(moves).max(), direction / length, 0.0)
        distance = distance_for(system.problem, structure, local, active, direction, penalty)
        limits = jnp.where(active | bool(constants), 0.0, 0.5 * local.values)

        def halve(state: tuple) -> tuple:
            x = x0 + distance * 0.5 ** state[0] * direction
            x = lax.fori_loop(0, 4, on_equalities, x) if equalities.any() else x
            fits = (equalities | (system.constraints(0.0, x) < limits)).all()
            return state[0] + 1, fits, jnp.where(fits, x, x0)

        return lax.while_loop(lambda s: (s[0] < HALVINGS) & ~s[1], halve, (0, False, x0))[2]

    shifts = active.any() & penalty.softness.any() & (penalty.barrier == 0)
    return lax.cond(shifts, shifted, lambda: x0)


def shift_program(structure: Structure) -> Any:
    """The jitted function (data, penalty) -> x0^k − x0, for the x0 that lies in C(0)."""

    def shift(data: Array, penalty: Penalty) -> Array:
        system, cone = System(structure, data), normal_cone(structure.penalties)
        x0 = system.problem.x0
        x0 = (
            stepper_for(system, IMPLICIT, cone).settled(cone)
            if system.problem.project_start
            else x0
        )
        return shifted_start(system, x0, penalty) - x0

    return structure.programs.setdefault("shift", jax.jit(shift))
