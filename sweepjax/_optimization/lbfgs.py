"""Projected L-BFGS as one compiled loop, with one call site of the objective.

Each pass of the loop evaluates one trial point. Directions come from optax's L-BFGS recursion on
the face of U that descent is held on, and a weak Wolfe search follows their projection onto U.

With ε = tolerance × the cost's scale, the loop has converged when
- neither a natural projected-gradient step nor the quasi-Newton step promises a gain of ε, or
- a window of iterations that ends with a plain gradient step gained less than ε, or
- not even a plain gradient step gains anything, as at a kink.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from .._integration.adjoint import Sweep, choose
from .._integration.integrators import Integrator
from .._integration.model import Model, Structure
from .._integration.penalty import Penalty
from .._integration.program import Program, program
from .._integration.stepper import in_lanes, over_lanes
from .._status import Status
from .objective import Point, Subproblem, Variables, constraint_count, evaluate_at, padded_grid

SNAPSHOTS = 10
_WINDOW = 8
_MEMORY_NUMBERS = 2**13


class Pairs(NamedTuple):
    """The L-BFGS memory, oldest first: steps and changes of the gradient."""

    steps: Any
    changes: Any

    @classmethod
    def empty(cls, size: int) -> "Pairs":
        """No curvature known. Small problems can afford a long memory."""
        none = np.zeros((min(max(_MEMORY_NUMBERS // size, 12), 40, size + 4), size))
        return cls(none, none)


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
    evaluations: Any
    iterations: Any
    first_value: Any
    snapshots: Any  # row k is the best z after at most 2^k evaluations


class _Search(NamedTuple):
    base: Point
    direction: Array
    plain: Array  # the direction ignores the memory
    length: Array
    low: Array
    high: Array
    tries: Array
    recent: Array  # the values at the last bases


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-1)


def _direction(variables: Variables, point: Point, pairs: Pairs, plain: Array) -> Array:
    z, gradient = point.z, point.gradient

    def newest(values: Array, valid: Array, otherwise: Array) -> Array:
        order = jnp.arange(valid.size)
        last = jnp.where(valid, order, -1).max()
        return jnp.where(last < 0, otherwise, jnp.where(order == last, values, 0.0).sum())

    def curvatures(steps: Array, changes: Array) -> tuple[Array, Array, Array]:
        inner, square = _dot(steps, changes), _dot(changes, changes)
        valid = (inner > 1e-10 * jnp.sqrt(square * _dot(steps, steps))) & (square > 0) & ~plain
        return inner, inner / square, valid

    # Variables that a short gradient step takes to their bound are held there.
    free = variables.face(z, gradient)[0](gradient)
    first = (
        0.3 * jnp.maximum(1.0, 1e-3 * jnp.abs(z).max()) / jnp.maximum(jnp.abs(free).max(), 1e-100)
    )
    short = jnp.minimum(newest(*curvatures(*pairs)[1:], first), 0.03 * first)
    probe = variables.project(z - short * gradient)
    along, bend = variables.face(probe, gradient)
    steps = jax.vmap(along)(pairs.steps)
    changes = jax.vmap(along)(pairs.changes) + bend * steps
    inner, ratios, valid = curvatures(steps, changes)
    # A step that mostly moved variables now held says little about the curvature of the others.
    valid &= _dot(steps, steps) >= 0.97 * _dot(pairs.steps, pairs.steps)
    # s·y/y·y leans toward the stiffest directions, which the memory already knows.
    scale = 1.5 * newest(ratios, valid, first)
    # optax writes the newest pair itself; at count 0 it clears the last slot, so add a spare one.
    spare = functools.partial(jnp.pad, pad_width=((0, 1), (0, 0)))
    weights = jnp.pad(jnp.where(valid, 1 / (scale * inner), 0.0), (0, 1))
    state = optax.ScaleByLBFGSState(
        jnp.int32(0), z, z, spare(steps), spare(scale * changes), weights
    )
    recursion = optax.scale_by_lbfgs(weights.size, scale_init_precond=False)
    newton: Any = recursion.update(scale * along(gradient), state, z)[0]
    return probe - z - along(probe - z + newton)


def _next_length(search: _Search, trial: Point, slope: Array, enough: Array) -> _Search:
    length = search.length
    low, high = jnp.where(enough, length, search.low), jnp.where(enough, search.high, length)
    fitted = -slope / (2 * (trial.value - search.base.value - slope))
    shorter = length * jnp.where(fitted > 0, jnp.clip(fitted, 0.02, 0.5), 0.2)
    length = jnp.where(high == jnp.inf, 4 * length, jnp.where(low > 0, (low + high) / 2, shorter))
    return search._replace(length=length, low=low, high=high, tries=search.tries + 1)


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
        base, opening = search.base, run.evaluations == 0
        trial, swept = objective(variables.project(base.z + search.length * search.direction))
        lower = trial.value < run.point.value
        best, kept = choose(lower | opening, (trial, swept), (run.point, run.swept))
        overflow = swept.code == Status.CONTACT_OVERFLOW.code
        kept = kept._replace(code=jnp.where(overflow, swept.code, kept.code))
        size = jnp.maximum(jnp.abs(kept.cost), rules.floor)
        small = rules.tolerance * size

        slope = _dot(base.gradient, trial.z - base.z)
        onward = variables.project(base.z + 1.0001 * search.length * search.direction) - trial.z
        enough = lower & (trial.value <= base.value + 1e-4 * slope)
        level = _dot(trial.gradient, onward) >= 0.9e-4 * slope
        search = _next_length(search, trial, slope, enough)
        futile = ~enough & (
            jnp.abs(slope) <= jnp.maximum(rules.patience * small, 1e-15 * jnp.abs(base.value))
        )
        bracketed = (search.low > 0) & (search.high < jnp.inf)
        ended = opening | (enough & level) | futile | (search.tries >= jnp.where(bracketed, 6, 30))

        moved = best.value < base.value
        pair = best.z - base.z, best.gradient - base.gradient
        longer = Pairs(*(jnp.vstack([a[1:], b]) for a, b in zip(run.pairs, pair, strict=True)))
        pairs = choose(ended & moved & ~opening, longer, run.pairs)
        slow = ~moved | (search.recent[-rules.window] - best.value <= small)
        direction = lax.cond(
            ended, lambda: _direction(variables, best, pairs, slow), lambda: search.direction
        )

        def gain(step: Array) -> Array:
            return jnp.abs(_dot(best.gradient, variables.project(best.z + step) - best.z))

        natural = gain(-intervals / size * best.gradient)
        stationary = (natural <= small) & (gain(direction) <= 0.1 * small)
        iterations = run.iterations + (ended & ~opening)
        converged = ended & (iterations >= rules.least) & (stationary | (slow & search.plain))
        recent = jnp.append(search.recent[1:], best.value)
        fresh = _Search(best, direction, slow, 1.0, 0.0, jnp.inf, 0, recent)  # type: ignore[arg-type]
        later = (2 ** jnp.arange(SNAPSHOTS) > run.evaluations)[:, None]
        new = Descent(
            best,
            kept,
            pairs,
            converged & (kept.code == 0),
            run.evaluations + 1,
            iterations,
            jnp.where(opening, trial.value, run.first_value),
            jnp.where(later, best.z, run.snapshots),
        )
        after = new, choose(ended, fresh, search)
        return choose(going(run), after, carry) if in_lanes() else after

    zero, never, count = jnp.zeros(()), jnp.array(False), jnp.zeros((), int)
    start = Point(z, zero + jnp.inf, jnp.zeros_like(z))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(objective, z)[1])
    run = Descent(start, blank, pairs, never, count, count, zero, jnp.zeros((SNAPSHOTS, z.size)))
    search = _Search(
        start, start.gradient, never, zero, zero, zero, count, jnp.full(_WINDOW, jnp.inf)
    )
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
