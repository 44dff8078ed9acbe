"""A guess of the states, as the start of a solve."""

import math
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arguments import is_traced, library, real_array
from .._integration.geometry import checked_start
from .._model.freezing import model_of
from .._model.functions import SIGNATURES
from .._model.problem import Problem
from .._model.structure import Model
from .._optimization.driver.openings import can_open, walk_by_events
from .._optimization.driver.records import Settings
from .._optimization.driver.screening import cheapest_start
from .._transcription.guess import checked_guess
from .options import guess_of

_TOL, _EVALUATIONS = 1e-3, 1000
_KEPT = "dynamics", "constraints", "mobility", "inertia", "restitution", "friction"


def _rows(problem: Problem, states: Any, intervals: int) -> Any:
    """The guess at equally spaced times."""
    if callable(states):
        states = [states(problem.nominal_horizon * k / intervals) for k in range(intervals + 1)]
    rows, n = real_array("state_guess", states), problem.state_size
    rows = rows[:, None] if rows.ndim == 1 and n == 1 else rows
    if rows.ndim != 2 or rows.shape[1] != n or len(rows) < 2:
        raise ValueError(
            f"state_guess must be a function of t, or two or more rows of {n} states at equally "
            f"spaced times from 0 to T, got shape {rows.shape}"
        )
    return rows


def tracking(problem: Problem, rows: Any) -> Problem:
    """The same process, whose only aim is to stay near these states."""
    xp, horizon = library(rows), problem.nominal_horizon
    sizes, times = xp.ptp(rows, axis=0), horizon * np.linspace(0, 1, len(rows))
    sizes = xp.where(sizes > 0, sizes, xp.abs(rows[0]) + (rows[0] == 0))

    def distance(t: Any, x: Any, *_: Any) -> Any:
        wanted = jax.vmap(jnp.interp, (None, None, 1))(t, times, rows)
        # Only a root of the distance counts, so that a far-off end does not hide the way there.
        return jnp.sqrt(1 + (((x - wanted) / sizes) ** 2).sum()) / horizon - 1 / horizon

    aims = {name: None for name in SIGNATURES if name not in _KEPT}
    return problem.replace(**aims | {"running_cost": distance}, horizon=horizon)


def following(
    problem: Problem, model: Model, states: Any, guess: Any, settings: Settings
) -> tuple[Any, np.ndarray | None]:
    """A guess of the controls, and the rows of `states` if the direct method can start from them.

    Otherwise those are turned into the controls that follow them most closely.
    """
    if states is None:
        return guess, None
    rows = _rows(problem, states, settings.intervals)
    traced = is_traced((model.data, model.ranges, rows, guess, settings.grid))
    if not traced and can_open(model, settings):
        # An opening takes its scales from the path of the guess, which a stiff f or a crash denies.
        first = guess_of(model.problem, guess, settings).for_model(model)
        if walk_by_events(checked_start(model), first):
            return guess, rows
    return _controls_along(tracking(problem, rows), guess, settings), None


def _controls_along(rough: Problem, guess: Any, settings: Settings) -> Any:
    """A guess that solves a `tracking` problem. `guess` starts the search for it."""
    from .solve import solve

    if guess is None and not is_traced((model := model_of(rough)).data):
        usual = checked_guess(rough, None, settings.intervals)
        guess = cheapest_start(model, usual, settings.seed).controls
    options: dict[str, Any] = {"intervals": settings.intervals, "seed": settings.seed}
    options |= {"tol": _TOL, "max_evaluations": _EVALUATIONS, "throw": False, "progress": False}
    if settings.deadline < math.inf:
        options["max_seconds"] = max(settings.deadline - time.monotonic(), 1e-9)
    grid = None if isinstance(settings.grid, str) else settings.grid
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = solve(rough, guess=guess, grid=grid, **options)
    # Controls alone start soft, and leave the solve its further starts.
    if found.free_values is None and (is_traced(found.cost) or not found.needs_feedback):
        return found.controls
    return found.shifted(0.0)._replace(duals=None, optimum=np.nan)
