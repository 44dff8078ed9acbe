"""The result of `compare`."""

import dataclasses
import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .files import COMPARISON_FILES, remove_result, results_folder, save
from .folder import Folder
from .solution import Solution
from .tables import as_csv, as_html, as_markdown, one_line

_COLUMNS = (
    *("method", "real cost", "penalized cost", "error", "evaluations"),
    *("compile time (s)", "solve time (s)", "status", "optimal"),
)
_FORMATS = ("", ".9g", ".9g", ".1e", "d", ".2f", ".3g", "", "")
_METHOD = re.compile(r"\d+-[-\w]*")  # the name of a method's folder


class Entry(NamedTuple):
    """One method's solution, and its way there: rows of (evaluations, seconds, real cost)."""

    label: str
    solution: Solution
    curve: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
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
            verdict = one.status, "yes" if one.optimal else "no"
            rows.append((label, one.cost, one.penalized_cost, error, *work, *verdict))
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
        return as_markdown(_COLUMNS, self._cells())

    def _repr_html_(self) -> str:
        return as_html(_COLUMNS, self._cells())

    def __repr__(self) -> str:
        costs = ", ".join(f"{label}: {one.cost:.9g}" for label, one, _ in self.entries)
        return f"Comparison({costs})"

    def __str__(self) -> str:
        from rich import box
        from rich.console import Console
        from rich.table import Table

        table = Table(*_COLUMNS, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for row in self._cells():
            table.add_row(*map(one_line, row))
        text = io.StringIO()
        Console(file=text, width=200, markup=False, emoji=False, color_system=None).print(table)
        return text.getvalue().rstrip()

    def plot(self, path: Any = None, *, ax: Any = None) -> Any:
        """Draw the error against time and against evaluations, into one or two axes if given."""
        from .._plots.comparison import plot_comparison

        return plot_comparison({label: curve for label, _, curve in self}, self.optimum, path, ax)

    def save(self, folder: Any, *, overwrite: bool = False) -> None:
        """Write the table as Markdown and CSV, the curves, the figure, and each solution."""
        with results_folder(folder).held() as place:
            place.check(COMPARISON_FILES)
            if (place.path / "comparison.csv").exists() and not overwrite:
                raise FileExistsError(f"{folder} already holds a comparison; pass overwrite=True")
            write_comparison(self, place, overwrite)
            self.plot(place.claim("comparison.png"))


def method_folder(index: int, label: str) -> str:
    """A name that is safe on any file system."""
    name = re.sub(r"\W+", "-", label.lower()).strip("-")[:60]
    return f"{index + 1}-{name}"


def write_comparison(
    comparison: Comparison, place: Folder, overwrite: bool, first: int = 0
) -> None:
    """Write the tables, and the solutions from `first` on. Those of an earlier comparison go."""
    names = [method_folder(index, entry.label) for index, entry in enumerate(comparison)]
    for name, entry in list(zip(names, comparison, strict=True))[first:]:
        if not (place.path / name).exists():
            place.claim(name)
        save(entry.solution, place.path / name, overwrite=overwrite)
    points = (
        [label, int(row[0]), *row[1:]] for label, _, curve in comparison for row in curve.tolist()
    )
    header = "method", "evaluations", "seconds", "real cost"
    place.write("curves.csv", as_csv(header, points, has_text=True))
    place.write("comparison.md", comparison.markdown().encode())
    place.write("comparison.csv", as_csv(_COLUMNS, comparison._rows(), has_text=True))
    stale = set(filter(_METHOD.fullmatch, place.own)).difference(names)
    for name in stale:
        remove_result(results_folder(place.path / name))
    place.remove([*stale, "comparison.png"])
