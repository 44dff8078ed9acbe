"""What follows from a solved problem with no more optimization."""

import copy
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._compile.program import program
from .._contact.penalty import normal_cone
from .._integration.accuracy import follow
from .._integration.adjoint import Sweeper
from .._integration.decision import Decision
from .._integration.grids import padded_grid
from .._integration.integrators import Integrator
from .._integration.paths import Path, Setup
from .._integration.shooting import shooting_grid
from .._integration.stepper import Stepper
from .._model.controls import NoControl
from .._model.free import joined, spread
from .._model.frozen import with_data
from .._model.structure import Model, Structure, System, own_arrays
from .._optimization.continuation.course import Course, Place
from .._optimization.driver.calling import Looping
from .._optimization.driver.records import Outcome, Settings
from .._optimization.methods.method import Reached
from .._optimization.methods.newton import obstacle
from .._transcription.objective import Subproblem, merit

_POLISH = 1e-13, 100  # a tolerance, and evaluations


class Sensitivity(NamedTuple):
    """Derivatives of the optimal cost. `params` has the structure of the problem's params."""

    params: Any
    x0: np.ndarray


def _closed_early(settings: Settings, outcome: Outcome) -> bool:
    """Whether the last stage's grid gave the cost, but is too coarse for anything else."""
    assert outcome.solved is not None
    under_top = outcome.solved.level < outcome.solved.plan.top
    return bool(under_top and settings.refines and outcome.success and outcome.policy is None)


def _nodes(settings: Settings, outcome: Outcome) -> np.ndarray:
    """A grid for derivatives."""
    assert outcome.solved is not None
    early = _closed_early(settings, outcome)
    return outcome.path.positions if early else outcome.solved.sub.grid.positions


def _again(
    model: Model, settings: Settings, outcome: Outcome, newton: bool, *goals: tuple[float, int]
) -> tuple[Any, Reached]:
    """A method's state and end after more minimizations of the last penalized problem.

    Each goal is a tolerance and the most evaluations.
    """
    assert outcome.solved is not None
    plan, level, sub, reached = outcome.solved
    place = Place(reached.decision, sub.duals, sub.weights, level)
    loop = Looping(copy.copy(model), settings, Course(place, place), newton)
    sub = sub._replace(grid=(shooting_grid if newton else padded_grid)(_nodes(settings, outcome)))
    for tolerance, most in goals:
        own = plan._replace(top=0.0, tolerance=tolerance, floor=1.0, budget=most, patience=most)
        loop.course = Course(place, place)
        reached = loop.go(own, sub, minimizations=1).reached
        while loop.course.paused:
            reached = loop.go(own, sub, minimizations=1).reached
    return loop.state, reached


def _newton_at(
    model: Model, settings: Settings, outcome: Outcome, goal: tuple[float, int]
) -> tuple[Any, Reached]:
    """A first pass with no step finds the multipliers that the Hessians need."""
    return _again(model, settings, outcome, True, (settings.tol, 1), goal)


def costates(model: Model, settings: Settings, outcome: Outcome) -> np.ndarray:
    """p = −∂(cost)/∂x at the nodes of the real path, from the adjoint of the last gradient."""
    if outcome.solved is None:
        return np.full((len(outcome.path.ts), model.structure.n), np.nan)
    adjoints = outcome.solved.reached.adjoints
    if _closed_early(settings, outcome):
        adjoints = _again(model, settings, outcome, False, (settings.tol, 1))[1].adjoints
        adjoints = adjoints[adjoints[:, 0] >= 0]
    positions, first = np.unique(adjoints[:, 0], return_index=True)
    columns = adjoints[first, 1:].T
    return -np.transpose([np.interp(outcome.path.positions, positions, p) for p in columns])


