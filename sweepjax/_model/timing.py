"""Jumps at a time that moves, as when `where(t < 1, a, b)` meets a free horizon.

While its time is fixed, a jump only needs a node. Once it moves among the steps, their derivatives
miss it, as they would a jump in the state. Such a function is marked as `timed`, and `surfaces.py`
then takes its t for one more state.
"""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax

from .._core.arguments import is_traced
from .elements import switchable
from .frozen import Frozen
from .functions import SIGNATURES, with_fields
from .problem import Problem
from .structure import frozen_within
from .surfaces import arguments_for, deciding_times, surfaces_of


def timing_params(function: Frozen, params: Any) -> set[int]:
    """The numbers of the arrays of params that may decide when a function jumps."""
    arguments, deciding = function.graph.arguments, deciding_times(function.graph)
    own = arguments[len(arguments) - len(params or ()) :]
    return {number for number, argument in enumerate(own) if argument in deciding}


def _may_move(function: Frozen, params: Any, moving: Collection[int]) -> bool:
    """Whether a control, a traced number or one of the `moving` params decides such a time."""
    graph, deciding = function.graph, deciding_times(function.graph)
    traced = [index for index, own in zip(graph.held, function.held, strict=True) if is_traced(own)]
    controls = graph.arguments[2 : len(graph.arguments) - len(params or ())]
    decides = not deciding.isdisjoint([*traced, *controls])
    return decides or not timing_params(function, params).isdisjoint(moving)


def _jumps(function: Frozen, problem: Problem) -> bool:
    """Whether it jumps in t. Many that compare t, such as `jnp.interp`, are continuous."""
    sizes = problem.state_size, problem.control_size
    if not arguments_for(function, *sizes, problem.params):
        return False
    plain, timed = (
        surfaces_of([dataclasses.replace(function, timed=own)], *sizes, problem.params)
        for own in (False, True)
    )
    return (plain.count, plain.unlocated) != (timed.count, timed.unlocated)


def with_timing(problem: Problem, moving: Collection[int], stretched: bool) -> Problem:
    """A frozen problem with its marks, if these params move, or all steps are `stretched`."""

    def marked(part: Any) -> Any:
        if not (isinstance(part, Frozen) and deciding_times(part.graph)):
            return part
        timed = (stretched or _may_move(part, problem.params, moving)) and _jumps(part, problem)
        return part if timed == part.timed else dataclasses.replace(part, timed=timed)

    changes = {}
    for name, function in problem.functions.items():
        if function is not None and SIGNATURES[name][0] == "t":
            old, tree = jax.tree.flatten(function, lambda node: isinstance(node, Frozen))
            new = list(map(marked, old))
            if any(a is not b for a, b in zip(old, new, strict=True)):
                changes[name] = jax.tree.unflatten(tree, new)
    return with_fields(problem, **changes) if changes else problem


def timed_beside(problem: Problem) -> dict[str, list[Frozen]]:
    """The marked functions that do not drive the state, by the argument that they are part of."""
    driving, given = switchable(problem), problem.functions.items()
    found = {
        name: [one for one in frozen_within(function) if one.timed and one not in driving]
        for name, function in given
        if function is not None
    }
    return {name: own for name, own in found.items() if own}
