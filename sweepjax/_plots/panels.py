"""The panels of `plot()`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._results.solution import Batch, Solution
from .._results.trajectory import Trajectory
from .canvas import finish, label, new_figure
from .shapes import Scene, shade_over_time

_MANY = 12


def _lines(ax: Axes, ts: Any, columns: Any, symbol: str, **style: Any) -> None:
    columns = np.asarray(columns)
    style["lw"] = 1.5 if columns.shape[1] <= _MANY else 0.5
    for index, line in enumerate(ax.plot(ts, columns, **style) if columns.size else []):
        line.set_label(f"{symbol}[{index}]")


def states(ax: Axes, trajectory: Trajectory) -> None:
    """x against t; for a scalar state, with the set."""
    _lines(ax, trajectory.ts, trajectory.xs, "x")
    problem = trajectory.context.problem
    if (
        trajectory.xs.shape[1] == 1
        and trajectory.constraint_count
        and problem
        and trajectory.ts[-1]
    ):
        ax.margins(0, 0.2)
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        shade_over_time(ax, problem)
    label(ax, "states")


def controls(ax: Axes, trajectory: Trajectory) -> None:
    """u against t."""
    values = np.asarray(trajectory.controls)
    edges = np.linspace(0, trajectory.ts[-1], len(values) + 1)
    _lines(ax, edges, np.vstack([values, values[-1:]]), "u", drawstyle="steps-post")
    ax.axhline(0, color="0.85", lw=0.8, zorder=0)  # it keeps a steady control from looking wild
    label(ax, "controls")


def multipliers(ax: Axes, trajectory: Trajectory) -> None:
    """λ against t; for a crowd, the largest."""
    ts, values = np.asarray(trajectory.ts), np.asarray(trajectory.stored_multipliers)
    many = trajectory.stored_numbers.size or trajectory.constraint_count > _MANY
    values = values.max(1, keepdims=True) if many else values
    # The tiny steps that locate an impact carry spikes that mean nothing, so average over spans.
    edges = np.linspace(0, ts[-1], min(max(len(ts) // 2, 2), 400))
    totals = np.cumsum(values * np.diff(ts, prepend=0)[:, None], axis=0)
    means = [np.diff(np.interp(edges, ts, total)) / (edges[1] or 1.0) for total in totals.T]
    _lines(
        ax, (edges[1:] + edges[:-1]) / 2, np.transpose(np.reshape(means, (-1, len(edges) - 1))), "λ"
    )
    label(ax, "largest multiplier" if many else "multipliers")


def contacts(ax: Axes, trajectory: Trajectory) -> None:
    """When each constraint acts."""
    acting = [(i, *span) for i, spans in enumerate(trajectory.contact_intervals) for span in spans]
    if acting:
        ax.hlines(*np.transpose(acting), lw=8 if trajectory.constraint_count <= _MANY else 1)
    ax.set(xlim=(0, trajectory.ts[-1] or 1), ylim=(-0.5, max(trajectory.constraint_count, 1) - 0.5))
    ax.locator_params("y", integer=True, min_n_ticks=1)
    ax.set_ylabel("constraint")
    label(ax, "contact intervals")


def plane(ax: Axes, trajectory: Trajectory) -> None:
    """The paths in the plane, with the set at the end."""
    xs = np.asarray(trajectory.xs)
    scene = Scene(trajectory.context.problem, xs.shape[1])
    scene.frame(ax, xs)
    scene.draw(ax, float(trajectory.ts[-1]), xs[-1])
    style: Any = {"lw": 0.4} if len(scene.points) > _MANY else {"marker": "o", "markevery": [-1]}
    ax.plot(xs[:, scene.points[:, 0]], xs[:, scene.points[:, 1]], **style)
    label(ax, "paths, and the set at T", "x[0]")
    ax.set_ylabel("x[1]")


def cost(ax: Axes, solution: Solution) -> None:
    """Both costs against γ; for a batch with one γ, against the member."""
    rows: Any = solution if isinstance(solution, Batch) else solution.history
    gammas = np.asarray(rows.gamma, dtype=float)
    varies = len(gammas) and np.isfinite(gammas).all()
    if isinstance(solution, Batch):
        varies = (
            varies and len(set(gammas)) == len(gammas) and all(len(h) <= 1 for h in rows.history)
        )
    across = gammas if varies else np.arange(len(gammas))
    order, marker = np.argsort(across), "o" if len(gammas) <= 30 else ""
    ax.plot(across[order], rows.penalized_cost[order], marker=marker, ms=4, label="penalized")
    ax.plot(across[order], rows.cost[order], marker=marker, ms=4, label="sweeping process")
    if varies and gammas.max() > 30 * gammas.min():
        ax.set_xscale("log")
    label(ax, "cost", "γ" if varies else "member" if isinstance(solution, Batch) else "stage")


def costates(ax: Axes, solution: Solution) -> None:
    """p against t."""
    _lines(ax, solution.trajectory.ts, solution.costates, "p")
    label(ax, "costates")


def maximum(ax: Axes, solution: Solution) -> None:
    """The residual of the maximum condition."""
    ax.stairs(
        solution.maximum_residual, np.linspace(0, solution.horizon, len(solution.controls) + 1)
    )
    label(ax, "residual of the maximum condition")


_OF_PATH = {draw.__name__: draw for draw in (states, controls, multipliers, plane, contacts)}
_OF_SOLUTION = {draw.__name__: draw for draw in (cost, costates, maximum)}
PANELS = [*_OF_PATH, *_OF_SOLUTION]


def _usual(trajectory: Trajectory) -> list[str]:
    problem, n = trajectory.context.problem, trajectory.xs.shape[1]
    swept = bool(trajectory.constraint_count)
    planar = swept and problem is not None and (n == 2 or trajectory.constraint_count > _MANY)
    planar = planar and n > 1 and np.isfinite(trajectory.xs).all()
    wanted = {
        "states": True,
        "controls": trajectory.controls.size,
        "multipliers": swept,
        "plane": planar,
    }
    return [name for name, yes in wanted.items() if yes]


def _figure(panels: list[Callable[[Axes], None]], path: Any) -> Figure:
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = new_figure(path, 4.0 * columns, 2.7 * rows)
    for index, draw in enumerate(panels):
        draw(figure.add_subplot(rows, columns, index + 1))
    return finish(figure, path)


def _chosen(panels: Sequence[str] | str, known: list[str], trajectory: Trajectory) -> list[str]:
    if panels == "all":
        return [name for name in known if name != "plane" or trajectory.xs.shape[1] > 1]
    names = [panels] if isinstance(panels, str) else list(panels)
    if not names or set(names) - set(known):
        raise ValueError(f"panels must be 'all' or some of {', '.join(known)}, got {panels!r}")
    return names


def plot_trajectory(
    trajectory: Trajectory, path: Any, panels: Sequence[str] | str | None
) -> Figure:
    """See `Trajectory.plot`."""
    names = _usual(trajectory) if panels is None else _chosen(panels, list(_OF_PATH), trajectory)
    return _figure([lambda ax, name=name: _OF_PATH[name](ax, trajectory) for name in names], path)  # type: ignore[misc]


def _overlay(batch: Batch, path: Any) -> Figure:
    """A few members over each other, from dark to light."""
    import matplotlib

    good = np.flatnonzero(np.isfinite(batch.cost))
    shown = [batch[i] for i in good[:: -(-len(good) // 8) or 1]]
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(shown)))
    soft = all(len(member.history) == 1 for member in shown)

    def paths(ax: Axes) -> None:
        for member, colour in zip(shown, colours, strict=True):
            own = member.penalized_trajectory if soft else member.trajectory
            ax.plot(own.ts, own.xs, color=colour, lw=1)
        label(ax, f"{'penalized ' * soft}states of {len(shown)} members")

    def steps(ax: Axes) -> None:
        for member, colour in zip(shown, colours, strict=True):
            for column in member.controls.T:
                edges = np.linspace(0, member.horizon, len(column) + 1)
                ax.stairs(column, edges, baseline=None, color=colour)
        label(ax, "controls")

    return _figure([lambda ax: cost(ax, batch), paths, steps], path)


def plot_solution(solution: Solution, path: Any, panels: Sequence[str] | str | None) -> Figure:
    """See `Solution.plot`."""
    if isinstance(solution, Batch):
        if panels is not None:
            raise ValueError("panels are for one member, as in batch[0].plot(panels='all')")
        return _overlay(solution, path)
    trajectory = solution.trajectory
    names = _usual(trajectory) + ["cost"] * bool(trajectory.constraint_count)
    if panels is not None:
        names = _chosen(panels, PANELS, trajectory)

    def drawer(name: str) -> Callable[[Axes], None]:
        if name in _OF_PATH:
            return lambda ax: _OF_PATH[name](ax, trajectory)
        return lambda ax: _OF_SOLUTION[name](ax, solution)

    return _figure([drawer(name) for name in names], path)
