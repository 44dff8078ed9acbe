"""A floor plan, and how a crowd left it."""

from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..sets._floor import Evacuation, Floor
from .canvas import draw_panels, label, wall_width


def _plan(ax: Axes, floor: Floor, title: str) -> None:
    walls = floor.walls.segments
    ax.add_collection(LineCollection(list(walls), colors="k", lw=wall_width(walls), zorder=3))
    for k, outline in enumerate(floor.outlines):
        points = np.pad(outline, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        ax.plot(*points.T, f"C{k}", lw=3, marker="s", ms=3, zorder=4, label=f"exit {k}")
    ax.set_aspect("equal")
    ax.margins(0.04)
    label(ax, title, "x", "y")


def _distances(ax: Axes, floor: Floor) -> None:
    corners = np.concatenate([floor.walls.segments, floor.exits]).reshape(-1, 2)
    low, high = corners.min(0) - 2 * floor.radius, corners.max(0) + 2 * floor.radius
    mesh = np.stack(np.meshgrid(*np.linspace(low, high, 500).T), axis=-1)
    distances = np.where(shapely.intersects_xy(floor.area, *mesh.T), floor.distance(mesh).T, np.inf)
    distances = np.ma.masked_greater(distances, floor.farthest + floor.radius)
    bands = ax.contourf(*mesh.T, distances, 16, cmap="YlGnBu")
    ax.figure.colorbar(bands, ax=ax, label="way to the nearest exit", shrink=0.7)
    _plan(ax, floor, "the shortest way out")


def _paths(ax: Axes, floor: Floor, paths: np.ndarray, found: Evacuation) -> None:
    colours = ["0.5" if k < 0 else f"C{k}" for k in found.exits]
    ax.add_collection(LineCollection(list(paths.swapaxes(0, 1)), colors=colours, lw=0.6, alpha=0.7))
    ax.scatter(paths[0, :, 0], paths[0, :, 1], s=9, c=colours)
    if (found.exits < 0).any():
        ax.plot(*paths[-1, found.exits < 0].T, "x", color="0.3", label="still inside")
    _plan(ax, floor, "starts and paths, by the exit taken")


def _counts(ax: Axes, ts: np.ndarray, found: Evacuation) -> None:
    for k, flow in enumerate(found.flows):
        times = np.sort(found.times[found.exits == k])
        counts = np.r_[0 : times.size + 1, times.size]
        ax.step(
            np.r_[0, times, ts[-1]],
            counts,
            f"C{k}",
            where="post",
            label=f"exit {k}: flow {flow:.3g}",
        )
    if np.isfinite(found.time):
        ax.axvline(found.time, color="k", ls="--", lw=1, label=f"all out at {found.time:.4g}")
    label(ax, "flow through each exit", "time t", "people who have left")


def plot_floor(floor: Floor, walked: tuple[Any, ...] | None, path: Any, ax: Any) -> Figure:
    """See `Floor.plot`. `walked` holds the times, the paths and their `Evacuation`."""
    if walked is None:
        return draw_panels([lambda ax: _distances(ax, floor)], path, ax, (6.5, 4.0))
    ts, paths, found = walked
    panels = [lambda ax: _paths(ax, floor, paths, found), lambda ax: _counts(ax, ts, found)]
    return draw_panels(panels[:1] if isinstance(ax, Axes) else panels, path, ax, (5.2, 3.4))
