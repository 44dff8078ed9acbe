"""What all figures share."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

WALL = "0.82"
EDGE = "0.35"
FORCE = "crimson"
_LEGEND_LINES = 8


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


def label(ax: Axes, title: str, across: str = "t") -> None:
    """Give a panel its title, axis label, and a legend if that is short."""
    ax.set_title(title, fontsize="medium")
    ax.set_xlabel(across)
    ax.spines[["top", "right"]].set_visible(False)
    if 1 < len(ax.get_legend_handles_labels()[0]) <= _LEGEND_LINES:
        ax.legend(fontsize="small", framealpha=0.6, edgecolor="none")
