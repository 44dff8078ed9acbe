"""Starting controls: a user's guess in any of its forms, and seeded random ones."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._core.arguments import real_array
from .._integration.adjoint import PEAKS_PER_INTERVAL
from .._integration.decision import Decision
from .._integration.feedback import Policy
from .._model.controls import NoControl
from .._model.problem import Problem
from .._model.structure import Model
from .variables import shares_of


class Duals(NamedTuple):
    """The multipliers of the end constraints, and of the path inequalities' peaks in time."""

    terminal: np.ndarray
    peaks: np.ndarray  # (peaks, paths)


class WarmStart(NamedTuple):
    """The controls of a solution, to be used from time `shift` on. The last one is held."""

    controls: np.ndarray
    horizon: float
    shift: float = 0.0
    duals: Duals | None = None
    policy: Policy | None = None  # if the controls need it, or Newton's method is to resume
    optimum: float = math.nan  # the cost, if Newton's method showed it to be optimal
    shares: np.ndarray | None = None
    values: np.ndarray | None = None


class Guess(NamedTuple):
    """Controls in U on the solve's own grid. A warm one is expected to be nearly optimal."""

    controls: np.ndarray
    horizon: float
    shares: np.ndarray | None = None
    values: np.ndarray | None = None
    warm: bool = False
    duals: Duals | None = None
    policy: Policy | None = None
    optimum: float = math.nan

    @property
    def decision(self) -> Decision:
        """Its first four fields."""
        return Decision(*self[:4])

    def with_horizon(self, horizon: float) -> "Guess":
        """The same controls over another time, for which its multipliers and gains do not hold."""
        return Guess(*self.decision._replace(horizon=horizon), self.warm)

    def for_model(self, model: Model) -> "Guess":
        """With free values within their bounds: its own if they fit, and else the model's."""
        values = model.values
        if values is not None and self.values is not None and self.values.shape == values.shape:
            values = np.clip(self.values, *model.ranges or ())
        return self._replace(values=values)


