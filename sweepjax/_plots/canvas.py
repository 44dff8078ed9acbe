"""What all figures share."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.transforms import ScaledTranslation

from .._results.tables import one_line

WALL = "0.82"
EDGE = "0.35"
FORCE = "crimson"
TIME, STRENGTH = "time t", "penalty strength γ"
_LEGEND_LINES = 9
# Two dollar signs enclose a formula if, much as in Pandoc, each leans on what lies between them.
_FORMULA = re.compile(r"(?<!\\)(\$(?![\s)\],;/])[^$]+(?<![\s(\[\\/])\$(?!\d))")


def _parses(formula: str) -> bool:
    try:
        MathTextParser("path").parse(formula)
    except ValueError:
        return False
    return True


def as_label(name: str) -> str:
    """A user's name, in the form in which matplotlib shows it as it was meant."""
    parts = [
        part if index % 2 and _parses(part) else re.sub(r"\\?\$", r"\\$", part)
        for index, part in enumerate(_FORMULA.split(one_line(name)))
    ]
    return " " * name.startswith("_") + "".join(parts)  # a legend would leave that one out


def new_figure(path: Any, width: float, height: float) -> Figure:
    """A figure that pyplot can show, or if it goes to a file, one that pyplot never holds."""
    if path is not None:
        return Figure(figsize=(width, height), layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def finish(figure: Figure, path: Any) -> Figure:
    """Save the figure if a path is given."""
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=120)
    return figure


def draw_panels(
    panels: Sequence[Callable[[Axes], None]],
    path: Any,
    ax: Any,
    size: tuple[float, float] = (4.0, 3.3),
    last: Callable[[Figure], None] | None = None,
) -> Figure:
    """Draw into a user's axes, or a new figure with panels of this size. `last` adds to it."""
    if ax is None:
        columns = 2 if len(panels) == 4 else min(len(panels), 3)
        rows = -(-len(panels) // columns)
        figure = new_figure(path, size[0] * columns, size[1] * rows)
        axes: Any = [figure.add_subplot(rows, columns, k + 1) for k in range(len(panels))]
    else:
        axes = np.ravel(np.array(ax, dtype=object))
        if not all(isinstance(one, Axes) for one in axes):
            raise TypeError(f"ax must be a matplotlib Axes, or one for each panel, got {ax!r}")
        if len(axes) != len(panels):
            raise ValueError(f"ax has {len(axes)} axes for {len(panels)} panels; give one for each")
        figure = axes[0].figure.figure  # that of a subfigure is the whole
    for draw, own in zip(panels, axes, strict=True):
        draw(own)
    if last:
        last(figure)
    return finish(figure, path)


def wall_width(segments: Any) -> float:
    """That of their lines, which is less in a plan with many."""
    return float(np.clip(12 / np.sqrt(len(segments) or 1), 0.4, 2.0))


def key_entry(ax: Axes, text: str, **style: Any) -> None:
    """Add a line, or with a `facecolor` an area, to the legend alone."""
    if "facecolor" in style:
        ax.fill([], [], label=text, **style)
    else:
        ax.plot([], [], label=text, **style)


def label(ax: Axes, title: str, across: str = TIME, up: str | None = None) -> None:
    """Give a panel its title, its axis labels, and a legend if that is short and says anything.

    The legend lies under the axes, where it covers nothing.
    """
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel=across, ylabel=up or ax.get_ylabel())
    ax.spines[["top", "right"]].set_visible(False)
    texts = ax.get_legend_handles_labels()[1]
    if texts != [ax.get_ylabel()] and 0 < len(texts) <= _LEGEND_LINES:
        under = ax.transAxes + ScaledTranslation(0, -0.42, ax.figure.dpi_scale_trans)
        place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
        columns = 2 if max(map(len, texts)) > 12 else 3
        ax.legend(**place, ncols=columns, columnspacing=1.0, fontsize="small", frameon=False)
