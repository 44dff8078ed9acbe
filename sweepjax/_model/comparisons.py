"""The steps of a graph at which a function of (t, x, u) may jump as the state moves.

A *comparison* such as a < b has the switching function g = a − b, and two *sides*, −1 and +1, by
the sign of g. Other steps, such as `floor`, may jump and have no g. They are called *opaque*.
In a `timed` function, t counts as one more state.

A *kink*, such as `abs` or `maximum`, has a switching function and two sides as well. Its value does
not jump there, but its slope does.
"""

import functools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..sets._base import SEAMLESS
from .frozen import Frozen
from .graph import Graph, Step
from .tracing import is_from_jax

# The side whose formula holds where g is exactly 0. `copysign` reads a sign from a number's bits.
SIDE_OF_ZERO = {"lt": 1, "le": -1, "gt": -1, "ge": 1, "sign": 1, "bitcast_convert_type": 1}
_SIDE_OF_TRUE = {"lt": -1, "le": -1, "gt": 1, "ge": 1}
_STAIRS = "floor", "ceil", "round", "sign"  # their results are real, but piecewise constant
_OPAQUE = "floor", "ceil", "round", "rem", "atan2"
_KINKS = "abs", "max", "min"
# These give whole numbers or truth values, and no jump: at single points, or to choose pivots.
_HARMLESS = "eq", "ne", "is_finite", "lu", "custom_linear_solve"
# The operations that are still finite where their domain ends, with its lower and upper ends.
_DOMAINS = {"sqrt": (0, np.inf), "pow": (0, np.inf), "asin": (-1, 1), "acos": (-1, 1)}
_WITHIN = re.compile(f"'({'|'.join((*_OPAQUE, *SIDE_OF_ZERO, 'argm..', 'l._to'))})'")


class Comparisons(NamedTuple):
    """What one graph holds that may jump with x. Steps are given by their numbers."""

    steps: tuple[int, ...]
    count: int  # type: ignore[assignment]  # of their entries
    opaque: dict[int, str]  # with the name that a user knows each by


def _opaque_name(graph: Graph, step: Step, described: Any) -> str | None:
    """A step is opaque if it makes a whole number of a real one, or has a body that may jump."""
    name, discrete = step.primitive.name, not all(map(graph.is_real, step.outputs))
    # The second half of a custom derivative's description is its rule, which gives no values.
    body = described[1][0] if name in ("custom_jvp_call", "custom_vjp_call") else described[1]
    if name in _HARMLESS or not (discrete or name in _OPAQUE or _WITHIN.search(repr(body))):
        return None
    return step.helper or name.replace("convert_element_type", "astype")


def _jumping(graph: Graph, sources: Sequence[int]) -> Iterator[tuple[int, str | None]]:
    """The steps that may jump as these arguments move, with a name unless it is a comparison.

    A step whose inputs are all piecewise constant only passes on the jump of an earlier one.
    """
    varying = set(sources)
    for index, (step, described) in enumerate(zip(graph.steps, graph.key[1], strict=True)):  # type: ignore[index]
        if varying.isdisjoint(step.inputs) or step.params.get("name") == SEAMLESS:
            continue
        if step.primitive.name not in _STAIRS:
            varying.update(filter(graph.is_real, step.outputs))
        if step.primitive.name not in SIDE_OF_ZERO:
            if name := _opaque_name(graph, step, described):
                yield index, name
        elif not step.helper:  # whatever jump a helper has, its opaque step shows
            yield index, None


@functools.lru_cache(256)
def _comparisons(graph: Graph, timed: bool) -> Comparisons:
    found = dict(_jumping(graph, graph.arguments[1 - timed : 2]))
    steps = tuple(index for index, name in found.items() if not name)
    count = sum(size_of(graph, graph.steps[index]) for index in steps)
    return Comparisons(steps, count, {index: name for index, name in found.items() if name})


def comparisons_of(function: Frozen) -> Comparisons:
    """Those of a function whose first arguments are t and x."""
    return _comparisons(function.graph, function.timed)


def _is_rectifier(step: Step) -> bool:
    """Whether it is `jax.nn.relu`, whose custom derivative keeps its maximum out of the graph."""
    body = step.params["call_jaxpr"].jaxpr if step.primitive.name == "custom_jvp_call" else None
    return body is not None and is_from_jax(body) and body.debug_info.func_name == "relu"


@functools.lru_cache(256)
def kinks_of(graph: Graph) -> tuple[int, ...]:
    """The numbers of the steps that have a kink as x, the graph's second argument, moves."""
    moving = graph.depending_on(graph.arguments[1:2])
    return tuple(
        index
        for index, step in enumerate(graph.steps)
        if (step.primitive.name in _KINKS or _is_rectifier(step))
        and not (step.helper or moving.isdisjoint(step.inputs))
        and graph.is_real(step.outputs[0])
    )


def size_of(graph: Graph, step: Step) -> int:
    """The number of entries of a comparison or a kink."""
    return math.prod(graph.types[step.outputs[0]][0])


@functools.lru_cache(256)
def steers_times(graph: Graph) -> bool:
    """Whether a function of (t, x, u) has a step that may jump with t and u, and not with x."""
    t, x, u = (dict(_jumping(graph, graph.arguments[k : k + 1])).keys() for k in range(3))
    return bool(t & u - x)


