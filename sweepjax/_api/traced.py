"""`solve` under jit, vmap, grad and scan."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.eager import Staged
from .._compile.kernels import by_member
from .._core.arguments import is_traced
from .._derivative.chain import Numbers
from .._derivative.rule import model_with
from .._derivative.smoothing import Optimum
from .._integration.decision import Decision
from .._integration.integrators import Implicit
from .._integration.paths import Setup
from .._integration.sampling import samples_for
from .._model.controls import NoControl
from .._model.functions import with_fields
from .._model.structure import Model, Structure
from .._optimization.driver.records import Settings
from .._optimization.methods.nelder_mead import NelderMead
from .._optimization.methods.optax_steps import is_optax, optax_method
from .._optimization.schedules import FixedGamma
from .._results.leaves import Leaves, Skeleton, solution_from
from .._results.solution import Solution
from .._results.trajectory import Context, Trajectory, stated_contacts
from .._traced.ending import End, end_of
from .._transcription.guess import Resumption, WarmStart, checked_guess
from .attaching import Found, attached
from .eager import solve_eagerly
from .options import settings_with
from .traced_path import make_room, stiffen_if_unstable


def require_traceable(optimizer: Any, starts: Any, journal: Any, max_seconds: Any) -> None:
    """Raise TypeError for the options that need Python between their steps."""
    needs = {
        "NelderMead runs in Python": isinstance(optimizer, NelderMead),
        "starts='auto' decides in Python how many starts to make": isinstance(starts, str),
        "max_seconds reads a clock": max_seconds is not None,
        "a journal writes files": journal is not None,
    }
    for why in filter(needs.get, needs):
        raise TypeError(
            f"{why}, so it cannot be used under jit, vmap, grad or scan. Leave it out, or make a "
            "plain call."
        )


def _end(structure: Structure, settings: Settings, numbers: Numbers, given: Any) -> End:
    model = model_with(structure, numbers)
    settings = settings_with(settings, numbers)
    guess, default = (
        checked_guess(model.problem, one, settings.intervals, settings.grid)
        for one in (given, None)
    )
    # A guess from a solve that failed may hold NaN, which must not spoil all that follow it.
    controls = jnp.where(jnp.isfinite(guess.controls), guess.controls, default.controls)
    guess = guess._replace(
        controls=controls,
        duals=jax.tree.map(jnp.nan_to_num, guess.duals),
        policy=jax.tree.map(jnp.nan_to_num, guess.policy),
    )
    earlier = given.resumption if isinstance(given, WarmStart) else Resumption()
    earlier = earlier._replace(newton=earlier.newton & (guess.policy is not None))
    return end_of(model, settings, guess.for_model(model), earlier)


def _multipliers_along(structure: Structure, numbers: Numbers, end: End) -> tuple[Array, Array]:
    """The costates at the samples, and the residual of the maximum condition."""
    (controls, horizon, shares, _), adjoints, count = (
        end.decision,
        end.reached.adjoints,
        len(end.decision.controls),
    )
    adjoints = adjoints[jnp.argsort(jnp.where(adjoints[:, 0] < 0, np.inf, adjoints[:, 0]))]
    known = jnp.where(adjoints[:, 0] < 0, count + 1.0, adjoints[:, 0])
    positions = np.arange(len(end.path.xs)) / samples_for(count)
    costates = -jax.vmap(jnp.interp, (None, None, 1), 1)(positions, known, adjoints[:, 1:])
    lengths = horizon * (np.full(count, 1 / count) if shares is None else jnp.diff(shares))
    ascent = -end.reached.gradient.controls / lengths[:, None]
    moved = (numbers.problem.control_set or NoControl()).project(controls + ascent)
    return costates, jnp.linalg.norm(moved - controls, axis=1)


def _found(structure: Structure, settings: Settings, numbers: Numbers, end: End) -> Found:
    """The end as the arrays of a solution. `attached` fills in those that the numbers give."""
    reached, count, decision = end.reached, settings.intervals, end.decision
    cost = jnp.where(end.path.code, np.nan, end.path.outline.cost)
    costates, residual = _multipliers_along(structure, numbers, end)
    paths = structure.lengths["path_inequalities"]
    is_minimum = end.converged & (end.gain <= end.allowed)
    path = Trajectory(
        ts=None,
        xs=end.path.xs,
        cost=cost,
        controls=decision.controls,
        code=end.path.code,
        context=Context(),
        **stated_contacts(structure, end.path.multipliers, end.path.numbers),
    )
    leaves = Leaves(
        controls=decision.controls,
        cost=cost,
        cost_error=end.cost_error,
        penalized_cost=reached.cost,
        gamma=jnp.asarray(end.gamma, float),
        stationarity=end.stationarity,
        violation=end.violation,
        horizon=decision.horizon,
        times=None,
        x0=end.x0,
        free_values=decision.values,
        remaining_gain=end.gain,
        terminal_multipliers=reached.multipliers[: structure.ends],
        path_multipliers=reached.multipliers[structure.ends :].reshape(2 * count, paths),
        maximum_residual=residual,
        code=end.code,
        optimal=(end.code == 0) & is_minimum,
        needs_feedback=end.needs_feedback,
        iterations=end.iterations,
        evaluations=end.evaluations,
        starts=jnp.array(settings.starts, int),
        resumption=end.resumption,
        trajectory=path,
        costates=costates,
        gains=end.gains,
        params=None,
    )
    optimum = Optimum(
        decision=decision,
        cost=reached.cost if settings.schedule else cost,
        states=end.path.xs[: -1 : samples_for(count)],
        gains=end.gains,
        multipliers=reached.multipliers,
        weights=end.weights,
        x0=end.x0,
        start=end.start,
        scales=end.scales,
    )
    return Found(leaves, optimum, is_minimum)


def _leaves(structure: Structure, settings: Settings, numbers: Numbers, guess: Any) -> Leaves:
    """The whole solve, as a function of arrays."""
    fixed = lax.stop_gradient((numbers, guess))
    end = by_member(functools.partial(_end, structure, settings))(*fixed)
    return attached(structure, settings, numbers, _found(structure, settings, fixed[0], end))


def _program(structure: Structure, settings: Settings) -> Any:
    """Kept, so that a second call need not trace it again."""
    optimizer, schedule, free = (
        settings.optimizer,
        settings.schedule,
        isinstance(settings.grid, str),
    )
    schedule = FixedGamma() if isinstance(schedule, FixedGamma) else schedule
    settings = settings.quiet(schedule=schedule, grid="free" if free else None)
    optimizer = optax_method(optimizer, True, 3).key if is_optax(optimizer) else optimizer
    integrator = settings.integrator.key, settings.integrator.substeps
    key = "traced", settings.quiet(optimizer=optimizer, integrator=integrator)
    if key not in structure.programs:
        structure.programs[key] = jax.jit(functools.partial(_leaves, structure, settings))
    return structure.programs[key]


def _solve_staged(model: Model, settings: Settings, numbers: Numbers, guess: Any) -> Leaves:
    """The leaves of the solution, by the traced driver."""
    if model.structure.r:
        make_room(model, None)
    if isinstance(settings.integrator, Implicit):
        decision = Decision(
            np.zeros(settings.intervals), model.problem.nominal_horizon, numbers.shares
        )
        stiffen_if_unstable(model, Setup(None, None, *decision), settings.integrator.substeps or 8)  # type: ignore[arg-type]
    return _program(model.structure, settings)(numbers, guess)


def solve_traced(model: Model, settings: Settings, guess: Any) -> Solution:
    """`solve` after its checks, for numbers that JAX is tracing."""
    schedule, grid = settings.schedule, settings.grid
    gamma = schedule.gamma if isinstance(schedule, FixedGamma) else math.inf
    numbers = Numbers(model.problem, model.ranges, gamma, None if isinstance(grid, str) else grid)
    inputs = jax.tree.map(_strong, (numbers, guess))
    try:
        leaves = solve_eagerly(model, settings, *inputs)
    except Staged:
        leaves = _solve_staged(model, settings, *inputs)
    stated = None if is_traced((model.data, model.ranges)) or model.structure.k else model.stated
    path = with_fields(leaves.trajectory, context=Context("", stated, model.names))
    return solution_from(Skeleton.of(model.params), leaves._replace(trajectory=path))


def _strong(leaf: Any) -> Any:
    """With a type of its own, so that a Python number and an array share compiled code."""
    return lax.convert_element_type(leaf, leaf.dtype) if is_traced(leaf) else np.asarray(leaf)
