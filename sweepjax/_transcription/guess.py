"""Starting controls: a user's guess in any of its forms, and seeded random ones."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.arguments import AnyArray, library, real_array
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


class Resumption(NamedTuple):
    """How a solve goes on from an earlier one."""

    newton: Any = True  # with Newton's method, and the earlier one's policy
    # Where a traced solve was cut short: its level, or else 0, and the factor on its first weights.
    level: Any = 0.0
    weight: Any = 1.0


class WarmStart(NamedTuple):
    """The controls of a solution, to be used from time `shift` on. The last one is held."""

    controls: np.ndarray
    horizon: float
    shift: float = 0.0
    duals: Duals | None = None
    policy: Policy | None = None
    optimum: float = math.nan  # the cost, if Newton's method showed it to be optimal
    shares: np.ndarray | None = None
    values: np.ndarray | None = None
    resumption: Resumption = Resumption()


class Guess(NamedTuple):
    """Controls in U on the solve's own grid. A warm one is expected to be nearly optimal."""

    controls: Any
    horizon: float
    shares: np.ndarray | None = None
    values: np.ndarray | None = None
    warm: bool = False
    duals: Duals | None = None
    policy: Policy | None = None
    optimum: float = math.nan
    states: np.ndarray | None = None  # a guess of them, at equally spaced times from 0 to T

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
            values = library(self.values, values).clip(self.values, *model.ranges or ())
        return self._replace(values=values)


