"""Projected L-BFGS within a trust radius.

Each step takes in one trial point, learns curvature from it whether it is better or not, and
proposes the next. It ends when the goal is met, progress has stalled, or the evaluations are spent.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._compile.lanes import choose
from ..._integration.adjoint import Sweep
from ..._integration.decision import Decision, capacity
from ..._model.structure import Structure
from ..._transcription.objective import Point, evaluate_at, followed_count, updated_duals
from ..._transcription.variables import Variables, variable_count
from .lbfgs_step import Pairs, Step, dot, propose
from .method import BOTTOMLESS, Method, Reached, Task

# So many iterations stall if together they gain this share of a negligible amount.
_STALL_WINDOW, _STALL_SHARE = 8, 0.1
_FUTILE = 0.01  # a search ends when its step promises this share of that amount
_SUFFICIENT = 1e-4  # Armijo's share of the slope
_SHRINKING = 0.1, 0.5  # the least and most of a rejected step that the next try keeps
_GROWTH = 3.0  # of the trust radius, after a step that was accepted at once
_CAPACITY, _MOST_PADDED = (25, 2), 400  # see `capacity`; a larger N has code of its own
_MAX_TRIES = 30
_MARGIN = 10.0  # on the gain that a quasi-Newton model promises, which tends to be too low
_RUNAWAY = 1e15  # variables this large count as a cost that falls without bound


class State(NamedTuple):
    """The best point, what is known of the curvature, and the search for the next point."""

    point: Point
    swept: Sweep
    pairs: Pairs
    step: Step
    recent: Any = np.full(_STALL_WINDOW, np.inf)  # the values after the last iterations
    radius: Any = 1.0
    stretch: Any = 1.0  # by how much the step may be made longer
    plain: Any = False  # the step ignores the memory
    tries: Any = 0  # rejected since the last iteration
    gain: Any = np.inf
    fresh: Any = True  # the point is yet to be evaluated
    stopped: Any = False
    evaluations: Any = 0
    iterations: Any = 0

    @property
    def share(self) -> Array:
        """How much of the proposed step is tried."""
        return jnp.minimum(self.stretch, self.radius / (jnp.abs(self.step.move).max() + 1e-300))


class _Trial(NamedTuple):
    """How a trial point compares with the best one."""

    length: Array
    slope: Array
    change: Array
    accepted: Array
    last: Array  # it ends an iteration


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
    """The last task's σ, or else one with which a gradient step takes a third of the room."""
    free = variables.face(point.z, point.gradient)[0](point.gradient)
    fresh = jnp.maximum(jnp.abs(free).max(), 1e-100) / (0.3 * _room(point.z))
    return jnp.where(seen > 0, jnp.clip(seen, 1e-7 * fresh, 1e3 * fresh), fresh)


def _trust(state: State, trial: _Trial, seen: Array, z: Array) -> tuple[Array, Array, Array]:
    """The next σ, trust radius and stretch. `seen` is the curvature along the trial step."""
    share, stiffness = state.share, state.step.stiffness
    fitted = -trial.slope / (2 * (trial.change - trial.slope))  # the minimum of a parabola
    shrink = jnp.where(fitted > 0, jnp.clip(fitted, *_SHRINKING), 0.2)
    used = stiffness / jnp.minimum(share, 1.0)
    wider = jnp.maximum(_GROWTH * trial.length, state.radius)
    # B cannot be negative, so where it should cancel KᵀK the model's steps are too short.
    straight = (trial.change < 0.9 * trial.slope) & (seen == 0)
    onward = (
        jnp.where(seen > 0, jnp.maximum(seen, used / 10), used / 4),
        jnp.where(state.tries > 0, 2 * trial.length, wider),
        jnp.where(straight, jnp.maximum(_GROWTH * share, 1.0), 1.0),
    )
    afresh, shorter = (
        (stiffness, _room(z) / 2, 1.0),
        (stiffness / shrink, shrink * trial.length, 1.0),
    )
    return choose(trial.accepted, onward, choose(trial.last, afresh, shorter))


def flat_gain(variables: Variables, z: Array, gradient: Array, scale: Array) -> Array:
    """What is left to gain by a nearly flat model: one that curves by the cost's scale across U."""
    stiffness = scale / variables.intervals
    return jnp.abs(dot(gradient, variables.project(z - gradient / stiffness) - z))


def _gain(variables: Variables, point: Point, step: Step, scale: Array) -> Array:
    """What is left to gain: by the quasi-Newton model, or by one that is nearly flat.

    The second guards against directions that the memory has not seen. The end's own curvature takes
    care of the part of the gradient that is left out of it.
    """
    rest = point.gradient + dot(point.jacobian.T, dot(point.root.T, step.end_move))
    flat = flat_gain(variables, point.z, rest, scale)
    return jnp.maximum(flat, _MARGIN * jnp.abs(dot(point.gradient, step.move)))


