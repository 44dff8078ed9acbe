"""What follows from a solved problem with no more optimization."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._compile.program import Task, program
from .._contact.cone import EXACT
from .._integration.accuracy import follow
from .._integration.integrators import Integrator
from .._integration.march import Path, Setup
from .._model.controls import NoControl
from .._model.frozen import with_data
from .._model.structure import Model, Structure
from .newton import NewtonOptimizer, obstacle
from .objective import Variables, evaluate, padded_grid
from .optimizer import Goal
from .records import Outcome, Settings


class Sensitivity(NamedTuple):
    """Derivatives of the optimal cost. `params` has the structure of the problem's params."""

    params: Any
    x0: np.ndarray


def costates(outcome: Outcome) -> np.ndarray:
    """p = −∂(cost)/∂x at the nodes of the real path, from the adjoint of the last gradient."""
    assert outcome.solved is not None
    positions, first = np.unique(outcome.solved.reached.adjoints[:, 0], return_index=True)
    columns = outcome.solved.reached.adjoints[first, 1:].T
    return -np.transpose([np.interp(outcome.path.positions, positions, p) for p in columns])


def maximum_residual(model: Model, outcome: Outcome) -> np.ndarray:
    """|u − P_U(u + ∂H/∂u)| on each interval, with ∂H/∂u averaged over the interval."""
    controls = outcome.controls
    if outcome.solved is None:
        return np.full(len(controls), np.nan)
    ascent = -outcome.solved.reached.gradient * (len(controls) / outcome.horizon)
    moved = (model.problem.control_set or NoControl()).project(controls + ascent)
    return np.linalg.norm(moved - controls, axis=1)


def penalized_path(model: Model, integrator: Integrator, outcome: Outcome) -> Task[Path]:
    """The path of the last penalized problem."""
    assert outcome.solved is not None
    sub = outcome.solved.sub
    setup = Setup(sub.penalty, sub.start, outcome.controls, outcome.horizon)
    if outcome.needs_feedback:
        setup = setup._replace(policy=outcome.policy)
    return (yield from follow(model, integrator, setup, *outcome.accuracy))


def gains(model: Model, settings: Settings, outcome: Outcome) -> Task[np.ndarray | None]:
    """The gains of Newton's model at controls that another optimizer found, if it can be built."""
    if outcome.solved is None or obstacle(model.structure, settings.integrator, settings.intervals):
        return None
    sub = outcome.solved.sub
    variables = Variables(model.problem, settings.intervals, sub.reach)
    newton = NewtonOptimizer(model, settings.integrator, variables, outcome.units)
    sub = sub._replace(grid=padded_grid(sub.grid.positions))
    for _ in range(2):  # the first pass finds the multipliers that the Hessians need
        yield from newton.minimize(
            sub, outcome.controls, outcome.horizon, Goal(settings.tol, 1.0, 1)
        )
    return newton.memory.gains


def _data_gradient(
    integrator: Integrator, structure: Structure, inputs: tuple
) -> tuple[Array, Array]:
    swept = evaluate(structure, integrator, *inputs, in_data=True)
    return swept.data, swept.adjoints[0, 1:]


def sensitivity(model: Model, integrator: Integrator, outcome: Outcome) -> Task[Sensitivity]:
    """By the envelope theorem: the Lagrangian's derivative with the optimal controls held fixed."""
    assert outcome.solved is not None
    sub, multipliers = outcome.solved.sub, outcome.solved.multipliers
    # With next to no weight, the augmented Lagrangian is the plain one.
    sub = sub._replace(duals=multipliers, weights=1e-20 * sub.weights, leeway=EXACT)
    inputs = sub._replace(grid=padded_grid(sub.grid.positions)), outcome.controls, outcome.horizon
    key = "sensitivity", integrator.key, len(outcome.controls), inputs[0].grid.positions.size
    function = functools.partial(_data_gradient, integrator)
    data, x0 = yield from program(model.structure, key, function, inputs).call(inputs)
    params = with_data(model.params, model.structure.unpack(data).params or ())
    return Sensitivity(jax.tree.map(np.array, eqx.filter(params, eqx.is_inexact_array)), x0.copy())
