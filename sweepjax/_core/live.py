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


class _Ticker:
    """Calls each of `beats` now and then, on one thread, which ends once there are none.

    To start and join a thread for each call would take a twentieth of a small solve.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.beats: list[Callable[[], None]] = []
        self.thread: threading.Thread | None = None

    def _run(self) -> None:
        while self.thread is threading.current_thread():
            time.sleep(_PERIOD)
            with self.lock:
                self.thread = self.thread if self.beats else None
                for beat in self.beats:
                    beat()

    @contextlib.contextmanager
    def calling(self, beat: Callable[[], None]) -> Iterator[None]:
        with self.lock:
            self.beats.append(beat)
            if not (self.thread and self.thread.is_alive()):
                self.thread = threading.Thread(target=self._run, name="sweepjax-line", daemon=True)
                self.thread.start()
        try:
            yield
        finally:
            with self.lock:
                self.beats.remove(beat)


_ticker = _Ticker()


@contextlib.contextmanager
def heartbeat(line: Callable[[], str]) -> Iterator[Screen]:
    """A screen that shows `line()`, with the time so far."""
    screen, began = Screen(), time.perf_counter()
    due = _DELAY if screen.redraws else _PATIENCE

    def beat() -> None:
        nonlocal due
        if (seconds := time.perf_counter() - began) < due:
            return
        if screen.redraws:
            screen.draw(f"{line()}, {seconds:.1f} s")
        else:
            screen.print(f"sweepjax: {line()}, {seconds:.1f} s")
            due = seconds + max(_PATIENCE, seconds / 10)

    try:
        with _ticker.calling(beat):
            yield screen
    finally:
        screen.draw("")
