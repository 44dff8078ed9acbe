"""Error against time and against evaluations, for several methods."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._results.tables import one_line
from .canvas import draw_panels, finish, label, new_figure

_LEAST = 1e-9


def plot_comparison(
    curves: Mapping[str, np.ndarray], optimum: float | None, path: Any, ax: Any = None
) -> Figure:
    """Each curve has rows (evaluations, seconds, real cost)."""
    costs = np.concatenate([curve[:, 2] for curve in curves.values()])
    ends = [curve[-1, 2] for curve in curves.values() if len(curve)]
    best = optimum if optimum is not None else min(filter(np.isfinite, ends), default=0.0)
    title = "error of the real cost" if optimum is not None else "real cost − the lowest found"

    def panel(across: str, column: int, ax: Any) -> None:
        for curve in curves.values():
            errors = np.maximum(np.abs(curve[:, 2] - best), _LEAST * max(1.0, abs(best)))
            lines.extend(
                ax.step(curve[:, column], errors, where="post", marker="o", markevery=[-1])
            )
        if np.isfinite(costs).any():
            ax.set(xscale="log", yscale="log")
        label(ax, title, across, "error")

    lines: list[Any] = []
    panels = [functools.partial(panel, *own) for own in (("solve time (s)", 1), ("evaluations", 0))]
    if ax is None:
        ax, outside = new_figure(path, 8.5, 3.4).subplots(1, 2), True
    else:
        panels, outside = panels[: np.size(ax)], False
    figure = draw_panels(panels, None, ax)
    # matplotlib hides a label that starts with an underscore, and reads one with $ as TeX.
    entries = lines[: len(curves)], [""] * len(curves)
    if outside:
        legend = figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    else:
        legend = np.ravel(ax)[0].legend(*entries, fontsize="small")
    for text, name in zip(legend.get_texts(), curves, strict=True):
        text.set(text=one_line(name), parse_math=False)
    return finish(figure, path)
