"""A stage's linear system from the action of its parts, for states too many to form its matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._model.mobility import root, times
from .linear import refined

_MOST_PASSES = 30  # of the refinement that takes in how the mobility changes with x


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


def solve_by_minres(
    free: "MatrixFree", factor: Any, weights: Array, slack: Array, rhs: Array, exact: bool
) -> Array:
    """Solve [I + LHL, (wNL)ᵀ; wNL, −slack] v = rhs, with w the weights and L the `factor` of E."""

    def product(v: Array) -> Array:
        move, scaled = v[: -weights.size], v[-weights.size :]
        dx = times(factor, move)
        force = move + times(factor, free.curve(dx) + free.spread(weights * scaled))
        return jnp.concatenate([force, weights * free.gather(dx) - slack * scaled])

    return minres(product, rhs, 1e-11 if exact else 1e-6)


class MatrixFree(NamedTuple):
    """The stage system with W = I + E·H + `drag`.

    With E = L·L and moves counted in L's columns it is symmetric, and `core` solves that form.
    """

    curve: Callable[[Array], Array]  # H = Σ μ_i ∇²ψ_i
    spread: Callable[[Array], Array]  # Nᵀ
    gather: Callable[[Array], Array]  # N
    mobility: Array | None
    compliances: Any
    drag: Callable[[Array], Array] | None
    core: Callable[..., Array] = solve_by_minres

    @property
    def symmetric(self) -> bool:
        return self.mobility is None

    def push(self, amounts: Array) -> Array:
        if self.mobility is None:
            return self.spread(amounts)
        return times(self.mobility, self.spread(amounts / self.compliances))

    def apply(self, dx: Array, amounts: Array) -> tuple[Array, Array]:
        force = dx + times(self.mobility, self.curve(dx)) + self.push(amounts)
        return force if self.drag is None else force + self.drag(dx), self.gather(dx)

    def solve(
        self, product: Any, weights: Array, slack: Array, rhs: Array, exact: bool, transposed: bool
    ) -> Array:
        passes = _MOST_PASSES if self.drag else 1 + exact
        if self.mobility is None:
            return refined(
                product, lambda b: self.core(self, None, weights, slack, b, exact), rhs, passes
            )
        factor, unit, n = root(self.mobility), jnp.sqrt(self.compliances), len(self.mobility)

        def core(force: Array, gap: Array) -> tuple[Array, Array]:
            stacked = jnp.concatenate([times(factor, force), gap])
            found = self.core(self, factor, weights / unit, slack, stacked, exact)
            return times(factor, found[:n]), found[n:]

        def forward(b: Array) -> Array:
            move, v = core(-self.curve(b[:n]), (b[n:] - weights * self.gather(b[:n])) / unit)
            return jnp.concatenate([b[:n] + move, unit * v])

        def backward(b: Array) -> Array:
            move, v = core(b[:n], unit * b[n:])
            rest = b[:n] - self.curve(move) - self.spread(weights * v / unit)
            return jnp.concatenate([rest, v / unit])

        return refined(product, backward if transposed else forward, rhs, passes)
