"""`solve` under `grad`, `jvp` and `vmap` outside any `jit`: plain solves, and their derivatives."""

import dataclasses
import functools
from typing import Any

import numpy as np

from .._compile.batching import run_many
from .._compile.eager import Staged, call_kept, on_values
from .._core.status import Status
from .._derivative.chain import Numbers
from .._derivative.rule import model_with
from .._model.structure import Model, Structure
from .._optimization.driver.records import Outcome, Settings, best_of
from .._optimization.driver.search import search
from .._results.leaves import Leaves, leaves_of
from .._results.report import solution_of
from .._results.sensitivity import optimum_of
from .attaching import Found, attached
from .options import guess_of, settings_with


def _found(model: Model, settings: Settings, outcomes: list[Outcome]) -> Found:
    best = best_of(outcomes)
    if not best.path.ok:
        raise Staged
    leaves = leaves_of(solution_of(model, settings, outcomes))
    ends_well = best.verdict.status in (Status.SUCCESS, Status.INACCURATE)
    is_minimum = ends_well and not (best.stalled or best.jump or best.untouched)
    return Found(leaves, optimum_of(model, settings, best), np.bool_(is_minimum))


class _Plain:
    """Solves the members of a transformed call as plain calls. `stiff` says if some f was so."""

    def __init__(self, structure: Structure, settings: Settings) -> None:
        self.structure, self.settings, self.stiff = structure, settings, False

    def _posed(self, numbers: Numbers) -> tuple[Model, Settings]:
        model = model_with(self.structure, numbers)
        if np.isnan(model.data).any():
            raise Staged
        own = {"constraints": model.problem.constraints, "params": model.problem.params}
        return dataclasses.replace(model, **own), settings_with(self.settings, numbers)

    def __call__(self, members: list[tuple[Numbers, Any]]) -> list[Found]:
        """Raises `Staged` where a plain call raises or has no path, and a traced one has a code."""
        starts = self.settings.starts or 1
        try:
            posed = [self._posed(numbers) for numbers, _ in members]
            tasks = [
                functools.partial(search, model, own, guess_of(model.problem, guess, own), index)
                for (model, own), (_, guess) in zip(posed, members, strict=True)
                for index in range(starts)
            ]
            outcomes = run_many(tasks)
        except ValueError as error:
            raise Staged from error
        self.stiff = any(outcome.stiff for outcome in outcomes)
        groups = (outcomes[first : first + starts] for first in range(0, len(outcomes), starts))
        return [_found(*member, group) for member, group in zip(posed, groups, strict=True)]


def solve_eagerly(model: Model, settings: Settings, numbers: Numbers, guess: Any) -> Leaves:
    """The leaves of the solution. Raises `Staged` if the traced driver has to make them."""
    structure = model.structure
    if not structure.layout.complete:  # a plain crowd's neighbour lists have any length
        raise Staged
    found = on_values(plain := _Plain(structure, settings), (numbers, guess))
    structure = structure.variant(structure.layout, structure.stiff or plain.stiff)
    free, schedule = isinstance(settings.grid, str), type(settings.schedule).__name__
    key = "attached", settings.intervals, settings.tol, settings.integrator.substeps, free, schedule
    settings = settings.quiet(grid="free" if free else None)

    def with_derivatives(inputs: tuple[Numbers, Found]) -> Leaves:
        return attached(structure, settings, *inputs)

    return call_kept(structure, key, with_derivatives, (numbers, found), found.leaves)
