"""`simulate`: the path that given controls produce."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from .._contact.penalty import Penalty
from .._core.arguments import (
    INTERVALS,
    MAX_INTERVALS,
    MAX_STEPS,
    is_traced,
    positive,
    real_array,
    vector,
    whole,
)
from .._core.status import SolveError, Status
from .._integration.feedback import Law, Policy
from .._integration.integrators import IMPLICIT, Implicit, Integrator
from .._integration.paths import Setup
from .._model.freezing import model_of, retime
from .._model.functions import frozen_law
from .._model.problem import Problem
from .._model.structure import Model
from .._model.timing import Moving
from .._results.resampling import at_times
from .._results.trajectory import Trajectory, trajectory_of
from .entry import entry_point
from .plain_path import plain_path
from .traced_path import traced_trajectory


@entry_point
def simulate(
    problem: Problem,
    controls: Any = None,
    *,
    gamma: float = math.inf,
    integrator: Integrator | None = None,
    tol: float = 1e-6,
    horizon: float | None = None,
    throw: bool = True,
    grid: Any = None,
) -> Trajectory:
    """Simulate a problem under piecewise-constant controls.

    Args:
        controls: `(N, m)`, one row for each of N intervals. Left out, u is 0, or the point
            of U nearest to it. They are applied as given, also outside U. Or a `Policy`, such as
            `solution.policy`, which corrects them at the start of each interval. Or any function
            `law(t, x)`, such as an equinox module: it is sampled at the start of each interval of
            `grid`, or of 50 equal ones, projected onto U, and held.
        gamma: a number for the penalized ODE, or `math.inf` for the sweeping process itself.
        integrator: `Implicit()` by default. `simulate` works under jit, vmap and grad, in the
            controls, a law's weights, x0 and params. There a crowd needs fixed substeps.
        tol: steps are refined until finer ones change no state and no cost by more than `tol`
            times max(1, its size), between the nodes too. It has no effect on fixed substeps.
        horizon: T, if it is to differ from the problem's, or from the guess of a `FreeTime`.
        throw: raise `SolveError` on failure. If False, only the trajectory's `status` says so.
            Under a JAX transformation nothing is raised: `code` is nonzero and `cost` is NaN.
        grid: the N + 1 control times as shares of T. By default the intervals are equal.
    """
    policy: Any = controls if isinstance(controls, Policy) else None
    law, controls = (controls, None) if callable(controls) else (None, controls)
    model = _model_for(problem, policy)
    gamma, tol = positive("gamma", gamma, infinite=True), positive("tol", tol)
    policy = policy and _checked_policy(model, policy)
    shares = checked_shares(policy.shares if policy and grid is None else grid)
    rows = len(shares) - 1 if shares is not None else 1 if law is None else INTERVALS
    controls = _checked_controls(model, controls if policy is None else policy.controls, rows)
    if shares is not None and rows != len(controls):
        raise ValueError(
            f"grid must have {len(controls) + 1} times for {len(controls)} controls, got {rows + 1}"
        )
    integrator = checked_integrator(integrator, len(controls), model)
    if horizon is None:
        horizon = policy.horizon if policy and problem.free_time else model.problem.nominal_horizon
    horizon = positive("horizon", horizon)
    if is_traced((horizon, shares)):
        retime(model, Moving(steps=True))
    if law is not None:
        starts = horizon * (np.arange(rows) / rows if shares is None else shares[:-1])
        policy = Law(frozen_law(law, model.structure.n, model.structure.m), starts)
    if not is_traced(gamma):
        require_finite_gamma(model, integrator, gamma)
    penalty = Penalty.uniform(gamma, model.structure.penalties)
    setup = Setup(penalty, model.problem.x0, controls, horizon, shares, None, policy)
    stiffen_if_told(model, integrator)
    if is_traced((model.data, setup)):
        return traced_trajectory(model, integrator, setup, tol)

    path, verdict, errors = plain_path(model, integrator, setup, tol)
    status, message = verdict or (Status.SUCCESS, "")
    trajectory = trajectory_of(model, path, setup.decision, status, message)
    trajectory.context.errors = errors
    if integrator.substeps and path.dense is not None:
        steps = integrator.substeps * len(controls)
        trajectory = at_times(
            trajectory, setup.decision.time_at(np.arange(steps + 1) / integrator.substeps)
        )
    if status is Status.SUCCESS and message:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    elif status is not Status.SUCCESS and throw:
        raise SolveError(status, message, trajectory=trajectory)
    return trajectory


def _model_for(problem: Problem, policy: Policy | None) -> Model:
    """The model, with its free values fixed at the policy's or else at their guesses."""
    if policy is None or policy.values is None:
        return model_of(problem, choosing=False)
    model = model_of(problem)
    if model.structure.k != np.size(policy.values):
        return model_of(problem, choosing=False)
    return dataclasses.replace(model_of(model.at(policy.values).stated), names=model.names)


