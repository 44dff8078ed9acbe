"""Projected L-BFGS as one compiled loop, with one call site of the objective.

Each pass of the loop evaluates one trial point, learns curvature from it whether it is better or
not, and proposes the next. A trust radius bounds the steps.

With ε = tolerance × the cost's scale, the loop has converged when
- neither a natural projected-gradient step nor the quasi-Newton step promises a gain of ε, or
- a window of iterations that ends with a plain step gained less than ε, or
- not even a plain step gains anything, as at a kink.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import choose, in_lanes, over_lanes
from .._compile.program import Program, program
from .._contact.penalty import Penalty
from .._core.status import Status
from .._integration.adjoint import Sweep
from .._integration.integrators import Integrator
from .._model.structure import Model, Structure
from .objective import Point, Subproblem, Variables, constraint_count, evaluate_at, padded_grid
from .step import Pairs, Step, dot, propose

SNAPSHOTS = 10
_WINDOW = 8


class Rules(NamedTuple):
    """When to stop."""

    tolerance: Any
    floor: Any  # the cost's scale is its own size, but at least this
    least: Any  # iterations
    most: Any  # evaluations
    squashed: Any
    window: Any = _WINDOW
    patience: Any = 1e-2  # a search ends when its step promises less than this share of ε


class Descent(NamedTuple):
    """The best point of a run, and the work that it took."""

    point: Point
    swept: Sweep
    pairs: Pairs
    converged: Any
    stationary: Any  # if not, it converged because progress ceased
    evaluations: Any
    iterations: Any
    first_value: Any
    snapshots: Any  # row k is the best z after at most 2^k evaluations


class _Search(NamedTuple):
    step: Step
    radius: Array
    stretch: Array  # by how much the step may be made longer
    plain: Array  # the step ignores the memory
    tries: Array  # rejected since the last iteration
    recent: Array  # the values after the last iterations


def _secant(old: Point, new: Point, root: Array, pull: Array) -> tuple[Array, Array]:
    """A step, and the change of the gradient that the curvature `root` of the end leaves over."""
    known = dot(root.T, dot(root, new.end - old.end))
    force = dot(old.root.T, pull)
    change = dot(new.jacobian.T, force - known) - dot(old.jacobian.T, force)
    return new.z - old.z, new.gradient - old.gradient + change


def _curvature(pairs: Pairs) -> Array:
    """|y|/|s| of the last pair, or 0 if that pair does not curve upward."""
    step, change = pairs.newest()
    size = jnp.sqrt(dot(change, change))
    return jnp.where(dot(step, change) > 1e-8 * size, size, 0.0)


def _first_stiffness(variables: Variables, point: Point, room: Array, seen: Array) -> Array:
    """The last stage's σ, or else one with which a gradient step takes a third of the room."""
    free = variables.face(point.z, point.gradient)[0](point.gradient)
    fresh = jnp.maximum(jnp.abs(free).max(), 1e-100) / (0.3 * room)
    return jnp.where(seen > 0, jnp.clip(seen, 1e-7 * fresh, 1e3 * fresh), fresh)


