"""The panels of `plot()`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._model.names import Names
from .._results.resampling import smooth
from .._results.solution import Solution
from .._results.trajectory import Trajectory
from .canvas import STRENGTH, as_label, draw_panels, label
from .shapes import MOMENTS, Scene, has_bodies, shade_over_time, stopping_multiplier

_MANY = 12
_INSTANT = 1e-8  # of the horizon
_FAINT = 1e-2  # of a multiplier that would stop the motion: the least height of their panel


def names_of(trajectory: Trajectory) -> Names:
    return Names(*(tuple(map(as_label, own)) for own in trajectory.context.names))


def labels_of(names: Sequence[str], symbol: str, count: int) -> list[str]:
    return list(names) or [f"{symbol}[{index}]" for index in range(count)]


def _lines(ax: Axes, ts: Any, columns: Any, labels: list[str], kind: str, **style: Any) -> None:
    """The axis takes the name of a single line, and else that of their `kind`."""
    style["lw"] = 1.5 if len(labels) <= _MANY else 0.5
    for line, text in zip(ax.plot(ts, columns, **style) if labels else [], labels, strict=True):
        line.set_label(text if len(labels) <= _MANY else "_hidden")
    ax.set_ylabel(labels[0] if len(labels) == 1 else kind)


def _state_labels(trajectory: Trajectory) -> list[str]:
    return labels_of(names_of(trajectory).states, "x", trajectory.xs.shape[1])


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
    labels = labels_of(names_of(trajectory).controls, "u", values.shape[1])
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
    # A step that takes no time carries the impulse of a jump, which is no force.
    lasting = np.diff(ts, prepend=-np.inf) > _INSTANT * ts[-1]
    names = names_of(trajectory).constraints
    labels = ["largest λ"] if many else labels_of(names, "λ", values.shape[1])
    if len(labels) == 1 and names and not many:
        labels = [f"λ of {labels[0]}"]
    _lines(ax, ts[lasting], values[lasting], labels, "multiplier λ")
    ax.axhline(0, color="0.85", lw=0.8, zorder=0)
    least = 0.0 if many else _FAINT * stopping_multiplier(trajectory)
    if np.ptp(ax.get_ylim()) < least or not values.any():
        ax.set_ylim(-0.05 * (least or 1.0), least or 1.0)
    label(ax, "largest multiplier" if many else "multipliers")


def impacts(ax: Axes, trajectory: Trajectory) -> None:
    """The impulse of each impact."""
    times, struck, impulses = trajectory.impacts
    names = labels_of(names_of(trajectory).constraints, "λ", trajectory.constraint_count)
    for k in np.unique(struck):
        ax.vlines(times[struck == k], 0, impulses[struck == k], f"C{k}", label=names[k])
        ax.plot(times[struck == k], impulses[struck == k], f"C{k}o", ms=3)
    ax.axhline(0, color="0.85", lw=0.8, zorder=0)
    ax.set_xlim(0, trajectory.ts[-1] or 1)
    label(ax, "impacts", up="impulse")


def friction(ax: Axes, trajectory: Trajectory) -> None:
    """The force along each slip against t; its size, if the slip has several directions."""
    forces = np.asarray(trajectory.friction_forces)
    forces = np.linalg.norm(forces, axis=2) if forces.ndim > 2 else forces
    labels = labels_of((), "friction", forces.shape[1])
    _lines(ax, trajectory.ts, forces, labels, "friction force")
    ax.axhline(0, color="0.85", lw=0.8, zorder=0)
    label(ax, "friction")


def contacts(ax: Axes, trajectory: Trajectory) -> None:
    """When each constraint acts."""
    count, names = trajectory.constraint_count, names_of(trajectory).constraints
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
    scene, times = Scene(trajectory.context.problem, xs.shape[1]), np.linspace(0, end, MOMENTS)
    scene.frame(ax, trajectory)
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
    """Both costs against γ."""
    rows = solution.history
    gammas = np.asarray(rows.gamma, dtype=float)
    varies = len(gammas) and np.isfinite(gammas).all()
    across, marker = gammas if varies else np.arange(len(gammas)), "o" if len(rows) <= 30 else ""
    ax.plot(across, rows.penalized_cost, marker=marker, ms=4, label="penalized")
    ax.plot(across, rows.cost, marker=marker, ms=4, label="sweeping process")
    if varies and gammas.max() > 30 * gammas.min():
        ax.set_xscale("log")
    label(ax, "cost", STRENGTH if varies else "stage", "cost")


def costates(ax: Axes, solution: Solution) -> None:
    """p against t."""
    names = [f"p of {name}" for name in names_of(solution.trajectory).states]
    labels = labels_of(names, "p", solution.costates.shape[1])
    _lines(ax, solution.trajectory.ts, solution.costates, labels, "costate p")
    label(ax, "costates")


def maximum(ax: Axes, solution: Solution) -> None:
    """The residual of the maximum condition."""
    ax.stairs(solution.maximum_residual, solution.times)
    label(ax, "the maximum condition", up="residual")


_OF_MECHANICS = impacts, friction
_OF_PATH = {
    draw.__name__: draw for draw in (states, controls, multipliers, plane, contacts, *_OF_MECHANICS)
}
_OF_SOLUTION = {draw.__name__: draw for draw in (cost, costates, maximum)}
PANELS = [*_OF_PATH, *_OF_SOLUTION]


def _usual(trajectory: Trajectory) -> list[str]:
    problem, n = trajectory.context.problem, trajectory.xs.shape[1]
    swept, struck = bool(trajectory.constraint_count), trajectory.impacts.times.size
    planar = swept and problem is not None and (problem.position_size == 2 or has_bodies(problem))
    planar = planar and n > 1 and np.isfinite(trajectory.xs).all()
    wanted = {
        "states": True,
        "controls": trajectory.controls.size,
        "multipliers": swept and (trajectory.stored_multipliers.any() or not struck),
        "impacts": struck,
        "friction": trajectory.friction_forces.size,
        "plane": planar,
    }
    return [name for name, yes in wanted.items() if yes]


def _chosen(panels: Sequence[str] | str, known: list[str], trajectory: Trajectory) -> list[str]:
    if panels == "all":
        lacks = {"impacts", "friction"} - set(_usual(trajectory))
        lacks |= {"plane"} if trajectory.xs.shape[1] < 2 else set()
        return [name for name in known if name not in lacks]
    names = [panels] if isinstance(panels, str) else list(panels)
    if not names or set(names) - set(known):
        raise ValueError(f"panels must be 'all' or some of {', '.join(known)}, got {panels!r}")
    return names


def for_axes(usual: list[Any], ax: Any) -> list[Any]:
    """With no choice of panels, a user's axes get the first of the usual ones."""
    return usual if ax is None else usual[: np.size(ax)]


def plot_trajectory(
    trajectory: Trajectory, path: Any, panels: Sequence[str] | str | None, ax: Any = None
) -> Figure:
    """See `Trajectory.plot`."""
    trajectory = smooth(trajectory)
    names = (
        for_axes(_usual(trajectory), ax)
        if panels is None
        else _chosen(panels, list(_OF_PATH), trajectory)
    )
    return draw_panels(
        [functools.partial(_OF_PATH[name], trajectory=trajectory) for name in names], path, ax
    )


def plot_solution(
    solution: Solution, path: Any, panels: Sequence[str] | str | None, ax: Any = None
) -> Figure:
    """See `Solution.plot`."""
    trajectory = smooth(solution.trajectory)
    penalized = trajectory.constraint_count and np.isfinite(solution.gamma)
    names = for_axes(_usual(trajectory) + ["cost"] * bool(penalized), ax)
    if panels is not None:
        names = _chosen(panels, PANELS, trajectory)

    def drawer(name: str) -> Callable[[Axes], None]:
        if name in _OF_PATH:
            return lambda ax: _OF_PATH[name](ax, trajectory)
        return lambda ax: _OF_SOLUTION[name](ax, solution)

    return draw_panels([drawer(name) for name in names], path, ax)
