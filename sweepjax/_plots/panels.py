"""The panels of `plot()`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._model.names import Names
from .._results.solution import Batch, Solution
from .._results.trajectory import Trajectory
from .canvas import TIME, as_label, draw_panels, label
from .shapes import Scene, has_bodies, shade_over_time

_MANY = 12
_MOMENTS = 5  # at which a moving set is drawn


def _names(trajectory: Trajectory) -> Names:
    return Names(*(tuple(map(as_label, own)) for own in trajectory.context.names))


def _labels(names: Sequence[str], symbol: str, count: int) -> list[str]:
    return list(names) or [f"{symbol}[{index}]" for index in range(count)]


def _lines(ax: Axes, ts: Any, columns: Any, labels: list[str], kind: str, **style: Any) -> None:
    """The axis takes the name of a single line, and else that of their `kind`."""
    style["lw"] = 1.5 if len(labels) <= _MANY else 0.5
    for line, text in zip(ax.plot(ts, columns, **style) if labels else [], labels, strict=True):
        line.set_label(text if len(labels) <= _MANY else "_hidden")
    ax.set_ylabel(labels[0] if len(labels) == 1 else kind)


def _state_labels(trajectory: Trajectory) -> list[str]:
    return _labels(_names(trajectory).states, "x", trajectory.xs.shape[1])


def states(ax: Axes, trajectory: Trajectory) -> None:
    """x against t; for a scalar state, with the set."""
    _lines(ax, trajectory.ts, trajectory.xs, _state_labels(trajectory), "state x")
    problem, scalar = trajectory.context.problem, trajectory.xs.shape[1] == 1
    if scalar and trajectory.constraint_count and problem and trajectory.ts[-1]:
        ax.margins(0, 0.2)
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        shade_over_time(ax, problem)
    label(ax, "states")


def controls(ax: Axes, trajectory: Trajectory) -> None:
    """u against t."""
    values = np.asarray(trajectory.controls)
    labels = _labels(_names(trajectory).controls, "u", values.shape[1])
    _lines(
        ax,
        trajectory.times,
        np.vstack([values, values[-1:]]),
        labels,
        "control u",
        drawstyle="steps-post",
    )
    ax.axhline(0, color="0.85", lw=0.8, zorder=0)  # it keeps a steady control from looking wild
    label(ax, "controls")


def multipliers(ax: Axes, trajectory: Trajectory) -> None:
    """λ against t; for many constraints, the largest."""
    ts, values = np.asarray(trajectory.ts), np.asarray(trajectory.stored_multipliers)
    many = trajectory.stored_numbers.size or trajectory.constraint_count > _MANY
    values = np.abs(values).max(1, keepdims=True) if many else values
    # The tiny steps that locate an impact carry spikes that mean nothing, so average over spans.
    edges = np.linspace(0, ts[-1], min(max(len(ts) // 2, 2), 400))
    totals = np.cumsum(values * np.diff(ts, prepend=0)[:, None], axis=0)
    means = [np.diff(np.interp(edges, ts, total)) / (edges[1] or 1.0) for total in totals.T]
    labels = ["largest λ"] if many else _labels(_names(trajectory).constraints, "λ", len(means))
    if len(labels) == 1 and _names(trajectory).constraints and not many:
        labels = [f"λ of {labels[0]}"]
    _lines(ax, (edges[1:] + edges[:-1]) / 2, np.transpose(means), labels, "multiplier λ")
    label(ax, "largest multiplier" if many else "multipliers")


def contacts(ax: Axes, trajectory: Trajectory) -> None:
    """When each constraint acts."""
    count, names = trajectory.constraint_count, _names(trajectory).constraints
    acting = [(i, *span) for i, spans in enumerate(trajectory.contact_intervals) for span in spans]
    if acting:
        ax.hlines(*np.transpose(acting), lw=8 if count <= _MANY else 1)
    ax.set(xlim=(0, trajectory.ts[-1] or 1), ylim=(-0.5, max(count, 1) - 0.5))
    ax.locator_params("y", integer=True, min_n_ticks=1)
    if 0 < len(names) <= _MANY:
        ax.set_yticks(range(count), names)
    label(ax, "contact intervals", up="constraint")


def plane(ax: Axes, trajectory: Trajectory) -> None:
    """The paths in the plane, with the set at the end and its outline at earlier times."""
    xs, end = np.asarray(trajectory.xs), float(trajectory.ts[-1])
    scene, times = Scene(trajectory.context.problem, xs.shape[1]), np.linspace(0, end, _MOMENTS)
    scene.frame(ax, xs, end)
    artists = scene.draw(ax, end, xs[-1])
    moves = scene.draw_history(ax, times, trajectory.evaluate(times))
    scene.explain(ax, artists, "at the end" if moves else "")
    style: Any = {"lw": 0.4} if len(scene.points) > _MANY else {"marker": "o", "markevery": [-1]}
    for k, (first, second) in enumerate(scene.points):
        ax.plot(xs[:, first], xs[:, second], f"C{k}", **style)
    names = np.array(_state_labels(trajectory))[scene.points]
    axes = (
        names[0]
        if len(names) == 1
        else [", ".join(own) if len(own) < 3 else f"{own[0]}, …" for own in names.T]
    )
    label(ax, "paths in the plane", axes[0], axes[1])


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
    label(
        ax,
        "cost",
        "penalty strength γ" if varies else "member" if isinstance(solution, Batch) else "stage",
        "cost",
    )


def costates(ax: Axes, solution: Solution) -> None:
    """p against t."""
    names = [f"p of {name}" for name in _names(solution.trajectory).states]
    labels = _labels(names, "p", solution.costates.shape[1])
    _lines(ax, solution.trajectory.ts, solution.costates, labels, "costate p")
    label(ax, "costates")


def maximum(ax: Axes, solution: Solution) -> None:
    """The residual of the maximum condition."""
    ax.stairs(solution.maximum_residual, solution.times)
    label(ax, "the maximum condition", up="residual")


_OF_PATH = {draw.__name__: draw for draw in (states, controls, multipliers, plane, contacts)}
_OF_SOLUTION = {draw.__name__: draw for draw in (cost, costates, maximum)}
PANELS = [*_OF_PATH, *_OF_SOLUTION]


def _usual(trajectory: Trajectory) -> list[str]:
    problem, n = trajectory.context.problem, trajectory.xs.shape[1]
    swept = bool(trajectory.constraint_count)
    planar = swept and problem is not None and (n == 2 or has_bodies(problem))
    planar = planar and n > 1 and np.isfinite(trajectory.xs).all()
    wanted = {
        "states": True,
        "controls": trajectory.controls.size,
        "multipliers": swept,
        "plane": planar,
    }
    return [name for name, yes in wanted.items() if yes]


def _chosen(panels: Sequence[str] | str, known: list[str], trajectory: Trajectory) -> list[str]:
    if panels == "all":
        return [name for name in known if name != "plane" or trajectory.xs.shape[1] > 1]
    names = [panels] if isinstance(panels, str) else list(panels)
    if not names or set(names) - set(known):
        raise ValueError(f"panels must be 'all' or some of {', '.join(known)}, got {panels!r}")
    return names


def _for_axes(usual: list[Any], ax: Any) -> list[Any]:
    """With no choice of panels, a user's axes get the first of the usual ones."""
    return usual if ax is None else usual[: np.size(ax)]


