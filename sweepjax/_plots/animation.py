"""GIFs of planar problems."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from PIL import Image

from .._core.arguments import positive, whole
from .._results.resampling import smooth
from .._results.trajectory import Trajectory
from .canvas import EDGE, FORCE, new_figure
from .shapes import Scene

_MOST_TRAILS = 3  # of discs
_CAPTIONED = 300  # pixels, from which there is room for a key


def _forces(scene: Scene, trajectory: Trajectory, t: float, period: float) -> np.ndarray:
    node = min(int(np.searchsorted(trajectory.ts, t)), len(trajectory.ts) - 1)
    amounts = np.asarray(trajectory.stored_multipliers[node])
    if trajectory.reactions is not None and trajectory.reactions.impulses.size:
        # An impact shows in the frame that follows it, as its mean force over that time.
        times, struck, impulses = trajectory.impacts
        within = (times > t - period) & (times <= t)
        amounts = amounts + np.bincount(struck[within], impulses[within], amounts.size) / period
    rows = (
        trajectory.stored_numbers[node]
        if trajectory.stored_numbers.size
        else np.arange(amounts.size)
    )
    return scene.forces(
        t, trajectory.evaluate(t), np.asarray(rows)[amounts != 0], amounts[amounts != 0]
    )


def animate(
    trajectory: Trajectory, path: Any, frames: int, seconds: float, pixels: int, coordinates: Any
) -> Path:
    """See `Trajectory.animate`."""
    if Path(path).suffix.lower() not in ("", ".gif"):
        raise ValueError(f"animate writes only GIFs, so the path must end in .gif, got {path}")
    frames, seconds = whole("frames", frames, 10_000), positive("seconds", seconds)
    trajectory = smooth(trajectory)
    xs, ts = np.asarray(trajectory.xs), np.asarray(trajectory.ts)
    controls = np.asarray(trajectory.controls)
    scene = Scene(trajectory.context.problem, xs.shape[1], coordinates)
    figure = new_figure(path, 1, 1)
    canvas, ax = FigureCanvasAgg(figure), figure.add_subplot()
    scene.frame(ax, trajectory)
    width, height = np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())
    inches = whole("pixels", pixels, 4096, 64) / figure.dpi
    figure.set_size_inches(inches, inches * height / width + 0.4 * (pixels >= _CAPTIONED))
    ax.set(xticks=[], yticks=[])
    if pixels >= _CAPTIONED:
        key = [
            "red: contact forces",
            "grey: outside the set" * bool(scene.region),
            "dashes: limits" * bool(scene.limits),
        ]
        ax.set_xlabel(";  ".join(filter(None, key)), fontsize="x-small")
    clock = ax.set_title("t = 0", loc="left", family="monospace", fontsize="small", pad=3)
    times = np.linspace(0, ts[-1], frames)
    forces = [_forces(scene, trajectory, t, ts[-1] / max(frames - 1, 1)) for t in times]
    sizes = np.linalg.norm(np.concatenate(forces)[:, 2:], axis=1)
    large = np.quantile(sizes, 0.98) if sizes.size else 1.0

    images = []
    for t, table in zip(times, forces, strict=True):
        x = trajectory.evaluate(t)
        u = controls[np.searchsorted(trajectory.times[1:-1], t, "right")]
        artists = scene.draw(ax, t, x) + scene.draw_limits(ax, t, x, u)
        places, pushes = table[:, :2], table[:, 2:] / large
        sizes = np.linalg.norm(pushes, axis=1, keepdims=True) + 1e-300
        if scene.crowds:
            # Force chains: from each centre to the contact, as thick as the force is strong.
            spokes = np.stack([places, places - scene.radii(t).mean() * pushes / sizes], axis=1)
            lines = LineCollection(
                list(spokes), colors=FORCE, lw=3 * np.sqrt(np.minimum(sizes[:, 0], 1))
            )
            artists.append(ax.add_collection(lines, autolim=False))
            for pair in scene.points if len(scene.points) <= _MOST_TRAILS else ():
                artists += ax.plot(*np.vstack([xs[ts < t], x])[:, pair].T, color=EDGE, lw=0.6)
        else:
            trail = np.vstack([xs[ts < t], x])
            for k, (first, second) in enumerate(scene.points):
                artists += ax.plot(
                    trail[:, first], trail[:, second], f"C{k}", marker="o", markevery=[-1]
                )
            arrows = 0.15 * width * pushes / np.maximum(sizes, 1)
            style: Any = {
                "angles": "xy",
                "scale_units": "xy",
                "scale": 1,
                "color": FORCE,
                "zorder": 5,
            }
            artists += [ax.quiver(*places.T, *arrows.T, **style)] if len(places) else []
        clock.set_text(f"t = {t:.3g}")
        canvas.draw()
        figure.set_layout_engine("none")
        images.append(
            Image.fromarray(np.asarray(canvas.buffer_rgba()))
            .convert("RGB")
            .quantize(48, Image.Quantize.FASTOCTREE)
        )
        for artist in artists:
            artist.remove()
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    duration = max(1000 * seconds / frames, 20)
    images[0].save(path, "GIF", save_all=True, append_images=images[1:], duration=duration, loop=0)
    return Path(path)
