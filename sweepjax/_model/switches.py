"""The times at which a function changes its formula, as at each sample of measured data.

Such a function compares t with something, rounds it, or looks it up in a table. The outcomes of
those operations are constant between two switches, so bisection finds even the narrowest spike.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .frozen import Frozen
from .graph import Graph, Step, run_steps

# For operations with real results that have kinks or jumps: which formula holds, by their inputs.
_BRANCH: dict[str, Callable[..., Any]] = {
    "abs": lambda a: a < 0,
    "sign": jnp.sign,
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": jnp.round,
    "max": jnp.less,
    "min": jnp.less,
    "rem": lambda a, b: jnp.trunc(a / b),
    "clamp": lambda low, a, high: jnp.sign(a - low) + jnp.sign(a - high),
}


def _is_real(graph: Graph, variable: int) -> bool:
    return jnp.issubdtype(graph.types[variable][1], np.inexact)


def _of_time_alone(graph: Graph, arity: int) -> list[Step]:
    """The steps that depend on none of the `arity` arguments but the first, which is t."""
    others = graph.depending_on(graph.arguments[1:arity])
    return [step for step in graph.steps if step.outputs and others.isdisjoint(step.inputs)]


def arity_of(graph: Graph, params: tuple[Any, ...] | None) -> int:
    """How many arguments come before the arrays of params."""
    return len(graph.arguments) - len(params or ())


def switching_steps(graph: Graph, arity: int) -> list[Step]:
    """The steps that make a discrete choice from a real function of t alone."""
    varying = {i for i in graph.depending_on(graph.arguments[:1]) if _is_real(graph, i)}
    return [
        step
        for step in _of_time_alone(graph, arity)
        if not varying.isdisjoint(step.inputs)
        and (step.primitive.name in _BRANCH or not all(_is_real(graph, i) for i in step.outputs))
    ]


def branches(function: Frozen, t: Array, params: tuple[Any, ...]) -> list[Array]:
    """Vectors that say which formulas hold at time t."""
    graph = function.graph
    arity = arity_of(graph, params[0] if params else None)
    steps = switching_steps(graph, arity)
    if not steps:
        return []
    blanks = [np.zeros(graph.types[i][0]) for i in graph.arguments[1:arity]]
    values = run_steps(_of_time_alone(graph, arity), function.variables(t, *blanks, *params))
    found = []
    for step in steps:
        if branch := _BRANCH.get(step.primitive.name):
            found.append(branch(*(values[i] for i in step.inputs)))
        else:
            found += [values[i] for i in step.outputs if not _is_real(graph, i)]
    return [jnp.nan_to_num(jnp.ravel(part).astype(float)) for part in found]
