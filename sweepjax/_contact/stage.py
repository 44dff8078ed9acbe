"""One implicit stage: for a known point b and a step weight a, find x and μ with

    x = b − Σ μ_i ∇ψ_i(t, x),      μ_i = a·λ_i(ψ_i(t, x)).

Newton's method on x alone overflows. Each iteration here first moves (ψ_i, μ_i) onto the curve
μ = a·λ(ψ) along the constraint's own normal, which the Wright omega function does without an
exponential, and linearizes there. At γ = ∞ this is a semismooth Newton method for the projection
of b onto C(t). Derivatives come from the implicit function theorem.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.derivatives import implicit
from .._core.status import Status
from .cone import Cone
from .contacts import nudge
from .linear import matmul, matvec, solve_stage_system
from .neighbours import Neighbours

_MAX_ITERATIONS = 90
_REGULARIZATION = 1e-13


class Stage(NamedTuple):
    """A solved stage: x, the multipliers μ/a of its rows, and the neighbour list they refer to."""

    x: Array
    multipliers: Array
    near: Neighbours | None


class _Iterate(NamedTuple):
    x: Array
    mu: Array
    near: Neighbours | None
    done: Array
    residual: Array  # in units of the tolerance


def solve_stage(cone: Cone, t: Array, b: Array, a: Array, guess: Stage) -> tuple[Stage, Array]:
    """Solve a stage by Newton's method. Returns it, with no derivatives, and a status code."""
    cone, t, b, a, guess = lax.stop_gradient((cone, t, b, a, guess))
    penalty = cone.row_penalty
    redundant = cone.structure.rows > 1

    def iterate(state: _Iterate) -> _Iterate:
        x = state.x
        mu, near = cone.refresh(t, x, state.mu, state.near)
        # Under a high load a nonconvex set buckles, and Newton's steps circle a saddle. Spells
        # without the curvature lead away from it.
        curved = (state.done % 30 < 15) & (mu > 0)
        values, slopes, system = cone.linearize(t, x, jnp.where(curved, mu, 0.0), near)
        before = mu * slopes
        pushes, widths = penalty.pushes(values / slopes + before, slopes, a)
        force, gap = b - x - system.push(pushes), pushes - before
        # In an empty set the pushes grow until `gap` rounds to 0, but the overlap remains.
        overlap = (values - 700 * penalty.softness) / slopes
        residual = jnp.maximum(jnp.abs(force).max(), jnp.maximum(jnp.abs(gap), overlap).max())
        size = jnp.maximum(pushes.max(), residual) + 1e-300
        # Inconsistent active constraints give multipliers of size residual/δ. Tying δ to the
        # residual bounds them, and raising it with the count breaks cycles of active sets.
        damping = jnp.minimum(1e-4 * (1 + state.done) ** 3, 1.0) if near is None else 0.1
        delta = _REGULARIZATION + redundant * damping * residual / size
        dx, change = solve_stage_system(system, pushes, widths, (force, gap), delta, rtol=1e-2)
        if redundant:
            # Along a self-stress, stop about where the first contact lets go. The full step would
            # open many, and lose the balance of forces.
            room = pushes + residual
            share = jnp.where(change < -room, room / -change, 1.0).min()
            if near is not None:
                share = jnp.minimum(share, (near.radii.mean() / 2 + residual) / jnp.abs(dx).max())
            dx, change = share * dx, share * change
        # ψ's own rounding error is unknown, so the floor rises when progress has ended.
        floor = jnp.abs(x).max() * jnp.where(state.done < 8, 1e-14, 1e-12)
        floor = floor + jnp.where(state.done < 16, 1e-300, 1e-13)
        moved = jnp.minimum(pushes.max(), 100 * jnp.abs(x - b).max())
        enough = cone.leeway.last_step * moved + floor
        return _Iterate(x + dx, (pushes + change) / slopes, near, state.done + 1, residual / enough)

    def unfinished(state: _Iterate) -> Array:
        going = (state.residual > 1) & (state.done < _MAX_ITERATIONS)
        return going if state.near is None else going & ~(state.near.overflow & (state.done > 0))

    start = _Iterate(guess.x, a * guess.multipliers, guess.near, jnp.array(0), jnp.array(jnp.inf))
    last = lax.while_loop(unfinished, iterate, start)
    code = jnp.where(last.residual <= 1, 0, Status.NEWTON_FAILED.code)
    if last.near is not None:
        code = jnp.where(last.near.overflow, Status.CONTACT_OVERFLOW.code, code)
    return Stage(last.x, jnp.maximum(last.mu, 0.0) / a, last.near), code


