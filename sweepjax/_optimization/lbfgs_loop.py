"""Projected L-BFGS as one compiled loop, with one call site of the objective.

Each pass of the loop evaluates one trial point, learns curvature from it whether it is better or
not, and proposes the next. A trust radius bounds the steps. The loop ends when the goal is met,
when progress has stalled, or when the evaluations are spent.
"""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compile.kernels import Loop
from .._compile.lanes import choose
from .._compile.program import Program, program
from .._contact.penalty import Penalty
from .._core.status import Status
from .._integration.adjoint import Grid, Sweep
from .._integration.decision import capacity
from .._integration.integrators import Integrator
from .._model.structure import Model, Structure
from .lbfgs_step import Pairs, Step, dot, propose
from .objective import Point, Subproblem, constraint_count, evaluate_at, padded_grid
from .optimizer import BOTTOMLESS, SNAPSHOTS, Goal
from .variables import Room, Variables

# So many iterations stall if together they gain this share of a negligible amount.
_STALL_WINDOW, _STALL_SHARE = 8, 0.1
_FUTILE = 0.01  # a search ends when its step promises this share of that amount
FIRST_PACE = np.array([np.nan, *[np.inf] * _STALL_WINDOW])
_SUFFICIENT = 1e-4  # Armijo's share of the slope
_SHRINKING = 0.1, 0.5  # the least and most of a rejected step that the next try keeps
_GROWTH = 3.0  # of the trust radius, after a step that was accepted at once
_CAPACITY, _MOST_PADDED = (25, 2), 400  # see `capacity`; a larger N has code of its own
_MAX_TRIES = 30
_MARGIN = 10.0  # on the gain that a quasi-Newton model promises, which tends to be too low


class Descent(NamedTuple):
    """The best point of a run, and the work that it took."""

    point: Point
    swept: Sweep
    pairs: Pairs
    gain: Any
    stopped: Any  # the goal is met, or progress has stalled
    evaluations: Any
    iterations: Any
    first_value: Any
    snapshots: Any  # row k is the best z after at most 2^k evaluations
    pace: Any = None  # as in `Inputs`


class Inputs(NamedTuple):
    """What the loop starts from."""

    sub: Subproblem
    z: Any
    pairs: Pairs
    goal: Goal
    squashed: Any
    pace: Any = FIRST_PACE  # the trust radius and the last values, with which a call is continued


class _Trial(NamedTuple):
    """How a trial point compares with the best one."""

    share: Array  # of the proposed step
    length: Array
    slope: Array
    change: Array
    accepted: Array
    last: Array  # it ends an iteration


class _Search(NamedTuple):
    step: Step
    radius: Array
    stretch: Array  # by how much the step may be made longer
    plain: Array  # the step ignores the memory
    tries: Array  # rejected since the last iteration
    recent: Array  # the values after the last iterations


def _secant(old: Point, new: Point, root: Array, end_move: Array) -> tuple[Array, Array]:
    """A step, and the change of the gradient that the curvature `root` of the end leaves over."""
    known = dot(root.T, dot(root, new.end - old.end))
    force = dot(old.root.T, end_move)
    change = dot(new.jacobian.T, force - known) - dot(old.jacobian.T, force)
    return new.z - old.z, new.gradient - old.gradient + change


def _curvature(pairs: Pairs) -> Array:
    """|y|/|s| of the last pair, or 0 if that pair does not curve upward."""
    step, change = pairs.newest()
    size = jnp.sqrt(dot(change, change))
    return jnp.where(dot(step, change) > 1e-8 * size, size, 0.0)


def _room(z: Array) -> Array:
    """The length of a long step. It grows with z, so that an unbounded cost is soon seen."""
    return jnp.maximum(1.0, 1e-3 * jnp.abs(z).max())


def _first_stiffness(variables: Variables, point: Point, seen: Array) -> Array:
    """The last stage's σ, or else one with which a gradient step takes a third of the room."""
    free = variables.face(point.z, point.gradient)[0](point.gradient)
    fresh = jnp.maximum(jnp.abs(free).max(), 1e-100) / (0.3 * _room(point.z))
    return jnp.where(seen > 0, jnp.clip(seen, 1e-7 * fresh, 1e3 * fresh), fresh)


