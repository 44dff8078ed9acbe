"""Error against time and against evaluations, for several methods."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._results.tables import one_line
from .canvas import finish, label, new_figure

_LEAST = 1e-9


def plot_comparison(curves: Mapping[str, np.ndarray], optimum: float | None, path: Any) -> Figure:
    """Each curve has rows (evaluations, seconds, real cost)."""
    costs = np.concatenate([curve[:, 2] for curve in curves.values()])
    ends = [curve[-1, 2] for curve in curves.values() if len(curve)]
    best = optimum if optimum is not None else min(filter(np.isfinite, ends), default=0.0)
    figure = new_figure(path, 8.5, 3.4)
    title = "error of the real cost" if optimum is not None else "real cost − the lowest found"
    for index, (across, column) in enumerate([("solve time (s)", 1), ("evaluations", 0)]):
        ax = figure.add_subplot(1, 2, index + 1)
        for curve in curves.values():
            errors = np.maximum(np.abs(curve[:, 2] - best), _LEAST * max(1.0, abs(best)))
            ax.step(curve[:, column], errors, where="post", marker="o", markevery=[-1])
        if np.isfinite(costs).any():
            ax.set(xscale="log", yscale="log")
        label(ax, title, across)
    # matplotlib hides a label that starts with an underscore, and reads one with $ as TeX.
    blanks = [""] * len(curves)
    legend = figure.legend(ax.lines, blanks, loc="outside lower center", ncols=4, frameon=False)
    for text, name in zip(legend.get_texts(), curves, strict=True):
        text.set(text=one_line(name), parse_math=False)
    return finish(figure, path)