def split(controls: np.ndarray, lengths: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The same control on `count` intervals, of which the longest is as short as can be."""
    pieces = np.ones(len(lengths), int)
    for _ in range(count - len(lengths)):
        pieces[np.argmax(lengths / pieces)] += 1
    return np.repeat(controls, pieces, axis=0), shares_of(np.repeat(lengths / pieces, pieces))


def _edges(shares: np.ndarray | None, intervals: int, pieces: int = 1) -> np.ndarray:
    """The shares, with each interval cut into equal pieces."""
    edges = np.arange(pieces * intervals + 1) / (pieces * intervals)
    return edges if shares is None else np.interp(edges, np.linspace(0, 1, intervals + 1), shares)


def _resample(rows: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The mean of a piecewise-constant function between new edges. Its last row is held."""
    totals = np.vstack([0 * rows[:1], np.cumsum(rows * np.diff(old)[:, None], axis=0)])
    index = np.clip(np.searchsorted(old, new, "right") - 1, 0, len(rows) - 1)
    integrals = totals[index] + (new - old[index])[:, None] * rows[index]
    return np.diff(integrals, axis=0) / np.diff(new)[:, None]


def carried_over(old: WarmStart, guess: Guess, span: float) -> Guess:
    """The guess with the multipliers and policy of `old`, of which it covers the next `span`."""

    def edges(pieces: int) -> tuple[np.ndarray, np.ndarray]:
        new = _edges(guess.shares, len(guess.controls), pieces)
        return _edges(old.shares, len(old.controls), pieces), (old.shift + span * new) / old.horizon

    if old.duals is not None:
        # A peak's multiplier is a mass, which grows with the time that it stands for.
        before, after = edges(PEAKS_PER_INTERVAL)
        peaks = _resample(old.duals.peaks / np.diff(before)[:, None], before, after)
        guess = guess._replace(
            duals=Duals(old.duals.terminal, np.maximum(peaks * np.diff(after)[:, None], 0.0))
        )
    if old.policy is None:
        return guess
    (before, after), gains = edges(1), old.policy.gains
    states = np.transpose([np.interp(after[:-1], before[:-1], x) for x in old.policy.states.T])
    gains = _resample(gains.reshape(len(gains), -1), before, after).reshape(
        len(states), *gains.shape[1:]
    )
    return guess._replace(policy=Policy(guess.controls, states, gains, guess.horizon))


def _first_shares(grid: Any, intervals: int) -> np.ndarray | None:
    return _edges(None, intervals) if isinstance(grid, str) else grid


def _warm(problem: Problem, old: WarmStart, intervals: int, grid: Any) -> Guess:
    if old.controls.shape[1:] != (problem.control_size,) or not np.isfinite(old.controls).all():
        raise ValueError(
            f"guess must be a solution with finite controls of shape (N, {problem.control_size}), "
            f"got controls of shape {old.controls.shape}"
        )
    span = horizon = float(problem.nominal_horizon)
    if problem.free_time:
        span = max(old.horizon - old.shift, 1e-3 * old.horizon)
        horizon = float(np.clip(span, problem.horizon.lower, problem.horizon.upper))
    before, shares = _edges(old.shares, len(old.controls)), _first_shares(grid, intervals)
    whole = (span, 0.0) == (old.horizon, old.shift)
    if isinstance(grid, str) and whole and intervals >= len(old.controls):
        shares = split(old.controls, np.diff(before), intervals)[1]  # its switches are kept
    after = (old.shift + span * _edges(shares, intervals)) / old.horizon
    same = before.shape == after.shape and np.abs(before - after).max() < 1e-14
    controls = old.controls if same else _resample(old.controls, before, after)
    guess = Guess(
        (problem.control_set or NoControl()).project(controls), horizon, shares, old.values, True
    )
    if old.policy is None or old.policy.states.shape[1] != problem.state_size:
        return carried_over(old._replace(policy=None), guess, span)
    return carried_over(old, guess, span)._replace(optimum=old.optimum if same else math.nan)


def checked_guess(problem: Problem, guess: Any, intervals: int, grid: Any = None) -> Guess:
    """Any form of `guess` as controls in U. `grid` is as in `Settings`."""
    control_set, shares = problem.control_set or NoControl(), _first_shares(grid, intervals)
    shape, horizon = (intervals, control_set.size), float(problem.nominal_horizon)
    if isinstance(guess, WarmStart):
        return _warm(problem, guess, intervals, grid)
    if guess is None:
        # 0 where it lies well inside U; on the boundary, tanh would hold it there.
        guess = control_set.middle
        if guess.any():
            inner = control_set.squash(control_set.unsquash(control_set.project(0 * guess)))
            guess = np.where(np.abs(inner) <= 1e-9 * control_set.scale, 0.0, guess)
    elif callable(guess):
        guess = [np.ravel(guess(t)) for t in horizon * _edges(shares, intervals, 2)[1::2]]
    controls = real_array("guess", guess)
    if controls.shape == (intervals,) and shape[1] == 1:
        controls = controls[:, None]
    if controls.shape not in ((), (1,), shape[1:], shape):
        raise ValueError(
            f"guess must be a constant or have shape {shape}, which is (intervals, m), got "
            f"{controls.shape}. Set intervals to match, or pass a Solution, on any grid."
        )
    return Guess(control_set.project(np.broadcast_to(controls, shape)), horizon, shares)


def moved_values(model: Model, values: np.ndarray | None, way: Any) -> np.ndarray | None:
    """Free values moved by so many of their units, within their bounds."""
    if values is None or model.ranges is None:
        return None
    return np.clip(values + way * model.ranges.units(values), *model.ranges)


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


def shaken(model: Model, guess: Guess, reach: float, seed: int) -> Guess:
    """The guess moved a little, off any point where symmetry makes the gradient vanish."""
    control_set, size = model.problem.control_set or NoControl(), 0.02 * reach
    moved = guess.controls + size * control_set.scale * _shake(seed, guess.controls.shape)
    values = moved_values(model, guess.values, size * _shake(seed, (1, model.structure.k))[0])
    return guess._replace(controls=control_set.project(moved), values=values)


def scattered(model: Model, guess: Guess, reach: float, seed: int, index: int) -> Guess:
    """Random start number `index`. Starts cover U, or if `reach` < 1, the guess's vicinity."""
    problem, rng = model.problem, np.random.default_rng([seed, index])
    control_set = problem.control_set or NoControl()
    noise = _wander(rng, guess.controls.shape, 1 + (index - 1) % 4)
    centre = control_set.middle if reach == 1 else guess.controls
    horizon, values = guess.horizon, guess.values
    if problem.free_time:
        horizon *= 3 ** rng.uniform(-1.0, 2.0)
        horizon = float(np.clip(horizon, problem.horizon.lower, problem.horizon.upper))
    if values is not None and model.ranges is not None:
        bounded = np.isfinite(model.ranges).all(0) & (reach == 1)
        values = np.where(bounded, np.where(bounded, model.ranges, 0.0).mean(0), values)
        values = moved_values(model, values, reach * rng.uniform(-1.0, 1.0, values.size))
    controls = control_set.project(centre + reach * control_set.scale * noise)
    return Guess(controls, horizon, guess.shares, values)
