"""The figures in a result's folder."""

from pathlib import Path

import numpy as np

from .._model.problem import Problem
from .._results.files import load, read_result, results_folder
from .._results.folder import Folder
from .._results.solution import Batch, Solution
from ..problems._known import KNOWN, Known
from .build import build_problem, ready_name
from .schema import Config
from .text import match


def known_answer(config: Config) -> Known | None:
    """The known answer, if the problem is a ready one as it comes."""
    name = ready_name(config.problem["name"])
    return KNOWN.get(name) if name and set(config.problem) <= {"name", "constants"} else None


def figure_files(config: Config) -> list[str]:
    """The names that `draw` may write."""
    known = config.batch is None and known_answer(config)
    paper = ["trajectory.png", "cost.png", "lens.png"] if known and known.path else []
    return ["solution.png", *paper] * config.run.figures + ["animation.gif"] * config.run.animation


def check_figures(config: Config, problem: Problem) -> None:
    """Refuse figures that cannot be drawn before the solve, not after it."""
    from .._plots.panels import PANELS

    panels = config.run.panels
    if config.batch is not None:
        raise ValueError("run.panels and run.animation are for one solve, not for a [batch]")
    if panels is not None:
        names = [match(name, [*PANELS, "all"], "panel") for name in np.atleast_1d(panels).tolist()]
        config.run.panels = "all" if "all" in names else names
    if problem.state_size < 2 and (config.run.animation or "plane" in (config.run.panels or "")):
        raise ValueError("a picture in the plane needs a state with at least two coordinates")


def draw(solution: Solution, config: Config | None, place: Folder) -> list[Path]:
    """Write a solution's figures, and return their paths."""
    from .._plots.paper import paper_figures

    paths = []
    if config is None or config.run.figures:
        paths.append(place.claim("solution.png"))
        solution.plot(paths[0], panels=config.run.panels if config else None)
    if config and not isinstance(solution, Batch) and solution.trajectory.success:
        known = known_answer(config)
        if known and known.path and config.run.figures:
            paths += paper_figures(solution, known, place.claim)
        if config.run.animation:
            paths.append(solution.animate(place.claim("animation.gif")))
    return paths


def redraw(folder: Path) -> list[str]:
    """Draw a saved result's figures again, and say which. A problem file is not run."""
    saved = read_result(folder).get("config")
    with results_folder(folder).held() as place:
        if not saved:
            return list(map(str, draw(load(folder), None, place)))
        run = {**saved["run"], "figures": True}
        config = Config.model_validate({"problem": saved["problem"], "run": run})
        if ready_name(config.problem["name"]):
            problem = build_problem(config.problem, folder)
            return list(map(str, draw(load(folder, problem), config, place)))
        solution, config.run.animation = load(folder), False
        if (folder / "solution.png").exists() and not isinstance(solution, Batch):
            return [
                f"{folder / 'solution.png'} is kept, since a new one could not show the set: plot "
                "runs no problem file. In Python, use sj.load(folder, problem).plot()."
            ]
        return list(map(str, draw(solution, config, place)))