def _trust(search: _Search, trial: _Trial, seen: Array, z: Array) -> tuple[Array, Array, Array]:
    """The next σ, trust radius and stretch. `seen` is the curvature along the trial step."""
    fitted = -trial.slope / (2 * (trial.change - trial.slope))  # the minimum of a parabola
    shrink = jnp.where(fitted > 0, jnp.clip(fitted, *_SHRINKING), 0.2)
    used = search.step.stiffness / jnp.minimum(trial.share, 1.0)
    wider = jnp.maximum(_GROWTH * trial.length, search.radius)
    # B cannot be negative, so where it should cancel KᵀK the model's steps are too short.
    straight = (trial.change < 0.9 * trial.slope) & (seen == 0)
    onward = (
        jnp.where(seen > 0, jnp.maximum(seen, used / 10), used / 4),
        jnp.where(search.tries > 0, 2 * trial.length, wider),
        jnp.where(straight, jnp.maximum(_GROWTH * trial.share, 1.0), 1.0),
    )
    afresh = search.step.stiffness, _room(z) / 2, 1.0
    shorter = search.step.stiffness / shrink, shrink * trial.length, 1.0
    return choose(trial.accepted, onward, choose(trial.last, afresh, shorter))


def _gain(variables: Variables, point: Point, step: Step, scale: Array) -> Array:
    """What is left to gain: by the quasi-Newton model, or by one that is nearly flat.

    The second guards against directions that the memory has not seen. The end's own curvature takes
    care of the part of the gradient that is left out of it.
    """
    rest = point.gradient + dot(point.jacobian.T, dot(point.root.T, step.end_move))
    stiffness = scale / variables.intervals
    flat = dot(rest, variables.project(point.z - rest / stiffness) - point.z)
    return jnp.maximum(jnp.abs(flat), _MARGIN * jnp.abs(dot(point.gradient, step.move)))


def _share(search: _Search) -> Array:
    """How much of the proposed step is tried."""
    return jnp.minimum(search.stretch, search.radius / (jnp.abs(search.step.move).max() + 1e-300))


def _learn(
    variables: Variables, inputs: Inputs, run: Descent, search: _Search, point: Point, swept: Sweep
) -> tuple[Descent, _Search]:
    """Take in the proposed point, and propose the next."""
    goal, base, opening, share = inputs.goal, run.point, run.evaluations == 0, _share(search)
    slope, change = dot(base.gradient, point.z - base.z), point.value - base.value
    accepted = ~opening & (change < _SUFFICIENT * jnp.minimum(slope, 0.0))
    best, kept = choose(opening | accepted, (point, swept), (base, run.swept))
    overflow = swept.code == Status.CONTACT_OVERFLOW.code
    kept = kept._replace(code=jnp.where(overflow, swept.code, kept.code))
    least = jnp.maximum(_FUTILE * goal.negligible(kept.cost), 1e-15 * jnp.abs(base.value))
    last = opening | accepted | (jnp.abs(slope) <= least) | (search.tries >= _MAX_TRIES)
    trial = _Trial(share, jnp.abs(point.z - base.z).max(), slope, change, accepted, last)

    secant = _secant(base, point, best.root, search.step.end_move)
    pairs = run.pairs.add(*secant, jnp.isfinite(change))
    seen = _curvature(pairs)
    stiffness, radius, stretch = _trust(search, trial, seen, best.z)
    stiffness = jnp.where(opening, _first_stiffness(variables, best, seen), stiffness)
    radius = jnp.where(opening & (inputs.pace[0] > 0), inputs.pace[0], radius)
    # After slow progress comes a plain step. If that is slow too, the run has stalled.
    progress = search.recent[0] - best.value
    slow = ~(opening | accepted) | (progress <= _STALL_SHARE * goal.negligible(kept.cost))
    plain = jnp.where(last, slow, search.plain)
    step = propose(variables, best, pairs, stiffness, plain)

    gain = _gain(variables, best, step, goal.scale(kept.cost))
    iterations = run.iterations + (last & ~opening)
    stopped = last & (iterations >= goal.steps) & (goal.met(gain, kept.cost) | slow & search.plain)
    later = (2 ** jnp.arange(SNAPSHOTS) > run.evaluations)[:, None]
    work = run.evaluations + 1, iterations, jnp.where(opening, point.value, run.first_value)
    recent = jnp.where(last, jnp.append(search.recent[1:], best.value), search.recent)
    return (
        Descent(best, kept, pairs, gain, stopped, *work, jnp.where(later, best.z, run.snapshots)),
        _Search(step, radius, stretch, plain, jnp.where(last, 0, search.tries + 1), recent),
    )


