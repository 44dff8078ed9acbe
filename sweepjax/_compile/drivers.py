"""Run many tasks: in lockstep on vmapped programs, or each by itself on the CPU's cores."""

import os
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._core.runtime import local_devices
from .lanes import LANES
from .program import Job, Program, Result, Task, Upcoming, run

_DEVICES = "devices"


def vectorized(program: Program, devices: Sequence[Any]) -> Any:
    """The jitted program for a stack of inputs, whose rows are shared out among the devices.

    Each device loops until its own rows are done, with no communication.
    """
    lanes = jax.vmap(program.on_vectors, axis_name=LANES)
    if len(devices) == 1:
        return jax.jit(lanes)
    mesh, rows = Mesh(np.array(devices), (_DEVICES,)), PartitionSpec(_DEVICES)
    spread = jax.shard_map(lanes, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    return jax.jit(spread, in_shardings=NamedSharding(mesh, rows))


def _lockstep(tasks: Sequence[Task[Result]], width: int) -> list[Result]:
    devices = local_devices()
    width = -(-width // len(devices)) * len(devices)
    results: list[Any] = [None] * len(tasks)
    waiting: dict[int, Job] = {}

    def variant(program: Program) -> tuple[Any, Any]:
        stack = jax.ShapeDtypeStruct((width, program.inputs.size), float)
        return width, lambda: vectorized(program, devices).lower(stack)

    def advance(index: int, reply: Any) -> None:
        try:
            job = tasks[index].send(reply)
            while isinstance(job, Upcoming):
                for program in job.programs:
                    program.prepare(*variant(program))
                job = tasks[index].send(reply)
            waiting[index] = job
        except StopIteration as stop:
            results[index] = stop.value

    fresh = iter(range(len(tasks)))
    while True:
        # A finished task's lane goes to the next task.
        while len(waiting) < width and (index := next(fresh, None)) is not None:
            advance(index, None)
        if not waiting:
            return results
        # Small programs go first, so that the tasks meet again at the optimizer's loop.
        program = min((job.program for job in waiting.values()), key=lambda p: p.inputs.size)
        indices = [index for index, job in waiting.items() if job.program is program]
        vectors = [waiting.pop(index).vector for index in indices]
        stack = np.stack(vectors + vectors[:1] * (width - len(vectors)))
        replies = np.asarray(program.compiled(*variant(program))(stack))
        for index, reply in zip(indices, replies, strict=False):
            advance(index, reply.copy())


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _threaded(tasks: Sequence[Task[Result]]) -> list[Result]:
    stop, device = threading.Event(), local_devices()[0]
    explicit = jax.config.jax_default_device is not None  # type: ignore[attr-defined]

    def work(task: Task[Result]) -> Result:
        with jax.default_device(device if explicit else None):
            return run(task, stop)

    pool = ThreadPoolExecutor(min(cores(), len(tasks)))
    try:
        return list(pool.map(work, tasks))
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def vectorizes_by_default() -> bool:
    """vmap pays on an accelerator, and it is what spreads work over several devices.

    On one CPU device, lanes that wait for each other cost more than vmap saves.
    """
    devices = local_devices()
    return len(devices) > 1 or devices[0].platform != "cpu"


def run_many(
    tasks: Sequence[Task[Result]], vectorize: bool | None = None, width: int | None = None
) -> list[Result]:
    """Drive tasks to their ends. If they are vectorized, `width` of them run at a time."""
    if vectorize is None:
        vectorize = len(tasks) > 1 and vectorizes_by_default()
    if vectorize:
        return _lockstep(tasks, width or min(len(tasks), 256))
    return [run(task) for task in tasks] if len(tasks) < 2 else _threaded(tasks)
