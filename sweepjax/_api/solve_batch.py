"""`solve_batch`: one problem for many γ, params, starting states or guesses."""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from .._compile.cluster import gather, on_first, process_count, process_index
from .._compile.drivers import run_many, vectorizes_by_default
from .._compile.program import Task, compile_seconds
from .._core.arguments import MAX_BATCH, whole
from .._core.runtime import local_devices
from .._core.status import Status
from .._integration.diagnosis import Verdict
from .._integration.integrators import Integrator
from .._integration.march import Path
from .._model.freezing import model_of
from .._model.problem import Problem
from .._model.structure import Model
from .._optimization.records import Journal, Outcome, Settings
from .._optimization.schedules import FixedGamma, Schedule
from .._optimization.search import search
from .._optimization.starts import next_starts
from .._results.archive import solutions_from, solutions_to
from .._results.report import solution_of
from .._results.solution import Batch, Solution
from .members import Members, able_to_hold
from .options import checked_settings, subject, warn_if_soft
from .progress import member_bar
from .simulate import require_finite_gamma

# About the memory that the lanes of one device may take, in float64 numbers.
_LANE_NUMBERS = 2**27


def solve_batch(
    problem: Problem,
    *,
    gammas: Any = None,
    params: Any = None,
    x0s: Any = None,
    guesses: Any = None,
    intervals: int = 50,
    tol: float = 1e-6,
    guess: Any = None,
    schedule: Schedule | None = None,
    integrator: Integrator | None = None,
    optimizer: Any = None,
    finish: bool = True,
    starts: int | Literal["auto"] = 1,
    seed: int = 0,
    progress: bool | None = None,
    throw: bool = False,
    max_evaluations: int | None = None,
    journal: Journal | None = None,
    chunk_size: int | None = None,
    vectorize: bool | None = None,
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
        journal: an `sj.Journal`, which keeps finished chunks so that a broken run can go on.
        chunk_size: how many members are worked on at a time. It bounds the memory.
        vectorize: True runs a chunk in lockstep under vmap; False gives each member to a thread.
            By default only a single CPU device uses threads, since they are faster there.
    """
    options, model = dict(locals()), model_of(able_to_hold(problem, params))
    settings = checked_settings(model, **options)
    together = len(next_starts(settings, []))
    members = Members(model, settings.intervals, gammas, params, x0s, guesses, guess)
    if members.gammas is not None:
        if schedule is not None:
            raise ValueError("gammas gives each member its own schedule; leave schedule out")
        require_finite_gamma(model, settings.integrator, members.gammas.max())
        warn_if_soft(problem, members.gammas.min())
    elif schedule is not None:
        warn_if_soft(problem, schedule.gamma_at(0))
    vectorize = vectorizes_by_default() if vectorize is None else vectorize
    if chunk_size is None:
        chunk_size = max(_lanes(model, settings) // together, 1) * process_count()
    chunk_size = min(whole("chunk_size", chunk_size, MAX_BATCH), members.size)
    width = -(-chunk_size // process_count()) * together

    if journal is not None:
        digest = subject(model, settings, *members.numbers())
        on_first(lambda: journal.claim(digest))

    began, compiled = time.perf_counter(), compile_seconds()
    solutions: list[Solution] = []
    with member_bar(progress if process_index() == 0 else False, members.size) as advance:
        while len(solutions) < members.size:
            name = f"chunk-{len(solutions)}"
            saved = on_first(functools.partial(journal.read, name)) if journal else None
            if saved is None:
                indices = range(len(solutions), min(len(solutions) + chunk_size, members.size))
                chunk = _solve_chunk(members, settings, indices, vectorize, width)
                if journal and not process_index():
                    journal.write(name, solutions_to(chunk))
            else:
                chunk = solutions_from(saved, model.stated)
            solutions += chunk
            advance(len(chunk))
    compiling = compile_seconds() - compiled
    batch = Batch.of(solutions, time.perf_counter() - began - compiling, compiling)
    if np.all(batch.status == Status.INVALID_INPUT):
        raise ValueError(f"no member of the batch is valid. Member 0: {batch.message[0]}")
    if warned := [i for i, member in enumerate(batch) if member.success and member.message]:
        text = f"{len(warned)} members have a warning. Member {warned[-1]}: "
        warnings.warn(text + batch.message[warned[-1]], RuntimeWarning, stacklevel=2)
    return batch


def _lanes(model: Model, settings: Settings) -> int:
    """A number of simultaneous solves that keeps the devices busy and fits their memory."""
    structure, devices = model.structure, local_devices()
    stage = structure.n + structure.rows
    numbers = 2**17 + 2000 * stage + 100 * settings.intervals * structure.m
    numbers += 8 * stage * structure.n * (structure.crowd is None)
    most = 32 if devices[0].platform == "cpu" else 1024
    return len(devices) * max(min(_LANE_NUMBERS // numbers, most), 1)


def _refused(model: Model, settings: Settings, error: Exception) -> Outcome:
    """The outcome of a member whose own data are wrong."""
    structure, nothing = model.structure, np.zeros((1, 0))
    states, forces = np.full((1, structure.width), np.nan), np.full((1, structure.r), np.nan)
    status = Status.INVALID_INPUT
    controls = np.full((settings.intervals, structure.m), np.nan)
    ends = nothing[0], nothing[0]
    path = Path(
        controls, np.zeros(1), states, forces, nothing, nothing, math.nan, *ends, status, 0.0
    )
    horizon = float(model.problem.nominal_horizon)
    return Outcome(Verdict(status, str(error)), controls, horizon, path)


def _attempt(
    members: Members, i: int, model: Model, settings: Settings, start: int
) -> Task[Outcome]:
    try:
        members.check(i)
        return (yield from search(model, settings, members.guess(i), start))
    except ValueError as error:
        return _refused(model, settings, error)


def _solve_chunk(
    members: Members,
    shared: Settings,
    indices: Sequence[int],
    vectorize: bool,
    width: int,
) -> list[Solution]:
    mine = indices[process_index() :: process_count()]
    models, settings = [members.model(i) for i in mine], [shared] * len(mine)
    if members.gammas is not None:
        settings = [
            dataclasses.replace(shared, schedule=FixedGamma(members.gammas[i])) for i in mine
        ]
    outcomes: list[list[Outcome]] = [[] for _ in mine]
    while wanted := [(k, i) for k, own in enumerate(outcomes) for i in next_starts(shared, own)]:
        tasks = [_attempt(members, mine[k], models[k], settings[k], i) for k, i in wanted]
        for (k, _), outcome in zip(wanted, run_many(tasks, vectorize, width), strict=True):
            outcomes[k].append(outcome)
    solved = [solution_of(*member) for member in zip(models, settings, outcomes, strict=True)]
    if process_count() == 1:
        return solved
    shares = [solutions_from(share, members.base.stated) for share in gather(solutions_to(solved))]
    shares[process_index()] = solved
    return [shares[k % len(shares)][k // len(shares)] for k in range(len(indices))]
