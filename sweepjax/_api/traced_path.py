"""`simulate` under jit, vmap and grad, where shapes are static and nothing can be raised."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compile.lanes import over_lanes
from .._contact.penalty import Penalty, reach_of
from .._core.arguments import (
    is_traced,
    known_value,
)
from .._core.derivatives import without_curvature, without_derivative
from .._integration.dense import Dense
from .._integration.geometry import checked_start
from .._integration.integrators import Adaptive, Implicit, Integrator
from .._integration.jumps import jumps_program, unlocated
from .._integration.paths import Setup
from .._integration.scan import Adapted, Scanned, scan_program
from .._integration.shift import shift_program
from .._integration.stiffness import POINTS, UNSTABLE, decay_rates
from .._model.controls import NoControl
from .._model.structure import Model
from .._results.trajectory import Context, Trajectory, stated_contacts, stated_dense
from .._rollout.traced import events_program
from ..sets._base import parts_of
from .steppers import is_by_events, is_real, warn_if_outpaced

_ADAPTIVE_NODES = 200  # about so many are reported by `Adaptive`
_ADAPTED_STEPS = 2**16  # the room that time-stepping has, beyond two steps for each interval


def _start_shift(model: Model, penalty: Penalty) -> Any:
    """x0^k − x0. It counts as a constant in derivatives."""
    if not is_traced((model.data, penalty)):
        start = checked_start(model)
        return start.shifted(penalty) - start.x0
    if not model.structure.r or not (is_traced(penalty) or penalty.softness.any()):
        return 0.0
    return shift_program(model.structure)(*jax.lax.stop_gradient((model.data, penalty)))


def make_room(model: Model, penalty: Penalty | None) -> None:
    """Rows cannot be added under jit, so there must be enough from the start."""
    structure = model.structure
    reach = None if penalty is None or is_traced(penalty) else reach_of(penalty)
    layout = structure.layout.roomy(parts_of(model.problem.constraints), reach)
    model.structure = structure.variant(layout, structure.stiff)


def stiffen_if_unstable(model: Model, setup: Setup, substeps: int) -> None:
    """With no path to look at, f is judged at the start, for controls all over U."""
    structure = model.structure
    if structure.stiff or not structure.may_stiffen:
        return
    data, horizon, shares = map(known_value, (model.data, setup.horizon, setup.shares))
    if data is None or horizon is None:
        return
    known = Model(structure.unpack(data), structure, data)
    control_set = known.problem.control_set or NoControl()
    ways = np.linspace(-1.0, 1.0, POINTS)[:, None] * control_set.scale
    points = (
        np.zeros(POINTS),
        np.tile(known.problem.x0, (POINTS, 1)),
        control_set.project(control_set.middle + ways),
    )
    longest = 1 / len(setup.controls) if shares is None else np.diff(shares).max()
    with jax.core.eval_context():
        if decay_rates(known, *points).max() * horizon * longest / substeps > UNSTABLE:
            model.stiffen()


def _with_jumps_named(model: Model, integrator: Integrator, path: Scanned, text: str) -> Scanned:
    """If the path crosses a jump that is not located, warn of it, and make its derivatives NaN."""
    if "path_inequalities" in model.structure.elements.surfaces.beside:
        warnings.warn(text, RuntimeWarning, stacklevel=5)
    us = jnp.asarray(path.controls)[
        jnp.searchsorted(path.times[1:-1], (path.ts[1:] + path.ts[:-1]) / 2)
    ]
    nodes = jax.lax.stop_gradient((model.data, path.ts, path.xs, us))
    crossed = jumps_program(model.structure, integrator, paths=False)(*nodes)
    warn = functools.partial(warnings.warn, text, RuntimeWarning)
    jax.lax.cond(over_lanes(1 * crossed) > 0, lambda: jax.debug.callback(warn), lambda: None)
    results = path.xs, path.multipliers, path.cost
    xs, multipliers, cost = (without_derivative(crossed, result) for result in results)
    dense = path.dense and Dense(*(without_derivative(crossed, part) for part in path.dense))
    return path._replace(xs=xs, multipliers=multipliers, cost=cost, dense=dense)


def _scanned(model: Model, integrator: Integrator, setup: Setup, tol: float) -> Scanned:
    """The path with static shapes, by the stepper that suits it."""
    substeps = integrator.substeps
    intervals = len(setup.controls)
    jumps = model.problem.project_start
    if isinstance(integrator, Implicit) and is_by_events(model, integrator, setup.penalty):
        program = events_program(model.structure, substeps, integrator.max_steps, jumps)
        return program(model.data, setup, tol)
    if isinstance(integrator, Adaptive):
        substeps = -(-_ADAPTIVE_NODES // intervals)
    if substeps is None and not model.structure.layout.complete:
        raise ValueError(
            "under jit, vmap or grad, simulate cannot choose its own steps for a crowd. "
            "Pass integrator=sj.Implicit(substeps=8), or any other fixed number."
        )
    room = getattr(integrator, "max_steps", None) or 2 * intervals + _ADAPTED_STEPS
    steps = substeps or Adapted(tol, room)
    warn_if_outpaced(model, integrator, setup)
    path = scan_program(model.structure, integrator, steps, jumps)(model.data, setup)
    if model.structure.has_events or not (model.structure.r and is_real(model, setup.penalty)):
        return path
    # These steps do not see the time move at which a rigid contact closes or opens.
    pushing = (path.multipliers != 0).sum(1)
    xs, cost = (
        without_curvature((pushing != pushing[0]).any(), part) for part in (path.xs, path.cost)
    )
    return path._replace(xs=xs, cost=cost)


def traced_trajectory(model: Model, integrator: Integrator, setup: Setup, tol: float) -> Trajectory:
    if model.structure.r:
        make_room(model, setup.penalty)
    if isinstance(integrator, Implicit) and integrator.substeps:
        stiffen_if_unstable(model, setup, integrator.substeps)
    structure = model.structure
    setup = setup._replace(start=jnp.asarray(setup.start) + _start_shift(model, setup.penalty))
    scanned = _scanned(model, integrator, setup, tol)
    if text := unlocated(structure, integrator):
        scanned = _with_jumps_named(model, integrator, scanned, text)
    return Trajectory(
        ts=scanned.ts,
        xs=scanned.xs,
        cost=scanned.cost,
        controls=scanned.controls,
        code=scanned.code,
        **stated_contacts(structure, scanned.multipliers, scanned.numbers),
        times=scanned.times,
        dense=stated_dense(structure, scanned.dense),
        context=Context("", None if is_traced(model.data) else model.stated, model.names),
    )
