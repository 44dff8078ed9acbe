"""A line that says what long work is doing: live on a screen, and now and then in a log."""

import contextlib
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_DELAY, _PERIOD = 0.4, 0.2  # seconds before the line first shows on a screen, and between changes
_PATIENCE = 15.0  # the same two in a log. There the period grows, to a tenth of the time so far


def on_terminal() -> bool:
    """Whether standard error is one."""
    return sys.stderr is not None and sys.stderr.isatty()


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class Screen:
    """One line that is drawn again and again, and the rows that are printed above it."""

    def __init__(self) -> None:
        self.lock, self.shown = threading.RLock(), 0
        self.cell: Any = None  # a notebook's output, which a thread can change
        if in_notebook():
            display = sys.modules["IPython"].display.display
            self.cell = display({"text/plain": ""}, raw=True, display_id=True)
        self.redraws = self.cell is not None or on_terminal()

    def draw(self, text: str) -> None:
        """Put this in the line's place."""
        with self.lock:
            if self.cell is not None:
                self.cell.update({"text/plain": text}, raw=True)
            elif self.redraws and (text or self.shown):
                text = text[: shutil.get_terminal_size().columns - 1]
                print(f"\r{text:<{self.shown}}\r", end="", file=sys.stderr, flush=True)
            self.shown = len(text)

    def print(self, row: str) -> None:
        """A row that stays."""
        with self.lock, contextlib.suppress(OSError, ValueError):  # no one may be reading any more
            self.draw("")
            if sys.stderr is not None:
                print(row, file=sys.stderr, flush=True)


@contextlib.contextmanager
def heartbeat(line: Callable[[], str]) -> Iterator[Screen]:
    """A screen that shows `line()`, with the time so far."""
    screen, began, ended = Screen(), time.perf_counter(), threading.Event()

    def tick() -> None:
        wait = _DELAY if screen.redraws else _PATIENCE
        while not ended.wait(wait):
            text = f"{line()}, {(seconds := time.perf_counter() - began):.1f} s"
            screen.draw(text) if screen.redraws else screen.print(f"sweepjax: {text}")
            wait = _PERIOD if screen.redraws else max(_PATIENCE, seconds / 10)

    (thread := threading.Thread(target=tick, name="sweepjax-progress", daemon=True)).start()
    try:
        yield screen
    finally:
        ended.set()
        thread.join()
        screen.draw("")
