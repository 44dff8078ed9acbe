"""The figure of a batch. That of a grid of γ shows how the penalty converges."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._results.resampling import smooth
from .._results.solution import Batch, Solution
from .._results.trajectory import Trajectory
from .canvas import STRENGTH, TIME, draw_panels, key_entry, label
from .panels import for_axes, labels_of, names_of

_MOST_SHOWN, _MOST_MARKED = 16, 64  # members whose paths are drawn, and whose minima are compared
_MOST_PANELS = 6  # for the states, and as many for the controls
_NOISE = 1e-10  # of the largest state: a change that is not magnified
_TIMES = 400  # at which two paths are compared
# Two members share a minimum if their real paths are within the first share of their travel, plus
# the second times what the penalty moves each.
_ALIKE, _MOVED = 0.1, 2.0
_MARKERS, _DASHES = "os^Dv<>", ("-", "--", ":", "-.")


def _sampled(path: Trajectory) -> np.ndarray:
    return path.evaluate(np.linspace(0, path.ts[-1], _TIMES))


def _state_error(member: Solution) -> float:
    """The largest distance between the penalized path and the real one under the same controls."""
    if (soft := member.penalized_trajectory) is None or not soft.success:
        return np.nan
    return float(np.linalg.norm(soft.xs - member.trajectory.evaluate(soft.ts), axis=1).max())


def minima_of(members: list[Solution], errors: np.ndarray) -> np.ndarray:
    """For members in the order of rising γ, the number of each one's local minimum.

    From the largest γ down, each joins the minimum whose last path is nearest, if that is near.
    """
    paths, errors = [_sampled(one.trajectory) for one in members], np.nan_to_num(errors)
    travel, numbers = np.ptp(paths, axis=1).max(), np.zeros(len(members), int)
    lasts: list[int] = []
    for k in reversed(range(len(members))):
        apart = [np.linalg.norm(paths[k] - paths[j], axis=1).max() for j in lasts]
        excess = apart - _MOVED * (errors[k] + errors[lasts]) - _ALIKE * travel
        numbers[k] = excess.argmin() if (excess <= 0).any() else len(lasts)
        lasts[numbers[k] : numbers[k] + 1] = [k]
    return numbers


class _Members:
    """Those of a batch that have a path, along γ if each has its own and else by number."""

    def __init__(self, batch: Batch) -> None:
        self.batch, gammas = batch, np.asarray(batch.gamma, float)
        self.soft = all(len(rows) <= 1 for rows in batch.history) and all(np.isfinite(gammas))
        self.by_gamma = self.soft and 1 < len(set(gammas)) == len(gammas)
        places = gammas if self.by_gamma else np.arange(len(batch))
        self.good = np.array([k for k in np.argsort(places) if np.isfinite(batch.cost[k])], int)
        self.norm = (LogNorm if self.by_gamma else Normalize)(places.min(), places.max())
        self.colours = ListedColormap(colormaps["viridis"](np.linspace(0, 0.92, 256)))
        if self.by_gamma:
            self.good = self.good[_spread(len(self.good), _MOST_MARKED)]
        self.places, self.minima = places[self.good], np.zeros(len(self.good), int)
        if self.by_gamma and self.good.size:
            self.errors = np.array([_state_error(batch[k]) for k in self.good])
            self.minima = minima_of([batch[k] for k in self.good], self.errors)
        shown = _spread(len(self.good), _MOST_SHOWN)
        self.shown: list[Any] = [
            (batch[self.good[k]], self.places[k], self.minima[k]) for k in shown
        ]

    def _series(self, ax: Axes, values: np.ndarray, colour: str, text: str) -> None:
        """No line joins members in different minima."""
        key_entry(ax, text, color=colour)
        for number in np.unique(self.minima):
            own, marker = self.minima == number, _MARKERS[number % len(_MARKERS)]
            style: Any = {"marker": marker, "ms": 4, "mfc": "w" if number else colour}
            style |= {"ls": "-" if self.by_gamma else "", "color": colour}
            ax.plot(self.places, np.where(own, values, np.nan), **style)

    def _mark_minima(self, ax: Axes) -> None:
        for number in np.unique(self.minima) if self.minima.any() else ():
            style = {"marker": _MARKERS[number % len(_MARKERS)], "mfc": "w" if number else "0.3"}
            dashes = _DASHES[number % len(_DASHES)]
            key_entry(ax, f"local minimum {number + 1}", color="0.3", ls=dashes, ms=4, **style)

    def cost(self, ax: Axes) -> None:
        """Both costs."""
        self._series(ax, self.batch.penalized_cost[self.good], "C0", "penalized")
        self._series(ax, self.batch.cost[self.good], "C1", "sweeping process")
        self._mark_minima(ax)
        if self.by_gamma:
            ax.set_xscale("log")
        label(ax, "cost", STRENGTH if self.by_gamma else "member", "cost")

    def error(self, ax: Axes) -> None:
        """The penalty's errors, beside the rate at which they should fall."""
        costs = np.abs(self.batch.penalized_cost - self.batch.cost)[self.good]
        for values, colour, text in (
            (self.errors, "C2", "of the path"),
            (costs, "C3", "of the cost"),
        ):
            self._series(ax, np.where(values > 0, values, np.nan), colour, text)
        gammas = np.geomspace(max(self.places[0], np.e), max(self.places[-1], np.e))
        ax.plot(gammas, np.log(gammas) / gammas, "k--", lw=1, label="ln γ / γ")
        ax.set(xscale="log", yscale="log")
        label(ax, "penalized − sweeping process", STRENGTH, "error")

    def _style(self, place: float, minimum: int) -> dict[str, Any]:
        colour = self.colours(float(self.norm(place)))
        return {"color": colour, "ls": _DASHES[minimum % len(_DASHES)], "lw": 1.1}

    def states(self, columns: Any, name: str, ax: Axes) -> None:
        """Some components of x."""
        for member, *place in self.shown:
            path = smooth((member.penalized_trajectory if self.soft else None) or member.trajectory)
            ax.plot(path.ts, path.xs[:, columns], **self._style(*place))
        size = max((np.abs(one.trajectory.xs).max() for one, *_ in self.shown), default=0.0)
        if np.ptp(ax.get_ylim()) < _NOISE * size:
            ax.set_ylim(np.mean(ax.get_ylim()) + size * np.array([-0.1, 0.1]))
        label(ax, f"{'penalized ' * self.soft}state", TIME, name)

    def controls(self, columns: Any, name: str, ax: Axes) -> None:
        """Some components of u."""
        for member, *place in self.shown:
            values = np.vstack([member.controls, member.controls[-1:]])[:, columns]
            ax.plot(member.times, values, drawstyle="steps-post", **self._style(*place))
        ax.axhline(0, color="0.85", lw=0.8, zorder=0)
        label(ax, "control", TIME, name)

    def colour_bar(self, ax: Any, figure: Figure) -> None:
        """Beside the whole figure, or beside the last of a user's axes if that has paths."""
        if ax is None or np.size(ax) > 1:
            scale, beside = (
                ScalarMappable(self.norm, self.colours),
                figure.axes if ax is None else np.ravel(ax)[-1],
            )
            text, ticks = (
                (STRENGTH, None) if self.by_gamma else ("member", MaxNLocator(integer=True))
            )
            figure.colorbar(
                scale, ax=beside, label=text, ticks=ticks, shrink=0.7, aspect=30, pad=0.02
            )


def _spread(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _components(draw: Callable, names: list[str], kind: str, most: int) -> list[Callable]:
    """A panel for each, or if they are too many, one for all."""
    if len(names) > most:
        return [functools.partial(draw, slice(None), kind)]
    return [functools.partial(draw, k, name) for k, name in enumerate(names)]


def plot_batch(batch: Batch, path: Any, ax: Any) -> Figure:
    """See `Batch.plot`. Three axes or fewer get the cost, all states and all controls."""
    members, first = _Members(batch), batch[0].trajectory
    names, brief = names_of(first), ax is not None and np.size(ax) <= 3
    most, errors = (
        1 if brief else _MOST_PANELS,
        members.by_gamma and members.good.size and not brief,
    )
    states = labels_of(names.states, "x", first.xs.shape[1])
    controls = labels_of(names.controls, "u", batch.controls.shape[-1])
    panels = [
        *[members.cost, members.error][: 2 if errors else 1],
        *_components(members.states, states, "state x", most),
        *_components(members.controls, controls, "control u", most),
    ]
    key = functools.partial(members.colour_bar, ax)
    return draw_panels(for_axes(panels, ax), path, ax, (3.9, 3.1), key)
