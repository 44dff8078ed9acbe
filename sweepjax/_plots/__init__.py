"""Figures. Importing this package loads matplotlib, so the rest of sweepjax does so on demand."""

from .animation import animate
from .batch import plot_batch
from .panels import plot_solution, plot_trajectory

__all__ = ["animate", "plot_batch", "plot_solution", "plot_trajectory"]
