"""Progress on standard error. It is quiet unless that is a terminal, or it is asked for."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from .._optimization.records import Stage


def _wanted(progress: bool | None) -> bool:
    if progress is None:
        return sys.stderr is not None and sys.stderr.isatty()
    if not isinstance(progress, bool):
        raise TypeError(f"progress must be True, False or None, got {progress!r}")
    return progress


def stage_printer(progress: bool | None) -> Callable[[Stage], None] | None:
    """A function that prints one row for each stage, under a header that is printed now."""
    if not _wanted(progress):
        return None
    header = f"{'gamma':>10} {'penalized cost':>16} {'real cost':>16} {'violation':>10}"
    print(f"{header} {'steps':>7} {'evaluations':>11}", file=sys.stderr, flush=True)

    def show(row: Stage) -> None:
        costs = f"{row.gamma:10.4g} {row.penalized_cost:16.9g} {row.cost:16.9g}"
        work = f"{row.violation:10.1e} {row.steps:7d} {row.evaluations:11d}"
        print(costs, work, file=sys.stderr, flush=True)

    return show


@contextlib.contextmanager
def member_bar(progress: bool | None, total: int) -> Iterator[Callable[[int], None]]:
    """A progress bar over the members of a batch, and the function that advances it."""
    if not _wanted(progress):
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task("solving", total=total)
        yield lambda count: bar.advance(task, count)
