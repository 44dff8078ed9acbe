"""`solve_batch`: one problem for many γ, params, starting states or guesses."""

import os
import time
import warnings
from typing import Any, Literal

import jax
import numpy as np

from .._compile.cluster import meet, process_count, process_index
from .._compile.lanes import vectorizes_by_default
from .._compile.program import compile_seconds
from .._core.arguments import MAX_BATCH, is_traced, whole
from .._core.runtime import local_devices
from .._core.status import Status
from .._integration.integrators import Integrator
from .._model.freezing import model_of
from .._model.problem import Problem
from .._model.structure import Model
from .._optimization.driver.records import Journal, Settings
from .._optimization.driver.starts import next_starts
from .._optimization.schedules import FixedGamma, Schedule
from .._results.journal import claimed
from .._results.solution import Batch, Solution
from .._results.stored import PART, Stored
from .chunks import Chunks
from .entry import entry_point
from .members import Members, able_to_hold
from .options import checked_settings, subject, warn_if_soft
from .progress import member_bar
from .simulate import require_finite_gamma
from .solve import keep
from .tracking import following

# About the memory that the lanes of one device may take, in float64 numbers.
_LANE_NUMBERS = 2**27
_MEMBER_BYTES = 100_000  # about what a finished member of a small problem holds


@entry_point
def solve_batch(
    problem: Problem,
    *,
    gammas: Any = None,
    params: Any = None,
    x0s: Any = None,
    guesses: Any = None,
    intervals: int | None = None,
    grid: Any = None,
    tol: float | None = None,
    guess: Any = None,
    state_guess: Any = None,
    schedule: Schedule | None = None,
    integrator: Integrator | None = None,
    optimizer: Any = None,
    finish: bool = True,
    starts: int | Literal["auto"] = 1,
    seed: int = 0,
    progress: bool | None = None,
    throw: bool = False,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    journal: Journal | None = None,
    chunk_size: int | None = None,
    vectorize: bool | None = None,
    continuation: bool = False,
) -> Batch:
    """Solve B variants of a problem. Member i takes entry i of each batch argument given.

    A member that fails only gets its status, whatever `throw` says. Batches spread over all
    local devices, and over all processes joined by `jax.distributed`; each process gets the
    whole result. The other arguments are those of `solve`.

    Args:
        gammas: `(B,)`; member i is solved under `FixedGamma(gammas[i])`.
        params: the problem's params with a leading axis B on the leaves that vary, or a list of
            B params. A dict may leave out keys that stay as they are.
        x0s: `(B, n)`.
        guesses: B guesses, each in any form that `solve` takes.
        max_seconds: a bound on the wait for the whole batch. A member that has not begun by then
            gets the cost of its guess.
        journal: an `sj.Journal`, which keeps finished chunks so that a broken run can go on.
            A batch of over 256 members is then read from it, and not held in memory.
        chunk_size: how many members are worked on at a time. It bounds the memory.
        vectorize: True runs a chunk in lockstep under vmap; False gives each member to a thread.
            By default only a single CPU device uses threads, since they are faster there.
        continuation: start each member from the answer of the one before, if that is a success. A
            grid of γ then follows one local minimum. The members are solved one by one.
    """
    options = dict(locals())
    _refuse_traced(gammas, params, x0s, guesses, guess, state_guess, schedule, grid)
    model = model_of(able_to_hold(problem, params))
    _refuse_traced(model.data, model.ranges)
    settings = checked_settings(model, **options)
    together = len(next_starts(settings, []))
    if state_guess is not None and guesses is not None:
        raise ValueError("state_guess gives all members one start; leave guesses out")
    # Any γ stands for the members' own, none of which the direct method takes.
    own = settings if gammas is None else settings.quiet(schedule=FixedGamma(1.0))
    guess, states = following(problem, model, state_guess, guess, own)
    members = Members(model, settings, gammas, params, x0s, guesses, guess)
    members.first_guess = members.first_guess._replace(states=states)
    if members.gammas is not None:
        if schedule is not None:
            raise ValueError("gammas gives each member its own schedule; leave schedule out")
        require_finite_gamma(model, settings.integrator, members.gammas.max())
        warn_if_soft(problem, members.gammas.min())
    elif schedule is not None:
        warn_if_soft(problem, schedule.gamma_at(0))
    if not isinstance(continuation, bool | np.bool_):
        raise TypeError(f"continuation must be True or False, got {continuation!r}")
    if continuation and guesses is not None:
        raise ValueError("continuation gives each member its start; leave guesses out")
    chunk_size = 1 if continuation else chunk_size
    vectorize = vectorizes_by_default() if vectorize is None else vectorize
    if chunk_size is None:
        chunk_size = max(_lanes(model, settings) // together, 1) * process_count()
    chunk_size = min(whole("chunk_size", chunk_size, MAX_BATCH), members.size)
    width = -(-chunk_size // process_count()) * together

    stored = journal is not None and members.size > PART
    if not stored:
        _check_memory(members.size)
    chunks = Chunks(members, settings, journal, vectorize, width, continuation)

    meet()
    began, compiled = time.perf_counter(), compile_seconds()
    held: list[Solution] = []
    with (
        claimed(
            journal,
            lambda: subject(model, settings, *members.numbers(), continuation or None),
            shared=True,
        ),
        member_bar(progress if process_index() == 0 else False, members.size) as advance,
    ):
        while chunks.firsts[-1] < members.size:
            try:
                chunk = chunks.next(chunk_size)
            except KeyboardInterrupt as interrupt:
                keep(interrupt, Batch.of(held, np.nan, np.nan) if held else None)
                raise
            held += [] if stored else chunk
            advance(len(chunk))
        compiling = compile_seconds() - compiled
        solutions = Stored(np.diff(chunks.firsts).tolist(), chunks.again) if stored else held
        batch = Batch.of(solutions, time.perf_counter() - began - compiling, compiling)
    if np.all(batch.status == Status.INVALID_INPUT):
        raise ValueError(f"no member of the batch is valid. Member 0: {batch.message[0]}")
    if warned := [i for i in np.flatnonzero(batch.success) if batch.message[i]]:
        text = f"{len(warned)} members have a warning. Member {warned[-1]}: "
        warnings.warn(text + batch.message[warned[-1]], RuntimeWarning, stacklevel=3)
    return batch


def _refuse_traced(*arguments: Any) -> None:
    parts = jax.tree.leaves(arguments, is_leaf=lambda part: isinstance(part, Solution))
    if is_traced([part.cost if isinstance(part, Solution) else part for part in parts]):
        raise TypeError(
            "solve_batch works through its members in Python, so it cannot run under jit, vmap, "
            "grad or scan. Use jax.vmap over sj.solve there."
        )


def _check_memory(size: int) -> None:
    """Refuse a batch whose finished members this machine cannot hold."""
    if "SC_PHYS_PAGES" not in getattr(os, "sysconf_names", ()):
        return
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if size * _MEMBER_BYTES > memory:
        raise ValueError(
            f"{size:,} members need about {size * _MEMBER_BYTES / 1e9:.0f} GB of memory, and this "
            f"machine has {memory / 1e9:.0f}. Pass journal=sj.Journal(folder) to keep them on disk."
        )


def _lanes(model: Model, settings: Settings) -> int:
    """A number of simultaneous solves that keeps the devices busy and fits their memory."""
    structure, devices = model.structure, local_devices()
    stage = structure.n + structure.rows
    numbers = 2**17 + 2000 * stage + 100 * settings.intervals * structure.m
    numbers += 8 * stage * structure.n * structure.layout.complete
    most = 32 if devices[0].platform == "cpu" else 1024
    return len(devices) * max(min(_LANE_NUMBERS // numbers, most), 1)
