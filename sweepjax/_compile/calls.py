"""How the current thread calls compiled programs: at once, or gathered with other threads."""

import atexit
import contextlib
import math
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from typing import Any

import jax
import numpy as np

from .._core.host import exiting


class Caller:
    """Runs each call at once. After `stop` is set, it raises `CancelledError` instead."""

    def __init__(self, stop: threading.Event | None = None) -> None:
        self.stop = stop

    def prepare(self, program: Any) -> None:
        """Begin to compile a program that will soon be called."""
        program.prepare()

    def call(self, program: Any, vector: np.ndarray, long: bool) -> np.ndarray:
        """The program's output. A `long` call may take more time than Ctrl-C should wait."""
        if self.stop is not None and self.stop.is_set():
            raise CancelledError
        if long and threading.current_thread() is threading.main_thread():
            return _aside(program.compiled(), vector)
        return execute(program.compiled(), vector)


class _Current(threading.local):
    caller = Caller()
    deadline = math.inf  # on the clock `time.monotonic`


current = _Current()


@contextlib.contextmanager
def calling(caller: Caller) -> Iterator[None]:
    """A context in which this thread's calls go through `caller`."""
    before, current.caller = current.caller, caller
    try:
        yield
    finally:
        current.caller = before


class OutOfTime(Exception):
    """The deadline of this thread has passed."""


@contextlib.contextmanager
def until(deadline: float) -> Iterator[None]:
    """A context in which this thread neither calls a program nor waits for one after that time."""
    before, current.deadline = current.deadline, deadline
    try:
        yield
    finally:
        current.deadline = before


def seconds_left() -> float | None:
    """Those until this thread's deadline, if it has one. Raises `OutOfTime` after it."""
    if current.deadline == math.inf:
        return None
    if (left := current.deadline - time.monotonic()) <= 0:
        raise OutOfTime
    return left


def execute(executable: Any, vector: np.ndarray) -> np.ndarray:
    """Call in float64, which other threads and later calls may not have switched on."""
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return np.asarray(executable(vector))
    with jax.enable_x64(True):
        return np.asarray(executable(vector))


def _aside(executable: Any, vector: np.ndarray) -> np.ndarray:
    """Call on another thread, since Python sees no signal while compiled code runs on this one."""
    result: Future = Future()

    def work() -> None:
        try:
            result.set_result(execute(executable, vector))
        except BaseException as error:
            result.set_exception(error)

    thread = threading.Thread(target=work, name="sweepjax-call", daemon=True)
    try:
        thread.start()
        return result.result()
    finally:
        if result.done():
            thread.join()
        elif thread.is_alive():
            atexit.register(_cut_short, thread)


def _cut_short(thread: threading.Thread) -> None:
    """End an interrupted call, which must not outlive the interpreter."""
    exiting.set()
    thread.join()
    exiting.clear()
