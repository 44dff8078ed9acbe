"""The times at which a function changes its formula, as at each sample of measured data.

Such a function compares t with something, rounds it, or looks it up in a table. The outcomes of
those operations are constant between two switches. The middle of a smooth step, pulse or dip
counts as a switch too, since it may be the only place where a narrow one can be seen.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .frozen import Frozen
from .graph import Graph, Step, run_steps, without_wrappers
from .intervals import EVEN, Interval, candidates, enclose, turns


def _negative(a: Array, *_: Array) -> Array:
    return a < 0


_SMOOTH = "tanh", "logistic", "erf", "erfc", "atan"
# For operations with real results that have kinks or jumps: which formula holds, by their inputs.
_BRANCH: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("abs", *_SMOOTH), _negative),
    "sign": jnp.sign,
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": jnp.round,
    "max": jnp.less,
    "min": jnp.less,
    "rem": lambda a, b: jnp.trunc(a / b),
    "clamp": lambda low, a, high: jnp.sign(a - low) + jnp.sign(a - high),
}
# What has a fixed value where they switch. For any other it is the input that varies.
_LEVEL: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne", "max", "min"), jnp.subtract),
    "rem": jnp.divide,
    "clamp": lambda low, a, high: (a - low) * (a - high),
}


class Switches(NamedTuple):
    """The part of a graph that decides when it switches."""

    graph: Graph
    arity: int  # how many arguments come before the arrays of params
    steps: list[Step]  # those that lead to the choices
    choices: list[Step]  # the steps that make a discrete choice from a real function of t alone
    may_return: bool  # a choice can change and change back, with no other changing in between
    varying: set[int]  # the real variables that depend on t
    deciding: set[int]  # the variables that go into a kink or a jump,
    tabled: set[int]  # and those that make up a table in which t is looked up


def _leading_to(steps: list[Step], wanted: set[int]) -> set[int]:
    """These variables, and all that they are computed from."""
    for step in reversed(steps):
        if not wanted.isdisjoint(step.outputs):
            wanted = wanted.union(step.inputs)
    return wanted


def _has_vertex(graph: Graph, step: Step) -> bool:
    """Whether it is an even function, as in a bell curve. That of t itself lies at the start."""
    square = step.primitive.name == "mul" and len(set(step.inputs)) == 1
    return (square or step.primitive.name in EVEN) and step.inputs[0] != graph.arguments[0]


def _is_sharp(graph: Graph, step: Step) -> bool:
    """Whether it has a kink or a jump."""
    name, discrete = step.primitive.name, not all(graph.is_real(i) for i in step.outputs)
    return discrete or (name in _BRANCH and name not in _SMOOTH)


@functools.lru_cache(256)
def _switches(stated: Graph, arity: int) -> Switches:
    graph = without_wrappers(stated)
    others, moving = (
        graph.depending_on(graph.arguments[1:arity]),
        graph.depending_on(graph.arguments[:1]),
    )
    steps = [step for step in graph.steps if step.outputs and others.isdisjoint(step.inputs)]
    varying = {i for i in moving if graph.is_real(i)}

    def chooses(step: Step) -> bool:
        return _is_sharp(graph, step) or step.primitive.name in _SMOOTH or _has_vertex(graph, step)

    choices = [step for step in steps if not varying.isdisjoint(step.inputs) and chooses(step)]
    needed = _leading_to(steps, {i for step in choices for i in step.inputs})
    steps = [step for step in steps if not needed.isdisjoint(step.outputs)]
    sharp = [step for step in choices if _is_sharp(graph, step)]
    tables = {i for s in sharp if s.primitive.name not in _LEVEL for i in s.inputs} - moving
    found = (_leading_to(steps, own) for own in ({i for s in sharp for i in s.inputs}, tables))
    may_return = any(turns(step, varying) for step in steps)
    return Switches(graph, arity, steps, choices, may_return, varying, *found)


def switches_of(function: Frozen, params: tuple[Any, ...] | None) -> Switches:
    """Those of a function whose first argument is t."""
    return _switches(function.graph, len(function.graph.arguments) - len(params or ()))


def may_jump_in_time(function: Frozen, params: tuple[Any, ...] | None) -> bool:
    """Whether one of its switches is more than a kink or a lookup by `jnp.interp`."""
    found, kinks = switches_of(function, params), ("abs", "max", "min", "clamp")
    sharp = [step for step in found.choices if _is_sharp(found.graph, step)]
    return any(step.helper != "interp" and step.primitive.name not in kinks for step in sharp)


def _inputs(function: Frozen, t: Array, params: tuple[Any, ...]) -> tuple[Switches, dict]:
    found = switches_of(function, params[0] if params else None)
    blanks = [np.zeros(found.graph.types[i][0]) for i in found.graph.arguments[1 : found.arity]]
    return found, found.graph.fixed | function.variables(t, *blanks, *params)


def _outcomes(graph: Graph, step: Step, inputs: Any) -> list[Array]:
    if all(graph.is_real(i) for i in step.outputs):
        parts = [_BRANCH.get(step.primitive.name, _negative)(*inputs)]
    else:
        outputs = zip(step.outputs, step.apply(inputs), strict=True)
        parts = [value for i, value in outputs if not graph.is_real(i)]
    return [jnp.nan_to_num(jnp.ravel(part).astype(float)) for part in parts]


def branches(function: Frozen, t: Array, params: tuple[Any, ...]) -> list[Array]:
    """Vectors that say which formulas hold at time t."""
    found, values = _inputs(function, t, params)
    values = run_steps(found.steps, values)
    inputs = ((step, [values[i] for i in step.inputs]) for step in found.choices)
    return [part for step, own in inputs for part in _outcomes(found.graph, step, own)]


@functools.lru_cache(256)
def _kinks(stated: Graph) -> tuple[Graph, list[Step]]:
    """A graph whose second argument is x, and its steps that make a sharp choice by x."""
    graph = without_wrappers(stated)
    varying = {i for i in graph.depending_on(graph.arguments[1:2]) if graph.is_real(i)}
    steps = [step for step in graph.steps if not varying.isdisjoint(step.inputs)]
    return graph, [step for step in steps if step.outputs and _is_sharp(graph, step)]


def has_kinks(function: Frozen) -> bool:
    """Whether a function of (t, x, u) may change its formula as x moves."""
    return bool(_kinks(function.graph)[1])


def looks_up_state(graph: Graph) -> bool:
    """Whether a function of (t, x, u) hands `jnp.interp` something that moves with x."""
    moving = graph.depending_on(graph.arguments[1:2])
    return any(
        step.helper == "interp" and not moving.isdisjoint(step.inputs) for step in graph.steps
    )


def sides_of(function: Frozen, *arguments: Any) -> Array:
    """A vector that changes whenever it does."""
    graph, choices = _kinks(function.graph)
    values = run_steps(graph.steps, graph.fixed | function.variables(*arguments))
    outcomes = (_outcomes(graph, step, [values[i] for i in step.inputs]) for step in choices)
    return jnp.concatenate([part for parts in outcomes for part in parts])


def levels(function: Frozen, t: Array, params: tuple[Any, ...]) -> list[Array]:
    """The same vectors, of smooth functions that have a fixed value where each entry changes."""
    found, values = _inputs(function, t, params)
    values, parts = run_steps(found.steps, values), []
    for step in found.choices:
        inputs = [values[i] for i in step.inputs]
        level = next(values[i] for i in step.inputs if i in found.varying)
        level = jnp.ravel(_LEVEL.get(step.primitive.name, lambda *_, own=level: own)(*inputs))
        parts += [jnp.resize(level, part.shape) for part in _outcomes(found.graph, step, inputs)]
    return parts


def may_hide_switch(function: Frozen, times: tuple[Array, Array], params: tuple[Any, ...]) -> Any:
    """False if the same formulas at both times surely mean that none changes in between."""
    found, values = _inputs(function, times[0], params)
    if not found.may_return:
        return False
    known = {index: Interval(value, value) for index, value in values.items()}
    known = enclose(found.steps, known | {found.graph.arguments[0]: Interval(*times)})
    doubt: Any = False
    for step in found.choices:
        points = candidates(step, [known[i] for i in step.inputs])
        outcomes = jnp.stack([jnp.concatenate(_outcomes(found.graph, step, one)) for one in points])
        doubt |= (outcomes != outcomes[0]).any()
    return doubt