def _descend(
    integrator: Integrator, intervals: int, structure: Structure, inputs: tuple
) -> Descent:
    sub, z, pairs, rules = inputs
    variables = Variables(structure.unpack(sub.data), intervals, sub.reach, rules.squashed)
    objective = jax.jit(functools.partial(evaluate_at, structure, integrator, sub, variables))

    def going(run: Descent) -> Array:
        failed = (run.evaluations > 0) & (run.swept.code != 0)
        bounded = run.point.value > -1e60
        return ~run.converged & ~failed & bounded & (run.evaluations < rules.most)

    def attempt(carry: tuple[Descent, _Search]) -> tuple[Descent, _Search]:
        run, search = carry
        base, step, opening = run.point, search.step, run.evaluations == 0
        share = jnp.minimum(search.stretch, search.radius / (jnp.abs(step.move).max() + 1e-300))
        trial, swept = objective(variables.project(base.z + share * step.move))
        slope, length = dot(base.gradient, trial.z - base.z), jnp.abs(trial.z - base.z).max()
        change = trial.value - base.value
        better = ~opening & (change < 1e-4 * jnp.minimum(slope, 0.0))
        best, kept = choose(opening | better, (trial, swept), (base, run.swept))
        overflow = swept.code == Status.CONTACT_OVERFLOW.code
        kept = kept._replace(code=jnp.where(overflow, swept.code, kept.code))
        size = jnp.maximum(jnp.abs(kept.cost), rules.floor)
        small = rules.tolerance * size
        futile = jnp.abs(slope) <= jnp.maximum(rules.patience * small, 1e-15 * jnp.abs(base.value))
        ended = opening | better | futile | (search.tries >= 30)
        slow = ~(opening | better) | (search.recent[-rules.window] - best.value <= small)

        pairs = run.pairs.add(*_secant(base, trial, best.root, step.pull), jnp.isfinite(change))
        seen, room = _curvature(pairs), jnp.maximum(1.0, 1e-3 * jnp.abs(best.z).max())
        fitted = -slope / (2 * (change - slope))
        shrink = jnp.where(fitted > 0, jnp.clip(fitted, 0.1, 0.5), 0.2)
        used = step.stiffness / jnp.minimum(share, 1.0)
        onward = jnp.where(seen > 0, jnp.maximum(seen, used / 10), used / 4)
        stiffness = jnp.where(better, onward, step.stiffness / jnp.where(ended, 1.0, shrink))
        stiffness = jnp.where(opening, _first_stiffness(variables, best, room, seen), stiffness)
        wider = jnp.where(search.tries > 0, 2 * length, jnp.maximum(3 * length, search.radius))
        radius = jnp.where(better, wider, jnp.where(ended, room / 2, shrink * length))
        # B cannot be negative, so where it should cancel KᵀK the model's steps are too short.
        straight = better & (change < 0.9 * slope) & (seen == 0)
        stretch = jnp.where(straight, jnp.maximum(3 * share, 1.0), 1.0)
        plain = jnp.where(ended, slow, search.plain)
        step = propose(variables, best, pairs, stiffness, plain)

        # The end's own curvature takes care of the part of the gradient that is left out here.
        rest = best.gradient + dot(best.jacobian.T, dot(best.root.T, step.pull))
        natural = jnp.abs(dot(rest, variables.project(best.z - intervals / size * rest) - best.z))
        # Curvature that was measured over a long step may be far above the curvature here.
        trusted = jnp.where(better & (change < -10 * small), 1e-3, 0.1) * small
        stationary = (natural <= small) & (jnp.abs(dot(best.gradient, step.move)) <= trusted)
        iterations = run.iterations + (ended & ~opening)
        converged = ended & (iterations >= rules.least) & (stationary | (slow & search.plain))
        recent = jnp.where(ended, jnp.append(search.recent[1:], best.value), search.recent)
        later = (2 ** jnp.arange(SNAPSHOTS) > run.evaluations)[:, None]
        new = Descent(
            best,
            kept,
            pairs,
            converged & (kept.code == 0),
            stationary,
            run.evaluations + 1,
            iterations,
            jnp.where(opening, trial.value, run.first_value),
            jnp.where(later, best.z, run.snapshots),
        )
        tries = jnp.where(ended, 0, search.tries + 1)
        after = new, _Search(step, radius, stretch, plain, tries, recent)
        return choose(going(run), after, carry) if in_lanes() else after

    zero, never, count = jnp.zeros(()), jnp.array(False), jnp.zeros((), int)
    start, blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(objective, z))
    start = start._replace(z=z, value=zero + jnp.inf)
    snapshots = jnp.zeros((SNAPSHOTS, z.size))
    run = Descent(start, blank, pairs, never, never, count, count, zero, snapshots)
    still = Step(start.gradient, start.end, zero + 1)
    search = _Search(still, zero + 1, zero + 1, never, count, jnp.full(_WINDOW, jnp.inf))
    return lax.while_loop(
        lambda carry: over_lanes(going(carry[0]).astype(int)) > 0, attempt, (run, search)
    )[0]


def descent_program(
    structure: Structure,
    integrator: Integrator,
    intervals: int,
    inputs: tuple[Subproblem, np.ndarray, Pairs, Rules],
) -> Program:
    """The compiled loop, which takes `inputs` and gives a `Descent`."""
    key = "lbfgs", integrator.key, intervals, inputs[0].grid.positions.size
    return program(structure, key, functools.partial(_descend, integrator, intervals), inputs)


def first_descent_program(model: Model, integrator: Integrator, intervals: int) -> Program:
    """The loop that a solve will most likely need, before its inputs are known."""
    structure = model.structure
    grid = padded_grid(np.zeros(intervals * (integrator.substeps or 1) + 1))
    duals, z = (
        np.zeros(constraint_count(structure, intervals)),
        np.zeros(intervals * structure.m + 1),
    )
    penalty = Penalty.uniform(1.0, structure.penalties)
    sub = Subproblem(model.data, penalty, np.zeros(structure.n), grid, duals, duals, 1.0)
    inputs = sub, z, Pairs.empty(z.size), Rules(1.0, 1.0, 0, 0, False)
    return descent_program(structure, integrator, intervals, inputs)
