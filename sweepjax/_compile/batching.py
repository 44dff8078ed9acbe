"""Run many tasks: each by itself on the CPU's cores, or in lockstep on vmapped programs.

A task is a function of no arguments, written for one problem. In lockstep each runs on a thread
of its own, which waits at every call of a program until the calls of all can be made as one.
"""

import os
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._core.runtime import local_devices
from .calls import Caller, calling, execute
from .lanes import vectorizes_by_default
from .program import Program

Result = TypeVar("Result")
_DEVICES = "devices"


def vectorized(program: Program, devices: Sequence[Any]) -> Any:
    """The jitted program for a stack of inputs, whose rows are shared out among the devices.

    Each device loops until its own rows are done, with no communication.
    """
    lanes = jax.vmap(program.on_vectors)
    if len(devices) == 1:
        return jax.jit(lanes)
    mesh, rows = Mesh(np.array(devices), (_DEVICES,)), PartitionSpec(_DEVICES)
    spread = jax.shard_map(lanes, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    return jax.jit(spread, in_shardings=NamedSharding(mesh, rows))


class _Gatherer(Caller):
    """Posts each call to `inbox`, and makes the calls of one program as one vmapped call."""

    def __init__(self, stop: threading.Event, inbox: queue.SimpleQueue, width: int) -> None:
        self.stop: threading.Event = stop
        self.inbox, self.devices = inbox, local_devices()
        self.width = -(-width // len(self.devices)) * len(self.devices)

    def _variant(self, program: Program) -> tuple[int, Callable[[], Any]]:
        stack = jax.ShapeDtypeStruct((self.width, program.inputs.size), np.float64)
        return self.width, lambda: vectorized(program, self.devices).lower(stack)

    def prepare(self, program: Program) -> None:
        program.prepare(*self._variant(program))

    def call(self, program: Program, vector: np.ndarray, long: bool) -> np.ndarray:
        reply: Future = Future()
        self.inbox.put((program, vector, reply))
        while not self.stop.is_set():
            try:
                return reply.result(timeout=1.0)
            except TimeoutError:
                continue
        raise CancelledError

    def serve(self, waiting: list[tuple]) -> list[tuple]:
        """Make the calls of one program, and return the others."""
        # Small programs go first, so that the tasks meet again at the optimizer's loop.
        program = min((call[0] for call in waiting), key=lambda one: one.inputs.size)
        _, vectors, replies = zip(*(call for call in waiting if call[0] is program), strict=True)
        stack = np.stack(vectors + vectors[:1] * (self.width - len(vectors)))
        rows = execute(program.compiled(*self._variant(program)), stack)
        for reply, row in zip(replies, rows, strict=False):
            reply.set_result(row.copy())
        return [call for call in waiting if call[0] is not program]


def _on_threads(tasks: Sequence[Callable[[], Result]], width: int, gather: bool) -> list[Result]:
    results: list[Any] = [None] * len(tasks)
    stop, fresh = threading.Event(), iter(range(len(tasks)))
    inbox: queue.SimpleQueue = queue.SimpleQueue()  # of calls, errors, and None for a thread's end
    caller = _Gatherer(stop, inbox, width) if gather else Caller(stop)
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def work() -> None:
        try:
            with calling(caller), jax.default_device(device), jax.enable_x64(True):
                for index in fresh:
                    results[index] = tasks[index]()
            inbox.put(None)
        except BaseException as error:
            inbox.put(error)

    alive, waiting = min(width, len(tasks)), []
    try:
        for _ in range(alive):
            threading.Thread(target=work, name="sweepjax-task").start()
        while alive:
            if isinstance(message := inbox.get(), BaseException):
                raise message
            alive -= message is None
            waiting += [message] if message else []
            if isinstance(caller, _Gatherer) and len(waiting) == alive > 0:
                waiting = caller.serve(waiting)
    finally:
        stop.set()
    return results


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_many(
    tasks: Sequence[Callable[[], Result]], vectorize: bool | None = None, width: int | None = None
) -> list[Result]:
    """The results of the tasks. If they are vectorized, `width` of them run at a time."""
    if vectorize is None:
        vectorize = len(tasks) > 1 and vectorizes_by_default()
    if vectorize:
        return _on_threads(tasks, width or min(len(tasks), 256), True)
    return [task() for task in tasks] if len(tasks) < 2 else _on_threads(tasks, cores(), False)
