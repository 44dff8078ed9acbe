"""What `sweepjax run`, `compare` and `plot` do."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from .. import problems
from .._api.compare import compare
from .._api.solve import solve
from .._api.solve_batch import solve_batch
from .._compile.cluster import on_first, process_count, process_index
from .._core.runtime import join_cluster, use_device
from .._model.problem import Problem
from .._results.files import RESULT, as_json, load, read_result, save
from .._results.journal import Journal
from .._results.solution import Batch, Solution
from ..problems._known import KNOWN, Known
from .build import batch_options, build_problem, ready_name, solve_options
from .schema import DEVICES, Config, Method, Options, read_config
from .text import match

_COMPARISON = "comparison.csv"


@dataclasses.dataclass
class Experiment:
    """A config, the folder that its paths start from, and the folder for its results."""

    config: Config
    folder: Path
    out: Path

    @classmethod
    def open(cls, source: str, out: Path | None, device: str | None) -> "Experiment":
        """From a config file, or from the name of a ready problem."""
        path = Path(source)
        if path.is_file():
            config, stem = read_config(path), path.stem
        elif path.suffix or path.name != source:
            raise FileNotFoundError(f"there is no config file {source}")
        else:
            stem = match(source, problems.__all__, "config file or ready problem")
            options = KNOWN[stem].options if stem in KNOWN else {}
            config = Config.model_validate({"problem": stem, "solve": options})
        if device is not None:
            config.run.device = match(device, DEVICES, "device")
        if out is None:
            out = path.parent / config.run.out if config.run.out else Path("results") / stem
        return cls(config, path.parent, out)

    def start_devices(
        self, coordinator: str | None, processes: int | None, process: int | None
    ) -> None:
        """Join the other processes if there are any, and pick the device."""
        given = [value is not None for value in (coordinator, processes, process)]
        if any(given) and not all(given):
            raise ValueError("give --coordinator, --processes and --process together")
        launched = max(
            int(os.environ.get(key, 1)) for key in ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE")
        )
        if all(given) or (self.config.run.distributed and launched > 1):
            if self.config.batch is None:
                raise ValueError("only a config with a [batch] table can use several processes")
            join_cluster(coordinator, processes, process)
        use_device(self.config.run.device)

    def known(self) -> Known | None:
        """The known answer, if the problem is a ready one as it comes."""
        name = ready_name(self.config.problem["name"])
        return (
            KNOWN.get(name) if name and set(self.config.problem) <= {"name", "constants"} else None
        )

    def run(self, resume: bool, overwrite: bool) -> Solution | None:
        """Solve, and write the result. Only the first process returns it."""
        config, journal = self.config, Journal(self.out / "journal")
        problem = build_problem(config.problem, self.folder)
        options = {**solve_options(config.solve, self.folder), "throw": False, "journal": journal}
        if config.batch is not None:
            options |= batch_options(config.batch, problem)
        if config.run.panels is not None or config.run.animation:
            _check_figures(config, problem)
        if on_first(lambda: {"done": 1} if self._prepare(journal, resume, overwrite) else None):
            return None if process_index() else load(self.out)
        try:
            solution = (solve if config.batch is None else solve_batch)(problem, **options)
        except (ValueError, TypeError):
            if len(list(journal.folder.glob("*.npz"))) == 1 and not process_index():
                journal.remove()  # bad input: nothing was computed
            raise
        if process_index():
            return None
        notes = {"config": config.model_dump(), "processes": process_count()}
        save(solution, self.out, overwrite=True, **notes)
        journal.remove()
        if config.run.figures or config.run.animation:
            draw(solution, config, self.known(), self.out)
        return solution

    def _prepare(self, journal: Journal, resume: bool, overwrite: bool) -> bool:
        """Make sure that nothing is lost by writing. True if the result is already there."""
        if resume and overwrite:
            raise ValueError("give --resume or --overwrite, not both")
        broken, finished = any(journal.folder.glob("*.npz")), (self.out / RESULT).exists()
        if overwrite:
            journal.remove()
        elif broken and not resume:
            raise FileExistsError(
                f"{self.out} holds an unfinished run. Add --resume to go on, or --overwrite."
            )
        elif finished and not resume:
            raise FileExistsError(
                f"{self.out} already holds a result. Choose another --out, or add --overwrite."
            )
        elif finished and not broken:
            before, now = read_result(self.out)["config"] or {}, as_json(self.config.model_dump())
            # A result may be older than some of the options, which then had their defaults.
            before["solve"] = Options().model_dump() | before.get("solve", {})
            if any(before.get(key) != now[key] for key in ("problem", "solve", "batch")):
                raise FileExistsError(
                    f"{self.out} holds the result of another config; choose another --out"
                )
            return True
        self.out.mkdir(parents=True, exist_ok=True)
        return False

    def compare(self, overwrite: bool) -> Any:
        """Run each method, and write the tables and the figure."""
        config = self.config
        if config.batch is not None:
            raise ValueError("compare takes no [batch] table; run that config with `sweepjax run`")
        if (self.out / _COMPARISON).exists() and not overwrite:
            raise FileExistsError(
                f"{self.out} already holds a comparison. Choose another --out, or add --overwrite."
            )
        problem, methods = build_problem(config.problem, self.folder), {}
        usual = [
            Method(label="L-BFGS", optimizer={"name": "default"}),
            Method(label="Nelder-Mead", optimizer={"name": "nelder_mead"}),
        ]
        for index, method in enumerate(config.compare or usual):
            changes = {key: getattr(method, key) for key in method.model_fields_set - {"label"}}
            options: Options = config.solve.model_copy(update=changes)
            label = method.label or (options.optimizer or {}).get("name", f"method {index + 1}")
            if label in methods:
                raise ValueError(f"two methods are called {label!r}; give each its own label")
            methods[label] = solve_options(options, self.folder)
        self.out.mkdir(parents=True, exist_ok=True)
        known = self.known()
        comparison = compare(problem, methods, optimum=known.cost if known else None)
        comparison.save(self.out, overwrite=True)
        return comparison


def _check_figures(config: Config, problem: Problem) -> None:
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


def draw(solution: Solution, config: Config | None, known: Known | None, out: Path) -> list[Path]:
    """Write a solution's figures, and return their paths."""
    from .._plots.paper import paper_figures

    paths, single = [], not isinstance(solution, Batch)
    if config is None or config.run.figures:
        paths.append(out / "solution.png")
        solution.plot(paths[0], panels=config.run.panels if config else None)
    if single and solution.trajectory.success:
        if known and known.path and config and config.run.figures:
            paths += paper_figures(solution, known, out)
        if config and config.run.animation:
            paths.append(solution.animate(out / "animation.gif"))
    return paths


def redraw(folder: Path) -> list[Path]:
    """Draw a saved result's figures again. A problem file that its config names is not run."""
    saved = read_result(folder).get("config")
    if not saved:
        return draw(load(folder), None, None, folder)
    run = {**saved["run"], "figures": True}
    experiment = Experiment(
        Config.model_validate({"problem": saved["problem"], "run": run}), folder, folder
    )
    ready = ready_name(saved["problem"]["name"])
    problem = build_problem(saved["problem"], folder) if ready else None
    experiment.config.run.animation &= problem is not None
    return draw(load(folder, problem), experiment.config, experiment.known(), folder)
