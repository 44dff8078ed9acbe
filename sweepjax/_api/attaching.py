"""Give the arrays of a finished solve their derivatives in the numbers of its problem."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from .._core.arguments import AnyArray
from .._derivative.chain import Numbers
from .._derivative.rule import Results, differentiable, underived
from .._derivative.smoothing import Optimum
from .._integration.sampling import samples_for
from .._model.free import spread
from .._model.structure import Structure, own_arrays
from .._optimization.driver.records import Settings
from .._optimization.schedules import FixedGamma
from .._results.leaves import Leaves


class Found(NamedTuple):
    """The end of a solve, by either driver. None of it has derivatives."""

    leaves: Leaves
    optimum: Optimum
    is_minimum: Bool[AnyArray, ""]  # on its own steps, even if those miss tol


def _results(structure: Structure, settings: Settings, numbers: Numbers, found: Found) -> Results:
    """The parts of a solution that the rule differentiates."""
    leaves, (controls, horizon, shares, values), none = (
        found.leaves,
        found.optimum.decision,
        jnp.zeros(0),
    )
    own = Results(
        controls=controls,
        chosen=jnp.append(
            horizon if numbers.problem.free_time else none, none if values is None else values
        ),
        shares=shares if isinstance(settings.grid, str) else none,
        xs=leaves.trajectory.xs,
        cost=leaves.cost,
        penalized_cost=leaves.penalized_cost,
        terminal_multipliers=leaves.terminal_multipliers,
    )
    if not isinstance(settings.schedule, FixedGamma):
        numbers = numbers._replace(gamma=leaves.gamma if settings.schedule else jnp.asarray(np.inf))
    return differentiable(structure, settings, own, numbers, found.optimum, found.is_minimum)


def attached(structure: Structure, settings: Settings, numbers: Numbers, found: Found) -> Leaves:
    """The same leaves as functions of the numbers. A slope that is not known is NaN."""
    leaves, problem, count = found.leaves, numbers.problem, settings.intervals
    results, timed = _results(structure, settings, numbers, found), int(problem.free_time)
    horizon, values = results.chosen[0] if timed else problem.horizon, results.chosen[timed:]
    shares = results.shares if results.shares.size else numbers.shares
    times = horizon * (np.arange(count + 1) / count if shares is None else shares)
    each = samples_for(count)
    ts = jnp.append(times[:-1, None] + jnp.diff(times)[:, None] * (np.arange(each) / each), horizon)
    x0, *params = spread(own_arrays(problem), structure.free, values)
    if not (problem.project_start or 0 in structure.free):  # a measured state has been projected
        x0 += lax.stop_gradient(leaves.x0 - x0)
    path = leaves.trajectory
    unknown = (
        path.stored_multipliers,
        path.reactions,
        leaves.path_multipliers,
        leaves.costates,
        leaves.gains,
    )
    real, whole = eqx.partition(unknown, eqx.is_inexact_array)
    forces, reactions, peaks, costates, gains = eqx.combine(underived(real, numbers), whole)
    path = dataclasses.replace(
        path,
        ts=ts,
        xs=jnp.where(path.code, np.nan, 1.0) * results.xs,
        cost=results.cost,
        controls=results.controls,
        times=times,
        stored_multipliers=forces,
        reactions=reactions,
    )
    given = isinstance(settings.schedule, FixedGamma)
    return leaves._replace(
        controls=results.controls,
        cost=results.cost,
        penalized_cost=results.penalized_cost,
        gamma=jnp.asarray(numbers.gamma, float) if given else leaves.gamma,
        horizon=horizon,
        times=times,
        x0=x0,
        free_values=values if structure.k else None,
        terminal_multipliers=results.terminal_multipliers,
        path_multipliers=peaks,
        trajectory=path,
        costates=costates,
        gains=gains,
        params=tuple(params),
    )
