"""Run the examples of docs/transformations.md, and draw their pictures into a folder."""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

PAGE = Path(__file__).parent.parent / "docs" / "transformations.md"


def learn_cost(ax: Any, found: dict[str, Any]) -> None:
    """The demonstration and the estimates."""
    times = np.linspace(0, 2, len(found["shown"]) + 1)
    for unknown in np.array([1.0, 2.5]), found["fit"].x:
        label = "effort {:.3f}, goal {:.3f}".format(*unknown)
        ax.stairs(found["slopes_and_controls"](unknown)[1], times, baseline=None, label=label)
    ax.plot((times[1:] + times[:-1]) / 2, found["shown"], "k.", label="demonstration")
    ax.set(xlabel="t", ylabel="u")


def tune_controller(ax: Any, found: dict[str, Any]) -> None:
    """The cost, and its tangents."""
    weights, around = np.linspace(0.5, 6, 45), np.array([-0.3, 0.3])
    costs, slopes = np.transpose([found["cost_and_slope"](weight) for weight in weights])
    ax.plot(weights, costs, label="cost of the closed loop")
    for k in range(4, len(weights), 8):
        label = "slopes by grad" if k == 4 else None
        ax.plot(weights[k] + around, costs[k] + slopes[k] * around, "C1", lw=2.5, label=label)
    ax.axvline((4 + 0.5**2 / 12) ** 0.5, color="k", ls=":", label="Riccati's weight")
    ax.set(xlabel="weight on the end of the plan", ylabel="cost")


def train_network(ax: Any, found: dict[str, Any]) -> None:
    """The paths of the finger and the ball."""
    for name, path, style in (
        ("network", found["learned"], "-"),
        ("optimum", found["best"].trajectory, "--"),
    ):
        ax.plot(*path.xs[:, :2].T, f"C0{style}", label=f"finger, {name}")
        ax.plot(*path.xs[:, 2:].T, f"C1{style}", label=f"ball, {name}: cost {path.cost:.3f}")
    ax.plot(1.0, 0.5, "k*", ms=12)
    ax.set(aspect="equal", xlabel="x", ylabel="y", ylim=(-0.45, 0.9))


def uncertain_gap(ax: Any, found: dict[str, Any]) -> None:
    """Where each box ends."""
    gaps = found["gaps"]
    ax.plot(gaps, found["robust"].trajectory.xs[-1, gaps.size :], "o-", label="one control for all")
    ax.plot(gaps, found["informed"].trajectory.xs[:, -1, 1], "s-", label="knowing the gap")
    ax.axhline(2.0, color="k", ls=":", label="goal")
    ax.set(xlabel="gap", ylabel="the box's last position")


def main(folder: str = ".") -> None:
    """Each picture is named after the function that draws it."""
    found: dict[str, Any] = {}
    for code in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        exec(code, found)
    for draw in (learn_cost, tune_controller, train_network, uncertain_gap):
        figure = Figure(figsize=(5, 3.2), layout="constrained")
        draw(ax := figure.subplots(), found)
        ax.legend(fontsize="small")
        figure.savefig(Path(folder) / f"{draw.__name__}.png", dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
