"""Starting controls: a user's guess in any of its forms, and seeded random ones."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._core.arguments import real_array
from .._integration.adjoint import PEAKS_PER_INTERVAL
from .._integration.feedback import Policy
from .._model.controls import ControlSet, NoControl
from .._model.problem import Problem
from .records import Duals, Outcome


class WarmStart(NamedTuple):
    """The controls of a solution, to be used from time `shift` on. The last one is held."""

    controls: np.ndarray
    horizon: float
    shift: float = 0.0
    duals: Duals | None = None
    policy: Policy | None = None  # if the controls need it, or Newton's method is to resume
    optimum: float = math.nan  # the cost, if Newton's method showed it to be optimal


class Guess(NamedTuple):
    """Controls in U on the solve's own grid. A warm one is expected to be nearly optimal."""

    controls: np.ndarray
    horizon: float
    warm: bool = False
    duals: Duals | None = None
    policy: Policy | None = None
    optimum: float = math.nan

    @classmethod
    def of(cls, outcome: Outcome) -> "Guess":
        """The end of one run as the start of another."""
        policy = outcome.policy if outcome.needs_feedback else None
        return cls(outcome.controls, outcome.horizon, True, outcome.duals, policy)


def _edges(old: WarmStart, pieces: int, span: float) -> np.ndarray:
    """The ends of equal pieces of the new horizon, as shares of the old one."""
    return (old.shift + np.linspace(0.0, span, pieces + 1)) / old.horizon


def _resample(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The mean of a piecewise-constant function between these edges. Its last row is held."""
    edges = shares * len(rows)
    totals = np.vstack([0 * rows[:1], np.cumsum(rows, axis=0)])
    index = np.clip(edges.astype(int), 0, len(rows) - 1)
    integrals = totals[index] + (edges - index)[:, None] * rows[index]
    return np.diff(integrals, axis=0) / np.diff(edges)[:, None]


def _warm_duals(old: WarmStart, intervals: int, span: float) -> Duals | None:
    duals = old.duals
    if duals is None:
        return None
    edges = _edges(old, PEAKS_PER_INTERVAL * intervals, span)
    # A peak's multiplier is a mass, which grows with the time that it stands for.
    peaks = _resample(duals.peaks, edges) * (np.diff(edges) * len(duals.peaks))[:, None]
    return Duals(duals.terminal, np.maximum(peaks, 0.0))


def _warm_policy(old: Policy, edges: np.ndarray, guess: Guess) -> Policy:
    count = len(old.controls)
    states = [np.interp(edges[:-1] * count, np.arange(count), x) for x in old.states.T]
    gains = _resample(old.gains.reshape(count, -1), edges).reshape(-1, *old.gains.shape[1:])
    return Policy(guess.controls, np.transpose(states), gains, guess.horizon)


def _warm(problem: Problem, old: WarmStart, intervals: int) -> Guess:
    if old.controls.shape[1:] != (problem.control_size,) or not np.isfinite(old.controls).all():
        raise ValueError(
            f"guess must be a solution with finite controls of shape (N, {problem.control_size}), "
            f"got controls of shape {old.controls.shape}"
        )
    span = horizon = float(problem.nominal_horizon)
    if problem.free_time:
        span = max(old.horizon - old.shift, 1e-3 * old.horizon)
        horizon = float(np.clip(span, problem.horizon.lower, problem.horizon.upper))
    edges = _edges(old, intervals, span)
    same = (intervals, span, 0.0) == (len(old.controls), old.horizon, old.shift)
    controls = old.controls if same else _resample(old.controls, edges)
    controls = (problem.control_set or NoControl()).project(controls)
    guess = Guess(controls, horizon, True, _warm_duals(old, intervals, span))
    if old.policy is None or old.policy.states.shape[1] != problem.state_size:
        return guess
    policy = _warm_policy(old.policy, edges, guess)
    return guess._replace(policy=policy, optimum=old.optimum if same else math.nan)


def checked_guess(problem: Problem, guess: Any, intervals: int) -> Guess:
    """Any form of `guess` as controls in U."""
    control_set = problem.control_set or NoControl()
    shape, horizon = (intervals, control_set.size), float(problem.nominal_horizon)
    if isinstance(guess, WarmStart):
        return _warm(problem, guess, intervals)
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