def split(controls: np.ndarray, lengths: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The same control on `count` intervals, of which the longest is as short as can be."""
    pieces = np.ones(len(lengths), int)
    for _ in range(count - len(lengths)):
        pieces[np.argmax(lengths / pieces)] += 1
    return np.repeat(controls, pieces, axis=0), shares_of(np.repeat(lengths / pieces, pieces))


def _edges(shares: Any, intervals: int, pieces: int = 1) -> Any:
    """The shares, with each interval cut into equal pieces."""
    if shares is None:
        return np.arange(pieces * intervals + 1) / (pieces * intervals)
    xp = library(shares)
    within = shares[:-1, None] + xp.diff(shares)[:, None] * (np.arange(pieces) / pieces)
    return xp.append(within, shares[-1])


def resampled(rows: Any, old: Any, new: Any) -> Any:
    """The mean of a piecewise-constant function between new edges. Its last row is held."""
    xp = library(rows, old, new)
    rows, old = xp.asarray(rows), xp.asarray(old)
    totals = xp.vstack([0 * rows[:1], xp.cumsum(rows * xp.diff(old)[:, None], axis=0)])
    index = xp.clip(xp.searchsorted(old, new, "right") - 1, 0, len(rows) - 1)
    integrals = totals[index] + (new - old[index])[:, None] * rows[index]
    return xp.diff(integrals, axis=0) / xp.diff(new)[:, None]


def carried_over(old: WarmStart, guess: Guess, span: Any) -> Guess:
    """The guess with the multipliers and policy of `old`, of which it covers the next `span`."""
    xp = library(old.controls, guess.controls)

    def edges(pieces: int) -> tuple[Any, Any]:
        new = _edges(guess.shares, len(guess.controls), pieces)
        return _edges(old.shares, len(old.controls), pieces), (old.shift + span * new) / old.horizon

    if old.duals is not None:
        # A peak's multiplier is a mass, which grows with the time that it stands for.
        before, after = edges(PEAKS_PER_INTERVAL)
        peaks = resampled(old.duals.peaks / xp.diff(before)[:, None], before, after)
        peaks = xp.maximum(peaks * xp.diff(after)[:, None], 0.0)
        guess = guess._replace(duals=Duals(old.duals.terminal, peaks))
    if old.policy is None:
        return guess
    (before, after), (_, states, gains, *_) = edges(1), old.policy
    states = xp.stack([xp.interp(after[:-1], before[:-1], x) for x in states.T], 1)
    gains = resampled(gains.reshape(len(gains), -1), before, after)
    gains = gains.reshape(len(states), *old.policy.gains.shape[1:])
    return guess._replace(policy=Policy(guess.controls, states, gains, guess.horizon))


def _first_shares(grid: Any, intervals: int) -> Any:
    return _edges(None, intervals) if isinstance(grid, str) else grid


def _free_shares(old: WarmStart, before: Any, whole: Any, intervals: int) -> Any:
    """The first control times of a free grid. A solution that is taken `whole` keeps its own."""
    equal = _edges(None, intervals)
    if intervals == len(old.controls):
        return library(whole, before).where(whole, before, equal)
    if library(whole, before) is np and whole and intervals > len(old.controls):
        return split(old.controls, np.diff(before), intervals)[1]
    return equal


def _warm(problem: Problem, old: WarmStart, intervals: int, grid: Any) -> Guess:
    xp, span = library(old.controls), problem.nominal_horizon[()]
    if old.controls.shape[1:] != (problem.control_size,) or (
        xp is np and not np.isfinite(old.controls).all()
    ):
        raise ValueError(
            f"guess must be a solution with finite controls of shape (N, {problem.control_size}), "
            f"got controls of shape {old.controls.shape}"
        )
    horizon, before = span, _edges(old.shares, len(old.controls))
    if problem.free_time:
        span = xp.maximum(old.horizon - old.shift, 1e-3 * old.horizon)
        horizon = xp.clip(span, problem.horizon.lower, problem.horizon.upper)
    whole = (span == old.horizon) & (old.shift == 0)
    shares = _free_shares(old, before, whole, intervals) if isinstance(grid, str) else grid
    after = (old.shift + span * _edges(shares, intervals)) / old.horizon
    controls, same = resampled(old.controls, before, after), False
    if before.shape == after.shape:
        same = xp.abs(before - after).max() < 1e-14
        controls = xp.where(same, old.controls, controls)
    controls = (problem.control_set or NoControl()).project(controls)
    guess = Guess(controls, horizon, shares, old.values, True)
    fits = old.policy is not None and old.policy.states.shape[1] == problem.state_size
    if not fits or (xp is np and not old.resumption.newton):
        return carried_over(old._replace(policy=None), guess, span)
    return carried_over(old, guess, span)._replace(optimum=xp.where(same, old.optimum, math.nan))


def sampled(problem: Problem, guess: Any, intervals: int, grid: Any) -> Any:
    """A guess that is a constant, an array or a function of t, as an array of numbers."""
    if callable(guess):
        middles = problem.nominal_horizon * _edges(_first_shares(grid, intervals), intervals, 2)
        values = [guess(t) for t in middles[1::2]]
        return real_array("guess", values).reshape(intervals, -1)
    return real_array("guess", guess)


def checked_guess(problem: Problem, guess: Any, intervals: int, grid: Any = None) -> Guess:
    """Any form of `guess` as controls in U. `grid` is as in `Settings`."""
    control_set, shares = problem.control_set or NoControl(), _first_shares(grid, intervals)
    shape, xp = (intervals, control_set.size), library(problem.nominal_horizon)
    if isinstance(guess, WarmStart):
        return _warm(problem, guess, intervals, grid)
    if guess is None:
        # 0 where it lies well inside U; on the boundary, tanh would hold it there.
        guess = control_set.middle
        if xp is not np or guess.any():
            inner = control_set.squash(control_set.unsquash(control_set.project(0 * guess)))
            guess = xp.where(xp.abs(inner) <= 1e-9 * control_set.scale, 0.0, guess)
    controls = sampled(problem, guess, intervals, grid)
    if controls.shape == (intervals,) and shape[1] == 1:
        controls = controls[:, None]
    if controls.shape not in ((), (1,), shape[1:], shape):
        raise ValueError(
            f"guess must be a constant or have shape {shape}, which is (intervals, m), got "
            f"{controls.shape}. Set intervals to match, or pass a Solution, on any grid."
        )
    controls = control_set.project(xp.broadcast_to(controls, shape))
    return Guess(controls, problem.nominal_horizon[()], shares)


def moved_values(model: Model, values: Any, way: Any) -> Any:
    """Free values moved by so many of their units, within their bounds."""
    if values is None or model.ranges is None:
        return None
    return library(values, way).clip(values + way * model.ranges.units(values), *model.ranges)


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


def shaken(model: Model, guess: Guess, reach: Any, seed: int) -> Guess:
    """The guess moved a little, off any point where symmetry makes the gradient vanish."""
    control_set, size, m = model.problem.control_set or NoControl(), 0.02 * reach, model.structure.m
    moved = guess.controls + size[:m] * control_set.scale * _shake(seed, guess.controls.shape)
    values = moved_values(model, guess.values, size[m:] * _shake(seed, (1, model.structure.k))[0])
    return guess._replace(controls=control_set.project(moved), values=values)


class Draw(NamedTuple):
    """The random numbers of one start."""

    controls: Float[AnyArray, "N m"]  # in [−1, 1]
    horizon: Float[AnyArray, ""]  # the factor on a free one
    values: Float[AnyArray, " k"]  # in [−1, 1]

    @classmethod
    def of(cls, model: Model, intervals: int, seed: int, index: int) -> "Draw":
        """Those of start number `index`. The shapes of the controls come in cycles of four."""
        structure, rng = model.structure, np.random.default_rng([seed, index])
        controls = _wander(rng, (intervals, structure.m), 1 + (index - 1) % 4)
        horizon = np.float64(3 ** rng.uniform(-1.0, 2.0) if model.problem.free_time else 1.0)
        return cls(controls, horizon, rng.uniform(-1.0, 1.0, structure.k))  # type: ignore[arg-type]


def scattered(model: Model, guess: Guess, reach: Any, seed: int, index: int) -> Guess:
    """Random start number `index`."""
    return drawn(model, guess, reach, Draw.of(model, len(guess.controls), seed, index))


def drawn(model: Model, guess: Guess, reach: Any, draw: Draw) -> Guess:
    """A random start. Starts cover U, or where `reach` ≠ 1, the guess's vicinity."""
    problem = model.problem
    control_set, m = problem.control_set or NoControl(), model.structure.m
    horizon, values, xp = guess.horizon, guess.values, library(guess.controls)
    centre = xp.where(reach[:m] == 1, control_set.middle, guess.controls)
    if problem.free_time:
        horizon = xp.clip(horizon * draw.horizon, problem.horizon.lower, problem.horizon.upper)
    if values is not None and model.ranges is not None:
        ranges = xp.array(model.ranges)
        bounded = xp.isfinite(ranges).all(0) & (reach[m:] == 1)
        values = xp.where(bounded, xp.where(bounded, ranges, 0.0).mean(0), values)
        values = moved_values(model, values, reach[m:] * draw.values)
    controls = control_set.project(centre + reach[:m] * control_set.scale * draw.controls)
    return Guess(controls, horizon, guess.shares, values)
