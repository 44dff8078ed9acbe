"""`solve`: optimal controls for one problem."""

import dataclasses
import functools
import time
import warnings
from typing import Any, Literal

from .._compile.batching import run_many
from .._compile.program import compile_seconds
from .._core.arguments import is_traced
from .._core.status import SolveError
from .._integration.integrators import Integrator
from .._model.freezing import model_of
from .._model.problem import Problem
from .._model.structure import Model
from .._optimization.driver.deadline import search_in_time
from .._optimization.driver.records import Journal, Outcome, Settings
from .._optimization.driver.starts import next_starts
from .._optimization.driver.watch import Watch
from .._optimization.schedules import Schedule
from .._results.journal import claimed
from .._results.report import solution_of
from .._results.solution import Solution
from .._transcription.guess import Guess, WarmStart, sampled
from .entry import entry_point
from .options import checked_settings, guess_of, subject, warm_start, warn_if_soft
from .progress import shown
from .traced import require_traceable, solve_traced
from .tracking import following


@entry_point
def solve(
    problem: Problem,
    *,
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
    throw: bool = True,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    journal: Journal | None = None,
) -> Solution:
    """Find piecewise-constant controls that minimize the cost on the sweeping process.

    Args:
        intervals: N, the number of intervals on which the control is constant: 50, or what a
            given `grid` has.
        grid: the N + 1 control times as shares of T, or "free" to optimize them too. By default
            the intervals are equal.
        tol: relative to max(1, |cost|). γ rises and the steps shrink until the penalized cost,
            the real cost and the real cost on a coarser grid agree to `tol`, and the end and path
            constraints hold to `tol`. A cost or constraint in small units is held to its own
            size. It is 1e-6 by default, or for a crowd as many digits as its cost has.
        guess: an `(N, m)` array, a constant, a function of t, a `Solution` on any grid, or
            `solution.shifted(time)`. It is projected onto U.
        state_guess: a function of t, or rows of states at equally spaced times from 0 to T. The
            solve starts from them, or from the controls that follow them most closely.
        schedule: `LinearSchedule` or `FixedGamma`, in place of the default.
        integrator: `Implicit()` by default; `RK4(substeps)` or `Adaptive(solver)`.
        optimizer: L-BFGS by default; any optax optimizer, `Newton()` or `NelderMead()`.
        finish: whether projected L-BFGS, and then Newton's method if it is needed, go on from where
            an optax optimizer stops. If False, that one runs alone, through tanh.
        starts: the guess and `starts` − 1 random starts are solved, and the best is returned.
            "auto" adds starts until new ones stop finding lower minima.
        seed: of everything random.
        progress: show a live line, and a row for each γ. By default a terminal gets both, a
            notebook the line, and a log a line now and then if the work is long.
        throw: raise `SolveError` unless the solve succeeds. If False, only `status` says so.
        max_evaluations: the budget of each start, 50,000 by default.
        max_seconds: a bound on the whole wait, with compiling. The status is then
            `budget_exhausted`, and the controls are the best feasible ones so far, or else the
            least infeasible. Checking their cost comes on top.
        journal: an `sj.Journal`, which keeps finished stages so that a broken run can go on.

    It also runs under jit, vmap, grad and scan. Then nothing is raised or shown, and `code` is
    nonzero where a plain call would not be a success. Under jit and scan there are fewer restarts.

    Ctrl-C raises `KeyboardInterrupt` as usual, with the best result so far as its `solution`.
    """
    options, model = dict(locals()), model_of(problem)
    settings = checked_settings(model, **options)
    if schedule is not None:
        warn_if_soft(problem, schedule.gamma_at(0))
    guess, states = following(problem, model, state_guess, guess, settings)
    if not isinstance(guess := warm_start(guess), WarmStart | None):
        guess = sampled(model.problem, guess, settings.intervals, settings.grid)
    if is_traced((model.data, model.ranges, guess, schedule, settings.grid)):
        require_traceable(optimizer, starts, journal, max_seconds)
        return solve_traced(model, settings, guess)
    first = guess_of(model.problem, guess, settings)._replace(states=states)
    watch = Watch()
    try:
        with (
            claimed(journal, lambda: subject(model, settings, first)),
            shown(progress, watch) as row,
        ):
            watched = dataclasses.replace(settings, on_stage=row, journal=journal, watch=watch)
            solution = solve_checked(model, watched, first)
    except KeyboardInterrupt as interrupt:
        best = watch.best_so_far()
        keep(interrupt, solution_of(model, settings, [best]) if best else None)
        raise
    if solution.success and solution.message:
        warnings.warn(solution.message, RuntimeWarning, stacklevel=3)
    if throw and not solution.success:
        raise SolveError(solution.status, solution.message, solution, solution.trajectory)
    return solution


def keep(interrupt: KeyboardInterrupt, solution: Solution | None) -> None:
    """Let an interrupt carry what was found until then."""
    vars(interrupt)["solution"] = solution
    if solution is not None:
        interrupt.add_note(
            f"The best so far, {solution!r}, is this exception's `solution`. At a prompt or in a "
            "notebook that is sys.last_value.solution."
        )


def solve_checked(model: Model, settings: Settings, guess: Guess) -> Solution:
    """`solve` after its checks."""
    began, compiled = time.perf_counter(), compile_seconds()
    silent = dataclasses.replace(settings, on_stage=None, on_iterate=None)
    outcomes: list[Outcome] = []
    while starts := next_starts(settings, outcomes):
        outcomes += run_many(
            [
                functools.partial(search_in_time, model, silent if i else settings, guess, i)
                for i in starts
            ]
        )
    compiling = compile_seconds() - compiled
    return solution_of(
        model,
        settings.quiet(watch=None),
        outcomes,
        time.perf_counter() - began - compiling,
        compiling,
    )
