"""The linear systems of a stage solve.

Both the Newton step and the derivative of a stage solve, for (dx, dν),

    W dx + Nᵀ dν = force,      ν·(N dx + gap) = (ℓ + δν) dν,

where N holds the unit normals, W = I + Σ μ_i ∇²ψ_i, ν ≥ 0 is each constraint's push and ℓ its
layer width. The small δ keeps the system regular when constraints are redundant.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_UNROLL_UP_TO = 8
_LAPACK_FROM = 40


def matvec(matrix: Array, vector: Array) -> Array:
    """matrix @ vector, over any leading axes, with no library call."""
    return (matrix * vector[..., None, :]).sum(-1)


def matmul(left: Array, right: Array) -> Array:
    """left @ right, over any leading axes, with no library call."""
    return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)


def eliminate(matrix: Array, rhs: Array) -> Array:
    """Solve a symmetric quasi-definite system, for a vector or for the columns of a matrix.

    Such systems need no pivoting. Small ones avoid LAPACK, since a library call in a loop body
    keeps XLA from compiling the loop into one kernel.
    """
    size = len(rhs)
    if size >= _LAPACK_FROM:
        return jnp.linalg.solve(matrix, rhs.reshape(size, -1)).reshape(rhs.shape)
    table = jnp.concatenate([matrix, rhs.reshape(size, -1)], axis=1)
    rows = jnp.arange(size)[:, None]
    if size <= _UNROLL_UP_TO:
        for k in range(size):
            pivot_row = table[k, 1:] / table[k, 0]
            table = jnp.where(rows == k, pivot_row, table[:, 1:] - table[:, :1] * pivot_row)
        return table.reshape(rhs.shape)

    def clear_column(k: Array, table: Array) -> Array:
        row = lax.dynamic_slice_in_dim(table, k, 1, 0)
        row = row / lax.dynamic_slice_in_dim(row, k, 1, 1)
        return jnp.where(rows == k, row, table - lax.dynamic_slice_in_dim(table, k, 1, 1) * row)

    return lax.fori_loop(0, size, clear_column, table)[:, size:].reshape(rhs.shape)


@jax.custom_batching.custom_vmap
def _eliminate_once(matrix: Array, rhs: Array) -> Array:
    """`eliminate`, which under vmap reduces a shared matrix once for all right-hand sides."""
    return eliminate(matrix, rhs)


@_eliminate_once.def_vmap
def _batched(size: int, batched: list[bool], matrix: Array, rhs: Array) -> tuple[Array, bool]:
    if batched[0]:
        return jax.vmap(eliminate, (0, 0 if batched[1] else None))(matrix, rhs), True
    return jnp.moveaxis(_eliminate_once(matrix, jnp.moveaxis(rhs, 0, -1)), -1, 0), True


class _Lanczos(NamedTuple):
    iteration: Array
    solution: Array
    basis: tuple[Array, Array]
    directions: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    coupling: Array
    residual: Array


def minres(apply: Callable[[Array], Array], rhs: Array, rtol: Array | float) -> Array:
    """Solve a symmetric, possibly indefinite system by MINRES (Paige and Saunders, 1975)."""
    size = jnp.sqrt((rhs * rhs).sum())

    def unfinished(state: _Lanczos) -> Array:
        return (jnp.abs(state.residual) > rtol * size) & (state.iteration < 200 + 2 * rhs.size)

    def iterate(state: _Lanczos) -> _Lanczos:
        (before, vector), (c0, c1), (s0, s1) = state.basis, state.cosines, state.sines
        image = apply(vector)
        diagonal = (image * vector).sum()
        image = image - diagonal * vector - state.coupling * before
        coupling = jnp.sqrt((image * image).sum())
        # The last two Givens rotations act on the new column; a third makes it triangular.
        pivot = c1 * diagonal - c0 * s1 * state.coupling
        above = s1 * diagonal + c0 * c1 * state.coupling
        length = jnp.sqrt(pivot**2 + coupling**2) + 1e-300
        older, old = state.directions
        direction = (vector - s0 * state.coupling * older - above * old) * (1 / length)
        return _Lanczos(
            state.iteration + 1,
            state.solution + pivot / length * state.residual * direction,
            (vector, image * (1 / (coupling + 1e-300))),
            (old, direction),
            (c1, pivot / length),
            (s1, coupling / length),
            coupling,
            -coupling / length * state.residual,
        )

    none, zero, one = jnp.zeros_like(rhs), jnp.zeros(()), jnp.ones(())
    basis = (none, rhs / (size + 1e-300))
    start = _Lanczos(jnp.array(0), none, basis, (none, none), (one, one), (zero, zero), zero, size)
    return lax.while_loop(unfinished, iterate, start).solution


class Dense(NamedTuple):
    """The stage system from its matrices W and N."""

    curvature: Array
    normals: Array

    def push(self, amounts: Array) -> Array:
        """Nᵀ amounts."""
        return (self.normals * amounts[:, None]).sum(0)

    def apply(self, dx: Array, amounts: Array) -> tuple[Array, Array]:
        """(W dx + Nᵀ amounts, N dx)."""
        return (self.curvature * dx).sum(1) + self.push(amounts), (self.normals * dx).sum(1)

    def solve(self, weights: Array, slack: Array, rhs: Array, rtol: Array | float) -> Array:
        """Solve [W, (wN)ᵀ; wN, −slack] v = rhs, with w the weights."""
        r, n = self.normals.shape
        rows = self.normals * weights[:, None]
        if r <= n:
            top = jnp.concatenate([self.curvature, rows.T], axis=1)
            bottom = jnp.concatenate([rows, -slack * jnp.eye(r)], axis=1)
            return _eliminate_once(jnp.concatenate([top, bottom]), rhs)
        # With many constraints, reduce to n × n. That squares the condition number, so the slack
        # is bounded below, and a second pass removes the error that this makes.
        loose = jnp.maximum(slack, 1e-8)
        scaled = rows / loose[:, None]
        if n >= _LAPACK_FROM:
            matrix = self.curvature + rows.T @ scaled
        else:
            matrix = self.curvature + (rows[:, :, None] * scaled[:, None, :]).sum(0)

        def refine(_: int, v: Array) -> Array:
            force, closing = self.apply(v[:n], weights * v[n:])
            left = rhs[n:] - weights * closing + slack * v[n:]
            dx = _eliminate_once(matrix, rhs[:n] - force + (scaled * left[:, None]).sum(0))
            return v + jnp.concatenate([dx, ((rows * dx).sum(1) - left) / loose])

        return lax.fori_loop(0, 2, refine, jnp.zeros_like(rhs))


class MatrixFree(NamedTuple):
    """The stage system from its action (dx, amounts) -> (W dx + Nᵀ amounts, N dx)."""

    apply: Callable[[Array, Array], tuple[Array, Array]]
    n: int

    def push(self, amounts: Array) -> Array:
        """Nᵀ amounts."""
        return self.apply(jnp.zeros(self.n), amounts)[0]

    def solve(self, weights: Array, slack: Array, rhs: Array, rtol: Array | float) -> Array:
        """Solve [W, (wN)ᵀ; wN, −slack] v = rhs, with w the weights."""
        return minres(_product(self, weights, slack), rhs, rtol)


def _product(system: Dense | MatrixFree, weights: Array, slack: Array) -> Callable[[Array], Array]:
    def product(v: Array) -> Array:
        dx, scaled = v[: -weights.size], v[-weights.size :]
        force, closing = system.apply(dx, weights * scaled)
        return jnp.concatenate([force, weights * closing - slack * scaled])

    return product


def solve_stage_system(
    system: Dense | MatrixFree,
    pushes: Array,
    widths: Array,
    rhs: tuple[Array, Array],
    regularization: Array | float,
    *,
    rtol: Array | float = 1e-10,
    transposable: bool = False,
) -> tuple[Array, Array]:
    """(dx, dν) for `rhs` = (force, gap)."""
    force, gap = rhs
    # Scaling row i by √(ν/(ν + ℓ)) makes the system symmetric, and bounded from ν = 0 to ℓ = 0.
    touching = pushes > 0
    total = jnp.where(touching, pushes + widths, 1.0)
    weights = jnp.where(touching, jnp.sqrt(jnp.where(touching, pushes, 1.0) / total), 0.0)
    slack = jnp.where(touching, widths / total + regularization, 1.0)
    stacked = jnp.concatenate([force, -weights * gap])
    if transposable:
        solution = jax.lax.custom_linear_solve(
            _product(system, weights, slack),
            stacked,
            lambda _, b: system.solve(weights, slack, b, rtol),
            symmetric=True,
        )
    else:
        solution = system.solve(weights, slack, stacked, rtol)
    return solution[: force.size], weights * solution[force.size :]
