"""Progress on standard error or in a notebook. A log gets it if the work is long, or on request."""

import contextlib
import math
from collections.abc import Callable, Iterator

from .._compile.program import is_compiling
from .._core.live import Screen, heartbeat, in_notebook, on_terminal
from .._integration.accuracy import COARSE
from .._optimization.driver.records import Stage
from .._optimization.driver.watch import Watch

_HEADER = "     gamma   penalized cost        real cost  violation   steps evaluations"


def _wanted(progress: bool | None) -> bool:
    if not isinstance(progress, bool | None):
        raise TypeError(f"progress must be True, False or None, got {progress!r}")
    return on_terminal() if progress is None else progress


def status_line(watch: Watch) -> str:
    """What a solve is doing, in a few words."""
    parts = ["compiling"] * is_compiling()
    if watch.runs or watch.evaluations:
        parts += [f"stage {watch.stage}", f"{watch.evaluations} evaluations"]
    if (best := watch.best) and best.violation <= COARSE:
        parts.append(f"best cost {best.path.cost:.7g}")
    elif best:
        kind = "path" if best.path.peaks.max(initial=0.0) >= best.violation else "end"
        waiting = f"waiting for the {kind} constraints, which are off by {best.violation:.2g}"
        parts.append(f"no feasible control yet, {waiting}")
    if math.isfinite(cost := watch.penalized_cost):
        parts.append(f"penalized {cost:.7g}")
    return ", ".join(parts or ["simulating"])


def _row_printer(screen: Screen) -> Callable[[Stage], None]:
    header = [_HEADER]

    def print_row(row: Stage) -> None:
        costs = f"{row.gamma:10.4g} {row.penalized_cost:16.9g} {row.cost:16.9g}"
        work = f"{row.violation:10.1e} {row.steps:7d} {row.evaluations:11d}"
        screen.print("\n".join([*header, f"{costs} {work}"]))
        header.clear()

    return print_row


@contextlib.contextmanager
def shown(progress: bool | None, watch: Watch) -> Iterator[Callable[[Stage], None] | None]:
    """Keep a live line up to date. Gives the function that prints a stage's row, if wanted."""
    rows = _wanted(progress)
    if progress is False:
        yield None
        return
    with heartbeat(lambda: status_line(watch)) as screen:
        yield _row_printer(screen) if rows else None


@contextlib.contextmanager
def member_bar(progress: bool | None, total: int) -> Iterator[Callable[[int], None]]:
    """A bar over the members of a batch, or else a line, and a function to advance it."""
    wanted = _wanted(progress)
    counts: list[int] = []
    if progress is False:
        yield counts.append
    elif in_notebook() or not wanted:
        with heartbeat(lambda: f"{'compiling, ' * is_compiling()}{sum(counts)} of {total} solved"):
            yield counts.append
    else:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True)) as bar:
            task = bar.add_task("solving", total=total)
            yield lambda count: bar.advance(task, count)