def arguments_for(function: Frozen, n: int, m: int, params: Any) -> int:
    """How many of t, x and u a function of t takes, or 0 if it takes something else."""
    graph = function.graph
    own = graph.arguments[: len(graph.arguments) - len(params or ())]
    return len(own) * ([graph.types[i][0] for i in own] == [(), (n,), (m,)][: len(own)])


def outcome_on(step: Step, sides: Array, operand: Array) -> Array:
    """The outcome of a comparison with this first operand, if g is taken to be on these sides."""
    if true := _SIDE_OF_TRUE.get(step.primitive.name):
        return true * sides > 0
    if step.primitive.name == "sign":
        return sides.astype(operand.dtype)
    return step.apply([jnp.where(sides > 0, jnp.abs(operand), -jnp.abs(operand))])[0]


def _branch_of(step: Step, inputs: Sequence[Any], outputs: Sequence[Any]) -> Sequence[Any]:
    """Arrays that change whenever an opaque step jumps."""
    if step.primitive.name == "rem":
        return [jnp.trunc(inputs[0] / inputs[1])]
    return [outputs[0] < 0] if step.primitive.name == "atan2" else outputs


def _continued(step: Step, inputs: Sequence[Any], overshoots: Array) -> list[Array]:
    """The outputs of a root or the like, which stays at the end of its domain if it `overshoots`.

    A step must look a little past a surface to find it. The formula that it holds until then, as
    in `where(d > 0, d**1.5, 0)`, may have no value there.
    """
    (first, *others), fixed = inputs, lax.stop_gradient(list(inputs))
    outside = overshoots & jnp.isnan(step.apply(fixed)[0])
    at_end = step.apply([jnp.clip(fixed[0], *_DOMAINS[step.primitive.name]), *fixed[1:]])[0]
    return [jnp.where(outside, at_end, step.apply([jnp.where(outside, 0.5, first), *others])[0])]


def _kink_on(step: Step, inputs: Sequence[Any], sides: Array) -> tuple[Array, Array]:
    """The outcome of a kink that is held on these sides, and its switching function."""
    if step.primitive.name == "abs":
        return sides.astype(inputs[0].dtype) * inputs[0], inputs[0]
    if _is_rectifier(step):
        return jnp.where(sides > 0, inputs[0], 0.0), inputs[0]
    first, second = inputs
    takes_first = (sides > 0) == (step.primitive.name == "max")
    return jnp.where(takes_first, first, second), first - second


class OnSides(NamedTuple):
    """What some functions give while their comparisons are held on given sides."""

    results: list[Array]
    levels: Array  # g, for each entry of each comparison
    branches: Array  # a vector that changes whenever an opaque step jumps
    kink_levels: Array  # the switching function of each entry of each kink that is held


def on_sides(
    functions: Sequence[Frozen], arguments: tuple, sides: Array, kink_sides: Array | None = None
) -> OnSides:
    """Evaluate functions with a side for each entry of each comparison. 0 leaves it as it is.

    The arguments are t, x, u and any params. A function may leave out u, or both x and u.
    If `kink_sides` is given, it holds each entry of each kink on the side −1 or +1.
    """
    results, levels, branches, start = [], [jnp.zeros(0)], [jnp.zeros(0)], 0
    kink_levels, kink_start = [jnp.zeros(0)], 0
    overshoots = jnp.array(False)  # some comparison so far is held on the side that it has left
    for function in functions:
        graph, found, params = function.graph, comparisons_of(function), arguments[3:]
        taken = len(graph.arguments) - len(jax.tree.leaves(params))
        values = function.variables(*arguments[:taken], *params)
        for index, step in enumerate(graph.steps):
            inputs = [values[i] for i in step.inputs]
            outputs = step.apply(inputs)
            if index in found.steps:
                own = sides[start : (start := start + outputs[0].size)].reshape(outputs[0].shape)
                levels.append(jnp.ravel(functools.reduce(jnp.subtract, inputs)).astype(float))
                outputs = [jnp.where(own == 0, outputs[0], outcome_on(step, own, inputs[0]))]
                overshoots |= (own.ravel() * levels[-1] < 0).any()
            elif kink_sides is not None and index in kinks_of(graph):
                own = kink_sides[kink_start : (kink_start := kink_start + outputs[0].size)]
                outcome, level = _kink_on(step, inputs, own.reshape(outputs[0].shape))
                outputs = [outcome]
                kink_levels.append(jnp.ravel(level).astype(float))
                overshoots |= (own * kink_levels[-1] < 0).any()
            elif (start or kink_start) and step.primitive.name in _DOMAINS:
                outputs = _continued(step, inputs, overshoots)
            elif index in found.opaque:
                branches += [jnp.ravel(a).astype(float) for a in _branch_of(step, inputs, outputs)]
            values.update(zip(step.outputs, outputs, strict=True))
        results.append(jnp.asarray(values[graph.result], float).ravel())
    return OnSides(results, *map(jnp.concatenate, (levels, branches, kink_levels)))


def sides_of_zero(functions: Sequence[Frozen]) -> np.ndarray:
    """For each entry of each comparison, the side whose formula holds where g is exactly 0."""
    sides = [
        np.full(size_of(one.graph, step), SIDE_OF_ZERO[step.primitive.name])
        for one in functions
        for step in (one.graph.steps[index] for index in comparisons_of(one).steps)
    ]
    return np.concatenate([np.zeros(0), *sides])
