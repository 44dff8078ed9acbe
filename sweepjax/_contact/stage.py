"""One implicit stage: for a known point b and a step weight a, find x and μ with

    x = b − E·Σ μ_i ∇ψ_i(t, x),      μ_i = a·λ_i(ψ_i(t, x)).

Newton's method on x alone overflows. Each iteration here first moves (ψ_i, μ_i) onto the curve
μ = a·λ(ψ) along the constraint's own normal, which the Wright omega function does without an
exponential, and linearizes there. At γ = ∞ this is a semismooth Newton method for the projection
of b onto C(t). Derivatives come from the implicit function theorem. If f is stiff, the right
side also has a·f(t, x, u).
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
from .rows import Linearized, nudge

_REGULARIZATION = 1e-13
_CHECKED = 0.05  # of `last_step`: the residual at which a large stage ends with no further step
_STIFF_STEP = 1e-7  # the relative step with which a stage that is implicit in f ends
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


class _Residuals(NamedTuple):
    """A stage's equations at one point, after its rows have moved onto the penalty's curve."""

    local: Linearized
    pushes: Array
    widths: Array
    force: Array
    gap: Array
    overlap: Array
    size: Array  # of the last three together
    strongest: Array  # of the pushes


def _residuals(cone: Cone, t: Array, b: Array, a: Array, state: _Iterate) -> _Residuals:
    x, mu, penalty = state.x, state.mu, cone.row_penalty
    # Under a high load a nonconvex set buckles, and Newton's steps circle a saddle. Spells
    # without the curvature lead away from it.
    curved = (state.done % 30 < 15) & cone.two_sided(True, mu > 0)
    local = cone.linearize(t, a, x, jnp.where(curved, mu, 0.0), state.near)
    (values, slopes, give, system), before = local, mu * local.yields
    total = values / slopes + before
    pushes, widths = penalty.pushes(total, slopes, a if give is None else a * give)
    pushes, widths = cone.two_sided(total, pushes), cone.two_sided(0.0, widths)
    force, gap = b - x - system.push(pushes) + cone.drift(t, a, x), pushes - before
    # In an empty set the pushes grow until `gap` rounds to 0, but the overlap remains.
    overlap = _largest((cone.two_sided(jnp.abs(values), values) - 700 * penalty.softness) / slopes)
    size = jnp.maximum(_largest(jnp.abs(gap)), overlap)
    if cone.control is None:  # a stiff f makes a large residual of a rounding error in x
        size = jnp.maximum(jnp.abs(force).max(), size)
    strongest = _largest(cone.two_sided(jnp.abs(pushes), pushes))
    return _Residuals(local, pushes, widths, force, gap, overlap, size, strongest)


def _newton_step(cone: Cone, t: Array, left: _Residuals, done: Array) -> tuple[Array, Array]:
    """The changes of x and of the pushes."""
    pushes, redundant = cone.two_sided(1.0, left.pushes), cone.structure.rows > 1
    # Inconsistent active constraints give multipliers of size residual/δ. Tying δ to the
    # residual bounds them.
    damping = redundant * cone.rows.damping(done)
    delta = _REGULARIZATION + damping * left.size / (
        jnp.maximum(left.strongest, left.size) + 1e-300
    )
    dx, change = solve_stage_system(
        left.local.system, pushes, left.widths, (left.force, left.gap), delta
    )
    if not redundant:
        return dx, change
    # Along a self-stress, stop about where the first contact lets go. The full step would open
    # many, and lose the balance of forces.
    room = left.pushes + left.size
    share = cone.two_sided(1.0, jnp.where(change < -room, room / -change, 1.0)).min()
    if (stride := cone.rows.stride(t, dx)) is None:
        return share * dx, share * change
    # Where a safe length is known, x goes that far, as in a primal-dual method with two steps.
    needed = left.overlap / (jnp.abs(dx).max() + 1e-300)
    safe = jnp.minimum(jnp.maximum(_STRIDE / stride, needed), 1.0)
    return safe * dx, jnp.minimum(share, safe) * change


def _iterate(cone: Cone, t: Array, b: Array, a: Array, state: _Iterate) -> _Iterate:
    x, done, last_step = state.x, state.done, cone.leeway.last_step
    mu, near = cone.rows.refresh(t, x, state.mu, state.near, cone.penalty)
    left = _residuals(cone, t, b, a, state._replace(mu=mu, near=near))
    # ψ's own rounding error is unknown, so the floor rises when progress has ended.
    floor = jnp.abs(x).max() * jnp.where(done < 8, 1e-14, 1e-12) + jnp.where(
        done < 16, 1e-300, 1e-13
    )
    moved = jnp.minimum(left.strongest, 100 * jnp.abs(x - b).max())
    step = functools.partial(_newton_step, cone, t, left, done)
    if cone.structure.large and cone.control is None:
        # A factorization costs more than a look at the residual, so none is made on trust.
        excess = left.size / (_CHECKED * last_step * moved + floor)
        dx, change = lax.cond(excess <= 1, lambda: (0 * x, 0 * mu), step)
    else:
        (dx, change), excess = step(), left.size / (last_step * moved + floor)
    if cone.control is not None:
        enough = _STIFF_STEP * (jnp.abs(x) + jnp.abs(b)) + floor
        excess = jnp.maximum(excess, (jnp.abs(dx) / enough).max())
    return _Iterate(x + dx, (left.pushes + change) / left.local.yields, near, done + 1, excess)


def _flies(cone: Cone, t: Array, b: Array, guess: Stage) -> Any:
    """Whether the guess is free flight, and no constraint is near enough to change that."""
    layout = cone.structure.layout
    if cone.control is not None or any(layout.equal) or not layout.complete:
        return False
    unfelt = cone.row_penalty.unfelt(cone.rows.values(t, b, guess.near))
    return (unfelt & (guess.multipliers == 0)).all() & (guess.x == b).all()


def _newton(cone: Cone, t: Array, b: Array, a: Array, guess: Stage) -> tuple[Stage, Array]:
    rows = cone.rows

    def unfinished(state: _Iterate) -> Array:
        lost = rows.overflowed(state.near) & (state.done > 0)
        return (state.residual > 1) & (state.done < rows.most_iterations) & ~lost

    residual = jnp.where(_flies(cone, t, b, guess), 0.0, jnp.inf)
    start = _Iterate(guess.x, a * guess.multipliers, guess.near, jnp.array(0), residual)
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
    known = guess._replace(x=x0)
    ahead = guess.x - x0
    if (stride := rows.stride(t, ahead)) is not None:
        ahead /= jnp.maximum(stride / _STRIDE, 1.0)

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


def settled(cone: Cone, x0: Array, t: Array | float = 0.0) -> tuple[Array, Array]:
    """Where x0 is after the cone has acted on it for its `lead`, and a status code.

    At γ = ∞ that is the projection onto C(t) in the metric of the mobility.
    """
    t, a = jnp.asarray(t, float), jnp.asarray(cone.penalty.lead)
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
