"""One implicit stage: for a known point b and a step weight a, find x and μ with

    x = b − E·Σ μ_i ∇ψ_i(t, x),      μ_i = a·λ_i(ψ_i(t, x)).

Newton's method on x alone overflows. Each iteration here first moves (ψ_i, μ_i) onto the curve
μ = a·λ(ψ) along the constraint's own normal, which the Wright omega function does without an
exponential, and linearizes there. At γ = ∞ this is a semismooth Newton method for the projection
of b onto C(t). Derivatives come from the implicit function theorem. If f is stiff, the right side also
has a·f(t, x, u).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compile.lanes import choose
from .._core.derivatives import implicit
from .._core.status import Status
from .cone import Cone
from .linear import matmul, matvec, solve_stage_system
from .rows import nudge

_MAX_ITERATIONS = 90
_REGULARIZATION = 1e-13
_STRIDE = 0.5  # the longest Newton step, as `Rows.stride` measures it
_MAX_PIECES, _LEAST_PIECE = 48, 1e-3  # of a stage that is split


class Stage(NamedTuple):
    """A solved stage: x, the multipliers μ/a of its rows, and what says which rows those are."""

    x: Array
    multipliers: Array
    near: Any


class _Iterate(NamedTuple):
    x: Array
    mu: Array
    near: Any
    done: Array
    residual: Array  # in units of the tolerance


def _largest(array: Array) -> Array:
    return array.max(initial=0.0)


def _iterate(cone: Cone, t: Array, b: Array, a: Array, state: _Iterate) -> _Iterate:
    x, rows, penalty, redundant = state.x, cone.rows, cone.row_penalty, cone.structure.rows > 1
    mu, near = rows.refresh(t, x, state.mu, state.near, cone.penalty)
    # Under a high load a nonconvex set buckles, and Newton's steps circle a saddle. Spells
    # without the curvature lead away from it.
    curved = (state.done % 30 < 15) & cone.two_sided(True, mu > 0)
    local = cone.linearize(t, a, x, jnp.where(curved, mu, 0.0), near)
    (values, slopes, give, system), before = local, mu * local.yields
    total = values / slopes + before
    pushes, widths = penalty.pushes(total, slopes, a if give is None else a * give)
    pushes, widths = cone.two_sided(total, pushes), cone.two_sided(0.0, widths)
    force, gap = b - x - system.push(pushes) + cone.drift(t, a, x), pushes - before
    # In an empty set the pushes grow until `gap` rounds to 0, but the overlap remains.
    overlap = _largest((cone.two_sided(jnp.abs(values), values) - 700 * penalty.softness) / slopes)
    residual = jnp.maximum(_largest(jnp.abs(gap)), overlap)
    if cone.control is None:
        residual = jnp.maximum(jnp.abs(force).max(), residual)
    strongest = _largest(cone.two_sided(jnp.abs(pushes), pushes))
    # Inconsistent active constraints give multipliers of size residual/δ. Tying δ to the
    # residual bounds them, and raising it with the count breaks cycles of active sets.
    damping = jnp.minimum(1e-4 * (1 + state.done) ** 3, 1.0)
    delta = _REGULARIZATION + redundant * damping * residual / (
        jnp.maximum(strongest, residual) + 1e-300
    )
    dx, change = solve_stage_system(
        system, cone.two_sided(1.0, pushes), widths, (force, gap), delta
    )
    if redundant:
        # Along a self-stress, stop about where the first contact lets go. The full step would
        # open many, and lose the balance of forces.
        room = pushes + residual
        share = cone.two_sided(1.0, jnp.where(change < -room, room / -change, 1.0)).min()
        if not rows.layout.complete:
            share = jnp.minimum(
                share,
                jnp.maximum(_STRIDE / rows.stride(t, dx), overlap / (jnp.abs(dx).max() + 1e-300)),
            )
        dx, change = share * dx, share * change
    # ψ's own rounding error is unknown, so the floor rises when progress has ended.
    floor = jnp.abs(x).max() * jnp.where(state.done < 8, 1e-14, 1e-12)
    floor = floor + jnp.where(state.done < 16, 1e-300, 1e-13)
    excess = residual / (
        cone.leeway.last_step * jnp.minimum(strongest, 100 * jnp.abs(x - b).max()) + floor
    )
    if cone.control is not None:  # a stiff f makes a large residual of a rounding error in x
        enough = 1e-7 * (jnp.abs(x) + jnp.abs(b)) + floor
        excess = jnp.maximum(excess, (jnp.abs(dx) / enough).max())
    return _Iterate(x + dx, (pushes + change) / local.yields, near, state.done + 1, excess)


def _newton(cone: Cone, t: Array, b: Array, a: Array, guess: Stage) -> tuple[Stage, Array]:
    rows = cone.rows

    def unfinished(state: _Iterate) -> Array:
        lost = rows.overflowed(state.near) & (state.done > 0)
        return (state.residual > 1) & (state.done < _MAX_ITERATIONS) & ~lost

    start = _Iterate(guess.x, a * guess.multipliers, guess.near, jnp.array(0), jnp.array(jnp.inf))
    last = lax.while_loop(unfinished, functools.partial(_iterate, cone, t, b, a), start)
    code = jnp.where(last.residual <= 1, 0, Status.NEWTON_FAILED.code)
    code = jnp.where(rows.overflowed(last.near), Status.CONTACT_OVERFLOW.code, code)
    return Stage(last.x, cone.two_sided(last.mu, jnp.maximum(last.mu, 0.0)) / a, last.near), code


def solve_stage(
    cone: Cone,
    t: Array,
    b: Array,
    a: Array,
    guess: Stage,
    origin: tuple[Array, Array] | None = None,
) -> tuple[Stage, Array]:
    """Solve a stage by Newton's method. Returns it, with no derivatives, and a status code.

    Given the time and state that it goes on from, a stage that fails is split: a part of the way is
    solved first, and leads to the rest. The end solves the same equations, so it has the same
    derivatives, and shapes stay static.
    """
    cone, t, b, a, guess, origin = lax.stop_gradient((cone, t, b, a, guess, origin))
    if origin is None:
        return _newton(cone, t, b, a, guess)
    (t0, x0), rows = origin, cone.rows
    known = Stage(x0, guess.multipliers, rows.enter(x0, guess.near))
    ahead = (guess.x - x0) / jnp.maximum(rows.stride(t, guess.x - x0) / _STRIDE, 1.0)

    def attempt(state: tuple) -> tuple:
        count, reached, piece, known, _ = state
        share = jnp.minimum(reached + piece, 1.0)
        first = known._replace(x=jnp.where(count == 0, x0 + ahead, known.x))
        rest = 1 - share
        stage, code = _newton(cone, t - rest * (t - t0), b - rest * (b - x0), share * a, first)
        failed = code == Status.NEWTON_FAILED.code
        reached, known = choose(failed, (reached, known), (jnp.where(code, 1.0, share), stage))
        return count + 1, reached, jnp.where(failed, piece / 4, 2 * piece), known, code

    def unfinished(state: tuple) -> Array:
        return (state[0] < _MAX_PIECES) & (state[1] < 1) & (state[2] > _LEAST_PIECE)

    start = 0, jnp.zeros(()), jnp.ones(()), known, jnp.zeros((), int)
    _, reached, _, stage, code = lax.while_loop(unfinished, attempt, start)
    return stage, jnp.where(reached < 1, Status.NEWTON_FAILED.code, code)


def settled(cone: Cone, x0: Array) -> tuple[Array, Array]:
    """Where x0 is after the cone has acted on it for its `lead`, and a status code.

    At γ = ∞ that is the projection onto C(0) in the metric of the mobility.
    """
    t, a = jnp.zeros(()), jnp.asarray(cone.penalty.lead)
    guess = Stage(x0, jnp.zeros(cone.structure.rows), cone.rows.enter(x0, cone.rows.first()))
    stage, code = solve_stage(cone, t, x0, a, guess)
    return with_derivatives(cone, t, x0, a, stage)[0], code


def with_derivatives(cone: Cone, t: Array, b: Array, a: Array, stage: Stage) -> tuple[Array, Array]:
    """The x and multipliers of a solved stage, as differentiable functions of its data."""
    return implicit(_tangents, (stage.x, stage.multipliers), (cone, t, b, a, stage.near))


def _tangents(solution: tuple, inputs: tuple, differentiate: Any) -> tuple[Array, Array]:
    (x, multipliers), (cone, t, _, a, near) = solution, inputs
    mu = a * multipliers
    log_mu = jnp.log(jnp.where(mu > 0, mu, 1.0))

    def equations(inputs: tuple) -> tuple[Array, Array, Array]:
        cone, t, b, a, _ = inputs
        reaction, values = cone.rows.reaction(t, x, mu, near)
        layers = cone.two_sided(0.0, cone.row_penalty.values(log_mu - jnp.log(a)))
        return b - reaction + cone.drift(t, a, x), values - layers, a

    force, gap, da = differentiate(equations)
    local = cone.linearize(t, a, x, cone.rows.curved(mu, cone.leeway.buckling), near)
    widths = cone.two_sided(0.0, cone.row_penalty.widths(log_mu - jnp.log(a)) / local.slopes)
    pushes, rhs = cone.two_sided(1.0, mu * local.yields), (force, gap / local.slopes)
    dx, change = solve_stage_system(local.system, pushes, widths, rhs, _REGULARIZATION, exact=True)
    return dx, (change / local.yields - multipliers * da) / a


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
    They must be symmetric, so that the adjoint is the tangent along `seed` and needs no solve.
    """
    (dx, dlam), n, multipliers = jacobians, stage.x.size, stage.multipliers
    along_x, along_mu = matvec(dx[:, :n], seed), a * matvec(dlam[:, :n], seed)

    def equations(q: Array) -> Array:
        stretch = 1 + q[n] if q.size > n else 1.0
        x, mu = stage.x + matvec(dx, q), stretch * a * (multipliers + matvec(dlam, q))
        rows = functools.partial(cone.rows.values, stretch * t, near=stage.near)
        values, closing = jax.jvp(rows, (nudge(x),), (along_x,))
        return -(mu * closing + along_mu * values).sum()

    penalty, safe = cone.row_penalty, jnp.where(multipliers > 0, multipliers, 1.0)
    relative = dlam / safe[:, None]
    bending = -along_mu * (1 + penalty.barrier) * penalty.widths(jnp.log(safe))
    curve = matmul(relative.T * bending, relative)
    return jax.hessian(equations)(jnp.zeros(dx.shape[1])) + curve