def maximum_residual(model: Model, outcome: Outcome) -> np.ndarray:
    """|u − P_U(u + ∂H/∂u)| on each interval, with ∂H/∂u averaged over the interval."""
    controls = outcome.decision.controls
    if outcome.solved is None:
        return np.full(len(controls), np.nan)
    ascent = -outcome.solved.reached.gradient.controls / np.diff(outcome.decision.times)[:, None]
    moved = (model.problem.control_set or NoControl()).project(controls + ascent)
    return np.linalg.norm(moved - controls, axis=1)


def penalized_path(model: Model, integrator: Integrator, outcome: Outcome) -> Path:
    """The path of the last penalized problem."""
    assert outcome.solved is not None
    sub = outcome.solved.sub
    setup = Setup(sub.penalty, sub.start, *outcome.decision)
    if outcome.needs_feedback:
        setup = setup._replace(policy=outcome.policy)
    return follow(model, integrator, setup, *outcome.accuracy)


def gains(model: Model, settings: Settings, outcome: Outcome) -> np.ndarray | None:
    """The gains of Newton's model at controls that another optimizer found, if it can be built."""
    if outcome.solved is None or obstacle(model.structure, settings.integrator, settings.intervals):
        return None
    return _newton_at(model, settings, outcome, (settings.tol, 1))[0].policy.gains.copy()


def _stationary(model: Model, settings: Settings, outcome: Outcome) -> tuple[Decision, np.ndarray]:
    """The minimum of the last penalized problem, and its multipliers.

    On a rounded kink a negligible gain still leaves a large slope, so Newton's method goes on.
    """
    assert outcome.solved is not None
    reached = outcome.solved.reached
    if outcome.policy is not None:
        _, closer = _newton_at(model, settings, outcome, _POLISH)
        if closer.value <= reached.value:
            converged = closer.gain <= _POLISH[0] * max(1.0, abs(closer.cost))
            return closer.decision, (closer if converged else reached).multipliers
    return reached.decision, reached.multipliers


def _own_gradient(
    integrator: Integrator,
    places: tuple[int, ...],
    structure: Structure,
    inputs: tuple[Subproblem, Decision],
) -> Array:
    sub, decision = inputs

    def start_of(stepper: Stepper) -> Array:
        if structure.floating:
            return stepper.start(sub.start)
        x0 = stepper.system.problem.x0
        if stepper.system.problem.project_start and structure.r:
            x0 = stepper.settled(normal_cone(structure.penalties))
        return x0 if 0 in structure.free else sub.start + x0 - jax.lax.stop_gradient(x0)

    stepper = Stepper(System(structure, sub.data), integrator, sub.penalty)
    value = functools.partial(merit, structure, sub)
    return Sweeper(stepper, start_of, decision, sub.grid, value, places).gradient().gradient.values


def sensitivity(model: Model, settings: Settings, outcome: Outcome) -> Sensitivity:
    """By the envelope theorem: the Lagrangian's derivative with the optimal decision held fixed."""
    assert outcome.solved is not None
    sub, integrator = outcome.solved.sub, settings.integrator
    decision, multipliers = _stationary(model, settings, outcome)
    model = model.at(decision.values)
    arrays = own_arrays(model.problem)
    places = tuple(k for k, array in enumerate(arrays) if eqx.is_inexact_array(array))
    # With next to no weight, the augmented Lagrangian is the plain one.
    sub = sub._replace(
        duals=multipliers, weights=1e-20 * sub.weights, grid=padded_grid(_nodes(settings, outcome))
    )
    inputs = sub, decision._replace(values=joined(arrays, places))
    shapes = len(outcome.decision.controls), sub.grid.positions.size, sub.room.spans is None
    function = functools.partial(_own_gradient, integrator, places)
    made = program(model.structure, ("sensitivity", integrator.key, *shapes), function, inputs)
    x0, *params = spread(arrays, places, made(inputs).copy())
    return Sensitivity(eqx.filter(with_data(model.params, params), eqx.is_inexact_array), x0)
