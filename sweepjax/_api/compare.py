"""Several methods on one problem, side by side."""

import dataclasses
import hashlib
import inspect
import math
from collections.abc import Generator, Mapping
from typing import Any

import numpy as np

from .._compile.program import solving_seconds
from .._core.arguments import is_traced
from .._model.freezing import model_of
from .._model.functions import with_fields
from .._model.problem import Problem
from .._model.structure import Model
from .._optimization.driver.deadline import ran_out_of_time
from .._optimization.driver.records import Journal
from .._optimization.driver.watch import Watch
from .._results.archive import solutions_from, solutions_to
from .._results.comparison import Comparison, Entry
from .._results.journal import claimed
from .options import checked_settings, guess_of, subject
from .progress import shown
from .simulate import simulate
from .solve import solve, solve_checked
from .tracking import following

_SPACING = 1.3  # the least ratio of the evaluations at two points of a curve


def _prepared(problem: Problem, model: Model, options: Mapping[str, Any]) -> tuple[Any, ...]:
    bound = inspect.signature(solve).bind(model.problem, **options)
    bound.apply_defaults()
    given = bound.arguments
    settings = checked_settings(model, **given)
    if is_traced((model.data, model.ranges, given["guess"], settings.schedule, settings.grid)):
        raise TypeError(
            "compare times its methods in Python, so it cannot run under jit, vmap or grad"
        )
    guess, states = following(problem, model, given["state_guess"], given["guess"], settings)
    first = guess_of(model.problem, guess, settings)._replace(states=states)
    return model, settings, first, given["progress"]


def _entry(label: str, model: Any, settings: Any, guess: Any, progress: Any) -> Entry:
    iterates: list[Any] = []

    def observe(evaluations: int, clock: float, decision: Any) -> None:
        if not iterates or evaluations >= _SPACING * iterates[-1][0]:
            iterates.append((evaluations, clock, decision()))

    watched = dataclasses.replace(settings.timed(settings.max_seconds), on_iterate=observe)
    with shown(progress, watch := Watch()) as row:
        began = solving_seconds()
        solution = solve_checked(
            model, dataclasses.replace(watched, on_stage=row, watch=watch), guess
        )
    # A short solve is timed again, since the first run of compiled code is slow to start.
    if solution.seconds < 2 and not ran_out_of_time(solution.message):
        iterates.clear()
        began, compiling = solving_seconds(), solution.compile_seconds
        solution = solve_checked(model, watched.timed(math.inf), guess)
        solution = dataclasses.replace(solution, compile_seconds=compiling)
    rows = []
    for evaluations, clock, (controls, horizon, shares, values) in iterates:
        problem = with_fields(
            model.at(values).stated,
            project_start=model.problem.project_start or model.structure.floating,
        )
        path = simulate(
            problem, controls, horizon=horizon, grid=shares, tol=settings.tol, throw=False
        )
        rows.append((evaluations, clock - began, path.cost if path.success else math.nan))
    rows.append((max(solution.evaluations, 1), solution.seconds, solution.cost))
    return Entry(label, solution, np.array(rows))


def entries(
    problem: Problem, methods: Mapping[str, Mapping[str, Any]], journal: Journal | None
) -> Generator[Entry, None, None]:
    """Check all methods, and then run each, unless the journal has it."""
    model = model_of(problem)
    prepared = {label: _prepared(problem, model, options) for label, options in methods.items()}

    def all_subjects() -> str:
        return hashlib.sha256(
            repr([subject(*own[:3]) for own in prepared.values()]).encode()
        ).hexdigest()

    with claimed(journal, all_subjects):
        for index, (label, inputs) in enumerate(prepared.items()):
            if saved := journal and journal.read(f"method-{index}"):
                solution = solutions_from(saved, model.stated)[0]
                if not ran_out_of_time(solution.message):
                    yield Entry(label, solution, saved["curve"])
                    continue
            entry = _entry(label, *inputs)
            if journal:
                arrays = solutions_to([entry.solution]) | {"curve": entry.curve}
                journal.write(f"method-{index}", arrays)
            yield entry


def compare(
    problem: Problem,
    methods: Mapping[str, Mapping[str, Any]],
    *,
    optimum: float | None = None,
    journal: Journal | None = None,
    **shared: Any,
) -> Comparison:
    """Solve one problem by several methods, one after another.

    Args:
        methods: for each label, the options of `solve` that make the method.
        optimum: the exact optimal cost, if it is known.
        journal: an `sj.Journal`, which keeps finished methods so that a broken run can go on.
        shared: options of `solve` for all methods. With one `guess` and `seed` they start alike.
            Each has its own `max_seconds`.
    """
    options = {label: {**shared, **own} for label, own in methods.items()}
    return Comparison(tuple(entries(problem, options, journal)), optimum)
