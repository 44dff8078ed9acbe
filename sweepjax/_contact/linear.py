"""The linear systems of a stage solve.

Both the Newton step and the derivative of a stage solve, for (dx, dν),

    W dx + Pᵀ dν = force,      ν·(N dx + gap) = (ℓ + δν) dν,

where N holds the unit normals, W = I + E·Σ μ_i ∇²ψ_i, ν is each constraint's push along its normal
and ℓ its layer width. P is N·E, scaled so that each row has a unit product with its normal. W also
holds the derivative of E, and that of a stiff f. The small δ keeps the system regular when
constraints are redundant.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from .._core.arguments import AnyArray
from .._core.sums import summed
from .._model.mobility import times
from .._model.structure import LARGE

_UNROLL_UP_TO = 8
# Reducing the system to its states squares its condition number, so the slack is bounded below. A
# further pass removes the error that this makes.
LEAST_SLACK = 1e-8
_FEWEST_ACTIVE = 32


def matvec(matrix: AnyArray, vector: AnyArray) -> Array:
    """matrix @ vector, over any leading axes, with no library call."""
    return summed(matrix * vector[..., None, :], -1)


def matmul(left: AnyArray, right: AnyArray) -> Array:
    """left @ right, over any leading axes, with no library call."""
    return summed(left[..., :, :, None] * right[..., None, :, :], -2)


def eliminate(matrix: Array, rhs: Array) -> Array:
    """Solve a symmetric quasi-definite system, for a vector or for the columns of a matrix.

    Such systems need no pivoting. Small ones avoid LAPACK, since a library call in a loop body
    keeps XLA from compiling the loop into one kernel.
    """
    size = len(rhs)
    if size >= LARGE:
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


class StageSystem(Protocol):
    """The matrices W, N and P, in some form."""

    @property
    def symmetric(self) -> bool:
        """Whether W is symmetric and P is N."""
        ...

    def push(self, amounts: Array) -> Array:
        """Pᵀ amounts."""
        ...

    def apply(self, dx: Array, amounts: Array) -> tuple[Array, Array]:
        """(W dx + Pᵀ amounts, N dx)."""
        ...

    def solve(
        self, product: Any, weights: Array, slack: Array, rhs: Array, exact: bool, transposed: bool
    ) -> Array:
        """Solve [W, (wP)ᵀ; wN, −slack] v = rhs, with w the weights, or the transposed system.

        `product` multiplies by that matrix. Unless it is `exact`, v need only serve a Newton step.
        """
        ...


def refined(product: Any, approximate: Callable[[Array], Array], rhs: Array, passes: int) -> Array:
    """Iterative refinement, until rounding or for so many passes."""
    if passes == 1:
        return approximate(rhs)

    def improve(state: tuple) -> tuple:
        count, v, left = state
        v = v + approximate(left)
        return count + 1, v, rhs - product(v)

    def unfinished(state: tuple) -> Array:
        return (state[0] < passes) & ~(jnp.abs(state[2]).max() <= 1e-13 * jnp.abs(rhs).max())

    return lax.while_loop(unfinished, improve, (0, jnp.zeros_like(rhs), rhs))[1]


class Dense(NamedTuple):
    """A small system. `directions` is P, or None if the system is symmetric."""

    curvature: Array
    normals: Array
    directions: Array | None = None

    @property
    def symmetric(self) -> bool:
        return self.directions is None

    def push(self, amounts: Array) -> Array:
        directions = self.normals if self.directions is None else self.directions
        return (directions * amounts[:, None]).sum(0)

    def apply(self, dx: Array, amounts: Array) -> tuple[Array, Array]:
        return matvec(self.curvature, dx) + self.push(amounts), matvec(self.normals, dx)

    def solve(
        self, product: Any, weights: Array, slack: Array, rhs: Array, exact: bool, transposed: bool
    ) -> Array:
        (r, n), curvature = self.normals.shape, self.curvature
        rows = columns = self.normals * weights[:, None]
        if self.directions is not None:
            columns = self.directions * weights[:, None]
        if transposed:
            curvature, rows, columns = curvature.T, columns, rows
        if r <= n:
            top = jnp.concatenate([curvature, columns.T], axis=1)
            bottom = jnp.concatenate([rows, -slack * jnp.eye(r)], axis=1)
            return _eliminate_once(jnp.concatenate([top, bottom]), rhs)
        loose = jnp.maximum(slack, LEAST_SLACK)
        scaled = columns / loose[:, None]
        matrix = curvature + (scaled[:, :, None] * rows[:, None, :]).sum(0)

        def refine(_: int, v: Array) -> Array:
            left = rhs - product(v)
            dx = _eliminate_once(matrix, left[:n] + (scaled * left[n:, None]).sum(0))
            return v + jnp.concatenate([dx, (matvec(rows, dx) - left[n:]) / loose])

        return lax.fori_loop(0, 2, refine, jnp.zeros_like(rhs))


class Active(NamedTuple):
    """A large system, of which only the rows that push are factored. None stands for W = I."""

    curvature: Array | None
    gradients: Array
    slopes: Array
    mobility: Array | None
    compliances: Any

    @property
    def symmetric(self) -> bool:
        return self.curvature is None and self.mobility is None

    @property
    def _yields(self) -> Array:
        return self.slopes if self.mobility is None else self.slopes * self.compliances

    def push(self, amounts: Array) -> Array:
        return times(self.mobility, (amounts / self._yields) @ self.gradients)

    def apply(self, dx: Array, amounts: Array) -> tuple[Array, Array]:
        force = dx if self.curvature is None else self.curvature @ dx
        return force + self.push(amounts), self.gradients @ dx / self.slopes

    def solve(
        self, product: Any, weights: Array, slack: Array, rhs: Array, exact: bool, transposed: bool
    ) -> Array:
        """Shapes are static, so there is a branch for each of a few numbers of active rows."""
        r, acting = weights.size, weights > 1e-8
        sizes = [_FEWEST_ACTIVE * 2**k for k in range(r.bit_length()) if _FEWEST_ACTIVE * 2**k < r]
        slack, (order,) = jnp.maximum(slack, LEAST_SLACK), jnp.nonzero(acting, size=r, fill_value=r)

        def branch(size: int) -> Array:
            approximate = self._inverse(order[:size], weights, slack, transposed)
            return refined(product, approximate, rhs, 1 + 2 * exact)

        branches = [functools.partial(branch, size) for size in (*sizes, r)]
        return lax.switch((acting.sum() > jnp.array(sizes)).sum(), branches)

    def _inverse(self, chosen: Array, weights: Array, slack: Array, transposed: bool) -> Any:
        """The solver that sees the rows `chosen`, in their own space if that is the smaller."""
        gradients, n = jnp.take(self.gradients, chosen, 0, mode="clip"), self.gradients.shape[1]

        def of_chosen(array: Array, fill: float = 0.0) -> Array:
            return jnp.take(array, chosen, fill_value=fill)

        rows = gradients * of_chosen(weights / self.slopes)[:, None]
        columns = times(self.mobility, gradients) * of_chosen(weights / self._yields)[:, None]
        curvature, loose = (
            jnp.eye(n) if self.curvature is None else self.curvature,
            of_chosen(slack, 1.0),
        )
        if transposed:
            curvature, rows, columns = curvature.T, columns, rows
        dual = self.curvature is None and chosen.size <= n
        matrix = (
            rows @ columns.T + jnp.diag(loose) if dual else curvature + columns.T / loose @ rows
        )
        if self.symmetric:
            solve = functools.partial(linalg.cho_solve, linalg.cho_factor(matrix, lower=True))
        else:
            solve = functools.partial(linalg.lu_solve, linalg.lu_factor(matrix))

        def inverse(rhs: Array) -> Array:
            force, gap = rhs[:n], of_chosen(rhs[n:])
            if dual:
                v = solve(rows @ force - gap)
                dx = force - v @ columns
            else:
                dx = solve(force + (gap / loose) @ columns)
                v = (rows @ dx - gap) / loose
            return jnp.concatenate([dx, (-rhs[n:] / slack).at[chosen].set(v, mode="drop")])

        return inverse


def solve_stage_system(
    system: StageSystem,
    pushes: Array,
    widths: Array,
    rhs: tuple[Array, Array],
    regularization: Array | float,
    exact: bool = False,
) -> tuple[Array, Array]:
    """(dx, dν) for `rhs` = (force, gap). Only an `exact` solve can be differentiated."""
    force, gap = rhs
    # Scaling row i by √(ν/(ν + ℓ)) keeps the system symmetric, and bounded from ν = 0 to ℓ = 0.
    touching = pushes > 0
    total = jnp.where(touching, pushes + widths, 1.0)
    weights = jnp.where(touching, jnp.sqrt(jnp.where(touching, pushes, 1.0) / total), 0.0)
    slack = jnp.where(touching, widths / total + regularization, 1.0)

    def product(v: Array) -> Array:
        moved, closing = system.apply(v[: force.size], weights * v[force.size :])
        return jnp.concatenate([moved, weights * closing - slack * v[force.size :]])

    def solve(transposed: bool, product: Any, rhs: Array) -> Array:
        return system.solve(product, weights, slack, rhs, exact, transposed)

    stacked, forward = jnp.concatenate([force, -weights * gap]), functools.partial(solve, False)
    if exact:
        backward = None if system.symmetric else functools.partial(solve, True)
        solution = lax.custom_linear_solve(product, stacked, forward, backward, system.symmetric)
    else:
        solution = forward(product, stacked)
    return solution[: force.size], weights * solution[force.size :]