class _Descending(Loop):
    """Its state is the `Descent` so far, and the search for its next point."""

    def __init__(
        self, integrator: Integrator, rows: int, structure: Structure, inputs: Inputs
    ) -> None:
        sub, self.inputs, self.first_point = inputs.sub, inputs, inputs.z
        problem = structure.unpack(sub.data)
        self.variables = Variables(problem, sub.room, sub.grid.intervals, rows, inputs.squashed)
        self.objective = functools.partial(evaluate_at, structure, integrator, sub, self.variables)

    def evaluate(self, point: Array) -> tuple[Point, Sweep]:
        return self.objective(point)

    def begin(self, blank: tuple[Point, Sweep]) -> tuple[Descent, _Search]:
        zero, never, count, inputs = (
            jnp.zeros(()),
            jnp.array(False),
            jnp.zeros((), int),
            self.inputs,
        )
        start = blank[0]._replace(z=inputs.z, value=zero + jnp.inf)
        snapshots = jnp.zeros((SNAPSHOTS, inputs.z.size))
        run = Descent(start, blank[1], inputs.pairs, zero, never, count, count, zero, snapshots)
        still = Step(start.gradient, start.end, zero + 1)
        return run, _Search(still, zero + 1, zero + 1, never, count, inputs.pace[1:])

    def next_point(self, state: tuple[Descent, _Search]) -> tuple[Array, Array]:
        run, search = state
        failed = (run.evaluations > 0) & (run.swept.code != 0)
        spent = run.evaluations >= self.inputs.goal.evaluations
        going = ~run.stopped & ~failed & ~spent & (run.point.value > BOTTOMLESS)
        return going, self.variables.project(run.point.z + _share(search) * search.step.move)

    def advance(self, state: tuple[Descent, _Search], found: Any) -> tuple[Descent, _Search]:
        return _learn(self.variables, self.inputs, *state, *found)

    def result(self, state: tuple[Descent, _Search]) -> Descent:
        run, search = state
        return run._replace(pace=jnp.append(search.radius, search.recent))


def padded_rows(intervals: int) -> int:
    """How many controls the loop has for N intervals."""
    return intervals if intervals > _MOST_PADDED else capacity(intervals, *_CAPACITY)


def _key(integrator: Integrator, rows: int, nodes: Grid, spans: Any) -> Hashable:
    return "lbfgs", integrator.key, rows, nodes.positions.size, spans is None


def descent_program(
    structure: Structure, integrator: Integrator, rows: int, inputs: Inputs
) -> Program:
    """The compiled loop, which takes `Inputs` and gives a `Descent`."""
    key = _key(integrator, rows, inputs.sub.grid, inputs.sub.room.spans)
    return program(
        structure, key, functools.partial(_Descending, integrator, rows), inputs, loops=True
    )


def first_descent_program(
    model: Model, integrator: Integrator, intervals: int, grid: Any = None
) -> Program:
    """The loop that a solve will most likely need, before its inputs are known."""
    structure, rows = model.structure, padded_rows(intervals)
    nodes = padded_grid(np.zeros(intervals * (integrator.substeps or 1) + 1))
    if (known := structure.programs.get(_key(integrator, rows, nodes, grid))) is not None:
        return known
    duals, penalty = (
        np.zeros(constraint_count(structure, rows)),
        Penalty.uniform(1.0, structure.penalties),
    )
    room = Room.of(model, intervals, grid, 1.0).for_rows(rows)
    z = np.zeros(Variables(model.problem, room, intervals, rows).size)
    sub = Subproblem(model.data, penalty, np.zeros(structure.n), nodes, duals, duals, room)
    inputs = Inputs(sub, z, Pairs.empty(z.size), Goal(1.0, 1.0, 0), False)
    return descent_program(structure, integrator, rows, inputs)
