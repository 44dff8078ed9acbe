"""`solve` under jit, vmap, grad and scan."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.kernels import by_member
from .._core.arguments import is_traced
from .._derivative.chain import Numbers
from .._derivative.rule import Results, differentiable, model_with, underived
from .._derivative.smoothing import Optimum
from .._integration.decision import Decision
from .._integration.integrators import Implicit
from .._integration.paths import Setup
from .._integration.sampling import samples_for
from .._model.controls import NoControl
from .._model.free import spread
from .._model.functions import with_fields
from .._model.structure import Model, Structure, own_arrays
from .._optimization.driver.records import Settings
from .._optimization.methods.nelder_mead import NelderMead
from .._optimization.methods.optax_steps import is_optax, optax_method
from .._optimization.schedules import FixedGamma
from .._results.leaves import Leaves, Skeleton, solution_from
from .._results.solution import Solution
from .._results.trajectory import Context, Trajectory, stated_contacts
from .._traced.ending import End, end_of
from .._transcription.guess import Resumption, WarmStart, checked_guess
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
    settings = settings if numbers.shares is None else settings.quiet(grid=numbers.shares)
    if isinstance(settings.schedule, FixedGamma):
        settings = settings.quiet(schedule=FixedGamma(numbers.gamma))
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


def _results(structure: Structure, settings: Settings, numbers: Numbers, end: End) -> Results:
    """The parts of the end that have derivatives, with them."""
    (controls, horizon, shares, values), reached, none = end.decision, end.reached, jnp.zeros(0)
    cost = jnp.where(end.path.code, np.nan, end.path.outline.cost)
    chosen = jnp.append(
        horizon if numbers.problem.free_time else none, none if values is None else values
    )
    shares, ends = (
        shares if isinstance(settings.grid, str) else none,
        reached.multipliers[: structure.ends],
    )
    found = Results(controls, chosen, shares, end.path.xs, cost, reached.cost, ends)
    minimized, gamma = (reached.cost, end.gamma) if settings.schedule else (cost, np.inf)
    path = minimized, end.path.xs[: -1 : samples_for(len(controls))], end.gains
    duals = reached.multipliers, end.weights
    optimum = Optimum(end.decision, *path, *duals, end.x0, end.start, end.scales)
    if not isinstance(settings.schedule, FixedGamma):
        numbers = numbers._replace(gamma=jnp.asarray(gamma))
    optimal = end.converged & (end.gain <= end.allowed)
    return differentiable(structure, settings, found, numbers, optimum, optimal)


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


def _leaves(structure: Structure, settings: Settings, numbers: Numbers, guess: Any) -> Leaves:
    """The whole solve, as a function of arrays."""
    fixed, problem, count = lax.stop_gradient((numbers, guess)), numbers.problem, settings.intervals
    end = by_member(functools.partial(_end, structure, settings))(*fixed)
    results, timed = _results(structure, settings, numbers, end), int(problem.free_time)
    horizon, values = results.chosen[0] if timed else problem.horizon, results.chosen[timed:]
    shares = results.shares if results.shares.size else numbers.shares
    times = horizon * (np.arange(count + 1) / count if shares is None else shares)
    each = samples_for(count)
    ts = jnp.append(times[:-1, None] + jnp.diff(times)[:, None] * (np.arange(each) / each), horizon)
    x0, *params = spread(own_arrays(problem), structure.free, values)
    if not (problem.project_start or 0 in structure.free):  # a measured state has been projected
        x0 += lax.stop_gradient(end.x0 - x0)
    peaks = end.reached.multipliers[structure.ends :].reshape(
        2 * count, structure.lengths["path_inequalities"]
    )
    costates, residual = _multipliers_along(structure, fixed[0], end)
    forces, peaks, costates, gains = underived(
        (end.path.multipliers, peaks, costates, end.gains), numbers
    )
    xs, contacts = (
        jnp.where(end.path.code, np.nan, 1.0) * results.xs,
        stated_contacts(structure, forces, end.path.numbers),
    )
    path = Trajectory(
        ts,
        xs,
        results.cost,
        results.controls,
        end.path.code,
        **contacts,
        context=Context(),
        times=times,
    )
    return Leaves(
        controls=results.controls,
        cost=results.cost,
        cost_error=end.cost_error,
        penalized_cost=results.penalized_cost,
        gamma=jnp.asarray(
            numbers.gamma if isinstance(settings.schedule, FixedGamma) else end.gamma, float
        ),
        stationarity=end.stationarity,
        violation=end.violation,
        horizon=horizon,
        times=times,
        x0=x0,
        free_values=values if structure.k else None,
        remaining_gain=end.gain,
        terminal_multipliers=results.terminal_multipliers,
        path_multipliers=peaks,
        maximum_residual=residual,
        code=end.code,
        optimal=(end.code == 0) & end.converged & (end.gain <= end.allowed),
        needs_feedback=end.needs_feedback,
        iterations=end.iterations,
        evaluations=end.evaluations,
        starts=jnp.array(settings.starts, int),
        resumption=end.resumption,
        trajectory=path,
        costates=costates,
        gains=gains,
        params=tuple(params),
    )


def _program(structure: Structure, settings: Settings) -> Any:
    """Kept, so that a `grad` or `vmap` outside any jit compiles only once."""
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


def solve_traced(model: Model, settings: Settings, guess: Any) -> Solution:
    """`solve` after its checks, for numbers that JAX is tracing."""
    problem, schedule, grid = model.problem, settings.schedule, settings.grid
    shares = None if isinstance(grid, str) else grid
    if model.structure.r:
        make_room(model, None)
    if isinstance(settings.integrator, Implicit):
        decision = Decision(np.zeros(settings.intervals), problem.nominal_horizon, shares)
        stiffen_if_unstable(model, Setup(None, None, *decision), settings.integrator.substeps or 8)  # type: ignore[arg-type]
    gamma = schedule.gamma if isinstance(schedule, FixedGamma) else math.inf
    numbers = Numbers(problem, model.ranges, gamma, shares)
    leaves = _program(model.structure, settings)(*jax.tree.map(_strong, (numbers, guess)))
    stated = None if is_traced((model.data, model.ranges)) or model.structure.k else model.stated
    path = with_fields(leaves.trajectory, context=Context("", stated, model.names))
    return solution_from(Skeleton.of(model.params), leaves._replace(trajectory=path))


def _strong(leaf: Any) -> Any:
    """With a type of its own, so that a Python number and an array share compiled code."""
    return lax.convert_element_type(leaf, leaf.dtype) if is_traced(leaf) else np.asarray(leaf)
