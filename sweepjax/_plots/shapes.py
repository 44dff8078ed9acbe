"""Pictures of the set C(t): what lies outside it is grey."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection

from .._model.problem import Problem
from ..sets import Discs, Walls
from ..sets._base import at, parts_of
from .canvas import EDGE, WALL

_PIXELS = 160
_MOST_LIMITED = 4  # with more points, the lines of their path inequalities would hide them


def _params(problem: Problem) -> tuple[Any, ...]:
    return () if problem.params is None else (problem.params,)


def _values(problem: Problem, function: Any, *arguments: Any) -> Any:
    """What one of a problem's functions or sets gives, as a vector."""
    return jnp.asarray(function(*arguments, *_params(problem)), dtype=float).ravel()


def _worst(problem: Problem, parts: list[Any]) -> Callable[..., Any]:
    """max ψ over some parts, for arrays of times and states."""

    def worst(t: Any, x: Any) -> Any:
        return jnp.concatenate([_values(problem, part, t, x) for part in parts]).max()

    return jax.jit(jax.vmap(worst))


def _limits(problem: Problem) -> Callable[..., Any]:
    """The path inequalities, for an array of states."""
    values = functools.partial(_values, problem, problem.path_inequalities)
    return jax.jit(jax.vmap(values, (None, 0, None)))


def _shade(ax: Axes, first: np.ndarray, second: np.ndarray, values: Any) -> list[Any]:
    values = np.nan_to_num(np.reshape(values, first.shape), nan=1.0)
    if values.max() <= 0:
        return []
    artists = [ax.contourf(first, second, values, [0, np.inf], colors=WALL, zorder=0)]
    if values.min() < 0:
        artists.append(
            ax.contour(first, second, values, [0], colors=EDGE, linewidths=0.8, zorder=1)
        )
    return artists


def shade_over_time(ax: Axes, problem: Problem) -> None:
    """For a scalar state, shade the outside of C(t) in the (t, x) plane."""
    ts, xs = np.meshgrid(
        *(np.linspace(*span, 2 * _PIXELS) for span in (ax.get_xlim(), ax.get_ylim()))
    )
    worst = _worst(problem, list(parts_of(problem.constraints)))
    _shade(ax, ts, xs, worst(ts.ravel(), xs.reshape(-1, 1)))


