"""Draw the manual's pictures: python experiments/gallery.py [FOLDER]. It takes ten minutes."""

import itertools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import fit_play
import matplotlib.pyplot as plt
import numpy as np
import receding_horizon
from matplotlib.animation import PillowWriter

import sweepjax as sj

ROOT = Path(__file__).parent.parent


def pushing(out: Path) -> None:
    """Animate the two problems that need feedback."""
    passing = sj.problems.pass_discs()
    policy = sj.solve(passing, intervals=30).policy
    # The same set as discs, which draw themselves.
    discs = passing.replace(constraints=sj.sets.Discs(3, [1.0, 1.0, 2.0]))
    sj.simulate(discs, policy, tol=1e-4).animate(out / "pass_discs.gif", frames=50, pixels=400)
    gate = sj.solve(sj.problems.open_gate(), intervals=30)
    gate.animate(out / "open_gate.gif", frames=50, pixels=440)


def kinds(out: Path) -> None:
    """The pictures of the page on kinds of problem."""
    ready = sj.problems
    sj.solve(ready.heavy_block()).plot(out / "heavy_block.png", panels=["states", "multipliers"])
    sj.solve(ready.rolling_blade()).plot(out / "rolling_blade.png", panels=["plane", "controls"])
    sj.simulate(ready.three_springs(), [1, -1]).plot(
        out / "three_springs.png", panels=["states", "contacts"]
    )
    sj.simulate(ready.diode_bridge(), tol=1e-4).plot(
        out / "diode_bridge.png", panels=["states", "contacts"]
    )
    sj.solve(ready.periodic_cam(), intervals=48).plot(
        out / "periodic_cam.png", panels=["states", "controls"]
    )
    lens = sj.solve(ready.growing_lens(), intervals=6, grid="free", tol=1e-9)
    lens.plot(out / "free_grid.png", panels=["controls", "states"])
    sj.solve(ready.stiff_circuit()).plot(out / "stiff_circuit.png", panels=["controls", "states"])
    sj.simulate(ready.two_ellipses()).animate(out / "two_ellipses.gif", frames=30, pixels=400)


def crawling(solution: sj.Solution, path: Path, strides: int = 3) -> None:
    """The two blocks of `crawler`, dark while they stick, and the muscle's force."""
    figure, (above, below) = plt.subplots(2, figsize=(4.6, 2.8), layout="constrained")
    times, trajectory = np.linspace(0, solution.horizon, 24, endpoint=False), solution.trajectory
    stride = trajectory.xs[-1, 0] - trajectory.xs[0, 0]
    below.stairs(solution.controls[:, 0], solution.times, baseline=None)
    below.set(xlabel="time in the stride", ylabel="muscle force")
    clock, writer = below.axvline(0, color="k", lw=0.8), PillowWriter(fps=15)
    with writer.saving(figure, path, 90):
        for count, t in itertools.product(range(strides), times):
            places, speeds = trajectory.evaluate(t).reshape(2, 2) + np.array(
                [[count * stride], [0]]
            )
            above.clear()
            above.set(xlim=(-0.4, 2.6), ylim=(0, 0.6), aspect="equal", yticks=[])
            above.plot(np.linspace(*places, 21), 0.15 + 0.04 * (-1) ** np.arange(21), "k", lw=0.8)
            colours = np.where(np.abs(speeds) < 1e-6, "steelblue", "lightsteelblue")
            above.bar(places, [0.42, 0.3], [0.42, 0.3], color=colours, ec="0.35", zorder=3)
            clock.set_xdata([t, t])
            writer.grab_frame()


def mechanics(out: Path) -> None:
    """The pictures of the page on friction and impacts."""
    ready = sj.problems
    landing = sj.solve(ready.land_and_slide(), intervals=20)
    landing.plot(out / "land_and_slide.png", panels=["states", "controls", "friction"])
    sj.solve(ready.bat_ball(), intervals=20).animate(out / "bat_ball.gif", frames=42, pixels=400)
    sj.solve(ready.steer_box(), intervals=20).animate(out / "steer_box.gif", frames=40, pixels=440)
    crawling(sj.solve(ready.crawler(), intervals=20), out / "crawler.gif")


def gamma_grid(out: Path) -> None:
    """The paper's second example under sixteen values of γ."""
    gammas = np.geomspace(20, 1e6, 16)
    sj.solve_batch(sj.problems.growing_lens(), gammas=gammas).plot(out / "gamma_grid.png")


def two_exits(out: Path) -> None:
    """Optimize the toll, and print how the crowd leaves with it and with none."""
    problem, floor = sj.problems.two_exits(), sj.problems.school_wing()
    solution = sj.solve(problem, intervals=3, tol=2e-2)
    for controls in (0 * solution.controls, solution.controls):
        path = sj.simulate(problem, controls, integrator=sj.Implicit(160))
        print(
            f"tolls {controls.ravel().round(1)}: cost {path.cost:.3g}",
            floor.evacuation(path),
            sep="\n",
        )
    floor.plot(path, out / "two_exits.png")


def main(folder: str | Path = ROOT / "docs" / "images") -> None:
    """Write every picture but those of the benchmarks."""
    out = Path(folder)
    figure = sj.solve(sj.problems.moving_interval()).plot(panels=["states", "multipliers", "cost"])
    figure.savefig(out / "first.png", dpi=80)
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("moving_interval", "growing_lens"):
            config, place = ROOT / "configs" / f"{name}_paper.toml", Path(scratch, name)
            subprocess.run(
                [sys.executable, "-m", "sweepjax", "run", config, "--out", place], check=True
            )
            for picture in set(place.glob("*.png")) - {place / "solution.png"}:
                shutil.copy(picture, out / f"{name}_{picture.name}")
    sj.solve(sj.problems.push_ball(), intervals=30).animate(
        out / "push_ball.gif", frames=40, pixels=360
    )
    sj.solve(sj.problems.ellipse_detour()).plot(
        out / "ellipse_detour.png", panels=["plane", "controls", "costates"]
    )
    sj.solve(sj.problems.corridor()).plot(
        out / "corridor.png", panels=["states", "contacts", "maximum"]
    )
    pushing(out)
    kinds(out)
    mechanics(out)
    gamma_grid(out)
    two_exits(out)
    receding_horizon.main(str(out / "receding_horizon.png"))
    fit_play.main(str(out / "fit_play.png"))
    crowd = sj.solve(sj.problems.evacuation(people=36), intervals=4, tol=2e-2)
    crowd.animate(out / "evacuation.gif", frames=50, seconds=5, pixels=440)


if __name__ == "__main__":
    main(*sys.argv[1:])