def _blank(structure: Structure, decision: Decision) -> State:
    size, followed = variable_count(decision), followed_count(structure)
    z, end = np.zeros(size), np.zeros(followed and followed + structure.k)
    point = Point(z, np.inf, z, end, np.zeros((end.size, size)), np.zeros((end.size, end.size)))
    none = Reached.blank(structure, decision)
    swept = Sweep(np.inf, np.inf, none.constraints, 0, decision, none.adjoints)
    return State(point, swept, Pairs.empty(size), Step(z, end, 1.0))


def unevaluated(state: State) -> State:
    """The state with no search under way, and its point yet to be evaluated."""
    point, step = state.point._replace(value=np.inf), state.step._replace(move=0 * state.point.z)
    work = {"evaluations": state.evaluations, "iterations": state.iterations}
    return State(point, state.swept, state.pairs, step, **work)


def _init(task: Task, state: State, decision: Decision, forget: Array) -> State:
    point = state.point._replace(z=task.variables.encode(decision))
    pairs = choose(forget, Pairs(0.0, 0.0, 0), state.pairs)
    return unevaluated(State(point, state.swept, pairs, state.step))


def trial_point(task: Task, state: State) -> Array:
    """The z that is evaluated next."""
    return task.variables.project(state.point.z + state.share * state.step.move)


def _evaluate(task: Task, state: State) -> tuple[tuple[Point, Sweep], Array]:
    z = trial_point(task, state)
    point, swept = evaluate_at(task.structure, task.integrator, task.sub, task.variables, z)
    return (point, swept), swept.code


def _step(task: Task, state: State, found: tuple[Point, Sweep]) -> State:
    goal, variables, base, point, fresh = (
        task.goal,
        task.variables,
        state.point,
        found[0],
        state.fresh,
    )
    slope, change = dot(base.gradient, point.z - base.z), point.value - base.value
    accepted = ~fresh & (change < _SUFFICIENT * jnp.minimum(slope, 0.0))
    best, kept = choose(fresh | accepted, found, (base, state.swept))
    least = jnp.maximum(_FUTILE * goal.negligible(kept.cost), 1e-15 * jnp.abs(base.value))
    last = fresh | accepted | (jnp.abs(slope) <= least) | (state.tries >= _MAX_TRIES)
    trial = _Trial(jnp.abs(point.z - base.z).max(), slope, change, accepted, last)

    secant = _secant(base, point, best.root, state.step.end_move)
    pairs = state.pairs.add(*secant, jnp.isfinite(change))
    seen = _curvature(pairs)
    stiffness, radius, stretch = _trust(state, trial, seen, best.z)
    stiffness = jnp.where(fresh, _first_stiffness(variables, best, seen), stiffness)
    # After slow progress comes a plain step. If that is slow too, the method has stalled.
    progress = state.recent[0] - best.value
    slow = ~(fresh | accepted) | (progress <= _STALL_SHARE * goal.negligible(kept.cost))
    plain = jnp.where(last, slow, state.plain)
    step = propose(variables, best, pairs, stiffness, plain)

    gain = _gain(variables, best, step, goal.scale(kept.cost))
    iterations = state.iterations + (last & ~fresh)
    ends = last & (iterations >= goal.steps) & (goal.met(gain, kept.cost) | slow & state.plain)
    lost = (kept.code != 0) | (best.value <= BOTTOMLESS) | (jnp.abs(best.z).max() > _RUNAWAY)
    evaluations = state.evaluations + 1
    recent = jnp.where(last, jnp.append(state.recent[1:], best.value), state.recent)
    search = recent, radius, stretch, plain, jnp.where(last, 0, state.tries + 1)
    stopped = ends | lost | (evaluations >= goal.evaluations)
    return State(best, kept, pairs, step, *search, gain, False, stopped, evaluations, iterations)


def _result(task: Task, state: State) -> Reached:
    point, swept = state.point, state.swept
    return Reached(
        decision=task.variables.within(task.variables.decode(point.z)),
        value=jnp.where(jnp.abs(point.z).max() > _RUNAWAY, BOTTOMLESS, point.value),
        cost=swept.cost,
        constraints=swept.constraints,
        code=swept.code,
        gain=state.gain,
        gradient=swept.gradient,
        adjoints=swept.adjoints,
        multipliers=updated_duals(task.structure, task.sub, swept.constraints),
        evaluations=state.evaluations,
        iterations=state.iterations,
    )


def _rows(intervals: int) -> int:
    return intervals if intervals > _MOST_PADDED else capacity(intervals, *_CAPACITY)


LBFGS = Method(
    "lbfgs", _rows, _blank, _init, _evaluate, _step, lambda _, state: state.stopped, _result, True
)
