"""Pictures of the set C(t): what lies outside it is grey."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection

from .._model.problem import Problem
from ..sets import Discs, Ellipses, Walls
from ..sets._base import at, is_equality, parts_of
from .canvas import EDGE, WALL, key_entry, wall_width

MOMENTS = 5  # at which a moving set is drawn
_PIXELS = 160
_SOUGHT = np.array([2.0, 8.0])  # times the paths' extent: how far the set's own is looked for
_BODY, _EXIT, _BODIES = "lightsteelblue", "seagreen", (Discs, Walls, Ellipses)
_OTHER = "darkorange"
_MOST_OUTLINED = 12  # bodies, at earlier times
_WIDEST = 0.7  # times the paths' extent: how far from their middle a wall's end is still shown
_MOST_LIMITED = 4  # with more points, the lines of their own constraints would hide them


def _params(problem: Problem) -> tuple[Any, ...]:
    return () if problem.params is None else (problem.params,)


def _values(problem: Problem, function: Any, *arguments: Any) -> Any:
    """What one of a problem's functions or sets gives, as a vector."""
    return jnp.asarray(function(*arguments, *_params(problem)), dtype=float).ravel()


def has_bodies(problem: Problem) -> bool:
    """Whether its set says that the state holds bodies in the plane."""
    return any(isinstance(part, _BODIES) for part in parts_of(problem.constraints))


def _rows(problem: Problem, parts: list[Any]) -> Callable[..., Any]:
    """ψ of some parts, for arrays of times and states."""

    def rows(t: Any, x: Any) -> Any:
        return jnp.concatenate([_values(problem, part, t, x) for part in parts])

    return jax.jit(jax.vmap(rows))


def stopping_multiplier(trajectory: Any) -> float:
    """About the least that could stop the motion on a path, or 0 if that is not known."""
    problem, xs, end = trajectory.context.problem, np.asarray(trajectory.xs), trajectory.ts[-1]
    if not (problem and problem.constraints and end and np.isfinite(xs).all()):
        return 0.0
    if problem.mobility is not None or problem.inertia is not None:
        return 0.0
    slopes = jax.jacfwd(functools.partial(_values, problem, problem.constraints, end))(xs[-1])
    return float(np.ptp(xs, axis=0).max() / end / (np.abs(np.nan_to_num(slopes)).max() or np.inf))


def _limits(problem: Problem) -> Callable[..., Any]:
    """The path inequalities, for an array of states."""
    values = functools.partial(_values, problem, problem.path_inequalities)
    return jax.jit(jax.vmap(values, (None, 0, None)))


def _spans(ax: Axes) -> tuple:
    return ax.get_xlim(), ax.get_ylim()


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
    parts = [part for part in parts_of(problem.constraints) if not is_equality(part)]
    if not parts:
        return
    if _shade(ax, ts, xs, _rows(problem, parts)(ts.ravel(), xs.reshape(-1, 1)).max(1)):
        key_entry(ax, "outside the set", facecolor=WALL, edgecolor=EDGE)


