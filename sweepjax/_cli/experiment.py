"""What `sweepjax run` and `compare` do."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .. import problems
from .._api.compare import entries
from .._api.solve import solve
from .._api.solve_batch import solve_batch
from .._compile.cluster import on_first, process_count, process_index
from .._core.runtime import join_cluster, launched, use_device
from .._model.freezing import digest, model_of
from .._results.comparison import Comparison, method_folder, write_comparison
from .._results.files import (
    COMPARISON_FILES,
    RESULT,
    as_json,
    load,
    read_result,
    result_files,
    results_folder,
    save,
)
from .._results.folder import Folder
from .._results.journal import Journal
from .._results.solution import Batch, Solution
from ..problems._known import KNOWN
from .build import batch_options, build_problem, solve_options
from .figures import check_figures, draw, figure_files, known_answer
from .schema import DEVICES, BatchTable, Config, Method, Options, read_config
from .text import match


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
        several = launched(os.environ)[0] > 1
        if any(given) and not all(given) and not (several and given == [True, False, False]):
            raise ValueError("give --coordinator, --processes and --process together")
        if any(given) or (self.config.run.distributed and several):
            if self.config.batch is None:
                raise ValueError("only a config with a [batch] table can use several processes")
            join_cluster(coordinator, processes, process)
        use_device(self.config.run.device)

    def _hold(self, stack: contextlib.ExitStack, names: list[str]) -> Folder:
        """Lock the folder until the stack closes, and check that no user's file is in the way."""
        place = stack.enter_context(results_folder(self.out).held())
        place.check(names)
        return place

    def run(self, resume: bool, overwrite: bool) -> Solution | None:
        """Solve, and write the result. Only the first process returns it."""
        config, journal = self.config, Journal(self.out / "journal")
        problem = build_problem(config.problem, self.folder)
        options = {**solve_options(config.solve, self.folder), "throw": False, "journal": journal}
        if config.batch is not None:
            options |= batch_options(config.batch, problem)
        if config.run.panels is not None or config.run.animation:
            check_figures(config, problem)
        notes: Any = {"config": config.model_dump(), "problem_digest": digest(model_of(problem))}
        with contextlib.ExitStack() as stack:

            def prepare() -> dict[str, Any] | None:
                self._hold(stack, [*result_files(config.batch is not None), *figure_files(config)])
                return {"done": 1} if self._is_done(journal, resume, overwrite, notes) else None

            if on_first(prepare):
                return None if process_index() else load(self.out)
            with _forgetting_bad_input(journal):
                solution = (solve if config.batch is None else solve_batch)(problem, **options)
            if process_index():
                return None
            save(solution, self.out, overwrite=True, **notes, processes=process_count())
            if isinstance(solution, Batch):
                solution = load(self.out)  # its members may have lain in the journal
            journal.remove()
            if figure_files(config):
                self._draw(lambda: draw(solution, config, results_folder(self.out)))
        return solution

    def _draw(self, figures: Callable[[], Any]) -> None:
        try:
            figures()
        except Exception as error:
            print(
                f"warning: the result is saved in {self.out}, but a figure failed: "
                f"{type(error).__name__}: {error}",
                file=sys.stderr,
            )

    def _is_done(self, journal: Journal, resume: bool, overwrite: bool, notes: Any) -> bool:
        """Make sure that nothing is lost by writing. True if the result is already there."""
        _start_over(journal, resume, overwrite)
        broken, finished = journal.entries() > 0, (self.out / RESULT).exists()
        if broken and not resume:
            raise FileExistsError(
                f"{self.out} holds an unfinished run. Add --resume to go on, or --overwrite."
            )
        if broken or overwrite or not finished:
            return False
        if not resume:
            raise FileExistsError(
                f"{self.out} already holds a result. Choose another --out, or add --overwrite."
            )
        if not _same_work(read_result(self.out), as_json(notes)):
            raise FileExistsError(
                f"{self.out} holds the result of another config or problem; choose another --out"
            )
        return True

    def _methods(self) -> dict[str, dict[str, Any]]:
        usual = [
            Method(label="L-BFGS", optimizer={"name": "default"}),
            Method(label="Nelder-Mead", optimizer={"name": "nelder_mead"}),
        ]
        methods = {}
        for index, method in enumerate(self.config.compare or usual):
            changes = {key: getattr(method, key) for key in method.model_fields_set - {"label"}}
            options: Options = self.config.solve.model_copy(update=changes)
            label = method.label or (options.optimizer or {}).get("name", f"method {index + 1}")
            if label in methods:
                raise ValueError(f"two methods are called {label!r}; give each its own label")
            methods[label] = solve_options(options, self.folder)
        return methods

    def compare(self, resume: bool, overwrite: bool) -> Comparison:
        """Run each method, and write the tables after each and the figure at the end."""
        if self.config.batch is not None:
            raise ValueError("compare takes no [batch] table; run that config with `sweepjax run`")
        problem, methods = build_problem(self.config.problem, self.folder), self._methods()
        journal, known = Journal(self.out / "journal"), known_answer(self.config)
        comparison = Comparison((), known.cost if known else None)
        with contextlib.ExitStack() as stack:
            place = self._hold(stack, list(COMPARISON_FILES))
            for index, label in enumerate(methods):
                results_folder(self.out / method_folder(index, label)).check(result_files(False))
            _start_over(journal, resume, overwrite)
            if (self.out / COMPARISON_FILES[0]).exists() and not (overwrite or journal.entries()):
                raise FileExistsError(
                    f"{self.out} already holds a comparison. Choose another --out, or add "
                    "--overwrite."
                )
            with (
                _forgetting_bad_input(journal),
                contextlib.closing(entries(problem, methods, journal)) as found,
            ):
                for index, entry in enumerate(found):
                    comparison = Comparison((*comparison.entries, entry), comparison.optimum)
                    write_comparison(comparison, place, overwrite=True, first=index)
            journal.remove()
            self._draw(lambda: comparison.plot(place.claim("comparison.png")))
        return comparison


def _start_over(journal: Journal, resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise ValueError("give --resume or --overwrite, not both")
    if overwrite:
        journal.remove()


@contextlib.contextmanager
def _forgetting_bad_input(journal: Journal) -> Iterator[None]:
    """A run that was refused before it computed anything leaves no journal."""
    try:
        yield
    except (ValueError, TypeError):
        if not process_index() and journal.entries() <= 1:
            journal.remove()
        raise


def _same_work(saved: dict[str, Any], notes: dict[str, Any]) -> bool:
    """Whether a saved result is that of the config and the problem in `notes`."""
    before, now = saved["config"] or {}, notes["config"]
    # A result may be older than the digest and some of the options, which then had their defaults.
    before["solve"] = Options().model_dump() | before.get("solve", {})
    if before.get("batch"):
        before["batch"] = BatchTable().model_dump() | before["batch"]
    same_problem = saved.get("problem_digest", notes["problem_digest"]) == notes["problem_digest"]
    return same_problem and all(
        before.get(key) == now[key] for key in ("problem", "solve", "batch")
    )
