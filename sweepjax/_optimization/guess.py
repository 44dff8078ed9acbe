"""Starting controls: a user's guess in any of its forms, and seeded random ones."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._core.arguments import real_array
from .._model.controls import ControlSet, NoControl
from .._model.problem import Problem


class WarmStart(NamedTuple):
    """The controls of a solution, to be used from time `shift` on. The last one is held."""

    controls: np.ndarray
    horizon: float
    shift: float = 0.0


class Guess(NamedTuple):
    """Controls in U on the solve's own grid. A warm one is expected to be nearly optimal."""

    controls: np.ndarray
    horizon: float
    warm: bool = False


def _resample(old: WarmStart, intervals: int, span: float) -> np.ndarray:
    """The mean of the old controls over each new interval."""
    count = len(old.controls)
    edges = (old.shift + np.linspace(0.0, span, intervals + 1)) * (count / old.horizon)
    totals = np.vstack([0 * old.controls[:1], np.cumsum(old.controls, axis=0)])
    index = np.clip(edges.astype(int), 0, count - 1)
    integrals = totals[index] + (edges - index)[:, None] * old.controls[index]
    return np.diff(integrals, axis=0) / np.diff(edges)[:, None]


def _warm(problem: Problem, old: WarmStart, intervals: int) -> tuple[np.ndarray, float]:
    if old.controls.shape[1:] != (problem.control_size,) or not np.isfinite(old.controls).all():
        raise ValueError(
            f"guess must be a solution with finite controls of shape (N, {problem.control_size}), "
            f"got controls of shape {old.controls.shape}"
        )
    if not problem.free_time:
        return _resample(old, intervals, float(problem.horizon)), float(problem.horizon)
    left = max(old.horizon - old.shift, 1e-3 * old.horizon)
    horizon = float(np.clip(left, problem.horizon.lower, problem.horizon.upper))
    return _resample(old, intervals, left), horizon


def checked_guess(problem: Problem, guess: Any, intervals: int) -> Guess:
    """Any form of `guess` as controls in U."""
    control_set = problem.control_set or NoControl()
    shape, horizon = (intervals, control_set.size), float(problem.nominal_horizon)
    if isinstance(guess, WarmStart):
        controls, horizon = _warm(problem, guess, intervals)
        return Guess(control_set.project(controls), horizon, True)
    if guess is None:
        # 0 where it lies well inside U; on the boundary, tanh would hold it there.
        guess = control_set.middle
        if guess.any():
            inner = control_set.squash(control_set.unsquash(control_set.project(0 * guess)))
            guess = np.where(np.abs(inner) <= 1e-9 * control_set.scale, 0.0, guess)
    elif callable(guess):
        times = (np.arange(intervals) + 0.5) * horizon / intervals
        guess = [np.ravel(guess(t)) for t in times]
    controls = real_array("guess", guess)
    if controls.shape == (intervals,) and shape[1] == 1:
        controls = controls[:, None]
    if controls.shape not in ((), (1,), shape[1:], shape):
        raise ValueError(
            f"guess must be a constant or have shape {shape}, which is (intervals, m), got "
            f"{controls.shape}. Set intervals to match, or pass a Solution, on any grid."
        )
    return Guess(control_set.project(np.broadcast_to(controls, shape)), horizon)


def _wander(rng: np.random.Generator, shape: tuple[int, ...], knots: int) -> np.ndarray:
    """Random values in [−1, 1] at a few times, joined by straight lines."""
    values = rng.uniform(-1.0, 1.0, (knots + 1, shape[1]))
    where = np.linspace(0.0, knots - 1.0, shape[0])
    index, share = where.astype(int), (where % 1)[:, None]
    return (1 - share) * values[index] + share * values[index + 1]


@functools.lru_cache(8)
def _shake(seed: int, shape: tuple[int, ...]) -> np.ndarray:
    """Kept, because every member of a batch takes the same."""
    return _wander(np.random.default_rng(seed), shape, 2)


def shaken(control_set: ControlSet, guess: Guess, reach: float, seed: int) -> Guess:
    """The guess moved a little, off any point where symmetry makes the gradient vanish."""
    moved = guess.controls + 0.02 * reach * control_set.scale * _shake(seed, guess.controls.shape)
    return guess._replace(controls=control_set.project(moved))


def scattered(problem: Problem, guess: Guess, reach: float, seed: int, index: int) -> Guess:
    """Random start number `index`. Starts cover U, or if `reach` < 1, the guess's vicinity."""
    control_set = problem.control_set or NoControl()
    rng = np.random.default_rng([seed, index])
    noise = _wander(rng, guess.controls.shape, 1 + (index - 1) % 4)
    centre = control_set.middle if reach == 1 else guess.controls
    horizon = guess.horizon
    if problem.free_time:
        horizon *= 3 ** rng.uniform(-1.0, 2.0)
        horizon = float(np.clip(horizon, problem.horizon.lower, problem.horizon.upper))
    return Guess(control_set.project(centre + reach * control_set.scale * noise), horizon)
