"""Which functions switch at a time that moves, as when `where(t < 1, a, b)` meets a free horizon.

While its time is fixed, a switch only needs a node. Once it moves among the steps, their
derivatives miss it. The step that holds it is then cut there (`cutting.py`). Where that cannot
serve, the function is marked as `timed`, and `surfaces.py` takes its t for one more state.
"""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import jax

from .._core.arguments import is_traced
from .comparisons import arguments_for, steers_times
from .elements import switchable
from .frozen import Frozen
from .functions import SIGNATURES, with_fields
from .problem import Problem
from .structure import frozen_within
from .surfaces import surfaces_of
from .switches import switches_of


class Moving(NamedTuple):
    """What an optimizer or a derivative may change, beside all that is traced."""

    params: Collection[int] = ()  # by the numbers of their arrays
    steps: bool = False  # their times, as under a free horizon or grid


def _sources(function: Frozen, params: Any, moving: Moving) -> list[int]:
    """The variables of its graph that move."""
    graph, arrays = function.graph, params or ()
    own = zip(graph.arguments[len(graph.arguments) - len(arrays) :], arrays, strict=True)
    found = [i for k, (i, array) in enumerate(own) if k in moving.params or is_traced(array)]
    return found + [i for i, held in zip(graph.held, function.held, strict=True) if is_traced(held)]


def _moves(function: Frozen, params: Any, moving: Moving) -> bool:
    deciding = switches_of(function, params).deciding
    return bool(deciding and (moving.steps or deciding & {*_sources(function, params, moving)}))


def _jumps(function: Frozen, problem: Problem) -> bool:
    """Whether it jumps in t. Many that compare t, such as `jnp.interp`, are continuous."""
    sizes = problem.state_size, problem.control_size
    if not arguments_for(function, *sizes, problem.params):
        return False
    plain, timed = (
        surfaces_of([dataclasses.replace(function, timed=own)], sizes[0], problem.params)
        for own in (False, True)
    )
    return (plain.count, plain.unlocated) != (timed.count, timed.unlocated)


def _marked(name: str, function: Frozen, problem: Problem, moving: Moving) -> Frozen:
    """Steps are not cut for a time that the control sets, a table's own times, or a path's."""
    params, tabled = problem.params, switches_of(function, problem.params).tabled
    timed = name == "path_inequalities" and _moves(function, params, moving)
    timed |= bool(tabled and tabled & {*_sources(function, params, moving)})
    timed |= function in switchable(problem) and steers_times(function.graph)
    timed = timed and _jumps(function, problem)
    return function if timed == function.timed else dataclasses.replace(function, timed=timed)


def with_timing(problem: Problem, moving: Moving) -> tuple[Problem, tuple[str, ...]]:
    """A frozen problem with its marks, and the functions at whose switches steps are cut."""
    changes, cutting = {}, []
    for name, function in problem.functions.items():
        if function is None or SIGNATURES[name][0] != "t":
            continue
        old, tree = jax.tree.flatten(function, lambda node: isinstance(node, Frozen))
        new = [_marked(name, a, problem, moving) if isinstance(a, Frozen) else a for a in old]
        if any(a is not b for a, b in zip(old, new, strict=True)):
            changes[name] = jax.tree.unflatten(tree, new)
        parts = (part for part in new if isinstance(part, Frozen) and not part.timed)
        if name != "path_inequalities" and any(_moves(a, problem.params, moving) for a in parts):
            cutting.append(name)
    return with_fields(problem, **changes) if changes else problem, tuple(cutting)


def has_unsteady_jump(problem: Problem) -> bool:
    """Whether the set jumps in time, or some function does so at a time that the params set."""
    every = Moving(range(len(problem.params or ())))
    return any(
        (name == "constraints" or _moves(part, problem.params, every)) and _jumps(part, problem)
        for name, function in problem.functions.items()
        if function is not None and SIGNATURES[name][0] == "t"
        for part in frozen_within(function)
    )


def timed_beside(problem: Problem) -> dict[str, list[Frozen]]:
    """The marked functions that do not drive the state, by the argument that they are part of."""
    driving, given = switchable(problem), problem.functions.items()
    found = {
        name: [one for one in frozen_within(function) if one.timed and one not in driving]
        for name, function in given
        if function is not None
    }
    return {name: own for name, own in found.items() if own}
