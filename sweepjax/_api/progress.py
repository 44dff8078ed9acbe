"""Progress on standard error or in a notebook. It is quiet elsewhere, unless it is asked for."""

import contextlib
import math
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from .._compile.program import is_compiling
from .._optimization.driver.records import Stage
from .watch import Watch

_DELAY, _PERIOD = 0.4, 0.2  # seconds before the live line first shows, and between its changes


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _wanted(progress: bool | None) -> bool:
    if not isinstance(progress, bool | None):
        raise TypeError(f"progress must be True, False or None, got {progress!r}")
    return _on_terminal() if progress is None else progress


def status_line(watch: Watch, seconds: float) -> str:
    """What a solve is doing, in a few words."""
    parts = ["compiling"] * is_compiling()
    if watch.runs:
        parts += [f"stage {watch.stage}", f"{watch.evaluations} evaluations"]
    if watch.best:
        parts.append(f"best cost {watch.best.path.cost:.7g}")
    if math.isfinite(cost := watch.penalized_cost):
        parts.append(f"penalized {cost:.7g}")
    return ", ".join([*(parts or ["simulating"]), f"{seconds:.1f} s"])


class _Screen:
    """One line that is drawn again and again, and the rows that are printed above it."""

    def __init__(self) -> None:
        self.lock, self.shown, self.has_header = threading.RLock(), 0, False
        self.cell: Any = None  # a notebook's output, which a thread can change
        if _in_notebook():
            self.cell = sys.modules["IPython"].display.display(
                {"text/plain": ""}, raw=True, display_id=True
            )

    def draw(self, text: str) -> None:
        with self.lock:
            if self.cell is not None:
                self.cell.update({"text/plain": text}, raw=True)
            elif text or self.shown:
                text = text[: shutil.get_terminal_size().columns - 1]
                print(f"\r{text:<{self.shown}}\r", end="", file=sys.stderr, flush=True)
            self.shown = len(text)

    def print_row(self, row: Stage) -> None:
        costs = f"{row.gamma:10.4g} {row.penalized_cost:16.9g} {row.cost:16.9g}"
        work = f"{row.violation:10.1e} {row.steps:7d} {row.evaluations:11d}"
        with self.lock:
            self.draw("")
            if not self.has_header:
                header = f"{'gamma':>10} {'penalized cost':>16} {'real cost':>16} {'violation':>10}"
                print(f"{header} {'steps':>7} {'evaluations':>11}", file=sys.stderr)
                self.has_header = True
            print(costs, work, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _live(line: Callable[[float], str]) -> Iterator[_Screen]:
    """A screen on which `line(seconds so far)` is kept up to date."""
    screen, began, ended = _Screen(), time.perf_counter(), threading.Event()

    def tick() -> None:
        while not ended.wait(_PERIOD):
            if (seconds := time.perf_counter() - began) > _DELAY:
                screen.draw(line(seconds))

    (thread := threading.Thread(target=tick, name="sweepjax-progress", daemon=True)).start()
    try:
        yield screen
    finally:
        ended.set()
        thread.join()
        screen.draw("")


@contextlib.contextmanager
def shown(progress: bool | None, watch: Watch) -> Iterator[Callable[[Stage], None] | None]:
    """Keep a live line up to date. Gives the function that prints a stage's row, if wanted."""
    rows, live = _wanted(progress), progress is not False and (_on_terminal() or _in_notebook())
    if not live:
        yield _Screen().print_row if rows else None
        return
    with _live(lambda seconds: status_line(watch, seconds)) as screen:
        yield screen.print_row if rows else None


@contextlib.contextmanager
def member_bar(progress: bool | None, total: int) -> Iterator[Callable[[int], None]]:
    """A bar over the members of a batch, or a line in a notebook, and a function to advance it."""
    wanted = _wanted(progress)
    if progress is not False and _in_notebook():
        counts: list[int] = []

        def line(seconds: float) -> str:
            return (
                f"{'compiling, ' * is_compiling()}{sum(counts)} of {total} solved, {seconds:.1f} s"
            )

        with _live(line):
            yield counts.append
        return
    if not wanted:
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task("solving", total=total)
        yield lambda count: bar.advance(task, count)