class Scene:
    """A problem seen in the plane: pairs of coordinates are points, or the centres of discs.

    Any other set is drawn as the positions that the first point cannot take, with the rest of
    the state where it is.
    """

    def __init__(self, problem: Problem | None, n: int, coordinates: Any = None) -> None:
        if n < 2:
            raise ValueError("a picture in the plane needs a state with at least two coordinates")
        self.problem = problem
        self.parts = parts = parts_of(problem.constraints) if problem else ()
        self.ends: list[int] = []  # of each part's rows, once forces are drawn
        self.crowds = [part for part in parts if isinstance(part, Discs | Walls)]
        others = [part for part in parts if not isinstance(part, Discs | Walls)]
        self.worst = _worst(problem, others) if problem and others else None
        self.limits = _limits(problem) if problem and problem.path_inequalities else None
        count = max((part.count or n // 2 for part in self.crowds), default=1 if n % 2 else n // 2)
        self.points = np.reshape(
            np.arange(2 * count) if coordinates is None else coordinates, (-1, 2)
        )
        if self.points.max() >= n:
            raise ValueError(f"coordinates {coordinates} do not fit a state of length {n}")

    def radii(self, t: float) -> np.ndarray:
        """The radius of each point."""
        if not (self.problem and self.crowds):
            return np.zeros(len(self.points))
        return np.resize(at(self.crowds[0].radius, t, _params(self.problem)), len(self.points))

    def frame(self, ax: Axes, xs: np.ndarray) -> None:
        """Fit the axes round all positions."""
        positions = xs[:, self.points].reshape(-1, 2)
        low, high = np.nanmin(positions, axis=0), np.nanmax(positions, axis=0)
        span = (high - low).max() or 1.0
        margin = np.maximum(0.08 * span, (0.6 * span - (high - low)) / 2) + self.radii(0.0).max()
        if self.worst is not None:
            margin = margin + 0.1 * span
        ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]), aspect="equal")
        ax.set(ylim=(low[1] - margin[1], high[1] + margin[1]))

    def _moved(self, ax: Axes, x: np.ndarray, point: int) -> tuple[np.ndarray, ...]:
        """A mesh over the axes, and the states that have this point on it."""
        spans = ax.get_xlim(), ax.get_ylim()
        first, second = np.meshgrid(*(np.linspace(*span, _PIXELS) for span in spans))
        states = np.tile(x, (first.size, 1))
        states[:, self.points[point]] = np.transpose([first.ravel(), second.ravel()])
        return first, second, states

    def draw_limits(self, ax: Axes, t: float, x: np.ndarray, u: np.ndarray) -> list[Any]:
        """Draw dashes where each point would break a path inequality, and return the artists."""
        artists: list[Any] = []
        if self.limits is None or len(self.points) > _MOST_LIMITED:
            return artists
        for point in range(len(self.points)):
            first, second, states = self._moved(ax, x, point)
            for values in np.nan_to_num(self.limits(t, states, u)).T.reshape(-1, *first.shape):
                if values.min() < 0 < values.max():
                    style: Any = {"colors": EDGE, "linewidths": 0.8, "linestyles": "dashed"}
                    artists.append(ax.contour(first, second, values, [0], **style))
        return artists

    def draw(self, ax: Axes, t: float, x: np.ndarray) -> list[Any]:
        """Draw the set at time t, and return the artists."""
        artists: list[Any] = []
        if self.worst is not None:
            first, second, states = self._moved(ax, x, 0)
            artists += _shade(ax, first, second, self.worst(np.full(first.size, t), states))
        for part in self.crowds:
            if isinstance(part, Walls) and self.problem:
                ends = list(np.asarray(part.ends(t, *_params(self.problem))))
                artists.append(
                    ax.add_collection(LineCollection(ends, colors="k", lw=2), autolim=False)
                )
        if self.crowds:
            size = 2 * self.radii(t)
            place: Any = {
                "units": "xy",
                "offsets": x[self.points],
                "offset_transform": ax.transData,
            }
            discs = EllipseCollection(size, size, 0, fc="lightsteelblue", ec=EDGE, lw=0.5, **place)
            artists.append(ax.add_collection(discs, autolim=False))
        return artists

    def forces(self, t: float, x: np.ndarray, rows: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Each acting constraint's push on each point, as rows (x, y, push x, push y)."""
        if self.problem is None or not rows.size:
            return np.zeros((0, 4))
        functions = [functools.partial(_values, self.problem, part, t) for part in self.parts]
        if not self.ends:
            lengths = (jax.eval_shape(function, x).size for function in functions)
            self.ends = [0, *itertools.accumulate(lengths)]
        found = []
        for index, part in enumerate(self.parts):
            start, end = self.ends[index : index + 2]
            own = (rows >= start) & (rows < end)
            if own.any() and isinstance(part, Discs):
                first, second = (side[rows[own] - start] for side in np.triu_indices(part.count, 1))
                centres = x[: 2 * part.count].reshape(-1, 2)
                apart = centres[first] - centres[second]
                pushes = apart * (amounts[own] / np.linalg.norm(apart, axis=1))[:, None]
                found += [
                    np.hstack([centres[first], pushes]),
                    np.hstack([centres[second], -pushes]),
                ]
            elif own.any():
                gradients = np.asarray(jax.jacfwd(functions[index])(x))[rows[own] - start]
                pushes = -amounts[own, None, None] * gradients[:, self.points]
                places = np.broadcast_to(x[self.points], pushes.shape)
                found.append(np.concatenate([places, pushes], axis=2).reshape(-1, 4))
        table = np.concatenate(found)
        return table[table[:, 2:].any(1)]