def checked_shares(grid: Any) -> Any:
    """Given control times, as an array that rises from 0 to 1."""
    if grid is None:
        return None
    if isinstance(grid, str):
        raise ValueError(
            f"grid must be the control times as shares of T, or in solve 'free', got {grid!r}"
        )
    shares = vector("grid", grid)
    if is_traced(shares):
        return shares
    if not (rising := np.diff(shares) > 0).all():
        k = int(np.argmin(rising))
        raise ValueError(
            f"grid must increase, but grid[{k + 1}] = {shares[k + 1]:g} follows {shares[k]:g}"
        )
    if abs(shares[0]) > 1e-12 or abs(shares[-1] - 1) > 1e-12:
        raise ValueError(
            f"grid must run from 0 to 1, as shares of T, got {shares[0]:g} to {shares[-1]:g}. "
            "Divide the times by the horizon."
        )
    return np.concatenate([[0.0], shares[1:-1], [1.0]])


def stiffen_if_told(model: Model, integrator: Integrator) -> None:
    """Apply `Implicit(stiff=True)`."""
    if isinstance(integrator, Implicit) and integrator.stiff and model.structure.may_stiffen:
        model.stiffen()


def checked_integrator(integrator: Any, intervals: int, model: Model) -> Integrator:
    """The integrator, with the default filled in."""
    if integrator is None:
        return IMPLICIT
    if not isinstance(integrator, Integrator):
        raise TypeError(
            "integrator must be sj.Implicit(), sj.RK4(substeps) or sj.Adaptive(solver), "
            f"got {integrator!r}"
        )
    if model.structure.elements.mechanical and not isinstance(integrator, Implicit):
        raise ValueError(
            f"{type(integrator).__name__} cannot follow inertia, friction or a Dependent set. Use "
            "sj.Implicit(), which ends its steps on their events."
        )
    whole("intervals × substeps", intervals * (integrator.substeps or 1), MAX_STEPS)
    return integrator


def require_finite_gamma(model: Model, integrator: Integrator, gamma: float) -> None:
    """Only `Implicit` can follow the sweeping process itself."""
    if math.isinf(gamma) and model.structure.r and not isinstance(integrator, Implicit):
        raise ValueError(
            f"{type(integrator).__name__} needs a finite gamma. Give one, or use sj.Implicit() "
            "for the sweeping process itself."
        )


def _checked_controls(model: Model, controls: Any, rows: int) -> Any:
    m, control_set = model.structure.m, model.problem.control_set
    if controls is None:
        return (
            np.zeros((rows, 0)) if control_set is None else control_set.project(np.zeros((rows, m)))
        )
    controls = real_array("controls", controls)
    if controls.ndim == 1 and m == 1:
        controls = controls[:, None]
    if controls.ndim != 2 or controls.shape[1] != m or not len(controls):
        hint = "" if m else ", since the problem has no control_set"
        raise ValueError(f"controls must have shape (N, {m}){hint}, got {controls.shape}")
    whole("the number of rows in controls", len(controls), MAX_INTERVALS)
    return controls


def _checked_policy(model: Model, policy: Policy) -> Policy:
    n, m, intervals = model.structure.n, model.structure.m, len(policy.controls)
    shapes = {"controls": (intervals, m), "states": (intervals, n), "gains": (intervals, m, n)}
    arrays = [real_array(f"policy.{name}", getattr(policy, name)) for name in shapes]
    for (name, shape), array in zip(shapes.items(), arrays, strict=True):
        if array.shape != shape:
            raise ValueError(f"policy.{name} must have shape {shape} here, got {array.shape}")
    return Policy(*arrays, positive("policy.horizon", policy.horizon), policy.shares)  # type: ignore[call-arg]