def plot_trajectory(
    trajectory: Trajectory, path: Any, panels: Sequence[str] | str | None, ax: Any = None
) -> Figure:
    """See `Trajectory.plot`."""
    names = (
        _for_axes(_usual(trajectory), ax)
        if panels is None
        else _chosen(panels, list(_OF_PATH), trajectory)
    )
    return draw_panels(
        [functools.partial(_OF_PATH[name], trajectory=trajectory) for name in names], path, ax
    )


def _axis(names: Sequence[str], kind: str) -> str:
    return names[0] if len(names) == 1 else kind


def _overlay(batch: Batch, path: Any, ax: Any) -> Figure:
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
        label(
            ax,
            f"{'penalized ' * soft}states of {len(shown)} members, from dark to light",
            TIME,
            _axis(_names(batch[0].trajectory).states, "state x"),
        )

    def steps(ax: Axes) -> None:
        for member, colour in zip(shown, colours, strict=True):
            for column in member.controls.T:
                ax.stairs(column, member.times, baseline=None, color=colour)
        label(ax, "controls", TIME, _axis(_names(batch[0].trajectory).controls, "control u"))

    return draw_panels(
        _for_axes([lambda ax: cost(ax, batch), paths, steps], ax), path, ax, (4.4, 3.1)
    )


def plot_solution(
    solution: Solution, path: Any, panels: Sequence[str] | str | None, ax: Any = None
) -> Figure:
    """See `Solution.plot`."""
    if isinstance(solution, Batch):
        if panels is not None:
            raise ValueError("panels are for one member, as in batch[0].plot(panels='all')")
        return _overlay(solution, path, ax)
    trajectory = solution.trajectory
    names = _for_axes(_usual(trajectory) + ["cost"] * bool(trajectory.constraint_count), ax)
    if panels is not None:
        names = _chosen(panels, PANELS, trajectory)

    def drawer(name: str) -> Callable[[Axes], None]:
        if name in _OF_PATH:
            return lambda ax: _OF_PATH[name](ax, trajectory)
        return lambda ax: _OF_SOLUTION[name](ax, solution)

    return draw_panels([drawer(name) for name in names], path, ax)
