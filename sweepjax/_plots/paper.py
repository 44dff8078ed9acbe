"""The figures of Nour's paper, drawn from a solution of one of its two examples."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._results.resampling import smooth
from .._results.solution import Solution
from ..problems._known import Known
from .canvas import finish, label, new_figure
from .panels import cost
from .shapes import shade_over_time

_EXACT = {"color": "k", "lw": 3, "alpha": 0.3, "label": "exact"}


def _paths(solution: Solution, known: Known) -> list[tuple[np.ndarray, np.ndarray, dict[str, Any]]]:
    assert known.path is not None
    ts = np.linspace(0, solution.horizon, 400)
    real, soft = smooth(solution.trajectory), solution.penalized_trajectory
    paths: list[Any] = [
        (ts, known.path(ts), _EXACT),
        (real.ts, real.xs, {"color": "C1", "label": "sweeping process"}),
    ]
    if soft is not None:
        style = {"color": "C0", "ls": "--", "label": f"penalized, γ = {solution.gamma:.4g}"}
        paths.append((soft.ts, soft.xs, style))
    return paths


def _interval(solution: Solution, known: Known, path: Path) -> None:
    figure = new_figure(path, 5, 3.6)
    ax = figure.add_subplot(xlim=(0, solution.horizon), ylim=(-1.3, 3.1), ylabel="x")
    for ts, xs, style in _paths(solution, known):
        ax.plot(ts, xs, **style)
    if problem := solution.trajectory.context.problem:
        shade_over_time(ax, problem)
    label(ax, "the path in the moving interval C(t)")
    finish(figure, path)


def _lens(path: Path) -> None:
    figure = new_figure(path, 5, 4.6)
    ax: Any = figure.add_subplot(projection="3d", computed_zorder=False)
    radius, angle = np.meshgrid(np.linspace(0, 3, 16), np.linspace(0, 2 * np.pi, 49))
    across, up = radius * np.sin(angle), radius * np.cos(angle)
    for side, colour in ((-1, "C0"), (1, "C2")):
        depth = side * (np.sqrt(25 - radius**2) - 4)
        ax.plot_surface(depth, across, up, color=colour, alpha=0.35, edgecolor="w", lw=0.2)
    ax.plot(
        0 * up[:, -1],
        across[:, -1],
        up[:, -1],
        color="C3",
        lw=2,
        label="edge: both constraints active",
    )
    ax.plot([0], [0], [3], "ko", label="x0")
    ax.set(xlim=(-3, 3), ylim=(-3, 3), zlim=(-3, 3), xlabel="x1", ylabel="x2", zlabel="x3")
    ax.set_box_aspect((1, 1, 1), zoom=0.88)
    ax.view_init(18, -62)
    ax.set_title("the lens C(0)", fontsize="medium")
    ax.legend(fontsize="small", loc="upper left", edgecolor="none")
    finish(figure, path)


def _on_lens(solution: Solution, known: Known, path: Path) -> None:
    figure = new_figure(path, 5.6, 3.9)
    ax = figure.add_subplot(xlim=(-0.3, 3.0), ylim=(1.6, 3.3), aspect="equal", ylabel="x3")
    angle = np.linspace(-0.2, 1.2, 100)
    ax.fill(np.r_[3 * np.sin(angle), 4, 4, -1], np.r_[3 * np.cos(angle), 1, 4, 4], color="0.9")
    ax.text(
        1.75, 3.0, "outside C(t) until\nthe lens starts to grow", fontsize="small", color="0.35"
    )
    for _, xs, style in _paths(solution, known):
        ax.plot(xs[:, 1], xs[:, 2], **style)
    ax.plot(0.5, 1.5 * np.sqrt(2), "k*", ms=10, label="target")
    label(ax, "the path in the plane x1 = 0 of the edge", "x2")
    finish(figure, path)


def _costs(solution: Solution, known: Known, path: Path) -> None:
    figure = new_figure(path, 5, 3.6)
    ax = figure.add_subplot()
    ax.axhline(known.cost or 0.0, **{**_EXACT, "label": "optimum"})  # type: ignore[arg-type]
    cost(ax, solution)
    finish(figure, path)


def paper_figures(solution: Solution, known: Known, claim: Callable[[str], Path]) -> list[Path]:
    """The path against the exact one, the cost against γ, and for Example 2 the lens."""
    scalar = solution.trajectory.xs.shape[1] == 1
    paths = [claim(name) for name in ("trajectory.png", "cost.png", "lens.png")[: 3 - scalar]]
    (_interval if scalar else _on_lens)(solution, known, paths[0])
    _costs(solution, known, paths[1])
    if not scalar:
        _lens(paths[2])
    return paths
