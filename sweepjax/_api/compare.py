"""Several methods on one problem, side by side."""

import dataclasses
import inspect
import io
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._model.freezing import model_of
from .._model.problem import Problem
from .._optimization.optimizer import solving_seconds
from .._results.files import as_csv, save, write_atomically
from .._results.solution import Solution
from .options import checked_settings, guess_of
from .progress import stage_printer
from .simulate import simulate
from .solve import solve, solve_checked

_COLUMNS = (
    *("method", "real cost", "penalized cost", "error", "evaluations"),
    *("compile time (s)", "solve time (s)", "status", "optimal"),
)
_FORMATS = ("", ".9g", ".9g", ".1e", "d", ".2f", ".3g", "", "")
_CURVE_POINTS = 60


class Entry(NamedTuple):
    """One method's solution, and its way there: rows of (evaluations, seconds, real cost)."""

    label: str
    solution: Solution
    curve: np.ndarray


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The result of `compare`. Printing it gives a table."""

    entries: tuple[Entry, ...]
    optimum: float | None

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    def _rows(self) -> list[tuple[Any, ...]]:
        rows = []
        for label, one, _ in self.entries:
            error = None if self.optimum is None else abs(one.cost - self.optimum)
            work = one.evaluations, one.compile_seconds, one.seconds
            rows.append(
                (
                    label,
                    one.cost,
                    one.penalized_cost,
                    error,
                    *work,
                    one.status,
                    "yes" if one.optimal else "no",
                )
            )
        return rows

    def _cells(self) -> list[list[str]]:
        return [
            [
                "" if value is None else format(value, spec)
                for value, spec in zip(row, _FORMATS, strict=True)
            ]
            for row in self._rows()
        ]

    def markdown(self) -> str:
        """The table in Markdown."""
        rows = [_COLUMNS, ["---"] * len(_COLUMNS), *self._cells()]
        return "".join(
            "| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |\n" for row in rows
        )

    def __str__(self) -> str:
        from rich import box
        from rich.console import Console
        from rich.table import Table

        table, text = (
            Table(*_COLUMNS, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False),
            io.StringIO(),
        )
        for row in self._cells():
            table.add_row(*row)
        Console(file=text, width=200, markup=False, color_system=None).print(table)
        return text.getvalue().rstrip()

    def plot(self, path: Any = None) -> Any:
        """Draw the error against time and against evaluations."""
        from .._plots.comparison import plot_comparison

        return plot_comparison({label: curve for label, _, curve in self}, self.optimum, path)

    def save(self, folder: Any, *, overwrite: bool = False) -> None:
        """Write the table as Markdown and CSV, the curves, the figure, and each solution."""
        folder = Path(folder)
        if (folder / "comparison.csv").exists() and not overwrite:
            raise FileExistsError(f"{folder} already holds a comparison; pass overwrite=True")
        for index, (label, solution, _) in enumerate(self):
            name = re.sub(r"\W+", "-", label.lower()).strip("-")[:60]
            save(solution, folder / f"{index + 1}-{name}", overwrite=overwrite)
        points = (
            [label, int(row[0]), *row[1:]] for label, _, curve in self for row in curve.tolist()
        )
        header = "method", "evaluations", "seconds", "real cost"
        write_atomically(folder / "curves.csv", as_csv(header, points))
        write_atomically(folder / "comparison.md", self.markdown().encode())
        write_atomically(folder / "comparison.csv", as_csv(_COLUMNS, self._rows()))
        self.plot(folder / "comparison.png")


def _prepared(problem: Problem, options: Mapping[str, Any]) -> tuple[Any, ...]:
    bound = inspect.signature(solve).bind(problem, **options)
    bound.apply_defaults()
    given, model = bound.arguments, model_of(problem)
    settings = checked_settings(model, **given)
    guess = guess_of(model.problem, given["guess"], settings.intervals)
    return model, settings, guess, given["progress"]


def _entry(label: str, model: Any, settings: Any, guess: Any, progress: Any) -> Entry:
    iterates: list[Any] = []
    watched = dataclasses.replace(
        settings, on_stage=stage_printer(progress), on_iterate=lambda *seen: iterates.append(seen)
    )
    began = solving_seconds()
    solution = solve_checked(model, watched, guess)
    # A short solve is timed again, since the first run of compiled code is slow to start.
    if solution.seconds < 2:
        iterates.clear()
        began, compiling = solving_seconds(), solution.compile_seconds
        solution = solve_checked(model, dataclasses.replace(watched, on_stage=None), guess)
        solution = dataclasses.replace(solution, compile_seconds=compiling)
    kept: Any = (
        np.unique(np.geomspace(1, len(iterates), _CURVE_POINTS).astype(int)) if iterates else []
    )
    rows = []
    for evaluations, clock, controls, horizon in (iterates[i - 1] for i in kept):
        path = simulate(model.stated, controls, horizon=horizon, tol=settings.tol, throw=False)
        rows.append((evaluations, clock - began, path.cost if path.success else math.nan))
    rows.append((max(solution.evaluations, 1), solution.seconds, solution.cost))
    return Entry(label, solution, np.array(rows))


def compare(
    problem: Problem,
    methods: Mapping[str, Mapping[str, Any]],
    *,
    optimum: float | None = None,
    **shared: Any,
) -> Comparison:
    """Solve one problem by several methods, one after another.

    Args:
        methods: for each label, the options of `solve` that make the method.
        optimum: the exact optimal cost, if it is known.
        shared: options of `solve` for all methods. With one `guess` and `seed` they start alike.
    """
    prepared = {label: _prepared(problem, {**shared, **own}) for label, own in methods.items()}
    return Comparison(tuple(_entry(label, *inputs) for label, inputs in prepared.items()), optimum)