def with_derivatives(cone: Cone, t: Array, b: Array, a: Array, stage: Stage) -> tuple[Array, Array]:
    """The x and multipliers of a solved stage, as differentiable functions of its data."""
    return implicit(_tangents, (stage.x, stage.multipliers), (cone, t, b, a, stage.near))


def _tangents(solution: tuple, inputs: tuple, differentiate: Any) -> tuple[Array, Array]:
    (x, multipliers), (cone, t, _, a, near) = solution, inputs
    mu = a * multipliers
    log_mu = jnp.log(jnp.where(mu > 0, mu, 1.0))

    def equations(inputs: tuple) -> tuple[Array, Array, Array]:
        cone, t, b, a, _ = inputs
        reaction, values = cone.reaction(t, x, mu, near)
        return b - reaction, values - cone.row_penalty.values(log_mu - jnp.log(a)), a

    force, gap, da = differentiate(equations)
    listed = jnp.arange(mu.size) < cone.structure.capacity
    bending = mu if near is None else jnp.where(listed, cone.leeway.buckling * mu, mu)
    _, slopes, system = cone.linearize(t, x, bending, near)
    widths = cone.row_penalty.widths(log_mu - jnp.log(a)) / slopes
    dx, change = solve_stage_system(
        system, mu * slopes, widths, (force, gap / slopes), _REGULARIZATION, transposable=True
    )
    return dx, (change / slopes - multipliers * da) / a


def stage_jacobians(cone: Cone, t: Array, a: Array, stage: Stage, size: int) -> tuple[Array, Array]:
    """∂x/∂q and ∂λ/∂q. q is b, and if `size` is n + 1, also a factor that stretches t and a."""
    n = stage.x.size

    def solved(q: Array) -> tuple[Array, Array]:
        stretch = 1 + q[n] if size > n else 1.0
        return with_derivatives(cone, stretch * t, q[:n], stretch * a, stage)

    return jax.jacfwd(solved)(jnp.zeros(size))


def stage_hessian(
    cone: Cone, t: Array, a: Array, stage: Stage, jacobians: tuple[Array, Array], seed: Array
) -> Array:
    """The Hessian of seed·x in q.

    It is that of the stage's equations along the tangents `jacobians`, weighted by their adjoint.
    The equations are symmetric, so the adjoint is the tangent along `seed` and needs no solve.
    """
    (dx, dlam), n, multipliers = jacobians, stage.x.size, stage.multipliers
    along_x, along_mu = matvec(dx[:, :n], seed), a * matvec(dlam[:, :n], seed)

    def equations(q: Array) -> Array:
        stretch = 1 + q[n] if q.size > n else 1.0
        x, mu = stage.x + matvec(dx, q), stretch * a * (multipliers + matvec(dlam, q))
        rows = functools.partial(cone.rows, stretch * t, near=stage.near)
        values, closing = jax.jvp(rows, (nudge(x),), (along_x,))
        return -(mu * closing + along_mu * values).sum()

    penalty, safe = cone.row_penalty, jnp.where(multipliers > 0, multipliers, 1.0)
    relative = dlam / safe[:, None]
    bending = -along_mu * (1 + penalty.barrier) * penalty.widths(jnp.log(safe))
    curve = matmul(relative.T * bending, relative)
    return jax.hessian(equations)(jnp.zeros(dx.shape[1])) + curve
