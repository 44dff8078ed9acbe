"""Checks on the options that `solve` and `solve_batch` share."""

import hashlib
import warnings
from typing import Any

import jax
import numpy as np

from .._core.arguments import INTERVALS, MAX_INTERVALS, is_traced, positive, whole
from .._derivative.chain import Numbers
from .._model.freezing import digest, retime
from .._model.graph import without_addresses
from .._model.problem import Problem
from .._model.structure import Model
from .._model.timing import Moving
from .._optimization.driver.records import Settings
from .._optimization.methods.nelder_mead import NelderMead
from .._optimization.methods.newton import Newton, obstacle
from .._optimization.methods.optax_steps import fingerprint, is_optax
from .._optimization.schedules import FixedGamma, Schedule
from .._results.solution import Batch, Solution
from .._transcription.guess import Guess, WarmStart, checked_guess
from .simulate import checked_integrator, checked_shares, require_finite_gamma, stiffen_if_told

MAX_STARTS = 10_000
_EVALUATIONS = 50_000
_TOL, _LEAST_TOL = 1e-6, 1e-12


def _checked_starts(starts: Any) -> int | None:
    if not isinstance(starts, str):
        return whole("starts", starts, MAX_STARTS)
    if starts != "auto":
        raise ValueError(f"starts must be a whole number or 'auto', got {starts!r}")
    return None


def _checked_grid(intervals: Any, grid: Any) -> tuple[int, Any]:
    """N, and None, "free" or the shares."""
    count = None if intervals is None else whole("intervals", intervals, MAX_INTERVALS)
    if grid is None or (isinstance(grid, str) and grid == "free"):
        return count or INTERVALS, grid
    shares = checked_shares(grid)
    if count not in (None, len(shares) - 1):
        raise ValueError(
            f"grid has {len(shares)} times, so intervals must be {len(shares) - 1} or left out, "
            f"got {count}"
        )
    return whole("the number of intervals in grid", len(shares) - 1, MAX_INTERVALS), shares


def _check_optimizer(model: Model, settings: Settings) -> None:
    optimizer = settings.optimizer
    if not (is_optax(optimizer) or isinstance(optimizer, NelderMead | Newton | None)):
        raise TypeError(
            "optimizer must be None, an optax optimizer such as optax.adam(0.05), sj.Newton() or "
            f"sj.NelderMead(), got {optimizer!r}"
        )
    if is_optax(optimizer):
        fingerprint(optimizer)  # it raises if the optimizer cannot take a step
    if not isinstance(settings.finish, bool | np.bool_):
        raise TypeError(f"finish must be True or False, got {settings.finish!r}")
    why = obstacle(model.structure, settings.integrator, settings.intervals)
    if isinstance(optimizer, Newton) and why:
        text = f"L-BFGS runs in place of Newton, since {why}."
        warnings.warn(text, RuntimeWarning, stacklevel=5)


def checked_settings(
    model: Model,
    *,
    intervals: Any,
    tol: Any,
    schedule: Any,
    integrator: Any,
    optimizer: Any,
    finish: Any,
    max_evaluations: Any,
    max_seconds: Any,
    starts: Any,
    seed: Any,
    grid: Any,
    **others: Any,
) -> Settings:
    """The settings among an entry point's arguments. Raises for one that cannot be right."""
    (intervals, grid), loosens = _checked_grid(intervals, grid), tol is None
    tol = _TOL if loosens else positive("tol", tol)
    if is_traced(tol):
        raise TypeError("tol sets the sizes of arrays, so it must be a number that is not traced")
    if not _LEAST_TOL <= tol < 1:
        raise ValueError(f"tol must lie in [{_LEAST_TOL:g}, 1), got {tol:g}")
    if not isinstance(schedule, Schedule | None):
        raise TypeError(
            "schedule must be None, sj.LinearSchedule(start, step, tol) or sj.FixedGamma(gamma), "
            f"got {schedule!r}"
        )
    if isinstance(grid, str) or is_traced(grid):
        retime(model, Moving(steps=True))
    integrator = checked_integrator(integrator, intervals, model)
    stiffen_if_told(model, integrator)
    if schedule is not None and not is_traced(schedule):
        require_finite_gamma(model, integrator, schedule.gamma_at(0))
    budget = _EVALUATIONS if max_evaluations is None else whole("max_evaluations", max_evaluations)
    starts, seed = _checked_starts(starts), whole("seed", seed, least=0)
    settings = Settings(
        intervals, tol, schedule, integrator, optimizer, finish, budget, starts, seed, grid, loosens
    )
    _check_optimizer(model, settings)
    if max_seconds is None:
        return settings
    if is_traced(max_seconds := positive("max_seconds", max_seconds)):
        raise TypeError("max_seconds is read in Python, so it must be a number that is not traced")
    return settings.timed(float(max_seconds))


def warn_if_soft(problem: Problem, gamma: float) -> None:
    """Warn if the paper's theorem does not cover this γ."""
    if (
        problem.constants is not None
        and not is_traced(gamma)
        and gamma < problem.constants.least_gamma
    ):
        warnings.warn(
            f"gamma = {gamma:g} is under the least value 2Me/eta = "
            f"{problem.constants.least_gamma:.4g} that the theorem needs, so the penalized path "
            "may leave the set.",
            UserWarning,
            stacklevel=4,
        )


def subject(model: Model, settings: Settings, *more: Any) -> str:
    """A digest of the problem and the options of a computation, for its journal."""
    kind = settings.optimizer
    optimizer = fingerprint(kind) if is_optax(kind) else kind
    options = settings.intervals, settings.tol, settings.schedule, settings.integrator, optimizer
    others = (
        settings.finish,
        settings.max_evaluations,
        settings.starts,
        settings.seed,
        np.ravel(settings.grid).tolist(),
    )
    text = without_addresses(repr((digest(model), options, others)))
    hashed = hashlib.sha256(text.encode())
    for array in jax.tree.leaves(more):
        hashed.update(np.asarray(array, dtype=float).tobytes())
    return hashed.hexdigest()


def settings_with(settings: Settings, numbers: Numbers) -> Settings:
    """The settings with the grid and the γ that have come through a transformation."""
    settings = settings if numbers.shares is None else settings.quiet(grid=numbers.shares)
    given = isinstance(settings.schedule, FixedGamma)
    return settings.quiet(schedule=FixedGamma(numbers.gamma)) if given else settings


def warm_start(guess: Any) -> Any:
    """A `Solution` as a `WarmStart`, and any other guess as it is."""
    if isinstance(guess, Batch) or (isinstance(guess, Solution) and np.ndim(guess.cost)):
        raise ValueError("guess must be one solution, not a batch; pick a member, as in batch[0]")
    return guess.shifted(0.0) if isinstance(guess, Solution) else guess


def guess_of(problem: Problem, guess: Any, settings: Settings) -> Guess:
    """Like `checked_guess`, and for a `Solution` too."""
    if isinstance(guess := warm_start(guess), WarmStart):
        guess = jax.tree.map(np.asarray, guess)
    return checked_guess(problem, guess, settings.intervals, settings.grid)
