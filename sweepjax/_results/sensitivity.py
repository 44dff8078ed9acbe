"""The derivative of a plain solve's optimal cost, by the envelope theorem.

That is the derivative of the Lagrangian, with the optimal decision held fixed. First-order steps
end only at a smooth minimum, where one more gradient gives it. After Newton's method the minimum
may lie on a kink or need feedback, so it is taken as for a `grad` through `solve`. The direct
method has the Lagrangian of the real process itself.
"""

import copy
import functools
import math
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._compile.program import program
from .._contact.penalty import normal_cone
from .._derivative.chain import Numbers
from .._derivative.rule import Rule
from .._derivative.smoothing import Optimum
from .._direct import multipliers
from .._integration.adjoint import Sweeper
from .._integration.decision import Decision
from .._integration.geometry import checked_start
from .._integration.grids import padded_grid
from .._integration.integrators import Integrator
from .._integration.jumps import crossed_jump
from .._integration.laws import stepper_for
from .._integration.paths import Setup
from .._integration.stepper import Stepper
from .._model.free import joined, spread
from .._model.freezing import retime
from .._model.frozen import with_data
from .._model.structure import Model, Structure, System, own_arrays
from .._model.timing import Moving
from .._optimization.driver.records import Outcome, Settings
from .._transcription.objective import Subproblem, merit
from .._transcription.scales import survey
from .derived import nodes_for


class Sensitivity(NamedTuple):
    """Derivatives of the optimal cost. `params` has the structure of the problem's params."""

    params: Any
    x0: np.ndarray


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

    stepper = stepper_for(System(structure, sub.data), integrator, sub.penalty)
    value = functools.partial(merit, structure, sub)
    return Sweeper(stepper, start_of, decision, sub.grid, value, places).gradient().gradient.values


def _by_one_gradient(model: Model, settings: Settings, outcome: Outcome, places: tuple) -> Any:
    assert outcome.solved is not None
    (_, _, sub, reached), integrator = outcome.solved, settings.integrator
    # With next to no weight, the augmented Lagrangian is the plain one.
    sub = sub._replace(duals=reached.multipliers, weights=1e-20 * sub.weights)
    sub = sub._replace(grid=padded_grid(nodes_for(model, settings, outcome)), step_control=None)
    values = joined(own_arrays(model.at(reached.decision.values).problem), places)
    inputs = sub, reached.decision._replace(values=values)
    shapes = len(outcome.decision.controls), sub.grid.positions.size, sub.room.spans is None
    function = functools.partial(_own_gradient, integrator, places)
    key = "sensitivity", integrator.key, *shapes
    return program(model.structure, key, function, inputs)(inputs)


def _slopes(settings: Settings, places: tuple, structure: Structure, inputs: tuple) -> Any:
    """A free value is given the slope of its bounds."""
    data, others, optimum = inputs
    numbers = others._replace(problem=structure.unpack(data))
    slopes = Rule(structure, settings, numbers.problem.free_time).slopes(numbers, optimum)
    arrays: Any = own_arrays(slopes.problem)
    if slopes.ranges is not None:
        arrays = spread(arrays, structure.free, slopes.ranges.lower + slopes.ranges.upper)
    return joined(arrays, places)


def optimum_of(model: Model, settings: Settings, outcome: Outcome) -> Optimum:
    """The end of a plain solve, as the derivative of an optimum takes it."""
    structure, start, solved = model.structure, checked_start(model), outcome.solved
    setup = Setup(normal_cone(structure.penalties), start.x0, *outcome.decision)
    scales = survey(model, start, setup, outcome.path, warm=True)._replace(grid=None)
    states, gains = (
        outcome.path.node_states(structure.n),
        np.zeros((*setup.controls.shape, structure.n)),
    )
    if outcome.policy is not None:
        states, gains = outcome.policy.states, outcome.policy.gains
    penalized = solved if settings.schedule else None
    return Optimum(
        decision=outcome.decision,
        cost=penalized.reached.cost if penalized else outcome.path.cost,
        states=states,
        gains=gains,
        multipliers=np.append(*outcome.duals),
        weights=solved.sub.weights if solved else scales.unit_weights,
        x0=start.x0,
        start=penalized.sub.start if penalized else start.x0,
        scales=scales,
    )


def _by_the_rule(model: Model, settings: Settings, outcome: Outcome, places: tuple) -> Any:
    assert outcome.solved is not None
    structure, shares = model.structure, outcome.decision.shares
    optimum, free = optimum_of(model, settings, outcome), isinstance(settings.grid, str)
    gamma = outcome.solved.level if settings.schedule else math.inf
    inputs = model.data, Numbers(None, model.ranges, gamma, None if free else shares), optimum
    sizes = settings.intervals, settings.tol, settings.integrator.substeps, free, shares is None
    function = functools.partial(_slopes, settings, places)
    return program(structure, ("slopes", *sizes), function, inputs)(inputs, math.inf)


def _on_its_branch(model: Model, settings: Settings, outcome: Outcome, places: tuple) -> Any:
    assert outcome.direct is not None
    arrays = multipliers.slopes(model, outcome.decision, outcome.path, outcome.direct.units)
    return joined(arrays, places)


def sensitivity(model: Model, settings: Settings, outcome: Outcome) -> Sensitivity:
    """In x0 and the real arrays of params."""
    arrays, timed = own_arrays(model.problem), copy.copy(model)
    places = tuple(k for k, array in enumerate(arrays) if eqx.is_inexact_array(array))
    retime(timed, Moving([place - 1 for place in places], isinstance(settings.grid, str)))
    jump = crossed_jump(timed.at(outcome.decision.values), settings.integrator, outcome.path)
    method = _by_one_gradient if outcome.policy is None else _by_the_rule
    if outcome.direct:
        method = _on_its_branch
    elif timed.structure.penalties == model.structure.penalties:
        model = timed
    slopes = method(model, settings, outcome, places).copy()
    if jump:
        warnings.warn(jump, RuntimeWarning, stacklevel=3)
        slopes[arrays[0].size * (not outcome.jump) :] = np.nan
    x0, *params = spread(arrays, places, slopes)
    return Sensitivity(eqx.filter(with_data(model.params, params), eqx.is_inexact_array), x0)