class Scene:
    """A problem seen in the plane: pairs of coordinates are points, or the centres of bodies.

    Any other constraint is drawn as the positions that the first point it bounds cannot take, with
    the rest of the state where it is.
    """

    def __init__(self, problem: Problem | None, n: int, coordinates: Any = None) -> None:
        if n < 2:
            raise ValueError("a picture in the plane needs a state with at least two coordinates")
        self.problem = problem
        self.parts = parts = parts_of(problem.constraints) if problem else ()
        self.ends: list[int] = []  # of each part's rows, once forces are drawn
        self.crowds = [part for part in parts if isinstance(part, Discs | Walls)]
        self.exits = [part for part in parts if isinstance(part, Discs) and part.exits is not None]
        self.ellipses = next((part for part in parts if isinstance(part, Ellipses)), None)
        others = [part for part in parts if not (isinstance(part, _BODIES) or is_equality(part))]
        self.region = _rows(problem, others) if problem and others else None
        self.curves = [_rows(problem, [part]) for part in parts if problem and is_equality(part)]
        self.limits = _limits(problem) if problem and problem.path_inequalities else None
        k = problem.position_size if problem else n
        count = max((part.count or k // 2 for part in self.crowds), default=1 if k % 2 else k // 2)
        usual: np.ndarray = np.arange(2 * count)
        if self.ellipses and problem:
            count = len(self.ellipses.bodies(0.0, np.zeros(n), *_params(problem))[0])  # type: ignore[arg-type]
            usual = 3 * np.arange(count)[:, None] + [0, 1]
        self.points = np.reshape(usual if coordinates is None else coordinates, (-1, 2))
        if self.points.max() >= n:
            raise ValueError(f"coordinates {coordinates} do not fit a state of length {n}")

    @property
    def others(self) -> int:
        """How many of the bodies, at their end, are no people."""
        return max(
            (part.staying for part in self.exits if part.count == len(self.points)), default=0
        )

    @property
    def _colours(self) -> Any:
        return [_BODY] * (len(self.points) - self.others) + [_OTHER] * self.others

    def radii(self, t: float) -> np.ndarray:
        """The radius of each point, or its longer semi-axis."""
        if not (self.problem and (self.crowds or self.ellipses)):
            return np.zeros(len(self.points))
        size = self.ellipses.axes if self.ellipses else self.crowds[0].radius
        sizes = np.asarray(at(size, t, _params(self.problem)))
        return np.resize(sizes.max(-1) if self.ellipses else sizes, len(self.points))

    def _walls(self, t: float) -> np.ndarray:
        walls = [part for part in self.crowds if isinstance(part, Walls)]
        ends = [part.ends(t, *_params(self.problem)) for part in walls if self.problem]
        return np.concatenate([np.zeros((0, 2, 2)), *ends])

    def _extents(self, low: Any, high: Any, times: np.ndarray, xs: np.ndarray) -> Iterator[Any]:
        """Corners round the set, or round its obstacles, if those are not far over the paths."""
        middle, span = (low + high) / 2, (high - low).max() or 1.0
        for function, (t, x) in itertools.product(self._functions, zip(times, xs, strict=True)):
            for reach in _SOUGHT * span:
                spans = middle[:, None] + [-reach, reach]
                for *mesh, values in self._levels(spans, function, t, x):
                    for side in values <= 0, values > 0:
                        if side.any() and side.sum() == side[1:-1, 1:-1].sum():
                            yield np.transpose([[a[side].min(), a[side].max()] for a in mesh])

    @property
    def _functions(self) -> list[Any]:
        return [*filter(None, [self.region]), *self.curves]

    def frame(self, ax: Axes, trajectory: Any) -> None:
        """Fit the axes round all bodies and the set at all times, and the walls that are near."""
        xs, end = np.asarray(trajectory.xs), float(trajectory.ts[-1])
        history = (times := np.linspace(0, end, MOMENTS)), trajectory.evaluate(times)
        positions = xs[:, self.points].reshape(-1, 2)
        radius = max(self.radii(t).max() for t in (0.0, end))
        low, high = np.nanmin(positions, axis=0) - radius, np.nanmax(positions, axis=0) + radius
        corners = np.concatenate([self._walls(t).reshape(-1, 2) for t in (0.0, end)])
        widest = np.inf if self.exits else _WIDEST * (high - low).max()  # a floor is shown whole
        near = corners[np.abs(corners - (low + high) / 2).max(1) < widest]
        near = np.vstack([near, *(extents := list(self._extents(low, high, *history)))])
        low, high = np.vstack([low, near]).min(0), np.vstack([high, near]).max(0)
        span = (high - low).max() or 1.0
        margin = np.maximum(0.05 * span, (0.5 * span - (high - low)) / 2)
        if self.region is not None:
            margin = margin + (0.08 if extents else 0.2) * span
        ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]), aspect="equal")
        ax.set(ylim=(low[1] - margin[1], high[1] + margin[1]))

    def _moved(self, spans: Any, x: np.ndarray, point: int) -> tuple[np.ndarray, ...]:
        """A mesh over two spans, and the states that have this point on it."""
        first, second = np.meshgrid(*(np.linspace(low, high, _PIXELS) for low, high in spans))
        states = np.tile(x, (first.size, 1))
        states[:, self.points[point]] = np.transpose([first.ravel(), second.ravel()])
        return first, second, states

    def draw_limits(self, ax: Axes, t: float, x: np.ndarray, u: np.ndarray) -> list[Any]:
        """Draw dashes where each point would break a path inequality, and return the artists."""
        artists: list[Any] = []
        if self.limits is None or len(self.points) > _MOST_LIMITED:
            return artists
        for point in range(len(self.points)):
            first, second, states = self._moved(_spans(ax), x, point)
            for values in np.nan_to_num(self.limits(t, states, u)).T.reshape(-1, *first.shape):
                if values.min() < 0 < values.max():
                    style: Any = {"colors": EDGE, "linewidths": 0.8, "linestyles": "dashed"}
                    artists.append(ax.contour(first, second, values, [0], **style))
        return artists

    def _levels(self, spans: Any, function: Any, t: float, x: np.ndarray) -> Iterator[tuple]:
        """For each point, a mesh with the largest ψ among those that bound no earlier point."""
        drawn: Any = False
        for point in range(len(self.points) if len(self.points) <= _MOST_LIMITED else 1):
            first, second, states = self._moved(spans, x, point)
            values = np.nan_to_num(function(np.full(first.size, t), states), nan=1.0)
            if (own := (values.max(0) > values.min(0)) & ~np.asarray(drawn)).any():
                yield first, second, values[:, own].max(1).reshape(first.shape)
            if (drawn := drawn | own).all():
                return

    def _outlines(
        self, ax: Axes, functions: list[Any], t: float, x: np.ndarray, colour: Any
    ) -> list[Any]:
        meshes = (mesh for one in functions for mesh in self._levels(_spans(ax), one, t, x))
        style: Any = {"colors": [colour], "linewidths": 1.0, "zorder": 1}
        return [
            ax.contour(*mesh, [0], **style) for mesh in meshes if mesh[2].min() < 0 < mesh[2].max()
        ]

    def _bodies(self, ax: Axes, t: float, x: np.ndarray, **style: Any) -> list[Any]:
        if not (self.problem and (self.crowds or self.ellipses)):
            return []
        centres, sizes, angles = x[self.points], np.tile(2 * self.radii(t), (2, 1)), 0.0
        if self.ellipses:
            table, axes = map(np.asarray, self.ellipses.bodies(t, x, *_params(self.problem)))  # type: ignore[arg-type]
            centres, sizes, angles = table[:, :2], 2 * axes.T, np.degrees(table[:, 2])
        for part in self.exits:
            if part.count == len(centres):
                sizes = sizes * np.asarray(part.present(x))  # type: ignore[arg-type]
        style |= {"units": "xy", "offsets": centres, "offset_transform": ax.transData}
        return [
            ax.add_collection(EllipseCollection(sizes[0], sizes[1], angles, **style), autolim=False)
        ]

    def _segments(self, ax: Axes, segments: np.ndarray, **style: Any) -> list[Any]:
        return (
            [ax.add_collection(LineCollection(list(segments), **style), autolim=False)]
            if len(segments)
            else []
        )

    def draw(self, ax: Axes, t: float, x: np.ndarray) -> list[Any]:
        """Draw the set at time t, and return the artists."""
        meshes = self._levels(_spans(ax), self.region, t, x) if self.region else ()
        artists = [artist for mesh in meshes for artist in _shade(ax, *mesh)]
        artists += self._outlines(ax, self.curves, t, x, "k")
        artists += self._segments(ax, walls := self._walls(t), colors="k", lw=wall_width(walls))
        for part in self.exits:
            artists += self._segments(ax, part.exits, colors=_EXIT, lw=4, capstyle="round")
        return artists + self._bodies(ax, t, x, fc=self._colours, ec=EDGE, lw=0.5)

    def draw_history(self, ax: Axes, times: np.ndarray, xs: np.ndarray) -> bool:
        """Outline whatever moves at each of these times but the last. False if nothing does."""
        moments = list(zip(times, xs, strict=True))

        def shape(function: Any, *moment: Any) -> tuple:
            return tuple((m[2] > 0).tobytes() for m in self._levels(_spans(ax), function, *moment))

        moving = [f for f in self._functions if len({shape(f, *one) for one in moments}) > 1]
        walls = np.ptp([self._walls(t) for t in times], axis=0).any()
        bodies = (self.crowds or self.ellipses) and len(self.points) <= _MOST_OUTLINED
        if not (moving or walls or bodies):
            return False
        for colour, (t, x) in zip(
            colormaps["plasma"](np.linspace(0, 0.8, len(times) - 1)), moments, strict=False
        ):
            self._outlines(ax, moving, t, x, colour)
            self._segments(ax, self._walls(t) if walls else np.zeros(0), colors=[colour], lw=1)
            if bodies:
                self._bodies(ax, t, x, fc="none", ec=[colour], lw=0.8, zorder=1.5)
            key_entry(ax, f"at t = {t:.3g}", color=colour, lw=1)
        return True

    def explain(self, ax: Axes, artists: list[Any], when: str = "") -> None:
        """Add what `draw` drew to the legend."""
        if any(getattr(artist, "filled", False) for artist in artists):
            key_entry(ax, f"outside the set {when}".strip(), facecolor=WALL, edgecolor=EDGE)
        if self.crowds or self.ellipses:
            key_entry(ax, f"bodies {when or 'at the end'}", facecolor=_BODY, edgecolor=EDGE)
        if self.others:
            key_entry(ax, "those that stay", facecolor=_OTHER, edgecolor=EDGE)
        if len(self._walls(0.0)) or self.curves:
            key_entry(ax, "equalities" if self.curves else "walls", color="k")
        if self.exits:
            key_entry(ax, "exits", color=_EXIT, lw=4)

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
