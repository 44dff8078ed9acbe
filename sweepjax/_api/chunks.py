"""Solving the members of a batch a chunk at a time, and finding finished chunks again."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._compile.batching import run_many
from .._compile.cluster import gather, on_first, process_count, process_index
from .._core.status import Status
from .._integration.decision import Decision
from .._integration.diagnosis import Verdict
from .._integration.paths import Path
from .._model.structure import Model
from .._optimization.driver.deadline import ran_out_of_time, search_in_time
from .._optimization.driver.records import Journal, Outcome, Settings
from .._optimization.driver.starts import next_starts
from .._optimization.schedules import FixedGamma
from .._results.archive import solutions_from, solutions_to
from .._results.report import solution_of
from .._results.solution import Solution
from .members import Members
from .options import guess_of


def _refused(model: Model, settings: Settings, error: Exception) -> Outcome:
    """The outcome of a member whose own data are wrong."""
    structure, nothing = model.structure, np.zeros((1, 0))
    states, forces = np.full((1, structure.width), np.nan), np.full((1, structure.r), np.nan)
    status = Status.INVALID_INPUT
    controls = np.full((settings.intervals, structure.m), np.nan)
    ends, zero = (nothing[0], nothing[0]), np.zeros(1)
    path = Path(
        controls, zero, zero, states, forces, nothing, nothing, math.nan, *ends, status, 0.0
    )
    decision = Decision(controls, float(model.problem.nominal_horizon), None, model.values)
    return Outcome(Verdict(status, str(error)), decision, path)


def _attempt(
    members: Members, i: int, model: Model, settings: Settings, start: int, before: Solution | None
) -> Outcome:
    try:
        members.check(i)
        warm = before is not None and before.success
        guess = guess_of(model.problem, before, settings) if warm else members.guess(i)
        return search_in_time(model, settings, guess, start)
    except ValueError as error:
        return _refused(model, settings, error)


def _solve(
    members: Members,
    shared: Settings,
    indices: Sequence[int],
    vectorize: bool,
    width: int,
    before: Solution | None,
) -> list[Solution]:
    models, settings = [members.model(i) for i in indices], [shared] * len(indices)
    if members.gammas is not None:
        settings = [
            dataclasses.replace(shared, schedule=FixedGamma(members.gammas[i])) for i in indices
        ]
    outcomes: list[list[Outcome]] = [[] for _ in indices]
    while wanted := [(k, i) for k, own in enumerate(outcomes) for i in next_starts(shared, own)]:
        tasks = [
            functools.partial(_attempt, members, indices[k], models[k], settings[k], i, before)
            for k, i in wanted
        ]
        for (k, _), outcome in zip(wanted, run_many(tasks, vectorize, width), strict=True):
            outcomes[k].append(outcome)
    return [solution_of(*member) for member in zip(models, settings, outcomes, strict=True)]


@dataclasses.dataclass
class Chunks:
    """The finished chunks of one batch. Chunk k starts at member `firsts[k]`."""

    members: Members
    settings: Settings
    journal: Journal | None
    vectorize: bool
    width: int
    continues: bool  # each chunk is one member, which starts from the one before
    last: Solution | None = None
    firsts: list[int] = dataclasses.field(default_factory=lambda: [0])

    def _solve_here(self, indices: Sequence[int], timed: bool = False) -> list[Solution]:
        settings = self.settings if timed else self.settings.timed(math.inf)
        before = None
        if self.continues and indices and indices[0]:
            before = self.last if indices[0] == self.firsts[-1] else self.again(indices[0] - 1)[0]
        return _solve(self.members, settings, indices, self.vectorize, self.width, before)

    def _solve_together(self, indices: Sequence[int]) -> list[Solution]:
        solved = self._solve_here(indices[process_index() :: process_count()], timed=True)
        if process_count() == 1:
            return solved
        shares = [self._unpack(share) for share in gather(solutions_to(solved))]
        shares[process_index()] = solved
        return [shares[k % len(shares)][k // len(shares)] for k in range(len(indices))]

    def _unpack(self, arrays: dict[str, Any]) -> list[Solution]:
        return solutions_from(arrays, self.members.base.stated)

    def next(self, size: int) -> list[Solution]:
        """Finish one more chunk, or take it from the journal."""
        first, journal = self.firsts[-1], self.journal
        saved = on_first(functools.partial(journal.read, f"chunk-{first}")) if journal else None
        chunk = [] if saved is None else self._unpack(saved)
        if not chunk or any(ran_out_of_time(one.message) for one in chunk):
            size = len(chunk) or size
            chunk = self._solve_together(range(first, min(first + size, self.members.size)))
            if journal and not process_index():
                journal.write(f"chunk-{first}", solutions_to(chunk))
        self.firsts.append(first + len(chunk))
        self.last = chunk[-1]
        return chunk

    def again(self, k: int) -> list[Solution]:
        """Chunk k from the journal. What that does not hold is solved for once more."""
        indices = range(*self.firsts[k : k + 2])
        saved = self.journal.read(f"chunk-{indices[0]}") if self.journal else None
        if saved is None:
            return self._solve_here(indices)
        return [self._revived(i, one) for i, one in zip(indices, self._unpack(saved), strict=True)]

    def _revived(self, i: int, saved: Solution) -> Solution:
        def gains(compute: bool) -> Any:
            held = saved.make_gains(False)
            return self._solve_here([i])[0].make_gains(True) if compute and held is None else held

        return dataclasses.replace(
            saved, make_gains=gains, make_sensitivity=lambda: self._solve_here([i])[0].sensitivity()
        )
